"""A regression for each cause, seen as one model.

Write H_j(t | x) for the cumulative hazard of cause j's regression, F_j for that cause's incidence,
and S for the chance of no event. Cox models of the cause-specific hazards give::

    S = exp(-sum over j of H_j),    and F_j from all the hazards, as in `incidence`.

The models of Fine and Gray (1999), which are of the subdistribution hazards, give::

    F_j = 1 - exp(-H_j),    S = 1 - sum over j of F_j.

Given no event by time s, the incidence is {F_j(t) - F_j(s)} / S(s). A cause's curve is given as
-log(1 - F_j), and that of any event as -log S.
"""

from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property, partial
from typing import Self, TypeAlias

import numpy as np
from scipy import linalg

from cc_survival._arrays import Floats, Ints
from cc_survival.models.competing.fine_gray import FineGrayModel
from cc_survival.models.competing.incidence import (
    PooledSteps,
    as_hazard,
    event_free_axis,
    incidence_curve,
    incidence_of,
)
from cc_survival.models.cox.model import CoxModel
from cc_survival.models.curves import ModelCurve
from cc_survival.models.functions import SmoothFunction
from cc_survival.models.protocols import Curve, Deletion, TimeAxis
from cc_survival.models.risk_sets.sets import RiskSets
from cc_survival.models.steps import CombinedSteps, Term

CauseModel: TypeAlias = CoxModel | FineGrayModel

# Predictions take a step for each event time if there are at most so many, and else pool them.
_EXACT_UP_TO = 1000
# The steps that the event times are then pooled into, which errs by under 1e-5.
POOLED_STEPS = 64
# People are predicted in blocks, which bounds each matrix of steps by people to about this size.
_ELEMENTS_AT_ONCE = 2**16


