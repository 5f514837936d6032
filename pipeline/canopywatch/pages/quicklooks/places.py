"""The history of single places: a picture before and after, of one season, and a series.

Every block first measures its share of each place in all its quicklooks. The clearest pair of
dates is chosen from those figures, and the blocks then cut the two pictures out. The choice looks
at cloud, haze and the calendar, and never at how much a place seems to have changed. A patch with
a story also gets the views on both sides of each step, which `steps` chooses.
"""

from __future__ import annotations

import hashlib
import json
import zlib
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property, partial
from typing import Any, TypeVar

import dask
import numpy as np
import shapely

from canopywatch.core.grid import Window
from canopywatch.core.signals import DROUGHT_INDICES, SIGNALS
from canopywatch.pages.quicklooks.colours import Stretch, image_url, is_optical
from canopywatch.pages.quicklooks.composites import SAME_SEASON_DAYS, season_gap
from canopywatch.pages.quicklooks.steps import views_around_steps
from canopywatch.pages.quicklooks.store import (
    BlockQuicklooks,
    StoredQuicklook,
    StoredQuicklooks,
)
from canopywatch.products.story import Step

T = TypeVar("T")

_SMALLEST_CHIP, _MOST_CHIP_PIXELS, _MOST_LOSSLESS_PIXELS = 48, 128, 64
_MOST_INSIDE, _MOST_AROUND = 300, 150
"""How many pixels of a place, and of the forest around it, are averaged for its series."""
_LEAST_CLEAR = 0.6
"""The share of a place that a date must show to count."""
_LEAST_CLEAR_AT_STEP = 0.8
_COARSEST_COMPOSITE = 3
_MOST_VALUES = 120
_CACHE, _CACHE_FORMAT = "places.zlib", 2

# The columns of a block's measurements of one place. All but the first two add up across blocks.
_DAY, _IS_COMPOSITE, _INSIDE, _INSIDE_SUM, _AROUND, _AROUND_SUM, _HAZE_SUM, _BRIGHTNESS_SUM = range(
    8
)
_Rows = list[list[float]]


