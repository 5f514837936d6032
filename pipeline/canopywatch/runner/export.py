"""`export`: the products of a run, written from a result of `detect` and without any state."""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from pathlib import Path, PurePath
from typing import Any

import xarray as xr
from dask.delayed import Delayed

from canopywatch import __version__
from canopywatch.core.dates import today
from canopywatch.core.plausibility import map_warnings
from canopywatch.core.record import area_title
from canopywatch.cube.origin import origin_of, recorded_origin
from canopywatch.display import Facts, patches_as_text
from canopywatch.errors import InputError, redact_values
from canopywatch.fieldwork.marked_tables import LAYER_FILES, finish_tables
from canopywatch.io.storage import Folder
from canopywatch.job import Products
from canopywatch.job.maps import EXPORT_FILE, RUN_FILE, output_folder
from canopywatch.pages.content import RunFacts, Totals
from canopywatch.pages.findings import ProductFiles
from canopywatch.pages.quicklooks import cube_pictures
from canopywatch.pages.saving import page_names, write_pages
from canopywatch.products import Summary, open_output, write_item, write_products
from canopywatch.products.publishing import WORK_FOLDER, publishing, recorded_files
from canopywatch.products.results import ResultLayers, products_of
from canopywatch.products.summary import ALERTS_FILE, ITEM_FILE
from canopywatch.state.format import STATE_FOLDER
from canopywatch.state.output import explaining_storage

_KIND = "export"
_DAYS = ("history_start", "monitor_start", "end")


@dataclass(frozen=True, repr=False)
class Export(Facts):
    """What `export` wrote. It serves as the path of its folder, wherever maps are asked for."""

    folder: Folder
    summary: Summary
    min_patch_ha: float
    warnings: tuple[str, ...]
    """Reasons to doubt the maps."""
    notes: tuple[str, ...]

    def __fspath__(self) -> str:
        return self.folder.url

    def open(self) -> xr.Dataset:
        """Open the layers lazily, with the mapping unit applied."""
        return open_output(self.folder.url)

    def facts(self) -> tuple[str, dict[str, str]]:
        changed, count = self.summary.status_ha["confirmed"], self.summary.patch_count
        rows = {f"Warning {n}": warning for n, warning in enumerate(self.warnings, 1)}
        rows["Confirmed"] = f"{changed:,.2f} ha in {patches_as_text(count)}"
        rows["Mapping unit"] = f"{self.min_patch_ha:g} ha"
        rows["Grid"] = str(self.summary.grid)
        rows |= {f"Note {n}": note for n, note in enumerate(self.notes, 1)}
        return f"Exported to {self.folder}", rows


def export(
    result: xr.Dataset,
    folder: str | Path,
    *,
    min_patch_ha: float | None = None,
    products: Products | Mapping[str, Any] | None = None,
) -> Export:
    """Write the maps, patches, alerts and pages of a result, as a first run would.

    Each chunk is computed once, on the current Dask client if there is one. Exporting again
    replaces the files and keeps your edits, but numbers the patches anew, since there is no state.

    Args:
        result: A result of `detect`, or a part of one, lazy or computed.
        folder: A folder or an s3:// URL. It must not be the output of a run.
        min_patch_ha: The mapping unit. The default is that of the job behind the result, or else
            0.1.
        products: Keys of a job's [products] table, such as `stands`, `title` or `report`. They
            take the place of those of the job behind the result.
    """
    found, table = ResultLayers.of(result), products_of(result, products, min_patch_ha)
    days, target = _days_of(result), output_folder(folder)
    with explaining_storage(f"Cannot write to {target}", "Check its permissions and free space."):
        _require_room(target, found, table)
        with publishing(target, _KIND, earlier=_listed_files(target)) as staged:
            return _stage(result, found, table, days, target, staged)


def _days_of(result: xr.Dataset) -> tuple[date, date, date]:
    """Return the days of a result's first scene, of the start of monitoring and of its end."""
    try:
        first, start, last = (date.fromisoformat(str(result.attrs[key])) for key in _DAYS)
    except (KeyError, ValueError):
        raise InputError(
            f"The result lacks the attributes that tell its period: {', '.join(_DAYS)}. Restore "
            "those that detect gave it, with .assign_attrs(). For an output, give its folder."
        ) from None
    return first, start, max(start, last)


