"""A finished output as two classes, change and stable, read block by block."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property

import numpy as np
import xarray as xr
from scipy import ndimage

from canopywatch.core.dates import encode_day
from canopywatch.core.grid import Grid, Window
from canopywatch.core.layers import CHANGE_DATE, STATUS, Status
from canopywatch.errors import InputError
from canopywatch.io.scratch import scratch_folder
from canopywatch.io.storage import Folder
from canopywatch.job.maps import MapsLike, MapsLocation, resolve_maps
from canopywatch.products import open_output
from canopywatch.products.opening import StoredLayer
from canopywatch.products.patches import mapping_unit_pixels
from canopywatch.runner.export import export

_MOST_REACH = 200
"""The widest buffer or tolerance, in pixels."""
_FIRST_MARGIN = 16
"""How many pixels around a block are read at first, to tell how large its patches were."""


def is_monitored(status: np.ndarray) -> np.ndarray:
    """Tell where the map says change or stable, unlike ground that is unseen or no forest."""
    return status < np.uint8(Status.UNSEEN)


@dataclass(frozen=True)
class ChangeMaps:
    """The layers of a run or a comparison, as they are or as they were in part of their period."""

    location: MapsLocation
    status: StoredLayer
    layer_names: frozenset[str]
    period: tuple[date, date] | None
    """The first and last day on which change counts, if they are known."""
    name: str
    """What messages call the maps."""
    since: date | None = None
    until: date | None = None
    """Confirmations before `since` or after `until` count as stable."""

    @classmethod
    def open(cls, maps: MapsLike) -> ChangeMaps:
        location = resolve_maps(maps)
        names = frozenset(map(str, open_output(location.folder.url).data_vars))
        status = StoredLayer.find(location.folder, STATUS.name)
        assert status is not None  # open_output has checked it
        return cls(location, status, names, _period(location.folder), location.folder.url)

    @property
    def folder(self) -> Folder:
        return self.location.folder

    @property
    def grid(self) -> Grid:
        return self.status.grid

    @property
    def is_dated(self) -> bool:
        return CHANGE_DATE.name in self.layer_names and self.period is not None

    @cached_property
    def min_patch_ha(self) -> float | None:
        """The mapping unit with which the maps were made, if that is known."""
        return self.location.min_patch_ha()

    def during(self, first: date | None, last: date | None) -> ChangeMaps:
        """Return the maps as they were on `last`, without what was confirmed before `first`."""
        assert self.period is not None
        start, end = self.period
        since = first if first and first > start else None
        until = last if last and last < end else None
        return replace(self, period=(since or start, until or end), since=since, until=until)

    def read(self, name: str, window: Window) -> np.ndarray:
        """Read a window of one layer, as (y, x)."""
        return self._layers[name].read(window)[0]

    def frame(self, block: Window, margin: int) -> Window:
        """Return `block` with `margin` pixels around it, as far as the grid reaches."""
        frame = block.pad(margin).overlap(Window(0, 0, *self.grid.shape))
        assert frame is not None
        return frame

    def classes(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """Return two boolean masks of `window`: where it is monitored, and where it changed."""
        status = self.status.read(window)[0]
        changed = status == np.uint8(Status.CONFIRMED)
        if self.until and changed.any():
            changed &= self._patches_by(self.until, window)
        if self.since and changed.any():
            changed &= self.read(CHANGE_DATE.name, window) >= encode_day(self.since)
        return is_monitored(status), changed

    def in_pixels(self, metres: float, option: str) -> float:
        """Convert the distance that the user gave as `option` to pixels."""
        most = _MOST_REACH * self.grid.resolution
        if not 0 <= metres <= most:
            raise InputError(f"{option} = {metres:g} is out of range. Give 0 to {most:g} metres.")
        return metres / self.grid.resolution

    @cached_property
    def _layers(self) -> dict[str, StoredLayer]:
        found = {name: StoredLayer.find(self.folder, name) for name in self.layer_names}
        return {name: layer for name, layer in found.items() if layer}

    def _patches_by(self, day: date, window: Window) -> np.ndarray:
        """Find the pixels that were confirmed by `day`, in patches that had reached the unit.

        Patches only grow, so those of that day are parts of today's. The margin widens until no
        patch that is still too small reaches from the window to the margin's outer edge.
        """
        unit = mapping_unit_pixels(self.min_patch_ha or 0, self.grid)
        margin = min(_FIRST_MARGIN, unit - 1)
        while True:
            frame = self.frame(window, margin)
            dates = self.read(CHANGE_DATE.name, frame)
            confirmed = self.status.read(frame)[0] == np.uint8(Status.CONFIRMED)
            labels, _ = ndimage.label(confirmed & (dates <= encode_day(day)), np.ones((3, 3)))
            large, inner = np.bincount(labels.ravel()) >= unit, labels[window.within(frame)]
            large[0] = False
            rim = np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]])
            undecided = np.isin(inner, rim[(rim > 0) & ~large[rim]]).any()
            if not undecided or margin >= unit - 1 or frame.shape == self.grid.shape:
                return large[inner]
            margin = min(2 * margin, unit - 1)


@contextmanager
def open_maps(maps: MapsLike | xr.Dataset, min_patch_ha: float | None) -> Iterator[ChangeMaps]:
    """Open an output, or a result of `detect`, which is exported to a temporary folder."""
    if not isinstance(maps, xr.Dataset | xr.DataArray):
        if min_patch_ha is not None:
            raise InputError(
                "min_patch_ha is for a result of detect. An output has its mapping unit already."
            )
        yield ChangeMaps.open(maps)
        return
    with scratch_folder() as scratch:
        only_maps = {"report": False, "map": False, "stands": None}
        written = export(maps, scratch, min_patch_ha=min_patch_ha, products=only_maps)
        name = f"the result (mapping unit {written.min_patch_ha:g} ha)"
        yield replace(ChangeMaps.open(scratch), name=name)


def _period(folder: Folder) -> tuple[date, date] | None:
    with suppress(OSError, ValueError, KeyError, TypeError):
        facts = json.loads(folder.read("item.json"))["properties"]
        first, last = (facts[f"{end}_datetime"][:10] for end in ("start", "end"))
        return date.fromisoformat(first), date.fromisoformat(last)
    return None
