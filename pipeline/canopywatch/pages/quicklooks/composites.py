"""Pictures of the whole area before and after, for runs, exports and comparisons.

All kinds take every few pixels of each block, so that their size does not grow with the area.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property, partial
from itertools import islice

import dask
import dask.array
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from canopywatch.core.grid import Window
from canopywatch.pages.quicklooks.colours import Stretch, colour_bands, image_url
from canopywatch.pages.quicklooks.store import (
    StoredQuicklook,
    StoredQuicklooks,
    median_of_three,
)

MOST_PIXELS = 1200
"""The longest side of a picture."""
SAME_SEASON_DAYS = 31
"""How far apart in the calendar two pictures may be, and still show the same season."""

_VIEWS = 3
"""A pixel is the median of this many clear views, which hides one missed cloud."""
_ENOUGH = 0.95
"""No more views are decoded once this share of the pixels has all three."""
_MOST_PAIRS = 8
_MOST_LOSSLESS_PIXELS = 300 * 300
_LONGEST_SEASON = timedelta(days=75)
_YEAR_DAYS = 365.25
_YEAR = timedelta(days=_YEAR_DAYS)


@dataclass(frozen=True)
class Pictures:
    """Two (3, y, x) composites of the whole grid at reduced size, with NaN for gaps."""

    before: np.ndarray | None
    """None if no earlier picture shows the season of `after`."""
    after: np.ndarray
    bands: tuple[str, ...]
    """The bands to show as red, green and blue."""
    before_label: str
    after_label: str

    @cached_property
    def urls(self) -> dict[str, str]:
        """The pictures as data URLs with one stretch, under the keys "before" and "after"."""
        images = {"before": self.before, "after": self.after}
        shown = {key: image for key, image in images.items() if image is not None}
        stack = np.stack(list(shown.values()))
        lossless = self.after[0].size <= _MOST_LOSSLESS_PIXELS
        colours = Stretch.fit(stack, self.bands).colours(stack)
        return {k: image_url(c, lossless=lossless) for k, c in zip(shown, colours, strict=True)}


def picture_stride(shape: Sequence[int]) -> int:
    """Return how many pixels of a (y, x) grid lie along one pixel of its pictures."""
    return -(-max(shape) // MOST_PIXELS)


def season_gap(days_apart: np.ndarray | int) -> np.ndarray:
    """Return how many days of the calendar separate two dates, whatever their years."""
    return np.abs((np.asarray(days_apart) + _YEAR_DAYS / 2) % _YEAR_DAYS - _YEAR_DAYS / 2)


def lazy_pictures(
    before: dask.array.Array, after: dask.array.Array, bands: Sequence[str], labels: Sequence[str]
) -> Delayed:
    """Return lazy `Pictures` of two (3, y, x) images, or a lazy None if their units differ.

    Pages give both pictures one stretch, which would show nothing of images in different units.
    """
    stride = picture_stride(before.shape[1:])
    small = (image[:, ::stride, ::stride] for image in (before, after))
    # Left unoptimised, the blocks share their reading with whatever is computed alongside.
    parts = [image.to_delayed(optimize_graph=False).tolist() for image in small]
    return dask.delayed(_join_pair, pure=True)(*parts, tuple(bands), *labels)


def cube_pictures(cube: xr.Dataset, monitor_start: date) -> Delayed | None:
    """Return lazy `Pictures` of the last season in a cube of `open_cube`, and of an earlier year.

    The result is None unless that season has dates both before and since `monitor_start`.
    """
    days = cube["time"].values.astype("datetime64[D]")
    start, bands = np.datetime64(monitor_start), colour_bands([str(name) for name in cube])
    # A season may have few dates, and all of them may be cloudy.
    since = min(days[-_MOST_PAIRS:][0], days[-1] - np.timedelta64(_LONGEST_SEASON))
    after = days >= max(since, start)
    if not after.any():
        return None
    gaps = season_gap((days[:, np.newaxis] - days[after]).astype(int)).min(axis=1)
    before = (days < start) & (gaps <= SAME_SEASON_DAYS)
    if not before.any():
        return None
    before &= days > days[before].max() - np.timedelta64(_LONGEST_SEASON) - np.ptp(days[after])
    stride = picture_stride((cube.sizes["y"], cube.sizes["x"]))
    images = []
    for chosen in (before, after):
        # Thinning comes first, so that the dates of a whole chunk never wait in memory.
        views = [cube[band].data[:, ::stride, ::stride][np.flatnonzero(chosen)] for band in bands]
        stack = dask.array.stack(views, axis=1).rechunk({0: -1})
        images.append(stack.map_blocks(_newest_views, drop_axis=0, dtype=np.float32))
    labels = [
        f"{name}: {days[chosen].min()} to {days[chosen].max()}"
        for name, chosen in (("Before", before), ("After", after))
    ]
    return lazy_pictures(images[0], images[1], bands, labels)


def _newest_views(views: np.ndarray) -> np.ndarray:
    """Reduce (time, ...) views to the median of each pixel's newest clear ones."""
    views = np.concatenate([views[::-1], np.full((_VIEWS, *views.shape[1:]), np.nan, views.dtype)])
    clear_first = np.argsort(np.isnan(views), axis=0, kind="stable")[:_VIEWS]
    return median_of_three(np.take_along_axis(views, clear_first, axis=0))


