"""`alerts`: the patches with news since a date or a run, in the order in which to visit them."""

import json
import sqlite3
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from canopywatch.core.geometry import LONLAT, reproject, to_lonlat
from canopywatch.core.grid import Grid
from canopywatch.core.layers import CHANGE_KIND, CONFIDENCE
from canopywatch.display import patches_as_text
from canopywatch.errors import InputError, StateError, printable
from canopywatch.fieldwork.exports import export_alerts
from canopywatch.io.scratch import scratch_folder
from canopywatch.io.tables import plain
from canopywatch.job.maps import MapsLike, resolve_maps
from canopywatch.job.values import parse_day
from canopywatch.products.geopackage import decode_shapes, open_layer
from canopywatch.products.publishing import fetch
from canopywatch.products.stands import SEPARATOR
from canopywatch.products.styles import class_words
from canopywatch.products.summary import CHANGES_FILE, GROUPS_FILE
from canopywatch.state.manifest import Manifest, load_manifest
from canopywatch.state.output import Output, explaining_storage

COLUMNS = (
    *("rank", "patch_id", "alert", "area_ha", "patch_area_ha", "confidence", "change_kind"),
    *("onset_date", "change_date", "alert_date", "recovered_date", "stands", "stand_groups"),
    *("lon", "lat", "run", "review", "cause", "note", "review_date"),
)
_PRINTED = (
    *COLUMNS[:4],
    "confidence",
    "change_kind",
    "alert_date",
    "lon",
    "lat",
    "stands",
    "review",
)
_MOST_PRINTED = 40
_FORMATS = {"area_ha": "{:.2f}", "lon": "{:.5f}", "lat": "{:.5f}"}
_ALERT_DAYS = ("announced", "change_date", "latest_change_date", "worsened_date")
_RENAMED = {
    "id": "patch_id",
    "area_ha": "patch_area_ha",
    "review_cause": "cause",
    "review_note": "note",
}

Row = dict[str, Any]


@dataclass(frozen=True, repr=False, eq=False)
class Alerts:
    """The result of `alerts`. It prints as a table."""

    title: str
    table: pd.DataFrame
    """A row for each patch. `area_ha` is its ground that is new or has worsened."""
    outlines: np.ndarray
    """Each patch's whole outline, in longitude and latitude."""

    def __len__(self) -> int:
        return len(self.table)

    def write(self, path: str | Path) -> Path:
        """Write a .gpx, .kml, .xlsx, .csv, .geojson or .gpkg file, and return its path."""
        target = Path(path).expanduser()
        with explaining_storage(f"Cannot write {target}", "Close it, or choose another name."):
            export_alerts(target, self.title, self.table, self.outlines)
        return target

    def __repr__(self) -> str:
        if not len(self):
            return printable(f"{self.title}: none.")
        shown = self.table[list(_PRINTED)].dropna(axis="columns", how="all").head(_MOST_PRINTED)
        shown = shown.assign(**{key: shown[key].map(form.format) for key, form in _FORMATS.items()})
        text = shown.astype(object).where(shown.notna(), "").to_string(index=False, max_colwidth=40)
        more = f"\n… and {len(self) - len(shown):,} more." * (len(self) > len(shown))
        area, patches = self.table["area_ha"].sum(), patches_as_text(len(self))
        return printable(f"{self.title}: {area:,.2f} ha in {patches}\n{text}{more}")


def alerts(
    maps: MapsLike, *, since: date | str | int | None = None, group: str | Sequence[str] = ()
) -> Alerts:
    """List the patches that are new, have grown or have worsened.

    They are ranked by confidence, then kind of change, then size. Those that are marked false
    come last.

    Args:
        maps: A `Job`, the path of a job file, an output folder or an s3:// URL.
        since: A day, to list what was confirmed or first announced on or after it. Or a run's
            number, to list what later runs announced. The default is the last run that changed
            the maps.
        group: The groups of stands to keep, by name.
    """
    output = Output(resolve_maps(maps).folder)
    with explaining_storage(f"Cannot read {output.root}", "Check the path and its permissions."):
        manifest = finished_run(output)
        record = manifest.record
        if since is None:
            since = record.updated_run - 1
        since = _parse_since(since, record.run)
        patches = read_patches(output)
        rows = _with_news(patches, _announced(output, since), manifest.placement.grid)
        names = [group] if isinstance(group, str) else list(group)
        rows = _in_groups(rows, names, output, record.files) if names else rows
    when = f"since {since}" if isinstance(since, date) else f"after run {since}"
    when = f"of run {record.run}" if since == record.run - 1 else when
    title = ", ".join([record.title, *names, f"alerts {when}"])
    return _ranked(title, rows, manifest)


def finished_run(output: Output) -> Manifest:
    """Return the manifest of an output's last run, or raise `StateError` if there is none."""
    if manifest := load_manifest(output.state):
        return manifest
    raise StateError(f"No run has finished in {output.root} yet. Run the job, or check output.")


