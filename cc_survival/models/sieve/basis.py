"""Bases for a cumulative hazard: it rises exactly when no coefficient is negative."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.interpolate import BSpline
from scipy.special import comb

from cc_survival._arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class RisingBasis:
    """A constant, then the binomial upper tails of a degree, over ``[start, end]``.

    Their coefficients are the increments of the Bernstein coefficients, so the polynomial is a
    cumulative hazard exactly when none is negative.
    """

    degree: int
    start: float
    end: float

    @property
    def size(self) -> int:
        """The number of functions."""
        return self.degree + 1

    @property
    def knots(self) -> Floats:
        """The times at which pieces join: a polynomial has none."""
        return np.empty(0)

    def slope(self, times: Floats) -> Floats:
        """Return the derivative of each basis function: times by functions."""
        m, width = self.degree, self.end - self.start
        x = np.clip((times - self.start) / width, 0.0, 1.0)[:, None]
        below = np.arange(m)
        slopes = np.zeros((len(times), m + 1))
        slopes[:, 1:] = m / width * comb(m - 1, below) * x**below * (1 - x) ** (m - 1 - below)
        return slopes

    def rise(self, lower: Floats, upper: Floats) -> Floats:
        """Return each function's increase over each interval. At time zero every function is 0.

        Gauss's rule is exact here and adds only positive terms, whereas a difference of values
        would lose the digits of a short interval.
        """
        first, last = np.maximum(lower, self.start), np.maximum(upper, self.start)
        nodes, weights = np.polynomial.legendre.leggauss(self.degree // 2 + 1)
        half = (last - first) / 2
        rises = sum(
            w * self.slope(first + half * (1 + x)) for x, w in zip(nodes, weights, strict=True)
        )
        rises = rises * half[:, None]
        rises[:, 0] = (lower == 0) & (upper > 0)
        return rises

    def values(self, times: Floats) -> Floats:
        """Return each function's value. Before `start` the constant rises linearly from zero."""
        values = self.rise(np.zeros(len(times)), times)
        if self.start > 0:
            values[:, 0] *= np.minimum(times / self.start, 1.0)
        return values


@dataclass(frozen=True)
class SplineBasis:
    """Integrated B-splines of a degree, between the first and last times that a case can have.

    The hazard is constant from `start` up to the first of the `breaks`, a spline with the inner
    ones as `knots` up to the last, and zero from there to `end`. So long stretches without events,
    early or late, cannot bend it.
    """

    degree: int
    start: float
    end: float
    breaks: Floats

    @property
    def size(self) -> int:
        """The number of functions."""
        return len(self.breaks) + self.degree - 1 if len(self.breaks) > 1 else 1

    @property
    def knots(self) -> Floats:
        """The times at which the spline's pieces join."""
        return self.breaks[1:-1]

    def slope(self, times: Floats) -> Floats:
        """Return the derivative of each function from the left: times by functions."""
        first, last, slopes = self.breaks[0], self.breaks[-1], np.zeros((len(times), self.size))
        slopes[:, 0] = ((times > self.start) & (times <= first)) / (first - self.start)
        if (inside := (times > first) & (times <= last)).any():
            padded, k = np.pad(self.breaks, self.degree - 1, "edge"), self.degree
            # Mirrored, so that a time at a knot belongs to the piece that ends there.
            splines = BSpline.design_matrix(-times[inside], -padded[::-1], k - 1).toarray()[:, ::-1]
            slopes[inside, 1:] = splines * k / (padded[k:] - padded[:-k])
        return slopes

    def values(self, times: Floats) -> Floats:
        """Return each function's value, which rises from 0 to 1."""
        first, last, values = self.breaks[0], self.breaks[-1], np.empty((len(times), self.size))
        values[:, 0] = np.clip((times - self.start) / (first - self.start), 0.0, 1.0)
        if self.size > 1 and len(times):
            padded = np.pad(self.breaks, self.degree, "edge")
            splines = BSpline.design_matrix(np.clip(times, first, last), padded, self.degree)
            values[:, 1:] = splines.toarray()[:, :0:-1].cumsum(axis=1)[:, ::-1]
        return values

    def rise(self, lower: Floats, upper: Floats) -> Floats:
        """Return each function's increase over each interval."""
        rises = np.maximum(self.values(upper) - self.values(lower), 0.0)
        short = upper - lower < 1e-7 * upper  # a difference of values would lose its digits
        rises[short] = self.slope(lower[short]) * (upper - lower)[short, None]
        return rises * (rises > 1e-14 * rises.max(axis=1, keepdims=True))


Basis: TypeAlias = RisingBasis | SplineBasis


def side_by_side(
    bases: Sequence[Basis], stratum: Ints, evaluate: Callable[[Basis, Bools], Floats]
) -> Floats:
    """Evaluate each stratum's basis on its own rows, in its own columns."""
    if len(bases) == 1:
        return evaluate(bases[0], np.ones(len(stratum), dtype=bool))
    edges = np.cumsum([0, *(basis.size for basis in bases)])
    table = np.zeros((len(stratum), edges[-1]))
    for code in np.unique(stratum):
        table[stratum == code, edges[code] : edges[code + 1]] = evaluate(
            bases[code], stratum == code
        )
    return table
