"""A regression for each cause, seen as one model."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from scipy import linalg

from cc_survival._arrays import Floats, Ints
from cc_survival.models.competing.incidence import (
    PooledSteps,
    as_hazard,
    event_free_axis,
    incidence_curve,
    incidence_of,
)
from cc_survival.models.curves import ModelCurve
from cc_survival.models.functions import SmoothFunction
from cc_survival.models.protocols import Curve, Deletion, TimeAxis
from cc_survival.models.risk_sets.sets import RiskSets
from cc_survival.models.steps import CombinedSteps, Term

# Beyond so many event times, predictions pool them into so many steps, which errs by under 1e-5.
_EXACT_UP_TO, POOLED_STEPS = 1000, 64
_ELEMENTS_AT_ONCE = 2**16


class CompetingModel:
    """The causes' models, with their covariates side by side. It meets `RegressionModel`.

    Its curves are of any event, or of one `cause`.

    Parameters
    ----------
    parts : sequence
        A Cox model of each cause's hazard or, if `subdistribution`, Fine and Gray's.
    any_event : RiskSets
    axes : sequence of callable
        Each gives a cause's time axis, from covariates and a stratum.
    """

    cause: int | None = None

    def __init__(
        self,
        parts: Sequence[Any],
        any_event: RiskSets,
        axes: Sequence[Callable[[Floats, int], TimeAxis]],
        subdistribution: bool,
    ) -> None:
        self.parts, self.subdistribution = parts, subdistribution
        self._any_event, self._axes = any_event, axes
        self.coef = np.concatenate([own.coef for own in parts])
        ends = np.cumsum([len(own.coef) for own in parts])
        self.columns = [
            slice(end - len(own.coef), end) for own, end in zip(parts, ends, strict=True)
        ]

    def of_cause(self, cause: int | None) -> Self:
        """Return the same model, with the curves of one cause, or for None of any event."""
        view = copy(self)
        view.cause = cause
        return view

    @property
    def n_parameters(self) -> int:
        """The length of a row of `refit`."""
        return len(self.coef)

    @cached_property
    def _influence(self) -> Floats:
        return np.hstack([own.influence() for own in self.parts])

    def influence(self) -> Floats:
        """Return the derivative of `coef` with respect to each weight."""
        return self._influence

    def refit(self, weights: Floats) -> Floats:
        """Return the coefficients for each column of `weights`, with NaN where any cause fails."""
        solved = np.hstack([own.refit(weights) for own in self.parts if len(own.coef)])
        return solved + 0 * solved.sum(axis=1, keepdims=True)

    def deletion_influence(self, deletion: Deletion) -> Floats:
        """Return what a jackknife puts in the place of the influence."""
        return np.hstack([own.deletion_influence(deletion) for own in self.parts if len(own.coef)])

    def dependent_groups(self, person: Ints) -> Ints | None:
        """Return the tiny baseline strata, which the causes share."""
        return self.parts[0].dependent_groups(person)

    def model_based(self) -> tuple[Floats, Floats]:
        """Return the whole-cohort covariance, in which the causes are independent."""
        covariances, influences = zip(*(own.model_based() for own in self.parts), strict=True)
        return linalg.block_diag(*covariances), np.hstack(influences)

    @property
    def any_event(self) -> RiskSets:
        """The risk sets of all the causes together, with the rows in the study's order."""
        return self._any_event

    def knots(self, stratum: int) -> Floats:
        """Return the stratum's times of any event."""
        return self._any_event.times[self._any_event.times_of_stratum(stratum)]

    def time_axis(self, x: Floats, stratum: int) -> TimeAxis:
        """Return the time axis of the cause, or of any event."""
        if self.cause is not None:
            return self._axes[self.cause](x, stratum)
        axes = [axis_of(x, stratum) for axis_of in self._axes]
        with_events = [axis for axis in axes if len(axis.knots)] or axes
        earliest = min(with_events, key=lambda axis: axis.supported[0])
        any_event = TimeAxis(self.knots(stratum), earliest.supported, earliest.end)
        n_events = np.array([part.likelihood.event_weight.sum() for part in self.parts])
        return event_free_axis(any_event, axes, n_events)

    def part_curve(
        self, j: int, x: Floats, stratum: int, times: Floats, after: float | None = None
    ) -> ModelCurve:
        """Return the cumulative hazard of one cause's own model, in this model's parameters."""
        own = self.columns[j]
        curve, gradient = (
            self.parts[j].curve(x[own], stratum, times, after),
            np.zeros((len(times), len(x))),
        )
        gradient[:, own] = curve.gradient

        def replicate(weights: Floats, parameters: Floats) -> Floats:
            return curve.replicate(weights, parameters[:, own])

        return ModelCurve(curve.values, replicate, curve.steps, gradient, self.influence)

    def _part_hazards(self, X: Floats, stratum: Ints, times: Floats) -> list[Floats]:
        pairs = zip(self.parts, self.columns, strict=True)
        return [part.cumulative_hazard(X[:, own], stratum, times) for part, own in pairs]

    def cumulative_hazard(self, X: Floats, stratum: Ints, times: Floats) -> Floats:
        """Return times by subjects. Only for any event may `times` have a column for each."""
        if self.cause is None:
            hazards = self._part_hazards(X, stratum, times)
            return _any_of(*hazards) if self.subdistribution else np.sum(hazards, axis=0)
        if self.subdistribution:
            return self.parts[self.cause].cumulative_hazard(
                X[:, self.columns[self.cause]], stratum, times
            )
        incidence = np.empty((len(times), len(X)))
        ratios = np.exp([X[:, own] @ self.coef[own] for own in self.columns])
        for code in np.unique(stratum):
            knots, people = self.knots(code), np.flatnonzero(stratum == code)
            baselines = np.hstack(self._part_hazards(0 * X[:1], np.array([code]), knots[:, None]))
            most = POOLED_STEPS if len(knots) > _EXACT_UP_TO else _EXACT_UP_TO + 1
            steps = PooledSteps(knots, baselines, times[:, 0], most)
            for own in np.array_split(
                people, 1 + len(people) * len(steps.ends) // _ELEMENTS_AT_ONCE
            ):
                found = incidence_of(steps.jumps(ratios[:, own]), self.cause, slopes=False)
                incidence[:, own] = found.incidence[steps.reached]
        return as_hazard(incidence)

    def curve(self, x: Floats, stratum: int, times: Floats, after: float | None = None) -> Curve:
        """Return one subject's curve, given no event by `after`."""
        causes, knots = range(len(self.parts)), self.knots(stratum)
        if self.cause is None:
            return self._event_free_curve(x, stratum, times, after)
        if not self.subdistribution:
            hazards = [partial(self.part_curve, j, x, stratum, after=after) for j in causes]
            return incidence_curve(hazards, knots, self.cause, times)
        own = self.part_curve(self.cause, x, stratum, times)
        if after is None or not (knots <= after).any():
            return own
        at_start = [self.part_curve(j, x, stratum, np.array([after])) for j in causes]

        def given_survival(hazard: Floats, *before: Floats) -> Floats:
            return as_hazard(
                (np.exp(-before[self.cause or 0]) - np.exp(-hazard)) * np.exp(_any_of(*before))
            )

        return SmoothFunction(given_survival, [own, *at_start])

    def _event_free_curve(
        self, x: Floats, stratum: int, times: Floats, after: float | None
    ) -> Curve:
        """Return minus the log of the chance of no event, given none by `after`."""
        if self.subdistribution and after is not None:
            ends = [
                self._event_free_curve(x, stratum, at, None) for at in (times, np.array([after]))
            ]
            return SmoothFunction(np.subtract, ends)
        curves = [self.part_curve(j, x, stratum, times, after) for j in range(len(self.parts))]
        combine = _any_of if self.subdistribution else _sum_of
        values = combine(*(curve.values for curve in curves))
        terms: list[Term] = []
        leading: list[Term] = []
        gradient = np.zeros((len(times), len(x)))
        for curve in curves:
            slope = np.ones(len(times))
            if self.subdistribution:
                slope = np.where(np.isfinite(values), np.exp(values - curve.values), 0.0)
            steps = curve.steps
            assert steps is not None and curve.gradient is not None
            whole = steps if isinstance(steps, CombinedSteps) else CombinedSteps.of(steps)
            terms += whole.scaled(slope).terms
            leading += whole.scaled(slope).leading
            gradient += slope[:, None] * curve.gradient

        def replicate(weights: Floats, parameters: Floats) -> Floats:
            return combine(*(curve.replicate(weights, parameters) for curve in curves))

        return ModelCurve(
            values, replicate, CombinedSteps(terms, leading), gradient, self.influence
        )


def _sum_of(*hazards: Floats) -> Floats:
    return np.sum(hazards, axis=0)


def _any_of(*hazards: Floats) -> Floats:
    """Return minus the log of what the causes' incidences leave of 1."""
    return as_hazard(-np.expm1(-np.array(hazards)).sum(axis=0))
