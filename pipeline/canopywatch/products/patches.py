"""Join confirmed pixels into patches across blocks, and give each patch a lasting id.

Each block is surveyed alone for its pieces, one task groups the surveys' tables into patches, and
each block then records its pixels' ids. `products.grouping` says what makes a patch.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from canopywatch.core.dates import day_numbers
from canopywatch.core.grid import Grid, Window
from canopywatch.core.layers import CHANGE_DATE, ONSET_DATE, STATUS, LayerSource, Status
from canopywatch.products.grouping import Pieces, add_up, connected, group_in_time
from canopywatch.products.ledger import Entries
from canopywatch.products.mapping_unit import read_pixels
from canopywatch.products.spans import Spans


@dataclass(frozen=True)
class BlockPieces:
    """The confirmed pixels of one block that may be part of a patch, and their pieces."""

    pixels: np.ndarray
    """Ascending positions in the flattened block."""
    positions: np.ndarray
    """The same pixels, counted along the rows of the whole grid."""
    on_rim: np.ndarray
    piece_of: np.ndarray
    pieces: Pieces


@dataclass(frozen=True)
class Survey:
    """What the task that numbers the patches must know of one block."""

    pieces: Pieces
    worse_sizes: np.ndarray
    """How many of each piece's pixels are worse than when they were announced."""
    rim: np.ndarray
    """Rows of piece and position, for the confirmed pixels on the block's edge."""
    claims: np.ndarray
    """Rows of piece, earlier patch id, their shared pixels, and those that first had the id."""


@dataclass(frozen=True)
class Numbering:
    """The patch id of every piece."""

    by_block: list[np.ndarray]
    """For each block, the id of each piece, or 0 for one below the mapping unit."""
    next_id: int
    worsened: np.ndarray
    """The ids of the patches that are announced again, because enough of them got worse."""
    neighbours: np.ndarray
    """Sorted rows of a patch's id and the id of a patch that it touches."""


def mapping_unit_pixels(min_patch_ha: float, grid: Grid) -> int:
    """Return the fewest pixels of a patch. Rounding keeps 0.07 ha at 7 pixels of 10 m, not 8."""
    return max(1, math.ceil(round(min_patch_ha / grid.pixel_ha, 6)))


def find_pieces(source: LayerSource, block: Window, min_pixels: int) -> BlockPieces:
    """Find a block's pieces, without the specks that lie wholly inside it."""
    pixels = np.flatnonzero(source.read(block, STATUS.name) == np.uint8(Status.CONFIRMED))
    rows, cols = np.divmod(pixels, block.width)
    positions = (rows + block.row) * source.layout.grid.width + cols + block.col
    on_rim = (rows == 0) | (rows == block.height - 1) | (cols == 0) | (cols == block.width - 1)
    one, other = _touching(pixels, block.width)
    labels = connected(one, other, len(pixels))
    is_kept = np.bincount(labels) >= min_pixels
    is_kept[labels[on_rim]] = True
    kept = is_kept[labels]
    one, other = (np.cumsum(kept) - 1)[np.array([one, other])[:, kept[one]]]
    pixels, positions = pixels[kept], positions[kept]

    days = _read_days(source, block, pixels)
    same = days[one, 0] == days[other, 0]
    contacts = np.column_stack([one[~same], other[~same], np.ones((~same).sum(), np.int64)])
    single = Pieces(np.ones(len(pixels)), days, positions, contacts)
    pieces, piece_of = single.merged(connected(one[same], other[same], len(pixels)))
    return BlockPieces(pixels, positions, on_rim[kept], piece_of, pieces)


def survey_block(
    found: BlockPieces,
    block: Window,
    earlier: Entries,
    is_worse: np.ndarray,
    first_ground: Spans | None,
) -> Survey:
    """Compare a block's pieces with its `earlier` entries, some of which have got worse.

    `first_ground` is the ground that each earlier id had when it was given, if that is known.
    """
    earlier_ids = _look_up(found.pixels, earlier.pixels, earlier.patch)
    is_first = np.zeros(len(found.pixels), bool)
    if first_ground:
        ids, members = first_ground.within(block).members(found.pixels)
        is_first[members[earlier_ids[members] == ids]] = True
    claims = add_up(found.piece_of, earlier_ids, np.ones_like(earlier_ids), is_first)
    return Survey(
        pieces=found.pieces,
        worse_sizes=np.bincount(found.piece_of, _look_up(found.pixels, earlier.pixels, is_worse)),
        rim=np.column_stack([found.piece_of, found.positions])[found.on_rim],
        claims=claims[claims[:, 1] > 0],
    )


