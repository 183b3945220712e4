"""From a study to a regression for each cause.

Each cause first gets a Cox model in which the other causes are censoring. For Fine and Gray's
model, each is then fitted again on its subdistribution risk sets. The models are joined into one
`CompetingModel`, so that the variance strategy gives the covariance between causes too.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from cc_survival._arrays import Ints
from cc_survival._messages import quote
from cc_survival._types import ColumnName, Label
from cc_survival.designs.study import Study
from cc_survival.fits.analysis import Analysis, ModelSettings, Terms
from cc_survival.fits.competing import CompetingFit, read_censoring_groups
from cc_survival.fits.cox import CoxFit
from cc_survival.fits.findings import Log
from cc_survival.fitters.cox_settings import CoxSettings
from cc_survival.fitters.steps import Problem, choose_cause, choose_estimator
from cc_survival.formulas.covariates import StackedCovariates
from cc_survival.formulas.encoding import Encoding
from cc_survival.formulas.terms import Formula
from cc_survival.inputs.causes import find_cause
from cc_survival.inputs.outcomes import CompetingColumns
from cc_survival.models.competing.fine_gray import FineGrayModel, SubdistributionRows
from cc_survival.models.competing.regression import CompetingModel
from cc_survival.models.risk_sets.sets import RiskSets
from cc_survival.variance import Linearization
from cc_survival.variance.strategy import estimate_uncertainty
from cc_survival.weights.estimators import Estimator

OFFERED_METHODS = ("ipw", "ipw-debiased")


@dataclass(frozen=True)
class CompetingSettings(ModelSettings):
    """The competing-risks fitter's options, and how a study is fitted under them.

    The fields are the parameters of `CaseCohortCompetingRisksFitter`.
    """

    model: str
    method: str
    ties: str

    takes_causes: ClassVar[bool] = True

    def outcome_columns(
        self, first: ColumnName | None, second: ColumnName | None, entry: ColumnName | None
    ) -> CompetingColumns:
        """Return the outcome whose columns are the duration, the cause and the entry."""
        return CompetingColumns(first, second, entry)

    def complete_terms(self, analysis: Analysis, study: Study) -> Terms:
        """Return one formula, or one for each of the study's causes in their order."""
        if not isinstance(analysis.terms, Mapping):
            return super().complete_terms(analysis, study)
        causes, _ = choose_cause(study, analysis.event_of_interest)
        for label in analysis.terms:
            find_cause(label, causes, "A key of formula")
        absent = [cause for cause in causes if cause not in analysis.terms]
        if absent:
            raise ValueError(
                f"formula has no entry for the cause {quote(absent)}. Each cause needs one, since "
                "all take people out of risk; '1' gives it no covariates."
            )
        every_column = super().complete_terms(analysis.with_terms(None), study)
        assert isinstance(every_column, Formula)
        return {cause: analysis.terms[cause] or every_column for cause in causes}

    def estimator(self, analysis: Analysis, study: Study) -> Estimator:
        """Return the estimator, if the design and the strategy justify it."""
        if self.model == "fine-gray" and study.people.id_col is not None:
            raise ValueError(
                "model='fine-gray' cannot take start-stop rows, since it needs the covariates "
                "after a competing event. Use model='cause-specific'."
            )
        if analysis.censoring_groups and self.model != "fine-gray":
            raise ValueError(
                "censoring_groups is for model='fine-gray'. The cause-specific model allows entry "
                "and censoring to depend on its covariates, so leave it out."
            )
        return choose_estimator(analysis, study, self.method, OFFERED_METHODS)

    def solve(
        self, analysis: Analysis, study: Study, estimator: Estimator, log: Log, show_progress: bool
    ) -> CompetingFit:
        """Fit each cause, and return the fits joined into one."""
        causes, interest = choose_cause(study, analysis.event_of_interest)
        problems = _encode_by_cause(analysis, study, causes, log)
        cox_fits = [
            self._fit_cause(analysis, cause, problem, estimator)
            for cause, problem in problems.items()
        ]
        # With one cause, the two models are the same.
        subdistribution = self.model == "fine-gray" and len(causes) > 1
        models: list[Any]
        if subdistribution:
            group = read_censoring_groups(analysis, study)
            models = [
                self._fine_gray(study, problem, estimator, group) for problem in problems.values()
            ]
        else:
            models = [fit.model for fit in cox_fits]

        # The causes share their rows, baseline strata and weights, so the first stands for all.
        first_problem = problems[causes[0]]
        weighting = cox_fits[0].weighting
        outcome = study.follow_up
        any_event = RiskSets(
            outcome.duration, outcome.event, outcome.entry, first_problem.baseline_stratum
        )
        time_axes = [fit.model.time_axis for fit in cox_fits]
        model = CompetingModel(models, any_event, time_axes, subdistribution)
        return CompetingFit(
            analysis,
            model,
            weighting,
            estimate_uncertainty(analysis.strategy, model, weighting, analysis.seed, show_progress),
            _stack_encodings(problems),
            first_problem.rows,
            cox_fits[0].times,
            cox_fits,
            causes,
            interest,
        )

    def _fit_cause(
        self, analysis: Analysis, cause: Label, problem: Problem, estimator: Estimator
    ) -> CoxFit:
        """Return the Cox fit of one cause's hazard. Any error names the cause."""
        # The user's strategy is applied once, to all the causes together.
        linearized = replace(analysis, strategy=Linearization())
        try:
            return CoxSettings(self.method, self.ties).fit_problem(problem, estimator, linearized)
        except ValueError as error:
            raise ValueError(f"For cause {cause!r}: {error}") from error

    def _fine_gray(
        self, study: Study, problem: Problem, estimator: Estimator, censoring_group: Ints | None
    ) -> FineGrayModel:
        """Return Fine and Gray's model of the one cause that is an event in the `problem`."""
        study_of_cause = problem.study
        # The offered methods draw nothing at random, so the seed has no effect.
        rng = np.random.default_rng(0)
        layout = estimator.layout(study_of_cause.sample_follow_up, self.ties, rng)
        any_event = study.follow_up
        rows = SubdistributionRows(
            layout,
            problem.X,
            (any_event.duration, any_event.event, any_event.entry),
            study_of_cause.follow_up.event,
            problem.baseline_stratum,
            censoring_group,
        )
        count = study.sample.count[study.person]
        return FineGrayModel(rows, estimator.weighting().weights, problem.scale, count)


