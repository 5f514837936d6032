"""What a job's cube consists of: its grid, its scenes, and its division into blocks."""

from __future__ import annotations

import math
import threading
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np
import shapely
from pyproj import CRS
from rasterio.warp import transform_bounds

from canopywatch.core.cells import CELL_PIXELS, Cells
from canopywatch.core.crs import CrsKey, utm_epsg
from canopywatch.core.grid import Bounds, Grid, Layout, Window
from canopywatch.core.layers import Status
from canopywatch.core.quality import EXTRA_MASKS, MASK_BANDS
from canopywatch.core.scenes import Acquisition, Asset, Scene, group_acquisitions
from canopywatch.core.signals import QUALITY, Signal
from canopywatch.cube.forest import Forest
from canopywatch.cube.region import Region
from canopywatch.cube.terrain import Terrain
from canopywatch.errors import InputError
from canopywatch.io.remote import Cache
from canopywatch.job import Job, Source

MAX_PIXELS = 10**11
MAX_BLOCKS = 10**6
_ROUNDING = 1e-4
"""An edge closer to the lattice than this share of a pixel counts as lying on it."""

_MOST_SAMPLES = 4096
"""The most pixels of a file across a block. They are all in memory while they are averaged."""
# A prepared geometry builds its index on first use, which two threads must not do at once.
_outline_lock = threading.Lock()