def read_patches(output: Output) -> list[Row]:
    """Return the rows of changes.gpkg, each with its `outline` in the map's CRS."""
    try:
        with (
            scratch_folder() as scratch,
            open_layer(fetch(output.root, CHANGES_FILE, scratch)) as layer,
        ):
            names = ["geom", *layer.types()]
            rows = [dict(zip(names, row, strict=True)) for row in layer.rows(names)]
    except (FileNotFoundError, sqlite3.Error) as error:
        raise InputError(
            f"{output.root.path(CHANGES_FILE)} is missing or damaged. Move away what is left of "
            "it, and run the job again."
        ) from error
    outlines = decode_shapes([row.pop("geom") for row in rows])
    pairs = zip(rows, outlines, strict=True)
    return [row | {"outline": outline} for row, outline in pairs if outline and row.get("id")]


def archived_alerts(output: Output, after_run: int = 0) -> Iterator[Row]:
    """Yield the alerts of the runs after `after_run`, each with its `ground` in degrees."""
    for name in output.archive.names():
        number = name.removesuffix(".geojson")
        if number.isdecimal() and int(number) > after_run:
            try:
                for feature in json.loads(output.archive.read(name))["features"]:
                    yield feature["properties"] | {
                        "ground": shapely.geometry.shape(feature["geometry"])
                    }
            except (ValueError, KeyError, TypeError) as error:
                raise InputError(
                    f"{output.archive.path(name)} is damaged, so its alerts cannot be listed. "
                    "Restore it from a backup, or move it away."
                ) from error


def _parse_since(since: object, last_run: int) -> date | int:
    text = str(since).strip().lower().removeprefix("run").strip(" :")
    if text.isdecimal() and len(text) < 8:
        if int(text) > last_run:
            raise InputError(
                f"since = {text} is no run: the last one is {last_run}. Give a run's number, or a "
                "whole date such as 2024-05-31."
            )
        return int(text)
    try:
        return parse_day(since)
    except (TypeError, ValueError) as error:
        raise InputError(f"since = {since!r} is neither a date nor a run. {error}.") from None


def _announced(output: Output, since: date | int) -> list[Row]:
    found = []
    for alert in archived_alerts(output, since if isinstance(since, int) else 0):
        alert["day"] = max(alert.get(key) or "" for key in _ALERT_DAYS)
        if isinstance(since, int) or alert["day"] >= since.isoformat():
            found.append(alert)
    return found


def _with_news(patches: list[Row], announced: list[Row], grid: Grid) -> list[Row]:
    """Return the patches that hold announced ground. Ids may have merged, so the ground decides."""
    grounds = np.array([alert["ground"] for alert in announced], object)
    grounds = shapely.make_valid(reproject(grounds, LONLAT, CRS.from_epsg(grid.epsg)))
    tree, by_patch = shapely.STRtree([patch["outline"] for patch in patches]), defaultdict(list)
    for number, patch in tree.query(grounds, "intersects").T.tolist():
        by_patch[patch].append(number)
    rows = []
    for patch, numbers in by_patch.items():
        row = {_RENAMED.get(key, key): value for key, value in patches[patch].items()}
        news = shapely.union_all(grounds[numbers]) & row["outline"]
        if pixels := round(news.area / grid.resolution**2):
            kinds = {announced[number]["kind"] for number in numbers}
            row["alert"] = next(kind for kind in ("new", "worsened", "grew") if kind in kinds)
            row["alert_date"] = max(announced[number]["day"] for number in numbers) or None
            # The point leads to the news, which may lie at the far end of a large patch.
            row |= {"area_ha": round(pixels * grid.pixel_ha, 6), "point": _inner_point(news)}
            rows.append(row)
    return rows


def _inner_point(ground: shapely.Geometry) -> shapely.Point:
    return max(shapely.get_parts(ground), key=shapely.area).point_on_surface()


def _in_groups(
    rows: list[Row], names: list[str], output: Output, files: Sequence[str]
) -> list[Row]:
    if GROUPS_FILE not in files:
        raise InputError("The maps have no groups. Set stands and stand_group under [products].")
    with scratch_folder() as scratch, open_layer(fetch(output.root, GROUPS_FILE, scratch)) as layer:
        known = [name for (name,) in layer.rows(["stand_group"])]
    wanted = set()
    for name in names:
        alike = [name] if name in known else [k for k in known if plain(k) == plain(name)]
        if not alike:
            raise InputError(f"There is no group {name!r}. Choose from: {', '.join(known[:30])}.")
        wanted.update(alike)

    def is_wanted(row: Row) -> bool:
        listed = f"{SEPARATOR}{row.get('stand_groups')}{SEPARATOR}"
        return any(f"{SEPARATOR}{name}{SEPARATOR}" in listed for name in wanted)

    return list(filter(is_wanted, rows))


def _ranked(title: str, rows: list[Row], manifest: Manifest) -> Alerts:
    def order(row: Row) -> tuple:
        classes = (-(row.get(layer.name) or 0) for layer in (CONFIDENCE, CHANGE_KIND))
        return row.get("review") == "false", *classes, -row["area_ha"], row["patch_id"]

    rows, grid = sorted(rows, key=order), manifest.placement.grid
    points, outlines = (
        to_lonlat(np.array([row[key] for row in rows], object), grid)
        for key in ("point", "outline")
    )
    table = pd.DataFrame(rows, columns=list(COLUMNS))
    table["rank"], table["run"] = np.arange(len(rows)) + 1, manifest.run
    table[["lon", "lat"]] = shapely.get_coordinates(points).round(6)
    for layer in (CONFIDENCE, CHANGE_KIND):
        table[layer.name] = table[layer.name].map(class_words(layer))
    return Alerts(title, table, outlines)
