"""Maximise a concave function: one problem by Newton's method, or a block by BFGS.

With gradient U and information I (minus the Hessian), Newton's step is s = I^-1 U. The *decrement*
s' U is twice the gain that the step promises. For a log-likelihood, it is also the squared length
of the step in standard errors.

BFGS (Broyden, Fletcher, Goldfarb and Shanno) needs only gradients. It steps by s = B U, where B
approximates I^-1. If the gradient then falls by y, it updates B to

    (1 - s y' / s'y) B (1 - y s' / s'y) + s s' / s'y,

with 1 for the identity matrix.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from cc_survival._arrays import Bools, Floats, Ints

# A function that returns the value, the gradient and the information at a point.
Derivatives: TypeAlias = Callable[[Floats], tuple[float, Floats, Floats]]

# This bounds the work on a problem that does not converge.
_MAX_STEPS = 60
# By then a step has shrunk a billionfold, and the search gives up.
_MAX_HALVINGS = 30
# Newton's method stops when no parameter would move by this much, in units of its scale.
_STEP_TOLERANCE = 1e-9
# If it stops for another reason, a parameter that would move by less than this has still settled.
_SETTLED_STEP = 1e-6
# So has one whose step is below this share of the longest, since it is not what diverges.
_SETTLED_SHARE_OF_LONGEST = 1e-3
# A step this long, with a decrement this small, means that the maximum is at infinity.
_LONG_STEP = 1e-3
_NEGLIGIBLE_DECREMENT = 1e-10
# A step may lower the function by this relative amount, which is put down to rounding.
_ROUNDING = 1e-12

# A problem of a block that needs more steps is handed back unsolved.
_MAX_BLOCK_STEPS = 30
# The squared length of the last step, in standard errors. That step is still taken, and
# convergence is superlinear, so a replicate ends within about 1e-5 standard errors.
_BLOCK_TOLERANCE = 1e-9
# Dropping finished problems costs a copy, so it waits until less than this share is running.
_SHRINK_BELOW = 0.5


@dataclass(frozen=True)
class Solution:
    """Where a solver stopped.

    Attributes
    ----------
    point : ndarray of shape (n_parameters,)
        The parameters.
    unsettled : ndarray of shape (n_parameters,)
        Whether each was still moving.
    """

    point: Floats
    unsettled: Bools

    @property
    def converged(self) -> bool:
        """Whether every parameter settled."""
        return not self.unsettled.any()


def invert(information: Floats) -> Floats:
    """Invert a symmetric matrix in a way that does not depend on the parameters' units."""
    root_diagonal = np.sqrt(np.abs(np.diag(information)))
    is_zero = root_diagonal == 0
    scale = np.outer(root_diagonal, root_diagonal) + is_zero  # such a column is left unscaled
    try:
        return np.linalg.inv(information / scale) / scale
    except np.linalg.LinAlgError:
        return np.linalg.pinv(information / scale) / scale


def maximize(derivatives: Derivatives, start: Floats, scale: Floats) -> Solution:
    """Take Newton steps, halving any that does not improve the function.

    Parameters
    ----------
    derivatives : callable
        Gives the value, the gradient and the information at a point.
    start : ndarray of shape (n_parameters,)
        The first point.
    scale : ndarray of shape (n_parameters,)
        What makes each parameter free of units: for a coefficient, its covariate's spread.
    """
    point = start
    step_size = np.full(len(start), np.inf)
    with np.errstate(all="ignore"):
        value, gradient, information = derivatives(point)
        for _ in range(_MAX_STEPS):
            scaled_information = information / np.outer(scale, scale)
            try:
                scaled_step = np.linalg.solve(scaled_information, gradient / scale)
            except np.linalg.LinAlgError:
                break
            step_size = np.abs(scaled_step)
            if (step_size < _STEP_TOLERANCE).all():
                break

            # These tests are written so that NaN also ends the search.
            step = scaled_step / scale
            promises_gain = gradient @ step > _NEGLIGIBLE_DECREMENT
            if not promises_gain and not step_size.max() < _LONG_STEP:
                break

            lowest_accepted = value - _ROUNDING * (1 + abs(value))
            for _ in range(_MAX_HALVINGS):
                value, gradient, information = derivatives(point + step)
                if value >= lowest_accepted and np.isfinite(information).all():
                    break
                step = step / 2
            else:
                break  # no halving helped
            point = point + step

    longest = step_size[np.isfinite(step_size)].max(initial=0.0)
    settled = step_size < max(_SETTLED_STEP, _SETTLED_SHARE_OF_LONGEST * longest)
    return Solution(point, ~settled)


