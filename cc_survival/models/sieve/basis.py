"""A basis for rising Bernstein polynomials."""

from dataclasses import dataclass

import numpy as np
from scipy.special import comb

from cc_survival._arrays import Floats


@dataclass(frozen=True)
class RisingBasis:
    """A constant, then the binomial upper tails of a degree, over ``[start, end]``.

    Their coefficients are the increments of the Bernstein coefficients, so the polynomial is a
    cumulative hazard exactly when none is negative.
    """

    degree: int
    start: float
    end: float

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
