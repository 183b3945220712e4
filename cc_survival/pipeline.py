"""A pipeline that also forwards curves and bands, and a wrapper for other libraries' models."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.utils import _safe_indexing, get_tags
from sklearn.utils.validation import check_is_fitted, has_fit_parameter

from cc_survival._arrays import SAME_TIME, Floats, Ints
from cc_survival.checks.people import copied_rows_held_out
from cc_survival.checks.runner import warn_of
from cc_survival.checks.values import misaligned_rows
from cc_survival.designs.target import read_target
from cc_survival.fits.regression import RegressionFit
from cc_survival.fitters.base import forget_fit, lacking
from cc_survival.fitters.lookup import unwrap
from cc_survival.inputs.columns import read_time_points
from cc_survival.inputs.frames import as_frame
from cc_survival.models.concordance import concordance

__all__ = ["DesignWeighted", "SurvivalPipeline", "make_survival_pipeline"]


def _read_step_curves(model: Any, X: Any, times: Any = None) -> pd.DataFrame:
    """Return a scikit-survival model's curves as a table of times by subjects."""
    knots = model.unique_times_
    points = knots if times is None else read_time_points(times)
    curves = model.predict_survival_function(X, return_array=True).T
    table = np.vstack([np.ones(curves.shape[1]), curves])[
        knots.searchsorted(points * SAME_TIME, "right")
    ]
    return pd.DataFrame(table, points, X.index if isinstance(X, pd.DataFrame) else None)


def _repeated(weights: Floats, duration: Floats) -> Ints:
    """Repeat each row about its weight's number of times, carrying remainders to similar rows."""
    order = np.lexsort((duration, weights))
    return order.repeat(np.diff(np.cumsum(weights[order]).round(), prepend=0).astype(np.intp))


class DesignWeighted(MetaEstimatorMixin, BaseEstimator):
    """Train a scikit-survival forest or booster with the design's weights.

    It takes the `X` and `y` of ``design.to_xy``, so it can be cross-validated and scored as the
    fitters are. It has no standard errors or bands.

    Parameters
    ----------
    estimator : estimator
        Trees and forests get the weights. Any other model gets each row as many times as its
        weight, so it costs as much as on the whole cohort.

    Attributes
    ----------
    estimator_ : estimator
        The fitted copy.
    """

    def __init__(self, estimator: Any) -> None:
        self.estimator = estimator

    def fit(self, X: Any, y: Any) -> Self:
        """Fit a copy of the estimator to `X` and a target from ``design.to_xy``."""
        forget_fit(self)
        if y is None:
            raise ValueError(
                "DesignWeighted requires y to be passed, but the target y is None. Pass the y "
                "that design.to_xy makes."
            )
        study = read_target(y)
        outcome, sample = study.follow_up, study.sample
        sample.require_size("Training with the design's weights")
        sample.check_is_a_fold()
        study.require_one_cause()
        warn_of(misaligned_rows(getattr(X, "index", None), getattr(y, "index", None), "X"))
        if outcome.entry is not None and outcome.entry.any():
            raise ValueError(
                "scikit-survival has no delayed entry or start-stop rows. Use time since entry as "
                "the duration, with a row for each person, or use CaseCohortCoxFitter."
            )
        target = np.empty(len(outcome.event), [("event", bool), ("time", float)])
        target["event"], target["time"] = outcome.event, outcome.duration
        weights, model = sample.weights[study.person], clone(self.estimator)
        if has_fit_parameter(model, "sample_weight") and not hasattr(model, "loss"):
            # With a mean of 1, settings such as a forest's sample size keep their usual meaning.
            self.estimator_ = model.fit(X, target, sample_weight=weights / weights.mean())
        else:  # a booster leaves its weights out of its risk sets and its baseline
            rows = _repeated(weights, outcome.duration)
            if len(rows) > len(weights):
                warn_of(copied_rows_held_out(model))
            self.estimator_ = model.fit(_safe_indexing(X, rows), target[rows])
        return self

    @property
    def n_features_in_(self) -> int:
        """The number of columns that were fitted."""
        check_is_fitted(self)
        return self.estimator_.n_features_in_

    @property
    def feature_names_in_(self) -> Any:
        """Their names, if `X` had any."""
        check_is_fitted(self)
        return self.estimator_.feature_names_in_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        if hasattr(self.estimator, "__sklearn_tags__"):
            tags.input_tags = get_tags(self.estimator).input_tags
        return tags

    def predict(self, X: Any) -> Floats:
        """Return a risk score for each subject, higher for earlier failure."""
        check_is_fitted(self)
        # A booster with a regression loss predicts times, and says so by this attribute.
        sign = 1 if getattr(self.estimator_, "_predict_risk_score", True) else -1
        return sign * self.estimator_.predict(X)

    def predict_survival_function(self, X: Any, times: Any = None) -> pd.DataFrame:
        """Return each subject's survival curve, as a table of times by subjects."""
        check_is_fitted(self)
        return SurvivalPipeline([("model", self.estimator_)]).predict_survival_function(X, times)

    def score(self, X: Any, y: Any) -> float:
        """Return Harrell's concordance, with the design's weights."""
        study = read_target(y)
        outcome, weights = study.follow_up, study.sample.weights[study.person]
        warn_of(misaligned_rows(getattr(X, "index", None), getattr(y, "index", None), "X"))
        risk = self.predict(X)
        return concordance(outcome.duration, outcome.event, outcome.entry, risk, weights, weights)


