"""Add each of a block of markers to one solved Cox model, sharing its rows and risk sets.

No Hessian is formed. Each fit starts from the null model and uses gradients alone, and its
influence needs just one direction of the inverse information, which conjugate gradients find.
"""

from collections.abc import Callable

import numpy as np

from cc_survival._arrays import Floats, Ints, group_sums, ratio
from cc_survival.models.cox.model import WIDEST_LOG_RISK_RANGE, CoxModel
from cc_survival.models.solvers.newton import solve_block

# Squared, and in standard errors.
_TOLERANCE = 1e-14
_MAX_STEPS = 25
# Beyond this loss of information since the null model, a marker is probably separated.
_MOST_LOSS = 200.0
_COLLINEAR = 1e-10


def _dot(first: Floats, second: Floats) -> Floats:
    return np.einsum("ib,ib->b", first, second)


class _Point:
    """The risk-set sums at one linear predictor for each marker, or at one for all."""

    def __init__(self, null: CoxModel, linear: Floats) -> None:
        likelihood, self._sums = null.likelihood, null.rows.denominators
        self.risk = np.exp(linear, out=linear)
        self.risk *= likelihood.risk_weight[:, None]
        self.total = self._sums.forward(self.risk, None)
        if likelihood.empty is not None:
            self.total[likelihood.empty] = 1.0
        self.hazard = likelihood.term_weight[:, None] / self.total
        self.expected = self._sums.adjoint(self.hazard, None)
        self.expected *= self.risk

    def bend(self, direction: Floats) -> tuple[Floats, Floats]:
        """Return the information in the linear predictor times a direction, and its risk means."""
        mean = self._sums.forward(self.risk * direction, None)
        mean /= self.total
        shared = self._sums.adjoint(mean * self.hazard, None)
        shared *= self.risk
        return np.subtract(self.expected * direction, shared, out=shared), mean


class MarkerBlock:
    """Markers, with a row for each of the `null` model's, and their fits.

    Attributes
    ----------
    collinear : ndarray
        Which markers add nothing to the covariates and strata.
    coef : ndarray
        NaN where this method is not safe, and the marker needs a fit of its own.
    influence : ndarray
        Slots by markers.
    model_variance : ndarray
        From the inverse information.
    """

    def __init__(self, null: CoxModel, markers: Floats) -> None:
        self._null, self._X = null, null.rows.X
        at_null = _Point(null, (self._X @ null.coef)[:, None])
        bent = at_null.bend(markers)[0]
        # Made orthogonal to the covariates and of unit information, all share the null's Hessian.
        self._markers = markers - self._X @ (null.bread @ (self._X.T @ bent))
        information = _dot(self._markers, bent)
        self.collinear = ~(information > _COLLINEAR * (at_null.expected[:, 0] @ markers**2))
        self._unit = np.sqrt(ratio(1.0 * ~self.collinear, information))
        self._markers *= self._unit
        self._inverse = np.eye(len(null.coef) + 1)
        self._inverse[:-1, :-1] = null.bread

    def _along(self, markers: Floats, point: Floats) -> Floats:
        linear = markers * point[-1]
        linear += self._X @ point[:-1]
        return linear

    def _across(self, markers: Floats, by_row: Floats) -> Floats:
        return np.vstack([self._X.T @ by_row, _dot(markers, by_row)])

    def _gradient_of(self, columns: Ints) -> Callable[[Floats], Floats]:
        null, markers = self._null, self._markers.take(columns, axis=1)
        likelihood, events = null.likelihood, null.rows.denominators.risk_sets.event_rows
        of_covariates = np.tile(
            (likelihood.event_weight @ likelihood.event_X)[:, None], len(columns)
        )
        observed = np.vstack([of_covariates, likelihood.event_weight @ markers[events]])

        def gradient(point: Floats) -> Floats:
            # The first call is for the null model, which every marker starts from.
            linear = self._along(markers, point) if point[-1].any() else self._X @ point[:-1]
            expected = _Point(null, linear).expected
            return observed - self._across(markers, np.broadcast_to(expected, markers.shape))

        return gradient

    def solve(self) -> None:
        """Set `coef` and `influence`."""
        null, markers = self._null, self._markers
        start = np.append(null.coef, 0.0)
        solved = solve_block(
            self._gradient_of, markers.shape[1], start, self._inverse, _TOLERANCE
        ).T
        linear = self._along(markers, np.nan_to_num(solved))
        safe = ~self.collinear & (np.ptp(linear, axis=0) < WIDEST_LOG_RISK_RANGE)
        point = _Point(null, linear * safe)
        direction, settled = self._direction(point, safe)
        along = self._along(markers, direction * self._unit)
        bent, mean = point.bend(along)
        rows, likelihood = null.rows, null.likelihood
        by_row = ratio(bent, likelihood.risk_weight[:, None])
        self.influence = -group_sums(by_row, rows.risk_slot, likelihood.n_slots)
        of_events = along[rows.denominators.risk_sets.event_rows] - rows.denominators.term_weights(
            mean
        )
        self.influence[rows.event_slot] += of_events * (likelihood.event_weight > 0)[:, None]
        safe &= settled & (direction[-1] < _MOST_LOSS)
        self.model_variance = direction[-1] * self._unit**2
        self.coef = np.where(safe, solved[-1] * self._unit, np.nan)

    def _direction(self, point: _Point, wanted: Floats) -> tuple[Floats, Floats]:
        """Return the marker's column of each inverse information, and whether it was found."""
        residual = np.zeros((len(self._inverse), len(wanted)))
        residual[-1] = wanted
        direction, search, size = np.zeros_like(residual), residual.copy(), 1.0 * wanted
        for _ in range(_MAX_STEPS):
            bent = self._across(self._markers, point.bend(self._along(self._markers, search))[0])
            length = ratio(size, _dot(search, bent))
            direction += length * search
            residual -= length * bent
            mapped = self._inverse @ residual
            previous, size = size, _dot(residual, mapped)
            if not (size > _TOLERANCE).any():
                break
            search = mapped + ratio(size, previous) * search
        return direction, size <= _TOLERANCE
