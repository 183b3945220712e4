"""What all fitters share: both call styles, the variance strategy, and storage."""

from collections.abc import Callable
from copy import copy
from typing import Any, NoReturn, Self

import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils import RegressorTags

from cc_survival._messages import check_alpha
from cc_survival.designs.base import Design, declaration_of
from cc_survival.designs.source import Source, names_a_column
from cc_survival.designs.study import StudyColumns
from cc_survival.fits.fit import Fit, Request
from cc_survival.fitters.storage import STORAGE_FORMAT, upgrade
from cc_survival.inputs.outcomes import CompetingColumns, OutcomeColumns
from cc_survival.variance import Asymptotic, Linearization, Robust, VarianceStrategy

_USE_INTERVALS = (
    "Left- and interval-censored times need CaseCohortIntervalCoxFitter, with a lower bound of 0 "
    "for the left-censored. There, formula='1' gives a curve with no covariates."
)
_SMOOTH = "The baseline is Breslow's or Efron's. CaseCohortIntervalCoxFitter has a smooth one."
_OF_LIFELINES = dict.fromkeys(
    ["baseline_estimation_method", "n_baseline_knots", "breakpoints"], _SMOOTH
) | {
    "strata": "Give it to fit.",
    "label": "Give it to fit.",
}


def one_of(name: str, positional: Any, keyword: Any) -> Any:
    """Return whichever of an argument's two spellings was given."""
    if positional is not None and keyword is not None:
        raise TypeError(f"fit() got {name} twice: by position (or as X or y) and by keyword.")
    return keyword if positional is None else positional


def result_of(fitter: Any) -> Fit:
    """Return a fitter's result. Users hold just the fitter; the package works with this."""
    if "_fit_" not in vars(fitter):
        raise NotFittedError(f"This {type(fitter).__name__} is not fitted yet. Call fit first.")
    return vars(fitter)["_fit_"]


def request_of(fitter: "Fitter", y: Any, *args: Any, **extras: Any) -> Request:
    """Check an unfitted fitter's options, and return what a call to its `fit` would ask for."""
    fitter._start_fit()
    return fitter._request(y, *args, **extras)


def _result_property() -> Any:
    # Typed by each fitter. scikit-learn wants the name of fitted state to end in an underscore.
    return property(result_of, lambda fitter, fit: vars(fitter).update(_fit_=fit))


class Fitter(BaseEstimator):
    """Base class of the fitters. Their answers come from mixins that read `_fitted` alone."""

    design: Design
    variance: VarianceStrategy | None
    alpha: float
    random_state: Any
    _fitted: Fit = _result_property()

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        """Name the alternative to those of lifelines' arguments that are not parameters here."""
        if cls.__module__.startswith("cc_survival"):
            for name in kwargs.keys() & _OF_LIFELINES.keys():
                raise TypeError(f"{cls.__name__}() takes no {name}=. {_OF_LIFELINES[name]}")
        return super().__new__(cls)

    def __sklearn_is_fitted__(self) -> bool:
        return "_fit_" in vars(self)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        if hasattr(type(self), "coef_"):  # partial dependence takes only regressors and classifiers
            tags.estimator_type, tags.regressor_tags = "regressor", RegressorTags()
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_storage_format": STORAGE_FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgrade(type(self), state))

    def set_params(self, **params: Any) -> Self:
        """Set parameters, such as ``variance__n_resamples``. That makes a default explicit."""
        nested = any(name.startswith("variance__") for name in params)
        if nested and params.get("variance", self.variance) is None:
            own = {name: value for name, value in params.items() if "__" not in name}
            super().set_params(**own)
            params["variance"] = self._default_strategy()
        return super().set_params(**params)

    @property
    def design_summary_(self) -> pd.DataFrame:
        """The cohort, the sample, the cases and the sampling fraction of each stratum."""
        return self._fitted.sample.table()

    @property
    def weights_(self) -> pd.Series:
        """The weight of each sampled row, as a member of the risk sets.

        Under an estimator that has only the subcohort at risk, that is 0 for the other cases.
        If the weights vary with time, these are the design's fixed ones.
        """
        return self._fitted.row_weights()

    def _start_fit(self) -> None:
        """Check the shared parameters, and forget any earlier fit in case this one fails."""
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        check_alpha(self.alpha)
        if not isinstance(self.design, Design):
            raise TypeError(
                "design must be CaseCohort(...), TwoPhase(...), NestedCaseControl(...) or "
                f"FullCohort(); got {self.design!r}."
            )
        if self.variance is not None and not isinstance(self.variance, VarianceStrategy):
            raise TypeError(
                "variance must be None, a strategy such as Linearization() or "
                f"MultiplierBootstrap(), or your own VarianceStrategy; got {self.variance!r}."
            )

    def _request(
        self,
        y: Any,
        outcome_type: Callable[..., OutcomeColumns],
        outcome: dict[str, Any],
        robust: bool = False,
        **extras: Any,
    ) -> Request:
        """Tell the two call styles apart. `outcome` holds the outcome's columns after `y`."""
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None. Name "
                "the outcome's columns, or pass the y that design.to_xy makes."
            )
        columns = None
        if names_a_column(y):
            columns = StudyColumns(outcome_type(y, **outcome), **extras)
        elif any(value is not None for value in (*outcome.values(), extras.get("id"))):
            raise ValueError(
                "fit takes a DataFrame with the names of its columns, or X with the y that "
                "design.to_xy makes. With a target y, name the outcome and id_col in to_xy."
            )
        # Copies, so that a later set_params cannot change what the fit says of itself.
        strategy = self._default_strategy() if self.variance is None else copy(self.variance)
        if robust:
            strategy = self._robust_strategy(strategy)
        elif self.variance is None and declaration_of(self.design).prefers_model_variance:
            strategy = Asymptotic()
        named = extras.get("cluster"), extras.get("weights")
        kinds = isinstance(strategy, Robust), outcome_type is CompetingColumns
        source = Source(copy(self.design), columns, *named, *kinds)
        return Request(type(self).__name__, source, strategy, self.alpha)

    def _robust_strategy(self, strategy: VarianceStrategy) -> VarianceStrategy:
        """Return what lifelines' ``robust=True`` asks for. A design's variance is so already."""
        if isinstance(strategy, Asymptotic):
            raise ValueError(
                "robust=True contradicts variance=Asymptotic(). Leave out one of them."
            )
        whole = not declaration_of(self.design).columns
        return Robust() if whole and self.variance is None else strategy

    def fit_left_censoring(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refuse: left-censored times are intervals from 0, for `CaseCohortIntervalCoxFitter`."""
        raise NotImplementedError(_USE_INTERVALS)

    def fit_interval_censoring(self, *args: Any, **kwargs: Any) -> Any:
        """Refuse: intervals are for `CaseCohortIntervalCoxFitter`."""
        raise NotImplementedError(_USE_INTERVALS)

    def _default_strategy(self) -> VarianceStrategy:
        return Linearization()
