"""Pooling: a step that is too faint for one pixel is confirmed in a tile of 4 × 4 pixels.

e is a signal's controlled innovation in deviations, averaged over a tile's forest. A view's
evidence lies halfway between the mean e and the least e of the signals. Lost canopy moves every
signal, whereas haze and a stand's own vigour leave some of them where they were.
"""

from typing import NamedTuple

import numpy as np

from canopywatch.kernels.compile import kernel, step
from canopywatch.kernels.control import CONTROLLED, INNOVATION
from canopywatch.kernels.cusum import CORRELATED_DAYS
from canopywatch.kernels.irls import YEAR_DAYS
from canopywatch.kernels.lanes import (
    WIDTH,
    Lanes,
    Rows,
    anywhere,
    full,
    load,
    load_doubled,
    maximum,
    minimum,
    present,
    rounded,
    row,
    rows,
    store,
    where,
)

SIDE = 4
"""The pixels along a tile's side."""
FEWEST_PIXELS, FEWEST_SIGNALS = 8, 4
"""A view of a tile counts if all its forest is clear, and holds this many pixels and signals."""
ENOUGH_SIGNALS, DISCOUNT = 6, 0.12
"""Fewer signals than this agree by chance more often, so the discount lowers their evidence."""
PIXEL_CAP = 2.4
"""A pixel's e is clipped here before it is pooled."""
STRONG, STRONG_VIEWS = 3.0, 3
"""A view in which any pixel's mean e exceeds the first number shows a cloud or a clearing, and is
left out. So many of them in a row show a clearing, whose tile must become calm again."""
FLOOR, DRIFT, CAP = -0.5, 0.2, 1.0
"""The evidence is clipped to the first and the last number, and the drift is taken from it."""
THRESHOLD = 3.6
ADJOINING_THRESHOLD, ADJOINING_DAYS = 1.5, 90
"""This lower threshold holds for so many days beside a tile that has passed `THRESHOLD`."""
LASTING_VIEWS, LASTING_DAYS = 4, 45
"""A step must last this long, which outlasts late leaves and lets pixels confirm a felling."""
ONSET_CAP = 1.5
"""The evidence is clipped here in dating the step. The step shows once its run has this much in
all, since fainter views before that are often weather."""
OWN_SHARE = 0.7
"""A pixel is confirmed with its tile if its own mean e has reached this share of the tile's."""
STEPS = 32
"""A pixel's mean e is kept as a whole number of this fraction of a deviation."""

# A view of a tile is these numbers, and then each signal's mean innovation.
EVIDENCE = 0  # NaN if the view does not count, and infinite if it is strong
MEAN = 1  # the mean e of the signals
INNOVATIONS = 2

# A tile's state is these slots. They stay as they are once the tile is confirmed.
CHANGE_DAY = 0  # infinite until the tile is confirmed
LAST_DAY = 1  # the day of the newest view that counted, or minus infinity
SCORE = 2
WAITING = 3  # 1 from a clearing or a change in the history until the score is 0 again
STRONG_IN_A_ROW = 4
GREENEST_DAY = 5  # a day in the middle of the leaves' season, or NaN unless the tile is deciduous
CALM_DAY = 6  # the day of the newest view in leaf that left the score at 0, or NaN
INTACT_DAY = 7  # the day of such a view before it, since one calm view may miss a faint loss
ONSET_DAY = 8  # the first day of the run: the newest views that are best explained as one step
SHOWN_DAY = 9  # the day on which the run's evidence reached `ONSET_CAP`, or else its newest day
RUN_LENGTH = 10
RUN_EVIDENCE = 11
RUN = 12
"""Each signal's summed innovations begin at this slot, and their counts follow."""


class Strip(NamedTuple):
    """The arguments of `pool_rows` that describe the filtered pixels."""

    fine: np.ndarray
    coarse: np.ndarray
    places: np.ndarray
    forest: np.ndarray
    per_group: int  # the rows of results for each group of lanes


