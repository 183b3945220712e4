"""Sums over the rows that cover each point of a grid.

Let Y[i, k] be 1 if row i covers position k, and 0 otherwise. The two operations are

    total(v)[k]      = sum_i Y[i, k] v[i]
    accumulate(h)[i] = sum_k Y[i, k] h[k]

When the grid is the event times, Y is the at-risk indicator. The first is then a risk-set sum, and
the second is the hazard that a row accumulates during its follow-up. Each is the transpose, or
adjoint, of the other. The matrix Y is never formed.
"""

from functools import cached_property
from itertools import pairwise

import numpy as np

from cc_survival._arrays import Floats, Ints, LinearMap, cumulate


class Intervals:
    """Rows that each cover the positions ``start <= k < stop`` of a grid of `size` points.

    A total takes two steps. The rows' values are gathered into bins, as `edges` says, and then
    `spread` turns the first `size` bins into the totals, last position first. Going backwards, a
    row is added where it begins to cover and subtracted where it ceases to, so spreading is one
    cumulative sum. A row that starts at position 0 is never subtracted.

    Attributes
    ----------
    start, stop : ndarray of shape (n_rows,)
        Both are zero for a row that covers nothing.
    size : int
        The number of positions.
    edges : tuple of ndarray
        The bin, row and sign of each entry of the sparse matrix that gathers rows into bins.
    n_bins : int
        The number of bins.
    """

    def __init__(self, start: Ints, stop: Ints, size: int) -> None:
        # An empty row would be added and subtracted at one position, leaving rounding error.
        covers_any = start < stop
        self.start = start * covers_any
        self.stop = stop * covers_any
        self.size = size
        self.edges, self.n_bins = self._lay_out()

    def _lay_out(self) -> tuple[tuple[Ints, Ints, Floats], int]:
        """Return `edges` and `n_bins`."""
        added = self.stop.nonzero()[0]
        subtracted = self.start.nonzero()[0]
        bins = self.size - np.concatenate([self.stop[added], self.start[subtracted]])
        rows = np.concatenate([added, subtracted])
        signs = np.array([1.0, -1.0]).repeat([len(added), len(subtracted)])
        return (bins, rows, signs), self.size

    def spread(self, bins: Floats) -> None:
        """Turn gathered bins into totals, in place."""
        cumulate(bins[: self.size])

    def spread_transposed(self, bins: Floats) -> None:
        """Apply the adjoint of `spread`, in place."""
        cumulate(bins[: self.size][::-1])

    @cached_property
    def _map(self) -> LinearMap:
        """The matrix that gathers rows into bins."""
        return LinearMap([self.edges], (self.n_bins, len(self.stop)))

    def total(self, values: Floats) -> Floats:
        """Sum, at each position, the values of the rows that cover it."""
        bins = self._map.apply(values)
        self.spread(bins)
        return bins[: self.size][::-1]

    def accumulate(self, increments: Floats) -> Floats:
        """Sum, for each row, the increments at the positions it covers: the adjoint of `total`."""
        bins = np.zeros((self.n_bins, *increments.shape[1:]))
        bins[: self.size] = increments[::-1]
        self.spread_transposed(bins)
        return self._map.apply_transposed(bins)


class TreeIntervals(Intervals):
    """The same sums without subtraction, for values that differ by many orders of magnitude.

    Subtracting a huge value leaves an error that swamps the small ones. Here the bins are the nodes
    of a binary tree whose leaves are the positions, and each row is added to the few nodes that
    tile its interval. That costs a logarithmic factor.

    Level l of the tree is ``bins[_levels[l]:_levels[l + 1]]``, and level 0 holds the leaves.
    """

    def _lay_out(self) -> tuple[tuple[Ints, Ints, Floats], int]:
        # Each row has the nodes low <= node < high of the current level still to cover.
        low = self.size - self.stop
        high = self.size - self.start
        n_nodes = self.size
        self._levels = [0]
        bins = []
        rows = []
        while n_nodes:
            level_start = self._levels[-1]

            # A node at either end is taken now if the row does not cover its sibling.
            unpaired_at_low = np.flatnonzero((low < high) & (low % 2 == 1))
            bins.append(level_start + low[unpaired_at_low])
            rows.append(unpaired_at_low)
            low[unpaired_at_low] += 1

            unpaired_at_high = np.flatnonzero((low < high) & (high % 2 == 1))
            high[unpaired_at_high] -= 1
            bins.append(level_start + high[unpaired_at_high])
            rows.append(unpaired_at_high)

            # What remains is whole pairs, which their parents cover.
            self._levels.append(level_start + n_nodes)
            low = low // 2
            high = high // 2
            n_nodes //= 2
        all_rows = np.concatenate(rows)
        edges = (np.concatenate(bins), all_rows, np.ones(len(all_rows)))
        return edges, self._levels[-1]

    def _parents_and_children(self, bins: Floats) -> list[tuple[Floats, Floats, Floats]]:
        """Return views of each level's nodes and of their two children, from the leaves up."""
        levels = [bins[start:stop] for start, stop in pairwise(self._levels)]
        views = []
        for children, parents in pairwise(levels):
            n_paired = 2 * len(parents)
            views.append((parents, children[0:n_paired:2], children[1:n_paired:2]))
        return views

    def spread(self, bins: Floats) -> None:
        """Pass each node's sum down to its leaves, in place."""
        for parents, left, right in reversed(self._parents_and_children(bins)):
            left += parents
            right += parents

    def spread_transposed(self, bins: Floats) -> None:
        """Sum the leaves up into each node, in place."""
        for parents, left, right in self._parents_and_children(bins):
            parents += left + right
