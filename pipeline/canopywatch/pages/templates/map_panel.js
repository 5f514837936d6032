// The words beside the map: a patch in the list, and the facts of a patch.

const classes = Object.fromEntries(Object.entries(data.classes).map(([field, entries]) => [field, new Map(entries)]));
const patchById = new Map(data.patches.map((patch) => [patch.id, patch]));
const swatch = (colour) => html("i", { class: "swatch", style: `background: ${colour}` });
const formatCount = (count) => count.toLocaleString("en");
const formatPlace = (lon, lat) => `${lon.toFixed(5)} ${lat.toFixed(5)}`;
const userText = (text) => text != null && html("span", { class: "user-text" }, `${text}`);
const optional = (value, format) => value && format(value);
const linkButton = (text, onclick, disabled = false) => html("button", { type: "button", class: "link", onclick, disabled }, text);
const standName = ([name, group]) => (group ? `${name} (${group})` : `${name}`);

/** Writes hectares as the report does, in which a tie rounds up. */
function formatArea(exact) {
  const ha = exact * (1 + 1e-9);
  return `${ha >= 1000 ? formatCount(Math.round(ha)) : ha.toFixed(!ha ? 0 : ha >= 10 ? 1 : 2)}\u00a0ha`;
}

function standNames(patch, most = Infinity) {
  const names = (patch.stands ?? []).map(standName);
  return names.slice(0, most).join("; ") + (names.length > most ? ` and ${names.length - most} more` : "");
}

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
    optional(label("confidence"), (text) => `${text.toLowerCase()} confidence`),
    patch.alert === "grew" && `grew by ${formatArea(patch.new_ha)}`,
    optional(patch.worsened_ha, (ha) => `${formatArea(ha)} got worse`),
  ];
  const lines = [
    patch.steps?.length > 1 ? patch.steps.map(([, heading]) => heading).join(" · ") : patch.when,
    patch.stands && userText(`Stand ${standNames(patch, 4)}`),
    details.filter(Boolean).join(" · "),
  ];
  const heading = [swatch(colour), html("b", {}, formatArea(patch.area_ha)), ` ${label("change_kind") ?? ""}`];
  const below = lines.map((line) => line && html("span", { class: "quiet" }, line));
  return html("li", {}, html("button", { type: "button", class: "item", "data-id": patch.id, onclick }, heading, badges(patch), below));
}

function factList(facts) {
  const rows = Object.entries(facts).filter(([, value]) => value);
  return html("dl", {}, rows.map(([label, value]) => [html("dt", {}, label), html("dd", {}, value)]));
}

function placeFacts(lon, lat) {
  const link = html("a", { href: `geo:${lat.toFixed(5)},${lon.toFixed(5)}?q=${lat.toFixed(5)},${lon.toFixed(5)}` }, "Navigate");
  return {
    "Lon, lat": [html("code", { class: "place" }, formatPlace(lon, lat)), matchMedia("(pointer: coarse)").matches && [" ", link]],
    "In detail": data.isRun && html("code", {}, "canopywatch explain MAPS ", html("span", { class: "place" }, formatPlace(lon, lat))),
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

/** Shows each step of a patch's story between its two pictures, and then the pictures of one season. */
function patchStory(patch, layer) {
  const history = data.histories[patch.id];
  const steps = (patch.steps ?? []).map(([day, heading]) => [
    html("h4", {}, heading),
    history?.steps[day] && chipPair({ window: history.window, ...history.steps[day] }, layer.path),
  ]);
  const [pair, side] = (history?.after ? [chipPair(history, layer.path), history.window[2]] : backgroundPair(layer)) ?? [];
  const story = html("div", { id: "story" }, steps, pair && [steps.length && html("h4", {}, "In the same season"), pair]);
  const button = linkButton("Outline on or off", () => story.classList.toggle("outline-hidden"));
  return [story, pair && html("div", { class: "tally quiet" }, `${formatLength(side * pixelMetres)} across`, button)];
}

function patchSeries(patch) {
  const history = data.histories[patch.id];
  const days = patch.steps?.map(([day]) => day) ?? [patch.changed];
  const chart = history && seriesChart(history, "the patch", days.map((day) => [day, "dashed"]));
  return chart && [chart, html("p", { class: "quiet" }, "Dashed lines mark the dates told above, and rings those of the pictures.")];
}

function neighbourLinks(patch) {
  const link = (id) => (patchById.has(id) ? linkButton(`Patch ${id}`, () => select(patchById.get(id), { zoom: true })) : html("span", {}, `Patch ${id}`));
  return patch.neighbours && html("span", { class: "neighbours" }, patch.neighbours.map(link));
}

function patchDetail(patch, layer) {
  const recovered = patch.recovered_date ? `, most of it by ${formatDay(patch.recovered_date)}` : "";
  const summary = [className("change_kind", patch), optional(classes.confidence.get(patch.confidence), ([label]) => `, ${label.toLowerCase()} confidence`)];
  return [
    html("h2", {}, `Patch ${patch.id}, ${formatArea(patch.area_ha)}`, badges(patch)),
    patch.when && html("p", {}, html("b", {}, patch.when)),
    patch.stands && html("p", {}, userText(`Stand ${standNames(patch)}`)),
    patch.warned && html("p", {}, `${patch.warned}.`),
    summary[0] && html("p", {}, summary),
    patchStory(patch, layer),
    factList({
      "Newly added": patch.alert === "grew" && formatArea(patch.new_ha),
      "Added ground changed": patch.added_when,
      "Newly worse": optional(patch.worsened_ha, formatArea),
      Worsened: patch.worsened_when,
      Recovered: optional(patch.recovered_ha, (ha) => formatArea(ha) + recovered),
      "Next to": neighbourLinks(patch),
      Mark: patch.review && `${patch.review}${patch.review_date ? `, ${formatDay(patch.review_date)}` : ""}`,
      Cause: userText(patch.review_cause),
      Note: userText(patch.review_note),
      "Earlier marks": userText(patch.review_history),
    }),
    patchSeries(patch),
    factList(placeFacts(patch.lon, patch.lat)),
  ];
}
