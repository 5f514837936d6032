// Filters, selection and the legend, which tie the panel to the map.

const LIST_STEP = 50;
const MOST_FOUND = 12;
const byId = (id) => document.getElementById(id);
const patches = data.patches;
const distinct = (values) => [...new Set(values.filter(Boolean))];
const hasAny = (field) => patches.some((patch) => patch[field]);
// On a first run every patch is new, and marking them all would say nothing.
const marksNews = data.monitored && patches.some((patch) => !patch.alert);
const layers = new Map(patches.map((patch) => [patch, new PatchLayer(patch, () => select(patch))]));
const view = { matches: patches, listed: LIST_STEP, selected: null, colourBy: null, fill: true, scrolled: 0, found: findStands("") };

function colourOf(patch) {
  if (view.colourBy === "month") return data.months[patch.changed?.slice(0, 7)] ?? data.confirmedColour;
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
  drawWarnings();
}

function isInPeriod(day) {
  const [from, to] = [byId("from").value, byId("to").value];
  return (!from || day >= from) && (!to || day <= to);
}

function currentFilter() {
  const [period, group, review] = ["period", "group", "review"].map((id) => byId(id).value);
  const search = byId("search").value.trim();
  const hidden = Object.keys(classes).map((field) => [
    field,
    [...byId(field).querySelectorAll("input:not(:checked)")].map((box) => Number(box.value)),
  ]);
  return (patch) =>
    (period !== "new" || patch.alert) &&
    [patch.changed, patch.last_date, ...(patch.steps ?? []).map(([day]) => day)].some(isInPeriod) &&
    hidden.every(([field, codes]) => !codes.includes(patch[field])) &&
    (!group || patch.stands?.some(([, own]) => own === group)) &&
    (!review || (patch.review ?? "none") === review) &&
    (!search || `${patch.id}` === search || view.found.named.some((stand) => liesIn(patch, stand)));
}

/** Returns the hectares of the matching patches as the report counts them, and a remark on the rest. */
function tally() {
  const sum = (some, field) => some.reduce((total, patch) => total + (patch[field] ?? 0), 0);
  // A patch may reach beyond a stand or a group, so those show their own hectares instead.
  const group = data.groups.find((each) => each.stand_group === byId("group").value);
  if (view.found.named.length) return [];
  if (group) return [null, `${group.stand_group} as a whole: ${changeSummary(group)}`];
  if (byId("period").value === "new") {
    const ofKind = (kind) => sum(view.matches.filter((patch) => patch.alert === kind), "new_ha");
    const parts = [[ofKind("new"), "new"], [ofKind("grew"), "added"], [sum(view.matches, "worsened_ha"), "worsened"]];
    return [parts.filter(([ha]) => ha).map(([ha, name]) => `${formatArea(ha)} ${name}`).join(", ")];
  }
  const dated = view.matches.filter((patch) => isInPeriod(patch.changed));
  const [area, earlier] = [formatArea(sum(dated, "area_ha")), view.matches.length - dated.length];
  if (!byId("from").value && !byId("to").value) return [area];
  const remark = `Listed but not counted: ${formatCount(earlier)} that changed earlier, and had a later step or confirmation in this period.`;
  return [`${area} changed in this period`, earlier && remark];
}

function drawTally() {
  const count = view.matches.length;
  const share = count < data.patchCount ? `${formatCount(count)} of ${formatCount(data.patchCount)}` : formatCount(count);
  const [area, remark] = tally();
  const counted = [`${share} ${data.patchCount === 1 ? "patch" : "patches"}`, area].filter(Boolean).join(", ");
  const partial = patches.length < data.patchCount && `This counts only the ${formatCount(patches.length)} patches in this file. report.html has the totals.`;
  byId("count").textContent = count ? counted : patches.length ? "No patch matches." : "";
  byId("remark").textContent = [remark, partial].filter(Boolean).join(" ");
  byId("fit").hidden = !count;
}

