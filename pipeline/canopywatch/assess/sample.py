"""Draw a stratified random sample of the maps, ready to be labelled."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyogrio.errors
import pyogrio.raw
import shapely
import xarray as xr

from canopywatch.assess import builtup
from canopywatch.assess.estimators import Z_95
from canopywatch.assess.maps import ChangeMaps, open_maps
from canopywatch.assess.pixels import Reservoir, blocks_of, near
from canopywatch.core.geometry import to_lonlat
from canopywatch.core.grid import Window
from canopywatch.core.hashing import hash_keys
from canopywatch.display import Facts
from canopywatch.errors import InputError, OutputError
from canopywatch.io.scratch import scratch_folder
from canopywatch.io.storage import Folder
from canopywatch.io.tables import format_csv
from canopywatch.job.maps import MapsLike
from canopywatch.pages.gallery import render_gallery
from canopywatch.pages.staging import open_quicklooks
from canopywatch.products.publishing import save_files
from canopywatch.state.manifest import load_manifest
from canopywatch.state.output import Output, explaining_storage

STRATA = ("change", "buffer", "stable")
DEFAULT_PRECISION = 0.2
FEWEST_POINTS = 50
"""Each stratum gets at least so many points, so that its own accuracy is known too."""
MOST_POINTS = 100_000
MISSED_IN_BUFFER = 0.75
"""The share of missed change that is expected beside mapped change."""

_SUFFIXES = (".csv", ".gpkg")


@dataclass(frozen=True)
class Allocation:
    """How many points each of `STRATA` gets, for a wanted precision or for a fixed size."""

    precision: float | None
    size: int | None
    expected_accuracy: float

    def __post_init__(self) -> None:
        if self.precision is not None and self.size is not None:
            raise InputError("The precision sets the size of a sample. Give only one of the two.")
        for key in ("precision", "expected_accuracy"):
            if (share := getattr(self, key)) is not None and not 0 < share < 1:
                raise InputError(f"{key} = {share:g} is not between 0 and 1. For 20%, give 0.2.")
        fewest = 2 * len(STRATA)
        if self.size is not None and not fewest <= self.size <= MOST_POINTS:
            raise InputError(f"size = {self.size} is out of range. Give {fewest} to {MOST_POINTS}.")

    def points(self, pixels: np.ndarray) -> np.ndarray:
        """Return the number of points for strata of so many `pixels`."""
        if self.size is not None:
            return self._share_out(pixels, self.size, min(FEWEST_POINTS, self.size // len(STRATA)))
        if not pixels[0]:
            raise InputError(
                "The map shows no change, so no precision of its area can be planned. To look for "
                "missed change, give the number of points with --size."
            )
        wanted = self.precision or DEFAULT_PRECISION
        low, high = int(np.minimum(pixels, FEWEST_POINTS).sum()), MOST_POINTS
        if (best := self.precision_of(pixels, self._share_out(pixels, high))) > wanted:
            raise InputError(
                f"Change is so rare here that {high:,} points give a precision of only {best:.2g}, "
                f"not {wanted:g}. Ask for less, or give the number of points with --size."
            )
        while low < high:
            middle = (low + high) // 2
            if self.precision_of(pixels, self._share_out(pixels, middle)) <= wanted:
                high = middle
            else:
                low = middle + 1
        return self._share_out(pixels, low)

    def precision_of(self, pixels: np.ndarray, points: np.ndarray) -> float:
        """Return the expected 95% margin of the area of change, as a share of that area."""
        if not pixels[0]:
            return math.nan
        rates = self._rates(pixels)
        variance = pixels * (pixels - points) * rates * (1 - rates) / np.maximum(points, 1)
        return Z_95 * math.sqrt(variance.sum()) / float(pixels @ rates)

    def _rates(self, pixels: np.ndarray) -> np.ndarray:
        """Return the share of each stratum that is expected to have truly changed."""
        missed = (1 - self.expected_accuracy) * max(pixels[0], 1)
        beside = MISSED_IN_BUFFER if pixels[1] else 0
        rates = missed * np.array([beside, 1 - beside]) / np.maximum(pixels[1:], 1)
        return np.array([self.expected_accuracy, *np.minimum(rates, 0.5)])

    def _share_out(self, pixels: np.ndarray, size: int, fewest: int = FEWEST_POINTS) -> np.ndarray:
        """Give each stratum `fewest` points, and the rest where they lower the variance most."""
        rates = self._rates(pixels)
        deviations = pixels * np.sqrt(rates * (1 - rates))
        points = np.minimum(pixels, fewest)
        offers = [
            np.arange(have, min(most, size)) for have, most in zip(points, pixels, strict=True)
        ]
        gains = [s**2 / (offer * (offer + 1)) for s, offer in zip(deviations, offers, strict=True)]
        owners = np.repeat(range(len(pixels)), [len(offer) for offer in offers])
        best = np.argsort(-np.concatenate(gains), kind="stable")[: size - points.sum()]
        return points + np.bincount(owners[best], minlength=len(pixels))


@dataclass(frozen=True, repr=False)
class Sample(Facts):
    """What `draw_sample` wrote."""

    csv: Path
    geopackage: Path
    points: dict[str, int]
    """The number of points in each stratum."""
    stratum_ha: dict[str, float]
    expected_precision: float
    """The likely margin of the area of change, as a share of it, or NaN if none was planned."""
    built_up: bool = False
    pictures: Path | None = None
    """A page with each point's pictures and series, if the output has kept any."""

    def facts(self) -> tuple[str, dict[str, str]]:
        rows = {
            name.capitalize(): f"{count:,} points in {self.stratum_ha[name]:,.2f} ha"
            for name, count in self.points.items()
        }
        if not math.isnan(self.expected_precision):
            rows["Precision"] = f"about ± {self.expected_precision:.0%} of the area of change"
        rows["Files"] = f"{self.csv} and {self.geopackage.name}"
        if self.pictures:
            rows["Pictures"] = str(self.pictures)
        labels = "real, omitted or committed" if self.built_up else "change or stable"
        option = " with --built-up" if self.built_up else ""
        rows["Next"] = f"In either, write {labels} under reference; then assess it{option}."
        return f"A sample of {sum(self.points.values()):,} points", rows


