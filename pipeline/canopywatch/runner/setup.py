"""From a job, and what earlier runs stored, to the scenes, grid and method of this run."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from canopywatch.core.scenes import Scene, SkippedScene
from canopywatch.cube.opening import available_bands, open_cube, specify
from canopywatch.cube.search import (
    Site,
    require_scenes,
    search,
)
from canopywatch.cube.specification import CubeSpec, with_only_bands
from canopywatch.detectors.base import Method
from canopywatch.detectors.registry import build_method, check_own_detector
from canopywatch.display import get_logger
from canopywatch.errors import StateError
from canopywatch.job import Job
from canopywatch.job.radar import with_radar_defaults
from canopywatch.job.signals import auxiliary_bands, bands_of, choose_signals
from canopywatch.state.manifest import Manifest, refuse_changes, relist

# The releases' reference names `open_cube` by this module.
__all__ = ["RunSetup", "open_cube", "set_up"]

logger = get_logger(__name__)


@dataclass(frozen=True)
class RunSetup:
    """The scenes, grid and signals that a run works with."""

    job: Job
    site: Site
    spec: CubeSpec
    """The cube, which holds only the scenes that are used."""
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
        signals, dropped = earlier.signals, earlier.dropped_signals
        auxiliary = earlier.auxiliary_bands
    else:
        require_scenes(job, scenes, skipped)
        available = available_bands(job, scenes)
        signals, dropped = ((), ()) if bands else choose_signals(job.detector, available)
        auxiliary = auxiliary_bands(job.detector, signals, available)
    bands = bands or bands_of(signals, own_indices=job.detector.own_indices)
    job = job.model_copy(update={"detector": with_radar_defaults(job.detector, signals)})
    placement = earlier.placement if earlier else None
    spec, skipped = specify(job, site, scenes, skipped, bands, placement, auxiliary=auxiliary)
    known = with_only_bands(scenes, bands, auxiliary)
    return RunSetup(job, site, spec, known, tuple(skipped), signals, dropped, vanished)


def require_same_settings(job: Job, settings: dict[str, Any], earlier: Manifest) -> None:
    """Raise `StateError` if the job's binding `settings` are not those of its output.

    A fault in a user's detector is raised in its place, since a restart would not mend that.
    """
    try:
        refuse_changes(earlier.settings, settings, job.output)
    except StateError:
        signals = job.detector.signals or earlier.signals
        check_own_detector(job.detector, signals, job.period.monitor_start)
        raise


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
