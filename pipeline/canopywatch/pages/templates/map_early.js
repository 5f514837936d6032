// Early warnings. They are dashed and never filled, so that none passes for a confirmed patch.

const WARNING_COLOUR = "#ff3df0";
const MOST_LISTED_WARNINGS = 100;
const warningLayers = new Map(data.warnings.map((warning) => [warning, new PatchLayer(warning, () => selectWarning(warning), "early")]));
const warningView = { selected: null, shown: true };
const warningSwatch = (state = "open") => html("i", { class: `swatch early ${state}` });
const warningName = (warning) => `${warning.state === "open" ? "Early" : warning.state === "confirmed" ? "Confirmed" : "Withdrawn"} warning ${warning.id}`;

/** Draws the open and the withdrawn warnings near the view. A confirmed one has its patch. */
function drawWarnings() {
  const near = map.getBounds().pad(0.5);
  for (const [warning, layer] of warningLayers) {
    const [isSelected, isOpen] = [warning === warningView.selected, warning.state === "open"];
    const isShown = (isSelected || (warningView.shown && warning.state !== "confirmed")) && near.intersects(layer.bounds);
    const color = isOpen ? WARNING_COLOUR : "#b4b9be";
    layer.draw(isShown ? { color, weight: isSelected ? 4 : isOpen ? 2.5 : 1.5, dashArray: isOpen ? "6 5" : "2 4", lineCap: "butt", fillOpacity: 0, radius: 7 } : null);
  }
}

function selectWarning(warning, { zoom = false } = {}) {
  view.selected = null;
  const layer = warningLayers.get(warning);
  showDetail([
    html("nav", {}, backButton()),
    html("h2", {}, `${warningName(warning)}, ${formatArea(warning.area_ha)}`),
    warning.state === "open" && html("p", { class: "note" }, "This is not confirmed change, and may be withdrawn."),
    html("p", {}, html("b", {}, warning.told)),
    warning.stands && html("p", {}, userText(`Stand ${warning.stands}`)),
    factList({ Patches: neighbourLinks({ neighbours: warning.patches }), ...placeFacts(warning.lon, warning.lat) }),
  ]);
  warningView.selected = warning;
  if (zoom) map.fitBounds(layer.bounds.pad(0.6), { maxZoom: 3, animate: false });
  drawPatches();
  setAddress(`#warning=${warning.id}`);
}

function listWarnings() {
  const item = (warning) => {
    const heading = [warningSwatch(warning.state), html("b", {}, formatArea(warning.area_ha)), ` ${warningName(warning)}`];
    const lines = [warning.told, warning.stands && userText(`Stand ${warning.stands}`)].map((line) => line && html("span", { class: "quiet" }, line));
    return html("li", {}, html("button", { type: "button", class: "item", onclick: () => selectWarning(warning, { zoom: true }) }, heading, lines));
  };
  const firstOf = (state) => data.warnings.filter((warning) => warning.state === state).slice(0, MOST_LISTED_WARNINGS);
  const listed = ["open", "withdrawn", "confirmed"].flatMap(firstOf);
  const lister = data.isRun ? "canopywatch alerts MAPS --early" : "early_warnings.geojson";
  const rest = data.warningCount > listed.length && html("li", { class: "quiet" }, `${lister} lists all ${formatCount(data.warningCount)}.`);
  byId("warning-list")?.append(...listed.map(item), ...(rest ? [rest] : []));
}

function warningSwitch() {
  const names = { open: "Early warning, not confirmed", withdrawn: "Withdrawn warning" };
  const present = Object.entries(names).filter(([state]) => data.warnings.some((warning) => warning.state === state));
  const onchange = (event) => ((warningView.shown = event.target.checked), drawWarnings());
  const key = present.map(([state, name]) => html("div", {}, warningSwatch(state), name));
  return key.length && html("label", {}, html("input", { type: "checkbox", checked: true, onchange }), html("span", {}, key));
}
