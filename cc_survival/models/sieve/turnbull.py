"""Turnbull's (1976) estimate of a survival curve from weighted, truncated intervals.

The estimate puts masses p_j on some disjoint *cells* of time. Person i, of weight w_i, has the
chance P_i of an event in their interval, and the chance Q_i of being event-free at entry. Each is a
sum of the p_j. The masses maximise ``sum of w_i log(P_i / Q_i)``, and are found by repeating the
self-consistency step::

    p_j  <-  p_j * [ sum of w_i / P_i over those whose interval holds cell j
                     + sum of w_i / Q_i over those who entered after cell j ],

and scaling them to add up to 1.
"""

import numpy as np

from cc_survival._arrays import Floats, running_total
from cc_survival.models.risk_sets.intervals import Intervals
from cc_survival.models.sieve.visits import Visits

# The steps can converge very slowly. After so many, the curve is returned as it stands.
_MAX_STEPS = 20_000
# The steps end once one moves the curve by less than this at every time.
_TOLERANCE = 1e-8
# A floor on the chances P and Q, which avoids division by zero.
_TINY_CHANCE = 1e-300


def turnbull(visits: Visits, weights: Floats) -> tuple[Floats, Floats]:
    """Return times, and the survival at each.

    The times are the first entry, and then the finite ends of each cell. The curve is constant
    between the cells, and is not identified within one.
    """
    # An exact time becomes the shortest interval that ends there.
    lower = np.where(visits.lower == visits.upper, np.nextafter(visits.lower, 0), visits.lower)
    left, right = _cells(lower, visits.upper, visits.entry)
    n_cells = len(left)
    in_interval = Intervals(
        left.searchsorted(lower), right.searchsorted(visits.upper, "right"), n_cells
    )
    after_entry = Intervals(left.searchsorted(visits.entry), np.full(len(lower), n_cells), n_cells)
    mass = _self_consistent_masses(in_interval, after_entry, weights)

    times = np.append(visits.entry.min(), np.column_stack([left, right]))
    between_cells = np.maximum(1 - running_total(mass), 0.0)
    survival = np.repeat(between_cells, 2)[:-1]
    is_finite = np.isfinite(times)
    return times[is_finite], survival[is_finite]


def _cells(lower: Floats, upper: Floats, entry: Floats) -> tuple[Floats, Floats]:
    """Return the left and right ends of the cells, which are all the places that can have mass.

    A cell runs from a lower bound to the very next time, if that is an upper bound or an entry.
    """
    edges = np.unique(np.concatenate([lower, upper, entry, [np.inf]]))
    left = edges[:-1]
    right = edges[1:]
    opens = np.isin(left, lower)
    closes = np.isin(right, np.append(upper, entry)) | np.isinf(right)
    is_cell = opens & closes
    return left[is_cell], right[is_cell]


def _self_consistent_masses(
    in_interval: Intervals, after_entry: Intervals, weights: Floats
) -> Floats:
    """Return the p_j, given the cells in each person's interval and those after their entry."""
    mass = np.full(in_interval.size, 1 / in_interval.size)
    for _ in range(_MAX_STEPS):
        interval_chance = np.maximum(in_interval.accumulate(mass), _TINY_CHANCE)
        entry_chance = np.maximum(after_entry.accumulate(mass), _TINY_CHANCE)
        observed = in_interval.total(weights / interval_chance)
        # Each late entrant stands also for those who failed before they could enter.
        entrants = weights / entry_chance
        truncated = np.maximum(entrants.sum() - after_entry.total(entrants), 0.0)
        new_mass = mass * (observed + truncated)
        new_mass /= new_mass.sum()
        change = np.abs(np.cumsum(new_mass - mass)).max()
        mass = new_mass
        if change < _TOLERANCE:
            break
    return mass
