"""Maximise a concave function less an elastic-net penalty, with exact zeros."""

from dataclasses import dataclass

import numpy as np

from cc_survival._arrays import Floats, Ints, ratio
from cc_survival.models.solvers.newton import Derivatives, Solution

_MAX_STEPS = 200
_MAX_SWEEPS = 200
_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Spread:
    """The cohort's size and the covariates' variances, as functions of the weights.

    Attributes
    ----------
    X : ndarray
        Each person's covariates, about their weighted mean.
    people : ndarray
        How many of the cohort each stands for.
    slot, weights : ndarray
        A slot that moves in step with that number, and its weight at the fit.
    """

    X: Floats
    people: Floats
    slot: Ints
    weights: Floats

    def moments(self, weights: Floats) -> tuple[float, Floats]:
        """Return the size and the variances, given the weight of each person's slot."""
        people = self.people * weights / self.weights
        size = people.sum()
        return size, (people @ self.X**2 - (people @ self.X) ** 2 / size) / (size - 1)


@dataclass(frozen=True)
class Penalty:
    """``sum(lasso * |b| + ridge * b**2 / 2)``, with a strength for each coefficient.

    Given their `spread`, the strengths grow with the cohort, and standardise the covariates.
    """

    lasso: Floats
    ridge: Floats
    spread: Spread | None = None

    def under(self, weights: Floats) -> "Penalty":
        """Return the penalty that other weights would give."""
        if (spread := self.spread) is None:
            return self
        size, variance = spread.moments(spread.weights)
        new_size, new_variance = spread.moments(weights[spread.slot])
        growth = np.where(variance > 0, ratio(np.maximum(new_variance, 0), variance), 1.0)
        return Penalty(
            self.lasso * new_size / size * np.sqrt(growth), self.ridge * new_size / size * growth
        )

    def slope_influence(self, coef: Floats) -> Floats:
        """Return the derivative of the penalty's gradient in the weight of each person's slot."""
        spread = self.spread
        assert spread is not None
        size, variance = spread.moments(spread.weights)
        growth = ratio(spread.X**2 - variance, variance) / (size - 1)
        slopes = self.lasso * np.sign(coef) * (1 / size + growth / 2) + self.ridge * coef * (
            1 / size + growth
        )
        return slopes * (spread.people / spread.weights)[:, None]

    def __call__(self, coef: Floats) -> float:
        """Return the penalty's value."""
        return float(self.lasso @ np.abs(coef) + self.ridge @ coef**2 / 2)


def maximize_penalized(
    derivatives: Derivatives, start: Floats, scale: Floats, penalty: Penalty
) -> Solution:
    """Take proximal Newton steps. The arguments are those of `newton.maximize`."""
    point, length = start, np.full(len(start), np.inf)
    with np.errstate(all="ignore"):
        value, gradient, information = derivatives(point)
        for _ in range(_MAX_STEPS):
            curvature = (information + np.diag(penalty.ridge)) / np.outer(scale, scale)
            # A little damping keeps the step defined with more covariates than events.
            curvature[np.diag_indices(len(point))] += 1e-10 * max(curvature.diagonal().max(), 1)
            slope = (gradient - penalty.ridge * point) / scale
            target = _maximize_quadratic(curvature, slope, point * scale, penalty.lasso / scale)
            length = np.abs(target - point * scale)
            if length.max() < _TOLERANCE:
                return Solution(target / scale, np.zeros(len(point), dtype=bool))
            trial_point, current = target / scale, value - penalty(point)
            for _ in range(30):
                trial = derivatives(trial_point)
                gain = trial[0] - penalty(trial_point) - current
                if gain >= -1e-12 * (1 + abs(current)) and np.isfinite(trial[2]).all():
                    break
                trial_point = (point + trial_point) / 2
            else:
                break
            point, (value, gradient, information) = trial_point, trial
    return Solution(point, ~(length < 1e-6))


def _maximize_quadratic(curvature: Floats, slope: Floats, start: Floats, lasso: Floats) -> Floats:
    """Solve the lasso problem of one Newton step.

    Coordinate descent finds the signs. A linear solve on the support then moves to the exact
    answer, or as far as the first coefficient that would change sign.
    """
    if not lasso.any():
        return start + np.linalg.solve(curvature, slope)
    point, slope = start.copy(), slope.copy()
    for _ in range(_MAX_SWEEPS):
        for j in np.flatnonzero((point != 0) | (np.abs(slope) > lasso)):
            pull = slope[j] + curvature[j, j] * point[j]
            new = np.sign(pull) * max(abs(pull) - lasso[j], 0.0) / curvature[j, j]
            slope -= curvature[j] * (new - point[j])
            point[j] = new
        for _ in range(len(point)):
            support = np.flatnonzero(point)
            held = point[support]
            step = np.linalg.solve(
                curvature[np.ix_(support, support)], slope[support] - lasso[support] * np.sign(held)
            )
            reach = np.where(held * step < 0, -held / step, np.inf)
            fraction = min(1.0, reach.min(initial=np.inf))
            point[support] = np.where(reach <= fraction, 0.0, held + fraction * step)
            slope -= (point[support] - held) @ curvature[support]
            if fraction == 1.0:
                break
        if (np.abs(slope) <= lasso * (1 + 1e-9) + 1e-9)[point == 0].all():
            break
    return point + 0.0  # turns -0.0 into 0.0
