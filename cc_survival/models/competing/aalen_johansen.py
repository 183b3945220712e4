"""Weighted Aalen-Johansen curves, one for each group."""

from functools import partial

import numpy as np

from cc_survival._arrays import Bools, Floats
from cc_survival.models.competing.incidence import as_hazard, incidence_curve, incidence_of
from cc_survival.models.curves import ModelCurve
from cc_survival.models.product_limit import ProductLimit
from cc_survival.models.protocols import TimeAxis


class AalenJohansen(ProductLimit):
    """One cause's curves. The attributes are those of `event_free`, the curves of any event."""

    def __init__(self, event_free: ProductLimit, is_cause: Bools) -> None:
        vars(self).update(vars(event_free))
        others = event_free.risk_sets.event & ~is_cause
        self._causes = [event_free.with_events(own) for own in (is_cause, others) if own.any()]
        self.n_events = self._causes[0].n_events

    def _knots(self, group: int) -> Floats:
        return self.risk_sets.times[self.risk_sets.times_of_stratum(group)]

    def cumulative_hazard(self, group: int, times: Floats, nelson_aalen: bool = False) -> Floats:
        """Return minus the log of one less a group's incidence."""
        knots = self._knots(group)
        jumps = [
            np.diff(own.cumulative_hazard(group, knots, True), prepend=0.0) for own in self._causes
        ]
        reached = self.risk_sets.position(group, times) - self.risk_sets.bounds[group]
        return as_hazard(incidence_of(jumps, 0, True, False).incidence[reached])

    def curve(self, group: int, times: Floats, nelson_aalen: bool = False) -> ModelCurve:
        """Return `cumulative_hazard` with its dependence on the weights."""
        hazards = [partial(own.curve, group, nelson_aalen=True) for own in self._causes]
        return incidence_curve(hazards, self._knots(group), 0, times, product_limit=True)

    def time_axis(self, group: int) -> TimeAxis:
        """Return the time axis of the cause's own events."""
        return self._causes[0].time_axis(group)
