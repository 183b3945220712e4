"""From a study to a regression for each cause."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from cc_survival._messages import quote
from cc_survival.designs.study import Study
from cc_survival.fits.analysis import Analysis, ModelSettings, Terms
from cc_survival.fits.competing import CompetingFit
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
    """The competing-risks fitter's options, and how a study is fitted under them."""

    model: str
    method: str
    ties: str

    takes_causes: ClassVar[bool] = True

    def outcome_columns(self, first: Any, second: Any, entry: Any) -> CompetingColumns:
        """Return the outcome that two columns and an entry make."""
        return CompetingColumns(first, second, entry)

    def complete_terms(self, analysis: Analysis, study: Study) -> Terms:
        """Return one formula, or one for each of the study's causes in their order."""
        if not isinstance(analysis.terms, Mapping):
            return super().complete_terms(analysis, study)
        causes = choose_cause(study, analysis.event_of_interest)[0]
        for label in analysis.terms:
            find_cause(label, causes, "A key of formula")
        if absent := [cause for cause in causes if cause not in analysis.terms]:
            raise ValueError(
                f"formula has no entry for the cause {quote(absent)}. Each cause needs one, since "
                "all take people out of risk; '1' gives it no covariates."
            )
        every_column: Any = super().complete_terms(analysis.with_terms(None), study)
        return {cause: analysis.terms[cause] or every_column for cause in causes}

    def estimator(self, analysis: Analysis, study: Study) -> Estimator:
        """Return the estimator, if the design and the strategy justify it."""
        if self.model == "fine-gray" and study.people.id_col is not None:
            raise ValueError(
                "model='fine-gray' cannot take start-stop rows, since it needs the covariates "
                "after a competing event. Use model='cause-specific'."
            )
        return choose_estimator(analysis, study, self.method, OFFERED_METHODS)

    def solve(
        self, analysis: Analysis, study: Study, estimator: Estimator, log: Log, show_progress: bool
    ) -> CompetingFit:
        """Return the fit."""
        causes, interest = choose_cause(study, analysis.event_of_interest)
        problems = _encode(analysis, study, causes, log)
        parts = [self._fit_cause(analysis, *pair, estimator) for pair in problems.items()]
        models: list[Any] = [part.model for part in parts]
        subdistribution = self.model == "fine-gray" and len(causes) > 1
        if subdistribution:
            models = [self._fine_gray(study, problem, estimator) for problem in problems.values()]
        first, outcome = problems[causes[0]], study.follow_up
        any_event = RiskSets(outcome.duration, outcome.event, outcome.entry, first.baseline_stratum)
        axes = [part.model.time_axis for part in parts]
        model = CompetingModel(models, any_event, axes, subdistribution)
        weighting = parts[0].weighting
        return CompetingFit(
            analysis,
            model,
            weighting,
            estimate_uncertainty(analysis.strategy, model, weighting, analysis.seed, show_progress),
            _stacked(problems),
            first.rows,
            parts[0].times,
            parts,
            causes,
            interest,
        )

    def _fit_cause(
        self, analysis: Analysis, cause: Any, problem: Problem, estimator: Estimator
    ) -> CoxFit:
        # The user's strategy is applied once, to all the causes together.
        linearized = replace(analysis, strategy=Linearization())
        try:
            return CoxSettings(self.method, self.ties).fit_problem(problem, estimator, linearized)
        except ValueError as error:
            raise ValueError(f"For cause {cause!r}: {error}") from error

    def _fine_gray(self, study: Study, problem: Problem, estimator: Estimator) -> FineGrayModel:
        of_cause, outcome = problem.study, study.follow_up
        layout = estimator.layout(of_cause.sample_follow_up, self.ties, np.random.default_rng(0))
        follow_up = outcome.duration, outcome.event, outcome.entry
        rows = SubdistributionRows(
            layout, problem.X, follow_up, of_cause.follow_up.event, problem.baseline_stratum
        )
        return FineGrayModel(rows, estimator.weighting().weights, problem.scale)


def _encode(analysis: Analysis, study: Study, causes: list[Any], log: Log) -> dict[Any, Problem]:
    """Return each cause's problem, in which the other causes are censoring."""
    encoded: dict[Formula, Problem] = {}
    problems = {}
    for cause in causes:
        terms = analysis.terms
        formula = terms[cause] if isinstance(terms, Mapping) else analysis.formulas[0]
        if formula not in encoded:
            stacked = analysis.learnt
            learnt = stacked.by_label[cause] if isinstance(stacked, StackedCovariates) else None
            encoded[formula] = Problem.encode(analysis, study, log, formula, learnt)
        of_cause = replace(study, outcome=study.follow_up.of_cause(cause))
        problems[cause] = replace(encoded[formula], study=of_cause)
    widest = max(problems.values(), key=lambda problem: len(problem.names))
    widest.require_covariates("CaseCohortAalenJohansenFitter")
    return problems


def _stacked(problems: dict[Any, Problem]) -> Encoding:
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
