"""Where the output grid lies: on the scenes' own pixels, and cut along their files' tiles."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import shapely
from pyproj import CRS

from canopywatch.errors import InputError
from canopywatch.geo.area import Region
from canopywatch.grid import Grid, Layout, Window
from canopywatch.job import Job
from canopywatch.scenes import Asset, Scene
from canopywatch.signals import QUALITY

MAX_PIXELS = 10**11
MAX_BLOCKS = 10**6
_ROUNDING = 1e-4
"""Of a pixel: an edge this near the lattice lies on it."""


@dataclass(frozen=True)
class Placement:
    grid: Grid
    anchor: tuple[int, int]
    """The row and column of the scenes' corner, where their 20 m pixels and tiles begin."""
    coarse: tuple[str, ...]
    """The bands that are read and filtered at twice the grid's pixel size."""

    def factor(self, band: str) -> int:
        return 2 if band in self.coarse else 1

    def frame(self, block: Window, halo: int = 0) -> Window:
        """What must be read for `block`: its halo, and whole coarse pixels."""
        return block.pad(halo).snap(2, self.anchor)

    def layout(self, block_size: int) -> Layout:
        if (count := self.grid.height * self.grid.width // block_size**2) > MAX_BLOCKS:
            raise InputError(
                f"The area makes {count:,} blocks of {block_size} pixels a side, and the limit is "
                f"{MAX_BLOCKS:,}. Set a larger block_size under [compute], or split the area."
            )
        row_edges, col_edges = (
            (0, *range(start % block_size or block_size, size, block_size), size)
            for start, size in zip(self.anchor, self.grid.shape, strict=True)
        )
        return Layout(self.grid, row_edges, col_edges)


def place(job: Job, region: Region, scenes: Sequence[Scene]) -> Placement:
    """The grid of the first source. Only its history counts, so later scenes never move it."""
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
    """The CRS whose scenes cover most of the area; of equals, the one centred nearest to it."""
    footprints = defaultdict(set)
    for asset in assets:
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
    if not ranks:
        raise InputError(
            "The scenes' CRS is not in metres, or does not reach over the area. Set crs under "
            "[area] to a projected CRS for the maps."
        )
    return min(ranks, key=ranks.__getitem__)


def _is_metric(epsg: int) -> bool:
    return CRS.from_epsg(epsg).axis_info[0].unit_name == "metre"


def _finest(assets: Sequence[Asset]) -> float:
    metric = {epsg for epsg in {asset.epsg for asset in assets} if _is_metric(epsg)}
    if not metric:
        raise InputError("The scenes' pixels are not in metres. Set resolution under [area].")
    return round(min(asset.resolution for asset in assets if asset.epsg in metric), 6)


def _coarse_bands(scenes: Sequence[Scene], resolution: float) -> tuple[str, ...]:
    finest: dict[str, float] = {}
    for scene in scenes:
        for band, asset in scene.assets.items():
            finest[band] = min(asset.resolution, finest.get(band, math.inf))
    coarse = sorted(band for band, size in finest.items() if math.isclose(size, 2 * resolution))
    # A finer cloud mask would make the four pixels differ.
    return tuple(coarse) if QUALITY in coarse else ()
