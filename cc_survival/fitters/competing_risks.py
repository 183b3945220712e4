"""The competing-risks fitter."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.special import chdtrc

from cc_survival._messages import check_choice, quote, silenced, warn
from cc_survival.designs.base import Design
from cc_survival.designs.study import Study
from cc_survival.fits.competing import CompetingFit
from cc_survival.fits.fit import Request
from cc_survival.fits.reliability import warn_if_unreliable
from cc_survival.fitters.base import Fitter, one_of
from cc_survival.fitters.cox_steps import CoxSettings
from cc_survival.fitters.steps import (
    Problem,
    choose_cause,
    choose_estimator,
    record_features,
    warn_of_divergence,
)
from cc_survival.formulas.covariates import StackedCovariates
from cc_survival.inputs.causes import find_cause
from cc_survival.inputs.outcomes import CompetingColumns
from cc_survival.models.competing.fine_gray import FineGrayModel, SubdistributionRows
from cc_survival.models.competing.regression import CompetingModel
from cc_survival.models.cox.partial_likelihood import PartialLikelihood
from cc_survival.models.risk_sets.layout import Layout
from cc_survival.models.risk_sets.sets import RiskSets
from cc_survival.results.contrasts import ContrastMixin
from cc_survival.results.incidences import IncidenceMixin
from cc_survival.results.scoring import ScoreMixin
from cc_survival.results.summary import SummaryMixin
from cc_survival.variance import Linearization, VarianceStrategy
from cc_survival.variance.strategy import estimate_uncertainty
from cc_survival.variance.streams import fix_seed
from cc_survival.weights.estimators import Estimator
from cc_survival.weights.weighting import Weighting

_METHODS = ("ipw", "ipw-debiased")
# Censoring matters to Fine and Gray's weights if its log hazard ratios spread this widely, beyond
# chance, and this share of the cohort has a competing event.
_CENSORING_SPREAD, _CENSORING_LEVEL, _COMPETING_SHARE = 0.3, 0.001, 0.05


class CaseCohortCompetingRisksFitter(
    SummaryMixin, ContrastMixin, IncidenceMixin, ScoreMixin, Fitter
):
    """A regression for each cause, and the cumulative incidence that they imply.

    Parameters
    ----------
    design : Design
        In a `CaseCohort`, every event is a sampled case unless `case_col` says otherwise.
    variance : VarianceStrategy, optional
        By default `Linearization`. Fine and Gray's model refuses `Jackknife` and `Asymptotic`.
    model : {"cause-specific", "fine-gray"}, default "cause-specific"
        Cox models of each cause's hazard among the event-free, or of its subdistribution hazard.
        The second takes censoring to be independent of the covariates within `strata`.
    method : {"ipw", "ipw-debiased"}, default "ipw"
    ties, alpha, random_state
        As for `CaseCohortCoxFitter`.

    Attributes
    ----------
    causes_ : list
    event_of_interest_
    """

    _fitted: CompetingFit

    def __init__(
        self,
        design: Design,
        variance: VarianceStrategy | None = None,
        *,
        model: str = "cause-specific",
        method: str = "ipw",
        ties: str = "efron",
        alpha: float = 0.05,
        random_state: Any = None,
    ) -> None:
        self.design = design
        self.variance = variance
        self.model = model
        self.method = method
        self.ties = ties
        self.alpha = alpha
        self.random_state = random_state

    def fit(
        self,
        X: Any = None,
        y: Any = None,
        event_col: Any = None,
        *,
        df: Any = None,
        duration_col: Any = None,
        event_of_interest: Any = None,
        formula: Any = None,
        entry_col: Any = None,
        strata: Any = None,
        cluster_col: Any = None,
        id_col: Any = None,
        weights_col: Any = None,
        show_progress: bool = False,
    ) -> Self:
        """Fit the models, as ``fit(df, duration_col, event_col)`` or as ``fit(X, y)``.

        Parameters
        ----------
        X, y, df, duration_col, entry_col, strata, cluster_col, id_col, weights_col, show_progress
            As for `CaseCohortCoxFitter.fit`.
        event_col : str
            0 for censoring, and any other number or label for a cause.
        event_of_interest : optional
            The cause that predictions are for, unless they are given another. By default, 1.
        formula : str or mapping, optional
            One for all the causes, or one for each. ``"1"`` gives a cause no covariates.

        Returns
        -------
        self
        """
        self._start_fit()
        check_choice("model", self.model, ("cause-specific", "fine-gray"))
        if self.model == "fine-gray" and id_col is not None:
            raise ValueError(
                "model='fine-gray' cannot take start-stop rows, since it needs the covariates "
                "after a competing event. Use model='cause-specific'."
            )
        data, y = one_of("the data", X, df), one_of("duration_col", y, duration_col)
        named, extras = (
            {"event": event_col, "entry": entry_col},
            {"cluster": cluster_col, "weights": weights_col},
        )
        request = self._request(y, CompetingColumns, named, id=id_col, **extras)
        study = request.source.read_for_fit(data, y)
        causes, interest = choose_cause(study, event_of_interest)
        problems = _encode(study, request, _formula_of_each(formula, causes), strata)
        self._fitted = self._fit_causes(study, request, problems, interest, show_progress)
        self.causes_, self.event_of_interest_ = causes, causes[interest]
        record_features(self, self._fitted, data)
        warn_if_unreliable(self._fitted.verdict())
        return self

    def _fit_causes(
        self,
        study: Study,
        request: Request,
        problems: dict[Any, Problem],
        interest: int,
        show_progress: bool,
    ) -> CompetingFit:
        settings = CoxSettings(self.method, self.ties, fix_seed(self.random_state))
        estimator = choose_estimator(study, request, self.method, self.ties, _METHODS)
        plain, subdistribution = (
            replace(request, strategy=Linearization()),
            self.model == "fine-gray" and len(problems) > 1,
        )
        parts, models, outcome = [], [], study.follow_up
        for cause, problem in problems.items():
            with silenced() as held:
                try:
                    parts.append(part := settings.fit_problem(problem, estimator, plain))
                except ValueError as error:
                    raise ValueError(f"For cause {cause!r}: {error}") from error
                models.append(
                    _fine_gray(study, problem, estimator, settings, part.weighting)
                    if subdistribution
                    else part.model
                )
            for message, category in dict.fromkeys(held):
                warn(f"For cause {cause!r}: {message}", category)
        first, weighting = next(iter(problems.values())), parts[0].weighting
        if subdistribution:
            _warn_of_dependent_censoring(study, list(problems.values())[interest], weighting)
        any_event = RiskSets(outcome.duration, outcome.event, outcome.entry, first.stratum)
        model = CompetingModel(
            models, any_event, [own.model.time_axis for own in parts], subdistribution
        )
        encodings = [own.encoding for own in problems.values()]
        encoding = replace(
            first.encoding,
            covariates=StackedCovariates(
                {cause: own.encoding.covariates for cause, own in problems.items()}
            ),
            center=np.concatenate([own.center for own in encodings]),
            input_columns=list(
                dict.fromkeys(name for own in encodings for name in own.input_columns)
            ),
        )
        uncertainty = estimate_uncertainty(
            request.strategy, model, weighting, settings.seed, show_progress
        )
        shared = request, model, weighting, uncertainty, encoding, first.rows, parts[0].times
        return CompetingFit(*shared, parts, list(problems), interest)


def _formula_of_each(formula: Any, causes: list[Any]) -> dict[Any, Any]:
    formula = formula.by_label if isinstance(formula, StackedCovariates) else formula
    if not isinstance(formula, Mapping):
        return dict.fromkeys(causes, formula)
    for label in formula:
        find_cause(label, causes, "A key of formula")
    if absent := [cause for cause in causes if cause not in formula]:
        raise ValueError(
            f"formula has no entry for the cause {quote(absent)}. Each cause needs one, since all "
            "take people out of risk; '1' gives it no covariates."
        )
    return {cause: formula[cause] for cause in causes}


def _encode(
    study: Study, request: Request, formulas: dict[Any, Any], strata: Any
) -> dict[Any, Problem]:
    with silenced() as held:
        encoded = {
            own: Problem.encode(study, request, own, strata, may_be_empty=True)
            for own in dict.fromkeys(formulas.values())
        }
    for message, category in dict.fromkeys(held):
        warn(message, category)
    if not any(own.names for own in encoded.values()):
        raise ValueError("There are no covariates. Add one, or use CaseCohortAalenJohansenFitter.")
    return {
        cause: replace(encoded[own], study=replace(study, outcome=study.follow_up.of_cause(cause)))
        for cause, own in formulas.items()
    }


def _fine_gray(
    study: Study,
    problem: Problem,
    estimator: Estimator,
    settings: CoxSettings,
    weighting: Weighting,
) -> FineGrayModel:
    own, outcome = problem.study, study.follow_up
    layout = estimator.layout(own.sample_follow_up, settings.ties, np.random.default_rng(0))
    follow_up = outcome.duration, outcome.event, outcome.entry
    data = SubdistributionRows(layout, problem.X, follow_up, own.follow_up.event, problem.stratum)
    model = FineGrayModel(data, weighting.weights, problem.scale)
    warn_of_divergence(model.solution.unsettled, problem.names)
    return model


def _warn_of_dependent_censoring(study: Study, problem: Problem, weighting: Weighting) -> None:
    """Test the covariates against the hazard of censoring, by one Newton step from no effect."""
    outcome, weights, null = study.follow_up, weighting.weights, np.zeros(len(problem.names))
    competing = weights[study.person] @ (outcome.event & ~problem.study.follow_up.event)
    if outcome.event.all() or not len(null) or competing < _COMPETING_SHARE * weights.sum():
        return
    layout = Layout(study.person, study.person, efron=False)
    rows = layout.rows(
        problem.X,
        outcome.duration,
        ~outcome.event & (outcome.duration > (0 if outcome.entry is None else outcome.entry)),
        outcome.entry,
        problem.stratum,
    )
    likelihood = PartialLikelihood(rows, weights)
    score, information = likelihood.derivatives(null)[1:]
    covariance = weighting.for_comparisons().noise().covariance(likelihood.score_influence(null))
    step = np.linalg.lstsq(information, score, rcond=None)[0]
    spread = np.sqrt(np.average((problem.X @ step) ** 2, weights=weights[study.person]))
    statistic = score @ np.linalg.lstsq(covariance, score, rcond=1e-12)[0]
    if spread > _CENSORING_SPREAD and chdtrc(len(null), statistic) < _CENSORING_LEVEL:
        warn(
            f"Censoring depends on {problem.names[np.abs(step * problem.scale).argmax()]!r}, which "
            "biases Fine and Gray's model. Use model='cause-specific', which allows that, or put "
            "groups of it in strata."
        )
