"""The record of a run, which run.json holds and every page, list and message quotes."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import PurePath
from typing import Any, Literal, Self

from pydantic import TypeAdapter

from canopywatch.core.dates import today
from canopywatch.core.grid import Grid
from canopywatch.core.scenes import SkippedScene

STALE_DAYS = 21
"""Sentinel-2 passes every five days, so this is about four overflights without a usable scene."""

_OUT_OF_DATE = "The maps are out of date:"


@dataclass(frozen=True)
class SceneLists:
    """The ids of the scenes that a run knew, by what became of them."""

    used: tuple[str, ...]
    new: tuple[str, ...]
    vanished: tuple[str, ...]
    skipped: tuple[SkippedScene, ...]


@dataclass(frozen=True)
class Rewind:
    """How far a run went back in time, to take in scenes that came late."""

    to: Literal["start", "checkpoint"]
    read_from: date
    late_scenes: tuple[str, ...]


@dataclass(frozen=True)
class Staleness:
    """How old the newest scene of maps that are out of date was on a given day."""

    last_scene: date
    days: int
    as_of: date


@dataclass(frozen=True)
class BlockCounts:
    """The side of a run's blocks in pixels, their number, and how many of them had work to do."""

    size: int = 0
    count: int = 0
    computed: int = 0


@dataclass(frozen=True)
class NewAlerts:
    """The number and the hectares of the alerts that a run announced."""

    count: int = 0
    area_ha: float = 0.0


@dataclass(frozen=True)
class LastUpdate:
    """The news of the last run that changed the maps. Runs that leave them alone repeat it."""

    run: int
    patches: int
    new_ha: float
    worsened_ha: float
    day: date | None = None
    last_scene: date | None = None
    """The day of that run and of its newest scene. Both are None if a release did not keep them."""


@dataclass(frozen=True)
class EarlyWarnings:
    """The open early warnings, and how many the last update issued, confirmed and withdrew."""

    open: int
    open_ha: float
    issued: int
    confirmed: int
    withdrawn: int


@dataclass(frozen=True, kw_only=True)
class RunRecord:
    """The content of run.json. Defaults stand in for the keys that older releases did not write."""

    run: int
    state_format: int
    versions: dict[str, str]
    settings: dict[str, Any]
    """The job as `Job.settings` gives it, without secrets."""
    grid: Grid
    signals: tuple[str, ...]
    dropped_signals: tuple[str, ...]
    last_scene: date
    scenes: SceneLists
    rewind: Rewind | None
    notes: tuple[str, ...]
    given_notes: tuple[str, ...] = ()
    """The notes that the caller gave, which later runs repeat."""
    warnings: tuple[str, ...] = ()
    stale: Staleness | None = None
    unmasked_cloud: str | None = None
    """The first run's warning of cloud in masked scenes, which holds as long as its state does."""
    blocks: BlockCounts = BlockCounts()
    areas_ha: dict[str, float] = field(default_factory=dict)
    monthly_ha: dict[str, float] = field(default_factory=dict)
    patch_count: int = 0
    new_alerts: NewAlerts = NewAlerts()
    alerted_patches: int = 0
    """The number of patches with new alerts. One that has grown and worsened has two alerts."""
    stress: dict[str, Any] | None = None
    updated_run: int = 0
    """The number of the last run that changed the maps."""
    last_update: LastUpdate | None = None
    early_warnings: EarlyWarnings | None = None
    """None if the output has never had a rule that gives early warnings."""
    files: tuple[str, ...] = ()
    started: str = ""
    finished: str = ""
    timings_s: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "updated_run", self.updated_run or self.run)
        object.__setattr__(self, "alerted_patches", self.alerted_patches or self.new_alerts.count)

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "RunRecord":
        """Read the content of a run.json, and raise `ValueError` if it is not one."""
        return _ADAPTER.validate_python(stored)

    def to_dict(self) -> dict[str, Any]:
        return _ADAPTER.dump_python(self, mode="json")

    @property
    def title(self) -> str:
        return area_title(self.settings)

    @property
    def monitor_start(self) -> date:
        return date.fromisoformat(self.settings["period"]["monitor_start"])

    @property
    def end(self) -> date | None:
        """The last day of the job's period, or None if the period is open."""
        end = self.settings["period"].get("end")
        return date.fromisoformat(end) if end else None

    @property
    def follows_the_present(self) -> bool:
        """Whether the job still expects scenes."""
        return not self.end or self.end >= today()

    def with_staleness(self) -> Self:
        """Return the record with `stale`, and the warning that goes with it, as of today."""
        now, last = today(), self.last_scene
        days = (now - last).days
        warnings = tuple(text for text in self.warnings if not text.startswith(_OUT_OF_DATE))
        if not self.follows_the_present or days <= STALE_DAYS:
            return replace(self, stale=None, warnings=warnings)
        warning = (
            f"{_OUT_OF_DATE} their newest scene is of {last}, {days:,} days before {now}. Likely "
            "causes: runs that have stopped, a catalogue that is no longer updated, lasting cloud, "
            "or the filters under [source]. If the period is meant to be over, set end under "
            "[period]."
        )
        return replace(self, stale=Staleness(last, days, now), warnings=(warning, *warnings))


_ADAPTER = TypeAdapter(RunRecord)


def area_title(settings: Mapping[str, Any]) -> str:
    """Return the job's title, or else the output folder's name, or its parent's for "out"."""
    path = PurePath(settings["output"])
    name = path.parent.name if path.name in ("out", "output") and path.parent.name else path.name
    return settings["products"].get("title") or name
