"""A worker's task: bring one block's stored layers up to date."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property

import numpy as np
import xarray as xr

from canopywatch.core.grid import Layout, Window
from canopywatch.core.layers import Layer, Status
from canopywatch.core.observations import Observations, bands_in, block_cube
from canopywatch.core.plausibility import check_reflectance
from canopywatch.core.scenes import Acquisition
from canopywatch.cube.loading import as_observations, describe, load_cube
from canopywatch.cube.specification import CubeSpec
from canopywatch.cube.tiles import TileCache
from canopywatch.detectors.base import Method, State, masked_layers
from canopywatch.detectors.mapping import map_method
from canopywatch.detectors.stress import NO_STRESS, block_totals
from canopywatch.errors import StateError
from canopywatch.io.storage import Folder
from canopywatch.pages.quicklooks import QuicklookStore, colour_bands
from canopywatch.runner.sizing import acquisitions_at_once
from canopywatch.state.checkpoints import (
    DamagedSnapshotError,
    Link,
    Snapshots,
    build_chain,
    checkpoints_to_keep,
    new_checkpoint,
)
from canopywatch.state.format import (
    JOURNAL_FOLDER,
    LAYER_PREFIX,
    QUICKLOOK_KEY,
    QUICKLOOKS_FOLDER,
    STATE_PREFIX,
    STRESS_KEY,
    acquisition_context,
    blank_snapshot_name,
    block_folder,
    block_seed,
    layers_snapshot_name,
)
from canopywatch.state.journal import Bands, Journal, join_dates, select_dates
from canopywatch.state.shapes import describe_misfit


@dataclass(frozen=True)
class BlockTask:
    """What all blocks of a run share. It is sent to each worker once."""

    spec: CubeSpec
    method: Method
    monitor_start: date
    folder: Folder
    """Holds a folder of snapshots for each block."""
    seed: str
    """A digest of the settings."""
    area_percentiles: Mapping[str, Sequence[float]] = field(default_factory=dict)
    """By acquisition, one for each signal, if the method needs them."""
    checks_values: bool = True
    """Whether to stop at optical values that cannot be reflectance."""

    @property
    def quicklooks(self) -> QuicklookStore:
        folder, bands = self.folder / QUICKLOOKS_FOLDER, colour_bands(self.spec.watched_bands)
        return QuicklookStore(folder, self.spec.grid, bands, self.monitor_start)

    def frame(self, block: Window) -> Window:
        """Return the window that is read and monitored for `block`."""
        return self.spec.placement.frame(block, self.method.halo, self.method.has_control)

    def snapshots(self, block: Window) -> Snapshots:
        return Snapshots(self.folder / block_folder(block))

    def context(self, acquisition: Acquisition) -> object:
        """Return what an acquisition's effect on a block depends on, besides its scenes."""
        has_dem = self.spec.terrains[acquisition.lead.source] is not None
        statistics = self.area_percentiles.get(acquisition.id)
        return acquisition_context(acquisition, has_dem=has_dem, area_statistics=statistics)


@dataclass(frozen=True)
class BlockResult:
    """What a task did to a block."""

    block: Window
    snapshot: str
    """The name of the snapshot that holds the block's layers."""
    first_day_read: date | None = None
    """The oldest day that was read from the source, if any was."""
    is_computed: bool = False
    """Whether the detector ran. It does not if all new scenes are cloud."""
    spare_checkpoint: str | None = None
    """A replaced checkpoint, to be removed once no other block can find a scene unreadable."""
    stress: np.ndarray = field(default_factory=lambda: NO_STRESS, compare=False)
    """The block's part in the stress of each forest type, as `block_totals` gives it."""


def advance_block(block: Window, work: BlockTask, tiles: TileCache | None = None) -> BlockResult:
    """Bring a block's layers up to the newest scene, and remove what no later run will need."""
    return _BlockUpdate(block, work, tiles).carry_out()


