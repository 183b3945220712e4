"""Sums over the rows that cover each point of a grid: never a rows-by-points matrix."""

from functools import cached_property
from itertools import pairwise

import numpy as np

from cc_survival._arrays import Floats, Ints, LinearMap, cumulate


class Intervals:
    """Rows that each cover the positions ``start <= k < stop`` of a grid of `size` points.

    Rows are gathered into bins by `edges`, and `spread` turns the first `size` bins into the
    totals, last position first. Here a row is added where it begins to cover and subtracted where
    it ceases to, so spreading is one cumulative sum.

    Attributes
    ----------
    edges : tuple of ndarray
        Bins, rows and signs.
    n_bins : int
    """

    def __init__(self, start: Ints, stop: Ints, size: int) -> None:
        # An empty row would be added and subtracted at one position, leaving rounding error.
        covers = start < stop
        self.start, self.stop, self.size = start * covers, stop * covers, size
        self.edges, self.n_bins = self._lay_out()

    def _lay_out(self) -> tuple[tuple[Ints, Ints, Floats], int]:
        joins, leaves = self.stop.nonzero()[0], self.start.nonzero()[0]
        bins = self.size - np.concatenate([self.stop[joins], self.start[leaves]])
        signs = np.array([1.0, -1.0]).repeat([len(joins), len(leaves)])
        return (bins, np.concatenate([joins, leaves]), signs), self.size

    def spread(self, bins: Floats) -> None:
        """Turn gathered bins into totals, in place."""
        cumulate(bins[: self.size])

    def spread_transposed(self, bins: Floats) -> None:
        """Apply the adjoint of `spread`, in place."""
        cumulate(bins[: self.size][::-1])

    @cached_property
    def _map(self) -> LinearMap:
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

    Subtracting a huge value leaves an error that swamps the small ones. Here each row is tiled
    by the nodes of a binary tree instead, at a cost of a logarithmic factor.
    """

    def _lay_out(self) -> tuple[tuple[Ints, Ints, Floats], int]:
        low, high, width = self.size - self.stop, self.size - self.start, self.size
        self._levels, bins, rows = [0], [], []
        while width:
            for ends, step in ((low, 1), (high, -1)):
                odd = np.flatnonzero((low < high) & (ends % 2 == 1))
                bins.append(self._levels[-1] + ends[odd] - (step < 0))
                rows.append(odd)
                ends[odd] += step
            self._levels.append(self._levels[-1] + width)
            low, high, width = low // 2, high // 2, width // 2
        every_row = np.concatenate(rows)
        return (np.concatenate(bins), every_row, np.ones(len(every_row))), self._levels[-1]

    def _families(self, bins: Floats) -> list[tuple[Floats, Floats, Floats]]:
        """Return views of each level's nodes and of their two children, from the leaves up."""
        levels = [bins[first:last] for first, last in pairwise(self._levels)]
        return [
            (above, below[0 : 2 * len(above) : 2], below[1 : 2 * len(above) : 2])
            for below, above in pairwise(levels)
        ]

    def spread(self, bins: Floats) -> None:
        """Pass each node's sum down to its leaves, in place."""
        for parents, left, right in reversed(self._families(bins)):
            left += parents
            right += parents

    def spread_transposed(self, bins: Floats) -> None:
        """Sum the leaves up into each node, in place."""
        for parents, left, right in self._families(bins):
            parents += left + right
