"""Review marks: what people found on the ground, and how it shows in the patches and stands.

A mark belongs to the ground that was alerted, and not to a patch's id. So it outlasts merges,
restarts and even a new grid. The marks are kept in reviews.geojson, which `calibrate` and `train`
can read as references.
"""

import hashlib
import json
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from pyproj import CRS

from canopywatch.core.geometry import LONLAT, reproject
from canopywatch.core.grid import Grid
from canopywatch.errors import InputError
from canopywatch.io.storage import Folder
from canopywatch.io.text import decode_text
from canopywatch.products.geopackage import SqlLayer, decode_shapes
from canopywatch.products.publishing import save_files
from canopywatch.products.stand_totals import join_names
from canopywatch.products.summary import REVIEWS_FILE

VERDICTS = ("real", "false", "unsure")
PATCH_COLUMNS = {
    "review": "TEXT",
    "review_cause": "TEXT",
    "review_note": "TEXT",
    "review_date": "DATE",
}

_SLIVER = 0.01
"""An overlap below this share of a pixel comes from rounded coordinates."""


@dataclass(frozen=True)
class Mark:
    """One person's finding about some alerted ground."""

    ground: shapely.Geometry
    """In longitude and latitude."""
    patch_id: int
    """The id that the patch had when it was marked."""
    review: str
    cause: str
    note: str
    review_date: str
    seen_until: str
    """The day of the newest change that the map showed there. A later one is not judged."""


def load_marks(output: Folder) -> list[Mark]:
    """Return an output's marks, the oldest first."""
    if not output.exists(REVIEWS_FILE):
        return []
    try:
        features = json.loads(decode_text(output.read(REVIEWS_FILE), name=REVIEWS_FILE))["features"]
        marks = [_as_mark(feature["geometry"], feature["properties"]) for feature in features]
    except (ValueError, KeyError, TypeError, AttributeError, shapely.errors.ShapelyError) as error:
        raise InputError(
            f"{output.path(REVIEWS_FILE)} is damaged ({error}). Restore it from a backup, or move "
            "it away to go on without its marks."
        ) from error
    return sorted(marks, key=lambda mark: mark.review_date)


def _as_mark(geometry: dict, properties: dict[str, Any]) -> Mark:
    if properties["reference"] not in VERDICTS:
        raise ValueError(f"{properties['reference']!r} is no mark")
    texts = (properties.get(key) or "" for key in ("cause", "note", "review_date", "seen_until"))
    ground = shapely.geometry.shape(geometry)
    return Mark(ground, int(properties["patch_id"]), properties["reference"], *texts)


def save_marks(output: Folder, marks: Iterable[Mark]) -> None:
    """Replace an output's marks. A file that a user has edited is kept under `edited/`."""
    features = []
    for mark in marks:
        properties = {key: value for key, value in vars(mark).items() if key != "ground"}
        properties |= {"reference": properties.pop("review"), "sampling": "reviewed alerts"}
        geometry = shapely.geometry.mapping(mark.ground)
        features.append({"type": "Feature", "properties": properties, "geometry": geometry})
    lines = ",\n".join(json.dumps(feature, ensure_ascii=False) for feature in features)
    text = f'{{"type":"FeatureCollection","features":[\n{lines}\n]}}\n'
    save_files(output, {REVIEWS_FILE: text.encode()})


def mark_patches(layer: SqlLayer, marks: Sequence[Mark], grid: Grid) -> dict[str, np.ndarray]:
    """Write `marks` into the layer of patches, and return the outlines of each verdict's ground.

    A false or unsure mark lapses once the patch has more than doubled or has changed again, since
    nobody has seen that change. A real one stays.
    """
    for name, kind in PATCH_COLUMNS.items():
        if name not in layer.types():
            layer.add_column(name, kind)
    layer.database.execute(f"UPDATE {layer.table} SET {' = NULL, '.join(PATCH_COLUMNS)} = NULL")
    dates = [name for name in ("latest_change_date", "worsened_date") if name in layer.types()]
    rows = layer.rows(["_rowid_", "geom", *dates])
    shapes, grounds = decode_shapes([row[1] for row in rows]), _latest_grounds(marks, grid)

    found = defaultdict(list)
    for number, patch in shapely.STRtree(shapes).query(grounds, "intersects").T.tolist():
        shared = shapely.intersection(grounds[number], shapes[patch])
        if shared.area > _SLIVER * grid.resolution**2:
            found[patch].append((marks[number], shared))
    values, by_verdict = {}, defaultdict(list)
    for patch, own in found.items():
        changed_until = max((day or "" for day in rows[patch][2:]), default="")
        is_covered = 2 * sum(shared.area for _, shared in own) >= shapes[patch].area
        is_current = changed_until <= max(mark.seen_until for mark, _ in own)
        own = [pair for pair in own if pair[0].review == "real" or (is_covered and is_current)]
        if own:
            values[rows[patch][0]] = _describe([mark for mark, _ in own])
        for mark, shared in own:
            by_verdict[mark.review].append(shared)
    if values:
        columns = zip(*values.values(), strict=True)
        layer.update(list(values), dict(zip(PATCH_COLUMNS, columns, strict=True)))
    return {verdict: np.array(by_verdict[verdict], object) for verdict in VERDICTS}


def _latest_grounds(marks: Sequence[Mark], grid: Grid) -> np.ndarray:
    """Return each mark's ground on the map, less what a later mark covers."""
    lonlat = np.array([mark.ground for mark in marks], object)
    whole = shapely.make_valid(reproject(lonlat, LONLAT, CRS.from_epsg(grid.epsg)))
    grounds = whole.copy()
    for earlier, later in shapely.STRtree(whole).query(whole, "intersects").T:
        if earlier < later:
            grounds[earlier] = shapely.difference(grounds[earlier], whole[later].buffer(0.1))
    return grounds


def _describe(marks: Sequence[Mark]) -> tuple[str | None, ...]:
    verdicts = {mark.review for mark in marks} - {"unsure"} or {"unsure"}
    causes, notes = (
        [*dict.fromkeys(filter(None, texts))]
        for texts in zip(*((m.cause, m.note) for m in marks), strict=True)
    )
    verdict = "mixed" if len(verdicts) > 1 else verdicts.pop()
    return verdict, join_names(causes), join_names(notes), max(m.review_date for m in marks)


def mark_stands(layer: SqlLayer, grounds: dict[str, np.ndarray]) -> None:
    """Write the hectares that are marked real and false into a layer of stands or groups."""
    rows = layer.rows(["_rowid_", "geom"])
    shapes = decode_shapes([row[1] for row in rows])
    tree, columns = shapely.STRtree(shapes), {}
    for verdict in ("real", "false"):
        if f"{verdict}_ha" not in layer.types():
            layer.add_column(f"{verdict}_ha", "REAL")
        marked, stands = tree.query(grounds[verdict], "intersects")
        areas = shapely.area(shapely.intersection(grounds[verdict][marked], shapes[stands]))
        columns[f"{verdict}_ha"] = (np.bincount(stands, areas, len(rows)) / 1e4).round(3).tolist()
    layer.update([row[0] for row in rows], columns)


def marks_digest(marks: Sequence[Mark]) -> str:
    """Return a digest of the marks, or "" if there are none."""
    text = repr([(mark.ground.wkb, *[*vars(mark).values()][1:]) for mark in marks])
    return hashlib.sha256(text.encode()).hexdigest()[:16] if marks else ""
