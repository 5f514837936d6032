"""Choose the provisional ground that is likely real, by its strength, size and shape.

The choice depends on the layers alone, and not on their blocks or on any earlier run.
"""

from dataclasses import dataclass, replace

import numpy as np

from canopywatch.core.grid import Window
from canopywatch.core.layers import (
    PROVISIONAL_LAYERS,
    PROVISIONAL_STRENGTH,
    STATUS,
    LayerSource,
    Status,
)
from canopywatch.products.grouping import connected
from canopywatch.products.patches import mapping_unit_pixels
from canopywatch.products.spans import Spans


@dataclass(frozen=True)
class Criteria:
    """What touching provisional pixels need in order to be worth an early warning."""

    strength: float = 4.0
    """The least `provisional_strength` of a pixel that takes part."""
    area_ha: float = 0.2
    inner_share: float = 0.05
    """The least share of pixels whose eight neighbours all take part.

    Noise is ragged, and the mixed fringe of a patch, a road or a forest is at most two pixels
    wide, so neither has many such pixels.
    """


CRITERIA = Criteria()


def has_early_warnings(source: LayerSource) -> bool:
    """Tell whether the detector gives the layers from which early warnings are chosen."""
    # A layer whose nodata is NaN no longer equals itself once it has travelled to a worker.
    return {layer.name for layer in PROVISIONAL_LAYERS} <= {layer.name for layer in source.layers}


def likely_ground(source: LayerSource, min_pixels: int = 1, criteria: Criteria = CRITERIA) -> Spans:
    """Return the ground that deserves early warnings, and is no smaller than the mapping unit.

    Each touching piece is an owner. They are numbered from north to south, starting at 0.
    """
    blocks = source.layout.blocks if has_early_warnings(source) else []
    strong = Spans.join(_strong_pixels(source, block, criteria.strength) for block in blocks)
    if not strong.owner.size:
        return strong
    # Merging mends the runs that the borders of blocks have cut, and sorts them along the rows.
    runs = strong.merged(np.zeros(1, int))
    runs = replace(runs, owner=np.arange(len(runs.owner)))
    reach, below = Spans(runs.owner, runs.row + 1, runs.start - 1, runs.stop + 1).cut_by(runs)
    pieces = replace(runs, owner=connected(reach.owner, below, len(runs.owner)))

    count = int(pieces.owner.max()) + 1
    sizes, inner = pieces.sizes(count), _inner_pixels(pieces).sizes(count)
    least = max(min_pixels, mapping_unit_pixels(criteria.area_ha, source.layout.grid))
    is_likely = (sizes >= least) & (inner >= criteria.inner_share * sizes)
    likely = pieces.select(is_likely[pieces.owner])
    _, first_runs, owners = np.unique(likely.owner, return_index=True, return_inverse=True)
    return replace(likely, owner=np.argsort(np.argsort(first_runs))[owners])


def _strong_pixels(source: LayerSource, block: Window, strength: float) -> Spans:
    is_strong = source.read(block, STATUS.name) == np.uint8(Status.PROVISIONAL)
    if is_strong.any():
        is_strong &= source.read(block, PROVISIONAL_STRENGTH.name) >= strength
    return Spans.of_mask(is_strong, block)


def _inner_pixels(pieces: Spans) -> Spans:
    """Return the pixels whose eight neighbours all lie in `pieces`."""
    narrowed = replace(pieces, start=pieces.start + 1, stop=pieces.stop - 1)
    inner = narrowed = narrowed.select(narrowed.start < narrowed.stop)
    for step in (-1, 1):
        inner, _ = inner.cut_by(replace(narrowed, row=narrowed.row + step))
    return inner
