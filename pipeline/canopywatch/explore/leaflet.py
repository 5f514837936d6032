"""The map's widgets. Only this module needs the notebook extra."""

from collections.abc import Callable, Collection
from concurrent.futures import Future, ThreadPoolExecutor
from html import escape
from typing import Any

import ipyleaflet
import ipywidgets
import numpy as np

from canopywatch.display import get_logger
from canopywatch.errors import CanopywatchError, redact
from canopywatch.explore.explanation import Explanation
from canopywatch.explore.imagery import colour_bands
from canopywatch.explore.places import PointExplainer
from canopywatch.explore.views import SHOWN_STATUSES, ChangeLayers, View, clear_days, read_ground
from canopywatch.io.storage import Folder
from canopywatch.pages.quicklooks import Stretch, image_url
from canopywatch.products.styles import STATUS_CLASSES, month_colours

logger = get_logger(__name__)

_HEIGHT = 560
_HINT = "Click a pixel to see why it has its status."


class _Errands:
    """Works in the background, so the notebook stays free. A new errand ousts a waiting one."""

    def __init__(self, report: ipywidgets.HTML) -> None:
        self._thread, self._report = ThreadPoolExecutor(1), report
        self.newest: Future = self._thread.submit(int)

    def start(self, errand: Callable[..., None], *arguments: Any) -> None:
        self.newest.cancel()
        self.newest = self._thread.submit(self._run, errand, *arguments)

    def _run(self, errand: Callable[..., None], *arguments: Any) -> None:
        try:
            errand(*arguments)
        except Exception as error:
            if not isinstance(error, CanopywatchError):
                logger.exception("The map failed.")
            self._report.value = f"<p>{escape(redact(str(error)))}</p>"


class ChangeMap(ipywidgets.VBox):
    """The map, and below it the explanation of the pixel that was clicked."""

    def __init__(self, places: PointExplainer, months: Collection[str], basemap: Any) -> None:
        setup = places.setup
        self.explanation: Explanation | None = None
        self._places, self._days = places, clear_days(setup.spec)
        self._layers = ChangeLayers.open(Folder(setup.job.output), month_colours(months))
        self._whole = self._view = View.around(setup.spec.grid, _HEIGHT - 20)
        self._stretch: Stretch | None = None

        self._ground, self._change = (ipyleaflet.ImageOverlay() for _ in range(2))
        self._marker = ipyleaflet.CircleMarker(radius=7, color="white", weight=3, fill=False)
        self._day = ipywidgets.Dropdown(options=self._days, description="Imagery")
        self._opacity = ipywidgets.FloatSlider(1, max=1, description="Opacity", readout=False)
        self._in_colour = ipywidgets.Checkbox(False, description="False colour")
        self._trouble, self.panel = ipywidgets.HTML(), ipywidgets.HTML(f"<p>{_HINT}</p>")
        self._errands = {
            "change": _Errands(self._trouble),
            "ground": _Errands(self._trouble),
            "click": _Errands(self.panel),
        }
        self.map = self._new_map(basemap)
        settings = [self._day, self._in_colour, self._opacity]
        controls = ipywidgets.HBox(settings, layout={"flex_flow": "row wrap"})
        super().__init__([controls, self.map, self._trouble, self.panel])

        self._redraw()
        ipywidgets.jsdlink((self._opacity, "value"), (self._change, "opacity"))
        for setting in (self._day, self._in_colour):
            setting.observe(lambda _: self._redraw(), "value")
        self.map.observe(self._moved, "bounds")
        self.map.on_interaction(self._clicked)

    def wait(self) -> None:
        """Until the view is drawn and the last click is explained."""
        for errands in self._errands.values():
            errands.newest.result()

    def _new_map(self, basemap: Any) -> ipyleaflet.Map:
        west, south, east, north = self._whole.bounds
        below = [ipyleaflet.basemap_to_tiles(basemap)] if basemap else []
        leaflet = ipyleaflet.Map(
            # Without layers of its own, a map fetches OpenStreetMap.
            layers=[*below, self._ground, self._change],
            center=((south + north) / 2, (west + east) / 2),
            zoom=self._whole.zoom,
            zoom_snap=0.25,
            max_zoom=20,
            scroll_wheel_zoom=True,
            attribution_control=bool(basemap),
            default_style={"cursor": "crosshair"},
            layout={"height": f"{_HEIGHT}px"},
        )
        legend = ipywidgets.HTML(_legend(self._layers.month_colours))
        leaflet.add(ipyleaflet.WidgetControl(widget=legend, position="bottomright"))
        leaflet.add(ipyleaflet.ScaleControl(position="bottomleft", imperial=False))
        return leaflet

    def _moved(self, change: dict[str, Any]) -> None:
        (south, west), (north, east) = change["new"]
        if view := View((west, south, east, north), self.map.zoom).within(self._whole):
            self._view = view
            self._redraw()

    def _redraw(self) -> None:
        self._trouble.value = ""
        self._errands["change"].start(self._draw_change, self._view)
        self._errands["ground"].start(self._draw_ground, self._view)

    def _draw_change(self, view: View) -> None:
        if (colours := self._layers.draw(view)) is not None:
            _show(self._change, view, colours, lossless=True)

    def _draw_ground(self, view: View) -> None:
        days = self._days[self._day.index or 0 :]
        if ground := read_ground(self._places.setup.spec, view, days):
            (image, grid), bands = ground, colour_bands(self._places.setup.spec)
            # The first stretch stays, so that colours mean the same in every view.
            if self._stretch is None and np.isfinite(image).any():
                self._stretch = Stretch.fit(image, bands)
            colours = (self._stretch or Stretch.fit(image, bands)).colours(image)
            if not self._in_colour.value:
                # In false colour, bare ground is as magenta as the change that is drawn on it.
                colours[..., :3] = colours[..., :3].mean(axis=-1, keepdims=True) * 0.7 + 76
            _show(self._ground, view, view.draw(colours, grid), lossless=False)

    def _clicked(self, **event: Any) -> None:
        if event["type"] != "click":
            return
        lat, lon = self._marker.location = event["coordinates"]
        if self._marker not in self.map.layers:
            self.map.add(self._marker)
        self.panel.value = "<p>Reading this pixel's scenes…</p>"
        self._errands["click"].start(
            self._explain, round((lon + 180) % 360 - 180, 7), round(lat, 7)
        )

    def _explain(self, lon: float, lat: float) -> None:
        self.explanation = None
        self.explanation = self._places.explain(lon, lat)
        self.panel.value = self.explanation._repr_html_()


def _show(
    overlay: ipyleaflet.ImageOverlay, view: View, colours: np.ndarray, lossless: bool
) -> None:
    west, south, east, north = view.bounds
    url = image_url(colours, lossless=lossless)
    with overlay.hold_sync():
        overlay.bounds, overlay.url = ((south, west), (north, east)), url


def _legend(months: dict[str, str]) -> str:
    lines = ["<b>No confirmed change</b>"]
    if months:
        colours, (first, *_), (*_, last) = list(months.values()), months, months
        lines = [
            "<b>Month of confirmation</b>",
            f'<div style="height:10px;background:linear-gradient(90deg,'
            f'{",".join([*colours, colours[-1]])})"></div>',
            f'<div>{first}<span style="float:right">{last}</span></div>',
        ]
    for code in SHOWN_STATUSES:
        label, colour = STATUS_CLASSES[code]
        lines.append(f'<div><span style="color:{colour}">■</span> {label}</div>')
    style = "padding:4px 8px;font:11px/1.5 sans-serif;color:#1d2622;background:#fff"
    return f'<div style="{style}">{"".join(lines)}</div>'
