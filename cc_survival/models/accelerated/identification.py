"""Which time scales the data allow, and an estimating function that tells them apart."""

from itertools import pairwise

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtri

from cc_survival._arrays import Floats
from cc_survival.models.accelerated.time_scale import (
    FIRST_REACH,
    FULL_REACH,
    SCAN_STEP,
    Profile,
    Root,
)

Ranges = list[tuple[float, float]]

# Far enough out the arms hardly overlap, and nothing can be rejected. The search stops at the
# information of about 40 events, or in a small study at this share of the most that it has.
_LEAST_INFORMATION, _LEAST_SHARE = 10.0, 0.4
# The part of alpha that is spent on the whole curves. The rest goes to the estimating function.
_ON_CURVES = 0.1
_SLOPE_REACH = 0.5
_BRIDGED = 0.1
# A set may pass the Wald interval by this many of its half-widths before it is said to differ.
_SLACK = 1.0


def least_information(profile: Profile) -> float:
    """Return the information below which a time scale is too far out to be tested."""
    most = max((point.information for point in profile.scan(FIRST_REACH)), default=0.0)
    return min(_LEAST_INFORMATION, _LEAST_SHARE * most)


def find_roots(profile: Profile, shape: Floats) -> list[Root]:
    """Return the roots of an estimating function, the best fitting first."""
    near = profile.roots(profile.scan(FULL_REACH, least_information(profile)), shape)
    return near or profile.roots(profile.scan(FULL_REACH), shape)


def efficient_shape(profile: Profile) -> Floats | None:
    """Return the combination of the scores that is steepest where the whole curves agree best."""
    scan = profile.scan(FULL_REACH, least_information(profile))
    if not scan:
        return None
    pilot = min(scan, key=lambda point: point.discord)
    near = [point for point in scan if abs(point.theta - pilot.theta) <= _SLOPE_REACH]
    if len(near) < 3:
        return None
    slope = np.polyfit([point.theta for point in near], [point.scores for point in near], 1)[0]
    shape = np.linalg.solve(pilot.covariance, slope)
    return shape / np.linalg.norm(shape) if shape.any() else None


def unrejected(profile: Profile, shape: Floats, roots: Floats, alpha: float) -> Ranges:
    """Return the time scales at which neither the estimating function nor the curves differ.

    Both tests are made at the time scale in question, so they hold however flat the function is.
    A range is followed outwards until it is rejected, or else runs on to infinity.
    """

    def excess(theta: float) -> float:
        point = profile(theta)
        if not point.overlaps:
            return -1.0
        return float(excess_over_limits(point.z(shape), point.misfit, alpha))

    least = least_information(profile)
    tested = [own.theta for own in profile.scan(FULL_REACH, least) if own.information >= least]
    inside = [theta for theta in roots if tested[0] < theta < tested[-1]]
    grid = np.unique([*tested, *inside, roots[0]])
    while grid[0] > -FULL_REACH and excess(grid[0]) < 0:
        grid = np.append(SCAN_STEP * (np.ceil(grid[0] / SCAN_STEP) - 1), grid)
    while grid[-1] < FULL_REACH and excess(grid[-1]) < 0:
        grid = np.append(grid, SCAN_STEP * (np.floor(grid[-1] / SCAN_STEP) + 1))
    edges = [-np.inf] if excess(grid[0]) < 0 else []
    for low, high in pairwise(grid):
        if (excess(low) < 0) != (excess(high) < 0):
            edges.append(float(brentq(excess, low, high, xtol=(high - low) / 100)))
    return as_ranges(edges + [np.inf] * (len(edges) % 2))


def excess_over_limits(z: Floats | float, misfit: Floats | float, alpha: float) -> Floats:
    """Return the share by which the worse test passes its limit: below 0 if neither does."""
    of_function = np.square(z) / chdtri(1, (1 - _ON_CURVES) * alpha)
    of_curves = misfit / chdtri(3, _ON_CURVES * alpha)
    return np.sqrt(np.maximum(of_function, of_curves)) - 1


def as_ranges(edges: list[float]) -> Ranges:
    """Pair up the sorted edges of some ranges, and join those with a tiny gap between them."""
    ranges: Ranges = []
    for low, high in zip(edges[::2], edges[1::2], strict=True):
        if ranges and low - ranges[-1][1] < _BRIDGED:  # the steps of one edge
            low = ranges.pop()[0]
        ranges.append((low, high))
    return ranges


def misrepresents(estimate: float, half_width: float, ranges: Ranges) -> bool:
    """Tell whether the data reject the estimate, or allow time scales far outside its interval."""
    if not any(low <= estimate <= high for low, high in ranges):
        return True
    return not max(estimate - ranges[0][0], ranges[-1][1] - estimate) <= (1 + _SLACK) * half_width
