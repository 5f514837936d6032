// Filters, selection and the legend, which tie the panel to the map.

const LIST_STEP = 50;
const byId = (id) => document.getElementById(id);
const patches = data.patches;
const namesIn = (text) => (text == null ? [] : `${text}`.split("; "));
const distinct = (values) => [...new Set(values.filter(Boolean))];
const hasAny = (field) => patches.some((patch) => patch[field]);
// On a first run every patch is new, and marking them all would say nothing.
const marksNews = data.monitored && patches.some((patch) => !patch.alert);
const layers = new Map(patches.map((patch) => [patch, new PatchLayer(patch, () => select(patch))]));
const view = { matches: patches, listed: LIST_STEP, selected: null, colourBy: null, fill: true, scrolled: 0 };

function colourOf(patch) {
  if (view.colourBy === "month") return data.months[patch.change_date?.slice(0, 7)] ?? data.confirmedColour;
  return classes[view.colourBy]?.get(patch[view.colourBy])?.[1] ?? data.confirmedColour;
}

function styleOf(patch) {
  const [isNews, isFalse, isSelected] = [marksNews && patch.alert, patch.review === "false", patch === view.selected];
  const crowded = view.matches.length > 1000;
  return {
    // A light edge sets every fill off from the pictures, in which bare ground is red too.
    color: isSelected ? "#ffe600" : isNews ? NEWS_COLOUR : "#fff",
    weight: isSelected ? 3 : isNews ? 2.2 : crowded ? 0.7 : 1.3,
    dashArray: isFalse ? "3 4" : null,
    fillColor: isFalse ? "#8f9399" : colourOf(patch),
    fillOpacity: !view.fill || isSelected ? 0.05 : 0.85,
    radius: crowded && !isNews && !isSelected ? 3 : 5,
  };
}

/** Draws the matching patches in and near the view, the first in rank on top. */
function drawPatches() {
  const [matches, near] = [new Set(view.matches), map.getBounds().pad(0.5)];
  for (const [patch, layer] of [...layers].reverse()) {
    const isShown = (matches.has(patch) || patch === view.selected) && near.intersects(layer.bounds);
    layer.draw(isShown ? styleOf(patch) : null);
  }
}

function currentFilter() {
  const [period, from, to, group, review] = ["period", "from", "to", "group", "review"].map((id) => byId(id).value);
  const search = byId("search").value.trim().toLowerCase();
  const hidden = Object.keys(classes).map((field) => [
    field,
    [...byId(field).querySelectorAll("input:not(:checked)")].map((box) => Number(box.value)),
  ]);
  return (patch) =>
    (period !== "new" || patch.alert) &&
    (!from || (patch.last_date ?? patch.change_date) >= from) &&
    (!to || patch.change_date <= to) &&
    hidden.every(([field, codes]) => !codes.includes(patch[field])) &&
    (!group || namesIn(patch.stand_groups).includes(group) || patch.stand_groups === group) &&
    (!review || (patch.review ?? "none") === review) &&
    (!search || `${patch.id}` === search || `${patch.stands ?? ""}`.toLowerCase().includes(search));
}

function applyFilters(event) {
  const [period, from, to] = ["period", "from", "to"].map(byId);
  if (event?.target === period && period.value !== "custom") {
    from.value = Number(period.value) ? isoDay(dayNumber(data.last) - period.value) : "";
    to.value = "";
  } else if (event?.target === from || event?.target === to) {
    period.value = "custom";
  }
  view.matches = patches.filter(currentFilter());
  view.listed = LIST_STEP;
  const count = view.matches.length;
  const share = count < patches.length ? `${formatCount(count)} of ${formatCount(patches.length)}` : formatCount(count);
  const area = formatArea(view.matches.reduce((sum, patch) => sum + patch.area_ha, 0));
  byId("count").textContent = `${share} ${patches.length === 1 ? "patch" : "patches"}, ${area}`;
  byId("fit").hidden = !count;
  drawList();
  drawPatches();
}

const itemOf = (patch) => listItem(patch, colourOf(patch), () => select(patch, { zoom: true }));

function drawList() {
  byId("list").replaceChildren(...view.matches.slice(0, view.listed).map(itemOf));
  byId("more").hidden = view.listed >= view.matches.length;
}

