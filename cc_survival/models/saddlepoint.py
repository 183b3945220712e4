"""Tail probabilities of a weighted sum of residuals, by a saddlepoint (Bi et al. 2020)."""

from functools import cached_property

import numpy as np
from scipy.special import log_ndtr

from cc_survival._arrays import Floats, Ints

# The cumulant functions are tabulated at tilts sinh(x), for x evenly spaced up to this reach.
_REACH, _N_TILTS = 8.0, 240
_MAX_STEPS = 40
# Within this many standard deviations, the errors of the two normal tails nearly cancel.
_NORMAL_UP_TO = 2.0


class ResidualSum:
    """Sums of given loadings times residuals, each drawn from the residuals of its group.

    Attributes
    ----------
    mean, variance : ndarray
        Of each person's group. The draws are centred.
    """

    def __init__(self, residuals: Floats, group: Ints) -> None:
        self._group = group = np.unique(group, return_inverse=True)[1]
        size = np.bincount(group)
        self.mean = (np.bincount(group, residuals) / size)[group]
        self.variance = (np.bincount(group, (residuals - self.mean) ** 2) / size)[group]
        self._unit = np.sqrt(self.variance.mean()) or 1.0
        self._residuals = (residuals - self.mean) / self._unit

    @cached_property
    def _tables(self) -> Floats:
        """K / t**2, K' / t and K'' of each group, which are smooth enough to interpolate."""
        tilt, tables = np.sinh(np.linspace(-_REACH, _REACH, _N_TILTS))[:, None], []
        for code in range(self._group.max() + 1):
            own = self._residuals[self._group == code]
            largest = np.maximum(tilt * own.min(), tilt * own.max())
            mass = np.exp(tilt * own - largest)
            total = mass.sum(axis=1)
            first, second = mass @ own / total, mass @ own**2 / total
            level = np.log(total / len(own)) + largest[:, 0]
            spread = np.maximum(second - first**2, 0.0)
            tables.append([level / tilt[:, 0] ** 2, first / tilt[:, 0], spread])
        return np.hstack(tables)

    def _cumulants(self, loadings: Floats, tilt: Floats) -> Floats:
        """Return K / t**2, K' / t and K'' of each row's sum."""
        place = (np.arcsinh(loadings * tilt[:, None]) + _REACH) * ((_N_TILTS - 1) / (2 * _REACH))
        below = np.minimum(place.astype(np.intp), _N_TILTS - 2)
        squares = loadings**2
        above = (place - below) * squares
        below += self._group * _N_TILTS
        squares -= above
        return np.array(
            [
                np.einsum("bn,bn->b", own.take(below), squares)
                + np.einsum("bn,bn->b", own[1:].take(below), above)
                for own in self._tables
            ]
        )

    def _log_upper_tail(self, loadings: Floats, normal: Floats, reach: Floats) -> Floats:
        """Solve K'(t) = reach for sums of variance 1, and apply Barndorff-Nielsen's formula."""
        low, high = np.zeros(len(reach)), np.sinh(_REACH) / np.abs(loadings).max(axis=1)
        tilt, running = np.minimum(reach, high / 2), np.arange(len(reach))
        at, cumulants = tilt.copy(), np.zeros((3, len(reach)))
        for _ in range(_MAX_STEPS):
            at[running] = t = tilt[running]
            cumulants[:, running] = own = self._cumulants(loadings[running], t) + normal[
                running
            ] * np.array([[0.5], [1], [1]])
            gap = reach[running] - own[1] * t
            low[running] = np.where(gap > 0, t, low[running])
            high[running] = np.where(gap > 0, high[running], t)
            newton = t + gap / np.maximum(own[2], 1e-12)
            inside = (newton >= low[running]) & (newton <= high[running])
            tilt[running] = np.minimum(np.where(inside, newton, (low + high)[running] / 2), 4 * t)
            running = running[np.abs(tilt[running] - t) > 1e-3 * t]
            if not len(running):
                break
        exponent = np.maximum(at * reach - cumulants[0] * at**2, 1e-12)
        root, wald = np.sqrt(2 * exponent), at * np.sqrt(np.maximum(cumulants[2], 1e-300))
        # At the edge of what the residuals allow the formula fails, and Chernoff's bound holds.
        return np.minimum(log_ndtr(-root - np.log(wald / root) / root), -exponent)

    def log_p(self, observed: Floats, loadings: Floats, normal: Floats) -> Floats:
        """Return the log chance of a sum as far from zero as each one observed.

        `loadings` are people by sums, and each sum also has a normal part of variance `normal`.
        """
        error = np.sqrt(self.variance @ loadings**2 + normal)
        z = np.abs(observed) / error
        log_p, far = np.log(2) + log_ndtr(-z), np.flatnonzero(z > _NORMAL_UP_TO)
        if len(far):
            scaled = np.ascontiguousarray((loadings[:, far] * (self._unit / error[far])).T)
            share = (normal / error**2)[far]
            tails = [self._log_upper_tail(own, share, z[far]) for own in (scaled, -scaled)]
            log_p[far] = np.minimum(np.logaddexp(*tails), 0.0)
        return log_p
