"""Solve a wide elastic net without a Hessian, for one penalty or along a path of them.

The objective is that of `elastic_net`, for a likelihood that depends on the coefficients only
through the linear predictor eta = Z b:

    l(Z b) - sum_i (lasso_i |b_i| + ridge_i b_i^2 / 2).

With g = Z' dl/deta - ridge b, the solution has

    g_i = lasso_i sign(b_i)   where b_i is not zero,        |g_i| <= lasso_i   where it is.

Most coefficients stay at zero, so the search moves only a *working set* of them. It then checks the
second condition for all the others, and lets in any that break it. Within the set it takes the
orthant-wise quasi-Newton steps of Andrew and Gao (2007): limited-memory BFGS steps, in which a
coefficient that would change sign stops at zero.

Nearly all the time goes in reading Z from memory, twice for each step. So Z is held in single
precision, with the working set's columns side by side. All else is in double precision.
"""

from collections import deque
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from cc_survival._arrays import Bools, Floats, Ints

# Standardised covariates in single precision, with a *row* for each covariate.
Columns: TypeAlias = NDArray[np.float32]
# Takes the linear predictor, and gives l and dl/deta.
Objective: TypeAlias = Callable[[Floats], tuple[float, Floats]]

# The conditions must hold to this share of the typical curvature, which is about the error that is
# left in a standardised coefficient...
_TOLERANCE = 1e-4
# ...and to this share of the lasso's strength, if that is less...
_SHARE_OF_LASSO = 4e-3
# ...but single precision allows no better than this share of the curvature.
_LEAST_TOLERANCE = 2e-6
# The pairs of a step and its change of gradient that stand in for the Hessian.
_MEMORY = 12
# The working set at most doubles at once, but may always take this many more.
_FEWEST_LET_IN = 100
# These bound the work on a problem that has no solution.
_MOST_STEPS = 2000
_MOST_HALVINGS = 30
# A step must gain this share of what its first slope promises (Armijo's rule).
_LEAST_GAIN = 1e-4


