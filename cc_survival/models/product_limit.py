"""Weighted Kaplan-Meier and Nelson-Aalen curves, one for each group."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from cc_survival._arrays import Bools, Floats, Ints, ratio, running_total
from cc_survival.models.curves import IndependentIncrements, ModelCurve
from cc_survival.models.protocols import Deletion, TimeAxis
from cc_survival.models.risk_sets.sets import RiskSets
from cc_survival.models.steps import StepInfluence


class ProductLimit:
    """The product-limit estimator, as a `Model` with no coefficients. Groups are strata.

    Parameters
    ----------
    risk_sets : RiskSets
    slot : ndarray
        The weight of each row.
    weights : ndarray
    count, sampled_at_random : ndarray
        For each row, as `RiskSets.time_axis` takes them.
    greenwood : bool
        Whether the weights stand for independent people, so that Greenwood's formula holds.
    """

    def __init__(
        self,
        risk_sets: RiskSets,
        slot: Ints,
        weights: Floats,
        count: Floats,
        sampled_at_random: Bools,
        greenwood: bool,
    ) -> None:
        self.risk_sets, self.slot, self.weights = risk_sets, slot, weights
        self.count, self._sampled_at_random, self.greenwood = count, sampled_at_random, greenwood
        self.coef = np.empty(0)
        self._event_slot = slot[risk_sets.event_rows]
        self.events, self.survivors = self._tally(weights)

    @property
    def n_parameters(self) -> int:
        """The length of a row of `refit`."""
        return len(self.coef)

    def influence(self) -> Floats:
        """Return the influence on no coefficients."""
        return np.empty((len(self.weights), 0))

    def deletion_influence(self, deletion: Deletion) -> Floats:
        """Return the effect on no parameters."""
        return self.influence()

    def dependent_groups(self, person: Ints) -> None:
        """Return None: people can be deleted one at a time."""

    def refit(self, weights: Floats) -> Floats:
        """Return no parameters: the curves are explicit."""
        return np.empty((weights.shape[1], 0))

    def model_based(self) -> tuple[Floats, Floats]:
        """Return the covariance of no coefficients."""
        return np.empty((0, 0)), self.influence()

    @cached_property
    def n_events(self) -> Ints:
        """How many rows of each group end in an event."""
        sets = self.risk_sets
        return np.bincount(sets.stratum[sets.event_rows], minlength=len(sets.bounds) - 1)

    def with_events(self, event: Bools) -> "ProductLimit":
        """Return the curves of the same people, with these rows' events alone."""
        sets = self.risk_sets
        own = RiskSets(sets.exit, event, sets.entry, sets.stratum)
        return ProductLimit(
            own, self.slot, self.weights, self.count, self._sampled_at_random, self.greenwood
        )

    def _tally(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return the weighted events at each time, and the weight at risk that outlives them."""
        events = self.risk_sets.over_events(weights.take(self._event_slot, axis=0))
        survivors = self.risk_sets.at_risk(weights.take(self.slot, axis=0)) - events
        # Where everyone at risk fails, the difference is rounding error and must be zero.
        return events, survivors * (survivors > 1e-12 * weights.sum(axis=0))

    @staticmethod
    def _jumps(events: Floats, survivors: Floats, nelson_aalen: bool) -> Floats:
        if nelson_aalen:
            return ratio(events, events + survivors)
        return np.where((survivors > 0) | (events == 0), np.log1p(ratio(events, survivors)), np.inf)

    def _cumulative(self, jumps: Floats, group: int, times: Floats) -> Floats:
        own = self.risk_sets.times_of_stratum(group)
        return running_total(jumps[own])[self.risk_sets.position(group, times) - own.start]

    def cumulative_hazard(self, group: int, times: Floats, nelson_aalen: bool = False) -> Floats:
        """Return minus the log of a group's survival, or the Nelson-Aalen sum."""
        return self._cumulative(
            self._jumps(self.events, self.survivors, nelson_aalen), group, times
        )

    def _linear_in_jumps(
        self,
        values: Floats,
        replicate: Callable[[Floats, Floats], Floats],
        effect: Floats,
        position: Ints,
        nelson_aalen: bool = False,
    ) -> ModelCurve:
        """Describe an estimate that moves by `effect` times each jump's change."""
        at_risk = self.events + self.survivors
        per_event = ratio(effect, at_risk if nelson_aalen else self.survivors)
        per_risk = per_event * self.events / at_risk
        sets, jumps = self.risk_sets, per_event * self.events
        steps = StepInfluence(
            sets,
            self._event_slot,
            self.slot,
            np.ones(len(self.slot)),
            per_event[sets.event_time],
            per_risk,
            position,
            jumps / sets.over_events(self.count[sets.event_rows]),
            jumps,
        )
        binomial = per_event * per_risk * self.survivors
        phase_one = IndependentIncrements(binomial, position) if self.greenwood else None
        return ModelCurve(values, replicate, steps, phase_one=phase_one)

    def curve(self, group: int, times: Floats, nelson_aalen: bool = False) -> ModelCurve:
        """Return `cumulative_hazard` with its dependence on the weights."""

        def replicate(weights: Floats, parameters: Floats) -> Floats:
            return self._cumulative(self._jumps(*self._tally(weights), nelson_aalen), group, times)

        return self._linear_in_jumps(
            self.cumulative_hazard(group, times, nelson_aalen),
            replicate,
            self.risk_sets.window(group) * 1.0,
            self.risk_sets.position(group, times),
            nelson_aalen,
        )

    def restricted_mean(self, group: int, horizon: float) -> ModelCurve:
        """Return the area under a group's curve, as a curve with one value."""
        own, effect = self.risk_sets.times_of_stratum(group), np.zeros(len(self.risk_sets.times))
        widths = np.diff(np.minimum([0.0, *self.risk_sets.times[own], horizon], horizon))

        def areas(jumps: Floats) -> Floats:
            return (np.exp(-running_total(jumps[own])).T * widths).T

        def replicate(weights: Floats, parameters: Floats) -> Floats:
            return areas(self._jumps(*self._tally(weights), False)).sum(axis=0)[None]

        pieces = areas(self._jumps(self.events, self.survivors, False))
        effect[own] = -np.cumsum(pieces[:0:-1])[::-1]
        value = replicate(self.weights, self.coef)
        return self._linear_in_jumps(value, replicate, effect, np.array([len(effect)]))

    def time_axis(self, group: int) -> TimeAxis:
        """Return the time axis of a group's curve."""
        return self.risk_sets.time_axis(group, self.count, self._sampled_at_random)
