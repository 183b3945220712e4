"""From a study to an accelerated hazards model, by a search for its time scale.

For each log time-scale factor ``theta``, the treated arm's times are multiplied by ``exp(theta)``
and the other coefficients are fitted. What is left is the treatment's score as a function of
``theta``, called the profile. The estimate is a root of it (Ding et al. 2018, section 2.2).

The paper's score has log-rank weights, which are constant in time. If that has no root, or its Wald
interval misrepresents what the data allow, ``method="ipw"`` tries weights that vary with time.
"""

from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd
from lifelines.exceptions import ConvergenceError
from scipy.special import ndtri

from cc_survival._arrays import Floats
from cc_survival._threads import blas_threads_for
from cc_survival._types import ColumnName
from cc_survival.designs.study import Study
from cc_survival.fits.accelerated import NOT_IDENTIFIED, AcceleratedFit
from cc_survival.fits.analysis import Analysis, ModelSettings
from cc_survival.fits.findings import Log
from cc_survival.fitters.steps import Problem, choose_estimator
from cc_survival.formulas.terms import Formula
from cc_survival.inputs.columns import distinct
from cc_survival.inputs.frames import column
from cc_survival.models.accelerated.identification import (
    Ranges,
    efficient_shape,
    find_roots,
    misrepresents,
    unrejected,
)
from cc_survival.models.accelerated.model import AcceleratedHazardsModel
from cc_survival.models.accelerated.time_scale import (
    LOG_RANK,
    MAX_THETA,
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
    """The accelerated hazards fitter's options, and how a study is fitted under them.

    The fields are the parameters of `CaseCohortAcceleratedHazardsFitter`.
    """

    treatment: ColumnName
    method: str
    ties: str

    def complete_terms(self, analysis: Analysis, study: Study) -> Formula:
        """Return the terms, with the treatment first."""
        formula = super().complete_terms(analysis, study)
        assert isinstance(formula, Formula)
        treatment = self.treatment
        columns = study.frame.columns
        if (
            isinstance(treatment, int)
            and treatment not in columns
            and 0 <= treatment < len(columns)
        ):
            treatment = columns[treatment]  # it was a position, not a name
        return formula.with_treatment(treatment)

    def estimator(self, analysis: Analysis, study: Study) -> Estimator:
        """Return the estimator, if the design and the strategy justify it."""
        return choose_estimator(analysis, study, self.method, OFFERED_METHODS)

    def solve(
        self, analysis: Analysis, study: Study, estimator: Estimator, log: Log, show_progress: bool
    ) -> AcceleratedFit:
        """Encode the study's covariates, search for the time scale, and return the fit."""
        _refuse_changing_treatment(study, analysis.formulas[0].treatment)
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
        # Each arm's curve steps at the events of both arms, put on its own clock.
        step_times = [model.time_axis(np.array([arm]), 0).knots for arm in (0, 1)]
        not_converged = tuple(compress(problem.names[1:], solution.root.point.unsettled))
        return AcceleratedFit(
            analysis,
            model,
            weighting,
            uncertainty,
            problem.encoding,
            problem.rows,
            np.concatenate([study.follow_up.duration, *step_times]),
            self.method,
            self.ties,
            profile,
            solution.confidence_set,
            not_converged,
        )


def _refuse_changing_treatment(study: Study, treatment: ColumnName | None) -> None:
    """Refuse a treatment that differs between a person's start-stop rows.

    The model runs each person's clock at one speed from time zero. After a switch, h0(t exp(b1))
    would jump to where the clock would be had the person always been treated.
    """
    if len(study.person) == len(study.sample):
        return
    # A missing value is not a change: the rows that an estimator skips may have gaps.
    codes, _ = distinct(column(study.frame, treatment, "treatment"))
    is_known = codes >= 0
    n_values = pd.Series(codes[is_known]).groupby(study.person[is_known]).nunique()
    n_changing = int((n_values > 1).sum())
    if n_changing:
        raise ValueError(
            f"The treatment {treatment!r} changes between the rows of {n_changing} of the sampled "
            "people. It sets the speed of a person's clock from time zero, so the model has no "
            "meaning for a switch. Give the treatment at time zero on every row, and put any later "
            "change in the formula as a column of its own; or use CaseCohortCoxFitter."
        )


class _Solution(NamedTuple):
    """A root of the profile, the model there, and the log time scales that are not rejected.

    It is `doubtful` if the Wald interval misrepresents that `confidence_set`.
    """

    root: Root
    model: AcceleratedHazardsModel
    confidence_set: Ranges
    doubtful: bool


def _solve_time_scale(
    problem: Problem, layout: Layout, weighting: Weighting, alpha: float, may_reweight: bool
) -> tuple[_Solution, pd.DataFrame]:
    """Return the solution, and the profile that the search traced."""
    weights = weighting.weights
    data = _identifiable_data(problem, layout, weights)
    sample = problem.study.sample
    person = problem.study.person
    covariance_of = weighting.for_comparisons().noise().covariance
    profile = Profile(data, weights, problem.scale, covariance_of)

    def solve(shape: Floats) -> _Solution | None:
        """Solve the score whose weights have this `shape` in time, if it has a root."""
        roots = find_roots(profile, shape)
        if not roots:
            return None
        model = AcceleratedHazardsModel(
            data,
            weights,
            roots[0],
            covariance_of,
            sample.count[person],
            sample.sampled_at_random[person],
        )
        thetas = np.array([root.point.theta for root in roots])
        confidence_set = unrejected(profile, shape, thetas, alpha)
        standard_error = np.sqrt(covariance_of(model.influence())[0, 0])
        half_width = ndtri(1 - alpha / 2) * standard_error
        doubtful = misrepresents(model.coef[0], half_width, confidence_set)
        return _Solution(roots[0], model, confidence_set, doubtful)

    solution = solve(LOG_RANK)
    if may_reweight and (solution is None or solution.doubtful):
        shape = efficient_shape(profile)
        reweighted = None if shape is None else solve(shape)
        if reweighted is not None and not reweighted.doubtful:
            solution = reweighted
    if solution is None:
        raise ConvergenceError(
            f"The estimating function of {problem.names[0]!r} has no root for time-scale factors "
            f"from 1/{np.exp(MAX_THETA):.0f} to {np.exp(MAX_THETA):.0f}, so no change of time "
            f"scale makes the arms' hazards agree. {NOT_IDENTIFIED}"
        )
    return solution, _profile_table(profile, solution.root.shape)


def _profile_table(profile: Profile, shape: Floats) -> pd.DataFrame:
    """Return the score, its z and the misfit at each log time scale that the search tried."""
    points = [profile.points[theta] for theta in sorted(profile.points)]
    return pd.DataFrame(
        [(shape @ point.scores, point.z(shape), point.misfit) for point in points],
        index=pd.Index([point.theta for point in points], name="coef"),
        columns=["score", "z", "misfit"],
    )


def _identifiable_data(problem: Problem, layout: Layout, weights: Floats) -> StretchedData:
    """Return the data of the search, having refused an arm with no events and collinear terms."""
    names = problem.names
    outcome = problem.study.follow_up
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
