"""Decide which confirmed ground makes one patch: that which touches and changed at about one time.

A *piece* is touching ground that was confirmed on one day. Pieces join in the order of their days,
so later change never redraws an earlier patch, other than by adding to its edge. The result
depends on the pieces alone, and not on their order or on where blocks have cut them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

SAME_EVENT_DAYS = 90
"""Ground joins a patch if it was confirmed, or began to change, this near the patch's mean day.

The mean lags ever further behind a front that keeps spreading, which therefore starts a new patch
about twice a year.
"""
LATEST_EDGE_DAYS = 365
"""Ground that is confirmed later than this after a patch joins it only if it is too small alone."""
EDGE_CONTACTS = 2
"""Late ground is a patch's edge if its pixels touch this many of the patch's pixels on average.

A strip of one pixel along a straight border touches three, and a strip of two touches 1.5.
"""


@dataclass(frozen=True)
class Pieces:
    """A table of pieces, or of groups of them, and of where they touch."""

    sizes: np.ndarray
    """The number of pixels of each piece."""
    days: np.ndarray
    """By piece, the sums over its pixels of the day of confirmation and of the day of onset."""
    first_pixels: np.ndarray
    """The position of each piece's first pixel, counted along the rows of the whole grid."""
    contacts: np.ndarray
    """Rows of a piece, a piece that it touches, and the number of their touching pixel pairs."""

    @property
    def mean_days(self) -> np.ndarray:
        return self.days / self.sizes[:, np.newaxis]

    def merged(self, labels: np.ndarray) -> tuple[Pieces, np.ndarray]:
        """Merge the pieces that share a label, and return the groups and each piece's group.

        The groups are numbered from north to south, which makes ties fall alike in any blocks.
        """
        order = np.argsort(self.first_pixels)
        _, leaders, inverse = np.unique(labels[order], return_index=True, return_inverse=True)
        group_of = np.empty_like(order)
        group_of[order] = np.argsort(np.argsort(leaders))[inverse]
        one, other = np.sort(group_of[self.contacts[:, :2]], axis=1).T
        contacts = add_up(one, other, self.contacts[:, 2])
        sizes, *days = (np.bincount(group_of, column) for column in (self.sizes, *self.days.T))
        first_pixels = self.first_pixels[order[np.sort(leaders)]]
        apart = contacts[contacts[:, 0] != contacts[:, 1]]
        return Pieces(sizes, np.column_stack(days), first_pixels, apart), group_of


def group_in_time(pieces: Pieces, min_pixels: int) -> tuple[Pieces, np.ndarray]:
    """Return the patches that `pieces` make, and each piece's patch.

    A patch has fewer than `min_pixels` only if it touches no other.
    """
    patch_of = np.arange(len(pieces.sizes))
    for join in (_join_same_days, _join_in_order, lambda events: _join_edges(events, min_pixels)):
        pieces, group_of = pieces.merged(join(pieces))
        patch_of = group_of[patch_of]
    return pieces, patch_of


def connected(one: np.ndarray, other: np.ndarray, count: int) -> np.ndarray:
    """Label `count` things, so that those which the pairs of `one` and `other` link share one."""
    graph = sparse.coo_array((np.ones(len(one), bool), (one, other)), shape=(count, count))
    return sparse.csgraph.connected_components(graph, directed=False)[1]


def add_up(first: np.ndarray, second: np.ndarray, *amounts: np.ndarray) -> np.ndarray:
    """Return a sorted row for each pair of `first` and `second`, with the sums of its `amounts`."""
    pairs, pair_of = np.unique(first.astype(np.int64) << 32 | second, return_inverse=True)
    sums = (np.bincount(pair_of, column, len(pairs)).astype(np.int64) for column in amounts)
    return np.column_stack([pairs >> 32, pairs & 0xFFFFFFFF, *sums])


def _join_same_days(pieces: Pieces) -> np.ndarray:
    """Mend the pieces that the borders of blocks have cut."""
    day, (one, other) = pieces.mean_days[:, 0], pieces.contacts[:, :2].T
    same = day[one] == day[other]
    return connected(one[same], other[same], len(day))


def _join_in_order(pieces: Pieces) -> np.ndarray:
    """Add each day's pieces to the events that they touch and are close to in time."""
    own_days, sizes, sums = pieces.mean_days, pieces.sizes.copy(), pieces.days.copy()
    older, newer = _by_age(pieces)
    order = np.argsort(own_days[newer, 0], kind="stable")
    parents = np.arange(len(sizes))
    for contacts in np.split(order, np.flatnonzero(np.diff(own_days[newer[order], 0])) + 1):
        events, new = _roots(parents, older[contacts]), newer[contacts]
        days = sums[events] / sizes[events, np.newaxis]
        near = np.flatnonzero(_are_near(days, own_days[new]))
        # A piece joins its youngest event, and must not tie that to one of another time.
        near = near[np.lexsort((events[near], -days[near, 0], new[near]))]
        _, youngest, which = np.unique(new[near], return_index=True, return_inverse=True)
        near = near[_are_near(days[near], days[near[youngest[which]]])]

        nodes, ends = np.unique(np.append(events[near], new[near]), return_inverse=True)
        labels = connected(ends[: len(near)], ends[len(near) :], len(nodes))
        roots = nodes[np.unique(labels, return_index=True)[1]]
        for column in (sizes, *sums.T):
            column[roots] = np.bincount(labels, column[nodes])
        parents[nodes] = roots[labels]
    return _roots(parents, np.arange(len(sizes)))


def _are_near(days: np.ndarray, other_days: np.ndarray) -> np.ndarray:
    """Tell which rows of mean days of confirmation and onset belong to one event."""
    confirmation, onset = abs(days - other_days).T
    is_slow = (onset <= SAME_EVENT_DAYS) & (confirmation <= LATEST_EDGE_DAYS)
    return (confirmation <= SAME_EVENT_DAYS) | is_slow


def _join_edges(events: Pieces, min_pixels: int) -> np.ndarray:
    """Give late edges, and events under the mapping unit, to the patch that they touch most."""
    count, day, lengths = len(events.sizes), events.mean_days[:, 0], events.contacts[:, 2]
    older, newer = _by_age(events)
    lines = (day[newer] - day[older] <= LATEST_EDGE_DAYS) & (
        events.sizes[newer] < events.sizes[older]
    )
    is_edge = np.bincount(newer, lengths * lines, count) >= EDGE_CONTACTS * events.sizes
    patches = np.flatnonzero((events.sizes >= min_pixels) & ~is_edge)
    # Ground that touches only small events makes one patch, as it would without dates.
    labels = count + connected(older, newer, count)
    if not patches.size:
        return labels
    ends = older.astype(np.int32), newer.astype(np.int32)
    graph = sparse.csr_array((1 / lengths, ends), shape=(count, count))
    *_, nearest = sparse.csgraph.dijkstra(
        graph, directed=False, indices=patches, return_predecessors=True, min_only=True
    )
    return np.where(nearest >= 0, nearest, labels)


def _by_age(pieces: Pieces) -> np.ndarray:
    """Return the older and the newer piece of each contact, as two rows."""
    pairs, day = pieces.contacts[:, :2].T, pieces.mean_days[:, 0]
    return np.where(day[pairs[0]] <= day[pairs[1]], pairs, pairs[::-1])


def _roots(parents: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Follow `parents` from each of `nodes` to its event, and shorten the way for the next time."""
    roots = parents[nodes]
    while (parents[roots] != roots).any():
        roots = parents[roots]
    parents[nodes] = roots
    return roots