class SurvivalPipeline(Pipeline):
    """A `sklearn.pipeline.Pipeline` whose last step is a regression fitter.

    Each method transforms `X` and calls the fitter's method of the same name, keeping the index
    of `X` as the subjects' labels. Bands take the fitted transformers as fixed.
    """

    def __getattr__(self, name: str) -> Any:
        if hasattr(type(self), name):  # a property raised, and its own error says why
            return object.__getattribute__(self, name)
        steps = vars(self).get("steps")
        if name.startswith("_") or not steps or not isinstance(steps[-1], tuple):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        last_step = steps[-1][1]
        if not hasattr(type(last_step), name):
            raise lacking(type(self), name)
        raise AttributeError(
            f"{type(self).__name__} has no {name}. Ask its last step, as pipeline[-1].{name}, "
            "which knows the columns as they were transformed."
        )

    def _forward(self, method: str, X: Any, *args: Any, **kwargs: Any) -> Any:
        X = as_frame(X) if isinstance(X, Mapping | pd.Series) else X
        fitter, transformers = unwrap(self)
        transformed = X
        for transformer in transformers:
            transformed = transformer.transform(transformed)
        if hasattr(fitter, "unique_times_") and method == "predict_survival_function":
            curves = _read_step_curves(fitter, transformed, *args, **kwargs)
            return curves.set_axis(X.index, axis=1) if isinstance(X, pd.DataFrame) else curves
        relabel = isinstance(X, pd.DataFrame) and not isinstance(transformed, pd.DataFrame)
        if relabel and isinstance(fit := vars(fitter).get("_fit_"), RegressionFit):
            transformed = fit.subject_frame(transformed).set_axis(X.index)
        result = getattr(fitter, method)(transformed, *args, **kwargs)
        if relabel and isinstance(fitter, DesignWeighted) and isinstance(result, pd.DataFrame):
            return result.set_axis(X.index, axis=1)
        return result

    @property
    def findings_(self) -> pd.DataFrame:
        """The `findings_` of the last step."""
        return unwrap(self)[0].findings_

    def score(self, X: Any, y: Any = None, sample_weight: Any = None, **params: Any) -> float:
        """Transform `X`, and call the fitter's `score`, with any `scoring_method`."""
        if "scoring_method" in params:  # a plain pipeline would drop it without a word
            return self._forward("score", X, y, sample_weight=sample_weight, **params)
        return super().score(X, y, sample_weight, **params)

    def predict_survival_function(self, X: Any, *args: Any, **kwargs: Any) -> Any:
        """Transform `X`, and call the fitter's `predict_survival_function`."""
        return self._forward("predict_survival_function", X, *args, **kwargs)

    def predict_cumulative_hazard(self, X: Any, *args: Any, **kwargs: Any) -> Any:
        """Transform `X`, and call the fitter's `predict_cumulative_hazard`."""
        return self._forward("predict_cumulative_hazard", X, *args, **kwargs)

    def predict_cumulative_incidence(self, X: Any, *args: Any, **kwargs: Any) -> Any:
        """Transform `X`, and call the fitter's `predict_cumulative_incidence`."""
        return self._forward("predict_cumulative_incidence", X, *args, **kwargs)

    def predict_partial_hazard(self, X: Any, *args: Any, **kwargs: Any) -> Any:
        """Transform `X`, and call the fitter's `predict_partial_hazard`."""
        return self._forward("predict_partial_hazard", X, *args, **kwargs)

    def predict_log_partial_hazard(self, X: Any, *args: Any, **kwargs: Any) -> Any:
        """Transform `X`, and call the fitter's `predict_log_partial_hazard`."""
        return self._forward("predict_log_partial_hazard", X, *args, **kwargs)

    def predict_median(self, X: Any, *args: Any, **kwargs: Any) -> Any:
        """Transform `X`, and call the fitter's `predict_median`."""
        return self._forward("predict_median", X, *args, **kwargs)

    def predict_percentile(self, X: Any, *args: Any, **kwargs: Any) -> Any:
        """Transform `X`, and call the fitter's `predict_percentile`."""
        return self._forward("predict_percentile", X, *args, **kwargs)

    def predict_expectation(self, X: Any, *args: Any, **kwargs: Any) -> Any:
        """Transform `X`, and call the fitter's `predict_expectation`."""
        return self._forward("predict_expectation", X, *args, **kwargs)

    def predict_absolute_risk(self, X: Any, *args: Any, **kwargs: Any) -> Any:
        """Transform `X`, and call the fitter's `predict_absolute_risk`."""
        return self._forward("predict_absolute_risk", X, *args, **kwargs)

    def confidence_band(self, X: Any, *args: Any, **kwargs: Any) -> Any:
        """Transform `X`, and call the fitter's `confidence_band`."""
        return self._forward("confidence_band", X, *args, **kwargs)

    def plot_survival_function(self, X: Any, *args: Any, **kwargs: Any) -> Any:
        """Transform `X`, and call the fitter's `plot_survival_function`."""
        return self._forward("plot_survival_function", X, *args, **kwargs)


def make_survival_pipeline(
    *steps: Any, memory: Any = None, verbose: bool = False
) -> SurvivalPipeline:
    """Build a `SurvivalPipeline`, naming the steps as `sklearn.pipeline.make_pipeline` does.

    Parameters
    ----------
    *steps
        Transformers, then a fitter.
    memory, verbose
        As for `sklearn.pipeline.Pipeline`.

    Returns
    -------
    SurvivalPipeline
    """
    return SurvivalPipeline(make_pipeline(*steps).steps, memory=memory, verbose=verbose)
