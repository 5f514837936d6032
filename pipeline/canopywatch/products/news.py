"""The news: which ground of each patch is new or has worsened, when that happened, and where.

Pages, lists, messages and run.json all take their news from here, that of early warnings too.
Ground is counted in pixels, as the rasters and the stands count it. Ground that is both new and
worsened counts under each of the two labels, and once in a total.
"""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from itertools import chain
from typing import Any

import numpy as np
import shapely
from pyproj import CRS

from canopywatch.core.dates import day_as_text, today
from canopywatch.core.geometry import LONLAT, transformer
from canopywatch.core.grid import Grid
from canopywatch.core.record import EarlyWarnings, LastUpdate, RunRecord
from canopywatch.display import patches_as_text
from canopywatch.errors import InputError, StateError
from canopywatch.io.storage import Folder
from canopywatch.products.geopackage import SqlLayer, decode_shapes
from canopywatch.products.grouping import add_up
from canopywatch.products.spans import Spans
from canopywatch.products.story import when_as_text
from canopywatch.products.summary import WARNINGS_FILE, hectares

Row = dict[str, Any]

StandKey = tuple[str, str | None]
"""A stand's name and group. Only both together identify it, since groups may share names."""

CHANGE_DATES = ("change_date", "latest_change_date", "worsened_date")
WARNING_FIELDS = (
    *("warning_id", "kind", "state", "area_ha", "strength", "first_changed_date", "warned_date"),
    *("closed_date", "reason", "patch_ids", "stands", "stand_groups", "lon", "lat"),
    *("run", "closed_run"),
)
"""The published fields of an early warning."""
WARNING_STATES = ("open", "withdrawn", "confirmed")
_WHEN_DATES = ("last_intact_date", "first_changed_date")
_FEATURE, _PROPERTIES = '{"type":"Feature",', '"properties":'
LATE_EDGE_HA = 0.1
"""A patch that has only grown by less than this ranks after other news, however sure it is."""


@dataclass(frozen=True)
class PatchNews:
    """What has been announced of one patch."""

    new_ha: float
    worsened_ha: float
    area_ha: float
    """The ground that is new or has worsened, counted once."""
    alerts: tuple[tuple[Row, float], ...]
    """The properties of each alert on the patch, with the hectares that it has there."""

    @property
    def kinds(self) -> set[str]:
        """The kinds of its alerts: new, grew or worsened."""
        return {alert["kind"] for alert, _ in self.alerts}

    def latest(self, names: Sequence[str] = CHANGE_DATES) -> str | None:
        """Return the latest day in the named fields of its alerts."""
        return max(latest_day(alert, names) for alert, _ in self.alerts) or None

    def warning(self) -> Row:
        """Return the `warning_id` and `warned_date` of the first early warning of its alerts."""
        warned = [alert for alert, _ in self.alerts if alert.get("warning_id")]
        first = min(warned, key=lambda alert: alert["warning_id"], default={})
        return {name: first.get(name) for name in ("warning_id", "warned_date")}

    def dates(self, patch: Mapping[str, Any]) -> Row:
        """Return the news' `last_intact_date` and `first_changed_date`, and `when` in words.

        Where only a part of the `patch` is new, they are the dates of that part.
        """
        dated = patch
        new = [pair for pair in self.alerts if pair[0]["kind"] != "worsened"]
        if new and self.new_ha < patch["area_ha"]:
            new.sort(key=lambda pair: pair[0].get("first_changed_date") or "")
            reached = np.cumsum([ha for _, ha in new])
            dated = new[np.searchsorted(reached, reached[-1] / 2)][0]
        dates = {name: dated.get(name) for name in _WHEN_DATES}
        # A release's alerts have no median date, and their earliest pixel must not pass for one.
        told = [when_as_text(dates)] if new else []
        worse = [alert for alert, _ in self.alerts if alert["kind"] == "worsened"]
        if day := max((alert.get("worsened_date") or "" for alert in worse), default=""):
            told.append(f"{'worsened ' * bool(new)}by {day_as_text(date.fromisoformat(day))}")
        return dates | {"when": ", and ".join(filter(None, told)) or None}


def latest_day(row: Mapping[str, Any], names: Sequence[str] = CHANGE_DATES) -> str:
    """Return the latest day in the named fields of a patch or an alert, or "" if it has none."""
    return max(row.get(name) or "" for name in names)


def read_alerts(folder: Folder, name: str, *, with_ground: bool = True) -> Iterator[Row]:
    """Yield the properties of a file's alerts, each with its `ground` in degrees if wanted."""
    decoder = json.JSONDecoder()
    try:
        for feature in _features(folder, name):
            alert = decoder.raw_decode(feature, feature.index(_PROPERTIES) + len(_PROPERTIES))[0]
            yield alert | ({"ground": shapely.from_geojson(feature)} if with_ground else {})
    except (ValueError, KeyError, TypeError, shapely.errors.ShapelyError) as error:
        raise InputError(
            f"{folder.path(name)} is damaged, so its alerts cannot be listed. "
            "Restore it from a backup, or move it away."
        ) from error


