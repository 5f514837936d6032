"""The map's widgets, which show the state of an `Explorer`. They need the notebook extra."""

from functools import partial
from threading import RLock
from typing import Any

import geopandas
import ipyleaflet
import ipywidgets
import shapely

from canopywatch.errors import InputError
from canopywatch.explore.backdrop import COLOURS
from canopywatch.explore.difference import Difference
from canopywatch.explore.explanation import Explanation
from canopywatch.explore.explorer import MAP_PIXELS, Explorer, Picture, Side
from canopywatch.explore.markup import facts_html, legend_html, paragraph, text_html
from canopywatch.explore.places import LONLAT
from canopywatch.explore.subjects import Subject
from canopywatch.explore.views import View
from canopywatch.job import Area
from canopywatch.job.values import parse_day
from canopywatch.pages.quicklooks import image_url

_HINT = "Click a pixel to see why it has its status."
_CUT_PATCHES = "Patch, as far as it was in view"
_OUTLINES = {"Stand": "#0b6fa4", "Patch": "#111111"}
_DRAWN = {"shapeOptions": {"color": "#00b8d9", "fillOpacity": 0.05}}
_NOTHING = "data:image/gif;base64,R0lGODlhAQABAAAAACH5BAEKAAEALAAAAAABAAEAAAICTAEAOw=="
"""A transparent pixel. An overlay with an empty URL would request the notebook's own page."""


def _setting(name: str, doc: str) -> property:
    """Return a property that reads and sets the control of one of the `Settings`."""

    def read(self: "ChangeMap") -> Any:
        return self.controls[name].value

    def write(self: "ChangeMap", value: Any) -> None:
        control = self.controls[name]
        try:
            value = parse_day(value) if name.endswith("day") else value
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} = {value!r} is no date. {error}.") from None
        if value not in (options := getattr(control, "options", [value])):
            choice = ", ".join(map(str, options)) or "none"
            raise InputError(f"{name} = {value} is not on this map. The choices are: {choice}.")
        control.value = value

    return property(read, write, doc=doc)


class _Pane:
    """One Leaflet map, with the layers of one side."""

    def __init__(self, title: str, view: View, basemap: Any) -> None:
        self.ground, self.change = (ipyleaflet.ImageOverlay(url=_NOTHING) for _ in range(2))
        self.outlines = {
            kind: ipyleaflet.GeoJSON(
                data={"type": "FeatureCollection", "features": []},
                style={"color": colour, "weight": 1, "fill": False, "interactive": False},
            )
            for kind, colour in _OUTLINES.items()
        }
        self.marker = ipyleaflet.CircleMarker(radius=7, color="white", weight=3, fill=False)
        self.legend = ipywidgets.HTML()
        below = [ipyleaflet.basemap_to_tiles(basemap)] if basemap else []
        self.map = ipyleaflet.Map(
            # Without layers of its own, a map fetches OpenStreetMap.
            layers=[*below, self.ground, self.change, *self.outlines.values()],
            center=view.centre,
            zoom=view.zoom,
            zoom_snap=0.25,
            max_zoom=20,
            scroll_wheel_zoom=True,
            attribution_control=bool(basemap),
            default_style={"cursor": "crosshair"},
            layout={"height": f"{MAP_PIXELS + 20}px", "flex": "1 1 0", "min_width": "0"},
        )
        self.map.add(ipyleaflet.WidgetControl(widget=self.legend, position="bottomright"))
        self.map.add(ipyleaflet.ScaleControl(position="bottomleft", imperial=False))
        if title:
            label = ipywidgets.HTML(f'<b style="padding:0 8px">{text_html(title)}</b>')
            self.map.add(ipyleaflet.WidgetControl(widget=label, position="topright"))
        self._shown: dict[str, object] = {}

    def show(self, ground: Picture | None, side: Side) -> None:
        """Send the browser what has changed since the last call."""
        for name, overlay, picture in (
            ("ground", self.ground, ground),
            ("change", self.change, side.picture),
        ):
            if self._is_new(name, picture) and picture:
                west, south, east, north = picture.view.bounds
                url = image_url(picture.colours, lossless=overlay is self.change)
                with overlay.hold_sync():
                    overlay.bounds, overlay.url = ((south, west), (north, east)), url
        self.legend.value = legend_html(side.legend) if side.legend else ""
        for kind, layer in self.outlines.items():
            if self._is_new(kind, features := side.features.get(kind)):
                layer.data = features.outlines() if features else {**layer.data, "features": []}

    def _is_new(self, name: str, value: object) -> bool:
        is_new, self._shown[name] = self._shown.get(name) is not value, value
        return is_new


