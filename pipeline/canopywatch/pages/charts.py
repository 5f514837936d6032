"""Lay out the report's charts and tables, in percent of their frames.

The page draws them with HTML boxes, whose labels keep their size on a phone.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from itertools import pairwise
from typing import Any

import numpy as np

from canopywatch.core.dates import decode_dates
from canopywatch.core.grid import Grid
from canopywatch.core.layers import LAST_OBSERVED, STATUS, Status
from canopywatch.pages.content import RunFacts
from canopywatch.pages.findings import ProductFiles, Row
from canopywatch.products.overview import pixels_per_cell
from canopywatch.products.styles import month_colours

CLOUDY_PERCENT = 50

_MONTH = np.timedelta64(1, "M")
_MAX_MONTH_LABELS = 7
_SAMPLE_SIZE = 512
_AGES = {"Up to 15 days": 15, "16 to 30 days": 30, "31 to 90 days": 90, "Over 90 days": np.inf}


@dataclass(frozen=True)
class MapFrame:
    """The shape, scale bar and markers of the report's maps."""

    aspect: float
    cell_m: float
    scale_percent: float
    scale_label: str
    markers: list[tuple[float, float]]
    """The distance of each numbered patch from the left and from the top."""
    pixels: tuple[int, int]
    """The width and the height of the overview, in the grid's pixels."""


def map_frame(grid: Grid, patches: Sequence[Row]) -> MapFrame:
    """Lay out the overview of `grid`, with a marker on each of `patches`."""
    step = pixels_per_cell(grid)
    cells = grid.coarsen(step)
    width_m = cells.width * cells.resolution
    bar = _round_number(width_m / 3)
    return MapFrame(
        aspect=cells.width / cells.height,
        cell_m=cells.resolution,
        scale_percent=100 * bar / width_m,
        scale_label=f"{bar / 1000:g} km" if bar >= 1000 else f"{bar:g} m",
        markers=[
            (100 * patch["col"] / step / cells.width, 100 * patch["row"] / step / cells.height)
            for patch in patches
        ],
        pixels=(cells.width * step, cells.height * step),
    )


@dataclass(frozen=True)
class Month:
    """One bar of the chart of hectares by month."""

    start: date
    ha: float
    colour: str | None
    """None before the first month with change and after the last."""
    labelled: bool


@dataclass(frozen=True)
class MonthChart:
    months: list[Month]
    ticks: list[float]
    """Hectares, from zero to the top of the frame."""


def month_chart(monthly_ha: Mapping[str, float], facts: RunFacts) -> MonthChart | None:
    """Give every month of monitoring a bar, since a month without change is a finding too."""
    if not monthly_ha:
        return None
    ends = [*monthly_ha, facts.monitor_start or facts.last, facts.last]
    known = np.array(ends, "datetime64[M]")
    span = np.arange(known.min(), known.max() + _MONTH)
    colours, labelled = month_colours(monthly_ha), _labelled_months(span)
    months = [
        Month(
            month.item(),
            monthly_ha.get(str(month), 0.0),
            colours.get(str(month)),
            labelled=month.item() in labelled,
        )
        for month in span
    ]
    most = max(monthly_ha.values())
    step = _round_number(most / 2)
    return MonthChart(months, [step * n for n in range(math.ceil(most / step) + 1)])


@dataclass(frozen=True)
class StressChart:
    """The stress of one class of like forest over time, in standard deviations."""

    name: str
    share: float
    """The class's share of the forest, from 0 to 1."""
    is_ongoing: bool
    line: str
    """The points of an SVG polyline."""
    episodes: list[tuple[float, float]]
    """The left edge and the width of each episode of stress."""
    threshold: float
    """The distance from the top of the level above which a class counts as stressed."""
    ticks: list[tuple[float, float]]
    """Levels of stress, and their distances from the top."""
    months: list[tuple[date, float]]
    """The labelled months, and their distances from the left."""