def _require_room(target: Folder, found: ResultLayers, table: Products) -> None:
    """Refuse to replace a run's products, or main files that no export wrote."""
    if target.is_local and Path(target.url).is_file():
        raise InputError(f"{target} is a file. Give a folder to export to.")
    present = set(target.names())
    if present & {RUN_FILE, STATE_FOLDER}:
        raise InputError(
            f"{target} is the output of a run, whose maps would no longer match its state. Export "
            "to another folder."
        )
    written = {*(f"{layer.name}.tif" for layer in found.layers), ITEM_FILE, *page_names(table)}
    written.update(LAYER_FILES if table.stands else LAYER_FILES[:1])
    # A user's own stands.gpkg may lie here, so only the files that an export listed are its own.
    ours = recorded_files(target, _KIND) | _listed_files(target)
    if taken := sorted(written & present - ours):
        raise InputError(
            f"{target} holds {taken[0]}, which no export wrote, and it would be replaced. Export "
            "to another folder."
        )


def _listed_files(folder: Folder) -> set[str]:
    """Return the files that export.json lists, since a copied folder may lack the hidden record."""
    with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
        return {EXPORT_FILE, *map(str, json.loads(folder.read(EXPORT_FILE))["files"])}
    return set()


def _stage(
    result: xr.Dataset,
    found: ResultLayers,
    table: Products,
    days: tuple[date, date, date],
    target: Folder,
    staged: Folder,
) -> Export:
    """Write into `staged` all files of an export that will be published in `target`."""
    (first, start, last), origin, grid = days, recorded_origin(result), found.grid
    stands, pages, work = found.read_stands(table), page_names(table), staged / WORK_FOLDER
    shown = _pictures(result, start) if pages else None
    source, pictures = found.compute(work / "blocks", beside=shown)
    is_current = origin.job and (origin.job.period.end or date.max) >= today()
    current = today() if is_current else None
    summary = write_products(
        source,
        staged,
        min_patch_ha=table.min_patch_ha,
        run=1,
        ledger=work / "ledger",
        previous_ledger=None,
        stands=stands,
        day=current or last,
        # The workers of a cluster need not see the folder.
        scheduler="threads",
    )
    finish_tables(staged, summary.files, [], grid)
    name = PurePath(target.url).name
    write_item(staged, summary, found.layers, name=name, first=start, last=last)
    settings = _settings(result, table, target)
    warnings = tuple(map_warnings(summary.status_ha, summary.monthly_ha, grid.pixel_ha))
    notes = (*found.notes, *(stands.notes if stands else ()))
    if pages:
        passes = origin.spec.acquisitions() if origin.spec else ()
        facts = RunFacts(
            title=area_title(settings),
            first=first,
            last=last,
            monitor_start=start,
            today=current,
            settings=settings,
            acquisitions=tuple((each.day, each.lead.cloud_percent) for each in passes),
            notes=notes,
            lacks_forest_mask=bool(origin.job and not origin.job.area.forest_mask),
            warnings=warnings,
        )
        files = ProductFiles(
            (staged,), summary.files, (staged, ALERTS_FILE), ledger=work / "ledger"
        )
        totals = Totals(grid, summary.status_ha, summary.monthly_ha)
        write_pages(staged, pages, files, totals, facts, pictures)
    names = [file for file in staged.names() if file != WORK_FOLDER]
    record = {"version": __version__, "settings": settings, **summary.to_dict()}
    record |= {"warnings": warnings, "notes": notes, "files": names}
    staged.write(EXPORT_FILE, json.dumps(record, indent=1).encode() + b"\n")
    return Export(target, summary, table.min_patch_ha, warnings, notes)


def _pictures(result: xr.Dataset, start: date) -> Delayed | None:
    """Return lazy pictures of the result's ground, if it is unchanged from a job's cube."""
    origin = origin_of(result)
    if not origin or not origin.spec or not isinstance(origin.cube, xr.Dataset):
        return None
    return cube_pictures(origin.cube.sel(y=result["y"].values, x=result["x"].values), start)


def _settings(result: xr.Dataset, table: Products, target: Folder) -> dict[str, Any]:
    """Return what is known of how a result was made, under the keys of a job file."""
    job = recorded_origin(result).job
    known = job.settings() if job else {}
    settings: dict[str, Any] = {key: known[key] for key in ("area", "source") if key in known}
    settings["period"] = {key: str(result.attrs[key]) for key in _DAYS}
    tables = {"detector": result.attrs.get("detector", "{}"), "products": table.model_dump_json()}
    settings |= {key: redact_values(json.loads(tables[key])) for key in tables}
    return {"output": target.url} | settings
