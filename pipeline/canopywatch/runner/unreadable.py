"""Finding the scenes that cannot be read, and deciding whether a run may go on without them."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
from distributed import Client

from canopywatch.cluster.dispatch import map_blocks
from canopywatch.core.grid import Window
from canopywatch.core.scenes import Scene, group_acquisitions
from canopywatch.cube.loading import read_observations
from canopywatch.cube.offset import settle
from canopywatch.cube.opening import TOLERATED_COUNT, refuse_outage
from canopywatch.cube.specification import CubeSpec
from canopywatch.display import get_logger
from canopywatch.errors import ReadFailure, SourceError, UnreadableScenesError
from canopywatch.io.remote import ACCESS, RetryPolicy, UnreadableFileError
from canopywatch.io.remote.access import is_remote
from canopywatch.io.tiling import read_tiling
from canopywatch.runner.record import new_scenes
from canopywatch.runner.setup import RunSetup
from canopywatch.state.manifest import Manifest

logger = get_logger(__name__)

Unreadable = tuple[tuple[ReadFailure, Window], ...]
"""Each failure with the block in which it showed."""

_IN_HEADER = Window(0, 0, 0, 0)
"""Stands in for the block of a failure that showed before any block was read."""
_PROBED_ABOVE_PIXELS = 1024**2
"""An area this small is read again sooner than all its files' headers are checked."""
_SCENES_PER_PROBE = 32


def without(spec: CubeSpec, unreadable: Unreadable) -> CubeSpec:
    """Return `spec` without the unreadable scenes, or raise `SourceError` if they are too many."""
    ids = {failure.scene for failure, _ in unreadable}
    if ids:
        refuse_outage(len(ids), len(spec.scenes), str(unreadable[0][0]))
    return replace(spec, scenes=tuple(scene for scene in spec.scenes if scene.id not in ids))


def skip_more(
    setup: RunSetup, earlier: Manifest | None, skipped: Unreadable, error: UnreadableScenesError
) -> Unreadable:
    """Return `skipped` and the scenes of `error`, or raise if the run cannot do without them."""
    first = error.failures[0]
    if first.scene in setup.vanished and _must_stop(setup.spec, error):
        raise SourceError(
            f"This run must go back and read {first.scene} again, but the catalogue no longer "
            f"lists it and its files are out of reach ({_cause(first)}). The maps are unchanged. "
            'To go on without it, set on_unreadable = "skip" under [source], or run with --restart.'
        )
    found = _skippable(setup.spec, error, Window(*error.block))
    new = {scene.id for scene in new_scenes(setup, earlier)}
    # Without a late scene there may be no need to go back, so the maps' own scenes go last.
    found = tuple(entry for entry in found if entry[0].scene in new) or found
    used = set(earlier.record.scenes.used) - new if earlier else set()
    lost = [failure for failure, _ in skipped + found if failure.scene in used]
    if len(lost) > TOLERATED_COUNT:
        raise SourceError(
            f"This run must go back, but {len(lost)} scenes that the maps rest on can no longer be "
            f"read. One is {_cause(lost[0])}. The maps are unchanged. Run again once the source "
            "is back, or with --restart to do without those scenes."
        )
    for failure, _ in found:
        logger.warning("Skipping %s", failure)
    return skipped + found


def scenes_to_probe(spec: CubeSpec, scenes: Sequence[Scene]) -> list[Scene]:
    """Choose those of `scenes` whose headers a run checks before it reads its blocks.

    A scene that proves unreadable in a late block makes every finished block read its dates again.
    """
    if spec.grid.height * spec.grid.width <= _PROBED_ABOVE_PIXELS:
        return []
    return [
        scene
        for scene in scenes
        if spec.sources[scene.source].may_skip(permanent=True)
        and all(is_remote(asset.href) for asset in scene.assets.values())
    ]


def probe(client: Client, spec: CubeSpec, scenes: Sequence[Scene]) -> None:
    """Check the headers of `scenes` on the cluster, and raise `UnreadableScenesError` for all."""
    scenes = scenes_to_probe(spec, scenes)
    parts = [scenes[at : at + _SCENES_PER_PROBE] for at in range(0, len(scenes), _SCENES_PER_PROBE)]
    found = map_blocks(client, "Checking files", _probe_scenes, parts, spec) if parts else ()
    if failures := sorted(failure for part in found for failure in part):
        raise UnreadableScenesError(tuple(failures))


def try_again(setup: RunSetup, earlier: Sequence[tuple[ReadFailure, Window]]) -> Unreadable:
    """Return those of the `earlier` failures that still occur, each tried where it showed.

    Finding that out first spares the other blocks from going back for nothing.
    """
    spec, method = setup.spec, setup.method
    scenes = {scene.id: scene for scene in spec.scenes}
    still: Unreadable = ()
    for failure, block in earlier:
        if not (scene := scenes.get(failure.scene)):
            continue
        try:
            if block != _IN_HEADER:
                frame = spec.placement.frame(block, method.halo, method.has_control)
                acquisitions = group_acquisitions([scene])
                read_observations(spec, frame, acquisitions, np.ones(frame.shape, bool))
            elif failures := _probe_scenes(scenes_to_probe(spec, [scene]), spec):
                raise UnreadableScenesError(tuple(failures))
        except UnreadableScenesError as error:
            still += _skippable(spec, error, block)
    return still


def _probe_scenes(scenes: Sequence[Scene], spec: CubeSpec) -> list[ReadFailure]:
    """Return the first failure of each scene that has one. One that ends the run is raised."""

    def first_failure(scene: Scene) -> ReadFailure | None:
        source, band = spec.sources[scene.source], ""
        policy = RetryPolicy.of(source)
        try:
            for band in sorted(scene.assets):
                asset = scene.assets[band]
                read_tiling(asset.href, scene.access, policy, spec.cache, asset.version)
            band = min(scene.assets)
            settle(scene, source, spec.cache)
        except UnreadableFileError as error:
            if not source.may_skip(permanent=error.permanent):
                raise UnreadableScenesError((error.as_failure(scene.id, band),)) from None
            return error.as_failure(scene.id, band)
        return None

    limits = (spec.sources[s.source].connections or ACCESS[s.access].connections for s in scenes)
    with ThreadPoolExecutor(min(limits, default=1)) as pool:
        return list(filter(None, pool.map(first_failure, scenes)))


def _skippable(spec: CubeSpec, error: UnreadableScenesError, block: Window) -> Unreadable:
    """Return one failure for each scene of `error`. It is raised if any may not be skipped."""
    if _must_stop(spec, error):
        raise error
    failures = {failure.scene: failure for failure in error.failures}
    return tuple((failure, block) for failure in failures.values())


def _must_stop(spec: CubeSpec, error: UnreadableScenesError) -> bool:
    sources = {scene.id: spec.sources[scene.source] for scene in spec.scenes}
    return not all(
        sources[failure.scene].may_skip(permanent=failure.permanent)
        for failure in error.failures
        if failure.scene in sources
    )


def _cause(failure: ReadFailure) -> str:
    return str(failure).rstrip(".")
