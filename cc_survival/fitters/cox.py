"""The Cox fitter."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, Self

import numpy as np
from sklearn.base import clone

from cc_survival._messages import ReliabilityWarning, check_flag
from cc_survival.designs.base import Design, declaration_of
from cc_survival.designs.full_cohort import FullCohort
from cc_survival.fits.cox import CoxFit
from cc_survival.fits.reliability import warn_if_unreliable
from cc_survival.fitters.base import Fitter, one_of, result_of
from cc_survival.fitters.calibration import impute_for_everyone, with_influence_columns
from cc_survival.fitters.cox_steps import CoxSettings
from cc_survival.fitters.steps import (
    record_features,
)
from cc_survival.inputs.columns import read_timeline
from cc_survival.inputs.frames import as_frame
from cc_survival.inputs.outcomes import RightCensoredColumns
from cc_survival.results.contrasts import ContrastMixin
from cc_survival.results.diagnostics import DiagnosticsMixin
from cc_survival.results.lifelines_cox import LifelinesCoxMixin
from cc_survival.results.prediction import PredictionMixin
from cc_survival.results.risks import RiskMixin
from cc_survival.results.scoring import ScoreMixin
from cc_survival.results.summary import SummaryMixin
from cc_survival.variance import Linearization, MultiplierBootstrap, VarianceStrategy


class CaseCohortCoxFitter(
    SummaryMixin,
    ContrastMixin,
    PredictionMixin,
    RiskMixin,
    ScoreMixin,
    DiagnosticsMixin,
    LifelinesCoxMixin,
    Fitter,
):
    """Cox regression for a case-cohort or two-phase study.

    Parameters
    ----------
    design : Design
    variance : VarianceStrategy, optional
        By default `Linearization`, or `MultiplierBootstrap` with time-varying weights.
    method : str, default "ipw"
        ``"ipw"`` uses the design's own weights, and ``"ipw-debiased"`` removes their bias in
        sparse risk sets. The others are ``"prentice"``,
        ``"self-prentice"``, ``"barlow"``, ``"chen-lo-1"``, ``"chen-lo-2"``, ``"lin-ying"``,
        ``"borgan-1"``, ``"borgan-2"`` and ``"borgan-3"``. Matched sets have ``"thomas"`` alone.
    time_varying_weights : bool, default False
        Recompute Borgan's weights at each event from those still at risk. It needs a roster.
    ties : {"efron", "breslow"}, default "efron"
    penalizer : float or array, default 0
        The strength of an elastic-net penalty, on lifelines' scale. An array has one strength
        for each coefficient.
    l1_ratio : float, default 0
        The lasso's share of the penalty.
    alpha : float, default 0.05
        One less the confidence level.
    random_state : int or numpy.random.Generator, optional
        Governs bootstraps, bands and the swapper of ``"borgan-3"``.

    Examples
    --------
    >>> from cc_survival import CaseCohort, CaseCohortCoxFitter
    >>> from cc_survival.datasets import load_wilms
    >>> cox = CaseCohortCoxFitter(CaseCohort("subcohort", stratum_col="stratum"))
    >>> cox = cox.fit(load_wilms(), "time", "event", formula="unfavourable + age")
    >>> list(cox.summary.index)
    ['unfavourable', 'age']
    """

    _fitted: CoxFit

    def __init__(
        self,
        design: Design,
        variance: VarianceStrategy | None = None,
        *,
        method: str = "ipw",
        time_varying_weights: bool = False,
        ties: str = "efron",
        penalizer: Any = 0.0,
        l1_ratio: float = 0.0,
        alpha: float = 0.05,
        random_state: Any = None,
    ) -> None:
        self.design = design
        self.variance = variance
        self.method = method
        self.time_varying_weights = time_varying_weights
        self.ties = ties
        self.penalizer = penalizer
        self.l1_ratio = l1_ratio
        self.alpha = alpha
        self.random_state = random_state

    @property
    def penalty(self) -> str | None:
        """The penalty's name in scikit-learn, by which ``SelectFromModel`` knows a lasso."""
        if not np.any(self.penalizer):
            return None
        return {0.0: "l2", 1.0: "l1"}.get(self.l1_ratio, "elasticnet")

    def fit(
        self,
        X: Any = None,
        y: Any = None,
        event_col: Any = None,
        *,
        df: Any = None,
        duration_col: Any = None,
        entry_col: Any = None,
        formula: str | None = None,
        strata: Any = None,
        cluster_col: Any = None,
        id_col: Any = None,
        weights_col: Any = None,
        show_progress: bool = False,
        timeline: Any = None,
        robust: bool = False,
        initial_point: Any = None,
        fit_options: Any = None,
        batch_mode: Any = None,
    ) -> Self:
        """Fit the model, as ``fit(df, duration_col, event_col)`` or as ``fit(X, y)``.

        Parameters
        ----------
        X, df : DataFrame or array
            The roster or the sampled rows; or the `X` of ``design.to_xy``.
        y, duration_col : str or DataFrame
            The column of durations; or the `y` of ``design.to_xy``.
        event_col : str, optional
            Without it, every row ends in an event.
        entry_col : str, optional
            When each row starts to be at risk, on the scale of the durations.
        formula : str, optional
            The covariates, in formulaic's notation. By default, every column not otherwise used.
        strata : str or list of str, optional
            Groups with a baseline hazard of their own.
        cluster_col : str, optional
            Groups of correlated people. It needs `FullCohort` or known Bernoulli probabilities.
        id_col : str, optional
            The person, where people have several start-stop rows.
        weights_col : str, optional
            Whole numbers count identical people. Other weights multiply the design's.
        show_progress : bool, default False
            Show a progress bar for a bootstrap.
        timeline : array, optional
            The times of the baseline frames, and of predictions by default.
        robust : bool, default False
            Under `FullCohort`, makes `Robust` the default variance. A design's is robust already.
        initial_point, fit_options, batch_mode
            lifelines' settings for its solver. They cannot change the estimate, and are ignored.

        Returns
        -------
        self
        """
        self._start_fit()
        data, y = one_of("the data", X, df), one_of("duration_col", y, duration_col)
        outcome = {"event": event_col, "entry": entry_col}
        request = self._request(
            y,
            RightCensoredColumns,
            outcome,
            robust,
            id=id_col,
            cluster=cluster_col,
            weights=weights_col,
        )
        study, shown = request.source.read_for_fit(data, y), read_timeline(timeline)
        fit = CoxSettings.of(self).fit(study, request, formula, strata, show_progress)
        self._fitted = replace(fit, shown=shown)
        record_features(self, self._fitted, data)
        warn_if_unreliable(self._fitted.verdict())
        return self

    fit_right_censoring = fit

    def fit_calibrated(
        self,
        df: Any,
        duration_col: Any,
        event_col: Any,
        *,
        impute: Mapping[Any, Any],
        predictors: Any,
        formula: str,
        entry_col: Any = None,
        strata: Any = None,
        show_progress: bool = False,
    ) -> Self:
        """Fit with weights calibrated to the whole cohort, as Breslow et al. (2009) advise.

        It predicts each expensive covariate for everyone, fits the whole cohort with the
        predictions, and rakes the weights to that fit's influence functions. Each fifth of
        the roster is predicted from the other four, so that poor or overfitted predictions cost
        precision but cause no bias.

        Parameters
        ----------
        df : DataFrame
            The whole roster, with a row for each person.
        duration_col, event_col : str
        impute : mapping
            From each expensive column to an unfitted scikit-learn classifier or regressor.
        predictors : list of str, or mapping
            The columns, known for everyone, to predict them from; or a list for each of them.
        formula : str
            The covariates of the Cox model.
        entry_col, strata, show_progress
            As for `fit`.

        Returns
        -------
        self
        """
        self._start_fit()
        roster, outcome = as_frame(df, "df"), {"event": event_col, "entry": entry_col}
        request = self._request(duration_col, RightCensoredColumns, outcome)
        study = request.source.read_for_fit(roster, duration_col)
        imputed = impute_for_everyone(study, impute, predictors, formula, self.random_state)
        with warnings.catch_warnings():  # nobody reads this fit's intervals
            warnings.simplefilter("ignore", ReliabilityWarning)
            whole = CaseCohortCoxFitter(FullCohort(), ties=self.ties).fit(
                imputed,
                duration_col,
                event_col,
                entry_col=entry_col,
                formula=formula,
                strata=strata,
            )
        influence = result_of(whole).model.influence()
        roster, names = with_influence_columns(roster, influence, whole.params_.index)
        auxiliary = declaration_of(self.design).auxiliary + names
        raked = replace(
            request.source, design=clone(self.design).set_params(calibrate_to=auxiliary)
        )
        study = raked.read_for_fit(roster, duration_col)
        self._fitted = CoxSettings.of(self).fit(study, request, formula, strata, show_progress)
        record_features(self, self._fitted, roster)
        warn_if_unreliable(self._fitted.verdict())
        return self

    def _start_fit(self) -> None:
        super()._start_fit()
        check_flag("time_varying_weights", self.time_varying_weights)
        if not isinstance(self.l1_ratio, Real) or not 0 <= self.l1_ratio <= 1:
            raise ValueError(f"l1_ratio must lie between 0 and 1; got {self.l1_ratio!r}.")

    def _default_strategy(self) -> VarianceStrategy:
        return MultiplierBootstrap() if self.time_varying_weights else Linearization()
