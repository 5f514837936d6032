"""The folder of all blocks' snapshots, of which each restart begins a new one."""

from contextlib import suppress

from canopywatch.state.groups import read_group, write_group
from canopywatch.storage import Folder


def settle_block_size(folder: Folder, seed: str, size: int, *, insist: bool) -> int:
    """The size of the folder's blocks: an unfinished run's, so that they count, or else `size`.

    Blocks of other settings, or of another size than one insisted on, are removed.
    """
    with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
        begun = read_group(folder)
        if begun["seed"] == seed and (begun["block_size"] == size or not insist):
            return int(begun["block_size"])
        for name in folder.names():
            folder.remove(name)
    write_group(folder, {"seed": seed, "block_size": size})
    return size