def _features(folder: Folder, name: str) -> Iterator[str]:
    """Yield the features as text. A run writes one to a line, and may write a hundred megabytes."""
    with folder.fs.open(folder.path(name), "rt", encoding="utf-8-sig") as lines:
        head, line = lines.readline(), lines.readline()
        if not line.startswith(_FEATURE):
            for feature in json.loads(head + line + lines.read())["features"]:
                members = {key: feature[key] for key in ("type", "properties", "geometry")}
                yield json.dumps(members, separators=(",", ":"))
            return
        while line.startswith(_FEATURE):
            yield line.rstrip().removesuffix(",")
            line = lines.readline()
        if "".join(chain(line.split(), lines.read().split())) != "]}":
            raise ValueError("The list of features does not end.")


def news_of_update(folder: Folder, name: str) -> dict[int, PatchNews]:
    """Return the last update's news by patch id, from its file of alerts, which may be absent.

    No outline is read: these alerts name today's patches, and no two of them share ground.
    """
    by_patch = defaultdict(list)
    for alert in read_alerts(folder, name, with_ground=False) if folder.exists(name) else ():
        by_patch[alert["patch_id"]].append((alert, alert["area_ha"]))
    news = {}
    for patch, alerts in by_patch.items():
        total = sum(ha for _, ha in alerts)
        worsened = sum(ha for alert, ha in alerts if alert["kind"] == "worsened")
        areas = (round(float(ha), 6) for ha in (total - worsened, worsened, total))
        new_ha, worsened_ha, area_ha = areas
        news[patch] = PatchNews(new_ha, worsened_ha, area_ha, tuple(alerts))
    return news


def news_on_ground(
    alerts: Sequence[Row], outlines: np.ndarray, grid: Grid
) -> tuple[dict[int, PatchNews], Spans, Spans]:
    """Find the news in the alerts of any runs. Ids may have changed since, so the ground decides.

    Returns the news by position in the patches' `outlines`, which are in the grid's CRS. Then come
    the pixels of all news and those of the worsened ground, both owned by that position.
    """
    grounds = on_grid([alert["ground"] for alert in alerts], grid)
    pieces, patch_of = Spans.of(grounds, grid).cut_by(_spans_near(outlines, grounds, grid))
    is_worse = np.array([alert["kind"] == "worsened" for alert in alerts], bool)[pieces.owner]
    by_patch, same = replace(pieces, owner=patch_of), np.arange(len(outlines))
    new, worsened, ground = (
        spans.merged(same)
        for spans in (by_patch.select(~is_worse), by_patch.select(is_worse), by_patch)
    )
    sizes = np.array([spans.sizes(len(outlines)) for spans in (new, worsened, ground)])
    news = {}
    for patch, shares in _shares(patch_of, pieces).items():
        own = tuple((alerts[number], hectares(pixels, grid)) for number, pixels in shares)
        new_ha, worsened_ha, area_ha = (hectares(pixels, grid) for pixels in sizes[:, patch])
        news[patch] = PatchNews(new_ha, worsened_ha, area_ha, own)
    return news, ground, worsened


def on_grid(
    grounds: Sequence[shapely.Geometry] | np.ndarray, grid: Grid, crs: CRS = LONLAT
) -> np.ndarray:
    """Take outlines of pixels from `crs` back to the grid's CRS, in which they are straight.

    `reproject` would add vertices, which takes long for speckled polygons.
    """
    project = transformer(crs, CRS.from_epsg(grid.epsg)).transform
    return shapely.transform(np.array(grounds, object), project, interleaved=False)


def stands_of(
    ground: Spans, outlines: np.ndarray, stands: SqlLayer, grid: Grid
) -> dict[int, list[StandKey]]:
    """Name the stands of each owner of `ground`, the largest share first.

    The `ground` must lie within `outlines`, and its owners must not overlap.
    """
    has_groups = "stand_group" in stands.types()
    rows = stands.rows(["geom", "stand_id", *["stand_group"] * has_groups])
    shapes = decode_shapes([row[0] for row in rows])
    pieces, owners = _spans_near(shapes, outlines, grid).cut_by(ground)
    return {
        owner: [(rows[n][1], rows[n][2] if has_groups else None) for n, _ in shares]
        for owner, shares in _shares(owners, pieces).items()
    }


def _spans_near(shapes: np.ndarray, others: np.ndarray, grid: Grid) -> Spans:
    """Find the pixels of those `shapes` whose boxes meet the box of any of the `others`."""
    near = np.unique(shapely.STRtree(shapes).query(others)[1])
    spans = Spans.of(shapes[near], grid)
    return replace(spans, owner=near[spans.owner])


def _shares(keys: np.ndarray, pieces: Spans) -> dict[int, list[tuple[int, int]]]:
    """For each of the pieces' `keys`, list their owners with their pixels, the most first."""
    rows, shares = add_up(keys, pieces.owner, pieces.stop - pieces.start), defaultdict(list)
    for key, owner, pixels in rows[np.argsort(-rows[:, 2], kind="stable")].tolist():
        shares[key].append((owner, pixels))
    return shares


