"""What both pages say of a patch: when it changed, in which steps, and where it lies."""

from collections.abc import Mapping
from datetime import date
from typing import Any

from canopywatch.core.dates import day_as_text
from canopywatch.products.stands import SEPARATOR
from canopywatch.products.story import FIRST_CHANGED_DATE, Step, read_story, when_as_text
from canopywatch.products.styles import KIND_CLASSES

DATING_FIELDS = (FIRST_CHANGED_DATE, "onset_date", "change_date")
"""A patch is dated by the first of these fields that it has. Releases did not write the first."""


def changed_day(patch: Mapping[str, Any]) -> str | None:
    """Return the ISO day under which the pages count a patch. A comparison has none."""
    return next((patch[name][:10] for name in DATING_FIELDS if patch.get(name)), None)


def when_changed(patch: Mapping[str, Any]) -> str:
    """Say when a patch changed, such as "Changed by 3 May 2024", or return "" without a date."""
    if when := when_as_text(patch):
        return f"{'Began to change' if read_story(patch)[1:] else 'Changed'} {when}"
    # The other dates are those of the earliest pixel, and say nothing of the rest.
    day = changed_day(patch)
    return f"Changed in part by {day_as_text(date.fromisoformat(day))}" if day else ""


def step_heading(step: Step) -> str:
    """Name a step of a story, such as "Clearing by 3 May 2019"."""
    relation = "from" if step.is_first_view else "by"
    return f"{KIND_CLASSES[step.kind][0]} {relation} {day_as_text(step.day)}"


def neighbours_of(patch: Mapping[str, Any]) -> list[int]:
    """Return the ids of the patches that touch a patch."""
    return ids_in(patch.get("neighbours"))


def ids_in(field: object) -> list[int]:
    """Return the ids in a field that lists several, which may be None."""
    return [int(name) for name in str(field).split(SEPARATOR) if name.isdecimal()]


def stands_of(patch: Mapping[str, Any]) -> list[tuple[str, str | None]]:
    """Return the name and the group of each stand that a patch lies in, the largest share first."""
    return list(patch.get("stand_keys", ()))


def stands_as_text(patch: Mapping[str, Any], most: int = 4) -> str:
    """Name the first stands of a patch, each with its group, and count the others."""
    stands = stands_of(patch)
    named = [f"{name} ({group})" if group else name for name, group in stands[:most]]
    return SEPARATOR.join(named) + (f" and {len(stands) - most:,} more" if stands[most:] else "")