class WorkingSetSolver:
    """Solves one problem under a series of penalties, and carries what it learns to the next.

    Parameters
    ----------
    columns : ndarray of shape (n_covariates, n_rows)
        Z transposed. The solver reorders it in place.
    objective : callable
    curvature : float
        A typical second derivative of -l in one coefficient, such as the number of events.

    Attributes
    ----------
    coef : ndarray of shape (n_covariates,)
        The latest solution.
    score : ndarray of shape (n_covariates,)
        Z' dl/deta there.
    """

    def __init__(self, columns: Columns, objective: Objective, curvature: float) -> None:
        self._columns = columns
        self._objective = objective
        self._curvature = curvature
        self._covariate_at = np.arange(len(columns))
        self._memory: deque[tuple[Floats, Floats]] = deque(maxlen=_MEMORY)
        self.coef = np.zeros(len(columns))
        _, residual = objective(np.zeros(columns.shape[1]))
        self.score = _times(columns, residual)

    def solve(self, lasso: Floats, ridge: Floats, start: Floats, is_likely: Bools) -> bool:
        """Move `coef` to the solution, and tell whether it was reached.

        `is_likely` marks the coefficients that are expected to leave zero. It affects only the
        speed. An infinite `lasso` holds a coefficient at zero.
        """
        tolerance = self._tolerance(lasso)
        self.coef = start.copy()
        is_working = (start != 0) | (lasso == 0) | is_likely
        while True:
            working = self._bring_to_front(is_working)
            converged, residual = self._climb(working, lasso[working], ridge[working], tolerance)
            others = self._covariate_at[len(working) :]
            self.score[others] = _times(self._columns[len(working) :], residual)
            excess = np.abs(self.score[others]) - lasso[others]
            n_breaking = int((excess > tolerance).sum())
            if not (converged and n_breaking):
                return converged
            n_let_in = min(n_breaking, max(len(working), _FEWEST_LET_IN))
            is_working[others[np.argsort(-excess)[:n_let_in]]] = True

    def _tolerance(self, lasso: Floats) -> float:
        """Return by how much a slope may miss its condition."""
        strengths = lasso[np.isfinite(lasso) & (lasso > 0)]
        weakest = strengths.min() if len(strengths) else 0.0
        wanted = min(_TOLERANCE * self._curvature, _SHARE_OF_LASSO * weakest)
        return max(wanted, _LEAST_TOLERANCE * self._curvature)

    def _bring_to_front(self, is_working: Bools) -> Ints:
        """Swap columns until those of the working set come first. Return its covariates."""
        n_working = int(is_working.sum())
        is_wanted = is_working[self._covariate_at]
        leaving = np.flatnonzero(~is_wanted[:n_working])
        joining = n_working + np.flatnonzero(is_wanted[n_working:])
        places = np.append(leaving, joining)
        swapped = np.append(joining, leaving)
        self._columns[places] = self._columns[swapped]
        self._covariate_at[places] = self._covariate_at[swapped]
        return self._covariate_at[:n_working].copy()

    def _climb(
        self, working: Ints, lasso: Floats, ridge: Floats, tolerance: float
    ) -> tuple[bool, Floats]:
        """Maximise over the working set. Return whether that converged, and dl/deta at the end."""
        columns = self._columns[: len(working)]
        point = self.coef[working]
        predictor = _times(columns.T, point)
        value, residual = self._objective(predictor)
        value -= _penalty(point, lasso, ridge)
        gradient = _times(columns, residual) - ridge * point
        memory = deque(((s[working], y[working]) for s, y in self._memory), maxlen=_MEMORY)

        converged = False
        for _ in range(_MOST_STEPS):
            ascent = _steepest_ascent(point, gradient, lasso)
            if np.abs(ascent).max(initial=0.0) <= tolerance:
                converged = True
                break
            step = self._step(point, ascent, lasso, memory)
            change = _times(columns.T, step)
            # No sign changes along the step, so shortening it needs no further product.
            for _ in range(_MOST_HALVINGS):
                new_value, new_residual = self._objective(predictor + change)
                new_value -= _penalty(point + step, lasso, ridge)
                if new_value >= value + _LEAST_GAIN * (ascent @ step):
                    break
                step /= 2
                change /= 2
            else:
                break
            point = point + step
            predictor += change
            value = new_value
            residual = new_residual
            new_gradient = _times(columns, residual) - ridge * point
            memory.append((step, gradient - new_gradient))
            gradient = new_gradient

        self.coef[working] = point
        self.score[working] = gradient + ridge * point
        self._memory.clear()
        for pair in memory:
            step, fall = np.zeros((2, len(self.coef)))
            step[working], fall[working] = pair
            self._memory.append((step, fall))
        return converged, residual

    def _step(
        self, point: Floats, ascent: Floats, lasso: Floats, memory: deque[tuple[Floats, Floats]]
    ) -> Floats:
        """Return a quasi-Newton step that changes no sign, or else one along the `ascent`."""
        sign = np.sign(np.where(point != 0, point, ascent))
        can_move = (sign != 0) | (lasso == 0)

        def keeping_signs(direction: Floats) -> Floats:
            crosses_zero = ((point + direction) * sign < 0) & (lasso > 0)
            return np.where(crosses_zero, -point, direction)

        step = keeping_signs(_quasi_newton(ascent, can_move, memory, self._curvature))
        return step if ascent @ step > 0 else keeping_signs(ascent / self._curvature)


def _times(matrix: Columns, vector: Floats) -> Floats:
    """Multiply in single precision, and return the product in double."""
    return (matrix @ vector.astype(np.float32)).astype(float)


def _penalty(point: Floats, lasso: Floats, ridge: Floats) -> float:
    return float(lasso @ np.abs(point) + ridge @ point**2 / 2)


def _steepest_ascent(point: Floats, gradient: Floats, lasso: Floats) -> Floats:
    """Return the penalised objective's slope in each coefficient, or 0 if it falls both ways."""
    from_zero = np.sign(gradient) * np.maximum(np.abs(gradient) - lasso, 0.0)
    return np.where(point != 0, gradient - lasso * np.sign(point), from_zero)


def _quasi_newton(
    ascent: Floats, can_move: Bools, memory: deque[tuple[Floats, Floats]], curvature: float
) -> Floats:
    """Return the limited-memory BFGS step, by the two loops of Nocedal (1980).

    Each pair in the `memory` is a step, and the fall of the gradient over it.
    """
    pairs = [(step * can_move, fall * can_move) for step, fall in memory]
    usable = [(step, fall, bend) for step, fall in pairs if (bend := step @ fall) > 0]
    direction = ascent.copy()
    shares = []
    for step, fall, bend in reversed(usable):
        shares.append(step @ direction / bend)
        direction -= shares[-1] * fall
    if usable:
        _, fall, bend = usable[-1]
        curvature = fall @ fall / bend
    direction /= curvature
    for (step, fall, bend), share in zip(usable, reversed(shares), strict=True):
        direction += (share - fall @ direction / bend) * step
    return direction