def solve_block(
    gradient_of: Callable[[Ints], Callable[[Floats], Floats]],
    size: int,
    start: Floats,
    inverse_information: Floats,
    tolerance: float = _BLOCK_TOLERANCE,
) -> Floats:
    """Solve several perturbations of a solved problem together, by BFGS without a line search.

    Parameters
    ----------
    gradient_of : callable
        Given the numbers of some problems, returns their gradient function. That takes and returns
        parameters by problems. Its first call has a single column, `start`, for all the problems.
    size : int
        The number of problems.
    start : ndarray of shape (n_parameters,)
        The point at which every problem starts.
    inverse_information : ndarray of shape (n_parameters, n_parameters)
        The first B of every problem.
    tolerance : float
        The decrement below which a problem is solved.

    Returns
    -------
    ndarray of shape (size, n_parameters)
        The solutions, with NaN for any problem that did not converge.
    """
    solutions = np.full((size, len(start)), np.nan)
    # The working arrays have a row for each of `problems`.
    problems = np.arange(size)
    gradient_at = gradient_of(problems)
    point = np.tile(start, (size, 1))
    inverse = np.tile(inverse_information, (size, 1, 1))
    running = np.ones(size, dtype=bool)
    with np.errstate(all="ignore"):
        gradient = gradient_at(start[:, None]).T
        for _ in range(_MAX_BLOCK_STEPS):
            step = np.einsum("bij,bj->bi", inverse, gradient)
            decrement = np.einsum("bi,bi->b", step, gradient)
            point = point + step
            converged = running & (np.abs(decrement) < tolerance)
            solutions[problems[converged]] = point[converged]
            running &= ~converged & np.isfinite(decrement)
            if not running.any():
                break

            if running.mean() < _SHRINK_BELOW:
                # An even number is kept, since `cumulate` is faster on pairs of columns.
                n_running = running.sum()
                running_first = np.argsort(~running, kind="stable")
                kept = running_first[: n_running + n_running % 2]
                problems = problems[kept]
                point = point[kept]
                inverse = inverse[kept]
                step = step[kept]
                gradient = gradient[kept]
                running = running[kept]
                gradient_at = gradient_of(problems)

            previous_gradient = gradient
            gradient = gradient_at(point.T).T
            inverse = _bfgs_update(inverse, step, previous_gradient - gradient)
    return solutions


def solve_one(
    gradient: Callable[[Floats], Floats],
    start: Floats,
    inverse_information: Floats,
    tolerance: float,
) -> Floats:
    """Return `solve_block`'s solution of a single problem, whose `gradient` takes a vector."""

    def as_column(point: Floats) -> Floats:
        return gradient(point[:, 0])[:, None]

    return solve_block(lambda _problems: as_column, 1, start, inverse_information, tolerance)[0]


def _bfgs_update(inverse: Floats, step: Floats, gradient_fall: Floats) -> Floats:
    """Return each problem's new B, given its B, s and y.

    The update is multiplied out as B + h + h', with h = s {(1 + y'By / s'y) s / 2 - By}' / s'y.
    """
    curvature = np.einsum("bi,bi->b", step, gradient_fall)[:, None]
    predicted_step = np.einsum("bij,bj->bi", inverse, gradient_fall)
    stretch = 1 + np.einsum("bi,bi->b", gradient_fall, predicted_step)[:, None] / curvature
    correction = (stretch * step / 2 - predicted_step) / curvature
    half_update = step[:, :, None] * correction[:, None, :]
    return inverse + half_update + half_update.transpose(0, 2, 1)