def draw_sample(
    maps: MapsLike | xr.Dataset,
    path: str | Path = "sample",
    *,
    precision: float | None = None,
    size: int | None = None,
    expected_accuracy: float = 0.8,
    buffer_m: float = 60,
    built_up: bool = False,
    seed: int = 0,
    overwrite: bool = False,
    min_patch_ha: float | None = None,
) -> Sample:
    """Draw pixels at random from mapped change, a buffer around it, and the stable forest.

    Args:
        maps: A job, a job file, an output folder, an s3:// URL or a result of `detect`.
        path: The name of the files to write, or a folder for them. They are `path`.csv and
            `path`.gpkg for the labels, and `path`.html with pictures to label from.
        precision: The 95% margin wanted for the area of change, as a share of that area. The
            default is 0.2.
        size: The number of points, in place of a precision.
        expected_accuracy: A guess at user's and producer's accuracy, from 0 to 1. It affects only
            how many points each stratum gets.
        buffer_m: The width of the buffer, in metres from a patch's outline to a pixel's centre.
        built_up: Draw only from the gain in a comparison of two class maps, for
            `assess_built_up`. The default size is then 200.
        seed: The same seed and maps give the same points.
        overwrite: Whether to replace existing files. Those with labels are kept under `edited/`.
        min_patch_ha: The mapping unit of a result, as in `export`.
    """
    allocation = Allocation(precision, size, expected_accuracy)
    if built_up and precision is not None:
        raise InputError("A built-up sample is planned by its size. Give --size, not --precision.")
    if not 0 <= seed < 2**63:
        raise InputError(f"seed = {seed} is out of range. Give a whole number from 0 to 2⁶³ − 1.")
    targets = _targets(path, overwrite)
    with open_maps(maps, min_patch_ha) as source:
        return _draw(source, allocation, *targets, buffer_m=buffer_m, built_up=built_up, seed=seed)


def _draw(
    source: ChangeMaps,
    allocation: Allocation,
    csv: Path,
    geopackage: Path,
    *,
    buffer_m: float,
    built_up: bool,
    seed: int,
) -> Sample:
    buffered = partial(_strata, buffer=source.in_pixels(buffer_m, "buffer_m"))
    names, strata = (builtup.STRATA, builtup.gain_strata) if built_up else (STRATA, buffered)
    pixels = np.sum([[np.count_nonzero(mask) for mask in masks] for _, masks in strata(source)], 0)
    if not pixels.any():
        raise InputError(
            f"{source.name} shows no gain of the class. Check the order of the two maps."
            if built_up
            else f"{source.name} has no monitored pixel. Check the area and forest mask."
        )

    if built_up:
        counts = builtup.allocate(pixels, allocation.size or builtup.DEFAULT_POINTS)
    else:
        counts = allocation.points(pixels)
    reservoirs = [Reservoir(count, seed) for count in counts]
    for block, masks in strata(source):
        for reservoir, mask in zip(reservoirs, masks, strict=True):
            rows, cols = np.nonzero(mask)
            reservoir.offer(rows + block.row, cols + block.col)
    points, table = _table(source, names, reservoirs, seed)
    if built_up:
        del table["reference_date"]
    _write(points, table, source.grid.crs, csv, geopackage)
    used = {names[number]: number for number in np.flatnonzero(pixels)}
    return Sample(
        csv,
        geopackage,
        {name: int(counts[number]) for name, number in used.items()},
        {name: float(pixels[number] * source.grid.pixel_ha) for name, number in used.items()},
        math.nan if built_up else allocation.precision_of(pixels, counts),
        built_up,
        _write_pictures(source, table, csv.with_suffix(".html")),
    )


