"""Writing a run's products aside, or carrying over those that still hold."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from pathlib import PurePath
from typing import Any, Self

import numpy as np

from canopywatch import products
from canopywatch.core.dates import today
from canopywatch.core.grid import Grid, Layout
from canopywatch.core.record import NewAlerts, RunRecord
from canopywatch.detectors import stress
from canopywatch.display import get_logger
from canopywatch.errors import StateError
from canopywatch.fieldwork.alerts import archived_alerts
from canopywatch.fieldwork.marked_tables import finish_tables, stage_tables
from canopywatch.fieldwork.marks import Mark, load_marks
from canopywatch.io.storage import Folder
from canopywatch.job import Products
from canopywatch.pages.staging import restage_pages, stage_pages
from canopywatch.products.item import extend_item
from canopywatch.products.ledger import Ledger
from canopywatch.products.news import count_warnings, last_update, on_grid, read_warnings
from canopywatch.products.spans import Spans
from canopywatch.products.stands import Stands, read_stands
from canopywatch.products.summary import ALERTS_FILE, WARNINGS_FILE
from canopywatch.runner.block import BlockResult, BlockTask, StoredLayers
from canopywatch.runner.record import with_map_warnings
from canopywatch.runner.setup import RunSetup
from canopywatch.state.manifest import Manifest
from canopywatch.state.output import Output

logger = get_logger(__name__)


@dataclass(frozen=True)
class ProductInputs:
    """What the products depend on, besides the blocks' layers."""

    table: Products
    stands: Stands | None
    marks: list[Mark]

    @classmethod
    def read(cls, table: Products, grid: Grid, output: Output) -> Self:
        return cls(table, read_stands(table, grid), load_marks(output.root))

    def settings(self) -> dict[str, Any]:
        """Return what goes into the products' digest. Files count by their content.

        Keys that came after the first release count only if they are set, so that its outputs do
        not look out of date.
        """
        values = self.table.model_dump(include={"min_patch_ha", "report"})
        values |= self.table.model_dump(exclude_defaults=True)
        return values | ({"stands": self.stands.fingerprint()} if self.stands else {})


def previous_ledger(output: Output, previous: Manifest | None, *, restart: bool) -> Folder | None:
    """Return the last run's ledger. A restart keeps it, so that no alert is repeated.

    Only a restart passes over a ledger that is damaged.
    """
    if not previous:
        return None
    folder = output.state / previous.ledger
    if restart:
        try:
            ledger = Ledger.open(folder)
            for block in ledger.layout.blocks:
                ledger.read(block)
            if ledger.has_warnings:
                read_warnings(folder)
        except StateError:
            logger.warning("The ledger in %s is damaged, so every patch is announced anew.", folder)
            return None
    return folder


def announcement_day(previous: Manifest | None) -> date | None:
    """Return the day from which this run's alerts count as new, or None for a first run.

    It is today, even if a late scene or a run that catches up confirms them for an earlier day.
    If the `previous` run stopped at a day in its past, it is the day after that.
    """
    if not previous:
        return None
    end = previous.record.end
    if end and end.isoformat() < previous.record.finished[:10]:
        return min(end + timedelta(days=1), today())
    return today()


def _warning_day(record: RunRecord, announced: date | None) -> date:
    """Return the day of a run's early warnings: today, unless the run replays a past period."""
    if record.follows_the_present:
        return today()
    return max(record.last_scene, announced or record.last_scene)


def stage_products(
    setup: RunSetup,
    inputs: ProductInputs,
    work: BlockTask,
    layout: Layout,
    results: Sequence[BlockResult],
    output: Output,
    record: RunRecord,
    *,
    ledger: Folder | None,
    announced: date | None,
) -> RunRecord:
    """Write all products into the staging folder, and return the `record` with their figures.

    `ledger` is the previous run's, and `announced` is the result of `announcement_day`.
    """
    job, layers, grid = setup.job, work.method.layers, layout.grid
    snapshots = {result.block: result.snapshot for result in results}
    source = StoredLayers(layout, layers, work.folder, snapshots)
    new_ledger = output.state / output.ledger_name
    summary = products.write_products(
        source,
        output.staging,
        min_patch_ha=job.products.min_patch_ha,
        run=record.run,
        ledger=new_ledger,
        previous_ledger=ledger,
        stands=inputs.stands,
        announced=announced,
        first_ground=_first_ground(output, ledger, grid),
        day=_warning_day(record, announced),
    )
    tables = finish_tables(output.staging, summary.files, inputs.marks, grid)
    name, start = PurePath(job.output).name, job.period.monitor_start
    last = max(record.last_scene, start)
    item = products.write_item(output.staging, summary, layers, name=name, first=start, last=last)
    record = replace(
        record,
        areas_ha=summary.status_ha,
        monthly_ha=summary.monthly_ha,
        patch_count=summary.patch_count,
        new_alerts=NewAlerts(summary.new_alert_count, summary.new_alert_ha),
        alerted_patches=summary.alerted_patches,
        stress=stress.describe((result.stress for result in results), start),
        files=(*summary.files, *tables, item),
    )
    record = with_map_warnings(record)
    record = replace(record, last_update=last_update(record, output.staging, ALERTS_FILE))
    if WARNINGS_FILE in summary.files:
        counts = count_warnings(read_warnings(new_ledger), record.run)
        record = replace(record, early_warnings=counts)
    pages = stage_pages(output, work.folder, new_ledger, record, setup.spec.scenes)
    return replace(record, files=(*record.files, *pages))


def _first_ground(output: Output, ledger: Folder | None, grid: Grid) -> Spans | None:
    """Return the pixels that each id was announced with, if the `ledger` is of format 1."""
    if not ledger or Ledger.open(ledger).format > 1:
        return None
    new = (alert for alert in archived_alerts(output) if alert["kind"] == "new")
    by_id = {alert["patch_id"]: alert["ground"] for alert in new}
    grounds = on_grid(list(by_id.values()), grid)
    return Spans.of(grounds, grid).merged(np.array(list(by_id)))


def carry_products_over(
    output: Output, previous: Manifest, manifest: Manifest, marks: Sequence[Mark]
) -> Manifest:
    """Stage the few products that change in a run which leaves the maps as they were.

    Returns `manifest` with any pages that the output did not have yet.
    """
    before = previous.record
    record = replace(manifest.record, early_warnings=before.early_warnings)
    manifest = replace(manifest, record=record)
    output.staging.write(ALERTS_FILE, products.empty_alerts())
    if manifest.marks != previous.marks:
        stage_tables(output, manifest, marks)
    if record.last_scene != before.last_scene:
        extend_item(output.root, output.staging, record.last_scene)
    is_told = (record.last_scene, record.warnings) == (before.last_scene, before.warnings)
    # The first run after an update makes the pages say that nothing new has come since.
    is_told &= before.updated_run != before.run
    if is_told and manifest.marks == previous.marks:
        return manifest
    files = tuple(dict.fromkeys([*record.files, *restage_pages(output, manifest)]))
    return replace(manifest, record=replace(record, files=files))
