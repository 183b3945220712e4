"""Risks from baseline hazards that are given on a grid, and are straight lines between its times.

With r_k a person's hazard ratio for cause k, their cumulative hazard is H_k(t) = r_k H0_k(t). Their
chance S of no event, and their incidence F_k, are as in `models.competing.regression`. Hazards that
are constant within each interval make the sum in `models.competing.incidence` an exact integral.

Here `ratios` is causes by people. `times` has a column for each person, or one for all.
"""

from dataclasses import dataclass

import numpy as np

from cc_survival._arrays import Floats, ratio
from cc_survival.models.competing.incidence import incidence_of

# A start that comes before time 0, so that a period has the events at time 0 too.
ORIGIN = -np.inf


@dataclass(frozen=True)
class GridBaseline:
    """One baseline stratum's hazards.

    Attributes
    ----------
    times : ndarray of shape (n_times,)
        The grid.
    hazards : ndarray of shape (n_causes, n_times)
        The cumulative hazards there. They are zero before the grid.
    subdistribution : bool
        Whether they are Fine and Gray's.
    """

    times: Floats
    hazards: Floats
    subdistribution: bool

    def _hazards_at(self, ratios: Floats, times: Floats) -> Floats:
        """Return each H_k, as causes by times by people."""
        baselines = [np.interp(times, self.times, hazard, left=0.0) for hazard in self.hazards]
        return np.array(baselines) * ratios[:, None, :]

    def survival(self, ratios: Floats, start: Floats, times: Floats) -> Floats:
        """Return the chance of no event by the `times`, given none by each person's `start`."""
        at_start = self._hazards_at(ratios, start[None])
        at_end = self._hazards_at(ratios, times)
        if self.subdistribution:
            return _given_survival(_event_free(at_end), _event_free(at_start))
        return np.exp(-(at_end - at_start).sum(axis=0))

    def incidence(self, cause: int, ratios: Floats, start: Floats, times: Floats) -> Floats:
        """Return the chance of a cause's event by the `times`, given no event by `start`."""
        at_start = self._hazards_at(ratios, start[None])
        at_end = self._hazards_at(ratios, times)
        if self.subdistribution:
            increase = np.exp(-at_start[cause]) - np.exp(-at_end[cause])
            return _given_survival(increase, _event_free(at_start))

        # Hazards count from each person's start, so the intervals before it add nothing.
        at_grid = self._hazards_at(ratios, np.append(ORIGIN, self.times)[:, None])
        at_grid = np.maximum(at_grid - at_start, 0.0)
        at_end = np.maximum(at_end - at_start, 0.0)
        by_grid = incidence_of(list(np.diff(at_grid, axis=1)), cause, slopes=False).incidence

        # Then comes the part of an interval that is left after the last time of the grid.
        n_passed = self.times.searchsorted(times, "right")
        people = np.arange(ratios.shape[1])
        at_last = at_grid[:, n_passed, people]
        rest = at_end - at_last
        total = rest.sum(axis=0)
        any_event = np.exp(-at_last.sum(axis=0)) * -np.expm1(-total)
        return by_grid[n_passed, people] + any_event * ratio(rest[cause], total)


def _event_free(subdistribution_hazards: Floats) -> Floats:
    """Return one less the causes' incidences, which separate models may make exceed one."""
    incidences = -np.expm1(-subdistribution_hazards)
    return np.maximum(1 - incidences.sum(axis=0), 0.0)


def _given_survival(chance: Floats, survival: Floats) -> Floats:
    """Return a chance among the survivors, or NaN if the model leaves none."""
    return np.where(survival > 0, np.minimum(ratio(chance, survival), 1.0), np.nan)
