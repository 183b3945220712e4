"""Turnbull's (1976) estimate of a survival curve from weighted, truncated intervals."""

import numpy as np

from cc_survival._arrays import Floats, running_total
from cc_survival.models.risk_sets.intervals import Intervals
from cc_survival.models.sieve.visits import Visits

_MAX_STEPS = 20_000
_TOLERANCE = 1e-8


def turnbull(visits: Visits, weights: Floats) -> tuple[Floats, Floats]:
    """Return times, and the survival at each. Between them it is constant, or not identified."""
    lower = np.where(visits.lower == visits.upper, np.nextafter(visits.lower, 0), visits.lower)
    edges = np.unique(np.concatenate([lower, visits.upper, visits.entry, [np.inf]]))
    # Mass can lie only between a time that opens some interval and the next that closes one.
    closes = np.isin(edges[1:], np.append(visits.upper, visits.entry)) | np.isinf(edges[1:])
    kept = np.isin(edges[:-1], lower) & closes
    left, right = edges[:-1][kept], edges[1:][kept]
    held = Intervals(left.searchsorted(lower), right.searchsorted(visits.upper, "right"), len(left))
    seen = Intervals(left.searchsorted(visits.entry), np.full(len(lower), len(left)), len(left))
    mass = np.full(len(left), 1 / len(left))
    for _ in range(_MAX_STEPS):
        # Each late entrant stands also for those who failed before they could enter.
        entrants = weights / np.maximum(seen.accumulate(mass), 1e-300)
        unseen = np.maximum(entrants.sum() - seen.total(entrants), 0.0)
        new = mass * (held.total(weights / np.maximum(held.accumulate(mass), 1e-300)) + unseen)
        new /= new.sum()
        mass, change = new, np.abs(np.cumsum(new - mass)).max()
        if change < _TOLERANCE:
            break
    survival = np.maximum(1 - running_total(mass), 0.0)
    times = np.append(visits.entry.min(), np.column_stack([left, right]))
    return times[np.isfinite(times)], np.repeat(survival, 2)[:-1][np.isfinite(times)]
