"""What happens behind the map, without any widget: the work for a view, and what it yields."""

from collections.abc import Callable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field, replace
from datetime import date
from functools import partial
from threading import Event, RLock
from typing import Any

import numpy as np
from pyproj import Transformer

from canopywatch.core.grid import Window
from canopywatch.display import get_logger
from canopywatch.errors import CanopywatchError, InputError, redact
from canopywatch.explore.backdrop import FALSE_COLOUR, GREY, TRUE_COLOUR, Backdrop, swiped
from canopywatch.explore.colouring import CHANGE, NOT_COMPUTED, Legend, stripe
from canopywatch.explore.computing import Computation
from canopywatch.explore.difference import Comparison, Difference
from canopywatch.explore.explanation import Explanation
from canopywatch.explore.features import MOST_FEATURES, Features
from canopywatch.explore.layers import MemoryLayers
from canopywatch.explore.lazy_layers import MOST_VIEW_PIXELS, LazyLayers
from canopywatch.explore.places import LONLAT
from canopywatch.explore.subjects import Subject
from canopywatch.explore.views import View

logger = get_logger(__name__)

MAP_PIXELS = 540
"""The side of the square on the screen into which a first view is fitted."""
_POLL_S = 0.1


@dataclass(frozen=True)
class Settings:
    """What the user has chosen to see."""

    view: View
    layer: str
    colours: str
    day: date | None
    before_day: date | None
    composite: bool = True
    swipe: float = 0
    """The share of the view's width that shows `before_day`."""
    outlines: bool = True


@dataclass(frozen=True, eq=False)
class Picture:
    """The (y, x, RGBA) colours that fill a view."""

    view: View
    colours: np.ndarray


@dataclass(eq=False)
class Side:
    """What one of the maps shows now."""

    subject: Subject
    picture: Picture | None = None
    legend: Legend | None = None
    features: dict[str, Features] = field(default_factory=dict)
    coarse: MemoryLayers | None = None


class _Errands:
    """Works in the background, so the notebook stays free. A new errand ousts the last one."""

    def __init__(self, report: Callable[[str], None]) -> None:
        self._thread, self._report, self._left = ThreadPoolExecutor(1), report, Event()
        self._lock = RLock()
        self.newest: Future = self._thread.submit(int)

    def start(self, errand: Callable[[Event], None]) -> None:
        """Run `errand`, with an event that is set once another has taken its place."""
        with self._lock:
            self._left.set()
            self._left, ousted = Event(), self.newest
            self.newest = self._thread.submit(self._run, errand, self._left)
            ousted.cancel()

    def _run(self, errand: Callable[[Event], None], left: Event) -> None:
        try:
            self._report("")
            errand(left)
        except Exception as error:
            if not isinstance(error, CanopywatchError | CancelledError):
                logger.exception("The map failed.")
            self._report(redact(str(error)) or type(error).__name__)