def _join_pair(
    before: list, after: list, bands: tuple[str, ...], before_label: str, after_label: str
) -> Pictures | None:
    first, second = np.block(before), np.block(after)
    sizes = [np.abs(picture[np.isfinite(picture)]) for picture in (first, second)]
    means = [size.mean() if size.size else 0 for size in sizes]
    if max(means) >= 3 * min(means):
        return None
    return Pictures(first, second, bands, before_label, after_label)


@dataclass(frozen=True)
class _BlockPictures:
    block: Window
    images: np.ndarray
    """(before or after, band, y, x)."""
    bands: tuple[str, ...]
    before_days: list[date]
    after_days: list[date]


def seasonal_pictures(stored: StoredQuicklooks) -> Pictures | None:
    """Composite the newest clear views, and views of the same season from before monitoring.

    Returns None if nothing has been seen since monitoring began.
    """
    tasks = [dask.delayed(partial(_block_pictures, stored, block))() for block in stored.blocks()]
    parts: list[_BlockPictures] = [part for part in dask.compute(*tasks) if part]
    if not parts:
        return None
    stride = picture_stride(stored.grid.shape)
    whole = np.full((2, 3, *stored.grid.coarsen(stride).shape), np.nan, np.float32)
    for part in parts:
        top, left = (-(-edge // stride) for edge in (part.block.row, part.block.col))
        height, width = part.images.shape[2:]
        whole[..., top : top + height, left : left + width] = part.images
    before_days = [day for part in parts for day in part.before_days]
    after_days = [day for part in parts for day in part.after_days]
    years = " and ".join(map(str, sorted({day.year for day in before_days})))
    first, last = min(after_days), max(after_days)
    return Pictures(
        whole[0] if before_days else None,
        whole[1],
        parts[0].bands,
        f"Before: the same season of {years}",
        f"After: {first} to {last}" if first < last else f"After: {last}",
    )


def _block_pictures(stored: StoredQuicklooks, block: Window) -> _BlockPictures | None:
    stride = picture_stride(stored.grid.shape)
    rows, cols = (
        np.arange(start + -start % stride, start + size, stride)
        for start, size in ((block.row, block.height), (block.col, block.width))
    )
    pairs = _like_pairs(stored, block)
    if not pairs or not rows.size or not cols.size:
        return None
    befores = [before for partners, _ in pairs for before in partners]
    before, before_days = _composite(befores, rows, cols, stride)
    after, after_days = _composite([after for _, after in pairs], rows, cols, stride)
    if not after_days:
        return None
    images = np.stack([before, after]).astype(np.float16)
    return _BlockPictures(block, images, pairs[0][1].bands, before_days, after_days)


def _like_pairs(
    stored: StoredQuicklooks, block: Window
) -> list[tuple[list[StoredQuicklook], StoredQuicklook]]:
    """Pair the newest quicklooks with those of the history that show their season, best first.

    If none of the last year has a partner, the newest are returned without any.
    """
    quicklooks, start = stored.of_block(block), stored.monitor_start
    packs = quicklooks.packs()
    history = [
        quicklook
        for pack, (first, _) in packs.items()
        if first < start
        for quicklook in quicklooks.read(pack)
        if quicklook.day < start
    ]

    def newest_first() -> Iterator[StoredQuicklook]:
        for pack in reversed(packs):
            yield from (q for q in reversed(quicklooks.read(pack)) if q.day >= start)

    def partners(after: StoredQuicklook) -> list[StoredQuicklook]:
        gaps = season_gap(np.array([(after.day - before.day).days for before in history]))
        ages = np.array([(start - before.day).days for before in history]) / _YEAR_DAYS
        costs = gaps / SAME_SEASON_DAYS + ages / 4 - [before.clear_share for before in history]
        return [history[n] for n in np.argsort(costs) if gaps[n] <= SAME_SEASON_DAYS][:2]

    pairs: list[tuple[list[StoredQuicklook], StoredQuicklook]] = []
    for after in newest_first():
        # A picture that spanned several seasons would be like none.
        since = pairs[0][1].day - after.day if pairs else stored.last - after.day
        if len(pairs) == _MOST_PAIRS or since > (
            _LONGEST_SEASON if pairs else timedelta(_YEAR_DAYS)
        ):
            break
        if found := partners(after):
            pairs.append((found, after))
    return pairs or [([], after) for after in islice(newest_first(), _MOST_PAIRS)]


def _composite(
    quicklooks: Sequence[StoredQuicklook], rows: np.ndarray, cols: np.ndarray, stride: int
) -> tuple[np.ndarray, list[date]]:
    """Return the (band, y, x) median of each pixel's first clear views, and the days used."""
    views = np.full((_VIEWS, 3, len(rows), len(cols)), np.nan, np.float32)
    taken = np.zeros(views.shape[2:], np.uint8)
    days: list[date] = []
    for quicklook in quicklooks:
        if quicklook.day in days or not (decoded := quicklook.decode(stride)):
            continue
        image = decoded.sample(rows[:, np.newaxis], cols)
        clear = ~np.isnan(image[0])
        for number, view in enumerate(views[: len(days) + 1]):
            np.copyto(view, image, where=clear & (taken == number))
        taken += clear
        days.append(quicklook.day)
        if np.count_nonzero(taken >= _VIEWS) > _ENOUGH * np.count_nonzero(taken):
            break
    return median_of_three(views), days
