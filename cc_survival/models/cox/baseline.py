"""Breslow's estimator of the cumulative baseline hazard, with weights."""

import numpy as np

from cc_survival._arrays import Floats, Ints, as_rows, ratio, running_total
from cc_survival.models.curves import StepInfluence
from cc_survival.models.risk_sets.layout import CoxRows


class Breslow:
    """The jumps of the baseline hazard, for one vector of weights or a block of them.

    Parameters
    ----------
    rows : CoxRows
    weights : ndarray
    relative_risk : ndarray
        Each row's hazard ratio, with a column for each column of `weights`.
    """

    def __init__(self, rows: CoxRows, weights: Floats, relative_risk: Floats) -> None:
        self.rows, self.relative_risk = rows, relative_risk
        self.risk_sets = rows.denominators.risk_sets
        self._factors = rows.factors(weights)
        risk_weight = weights.take(rows.baseline_slot, axis=0)
        self._risk = risk_weight * as_rows(relative_risk, risk_weight)
        self.total = rows.denominators.at_risk(self._risk, self._factors)
        if not risk_weight.all():  # an event with nobody at risk adds nothing
            self.total = self.total * (self.risk_sets.at_risk((risk_weight > 0) * 1.0) > 0.5)
        self._events = self.risk_sets.over_events(weights.take(rows.event_slot, axis=0))
        self.jumps = ratio(self._events, self.total)

    def cumulative(self, stratum: int, times: Floats, after: float | None = None) -> Floats:
        """Return the stratum's cumulative hazard at `times`, counted from `after`."""
        own = self.risk_sets.own_times(stratum)
        start = own.start if after is None else int(self.risk_sets.position(stratum, after))
        passed = np.maximum(self.risk_sets.position(stratum, times) - start, 0)
        return running_total(self.jumps[start : own.stop]).take(passed, axis=0)

    def drift(self, stratum: int, times: Floats, after: float | None = None) -> Floats:
        """Return minus the derivative of `cumulative` with respect to the coefficients."""
        sums = self.rows.denominators.at_risk(self.rows.X * self._risk[:, None], self._factors)
        scale = ratio(self.jumps, self.total) * self.risk_sets.window(stratum, after)
        return running_total(sums * scale[:, None])[self.risk_sets.position(stratum, times)]

    def steps(
        self, stratum: int, times: Floats, after: float | None, scale: float, count: Floats
    ) -> StepInfluence:
        """Return the direct influence of the weights on `scale` times `cumulative`.

        `count` is how many people each row of the data holds.
        """
        per_event = ratio(scale * self.risk_sets.window(stratum, after), self.total)
        position: Ints = self.risk_sets.position(stratum, times)
        return StepInfluence(
            self.risk_sets,
            self.rows.event_slot,
            self.rows.baseline_slot,
            self.relative_risk,
            per_event,
            per_event * self.jumps,
            position,
            self._events
            / self.risk_sets.over_events(count[self.rows.source[self.risk_sets.event_rows]]),
        )
