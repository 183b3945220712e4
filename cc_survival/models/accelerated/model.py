"""The accelerated hazards model at a root of its estimating function (Ding et al. 2018)."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from cc_survival._arrays import Bools, Floats, Ints
from cc_survival.models.accelerated.time_scale import (
    FULL_REACH,
    LOG_RANK,
    Root,
    StretchedData,
    profile_block,
    trends,
)
from cc_survival.models.cox.baseline import Breslow
from cc_survival.models.cox.deletion import deletion_influence
from cc_survival.models.cox.partial_likelihood import PartialLikelihood
from cc_survival.models.curves import ModelCurve
from cc_survival.models.protocols import Deletion, TimeAxis
from cc_survival.models.risk_sets.layout import CoxRows
from cc_survival.models.risk_sets.sets import RiskSets
from cc_survival.models.solvers.newton import invert

# Normal scores in place of random draws, so that standard errors need no seed. They are in
# standard errors, and wide enough that the slope is the one across a whole confidence interval.
_PERTURBATIONS = 1.5 * ndtri((np.arange(12) + 0.5) / 12)
_SPREAD_LIMITS = (1e-3, 0.5)
_STEPS_PER_SPREAD = 4
# A stretched time must not round to just before the jump that it came from.
_ROUNDING = 1 + 1e-12


def _as_cox(coef: Floats) -> Floats:
    return np.append(-coef[0], coef[1:])


class AcceleratedHazardsModel:
    """The fit. `coef` is the log time-scale factor, then the log hazard ratios.

    It meets `RegressionModel`.

    Parameters
    ----------
    data : StretchedData
    weights : ndarray
    root : Root
    covariance_of : callable
        Gives the design's covariance for an influence matrix.
    count, sampled_at_random : ndarray
        For each row of the data, as `RiskSets.time_axis` takes them.
    """

    def __init__(
        self,
        data: StretchedData,
        weights: Floats,
        root: Root,
        covariance_of: Callable[[Floats], Floats],
        count: Floats,
        sampled_at_random: Bools,
    ) -> None:
        self.data, self.weights, self._count, self._sampled_at_random = (
            data,
            weights,
            count,
            sampled_at_random,
        )
        self.coef, self.shape = np.append(root.point.theta, root.point.coef), root.shape
        self.likelihood = PartialLikelihood(data.rows(self.coef[0]), weights)
        self._information, score_influence = self._moments()
        self._inverse_of_others = invert(self._information[1:, 1:])
        profiled = np.append(1.0, -self._inverse_of_others @ self._information[0, 1:])
        score_variance = float(profiled @ covariance_of(score_influence) @ profiled)
        # Perturb theta by about its standard error: less, and the steps of the score drown its
        # slope. The first guess of that error comes from the bracket, the second from the slope.
        slope = root.rough_slope
        for _ in range(2):
            self.spread = float(np.clip(np.sqrt(score_variance) / abs(slope), *_SPREAD_LIMITS))
            of_theta = self._least_squares_slope(self._score)
            slope = profiled @ of_theta
        self._rising = slope > 0
        self._bread = np.linalg.inv(np.column_stack([-of_theta, self._information[:, 1:]]))
        self._influence = score_influence @ self._bread.T

    @property
    def is_log_rank(self) -> bool:
        """Whether the estimating function weights all times alike, as the paper's does."""
        return np.array_equal(self.shape, LOG_RANK)

    def _factor(self, rows: CoxRows, coef: Floats) -> Floats:
        """Return each event's weight in the treatment's score."""
        if self.is_log_rank:
            return np.ones(len(rows.event_slot))
        return trends(PartialLikelihood(rows, self.weights), _as_cox(coef)) @ self.shape

    def _moments(self) -> tuple[Floats, Floats]:
        """Return the information and the score's influence, the treatment's part weighted."""
        likelihood, coef = self.likelihood, _as_cox(self.coef)
        information, influence = likelihood.information(coef), likelihood.score_influence(coef)
        if not self.is_log_rank:
            factor, information = self._factor(likelihood.rows, self.coef), information.copy()
            information[0] = information[:, 0] = likelihood.information(coef, factor)[0]
            information[0, 0] = likelihood.information(coef, factor**2)[0, 0]
            influence[:, 0] = likelihood.score_influence(coef, factor)[:, 0]
        return information, influence

    def _least_squares_slope(self, function: Callable[[Floats], Floats]) -> Floats:
        """Differentiate a step function of theta by regression (Zeng and Lin 2008)."""
        shifts = self.spread * _PERTURBATIONS
        moved = (np.append(self.coef[0] + shift, self.coef[1:]) for shift in shifts)
        return sum(s * function(coef) for s, coef in zip(shifts, moved, strict=True)) / (
            shifts @ shifts
        )

    def _score(self, coef: Floats) -> Floats:
        likelihood = PartialLikelihood(self.data.rows(coef[0]), self.weights)
        score = likelihood.score(_as_cox(coef))
        if not self.is_log_rank:
            weighted = likelihood.weighted_in_time(self._factor(likelihood.rows, coef))
            score[0] = weighted.score(_as_cox(coef))[0]
        return score

    @property
    def bread(self) -> Floats:
        """What turns a change of the score into one of the coefficients."""
        return self._bread

    @property
    def n_parameters(self) -> int:
        """The length of a row of `refit`."""
        return len(self.coef)

    def influence(self) -> Floats:
        """Return the derivative of `coef` with respect to each weight."""
        return self._influence

    def deletion_influence(self, deletion: Deletion) -> Floats:
        """Return what a jackknife puts in the place of the influence.

        One deletion moves a step function's root erratically, so the score's change is taken
        on the fitted clock, and the step is made along the smoothed slope.
        """
        coef = _as_cox(self.coef)
        information = self.likelihood.information(coef)
        scores = self.likelihood.score_influence(coef)
        steps = deletion_influence(self.likelihood, coef, scores, invert(information), deletion)
        changes = steps @ information
        if not self.is_log_rank:  # weights of both signs belong to no likelihood: stay linear
            changes[:, 0] = self._moments()[1][:, 0]
        return changes @ self._bread.T

    def dependent_groups(self, person: Ints) -> None:
        """Return None: people can be deleted one at a time."""

    def model_based(self) -> tuple[Floats, Floats]:
        """Return the sandwich about the Cox information, and the influence to go with it."""
        return self._bread @ self._information @ self._bread.T, self._influence

    def refit(self, weights: Floats) -> Floats:
        """Return the coefficients for each column of `weights`, or NaN where there is no root.

        All columns walk from the fit along one grid, on which they share their risk sets. Each
        root is interpolated within a step of a quarter of a standard error.
        """
        theta, others = self.coef[0], self.coef[1:]
        solved = np.full((weights.shape[1], len(self.coef)), np.nan)

        def profile(position: float, columns: Ints | slice) -> Floats:
            rows = self.data.rows(position)
            factor = self._factor(rows, np.append(position, others))
            return profile_block(
                rows, weights[:, columns], position, others, self._inverse_of_others, factor
            )

        at_fit = profile(theta, slice(None))
        step = self.spread / _STEPS_PER_SPREAD
        for direction in (1, -1):
            root_is_above = (at_fit[:, 0] < 0) == self._rising
            columns = np.flatnonzero((root_is_above == (direction > 0)) & np.isfinite(at_fit[:, 0]))
            before, position = at_fit[columns], theta
            while len(columns) and abs(position) < FULL_REACH:
                position += direction * step
                now = profile(position, columns)
                crossed = now[:, 0] * before[:, 0] <= 0
                back = (now[crossed, 0] / (now[crossed, 0] - before[crossed, 0]))[:, None]
                solved[columns[crossed]] = now[crossed] + back * (before[crossed] - now[crossed])
                solved[columns[crossed], 0] = position - direction * step * back[:, 0]
                going = ~crossed & np.isfinite(now[:, 0])
                columns, before = columns[going], now[going]
        return solved

    def _breslow(self, coef: Floats, weights: Floats) -> Breslow:
        rows = self.data.rows(coef[0])
        return Breslow(rows, weights, np.exp(rows.X @ _as_cox(coef)))

    @cached_property
    def baseline(self) -> Breslow:
        """The baseline hazard: of the untreated, at covariates of zero."""
        return self._breslow(self.coef, self.weights)

    def cumulative_hazard(self, X: Floats, stratum: Ints, times: Floats) -> Floats:
        """Return times by subjects. `times` has one column, or one for each subject."""
        untreated = self.baseline.cumulative(0, times * _ROUNDING)
        treated = self.baseline.cumulative(0, times * np.exp(self.coef[0]) * _ROUNDING)
        return np.where(X[:, 0] == 1, treated, untreated) * np.exp((X * _as_cox(self.coef)).sum(1))

    def curve(
        self, x: Floats, stratum: int, times: Floats, after: float | None = None
    ) -> ModelCurve:
        """Return one subject's cumulative hazard, counted from `after` if that is given."""

        def window(coef: Floats) -> tuple[int, Floats, float | None]:
            stretch = np.exp(coef[0] * x[0]) * _ROUNDING
            return 0, times * stretch, None if after is None else after * stretch

        def hazard(coef: Floats, weights: Floats = self.weights) -> Floats:
            return self._breslow(coef, weights).cumulative(*window(coef)) * np.exp(
                x @ _as_cox(coef)
            )

        def replicate(weights: Floats, coefs: Floats) -> Floats:
            return np.column_stack([hazard(*own) for own in zip(coefs, weights.T, strict=True)])

        values, relative_risk = hazard(self.coef), float(np.exp(x @ _as_cox(self.coef)))
        gradient = np.outer(values, x) - relative_risk * self.baseline.drift(*window(self.coef))
        gradient[:, 0] = self._least_squares_slope(hazard)
        steps = self.baseline.steps(*window(self.coef), relative_risk, self._count)
        # A least-squares slope's squared error falls only as the root of the events. The factor
        # is chosen by measured coverage.
        freedom = 4 * np.sqrt(self._count @ self.data.event)
        return ModelCurve(values, replicate, steps, gradient, self.influence, None, freedom)

    def time_axis(self, x: Floats, stratum: int) -> TimeAxis:
        """Return an arm's time axis: both arms' events on its clock, over its own follow-up."""
        data, arm = self.data, int(x[0])
        by_arm = RiskSets(data.exit, data.event, data.entry, data.X[:, 0].astype(np.intp))
        own = by_arm.time_axis(arm, self._count, self._sampled_at_random)
        other = by_arm.times[by_arm.times_of_stratum(1 - arm)] * np.exp(
            self.coef[0] * (1 - 2 * arm)
        )
        return replace(own, knots=np.union1d(own.knots, other[other <= own.end]))
