"""Fit a method's model to a sample of the whole area, and apply it block by block.

The sample is the same however the images are chunked: the grid is cut into equal cells, and a
seeded hash picks one square group of pixels from each.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from operator import getitem
from typing import Any, Protocol

import dask
import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef
from dask.typing import Key

from canopywatch.core.graphs import MODEL, repeat_tasks
from canopywatch.core.grid import Window
from canopywatch.core.hashing import splitmix64
from canopywatch.core.layers import Layer, Status
from canopywatch.cube.alignment import blocks_of
from canopywatch.cube.images import Image
from canopywatch.errors import InputError

MAX_PIXELS = 600_000
MAX_VALUES = 9_000_000
FEWEST_GROUPS = 10

MIN_DEVIATION = 1e-3
"""Differences under this share of a band's own spread are rounding, however they are scaled."""

FEW_BLOCKS = 4
"""Up to this many blocks stay in memory between fitting and applying. More are read twice."""


@dataclass(frozen=True)
class PixelSample:
    """The sampled values of one image, as (band, pixel of the group, group). None is missing."""

    name: str
    bands: tuple[str, ...]
    values: np.ndarray

    @property
    def pixels(self) -> np.ndarray:
        """The values as (band, pixel)."""
        return self.values.reshape(len(self.bands), -1)

    def only(self, groups: np.ndarray) -> PixelSample:
        """Keep the groups at which the boolean array `groups` is true."""
        return replace(self, values=self.values.compress(groups, axis=2))

    def require_variation(self) -> None:
        """Refuse a band that is constant, since it cannot be standardised."""
        for band, values in zip(self.bands, self.pixels, strict=True):
            if values.min() == values.max():
                raise InputError(
                    f"Band {band} of {self.name} is constant: {values[0]:g} wherever both images "
                    "have data. Leave it out with bands, or check the image."
                )

    def reflectance_scale(self, near_infrared: int) -> float:
        """Return the factor to reflectance: 1, or 1/10,000 if it is stored as whole numbers."""
        return 1.0 if np.median(self.pixels[near_infrared]) < 2 else 1e-4