def number_patches(
    surveys: Sequence[Survey], grid: Grid, min_pixels: int, next_id: int, *, by_age: bool
) -> Numbering:
    """Group the pieces into patches. New patches are numbered from north to south.

    With `by_age`, the id of an earlier patch that splits stays with the ground that first had it,
    and not with the largest share.
    """
    starts = np.cumsum([0, *(len(survey.worse_sizes) for survey in surveys)])
    numbered = list(zip(surveys, starts, strict=False))
    claims = np.concatenate([s.claims + np.array([start, 0, 0, 0]) for s, start in numbered])
    rim = np.concatenate([s.rim + np.array([start, 0]) for s, start in numbered])
    contacts = [s.pieces.contacts + np.array([start, start, 0]) for s, start in numbered]
    pieces = Pieces(
        np.concatenate([survey.pieces.sizes for survey in surveys]),
        np.concatenate([survey.pieces.days for survey in surveys]),
        np.concatenate([survey.pieces.first_pixels for survey in surveys]),
        np.concatenate([*contacts, _across_blocks(rim, starts, grid.width)]),
    )
    patches, patch_of = group_in_time(pieces, min_pixels)

    large = patches.sizes >= min_pixels
    claims = add_up(patch_of[claims[:, 0]], *claims.T[1:])
    ids = _inherit(claims[large[claims[:, 0]]], patches, by_age)
    new = np.flatnonzero(large & (ids == 0))
    ids[new] = next_id + np.arange(len(new))

    # Single pixels cross into a graver kind every week. They wait until they are worth a visit.
    worse = np.bincount(patch_of, np.concatenate([survey.worse_sizes for survey in surveys]))
    one, other = ids[patches.contacts[:, :2]].T
    return Numbering(
        by_block=np.split(ids[patch_of], starts[1:-1]),
        next_id=next_id + len(new),
        worsened=ids[large & (worse >= np.minimum(min_pixels, patches.sizes / 2))],
        neighbours=add_up(np.append(one, other), np.append(other, one)),
    )


def enter_block(
    found: BlockPieces,
    kinds: np.ndarray,
    piece_ids: np.ndarray,
    worsened_ids: np.ndarray,
    earlier: Entries,
    is_worse: np.ndarray,
) -> Entries:
    """Return a block's new ledger entries, from its part of `Numbering.by_block`.

    `kinds` is (y, x). `is_worse` tells which of the `earlier` entries got worse.
    """
    ids = piece_ids[found.piece_of]
    announced = np.zeros(kinds.size, bool)
    announced[earlier.pixels] = True
    listed = announced.copy()
    listed[found.pixels[ids > 0]] = True
    entered = np.flatnonzero(listed)
    patch = _look_up(entered, found.pixels, ids)
    worsened = (_look_up(entered, earlier.pixels, is_worse) > 0) & np.isin(patch, worsened_ids)
    kind = _look_up(entered, earlier.pixels, earlier.kind)
    kind = np.where((patch > 0) & (worsened | (kind == 0)), kinds.ravel()[entered], kind)
    return Entries(entered, patch, ~announced[entered], worsened, kind)


def _read_days(source: LayerSource, block: Window, pixels: np.ndarray) -> np.ndarray:
    """Return the pixels' days of confirmation and onset. Without dates, all share one day."""
    if not pixels.size or not {CHANGE_DATE, ONSET_DATE} <= {*source.layers}:
        return np.zeros((len(pixels), 2), np.int64)
    confirmed, onset = (
        day_numbers(read_pixels(source, block, layer.name, pixels)[0])
        for layer in (CHANGE_DATE, ONSET_DATE)
    )
    return np.column_stack([confirmed, np.where(onset, onset, confirmed)])


def _look_up(wanted: np.ndarray, keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the value of each wanted key among ascending `keys`; 0 where there is none."""
    if not keys.size:
        return np.zeros(len(wanted), np.int64)
    at = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return np.where(keys[at] == wanted, values[at], 0)


def _touching(positions: np.ndarray, width: int) -> np.ndarray:
    """Return the pairs of ascending `positions` that share an edge or a corner, as two rows."""
    numbers, cols, pairs = np.arange(len(positions)), positions % width, []
    for down, right in ((0, 1), (1, -1), (1, 0), (1, 1)):
        neighbours = _look_up(positions + down * width + right, positions, numbers + 1) - 1
        linked = (neighbours >= 0) & (cols + right >= 0) & (cols + right < width)
        pairs.append([numbers[linked], neighbours[linked]])
    return np.concatenate(pairs, axis=1)


def _across_blocks(rim: np.ndarray, starts: np.ndarray, width: int) -> np.ndarray:
    """Return the contacts between pieces of different blocks, whose numbers begin at `starts`."""
    pieces, positions = rim[np.argsort(rim[:, 1])].T
    pairs = pieces[_touching(positions, width)]
    one, other = pairs[:, np.not_equal(*np.searchsorted(starts, pairs, side="right"))]
    return np.column_stack([one, other, np.ones_like(one)])


def _inherit(claims: np.ndarray, patches: Pieces, by_age: bool) -> np.ndarray:
    """Return each patch's earlier id, or 0. Of merged patches' ids, the oldest is kept."""
    claimants, ids, shared, first_shared = claims.T
    ranks = (patches.mean_days[claimants, 0], first_shared == 0) if by_age else ()
    order = np.lexsort((claimants, -shared, *ranks, ids))
    awarded = order[np.unique(ids[order], return_index=True)[1]]
    heirs, oldest = np.unique(claimants[awarded], return_index=True)
    inherited = np.zeros(len(patches.sizes), np.int64)
    inherited[heirs] = ids[awarded][oldest]
    return inherited
