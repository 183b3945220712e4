"""The public class of multiple imputation."""

from copy import copy
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from cc_survival._arrays import Ints
from cc_survival._messages import ReliabilityWarning, check_whole_number, silenced, warn_once_each
from cc_survival._parallel import map_in_order
from cc_survival.designs.base import declaration_of
from cc_survival.designs.study import Study
from cc_survival.fits.pooled import PooledFit, PooledGroups
from cc_survival.fits.regression import RegressionFit
from cc_survival.fits.reliability import warn_if_unreliable
from cc_survival.fitters.base import Fitter, one_of, result_of
from cc_survival.imputing.chained import ChainedEquations
from cc_survival.inputs.columns import distinct, refuse_missing
from cc_survival.inputs.frames import as_frame, as_list, column, filled
from cc_survival.variance.streams import fix_seed

_MOST_IMPUTATIONS = 10_000


def _pooled(name: str, what: str) -> Any:
    """Return a property for the wrapped fitter's attribute or method, as of the pooled fit."""

    def read(self: "MultiplyImputed") -> Any:
        check_is_fitted(self)
        return getattr(self.pooled_, name)

    return property(read, doc=f"{what}: as the fitter's `{name}`, pooled over the imputations.")


@dataclass(frozen=True)
class _Job:
    """Imputes once, and fits."""

    fitter: Fitter
    frame: pd.DataFrame
    rows: Ints
    equations: ChainedEquations
    arguments: tuple[Any, ...]
    options: dict[str, Any]

    def __call__(self, seed: int) -> tuple[Fitter, dict[Any, tuple[Ints, Ints]], list[Any]]:
        pairs = zip(self.equations.targets, self.equations(seed), strict=True)
        fills = {own.name: (self.rows[~own.known], self.rows[donors]) for own, donors in pairs}
        fitter = clone(self.fitter)
        if fitter.random_state is None:
            fitter.set_params(random_state=int(seed))
        with silenced() as warnings:
            fitter.fit(filled(self.frame, fills), *self.arguments, **self.options)
        return fitter, fills, warnings


