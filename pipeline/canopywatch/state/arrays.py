"""Zarr 3 groups and arrays in a `Folder`, compressed by Blosc.

The `zarr` library can open them, but is not used here. It fills a lost chunk in silence, and its
errors do not tell damaged bytes from a failing machine. Here bytes are fetched first and decoded
apart, so `DamageError` is proof of damage.
"""

import json
import struct
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import Blosc

from canopywatch.io.storage import Folder
from canopywatch.state.format import CHECKSUMS_KEY, GROUP_FILE

_CODEC = {"cname": "lz4", "clevel": 9, "blocksize": 2**18}
"""Zstandard would save a tenth of the bytes, and take three times as long to write and read."""
_LARGEST_CHUNK_BYTES = 16 * 2**20
_BLOSC_HEADER = struct.Struct("<4xI4xI")
"""The sizes of the content and of the compressed bytes."""


class DamageError(Exception):
    """Stored bytes are missing, or are not those that were written."""


def encode_group(attributes: dict[str, Any] | None = None) -> bytes:
    """Return the content of a group's zarr.json."""
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes or {}}
    return json.dumps(group).encode()


def write_group(folder: Folder, attributes: dict[str, Any] | None = None) -> None:
    """Mark `folder` as a group with these attributes."""
    folder.write(GROUP_FILE, encode_group(attributes))


def read_group(folder: Folder) -> dict[str, Any]:
    """Return the attributes of the group in `folder`."""
    return dict(json.loads(folder.read(GROUP_FILE))["attributes"])


def write_arrays(folder: Folder, arrays: Mapping[str, np.ndarray]) -> None:
    """Store `arrays` as a group. Its zarr.json holds their checksums, and is written last."""
    checksums = {key: _write_array(folder / key, values) for key, values in arrays.items()}
    write_group(folder, {CHECKSUMS_KEY: checksums})


def read_arrays(folder: Folder, is_wanted: Callable[[str], bool]) -> dict[str, np.ndarray]:
    """Return those arrays of `write_arrays` whose keys are wanted, or raise `DamageError`."""
    checksums = read_checksums(folder)
    return {key: _read_array(folder / key, checksums[key]) for key in checksums if is_wanted(key)}


def read_checksums(folder: Folder) -> dict[str, int]:
    """Return the checksum of each array of `write_arrays` by its key, or raise `DamageError`."""
    (content,) = _read_files(folder, [GROUP_FILE])
    try:
        return dict(json.loads(content)["attributes"][CHECKSUMS_KEY])
    except (ValueError, KeyError, TypeError):
        raise DamageError(f"{folder.path(GROUP_FILE)} lists no arrays") from None


def _write_array(folder: Folder, values: np.ndarray) -> int:
    """Store an array of numbers or booleans in `folder`, and return its `checksum`."""
    if values.dtype.kind not in "biuf":
        raise TypeError(f"Only numbers and booleans can be stored, and not {values.dtype}.")
    values = np.asarray(values, order="C")
    is_split = values.ndim > 2 and values.nbytes > _LARGEST_CHUNK_BYTES
    chunks = np.split(values, len(values)) if is_split else [values]
    codec = _CODEC | {"shuffle": "shuffle", "typesize": values.itemsize}
    metadata = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": values.shape,
        "data_type": values.dtype.name,
        "fill_value": values.dtype.type(0).item(),
        "chunk_grid": {
            "name": "regular",
            "configuration": {"chunk_shape": [max(1, side) for side in chunks[0].shape]},
        },
        "chunk_key_encoding": {"name": "default"},
        "codecs": [
            {"name": "bytes", "configuration": {"endian": "little"}},
            {"name": "blosc", "configuration": codec},
        ],
    }
    files = {
        _chunk_name(number, values.ndim): compress(chunk)
        for number, chunk in enumerate(chunks)
        if chunk.size
    }
    _write_files(folder, files | {GROUP_FILE: json.dumps(metadata).encode()})
    return checksum(values)


def _read_array(folder: Folder, expected_checksum: int) -> np.ndarray:
    """Return the array in `folder`, whose chunks may divide only its first axis."""
    (content,) = _read_files(folder, [GROUP_FILE])
    try:
        metadata = json.loads(content)
        values = np.empty(metadata["shape"], metadata["data_type"])
        chunk_shape = metadata["chunk_grid"]["configuration"]["chunk_shape"] or [1]
        rows = np.atleast_1d(values)
        starts = range(0, len(rows) if rows.size else 0, chunk_shape[0])
    except (ValueError, KeyError, TypeError):
        raise DamageError(f"{folder.path(GROUP_FILE)} describes no array") from None
    names = [_chunk_name(number, values.ndim) for number in range(len(starts))]
    for start, content in zip(starts, _read_files(folder, names), strict=True):
        part = rows[start : start + chunk_shape[0]]
        if len(part) == chunk_shape[0]:
            decompress(content, into=part)
        else:
            # The last chunk is padded to the size of the others.
            part[...] = decompress(content, into=np.empty(chunk_shape, values.dtype))[: len(part)]
    # Blosc does not check what it unpacks.
    if checksum(values) != expected_checksum:
        raise DamageError(f"{folder} has the wrong checksum")
    return values


def checksum(values: np.ndarray) -> int:
    """Return the CRC-32C of a contiguous array's bytes."""
    return int(google_crc32c.value(values.reshape(-1).view(np.uint8)))


def compress(values: np.ndarray) -> bytes:
    """Compress a contiguous array, after grouping the first, second, … bytes of its values."""
    return bytes(Blosc(**_CODEC, shuffle=Blosc.SHUFFLE).encode(values.reshape(-1)))


def decompress(content: bytes, into: np.ndarray | None = None) -> np.ndarray:
    """Undo `compress`, into a contiguous array of the right size or else into new bytes."""
    try:
        size, stored_size = _BLOSC_HEADER.unpack_from(content)
        # Blosc trusts its header, and would read past the end of a truncated file.
        if stored_size != len(content) or (into is not None and into.nbytes != size):
            raise DamageError("a chunk has the wrong length")
        into = np.empty(size, np.uint8) if into is None else into
        Blosc().decode(content, into.reshape(-1))
    except (struct.error, RuntimeError):
        raise DamageError("a chunk cannot be decompressed") from None
    return into


def _chunk_name(number: int, dimensions: int) -> str:
    return "/".join(["c", str(number), *"0" * dimensions][: dimensions + 1])


def _write_files(folder: Folder, files: Mapping[str, bytes]) -> None:
    """Write several files, all at once if the folder is remote."""
    if folder.is_local:
        for name, content in files.items():
            folder.write(name, content)
    else:
        folder.fs.pipe({folder.path(name): content for name, content in files.items()})


def _read_files(folder: Folder, names: Sequence[str]) -> Iterator[bytes]:
    """Yield the contents of several files, fetched all at once if the folder is remote."""
    try:
        if folder.is_local or len(names) < 2:
            yield from map(folder.read, names)
            return
        ends = [None] * len(names)
        for content in folder.fs.cat_ranges([*map(folder.path, names)], ends, ends):
            if isinstance(content, Exception):
                raise content
            yield content
    except FileNotFoundError:
        raise DamageError(f"a file of {folder} is missing") from None
