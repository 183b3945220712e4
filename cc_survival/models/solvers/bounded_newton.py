"""Newton's method for a block of problems in which some parameters cannot be negative."""

from collections.abc import Callable

import numpy as np

from cc_survival._arrays import Bools, Floats, Ints

_MAX_STEPS = 200
_MAX_HALVINGS = 40
_GAIN_TOLERANCE = 1e-11
_FLATTEST = 1e-12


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
        Take points (problems by parameters) and which problems they belong to. The second gives
        the gradients and minus the Hessians, which need not be positive definite.
    start : ndarray
        Problems by parameters.
    scale : ndarray
        What makes each free parameter unit-free.

    Returns
    -------
    points, unsettled : ndarray
        The second marks, for each problem, the free parameters that did not converge.
    """
    points, n_free = start.copy(), len(scale)
    bounded = np.arange(start.shape[1]) >= n_free
    unsettled = np.ones((len(start), n_free), dtype=bool)
    running = np.arange(len(start))
    with np.errstate(all="ignore"):
        values = value_of(points, running)
        for _ in range(_MAX_STEPS):
            gradient, information = derivatives_of(points[running], running)
            sound = np.isfinite(information).all(axis=(1, 2)) & np.isfinite(gradient).all(axis=1)
            running, gradient, information = running[sound], gradient[sound], information[sound]
            current = points[running]
            step = _best_step(current, gradient, information, bounded)
            done = np.einsum("bi,bi->b", step, gradient) < _GAIN_TOLERANCE
            # A long step that gains nothing means that the maximum is at infinity.
            unsettled[running] = np.abs(step[:, :n_free]) * scale > 1e-3
            pending = np.arange(len(running))
            for _ in range(_MAX_HALVINGS):
                own, trial = running[pending], current[pending] + step[pending]
                gained = value_of(trial, own)
                better = gained >= values[own] - 1e-13 * (1 + np.abs(values[own]))
                points[own[better]], values[own[better]] = trial[better], gained[better]
                pending = pending[~better & ~done[pending]]
                if not len(pending):
                    break
                step[pending] /= 2
            done[pending] = True
            running = running[~done]
            if not len(running):
                break
    unsettled[running] |= ~unsettled[running].any(axis=1, keepdims=True)
    return points, unsettled


def _best_step(point: Floats, gradient: Floats, information: Floats, bounded: Bools) -> Floats:
    """Maximise a concave quadratic model of each problem within the bounds."""
    identity = np.eye(point.shape[1])
    held = bounded & (point == 0) & (gradient <= 0)
    diagonal = np.abs(np.einsum("bii->bi", information))
    unit = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    curvature = information / (unit[:, :, None] * unit[:, None, :])
    # Curvature along a parameter held at its bound is beside the point, and is often negative.
    curvature = np.where(held[:, :, None] | held[:, None, :], identity, curvature)
    try:
        np.linalg.cholesky(curvature - _FLATTEST * identity)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(curvature)
        curvature = (
            vectors * np.maximum(np.abs(values), _FLATTEST)[:, None, :] @ vectors.swapaxes(1, 2)
        )
    floor = np.where(bounded, -point * unit, -np.inf)
    step = _active_set(curvature, gradient / unit, floor, held)
    return np.where(
        step <= floor, -point, np.maximum(step / unit, np.where(bounded, -point, -np.inf))
    )


def _active_set(curvature: Floats, slope: Floats, floor: Floats, held: Bools) -> Floats:
    """Move towards the free optimum, holding what meets its floor and releasing what pulls away."""
    identity, running = np.eye(slope.shape[1]), np.arange(len(slope))
    steps, step, pull = np.zeros_like(slope), np.zeros_like(slope), slope
    for _ in range(5 * slope.shape[1]):
        reduced = np.where(held[:, :, None] | held[:, None, :], identity, curvature)
        move = np.linalg.solve(reduced, (pull * ~held)[:, :, None])[:, :, 0]
        room = np.where(move < 0, (floor - step) / move, np.inf)
        fraction = room.min(axis=1, keepdims=True).clip(0.0, 1.0)
        blocked = (room <= fraction) & (fraction < 1)
        steps[running] = step = np.where(blocked, floor, step + fraction * move)
        pull = slope - np.einsum("bij,bj->bi", curvature, step)
        stopped, on_held = blocked.any(axis=1), pull * held
        release = ~stopped & (on_held.max(axis=1) > 1e-10)
        going = stopped | release
        if not going.any():
            break
        held = held | blocked
        held[release, on_held[release].argmax(axis=1)] = False
        if not going.all():
            running, curvature, slope, floor, held, step, pull = (
                own[going] for own in (running, curvature, slope, floor, held, step, pull)
            )
    return steps
