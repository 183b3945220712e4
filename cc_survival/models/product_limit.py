"""Weighted Kaplan-Meier and Nelson-Aalen curves, one for each group."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cc_survival._arrays import Bools, Floats, Ints, ratio, running_total
from cc_survival.models.curves import HazardCurve, IndependentIncrements, StepInfluence
from cc_survival.models.protocols import PhaseOne, TimeAxis
from cc_survival.models.risk_sets import RiskSets


class ProductLimit:
    """The product-limit estimator, as a `Model` with no coefficients. Groups are strata.

    Parameters
    ----------
    risk_sets : RiskSets
    slot : ndarray
        The weight of each row.
    weights : ndarray
    count, by_chance : ndarray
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
        by_chance: Bools,
        greenwood: bool,
    ) -> None:
        self.risk_sets, self.slot, self.weights = risk_sets, slot, weights
        self.count, self._by_chance, self.greenwood = count, by_chance, greenwood
        self.coef = np.empty(0)
        self._event_slot = slot[risk_sets.event_rows]
        self.events, self.survivors = self._tally(weights)

    def influence(self) -> Floats:
        """Return the influence on no coefficients."""
        return np.empty((len(self.weights), 0))

    def refit(self, weights: Floats) -> Floats:
        """Return no parameters: the curves are explicit."""
        return np.empty((weights.shape[1], 0))

    def model_based(self) -> tuple[Floats, Floats]:
        """Return the covariance of no coefficients."""
        return np.empty((0, 0)), self.influence()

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
        own = self.risk_sets.own_times(group)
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
    ) -> HazardCurve:
        """Describe an estimate that moves by `effect` times each jump's change."""
        at_risk = self.events + self.survivors
        per_event = ratio(effect, at_risk if nelson_aalen else self.survivors)
        per_risk = per_event * self.events / at_risk
        ones = np.ones(len(self.slot))
        steps = StepInfluence(
            self.risk_sets,
            self._event_slot,
            self.slot,
            ones,
            per_event,
            per_risk,
            position,
            self.events / self.risk_sets.over_events(self.count[self.risk_sets.event_rows]),
        )
        binomial = per_event * per_risk * self.survivors
        phase_one = IndependentIncrements(binomial, position) if self.greenwood else None
        return HazardCurve(values, replicate, steps, phase_one=phase_one)

    def curve(self, group: int, times: Floats, nelson_aalen: bool = False) -> HazardCurve:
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

    def restricted_mean(self, signs: dict[int, float], horizon: float) -> HazardCurve:
        """Return a signed sum of the groups' areas under the curve, as a curve with one value."""
        sets, effect = self.risk_sets, np.zeros(len(self.risk_sets.times))
        edges = {
            g: np.minimum([0.0, *sets.times[sets.own_times(g)], horizon], horizon) for g in signs
        }

        def areas(jumps: Floats, group: int) -> Floats:
            survival = np.exp(-running_total(jumps[sets.own_times(group)]))
            return (survival.T * np.diff(edges[group])).T * signs[group]

        def replicate(weights: Floats, parameters: Floats) -> Floats:
            jumps = self._jumps(*self._tally(weights), False)
            return np.sum([areas(jumps, group).sum(axis=0) for group in signs], axis=0)[None]

        for group in signs:
            pieces = areas(self._jumps(self.events, self.survivors, False), group)
            effect[sets.own_times(group)] = -np.cumsum(pieces[:0:-1])[::-1]
        value = replicate(self.weights, self.coef)
        return self._linear_in_jumps(value, replicate, effect, np.array([len(effect)]))

    def time_axis(self, group: int) -> TimeAxis:
        """Return the time axis of a group's curve."""
        return self.risk_sets.time_axis(group, self.count, self._by_chance)


@dataclass(frozen=True)
class SurvivalDifference:
    """One group's survival less another's. It meets `Curve`.

    No person is in both groups, so the groups are correlated only through the counts in the
    weights, which the design adds.
    """

    first: HazardCurve
    second: HazardCurve
    degrees_of_freedom: float = np.inf

    @property
    def values(self) -> Floats:
        """The difference at each time."""
        return np.exp(-self.first.values) - np.exp(-self.second.values)

    @property
    def phase_one(self) -> PhaseOne | None:
        """The whole-cohort error: this object, if both groups have one."""
        return None if self.first.phase_one is None else self

    @property
    def event_size(self) -> Floats:
        """The larger of the two groups' latest steps."""
        first, second = (np.exp(-own.values) * own.event_size for own in (self.first, self.second))
        return np.maximum(first, second)

    def _combine(self, of_first: Floats, of_second: Floats) -> Floats:
        first, second = np.exp(-self.first.values), np.exp(-self.second.values)
        return second[:, None] * of_second - first[:, None] * of_first

    def _combine_variances(self, of_first: Floats, of_second: Floats) -> Floats:
        return (
            np.exp(-2 * self.first.values) * of_first + np.exp(-2 * self.second.values) * of_second
        )

    def tangent(self, change: Floats) -> Floats:
        """Return the first-order response to each column of weight changes."""
        return self._combine(self.first.tangent(change), self.second.tangent(change))

    def sum_of_squares(self, unit: Ints, scale: Floats) -> Floats:
        """Return the variance if each unit moves its slots by `scale` times its own N(0, 1)."""
        parts = (curve.sum_of_squares(unit, scale) for curve in (self.first, self.second))
        return self._combine_variances(*parts)

    def replicate(self, weights: Floats, parameters: Floats) -> Floats:
        """Return the difference for each column of `weights`."""
        first, second = (
            curve.replicate(weights, parameters) for curve in (self.first, self.second)
        )
        return np.exp(-first) - np.exp(-second)

    def variance(self) -> Floats:
        """Return the whole-cohort variance."""
        assert self.first.phase_one is not None and self.second.phase_one is not None
        return self._combine_variances(
            self.first.phase_one.variance(), self.second.phase_one.variance()
        )

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        """Return draws of the whole-cohort error."""
        assert self.first.phase_one is not None and self.second.phase_one is not None
        return self._combine(
            self.first.phase_one.draw(rng, size), self.second.phase_one.draw(rng, size)
        )
