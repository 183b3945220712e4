"""Warn of estimates for times at which nobody was at risk."""

import numpy as np

from cc_survival._arrays import Floats, Ints
from cc_survival._messages import warn
from cc_survival.models.risk_sets.observed import ObservedTime

# A period may overhang by this share, as one from age 50 does where the first entry is at 50.01.
_NEGLIGIBLE = 0.02


def warn_if_unobserved(
    observed: ObservedTime, stratum: Ints, start: Floats | None, times: Floats
) -> None:
    """Warn if a curve is read across unobserved time. `times` has a column, or one a subject.

    Without a `start`, the curve is that of people who reach the first entry.
    """
    end, first = np.broadcast_to(times.max(axis=0), len(stratum)), observed.first[stratum]
    if start is None:
        early = times.min(axis=0, initial=np.inf, where=times > 0)
        before = first - early > _NEGLIGIBLE * (observed.last[stratum] - first)
        start, end = np.where(before, early, first), np.where(before, np.maximum(end, first), end)
    else:
        before = np.zeros(len(stratum), dtype=bool)
    if (bad := before | (observed.share_missing(stratum, start, end) > _NEGLIGIBLE)).any():
        k = int(bad.argmax())
        warn(
            f"Nobody was at risk for part of the period from {start[k]:g} to {end[k]:g} (follow-up "
            f"runs from {first[k]:g} to {observed.last[stratum[k]]:g}), so that part adds no risk "
            "and survival is overstated. Ask for times at which people were followed."
        )
