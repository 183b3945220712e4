"""The influence of the weights on a whole curve, in time and memory linear in the rows."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from cc_survival._arrays import Floats, Ints, group_sums, running_total
from cc_survival.models.protocols import Deletion, PhaseOne
from cc_survival.models.steps import CombinedSteps, StepInfluence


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
    steps: StepInfluence | CombinedSteps | None = None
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
