"""The metrics as scikit-learn scorers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cc_survival._messages import check_choice
from cc_survival.fitters.lookup import unwrap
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
        metric, options = _METRICS[self.metric], self.options
        if (cause := getattr(unwrap(estimator)[0], "event_of_interest_", None)) is not None:
            options = {"event_of_interest": cause} | options
        if metric is concordance_index:
            if cause is not None and options["event_of_interest"] != cause:
                raise ValueError(
                    f"The fitter ranks people by cause {cause!r}, so its concordance cannot be "
                    f"scored on {options['event_of_interest']!r}. Give fit that event_of_interest, "
                    "or score time_dependent_auc."
                )
            return metric(y, estimator.predict(X), **options)
        model, cause = SurvivalPipeline([("model", estimator)]), options.get("event_of_interest")
        if cause is None or cause == "any":
            predicted, sign = model.predict_survival_function(X, options["times"]), -1
        else:
            predicted, sign = (
                model.predict_cumulative_incidence(X, options["times"], cause=cause),
                1,
            )
        if metric is time_dependent_auc:  # from the curves, whose order may change with time
            return float(np.mean(metric(y, sign * predicted.to_numpy(), **options)))
        return -float(np.mean(metric(y, predicted.to_numpy(), **options)))


def make_survival_scorer(metric: Any, **options: Any) -> Callable[[Any, Any, Any], float]:
    """Make a metric into a scorer, for ``scoring=`` in scikit-learn.

    Higher is better, so errors are negated. A metric by time is averaged over the times.

    Parameters
    ----------
    metric : function or str
        `concordance_index`, `time_dependent_auc`, `brier_score`, `integrated_brier_score` or
        `calibration_error`.
    **options
        The metric's other arguments. All but the first need ``times``. A competing-risks fitter is
        scored on its own event of interest, unless a metric by time is given another.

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
