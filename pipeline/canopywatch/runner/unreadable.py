"""Scenes that a job may skip because they cannot be read."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from canopywatch.cube.reading import read_observations
from canopywatch.cube.recipe import Recipe
from canopywatch.errors import ReadFailure, SourceError, UnreadableScenesError
from canopywatch.grid import Window
from canopywatch.scenes import group_passes

Unreadable = tuple[tuple[ReadFailure, Window], ...]
"""Each failure with the block in which it showed."""

_TOLERATED_SHARE, _TOLERATED_COUNT = 0.25, 5


def without(recipe: Recipe, unreadable: Unreadable) -> Recipe:
    ids = {failure.scene for failure, _ in unreadable}
    # So many faults are an outage, and maps made without those scenes would erase good ones.
    if len(ids) > max(_TOLERATED_COUNT, _TOLERATED_SHARE * len(recipe.scenes)):
        raise SourceError(
            f"{len(ids)} of {len(recipe.scenes)} scenes cannot be read, too many to skip. One is "
            f"{str(unreadable[0][0]).rstrip('.')}. Run again once the source is back."
        )
    return replace(recipe, scenes=tuple(scene for scene in recipe.scenes if scene.id not in ids))


def skippable(recipe: Recipe, error: UnreadableScenesError, block: Window) -> Unreadable:
    """One failure for each scene of `error`, which is raised if the job may not skip them all."""
    failures = {failure.scene: failure for failure in error.failures}
    scenes = (scene for scene in recipe.scenes if scene.id in failures)
    if any(recipe.sources[scene.source].on_unreadable == "stop" for scene in scenes):
        raise error
    return tuple((failure, block) for failure in failures.values())


def try_again(
    recipe: Recipe, earlier: Sequence[tuple[ReadFailure, Window]], halo: int
) -> Unreadable:
    """Those that still fail where they did. Finding out first spares other blocks a rewind."""
    scenes = {scene.id: scene for scene in recipe.scenes}
    still: Unreadable = ()
    for failure, block in earlier:
        if failure.scene in scenes:
            frame = recipe.placement.frame(block, halo)
            passes = group_passes([scenes[failure.scene]])
            try:
                read_observations(recipe, frame, passes, np.ones(frame.shape, bool))
            except UnreadableScenesError as error:
                still += skippable(recipe, error, block)
    return still
