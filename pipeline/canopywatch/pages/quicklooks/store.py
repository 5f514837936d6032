"""Keep a quicklook of the clearer acquisitions of every block, while its pixels are in memory.

A patch is found months after the scene that shows it intact was read. Reading that scene again
would fetch whole tiles of its files, so pages draw on these quicklooks and fetch nothing.

A quicklook is three bands in 8 bits, stacked into one grey JPEG, with a mask of the clear pixels.
Those of one batch of dates share a ZIP file, a *pack*, which is never changed. Nothing in the maps
depends on them, so a damaged pack is passed over.
"""

from __future__ import annotations

import io
import json
import re
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import astuple, dataclass, field
from datetime import date, timedelta

import numpy as np
from PIL import Image

from canopywatch.core.grid import Grid, Window
from canopywatch.core.observations import Observations, Series
from canopywatch.core.signals import COMMON_NAMES, RADAR_BANDS
from canopywatch.display import get_logger
from canopywatch.io.storage import Folder

logger = get_logger(__name__)

HISTORY_KEPT = timedelta(days=750)
"""Two years offer a second chance of a clear picture of each season."""

_FINEST_M = 15
"""Pixels smaller than this are kept in squares of two by two."""
_LEAST_GAIN = 0.15
"""The share of a block's forest that a further acquisition of a period must be first to show."""
_JPEG_QUALITY, _JPEG_TILE = 90, 8
_BRIGHTEST_REFLECTANCE = 0.8
_RELEASE_PIXELS = 800
_INDEX = "index.json"
_PACK_NAME = re.compile(r"(\d{4}-\d\d-\d\d)_(\d{4}-\d\d-\d\d)_\w+\.zip")
_BLOCK_NAME = re.compile(r"r(\d+)c(\d+)-(\d+)x(\d+)")
_DAMAGE = (OSError, KeyError, TypeError, ValueError, EOFError, zipfile.BadZipFile, zlib.error)


@dataclass(frozen=True)
class QuicklookStore:
    """Writes the quicklooks of a run's blocks. It holds no pixels, so it travels to workers."""

    folder: Folder
    grid: Grid
    bands: tuple[str, ...]
    """The bands to show as red, green and blue."""
    monitor_start: date

    def add(self, block: Window, frame: Window, observations: Observations) -> None:
        """Store the clearer dates of a batch, in place of any from its first day on.

        `observations` cover `frame`, which contains `block`. Batches must come in date order.
        """
        days: list[date] = observations.times.astype("datetime64[D]").tolist()
        if not days:
            return
        folder = self.folder / _block_name(block)
        for name in folder.names():
            if (span := _pack_span(name)) and span[1] >= days[0]:
                folder.remove(name)

        series = [observations.series(band) for band in self.bands]
        coarsest = max(series, key=lambda band: band.factor)
        step = 2 if self.grid.resolution < _FINEST_M else coarsest.factor
        window = block.snap(step, (frame.row, frame.col))
        inner = window.within(frame)
        forest = int(observations.forest[inner][::step, ::step].sum())

        def read(band: Series, number: int) -> np.ndarray:
            image = band.read(dates=slice(number, number + 1))[0]
            return image[window.within(frame, band.factor)][
                :: step // band.factor, :: step // band.factor
            ]

        pack = _PackWriter(self.bands, window, step, forest)
        periods = self._periods(days)
        for numbers in periods:
            clear = {number: ~np.isnan(read(coarsest, number)) for number in numbers}
            newest = numbers is periods[-1] and days[-1] >= self.monitor_start
            for number in _worth_keeping(clear, forest, keep_newest=newest):
                pack.add(days[number], [read(band, number) for band in series])
        pack.save(folder, days[0], days[-1])

    def adopt(self, block: Window, views: np.ndarray, day: date) -> None:
        """Take over the pictures in a snapshot of the first release, if the block has no others.

        `views` is (history or monitoring, view, band, y, x): each pixel's newest three clear
        values up to `day`, on every pixel of the grid whose row and column divide by a stride.
        """
        folder = self.folder / _block_name(block)
        if not views.size or any(map(_pack_span, folder.names())):
            return
        stride = -(-max(self.grid.shape) // _RELEASE_PIXELS)
        row, col = (start + -start % stride for start in (block.row, block.col))
        window = Window(row, col, views.shape[3] * stride, views.shape[4] * stride)
        eve = self.monitor_start - timedelta(days=1)
        for until, newest in zip((eve, day), views, strict=True):
            image = median_of_three(newest)
            pack = _PackWriter(self.bands, window, stride, int(np.isfinite(image[0]).sum()))
            pack.add(until, list(image), is_composite=True)
            pack.save(folder, until, until)

    def _periods(self, days: Sequence[date]) -> list[list[int]]:
        """Group the dates' positions by month in the history, and by half month after it."""
        periods = defaultdict(list)
        for number, day in enumerate(days):
            if day >= self.monitor_start:
                periods[day.year, day.month, 1 + (day.day > 15)].append(number)
            elif day >= self.monitor_start - HISTORY_KEPT:
                periods[day.year, day.month, 0].append(number)
        return list(periods.values())


def median_of_three(views: np.ndarray) -> np.ndarray:
    """Reduce (3, …) views to their median, or to the first view where any of them is NaN."""
    a, b, c = views
    median: np.ndarray = np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c))
    np.copyto(median, a, where=np.isnan(median))
    return median