class ChangeMap(ipywidgets.VBox):
    """The map with its controls, and below it the facts of the place that was clicked.

    A program can do all that the mouse does. Every method and setting returns at once, and `wait`
    returns when the map has caught up.

    Attributes:
        map: The `ipyleaflet.Map`, which takes further layers. Of two, it is the left one.
        maps: Each map by the name of its result.
        controls: The widget of each setting, by the setting's name.
        panel: The HTML widget with the facts and the explanation of the last click.
    """

    layer = _setting("layer", 'The layer that is drawn, such as "change" or "magnitude NDMI".')
    colours = _setting("colours", 'The imagery\'s: "grey", "false colour" or "true colour".')
    day = _setting("day", "The day of the imagery, which is one of `days`.")
    composite = _setting("composite", "Whether up to five earlier clear days fill the clouds.")
    before_day = _setting("before_day", "The day of the imagery on the left of the swipe.")
    swipe = _setting("swipe", "The share of the width, from 0 to 1, that shows `before_day`.")
    outlines = _setting("outlines", "Whether patches and stands are outlined.")

    def __init__(self, subjects: dict[str, Subject], basemap: Any) -> None:
        self._explorer = explorer = Explorer(subjects)
        self._panes = {name: _Pane(name, explorer.whole, basemap) for name in subjects}
        self.maps = {name: pane.map for name, pane in self._panes.items()}
        self.map, *others = self.maps.values()
        self._lock, self._clicked_side = RLock(), ""
        self._shown_explanation: tuple[Explanation | None, str] = (None, "")
        self._draw_control = ipyleaflet.DrawControl(
            polygon=_DRAWN, rectangle=_DRAWN, polyline={}, circlemarker={}
        )
        self.map.add(self._draw_control)

        self.controls = _new_controls(explorer)
        self._progress = ipywidgets.FloatProgress(max=1, layout={"flex": "0 0 160px"})
        self._coarse = ipywidgets.Button(description="Coarse detection", layout={"flex": "none"})
        self._message, self._difference, self.panel = (ipywidgets.HTML() for _ in range(3))
        settings = ipywidgets.HBox([*self.controls.values()], layout={"flex_flow": "row wrap"})
        maps = ipywidgets.HBox([*self.maps.values()], layout={"grid_gap": "4px"})
        state = ipywidgets.HBox([self._progress, self._coarse, self._message])
        super().__init__([settings, maps, state, self._difference, self.panel])

        for name, control in self.controls.items():
            if name != "opacity":
                control.observe(lambda c, name=name: explorer.choose(**{name: c["new"]}), "value")
        for name, pane in self._panes.items():
            ipywidgets.jsdlink((self.controls["opacity"], "value"), (pane.change, "opacity"))
            pane.map.on_interaction(partial(self._interacted, name))
        for other in others:
            for trait in ("center", "zoom"):
                ipywidgets.jslink((self.map, trait), (other, trait))
        self.map.observe(self._moved, "bounds")
        self._coarse.on_click(lambda _: self.detect_coarsely())
        explorer.on_change = self._refresh
        self._refresh()
        explorer.start()

    def look_at(self, lon: float, lat: float, km: float = 2) -> None:
        """Move the view to a square of `km` a side around a place. A wide screen shows more."""
        view = View.at(lon, lat, km, MAP_PIXELS) if km > 0 and abs(lat) < 85 else None
        if not view or not (inside := view.within(self._explorer.whole)):
            west, south, east, north = self._explorer.whole.bounds
            raise InputError(
                f"{km} km around {lon}, {lat} show nothing of the area, which spans {west:.4f} to "
                f"{east:.4f} and {south:.4f} to {north:.4f}. Give the longitude first."
            )
        for leaflet in self.maps.values():
            with leaflet.hold_sync():
                leaflet.center, leaflet.zoom = view.centre, min(view.zoom, leaflet.max_zoom)
        self._explorer.choose(view=inside)

    def click(self, lon: float, lat: float, name: str | None = None) -> None:
        """Click a place, which sets `facts` and `explanation`. `name` picks one of two results."""
        name = next(iter(self._panes)) if name is None else name
        if name not in self._panes:
            raise InputError(f"No result is named {name!r}. Choose from {list(self._panes)}.")
        for pane in self._panes.values():
            pane.marker.location = (lat, lon)
            if pane.marker not in pane.map.layers:
                pane.map.add(pane.marker)
        self._clicked_side = name
        self._explorer.click(round((lon + 180) % 360 - 180, 7), round(lat, 7), name)

    def detect_coarsely(self) -> None:
        """Detect on the view with at most 384 pixels a side, as the button of a wide view does."""
        self._explorer.detect_coarsely()

    def wait(self) -> None:
        """Return when the view is computed and drawn, and the last click is explained."""
        self._explorer.wait()

    def close(self) -> None:
        """Cancel the map's work, and remove the widget."""
        if hasattr(self, "_explorer") and self.comm is not None:
            self._explorer.stop()
        super().close()

    @property
    def area(self) -> Area:
        """The outlines that are drawn on the map, as the area of a job or of `open_cube`.

        It keeps the forest mask, the CRS and the resolution of the job that the map shows.
        """
        shapes = [shapely.geometry.shape(one["geometry"]) for one in self._draw_control.data]
        if not shapes:
            raise InputError("No outline is drawn. Draw one with the tools on the map's left.")
        outline = shapely.union_all(shapely.make_valid(shapes, method="structure"))
        geometry = geopandas.GeoSeries([outline], crs=LONLAT)
        areas = (side.subject.area for side in self._explorer.sides.values())
        shown = next((area for area in areas if area), None)
        return shown.replace(geometry=geometry) if shown else Area.of({"geometry": geometry})

    @property
    def days(self) -> list[Any]:
        """The days that have imagery, the newest first."""
        return list(self.controls["day"].options)

    @property
    def explanation(self) -> Explanation | None:
        """The explanation of the last click, or None if it had none."""
        return self._explorer.explanation

    @property
    def facts(self) -> list[tuple[str, dict[str, Any]]]:
        """The kind, "Patch" or "Stand", and the fields of each outline under the last click."""
        return self._explorer.facts

    @property
    def difference(self) -> Difference | None:
        """The hectares on which two results differ, of the ground that is computed so far."""
        return self._explorer.difference

    @property
    def message(self) -> str:
        """The text under the map: what it shows, what it is doing, and what has failed."""
        return self._explorer.message

    @property
    def errors(self) -> list[str]:
        """The failures of the work for the current view and for the last click."""
        return list(self._explorer.errors.values())

    def _moved(self, change: dict[str, Any]) -> None:
        (south, west), (north, east) = change["new"]
        # A map that is hidden, or not laid out yet, has no extent.
        if south < north and west < east:
            view = View((west, max(south, -85), east, min(north, 85)), self.map.zoom)
            if inside := view.within(self._explorer.whole):
                self._explorer.choose(view=inside)
            else:
                self._explorer.stop()

    def _interacted(self, name: str, **event: Any) -> None:
        if event["type"] == "click":
            lat, lon = event["coordinates"]
            self.click(lon, lat, name)

    def _refresh(self) -> None:
        explorer = self._explorer
        with self._lock:
            for name, pane in self._panes.items():
                pane.show(explorer.ground, explorer.sides[name])
            progress = explorer.progress
            self._progress.value = round(progress or 0, 2)
            self._progress.layout.display = "none" if progress is None else None
            is_offered = explorer.offers_coarse and progress is None
            self._coarse.layout.display = None if is_offered else "none"
            self._message.value = paragraph(explorer.message)
            self._difference.value = paragraph(str(explorer.difference or ""))
            self.panel.value = self._panel_html()

    def _panel_html(self) -> str:
        explorer, why = self._explorer, self._explorer.explanation
        subject = explorer.sides.get(
            self._clicked_side, next(iter(explorer.sides.values()))
        ).subject
        parts = [paragraph(f"In “{self._clicked_side}”:" if self._clicked_side else "")]
        for kind, facts in explorer.facts:
            parts.append(
                facts_html(_CUT_PATCHES if kind == "Patch" and not subject.folder else kind, facts)
            )
        if why:
            # Drawing the figure takes long, and progress refreshes the panel often.
            if self._shown_explanation[0] is not why:
                self._shown_explanation = why, why._repr_html_()
            return "".join([*parts, self._shown_explanation[1]])
        hint = "Reading this pixel's scenes…" if explorer.is_explaining else _HINT
        return "".join(
            [*parts, paragraph(explorer.errors.get("click", hint if subject.explain else ""))]
        )


