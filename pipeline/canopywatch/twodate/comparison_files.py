"""The files of `canopywatch compare`: what it adds to the products that every analysis has."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

import dask
import numpy as np
from dask.delayed import Delayed

from canopywatch import __version__
from canopywatch.core.grid import Window
from canopywatch.core.layers import Layer
from canopywatch.cube.alignment import blocks_of
from canopywatch.cube.images import GREEN, NEAR_INFRARED, RED, Image
from canopywatch.cube.windows import Dates, date_window
from canopywatch.display import patches_as_text
from canopywatch.errors import InputError, printable, redact
from canopywatch.io.storage import Folder
from canopywatch.job import Job, Products
from canopywatch.pages import RunFacts, write_report
from canopywatch.pages.quicklooks import Pictures
from canopywatch.products import Summary, write_item, write_products
from canopywatch.products.datasets import compute_layers
from canopywatch.products.publishing import WORK_FOLDER, publishing, recorded_files
from canopywatch.products.summary import (
    ALERTS_FILE,
    CHANGES_FILE,
    ITEM_FILE,
    OVERVIEW_FILE,
    REPORT_FILE,
)
from canopywatch.state.output import explaining_storage
from canopywatch.twodate.assumption import UNMAPPED_LOSS, assumption_warnings
from canopywatch.twodate.autochange import PLOT_CAPTION, threshold_plot
from canopywatch.twodate.comparison import Options, build_comparison
from canopywatch.twodate.fitting import FEW_BLOCKS

RECORD_FILE = "compare.json"
PLOT_FILE = "threshold.png"

_KIND = "compare"
_OTHER_FILES = (CHANGES_FILE, ALERTS_FILE, OVERVIEW_FILE, ITEM_FILE, REPORT_FILE, PLOT_FILE)
_DATE_IN_NAME = re.compile(r"(?<!\d)((?:19|20)\d\d)[-_.]?(\d\d)[-_.]?(\d\d)(?!\d)")
_UNDATED = "The images' dates are unknown, so there is no item.json. Give them with --dates."

_MAX_SIDE = 720
_COLOURINGS = (
    (("B11",), NEAR_INFRARED, RED),
    (RED, GREEN, ("B02",)),
    (NEAR_INFRARED, RED, GREEN),
    (("VV",), ("VH",), ("VV",)),
    (RED, ("NDVI",), RED),
)


@dataclass(frozen=True)
class ComparisonResult:
    """A comparison that has been written. It prints as the command's summary."""

    folder: Folder
    summary: Summary
    figures: dict[str, Any]
    """What the model found, such as its threshold."""
    notes: tuple[str, ...]
    warnings: tuple[str, ...] = ()
    """Reasons to doubt the maps."""

    def __str__(self) -> str:
        count, changed = self.summary.patch_count, self.summary.status_ha["confirmed"]
        lines = [f"Warning: {warning}" for warning in self.warnings]
        lines += [f"{changed:,.2f} ha changed, in {patches_as_text(count)}."]
        if candidates := self.figures.get("threshold_candidates"):
            listed = ", ".join(f"{value:g}" for value in candidates if value is not None)
            lines.append(f"Threshold {self.figures['threshold']:g}; {PLOT_FILE} shows {listed}.")
        return printable("\n".join([*lines, *self.notes, f"The maps are in {self.folder}"]))


class ComparisonFiles:
    """A comparison whose inputs and output have been checked. Nothing is computed until `write`."""

    def __init__(
        self,
        before: str,
        after: str,
        output: str,
        *,
        method: str = "autochange",
        job: Job | None = None,
        mask: str | None = None,
        seed: int = 0,
        min_patch_ha: float | None = None,
        dates: str | None = None,
        options: Options | None = None,
    ) -> None:
        products = job.products if job else Products()
        if min_patch_ha is not None:
            products = products.replace(min_patch_ha=min_patch_ha)
        self.products = products
        self.folder = _output_folder(output)
        self.dates = _dates(before, after, dates)
        self.labels = [
            text if date_window(text) else Path(redact(text)).name for text in (before, after)
        ]
        self.comparison = build_comparison(
            before, after, method, job=job, mask=mask, seed=seed, options=options or {}
        )
        _require_room(self.folder, self.comparison.layers)
        self.grid = self.comparison.images[0].grid("Writing the maps")
        given: dict[str, Any] = {"method": method, "before": before, "after": after, "mask": mask}
        given |= {"seed": seed, **(options or {}), "min_patch_ha": products.min_patch_ha}
        self.settings: dict[str, Any] = {
            key: value if isinstance(value, int | float) else _as_text(value)
            for key, value in given.items()
            if value is not None and value is not False
        }
        if job:
            self.settings |= {key: job.settings()[key] for key in ("area", "source")}

    @property
    def is_small(self) -> bool:
        """Whether starting worker processes would take longer than the work."""
        return self.comparison.images[0].data.npartitions <= FEW_BLOCKS

    def write(self) -> ComparisonResult:
        """Compute and write everything. A failure leaves what the folder held as it was."""
        with (
            explaining_storage(
                f"Cannot write to {self.folder}", "Check its permissions and free space."
            ),
            publishing(self.folder, _KIND, earlier=_listed_files(self.folder)) as staged,
        ):
            return self._stage(staged)

    def _stage(self, target: Folder) -> ComparisonResult:
        result, layers = self.comparison.result, self.comparison.layers
        lazy = {
            str(name): value.data.to_delayed(optimize_graph=False).item()
            for name, value in result.items()
            if "x" not in value.dims
        }
        shown = (
            small_pictures(self.comparison.images, self.labels) if self.products.report else None
        )
        source, (figures, pictures) = compute_layers(
            result, layers, self.grid, target / WORK_FOLDER / "blocks", beside=(lazy, shown)
        )
        summary = write_products(
            source,
            target,
            min_patch_ha=self.products.min_patch_ha,
            run=1,
            ledger=target / WORK_FOLDER / "ledger",
            previous_ledger=None,
        )
        plots = _write_plots(target, figures)
        warnings = assumption_warnings(float(figures.get(UNMAPPED_LOSS.name, 0)))
        title, notes = " to ".join(self.labels), () if self.dates else (_UNDATED,)
        dates: dict[str, Any] = {"first": None, "last": None}
        if self.dates:
            dates["first"], dates["last"] = self.dates
            write_item(target, summary, layers, name=title, **dates)
        if self.products.report:
            facts = RunFacts(
                title=title,
                settings=self.settings,
                notes=notes,
                warnings=warnings,
                figures=plots,
                **dates,
            )
            write_report(target, summary, facts, pictures)
        found = {name: _plain(value) for name, value in figures.items() if "histogram" not in name}
        record = {"version": __version__, "settings": self.settings, **found, **summary.to_dict()}
        files = [name for name in target.names() if name != WORK_FOLDER]
        text = json.dumps(record | {"warnings": warnings, "files": files}, indent=1)
        target.write(RECORD_FILE, text.encode() + b"\n")
        return ComparisonResult(self.folder, summary, found, notes, warnings)


