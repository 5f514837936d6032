"""The Dask graph that turns raw layers into products.

Blocks are surveyed and entered in the ledger in parallel. Then one task for each file streams
over the blocks, with the ledger telling it which pixels have passed the mapping unit.
"""

from dataclasses import dataclass
from datetime import date
from itertools import chain

import dask
import numpy as np
from dask.delayed import Delayed

from canopywatch.core.dates import today
from canopywatch.core.grid import Window
from canopywatch.core.layers import CHANGE_KIND, WORSENED_DATE, LayerSource
from canopywatch.io.storage import Folder
from canopywatch.products import patches
from canopywatch.products.early_warnings import follow_warnings
from canopywatch.products.ledger import Entries, Ledger
from canopywatch.products.likely_ground import has_early_warnings
from canopywatch.products.mapping_unit import read_pixels, write_layer
from canopywatch.products.overview import write_overview
from canopywatch.products.spans import Spans
from canopywatch.products.stand_totals import (
    StandIndex,
    StandTally,
    tally_stands,
    write_stand_layers,
)
from canopywatch.products.stands import Stands
from canopywatch.products.summary import (
    ALERT_FIELDS_FILE,
    ALERTS_FILE,
    CHANGES_FILE,
    OVERVIEW_FILE,
    WARNINGS_FILE,
    PatchTotals,
    Summary,
)
from canopywatch.products.vectors import References, Update, write_vectors

_MAX_TASKS_PER_PASS = 256


@dataclass(frozen=True)
class _Order:
    """What every task needs, sent to each worker once."""

    source: LayerSource
    target: Folder
    ledger: Folder
    previous: Ledger | None
    min_pixels: int
    update: Update
    stands: StandIndex | None
    first_ground: Spans | None
    warned: Ledger | None
    """The previous ledger if it has early warnings, which outlast a change of grid."""

    @property
    def has_warnings(self) -> bool:
        return has_early_warnings(self.source) or self.warned is not None

    def earlier(self, block: Window) -> Entries:
        return self.previous.read(block) if self.previous else Entries.none()

    def kinds(self, block: Window) -> np.ndarray:
        """Return the block's kinds of change, which are all 0 if the detector tells none."""
        if CHANGE_KIND in self.source.layers:
            return self.source.read(block, CHANGE_KIND.name)
        return np.zeros(block.shape, np.uint8)

    def is_worse(self, block: Window, earlier: Entries) -> np.ndarray:
        """Tell which of the `earlier` entries have since changed to a graver kind."""
        if WORSENED_DATE not in self.source.layers or not earlier.kind.any():
            return np.zeros(len(earlier.pixels), bool)
        (days,) = read_pixels(self.source, block, WORSENED_DATE.name, earlier.pixels)
        kinds = self.kinds(block).ravel()[earlier.pixels]
        return (days > 0) & (earlier.kind > 0) & (kinds > earlier.kind)


def write_products(
    source: LayerSource,
    target: Folder,
    *,
    min_patch_ha: float,
    run: int,
    ledger: Folder,
    previous_ledger: Folder | None,
    stands: Stands | None = None,
    announced: date | None = None,
    first_ground: Spans | None = None,
    day: date | None = None,
    scheduler: str | None = None,
) -> Summary:
    """Write the layers as COGs, the patches, the new alerts and the styles into `target`.

    `ledger` is an empty folder that receives what the next run needs as its `previous_ledger`.
    A previous ledger of another grid is ignored: ids start at 1 and every patch is new.
    `stands` adds their layers, and `announced` is a day that each alert carries. `first_ground`
    holds the pixels that first had each id, for a previous ledger of format 1. Early warnings
    are issued and closed on `day`, by default today. `scheduler` names a Dask scheduler to use in
    place of the current one.
    """
    grid = source.layout.grid
    previous = Ledger.open(previous_ledger) if previous_ledger else None
    warned = previous if previous and previous.has_warnings else None
    if previous and previous.layout.grid != grid:
        previous = None
    min_pixels = patches.mapping_unit_pixels(min_patch_ha, grid)
    index = StandIndex.save(stands, grid, target) if stands else None
    update = Update(run, announced, previous.next_id if previous else 1, min_pixels, day or today())
    plan = _Order(source, target, ledger, previous, min_pixels, update, index, first_ground, warned)
    order, numbering, written = _plan_ledger(plan)
    rasters = [dask.delayed(_write_raster)(order, written, n) for n in range(len(source.layers))]
    counted = dask.delayed(_tally_stands)(order, written)
    references = dask.delayed(_follow_warnings)(order, written)
    tally, totals, (status_ha, monthly_ha), names = dask.compute(
        counted,
        dask.delayed(_write_vectors)(order, written, numbering, counted, references),
        dask.delayed(_write_overview)(order, written),
        rasters,
        scheduler=scheduler,
    )
    if stands and index:
        names.append(write_stand_layers(stands, tally, source, target))
        index.discard()
    if plan.has_warnings:
        names.append([WARNINGS_FILE])
    return Summary(
        grid=grid,
        status_ha=status_ha,
        monthly_ha=monthly_ha,
        patch_count=totals.count,
        largest_patches=totals.largest,
        new_alert_count=totals.alert_count,
        new_alert_ha=totals.alert_ha,
        files=(*chain(*names), CHANGES_FILE, ALERTS_FILE, ALERT_FIELDS_FILE, OVERVIEW_FILE),
        alerted_patches=totals.alerted_patches,
    )


