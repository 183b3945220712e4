"""The metrics as scikit-learn scorers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cc_survival._messages import check_choice
from cc_survival.metrics.accuracy import brier_score, integrated_brier_score
from cc_survival.metrics.calibration import calibration_error
from cc_survival.metrics.discrimination import concordance_index, time_dependent_auc
from cc_survival.pipeline import SurvivalPipeline

_METRICS: dict[str, Callable[..., Any]] = {
    metric.__name__: metric
    for metric in (
        concordance_index,
        time_dependent_auc,
        brier_score,
        integrated_brier_score,
        calibration_error,
    )
}


@dataclass(frozen=True)
class _Scorer:
    metric: str
    options: dict[str, Any]

    def __call__(self, estimator: Any, X: Any, y: Any) -> float:
        metric = _METRICS[self.metric]
        if metric is concordance_index:
            return metric(y, estimator.predict(X), **self.options)
        estimator = SurvivalPipeline([("model", estimator)])
        survival = estimator.predict_survival_function(X, self.options["times"]).to_numpy()
        if metric is time_dependent_auc:  # from the curves, whose order may change with time
            return float(np.mean(metric(y, -survival, **self.options)))
        return -float(np.mean(metric(y, survival, **self.options)))


def make_survival_scorer(metric: Any, **options: Any) -> Callable[[Any, Any, Any], float]:
    """Make a metric into a scorer, for ``scoring=`` in scikit-learn.

    Higher is better, so errors are negated. A metric by time is averaged over the times.

    Parameters
    ----------
    metric : function or str
        `concordance_index`, `time_dependent_auc`, `brier_score`, `integrated_brier_score` or
        `calibration_error`.
    **options
        The metric's other arguments. All but the first need ``times``.

    Returns
    -------
    callable
        Takes a fitter or pipeline, `X` and `y`.
    """
    name = getattr(metric, "__name__", metric)
    check_choice("metric", name, _METRICS)
    if name != "concordance_index" and options.get("times") is None:
        raise ValueError(f"A scorer of {name} needs times=, the same for every fold.")
    return _Scorer(name, options)
