// The stands: finding them by name, their outlines, and their facts.

const stands = data.stands.map((values, number) => ({
  number,
  ...Object.fromEntries(values.map((value, n) => [data.standFields[n], value || undefined])),
}));
const nameOf = (stand) => standName([stand.stand_id, stand.stand_group]);
const standCorners = (stand) => decodeRings(stand.rings, data.standUnits);
const highlight = L.featureGroup().addTo(map);

/** Groups share names, so a patch lies in a stand only if both its name and its group agree. */
const liesIn = (patch, stand) =>
  patch.stands?.some(([name, group]) => name === stand.stand_id && (group ?? undefined) === stand.stand_group);

const searchKey = (text) => text.normalize("NFC").toLowerCase().replace(/[\s,()]+/g, " ").trim();

/** Returns the stands that `text` names, alone or with their group, and those whose names it begins. */
function findStands(text) {
  const key = searchKey(text);
  if (!key) return { named: [], begun: [] };
  for (const stand of stands) {
    const [name, group] = [stand.stand_id, stand.stand_group ?? ""];
    stand.keys ??= [`${name}`, `${name} ${group}`, `${group} ${name}`].map(searchKey);
  }
  const named = stands.filter((stand) => stand.keys.includes(key));
  const begins = (own) => own.replaceAll(" ", "").startsWith(key.replaceAll(" ", ""));
  return { named, begun: named.length ? [] : stands.filter((stand) => stand.keys.some(begins)) };
}

/** Outlines these stands and no others, and with `zoom` moves the map to them. */
function outlineStands(chosen, { zoom = false } = {}) {
  highlight.clearLayers();
  for (const stand of chosen) {
    const style = { fill: false, interactive: false, dashArray: stand.is_boxed ? "6 8" : null };
    highlight.addLayer(L.polygon(standCorners(stand), { ...style, color: "#10231b", weight: 6 }));
    highlight.addLayer(L.polygon(standCorners(stand), { ...style, color: "#ffe600", weight: 3, className: "found" }));
  }
  if (zoom && chosen.length) map.fitBounds(highlight.getBounds().pad(0.2), { maxZoom: 3, animate: false });
}

/** Says in a sentence whether a stand or a group has change, with the figures of the report's tables. */
function changeSummary(zone) {
  const figures = (names) => Object.entries(names).filter(([field]) => zone[field]).map(([field, name]) => `${formatArea(zone[field])} ${name}`);
  const doubts = figures({ provisional_ha: "provisional", unseen_ha: "unseen" });
  if (zone.changed_ha) return `${[...figures({ changed_ha: "changed", new_ha: "new", worsened_ha: "worsened" }), ...doubts].join(", ")}.`;
  if (!zone.forest_ha) return "It has no forest on this map.";
  return doubts.length ? `No confirmed change, but ${doubts.join(" and ")}.` : "Quiet: no confirmed change.";
}

function standItem(stand, onclick) {
  const lines = [html("b", {}, userText(`Stand ${nameOf(stand)}`)), html("span", { class: "quiet" }, changeSummary(stand))];
  return html("li", {}, html("button", { type: "button", class: "item", onclick }, lines));
}

function standLayer(stand, onclick) {
  const options = { color: "#10231b", weight: 0.8, opacity: 0.55, fillOpacity: 0, bubblingMouseEvents: false, className: "stand" };
  const layer = L.polygon(standCorners(stand), options);
  layer.on("add", () => layer.bringToBack());
  layer.on("mouseover", () => layer.setStyle({ weight: 2, opacity: 1 })).on("mouseout", () => layer.setStyle(options));
  return layer.bindTooltip(() => html("span", {}, nameOf(stand)), { sticky: true }).on("click", onclick);
}

function standDetail(stand, lon, lat) {
  const area = (field) => optional(stand[field], formatArea);
  return [
    html("h2", {}, userText(`Stand ${nameOf(stand)}`)),
    html("p", {}, changeSummary(stand)),
    stand.is_boxed && html("p", { class: "quiet" }, "To stay small, this file holds only the box around this stand."),
    factList({
      Forest: formatArea(stand.forest_ha ?? 0),
      Recovered: area("recovered_ha"),
      "Marked real": area("real_ha"),
      "Marked false": area("false_ha"),
      "First pixel confirmed": optional(stand.first_change_date, formatDay),
      "Last pixel confirmed": optional(stand.last_change_date, formatDay),
      Kind: className("change_kind", stand),
      Confidence: className("confidence", stand),
      ...placeFacts(lon, lat),
    }),
  ];
}
