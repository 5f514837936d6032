"""A job's whole cube as a lazy xarray Dataset, each chunk of which is loaded like a block."""

import math
from dataclasses import dataclass
from itertools import pairwise

import dask
import dask.array as da
import numpy as np
import rioxarray  # noqa: F401  (adds .rio)
import xarray as xr

from canopywatch.core.cells import CORNER_ATTRIBUTE
from canopywatch.core.grid import Layout, Window
from canopywatch.core.layers import COVER, Status
from canopywatch.core.observations import read_fine
from canopywatch.core.scenes import Acquisition
from canopywatch.core.signals import QUALITY
from canopywatch.cube.loading import BlockLoader, correct_topography, describe
from canopywatch.cube.origin import Origin, with_origin
from canopywatch.cube.specification import CubeSpec
from canopywatch.display import get_logger
from canopywatch.errors import InputError, UnreadableScenesError
from canopywatch.job import Job

logger = get_logger(__name__)

CHUNK_PIXELS, CHUNK_DATES = 512, 16
MAX_CHUNKS = 5_000_000


@dataclass(frozen=True)
class _Chunks:
    """The cube's specification and chunks. They are one key of the graph, so are sent once."""

    spec: CubeSpec
    acquisitions: list[Acquisition]
    row_edges: tuple[int, ...]
    col_edges: tuple[int, ...]

    def frame(self, row: int, col: int) -> Window:
        (top, bottom), (left, right) = self.row_edges[row : row + 2], self.col_edges[col : col + 2]
        return Window(top, left, bottom - top, right - left)

    def loader(self, chunk: tuple[int, ...], cover: np.ndarray) -> BlockLoader:
        acquisitions = self.acquisitions[chunk[0] * CHUNK_DATES :][:CHUNK_DATES]
        return BlockLoader(self.spec, self.frame(*chunk[1:]), acquisitions, cover == Status.STABLE)


def lazy_cube(
    spec: CubeSpec, *, chunk_size: int | None = None, job: Job | None = None
) -> xr.Dataset:
    """Return a float32 (time, y, x) variable per band, NaN where masked or outside the forest.

    `origin_of` the cube gives `spec` and `job` back.
    """
    placement, grid, acquisitions = spec.placement, spec.grid, spec.acquisitions()
    # Chunks hold whole coarse pixels, so they may reach a pixel beyond the grid.
    whole = Window(0, 0, *grid.shape)
    outer = placement.frame(whole)
    layout = placement.layout(chunk_size or min(CHUNK_PIXELS, spec.largest_block))
    _check_chunks(layout, len(acquisitions), len(spec.bands))
    rows = (outer.row, *layout.row_edges[1:-1], outer.row + outer.height)
    cols = (outer.col, *layout.col_edges[1:-1], outer.col + outer.width)
    plan = dask.delayed(_Chunks(spec, acquisitions, rows, cols), traverse=False, pure=True)

    sizes = tuple(tuple(b - a for a, b in pairwise(edges)) for edges in (rows, cols))
    mask_sizes = (tuple(size // placement.factor(QUALITY) for size in axis) for axis in sizes)
    (dates,) = da.core.normalize_chunks(CHUNK_DATES, (len(acquisitions),))
    cover = da.map_blocks(_cover, plan, chunks=sizes, meta=np.empty((0, 0), np.uint8))
    # Only its chunks matter: they tell each task which dates are its own.
    slots = da.zeros((len(acquisitions), 1, 1), dtype=bool, chunks=(dates, 1, 1))
    clear = da.map_blocks(
        _clear, slots, cover, plan, chunks=(dates, *mask_sizes), meta=np.empty((0, 0, 0), bool)
    )
    inner = (..., *whole.within(outer))
    meta = np.empty((0, 0, 0), np.float32)
    variables = {
        band: (
            ("time", "y", "x"),
            da.map_blocks(_band, clear, cover, plan, band, chunks=(dates, *sizes), meta=meta)[
                inner
            ],
        )
        for band in spec.bands
    }
    times, sensors, orbits = describe(acquisitions)
    coords = {
        "time": times,
        "y": grid.y,
        "x": grid.x,
        "sensor": ("time", sensors),
        "orbit": ("time", orbits),
        COVER: (("y", "x"), cover[inner]),
    }
    corner = grid.transform * placement.anchor[::-1]
    attrs = {"speckle_window": spec.speckle_window, CORNER_ATTRIBUTE: list(corner)}
    cube = xr.Dataset(variables, coords, attrs)
    cube.rio.write_crs(grid.crs, inplace=True).rio.write_transform(grid.transform, inplace=True)
    return with_origin(cube, Origin(spec, job, whole))


def _check_chunks(layout: Layout, dates: int, bands: int) -> None:
    blocks = (len(layout.row_edges) - 1) * (len(layout.col_edges) - 1)
    if (count := blocks * math.ceil(dates / CHUNK_DATES) * bands) > MAX_CHUNKS:
        raise InputError(
            f"The cube would have {count:,} chunks, and the limit is {MAX_CHUNKS:,}. Open a "
            "smaller area, fewer bands or a preview, or use run, which works block by block."
        )


def _cover(chunks: _Chunks, block_id: tuple[int, ...] = ()) -> np.ndarray:
    return chunks.spec.cover(chunks.frame(*block_id))


def _clear(
    _slot: np.ndarray, cover: np.ndarray, chunks: _Chunks, block_id: tuple[int, ...] = ()
) -> np.ndarray:
    loader = chunks.loader(block_id, cover)
    clear = loader.clear()
    _report(loader)
    return clear


def _band(
    clear: np.ndarray, cover: np.ndarray, chunks: _Chunks, band: str, block_id: tuple[int, ...] = ()
) -> np.ndarray:
    loader = chunks.loader(block_id, cover)
    series = loader.band(band, clear)
    values = read_fine(correct_topography(series, loader.spec, loader.frame, loader.acquisitions))
    _report(loader)
    return np.ascontiguousarray(np.where(loader.forest, values, np.float32(np.nan)))


def _report(loader: BlockLoader) -> None:
    """Warn of the files that failed, and raise for those that the cube cannot do without.

    A lazy cube can keep no record, nor tell an outage. So unless the job says "skip", a broken
    scene is passed over only where another of the same acquisition and tile stands in for it.
    """
    failed = {failure.scene: failure for failure in loader.failures}
    for acquisition in loader.acquisitions:
        whole = {scene.tile for scene in acquisition.scenes if scene.id not in failed}
        for scene in acquisition.scenes:
            may_mask = loader.spec.sources[scene.source].on_unreadable == "skip"
            if scene.id in failed and not may_mask and scene.tile not in whole:
                raise UnreadableScenesError((failed[scene.id],))
    for failure in loader.failures:
        logger.warning("Left out, as on_unreadable allows: %s", failure)
