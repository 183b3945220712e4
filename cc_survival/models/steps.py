"""The direct influence of the weights on a step curve, in time and memory linear in the rows.

The curves of Breslow, of Nelson and Aalen, and minus the log of Kaplan and Meier's are sums of
jumps at the event times t_k. With any coefficients held fixed, a small change dw of the weights
moves such a curve by::

    dH(t) = sum over t_k <= t of [ sum over events i at t_k of a_i dw_i
                                   - b_k * sum over rows j at risk at t_k of r_j dw_j ],

where r_j is the row's relative risk. For example, Breslow's jump is d_k / S_k, with d_k the
weighted events and S_k the weighted total of r at risk. It has a_i = 1 / S_k and b_k = d_k / S_k^2.

`StepInfluence` holds a, b and r, and `CombinedSteps` adds up several such curves. The derivative
is a matrix of times by slots, but neither class ever forms it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from cc_survival._arrays import Floats, Ints, group_sums, running_total
from cc_survival.models.protocols import Deletion
from cc_survival.models.risk_sets.sets import RiskSets

# The cap on a deleted share p of a risk set, so that 1 / (1 - p) at most doubles a response.
_MAX_LEVERAGE = 0.5
# A stratum is worth copying out of the risk sets only if it has at most this share of the rows.
_SMALL_STRATUM_SHARE = 0.02
# A jump below this many single events' steps was made by one event: halfway between one and two.
_LONE_EVENT_LIMIT = 1.5
# An influence of this many times the usual one would cost a running sum of squares eight digits.
_EXTREME_INFLUENCE = 1e4
# The extreme units that are handled at once, which bounds a matrix of slots by units.
_EXTREME_UNITS_AT_ONCE = 8


class InfluenceChanges(NamedTuple):
    """The points at which the units' influence curves change course, with an entry for each.

    A unit's influence is ``level + slope * G(t)``, where G(t) is the sum of b_k up to t. The level
    and the slope change only where one of the unit's rows enters, leaves or has its event.

    Attributes
    ----------
    unit : ndarray
        The unit whose influence changes.
    position : ndarray
        The first position, as `RiskSets.position` gives it, at which the change applies.
    level, slope : ndarray
        What is added to the level, and to the slope.
    """

    unit: Ints
    position: Ints
    level: Floats
    slope: Floats


@dataclass(frozen=True)
class StepInfluence:
    """The response of a sum of jumps to the weights, with any coefficients held fixed.

    The arrays over events and over event times are zero where these are not part of the curve.

    Attributes
    ----------
    risk_sets : RiskSets
        Who is at risk, and who fails, at each event time.
    event_slot : ndarray
        The slot of each event's weight, in the order of `RiskSets.event_rows`.
    risk_slot : ndarray
        The slot of each row's weight in the risk sets.
    relative_risk : ndarray
        r_j, for each row.
    per_event : ndarray
        a_i, for each event: how much the jump rises with the event's weight.
    per_risk : ndarray
        b_k, for each event time: how much the jump falls with the total at risk.
    position : ndarray
        Where the curve is read, for each of its times, as `RiskSets.position` gives it.
    event_step : ndarray
        For each event time, one person's part of the jump.
    jumps : ndarray
        For each event time, what its events add to the curve.
    """

    risk_sets: RiskSets
    event_slot: Ints
    risk_slot: Ints
    relative_risk: Floats
    per_event: Floats
    per_risk: Floats
    position: Ints
    event_step: Floats
    jumps: Floats

    def scaled(self, factor: Floats | float) -> "StepInfluence":
        """Return the influence if the jumps are multiplied by one factor, or by one for each."""
        by_event = factor if np.ndim(factor) == 0 else np.take(factor, self.risk_sets.event_time)
        return replace(
            self,
            per_event=by_event * self.per_event,
            per_risk=factor * self.per_risk,
            event_step=factor * self.event_step,
            jumps=factor * self.jumps,
        )

    def at(self, times: Ints) -> "StepInfluence":
        """Return the influence at only some of the curve's times, given by their indices."""
        return replace(self, position=self.position[times])

    def event_size(self) -> Floats:
        """Return, at each time of the curve, one person's part of the latest jump."""
        return np.append(0.0, self.event_step)[self.position]

    def lone_event_size(self) -> Floats:
        """Return, at each time of the curve, the latest jump if one event made it, or else zero.

        Tied events are left out because no time passes between them.
        """
        is_lone = self.jumps < _LONE_EVENT_LIMIT * self.event_step
        return np.append(0.0, self.event_step * is_lone)[self.position]

    def counting_variance(self) -> Floats:
        """Return the variance that the curve would have if only the count of events varied."""
        return running_total(self.event_step * self.jumps)[self.position]

    def tangent(self, change: Floats) -> Floats:
        """Return dH(t) for each column of weight changes, as in `Curve.tangent`."""
        jump_change = self.risk_sets.over_events(
            change.take(self.event_slot, axis=0) * self.per_event[:, None]
        )
        risk_change = change.take(self.risk_slot, axis=0)
        risk_change *= self.relative_risk[:, None]
        jump_change -= self.per_risk[:, None] * self.risk_sets.at_risk(risk_change)
        return running_total(jump_change).take(self.position, axis=0)

    def adjoint(self, mix: Floats, n_slots: int) -> Floats:
        """Return each slot's influence on combinations of the times, as in `Curve.adjoint`."""
        sets = self.risk_sets
        n_positions = len(self.per_risk) + 1
        # A jump counts towards every later reading of the curve, so sum the mix from the end.
        later_mix = group_sums(mix, self.position, n_positions)[:0:-1].cumsum(axis=0)[::-1]
        through_events = later_mix[sets.event_time] * self.per_event[:, None]
        through_risk = sets.intervals.accumulate(later_mix * self.per_risk[:, None])
        through_risk *= self.relative_risk[:, None]
        return group_sums(through_events, self.event_slot, n_slots) - group_sums(
            through_risk, self.risk_slot, n_slots
        )

    def under_deletion(self, deletion: Deletion) -> "StepInfluence":
        """Return the response to deleting people, which is more than linear.

        Deleting a share p of a risk set moves its jump by the factor p / (1 - p), where the
        derivative gives p. To keep the sums linear in the rows, each time has one p: the mean over
        the people at risk, weighted by what they add to the variance. A case that is deleted takes
        its whole part of the jump with it.
        """
        sets = self.risk_sets
        if sets.are_matched:  # a matched set is deleted whole, and takes exactly its jump
            return self
        if not self.jumps.any():  # these are the steps of a nuisance curve, which stay linear
            return self
        share = deletion.share[self.risk_slot]
        deleted_risk = deletion.weights[self.risk_slot] * self.relative_risk * share
        with np.errstate(all="ignore"):  # the cube of an extreme risk may overflow
            sum_of_cubes = sets.at_risk(deleted_risk**3 / share)
            typical_risk = sum_of_cubes / sets.at_risk(deleted_risk**2 / share)
            # b_k over the jump is one over the total at risk.
            leverage = np.nan_to_num(typical_risk * self.per_risk / self.jumps)
            leverage = np.clip(leverage, 0, _MAX_LEVERAGE)
        per_risk = self.per_risk / (1 - leverage)
        if not self.per_event.any():  # another term has the part of the events
            return replace(self, per_risk=per_risk)

        event_weight = sets.over_events(deletion.weights[self.event_slot])
        jump_per_weight = (self.jumps / event_weight)[sets.event_time]
        # The part of the jump that leaves with a case cannot also grow as its risk set shrinks.
        cancelled_risk = (per_risk / event_weight)[sets.event_time] * deleted_risk[sets.event_rows]
        return replace(self, per_event=jump_per_weight + cancelled_risk, per_risk=per_risk)

    def within_stratum(self) -> tuple[Ints, "StepInfluence"] | None:
        """Return the slots of the curve's baseline stratum, and the influence of just those.

        The result is None unless the curve's jumps are all in one small baseline stratum.
        """
        sets = self.risk_sets
        jump_times = np.flatnonzero(self.jumps)
        baseline_strata = np.unique(sets.bounds.searchsorted(jump_times, "right") - 1)
        if len(baseline_strata) != 1:
            return None
        rows = np.flatnonzero(sets.stratum == baseline_strata[0])
        if len(rows) > _SMALL_STRATUM_SHARE * len(sets.stratum):
            return None
        times = sets.times_of_stratum(baseline_strata[0])
        events = slice(*sets.event_time.searchsorted([times.start, times.stop]))
        slots = np.union1d(self.risk_slot[rows], self.event_slot[events])
        entry = None if sets.entry is None else sets.entry[rows]
        return slots, StepInfluence(
            risk_sets=RiskSets(sets.exit[rows], sets.event[rows], entry),
            event_slot=slots.searchsorted(self.event_slot[events]),
            risk_slot=slots.searchsorted(self.risk_slot[rows]),
            relative_risk=self.relative_risk[rows],
            per_event=self.per_event[events],
            per_risk=self.per_risk[times],
            position=np.clip(self.position, times.start, times.stop) - times.start,
            event_step=self.event_step[times],
            jumps=self.jumps[times],
        )

    def sum_of_squares(self, unit: Ints, scale: Floats) -> Floats:
        """Return the units' sum of squared influences, as in `Curve.sum_of_squares`."""
        return CombinedSteps.of(self).sum_of_squares(unit, scale)

    def extreme_units(self, unit: Ints, scale: Floats, usual_influence: float) -> Ints:
        """Return the units whose influence may be thousands of times the usual one."""
        total_per_risk = np.abs(self.per_risk).sum()
        influence_bound = np.abs(self.relative_risk * scale[self.risk_slot]) * total_per_risk
        return unit[self.risk_slot[influence_bound > _EXTREME_INFLUENCE * usual_influence]]

    def changes(self, unit: Ints, scale: Floats) -> InfluenceChanges:
        """Return the changes in the units' influence: at entries, then exits, then events."""
        sets = self.risk_sets
        G = running_total(self.per_risk)

        # Only the rows that are at risk at some time of this curve have any influence.
        n_active_times = running_total(self.per_risk != 0)
        meets_curve = n_active_times[sets.intervals.start] < n_active_times[sets.intervals.stop]
        rows = np.flatnonzero(meets_curve & (self.relative_risk != 0))
        start = sets.intervals.start[rows]
        stop = sets.intervals.stop[rows]
        risk_slot = self.risk_slot[rows]
        risk = self.relative_risk[rows] * scale[risk_slot]

        events = np.flatnonzero(self.per_event)
        event_slot = self.event_slot[events]
        jump = scale[event_slot] * self.per_event[events]
        return InfluenceChanges(
            unit=unit[np.concatenate([risk_slot, risk_slot, event_slot])],
            position=np.concatenate([start, stop, sets.event_time[events] + 1]),
            level=np.concatenate([risk * G[start], -risk * G[stop], jump]),
            slope=np.concatenate([-risk, risk, np.zeros(len(jump))]),
        )