@dataclass(frozen=True)
class _SampleDesign:
    """Where the sampled groups lie in a grid of `shape`."""

    shape: tuple[int, int]
    group: int
    """The side of a group, in pixels."""
    cell: int
    """The side of a cell, in groups."""
    seed: int

    def within(self, block: Window) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each sampled pixel's cell, index in its group, and flat index in `block`."""
        side = self.group * self.cell
        rows = np.arange(block.row // side, -(-(block.row + block.height) // side))[:, None]
        cols = np.arange(block.col // side, -(-(block.col + block.width) // side))
        cells = rows * -(-self.shape[1] // side) + cols
        down, across = np.divmod(hash_keys(cells, self.seed) % self.cell**2, self.cell)
        member_rows, member_cols = np.divmod(np.arange(self.group**2)[:, None], self.group)
        row = (rows * side + down * self.group).ravel() + member_rows - block.row
        col = (cols * side + across * self.group).ravel() + member_cols - block.col
        inside = (row >= 0) & (row < block.height) & (col >= 0) & (col < block.width)
        members, groups = np.nonzero(inside)
        return cells.ravel()[groups], members, (row * block.width + col)[inside]


def sample_pixels(images: Sequence[Image], *, group: int, seed: int) -> Delayed:
    """Lazily draw a `PixelSample` of each aligned image, at the same places in all.

    The sample consists of squares of `group` pixels a side, in which every image has data.
    """
    height, width = images[0].shape
    pixels = min(MAX_PIXELS, MAX_VALUES // sum(len(image.bands) for image in images))
    cell = int(np.ceil((height * width / pixels) ** 0.5))
    design = _SampleDesign((height, width), group, cell, checked_seed(seed))
    blocks = blocks_of(images[0].data)
    # A task for each image, since their blocks may lie on different workers.
    parts = [
        [
            dask.delayed(_sample_block, pure=True)(design, blocks[place], chunks[place])
            for place in blocks
        ]
        for chunks in (image.data.to_delayed(optimize_graph=False)[0] for image in images)
    ]
    labels = [(image.name, image.bands) for image in images]
    return dask.delayed(_join_samples, pure=True)(labels, group**2, parts)


def checked_seed(seed: int) -> int:
    if seed not in range(2**32):
        raise InputError(f"seed = {seed!r}. Give a whole number from 0 to {2**32 - 1}.")
    return int(seed)


def hash_keys(numbers: np.ndarray, seed: int) -> np.ndarray:
    """Return a random key for each of `numbers`, which does not depend on the other numbers."""
    bits = splitmix64(numbers.astype(np.uint64) + np.uint64(seed << 32))
    return (bits >> np.uint64(33)).astype(np.int64)


def _sample_block(
    design: _SampleDesign, block: Window, chunk: np.ndarray
) -> tuple[np.ndarray, ...]:
    cells, members, places = design.within(block)
    return cells, members, chunk.reshape(len(chunk), -1).take(places, axis=1)


def _join_samples(labels: list, group_size: int, parts: list[list[tuple]]) -> list[PixelSample]:
    count = max(cells.max(initial=0) for cells, _, _ in parts[0]) + 1
    *ends, total = np.cumsum([len(bands) for _, bands in labels])
    values = np.full((total, group_size, count), np.nan, np.float32)
    for share, blocks in zip(np.split(values, ends), parts, strict=True):
        for cells, members, part in blocks:
            share[:, members, cells] = part
    present = np.isfinite(values)
    for (name, _), seen in zip(labels, np.split(present, ends), strict=True):
        if not seen.all(axis=0).any():
            raise InputError(
                f"There are no valid pixels in {name}: the overlap is all cloud, nodata or masked "
                "out, or one band is empty. Choose other dates or bands, or check the mask."
            )
    whole = present.all(axis=(0, 1))
    if whole.sum() < FEWEST_GROUPS:
        raise InputError(
            f"Too few pixels are valid in {' and '.join(name for name, _ in labels)} at once: "
            f"{whole.sum() * group_size} in the sample. Choose clearer dates or a larger area."
        )
    shares = np.split(values.compress(whole, axis=2), ends)
    return [
        PixelSample(name, bands, share) for (name, bands), share in zip(labels, shares, strict=True)
    ]


@dataclass(frozen=True)
class ModelOutput:
    """A number or a vector that a fitted model holds as `name`, and the result shows."""

    name: str
    description: str
    dim: str | None = None
    length: int = 0


class Model(Protocol):
    """A method that has been fitted to the area."""

    def apply(self, before: np.ndarray, after: np.ndarray) -> dict[str, np.ndarray]:
        """Return the layers, as (pixel,) or (band, pixel), from two arrays of (band, pixel)."""
        ...


class ComparisonMethod(Protocol):
    """A way to compare two dates: the layers and outputs that it gives, and its fit."""

    @property
    def layers(self) -> tuple[Layer, ...]: ...

    @property
    def outputs(self) -> tuple[ModelOutput, ...]: ...

    def fit(self, before: PixelSample, after: PixelSample) -> Model: ...


def status_of(changed: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Encode two boolean arrays as the codes of the `status` layer."""
    status = changed * np.uint8(Status.CONFIRMED)
    status[~valid] = Status.NO_DATA
    return status


def all_present(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Tell for each pixel of two (band, pixel) arrays whether every band has a value."""
    return np.isfinite(before).all(axis=0) & np.isfinite(after).all(axis=0)


def fit_model(fit: Callable, *arguments: Any) -> Delayed:
    """Delay `fit(*arguments)`, under a key that `apply_model` knows never to compute twice."""
    return dask.delayed(fit)(*arguments, dask_key_name=f"{MODEL}-{tokenize(fit, *arguments)}")


def apply_model(
    apply: Callable[..., dict[str, np.ndarray]],
    model: Delayed,
    arrays: Sequence[da.Array],
    layers: Sequence[Layer],
) -> dict[str, da.Array]:
    """Call `apply(model, *blocks)` lazily for each block, and return the layers that it gives.

    The arrays are (band, y, x), with equal chunks along y and x and one chunk along the band.
    """
    name = f"apply-model-{tokenize(apply, model.key, [array.name for array in arrays])}"
    places = list(np.ndindex(arrays[0].numblocks[1:]))
    calls: dict[Key, list[Key]] = {
        (name, *place): [model.key, *((array.name, 0, *place) for array in arrays)]
        for place in places
    }
    if len(places) > FEW_BLOCKS:
        # Dask would otherwise keep every block in memory until the model is fitted.
        tasks = repeat_tasks(apply, calls, arrays, model.key)
    else:
        tasks = {key: Task(key, apply, *map(TaskRef, needs)) for key, needs in calls.items()}
    sources: list[Any] = [*arrays, model]
    graph = HighLevelGraph.from_collections(name, tasks, sources)
    blocks = da.Array(graph, name, arrays[0].chunks[1:], meta=np.empty((0, 0), object))
    picked = {}
    for layer in layers:
        axes = "byx" if layer.bands else "yx"
        picked[layer.name] = da.blockwise(
            getitem,
            axes,
            *(blocks, "yx", layer.name, None),
            new_axes={"b": len(layer.bands)} if layer.bands else None,
            meta=np.empty((0,) * len(axes), layer.dtype),
            token=f"pick-{layer.name}",
        )
    return picked
