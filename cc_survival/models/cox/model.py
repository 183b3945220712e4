"""The solved Cox model: its influence, refits and curves."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from cc_survival._arrays import Bools, Floats, Ints, weighted_gram
from cc_survival.models.cox.baseline import Breslow
from cc_survival.models.cox.deletion import deletion_influence
from cc_survival.models.cox.partial_likelihood import PartialLikelihood
from cc_survival.models.curves import ModelCurve
from cc_survival.models.protocols import Deletion, TimeAxis
from cc_survival.models.risk_sets.denominators import Denominators
from cc_survival.models.risk_sets.layout import CoxRows
from cc_survival.models.solvers.elastic_net import Penalty, maximize_penalized
from cc_survival.models.solvers.newton import Solution, invert, maximize, solve_block

# From this many entries of X on, several gradients cost less than one Hessian.
_LARGE = 30_000
WIDEST_LOG_RISK_RANGE = 15.0
# In a baseline stratum of this many people or fewer, their residuals are far from independent.
TINY_STRATUM = 10


class CoxModel:
    """A solved pseudo-likelihood. It meets `RegressionModel`.

    Parameters
    ----------
    likelihood : PartialLikelihood
    weights : ndarray
        The weights that `likelihood` was built with.
    scale : ndarray
        The spread of each covariate.
    count, sampled_at_random : ndarray
        For each row of the data, as `RiskSets.time_axis` takes them.
    penalty : Penalty, optional
    subcohort_variance : bool
        Whether the model-based variance is that of the estimator with the baseline's risk sets.
    """

    def __init__(
        self,
        likelihood: PartialLikelihood,
        weights: Floats,
        scale: Floats,
        count: Floats,
        sampled_at_random: Bools,
        penalty: Penalty | None = None,
        subcohort_variance: bool = False,
    ) -> None:
        self.likelihood, self.rows, self.weights = likelihood, likelihood.rows, weights
        self.scale, self.penalty = scale, penalty
        self._count, self._sampled_at_random = count, sampled_at_random
        self._subcohort_variance = subcohort_variance
        self.solution = self._solve(likelihood, self._start())
        if self._loses_precision():
            self.rows = replace(
                self.rows, denominators=self.rows.denominators.without_subtraction()
            )
            self.likelihood = PartialLikelihood(self.rows, weights)
            self.solution = self._solve(self.likelihood, np.zeros(len(scale)))
        self.coef = self.solution.point

    def _loses_precision(self) -> bool:
        """Tell whether rows leave the risk sets, and subtracting them may have spoilt the fit."""
        sums = self.rows.denominators
        if not (sums.risk_sets.intervals.start.any() or sums.segments):
            return False
        spread = np.ptp(self.rows.X @ self.solution.point)
        return not self.solution.converged or spread > WIDEST_LOG_RISK_RANGE

    def _start(self) -> Floats:
        """Return zeros or, for a large problem, the answer as far as gradients alone find it."""
        zeros = np.zeros(len(self.scale))
        if self.penalty is not None or self.rows.X.size < _LARGE:
            return zeros

        def score(coef: Floats) -> Floats:
            return self.likelihood.score(coef[:, 0])[:, None]

        inverse = invert(self.likelihood.information(zeros))
        return np.nan_to_num(solve_block(lambda _: score, 1, zeros, inverse, 1e-14)[0])

    def _solve(
        self, likelihood: PartialLikelihood, start: Floats, weights: Floats | None = None
    ) -> Solution:
        if not len(start):
            return Solution(start, np.zeros(0, dtype=bool))
        if self.penalty is None:
            return maximize(likelihood.derivatives, start, self.scale)
        penalty = self.penalty if weights is None else self.penalty.under(weights)
        return maximize_penalized(likelihood.derivatives, start, self.scale, penalty)

    def _inverse_curvature(self, information: Floats) -> Floats:
        if self.penalty is None:
            return invert(information)
        # A small change of the weights leaves the lasso's zeros where they are.
        kept = np.flatnonzero((self.coef != 0) | (self.penalty.lasso == 0))
        free, inverse = np.ix_(kept, kept), np.zeros_like(information)
        inverse[free] = invert((information + np.diag(self.penalty.ridge))[free])
        return inverse

    def _score_influence(self, likelihood: PartialLikelihood, coef: Floats) -> Floats:
        influence = likelihood.score_influence(coef)
        if self.penalty is not None and (spread := self.penalty.spread) is not None:
            influence[spread.slot] -= self.penalty.slope_influence(coef)
        return influence

    @cached_property
    def bread(self) -> Floats:
        """The inverse of the (penalised) information."""
        return self._inverse_curvature(self.likelihood.information(self.coef))

    @cached_property
    def _influence(self) -> Floats:
        return self._score_influence(self.likelihood, self.coef) @ self.bread

    @cached_property
    def baseline(self) -> Breslow:
        """The baseline hazard, at covariates of zero."""
        return Breslow(self.rows, self.weights, np.exp(self.rows.X @ self.coef))

    @property
    def n_parameters(self) -> int:
        """The length of a row of `refit`."""
        return len(self.coef)

    def influence(self) -> Floats:
        """Return the derivative of `coef` with respect to each weight."""
        return self._influence

    def score_influence(self, time: Floats) -> Floats:
        """Return the derivative of the score, with each event's part multiplied by its `time`."""
        return self.likelihood.score_influence(self.coef, time)

    def deletion_influence(self, deletion: Deletion) -> Floats:
        """Return what a jackknife puts in the place of the influence."""
        scores = self._score_influence(self.likelihood, self.coef)
        return deletion_influence(self.likelihood, self.coef, scores, self.bread, deletion)

    def dependent_groups(self, person: Ints) -> Ints | None:
        """Return, for each slot, its person's matched set or tiny baseline stratum, or -1."""
        sets = self.rows.denominators.risk_sets
        stratum, owner = sets.comparison_group, person[self.rows.risk_slot]
        if not stratum.any():
            return None
        count, home = np.zeros((2, int(person.max()) + 1), dtype=np.intp)
        count[owner], home[owner] = self._count[self.rows.source], stratum
        tiny = np.bincount(home, count, stratum.max() + 1) <= TINY_STRATUM
        tiny |= sets.are_matched
        tiny[stratum[np.isin(owner, owner[stratum != home[owner]])]] = False  # people move on
        return np.where(tiny[home], home, -1)[person] if tiny.any() else None

    def model_based(self) -> tuple[Floats, Floats]:
        """Return the inverse information, and the influence to go with it."""
        likelihood, coef = self.likelihood, self.coef
        if self._subcohort_variance:
            plain = Denominators(self.rows.denominators.risk_sets, efron=False)
            rows = replace(self.rows, denominators=plain, risk_slot=self.rows.baseline_slot)
            likelihood = PartialLikelihood(rows, self.weights)
            coef = self._solve(likelihood, coef).point
        information = likelihood.information(coef)
        bread = self._inverse_curvature(information)
        scores = self._score_influence(likelihood, coef)
        if self.penalty is not None and (spread := self.penalty.spread) is not None:
            # The whole cohort would estimate the penalty's scale too.
            weights, own = self.weights[spread.slot], scores[spread.slot]
            fixed = own + self.penalty.slope_influence(coef)
            information = information + weighted_gram(own, weights) - weighted_gram(fixed, weights)
        return bread @ information @ bread, scores @ bread

    def refit(self, weights: Floats) -> Floats:
        """Return the coefficients for each column of `weights`, with NaN where a fit fails."""
        size = weights.shape[1]
        solved = np.full((size, len(self.coef)), np.nan)
        if self.penalty is None and self.solution.converged:
            solved = solve_block(
                lambda columns: PartialLikelihood(self.rows, weights.take(columns, axis=1)).score,
                size,
                self.coef,
                self.bread,
            )
        for column in np.flatnonzero(np.isnan(solved[:, 0])):
            own = weights[:, column]
            solution = self._solve(PartialLikelihood(self.rows, own), self.coef, own)
            if solution.converged:
                solved[column] = solution.point
        return solved

    def cumulative_hazard(self, X: Floats, stratum: Ints, times: Floats) -> Floats:
        """Return times by subjects. `times` has one column, or one for each subject."""
        relative_risk = np.exp(X @ self.coef)
        if not stratum.any():
            return self.baseline.cumulative(0, times) * relative_risk
        hazard = np.empty((len(times), len(X)))
        for code in np.unique(stratum):
            own = stratum == code
            times_of_stratum = times if times.shape[1] == 1 else times[:, own]
            hazard[:, own] = self.baseline.cumulative(code, times_of_stratum) * relative_risk[own]
        return hazard

    def curve(
        self, x: Floats, stratum: int, times: Floats, after: float | None = None
    ) -> ModelCurve:
        """Return one subject's cumulative hazard, counted from `after` if that is given."""
        rows: CoxRows = self.rows
        relative_risk = float(np.exp(x @ self.coef))
        values = relative_risk * self.baseline.cumulative(stratum, times, after)

        def replicate(weights: Floats, coef: Floats) -> Floats:
            baseline = Breslow(rows, weights, np.exp(rows.X @ coef.T))
            return baseline.cumulative(stratum, times, after) * np.exp(coef @ x)

        return ModelCurve(
            values,
            replicate,
            self.baseline.steps(stratum, times, after, relative_risk, self._count),
            np.outer(values, x) - relative_risk * self.baseline.drift(stratum, times, after),
            self.influence,
        )

    def time_axis(self, x: Floats, stratum: int) -> TimeAxis:
        """Return the time axis of the subject's stratum."""
        sets, source = self.rows.denominators.risk_sets, self.rows.source
        return sets.time_axis(stratum, self._count[source], self._sampled_at_random[source])
