"""The direct influence of the weights on sums of jumps, in time and memory linear in the rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cc_survival._arrays import Floats, Ints, group_sums, running_total
from cc_survival.models.protocols import Deletion
from cc_survival.models.risk_sets.sets import RiskSets

_MOST_LEVERAGE = 0.5
_SMALL_PART = 0.02


@dataclass(frozen=True)
class StepInfluence:
    """The response of a sum of jumps to the weights, with any coefficients held fixed.

    The jump at event time k moves by `per_event` times the change in each event's weight, less
    ``per_risk[k]`` times the change in its risk-set total. Both are zero at times that are not
    part of the curve. The curve is read at `position`, as `RiskSets.position` gives it.
    `jumps` are what the events at each time add, and `event_step` is one person's part of that.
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
        """Return the influence if each jump is multiplied by a factor, or by its own."""
        by_event = factor if np.ndim(factor) == 0 else np.take(factor, self.risk_sets.event_time)
        by_time = {
            name: factor * getattr(self, name) for name in ("per_risk", "event_step", "jumps")
        }
        return replace(self, per_event=by_event * self.per_event, **by_time)

    def event_size(self) -> Floats:
        """Return the latest jump, shared among the events that made it."""
        return np.append(0.0, self.event_step)[self.position]

    def lone_event_size(self) -> Floats:
        """Return the latest jump if one event made it. With ties, no time passes between events."""
        return np.append(0.0, self.event_step * (self.jumps < 1.5 * self.event_step))[self.position]

    def counting_variance(self) -> Floats:
        """Return the variance that the curve would have if only the count of events varied."""
        return running_total(self.event_step * self.jumps)[self.position]

    def tangent(self, change: Floats) -> Floats:
        """Return the response to each column of weight changes."""
        events = self.risk_sets.over_events(
            change.take(self.event_slot, axis=0) * self.per_event[:, None]
        )
        risk = change.take(self.risk_slot, axis=0)
        risk *= self.relative_risk[:, None]
        events -= self.per_risk[:, None] * self.risk_sets.at_risk(risk)
        return running_total(events).take(self.position, axis=0)

    def adjoint(self, mix: Floats, n_slots: int) -> Floats:
        """Return the influence of each slot on each column's mix of the times."""
        sets = self.risk_sets
        later = group_sums(mix, self.position, len(self.per_risk) + 1)[:0:-1].cumsum(axis=0)[::-1]
        of_events = later[sets.event_time] * self.per_event[:, None]
        of_rows = sets.intervals.accumulate(later * self.per_risk[:, None])
        of_rows *= self.relative_risk[:, None]
        return group_sums(of_events, self.event_slot, n_slots) - group_sums(
            of_rows, self.risk_slot, n_slots
        )

    def under_deletion(self, deletion: Deletion) -> "StepInfluence":
        """Return the response to deleting people, which is more than linear.

        Deleting a share p of a risk set moves its jump by p / (1 - p). Each time takes the p of
        its people, averaged as they add to the variance, so the sums stay linear in the rows.
        A case that is deleted takes its whole jump with it.
        """
        sets, weights = self.risk_sets, deletion.weights
        if sets.are_matched:  # a set goes as a whole, and takes exactly its own jump
            return self
        share = deletion.share[self.risk_slot]
        size = weights[self.risk_slot] * self.relative_risk * share
        with np.errstate(all="ignore"):  # the cube of an extreme risk may overflow
            typical = sets.at_risk(size**3 / share) / sets.at_risk(size**2 / share)
            leverage = np.clip(
                np.nan_to_num(typical * self.per_risk / self.jumps), 0, _MOST_LEVERAGE
            )
        per_risk, time, rows = self.per_risk / (1 - leverage), sets.event_time, sets.event_rows
        failing = sets.over_events(weights[self.event_slot])
        whole_jump = (self.jumps / failing)[time]
        own_part = (per_risk / failing)[time] * size[rows]
        return replace(self, per_event=whole_jump + own_part, per_risk=per_risk)

    def within_stratum(self) -> tuple[Ints, "StepInfluence"] | None:
        """Return the slots of the curve's stratum and their influence, if they are a small part."""
        sets, moving = self.risk_sets, np.flatnonzero(self.jumps)
        codes = np.unique(sets.bounds.searchsorted(moving, "right") - 1)
        if len(codes) != 1:
            return None
        rows, times = np.flatnonzero(sets.stratum == codes[0]), sets.times_of_stratum(codes[0])
        if len(rows) > _SMALL_PART * len(sets.stratum):
            return None
        events = slice(*sets.event_time.searchsorted([times.start, times.stop]))
        slots = np.union1d(self.risk_slot[rows], self.event_slot[events])
        return slots, StepInfluence(
            RiskSets(
                sets.exit[rows], sets.event[rows], None if sets.entry is None else sets.entry[rows]
            ),
            slots.searchsorted(self.event_slot[events]),
            slots.searchsorted(self.risk_slot[rows]),
            self.relative_risk[rows],
            self.per_event[events],
            self.per_risk[times],
            np.clip(self.position, times.start, times.stop) - times.start,
            self.event_step[times],
            self.jumps[times],
        )

    def sum_of_squares(self, unit: Ints, scale: Floats) -> Floats:
        """Sum the squared influence of the units at every time."""
        return CombinedSteps.of(self).sum_of_squares(unit, scale)

    def extreme_units(self, unit: Ints, scale: Floats, usual: float) -> Ints:
        """Return the units whose influence may be thousands of times the `usual`."""
        reach = np.abs(self.relative_risk * scale[self.risk_slot]) * np.abs(self.per_risk).sum()
        return unit[self.risk_slot[reach > 1e4 * usual]]

    def changes(self, unit: Ints, scale: Floats) -> tuple[Ints, Ints, Floats, Floats]:
        """Return the unit and position of each change in a level or a slope, and the two changes.

        A unit's influence is ``level + slope * G(t)``, where G accumulates `per_risk`, and the
        level and slope change only where one of its rows starts or stops.
        """
        sets, G = self.risk_sets, running_total(self.per_risk)
        start, stop = sets.intervals.start, sets.intervals.stop
        moving = running_total(self.per_risk != 0)
        rows = np.flatnonzero((moving[start] < moving[stop]) & (self.relative_risk != 0))
        events = np.flatnonzero(self.per_event)
        start, stop, slot, event_slot = (
            start[rows],
            stop[rows],
            self.risk_slot[rows],
            self.event_slot[events],
        )
        risk, jump = (
            self.relative_risk[rows] * scale[slot],
            scale[event_slot] * self.per_event[events],
        )
        return (
            unit[np.concatenate([slot, slot, event_slot])],
            np.concatenate([start, stop, sets.event_time[events] + 1]),
            np.concatenate([risk * G[start], -risk * G[stop], jump]),
            np.concatenate([-risk, risk, np.zeros(len(jump))]),
        )