def _encode_by_cause(
    analysis: Analysis, study: Study, causes: list[Label], log: Log
) -> dict[Label, Problem]:
    """Return each cause's problem, in which the other causes are censoring.

    Causes that share a formula share its encoded covariates.
    """
    by_formula: dict[Formula, Problem] = {}
    by_cause = {}
    for cause in causes:
        terms = analysis.terms
        formula = terms[cause] if isinstance(terms, Mapping) else analysis.formulas[0]
        if formula not in by_formula:
            learnt = None
            if isinstance(analysis.learnt, StackedCovariates):
                learnt = analysis.learnt.by_label[cause]
            by_formula[formula] = Problem.encode(analysis, study, log, formula, learnt)
        study_of_cause = replace(study, outcome=study.follow_up.of_cause(cause))
        by_cause[cause] = replace(by_formula[formula], study=study_of_cause)
    # It is enough that one cause has covariates.
    widest = max(by_cause.values(), key=lambda problem: len(problem.names))
    widest.require_covariates("CaseCohortAalenJohansenFitter")
    return by_cause


def _stack_encodings(problems: dict[Label, Problem]) -> Encoding:
    """Return the causes' encodings side by side."""
    encodings = [problem.encoding for problem in problems.values()]
    by_cause = {cause: problem.encoding.covariates for cause, problem in problems.items()}
    inputs = dict.fromkeys(name for encoding in encodings for name in encoding.input_columns)
    return replace(
        encodings[0],
        covariates=StackedCovariates(by_cause),
        center=np.concatenate([encoding.center for encoding in encodings]),
        input_columns=list(inputs),
    )