class _BlockUpdate:
    """One block during one task. Nothing is read before it is needed."""

    def __init__(self, block: Window, work: BlockTask, tiles: TileCache | None) -> None:
        self.block, self.work, self.tiles, self.frame = block, work, tiles, work.frame(block)
        self.seed = block_seed(work.seed, block, self.frame)
        acquisitions = work.spec.acquisitions(self.frame)
        self.chain = build_chain(self.seed, acquisitions, work.monitor_start, work.context)
        self.snapshots = work.snapshots(block)
        self.stored = self.snapshots.names()
        self.journal = Journal(work.folder / JOURNAL_FOLDER / block_folder(block), self.seed)
        self.days_read: list[date] = []
        self.layers: dict[str, np.ndarray] = {}

    @cached_property
    def cover(self) -> np.ndarray:
        return self.work.spec.cover(self.frame)

    @cached_property
    def forest(self) -> np.ndarray:
        return np.asarray(self.cover == Status.STABLE)

    @property
    def batch_size(self) -> int:
        return acquisitions_at_once(len(self.chain[0].acquisitions))

    def carry_out(self) -> BlockResult:
        mapped = next((k for k in reversed(self.chain) if _layers_of(k) in self.stored), None)
        if mapped and self._only_cloud_follows(mapped) and self._keeps_layers(mapped):
            with suppress(DamagedSnapshotError):
                return self._finish(mapped)
        if not self.chain or not self.forest[self.block.within(self.frame)].any():
            name = blank_snapshot_name(self.seed)
            self.snapshots.write(name, self._layer_arrays(None))
            self.snapshots.keep_only({name})
            self.journal.keep_only(())
            return BlockResult(self.block, name)

        resumed, state = self._resume()
        checkpoint = new_checkpoint(self.chain, resumed)
        for batch in _batches(self._after(resumed), self.batch_size, checkpoint):
            state = self._advance(batch, state, mapped, checkpoint)
            if batch[-1] is checkpoint:
                assert state is not None
                self._store(checkpoint.name, {STATE_PREFIX + key: state[key] for key in state})
        self._store(_layers_of(self.chain[-1]), self._layer_arrays(state))
        # If another block cannot read a day that this checkpoint has taken in, the run goes back.
        is_untried = checkpoint and any(day <= checkpoint.day for day in self.days_read)
        spare = resumed.name if resumed and is_untried else None
        return replace(self._finish(self.chain[-1], spare), is_computed=True)

    def _only_cloud_follows(self, mapped: Link) -> bool:
        """Tell whether the layers of `mapped` still hold, reading the later days to find out."""
        later = self._after(mapped)
        unknown = [link for link in later if not self.journal.has(link)]
        # With more new days than one batch, some are surely clear, so skip the check for cloud.
        if len(_acquisitions(unknown)) > self.batch_size:
            return False
        if unknown:
            self._fetch(unknown, journal_after=None)
        return all(map(self.journal.is_cloudy, later))

    def _keeps_layers(self, mapped: Link) -> bool:
        """Tell whether the snapshot of `mapped` has every layer, and remove it if it does not.

        An earlier release may have stored fewer layers. The state gives the others again.
        """
        keys = [LAYER_PREFIX + layer.name for layer in self.work.method.layers]
        if not (is_complete := self.snapshots.holds(_layers_of(mapped), keys)):
            self.snapshots.remove(_layers_of(mapped))
            self.stored.remove(_layers_of(mapped))
        return is_complete

    def _resume(self) -> tuple[Link | None, State | None]:
        """Return the newest checkpoint that is valid and whole, and its state."""
        for link in reversed(self.chain):
            if link.name in self.stored:
                with suppress(DamagedSnapshotError):
                    state = self.snapshots.read_all(link.name, STATE_PREFIX)
                    self._check_shapes(link, state)
                    # Only format 1 kept pictures in its snapshots.
                    for views in self.snapshots.read_all(link.name, QUICKLOOK_KEY).values():
                        self.work.quicklooks.adopt(self.block, views, link.day)
                    return link, state
                self.stored.remove(link.name)
        return None, None

    def _check_shapes(self, link: Link, state: State) -> None:
        work = self.work
        factors = {band: work.spec.placement.factor(band) for band in work.spec.bands}
        misfit = describe_misfit(
            state, work.method, self.frame.shape, factors, work.monitor_start, work.spec.own_indices
        )
        if misfit:
            raise StateError(
                f"The stored state {self.snapshots.folder / link.name} does not fit the detector: "
                f"{misfit}. Use the release that wrote it, or run with --restart to rebuild; the "
                "maps stay until the new ones are whole."
            )

    def _advance(
        self, batch: list[Link], state: State | None, mapped: Link | None, checkpoint: Link | None
    ) -> State | None:
        """Give the detector the days of `batch`, except those that are known to be all cloud."""
        links = [link for link in batch if not self.journal.is_cloudy(link)]
        if not links:
            return state
        cube, acquisitions = self._gather(links, checkpoint), _acquisitions(links)

        def observe(_cover: np.ndarray, *bands: np.ndarray) -> Observations:
            pairs = zip(cube.items(), bands, strict=True)
            data = {name: values.reshape(band.shape) for (name, band), values in pairs}
            return self._observe(cube.copy(deep=False, data=data), acquisitions)

        state, self.layers = state or {}, {}
        cover, bands = xr.Variable(("y", "x"), self.cover), [b.variable for b in cube.values()]
        for name, layer in map_method(self.work.method, observe, cover, bands, state).items():
            self.layers[name] = layer.transpose(..., "y", "x").data
        # The days up to the stored layers have their quicklooks already.
        if new := _acquisitions([k for k in links if not mapped or k.day > mapped.day]):
            observations = self._observe(cube.isel(time=slice(-len(new), None)), new)
            self.work.quicklooks.add(self.block, self.frame, observations)
        return state

    def _observe(self, cube: xr.Dataset, acquisitions: Sequence[Acquisition]) -> Observations:
        work = self.work
        observations = as_observations(cube, work.spec, self.frame, acquisitions)
        if not work.area_percentiles:
            return observations
        rows = np.array([work.area_percentiles[each.id] for each in acquisitions], np.float32)
        by_signal = dict(zip(work.method.signals, rows.T, strict=True))
        return replace(observations, area_percentiles=by_signal)

    def _layer_arrays(self, state: State | None) -> dict[str, np.ndarray]:
        """Return the arrays of a layers snapshot, which cover the block without its halo."""
        layers = self.layers or masked_layers(self.work.method, state, self.cover)
        inner = self.block.within(self.frame)
        arrays = {LAYER_PREFIX + name: values[..., *inner] for name, values in layers.items()}
        if (method := self.work.method).has_control:
            arrays[STRESS_KEY] = block_totals(state, inner, method.signals, layers["status"])
        return arrays

    def _gather(self, links: list[Link], checkpoint: Link | None) -> xr.Dataset:
        """Return the cube of `links`, from the journal as far as possible."""
        days = {link.name: bands for link in links if (bands := self.journal.read(link))}
        if missing := [link for link in links if link.name not in days]:
            cube = self._fetch(missing, journal_after=checkpoint)
            if not days:
                return cube
            days |= {link.name: bands for link, bands in _by_day(cube, missing)}
        bands = join_dates([days[link.name] for link in links])
        return block_cube(*describe(_acquisitions(links)), self.forest, bands)

    def _fetch(self, links: list[Link], journal_after: Link | None) -> xr.Dataset:
        """Read `links` from the source, and record those after `journal_after`, or else all."""
        cube = load_cube(self.work.spec, self.frame, _acquisitions(links), self.forest, self.tiles)
        if self.work.checks_values:
            check_reflectance(Observations.from_cube(cube))
        self.days_read.append(links[0].acquisitions[0].day)
        for link, bands in _by_day(cube, links):
            if not journal_after or link.day > journal_after.day:
                self.journal.write(link, bands)
        return cube

    def _store(self, name: str, arrays: Mapping[str, np.ndarray]) -> None:
        self.snapshots.write(name, arrays)
        self.stored.add(name)

    def _finish(self, mapped: Link, spare: str | None = None) -> BlockResult:
        """Remove all but the layers of `mapped`, the checkpoints and the days after them."""
        checkpoints, layers = checkpoints_to_keep(self.chain, self.stored), _layers_of(mapped)
        kept = {layers, *(link.name for link in checkpoints)}
        spare = None if spare in kept else spare
        self.snapshots.keep_only(kept | {spare} if spare else kept)
        self.journal.keep_only(self._after(checkpoints[0] if checkpoints else mapped))
        first_day_read = min(self.days_read, default=None)
        stress = (
            self.snapshots.read(layers, STRESS_KEY) if self.work.method.has_control else NO_STRESS
        )
        return BlockResult(
            self.block, layers, first_day_read, spare_checkpoint=spare, stress=stress
        )

    def _after(self, link: Link | None) -> list[Link]:
        return [later for later in self.chain if not link or later.day > link.day]