class MultiplyImputed(BaseEstimator):
    """Fit to several imputations of missing covariates, and pool the fits by Rubin's rules.

    The values must be missing at random, given the outcome, the design, the model's other
    covariates and the `predictors`. They are imputed for the people whom the design samples: under
    `FullCohort`, for the whole roster. Attributes that the wrapped fitter lacks are absent here.

    Parameters
    ----------
    fitter : fitter
        Unfitted.
    columns : str or list of str
        The numbers and categories to impute, as they are before the formula is applied.
    predictors : list of str, optional
        Complete columns, outside the model, that predict them or their being missing.
    n_imputations : int, default 20
    n_jobs : int, optional
        Parallel jobs, through joblib. The results do not depend on it.
    random_state : int or numpy.random.Generator, optional

    Attributes
    ----------
    fitters_ : list
        The fit to each imputation.
    """

    def __init__(
        self,
        fitter: Any,
        columns: Any,
        *,
        predictors: Any = None,
        n_imputations: int = 20,
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.fitter = fitter
        self.columns = columns
        self.predictors = predictors
        self.n_imputations = n_imputations
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: Any = None, y: Any = None, *args: Any, **kwargs: Any) -> Self:
        """Impute, fit and pool. The arguments are those of the wrapped fitter's `fit`."""
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        if not isinstance(self.fitter, Fitter):
            raise TypeError(
                f"fitter must be one of this package's; got {type(self.fitter).__name__}."
            )
        check_whole_number("n_imputations", self.n_imputations, 2, _MOST_IMPUTATIONS)
        frame = as_frame(one_of("the data", X, kwargs.pop("df", None)))
        for name in ("duration_col", "lower_bound_col"):
            y = one_of(name, y, kwargs.pop(name, None))
        study, equations = self._equations(frame, (y, *args), kwargs)
        rows = np.arange(len(frame)) if study.in_use is None else np.flatnonzero(study.in_use)
        seeds = np.random.default_rng(fix_seed(self.random_state)).integers(
            2**62, size=self.n_imputations
        )
        done = [_Job(self.fitter, frame, rows, equations, (y, *args), kwargs)(seeds[0])]
        if isinstance(first := result_of(done[0][0]), RegressionFit):
            # Knots, cut points and scales must be the same in every imputation.
            kwargs = kwargs | {"formula": first.encoding.covariates}
        job = _Job(self.fitter, frame, rows, equations, (y, *args), kwargs)
        fitters, fills, warnings = zip(
            *done, *map_in_order(job, seeds[1:], self.n_jobs), strict=True
        )
        fits: list[Any] = [result_of(own) for own in fitters]
        pooled = (
            PooledFit.of(fits, fills) if isinstance(first, RegressionFit) else PooledGroups.of(fits)
        )
        self.fitters_, self.fills_, self.pooled_ = list(fitters), fills, copy(fitters[0])
        self._fit_ = vars(self.pooled_)["_fit_"] = pooled
        warn_once_each(warnings, "imputations", ReliabilityWarning)
        warn_if_unreliable(pooled.verdict())
        return self

    def _equations(
        self, frame: pd.DataFrame, arguments: tuple[Any, ...], options: dict[str, Any]
    ) -> tuple[Study, ChainedEquations]:
        """Learn the sample and the model from a fit with the gaps filled at random."""
        columns, rng, rough = as_list(self.columns), np.random.default_rng(0), {}
        for name in columns:
            series = column(frame, name, "columns")
            if (missing := distinct(series)[0] < 0).all():
                refuse_missing(series, missing)
            rough[name] = (
                np.flatnonzero(missing),
                rng.choice(np.flatnonzero(~missing), missing.sum()),
            )
        with silenced():
            fit: Any = result_of(
                clone(self.fitter).fit(filled(frame, rough), *arguments, **options)
            )
            source = fit.request.source
            named = [] if source.columns is None else source.columns.outcome.names
            if taken := [
                name for name in columns if name in named + declaration_of(source.design).columns
            ]:
                raise ValueError(
                    f"Column {taken[0]!r} is not a covariate, so it cannot be imputed."
                )
            study = source.read_for_fit(frame, arguments[0])
        study.sample.require_size("Multiple imputation")
        if len(study.person) > len(study.sample) or (study.sample.count != 1).any():
            raise ValueError(
                "MultiplyImputed needs one row for each person, so it cannot take start-stop rows "
                "or counts in weights_col. Use the design's measured_col."
            )
        used, terms, strata = getattr(fit, "group_cols", []), {}, []
        if isinstance(fit, RegressionFit):
            covariates, strata = fit.encoding.covariates, fit.encoding.strata
            used, terms = [own.name for own in covariates.variables], covariates.terms
        return study, ChainedEquations(
            study, columns, used, terms, strata, as_list(self.predictors)
        )

    def imputed(self, df: Any) -> list[pd.DataFrame]:
        """Return the frame that was fitted, completed by each imputation, as for checking them."""
        check_is_fitted(self)
        return [filled(as_frame(df, "df"), own) for own in self.fills_]

    def score(self, *args: Any, **kwargs: Any) -> float:
        """Score the pooled fit on complete data, as the fitter's `score` does."""
        check_is_fitted(self)
        return self.pooled_.score(*args, **kwargs)  # type: ignore[attr-defined,no-any-return]

    @property
    def fraction_missing_information_(self) -> pd.Series:
        """The share of each coefficient's information that the missing values cost."""
        return self.summary["fmi"]

    @property
    def degrees_of_freedom_(self) -> pd.Series:
        """Barnard and Rubin's degrees of freedom, which the limits and p-values use."""
        freedom = result_of(self.pooled_).uncertainty.degrees_of_freedom
        return pd.Series(freedom, self.params_.index, name="df")

    summary = _pooled("summary", "The coefficient table, with the column ``fmi``")
    params_ = _pooled("params_", "The coefficients")
    hazard_ratios_ = _pooled("hazard_ratios_", "The hazard ratios")
    standard_errors_ = _pooled("standard_errors_", "The standard errors")
    variance_matrix_ = _pooled("variance_matrix_", "The covariance")
    confidence_intervals_ = _pooled("confidence_intervals_", "The confidence limits")
    design_summary_ = _pooled("design_summary_", "The design")
    weights_ = _pooled("weights_", "The weights")
    reliability_ = _pooled("reliability_", "The self-check, of the first imputation")
    print_summary = _pooled("print_summary", "Print the fit")
    wald_test = _pooled("wald_test", "Test terms")
    contrast = _pooled("contrast", "Hazard ratios of profiles")
    dose_response = _pooled("dose_response", "A dose-response curve")
    dose_response_test = _pooled("dose_response_test", "Its tests")
    plot_dose_response = _pooled("plot_dose_response", "Its plot")
    plot = _pooled("plot", "Plot the fit")
    causes_ = _pooled("causes_", "The causes")
    event_of_interest_ = _pooled("event_of_interest_", "The cause of interest")
    predict = _pooled("predict", "Predict")
    predict_log_partial_hazard = _pooled("predict_log_partial_hazard", "Log hazard ratios")
    predict_partial_hazard = _pooled("predict_partial_hazard", "Hazard ratios")
    predict_cumulative_hazard = _pooled("predict_cumulative_hazard", "Cumulative hazards")
    predict_survival_function = _pooled("predict_survival_function", "Survival curves")
    predict_cumulative_incidence = _pooled("predict_cumulative_incidence", "A cause's risk")
    predict_percentile = _pooled("predict_percentile", "Percentiles")
    predict_median = _pooled("predict_median", "Medians")
    predict_expectation = _pooled("predict_expectation", "Restricted means")
    predict_absolute_risk = _pooled("predict_absolute_risk", "Risks over a period")
    confidence_band = _pooled("confidence_band", "Curves with bands")
    plot_survival_function = _pooled("plot_survival_function", "Plot curves")