Term = tuple[StepInfluence, Floats]


@dataclass(frozen=True)
class CombinedSteps:
    """A sum of step influences, each times a function of time. It answers as one of them does.

    The events that make the curve rise are those of the `leading` terms.
    """

    terms: Sequence[Term]
    leading: Sequence[Term]

    @classmethod
    def of(cls, steps: StepInfluence) -> "CombinedSteps":
        """Return a sum of one term."""
        whole = [(steps, np.ones(len(steps.position)))]
        return cls(whole, whole)

    def scaled(self, factor: Floats | float) -> "CombinedSteps":
        """Return the influence on the curve times a factor, or times one at each of its times."""
        parts = (
            [(steps, factor * own) for steps, own in part] for part in (self.terms, self.leading)
        )
        return CombinedSteps(*parts)

    def event_size(self) -> Floats:
        """Return the largest of the leading terms' latest steps."""
        return np.max([own * steps.event_size() for steps, own in self.leading], axis=0)

    def lone_event_size(self) -> Floats:
        """Return the same for steps that one event made."""
        return np.max([own * steps.lone_event_size() for steps, own in self.leading], axis=0)

    def counting_variance(self) -> Floats:
        """Return the variance that the curve would have if only the count of events varied."""
        return np.sum([own**2 * steps.counting_variance() for steps, own in self.leading], axis=0)

    def tangent(self, change: Floats) -> Floats:
        """Return the response to each column of weight changes."""
        return sum(own[:, None] * steps.tangent(change) for steps, own in self.terms)  # type: ignore[return-value]

    def adjoint(self, mix: Floats, n_slots: int) -> Floats:
        """Return the influence of each slot on each column's mix of the times."""
        return sum(steps.adjoint(mix * own[:, None], n_slots) for steps, own in self.terms)  # type: ignore[return-value]

    def under_deletion(self, deletion: Deletion) -> "CombinedSteps":
        """Return the response to deleting people."""
        return replace(
            self, terms=[(steps.under_deletion(deletion), own) for steps, own in self.terms]
        )

    def within_stratum(self) -> None:
        """Return None: the terms are not cut down to one stratum."""

    def sum_of_squares(self, unit: Ints, scale: Floats) -> Floats:
        """Sum the squared influence of the units at every time."""
        # Running sums of squares would lose their digits to a unit of extreme risk.
        usual = max(
            float(np.linalg.norm(steps.event_step) * np.abs(own).max())
            for steps, own in self.leading
        )
        extreme = np.unique(
            np.concatenate(
                [
                    steps.extreme_units(unit, scale * np.abs(own).max(), usual)
                    for steps, own in self.terms
                ]
            )
        )
        squares = self._running_squares(unit, scale * ~np.isin(unit, extreme))
        for start in range(0, len(extreme), 8):
            own = self.tangent(scale[:, None] * (unit[:, None] == extreme[start : start + 8]))
            squares += np.einsum("tu,tu->t", own, own)
        return squares

    def _running_squares(self, unit: Ints, scale: Floats) -> Floats:
        """Accumulate the products of every two levels or slopes, over the changes in them."""
        in_time = np.lexsort([steps.position for steps, _ in self.terms])
        n_times, n_terms, parts, bases = len(in_time), len(self.terms), [], []
        for code, (steps, own) in enumerate(self.terms):
            owner, where, *changes = steps.changes(unit, scale)
            position = steps.position[in_time]
            when = position.searchsorted(np.arange(len(steps.per_risk) + 1))[where]
            parts.append((owner, when, np.full(len(owner), code), *changes))
            bases.append([own[in_time], own[in_time] * running_total(steps.per_risk)[position]])
        owner, when, term, *changes = map(np.concatenate, zip(*parts, strict=True))
        order = np.flatnonzero(when < n_times)
        order = order[np.argsort((owner * n_times + when)[order])]
        owner, term, changes = owner[order], term[order], [own[order] for own in changes]
        cell = term * n_times + when[order]
        basis: Floats = np.array(bases).swapaxes(0, 1)
        opens = np.diff(owner, prepend=-1) != 0
        first, squares = np.flatnonzero(opens)[np.cumsum(opens) - 1], np.zeros(n_times)
        for code, kind in np.ndindex(n_terms, 2):
            total = running_total(changes[kind] * (term == code))
            before_and_after = total[:-1] + total[1:] - 2 * total[first]
            for change, own in zip(changes, basis, strict=True):
                sums = np.bincount(cell, change * before_and_after, n_terms * n_times)
                sums = sums.reshape(n_terms, n_times).cumsum(axis=1)
                squares[in_time] += (sums * own).sum(axis=0) * basis[kind, code]
        return squares
