"""The chance of being under observation, by which Fine and Gray keep competing events at risk.

Fine and Gray (1999) need only ratios of this chance, G, so it is computed up to a factor for each
censoring group. Write Y(u) for the weight at risk at time u, c(u) for the weight that is censored
then, and d(u) for the weight with an event of any cause. Without delayed entry, G is the
Kaplan-Meier curve of censoring::

    G(t-) = product over u < t of {1 - c(u) / Y(u)}.

With delayed entry, it is the number at risk over the Kaplan-Meier curve of any event::

    G(t-) = Y(t) / product over u < t of {1 - d(u) / Y(u)},

which equals the product of the curves of censoring and of entry that Geskus (2011) gives.

A *slot* is a position in the vector of weights (see `models.protocols`).
"""

from dataclasses import replace

import numpy as np

from cc_survival._arrays import Bools, Floats, Ints, as_rows, ratio, running_total
from cc_survival.models.product_limit import NEGLIGIBLE_WEIGHT
from cc_survival.models.risk_sets.sets import RiskSets
from cc_survival.models.steps import StepInfluence


class Observation:
    """The chance G of being under observation just before each row's exit.

    Parameters
    ----------
    exit, event, entry : ndarray
        Each row's follow-up, for an event of any cause. `entry` may be None.
    group : ndarray
        Each row's censoring group, which has a G of its own.
    slot : ndarray
        The slot of each row's weight.
    is_probe : ndarray
        Whether the row is nobody, and only marks a time at which its group's G is wanted. Such a
        row ends in an event, and has no weight.

    Attributes
    ----------
    truncated : bool
        Whether anybody enters late.
    sets : RiskSets
        Those of the Kaplan-Meier curve in G: of the censorings or, if `truncated`, of the events.
    before : ndarray
        For each row, how many of the times of `sets` come before its exit. So this is the
        position of its exit, or of the next time after it.
    """

    # 0 for a probe and 1 for any other row. A stored fit may be older than probes.
    _presence: Floats | None = None

    def __init__(
        self,
        exit: Floats,
        event: Bools,
        entry: Floats | None,
        group: Ints,
        slot: Ints,
        is_probe: Bools,
    ) -> None:
        self._presence = 1.0 - is_probe
        self.truncated = entry is not None and bool(entry.any())
        if self.truncated:
            self.sets = RiskSets(exit, event, entry, group)
            self._sign = 1.0  # the sign in log G of minus the log of the Kaplan-Meier curve
        else:
            self.sets = RiskSets(exit, ~event, None, group)
            self._sign = -1.0
        self._slot = slot
        exit_rank = np.unique(exit, return_inverse=True)[1]
        group_then_exit = group * len(exit) + exit_rank
        self.before = np.unique(group_then_exit[self.sets.event]).searchsorted(group_then_exit)
        self._first = self.sets.bounds[group]  # where each row's censoring group starts

    @property
    def slot(self) -> Ints:
        """The slot of each row's weight."""
        return self._slot

    @property
    def any_event(self) -> Bools:
        """Whether each row ends in an event of any cause."""
        return self.sets.event if self.truncated else ~self.sets.event

    @property
    def presence(self) -> Floats:
        """The share of its slot's weight that each row has: all, or for a probe none."""
        return np.ones(len(self._slot)) if self._presence is None else self._presence

    def _counts(self, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the weight at risk at each time of `sets`, the part that leaves, and the rest."""
        row_weights = weights.take(self._slot, axis=0) * as_rows(self.presence, weights)
        at_risk = self.sets.at_risk(row_weights)
        leaving = self.sets.over_events(row_weights[self.sets.event_rows])
        staying = at_risk - leaving
        anyone_stays = staying > NEGLIGIBLE_WEIGHT * weights.sum(axis=0)
        return at_risk, leaving, staying * anyone_stays

    def chance(self, weights: Floats, rows: Ints) -> Floats:
        """Return G at the exits of some `rows`, each of which ends in an event.

        `weights` is a vector, or a matrix with a column for each replicate.
        """
        at_risk, leaving, staying = self._counts(weights)
        minus_log_curve = running_total(np.log1p(ratio(leaving, staying)))
        before = self.before[rows]
        chance = np.exp(self._sign * (minus_log_curve[before] - minus_log_curve[self._first[rows]]))
        if self.truncated:
            return chance * at_risk[before] / weights.sum(axis=0)
        return chance

    def steps(
        self, weights: Floats, per_log_jump: Floats, per_log_size: Floats, position: Ints
    ) -> StepInfluence:
        """Return the influence on a running sum over the times of `sets`, read at `position`.

        Each time adds `per_log_jump` times the jump that the Kaplan-Meier curve makes in log G.
        If `truncated`, it also adds `per_log_size` times log Y.
        """
        sets = self.sets
        at_risk, leaving, staying = self._counts(weights)
        per_event = self._sign * ratio(per_log_jump, staying)
        per_log_risk = per_event * leaving
        if self.truncated:
            per_log_risk -= per_log_size
        no_jumps = np.zeros(len(at_risk))  # these are not the events that make a curve rise
        return StepInfluence(
            risk_sets=sets,
            event_slot=self._slot[sets.event_rows],
            risk_slot=self._slot,
            relative_risk=self.presence,
            per_event=per_event[sets.event_time] * self.presence[sets.event_rows],
            per_risk=ratio(per_log_risk, at_risk),
            position=position,
            event_step=no_jumps,
            jumps=no_jumps,
        )

    def influence(self, weights: Floats, rows: Ints, effects: Floats) -> Floats:
        """Return each slot's influence on linear combinations of log G at the exits of `rows`.

        `effects` is those rows by combinations, and the result is slots by combinations.
        """
        n_slots = len(weights)
        ones = np.ones(len(self.sets.times))
        zeros = np.zeros(len(self.sets.times))
        before = self.before[rows]
        of_curve = self.steps(weights, per_log_jump=ones, per_log_size=zeros, position=before)
        influence = of_curve.adjoint(effects, n_slots)
        if self.truncated:
            # log Y at one time is its running sum through that time, less the sum before it.
            of_size = self.steps(weights, zeros, per_log_size=ones, position=before + 1)
            influence += of_size.adjoint(effects, n_slots)
            influence -= replace(of_size, position=before).adjoint(effects, n_slots)
        return influence
