"""The metrics as scikit-learn scorers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from cc_survival._types import Rows, Target
from cc_survival.fitters.lookup import unwrap
from cc_survival.metrics.calibration import calibration_error
from cc_survival.metrics.discrimination import concordance_index, time_dependent_auc
from cc_survival.metrics.intervals import SMOOTH_METRICS, Metric, read_metric_name
from cc_survival.pipeline import SurvivalPipeline

_METRICS: dict[str, Metric] = {**SMOOTH_METRICS, "calibration_error": calibration_error}


@dataclass(frozen=True)
class _Scorer:
    """A scorer that can be pickled, for parallel searches and for storage.

    Attributes
    ----------
    metric : str
        The name of the metric.
    options : dict
        Its arguments other than the target and the prediction.
    """

    metric: str
    options: dict[str, Any]

    def __call__(self, estimator: BaseEstimator, X: Rows, y: Target) -> float:
        """Score an estimator's predictions for `X`, so that higher is better."""
        final_estimator, _ = unwrap(estimator)
        fitted_cause = getattr(final_estimator, "event_of_interest_", None)
        options = self.options
        if fitted_cause is not None:
            options = {"event_of_interest": fitted_cause} | options
        if _METRICS[self.metric] is not concordance_index:
            return self._score_curves(estimator, X, y, options)

        if fitted_cause is not None and options["event_of_interest"] != fitted_cause:
            raise ValueError(
                f"The fitter ranks people by cause {fitted_cause!r}, so its concordance cannot be "
                f"scored on {options['event_of_interest']!r}. Give fit that event_of_interest, "
                "or score time_dependent_auc."
            )
        return concordance_index(y, estimator.predict(X), **options)

    def _score_curves(
        self, estimator: BaseEstimator, X: Rows, y: Target, options: dict[str, Any]
    ) -> float:
        """Score the predicted curves by a metric that takes times, and average over those."""
        # This pipeline finds the curves inside any search or plain pipeline.
        model = SurvivalPipeline([("model", estimator)])
        cause = options.get("event_of_interest")
        predicts_survival = cause is None or cause == "any"
        if predicts_survival:
            curves = model.predict_survival_function(X, options["times"])
        else:
            curves = model.predict_cumulative_incidence(X, options["times"], cause=cause)
        predicted = curves.to_numpy()

        metric = _METRICS[self.metric]
        if metric is time_dependent_auc:  # from the curves, whose order may change with time
            risk = -predicted if predicts_survival else predicted
            return float(np.mean(metric(y, risk, **options)))
        return -float(np.mean(metric(y, predicted, **options)))


def make_survival_scorer(
    metric: Metric | str, **options: Any
) -> Callable[[BaseEstimator, Rows, Target], float]:
    """Make a metric into a scorer, for ``scoring=`` in scikit-learn.

    Higher is better, so errors are negated. A metric by time is averaged over the times.

    Parameters
    ----------
    metric : function or str
        `concordance_index`, `time_dependent_auc`, `brier_score`, `integrated_brier_score` or
        `calibration_error`, or its name.
    **options
        The metric's other arguments. Every metric but `concordance_index` needs ``times``. A
        competing-risks fitter is scored on its own event of interest, unless a metric by time is
        given another.

    Returns
    -------
    callable
        It takes a fitter or pipeline, `X` and `y`, and returns a float.
    """
    name = read_metric_name(metric, _METRICS)
    if name != "concordance_index" and options.get("times") is None:
        raise ValueError(f"A scorer of {name} needs times=, the same for every fold.")
    return _Scorer(name, options)
