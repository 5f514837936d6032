"""Write a large GeoTIFF that repeats a small one, and takes little more disk than it.

The table of tiles points again and again at the same compressed bytes, so the file costs as much
to read as any other. GDAL reads such a file but cannot write one, so the header is packed here.
"""

import math
import struct
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import rasterio

OVERVIEWS = (2, 4, 8, 16)
"""The overviews' factors, which are those of the providers' files."""

_FIELD_TYPES = {"S1": 2, "u2": 3, "u4": 4, "f8": 12}
_FILE_HEADER = b"II*\0" + struct.pack("<I", 8)


@dataclass(frozen=True)
class _Level:
    """The image or one of its overviews: its distinct tiles, and which of them lies where."""

    side: int
    tiles: list[bytes]
    order: np.ndarray


def write_repeated(source: Path, target: Path, side: int, *, is_classes: bool) -> None:
    """Write the pixels of `source` side by side, until they fill a square of `side` pixels.

    `source` holds one square band of unsigned integers, whose side is a multiple of 16. Overviews
    average it, or pick from it if it `is_classes`.
    """
    with rasterio.open(source) as file:
        pattern, profile = file.read(1), file.profile
    images = {1: pattern} | {
        factor: _overview(pattern, factor, profile["nodata"], is_classes) for factor in OVERVIEWS
    }
    levels = [
        _repeat(image, -(-side // factor), profile["blockxsize"])
        for factor, image in images.items()
    ]
    # The header's length does not depend on the offsets in it.
    header = _header(levels, profile, start=len(_header(levels, profile, start=0)))
    target.parent.mkdir(parents=True, exist_ok=True)
    target.write_bytes(b"".join([header, *(tile for level in levels for tile in level.tiles)]))


def _overview(image: np.ndarray, factor: int, nodata: float | None, is_classes: bool) -> np.ndarray:
    if is_classes:
        return image[factor // 2 :: factor, factor // 2 :: factor]

    def sums(values: np.ndarray) -> np.ndarray:
        rows = values.reshape(len(image) // factor, factor, -1).sum(axis=1, dtype=np.uint32)
        return rows.reshape(len(rows), -1, factor).sum(axis=2)

    is_valid = image != nodata
    count = sums(is_valid)
    mean = np.rint(sums(image * is_valid) / np.maximum(count, 1))
    return np.where(count > 0, mean, nodata or 0).astype(image.dtype)


def _repeat(image: np.ndarray, side: int, tile_side: int) -> _Level:
    period = math.lcm(len(image), tile_side)
    distinct = period // tile_side
    image = np.tile(image, (period // len(image),) * 2)
    tiles = image.reshape(distinct, tile_side, distinct, tile_side).swapaxes(1, 2)
    rows, cols = np.indices((-(-side // tile_side),) * 2) % distinct
    compressed = [_compress(tile) for row in tiles for tile in row]
    return _Level(side, compressed, (rows * distinct + cols).ravel())


def _compress(tile: np.ndarray) -> bytes:
    """Apply TIFF's horizontal predictor and Deflate."""
    steps = np.diff(tile, axis=1, prepend=tile.dtype.type(0))
    return zlib.compress(steps.astype(tile.dtype.newbyteorder("<")).tobytes(), 1)


def _header(levels: list[_Level], profile: dict[str, Any], start: int) -> bytes:
    """Pack all that precedes the tiles, the first of which will lie at byte `start`."""
    directories = []
    for level in levels:
        lengths = np.array([len(tile) for tile in level.tiles])
        offsets = start + np.cumsum(lengths) - lengths
        start += int(lengths.sum())
        fields = {
            254: ("u4", [level is not levels[0]]),  # whether it is an overview
            256: ("u4", [level.side]),
            257: ("u4", [level.side]),
            258: ("u2", [8 * np.dtype(profile["dtype"]).itemsize]),
            259: ("u2", [8]),  # Deflate
            262: ("u2", [1]),  # zero is black
            277: ("u2", [1]),  # one band
            317: ("u2", [2]),  # the horizontal predictor
            322: ("u2", [profile["blockxsize"]]),
            323: ("u2", [profile["blockxsize"]]),
            324: ("u4", offsets[level.order]),
            325: ("u4", lengths[level.order]),
        }
        if level is levels[0]:
            fields |= _georeference(profile)
        if profile["nodata"] is not None:
            fields[42113] = ("S1", list(f"{profile['nodata']:g}\0"))
        directories.append(fields)
    return _pack(directories)


def _georeference(profile: dict[str, Any]) -> dict[int, tuple[str, Any]]:
    size, _, west, _, _, north = profile["transform"][:6]
    # The model is projected, pixels are areas, and the CRS has an EPSG code.
    keys = [1024, 0, 1, 1, 1025, 0, 1, 1, 3072, 0, 1, profile["crs"].to_epsg()]
    return {
        33550: ("f8", [size, size, 0]),
        33922: ("f8", [0, 0, 0, west, north, 0]),
        34735: ("u2", [1, 1, 0, len(keys) // 4, *keys]),
    }


def _pack(directories: list[dict[int, tuple[str, Any]]]) -> bytes:
    """Lay out TIFF directories one after the other, and then the values too long for them."""
    head, tail = bytearray(_FILE_HEADER), bytearray()
    tail_at = len(head) + sum(2 + 12 * len(fields) + 4 for fields in directories)
    for fields in directories:
        head += struct.pack("<H", len(fields))
        for tag, (kind, values) in sorted(fields.items()):
            packed = np.asarray(values, f"<{kind}").tobytes()
            if len(packed) > 4:
                pointer = struct.pack("<I", tail_at + len(tail))
                tail += packed + bytes(len(packed) % 2)
                packed = pointer
            head += struct.pack("<HHI4s", tag, _FIELD_TYPES[kind], len(values), packed)
        head += struct.pack("<I", 0 if fields is directories[-1] else len(head) + 4)
    return bytes(head + tail)