def _layers_of(link: Link) -> str:
    return layers_snapshot_name(link.name)


def _acquisitions(links: Sequence[Link]) -> list[Acquisition]:
    return [acquisition for link in links for acquisition in link.acquisitions]


def _by_day(cube: xr.Dataset, links: Sequence[Link]) -> Iterator[tuple[Link, Bands]]:
    """Split the cube of `links` into the bands of each."""
    bands, start = bands_in(cube), 0
    for link in links:
        stop = start + len(link.acquisitions)
        yield link, select_dates(bands, slice(start, stop))
        start = stop


def _batches(links: Sequence[Link], most: int, checkpoint: Link | None) -> Iterator[list[Link]]:
    """Cut `links` into runs of at most `most` acquisitions, one of which ends at `checkpoint`."""
    batch: list[Link] = []
    for link in links:
        if batch and (batch[-1] is checkpoint or len(_acquisitions([*batch, link])) > most):
            yield batch
            batch = []
        batch.append(link)
    if batch:
        yield batch


@dataclass(frozen=True)
class StoredLayers:
    """The layers in the blocks' snapshots, as products read them."""

    layout: Layout
    layers: tuple[Layer, ...]
    folder: Folder
    snapshots: Mapping[Window, str]
    """The name of each block's snapshot. Blocks outside the area have none."""

    def read(self, block: Window, name: str) -> np.ndarray:
        """Return one layer of one block, as (y, x) or (band, y, x)."""
        if block in self.snapshots:
            return Snapshots(self.folder / block_folder(block)).read(
                self.snapshots[block], LAYER_PREFIX + name
            )
        layer = next(layer for layer in self.layers if layer.name == name)
        shape = (len(layer.bands), *block.shape) if layer.bands else block.shape
        return np.full(shape, layer.nodata, layer.dtype)