@step
def _read(strip: Strip, signal: int, y: int, first: int, at: int) -> Lanes:
    """Return row `at` of a signal's results, for the lanes from pixel (`y`, `first`) on."""
    place, fine_signals = strip.places[signal], strip.fine.shape[1]
    if place < fine_signals:
        return load(strip.fine[y, place], first // WIDTH * strip.per_group + at, 0)
    results, half = strip.coarse[y // 2, place - fine_signals], first // 2
    return load_doubled(results, half // WIDTH * strip.per_group + at, half % WIDTH)


@step
def _sum_signal(
    strip: Strip, signal: int, top: int, first: int, at: int, sums: Rows
) -> tuple[Lanes, Lanes]:
    """Return a signal's clipped e and its innovations, summed over the rows of a tile.

    The `sums` of each row's e, which are followed by their counts, get its share.
    """
    e_total = y_total = e = clipped = innovation = full(0)
    is_coarse = strip.places[signal] >= strip.fine.shape[1]
    for k in range(min(SIDE, len(strip.forest) - top)):
        if not (is_coarse and k % 2):
            e = innovation = _read(strip, signal, top + k, first, at + CONTROLLED)
            # These two functions hand on a NaN that is their second argument.
            clipped = maximum(-PIXEL_CAP, minimum(PIXEL_CAP, e))
            if anywhere(present(e)):
                innovation = _read(strip, signal, top + k, first, at + INNOVATION)
        is_forest = load(strip.forest, top + k, first) > 0
        e_total += where(is_forest, clipped, 0)
        y_total += where(is_forest, innovation, 0)
        sums[k] += where(present(e), e, 0)
        sums[SIDE + k] += where(present(e), 1, 0)
    return e_total, y_total


@step
def _sum_columns(strip: Strip, top: int, first: int, at: int, sums: Rows, out: np.ndarray) -> None:
    """Add up the rows of a tile on the date whose results begin at row `at`.

    `out` gets rows for each signal's summed e, for its summed innovations, for the greatest mean e
    of a pixel, and for the mean e of each row of pixels. `sums` is scratch memory.
    """
    n, greatest, failed = len(strip.places), full(0), 0
    height, has_forest = min(SIDE, len(strip.forest) - top), full(0) > 0
    for k in range(height):
        sums[k] = sums[SIDE + k] = full(0)
        has_forest |= load(strip.forest, top + k, first) > 0
    for i in range(n):
        e = innovation = where(has_forest, np.nan, 0)
        # Without enough signals no tile counts, as under cloud, so the others need not be read.
        if n - failed >= FEWEST_SIGNALS:
            e, innovation = _sum_signal(strip, i, top, first, at, sums)
            failed += not anywhere(has_forest & present(e))
        store(out, i, first, e)
        store(out, n + i, first, innovation)
    for k in range(height):
        count = sums[SIDE + k]
        mean = where((load(strip.forest, top + k, first) > 0) & (count > 0), sums[k] / count, 0)
        greatest = maximum(mean, greatest)
        clipped = maximum(minimum(mean, PIXEL_CAP), -PIXEL_CAP)
        store(out, 2 * n + 1 + k, first, rounded(clipped * STEPS))
    store(out, 2 * n, first, greatest)


@step
def _add_across(columns: np.ndarray, i: int, left: int, right: int) -> np.float32:
    if right - left == SIDE:
        return columns[i, left] + columns[i, left + 1] + columns[i, left + 2] + columns[i, left + 3]
    total = np.float32(0)
    for x in range(left, right):
        total += columns[i, x]
    return total


@step
def _summarise(columns: np.ndarray, left: int, right: int, share: float, view: np.ndarray) -> None:
    """Write the `view` of a tile, in which each forest pixel has the weight `share`."""
    n = len(view) - INNOVATIONS
    total, least, count = np.float32(0), np.float32(np.inf), 0
    for i in range(n):
        e, view[INNOVATIONS + i] = _add_across(columns, i, left, right) * share, np.nan
        if not np.isnan(e):
            total, least, count = total + e, min(least, e), count + 1
            view[INNOVATIONS + i] = _add_across(columns, n + i, left, right) * share
    if count >= FEWEST_SIGNALS:
        view[MEAN] = total / np.float32(count)
        view[EVIDENCE] = (view[MEAN] + least) / 2 - (DISCOUNT if count < ENOUGH_SIGNALS else 0)
        for x in range(left, right):
            if columns[2 * n, x] > STRONG:
                view[EVIDENCE] = np.inf


@kernel(
    "void(f4[:, :, :, ::1], f4[:, :, :, ::1], i8[::1], i8, f4[:, ::1], u4[::1], f4[:, ::1],"
    " f4[:, :, :, ::1], i1[:, :, ::1])"
)
def pool_rows(
    fine: np.ndarray,
    coarse: np.ndarray,
    places: np.ndarray,
    quantities: int,
    forest: np.ndarray,
    edges: np.ndarray,
    shares: np.ndarray,
    views: np.ndarray,
    own: np.ndarray,
) -> None:
    """Pool a strip that has been filtered, and that begins with a row of tiles.

    `fine` and `coarse` hold the results of `filter_with_control` row by row, and `places` gives
    the position of each pooled signal among them. `forest` is 1 or 0. `edges` are the columns at
    which tiles begin and end, and `shares` is 1 over each tile's forest pixels, or 0 to leave it
    out. `views` is (tile row, date, tile column, quantity), covers the last dates, which have so
    many `quantities` of results, and comes with NaN as its evidence. `own` is (y, date, x), and
    gets each pixel's mean e in `STEPS`.
    """
    n, dates, width = len(places), views.shape[1], forest.shape[1]
    strip = Strip(fine, coarse, places, forest, fine.shape[2] // -(-width // WIDTH))
    sums, batch = rows(2 * SIDE), 8
    # A batch of dates is read from memory in one piece, and its sums stay in the cache.
    columns = np.empty((batch, 2 * n + 1 + SIDE, width + WIDTH), np.float32)
    for top in range(0, len(forest), SIDE):
        for start in range(0, dates, batch):
            stop = min(start + batch, dates)
            for first in range(0, width, WIDTH):
                for t in range(start, stop):
                    at = strip.per_group - (dates - t) * quantities
                    _sum_columns(strip, top, first, at, sums, columns[t - start])
            for t in range(start, stop):
                out, tiles = columns[t - start], views[top // SIDE, t]
                _summarise_row(out, edges, shares[top // SIDE], tiles)
                for y in range(top, min(top + SIDE, len(forest))):
                    means, target = row(out, 2 * n + 1 + y - top), row(own[y], t)
                    for x in range(width):
                        target[x] = np.int8(means[x])


@step
def _summarise_row(
    columns: np.ndarray, edges: np.ndarray, shares: np.ndarray, views: np.ndarray
) -> None:
    for k in range(len(shares)):
        if shares[k] > 0:
            _summarise(columns, edges[k], edges[k + 1], shares[k], views[k])


@step
def _end_run(tile: np.ndarray, excess: np.ndarray) -> None:
    for slot in range(ONSET_DAY, len(tile)):
        tile[slot] = 0
    for y, x in np.ndindex(excess.shape):
        excess[y, x] = 0


@step
def _extend_run(
    tile: np.ndarray, view: np.ndarray, own: np.ndarray, excess: np.ndarray, day: float
) -> None:
    """Add the view to the run, or begin a new run if a step on this day is likelier."""
    evidence, n = min(max(view[EVIDENCE], FLOOR), ONSET_CAP), len(view) - INNOVATIONS
    total, length = tile[RUN_EVIDENCE] + evidence, tile[RUN_LENGTH] + 1
    if tile[RUN_EVIDENCE] <= 0 or (evidence > 0 and evidence * evidence * length > total * total):
        _end_run(tile, excess)
        tile[ONSET_DAY] = day
    if tile[RUN_EVIDENCE] < ONSET_CAP:
        tile[SHOWN_DAY] = day
    tile[RUN_LENGTH] += 1
    tile[RUN_EVIDENCE] += evidence
    for i in range(n):
        if not np.isnan(view[INNOVATIONS + i]):
            tile[RUN + i] += view[INNOVATIONS + i]
            tile[RUN + n + i] += 1
    needed = round(OWN_SHARE * STEPS * view[MEAN])
    for y in range(own.shape[0]):
        for x in range(own.shape[1]):
            excess[y, x] = min(max(excess[y, x] + own[y, x] - needed, -(2**15)), 2**15 - 1)


@step
def _is_bare(tile: np.ndarray, day: float) -> bool:
    """Tell whether the tile is deciduous, and the day lies in the less green half of its year."""
    years = (day - tile[GREENEST_DAY]) * (1 / YEAR_DAYS)
    return abs(years - np.rint(years)) > 0.25


@step
def _add_view(tile: np.ndarray, evidence: float, day: float) -> None:
    """Set S = max(0, S + weight × (clipped evidence − drift))."""
    weight = min((day - tile[LAST_DAY]) / CORRELATED_DAYS, 1)
    tile[SCORE] = max(tile[SCORE] + weight * (min(max(evidence, FLOOR), CAP) - DRIFT), 0)
    tile[STRONG_IN_A_ROW] = 0
    if tile[SCORE] <= 0:
        tile[WAITING] = 0
        if not _is_bare(tile, day):
            tile[INTACT_DAY], tile[CALM_DAY] = tile[CALM_DAY], day
    elif day < 0 and tile[SCORE] > ADJOINING_THRESHOLD:
        tile[WAITING] = 1


@step
def _has_lasted(tile: np.ndarray, day: float) -> bool:
    """Tell whether an unconfirmed tile shows, on this day, a step that is new and has lasted."""
    is_open = tile[LAST_DAY] == day and tile[CHANGE_DAY] > day and not tile[WAITING]
    is_long = tile[RUN_LENGTH] >= LASTING_VIEWS and day - tile[ONSET_DAY] >= LASTING_DAYS
    return is_open and is_long and tile[ONSET_DAY] >= 0


@step
def _adjoins_confirmed(state: np.ndarray, j: int, k: int, day: float) -> bool:
    for y in range(max(j - 1, 0), min(j + 2, state.shape[0])):
        for x in range(max(k - 1, 0), min(k + 2, state.shape[1])):
            is_recent = 0 <= day - state[y, x, CHANGE_DAY] <= ADJOINING_DAYS
            if is_recent and state[y, x, SCORE] > THRESHOLD:
                return True
    return False


@kernel("void(f4[:, :, :, :], i1[:, :, :], f4[:], f4[:, :, ::1], i2[:, :], f4[:, :, :])")
def scan_tiles(
    views: np.ndarray,
    own: np.ndarray,
    days: np.ndarray,
    state: np.ndarray,
    excess: np.ndarray,
    scores: np.ndarray,
) -> None:
    """Take the (tile row, tile column, slot) `state` of one cell through the `days`.

    `views` and `own` come from `pool_rows`. `excess` is (y, x): by how much each pixel's mean e has
    exceeded `OWN_SHARE` of its tile's, summed over the run. `scores` is (date, tile row, tile
    column), and has all dates or none.
    """
    for t, day in enumerate(days):
        _observe(views, own, t, day, state, excess)
        _confirm_adjoining(state, day)
        if len(scores):
            for j, k in np.ndindex(state.shape[:2]):
                scores[t, j, k] = state[j, k, SCORE]


@step
def _observe(
    views: np.ndarray, own: np.ndarray, t: int, day: float, state: np.ndarray, excess: np.ndarray
) -> None:
    for j in range(state.shape[0]):
        for k in range(state.shape[1]):
            evidence, tile = views[j, t, k, EVIDENCE], state[j, k]
            if np.isnan(evidence) or tile[CHANGE_DAY] <= day or tile[LAST_DAY] >= day:
                continue
            if np.isinf(evidence):
                tile[STRONG_IN_A_ROW] = min(tile[STRONG_IN_A_ROW] + 1, STRONG_VIEWS)
                if tile[STRONG_IN_A_ROW] == STRONG_VIEWS:
                    tile[WAITING], tile[SCORE] = 1, THRESHOLD
                continue
            _add_view(tile, evidence, day)
            if tile[SCORE] > 0 or tile[RUN_LENGTH] > 0:
                down, across = slice(SIDE * j, SIDE * (j + 1)), slice(SIDE * k, SIDE * (k + 1))
                if tile[SCORE] > 0:
                    _extend_run(
                        tile, views[j, t, k], own[down, t, across], excess[down, across], day
                    )
                else:
                    _end_run(tile, excess[down, across])
            tile[LAST_DAY] = day
            if tile[SCORE] > THRESHOLD and _has_lasted(tile, day):
                tile[CHANGE_DAY] = day


@step
def _confirm_adjoining(state: np.ndarray, day: float) -> None:
    for j in range(state.shape[0]):
        for k in range(state.shape[1]):
            is_near = state[j, k, SCORE] > ADJOINING_THRESHOLD and _has_lasted(state[j, k], day)
            if is_near and _adjoins_confirmed(state, j, k, day):
                state[j, k, CHANGE_DAY] = day
