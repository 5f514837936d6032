"""Read a job's scenes around chosen pixels, and run a task there.

`explain`, `assess`, `calibrate` and `train` all come through here. They get the observations that
a run would give its detector, with the statistics of the whole area that the detector needs, and
they skip unreadable scenes under the same rules as a run.
"""

import json
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from datetime import date
from typing import Generic, Self, TypeVar

import numpy as np
from distributed import Client

from canopywatch import cluster
from canopywatch.cluster.dispatch import map_blocks
from canopywatch.core.cells import WHOLE_CELL
from canopywatch.core.grid import Window
from canopywatch.core.layers import Status
from canopywatch.core.observations import Floats, Observations, Series
from canopywatch.cube.loading import read_observations
from canopywatch.cube.search import open_site, require_history
from canopywatch.cube.specification import CubeSpec
from canopywatch.detectors.base import Method
from canopywatch.display import get_logger
from canopywatch.errors import StateError, UnreadableScenesError
from canopywatch.io.scratch import scratch_folder
from canopywatch.io.storage import Folder
from canopywatch.job import Job
from canopywatch.job.maps import MapsLocation
from canopywatch.runner import unreadable
from canopywatch.runner.block import BlockTask
from canopywatch.runner.percentiles import with_area_percentiles
from canopywatch.runner.setup import RunSetup, require_same_settings, set_up
from canopywatch.runner.sizing import choose_block_size
from canopywatch.state.format import AREA_PERCENTILES_FILE, acquisition_key, binding_settings
from canopywatch.state.manifest import Manifest, as_continued, load_manifest
from canopywatch.state.output import Output, explaining_storage

logger = get_logger(__name__)

T = TypeVar("T")

_LARGEST_BLOCK = 512
"""Half a run's side, because the history and the monitoring period are in memory together."""
_THREADS_SUFFICE_BLOCKS = 4
_CELL_SIDES = (2, 4, 8, 16, 32)

AreaStatistics = dict[str, dict[str, float]]
"""What a detector needs to know of the whole area, by signal and then by acquisition."""


@dataclass(frozen=True, eq=False)
class Points:
    """Some of the chosen pixels, with the observations of them and of their halos."""

    observations: Observations
    rows: np.ndarray
    cols: np.ndarray
    """Where each pixel lies in `observations`, which is not where it lies in the map."""
    numbers: np.ndarray
    """Each pixel's position among all the pixels that were asked for."""