/** Lists the stands that the search finds, and goes to those that it names in full. */
function searchStands() {
  const text = byId("search").value.trim();
  view.found = findStands(text);
  const found = [...view.found.named, ...view.found.begun];
  const among = stands.length < data.standCount ? ` among the ${formatCount(stands.length)} in this file` : "";
  const remark = found.length > MOST_FOUND
    ? `These are the first ${MOST_FOUND} of ${formatCount(found.length)} stands. Type more of the name, or add the group.`
    : text && stands.length && !found.length && !patchById.has(Number(text)) && `No stand${among} has this name.`;
  const items = found.slice(0, MOST_FOUND).map((stand) => standItem(stand, () => selectStand(stand)));
  byId("found").replaceChildren(...items, ...(remark ? [html("li", { class: "quiet" }, remark)] : []));
  outlineStands(view.found.named, { zoom: true });
}

function applyFilters(event) {
  const [period, from, to] = ["period", "from", "to"].map(byId);
  if (event?.target === byId("search")) {
    // Leaving the field must not replace the item that is just being clicked.
    if (event.type === "change") return;
    searchStands();
  } else if (event?.target === period && period.value !== "custom") {
    from.value = Number(period.value) ? isoDay(dayNumber(data.last) - period.value) : "";
    to.value = "";
  } else if (event?.target === from || event?.target === to) {
    period.value = "custom";
  } else if (event?.target === period) {
    byId("further").open = true;
  }
  view.matches = patches.filter(currentFilter());
  view.listed = LIST_STEP;
  drawTally();
  drawList();
  drawPatches();
}

function openOnlyResult(event) {
  event.preventDefault();
  const found = [...view.found.named, ...view.found.begun];
  if (found.length === 1) selectStand(found[0]);
  else if (!found.length && view.matches.length === 1) select(view.matches[0], { zoom: true });
}

const itemOf = (patch) => listItem(patch, colourOf(patch), () => select(patch, { zoom: true }));

function drawList() {
  byId("list").replaceChildren(...view.matches.slice(0, view.listed).map(itemOf));
  byId("more").hidden = view.listed >= view.matches.length;
}

/** Shows `content` in place of the list, or the list again for null. */
function showDetail(content) {
  const [panel, detail, browse] = ["panel", "detail", "browse"].map(byId);
  warningView.selected = null;
  if (!browse.hidden) view.scrolled = panel.scrollTop;
  detail.replaceChildren(html("div", {}, content ?? []));
  [detail.hidden, browse.hidden] = [!content, Boolean(content)];
  document.body.classList.toggle("has-detail", Boolean(content));
  if (content) detail.focus({ preventScroll: true });
  panel.scrollTop = content ? 0 : view.scrolled;
  map.closePopup().invalidateSize({ animate: false });
}

const backButton = () => linkButton("‹ All patches", () => select(null));

function select(patch, { zoom = false } = {}) {
  view.selected = patch;
  outlineStands(view.found.named);
  const place = view.matches.indexOf(patch);
  const step = (text, other) => linkButton(text, () => select(other, { zoom: true }), place < 0 || !other);
  const steps = [step("Previous", view.matches[place - 1]), step("Next", view.matches[place + 1])];
  showDetail(patch && [html("nav", {}, backButton(), steps), patchDetail(patch, layers.get(patch))]);
  if (patch && zoom) map.fitBounds(layers.get(patch).bounds.pad(0.6), { maxZoom: 3, animate: false });
  else if (patch) map.panInside([patch.row, patch.col], { padding: [30, 30], animate: false });
  drawPatches();
  setAddress(patch ? `#patch=${patch.id}` : "");
}

/** Shows a stand's facts and patches. Without a place that was clicked, the map moves to it. */
function selectStand(stand, clicked) {
  view.selected = null;
  const inside = patches.filter((patch) => liesIn(patch, stand));
  const place = clicked ?? L.latLngBounds(standCorners(stand).flat()).getCenter();
  const list = html("ol", { class: "patches" }, inside.map(itemOf));
  showDetail([html("nav", {}, backButton()), standDetail(stand, ...lonLatOf(place)), list]);
  outlineStands([stand], { zoom: !clicked });
  drawPatches();
  setAddress(`#stand=${encodeURIComponent(nameOf(stand))}`);
}

