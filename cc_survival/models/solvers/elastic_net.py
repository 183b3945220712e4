"""Maximise a concave function less an elastic-net penalty (Zou and Hastie 2005), with exact zeros.

The objective is

    l(b) - sum_i (lasso_i |b_i| + ridge_i b_i^2 / 2).

Each proximal Newton step replaces l by its quadratic expansion, and solves the resulting lasso
problem.

A Cox fit penalises standardised coefficients, in proportion to the cohort's size N. So lasso_i is
proportional to N s_i, and ridge_i to N s_i^2, where s_i is the standard deviation of covariate i in
the cohort. N and s_i are estimated with the weights, and so the penalty is a function of them too.

A *slot* is a position in the vector of weights (see `models.protocols`).
"""

from dataclasses import dataclass, replace

import numpy as np

from cc_survival._arrays import Floats, Ints, ratio
from cc_survival.models.solvers.newton import Derivatives, Solution

# These bound the work on a problem that does not converge: Newton steps, and sweeps in each.
_MAX_STEPS = 200
_MAX_SWEEPS = 200
# By then a step has shrunk a billionfold, and the search gives up.
_MAX_HALVINGS = 30
# The search stops when no parameter would move by this much, in units of its scale.
_STEP_TOLERANCE = 1e-9
# If it stops for another reason, a parameter that would move by less than this has still settled.
_SETTLED_STEP = 1e-6
# A step may lower the objective by this relative amount, which is put down to rounding.
_ROUNDING = 1e-12
# This share of the largest curvature keeps the step defined with more covariates than events.
_DAMPING = 1e-10
# A zero coefficient's slope may pass its lasso strength by this, relatively and absolutely.
_SLOPE_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Spread:
    """The cohort's size and the covariates' variances, as functions of the weights.

    Attributes
    ----------
    X : ndarray of shape (n_people, n_covariates)
        Each person's covariates, about their weighted mean.
    people : ndarray of shape (n_people,)
        How many of the cohort each stands for.
    slot, weights : ndarray of shape (n_people,)
        A slot whose weight is proportional to that number, and its weight at the fit.
    """

    X: Floats
    people: Floats
    slot: Ints
    weights: Floats

    def moments(self, weights: Floats) -> tuple[float, Floats]:
        """Return the cohort's size and the variances, given the weight of each person's slot."""
        people = self.people * weights / self.weights
        size = people.sum()
        sum_of_squares = people @ self.X**2 - (people @ self.X) ** 2 / size
        return size, sum_of_squares / (size - 1)


@dataclass(frozen=True)
class Penalty:
    """The penalty ``sum(lasso * |b| + ridge * b**2 / 2)``.

    Attributes
    ----------
    lasso, ridge : ndarray of shape (n_covariates,)
        The strengths for each coefficient.
    spread : Spread, optional
        The size and variances behind the strengths. Without it they do not follow the weights.
    """

    lasso: Floats
    ridge: Floats
    spread: Spread | None = None

    def of_columns(self, columns: Ints) -> "Penalty":
        """Return the penalty on some of the coefficients."""
        spread = self.spread
        if spread is not None:
            spread = replace(spread, X=spread.X.take(columns, axis=1))
        return Penalty(self.lasso[columns], self.ridge[columns], spread)

    def under(self, weights: Floats) -> "Penalty":
        """Return the penalty that another vector of weights would give."""
        spread = self.spread
        if spread is None:
            return self
        size, variance = spread.moments(spread.weights)
        new_size, new_variance = spread.moments(weights[spread.slot])
        variance_ratio = np.where(variance > 0, ratio(np.maximum(new_variance, 0), variance), 1.0)
        return Penalty(
            lasso=self.lasso * new_size / size * np.sqrt(variance_ratio),
            ridge=self.ridge * new_size / size * variance_ratio,
        )

    def slope_influence(self, coef: Floats) -> Floats:
        """Return the derivative of the penalty's gradient in the weight of each person's slot.

        The result is people by covariates.
        """
        spread = self.spread
        assert spread is not None
        size, variance = spread.moments(spread.weights)
        # The relative changes of N and of each variance, if a person stands for one more.
        size_change = 1 / size
        variance_change = ratio(spread.X**2 - variance, variance) / (size - 1)
        per_person = self.lasso * np.sign(coef) * (size_change + variance_change / 2)
        per_person += self.ridge * coef * (size_change + variance_change)
        people_per_weight = spread.people / spread.weights
        return per_person * people_per_weight[:, None]

    def __call__(self, coef: Floats) -> float:
        """Return the penalty's value."""
        return float(self.lasso @ np.abs(coef) + self.ridge @ coef**2 / 2)


