"""The competing-risks fitter."""

from collections.abc import Mapping
from typing import Any, Self

from cc_survival._messages import check_choice
from cc_survival.designs.base import Design
from cc_survival.fits.regression import RegressionFit
from cc_survival.fitters.base import Fitter, one_of
from cc_survival.fitters.competing_settings import OFFERED_METHODS, CompetingSettings
from cc_survival.fitters.steps import (
    check_method,
)
from cc_survival.results.contrasts import ContrastMixin
from cc_survival.results.incidences import IncidenceMixin
from cc_survival.results.proportionality import ProportionalityMixin
from cc_survival.results.scoring import ScoreMixin
from cc_survival.results.summary import SummaryMixin
from cc_survival.variance import VarianceStrategy


class CaseCohortCompetingRisksFitter(
    SummaryMixin, ContrastMixin, IncidenceMixin, ProportionalityMixin, ScoreMixin, Fitter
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

    _fitted: RegressionFit
    _fitted_with_errors: RegressionFit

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
        context: Mapping[str, Any] | None = None,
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
        context : mapping, optional
            The values and functions that a formula names, in the place of the caller's variables.

        Returns
        -------
        self
        """
        return self._fit(
            one_of("the data", X, df),
            one_of("duration_col", y, duration_col),
            event_col,
            show_progress,
            event_of_interest=event_of_interest,
            formula=formula,
            context=context,
            entry_col=entry_col,
            strata=strata,
            cluster_col=cluster_col,
            id_col=id_col,
            weights_col=weights_col,
        )

    def _settings(self) -> CompetingSettings:
        check_choice("model", self.model, ("cause-specific", "fine-gray"))
        check_method(self.method, self.ties, OFFERED_METHODS)
        return CompetingSettings(self.model, self.method, self.ties)
