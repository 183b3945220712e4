"""The influence of the weights on a whole curve, in time and memory linear in the rows."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from cc_survival._arrays import Floats, Ints, group_sums, running_total
from cc_survival.models.protocols import Deletion, PhaseOne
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

    def scaled(self, factor: float) -> "StepInfluence":
        """Return the influence on a multiple of the curve."""
        parts = ("per_event", "per_risk", "event_step", "jumps")
        return replace(self, **{name: factor * getattr(self, name) for name in parts})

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

    def of_own_stratum(self) -> tuple[Ints, "StepInfluence"] | None:
        """Return the slots of the curve's stratum and their influence, if they are a small part."""
        sets, moving = self.risk_sets, np.flatnonzero(self.jumps)
        codes = np.unique(sets.bounds.searchsorted(moving, "right") - 1)
        if len(codes) != 1:
            return None
        rows, times = np.flatnonzero(sets.stratum == codes[0]), sets.own_times(codes[0])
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
        # Running sums of squares would lose their digits to a unit of extreme risk.
        reach = np.abs(self.relative_risk * scale[self.risk_slot]) * np.abs(self.per_risk).sum()
        usual = np.linalg.norm(self.event_step)
        extreme = np.unique(unit[self.risk_slot[reach > 1e4 * usual]])
        squares = self._running_squares(unit, scale * ~np.isin(unit, extreme))
        for start in range(0, len(extreme), 8):
            own = self.tangent(scale[:, None] * (unit[:, None] == extreme[start : start + 8]))
            squares += np.einsum("tu,tu->t", own, own)
        return squares

    def _running_squares(self, unit: Ints, scale: Floats) -> Floats:
        """Return `sum_of_squares` in one pass over the rows.

        A unit's influence is ``level + slope * G(t)``, where G accumulates `per_risk`, and the
        level and slope change only where one of its rows starts or stops. So the three sums
        that make up the square are cumulative sums over those changes.
        """
        sets, G = self.risk_sets, running_total(self.per_risk)
        start, stop = sets.intervals.start, sets.intervals.stop
        risk = self.relative_risk * scale[self.risk_slot]
        jump = scale[self.event_slot] * self.per_event
        owner = unit[np.concatenate([self.risk_slot, self.risk_slot, self.event_slot])]
        where = np.concatenate([start, stop, sets.event_time + 1])
        order = np.argsort(owner * len(G) + where)
        owner, where = owner[order], where[order]
        d_level = np.concatenate([risk * G[start], -risk * G[stop], jump])[order]
        d_slope = np.concatenate([-risk, risk, np.zeros(len(jump))])[order]

        opens = np.diff(owner, prepend=-1) != 0
        first = np.flatnonzero(opens)[np.cumsum(opens) - 1]
        level, slope = (
            total[1:] - total[first] for total in map(running_total, (d_level, d_slope))
        )

        def over_units(product: Floats) -> Floats:
            changes = np.where(opens, product, np.diff(product, prepend=0.0))
            return np.cumsum(np.bincount(where, changes, len(G)))

        squares = over_units(level**2) + G * (
            2 * over_units(level * slope) + G * over_units(slope**2)
        )
        return squares[self.position]


@dataclass(frozen=True)
class IndependentIncrements:
    """A Gaussian process with the given variance in each jump, read at `position`."""

    jump_variance: Floats
    position: Ints

    def variance(self) -> Floats:
        """Return the variance at each time."""
        return running_total(self.jump_variance)[self.position]

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        """Return draws of the process: times by `size`."""
        moving = self.jump_variance > 0
        jumps = rng.standard_normal((int(moving.sum()), size))
        jumps *= np.sqrt(self.jump_variance[moving])[:, None]
        return running_total(jumps)[running_total(moving).astype(np.intp)[self.position]]


