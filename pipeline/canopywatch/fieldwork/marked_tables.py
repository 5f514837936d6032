"""Finish the layers of patches and stands: add the review marks, and write the stands as CSV."""

from collections.abc import Collection, Sequence

from canopywatch.core.grid import Grid
from canopywatch.fieldwork.marks import Mark, mark_patches, mark_stands
from canopywatch.io.scratch import scratch_folder
from canopywatch.io.storage import Folder
from canopywatch.products.geopackage import amending
from canopywatch.products.publishing import copy_without_edits, fetch
from canopywatch.products.stand_totals import stand_table
from canopywatch.products.summary import CHANGES_FILE, GROUPS_FILE, STANDS_FILE
from canopywatch.state.manifest import Manifest
from canopywatch.state.output import Output

LAYER_FILES = (CHANGES_FILE, STANDS_FILE, GROUPS_FILE)


def stage_tables(output: Output, manifest: Manifest, marks: Sequence[Mark]) -> None:
    """Stage the published patches and stands again, with `marks`."""
    files, grid = manifest.record.files, manifest.placement.grid
    for name in (name for name in LAYER_FILES if name in files):
        copy_without_edits(output.root, name, output.staging, output.state, files)
    finish_tables(output.staging, files, marks, grid)


def finish_tables(
    staging: Folder, names: Collection[str], marks: Sequence[Mark], grid: Grid
) -> list[str]:
    """Amend the GeoPackages among `names` in `staging`, and return the CSV files that are added."""
    written, grounds = [], None
    with scratch_folder() as scratch:
        if marks:
            path = fetch(staging, CHANGES_FILE, scratch)
            with amending(path) as layer:
                grounds = mark_patches(layer, marks, grid)
            staging.put(CHANGES_FILE, path)
        for name in (name for name in (STANDS_FILE, GROUPS_FILE) if name in names):
            path = fetch(staging, name, scratch)
            with amending(path) as layer:
                if grounds:
                    mark_stands(layer, grounds)
                written.append(f"{path.stem}.csv")
                staging.write(written[-1], stand_table(layer))
            if grounds:
                staging.put(name, path)
    return written
