"""From a study to an accelerated hazards model, by a search for its time scale."""

from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from lifelines.exceptions import ConvergenceError
from scipy.special import ndtri

from cc_survival._arrays import Floats
from cc_survival._threads import blas_threads_for
from cc_survival.designs.study import Study
from cc_survival.fits.accelerated import NOT_IDENTIFIED, AcceleratedFit
from cc_survival.fits.analysis import Analysis, ModelSettings
from cc_survival.fits.findings import Log
from cc_survival.fitters.steps import Problem, choose_estimator
from cc_survival.formulas.terms import Formula
from cc_survival.models.accelerated.identification import (
    Ranges,
    efficient_shape,
    find_roots,
    misrepresents,
    unrejected,
)
from cc_survival.models.accelerated.model import AcceleratedHazardsModel
from cc_survival.models.accelerated.time_scale import (
    FULL_REACH,
    LOG_RANK,
    Profile,
    Root,
    StretchedData,
)
from cc_survival.models.cox.partial_likelihood import PartialLikelihood
from cc_survival.models.risk_sets.layout import Layout
from cc_survival.variance.strategy import estimate_uncertainty
from cc_survival.variance.streams import Stream, generator
from cc_survival.weights.estimators import Estimator
from cc_survival.weights.weighting import Weighting

OFFERED_METHODS = ("ipw", "prentice", "self-prentice")


@dataclass(frozen=True)
class AcceleratedSettings(ModelSettings):
    """The accelerated hazards fitter's options, and how a study is fitted under them."""

    treatment: Any
    method: str
    ties: str

    def complete_terms(self, analysis: Analysis, study: Study) -> Formula:
        """Return the terms, with the treatment first."""
        formula = super().complete_terms(analysis, study)
        assert isinstance(formula, Formula)
        name, columns = self.treatment, study.frame.columns
        by_position = isinstance(name, int) and name not in columns and 0 <= name < len(columns)
        return formula.with_treatment(columns[name] if by_position else name)

    def estimator(self, analysis: Analysis, study: Study) -> Estimator:
        """Return the estimator, if the design and the strategy justify it."""
        return choose_estimator(analysis, study, self.method, OFFERED_METHODS)

    def solve(
        self, analysis: Analysis, study: Study, estimator: Estimator, log: Log, show_progress: bool
    ) -> AcceleratedFit:
        """Return the fit."""
        study = study.as_read_by(estimator)
        problem = Problem.encode(analysis, study, log)
        rng = generator(analysis.seed, Stream.MODEL)
        layout = estimator.layout(study.sample_follow_up, self.ties, rng)
        weighting = estimator.weighting()
        with blas_threads_for(*problem.X.shape):
            solution, profile = _solve_time_scale(
                problem, layout, weighting, analysis.alpha, may_reweight=self.method == "ipw"
            )
            model = solution.model
            uncertainty = estimate_uncertainty(
                analysis.strategy, model, weighting, analysis.seed, show_progress
            )
        knots = [model.time_axis(np.array([arm]), 0).knots for arm in (0, 1)]
        return AcceleratedFit(
            analysis,
            model,
            weighting,
            uncertainty,
            problem.encoding,
            problem.rows,
            np.concatenate([study.follow_up.duration, *knots]),
            self.method,
            self.ties,
            profile,
            solution.ranges,
            tuple(compress(problem.names[1:], solution.root.point.unsettled)),
        )


class _Solution(NamedTuple):
    root: Root
    model: AcceleratedHazardsModel
    ranges: Ranges
    doubtful: bool


def _solve_time_scale(
    problem: Problem, layout: Layout, weighting: Weighting, alpha: float, may_reweight: bool
) -> tuple[_Solution, pd.DataFrame]:
    """Return the solution, and the profile that the search traced."""
    data, weights = _identifiable(problem, layout, weighting.weights), weighting.weights
    sample, person = problem.study.sample, problem.study.person
    covariance_of = weighting.for_comparisons().noise().covariance
    profile = Profile(data, weights, problem.scale, covariance_of)

    def solve(shape: Floats) -> _Solution | None:
        if not (roots := find_roots(profile, shape)):
            return None
        model = AcceleratedHazardsModel(
            data,
            weights,
            roots[0],
            covariance_of,
            sample.count[person],
            sample.sampled_at_random[person],
        )
        ranges = unrejected(profile, shape, np.array([own.point.theta for own in roots]), alpha)
        half_width = ndtri(1 - alpha / 2) * np.sqrt(covariance_of(model.influence())[0, 0])
        return _Solution(roots[0], model, ranges, misrepresents(model.coef[0], half_width, ranges))

    found = solve(LOG_RANK)
    if may_reweight and (found is None or found.doubtful):
        shape = efficient_shape(profile)
        weighted = None if shape is None else solve(shape)
        found = found if weighted is None or weighted.doubtful else weighted
    if found is None:
        raise ConvergenceError(
            f"The estimating function of {problem.names[0]!r} has no root for time-scale factors "
            f"from 1/{np.exp(FULL_REACH):.0f} to {np.exp(FULL_REACH):.0f}, so no change of time "
            f"scale makes the arms' hazards agree. {NOT_IDENTIFIED}"
        )
    points, shape = [profile.points[theta] for theta in sorted(profile.points)], found.root.shape
    table = pd.DataFrame(
        [(shape @ point.scores, point.z(shape), point.misfit) for point in points],
        pd.Index([point.theta for point in points], name="coef"),
        ["score", "z", "misfit"],
    )
    return found, table


def _identifiable(problem: Problem, layout: Layout, weights: Floats) -> StretchedData:
    names, outcome = problem.names, problem.study.follow_up
    for arm in (0, 1):
        if not outcome.event[problem.X[:, 0] == arm].any():
            raise ValueError(
                f"The arm with {names[0]!r} = {arm} has no events, so there is no hazard whose "
                "time scale could be compared. Describe the arms with Kaplan-Meier curves."
            )
    data = StretchedData(layout, problem.X, outcome.duration, outcome.event, outcome.entry)
    unstretched = PartialLikelihood(data.rows(0.0), weights)
    problem.refuse_collinear(unstretched.information(np.zeros(len(names))))
    return data
