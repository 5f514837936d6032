"""Where Sentinel-2's tiles lie."""

import math

from canopywatch.errors import InputError
from canopywatch.grid import Bounds

TILE_M = 109_800

_BANDS = "CDEFGHJKLMNPQRSTUVWX"
_COLUMNS = ("STUVWXYZ", "ABCDEFGH", "JKLMNPQR")  # by zone, modulo 3
_ROWS = "ABCDEFGHJKLMNPQRSTUV"
_SQUARE_M = 100_000
_ROW_CYCLE_M = len(_ROWS) * _SQUARE_M
_DEGREE_M = 111_000
_COARSEST_PIXEL_M = 60


def tile_square(code: str) -> tuple[int, Bounds]:
    """The EPSG code of a tile's UTM zone, and the tile's bounds there. `code` is like 33TWN."""
    zone, band, column, row = int(code[:2]), code[2], code[3], code[4]
    columns = _COLUMNS[zone % 3]
    if column not in columns:
        raise InputError(
            f"There is no tile {code}: in zone {zone} the second letter is one of {columns}."
        )
    band_south = (_BANDS.index(band) * 8 - 80) * _DEGREE_M
    half_band = (6 if band == "X" else 4) * _DEGREE_M
    middle = band_south + half_band

    # Row letters repeat every 2,000 km, and the latitude band tells which round is meant.
    south = (_ROWS.index(row) - (0 if zone % 2 else 5)) * _SQUARE_M
    south += round((middle - south) / _ROW_CYCLE_M) * _ROW_CYCLE_M
    is_northern = band >= "N"
    distance = abs(south + _SQUARE_M / 2 - middle)
    if distance > half_band + _SQUARE_M or is_northern != (south >= 0):
        raise InputError(f"There is no tile {code}: row {row} lies outside latitude band {band}.")

    # ESA moves the corner outwards onto a 60 m lattice that starts at the equator.
    step = _COARSEST_PIXEL_M
    west = (columns.index(column) + 1) * _SQUARE_M // step * step
    north = math.ceil((south + _SQUARE_M) / step) * step + (0 if is_northern else 10_000_000)
    epsg = (32600 if is_northern else 32700) + zone
    return epsg, (west, north - TILE_M, west + TILE_M, north)
