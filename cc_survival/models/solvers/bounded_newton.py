"""Newton's method for a block of problems in which some parameters cannot be negative.

At a point x with gradient U and information I (minus the Hessian), the step s maximises

    s' U - s' I s / 2,    subject to x_i + s_i >= 0 for each bounded parameter i.

An active-set method solves that quadratic problem, so parameters land exactly on zero. The function
need not be concave: where I is not positive definite, its eigenvalues are replaced by their
absolute values. A step that does not improve the function is halved.

Every array has a row, or a matrix, for each problem.
"""

from collections.abc import Callable

import numpy as np

from cc_survival._arrays import Bools, Floats, Ints

# This bounds the work on a problem that does not converge.
_MAX_STEPS = 200
# By then a step has shrunk to 1e-12 of its length, and the search gives up.
_MAX_HALVINGS = 40
# A problem is finished when s' U, which bounds the gain that its step promises, is below this.
_GAIN_TOLERANCE = 1e-11
# A last step this long, in units of the parameter's scale, means that its maximum is at infinity.
_LONG_STEP = 1e-3
# A step may lower the function by this relative amount, which is put down to rounding.
_ROUNDING = 1e-13
# The least eigenvalue allowed in the standardised information, so that a step always exists.
_LEAST_CURVATURE = 1e-12
# A parameter leaves its bound only for a slope above this, lest rounding release it.
_RELEASE_SLOPE = 1e-10
# This bounds the changes of the active set, in case it cycles.
_CHANGES_PER_PARAMETER = 5


def maximize_bounded(
    value_of: Callable[[Floats, Ints], Floats],
    derivatives_of: Callable[[Floats, Ints], tuple[Floats, Floats]],
    start: Floats,
    scale: Floats,
) -> tuple[Floats, Bools]:
    """Maximise each problem. The first ``len(scale)`` parameters are free; the rest are >= 0.

    Parameters
    ----------
    value_of, derivatives_of : callable
        Each takes points (problems by parameters) and the numbers of their problems. The first
        gives the values, and the second the gradients and the information matrices.
    start : ndarray of shape (n_problems, n_parameters)
        The first points.
    scale : ndarray of shape (n_free,)
        What makes each free parameter free of units.

    Returns
    -------
    points : ndarray of shape (n_problems, n_parameters)
        Where each problem stopped.
    unsettled : ndarray of shape (n_problems, n_free)
        Whether each free parameter failed to converge.
    """
    points = start.copy()
    n_problems, n_parameters = start.shape
    n_free = len(scale)
    is_bounded = np.arange(n_parameters) >= n_free
    unsettled = np.ones((n_problems, n_free), dtype=bool)
    running = np.arange(n_problems)
    with np.errstate(all="ignore"):
        values = value_of(points, running)
        for _ in range(_MAX_STEPS):
            gradient, information = derivatives_of(points[running], running)
            finite = np.isfinite(information).all(axis=(1, 2)) & np.isfinite(gradient).all(axis=1)
            running = running[finite]
            gradient = gradient[finite]
            information = information[finite]

            current = points[running]
            step = _best_step(current, gradient, information, is_bounded)
            finished = np.einsum("bi,bi->b", step, gradient) < _GAIN_TOLERANCE
            unsettled[running] = np.abs(step[:, :n_free]) * scale > _LONG_STEP

            # `searching` indexes the running problems whose steps have not yet been accepted.
            searching = np.arange(len(running))
            for _ in range(_MAX_HALVINGS):
                problems = running[searching]
                trial = current[searching] + step[searching]
                trial_values = value_of(trial, problems)
                allowed_loss = _ROUNDING * (1 + np.abs(values[problems]))
                accepted = trial_values >= values[problems] - allowed_loss
                points[problems[accepted]] = trial[accepted]
                values[problems[accepted]] = trial_values[accepted]
                searching = searching[~accepted & ~finished[searching]]
                if not len(searching):
                    break
                step[searching] /= 2
            finished[searching] = True  # no halving helped

            running = running[~finished]
            if not len(running):
                break

    # A problem that ran out of steps has failed. If no parameter stands out, all are blamed.
    none_stands_out = ~unsettled[running].any(axis=1, keepdims=True)
    unsettled[running] |= none_stands_out
    return points, unsettled