def last_update(record: RunRecord, folder: Folder, name: str) -> LastUpdate:
    """Sum up the last update of a `record`, whose alerts are in the named file if it had any."""
    if record.last_update:
        return record.last_update
    news = news_of_update(folder, name).values()
    update = LastUpdate(
        record.updated_run,
        len(news),
        _total(each.new_ha for each in news),
        _total(each.worsened_ha for each in news),
    )
    if record.updated_run != record.run:
        return update
    day = date.fromisoformat(record.finished[:10]) if record.finished else today()
    return replace(update, day=day, last_scene=record.last_scene)


def _total(areas_ha: Iterable[float]) -> float:
    return round(float(sum(areas_ha)), 6)


def areas_as_text(new_ha: float, worsened_ha: float, area_ha: float | None = None) -> str:
    """Return "1.20 ha new and 0.30 ha worsened", with the total if some ground is both."""
    labelled = {"new": new_ha, "worsened": worsened_ha}
    text = " and ".join(f"{ha:,.2f} ha {label}" for label, ha in labelled.items() if ha)
    if area_ha is not None and round(new_ha + worsened_ha - area_ha, 5) > 0:
        text += f" ({area_ha:,.2f} ha in all)"
    return text


def update_as_text(update: LastUpdate, run: int) -> str:
    """Tell the last update's news with its date, and whether run `run` has added nothing since."""
    news = "nothing new"
    if update.patches:
        areas = areas_as_text(update.new_ha, update.worsened_ha)
        news = f"{areas} in {patches_as_text(update.patches)}"
    known = [f"run {update.run}" + (f" of {day_as_text(update.day)}" if update.day else "")]
    if update.last_scene:
        known.append(f"with scenes up to {day_as_text(update.last_scene)}")
    quiet = "Nothing new in the latest run. " * (run != update.run)
    return f"{quiet}The last update, {', '.join(known)}, found {news}."


def read_warnings(ledger: Folder) -> list[Row]:
    """Return all early warnings that a ledger's folder holds, each with its `ground` in degrees.

    Besides `WARNING_FIELDS`, a warning has a list of its `groups`, `is_shown` while it belongs in
    the published file, and the lowest id of a patch that is younger, as `first_patch_id`. An open
    one also has all the ground that it ever had, as the WKB `warned_ground`.
    """
    try:
        return list(read_alerts(ledger, WARNINGS_FILE))
    except (InputError, FileNotFoundError) as error:
        raise StateError(
            f"{ledger.path(WARNINGS_FILE)} is missing or damaged, so the early warnings cannot be "
            "followed. Restore it from a backup, or run the job with --restart."
        ) from error


def rank_warnings(warnings: Iterable[Row]) -> list[Row]:
    """Sort early warnings: the open ones by size, and then the others, the last closed first."""
    return sorted(
        warnings,
        key=lambda row: (
            WARNING_STATES.index(row["state"]),
            -(row["closed_run"] or 0),
            -row["area_ha"],
            row["warning_id"],
        ),
    )


def count_warnings(warnings: Sequence[Row], run: int) -> EarlyWarnings:
    """Count the open warnings, and those that run `run` issued and closed."""
    areas = [row["area_ha"] for row in warnings if row["state"] == "open"]
    closed = [row["state"] for row in warnings if row["closed_run"] == run]
    issued = sum(row["run"] == run for row in warnings)
    return EarlyWarnings(
        len(areas), _total(areas), issued, closed.count("confirmed"), closed.count("withdrawn")
    )


def warnings_as_text(counts: EarlyWarnings) -> str:
    """Tell how many early warnings are open, and what the last update did."""
    text = f"{counts.open:,} open, on {counts.open_ha:,.2f} ha." if counts.open else "None is open."
    deeds = {"issued": counts.issued, "confirmed": counts.confirmed, "withdrew": counts.withdrawn}
    done = ", ".join(f"{verb} {count:,}" for verb, count in deeds.items() if count)
    return f"{text} The last update {done}." if done else text


def warning_as_text(row: Mapping[str, Any]) -> str:
    """Tell when an early warning was first seen and issued, and what has become of it."""
    seen, warned, closed = (
        row[name] and day_as_text(date.fromisoformat(row[name]))
        for name in ("first_changed_date", "warned_date", "closed_date")
    )
    text = f"First seen on {seen}, warned on {warned}." if seen else f"Warned on {warned}."
    patches = f" as patch {row['patch_ids']}" if row["patch_ids"] else ""
    if row["state"] == "withdrawn":
        return f"{text} Withdrawn on {closed}, because {row['reason']}."
    if row["state"] == "confirmed":
        return f"{text} Confirmed on {closed}{patches}."
    return f"{text} Another part is confirmed{patches}." if patches else text


def warned_as_text(row: Mapping[str, Any]) -> str:
    """Return "warned on 3 May 2024 (warning 7)" for a patch or its news, or "" if it had none."""
    if not isinstance(day := row.get("warned_date"), str):
        return ""
    return f"warned on {day_as_text(date.fromisoformat(day))} (warning {row['warning_id']})"