def _targets(path: str | Path, overwrite: bool) -> tuple[Path, Path]:
    if "://" in str(path):
        raise InputError("A sample is written to this machine. Give a path, such as sample.csv.")
    stem = Path(path).expanduser().absolute()
    if stem.is_dir():
        stem /= "sample"
    elif stem.suffix.lower() in _SUFFIXES:
        stem = stem.with_suffix("")
    csv, geopackage = (stem.with_name(stem.name + suffix) for suffix in _SUFFIXES)
    for target in (csv, geopackage):
        if target.exists() and not overwrite:
            raise InputError(
                f"{target} exists, and may hold labels. Give another name, or replace it with "
                "--overwrite."
            )
    return csv, geopackage


def _strata(maps: ChangeMaps, buffer: float) -> Iterator[tuple[Window, tuple[np.ndarray, ...]]]:
    """Yield each block with a boolean mask for each of `STRATA`. `buffer` is in pixels."""
    for block in blocks_of(maps.grid):
        frame = maps.frame(block, math.ceil(buffer))
        (monitored, changed), inner = maps.classes(frame), block.within(frame)
        close, rest = near(changed, buffer)[inner], (monitored & ~changed)[inner]
        yield block, (changed[inner], rest & close, rest & ~close)


def _table(
    maps: ChangeMaps, names: Sequence[str], reservoirs: list[Reservoir], seed: int
) -> tuple[np.ndarray, dict[str, Any]]:
    """Return the points and their columns, shuffled so that their order gives no stratum away."""
    grid = maps.grid
    rows, cols = (np.concatenate([r.kept[axis] for r in reservoirs]) for axis in ("rows", "cols"))
    order = np.argsort(hash_keys(rows, cols, seed + 2**63))
    strata = np.repeat(range(len(names)), [reservoir.size for reservoir in reservoirs])[order]
    x, y = grid.x[cols[order]], grid.y[rows[order]]
    points = shapely.points(x, y)
    lon, lat = shapely.get_coordinates(to_lonlat(points, grid)).T

    def same(value: object, dtype: Any = object) -> np.ndarray:
        return np.full(len(order), value, dtype)

    # Whole numbers survive a spreadsheet in any language; decimals often do not.
    x, y = (v.round().astype(np.int64) if grid.resolution >= 2 else v.round(4) for v in (x, y))
    areas = np.array([round(r.offered * grid.resolution**2) for r in reservoirs], np.int64)
    first, last = maps.period or (None, None)
    return points, {
        "id": np.arange(1, len(order) + 1),
        "reference": same(None),
        "reference_date": same(None, "datetime64[D]"),
        "note": same(None),
        "period_start": same(first, "datetime64[D]"),
        "period_end": same(last, "datetime64[D]"),
        "lon": lon,
        "lat": lat,
        "x": x,
        "y": y,
        "crs": same(grid.crs),
        "stratum": np.array(names, object)[strata],
        "stratum_m2": areas[strata],
    }


def _write_pictures(maps: ChangeMaps, table: dict[str, Any], page: Path) -> Path | None:
    """Write the page to label from. Only a run with its state has pictures."""
    output = Output(maps.folder)
    if not (manifest := load_manifest(output.state)):
        return None
    quicklooks = open_quicklooks(output.blocks(manifest.epoch), manifest.record)
    cols, rows = np.floor(~maps.grid.transform * (table["x"], table["y"])).astype(int)
    columns = (table["id"], rows, cols, table["lon"], table["lat"])
    points = list(zip(*(column.tolist() for column in columns), strict=True))
    if not (content := render_gallery(quicklooks, manifest.record.title, points)):
        return None
    with explaining_storage(f"Cannot write {page}", "Check its permissions and the free space."):
        save_files(Folder.at(page.parent), {page.name: content})
    return page


def _write(points: np.ndarray, table: dict[str, Any], crs: str, csv: Path, gpkg: Path) -> None:
    folder = Folder(str(csv.parent))
    try:
        with scratch_folder() as scratch:
            draft = scratch / "sample.gpkg"
            pyogrio.raw.write(
                str(draft),
                shapely.to_wkb(points),
                [*table.values()],
                [*table],
                geometry_type="Point",
                crs=crs,
                dataset_options={"VERSION": "1.2"},
            )
            sheet = format_csv({name: values.tolist() for name, values in table.items()})
            save_files(folder, {gpkg.name: draft.read_bytes(), csv.name: sheet})
    except (OSError, pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise OutputError(
            f"Cannot write the sample to {folder}: {error}. Check the path, its permissions and "
            "the free space."
        ) from error
