"""Which stored pixel shows a sample's point, and on which days shadow or cloud lies on it.

Cloud masks miss some of both, and an interpreter takes them for change. They pass, whereas a change
stays, so each view is compared with the median of the views around it in time.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from functools import partial

import dask
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from canopywatch.core.grid import Window
from canopywatch.pages.quicklooks import StoredQuicklooks
from canopywatch.pages.quicklooks.colours import is_optical

_SHADOW_SHARE = 0.8
"""Shadow leaves less than this share of the usual light, in the first two bands together."""
_CLOUD_RISE = 0.02
"""Cloud and haze add more than this reflectance to the last band, which is usually red."""
_NEIGHBOURS = np.array(
    [(0, 0), (0, 1), (1, 0), (0, -1), (-1, 0), (1, 1), (1, -1), (-1, 1), (-1, -1)]
)


@dataclass(frozen=True)
class PointViews:
    """What the quicklooks hold of one point."""

    pixel: Window
    """The stored pixel that shows the point, in pixels of the grid."""
    is_beside: bool
    """Whether that is a neighbour, since the point's own is masked at the forest's edge."""
    obscured: frozenset[date]
    """The days with shadow or cloud that the mask missed."""


def point_views(
    stored: StoredQuicklooks, pixels: Sequence[tuple[int, int]]
) -> dict[tuple[int, int], PointViews]:
    """Return the views of each (row, column) that the quicklooks show, or show a neighbour of."""
    tasks = []
    for block in stored.blocks():
        if own := [pixel for pixel in pixels if block.overlap(Window(*pixel, 1, 1))]:
            tasks.append(dask.delayed(partial(_block_views, stored, block, own))())
    return {pixel: views for part in dask.compute(*tasks) for pixel, views in part.items()}


def find_obscured(values: np.ndarray) -> np.ndarray:
    """Tell which of one pixel's (view, band) reflectances, in date order, show shadow or cloud."""
    if len(values) < 3:
        return np.zeros(len(values), bool)
    padded = np.pad(values, ((2, 2), (0, 0)), "reflect")
    usual = np.median(sliding_window_view(padded, 5, axis=0), axis=-1)
    # A felling darkens the near infrared too, but it brightens the first band.
    is_darker = (values[:, :2] < usual[:, :2]).all(axis=1)
    shadow = is_darker & (values[:, :2].sum(axis=1) < _SHADOW_SHARE * usual[:, :2].sum(axis=1))
    cloud = values[:, 2] > usual[:, 2] + _CLOUD_RISE
    # No later view vouches for the newest, so only its near infrared tells cloud from a felling.
    cloud[-1] &= values[-1, 1] > usual[-1, 1]
    return shadow | cloud


def _block_views(
    stored: StoredQuicklooks, block: Window, pixels: Sequence[tuple[int, int]]
) -> dict[tuple[int, int], PointViews]:
    points = np.array(pixels)[:, np.newaxis]
    days, samples = [], []
    for pack in stored.of_block(block).packs():
        # Each pack is opened afresh, so that only one is in memory.
        for quicklook in stored.of_block(block).read(pack):
            if decoded := quicklook.decode():
                newest = quicklook
                around = points + quicklook.step * _NEIGHBOURS
                days.append(quicklook.day)
                samples.append(decoded.sample(around[..., 0], around[..., 1]))
    if not samples:
        return {}
    found, lattice = {}, newest.window
    # For each point, the values are (neighbour, view, band).
    for pixel, values in zip(pixels, np.transpose(samples, (2, 3, 0, 1)), strict=True):
        clear = ~np.isnan(values[..., 0])
        if not clear.any():
            continue
        nearest = int(clear.any(axis=1).argmax())
        (seen,) = np.nonzero(clear[nearest])
        obscured = seen[find_obscured(values[nearest, seen]) & is_optical(newest.bands)]
        row, col = (pixel + newest.step * _NEIGHBOURS[nearest]).tolist()
        shown = Window(row, col, 1, 1).snap(newest.step, (lattice.row, lattice.col))
        found[pixel] = PointViews(shown, nearest > 0, frozenset(days[n] for n in obscured))
    return found