def _output_folder(output: str) -> Folder:
    folder = Folder.at(output)
    if folder.is_local and Path(folder.url).is_file():
        raise InputError(f"{folder} is a file. Give a folder as the output.")
    return folder


def _listed_files(folder: Folder) -> set[str]:
    """Return the files of the comparison in `folder`, as its compare.json lists them."""
    with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
        return {RECORD_FILE, *map(str, json.loads(folder.read(RECORD_FILE))["files"])}
    return set()


def _require_room(folder: Folder, layers: Sequence[Layer]) -> None:
    """Refuse to replace a monitoring run's products, or the user's own files."""
    written = {*_OTHER_FILES, *(f"{layer.name}.tif" for layer in layers)}
    ours = _listed_files(folder) | recorded_files(folder, _KIND)
    if taken := sorted(written.intersection(folder.names()) - ours):
        raise InputError(
            f"{folder} holds {taken[0]}, which no comparison wrote, and it would be replaced. Give "
            "another folder with --output."
        )


def _write_plots(target: Folder, figures: dict[str, Any]) -> tuple[tuple[str, bytes], ...]:
    if "magnitude_histogram" not in figures:
        return ()
    plot = threshold_plot(
        figures["magnitude_histogram"], figures["threshold_candidates"], float(figures["threshold"])
    )
    target.write(PLOT_FILE, plot)
    return ((PLOT_CAPTION, plot),)


def _dates(before: str, after: str, stated: str | None) -> Dates | None:
    """Return the first and last day: as stated, or of the windows, or from the files' names."""
    if stated:
        if window := date_window(stated):
            return window
        raise InputError(f"--dates {stated} is not two dates. Write 2018-07-02/2019-07-17.")
    first, last = (date_window(text) or _named_date(text) for text in (before, after))
    return (first[0], last[1]) if first and last and first[0] <= last[1] else None


def _named_date(location: str) -> Dates | None:
    for match in _DATE_IN_NAME.finditer(Path(location).name):
        with suppress(ValueError):
            day = date(*map(int, match.groups()))
            return day, day
    return None


def _plain(values: np.ndarray) -> Any:
    """Convert an array to JSON's types, with None for NaN and infinity."""
    return np.where(np.isfinite(values), np.round(values, 6), np.array(None)).tolist()


def _as_text(value: object) -> str:
    return redact(", ".join(map(str, value)) if isinstance(value, tuple | list) else str(value))


def small_pictures(images: Sequence[Image], labels: Sequence[str]) -> Delayed | None:
    """Return lazy `Pictures` for the report, or None if no colouring suits both images."""
    for colouring in _COLOURINGS:
        bands = [[image.find(choices) for choices in colouring] for image in images]
        if None not in bands[0] + bands[1]:
            break
    else:
        return None
    step = -(-max(images[0].shape) // _MAX_SIDE)
    mosaics = []
    for image, shown in zip(images, bands, strict=True):
        parts = image.data.to_delayed(optimize_graph=False)[0]
        for place, block in blocks_of(image.data).items():
            parts[place] = dask.delayed(_thin, pure=True)(parts[place], shown, block, step)
        mosaics.append(dask.delayed(np.block, pure=True)(parts.tolist()))
    names = tuple(images[0].bands[band] for band in bands[0] if band is not None)
    return dask.delayed(_pair, pure=True)(*mosaics, names, *labels)


def _thin(chunk: np.ndarray, bands: list[int], block: Window, step: int) -> np.ndarray:
    return chunk[bands, -block.row % step :: step, -block.col % step :: step]


def _pair(
    before: np.ndarray, after: np.ndarray, bands: tuple[str, ...], first: str, second: str
) -> Pictures | None:
    """Return the two pictures, unless their units differ too much for one colour stretch."""
    sizes = [np.abs(picture[np.isfinite(picture)]) for picture in (before, after)]
    means = [size.mean() if size.size else 0 for size in sizes]
    return Pictures(before, after, bands, first, second) if max(means) < 3 * min(means) else None
