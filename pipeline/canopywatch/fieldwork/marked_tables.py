"""Finish the layers of patches and stands: add the review marks, and write the stands as CSV."""

from collections import defaultdict
from collections.abc import Collection, Sequence

import numpy as np

from canopywatch.core.grid import Grid
from canopywatch.errors import InputError
from canopywatch.fieldwork.ground import Grounds, spans_of
from canopywatch.fieldwork.lapsing import LATER_DATES, Lapsing
from canopywatch.fieldwork.marks import Mark, Visit
from canopywatch.io.scratch import scratch_folder
from canopywatch.io.storage import Folder
from canopywatch.products.geopackage import SqlLayer, amending, decode_shapes
from canopywatch.products.publishing import copy_without_edits, fetch
from canopywatch.products.stand_totals import stand_table
from canopywatch.products.stands import SEPARATOR
from canopywatch.products.summary import CHANGES_FILE, GROUPS_FILE, STANDS_FILE
from canopywatch.state.manifest import Manifest
from canopywatch.state.output import Output

LAYER_FILES = (CHANGES_FILE, STANDS_FILE, GROUPS_FILE)
PATCH_COLUMNS = {
    "review": "TEXT",
    "review_cause": "TEXT",
    "review_note": "TEXT",
    "review_date": "DATE",
    "review_history": "TEXT",
}
_REPLACED = "replaced by a later mark"


def stage_tables(output: Output, manifest: Manifest, marks: Sequence[Mark]) -> None:
    """Stage the published patches and stands again, with `marks`."""
    files, grid = manifest.record.files, manifest.placement.grid
    for name in (name for name in LAYER_FILES if name in files):
        copy_without_edits(output.root, name, output.staging, output.state, files)
    finish_tables(output.staging, files, marks, grid, published=output.root)


def finish_tables(
    staging: Folder,
    names: Collection[str],
    marks: Sequence[Mark],
    grid: Grid,
    *,
    published: Folder | None = None,
) -> list[str]:
    """Amend the GeoPackages among `names` in `staging`, and return the CSV files that are added.

    If the GeoPackages are copies of published ones, `published` is the folder with their rasters.
    Such copies may show marks that no longer exist.
    """
    written, marked = [], None
    with scratch_folder() as scratch:
        if marks or published:
            path = fetch(staging, CHANGES_FILE, scratch)
            with amending(path) as layer:
                if marks or "review" in layer.types():
                    marked = mark_patches(layer, marks, Lapsing(published or staging, grid))
            staging.put(CHANGES_FILE, path)
        for name in (name for name in (STANDS_FILE, GROUPS_FILE) if name in names):
            path = fetch(staging, name, scratch)
            with amending(path) as layer:
                if marked:
                    mark_stands(layer, marked, grid)
                written.append(f"{path.stem}.csv")
                staging.write(written[-1], stand_table(layer))
            if marked:
                staging.put(name, path)
    return written


def mark_patches(layer: SqlLayer, marks: Sequence[Mark], lapsing: Lapsing) -> dict[str, np.ndarray]:
    """Write `marks`, the oldest first, into the patches, and return the real and false pixels.

    Each pixel takes the latest mark that covers it. The marks of a patch lapse together.
    """
    for name, kind in PATCH_COLUMNS.items():
        if name not in layer.types():
            layer.add_column(name, kind)
    layer.database.execute(f"UPDATE {layer.table} SET {' = NULL, '.join(PATCH_COLUMNS)} = NULL")
    dates = [name for name in LATER_DATES if name in layer.types()]
    rows, grid = layer.rows(["_rowid_", "geom", *dates]), lapsing.grid
    shapes = _shapes(layer, [row[1] for row in rows], grid)
    grounds = Grounds.of_lonlat([mark.ground for mark in marks], grid)
    touched = np.unique(spans_of(shapes, grid).members(grounds.pixels)[0])

    values, by_verdict = {}, defaultdict(list)
    for patch, pixels in zip(touched, Grounds.of(shapes[touched], grid).each, strict=True):
        row_id, _, *days = rows[patch]
        latest = np.full(len(pixels), -1)
        np.maximum.at(latest, *grounds.on(pixels))
        seen = {n: pixels[latest == n] for n in np.unique(latest[latest >= 0]).tolist()}
        why = lapsing.reason(
            [(marks[n], ground) for n, ground in seen.items()],
            pixels[latest < 0],
            dict(zip(dates, days, strict=True)),
        )
        history, standing = [], []
        for n in grounds.owners(pixels):
            history += [_history_line(visit, _REPLACED) for visit in marks[n].replaced]
            if n in seen and not why:
                standing.append(marks[n].visit)
                by_verdict[marks[n].visit.review].append(seen[n])
            else:
                fate = f"lapsed because {why}" if n in seen else _REPLACED
                history.append(_history_line(marks[n].visit, fate))
        values[row_id] = (*_describe(standing), "\n".join(history) or None)
    if values:
        columns = zip(*values.values(), strict=True)
        layer.update(list(values), dict(zip(PATCH_COLUMNS, columns, strict=True)))
    return {
        verdict: np.sort(np.concatenate([np.empty(0, int), *by_verdict[verdict]]))
        for verdict in ("real", "false")
    }


def _history_line(visit: Visit, fate: str) -> str:
    words = " ".join(", ".join(filter(None, (visit.review, visit.cause, visit.note))).split())
    return f"{visit.review_date or 'Undated'}: {words} ({fate})"


def _describe(visits: Sequence[Visit]) -> tuple[str | None, ...]:
    """Return the verdict, causes, notes and day that a patch shows for its standing marks."""
    if not visits:
        return (None,) * len(Visit._fields)
    deciding = [visit for visit in visits if visit.review != "unsure"] or visits
    verdicts = {visit.review for visit in deciding}
    causes, notes = (
        SEPARATOR.join(dict.fromkeys(filter(None, texts))) or None
        for texts in zip(*((visit.cause, visit.note) for visit in visits), strict=True)
    )
    verdict = "mixed" if len(verdicts) > 1 else verdicts.pop()
    return verdict, causes, notes, max(visit.review_date for visit in deciding) or None


def mark_stands(layer: SqlLayer, marked: dict[str, np.ndarray], grid: Grid) -> None:
    """Write the hectares of each verdict's `marked` pixels into a layer of stands or groups."""
    rows, columns = layer.rows(["_rowid_", "geom"]), {}
    spans = spans_of(_shapes(layer, [row[1] for row in rows], grid), grid)
    for verdict, pixels in marked.items():
        if f"{verdict}_ha" not in layer.types():
            layer.add_column(f"{verdict}_ha", "REAL")
        counts = np.bincount(spans.members(pixels)[0], minlength=len(rows))
        columns[f"{verdict}_ha"] = (counts * grid.pixel_ha).round(6).tolist()
    layer.update([row[0] for row in rows], columns)


def _shapes(layer: SqlLayer, blobs: Sequence[bytes | None], grid: Grid) -> np.ndarray:
    if layer.epsg() != grid.epsg:
        raise InputError(
            f"{layer.name}.gpkg was saved in another CRS than that of the maps. Save it in "
            f"EPSG:{grid.epsg} again, or move it away and run the job."
        )
    return decode_shapes(blobs)
