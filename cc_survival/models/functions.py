"""Build any smooth function of a fit and its weights as a `Curve`, which every strategy serves."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cc_survival._arrays import Floats, Ints, group_sums
from cc_survival.models.curves import ModelCurve
from cc_survival.models.protocols import Curve, Deletion, Model, PhaseOne

_RELATIVE_STEP = 1e-5
_VALUES_AT_ONCE = 16
# Slots times values that may be held at once.
MOST_INFLUENCES = 2**23


def coefficients(model: Model) -> Curve:
    """Return a model's coefficients."""
    n = len(model.coef)
    return ModelCurve(model.coef, lambda _, rows: rows[:, :n].T, None, np.eye(n), model.influence)


def proportional_to(base: Curve, model: Model, X: Floats) -> Curve:
    """Return a curve of one value, times the hazard ratio of each row of `X`."""
    ratios = np.exp(X @ model.coef)[:, None]
    return SmoothFunction(
        lambda level, coef: level * np.exp(X @ coef),
        [base, coefficients(model)],
        [ratios, ratios * base.values * X],
    )


def weighted_totals(values: Floats, weights: Floats) -> Curve:
    """Return the weighted total of each column of `values`, which have a row for each slot."""
    identity = np.eye(values.shape[1])
    return _Linear(weights @ values, lambda w, _: values.T @ w, None, identity, lambda: values)


class _Linear(ModelCurve):
    """A linear function of the weights, which deletion moves by exactly its derivative."""

    def under_deletion(self, deletion: Deletion, influence: Floats) -> ModelCurve:
        return self


def _apply(slope: Floats, columns: Floats) -> Floats:
    return slope[:, None] * columns if slope.ndim == 1 else slope @ columns


@dataclass(frozen=True)
class SmoothFunction:
    """A function of other curves of one fit. It meets `Curve`.

    Attributes
    ----------
    function : callable
        Takes each part as values by replicates, and returns its own in the same form.
    parts : sequence of Curve
    derivatives : sequence of ndarray, optional
        For each part a Jacobian or, if each value depends on the matching one alone, its
        diagonal. By default they are found by central differences.
    separate_people : bool
        Whether no person is in two parts. With diagonal derivatives the variances then add, in
        time linear in the rows; the design adds the correlation through the counts in the weights.
    """

    function: Callable[..., Floats]
    parts: Sequence[Curve]
    derivatives: Sequence[Floats] | None = None
    separate_people: bool = False

    @cached_property
    def values(self) -> Floats:
        """The function at the fit."""
        return self.function(*(part.values[:, None] for part in self.parts))[:, 0]

    @cached_property
    def _terms(self) -> list[tuple[Floats, Curve]]:
        slopes = self.derivatives or [self._jacobian(k) for k in range(len(self.parts))]
        return list(zip(slopes, self.parts, strict=True))

    def _jacobian(self, k: int) -> Floats:
        size = np.abs(self.parts[k].values)
        step = _RELATIVE_STEP * np.where(size > 0, size, size.max() or 1.0)
        at = [np.repeat(part.values[:, None], len(step), axis=1) for part in self.parts]
        above, below = (
            self.function(*at[:k], at[k] + np.diag(shift), *at[k + 1 :]) for shift in (step, -step)
        )
        return (above - below) / (2 * step)

    @property
    def _variances_add(self) -> bool:
        separate = self.separate_people or len(self.parts) == 1
        return separate and all(slope.ndim == 1 for slope, _ in self._terms)

    @property
    def phase_one(self) -> PhaseOne | None:
        """The whole-cohort error, if the parts have it in closed form and are independent."""
        errors = [(slope, own) for slope, part in self._terms if (own := part.phase_one)]
        return _Sum(errors) if self._variances_add and len(errors) == len(self.parts) else None

    @property
    def degrees_of_freedom(self) -> float:
        """The fewest of any part."""
        return min(part.degrees_of_freedom for part in self.parts)

    @property
    def event_size(self) -> Floats:
        """The largest step that any part's latest event made."""
        steps = [
            _apply(np.abs(slope), np.broadcast_to(part.event_size, part.values.shape)[:, None])
            for slope, part in self._terms
        ]
        return np.hstack(steps).max(axis=1)

    def tangent(self, change: Floats) -> Floats:
        """Return the first-order response to each column of weight changes."""
        return np.sum([_apply(slope, part.tangent(change)) for slope, part in self._terms], axis=0)

    def under_deletion(self, deletion: Deletion, influence: Floats) -> "SmoothFunction":
        """Return the function of its parts as they respond to deletion."""
        parts = [part.under_deletion(deletion, influence) for part in self.parts]
        return replace(self, parts=parts, derivatives=[slope for slope, _ in self._terms])

    def adjoint(self, mix: Floats, n_slots: int) -> Floats:
        """Return the influence of each slot on each column's mix of the values."""
        parts = [part.adjoint(_apply(slope.T, mix), n_slots) for slope, part in self._terms]
        return np.sum(parts, axis=0)

    def sum_of_squares(self, unit: Ints, scale: Floats) -> Floats:
        """Return the variance if each unit moves its slots by `scale` times its own N(0, 1)."""
        if self._variances_add:
            return np.sum(
                [s**2 * part.sum_of_squares(unit, scale) for s, part in self._terms], axis=0
            )
        n, squares, n_inner = len(self.values), [], sum(len(own.values) for own in self.parts)
        if n_inner < n and n_inner * len(unit) < MOST_INFLUENCES:  # go by the parts' covariance
            inner = np.hstack(
                [own.adjoint(np.eye(len(own.values)), len(unit)) for own in self.parts]
            )
            inner = group_sums(inner * scale[:, None], unit, int(unit.max()) + 1)
            slopes = np.hstack([np.diag(own) if own.ndim == 1 else own for own, _ in self._terms])
            return np.einsum("ij,ij->i", slopes @ (inner.T @ inner), slopes)
        for start in range(0, n, _VALUES_AT_ONCE):
            picked = np.eye(n, min(_VALUES_AT_ONCE, n - start), -start)
            influence = self.adjoint(picked, len(unit)) * scale[:, None]
            squares.append(np.square(group_sums(influence, unit, int(unit.max()) + 1)).sum(axis=0))
        return np.concatenate(squares)

    def replicate(self, weights: Floats, parameters: Floats) -> Floats:
        """Return the function for each column of `weights` and the matching row of `parameters`."""
        return self.function(*(part.replicate(weights, parameters) for part in self.parts))


@dataclass(frozen=True)
class _Sum:
    """Independent whole-cohort errors, each with its slope. It meets `PhaseOne`."""

    errors: list[tuple[Floats, PhaseOne]]

    def variance(self) -> Floats:
        return np.sum([slope**2 * own.variance() for slope, own in self.errors], axis=0)

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        return np.sum([_apply(slope, own.draw(rng, size)) for slope, own in self.errors], axis=0)