@dataclass(frozen=True)
class PointReader:
    """A job whose catalogues have been searched, ready to be read at chosen pixels."""

    setup: RunSetup
    manifest: Manifest | None = None
    """That of the run which made the maps, if these are its settings and its scenes."""
    notes: tuple[str, ...] = ()
    """Why results may differ from the maps."""

    @classmethod
    def of_job(cls, job: Job) -> Self:
        """Use the scenes that a first run of `job` would use today. Its output is not read."""
        setup = set_up(job, open_site(job))
        require_history(job, setup.spec.scenes)
        return cls(setup)

    @classmethod
    def of_maps(cls, maps: MapsLocation, *, needs_maps: bool = True) -> Self:
        """Use the very scenes that made the maps.

        Args:
            maps: The output, with or without its job.
            needs_maps: Whether to raise `StateError` if the job has not run with these settings.
                If false, today's scenes are used then, and `notes` says so.
        """
        job = maps.job()
        with explaining_storage(f"Cannot read {job.output}", "Check the path and its permissions."):
            manifest = load_manifest(Output(maps.folder).state)
        with maps.suggesting_job_file():
            site, job = open_site(job), as_continued(job, manifest)
            note = f"The job has not run yet in {job.output}, so the mapping unit is not applied."
            try:
                if not manifest:
                    raise StateError(f"{job.output} holds no maps yet. Run the job first.")
                note = "The maps were made with other settings, and may differ."
                require_same_settings(job, binding_settings(job, site), manifest)
            except StateError:
                if needs_maps:
                    raise
                return replace(cls.of_job(job), notes=(note,))
            last = max(manifest.last_scene, job.period.monitor_start)
            setup = set_up(job.replace(until=last), site, manifest)
        used = set(manifest.record.scenes.used)
        scenes = tuple(scene for scene in setup.spec.scenes if scene.id in used)
        return cls(replace(setup, spec=replace(setup.spec, scenes=scenes)), manifest)

    @property
    def spec(self) -> CubeSpec:
        return self.setup.spec

    def only(
        self, *, bands: Sequence[str] = (), first: date = date.min, last: date = date.max
    ) -> Self:
        """Return a reader of some of the bands and days, for tasks that run no detector."""
        scenes = tuple(scene for scene in self.spec.scenes if first <= scene.day <= last)
        spec = replace(self.spec, scenes=scenes, bands=tuple(bands) or self.spec.bands)
        return replace(self, setup=replace(self.setup, spec=spec))

    def map(
        self,
        task: Callable[[Points], T],
        rows: np.ndarray,
        cols: np.ndarray,
        *,
        method: Method | None = None,
        halo: int = 0,
        forest_only: bool = True,
    ) -> list[tuple[np.ndarray, T]]:
        """Run `task` on the workers, once for each block that holds some of the pixels.

        Args:
            task: A picklable function. Only what it returns comes back to this process.
            rows, cols: The pixels, on the job's grid.
            method: The detector that `task` runs, if any. Its halo and its statistics of the
                whole area are provided.
            halo: How many pixels `task` looks at on each side, if more than `method` does.
            forest_only: Whether ground outside the forest mask is missing, as in a run. Pixels
                that lie there are then left out, as are those that no scene covers.

        Returns:
            For each block in turn, the `Points.numbers` of its pixels and the task's result.
        """
        compute, halo = self.setup.job.compute, max(halo, method.halo if method else 0)
        whole_cells = bool(method and method.has_control)
        few = len(self._blocks_with(_LARGEST_BLOCK, rows, cols)) <= _THREADS_SUFFICE_BLOCKS
        with cluster.connect(compute, threads_suffice=few) as client:
            blocks = self._blocks_with(self._block_size(client, method), rows, cols)

            def attempt(reader: PointReader) -> list[tuple[np.ndarray, T]]:
                statistics = reader._area_statistics(method, client)
                work = _PointTask(
                    reader.spec, statistics, task, halo, forest_only, rows, cols, whole_cells
                )
                results = filter(None, map_blocks(client, "Reading", _run_block, blocks, work))
                return sorted(results, key=lambda result: result[0][0])

            return self._skipping_unreadable(attempt)

    def gather(
        self,
        task: Callable[[Points], np.ndarray],
        rows: np.ndarray,
        cols: np.ndarray,
        count: int,
        *,
        method: Method | None = None,
        halo: int = 0,
    ) -> np.ndarray:
        """Map a task that returns `count` numbers for each pixel, and return (count, pixel).

        Returns:
            One float32 array of that shape for all pixels, NaN at those that were left out.
        """
        gathered = np.full((count, len(rows)), np.nan, np.float32)
        for numbers, values in self.map(task, rows, cols, method=method, halo=halo):
            gathered[:, numbers] = values
        return gathered

    def read(self, row: int, col: int, *, method: Method | None = None) -> Points | None:
        """Read a single pixel with the halo of `method`, in this process.

        Returns None if the pixel lies outside the forest or the scenes.
        """
        pixel, halo = Window(row, col, 1, 1), method.halo if method else 0
        rows, cols = np.array([row]), np.array([col])

        def attempt(reader: PointReader) -> Points | None:
            frame = reader.spec.placement.frame(pixel, halo, bool(method and method.has_control))
            statistics = reader._area_statistics(method, None)
            try:
                return _read_points(reader.spec, statistics, frame, rows, cols, forest_only=True)
            except UnreadableScenesError as error:
                error.block = (row, col, 1, 1)
                raise

        return self._skipping_unreadable(attempt)

    def _skipping_unreadable(self, attempt: "Callable[[PointReader], T]") -> T:
        """Repeat `attempt` without the scenes that prove unreadable, as far as the job allows."""
        skipped: unreadable.Unreadable = ()
        while True:
            setup = replace(self.setup, spec=unreadable.without(self.spec, skipped))
            try:
                return attempt(replace(self, setup=setup))
            except UnreadableScenesError as error:
                skipped = unreadable.skip_more(setup, None, skipped, error)

    def _area_statistics(self, method: Method | None, client: Client | None) -> AreaStatistics:
        """Return the statistics that the run stored, or else measure them over the whole area."""
        if method is None or method.area_percentile is None:
            return {}
        by_acquisition = self._stored_percentiles() or self._measure_percentiles(method, client)
        return {
            signal: {key: values[number] for key, values in by_acquisition.items()}
            for number, signal in enumerate(method.signals)
        }

    def _stored_percentiles(self) -> dict[str, Sequence[float]] | None:
        if manifest := self.manifest:
            folder = Output(Folder(self.setup.job.output)).blocks(manifest.epoch)
            with suppress(OSError, ValueError, KeyError, TypeError):
                stored = json.loads(folder.read(AREA_PERCENTILES_FILE))
                return {
                    acquisition.id: stored[acquisition_key(manifest.seed, acquisition.scenes)]
                    for acquisition in self.spec.acquisitions()
                }
        return None

    def _measure_percentiles(
        self, method: Method, client: Client | None
    ) -> dict[str, Sequence[float]]:
        spec, job = self.spec, self.setup.job
        logger.info("The detector needs statistics of the whole area, so that is read once.")
        with ExitStack() as stack:
            if client is None:
                few = len(spec.placement.layout(_LARGEST_BLOCK).blocks) <= _THREADS_SUFFICE_BLOCKS
                client = stack.enter_context(cluster.connect(job.compute, threads_suffice=few))
            blocks = spec.placement.layout(self._block_size(client, method)).blocks
            scratch = Folder(str(stack.enter_context(scratch_folder())))
            work = BlockTask(spec, method, job.period.monitor_start, scratch, seed="")
            work = with_area_percentiles(client, work, [*filter(spec.touches, blocks)])
        return dict(work.area_percentiles)

    def _block_size(self, client: Client, method: Method | None) -> int:
        capacity = cluster.capacity(client, self.setup.job.compute)
        return min(choose_block_size(self.setup, *capacity, method=method), _LARGEST_BLOCK)

    def _blocks_with(self, size: int, rows: np.ndarray, cols: np.ndarray) -> list[Window]:
        layout = self.spec.placement.layout(size)
        counts, *_ = np.histogram2d(rows, cols, (layout.row_edges, layout.col_edges))
        return [block for block, count in zip(layout.blocks, counts.flat, strict=True) if count]


