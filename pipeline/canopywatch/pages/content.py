"""Gather what the report and the map both show."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date
from typing import Any

from canopywatch.core.grid import Grid
from canopywatch.core.scenes import SkippedScene
from canopywatch.pages.findings import Findings, ProductFiles, Row, read_findings
from canopywatch.pages.quicklooks import (
    Pictures,
    Place,
    PlaceHistory,
    StoredQuicklooks,
    place_histories,
)
from canopywatch.pages.wording import DATING_FIELDS
from canopywatch.products.story import read_story
from canopywatch.products.summary import CHANGES_FILE


@dataclass(frozen=True)
class Totals:
    """The grid of the maps, and their hectares by status name and by YYYY-MM of confirmation."""

    grid: Grid
    status_ha: Mapping[str, float]
    monthly_ha: Mapping[str, float]


@dataclass(frozen=True, kw_only=True)
class RunFacts:
    """How the layers came about. Pages show all of its text as text, never as markup."""

    title: str
    first: date | None
    last: date | None
    """The days of the first and the last scene. Both are None for rasters that tell no date."""
    monitor_start: date | None = None
    """None for a comparison of two dates."""
    today: date | None = None
    """The day of the run, if the job has no end and its maps are therefore meant to be current."""
    settings: Mapping[str, Any] = field(default_factory=dict)
    acquisitions: tuple[tuple[date, float | None], ...] = ()
    """The day of each acquisition, and its cloud cover in percent if the catalogue gives it."""
    skipped: tuple[SkippedScene, ...] = ()
    notes: tuple[str, ...] = ()
    """What a reader must know before the figures."""
    run_notes: tuple[str, ...] = ()
    """How the run treated its inputs. These stand at the end of a page."""
    lacks_forest_mask: bool = False
    warnings: tuple[str, ...] = ()
    """Reasons to doubt the maps. They stand above everything else."""
    stress: Mapping[str, Any] = field(default_factory=dict)
    """The stress of each class of like forest, as run.json holds it."""
    figures: tuple[tuple[str, bytes], ...] = ()
    """Captions and PNG files."""


@dataclass(frozen=True)
class Content:
    """Everything that a page can show. Its size does not grow with the area."""

    files: ProductFiles
    totals: Totals
    facts: RunFacts
    findings: Findings
    pictures: Pictures | None
    histories: Mapping[int, PlaceHistory]
    """By patch id, for the first patches of `findings`."""
    changed_ha: Mapping[str, float]
    """The hectares of all patches, by the YYYY-MM in which each changed."""


def gather_content(
    files: ProductFiles,
    totals: Totals,
    facts: RunFacts,
    pictures: Pictures | None,
    quicklooks: StoredQuicklooks | None,
    pictured: int,
) -> Content:
    """Read the products' patches and stands, and the histories of the first `pictured` patches."""
    findings = read_findings(files, totals.grid, facts.last)
    histories = {}
    if quicklooks:
        patches = [p for p in findings.patches[:pictured] if "change_date" in p]
        found = place_histories(quicklooks, [_place(patch) for patch in patches], cache=True)
        histories = {p["id"]: history for p, history in zip(patches, found, strict=True) if history}
    return Content(files, totals, facts, findings, pictures, histories, _changed_ha(files))


def _changed_ha(files: ProductFiles) -> dict[str, float]:
    with files.layer(CHANGES_FILE) as layer:
        assert layer is not None
        days = ", ".join([*(name for name in DATING_FIELDS if name in layer.types()), "NULL, NULL"])
        query = (
            f"SELECT substr(coalesce({days}), 1, 7) AS month, total(area_ha) FROM {layer.table} "
            "WHERE month IS NOT NULL GROUP BY month ORDER BY month"
        )
        return dict(layer.database.execute(query))


def _place(patch: Row) -> Place:
    began = patch.get("onset_date") or patch["change_date"]
    settled = date.fromisoformat(patch["last_date"])
    return Place(patch["outline"], date.fromisoformat(began), settled, tuple(read_story(patch)))
