"""Which time scales the data allow, and an estimating function that tells them apart.

The estimating function can be flat, or have several roots: under a constant hazard, every time
scale fits. A Wald interval then misleads. So a confidence set is also made by inverting two tests
at each log time-scale factor theta. The set has every theta at which both of these hold::

    z(theta)^2    < the upper 0.9 alpha point of chi-squared on 1 degree of freedom,
    misfit(theta) < the upper 0.1 alpha point of chi-squared on 3 degrees of freedom.

Here z is the standardised estimating function, and the misfit compares the arms' whole curves: see
`ProfilePoint`. By Bonferroni's inequality the set's level is at least 1 - alpha in large samples.
This is an addition to Ding et al. (2018).
"""

from itertools import pairwise

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtri

from cc_survival._arrays import Floats
from cc_survival.models.accelerated.time_scale import (
    ALWAYS_SCANNED,
    MAX_THETA,
    N_SCORES,
    SCAN_STEP,
    Profile,
    Root,
)

# Disjoint intervals of theta, in increasing order. The outermost ends may be infinite.
Ranges = list[tuple[float, float]]

# Far enough out the arms hardly overlap, and nothing can be rejected. The search stops at this
# information, which is that of about 40 events.
_LEAST_INFORMATION = 10.0
# A small study never has that much, so it stops at this share of the most that it has.
_LEAST_INFORMATION_SHARE = 0.4
# The part of alpha that is spent on the whole curves. The rest goes to the estimating function.
_ALPHA_SHARE_FOR_CURVES = 0.1
# The scores' slopes are fitted this far to each side of a pilot theta: two steps of the scan.
_SLOPE_HALF_WIDTH = 0.5
# A line through fewer points than this would not smooth the steps of the scores.
_MIN_POINTS_FOR_SLOPE = 3
# An edge of the set is located to one part in so many of the grid's interval that holds it.
_EDGE_RESOLUTION = 100
# A step function can cross its limit several times at one edge, so narrower gaps are closed.
_NARROWEST_GAP = 0.1
# A set may pass the Wald interval by this many of its half-widths before it is said to differ.
_WALD_SLACK = 1.0


def least_information(profile: Profile) -> float:
    """Return the information below which a time scale is too far out to be tested."""
    most = max((point.information for point in profile.scan(ALWAYS_SCANNED)), default=0.0)
    return min(_LEAST_INFORMATION, _LEAST_INFORMATION_SHARE * most)


def find_roots(profile: Profile, shape: Floats) -> list[Root]:
    """Return the roots of an estimating function, the best fitting first.

    The time scales with little information are searched only if the others have no root.
    """
    informative_scan = profile.scan(MAX_THETA, least_information(profile))
    roots = profile.roots(informative_scan, shape)
    if roots:
        return roots
    return profile.roots(profile.scan(MAX_THETA), shape)


def efficient_shape(profile: Profile) -> Floats | None:
    """Return the combination of the scores that is steepest for its standard error, if any.

    It is the inverse of the scores' covariance times their slopes in theta, scaled to unit length.
    Both are taken at a pilot theta, where the whole curves agree best.
    """
    scan = profile.scan(MAX_THETA, least_information(profile))
    if not scan:
        return None
    pilot = min(scan, key=lambda point: point.schwarz_criterion)
    nearby = [point for point in scan if abs(point.theta - pilot.theta) <= _SLOPE_HALF_WIDTH]
    if len(nearby) < _MIN_POINTS_FOR_SLOPE:
        return None
    thetas = [point.theta for point in nearby]
    scores = [point.scores for point in nearby]
    slopes = np.polyfit(thetas, scores, deg=1)[0]
    shape = np.linalg.solve(pilot.covariance, slopes)
    return shape / np.linalg.norm(shape) if shape.any() else None


def unrejected(profile: Profile, shape: Floats, roots: Floats, alpha: float) -> Ranges:
    """Return the confidence set: the theta that neither of the two tests rejects.

    Both tests are made at the time scale in question, so they hold however flat the function is.
    A range is followed outwards until it is rejected, or else runs on to infinity. `roots` has the
    theta of each root, with the estimate first.
    """

    def excess(theta: float) -> float:
        point = profile(theta)
        if not point.overlaps:  # with nothing to compare, both statistics count as zero
            return -1.0
        return float(excess_over_limits(point.z(shape), point.misfit, alpha))

    def is_allowed(theta: float) -> bool:
        return excess(theta) < 0

    grid = _informative_grid(profile, roots)
    while grid[0] > -MAX_THETA and is_allowed(grid[0]):
        next_below = SCAN_STEP * (np.ceil(grid[0] / SCAN_STEP) - 1)
        grid = np.append(next_below, grid)
    while grid[-1] < MAX_THETA and is_allowed(grid[-1]):
        next_above = SCAN_STEP * (np.floor(grid[-1] / SCAN_STEP) + 1)
        grid = np.append(grid, next_above)

    edges = [-np.inf] if is_allowed(grid[0]) else []
    for low, high in pairwise(grid):
        if is_allowed(low) != is_allowed(high):
            edges.append(float(brentq(excess, low, high, xtol=(high - low) / _EDGE_RESOLUTION)))
    if len(edges) % 2 == 1:  # the last range never closed
        edges.append(np.inf)
    return as_ranges(edges)


def _informative_grid(profile: Profile, roots: Floats) -> Floats:
    """Return the scanned theta with enough information, the roots among them, and the estimate."""
    least = least_information(profile)
    scan = profile.scan(MAX_THETA, least)
    informative = [point.theta for point in scan if point.information >= least]
    roots_inside = [theta for theta in roots if informative[0] < theta < informative[-1]]
    return np.unique([*informative, *roots_inside, roots[0]])


def excess_over_limits(z: Floats | float, misfit: Floats | float, alpha: float) -> Floats:
    """Return the share by which the worse test passes its limit: below 0 if neither rejects.

    The share is on the scale of z, that is, of the square root of a chi-squared statistic.
    """
    function_limit = chdtri(1, (1 - _ALPHA_SHARE_FOR_CURVES) * alpha)
    curves_limit = chdtri(N_SCORES, _ALPHA_SHARE_FOR_CURVES * alpha)
    worse_ratio = np.maximum(np.square(z) / function_limit, misfit / curves_limit)
    return np.sqrt(worse_ratio) - 1


def as_ranges(edges: list[float]) -> Ranges:
    """Pair up the sorted edges of some ranges, and join those with a tiny gap between them."""
    ranges: Ranges = []
    for low, high in zip(edges[::2], edges[1::2], strict=True):
        if ranges and low - ranges[-1][1] < _NARROWEST_GAP:
            ranges[-1] = (ranges[-1][0], high)
        else:
            ranges.append((low, high))
    return ranges


def misrepresents(estimate: float, half_width: float, ranges: Ranges) -> bool:
    """Tell whether the data reject the estimate, or allow a theta far outside its Wald interval."""
    if not any(low <= estimate <= high for low, high in ranges):
        return True
    farthest_allowed = max(estimate - ranges[0][0], ranges[-1][1] - estimate)
    # Negated, so that a half-width of NaN also counts as misleading.
    return not farthest_allowed <= (1 + _WALD_SLACK) * half_width
