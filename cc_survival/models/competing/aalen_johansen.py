"""Weighted cumulative incidence curves (Aalen and Johansen 1978), one for each group.

With S the Kaplan-Meier curve of any event, d_k the weight of the cause's events at time t_k, and
Y_k the weight at risk, the incidence is::

    F(t) = sum over t_k <= t of S(t_k-) d_k / Y_k.

As in `incidence`, a curve is given as -log(1 - F).
"""

from functools import partial

import numpy as np

from cc_survival._arrays import Bools, Floats
from cc_survival.models.competing.incidence import as_hazard, incidence_curve, incidence_of
from cc_survival.models.curves import ModelCurve
from cc_survival.models.product_limit import ProductLimit
from cc_survival.models.protocols import TimeAxis


class AalenJohansen(ProductLimit):
    """One cause's incidence curves. Its methods ignore `nelson_aalen`.

    Parameters
    ----------
    event_free : ProductLimit
        The curves of any event. All their attributes are taken over, except `n_events`.
    is_cause : ndarray
        Whether each row ends in the cause.
    """

    def __init__(self, event_free: ProductLimit, is_cause: Bools) -> None:
        vars(self).update(vars(event_free))
        is_competing = event_free.risk_sets.event & ~is_cause
        # The cause comes first, and then all the competing causes as one.
        self._causes = [event_free.with_events(is_cause)]
        if is_competing.any():
            self._causes.append(event_free.with_events(is_competing))
        self.n_events = self._causes[0].n_events

    def starting_at(self, start: float) -> "AalenJohansen":
        """Return the incidences of those who are still free of any event just before `start`."""
        event_free = super().starting_at(start)
        return AalenJohansen(
            event_free, self._causes[0].risk_sets.event & event_free.risk_sets.event
        )

    def _knots(self, group: int) -> Floats:
        """Return a group's times of any event."""
        return self.risk_sets.times[self.risk_sets.times_of_stratum(group)]

    def cumulative_hazard(self, group: int, times: Floats, nelson_aalen: bool = False) -> Floats:
        """Return -log(1 - F) for a group."""
        knots = self._knots(group)
        jumps = [
            np.diff(cause.cumulative_hazard(group, knots, nelson_aalen=True), prepend=0.0)
            for cause in self._causes
        ]
        incidence = incidence_of(jumps, cause=0, product_limit=True, slopes=False).incidence
        n_passed = self.risk_sets.position(group, times) - self.risk_sets.bounds[group]
        return as_hazard(incidence[n_passed])

    def curve(self, group: int, times: Floats, nelson_aalen: bool = False) -> ModelCurve:
        """Return `cumulative_hazard` with its dependence on the weights."""
        hazards = [partial(cause.curve, group, nelson_aalen=True) for cause in self._causes]
        knots = self._knots(group)
        return incidence_curve(hazards, knots, cause=0, times=times, product_limit=True)

    def time_axis(self, group: int) -> TimeAxis:
        """Return the time axis of the cause's events."""
        return self._causes[0].time_axis(group)