@dataclass(frozen=True)
class Place:
    """A patch or a single pixel whose history is wanted."""

    outline: shapely.Geometry
    """In pixels of the grid, as column and row."""
    began: date
    """The picture before is older than this day."""
    settled: date
    """The picture after is from this day or later, if there is one, and else from `began` on."""
    avoided: frozenset[date] = field(default=frozenset(), kw_only=True)
    """The days that give no picture."""
    steps: tuple[Step, ...] = ()

    @cached_property
    def window(self) -> Window:
        """The square that the pictures show."""
        left, top, right, bottom = self.outline.bounds
        side = max(_SMALLEST_CHIP, int(1.3 * max(right - left, bottom - top)) + 16)
        side += -side % -(-side // _MOST_CHIP_PIXELS)
        return Window(int((top + bottom - side) // 2), int((left + right - side) // 2), side, side)

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.outline.wkb).hexdigest()[:16]


@dataclass(frozen=True)
class Chip:
    """One picture of a place."""

    day: date
    is_composite: bool
    """Whether it joins the newest views up to `day`."""
    url: str

    def to_json(self) -> dict[str, Any]:
        return {"day": self.day.isoformat(), "composite": self.is_composite, "url": self.url}


@dataclass(frozen=True)
class PlaceHistory:
    """What the quicklooks show of one place."""

    window: Window
    before: Chip | None
    """None if no clear picture from before shows the season of `after`."""
    after: Chip | None
    bands: tuple[str, ...]
    signal: str
    """The index or band of the series."""
    days: list[date]
    inside: list[float]
    """The signal's mean over the place on each day."""
    around: list[float | None]
    """Its mean over the rest of the forest in `window`."""
    steps: tuple[tuple[Step, Chip, Chip], ...] = ()
    """The steps of its story that have a clear picture on both sides, with those pictures."""

    def to_json(self, origin: date) -> dict[str, Any]:
        """Return what a page's script needs, with days counted from `origin`."""
        chips = {"before": self.before, "after": self.after}
        # A series of many years is thinned, but keeps its newest values.
        older = range(len(self.days))[: -_MOST_VALUES // 4]
        kept = [*older[:: len(older) // _MOST_VALUES + 1], *range(len(older), len(self.days))]
        return {
            "window": [self.window.col, self.window.row, self.window.width],
            "signal": self.signal,
            "leastRange": 15 * SIGNALS[self.signal].min_sigma if self.signal in SIGNALS else 0.3,
            "days": [(self.days[n] - origin).days for n in kept],
            "inside": [round(self.inside[n], 3) for n in kept],
            "around": [(value := self.around[n]) and round(value, 3) for n in kept],
        } | {name: chip.to_json() for name, chip in chips.items() if chip}


def place_histories(
    stored: StoredQuicklooks, places: Sequence[Place], *, cache: bool = False
) -> list[PlaceHistory | None]:
    """Return the history of each place, or None for one that no quicklook shows.

    With `cache`, each block keeps its measurements beside its packs, so that the next run decodes
    only new packs for a place whose outline is unchanged. Only the holder of the lock may cache.
    """
    groups = _by_block(stored.blocks(), places)
    measure = partial(_measure_block, stored, cache=cache)
    measured: dict[int, _Rows] = defaultdict(list)
    bands: tuple[str, ...] = ()
    for block_bands, by_place in _on_workers(measure, groups):
        bands = block_bands or bands
        for number, rows in by_place.items():
            measured[number] += rows
    tables = {number: _pool(rows, stored.last) for number, rows in measured.items() if rows}
    chosen = {n: _choose_days(table, places[n], is_optical(bands)) for n, table in tables.items()}
    stepped = {n: _step_days(table, places[n], is_optical(bands)) for n, table in tables.items()}
    days = {n: sorted(set(chosen[n]).union(*stepped[n].values())) for n in tables}

    wanted = {
        block: {n: (place.window, days[n]) for n, place in members.items() if n in chosen}
        for block, members in groups.items()
    }
    images: dict[tuple[int, date], np.ndarray] = {}
    for parts in _on_workers(partial(_cut_chips, stored), wanted):
        for key, part in parts.items():
            images[key] = np.fmax(images.get(key, part), part)
    return [
        _history(
            place, tables[n], bands, {d: images.get((n, d)) for d in days[n]}, chosen[n], stepped[n]
        )
        if n in tables
        else None
        for n, place in enumerate(places)
    ]


def series_signal(bands: Sequence[str]) -> tuple[str, Callable[[np.ndarray], np.ndarray]]:
    """Return the name of the signal that tells most, and its function of (3, …) colour bands."""
    # Sensors that lack the narrow near infrared have the broad one.
    names = ["B8A" if band == "B08" else band for band in bands]
    for index in DROUGHT_INDICES:
        if set(SIGNALS[index].bands) <= set(names):
            a, b = map(names.index, SIGNALS[index].bands)
            return index, lambda v: (v[a] - v[b]) / np.maximum(v[a] + v[b], 1e-4)  # noqa: B023
    channel = 1 if bands[1] == "VH" else 0
    return bands[channel], lambda values: values[channel]


def _by_block(blocks: Sequence[Window], places: Sequence[Place]) -> dict[Window, dict[int, Place]]:
    def boxes(windows: Sequence[Window]) -> np.ndarray:
        corners = [(w.col, w.row, w.col + w.width - 1, w.row + w.height - 1) for w in windows]
        return shapely.box(*np.reshape(corners, (-1, 4)).T)

    groups: dict[Window, dict[int, Place]] = defaultdict(dict)
    tree = shapely.STRtree(boxes(blocks))
    for number, block in tree.query(boxes([place.window for place in places])).T.tolist():
        groups[blocks[block]][number] = places[number]
    return groups


def _on_workers(task: Callable[[Window, Any], T], work: Mapping[Window, Any]) -> tuple[T, ...]:
    # Inside a partial, the arguments are spared Dask's search for nested tasks.
    tasks = [dask.delayed(partial(task, block, part))() for block, part in work.items()]
    return tuple(dask.compute(*tasks))


def _measure_block(
    stored: StoredQuicklooks, block: Window, places: Mapping[int, Place], *, cache: bool
) -> tuple[tuple[str, ...], dict[int, _Rows]]:
    """Return the quicklooks' bands, and for each place a row of sums for each date."""
    # Measurements of whole packs stay valid if the period is set back, so they are cut later.
    quicklooks = BlockQuicklooks(stored.of_block(block).folder, date.max)
    known: dict[str, Any] = {}
    with suppress(OSError, ValueError, zlib.error):
        known = json.loads(zlib.decompress(quicklooks.folder.read(_CACHE)))
    if known.get("format") != _CACHE_FORMAT:
        known = {}
    found: dict[str, Any] = {"format": _CACHE_FORMAT, "bands": known.get("bands", [])}
    rows: dict[int, _Rows] = {number: [] for number in places}
    pixels = _SamplePixels(block)
    for pack in quicklooks.packs():
        missing = [place for place in places.values() if f"{pack} {place.digest}" not in known]
        if missing and (members := quicklooks.read(pack)):
            found["bands"] = list(members[0].bands)
            for place, table in zip(missing, _measure(members, missing, pixels), strict=True):
                known[f"{pack} {place.digest}"] = table
        for number, place in places.items():
            if (key := f"{pack} {place.digest}") in known:
                found[key] = known[key]
                rows[number] += known[key]
    if cache and pixels.used:
        with suppress(OSError):
            quicklooks.folder.write(_CACHE, zlib.compress(json.dumps(found).encode(), 1))
    return tuple(found["bands"]), rows


class _SamplePixels:
    """Finds, once for each place, the pixels of a block that are averaged in and around it."""

    def __init__(self, block: Window) -> None:
        self._block = block
        self.used: dict[tuple, list[np.ndarray]] = {}

    def of(self, place: Place, quicklook: StoredQuicklook) -> list[np.ndarray]:
        """Return (row or column, pixel) inside the place, and the same around it."""
        key = place.digest, quicklook.window, quicklook.step
        if key not in self.used:
            self.used[key] = self._find(place, quicklook.window, quicklook.step)
        return self.used[key]

    def _find(self, place: Place, lattice: Window, step: int) -> list[np.ndarray]:
        window = place.window.snap(step, (lattice.row, lattice.col))
        spacing = step * -(-window.width // (step * _MOST_CHIP_PIXELS))
        pixels = np.mgrid[
            window.row : window.row + window.height : spacing,
            window.col : window.col + window.width : spacing,
        ].reshape(2, -1)
        y, x = pixels + step / 2
        # A copy, since a prepared geometry must not be shared between threads.
        outline = shapely.from_wkb(place.outline.wkb)
        shapely.prepare(outline)
        touched = shapely.intersects_xy(outline, x, y)
        # Coarse pixels on the edge are partly intact forest, so they count only if no others do.
        inside = shapely.contains_xy(outline, x, y)
        corner = np.array([[self._block.row], [self._block.col]])
        far = corner + np.reshape(self._block.shape, (2, 1))
        parts = []
        for mask, most in (
            (inside if inside.any() else touched, _MOST_INSIDE),
            (~touched, _MOST_AROUND),
        ):
            part = pixels[:, mask][:, :: np.count_nonzero(mask) // most + 1]
            parts.append(part[:, ((part + step > corner) & (part < far)).all(axis=0)])
        return parts


def _measure(
    quicklooks: Sequence[StoredQuicklook], places: Sequence[Place], pixels: _SamplePixels
) -> list[_Rows]:
    """Return the rows of sums of each place in the quicklooks of one pack."""
    parts = [part for place in places for part in pixels.of(place, quicklooks[0])]
    rows, cols = np.concatenate(parts, axis=1)
    owners = np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts])
    _, signal = series_signal(quicklooks[0].bands)
    tables: list[_Rows] = [[] for _ in places]
    for quicklook in quicklooks:
        if quicklook.step > _COARSEST_COMPOSITE or not (decoded := quicklook.decode()):
            continue
        values = decoded.sample(rows, cols)
        clear = ~np.isnan(values[0])
        values, seen = values[:, clear], owners[clear]
        counts, sums, haze, brightness = (
            np.bincount(seen, weights, len(parts)).reshape(-1, 2).T
            for weights in (None, signal(values), values[2], values[0])
        )
        figures = np.array(
            [counts[0], sums[0], counts[1], sums[1], haze[1], brightness[0]]
        ).T.round(3)
        for table, row in zip(tables, figures.tolist(), strict=True):
            if row[0] or row[2]:
                table.append([quicklook.day.toordinal(), quicklook.is_composite, *row])
    return tables


def _pool(rows: _Rows, last: date) -> np.ndarray:
    """Add up the blocks' rows by day, and keep the days until `last` that show the place."""
    table = np.array(rows, float)
    table = table[table[:, _DAY] <= last.toordinal()]
    keys, day_of = np.unique(table[:, :_INSIDE], axis=0, return_inverse=True)
    sums = np.zeros((len(keys), table.shape[1] - _INSIDE))
    np.add.at(sums, day_of.ravel(), table[:, _INSIDE:])
    table = np.hstack([keys, sums])
    return table[_clear_shares(table, _INSIDE) >= _LEAST_CLEAR]


def _clear_shares(table: np.ndarray, column: int) -> np.ndarray:
    """Return each day's count of clear pixels, as a share of that of the clearest days."""
    counts = table[:, column]
    # Not the greatest count, which a day with two acquisitions would double.
    usual = np.percentile(counts[counts > 0], 85) if counts.any() else 1
    return np.minimum(counts / usual, 1)


def _step_days(table: np.ndarray, place: Place, optical: bool) -> dict[Step, tuple[date, date]]:
    """Return the days of the pictures just before and just after each step that has both."""
    if not place.steps:
        return {}
    # Haze is not judged here, since it cannot be told from the bare branches of a whole winter.
    is_clear = _clear_shares(table, _INSIDE) >= _LEAST_CLEAR_AT_STEP
    views = table[is_clear & (table[:, _IS_COMPOSITE] == 0)]
    days = views[:, _DAY].astype(int)
    signal, brightness = (views[:, n] / views[:, _INSIDE] for n in (_INSIDE_SUM, _BRIGHTNESS_SUM))
    pairs = views_around_steps(days, signal, brightness if optical else signal, place.steps)
    return {
        step: (date.fromordinal(days[pair[0]]), date.fromordinal(days[pair[1]]))
        for step, pair in zip(place.steps, pairs, strict=True)
        if pair
    }


def _choose_days(table: np.ndarray, place: Place, optical: bool) -> list[date]:
    """Return the days of the pictures before and after, that of after alone, or none."""
    table = table[~np.isin(table[:, _DAY], [day.toordinal() for day in place.avoided])]
    days = table[:, _DAY].astype(int)
    quality = _clear_shares(table, _INSIDE) + _clear_shares(table, _AROUND)
    if optical and (known := table[:, _AROUND] > 0).any():
        # Haze, snow and bare branches all brighten the visible light.
        haze = table[known, _HAZE_SUM] / table[known, _AROUND]
        usual = max(np.percentile(haze, 25), 1e-3)
        quality[known] -= 0.4 * (haze / usual - 1.2).clip(0, 3)

    settled = place.settled.toordinal()
    best_day = min(settled + 365, days.max(initial=0))
    after_score = quality - 0.4 * np.abs(days - best_day) / 365 - 0.6 * (days < settled)
    (befores,) = np.nonzero(days < place.began.toordinal())
    (afters,) = np.nonzero(days >= place.began.toordinal())
    if not afters.size:
        return []
    apart = days[afters] - days[befores, np.newaxis]
    gaps = season_gap(apart)
    scores = quality[befores, np.newaxis] + after_score[afters] - gaps / 60 - apart / 3650
    scores[gaps > SAME_SEASON_DAYS] = -np.inf
    if np.isfinite(scores).any():
        before, after = np.unravel_index(scores.argmax(), scores.shape)
        picked = [befores[before], afters[after]]
    else:
        picked = [afters[after_score[afters].argmax()]]
    return [date.fromordinal(day) for day in days[picked].tolist()]


def _cut_chips(
    stored: StoredQuicklooks, block: Window, wanted: Mapping[int, tuple[Window, list[date]]]
) -> dict[tuple[int, date], np.ndarray]:
    """Return the block's part of each place's pictures, as (band, y, x) with NaN elsewhere."""
    by_day = defaultdict(list)
    for number, (window, days) in wanted.items():
        for day in days:
            by_day[day].append((number, window))
    quicklooks = stored.of_block(block)
    chips: dict = {}
    for pack, (first, last) in quicklooks.packs().items():
        for quicklook in quicklooks.read(pack) if any(first <= d <= last for d in by_day) else ():
            if quicklook.day not in by_day or not (decoded := quicklook.decode()):
                continue
            for number, window in by_day[quicklook.day]:
                spacing = -(-window.width // _MOST_CHIP_PIXELS)
                steps = np.arange(spacing // 2, window.width, spacing)
                rows, cols = window.row + steps, window.col + steps
                image = decoded.sample(rows[:, np.newaxis], cols).astype(np.float16)
                image[:, (rows < block.row) | (rows >= block.row + block.height)] = np.nan
                image[:, :, (cols < block.col) | (cols >= block.col + block.width)] = np.nan
                earlier = chips.get((number, quicklook.day), image)
                chips[number, quicklook.day] = np.where(np.isnan(earlier), image, earlier)
    return chips


def _history(
    place: Place,
    table: np.ndarray,
    bands: tuple[str, ...],
    images: Mapping[date, np.ndarray | None],
    seasonal_days: Sequence[date],
    step_days: Mapping[Step, tuple[date, date]],
) -> PlaceHistory | None:
    if not len(table):
        return None
    chips: dict[date, Chip] = {}
    if cut := {day: image for day, image in images.items() if image is not None}:
        stack = np.stack(list(cut.values())).astype(np.float32)
        composites = table[table[:, _IS_COMPOSITE] > 0, _DAY]
        for day, colours in zip(cut, Stretch.for_chips(stack, bands).colours(stack), strict=True):
            url = image_url(colours, lossless=len(colours) <= _MOST_LOSSLESS_PIXELS)
            chips[day] = Chip(day, day.toordinal() in composites, url)
    by_is_after = {day >= place.began: chips.get(day) for day in seasonal_days}
    dated = table[table[:, _IS_COMPOSITE] == 0]
    return PlaceHistory(
        place.window,
        by_is_after.get(False),
        by_is_after.get(True),
        bands,
        series_signal(bands)[0],
        [date.fromordinal(int(day)) for day in dated[:, _DAY]],
        (dated[:, _INSIDE_SUM] / dated[:, _INSIDE]).tolist(),
        [total / n if n else None for n, total in dated[:, [_AROUND, _AROUND_SUM]].tolist()],
        tuple(
            (step, chips[before], chips[after])
            for step, (before, after) in step_days.items()
            if before in chips and after in chips
        ),
    )