def stress_charts(stress: Mapping[str, Any]) -> list[StressChart]:
    """Return a chart for each class that has been under stress, those that still are first.

    `stress` is that entry of run.json. All charts have the same axes, so that they compare.
    """
    episodes = defaultdict(list)
    for episode in stress.get("episodes", ()):
        episodes[episode["class"]].append(episode)
    classes = [forest for forest in stress.get("classes", ()) if forest["name"] in episodes]
    if not classes:
        return []
    days = np.array([day for forest in classes for day in forest["dates"]], "datetime64[D]")
    values = np.array([value for forest in classes for value in forest["stress"]], float)
    least, most = min(np.nanmin(values), 0), max(np.nanmax(values), stress["threshold"])
    step = _round_number((most - least) / 2.5)
    low, high = math.floor(least / step), math.ceil(most / step)
    first, last = days.min(), max(days.max(), days.min() + np.timedelta64(1, "D"))
    months = np.arange(first.astype("datetime64[M]"), last.astype("datetime64[M]")) + _MONTH

    def left(day: date | str) -> float:
        return round(100 * float((np.datetime64(day, "D") - first) / (last - first)), 1)

    def top(value: float) -> float:
        return round(100 * (high - value / step) / (high - low), 1)

    charts = [
        StressChart(
            forest["name"],
            forest["share"],
            is_ongoing=any(episode["ongoing"] for episode in episodes[forest["name"]]),
            line=" ".join(
                f"{left(day)},{top(value)}"
                for day, value in zip(forest["dates"], forest["stress"], strict=True)
                if value is not None
            ),
            episodes=[
                (left(episode["first"]), round(left(episode["last"]) - left(episode["first"]), 1))
                for episode in episodes[forest["name"]]
            ],
            threshold=top(stress["threshold"]),
            ticks=[(n * step, top(n * step)) for n in range(low, high + 1)],
            months=[(month, left(month)) for month in _labelled_months(months, most=5)],
        )
        for forest in classes
    ]
    return sorted(charts, key=lambda chart: (not chart.is_ongoing, -chart.share))


@dataclass(frozen=True)
class Calendar:
    """How often the satellites saw the area, since a map without change says little under cloud."""

    years: dict[int, list[tuple[int, int] | None]]
    """For each month the number of clear acquisitions and of all; None outside the period."""
    knows_clouds: bool
    longest_gap: tuple[date, date]
    """The longest stretch of monitoring without a clear acquisition."""


def acquisition_calendar(facts: RunFacts) -> Calendar | None:
    """Count the acquisitions by month. One of unknown cloud cover counts as clear."""
    if not (facts.acquisitions and facts.monitor_start and facts.first and facts.last):
        return None
    clear = sorted(day for day, cloud in facts.acquisitions if (cloud or 0) < CLOUDY_PERCENT)
    clear_count = Counter((day.year, day.month) for day in clear)
    count = Counter((day.year, day.month) for day, _ in facts.acquisitions)
    first = min((facts.first.year, facts.first.month), *count)
    last = max((facts.last.year, facts.last.month), *count)
    years = {
        year: [
            (clear_count[year, month], count[year, month])
            if first <= (year, month) <= last
            else None
            for month in range(1, 13)
        ]
        for year in range(first[0], last[0] + 1)
    }
    start, end = facts.monitor_start, max(facts.today or facts.last, facts.monitor_start)
    days = [start, *(day for day in clear if day > start), end]
    return Calendar(
        years,
        knows_clouds=any(cloud is not None for _, cloud in facts.acquisitions),
        longest_gap=max(pairwise(days), key=lambda gap: gap[1] - gap[0]),
    )


def last_seen_percent(files: ProductFiles, day: date | None) -> dict[str, float]:
    """Divide the monitored area by the age on `day` of its newest clear view, from a sample."""
    status, seen = (files.raster(layer.name, _SAMPLE_SIZE) for layer in (STATUS, LAST_OBSERVED))
    if not day or status is None or seen is None:
        return {}
    days = decode_dates(seen.read()[status.read() < Status.UNSEEN])
    if not days.size:
        return {}
    ages = np.nan_to_num((np.datetime64(day) - days) / np.timedelta64(1, "D"), nan=np.inf)
    counts = np.bincount(np.searchsorted([*_AGES.values()], ages), minlength=len(_AGES))
    return dict(zip(_AGES, (100 * counts / days.size).tolist(), strict=True))


def _labelled_months(span: np.ndarray, most: int = _MAX_MONTH_LABELS) -> list[date]:
    """Pick at most about `most` evenly spaced months of a datetime64[M] range."""
    every = next(n for n in (1, 2, 3, 6, 12, 24, 60, 1200) if len(span) <= n * most)
    return list(span[span.astype(int) % every == 0].tolist())


def _round_number(limit: float) -> float:
    """Return the greatest number within `limit` that is 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(limit))
    return power * max((digit for digit in (2, 5) if digit * power <= limit), default=1)
