"""Telling when a job that should follow the present has seen no scene for weeks."""

from datetime import date
from typing import Any

from canopywatch.core.dates import today

STALE_DAYS = 21
"""Sentinel-2 passes every five days, so this is about four overflights without a usable scene."""

_OPENING = "The maps are out of date:"


def follows_the_present(end: date | str | None) -> bool:
    """Tell whether a job with this `end` still expects scenes, as one without an end does."""
    return not end or date.fromisoformat(str(end)) >= today()


def with_staleness(record: dict[str, Any]) -> dict[str, Any]:
    """Return a run's record with `stale`, and the warning that goes with it, as of today."""
    now, last = today(), record["last_scene"]
    days = (now - date.fromisoformat(last)).days
    warnings = [text for text in record.get("warnings", ()) if not text.startswith(_OPENING)]
    if not follows_the_present(record["settings"]["period"].get("end")) or days <= STALE_DAYS:
        return record | {"stale": None, "warnings": warnings}
    warning = (
        f"{_OPENING} their newest scene is of {last}, {days:,} days before {now}. Likely causes: "
        "runs that have stopped, a catalogue that is no longer updated, lasting cloud, or the "
        "filters under [source]. If the period is meant to be over, set end under [period]."
    )
    stale = {"last_scene": last, "days": days, "as_of": now.isoformat()}
    return record | {"stale": stale, "warnings": [warning, *warnings]}