/** Shows `content` in place of the list, or the list again for null. */
function showDetail(content) {
  const [panel, detail, browse] = ["panel", "detail", "browse"].map(byId);
  if (!browse.hidden) view.scrolled = panel.scrollTop;
  detail.replaceChildren(html("div", {}, content ?? []));
  [detail.hidden, browse.hidden] = [!content, Boolean(content)];
  document.body.classList.toggle("has-detail", Boolean(content));
  if (content) detail.focus({ preventScroll: true });
  panel.scrollTop = content ? 0 : view.scrolled;
  map.closePopup().invalidateSize({ animate: false });
}

const linkButton = (text, onclick, disabled = false) => html("button", { type: "button", class: "link", onclick, disabled }, text);
const backButton = () => linkButton("‹ All patches", () => select(null));

function select(patch, { zoom = false } = {}) {
  view.selected = patch;
  const place = view.matches.indexOf(patch);
  const step = (text, other) => linkButton(text, () => select(other, { zoom: true }), place < 0 || !other);
  const steps = [step("Previous", view.matches[place - 1]), step("Next", view.matches[place + 1])];
  showDetail(patch && [html("nav", {}, backButton(), steps), patchDetail(patch, layers.get(patch))]);
  if (patch && zoom) map.fitBounds(layers.get(patch).bounds.pad(0.6), { maxZoom: 3, animate: false });
  else if (patch) map.panInside([patch.row, patch.col], { padding: [30, 30], animate: false });
  drawPatches();
  try {
    history.replaceState(null, "", patch ? `#patch=${patch.id}` : location.href.split("#")[0]);
  } catch {
    // The viewers of some mail programs forbid a change of address.
  }
}

function selectFromAddress() {
  const patch = patches.find((other) => location.hash === `#patch=${other.id}`);
  if (patch) select(patch, { zoom: true });
}

function clickedPlace({ latlng }) {
  const [lon, lat] = lonLatAt(latlng.lng, latlng.lat);
  return [wrapLongitude(lon), lat];
}

function standLayer(stand) {
  const options = { color: "#10231b", weight: 0.8, opacity: 0.55, fillOpacity: 0, bubblingMouseEvents: false, className: "stand" };
  const layer = L.polygon(decodeRings(stand.rings, data.standUnits), options);
  layer.on("add", () => layer.bringToBack());
  layer.on("mouseover", () => layer.setStyle({ weight: 2, opacity: 1 })).on("mouseout", () => layer.setStyle(options));
  layer.bindTooltip(() => html("span", {}, `${stand.stand_id ?? ""}`), { sticky: true });
  return layer.on("click", (event) => {
    const name = `${stand.stand_id}`;
    const isNamed = (patch) => namesIn(patch.stands).includes(name) || patch.stands === name;
    const inside = patches.filter((patch) => isNamed(patch) && layers.get(patch).bounds.intersects(layer.getBounds()));
    select(null);
    const list = html("ol", { class: "patches" }, inside.slice(0, LIST_STEP).map(itemOf));
    showDetail([html("nav", {}, backButton()), standDetail(stand, ...clickedPlace(event)), list]);
  });
}

function layerSwitch(layer, shown, ...label) {
  const onchange = (event) => (event.target.checked ? layer.addTo(map) : layer.remove());
  if (shown) layer.addTo(map);
  return html("label", {}, html("input", { type: "checkbox", checked: shown, onchange }), html("span", {}, label));
}

function colourKey() {
  const months = Object.keys(data.months);
  const line = (mark, text) => html("div", {}, mark, text);
  const edge = (style) => html("i", { class: "swatch", style });
  const ramp = () => [
    html("div", { class: "ramp", style: `background: linear-gradient(90deg, ${[...Object.values(data.months), data.months[months.at(-1)]]})` }),
    html("div", { class: "ends" }, distinct([months[0], months.at(-1)]).map((month) => html("span", {}, formatMonth(month)))),
  ];
  const present = [...(classes[view.colourBy] ?? [])].filter(([code]) => patches.some((patch) => patch[view.colourBy] === code));
  return html(
    "div",
    {},
    view.colourBy === "month" ? ramp() : present.map(([, [label, colour]]) => line(swatch(colour), label)),
    !view.colourBy && line(swatch(data.confirmedColour), "Change"),
    marksNews && hasAny("alert") && line(edge(`border: 2px solid ${NEWS_COLOUR}`), "New in this update"),
    patches.some((patch) => patch.review === "false") && line(swatch("#8f9399"), "Marked false"),
  );
}