def _best_step(point: Floats, gradient: Floats, information: Floats, is_bounded: Bools) -> Floats:
    """Return the step that maximises each problem's concave quadratic model within the bounds."""
    at_bound = is_bounded & (point == 0) & (gradient <= 0)
    # The parameters are rescaled to give the information a unit diagonal.
    diagonal = np.abs(np.einsum("bii->bi", information))
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    curvature = information / (scale[:, :, None] * scale[:, None, :])
    # Curvature along a parameter held at its bound is beside the point, and is often negative.
    curvature = _positive_definite(_decoupled(curvature, at_bound))

    lowest_scaled_step = np.where(is_bounded, -point * scale, -np.inf)
    scaled_step = _active_set(curvature, gradient / scale, lowest_scaled_step, at_bound)

    # Rounding in the change of scale must neither cross a bound nor stop short of it.
    lowest_step = np.where(is_bounded, -point, -np.inf)
    step = np.maximum(scaled_step / scale, lowest_step)
    return np.where(scaled_step <= lowest_scaled_step, -point, step)


def _decoupled(curvature: Floats, at_bound: Bools) -> Floats:
    """Replace the rows and columns of the parameters at their bounds by the identity's."""
    identity = np.eye(at_bound.shape[1])
    return np.where(at_bound[:, :, None] | at_bound[:, None, :], identity, curvature)


def _positive_definite(curvature: Floats) -> Floats:
    """Return the matrices, with each eigenvalue made positive if any is not."""
    identity = np.eye(curvature.shape[1])
    try:
        np.linalg.cholesky(curvature - _LEAST_CURVATURE * identity)  # a cheap test
    except np.linalg.LinAlgError:
        eigenvalues, eigenvectors = np.linalg.eigh(curvature)
        positive = np.maximum(np.abs(eigenvalues), _LEAST_CURVATURE)
        return (eigenvectors * positive[:, None, :]) @ eigenvectors.swapaxes(1, 2)
    return curvature


def _active_set(curvature: Floats, slope: Floats, lowest: Floats, at_bound: Bools) -> Floats:
    """Return the s >= `lowest` that maximises ``slope @ s - s @ curvature @ s / 2``.

    Each pass moves towards the maximum over the parameters that are not `at_bound`. If one meets
    its bound on the way, it is held there. Otherwise the held parameter with the steepest upward
    slope is released. A problem is finished when neither happens.
    """
    n_problems, n_parameters = slope.shape
    all_steps = np.zeros_like(slope)
    # The other arrays keep a row only for each of the `running` problems.
    running = np.arange(n_problems)
    step = np.zeros_like(slope)
    slope_at_step = slope
    for _ in range(_CHANGES_PER_PARAMETER * n_parameters):
        free_slope = slope_at_step * ~at_bound
        move = np.linalg.solve(_decoupled(curvature, at_bound), free_slope[:, :, None])[:, :, 0]
        fraction_to_bound = np.where(move < 0, (lowest - step) / move, np.inf)
        fraction = fraction_to_bound.min(axis=1, keepdims=True).clip(0.0, 1.0)
        meets_bound = (fraction_to_bound <= fraction) & (fraction < 1)
        step = np.where(meets_bound, lowest, step + fraction * move)
        all_steps[running] = step
        slope_at_step = slope - np.einsum("bij,bj->bi", curvature, step)

        was_blocked = meets_bound.any(axis=1)
        slope_at_bound = slope_at_step * at_bound
        releases = ~was_blocked & (slope_at_bound.max(axis=1) > _RELEASE_SLOPE)
        continues = was_blocked | releases
        if not continues.any():
            break
        at_bound = at_bound | meets_bound
        at_bound[releases, slope_at_bound[releases].argmax(axis=1)] = False

        if not continues.all():
            running = running[continues]
            curvature = curvature[continues]
            slope = slope[continues]
            lowest = lowest[continues]
            at_bound = at_bound[continues]
            step = step[continues]
            slope_at_step = slope_at_step[continues]
    return all_steps