/** Keeps one entry of the browser's history above the list, so that Back returns to the list. */
function setAddress(hash) {
  if (hash === location.hash) return;
  try {
    if (hash && location.hash) history.replaceState(history.state, "", hash);
    else if (hash) history.pushState({ isAboveList: true }, "", hash);
    else if (history.state?.isAboveList) history.back();
    else history.replaceState(null, "", location.href.split("#")[0]);
  } catch {
    // The viewers of some mail programs forbid a change of address.
  }
}

function selectFromAddress() {
  const patch = patches.find((other) => location.hash === `#patch=${other.id}`);
  const stand = location.hash.startsWith("#stand=") && stands.find((other) => location.hash === `#stand=${encodeURIComponent(nameOf(other))}`);
  const warning = data.warnings.find((other) => location.hash === `#warning=${other.id}`);
  if (stand) selectStand(stand);
  else if (warning) selectWarning(warning, { zoom: true });
  else if (patch || !byId("detail").hidden) select(patch ?? null, { zoom: true });
}

function lonLatOf(place) {
  const [lon, lat] = lonLatAt(place.lng, place.lat);
  return [wrapLongitude(lon), lat];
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
  const names = { change_kind: "kind", confidence: "confidence", month: "month of change" };
  const choices = Object.keys(names).filter((field) => hasAny(field === "month" ? "changed" : field));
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
  const drawn = stands.slice(0, data.drawnStands).filter((stand) => !stand.is_boxed);
  const standLayers = drawn.map((stand) => standLayer(stand, (event) => selectStand(stand, event.latlng)));
  const legend = html(
    "details",
    { class: "box legend", open: map.getSize().x > 600 && map.getSize().y > 450 },
    html("summary", {}, "Legend and layers"),
    choices.length > 1 && html("select", { id: "colour", "aria-label": "Colours", onchange }, options),
    key,
    html("hr"),
    html("label", {}, html("input", { type: "checkbox", checked: true, onchange: setFill }), "Fill the patches"),
    warningSwitch(),
    data.overlays.map((image, n) =>
      layerSwitch(imageLayer(image, 2 + n, 0.8), image.shown, image.legend.map(([label, colour]) => html("div", {}, swatch(colour), label)))),
    drawn.length && layerSwitch(L.layerGroup(standLayers), true, "Stands"),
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
  const groups = distinct(patches.flatMap((patch) => (patch.stands ?? []).map(([, group]) => group))).sort((a, b) => a.localeCompare(b));
  byId("group").append(...groups.map((group) => html("option", { value: group }, group)));
  const marks = Object.entries(data.reviewNames).filter(([mark]) => patches.some((patch) => patch.review === mark));
  byId("review").append(...marks.map(([mark, name]) => html("option", { value: mark }, name)));
  [byId("group").hidden, byId("review").hidden] = [!groups.length, !marks.length];
  byId("period").hidden = byId("dates").hidden = !hasAny("changed");
  // On a phone, the open filters would push the list off the screen.
  byId("further").open = byId("panel").clientHeight > 500;
  byId("further").hidden = !patches.length;
  byId("filters").hidden = !patches.length && !stands.length;
  for (const type of ["input", "change"]) byId("filters").addEventListener(type, applyFilters);
  byId("filters").addEventListener("submit", openOnlyResult);
  // A form with several fields and no button is not submitted by Enter.
  byId("search").addEventListener("keydown", (event) => event.key === "Enter" && openOnlyResult(event));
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
listWarnings();
applyFilters();
showAge();
selectFromAddress();
map.on("moveend", drawPatches);
map.on("click", (event) => {
  if (!byId("detail").hidden) select(null);
  else if (wholeArea.contains(event.latlng)) L.popup().setLatLng(event.latlng).setContent(factList(placeFacts(...lonLatOf(event.latlng)))).openOn(map);
});
byId("more").addEventListener("click", () => ((view.listed += 4 * LIST_STEP), drawList()));
byId("fit").addEventListener("click", () => {
  const bounds = view.matches.reduce((all, patch) => all.extend(layers.get(patch).bounds), L.latLngBounds([]));
  map.fitBounds(bounds.pad(0.1), { maxZoom: 3 });
});
addEventListener("hashchange", selectFromAddress);
addEventListener("keydown", (event) => event.key === "Escape" && !byId("detail").hidden && select(null));
