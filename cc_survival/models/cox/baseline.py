"""The cumulative baseline hazard, with weights: Breslow's jumps, or Efron's under his ties."""

import numpy as np

from cc_survival._arrays import Bools, Floats, as_rows, ratio, running_total
from cc_survival.models.risk_sets.layout import CoxRows
from cc_survival.models.steps import StepInfluence


class Breslow:
    """The jumps of the baseline hazard, for one vector of weights or a block of them.

    Each event adds its weight over a denominator: the total at risk, plus `own` times its own
    weighted risk, less the share `gone` of that of its tie.

    Parameters
    ----------
    rows : CoxRows
    weights : ndarray
    relative_risk : ndarray
        Each row's hazard ratio, with a column for each column of `weights`.

    Attributes
    ----------
    deserted : ndarray
        The event times at which nobody is at risk in the baseline's risk sets.
    """

    def __init__(self, rows: CoxRows, weights: Floats, relative_risk: Floats) -> None:
        self.rows, self.relative_risk = rows, relative_risk
        self.risk_sets = sets = rows.denominators.risk_sets
        self._factors = rows.factors(weights)
        risk_weight = weights.take(rows.baseline_slot, axis=0)
        self._risk = risk_weight * as_rows(relative_risk, risk_weight)
        total = rows.denominators.at_risk(self._risk, self._factors)
        self.deserted: Bools = np.zeros(total.shape, dtype=bool)
        if not risk_weight.all():  # decided by counting, since a sum may be left just above zero
            self.deserted = sets.at_risk((risk_weight > 0) * 1.0) < 0.5
            total = total * ~self.deserted
        self._event_weight = term_weight = weights.take(rows.event_slot, axis=0)
        self._event_risk = term_weight * relative_risk.take(sets.event_rows, axis=0)
        self._denominator = total.take(sets.event_time, axis=0)
        self._own: Floats | float = 0.0
        self._gone: Floats | float = 0.0
        if rows.extra_case_weight is not None:
            self._own = as_rows(rows.extra_case_weight, term_weight)
        elif rows.lone_case_weight is not None:
            self._own = self.deserted[sets.event_time] * as_rows(rows.lone_case_weight, term_weight)
        self._by_degrees = rows.efron_jumps and rows.denominators.has_efron_ties
        if self._by_degrees:
            tied = sets.over_events(self._event_risk).take(sets.event_time, axis=0)
            # A subcohort may put fewer at risk than fail, and then there is nothing to take from.
            enough = self._denominator >= tied * (1 - 1e-9)
            self._gone = as_rows(rows.denominators.already_gone(), tied) * enough
            self._denominator -= self._gone * tied
        self._denominator += self._own * self._event_risk
        self._per_weight = self._over_tie(ratio(np.ones(1), self._denominator))
        self.jumps = sets.over_events(term_weight * self._per_weight)

    def _over_tie(self, values: Floats) -> Floats:
        return self.rows.denominators.term_weights(values) if self._by_degrees else values

    def cumulative(self, stratum: int, times: Floats, after: float | None = None) -> Floats:
        """Return the stratum's cumulative hazard at `times`, counted from `after`."""
        own = self.risk_sets.times_of_stratum(stratum)
        start = own.start if after is None else int(self.risk_sets.position(stratum, after))
        passed = np.maximum(self.risk_sets.position(stratum, times) - start, 0)
        return running_total(self.jumps[start : own.stop]).take(passed, axis=0)

    def _slopes(self) -> tuple[Floats, Floats]:
        """Return how a jump falls with the total at risk, and with each event's weighted risk."""
        sets = self.risk_sets
        falls = ratio(
            ratio(self._over_tie(self._event_weight), self._denominator), self._denominator
        )
        of_own = falls * self._own - sets.over_events(falls * self._gone)[sets.event_time]
        return sets.over_events(falls), of_own

    def drift(self, stratum: int, times: Floats, after: float | None = None) -> Floats:
        """Return minus the derivative of `cumulative` with respect to the coefficients."""
        sets, X, (of_total, of_own) = self.risk_sets, self.rows.X, self._slopes()
        sums = (
            self.rows.denominators.at_risk(X * self._risk[:, None], self._factors)
            * of_total[:, None]
        )
        if of_own.any():
            sums += sets.over_events(X[sets.event_rows] * (of_own * self._event_risk)[:, None])
        sums *= sets.window(stratum, after)[:, None]
        return running_total(sums)[sets.position(stratum, times)]

    def steps(
        self, stratum: int, times: Floats, after: float | None, scale: float, count: Floats
    ) -> StepInfluence:
        """Return the direct influence of the weights on `scale` times `cumulative`.

        `count` is how many people each row of the data holds.
        """
        sets, (of_total, of_own) = self.risk_sets, self._slopes()
        factor = scale * sets.window(stratum, after)
        per_event = self._per_weight - of_own * self.relative_risk[sets.event_rows]
        n_events = sets.over_events(count[self.rows.source[sets.event_rows]])
        return StepInfluence(
            sets,
            self.rows.event_slot,
            self.rows.baseline_slot,
            self.relative_risk,
            factor[sets.event_time] * per_event,
            factor * of_total,
            sets.position(stratum, times),
            factor * self.jumps / n_events,
            factor * self.jumps,
        )
