// One card for each point of a sample.

function pointCard({ id, row, col, lon, lat, history }) {
  // The square stands a little off the pixel, so that it hides none of it.
  const square = `M${col - 1} ${row - 1}h3v3h-3Z`;
  const heading = html("h2", {}, `Point ${id}`, html("span", { class: "quiet" }, `Lon, lat: ${lon.toFixed(5)} ${lat.toFixed(5)}`));
  const body = history
    ? [chipPair(history, square), seriesChart(history, "the pixel", [[data.origin, "solid"]])]
    : html("p", { class: "quiet" }, "No clear picture of this point was kept.");
  return html("section", { id: `point-${id}` }, heading, body);
}

document.querySelector("main").append(...data.points.map(pointCard));
