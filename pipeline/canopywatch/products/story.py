"""When a patch changed, and in which steps: from its pixels' dates to its fields, and to words.

The dates are medians, so that a few stray pixels cannot date a patch. Each part of a patch counts
its pixels by day, and the counts of its parts add up to the same medians in any blocks.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np

from canopywatch.core.dates import day_as_text, day_numbers, from_day_numbers
from canopywatch.core.grid import Window
from canopywatch.core.layers import (
    CHANGE_DATE,
    CHANGE_KIND,
    FIRST_KIND,
    LAST_INTACT_DATE,
    ONSET_DATE,
    WORSENED_DATE,
    WORSENED_ONSET_DATE,
    ChangeKind,
    Layer,
    LayerSource,
)
from canopywatch.products.grouping import SAME_EVENT_DAYS, add_up
from canopywatch.products.mapping_unit import read_pixels
from canopywatch.products.styles import class_words

FIRST_CHANGED_DATE, STORY = "first_changed_date", "story"
STEP_DAYS = 30
"""A graver kind is a step of its own if most pixels reach it this long after the step before."""

# A patch counts days under these topics. Those from 2 on are the days of reaching that kind.
_LAST_INTACT, _ONSET = 0, 1
_GRAVER_KINDS = range(ChangeKind.PARTIAL_LOSS, len(ChangeKind))
_TOPICS, _DAY_BITS = len(ChangeKind), 24
_WORDS = class_words(CHANGE_KIND)
_STEP = re.compile(rf"({'|'.join(_WORDS.values())}) (from|by) (\d{{4}}-\d\d-\d\d)")


@dataclass(frozen=True)
class Step:
    """One step in the story of a patch."""

    kind: ChangeKind
    day: date
    is_first_view: bool
    """Whether `day` is the first view of the step. If not, the step had been confirmed by then."""


def read_days(source: LayerSource, block: Window, pixels: np.ndarray) -> np.ndarray:
    """Return by pixel and topic a day, or 0, and whether it is the first view of what it dates."""

    def read(layer: Layer) -> np.ndarray:
        if layer not in source.layers:
            return np.zeros(len(pixels), np.int64)
        values = read_pixels(source, block, layer.name, pixels)[0]
        return day_numbers(values) if layer.is_date else values

    confirmed, onset, worsened = map(read, (CHANGE_DATE, ONSET_DATE, WORSENED_DATE))
    onset, gravest, first = np.where(onset, onset, confirmed), read(CHANGE_KIND), read(FIRST_KIND)
    days = np.ones((len(pixels), _TOPICS, 2), np.int32)
    days[:, _LAST_INTACT, 0], days[:, _ONSET, 0] = read(LAST_INTACT_DATE), onset
    # A graver kind soon after the onset is the same event, which has only been seen better.
    later = np.where(worsened, worsened, confirmed * (confirmed - onset > SAME_EVENT_DAYS))
    first_view = read(WORSENED_ONSET_DATE)
    later = np.where(first_view, first_view, later)
    for kind in _GRAVER_KINDS:
        at_once = (first >= kind) | (later == 0)
        days[:, kind, 1] = at_once | (first_view > 0)
        days[:, kind, 0] = np.where(at_once, onset, later) * (gravest >= kind)
    return days


def count_days(days: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Count the result of `read_days` in each pixel's part. `parts` count from 0 without gaps.

    Returns bytes for each part, which `date_fields` reads. Parts are merged by joining their bytes.
    """
    pixels, topics = np.nonzero(days[..., 0])
    day, is_first_view = days[pixels, topics].T
    table = add_up(parts[pixels], topics << _DAY_BITS | day, np.ones_like(day), is_first_view)
    ends = np.searchsorted(table[:, 0], np.arange(parts.max(initial=-1) + 1), side="right")
    return np.array([part.tobytes() for part in np.split(table[:, 1:], ends)[:-1]], object)