class Explorer:
    """Keeps the pictures and facts of one or two subjects up to date with the settings.

    Every method returns at once. `on_change` is called from a background thread whenever an
    attribute has a new value.
    """

    def __init__(
        self, subjects: dict[str, Subject], on_change: Callable[[], None] = lambda: None
    ) -> None:
        self.sides = {name: Side(subject) for name, subject in subjects.items()}
        first, self.on_change = next(iter(subjects.values())), on_change
        layers = {name: one.layers for name, one in subjects.items() if one.layers}
        self._comparison = Comparison(layers) if len(layers) == 2 else None
        shared = (
            [n for n in first.layers.choices if all(n in one.choices for one in layers.values())]
            if first.layers
            else []
        )
        self.layer_names = [CHANGE, *shared] if layers else []
        self.whole = View.around(first.grid, MAP_PIXELS)

        imagery = next((s.imagery for s in subjects.values() if s.imagery and s.imagery.days), None)
        self.backdrop = Backdrop(imagery) if imagery else None
        # In colour, bare ground is as red as the change that is drawn on it.
        natural = TRUE_COLOUR if imagery and imagery.has_true_colour else FALSE_COLOUR
        day = imagery.clear_days[0] if imagery else None
        before = self.backdrop.earlier_day(first.monitor_start) if self.backdrop else None
        self.settings = Settings(self.whole, CHANGE, GREY if layers else natural, day, before)

        self.ground: Picture | None = None
        self.caption = self.activity = ""
        self.progress: float | None = None
        self.offers_coarse = self._is_stopped = False
        self.difference: Difference | None = None
        self.explanation: Explanation | None = None
        self.is_explaining = False
        self.facts: list[tuple[str, dict[str, Any]]] = []
        self.errors: dict[str, str] = {}
        """The failure of the last errand of each kind, if it failed."""
        kinds = ("ground", "detection", "layers", "outlines", "click")
        self._errands = {kind: _Errands(partial(self._report, kind)) for kind in kinds}

    def start(self) -> None:
        """Begin to draw the current view."""
        self._is_stopped = False
        self._start("ground", "detection", "layers", "outlines")

    def choose(self, **settings: Any) -> None:
        """Change some of the `Settings`, and redo what depends on them."""
        changed = {key for key, value in settings.items() if getattr(self.settings, key) != value}
        self.settings = replace(self.settings, **settings)
        if "view" in changed or self._is_stopped:
            self.start()
            return
        if changed - {"layer", "outlines"}:
            self._start("ground")
        if "layer" in changed:
            self._start("layers")
        if "outlines" in changed:
            self._start("outlines")

    def detect_coarsely(self) -> None:
        """Detect on the view with far fewer pixels. Moving the view cancels it."""
        if not any(side.subject.recipe for side in self.sides.values()):
            raise InputError("A coarse detection needs a lazy result, as detect returned it.")
        self._errands["detection"].start(self._detect_coarsely)

    def click(self, lon: float, lat: float, name: str) -> None:
        """Look up the patch and stand at a place on the side `name`, and explain its pixel."""
        self._errands["click"].start(partial(self._explain, self.sides[name], lon, lat))

    def wait(self) -> None:
        """Return once no work is left."""
        while pending := [e.newest for e in self._errands.values() if not e.newest.done()]:
            wait(pending, _POLL_S)

    def stop(self) -> None:
        """Cancel all work that has not begun, until something is chosen again."""
        self._is_stopped = True
        for kind in ("ground", "layers", "outlines"):
            self._errands[kind].start(lambda _: None)
        self._errands["detection"].start(lambda _: self._cancel_outside(None))

    def _start(self, *kinds: str) -> None:
        errands = {
            "ground": self._draw_ground,
            "detection": self._detect,
            "layers": self._draw_layers,
            "outlines": self._find_outlines,
        }
        for kind in kinds:
            self._errands[kind].start(errands[kind])

    def _report(self, kind: str, error: str) -> None:
        if self.errors.get(kind, "") != error:
            self.errors = {k: text for k, text in (self.errors | {kind: error}).items() if text}
            self.on_change()

    def _tell(self, activity: str, progress: float | None = None) -> None:
        self.activity, self.progress = activity, progress
        self.on_change()

    def _draw_ground(self, left: Event) -> None:
        chosen = self.settings
        if not self.backdrop or not chosen.day or not chosen.before_day:
            return
        draw = partial(
            self.backdrop.draw, chosen.view, colours=chosen.colours, composite=chosen.composite
        )
        if not (after := draw(chosen.day)):
            return
        colours, caption = after[0], f"Imagery of {after[1]}."
        if chosen.swipe and not left.is_set() and (before := draw(chosen.before_day)):
            colours = swiped(before[0], colours, chosen.swipe)
            caption = f"Imagery on the left of {before[1]}, and on the right of {after[1]}."
        self.ground, self.caption = Picture(chosen.view, colours), caption
        self.on_change()

    def _draw_layers(self, _left: Event) -> None:
        view, name = self.settings.view, self.settings.layer
        for side in self.sides.values():
            layers, months = side.subject.layers, side.subject.months
            if not layers or not (drawn := layers.draw(view, name, months)):
                continue
            colours, unknown, legend = drawn
            coarse = side.coarse if side.coarse and name in (CHANGE, *side.coarse.choices) else None
            if coarse and unknown.any() and (rough := coarse.draw(view, name, months)):
                covered = unknown & view.draw_mask(np.ones(coarse.grid.shape, bool), coarse.grid)
                colours[covered], unknown = rough[0][covered], unknown & ~covered
                if covered.any():
                    legend = legend if legend.ramp or legend.classes else rough[2]
                    legend = replace(legend, title=f"{_coarse_label(coarse)}: {legend.title}")
            if unknown.any():
                stripe(colours, unknown)
                legend = replace(legend, classes=legend.classes | dict([NOT_COMPUTED]))
            side.picture, side.legend = Picture(view, colours), legend
        self.on_change()

    def _find_outlines(self, _left: Event) -> None:
        for side in self.sides.values():
            layers, window = side.subject.layers, self.settings.view.pixels(side.subject.grid)
            side.features = {}
            if window and self.settings.outlines:
                is_near = window.height * window.width <= MOST_VIEW_PIXELS
                is_known = bool(is_near and layers and layers.known(0, window).all())
                side.features = side.subject.features(window, with_patches=is_known)
        self.on_change()

    @property
    def message(self) -> str:
        """The sentences under the map: what it shows, what it is doing, and what has failed."""
        sides = self.sides.values()
        kinds = {
            k for side in sides for k, f in side.features.items() if len(f.shapes) > MOST_FEATURES
        }
        crowded = "Zoom in to see all outlines." if kinds else ""
        notes = (side.subject.note for side in sides)
        parts = (self.activity, self.caption, crowded, *notes, *self.errors.values())
        return " ".join(dict.fromkeys(filter(None, parts)))

    def _lazy_layers(self) -> dict[str, LazyLayers]:
        layers = {name: side.subject.layers for name, side in self.sides.items()}
        return {name: one for name, one in layers.items() if isinstance(one, LazyLayers)}

    def _cancel_outside(self, window: Window | None) -> None:
        for layers in self._lazy_layers().values():
            layers.cancel_outside(window if window and layers.may_compute(window) else None)

    def _detect(self, left: Event) -> None:
        lazy, grid = self._lazy_layers(), next(iter(self.sides.values())).subject.grid
        window = self.settings.view.pixels(grid)
        self._cancel_outside(window)
        waiting = [name for name, one in lazy.items() if window and not one.may_compute(window)]
        self.offers_coarse = any(self.sides[name].subject.recipe for name in waiting)
        self._compare()
        try:
            # The second result waits for the first, and so finds its pixels in the cache.
            for name, layers in lazy.items():
                if window and name not in waiting and not left.is_set():
                    layers.compute(window, left, partial(self._show_progress, name, set()))
        finally:
            self._tell(self._resting_text([lazy[name] for name in waiting]))

    def _resting_text(self, waiting: list[LazyLayers]) -> str:
        if not waiting:
            return (
                "The view is computed, without the mapping unit." if self._is_view_known() else ""
            )
        if any(layers.is_too_wide_for_detector for layers in waiting):
            advice = (
                "This detector compares each pixel with the whole area, so no view is computed by "
                "itself. Run the job, or show result.compute()."
            )
        else:
            advice = "This view is too wide to be computed. Zoom in to detect."
        coarse = next((side.coarse for side in self.sides.values() if side.coarse), None)
        if coarse:
            return f"{_coarse_label(coarse)}: it misses small change, and is no result. {advice}"
        return f"{advice} A quick coarse detection is on offer." if self.offers_coarse else advice

    def _is_view_known(self) -> bool:
        lazy = list(self._lazy_layers().values())
        window = self.settings.view.pixels(lazy[0].grid) if lazy else None
        return bool(window and all(layers.known(0, window).all() for layers in lazy))

    def _show_progress(
        self, name: str, seen: set[int], done: int, count: int, share: float
    ) -> None:
        if done and done not in seen:
            seen.add(done)
            self._start("layers", "outlines")
            self._compare()
        subject = f"“{name}”" if name else "the view"
        self._tell(f"Computing {subject}: {done} of {count} blocks.", share)

    def _compare(self) -> None:
        if self._comparison:
            self.difference = self._comparison.update()

    def _detect_coarsely(self, left: Event) -> None:
        self._cancel_outside(None)
        try:
            for side in self.sides.values():
                subject = side.subject
                if not subject.recipe or not (window := self.settings.view.pixels(subject.grid)):
                    continue
                self._tell("Computing a coarse detection.", 0)
                result = subject.recipe.coarse(subject.grid, window)
                work = Computation({str(name): layer.data for name, layer in result.items()})
                while not work.is_done:
                    if left.wait(_POLL_S):
                        work.cancel()
                        return
                    self._tell(self.activity, work.share)
                side.coarse = MemoryLayers(result.copy(data=work.result()))
                self._start("layers")
        finally:
            self._tell("")
        self._detect(left)

    def _explain(self, side: Side, lon: float, lat: float, _left: Event) -> None:
        project = Transformer.from_crs(LONLAT, side.subject.grid.crs, always_xy=True)
        place, explain = project.transform(lon, lat), side.subject.explain
        self.facts = [
            (k, row) for k, found in side.features.items() for row in found.facts_at(*place)
        ]
        self.explanation, self.is_explaining = None, explain is not None
        self.on_change()
        try:
            self.explanation = explain(lon, lat) if explain else None
        finally:
            self.is_explaining = False
            self.on_change()


def _coarse_label(coarse: MemoryLayers) -> str:
    unit = "°" if coarse.grid.resolution < 0.1 else " m"
    return f"Coarse detection at {coarse.grid.resolution:g}{unit}"