def write_patches(
    source: LayerSource, target: Folder, *, min_patch_ha: float, stands: Stands | None
) -> None:
    """Write only the vector files of a first run into the scratch folder `target`.

    The work is done in this process, since a cluster's workers may not see the folder.
    """
    grid = source.layout.grid
    min_pixels = patches.mapping_unit_pixels(min_patch_ha, grid)
    index = StandIndex.save(stands, grid, target) if stands else None
    update = Update(1, min_pixels=min_pixels)
    plan = _Order(source, target, target / "ledger", None, min_pixels, update, index, None, None)
    order, numbering, written = _plan_ledger(plan)
    counted = dask.delayed(_tally_stands)(order, written)
    references = dask.delayed(_follow_warnings)(order, written)
    dask.delayed(_write_vectors)(order, written, numbering, counted, references).compute(
        scheduler="threads"
    )


def _plan_ledger(plan: _Order) -> tuple[Delayed, Delayed, Delayed]:
    """Return the lazy order, the numbering of its patches, and its written ledger."""
    order = dask.delayed(plan, traverse=False)
    count = len(plan.source.layout.blocks)
    step = -(-count // _MAX_TASKS_PER_PASS)
    batches = [range(start, min(start + step, count)) for start in range(0, count, step)]
    surveys = [dask.delayed(_survey)(order, batch) for batch in batches]
    numbering = dask.delayed(_number)(order, surveys)
    filled = [dask.delayed(_enter)(order, numbering, batch) for batch in batches]
    return order, numbering, dask.delayed(_close_ledger)(order, numbering, filled)


def _survey(order: _Order, batch: range) -> list[patches.Survey]:
    surveys = []
    for block in order.source.layout.blocks[batch.start : batch.stop]:
        found = patches.find_pieces(order.source, block, order.min_pixels)
        earlier = order.earlier(block)
        is_worse = order.is_worse(block, earlier)
        surveys.append(patches.survey_block(found, block, earlier, is_worse, order.first_ground))
    return surveys


def _number(order: _Order, surveys: list[list[patches.Survey]]) -> patches.Numbering:
    grid, by_age = (
        order.source.layout.grid,
        order.previous is not None and order.previous.format == 1,
    )
    return patches.number_patches(
        [*chain(*surveys)], grid, order.min_pixels, order.update.first_new_id, by_age=by_age
    )


def _enter(order: _Order, numbering: patches.Numbering, batch: range) -> list[str]:
    """Write the ledger's blocks, and name those that have entries."""
    blocks = order.source.layout.blocks
    filled = []
    for number in batch:
        block, ids = blocks[number], numbering.by_block[number]
        earlier = order.earlier(block)
        if ids.any() or earlier.pixels.size:
            found = patches.find_pieces(order.source, block, order.min_pixels)
            kinds, is_worse = order.kinds(block), order.is_worse(block, earlier)
            entries = patches.enter_block(found, kinds, ids, numbering.worsened, earlier, is_worse)
            entries.save(order.ledger, block)
            filled.append(block.name)
    return filled


def _close_ledger(order: _Order, numbering: patches.Numbering, filled: list[list[str]]) -> Ledger:
    layout, names = order.source.layout, frozenset(chain(*filled))
    ledger = Ledger(order.ledger, layout, numbering.next_id, names, has_warnings=order.has_warnings)
    ledger.save()
    return ledger


def _write_raster(order: _Order, ledger: Ledger, number: int) -> list[str]:
    return write_layer(order.source, order.source.layers[number], ledger, order.target)


def _write_overview(order: _Order, ledger: Ledger) -> tuple[dict[str, float], dict[str, float]]:
    return write_overview(order.source, ledger, order.target)


def _tally_stands(order: _Order, ledger: Ledger) -> StandTally | None:
    return tally_stands(order.source, ledger, order.stands) if order.stands else None


def _follow_warnings(order: _Order, ledger: Ledger) -> References | None:
    if not order.has_warnings:
        return None
    source, update = order.source, order.update
    return follow_warnings(source, ledger, order.warned, update, order.stands, order.target)


def _write_vectors(
    order: _Order,
    ledger: Ledger,
    numbering: patches.Numbering,
    stands: StandTally | None,
    warned: References | None,
) -> PatchTotals:
    source, neighbours = order.source, numbering.neighbours
    return write_vectors(source, ledger, order.update, neighbours, stands, warned, order.target)
