"""The metrics as scikit-learn scorers."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from cc_survival._types import Rows, Target
from cc_survival.checks.registry import config_context
from cc_survival.designs.target import read_target
from cc_survival.fitters.lookup import unwrap
from cc_survival.inputs.frames import as_frame, as_list, column
from cc_survival.metrics.accuracy import brier_score, integrated_brier_score
from cc_survival.metrics.calibration import calibration_error
from cc_survival.metrics.discrimination import concordance_index, time_dependent_auc
from cc_survival.metrics.intervals import Metric, read_metric_name
from cc_survival.pipeline import SurvivalPipeline

_METRICS: dict[str, Metric] = {
    "concordance_index": concordance_index,
    "time_dependent_auc": time_dependent_auc,
    "brier_score": brier_score,
    "integrated_brier_score": integrated_brier_score,
    "calibration_error": calibration_error,
}
_CHECKS_OF_OBSERVATION = ["dependent-observation", "few-survive-to-enter"]


@dataclass
class _Scorer:
    """A scorer that can be pickled, for parallel searches and for storage.

    Attributes
    ----------
    metric : str
        The name of the metric.
    options : dict
        Its arguments other than the target and the prediction.
    checks_next_call : bool
        Whether to check entry and censoring. Every fold of a search would say the same, so only the
        first call does.
    """

    metric: str
    options: dict[str, Any]
    checks_next_call: bool = field(default=False, compare=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        # Each parallel task has its own copy, and each would take its call for the first.
        return {"metric": self.metric, "options": self.options}

    def __call__(self, estimator: BaseEstimator, X: Rows, y: Target) -> float:
        """Score an estimator's predictions for `X`, so that higher is better."""
        checks = (
            nullcontext() if self.checks_next_call else config_context(skip=_CHECKS_OF_OBSERVATION)
        )
        self.checks_next_call = False
        with checks:
            return self._score(estimator, X, y)

    def _score(self, estimator: BaseEstimator, X: Rows, y: Target) -> float:
        final_estimator, _ = unwrap(estimator)
        fitted_cause = getattr(final_estimator, "event_of_interest_", None)
        options = self._with_covariates_of(X)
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

    def _with_covariates_of(self, X: Rows) -> dict[str, Any]:
        """Return the options, with any names in ``censoring_depends_on`` read from this fold."""
        names = as_list(self.options.get("censoring_depends_on"))
        if names in ([], ["prediction"]):
            return self.options | {"censoring_depends_on": "prediction" if names else None}
        frame = as_frame(X)
        covariates = pd.DataFrame(
            {name: column(frame, name, "censoring_depends_on") for name in names}
        )
        return self.options | {"censoring_depends_on": covariates}

    def _score_curves(
        self, estimator: BaseEstimator, X: Rows, y: Target, options: dict[str, Any]
    ) -> float:
        """Score the predicted curves by a metric that takes times, and average over those."""
        # This pipeline finds the curves inside any search or plain pipeline.
        model = SurvivalPipeline([("model", estimator)])
        cause = options.get("event_of_interest")
        predicts_survival = cause is None or cause == "any"
        entry = read_target(y).follow_up.entry if options.get("from_entry") else None
        start = {} if entry is None or not entry.any() else {"conditional_after": entry}
        if predicts_survival:
            curves = model.predict_survival_function(X, options["times"], **start)
        else:
            curves = model.predict_cumulative_incidence(X, options["times"], cause=cause, **start)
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

    Only a scorer's first call checks whether entry and censoring depend on the prediction, and its
    copies in the workers of ``n_jobs`` never do.

    Parameters
    ----------
    metric : function or str
        `concordance_index`, `time_dependent_auc`, `brier_score`, `integrated_brier_score` or
        `calibration_error`, or its name.
    **options
        The metric's other arguments. Every metric but `concordance_index` needs ``times``. A
        competing-risks fitter is scored on its own event of interest, unless a metric by time is
        given another. With ``from_entry=True``, each subject's curve is predicted from their own
        entry. Covariates in ``censoring_depends_on`` are given by their names in `X`.

    Returns
    -------
    callable
        It takes a fitter or pipeline, `X` and `y`, and returns a float.
    """
    name = read_metric_name(metric, _METRICS)
    if name != "concordance_index" and options.get("times") is None:
        raise ValueError(f"A scorer of {name} needs times=, the same for every fold.")
    if isinstance(options.get("censoring_depends_on"), pd.DataFrame | pd.Series | np.ndarray):
        raise ValueError(
            "A scorer sees other rows in each fold, so its censoring_depends_on must be "
            "'prediction' or a list of the names of columns in X, and not their values."
        )
    return _Scorer(name, options, checks_next_call=True)