class CompetingModel:
    """The causes' models, with their covariates side by side. It implements `RegressionModel`.

    Parameters
    ----------
    parts : sequence of CoxModel or of FineGrayModel
        The model of each cause.
    any_event : RiskSets
        The risk sets of all the causes together.
    axes : sequence of callable
        Each gives a cause's time axis, from covariates and a baseline stratum.
    subdistribution : bool
        Whether the parts are Fine and Gray's.

    Attributes
    ----------
    coef : ndarray
        The coefficients of one cause after another.
    columns : list of slice
        Each cause's place in `coef`, and among the covariates.
    cause : int or None
        The cause whose curves the model gives, or None for those of any event.
    """

    cause: int | None = None

    def __init__(
        self,
        parts: Sequence[CauseModel],
        any_event: RiskSets,
        axes: Sequence[Callable[[Floats, int], TimeAxis]],
        subdistribution: bool,
    ) -> None:
        self.parts = parts
        self.subdistribution = subdistribution
        self._any_event = any_event
        self._axes = axes
        self.coef = np.concatenate([part.coef for part in parts])
        sizes = [len(part.coef) for part in parts]
        ends = np.cumsum(sizes)
        self.columns = [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]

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
        return np.hstack([part.influence() for part in self.parts])

    def influence(self) -> Floats:
        """Return the derivative of `coef` with respect to each weight."""
        return self._influence

    @property
    def _parts_with_covariates(self) -> list[CauseModel]:
        return [part for part in self.parts if len(part.coef)]

    def refit(self, weights: Floats) -> Floats:
        """Return the coefficients for each column of `weights`, with NaN where any cause fails."""
        solved = np.hstack([part.refit(weights) for part in self._parts_with_covariates])
        failed = ~np.isfinite(solved).all(axis=1)
        solved[failed] = np.nan
        return solved

    def deletion_influence(self, deletion: Deletion) -> Floats:
        """Return what a jackknife puts in the place of the influence."""
        by_cause = [part.deletion_influence(deletion) for part in self._parts_with_covariates]
        return np.hstack(by_cause)

    def dependent_groups(self, person: Ints) -> Ints | None:
        """Return the tiny baseline strata that are deleted whole. The causes share them."""
        return self.parts[0].dependent_groups(person)

    def model_based(self) -> tuple[Floats, Floats]:
        """Return the whole-cohort covariance, with the causes independent, and the influence."""
        covariances, influences = zip(*(part.model_based() for part in self.parts), strict=True)
        return linalg.block_diag(*covariances), np.hstack(influences)

    @property
    def any_event(self) -> RiskSets:
        """The risk sets of all the causes together, with the rows in the study's order."""
        return self._any_event

    def knots(self, stratum: int) -> Floats:
        """Return a baseline stratum's times of any event."""
        return self._any_event.times[self._any_event.times_of_stratum(stratum)]

    def time_axis(self, x: Floats, stratum: int) -> TimeAxis:
        """Return the time axis of the cause, or of any event."""
        if self.cause is not None:
            return self._axes[self.cause](x, stratum)
        axes = [axis_of(x, stratum) for axis_of in self._axes]
        with_events = [axis for axis in axes if len(axis.knots)]
        earliest = min(with_events or axes, key=lambda axis: axis.supported[0])
        any_event = TimeAxis(self.knots(stratum), earliest.supported, earliest.end)
        n_events = np.array([part.likelihood.event_weight.sum() for part in self.parts])
        return event_free_axis(any_event, axes, n_events)

    def part_curve(
        self, j: int, x: Floats, stratum: int, times: Floats, after: float | None = None
    ) -> ModelCurve:
        """Return H_j, the curve of cause j's regression, as a function of all the coefficients."""
        columns = self.columns[j]
        curve = self.parts[j].curve(x[columns], stratum, times, after)
        gradient = np.zeros((len(times), len(x)))
        gradient[:, columns] = curve.gradient

        def replicate(weights: Floats, parameters: Floats) -> Floats:
            return curve.replicate(weights, parameters[:, columns])

        return ModelCurve(curve.values, replicate, curve.steps, gradient, self.influence)

    def only_of(self, j: int, X: Floats) -> Floats:
        """Return the covariates of cause j, with zeros in the place of the other causes'."""
        kept = np.zeros(X.shape)
        kept[:, self.columns[j]] = X[:, self.columns[j]]
        return kept

    def _part_hazards(self, X: Floats, stratum: Ints, times: Floats) -> list[Floats]:
        """Return each cause's H_j, as times by subjects."""
        return [
            part.cumulative_hazard(X[:, columns], stratum, times)
            for part, columns in zip(self.parts, self.columns, strict=True)
        ]

    def _minus_log_survival(self, hazards: Sequence[Floats]) -> Floats:
        """Return -log S, from each cause's H_j."""
        if self.subdistribution:
            total_incidence = -np.expm1(-np.array(hazards)).sum(axis=0)
            return as_hazard(total_incidence)
        return np.sum(hazards, axis=0)

    def cumulative_hazard(self, X: Floats, stratum: Ints, times: Floats) -> Floats:
        """Return the curves of the cause, or of any event, as times by subjects.

        `times` has one column. Only for any event may it have a column for each subject instead.
        """
        if self.cause is None:
            return self._minus_log_survival(self._part_hazards(X, stratum, times))
        if self.subdistribution:
            columns = self.columns[self.cause]
            return self.parts[self.cause].cumulative_hazard(X[:, columns], stratum, times)
        return as_hazard(self._cause_specific_incidence(self.cause, X, stratum, times[:, 0]))

    def _cause_specific_incidence(
        self, cause: int, X: Floats, stratum: Ints, times: Floats
    ) -> Floats:
        """Return a cause's incidence under cause-specific models, as times by subjects."""
        incidence = np.empty((len(times), len(X)))
        hazard_ratios = np.exp([X[:, columns] @ self.coef[columns] for columns in self.columns])
        for code in np.unique(stratum):
            steps = self._baseline_steps(code, times)
            people = np.flatnonzero(stratum == code)
            n_blocks = 1 + len(people) * len(steps.ends) // _ELEMENTS_AT_ONCE
            for block in np.array_split(people, n_blocks):
                by_step = incidence_of(steps.jumps(hazard_ratios[:, block]), cause, slopes=False)
                incidence[:, block] = by_step.incidence[steps.n_steps_passed]
        return incidence

    def _baseline_steps(self, stratum: int, times: Floats) -> PooledSteps:
        """Return the jumps of a baseline stratum's hazards, pooled if they are many."""
        knots = self.knots(stratum)
        origin = np.zeros((1, len(self.coef)))
        baselines = np.hstack(self._part_hazards(origin, np.array([stratum]), knots[:, None]))
        most_steps = POOLED_STEPS if len(knots) > _EXACT_UP_TO else _EXACT_UP_TO + 1
        return PooledSteps(knots, baselines, times, most_steps)

    def curve(self, x: Floats, stratum: int, times: Floats, after: float | None = None) -> Curve:
        """Return one subject's curve of the cause, or of any event, given no event by `after`."""
        if self.cause is None:
            return self._event_free_curve(x, stratum, times, after)
        if self.subdistribution:
            return self._subdistribution_curve(self.cause, x, stratum, times, after)
        hazards = [
            partial(self.part_curve, j, x, stratum, after=after) for j in range(len(self.parts))
        ]
        return incidence_curve(hazards, self.knots(stratum), self.cause, times)

    def _subdistribution_curve(
        self, cause: int, x: Floats, stratum: int, times: Floats, after: float | None
    ) -> Curve:
        """Return a cause's curve under Fine and Gray's models, given no event by `after`."""
        from_zero = self.part_curve(cause, x, stratum, times)
        if after is None or not (self.knots(stratum) <= after).any():
            return from_zero
        at_start = [
            self.part_curve(j, x, stratum, np.array([after])) for j in range(len(self.parts))
        ]

        def given_survival(hazard: Floats, *hazards_at_start: Floats) -> Floats:
            incidence_since = np.exp(-hazards_at_start[cause]) - np.exp(-hazard)
            return as_hazard(incidence_since * np.exp(self._minus_log_survival(hazards_at_start)))

        return SmoothFunction(given_survival, [from_zero, *at_start])

    def _event_free_curve(
        self, x: Floats, stratum: int, times: Floats, after: float | None
    ) -> Curve:
        """Return -log S, given no event by `after`."""
        if self.subdistribution and after is not None:
            from_zero = self._event_free_curve(x, stratum, times, after=None)
            at_start = self._event_free_curve(x, stratum, np.array([after]), after=None)
            return SmoothFunction(np.subtract, [from_zero, at_start])

        curves = [self.part_curve(j, x, stratum, times, after) for j in range(len(self.parts))]
        values = self._minus_log_survival([curve.values for curve in curves])
        terms: list[Term] = []
        leading: list[Term] = []
        gradient = np.zeros((len(times), len(x)))
        for curve in curves:
            # The derivative of -log S in H_j is 1, or for Fine and Gray (1 - F_j) / S.
            slope = np.ones(len(times))
            if self.subdistribution:
                slope = np.where(np.isfinite(values), np.exp(values - curve.values), 0.0)
            steps = curve.steps
            assert steps is not None and curve.gradient is not None
            combined = steps if isinstance(steps, CombinedSteps) else CombinedSteps.of(steps)
            scaled = combined.scaled(slope)
            terms += scaled.terms
            leading += scaled.leading
            gradient += slope[:, None] * curve.gradient

        def replicate(weights: Floats, parameters: Floats) -> Floats:
            hazards = [curve.replicate(weights, parameters) for curve in curves]
            return self._minus_log_survival(hazards)

        return ModelCurve(
            values, replicate, CombinedSteps(terms, leading), gradient, self.influence
        )
