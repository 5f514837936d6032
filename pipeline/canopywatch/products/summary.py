"""The figures of a finished set of products."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

from canopywatch.core.grid import Grid

CHANGES_FILE = "changes.gpkg"
ALERTS_FILE = "new_alerts.geojson"
ALERT_FIELDS_FILE = "new_alerts.vrt"
WARNINGS_FILE = "early_warnings.geojson"
STANDS_FILE, GROUPS_FILE = "stands.gpkg", "stand_groups.gpkg"
REVIEWS_FILE = "reviews.geojson"
OVERVIEW_FILE = "overview.png"
ITEM_FILE = "item.json"
REPORT_FILE = "report.html"
MAP_FILE = "map.html"


@dataclass(frozen=True)
class Patch:
    """One patch, with a point inside it. Dates are ISO text, None where no layer holds them."""

    id: int
    area_ha: float
    lon: float
    lat: float
    x: float
    y: float
    onset_date: str | None = None
    change_date: str | None = None


@dataclass(frozen=True)
class PatchTotals:
    count: int
    largest: tuple[Patch, ...]
    alert_count: int
    alert_ha: float
    alerted_patches: int


@dataclass(frozen=True)
class Summary:
    """What `write_products` found and wrote."""

    grid: Grid
    status_ha: dict[str, float]
    """Hectares by the lower-case name of every `Status`, such as "confirmed"."""
    monthly_ha: dict[str, float]
    """Confirmed hectares by YYYY-MM of confirmation; empty without a change_date layer."""
    patch_count: int
    largest_patches: tuple[Patch, ...]
    new_alert_count: int
    new_alert_ha: float
    files: tuple[str, ...]
    """What was written into the target folder."""
    alerted_patches: int = 0
    """The patches with new alerts. One that has both grown and worsened has two alerts."""

    def to_dict(self) -> dict[str, Any]:
        """Return the summary as JSON types."""
        patches = [asdict(patch) for patch in self.largest_patches]
        return asdict(self) | {"largest_patches": patches, "files": list(self.files)}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Summary:
        records: dict[str, Any] = {
            "grid": Grid(**stored["grid"]),
            "largest_patches": tuple(Patch(**patch) for patch in stored["largest_patches"]),
            "files": tuple(stored["files"]),
        }
        return cls(**stored | records)


def hectares(pixels: float, grid: Grid) -> float:
    return round(float(pixels * grid.pixel_ha), 6)