function addLegend() {
  const names = { change_kind: "kind", confidence: "confidence", month: "month" };
  const choices = Object.keys(names).filter((field) => hasAny(field === "month" ? "change_date" : field));
  view.colourBy = choices[0];
  const key = html("div", {}, colourKey());
  const onchange = (event) => {
    view.colourBy = event.target.value;
    key.replaceChildren(colourKey());
    drawList();
    drawPatches();
  };
  const options = choices.map((field) => html("option", { value: field }, `Colour by ${names[field]}`));
  const setFill = (event) => ((view.fill = event.target.checked), drawPatches());
  const legend = html(
    "details",
    { class: "box legend", open: map.getSize().x > 600 && map.getSize().y > 450 },
    html("summary", {}, "Legend and layers"),
    choices.length > 1 && html("select", { id: "colour", "aria-label": "Colours", onchange }, options),
    key,
    html("hr"),
    html("label", {}, html("input", { type: "checkbox", checked: true, onchange: setFill }), "Fill the patches"),
    data.overlays.map((image, n) =>
      layerSwitch(imageLayer(image, 2 + n, 0.8), image.shown, image.legend.map(([label, colour]) => html("div", {}, swatch(colour), label)))),
    data.stands.length && layerSwitch(L.layerGroup(data.stands.map(standLayer)), true, "Stands"),
  );
  addControl("bottomright", legend);
}

function addFilters() {
  for (const [field, entries] of Object.entries(classes)) {
    for (const [code, [label]] of entries) {
      const count = patches.filter((patch) => patch[field] === code).length;
      const box = html("input", { type: "checkbox", value: code, checked: true });
      if (count) byId(field).append(html("label", {}, box, label, html("span", { class: "quiet" }, formatCount(count))));
    }
    byId(field).hidden = !hasAny(field);
  }
  const groups = distinct(patches.flatMap((patch) => namesIn(patch.stand_groups))).sort((a, b) => a.localeCompare(b));
  byId("group").append(...groups.map((group) => html("option", { value: group }, group)));
  const marks = Object.entries(data.reviewNames).filter(([mark]) => patches.some((patch) => patch.review === mark));
  byId("review").append(...marks.map(([mark, name]) => html("option", { value: mark }, name)));
  [byId("group").hidden, byId("review").hidden] = [!groups.length, !marks.length];
  byId("period").hidden = byId("dates").hidden = !hasAny("change_date");
  byId("filters").hidden = !patches.length;
  for (const type of ["input", "change"]) byId("filters").addEventListener(type, applyFilters);
  byId("filters").addEventListener("submit", (event) => event.preventDefault());
}

/** A file is often opened long after it was made, so the age of a running job's map is told. */
function showAge() {
  const days = Math.floor((Date.now() - Date.parse(data.last)) / DAY_MS);
  if (data.live && days > 1) byId("age").textContent = `, which is ${formatCount(days)} days ago`;
}

byId("browse").hidden = false;
addBackgrounds();
addLocator();
addLegend();
addFilters();
applyFilters();
showAge();
selectFromAddress();
map.on("moveend", drawPatches);
map.on("click", (event) => {
  if (!byId("detail").hidden) select(null);
  else if (wholeArea.contains(event.latlng)) L.popup().setLatLng(event.latlng).setContent(factList(placeFacts(...clickedPlace(event)))).openOn(map);
});
byId("more").addEventListener("click", () => ((view.listed += 4 * LIST_STEP), drawList()));
byId("fit").addEventListener("click", () => {
  const bounds = view.matches.reduce((all, patch) => all.extend(layers.get(patch).bounds), L.latLngBounds([]));
  map.fitBounds(bounds.pad(0.1), { maxZoom: 3 });
});
addEventListener("hashchange", selectFromAddress);
addEventListener("keydown", (event) => event.key === "Escape" && select(null));
