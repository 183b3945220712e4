"""The chance of being under observation, by which Fine and Gray keep competing events at risk."""

from dataclasses import replace

import numpy as np

from cc_survival._arrays import Bools, Floats, Ints, ratio, running_total
from cc_survival.models.risk_sets.sets import RiskSets
from cc_survival.models.steps import StepInfluence


class Observation:
    """That chance just before each row's exit, up to a factor for each stratum.

    It is the weighted Kaplan-Meier curve of censoring. With delayed entry it is the number at risk
    over the curve of any event, which equals the product that Geskus (2011) gives.

    Attributes
    ----------
    sets : RiskSets
        Of the censorings or, if `truncated`, of the events.
    before : ndarray
        For each row, the position in `sets` of its exit, or of the next time after it.
    """

    def __init__(
        self, exit: Floats, event: Bools, entry: Floats | None, stratum: Ints, slot: Ints
    ) -> None:
        self.truncated = entry is not None and bool(entry.any())
        counted = event if self.truncated else ~event
        self.sets = sets = RiskSets(exit, counted, entry if self.truncated else None, stratum)
        self._slot, self._sign = slot, 1.0 if self.truncated else -1.0
        key = stratum * len(exit) + np.unique(exit, return_inverse=True)[1]
        self.before, self._first = np.unique(key[counted]).searchsorted(key), sets.bounds[stratum]

    def _counts(self, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the weight at risk, the weight that leaves, and the rest."""
        sets, by_row = self.sets, weights.take(self._slot, axis=0)
        at_risk, leaving = sets.at_risk(by_row), sets.over_events(by_row[sets.event_rows])
        staying = at_risk - leaving
        return at_risk, leaving, staying * (staying > 1e-12 * weights.sum(axis=0))

    def chance(self, weights: Floats, rows: Ints) -> Floats:
        """Return the chance at some rows that end in an event, for weights or a block of them."""
        at_risk, leaving, staying = self._counts(weights)
        total, before = running_total(np.log1p(ratio(leaving, staying))), self.before[rows]
        chance = np.exp(self._sign * (total[before] - total[self._first[rows]]))
        return chance * at_risk[before] / weights.sum(axis=0) if self.truncated else chance

    def steps(
        self, weights: Floats, of_curve: Floats, of_size: Floats, position: Ints
    ) -> StepInfluence:
        """Return the influence on a sum over the times of `sets`, read at `position`.

        Each time adds `of_curve` times the jump in the log of the Kaplan-Meier part and, if
        `truncated`, `of_size` times the log of the number at risk.
        """
        sets, (at_risk, leaving, staying) = self.sets, self._counts(weights)
        per_event = self._sign * ratio(of_curve, staying)
        per_risk = ratio(per_event * leaving - of_size * self.truncated, at_risk)
        slots, nothing = (self._slot[sets.event_rows], self._slot), np.zeros(len(at_risk))
        ones = np.ones(len(self._slot))
        return StepInfluence(
            sets, *slots, ones, per_event[sets.event_time], per_risk, position, nothing, nothing
        )

    def influence(self, weights: Floats, rows: Ints, effects: Floats) -> Floats:
        """Return the influence of each slot on sums of the log chance at `rows` times `effects`."""
        ones, before = np.ones(len(self.sets.times)), self.before[rows]
        influence = self.steps(weights, ones, 0 * ones, before).adjoint(effects, len(weights))
        if self.truncated:
            sizes = self.steps(weights, 0 * ones, ones, before + 1)
            influence += sizes.adjoint(effects, len(weights))
            influence -= replace(sizes, position=before).adjoint(effects, len(weights))
        return influence