def _worth_keeping(clear: dict[int, np.ndarray], forest: int, *, keep_newest: bool) -> list[int]:
    """Pick a period's clearest date, and those that show much of what it does not."""
    counts = {number: np.count_nonzero(mask) for number, mask in clear.items()}
    ranked = sorted((n for n in counts if counts[n]), key=lambda n: (counts[n], n), reverse=True)
    if not ranked:
        return []
    kept, shown = {ranked[0]}, clear[ranked[0]]
    for number in ranked[1:]:
        if np.count_nonzero(clear[number] & ~shown) >= _LEAST_GAIN * forest:
            kept.add(number)
            shown = shown | clear[number]
    return sorted(kept | {max(ranked)} if keep_newest else kept)


class _PackWriter:
    """Collects quicklooks of one window in memory, and writes them as one file."""

    def __init__(self, bands: tuple[str, ...], window: Window, step: int, forest: int) -> None:
        self._bands, self._forest = bands, max(forest, 1)
        self._header = {"bands": bands, "window": astuple(window), "step": step}
        self._entries: list[dict[str, object]] = []
        self._files: dict[str, bytes] = {}

    def add(self, day: date, images: Sequence[np.ndarray], *, is_composite: bool = False) -> None:
        clear = np.isfinite(images[0] + images[1] + images[2])
        if not clear.any():
            return
        height, width = clear.shape
        # Whole JPEG tiles keep the bands apart, also when decoded at a fraction of their size.
        stacked = np.empty((3, height + -height % _JPEG_TILE, width), np.uint8)
        sample = np.flatnonzero(clear)[:: np.count_nonzero(clear) // 1000 + 1]
        for codes, image, band in zip(stacked, images, self._bands, strict=True):
            values = _encode(image, band)
            # A sharp edge around a cloud would spill errors into the clear pixels beside it.
            codes[:] = values.take(sample).mean()
            np.copyto(codes[:height], values, "unsafe", where=clear)
        content = io.BytesIO()
        Image.fromarray(stacked.reshape(-1, width)).save(content, "JPEG", quality=_JPEG_QUALITY)
        number = len(self._entries)
        self._files[f"{number}.jpg"] = content.getvalue()
        self._files[f"{number}.mask"] = zlib.compress(np.packbits(clear).tobytes(), 1)
        share = round(min(np.count_nonzero(clear) / self._forest, 1), 4)
        self._entries.append({"day": day.isoformat(), "clear": share, "composite": is_composite})

    def save(self, folder: Folder, first: date, last: date) -> None:
        if not self._entries:
            return
        index = json.dumps(self._header | {"quicklooks": self._entries}).encode()
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as pack:
            for name, content in ({_INDEX: index} | self._files).items():
                pack.writestr(zipfile.ZipInfo(name), content)
        folder.write(f"{first}_{last}_{zlib.adler32(buffer.getvalue()):08x}.zip", buffer.getvalue())


def _linear_range(band: str) -> tuple[float, float]:
    """Return the values of codes 0 and 255, for backscatter in dB or for an index."""
    return (-30.0, 5.0) if band in RADAR_BANDS else (-1.0, 1.0)


def _encode(values: np.ndarray, band: str) -> np.ndarray:
    """Return floats that truncate to the codes. Reflectance has finer steps where it is dark."""
    if band in COMMON_NAMES:
        scaled = np.sqrt(np.maximum(values, 0) * np.float32(255**2 / _BRIGHTEST_REFLECTANCE))
    else:
        low, high = _linear_range(band)
        scaled = np.maximum(values - low, 0) * np.float32(255 / (high - low))
    return np.minimum(scaled + np.float32(0.5), 255)


def _decoding_table(band: str) -> np.ndarray:
    if band in COMMON_NAMES:
        return _BRIGHTEST_REFLECTANCE * np.linspace(0, 1, 256, dtype=np.float32) ** 2
    return np.linspace(*_linear_range(band), 256, dtype=np.float32)


@dataclass(frozen=True)
class StoredQuicklook:
    """One quicklook of one block, not yet decoded."""

    pack: zipfile.ZipFile
    number: int
    day: date
    clear_share: float
    """The share of the block's forest that it shows."""
    is_composite: bool
    """Whether it joins the newest views up to `day`, as those of the first release do."""
    bands: tuple[str, ...]
    window: Window
    step: int
    """The number of the grid's pixels along one of its own."""

    def decode(self, spacing: int = 1) -> DecodedQuicklook | None:
        """Decode it finely enough for samples `spacing` pixels apart. None if it is damaged."""
        height, width = (size // self.step for size in self.window.shape)
        shrink = max(s for s in (1, 2, 4, 8) if s == 1 or s <= min(spacing // self.step, width))
        try:
            with Image.open(io.BytesIO(self.pack.read(f"{self.number}.jpg"))) as image:
                full_height = image.height
                image.draft("L", (width // shrink, full_height // shrink))
                codes = np.asarray(image).reshape(3, -1, image.width)
            bits = np.frombuffer(zlib.decompress(self.pack.read(f"{self.number}.mask")), np.uint8)
            clear = np.unpackbits(bits, count=height * width).reshape(height, width).view(bool)
        except _DAMAGE as error:
            logger.warning("The stored quicklook of %s is damaged (%s).", self.day, error)
            return None
        return DecodedQuicklook(self, codes, clear, full_height // (3 * codes.shape[1]))


@dataclass(frozen=True)
class DecodedQuicklook:
    """A quicklook's 8-bit codes, at 1 / `shrink` of its size, and its mask at full size."""

    source: StoredQuicklook
    codes: np.ndarray
    clear: np.ndarray
    shrink: int

    def sample(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """Return float32 (band, …) at pixels of the grid, with NaN where it has no clear view.

        `rows` and `cols` must broadcast against each other.
        """
        window, step = self.source.window, self.source.step
        rows = ((rows - window.row) // step).clip(0, self.clear.shape[0] - 1)
        cols = ((cols - window.col) // step).clip(0, self.clear.shape[1] - 1)
        places = rows // self.shrink * self.codes.shape[2] + cols // self.shrink
        pairs = zip(self.source.bands, self.codes, strict=True)
        values = np.stack([_decoding_table(band).take(codes.take(places)) for band, codes in pairs])
        clear = self.clear.take(rows * self.clear.shape[1] + cols)
        return np.where(clear, values, np.float32(np.nan))


@dataclass(frozen=True)
class StoredQuicklooks:
    """Reads the quicklooks of a run, up to and including the day `last`."""

    folder: Folder
    grid: Grid
    monitor_start: date
    last: date

    def blocks(self) -> list[Window]:
        """List the blocks that have any quicklook."""
        matches = (_BLOCK_NAME.fullmatch(name) for name in self.folder.names())
        return sorted(Window(*map(int, match.groups())) for match in matches if match)

    def of_block(self, block: Window) -> BlockQuicklooks:
        return BlockQuicklooks(self.folder / _block_name(block), self.last)


@dataclass
class BlockQuicklooks:
    """The packs of one block. Each is read when it is first needed."""

    folder: Folder
    last: date
    _opened: dict[str, list[StoredQuicklook]] = field(default_factory=dict)

    def packs(self) -> dict[str, tuple[date, date]]:
        """Return the first and last day that each pack covers, by its name, oldest first."""
        spans = {name: _pack_span(name) for name in self.folder.names()}
        return {name: span for name, span in spans.items() if span and span[0] <= self.last}

    def read(self, pack: str) -> list[StoredQuicklook]:
        """List a pack's quicklooks in date order. A damaged pack has none."""
        if pack not in self._opened:
            try:
                self._opened[pack] = _open_pack(self.folder.read(pack))
            except _DAMAGE as error:
                logger.warning("Cannot read the pictures in %s: %s", self.folder / pack, error)
                self._opened[pack] = []
        return [quicklook for quicklook in self._opened[pack] if quicklook.day <= self.last]


def _open_pack(content: bytes) -> list[StoredQuicklook]:
    pack = zipfile.ZipFile(io.BytesIO(content))
    index = json.loads(pack.read(_INDEX))
    shared = tuple(index["bands"]), Window(*index["window"]), index["step"]
    return [
        StoredQuicklook(
            pack, n, date.fromisoformat(entry["day"]), entry["clear"], entry["composite"], *shared
        )
        for n, entry in enumerate(index["quicklooks"])
    ]


def _block_name(block: Window) -> str:
    return f"r{block.row}c{block.col}-{block.height}x{block.width}"


def _pack_span(name: str) -> tuple[date, date] | None:
    match = _PACK_NAME.fullmatch(name)
    return (date.fromisoformat(match[1]), date.fromisoformat(match[2])) if match else None