def maximize_penalized(
    derivatives: Derivatives, start: Floats, scale: Floats, penalty: Penalty
) -> Solution:
    """Take proximal Newton steps, halving any that does not improve the objective.

    The first three arguments are those of `newton.maximize`. `derivatives` leaves out the penalty.
    """
    point = start
    step_size = np.full(len(start), np.inf)
    with np.errstate(all="ignore"):
        value, gradient, information = derivatives(point)
        for _ in range(_MAX_STEPS):
            # The quadratic expansion, with the ridge included and the parameters free of units.
            curvature = (information + np.diag(penalty.ridge)) / np.outer(scale, scale)
            curvature[np.diag_indices(len(point))] += _DAMPING * max(curvature.diagonal().max(), 1)
            slope = (gradient - penalty.ridge * point) / scale
            scaled_point = point * scale
            target = _maximize_quadratic(curvature, slope, scaled_point, penalty.lasso / scale)
            step_size = np.abs(target - scaled_point)
            if step_size.max() < _STEP_TOLERANCE:
                return Solution(target / scale, np.zeros(len(point), dtype=bool))

            objective = value - penalty(point)
            allowed_loss = _ROUNDING * (1 + abs(objective))
            trial = target / scale
            for _ in range(_MAX_HALVINGS):
                value, gradient, information = derivatives(trial)
                gain = value - penalty(trial) - objective
                if gain >= -allowed_loss and np.isfinite(information).all():
                    break
                trial = (point + trial) / 2
            else:
                break  # no halving helped
            point = trial
    settled = step_size < _SETTLED_STEP
    return Solution(point, ~settled)


def _maximize_quadratic(curvature: Floats, slope: Floats, start: Floats, lasso: Floats) -> Floats:
    """Return the b that maximises ``slope @ d - d @ curvature @ d / 2 - lasso @ |b|``.

    Here d is b less `start`. Coordinate descent finds the signs, and a linear solve then finds the
    values. The two alternate until no zero coefficient has a slope that would move it.
    """
    if not lasso.any():
        return start + np.linalg.solve(curvature, slope)
    point = start.copy()
    slope_at_point = slope.copy()
    for _ in range(_MAX_SWEEPS):
        _sweep_coordinates(curvature, lasso, point, slope_at_point)
        _solve_on_support(curvature, lasso, point, slope_at_point)
        stays_zero = np.abs(slope_at_point) <= lasso * (1 + _SLOPE_TOLERANCE) + _SLOPE_TOLERANCE
        if stays_zero[point == 0].all():
            break
    return point + 0.0  # turns -0.0 into 0.0


def _sweep_coordinates(curvature: Floats, lasso: Floats, point: Floats, slope: Floats) -> None:
    """Maximise over each coefficient that can move, in turn. `point` and `slope` are updated."""
    can_move = (point != 0) | (np.abs(slope) > lasso)
    for j in np.flatnonzero(can_move):
        slope_at_zero = slope[j] + curvature[j, j] * point[j]
        soft_thresholded = np.sign(slope_at_zero) * max(abs(slope_at_zero) - lasso[j], 0.0)
        best = soft_thresholded / curvature[j, j]
        slope -= curvature[j] * (best - point[j])
        point[j] = best


def _solve_on_support(curvature: Floats, lasso: Floats, point: Floats, slope: Floats) -> None:
    """Maximise over the non-zero coefficients, keeping their signs.

    A coefficient that would change sign stops at zero, and the others are solved for again.
    `point` and `slope` are updated in place.
    """
    for _ in range(len(point)):
        support = np.flatnonzero(point)
        current = point[support]
        penalized_slope = slope[support] - lasso[support] * np.sign(current)
        step = np.linalg.solve(curvature[np.ix_(support, support)], penalized_slope)
        fraction_to_zero = np.where(current * step < 0, -current / step, np.inf)
        fraction = min(1.0, fraction_to_zero.min(initial=np.inf))
        point[support] = np.where(fraction_to_zero <= fraction, 0.0, current + fraction * step)
        slope -= (point[support] - current) @ curvature[support]
        if fraction == 1.0:
            break
