// The Leaflet map. Its coordinates are the grid's pixels, with the row as latitude.

const { width: gridWidth, height: gridHeight, metres: pixelMetres } = data.grid;
const NEWS_COLOUR = "#19e3ff";
const SMALLEST_OUTLINE = 9; // screen pixels, below which a patch is drawn as a circle

const map = L.map("map", {
  crs: L.extend({}, L.CRS.Simple, {
    transformation: new L.Transformation(1, 0, 1, 0),
    distance: (a, b) => Math.hypot(a.lat - b.lat, a.lng - b.lng) * pixelMetres,
  }),
  renderer: data.patches.length + data.stands.length > 1500 ? L.canvas({ tolerance: 4 }) : L.svg(),
  minZoom: Math.min(-1, Math.floor(Math.log2(200 / Math.max(gridWidth, gridHeight)))),
  maxZoom: 6,
  zoomSnap: 0.25,
  attributionControl: false,
});
const wholeArea = L.latLngBounds([0, 0], [gridHeight, gridWidth]);
map.fitBounds(wholeArea);
L.control.scale({ imperial: false }).addTo(map);

/** Interpolates [longitude, latitude] at a place of the grid. Longitude may run past 180. */
function lonLatAt(col, row) {
  const cells = data.lonlat.length - 1;
  const cell = (share) => Math.min(Math.max(Math.floor(share * cells), 0), cells - 1);
  const [i, j] = [cell(row / gridHeight), cell(col / gridWidth)];
  const [down, across] = [(row / gridHeight) * cells - i, (col / gridWidth) * cells - j];
  const mix = (a, b, share) => a.map((value, k) => value + (b[k] - value) * share);
  const along = (line) => mix(line[j], line[j + 1], across);
  return mix(along(data.lonlat[i]), along(data.lonlat[i + 1]), down);
}

/** Inverts lonLatAt by Newton's method, and returns [row, column]. */
function pixelAt(lon, lat) {
  let [col, row] = [gridWidth / 2, gridHeight / 2];
  for (let round = 0; round < 6; round++) {
    const here = lonLatAt(col, row);
    const [[a, c], [b, d]] = [lonLatAt(col + 1, row), lonLatAt(col, row + 1)].map((p) => [p[0] - here[0], p[1] - here[1]]);
    const [east, north] = [wrapLongitude(lon - here[0]), lat - here[1]];
    col += (d * east - b * north) / (a * d - b * c);
    row += (a * north - c * east) / (a * d - b * c);
  }
  return [row, col];
}

const wrapLongitude = (lon) => ((((lon + 180) % 360) + 360) % 360) - 180;

/** Turns rings of steps between corners into rings of [row, column]. */
function decodeRings(rings, units = 1) {
  return rings.map((steps) => {
    const corners = [];
    for (let n = 0, col = 0, row = 0; n < steps.length; n += 2) {
      corners.push([(row += steps[n + 1]) / units, (col += steps[n]) / units]);
    }
    return corners;
  });
}

function imageLayer(image, zIndex, opacity = 1) {
  const className = image.photo ? "gaps" : "";
  return L.imageOverlay(image.url, [[0, 0], [image.size[1], image.size[0]]], { pane: "tilePane", zIndex, opacity, className });
}

function addControl(position, element) {
  L.DomEvent.disableClickPropagation(element);
  L.DomEvent.disableScrollPropagation(element);
  Object.assign(L.control({ position }), { onAdd: () => element }).addTo(map);
}

function addBackgrounds() {
  const caption = html("div", { class: "box caption" });
  const layers = data.backgrounds.map((image) => imageLayer(image, 1));
  const show = (chosen) => {
    layers.forEach((layer, n) => (n === chosen ? layer.addTo(map) : layer.remove()));
    buttons.forEach((button, n) => button.setAttribute("aria-pressed", n === chosen));
    caption.textContent = data.backgrounds[chosen].label;
  };
  const buttons = data.backgrounds.map((image, n) => html("button", { type: "button", onclick: () => show(n) }, image.name));
  if (layers.length > 1) addControl("topright", html("div", { class: "box switch", id: "backgrounds" }, buttons));
  addControl("topright", caption);
  if (layers.length) show(0);
}

/** Adds a button that follows the device's position, which works without a network. */
function addLocator() {
  const place = L.circleMarker([0, 0], { radius: 7, color: "#fff", fillColor: "#1a73e8", fillOpacity: 1, interactive: false });
  const say = (text) => L.popup().setLatLng(map.getCenter()).setContent(html("span", {}, text)).openOn(map);
  let watch = null;
  const follow = () => {
    let centred = false;
    const moved = ({ coords }) => {
      const pixel = pixelAt(coords.longitude, coords.latitude);
      const near = pixel.every(Number.isFinite) && wholeArea.pad(1).contains(pixel);
      if (near) place.setLatLng(pixel).addTo(map);
      if (!centred) near ? map.setView(pixel, Math.max(map.getZoom(), 1)) : say("You are far outside this map.");
      centred = true;
    };
    if (watch !== null) navigator.geolocation.clearWatch(watch);
    const refused = () => centred || say("The browser does not tell this page where you are.");
    watch = navigator.geolocation.watchPosition(moved, refused, { enableHighAccuracy: true });
  };
  const label = "Show where I am";
  const icon = svg("svg", { viewBox: "-15 -15 30 30", fill: "none", stroke: "#1d2622", "stroke-width": 2 },
    svg("circle", { r: 5.5 }), svg("path", { d: "M0 5v5M0-5v-5M5 0h5M-5 0h-5" }));
  const button = html("button", { type: "button", id: "locate", title: label, "aria-label": label, onclick: follow }, icon);
  if (navigator.geolocation) addControl("topleft", html("div", { class: "leaflet-bar" }, button));
}

/** A patch or an early warning on the map: its outline when that is large enough to see, and else a circle. */
class PatchLayer {
  constructor(patch, onclick, kind = "patch") {
    this.corners = patch.rings && decodeRings(patch.rings);
    const radius = Math.sqrt(patch.area_ha * 1e4) / pixelMetres / 2;
    const box = [[patch.row - radius, patch.col - radius], [patch.row + radius, patch.col + radius]];
    this.bounds = L.latLngBounds(this.corners ? this.corners.flat() : box);
    const options = { bubblingMouseEvents: false, className: `${kind} ${kind}-${patch.id}` };
    this.circle = L.circleMarker([patch.row, patch.col], options).on("click", onclick);
    this.polygon = this.corners && L.polygon(this.corners, { ...options, smoothFactor: 0.5 }).on("click", onclick);
    this.extent = Math.max(this.bounds.getEast() - this.bounds.getWest(), this.bounds.getNorth() - this.bounds.getSouth());
  }

  /** Shows the patch in a Leaflet style, or hides it for null. */
  draw(style) {
    const isLarge = this.polygon && this.extent * 2 ** map.getZoom() >= SMALLEST_OUTLINE;
    const layer = style && (isLarge ? this.polygon : this.circle);
    if (this.shown && this.shown !== layer) this.shown.remove();
    this.shown = layer;
    if (layer) layer.setStyle(style).addTo(map);
  }

  /** The outline as an SVG path in the grid's pixels. */
  get path() {
    return (this.corners ?? []).map((ring) => `M${ring.map(([row, col]) => `${col} ${row}`).join("L")}Z`).join("");
  }
}
