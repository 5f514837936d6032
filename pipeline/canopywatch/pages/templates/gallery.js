// One card for each point of a sample.

const CLOSE_SIDE = 13;

/** Draws the pictures again, enlarged to the ground next to the pixel. */
function closePair(history, row, col) {
  const [left, top] = [col, row].map((edge) => edge - (CLOSE_SIDE - 1) / 2);
  const pair = chipPair({ ...history, window: [left, top, CLOSE_SIDE] }, `M${col} ${row}h1v1h-1Z`);
  const [wideLeft, wideTop, side] = history.window;
  const percent = (pixels) => `${(100 * pixels) / CLOSE_SIDE}%`;
  const place = { left: percent(wideLeft - left), top: percent(wideTop - top), width: percent(side), height: percent(side) };
  for (const picture of pair.querySelectorAll("img")) Object.assign(picture.style, place);
  pair.classList.add("close");
  return pair;
}

function pointCard({ id, row, col, lon, lat, beside, history }) {
  // Four lines point at the pixel, which is too small here for an outline.
  const pointer = `M${col + 0.5} ${row - 1.5}v-4m0 8v4M${col - 1.5} ${row + 0.5}h-4m8 0h4`;
  const heading = html("h2", {}, `Point ${id}`, html("span", { class: "quiet" }, `Lon, lat: ${lon.toFixed(5)} ${lat.toFixed(5)}`));
  const edge = "This pixel lies at the forest's edge, and the pictures hold only the ground beside it. Use finer imagery, or write unsure.";
  const body = history
    ? [
        chipPair(history, pointer),
        closePair(history, row, col),
        beside && html("p", { class: "note" }, edge),
        seriesChart(history, beside ? "its neighbour" : "the pixel", [[data.origin, "solid"]]),
      ]
    : html("p", { class: "quiet" }, "No clear picture of this point was kept.");
  return html("section", { id: `point-${id}` }, heading, body);
}

document.querySelector("main").append(...data.points.map(pointCard));
