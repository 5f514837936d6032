// The words beside the map: a patch in the list, and the facts of a patch or a stand.

const classes = Object.fromEntries(Object.entries(data.classes).map(([field, entries]) => [field, new Map(entries)]));
const swatch = (colour) => html("i", { class: "swatch", style: `background: ${colour}` });
const formatCount = (count) => count.toLocaleString("en");
const formatArea = (ha) => `${ha >= 1000 ? formatCount(Math.round(ha)) : ha.toFixed(ha >= 10 ? 1 : 2)}\u00a0ha`;
const formatPlace = (lon, lat) => `${lon.toFixed(5)} ${lat.toFixed(5)}`;
const userText = (text) => text != null && html("span", { class: "user-text" }, `${text}`);
const optional = (value, format) => value && format(value);

function className(field, row) {
  const [label, colour] = classes[field].get(row[field]) ?? [];
  return label && [swatch(colour), label];
}

function badges(patch) {
  const badge = (kind, text) => html("span", { class: `badge ${kind}` }, text);
  return [
    data.monitored && patch.alert && badge("alert", data.alertNames[patch.alert]),
    patch.worsened_ha && patch.alert !== "worsened" && badge("alert", data.alertNames.worsened),
    patch.recovered_date && badge("", "Recovered"),
    data.reviewNames[patch.review] && badge(patch.review, data.reviewNames[patch.review]),
  ];
}

function listItem(patch, colour, onclick) {
  const label = (field) => classes[field].get(patch[field])?.[0];
  const details = [
    `Patch ${patch.id}`,
    optional(patch.last_date ?? patch.change_date, formatDay),
    optional(label("confidence"), (text) => `${text.toLowerCase()} confidence`),
    patch.stands,
  ];
  const heading = [swatch(colour), html("b", {}, formatArea(patch.area_ha)), ` ${label("change_kind") ?? ""}`];
  const second = html("span", { class: "quiet" }, details.filter(Boolean).join(" · "));
  return html("li", {}, html("button", { type: "button", class: "item", "data-id": patch.id, onclick }, heading, badges(patch), second));
}

function factList(facts) {
  const rows = Object.entries(facts).filter(([, value]) => value);
  return html("dl", {}, rows.map(([label, value]) => [html("dt", {}, label), html("dd", {}, value)]));
}

function placeFacts(lon, lat) {
  const link = html("a", { href: `geo:${lat.toFixed(5)},${lon.toFixed(5)}?q=${lat.toFixed(5)},${lon.toFixed(5)}` }, "Navigate");
  return {
    "Lon, lat": [html("code", {}, formatPlace(lon, lat)), matchMedia("(pointer: coarse)").matches && [" ", link]],
    "In detail": data.monitored && html("code", {}, `canopywatch explain MAPS ${formatPlace(lon, lat)}`),
  };
}

/** Cuts a patch out of the pictures of the whole area, for those that have none of their own. */
function backgroundPair(layer) {
  const photos = ["before", "after"].map((key) => data.backgrounds.find((image) => image.photo === key)).filter(Boolean);
  if (!photos.length) return null;
  const side = Math.max(48, layer.extent * 1.3 + 16, 24 * photos[0].scale);
  const { lat, lng } = layer.bounds.getCenter();
  const square = [lng - side / 2, lat - side / 2, side];
  const figures = photos.map(({ url, size, label }) => {
    const image = svg("image", { href: url, width: size[0], height: size[1], preserveAspectRatio: "none" });
    const picture = html("div", {}, svg("svg", { viewBox: [...square, side].join(" "), style: "display: block" }, image));
    return chipFigure(label, picture, square, layer.path);
  });
  return [html("div", { class: "pair" }, figures), side];
}

function patchPictures(patch, layer) {
  const history = data.histories[patch.id];
  const [pair, side] = (history?.after ? [chipPair(history, layer.path), history.window[2]] : backgroundPair(layer)) ?? [];
  if (!pair) return null;
  const toggle = () => pair.classList.toggle("outline-hidden");
  const button = html("button", { type: "button", class: "link", onclick: toggle }, "Outline on or off");
  return [pair, html("div", { class: "tally quiet" }, `${formatLength(side * pixelMetres)} across`, button)];
}

function patchSeries(patch) {
  const history = data.histories[patch.id];
  const events = [[patch.onset_date, "dashed"], [patch.change_date, "solid"]].filter(([day]) => day);
  const chart = history && seriesChart(history, "the patch", events);
  const key = "The dashed line is the onset, and the solid one the confirmation. Rings mark the pictures' dates.";
  return chart && [chart, html("p", { class: "quiet" }, key)];
}

function patchDetail(patch, layer) {
  const recovered = patch.recovered_date ? `, most of it by ${formatDay(patch.recovered_date)}` : "";
  const summary = [className("change_kind", patch), optional(classes.confidence.get(patch.confidence), ([label]) => `, ${label.toLowerCase()} confidence`)];
  return [
    html("h2", {}, `Patch ${patch.id}, ${formatArea(patch.area_ha)}`, badges(patch)),
    summary[0] && html("p", {}, summary),
    patchPictures(patch, layer),
    factList({
      Began: optional(patch.onset_date, formatDay),
      Confirmed: optional(patch.change_date, formatDay),
      "Latest change": optional(patch.last_date, formatDay),
      "Newly added": patch.alert === "grew" && formatArea(patch.new_ha),
      "Newly worse": optional(patch.worsened_ha, formatArea),
      Worsened: optional(patch.worsened_date, formatDay),
      Recovered: optional(patch.recovered_ha, (ha) => formatArea(ha) + recovered),
      Stands: userText(patch.stands),
      Groups: userText(patch.stand_groups),
      Mark: patch.review && `${patch.review}${patch.review_date ? `, ${formatDay(patch.review_date)}` : ""}`,
      Cause: userText(patch.review_cause),
      Note: userText(patch.review_note),
    }),
    patchSeries(patch),
    factList(placeFacts(patch.lon, patch.lat)),
  ];
}

function standDetail(stand, lon, lat) {
  const area = (field) => optional(stand[field], formatArea);
  return [
    html("h2", {}, userText(`Stand ${stand.stand_id ?? ""}`)),
    factList({
      Group: userText(stand.stand_group),
      Forest: formatArea(stand.forest_ha ?? 0),
      Changed: formatArea(stand.changed_ha ?? 0),
      New: area("new_ha"),
      Worsened: area("worsened_ha"),
      Provisional: area("provisional_ha"),
      Unseen: area("unseen_ha"),
      Recovered: area("recovered_ha"),
      "Marked real": area("real_ha"),
      "Marked false": area("false_ha"),
      "First change": optional(stand.first_change_date, formatDay),
      "Last change": optional(stand.last_change_date, formatDay),
      Kind: className("change_kind", stand),
      Confidence: className("confidence", stand),
      ...placeFacts(lon, lat),
    }),
  ];
}
