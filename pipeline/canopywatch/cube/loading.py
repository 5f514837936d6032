"""Loading the cube of one block: stackstac's stacks of scenes, masked and mosaicked.

The cloud masks come first, so that a band is read only on dates that show clear forest.
"""

import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from typing import cast

import dask.array as da
import numpy as np
import xarray as xr
from rasterio.io import DatasetReader

from canopywatch.core.grid import Grid, Window
from canopywatch.core.observations import Codes, Floats, Observations, Series, block_cube
from canopywatch.core.quality import EXTRA_MASKS, MASK_BANDS, UNSEEN
from canopywatch.core.scenes import Acquisition, Asset, Scene
from canopywatch.core.signals import QUALITY
from canopywatch.cube import encoding, masks
from canopywatch.cube.offset import settle
from canopywatch.cube.specification import CubeSpec
from canopywatch.cube.stacking import NarrowTypeError, stack_scenes
from canopywatch.cube.terrain import TopographicCorrection
from canopywatch.cube.tiles import TileCache
from canopywatch.errors import ReadFailure, UnreadableScenesError
from canopywatch.io.rasters import read_raster, with_usable_crs
from canopywatch.io.remote import ACCESS, RetryPolicy, UnreadableFileError
from canopywatch.io.resampling import sample_nearest
from canopywatch.job import Source


def load_cube(
    spec: CubeSpec,
    frame: Window,
    acquisitions: Sequence[Acquisition],
    forest: np.ndarray,
    tiles: TileCache | None = None,
) -> xr.Dataset:
    """Read every band of `acquisitions` in `frame` into a `block_cube`.

    `forest` is a bool (y, x) array of the pixels that matter. If any scene cannot be read,
    `UnreadableScenesError` is raised.
    """
    loader = BlockLoader(spec, frame, acquisitions, forest, tiles)
    clear = loader.clear()
    bands = {band: loader.band(band, clear) for band in spec.bands}
    if loader.failures:
        raise UnreadableScenesError(tuple(sorted(loader.failures)))
    return block_cube(*describe(acquisitions), forest, bands)


def as_observations(
    cube: xr.Dataset, spec: CubeSpec, frame: Window, acquisitions: Sequence[Acquisition]
) -> Observations:
    """Prepare a loaded cube for a detector, with the topographic correction if the job has one."""
    observations = Observations.from_cube(cube)
    corrected = {
        band: correct_topography(series, spec, frame, acquisitions)
        for band, series in observations.variables.items()
    }
    cells = spec.placement.cells.within(frame)
    return replace(observations, variables=corrected, cells=cells, own_indices=spec.own_indices)


def read_observations(
    spec: CubeSpec, frame: Window, acquisitions: Sequence[Acquisition], forest: np.ndarray
) -> Observations:
    """Do `load_cube` and `as_observations` in one step."""
    return as_observations(load_cube(spec, frame, acquisitions, forest), spec, frame, acquisitions)