@dataclass(frozen=True)
class Placement:
    """A job's grid, and how it lies on the pixels and tiles of the scenes' files."""

    grid: Grid
    anchor: tuple[int, int]
    """The row and column of the scenes' corner, where their 20 m pixels and tiles begin."""
    coarse: tuple[str, ...]
    """The bands that are read and filtered at twice the grid's pixel size."""

    def factor(self, band: str) -> int:
        return 2 if band in self.coarse else 1

    @property
    def cells(self) -> Cells:
        """The grid's cells, within which pixels are each other's control."""
        return Cells.of_grid(self.grid.shape, self.anchor)

    def frame(self, block: Window, halo: int = 0, whole_cells: bool = False) -> Window:
        """Return what must be read for `block`: its cells, its halo, and whole coarse pixels."""
        if whole_cells:
            block = self.cells.around(block, self.grid.shape)
        return block.pad(halo).snap(2, self.anchor)

    def layout(self, block_size: int, whole_cells: bool = False) -> Layout:
        """Cut the grid into blocks that follow the tiles of the scenes' files.

        With `whole_cells`, a strip along the grid's edge joins the blocks whose cells it shares.
        """
        if (count := self.grid.height * self.grid.width // block_size**2) > MAX_BLOCKS:
            raise InputError(
                f"The area makes {count:,} blocks of {block_size} pixels a side, and the limit is "
                f"{MAX_BLOCKS:,}. Set a larger block_size under [compute], or split the area."
            )
        row_edges, col_edges = (
            (0, *range(start % block_size or block_size, size, block_size), size)
            for start, size in zip(self.anchor, self.grid.shape, strict=True)
        )
        if whole_cells and block_size % CELL_PIXELS == 0:
            cells, (height, width) = self.cells, self.grid.shape
            row_edges = tuple(edge for edge in row_edges if edge in (0, *cells.rows, height))
            col_edges = tuple(edge for edge in col_edges if edge in (0, *cells.cols, width))
        return Layout(self.grid, row_edges, col_edges)


def place(job: Job, region: Region, scenes: Sequence[Scene]) -> Placement:
    """Lay the grid on the pixels of the first source's history, so later scenes never move it."""
    history = [scene for scene in scenes if scene.day < job.period.monitor_start]
    own = [scene for scene in history if scene.source == 0]
    own = own or [scene for scene in scenes if scene.source == 0]
    assets = [asset for scene in own for asset in scene.assets.values()]
    epsg = region.epsg or _best_crs(region, assets)
    resolution = job.area.resolution or _finest(assets)
    check_size(region, resolution)

    corners = Counter(
        (asset.bounds[0], asset.bounds[3])
        for asset in (
            scene.assets.get(QUALITY) or next(iter(scene.assets.values())) for scene in own
        )
        if asset.epsg == epsg
    )
    x, y = min(corners, key=lambda corner: (-corners[corner], corner), default=(0.0, 0.0))
    west, south, east, north = region.in_crs(epsg).bounds
    left, top = (math.floor(way / resolution + _ROUNDING) for way in (west - x, y - north))
    right, bottom = (math.ceil(way / resolution - _ROUNDING) for way in (east - x, y - south))
    grid = Grid(
        epsg,
        round(x + left * resolution, 8),
        round(y - top * resolution, 8),
        resolution,
        max(bottom - top, 1),
        max(right - left, 1),
    )
    return Placement(grid, (-top, -left), _coarse_bands(own, resolution))


def check_size(region: Region, resolution: float) -> None:
    width, height = (1000 * side / resolution for side in region.extent_km)
    if width * height > MAX_PIXELS:
        raise InputError(
            f"The area has {width:,.0f} × {height:,.0f} pixels of {resolution:g} m, and the limit "
            f"is {MAX_PIXELS:,}. Split it into several jobs, or set a coarser resolution."
        )


def _best_crs(region: Region, assets: Sequence[Asset]) -> int:
    """Return the CRS whose scenes cover most of the area, and of equals the nearest to it."""
    footprints = defaultdict(set)
    for asset in assets:
        if asset.epsg:
            footprints[asset.epsg].add(asset.bounds)
    ranks = {}
    for epsg, boxes in footprints.items():
        if _is_metric(epsg):
            try:
                outline = region.in_crs(epsg)
            except InputError:
                continue
            covered = shapely.union_all([shapely.box(*box) for box in boxes]).intersection(outline)
            off_centre = abs(outline.centroid.x - 500_000)
            ranks[epsg] = (-round(covered.area / outline.area, 2), off_centre, epsg)
    if not ranks and any(_is_metric(crs) for crs in {asset.wkt for asset in assets} if crs):
        # The maps need a CRS with a code.
        return utm_epsg(*region.lonlat.representative_point().coords[0])
    if not ranks:
        raise InputError(
            "The scenes' CRS is not in metres, or does not reach over the area. Set crs under "
            "[area] to a projected CRS for the maps."
        )
    return min(ranks, key=ranks.__getitem__)


def _is_metric(crs: CrsKey) -> bool:
    return CRS(crs).axis_info[0].unit_name == "metre"


def _finest(assets: Sequence[Asset]) -> float:
    metric = set(filter(_is_metric, {asset.crs for asset in assets}))
    if not metric:
        raise InputError("The scenes' pixels are not in metres. Set resolution under [area].")
    return round(min(asset.resolution for asset in assets if asset.crs in metric), 6)


def _coarse_bands(scenes: Sequence[Scene], resolution: float) -> tuple[str, ...]:
    finest: dict[str, float] = {}
    for scene in scenes:
        for band, asset in scene.assets.items():
            if band not in EXTRA_MASKS:
                finest[band] = min(asset.resolution, finest.get(band, math.inf))
    coarse = sorted(band for band, size in finest.items() if math.isclose(size, 2 * resolution))
    # A finer cloud mask would make the four pixels differ.
    return tuple(coarse) if QUALITY in coarse else ()


@dataclass(frozen=True)
class CubeSpec:
    """All that is needed to read any window of a job's cube. It is sent to the workers."""

    placement: Placement
    outline: shapely.Geometry
    """The area's outline, in the grid's CRS."""
    forest: Forest
    sources: tuple[Source, ...]
    terrains: tuple[Terrain | None, ...]
    bands: tuple[str, ...]
    scenes: tuple[Scene, ...]
    preview: bool = False
    """Whether to read the files' overviews instead of averaging their pixels."""
    own_indices: Mapping[str, Signal] = field(default_factory=dict, hash=False)
    """The job's own indices, which the observations of a block compute from its bands."""
    auxiliary_bands: tuple[str, ...] = ()
    """Those of `bands` that no signal needs. A scene that lacks them is still used."""
    cache: Cache | None = None
    """Where the workers keep the pieces of scenes that they fetch."""

    @property
    def watched_bands(self) -> tuple[str, ...]:
        """The bands that the signals need."""
        return tuple(band for band in self.bands if band not in self.auxiliary_bands)

    @property
    def grid(self) -> Grid:
        return self.placement.grid

    @property
    def speckle_window(self) -> int:
        radar = (scene.source for scene in self.scenes if scene.sensor == "radar")
        return self.sources[min(radar, default=0)].speckle_window

    @property
    def largest_block(self) -> int:
        """The largest side of a block. It is smaller where each pixel averages many of a file's."""
        sizes = (asset.resolution for scene in self.scenes for asset in scene.assets.values())
        finest = min((size for size in sizes if size > 0.1), default=self.grid.resolution)
        samples = 1 if self.preview else self.grid.resolution / finest
        return max(2 ** math.floor(math.log2(_MOST_SAMPLES / samples)), 16)

    def touches(self, block: Window) -> bool:
        with _outline_lock:
            shapely.prepare(self.outline)
            return bool(self.outline.intersects(shapely.box(*self.grid.crop(block).bounds)))

    def acquisitions(self, window: Window | None = None) -> list[Acquisition]:
        """Return the acquisitions over `window` or the grid, each with only its scenes there."""
        grid = self.grid.crop(window) if window else self.grid
        # A cloud in the next tile may be buffered into this window.
        reach = max(2 * source.mask_closing_m + source.mask_buffer_m for source in self.sources)
        west, south, east, north = np.add(grid.bounds, np.multiply([-1, -1, 1, 1], 2 * reach))
        boxes = self._footprints.T
        near = (boxes[0] < east) & (boxes[2] > west) & (boxes[1] < north) & (boxes[3] > south)
        ids = {id(self.scenes[number]) for number in np.flatnonzero(near)}
        parts = ((one, [s for s in one.scenes if id(s) in ids]) for one in self._all_passes)
        return [replace(one, scenes=tuple(scenes)) for one, scenes in parts if scenes]

    def cover(self, frame: Window) -> np.ndarray:
        """Return uint8 (y, x) statuses: STABLE in forest, NOT_FOREST, or NO_DATA off the area."""
        cover = np.full(frame.shape, Status.NO_DATA, np.uint8)
        inner = frame.overlap(Window(0, 0, *self.grid.shape))
        if inner and self.touches(inner):
            grid = self.grid.crop(inner)
            part = np.where(self.forest.read(grid), Status.STABLE, Status.NOT_FOREST)
            x, y = grid.x.round(6), grid.y.round(6)
            with _outline_lock:
                if not self.outline.covers(shapely.box(x[0], y[-1], x[-1], y[0])):
                    part[~shapely.intersects_xy(self.outline, x, y[:, np.newaxis])] = Status.NO_DATA
            cover[inner.within(frame)] = part
        return cover

    @cached_property
    def _all_passes(self) -> list[Acquisition]:
        return group_acquisitions(self.scenes)

    @cached_property
    def _footprints(self) -> np.ndarray:
        """Each scene's bounds in the grid's CRS."""
        first_assets = (next(iter(scene.assets.values())) for scene in self.scenes)
        boxes = [bounds_in(self.grid.epsg, asset.crs, asset.bounds) for asset in first_assets]
        return np.reshape(boxes, (-1, 4))


@lru_cache(maxsize=4096)
def bounds_in(epsg: int, own_crs: CrsKey, bounds: Bounds) -> Bounds:
    """Return a box in `epsg` that holds all of `bounds`."""
    if own_crs == epsg:
        return bounds
    west, south, east, north = transform_bounds(own_crs, epsg, *bounds)
    return west - 100, south - 100, east + 100, north + 100


def with_only_bands(
    scenes: Sequence[Scene], bands: Sequence[str], auxiliary: Sequence[str] = ()
) -> tuple[Scene, ...]:
    """Return the scenes that have any of `bands`, with only those, `auxiliary` and their masks."""
    kept = (*bands, *auxiliary, *MASK_BANDS)
    return tuple(
        replace(scene, assets={band: scene.assets[band] for band in kept if band in scene.assets})
        for scene in scenes
        if any(band in scene.assets for band in bands)
    )
