"""A block's stored snapshots: how they are named, written and checked, and which are kept.

Each day's digest covers that day's scenes and the digest before it. A snapshot can be used exactly
when its name is in today's chain of digests, so late, replaced and skipped scenes need no other
bookkeeping, and neither do crashes.

A block keeps two snapshots: its newest layers, and a checkpoint of the detector's state that is a
month or more behind them. `state.journal` holds the observations in between.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import groupby

import numpy as np

from canopywatch.core.scenes import Acquisition
from canopywatch.errors import StateError
from canopywatch.io.storage import Folder
from canopywatch.state.arrays import (
    DamageError,
    read_arrays,
    read_checksums,
    read_group,
    write_arrays,
    write_group,
)
from canopywatch.state.format import GROUP_FILE, next_digest, snapshot_name

CHECKPOINT_AGE = timedelta(days=30)
"""A scene up to this late is absorbed without reading the history again."""
CHECKPOINT_STEP = timedelta(days=15)
"""A checkpoint is replaced once it can move on by this much."""


@dataclass(frozen=True)
class Link:
    """One step of a block's chain: the whole history, or one day of monitoring."""

    day: date
    acquisitions: tuple[Acquisition, ...]
    name: str
    """The name of the checkpoint that has seen this link and all before it."""


def build_chain(
    seed: str,
    acquisitions: Sequence[Acquisition],
    monitor_start: date,
    context: Callable[[Acquisition], object],
) -> list[Link]:
    """Group a block's acquisitions, which are in time order, into links.

    `context` returns what an acquisition's effect depends on, besides its scenes.
    """
    eve = monitor_start - timedelta(days=1)
    chain: list[Link] = []
    for day, group in groupby(acquisitions, lambda acquisition: max(acquisition.day, eve)):
        members = tuple(group)
        seed = next_digest(seed, ((member, context(member)) for member in members))
        chain.append(Link(day, members, snapshot_name(day, seed)))
    return chain


def new_checkpoint(chain: Sequence[Link], resumed: Link | None) -> Link | None:
    """Return the link at which to store a checkpoint, or None if the `resumed` one still serves."""
    link = _old_enough(chain, chain)
    return link if not resumed or link.day - resumed.day >= CHECKPOINT_STEP else None


def checkpoints_to_keep(chain: Sequence[Link], stored: Collection[str]) -> list[Link]:
    """Return the newest of the `stored` checkpoints that is old enough, and the newest of all.

    They are the same one, except for a month after format 1, which stored its newest state.
    """
    links = [link for link in chain if link.name in stored]
    return [_old_enough(links, chain), links[-1]] if links else []


def _old_enough(links: Sequence[Link], chain: Sequence[Link]) -> Link:
    """Return the last of `links` that is `CHECKPOINT_AGE` behind the chain's end, or the first."""
    return next((k for k in reversed(links) if chain[-1].day - k.day >= CHECKPOINT_AGE), links[0])


class DamagedSnapshotError(StateError):
    """A snapshot was proved to be damaged, and has been removed so that it is computed again."""


@dataclass(frozen=True)
class Snapshots:
    """The snapshots of one block. Each is a Zarr group."""

    folder: Folder

    def names(self) -> set[str]:
        """Return the names of the snapshots that are whole."""
        folders = (name for name in self.folder.names() if name != GROUP_FILE)
        return {name for name in folders if (self.folder / name).exists(GROUP_FILE)}

    def write(self, name: str, arrays: Mapping[str, np.ndarray]) -> None:
        """Store `arrays` as the snapshot `name`, unless it exists."""
        # A killed run's task may have lived on to write it, and the name fixes the content.
        if (self.folder / name).exists(GROUP_FILE):
            return
        if not self.folder.exists(GROUP_FILE):
            write_group(self.folder)
        write_arrays(self.folder / name, arrays)

    def read(self, name: str, key: str) -> np.ndarray:
        """Return one array of a snapshot, or raise `DamagedSnapshotError`."""
        return self._read(name, lambda stored: stored == key)[key]

    def read_all(self, name: str, prefix: str) -> dict[str, np.ndarray]:
        """Return a snapshot's arrays whose keys begin with `prefix`, by the rest of their keys."""
        arrays = self._read(name, lambda key: key.startswith(prefix))
        return {key.removeprefix(prefix): values for key, values in arrays.items()}

    def holds(self, name: str, keys: Collection[str]) -> bool:
        """Tell whether a snapshot lists an array for each of `keys`."""
        with suppress(DamageError):
            return read_checksums(self.folder / name).keys() >= set(keys)
        return False

    def keep_only(self, kept: Collection[str]) -> None:
        """Remove all other snapshots, whether they are whole or not."""
        for name in self.folder.names():
            if name not in kept and name != GROUP_FILE:
                self.remove(name)

    def remove(self, name: str) -> None:
        """Remove a snapshot, beginning with what marks it as whole in case this is cut short."""
        (self.folder / name).remove(GROUP_FILE)
        self.folder.remove(name)

    def _read(self, name: str, is_wanted: Callable[[str], bool]) -> dict[str, np.ndarray]:
        folder = self.folder / name
        try:
            return read_arrays(folder, is_wanted)
        except DamageError as error:
            self.remove(name)
            raise DamagedSnapshotError(
                f"The stored state {folder} was damaged ({error}), and is removed. Run again to "
                "rebuild that block."
            ) from None


def settle_block_size(folder: Folder, seed: str, size: int, *, insist: bool) -> int:
    """Return the size of the blocks in `folder`, which is `size` if it has none yet.

    An unfinished run's size is taken over, so that its finished blocks count. Blocks of another
    `seed` are removed, and so are those of another size if the caller will `insist` on its own.
    """
    with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
        begun = read_group(folder)
        if begun["seed"] == seed and (begun["block_size"] == size or not insist):
            return int(begun["block_size"])
        for name in folder.names():
            folder.remove(name)
    write_group(folder, {"seed": seed, "block_size": size})
    return size
