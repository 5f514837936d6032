"""From a job, and what earlier runs stored, to the scenes, grid and method of this run."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import xarray as xr

from canopywatch.core.scenes import Scene, SkippedScene
from canopywatch.core.signals import canonical_name
from canopywatch.cube.lazy import lazy_cube
from canopywatch.cube.search import (
    Site,
    lacking_assets,
    open_site,
    require_overlap,
    require_scenes,
    search,
    usual_bands,
)
from canopywatch.cube.specification import CubeSpec, Placement, place, with_only_bands
from canopywatch.detectors.base import Method
from canopywatch.detectors.registry import build_method
from canopywatch.errors import InputError, ReadFailure, SourceError, UnreadableScenesError
from canopywatch.job import Job, as_job
from canopywatch.job.signals import bands_of, choose_signals
from canopywatch.state.manifest import Manifest, relist

logger = logging.getLogger(__name__)

TOLERATED_SHARE, TOLERATED_COUNT = 0.25, 5
"""More unreadable scenes than both are an outage, and maps made without them would mislead."""


@dataclass(frozen=True)
class RunSetup:
    """The scenes, grid and signals that a run works with."""

    job: Job
    site: Site
    spec: CubeSpec
    """Holds only the scenes that are used."""
    known: tuple[Scene, ...]
    """All scenes, including those after the period's end and those that are unreadable."""
    skipped: tuple[SkippedScene, ...]
    signals: tuple[str, ...]
    dropped_signals: tuple[str, ...]
    vanished: frozenset[str] = frozenset()
    """The ids of the scenes in use that the catalogue no longer lists."""

    @property
    def method(self) -> Method:
        return build_method(
            self.job.detector,
            self.signals,
            self.job.period.monitor_start,
            speckle_window=self.spec.speckle_window,
        )


def set_up(
    job: Job,
    site: Site,
    earlier: Manifest | None = None,
    *,
    bands: Sequence[str] | None = None,
    listing: tuple[list[Scene], list[SkippedScene]] | None = None,
) -> RunSetup:
    """Choose the scenes, grid and signals of a run.

    `bands` are read in place of those that the signals need. The catalogues are searched unless
    `listing` holds the result of a search that the caller has made.
    """
    scenes, skipped = listing or search(job, site.region)
    vanished: frozenset[str] = frozenset()
    if earlier:
        scenes, vanished = _with_vanished(scenes, earlier.scenes, job)
        placement, signals, dropped = earlier.placement, earlier.signals, earlier.dropped_signals
    else:
        require_scenes(job, scenes, skipped)
        available = _available_bands(job, scenes)
        signals, dropped = ((), ()) if bands else choose_signals(job.detector, available)
        placement = place(job, site.region, scenes)
        if lacking := sorted(set(bands or ()) - available):
            choice = ", ".join(sorted(available))
            raise InputError(f"The source lacks {', '.join(lacking)}. Choose from {choice}.")

    bands = tuple(bands or bands_of(signals))
    due = [scene for scene in scenes if scene.day <= job.period.last_day]
    usable, unusable = _usable(job, due, bands)
    used = {scene.id for scene in usable}
    skipped = [one for one in skipped if one.id not in used] + unusable
    broken = [item for item in skipped if item.reason.startswith("unreadable")]
    if broken and any(source.on_unreadable == "skip-broken" for source in job.sources):
        refuse_outage(len(broken), len(broken) + len(usable), _describe(broken[0]))
    spec = _cube_spec(job, site, placement, bands, usable)
    if not earlier:
        require_overlap(spec.acquisitions(), job)
    known = with_only_bands(scenes, bands)
    return RunSetup(job, site, spec, known, tuple(skipped), signals, dropped, vanished)


def refuse_outage(unreadable: int, total: int, example: str) -> None:
    """Raise `SourceError` if too many of `total` scenes are unreadable to go on without them."""
    if unreadable > min(max(TOLERATED_COUNT, TOLERATED_SHARE * total), total - 1):
        raise SourceError(
            f"{unreadable} of {total} scenes cannot be read, too many to skip. One is "
            f"{example.rstrip('.')}. Check the source, and run again once it is back."
        )


def as_skipped(failure: ReadFailure) -> SkippedScene:
    return SkippedScene(failure.scene, f"unreadable: asset {failure.band}: {failure.cause}")


def _describe(item: SkippedScene) -> str:
    return f"item {item.id}, {item.reason.removeprefix('unreadable: ')}"


def _available_bands(job: Job, scenes: Sequence[Scene]) -> set[str]:
    """Return the sources' usual bands, judged by the history so later scenes change nothing."""
    history = (scene for scene in scenes if scene.day < job.period.monitor_start)
    return set().union(*(usual_bands(scenes) | usual_bands(history)).values())


def _with_vanished(
    listed: Sequence[Scene], stored: Sequence[Scene], job: Job
) -> tuple[list[Scene], frozenset[str]]:
    """Add the stored scenes that are no longer listed. Also return their ids in the period."""
    scenes, vanished = [], set()
    for number in range(len(job.sources)):
        current, gone = relist(
            [scene for scene in listed if scene.source == number],
            [scene for scene in stored if scene.source == number],
        )
        scenes += current + gone
        vanished |= {scene.id for scene in gone if scene.day <= job.period.last_day}
    if vanished:
        logger.warning(
            "The catalogue no longer lists %d scenes. Their results stay.", len(vanished)
        )
    return scenes, frozenset(vanished)


def _usable(
    job: Job, scenes: Sequence[Scene], bands: Sequence[str]
) -> tuple[tuple[Scene, ...], list[SkippedScene]]:
    failures = {failure.scene: failure for failure in lacking_assets(job, scenes, bands)}
    strict = (s for s in scenes if job.sources[s.source].on_unreadable == "stop")
    if fatal := tuple(failures[scene.id] for scene in strict if scene.id in failures):
        raise UnreadableScenesError(fatal)
    usable = with_only_bands([scene for scene in scenes if scene.id not in failures], bands)
    accounted = {scene.id for scene in usable} | set(failures)
    return usable, [
        *(as_skipped(failure) for failure in failures.values()),
        *(
            SkippedScene(s.id, "bands: it has none that is watched")
            for s in scenes
            if s.id not in accounted
        ),
    ]


def _cube_spec(
    job: Job, site: Site, placement: Placement, bands: tuple[str, ...], scenes: tuple[Scene, ...]
) -> CubeSpec:
    outline = site.region.in_crs(placement.grid.epsg)
    return CubeSpec(placement, outline, site.forest, job.sources, site.terrains, bands, scenes)


def open_cube(
    job: Job | str | Path, *, bands: Sequence[str] | None = None, preview_m: float | None = None
) -> xr.Dataset:
    """Search the catalogues, and return a lazy float32 (time, y, x) variable for each band.

    Values are reflectance, or backscatter in dB, and NaN where masked or outside the forest.
    `bands` defaults to those of the job's signals. `preview_m` gives a quick look with pixels
    of that size, picked from the files' overviews.
    """
    job = as_job(job)
    if bands is not None:
        bands = bands_of(map(canonical_name, [bands] if isinstance(bands, str) else bands))
    if preview_m is not None:
        job = job.replace(area=job.area.replace(resolution=preview_m))
    setup = set_up(job, open_site(job), bands=bands)
    for item in setup.skipped:
        if item.reason.startswith("unreadable"):
            logger.warning("Left out, as on_unreadable allows: %s", _describe(item))
    return lazy_cube(
        replace(setup.spec, preview=preview_m is not None), chunk_size=job.compute.block_size
    )
