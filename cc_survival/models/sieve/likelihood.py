"""The proportional-hazards likelihood of interval-censored times, with its derivatives."""

from collections.abc import Sequence

import numpy as np

from cc_survival._arrays import Bools, Floats, Ints
from cc_survival.models.sieve.basis import Basis, side_by_side
from cc_survival.models.sieve.visits import Visits

_OUTER_PRODUCT_LIMIT = 2_000_000


class IntervalLikelihood:
    """Each person's log-likelihood, as a function of the coefficients and the increments.

    With A the cumulative hazard from entry to the lower bound and D its rise over the interval, a
    person contributes ``-A``, and a case also ``log(1 - exp(-D))``. Written so, a tiny probability
    is not the difference of two nearly equal ones. An exact time has the hazard for D, and log D.

    Points are problems by parameters, and weights are problems by people.
    """

    def __init__(self, X: Floats, visits: Visits, bases: Sequence[Basis]) -> None:
        self.X, self.cases = X, np.flatnonzero(visits.case)
        self._case_X = X[self.cases]
        first, last = visits.lower[self.cases], visits.upper[self.cases]
        self._exact = first == last

        def survived(basis: Basis, rows: Bools) -> Floats:
            if not visits.entry.any():
                return basis.values(visits.lower[rows])
            return basis.rise(visits.entry[rows], visits.lower[rows])

        def window(basis: Basis, rows: Bools) -> Floats:
            rises, exact = basis.rise(first[rows], last[rows]), self._exact[rows]
            rises[exact] = basis.slope(last[rows][exact])
            return rises

        self._survived = side_by_side(bases, visits.stratum, survived)
        self._window = side_by_side(bases, visits.stratum[self.cases], window)

    def _parts(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        coef, increments = points[:, : self.X.shape[1]], points[:, self.X.shape[1] :]
        risk = np.exp(np.dot(coef, self.X.T))  # with one covariate, @ would not use BLAS
        rise = risk[:, self.cases] * (increments @ self._window.T)
        return risk, risk * (increments @ self._survived.T), rise

    def value(self, points: Floats, weights: Floats) -> Floats:
        """Return each problem's weighted log-likelihood."""
        _, survived, rise = self._parts(points)
        case_weights = weights[:, self.cases]
        of_cases = np.log(np.where(self._exact, rise, -np.expm1(-rise)))
        of_cases = np.where(case_weights > 0, case_weights * of_cases, 0.0)
        return of_cases.sum(axis=1) - np.einsum("bn,bn->b", weights, survived)

    def expected(self, point: Floats) -> Floats:
        """Return each person's cumulative hazard over the time that they were event-free."""
        return self._parts(point[None])[1][0]

    def impossible(self, point: Floats) -> Ints:
        """Return the cases to which a point gives no chance."""
        return self.cases[self._parts(point[None])[2][0] <= 0]

    def _case_slopes(self, rise: Floats) -> tuple[Floats, Floats]:
        """Return the first derivative of a case's term in D, and minus the second."""
        first = 1 / np.where(self._exact, rise, np.expm1(rise))
        return first, first * (first + ~self._exact)

    def derivatives(self, points: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Return each problem's gradient, and minus its Hessian."""
        X, case_X, window = self.X, self._case_X, self._window
        risk, survived, rise = self._parts(points)
        case_weights, case_risk = weights[:, self.cases], risk[:, self.cases]
        first, second = (
            np.where(case_weights > 0, case_weights * s, 0.0) for s in self._case_slopes(rise)
        )
        mixed = rise * second - first
        risk *= weights
        survived *= weights
        gradient = np.hstack(
            [
                (first * rise) @ case_X - survived @ X,
                (first * case_risk) @ window - risk @ self._survived,
            ]
        )
        information, p = np.empty((*points.shape, points.shape[1])), X.shape[1]
        between = _cross(risk, X, self._survived) + _cross(mixed * case_risk, case_X, window)
        information[:, :p, :p] = _cross(survived, X, X) + _cross(mixed * rise, case_X, case_X)
        information[:, :p, p:], information[:, p:, :p] = between, between.swapaxes(1, 2)
        information[:, p:, p:] = _cross(second * case_risk**2, window, window)
        return gradient, information

    def scores(self, point: Floats) -> Floats:
        """Return each person's unweighted gradient at one point."""
        risk, survived, rise = (part[0] for part in self._parts(point[None]))
        with np.errstate(over="ignore"):
            first = self._case_slopes(rise)[0]
        scores = -np.hstack([self.X * survived[:, None], self._survived * risk[:, None]])
        scores[self.cases] += first[:, None] * np.hstack(
            [self._case_X * rise[:, None], self._window * risk[self.cases, None]]
        )
        return scores

    def start(self, weights: Floats) -> Floats:
        """Return no effects, and equal increments that expect as many cases as there are."""
        exposure = weights @ self._survived.sum(axis=1) + weights[self.cases].sum()
        level = weights[self.cases].sum() / exposure
        return np.append(np.zeros(self.X.shape[1]), level * self._window.any(axis=0))


def _cross(weights: Floats, left: Floats, right: Floats) -> Floats:
    """Return ``left.T @ diag(w) @ right`` for each row w of `weights`."""
    if len(weights) <= 4 or left.size * right.shape[1] > _OUTER_PRODUCT_LIMIT:
        return np.array([left.T @ (right * own[:, None]) for own in weights])
    outer = (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)
    return (weights @ outer).reshape(len(weights), left.shape[1], right.shape[1])