@dataclass(frozen=True, eq=False)
class _PointTask(Generic[T]):
    """What all blocks share. It is sent to each worker once."""

    spec: CubeSpec
    statistics: AreaStatistics
    task: Callable[[Points], T]
    halo: int
    forest_only: bool
    rows: np.ndarray
    cols: np.ndarray
    whole_cells: bool


def _run_block(block: Window, work: _PointTask[T]) -> tuple[np.ndarray, T] | None:
    down, across = work.rows - block.row, work.cols - block.col
    (numbers,) = np.nonzero(
        (down >= 0) & (down < block.height) & (across >= 0) & (across < block.width)
    )
    rows, cols = work.rows[numbers], work.cols[numbers]
    box = Window(int(rows.min()), int(cols.min()), int(np.ptp(rows)) + 1, int(np.ptp(cols)) + 1)
    # An even margin keeps 20 m pixels whole.
    margin = work.halo + work.halo % 2
    frame = work.spec.placement.frame(box, margin, work.whole_cells)
    points = _read_points(work.spec, work.statistics, frame, rows, cols, work.forest_only)
    if points is None:
        return None
    points = replace(points, numbers=numbers[points.numbers])
    if not work.whole_cells:
        points = pack(points, margin)
    return points.numbers, work.task(points)


def _read_points(
    spec: CubeSpec,
    statistics: AreaStatistics,
    frame: Window,
    rows: np.ndarray,
    cols: np.ndarray,
    forest_only: bool,
) -> Points | None:
    """Read `frame`, and find in it those of the grid's pixels that can be seen."""
    forest = spec.cover(frame) == Status.STABLE if forest_only else np.ones(frame.shape, bool)
    acquisitions, rows, cols = spec.acquisitions(frame), rows - frame.row, cols - frame.col
    (numbers,) = np.nonzero(forest[rows, cols])
    if not acquisitions or not numbers.size:
        return None
    percentiles = {
        signal: np.array([values[acquisition.id] for acquisition in acquisitions], np.float32)
        for signal, values in statistics.items()
    }
    observations = read_observations(spec, frame, acquisitions, forest)
    observations = replace(observations, area_percentiles=percentiles)
    return Points(observations, rows[numbers], cols[numbers], numbers)


def pack(points: Points, margin: int) -> Points:
    """Drop the ground between scattered pixels, so that a detector has less to compute.

    The small cells that hold pixels are laid side by side, each with `margin` pixels around it.
    A detector without a control looks no further than its halo, so each pixel keeps its result.
    """
    observations, rows, cols = points.observations, points.rows, points.cols

    def cells(side: int) -> tuple[np.ndarray, np.ndarray]:
        return np.unique([rows // side, cols // side], axis=1, return_inverse=True)

    areas = {side: cells(side)[0].shape[1] * (side + 2 * margin) ** 2 for side in _CELL_SIDES}
    side = min(areas, key=areas.__getitem__)
    if 2 * areas[side] > observations.forest.size:
        return points
    (corners, cell_of_pixel), span = cells(side), side + 2 * margin
    height, width = observations.forest.shape
    steps = np.arange(span) - margin
    from_rows = (side * corners[0].repeat(span) + steps[:, None]).clip(0, height - 1)
    from_cols = (side * corners[1][:, None] + steps).reshape(1, -1).clip(0, width - 1)

    def packed(series: Series) -> Floats:
        step, dates = series.factor, range(len(observations.times))
        where = from_rows[::step, ::step] // step, from_cols[:, ::step] // step
        images = (series.read(dates=slice(day, day + 1))[0] for day in dates)
        return Floats(np.stack([image[where] for image in images]), step)

    mosaic = replace(
        observations,
        forest=observations.forest[from_rows, from_cols],
        cells=WHOLE_CELL,
        variables={name: packed(series) for name, series in observations.variables.items()},
    )
    cols = cell_of_pixel.ravel() * span + cols % side + margin
    return Points(mosaic, rows % side + margin, cols, points.numbers)