def date_fields(counts: np.ndarray, layers: tuple[Layer, ...]) -> dict[str, np.ndarray]:
    """Return the median dates and the story of each patch, from its bytes of `count_days`."""
    if ONSET_DATE not in layers:
        return {}
    keys, pixels, first_views = np.frombuffer(b"".join(counts), np.int64).reshape(-1, 3).T
    patches = np.arange(len(counts)).repeat([len(own) // (3 * 8) for own in counts])
    cells, days = patches * _TOPICS + (keys >> _DAY_BITS), keys % (1 << _DAY_BITS)
    totals, seen = (np.bincount(cells, n, len(counts) * _TOPICS) for n in (pixels, first_views))
    order, medians = np.lexsort((days, cells)), np.zeros(len(totals), np.int64)
    middles = (totals.cumsum() - totals // 2)[totals > 0]
    medians[totals > 0] = days[order][np.searchsorted(pixels[order].cumsum(), middles)]
    return _name_fields(
        *(values.reshape(-1, _TOPICS) for values in (medians, totals, seen)), layers=layers
    )


def _name_fields(*tables: np.ndarray, layers: tuple[Layer, ...]) -> dict[str, np.ndarray]:
    """Make the fields from three tables by patch and topic: median days, pixels and first views."""
    medians, totals, seen = tables
    fields = {FIRST_CHANGED_DATE: from_day_numbers(medians[:, _ONSET])}
    if LAST_INTACT_DATE in layers:
        fields = {LAST_INTACT_DATE.name: from_day_numbers(medians[:, _LAST_INTACT])} | fields
    if CHANGE_KIND in layers:
        # The rule of a third is that of a patch's kind, so the story ends with that kind.
        reached = np.where(3 * totals >= totals[:, [_ONSET]], medians, 0)
        stories = map(_story, reached.tolist(), (2 * seen > totals).tolist())
        fields[STORY] = np.array(list(stories), object)
    return fields


def _story(days: list[int], is_first_view: list[bool]) -> str | None:
    """Write the field `story`, from the days on which a patch reached each kind, or 0."""
    steps = [(int(ChangeKind.DECLINE), days[_ONSET], True)]
    for kind in (kind for kind in _GRAVER_KINDS if days[kind]):
        if days[kind] - steps[-1][1] >= STEP_DAYS:
            steps.append((kind, days[kind], is_first_view[kind]))
        else:
            steps[-1] = (kind, *steps[-1][1:])
    return "; ".join(
        f"{_WORDS[kind]} {'from' if is_first else 'by'} {date.fromordinal(day)}"
        for kind, day, is_first in steps
    )


def read_story(patch: Mapping[str, Any]) -> list[Step]:
    """Return the steps in a row of changes.gpkg. A detector that tells no kinds gives none."""
    kinds = {word: ChangeKind(code) for code, word in _WORDS.items()}
    return [
        Step(kinds[word], date.fromisoformat(day), relation == "from")
        for word, relation, day in _STEP.findall(str(patch.get(STORY)))
    ]


def story_as_text(patch: Mapping[str, Any]) -> str:
    """Return a patch's story in words: "gradual decline from 6 Aug 2018, clearing by …"."""
    return ", ".join(
        f"{_WORDS[step.kind]} {'from' if step.is_first_view else 'by'} {day_as_text(step.day)}"
        for step in read_story(patch)
    )


def when_as_text(patch: Mapping[str, Any]) -> str:
    """Say when a patch or an alert changed, such as "between 3 May and 18 May 2024".

    It is "by 18 May 2024" where the last intact view is not known, and "" without a median date.
    """
    intact, changed = (
        date.fromisoformat(day[:10]) if isinstance(day := patch.get(name), str) and day else None
        for name in (LAST_INTACT_DATE.name, FIRST_CHANGED_DATE)
    )
    if not changed or not intact or intact >= changed:
        return f"by {day_as_text(changed)}" if changed else ""
    first = day_as_text(intact).removesuffix(f" {changed.year}")
    return f"between {first} and {day_as_text(changed)}"