def describe(acquisitions: Sequence[Acquisition]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the times, sensors and relative orbits of `acquisitions`."""
    return (
        np.array([acquisition.time for acquisition in acquisitions], "datetime64[ns]"),
        np.array([acquisition.lead.sensor for acquisition in acquisitions], str),
        np.array([acquisition.lead.orbit or 0 for acquisition in acquisitions], np.int16),
    )


def correct_topography(
    series: Series, spec: CubeSpec, frame: Window, acquisitions: Sequence[Acquisition]
) -> Series:
    """Return `series` as it would be on flat ground, for the optical sources that have a DEM."""
    scenes = [acquisition.lead for acquisition in acquisitions]
    for number, terrain in enumerate(spec.terrains):
        suns = [
            (scene.sun_azimuth, scene.sun_elevation)
            if scene.source == number and scene.sensor != "radar"
            else None
            for scene in scenes
        ]
        if terrain and any(suns):
            slopes = terrain.slopes(spec.grid.crop(frame).coarsen(series.factor))
            series = TopographicCorrection(series, slopes, suns, spec.sources[number].minnaert_k)
    return series


@dataclass(frozen=True)
class _Mosaic:
    """One band on all dates, while it is being filled from the scenes."""

    band: str
    grid: Grid
    values: np.ndarray
    """(time, y, x). A missing value is NaN among floats, and 0 among integers."""
    stored_type: type
    """The data type in which the files' values are stacked."""
    convert: Callable[[int, Scene, np.ndarray], np.ndarray]
    """Turns a scene's stored values, on a date with the given index, into the mosaic's."""
    wanted: Callable[[int], np.ndarray | bool]
    """Gives the pixels that may have a value on the date with the given index."""

    @property
    def missing(self) -> np.generic:
        return self.values.dtype.type(np.nan if self.values.dtype.kind == "f" else 0)

    def gaps(self, date: int) -> np.ndarray:
        """Return where a value is wanted on `date`, but none has been found yet."""
        image = self.values[date]
        return self.wanted(date) & (np.isnan(image) if np.isnan(self.missing) else image == 0)


class _MosaicLayer:
    """The target into which Dask stores a stack: it masks each scene, and fills its date's gaps.

    It is no dataclass, since Dask would search every field of every scene in one.
    """

    def __init__(
        self, mosaic: _Mosaic, dates: Sequence[int], scenes: Sequence[Scene], is_top: bool
    ) -> None:
        self.mosaic, self.dates, self.scenes, self.is_top = mosaic, dates, scenes, is_top

    def __setitem__(self, index: tuple[slice, ...], chunk: np.ndarray) -> None:
        mosaic, part = self.mosaic, index[0]
        for date, scene, (stored,) in zip(self.dates[part], self.scenes[part], chunk, strict=True):
            values, image = mosaic.convert(date, scene, stored), mosaic.values[date]
            if not self.is_top:
                np.copyto(image, values, where=mosaic.gaps(date))
            elif image.dtype.kind == "f":
                np.copyto(image, values, where=mosaic.wanted(date))
            else:
                # Many times faster than a masked copy.
                np.multiply(values, mosaic.wanted(date), out=image)

    def __dask_tokenize__(self) -> str:
        # Dask would otherwise hash all of the block's pixels.
        return uuid.uuid4().hex


@dataclass
class BlockLoader:
    """Reads the cloud mask and the bands of some acquisitions in one window of a job's grid."""

    spec: CubeSpec
    frame: Window
    acquisitions: Sequence[Acquisition]
    forest: np.ndarray
    tiles: TileCache | None = None
    failures: list[ReadFailure] = field(default_factory=list)
    """The failures of sources that may skip scenes, whose pixels stay missing. Others raise."""
    _settled_scenes: dict[str, Scene] = field(default_factory=dict)

    def clear(self) -> np.ndarray:
        """Return where each acquisition saw forest clearly.

        The result is a bool (time, y, x) array at the resolution of the quality band.
        """
        factor = self.spec.placement.factor(QUALITY)
        resolution = self.spec.grid.resolution * factor
        margin = max(masks.reach(source, resolution) for source in self.spec.sources)
        grid = self.spec.grid.crop(self.frame.pad(margin * factor)).coarsen(factor)
        forest = np.any(encoding.subpixels(self.forest, factor), axis=0)
        classes = self._classes(grid, range(len(self.acquisitions) if forest.any() else 0))

        inner = np.s_[margin : grid.height - margin, margin : grid.width - margin]
        clear = np.empty((len(self.acquisitions), *forest.shape), bool)
        for date, acquisition in enumerate(self.acquisitions):
            clear[date] = forest
            if any(QUALITY in scene.assets for scene in acquisition.scenes):
                source = self._source(acquisition.lead)
                clear[date] &= masks.find_clear(classes[date], source, resolution)[inner]
        return clear

    def band(self, name: str, clear: np.ndarray) -> Codes | Floats:
        """Return one band at its own resolution, missing wherever it is not `clear`.

        It keeps its stored integers if that is exact, which takes half the memory of floats.
        """
        factor = self.spec.placement.factor(name)
        grid = self.spec.grid.crop(self.frame).coarsen(factor)
        shape, dates = (len(clear), *grid.shape), np.flatnonzero(clear.any(axis=(1, 2)))

        def wanted(date: int) -> np.ndarray:
            if clear.shape[1:] == grid.shape:
                return clear[date]
            # Multiplying by 257 repeats each byte, and is faster than `repeat`.
            return (clear[date] * np.uint16(257)).view(bool).repeat(2, axis=0) & self.forest

        def to_codes(date: int, scene: Scene, stored: np.ndarray) -> np.ndarray:
            return encoding.as_codes(stored, self._settled(scene, name), offsets[date])

        def to_floats(_date: int, scene: Scene, stored: np.ndarray) -> np.ndarray:
            return encoding.as_floats(stored, self._settled(scene, name), len(stored) // shape[1])

        if (scaling := self._shared_scaling(name, grid)) is not None:
            offsets, scales = scaling
            codes = _Mosaic(name, grid, np.zeros(shape, np.uint16), np.uint16, to_codes, wanted)
            if self._fill(codes, dates):
                return Codes(codes.values, offsets.astype("f4"), scales.astype("f4"), factor)
            del codes
        values = np.full(shape, np.nan, np.float32)
        self._fill(_Mosaic(name, grid, values, np.float32, to_floats, wanted), dates)
        return Floats(values, factor)

    def _classes(self, grid: Grid, dates: Sequence[int]) -> np.ndarray:
        """Return the mosaic of the cloud masks, as the classes of `core.quality`."""

        def worst(_date: int, _scene: Scene, classes: np.ndarray) -> np.ndarray:
            parts = encoding.subpixels(classes, len(classes) // grid.height)
            return classes if len(parts) == 1 else np.max(parts, axis=0)

        classes = np.zeros((len(self.acquisitions), *grid.shape), np.uint8)
        self._fill(_Mosaic(QUALITY, grid, classes, np.uint8, worst, lambda _: True), dates)
        return classes

    def _shared_scaling(self, band: str, grid: Grid) -> np.ndarray | None:
        """Return each date's offset and scale, if 16 bits hold all values of `band` exactly."""
        piles = self._assets(band)
        scalings = [encoding.shared_code(pile) for pile in piles]
        is_averaged = any(self._samples(asset, grid) > 1 for pile in piles for asset in pile)
        return None if is_averaged or None in scalings else np.array(scalings).reshape(-1, 2).T

    def _fill(self, mosaic: _Mosaic, dates: Iterable[int]) -> bool:
        """Fill `dates` from each acquisition's top scene, then from lower ones where gaps remain.

        Returns False if a file's values do not fit the mosaic's `stored_type`.
        """
        piles = {
            date: [scene for scene in self.acquisitions[date].scenes if mosaic.band in scene.assets]
            for date in dates
        }
        for depth in count():
            by_samples: dict[int, dict[int, Scene]] = defaultdict(dict)
            for date, pile in piles.items():
                if depth < len(pile) and (not depth or mosaic.gaps(date).any()):
                    samples = self._samples(pile[depth].assets[mosaic.band], mosaic.grid)
                    by_samples[samples][date] = pile[depth]
            if not by_samples:
                break
            try:
                for samples, scenes in by_samples.items():
                    self._add_layer(mosaic, scenes, samples, is_top=not depth)
            except NarrowTypeError:
                return False
        return True

    def _add_layer(
        self, mosaic: _Mosaic, scenes: Mapping[int, Scene], samples: int, *, is_top: bool
    ) -> None:
        """Stack one scene for each of some dates, `samples` times finer than the mosaic."""
        band, grid = mosaic.band, mosaic.grid.refine(samples)
        threads = min(self._connections(scene, band) for scene in scenes.values())
        read = partial(self._read, band)
        stack = stack_scenes(list(scenes.values()), band, grid, mosaic.stored_type, read, threads)
        stacked = set(stack["id"].values)
        if dates := [date for date, scene in scenes.items() if scene.id in stacked]:
            layer = _MosaicLayer(mosaic, dates, [scenes[date] for date in dates], is_top)
            scheduler = "threads" if threads > 1 else "sync"
            target = cast(np.ndarray, layer)  # Dask only assigns to it.
            da.store(stack.data, target, lock=False, scheduler=scheduler, num_workers=threads)

    def _read(self, band: str, scene: Scene, grid: Grid) -> np.ndarray:
        """Return a scene's stored values or its mask's classes on `grid`, and 0 for none."""
        try:
            if band != QUALITY:
                self._settled_scenes[scene.id] = settle(scene, self._source(scene), self.spec.cache)
                return self._read_file(band, scene, grid)
            classes = self._read_file(band, scene, grid)
            for extra in filter(scene.assets.__contains__, EXTRA_MASKS):
                more = self._read_file(extra, scene, grid)
                classes = np.maximum(classes, more) * (np.minimum(classes, more) != UNSEEN)
            return classes
        except UnreadableFileError as error:
            failure = error.as_failure(scene.id, band)
            if not self._source(scene).may_skip(permanent=error.permanent):
                raise UnreadableScenesError((failure,)) from None
            self.failures.append(failure)
            return np.zeros(grid.shape, np.uint8)

    def _read_file(self, band: str, scene: Scene, grid: Grid) -> np.ndarray:
        asset, source = scene.assets[band], self._source(scene)
        shrink = 2 ** int(np.log2(_ratio(asset, grid))) if self.spec.preview else 1

        def read(file: DatasetReader) -> np.ndarray:
            dataset = self.tiles.through(file, asset.href) if self.tiles else file
            dataset = with_usable_crs(dataset, asset.crs)
            sample = partial(sample_nearest, dataset, grid, band=asset.number, shrink=shrink)
            if band not in MASK_BANDS:
                return encoding.without_nodata(sample(), file.nodata, asset.nodata)
            rule, dtype = masks.rule_for(scene, band, source), file.dtypes[asset.number - 1]
            return masks.read_classes(sample, dtype, rule, file.nodata, asset.nodata)

        return read_raster(
            asset.href,
            read,
            access=scene.access,
            policy=RetryPolicy.of(source),
            cache=self.spec.cache,
            version=asset.version,
        )

    def _settled(self, scene: Scene, band: str) -> Asset:
        """Return a scene's asset with the scale and offset that `_read` has settled."""
        return self._settled_scenes.get(scene.id, scene).assets[band]

    def _assets(self, band: str) -> list[list[Asset]]:
        """List the files of `band` for each acquisition."""
        return [
            [scene.assets[band] for scene in acquisition.scenes if band in scene.assets]
            for acquisition in self.acquisitions
        ]

    def _samples(self, asset: Asset, grid: Grid) -> int:
        """Return how many of the file's pixels are averaged along each side of a grid's pixel."""
        return 1 if self.spec.preview else round(_ratio(asset, grid))

    def _source(self, scene: Scene) -> Source:
        return self.spec.sources[scene.source]

    def _connections(self, scene: Scene, band: str) -> int:
        """Local files keep one thread busy, while remote ones take many to hide the wait."""
        usual = ACCESS[scene.access].connections if "://" in scene.assets[band].href else 1
        return self._source(scene).connections or usual


def _ratio(asset: Asset, grid: Grid) -> float:
    """Return the asset's pixels across one of the grid's, or 1 if they are coarser or angles."""
    return max(grid.resolution / asset.resolution, 1) if asset.resolution > 0.1 else 1