@dataclass(frozen=True)
class Family:
    """The curves ``exp(x @ coef) * base``, whose errors all follow from those of the `base`.

    A strategy keeps in `shared` what it has worked out for one of them.
    """

    base: "ModelCurve"
    coef: Floats
    shared: dict[Any, Any] = field(default_factory=dict)

    def member(self, x: Floats) -> "ModelCurve":
        """Return the curve of covariates `x`."""
        base, ratio = self.base, float(np.exp(x @ self.coef))
        gradient = ratio * np.asarray(base.gradient)
        gradient[:, : len(x)] += np.outer(ratio * base.values, x)

        def replicate(weights: Floats, parameters: Floats) -> Floats:
            return base.replicate(weights, parameters) * np.exp(parameters[:, : len(x)] @ x)

        steps = None if base.steps is None else base.steps.scaled(ratio)
        own = ratio * base.values, replicate, steps, gradient, base.influence
        return ModelCurve(*own, None, base.degrees_of_freedom, (self, x))


@dataclass(frozen=True)
class ModelCurve:
    """An estimate that depends on the weights directly, through parameters, or both.

    Attributes
    ----------
    values : ndarray
    replicate : callable
        As in `Curve.replicate`.
    steps : StepInfluence, optional
        The direct dependence.
    gradient : ndarray, optional
        Times by parameters.
    influence : callable, optional
        Gives the parameters' influence, slots by parameters. It is called only when needed,
        since a bootstrap never asks for it.
    phase_one : PhaseOne, optional
    degrees_of_freedom : float
    member_of : tuple, optional
        The `Family` that made the curve, and its covariates.
    """

    values: Floats
    replicate: Callable[[Floats, Floats], Floats]
    steps: StepInfluence | None = None
    gradient: Floats | None = None
    influence: Callable[[], Floats] | None = None
    phase_one: PhaseOne | None = None
    degrees_of_freedom: float = np.inf
    member_of: tuple[Family, Floats] | None = None

    @property
    def event_size(self) -> Floats | float:
        """How much the latest single event moved the curve; zero for a smooth curve."""
        return 0.0 if self.steps is None else self.steps.event_size()

    def under_deletion(self, deletion: Deletion, influence: Floats) -> "ModelCurve":
        """Return the curve with the response to deleting people in place of its derivative."""
        if self.member_of is not None:
            family, x = self.member_of
            if "deleted" not in family.shared:
                base = family.base.under_deletion(deletion, influence)
                family.shared["deleted"] = Family(base, family.coef)
            return family.shared["deleted"].member(x)
        steps = None if self.steps is None else self.steps.under_deletion(deletion)
        if self.gradient is None:
            return replace(self, steps=steps)
        return replace(
            self, steps=steps, influence=partial(np.asarray, influence[:, : self.gradient.shape[1]])
        )

    def tangent(self, change: Floats) -> Floats:
        """Return the first-order response to each column of weight changes."""
        shape = (len(self.values), change.shape[1])
        response = np.zeros(shape) if self.steps is None else self.steps.tangent(change)
        if self.gradient is not None and self.influence is not None:
            response += self.gradient @ (self.influence().T @ change)
        return response

    def adjoint(self, mix: Floats, n_slots: int) -> Floats:
        """Return the influence of each slot on each column's mix of the values."""
        shape = (n_slots, mix.shape[1])
        influence = np.zeros(shape) if self.steps is None else self.steps.adjoint(mix, n_slots)
        if self.gradient is not None and self.influence is not None:
            influence += self.influence() @ (self.gradient.T @ mix)
        return influence

    def sum_of_squares(self, unit: Ints, scale: Floats) -> Floats:
        """Return the variance if each unit moves its slots by `scale` times its own N(0, 1)."""
        squares = np.zeros(len(self.values))
        if self.steps is not None:
            squares += self.steps.sum_of_squares(unit, scale)
        if self.gradient is not None and self.influence is not None:
            by_unit = group_sums(self.influence() * scale[:, None], unit, int(unit.max()) + 1)
            paired = self.gradient @ (by_unit.T @ by_unit)
            if self.steps is not None:
                paired += 2 * self.steps.tangent(by_unit[unit] * scale[:, None])
            squares += np.einsum("tp,tp->t", paired, self.gradient)
        return squares
