// Helpers of every page with a script, and the pictures and series of one place.
// Text enters the page only as text nodes, so no name or note can become markup.
"use strict";

const data = JSON.parse(document.getElementById("data").textContent);
const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");
const DAY_MS = 86400000;

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else if (value !== false && value != null) node.setAttribute(name, value);
  }
  node.append(...children.flat(3).filter(Boolean));
  return node;
}

const html = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** Counts the days from data.origin to an ISO date. */
const dayNumber = (iso) => Math.round((Date.parse(iso) - Date.parse(data.origin)) / DAY_MS);
const isoDay = (number) => new Date(Date.parse(data.origin) + number * DAY_MS).toISOString().slice(0, 10);
const formatMonth = (iso) => `${MONTHS[iso.slice(5, 7) - 1]}\u00a0${iso.slice(0, 4)}`;
const formatDay = (iso) => `${Number(iso.slice(8, 10))}\u00a0${formatMonth(iso)}`;
const formatLength = (metres) => (metres >= 1000 ? `${+(metres / 1000).toFixed(1)} km` : `${Math.round(metres)} m`);

/** Draws a picture of the square [column, row, side], with the SVG path `outline` on it. */
function chipFigure(caption, picture, [col, row, side], outline) {
  const lines = [svg("path", { class: "casing", d: outline }), svg("path", { d: outline })];
  const chip = html("div", { class: "chip" }, picture, svg("svg", { viewBox: `${col} ${row} ${side} ${side}` }, lines));
  return html("figure", {}, chip, html("figcaption", {}, caption));
}

/** Draws a place before and after, or says why a picture is missing. */
function chipPair(history, outline) {
  const figure = (name, chip, absence) => {
    if (!chip) return html("figure", {}, html("div", { class: "chip missing" }, absence));
    const caption = `${name}: ${chip.composite ? "by " : ""}${formatDay(chip.day)}`;
    return chipFigure(caption, html("img", { src: chip.url, alt: caption }), history.window, outline);
  };
  return html(
    "div",
    { class: "pair" },
    figure("Before", history.before, `No clear picture ${history.after ? "of the same season" : "before"}`),
    figure("After", history.after, "No clear picture after"),
  );
}

function roundStep(limit) {
  const power = 10 ** Math.floor(Math.log10(limit));
  return power * [5, 2, 1].find((digit) => digit * power <= limit * 1.0001);
}

/** Lists the first days of about five evenly spaced months between two day numbers. */
function monthTicks(first, last) {
  const every = [1, 2, 3, 6, 12, 24, 60, 120].find((months) => (last - first) / 30.4 <= 5 * months) ?? 240;
  const ticks = [];
  for (let month = 12 * isoDay(first).slice(0, 4); ; month++) {
    const iso = new Date(Date.UTC(0, month - 12 * 1900)).toISOString().slice(0, 10);
    if (dayNumber(iso) > last) return ticks;
    if (dayNumber(iso) >= first && month % every === 0) ticks.push([iso, every < 12 ? formatMonth(iso) : iso.slice(0, 4)]);
  }
}

/** Draws the series of a place against the forest around it. Each event is [ISO date, class]. */
function seriesChart(history, name, events) {
  const { days, inside, around } = history;
  if (!days.length) return null;
  const [width, height, left, right, top, bottom] = [360, 150, 36, 22, 8, 22];
  const span = [...days, ...events.map(([iso]) => dayNumber(iso))];
  const [first, last] = [Math.min(...span) - 8, Math.max(...span) + 8];
  const values = [...inside, ...around.filter((value) => value !== null)];
  // A least range keeps the noise of a steady place from looking like change.
  const margin = Math.max(0, (history.leastRange - Math.max(...values) + Math.min(...values)) / 2);
  const [least, most] = [Math.min(...values) - margin, Math.max(...values) + margin];
  const step = roundStep((most - least) / 2.5);
  const [low, high] = [Math.floor(least / step), Math.ceil(most / step)];
  const x = (day) => +(left + ((width - left - right) * (day - first)) / (last - first)).toFixed(1);
  const y = (value) => +(top + ((height - top - bottom) * (high - value / step)) / (high - low)).toFixed(1);
  const line = (series, kind) => {
    const points = days.flatMap((day, n) => (series[n] === null ? [] : `${x(day)},${y(series[n])}`));
    return svg("polyline", { class: kind, points: points.join(" ") });
  };
  const upright = (iso, kind) => svg("path", { class: kind, d: `M${x(dayNumber(iso))} ${top}V${height - bottom}` });
  const pairs = [history, ...Object.values(history.steps ?? {})];
  const pictured = pairs.flatMap((pair) => [pair.before, pair.after]).filter(Boolean).map((chip) => dayNumber(chip.day));
  const chart = svg(
    "svg",
    { class: "series", viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": `${history.signal} over time` },
    Array.from({ length: high - low + 1 }, (_, n) => (low + n) * step).map((value) => [
      svg("path", { class: "rule", d: `M${left} ${y(value)}H${width - right}` }),
      svg("text", { x: left - 5, y: y(value) + 4, "text-anchor": "end" }, `${+value.toFixed(4)}`.replace("-", "−")),
    ]),
    monthTicks(first, last).map(([iso, label]) => [
      upright(iso, "rule"),
      svg("text", { x: x(dayNumber(iso)), y: height - 6, "text-anchor": "middle" }, label),
    ]),
    events.map(([iso, kind]) => upright(iso, `event ${kind}`)),
    line(around, "around"),
    line(inside, "inside"),
    days.map((day, n) => {
      const marked = pictured.includes(day);
      const attributes = { cx: x(day), cy: y(inside[n]), r: marked ? 3.2 : 2, class: marked && "pictured" };
      return svg("circle", attributes, svg("title", {}, `${formatDay(isoDay(day))}: ${inside[n].toFixed(2)}`));
    }),
  );
  const key = (colour, label) => [html("i", { class: "swatch", style: `background: ${colour}` }), `${label} `];
  const caption = html("figcaption", {}, `${history.signal} of `, key("#a8202a", `${name} and`), key("#7fae92", "the forest around"));
  return html("figure", {}, caption, chart);
}
