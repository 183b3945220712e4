"""A scikit-learn pipeline that also forwards curves and bands."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from sklearn.pipeline import Pipeline, make_pipeline

from cc_survival.fitters.base import result_of
from cc_survival.inputs.frames import as_frame, has_column_names
from cc_survival.results.regression import RegressionFit

__all__ = ["SurvivalPipeline", "make_survival_pipeline"]


class SurvivalPipeline(Pipeline):
    """A `sklearn.pipeline.Pipeline` whose last step is a regression fitter.

    Each method transforms `X` and calls the fitter's method of the same name, keeping the index
    of `X` as the subjects' labels. Bands take the fitted transformers as fixed.
    """

    def _forward(self, method: str, X: Any, *args: Any, **kwargs: Any) -> Any:
        X = as_frame(X) if isinstance(X, Mapping | pd.Series) else X
        transformed, fitter = X, self.steps[-1][1]
        for _, transformer in self.steps[:-1]:
            if transformer not in (None, "passthrough"):
                transformed = transformer.transform(transformed)
        if isinstance(X, pd.DataFrame) and not has_column_names(transformed):
            fit = result_of(fitter)
            if isinstance(fit, RegressionFit):
                transformed = fit.subject_frame(transformed).set_axis(X.index)
        return getattr(fitter, method)(transformed, *args, **kwargs)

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
