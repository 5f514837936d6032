"""Compare two class maps, and let the change in NDVI tell real change from map error."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import dask.array as da
import numpy as np
from scipy import ndimage

from canopywatch.core.layers import STATUS, Layer
from canopywatch.cube.images import BLOCK, FLOATS, Image
from canopywatch.errors import InputError
from canopywatch.twodate.fitting import (
    FEWEST_GROUPS,
    ModelOutput,
    PixelSample,
    all_present,
    status_of,
)

TRANSITION = Layer(
    "transition", "uint8", 255, "0 outside, 1 inside, 2 loss, 3 gain, 4 false loss, 5 false gain"
)
NDVI_CHANGE = Layer("ndvi_change", "float32", np.nan, "Later less earlier NDVI")
ONE_SIDED_SIGMAS, TWO_SIDED_SIGMAS = 1.0, 1.5
MIN_WIDTH = 3
MIN_CLUMP = 4
"""A clump of fewer pixels in the earlier map may be noise, so no gain counts as near it."""
_SMALLEST_DEVIATION = 1e-3


class Transition(IntEnum):
    OUTSIDE = 0
    INSIDE = 1
    LOSS = 2
    GAIN = 3
    FALSE_LOSS = 4
    FALSE_GAIN = 5


@dataclass(frozen=True)
class _Model:
    """Finds the transitions in the images that `class_images` returns."""

    loss_only: bool
    usual_ndvi_change: np.ndarray | None
    """The lowest and highest change that is usual outside the class, then the same inside it."""

    def apply(self, before: np.ndarray, after: np.ndarray) -> dict[str, np.ndarray]:
        was, now, real = before[0] == 1, after[0] == 1, after[-1] == 1
        valid = all_present(before, after)
        layers = {}
        if self.usual_ndvi_change is not None:
            change = layers[NDVI_CHANGE.name] = np.where(valid, after[1] - before[1], np.nan)
            lowest, highest = self.usual_ndvi_change.reshape(2, 2)[was.astype(int)].T
            real &= (change < lowest) | (change > highest)
        transition = np.select(
            [~valid, was == now, was & real, was, real],
            [TRANSITION.nodata, was, Transition.LOSS, Transition.FALSE_LOSS, Transition.GAIN],
            Transition.FALSE_GAIN,
        ).astype(np.uint8)
        changed = real & (was != now) & (was | (not self.loss_only))
        return layers | {STATUS.name: status_of(changed, valid), TRANSITION.name: transition}


@dataclass(frozen=True)
class ClassChange:
    """The method's settings. `sigmas` is the NDVI test's threshold, or None for the default."""

    has_ndvi: bool
    loss_only: bool
    sigmas: float | None

    @property
    def layers(self) -> tuple[Layer, ...]:
        return (STATUS, TRANSITION, NDVI_CHANGE)[: 2 + self.has_ndvi]

    @property
    def outputs(self) -> tuple[ModelOutput, ...]:
        description = "Lowest and highest outside the class, then inside it"
        return (ModelOutput("usual_ndvi_change", description, "limit", 4),) if self.has_ndvi else ()

    def fit(self, before: PixelSample, after: PixelSample) -> _Model:
        was, now = before.pixels[0] == 1, after.pixels[0] == 1
        if not (was | now).any():
            raise InputError(
                f"Neither {before.name} nor {after.name} holds the class. Give its values with "
                "classes; without that, it is 1."
            )
        if (was & now).all():
            raise InputError(
                f"Wherever {before.name} and {after.name} both have data, both hold the class. If "
                "their nodata stands for the other classes, unset it: rio edit-info --unset-nodata."
            )
        if not self.has_ndvi:
            return _Model(self.loss_only, None)
        change = (after.pixels[1] - before.pixels[1]).astype(float)
        limits = [self._limits(change, (was == now) & (was == inside), inside) for inside in (0, 1)]
        return _Model(self.loss_only, np.ravel(limits))

    def _limits(self, change: np.ndarray, unchanged: np.ndarray, inside: int) -> list[float]:
        """Return the range of NDVI change that is usual on the `unchanged` pixels."""
        usual = change[unchanged] if unchanged.sum() >= FEWEST_GROUPS else change
        one_sided = self.loss_only and inside
        default = ONE_SIDED_SIGMAS if one_sided else TWO_SIDED_SIGMAS
        reach = max(usual.std(), _SMALLEST_DEVIATION) * (
            default if self.sigmas is None else self.sigmas
        )
        return [usual.mean() - reach, np.inf if one_sided else usual.mean() + reach]


def class_images(
    maps: Sequence[Image],
    ndvi: Sequence[Image],
    *,
    classes: Sequence[float],
    min_width: int,
    max_distance_m: float | None,
) -> list[Image]:
    """Return the two images that `ClassChange` compares.

    `maps` are the class maps and `ndvi` is empty or holds NDVI of both dates, all on one grid. In
    each image the first band is 1 inside `classes`, and NDVI follows if it is given. The later
    image ends with a band that is 1 where the change is at least `min_width` pixels across and,
    if it is a gain, within `max_distance_m` metres of the class in the earlier map.
    """
    before, after = (m.data.map_blocks(_membership, classes, meta=FLOATS) for m in maps)
    step = after - before
    depth = (0, *(min(min_width - 1, size) for size in maps[0].shape))
    plausible = step.map_overlap(_wide, depth, "none", width=min_width, meta=FLOATS)
    plausible = plausible.rechunk(step.chunks)
    if max_distance_m is not None:
        plausible *= (step < 0) | _near_class(replace(maps[0], data=before), max_distance_m)
    stacks = [[before], [after]]
    for stack, image in zip(stacks, ndvi, strict=False):
        stack.append(image.data)
    stacks[1].append(plausible)
    return [
        replace(
            image,
            bands=tuple(map(str, range(len(stack)))),
            data=da.concatenate(stack).rechunk({0: -1}),
        )
        for image, stack in zip(maps, stacks, strict=True)
    ]


def _near_class(members: Image, max_distance_m: float) -> da.Array:
    """Mark the pixels whose centres lie within `max_distance_m` metres of a clump of the class."""
    size = members.grid("max_distance_m").resolution
    if not 1 <= (reach := max_distance_m / size) <= BLOCK:
        raise InputError(
            f"max_distance_m = {max_distance_m:g}, and the pixels are {size:g} m across. Give "
            f"metres, from {size:g} to {BLOCK * size:g}."
        )
    depth = (0, *(min(int(reach) + MIN_CLUMP, length) for length in members.shape))
    near = members.data.map_overlap(_near, depth, "none", reach=reach, meta=np.empty(0, bool))
    return near.rechunk(members.data.chunks)


def _near(block: np.ndarray, reach: float) -> np.ndarray:
    clumps, _ = ndimage.label(block[0] == 1, np.ones((3, 3)))
    settled = (clumps > 0) & (np.bincount(clumps.ravel()) >= MIN_CLUMP)[clumps]
    if not settled.any():
        return settled[None]
    return ndimage.distance_transform_edt(~settled)[None] <= reach


def _membership(block: np.ndarray, classes: Sequence[float]) -> np.ndarray:
    return np.where(np.isnan(block), block, np.isin(block, classes))


def _wide(step: np.ndarray, width: int) -> np.ndarray:
    """Mark the loss and gain into which a square of `width` pixels fits, so not shifted edges."""
    square = np.ones((1, width, width), bool)
    lost, gained = (ndimage.binary_opening(step == sign, square) for sign in (-1, 1))
    return (lost | gained).astype(np.float32)
