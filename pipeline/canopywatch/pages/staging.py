"""Write a run's pages from its record and products, so that they can be written again later."""

from collections.abc import Iterable

from canopywatch.core.dates import today
from canopywatch.core.record import RunRecord
from canopywatch.core.scenes import Scene, group_acquisitions
from canopywatch.io.storage import Folder
from canopywatch.job import Products
from canopywatch.pages.content import RunFacts, Totals
from canopywatch.pages.findings import ProductFiles
from canopywatch.pages.quicklooks import StoredQuicklooks, seasonal_pictures
from canopywatch.pages.saving import page_names, write_pages
from canopywatch.products.summary import ALERTS_FILE
from canopywatch.state.format import QUICKLOOKS_FOLDER, alerts_archive_name
from canopywatch.state.manifest import Manifest
from canopywatch.state.output import Output


def stage_pages(
    output: Output, blocks: Folder, ledger: Folder, record: RunRecord, scenes: Iterable[Scene]
) -> list[str]:
    """Write the pages that the job asks for into the staging folder, and return their names.

    Products that are not staged are read from the output. The caller must hold its lock.

    Args:
        blocks: The folder of the blocks' states.
        ledger: The folder of the run's ledger, which holds its early warnings.
        record: The run's record, with the figures of its products.
        scenes: The scenes that the run used, among any others.
    """
    settings = record.settings["products"]
    names = page_names(Products(report=settings["report"], map=settings.get("map")))
    if not names:
        return []
    # A run without new scenes empties new_alerts.geojson, but the pages keep the last news.
    alerts = output.archive, alerts_archive_name(record.updated_run)
    if record.updated_run == record.run and output.staging.exists(ALERTS_FILE):
        alerts = output.staging, ALERTS_FILE
    files = ProductFiles((output.staging, output.root), record.files, alerts, record, ledger)
    totals = Totals(record.grid, record.areas_ha, record.monthly_ha)
    quicklooks = open_quicklooks(blocks, record)
    facts, pictures = _facts(record, scenes), seasonal_pictures(quicklooks)
    write_pages(output.staging, names, files, totals, facts, pictures, quicklooks)
    return names


def restage_pages(output: Output, manifest: Manifest) -> list[str]:
    """Stage the pages of a finished run again, after a review or a change in its warnings."""
    blocks, ledger = output.blocks(manifest.epoch), output.state / manifest.ledger
    return stage_pages(output, blocks, ledger, manifest.record, manifest.scenes)


def open_quicklooks(blocks: Folder, record: RunRecord) -> StoredQuicklooks:
    """Return the quicklooks in the folder of the blocks' states, up to the run's last scene."""
    folder = blocks / QUICKLOOKS_FOLDER
    return StoredQuicklooks(folder, record.grid, record.monitor_start, record.last_scene)


def _facts(record: RunRecord, scenes: Iterable[Scene]) -> RunFacts:
    used = set(record.scenes.used)
    acquisitions = group_acquisitions(scene for scene in scenes if scene.id in used)
    return RunFacts(
        title=record.title,
        first=acquisitions[0].day,
        last=record.last_scene,
        monitor_start=record.monitor_start,
        today=today() if record.follows_the_present else None,
        settings=record.settings,
        acquisitions=tuple((each.day, each.lead.cloud_percent) for each in acquisitions),
        skipped=record.scenes.skipped,
        notes=record.given_notes,
        run_notes=tuple(note for note in record.notes if note not in record.given_notes),
        lacks_forest_mask=not record.settings["area"].get("forest_mask"),
        warnings=record.warnings,
        stress=record.stress or {},
    )
