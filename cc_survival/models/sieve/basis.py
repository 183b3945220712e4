"""Bases in which a cumulative hazard is a sum of rising functions with nonnegative coefficients.

A baseline is ``Lambda(t) = sum over k of gamma_k I_k(t)``. Each I_k rises from 0 to 1, so Lambda is
a cumulative hazard whenever no *increment* gamma_k is negative.

Zhou, Zhou and Cai (2017, Section 3) take a Bernstein polynomial of degree m on [sigma, tau]::

    Lambda(t) = sum over k = 0..m of phi_k B_k(t),    0 <= phi_0 <= ... <= phi_m,
    B_k(t) = choose(m, k) x^k (1 - x)^(m - k),        x = (t - sigma) / (tau - sigma).

`RisingBasis` is the same sieve, with gamma_0 = phi_0, gamma_k = phi_k - phi_(k-1), and the binomial
upper tails I_k = B_k + ... + B_m. `SplineBasis` is not in the paper. Its I_k are integrals of
B-splines.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.interpolate import BSpline
from scipy.special import comb

from cc_survival._arrays import Bools, Floats, Ints

# Over an interval shorter than this share of its end, a difference of values loses its digits.
_SHORT_INTERVAL = 1e-7
# A rise below this share of the interval's largest is rounding error, and is set to zero.
_NEGLIGIBLE_RISE = 1e-14


@dataclass(frozen=True)
class RisingBasis:
    """The Bernstein sieve: a constant, and then the binomial upper tails.

    Attributes
    ----------
    degree : int
        The polynomial's degree, m.
    start, end : float
        Its support, [sigma, tau].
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
        m = self.degree
        width = self.end - self.start
        x = np.clip((times - self.start) / width, 0.0, 1.0)[:, None]
        # The derivative in x of I_(k+1) is m times the B_k of degree m - 1.
        k = np.arange(m)
        slopes = np.zeros((len(times), m + 1))
        slopes[:, 1:] = m / width * comb(m - 1, k) * x**k * (1 - x) ** (m - 1 - k)
        return slopes

    def rise(self, lower: Floats, upper: Floats) -> Floats:
        """Return each function's increase over each interval: intervals by functions.

        At time zero every function is 0, so the constant rises over an interval that starts there.
        The others' slopes are integrated by Gauss's rule. That is exact here and adds only positive
        terms, whereas a difference of values would lose the digits of a short interval.
        """
        left = np.maximum(lower, self.start)
        right = np.maximum(upper, self.start)
        half_width = (right - left) / 2
        nodes, node_weights = np.polynomial.legendre.leggauss(self.degree // 2 + 1)
        rises = np.zeros((len(lower), self.size))
        for node, node_weight in zip(nodes, node_weights, strict=True):
            rises += node_weight * self.slope(left + half_width * (1 + node))
        rises *= half_width[:, None]
        rises[:, 0] = (lower == 0) & (upper > 0)
        return rises

    def values(self, times: Floats) -> Floats:
        """Return times by functions. Before `start` the constant rises linearly from zero."""
        values = self.rise(np.zeros(len(times)), times)
        if self.start > 0:
            values[:, 0] *= np.minimum(times / self.start, 1.0)
        return values


@dataclass(frozen=True)
class SplineBasis:
    """A linear ramp up to the first time that a case can have, and then integrated B-splines.

    The hazard is constant from `start` up to the first of the `breaks`, a spline up to the last,
    and zero from there to `end`. So long stretches without events, early or late, cannot bend it.

    Attributes
    ----------
    degree : int
        The degree of the cumulative hazard's pieces. The hazard's is one less.
    start, end : float
        The support.
    breaks : ndarray
        The spline's two ends, with its `knots` between them. If there is only one break, the basis
        is just the ramp.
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
        first_break = self.breaks[0]
        slopes = np.zeros((len(times), self.size))
        on_ramp = (times > self.start) & (times <= first_break)
        slopes[:, 0] = on_ramp / (first_break - self.start)
        on_spline = (times > first_break) & (times <= self.breaks[-1])
        if on_spline.any():
            degree = self.degree
            padded = np.pad(self.breaks, degree - 1, "edge")
            # Mirrored, so that a time at a knot belongs to the piece that ends there.
            mirrored = BSpline.design_matrix(-times[on_spline], -padded[::-1], degree - 1)
            splines = mirrored.toarray()[:, ::-1]
            support_widths = padded[degree:] - padded[:-degree]
            slopes[on_spline, 1:] = splines * degree / support_widths  # each integrates to 1
        return slopes

    def values(self, times: Floats) -> Floats:
        """Return each function's value, which rises from 0 to 1: times by functions."""
        first_break = self.breaks[0]
        values = np.empty((len(times), self.size))
        values[:, 0] = np.clip((times - self.start) / (first_break - self.start), 0.0, 1.0)
        if self.size > 1 and len(times):
            padded = np.pad(self.breaks, self.degree, "edge")
            clipped_times = np.clip(times, first_break, self.breaks[-1])
            splines = BSpline.design_matrix(clipped_times, padded, self.degree)
            # A B-spline's integral is the sum of the later B-splines of the next degree.
            values[:, 1:] = splines.toarray()[:, :0:-1].cumsum(axis=1)[:, ::-1]
        return values

    def rise(self, lower: Floats, upper: Floats) -> Floats:
        """Return each function's increase over each interval: intervals by functions."""
        rises = np.maximum(self.values(upper) - self.values(lower), 0.0)
        is_short = upper - lower < _SHORT_INTERVAL * upper
        rises[is_short] = self.slope(lower[is_short]) * (upper - lower)[is_short, None]
        return rises * (rises > _NEGLIGIBLE_RISE * rises.max(axis=1, keepdims=True))


Basis: TypeAlias = RisingBasis | SplineBasis


def side_by_side(
    bases: Sequence[Basis], stratum: Ints, evaluate: Callable[[Basis, Bools], Floats]
) -> Floats:
    """Return a matrix of rows by the functions of all the bases, one for each baseline stratum.

    A row is zero outside the columns of its baseline `stratum`. `evaluate` takes a basis and a mask
    of the rows that use it, and returns those rows by that basis's functions.
    """
    if len(bases) == 1:
        return evaluate(bases[0], np.ones(len(stratum), dtype=bool))
    edges = np.cumsum([0, *(basis.size for basis in bases)])
    table = np.zeros((len(stratum), edges[-1]))
    for code in np.unique(stratum):
        rows = stratum == code
        table[rows, edges[code] : edges[code + 1]] = evaluate(bases[code], rows)
    return table
