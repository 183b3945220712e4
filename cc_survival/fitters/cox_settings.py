"""From a study to a solved Cox model: for the fitter, for each cause, and for a scan."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cc_survival._arrays import Floats
from cc_survival._threads import blas_threads_for
from cc_survival.designs.study import Study
from cc_survival.fits.analysis import Analysis, ModelSettings
from cc_survival.fits.cox import CoxFit
from cc_survival.fits.findings import Log
from cc_survival.fitters.steps import (
    Problem,
    choose_estimator,
)
from cc_survival.models.cox.model import CoxModel
from cc_survival.models.cox.partial_likelihood import PartialLikelihood
from cc_survival.models.risk_sets.layout import CoxRows, Layout
from cc_survival.models.solvers.elastic_net import Penalty, Spread
from cc_survival.variance.strategy import estimate_uncertainty
from cc_survival.variance.streams import Stream, generator
from cc_survival.weights.estimators import METHODS, Estimator
from cc_survival.weights.follow_up import FollowUp
from cc_survival.weights.weighting import Weighting


@dataclass(frozen=True)
class CoxSettings(ModelSettings):
    """The Cox fitter's options, and how a study is fitted under them."""

    method: str
    ties: str
    time_varying: bool = False
    penalizer: Any = 0.0
    l1_ratio: float = 0.0

    def estimator(self, analysis: Analysis, study: Study) -> Estimator:
        """Return the estimator, if the design and the strategy justify it."""
        # This comes first, since no other method would do without a size either.
        if np.any(np.asarray(self.penalizer) != 0) and not self.time_varying:
            study.sample.require_size("A penalty")
        return choose_estimator(analysis, study, self.method, tuple(METHODS), self.time_varying)

    def lay_out(
        self, estimator: Estimator, follow_up: FollowUp, X: Floats, stratum: Floats, seed: int
    ) -> tuple[Layout, CoxRows, Weighting]:
        """Return the rows of the likelihood, and their weights."""
        layout = estimator.layout(follow_up, self.ties, generator(seed, Stream.MODEL))
        outcome = follow_up.rows
        rows = layout.rows(X, outcome.duration, outcome.event, outcome.entry, stratum)
        return layout, rows, estimator.weighting(rows)

    def solve(
        self, analysis: Analysis, study: Study, estimator: Estimator, log: Log, show_progress: bool
    ) -> CoxFit:
        """Return the fit."""
        problem = Problem.encode(analysis, study.as_read_by(estimator), log)
        problem.require_covariates("CaseCohortKaplanMeierFitter")
        return self.fit_problem(problem, estimator, analysis, show_progress)

    def fit_problem(
        self,
        problem: Problem,
        estimator: Estimator,
        analysis: Analysis,
        show_progress: bool = False,
    ) -> CoxFit:
        """Fit covariates that are already encoded."""
        with blas_threads_for(*problem.X.shape):
            follow_up = problem.study.sample_follow_up
            layout, rows, weighting = self.lay_out(
                estimator, follow_up, problem.X, problem.baseline_stratum, analysis.seed
            )
            model = self.maximize(problem, layout, rows, weighting.weights)
            uncertainty = estimate_uncertainty(
                analysis.strategy, model, weighting, analysis.seed, show_progress
            )
        options = {"penalizer": self.penalizer, "l1_ratio": self.l1_ratio}
        return CoxFit(
            analysis,
            model,
            weighting,
            uncertainty,
            problem.encoding,
            problem.rows,
            follow_up.rows.duration.copy(),
            estimator.name,
            self.ties,
            {} if model.penalty is None else options,
        )

    def takes_subcohort_variance(self, layout: Layout) -> bool:
        """Tell whether the model-based variance leaves the case out of its own risk set.

        R's cch does that for Prentice's and Borgan's third estimator, after their papers.
        """
        return layout.slot_at_event is not None and self.method != "barlow"

    def _penalty(
        self, problem: Problem, scale: Floats, layout: Layout, weights: Floats
    ) -> Penalty | None:
        strength = np.asarray(self.penalizer)
        valid = strength.dtype.kind in "fiu" and strength.shape in ((), scale.shape)
        if not valid or not (np.isfinite(strength) & (strength >= 0)).all():
            raise ValueError(
                f"penalizer must be a non-negative number, or one for each of the {len(scale)} "
                f"coefficients; got {self.penalizer!r}."
            )
        if not strength.any():
            return None
        # lifelines penalises standardised coefficients, in proportion to the number of people.
        # Here that is the cohort's, so that the sample estimates the cohort's penalised fit.
        study, last = problem.study, np.flatnonzero(problem.rows.weights)
        strength = strength * study.sample.weights.sum()
        slot = np.where(study.follow_up.event, layout.event_slot, layout.risk_slot)[last]
        return Penalty(
            strength * self.l1_ratio * scale,
            strength * (1 - self.l1_ratio) * scale**2,
            Spread(problem.X[last], problem.rows.weights[last], slot, weights[slot]),
        )

    def maximize(
        self, problem: Problem, layout: Layout, rows: CoxRows, weights: Floats
    ) -> CoxModel:
        """Return the model, having refused covariates that the data cannot tell apart."""
        study = problem.study
        sample = study.sample
        likelihood = PartialLikelihood(rows, weights)
        scale = np.where(problem.scale > 0, problem.scale, 1.0)
        penalty = self._penalty(problem, scale, layout, weights)
        free = np.flatnonzero(np.broadcast_to(np.asarray(self.penalizer) == 0, scale.shape))
        if len(free):  # a penalty settles what the data cannot
            information = likelihood.information(np.zeros(len(scale)))
            problem.refuse_collinear(information[np.ix_(free, free)], free)
        return CoxModel(
            likelihood,
            weights,
            scale,
            sample.count[study.person],
            sample.sampled_at_random[study.person],
            penalty,
            self.takes_subcohort_variance(layout),
        )
