"""What one run's products leave for the next: patch ids, and the ground already announced.

The layout is a stored format, described in docs/reruns.md.
"""

from __future__ import annotations

import json
import zlib
from dataclasses import asdict, dataclass
from functools import cached_property

import numpy as np

from canopywatch.core.grid import Grid, Layout, Window
from canopywatch.errors import StateError
from canopywatch.io.storage import Folder

FORMAT = 2
"""Format 1 has the same files, but its patches are all confirmed ground that touches."""
_INDEX = "ledger.json"
_DAMAGE = (FileNotFoundError, KeyError, TypeError, ValueError, zlib.error)


@dataclass(frozen=True)
class Entries:
    """The pixels of one window that have had status 2 in this run or an earlier one."""

    pixels: np.ndarray
    """Ascending positions in the flattened window."""
    patch: np.ndarray
    """Each pixel's patch id; 0 once it no longer has status 2."""
    fresh: np.ndarray
    """Whether this run is the first to announce the pixel."""
    worsened: np.ndarray
    """Whether this run announces the pixel again, for a graver kind of change."""
    kind: np.ndarray
    """The kind of change with which the pixel was last announced; 0 if it had none."""

    @classmethod
    def none(cls) -> Entries:
        return cls.unpack(*np.empty((3, 0), np.int64))

    @classmethod
    def unpack(cls, pixels: np.ndarray, patch: np.ndarray, flags: np.ndarray) -> Entries:
        return cls(pixels, patch, flags & 1 > 0, flags & 2 > 0, flags >> 2)

    @property
    def flags(self) -> np.ndarray:
        """`fresh` in bit 0, which is all that the first release stored, then the other two."""
        return self.fresh | self.worsened << 1 | self.kind << 2

    def select(self, which: np.ndarray | slice) -> Entries:
        return Entries(*(column[which] for column in vars(self).values()))

    def save(self, folder: Folder, block: Window) -> None:
        # Not .npz: its header is parsed with `ast`, which fails among threads in some Python 3.11.
        table = np.array([np.diff(self.pixels, prepend=0), self.patch, self.flags], "<u4")
        folder.write(_block_file(block), zlib.compress(table.tobytes(), 1))


@dataclass(frozen=True)
class Ledger:
    """A completely written ledger."""

    folder: Folder
    layout: Layout
    next_id: int
    filled: frozenset[str]
    """The names of the blocks that have entries."""
    format: int = FORMAT
    has_warnings: bool = False
    """Whether the folder also holds the output's early warnings."""

    @classmethod
    def open(cls, folder: Folder) -> Ledger:
        try:
            index = json.loads(folder.read(_INDEX))
            if index["format"] > FORMAT:
                raise StateError(
                    f"{folder.path(_INDEX)} has format {index['format']}, but this release reads "
                    f"up to format {FORMAT}. Upgrade canopywatch."
                )
            layout = Layout(Grid(**index["grid"]), (*index["row_edges"],), (*index["col_edges"],))
            filled, has_warnings = frozenset(index["blocks"]), index.get("warnings", False)
            return cls(folder, layout, index["next_id"], filled, index["format"], has_warnings)
        except _DAMAGE as error:
            raise _damaged(folder, _INDEX) from error

    def save(self) -> None:
        index = {
            "format": FORMAT,
            **asdict(self.layout),
            "next_id": self.next_id,
            "blocks": sorted(self.filled),
        } | ({"warnings": True} if self.has_warnings else {})
        self.folder.write(_INDEX, json.dumps(index, default=np.generic.item).encode())

    def read(self, window: Window) -> Entries:
        """Return the entries of any window, whichever blocks they were stored in."""
        pixels, patch, flags = [], [], []
        for block in self._filled_blocks:
            if block == window:
                return self._read_block(block)
            if block.overlap(window):
                entries = self._read_block(block)
                rows, cols = np.divmod(entries.pixels, block.width)
                rows += block.row - window.row
                cols += block.col - window.col
                inside = (rows >= 0) & (rows < window.height) & (cols >= 0) & (cols < window.width)
                pixels.append((rows * window.width + cols)[inside])
                patch.append(entries.patch[inside])
                flags.append(entries.flags[inside])
        if not pixels:
            return Entries.none()
        joined = Entries.unpack(*map(np.concatenate, (pixels, patch, flags)))
        return joined.select(np.argsort(joined.pixels))

    def confirmed(self, window: Window) -> Entries:
        """Return the entries that have status 2."""
        entries = self.read(window)
        return entries.select(entries.patch > 0)

    @cached_property
    def _filled_blocks(self) -> list[Window]:
        return [block for block in self.layout.blocks if block.name in self.filled]

    def _read_block(self, block: Window) -> Entries:
        try:
            content = zlib.decompress(self.folder.read(_block_file(block)))
            steps, patch, flags = np.frombuffer(content, "<u4").reshape(3, -1).astype(np.int64)
        except _DAMAGE as error:
            raise _damaged(self.folder, _block_file(block)) from error
        return Entries.unpack(steps.cumsum(), patch, flags)


def _block_file(block: Window) -> str:
    return f"{block.name}.zlib"


def _damaged(folder: Folder, name: str) -> StateError:
    return StateError(
        f"{folder.path(name)} is missing or damaged, so earlier alerts cannot be told from new "
        "ones. Restore it from a backup, or run the job into an empty output folder."
    )
