"""Maximise a concave function: one problem by Newton's method, or a block by BFGS."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from cc_survival._arrays import Bools, Floats, Ints

Derivatives: TypeAlias = Callable[[Floats], tuple[float, Floats, Floats]]

_MAX_STEPS = 60
_MAX_HALVINGS = 30
_STEP_TOLERANCE = 1e-9
_MAX_BLOCK_STEPS = 30
# The squared length of the last step, in standard errors. That step is still taken, and
# convergence is superlinear, so a replicate ends within about 1e-5 standard errors.
_BLOCK_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Solution:
    """Where a solver stopped, and which parameters were still moving there."""

    point: Floats
    unsettled: Bools

    @property
    def converged(self) -> bool:
        """Whether every parameter settled."""
        return not self.unsettled.any()


def invert(information: Floats) -> Floats:
    """Invert a symmetric matrix in a way that does not depend on the parameters' units."""
    root = np.sqrt(np.abs(np.diag(information)))
    scale = np.outer(root, root) + (root == 0)
    try:
        return np.linalg.inv(information / scale) / scale
    except np.linalg.LinAlgError:
        return np.linalg.pinv(information / scale) / scale


def maximize(derivatives: Derivatives, start: Floats, scale: Floats) -> Solution:
    """Take Newton steps, halving any that does not improve the function.

    Parameters
    ----------
    derivatives : callable
        Gives the value, the gradient and minus the Hessian.
    start : ndarray
    scale : ndarray
        What makes each parameter unit-free: for a coefficient, its covariate's spread.
    """
    point, length = start, np.full(len(start), np.inf)
    with np.errstate(all="ignore"):
        value, gradient, information = derivatives(point)
        for _ in range(_MAX_STEPS):
            try:
                step = np.linalg.solve(information / np.outer(scale, scale), gradient / scale)
            except np.linalg.LinAlgError:
                break
            length, step = np.abs(step), step / scale
            if (length < _STEP_TOLERANCE).all():
                break
            # Long steps that gain nothing mean that the maximum is at infinity.
            if not gradient @ step > 1e-10 and not length.max() < 1e-3:
                break
            for _ in range(_MAX_HALVINGS):
                trial = derivatives(point + step)
                rounding = 1e-12 * (1 + abs(value))
                if trial[0] >= value - rounding and np.isfinite(trial[2]).all():
                    break
                step = step / 2
            else:
                break
            point, (value, gradient, information) = point + step, trial
    longest = length[np.isfinite(length)].max(initial=0.0)
    return Solution(point, ~(length < max(1e-6, 1e-3 * longest)))


def solve_block(
    gradient_of: Callable[[Ints], Callable[[Floats], Floats]],
    size: int,
    start: Floats,
    inverse_information: Floats,
    tolerance: float = _BLOCK_TOLERANCE,
) -> Floats:
    """Solve `size` perturbations of a solved problem together, from gradients alone.

    `gradient_of(columns)` gives the gradient function of those problems; it takes and returns
    parameters by problems. Returns problems by parameters, with NaN for any that did not settle.
    """
    solved = np.full((size, len(start)), np.nan)
    columns = np.arange(size)
    gradient_at = gradient_of(columns)
    point = np.tile(start, (size, 1))
    inverse = np.tile(inverse_information, (size, 1, 1))
    running = np.ones(size, dtype=bool)
    with np.errstate(all="ignore"):
        gradient = gradient_at(start[:, None]).T
        for _ in range(_MAX_BLOCK_STEPS):
            step = np.einsum("bij,bj->bi", inverse, gradient)
            decrement = np.einsum("bi,bi->b", step, gradient)
            point = point + step
            done = running & (np.abs(decrement) < tolerance)
            solved[columns[done]] = point[done]
            running &= ~done & np.isfinite(decrement)
            if not running.any():
                break
            if running.mean() < 0.5:  # dropping columns costs a copy, so wait until it pays
                kept = np.argsort(~running, kind="stable")[: running.sum() + running.sum() % 2]
                columns, point, inverse = columns[kept], point[kept], inverse[kept]
                step, gradient, running = step[kept], gradient[kept], running[kept]
                gradient_at = gradient_of(columns)
            previous, gradient = gradient, gradient_at(point.T).T
            inverse = _bfgs_update(inverse, step, previous - gradient)
    return solved


def _bfgs_update(inverse: Floats, step: Floats, change: Floats) -> Floats:
    curvature = np.einsum("bi,bi->b", step, change)[:, None]
    mapped = np.einsum("bij,bj->bi", inverse, change)
    stretch = 1 + np.einsum("bi,bi->b", change, mapped)[:, None] / curvature
    half = step[:, :, None] * ((stretch * step / 2 - mapped) / curvature)[:, None, :]
    return inverse + half + half.transpose(0, 2, 1)