# A step influence, and its multiplier at each time of the curve.
Term = tuple[StepInfluence, Floats]


@dataclass(frozen=True)
class CombinedSteps:
    """The response ``sum over c of m_c(t) dH_c(t)``, with the methods of `StepInfluence`.

    Attributes
    ----------
    terms : sequence of Term
        Each step influence dH_c, with its multiplier m_c.
    leading : sequence of Term
        The terms whose events make the curve rise. They give the size of one event's step.
    """

    terms: Sequence[Term]
    leading: Sequence[Term]

    @classmethod
    def of(cls, steps: StepInfluence) -> "CombinedSteps":
        """Return a sum of one term."""
        terms = [(steps, np.ones(len(steps.position)))]
        return cls(terms, leading=terms)

    def scaled(self, factor: Floats | float) -> "CombinedSteps":
        """Return the influence if the curve is multiplied by one factor, or by one at each time."""
        return CombinedSteps(
            terms=[(steps, factor * multiplier) for steps, multiplier in self.terms],
            leading=[(steps, factor * multiplier) for steps, multiplier in self.leading],
        )

    @property
    def position(self) -> Ints:
        """A code for each time, which is the same where no leading event comes between."""
        return np.sum([steps.position for steps, _ in self.leading], axis=0)

    def at(self, times: Ints) -> "CombinedSteps":
        """Return the influence at only some of the curve's times, given by their indices."""
        return CombinedSteps(
            terms=[(steps.at(times), multiplier[times]) for steps, multiplier in self.terms],
            leading=[(steps.at(times), multiplier[times]) for steps, multiplier in self.leading],
        )

    def event_size(self) -> Floats:
        """Return the largest `StepInfluence.event_size` of the leading terms."""
        sizes = [multiplier * steps.event_size() for steps, multiplier in self.leading]
        return np.max(sizes, axis=0)

    def lone_event_size(self) -> Floats:
        """Return the largest `StepInfluence.lone_event_size` of the leading terms."""
        sizes = [multiplier * steps.lone_event_size() for steps, multiplier in self.leading]
        return np.max(sizes, axis=0)

    def counting_variance(self) -> Floats:
        """Return the variance that the curve would have if only the count of events varied."""
        by_term = [multiplier**2 * steps.counting_variance() for steps, multiplier in self.leading]
        return np.sum(by_term, axis=0)

    def tangent(self, change: Floats) -> Floats:
        """Return the response to each column of weight changes, as in `Curve.tangent`."""
        by_term = (multiplier[:, None] * steps.tangent(change) for steps, multiplier in self.terms)
        return reduce(np.add, by_term)

    def adjoint(self, mix: Floats, n_slots: int) -> Floats:
        """Return each slot's influence on combinations of the times, as in `Curve.adjoint`."""
        by_term = (
            steps.adjoint(mix * multiplier[:, None], n_slots) for steps, multiplier in self.terms
        )
        return reduce(np.add, by_term)

    def under_deletion(self, deletion: Deletion) -> "CombinedSteps":
        """Return the response to deleting people."""
        terms = [(steps.under_deletion(deletion), multiplier) for steps, multiplier in self.terms]
        return replace(self, terms=terms)

    def within_stratum(self) -> None:
        """Return None, since a sum of terms is never cut down to one baseline stratum."""

    def sum_of_squares(self, unit: Ints, scale: Floats) -> Floats:
        """Return the units' sum of squared influences, as in `Curve.sum_of_squares`."""
        # Running sums would lose their digits to a unit of extreme risk, so those are done apart.
        extreme = self._extreme_units(unit, scale)
        squares = self._running_squares(unit, scale * ~np.isin(unit, extreme))
        for start in range(0, len(extreme), _EXTREME_UNITS_AT_ONCE):
            block = extreme[start : start + _EXTREME_UNITS_AT_ONCE]
            influence = self.tangent(scale[:, None] * (unit[:, None] == block))
            squares += np.einsum("tu,tu->t", influence, influence)
        return squares

    def _extreme_units(self, unit: Ints, scale: Floats) -> Ints:
        """Return the units whose influence through any term may dwarf that of the events."""
        usual_influence = max(
            float(np.linalg.norm(steps.event_step) * np.abs(multiplier).max())
            for steps, multiplier in self.leading
        )
        by_term = [
            steps.extreme_units(unit, scale * np.abs(multiplier).max(), usual_influence)
            for steps, multiplier in self.terms
        ]
        return np.unique(np.concatenate(by_term))

    def _running_squares(self, unit: Ints, scale: Floats) -> Floats:
        """Return the sum of squared influences at every time, by running sums over the changes.

        A unit's influence is ``sum over j of x_j f_j(t)``. The x_j are its level and slope in each
        term, and the f_j are the matching m_c(t) and m_c(t) G_c(t), which all units share. So the
        sum of squares is that of ``f_j f_l`` times the units' total of ``x_j x_l``, over j and l.
        Given that symmetric sum, a change dx_j can be booked as adding
        ``dx_j * (x_l before + x_l after)`` to the total for j and l.
        """
        time_order = np.lexsort([steps.position for steps, _ in self.terms])
        n_times = len(time_order)
        n_terms = len(self.terms)
        changed_unit, time, term, *level_and_slope = self._sorted_changes(unit, scale, time_order)
        term_and_time = term * n_times + time
        functions = self._shared_functions(time_order)

        starts_unit = np.diff(changed_unit, prepend=-1) != 0
        first_of_unit = np.flatnonzero(starts_unit)[np.cumsum(starts_unit) - 1]
        squares = np.zeros(n_times)
        for term_l, kind_l in np.ndindex(n_terms, 2):  # the kind is 0 for a level, 1 for a slope
            running = running_total(level_and_slope[kind_l] * (term == term_l))
            before_plus_after = running[:-1] + running[1:] - 2 * running[first_of_unit]
            for dx_j, f_j in zip(level_and_slope, functions, strict=True):
                totals = np.bincount(term_and_time, dx_j * before_plus_after, n_terms * n_times)
                totals = totals.reshape(n_terms, n_times).cumsum(axis=1)
                squares[time_order] += (totals * f_j).sum(axis=0) * functions[kind_l, term_l]
        return squares

    def _sorted_changes(self, unit: Ints, scale: Floats, time_order: Ints) -> list[Floats]:
        """Return the unit, time, term, level and slope of every change, by unit and then by time.

        The time is the first of the curve's sorted times at which the change applies. Changes
        that come after the last of them are dropped.
        """
        n_times = len(time_order)
        by_term = []
        for index, (steps, _) in enumerate(self.terms):
            changes = steps.changes(unit, scale)
            every_position = np.arange(len(steps.per_risk) + 1)
            time = steps.position[time_order].searchsorted(every_position)[changes.position]
            term = np.full(len(time), index)
            by_term.append((changes.unit, time, term, changes.level, changes.slope))
        columns = [np.concatenate(column) for column in zip(*by_term, strict=True)]
        changed_unit, time = columns[:2]
        kept = np.flatnonzero(time < n_times)
        kept = kept[np.argsort((changed_unit * n_times + time)[kept])]
        return [column[kept] for column in columns]

    def _shared_functions(self, time_order: Ints) -> Floats:
        """Return what multiplies the levels and the slopes: 2 by terms by sorted times."""
        by_term = []
        for steps, multiplier in self.terms:
            G = running_total(steps.per_risk)[steps.position[time_order]]
            by_term.append([multiplier[time_order], multiplier[time_order] * G])
        return np.array(by_term).swapaxes(0, 1)