def _new_controls(explorer: Explorer) -> dict[str, Any]:
    chosen, names = explorer.settings, explorer.layer_names
    days = explorer.backdrop.imagery.days if explorer.backdrop else []
    menu = partial(ipywidgets.Dropdown, style={"description_width": "56px"})
    slider = partial(
        ipywidgets.FloatSlider, max=1, step=0.02, readout=False, style={"description_width": "56px"}
    )
    tick = partial(ipywidgets.Checkbox, indent=False)
    of_layers = {
        "layer": menu(options=names, description="Layer"),
        "opacity": slider(value=1, description="Opacity"),
        "outlines": tick(value=chosen.outlines, description="Patches and stands"),
    }
    of_imagery = {
        "colours": menu(options=COLOURS, value=chosen.colours, description="Colours"),
        "day": menu(options=days, value=chosen.day, description="Imagery"),
        "composite": tick(value=chosen.composite, description="Fill clouds from earlier days"),
        "before_day": menu(options=days, value=chosen.before_day, description="Before"),
        "swipe": slider(value=chosen.swipe, description="Swipe"),
    }
    for controls, is_shown in ((of_layers, names), (of_imagery, days)):
        for control in controls.values():
            control.layout = {"width": "220px", "display": None if is_shown else "none"}
    return of_layers | of_imagery
