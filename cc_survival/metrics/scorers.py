"""The metrics as scikit-learn scorers."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from cc_survival._types import Label, Rows, Target
from cc_survival.checks.registry import config_context
from cc_survival.designs.target import read_target
from cc_survival.fitters.lookup import unwrap
from cc_survival.inputs.frames import as_frame, as_list, column
from cc_survival.metrics.accuracy import brier_score, integrated_brier_score
from cc_survival.metrics.calibration import calibration_error
from cc_survival.metrics.decisions import net_benefit
from cc_survival.metrics.discrimination import concordance_index, time_dependent_auc
from cc_survival.metrics.intervals import Metric, is_user_defined, read_metric
from cc_survival.pipeline import SurvivalPipeline

# Those of our metrics for which lower is better, and then all by which a model can be chosen.
_ERRORS: list[Metric] = [brier_score, integrated_brier_score, calibration_error]
_METRICS: list[Metric] = [concordance_index, time_dependent_auc, net_benefit, *_ERRORS]
# A scorer is given these as names in X, and a metric as values.
_OPTIONS_OF_COLUMNS = ("censoring_depends_on", "strata")
_CHECKS_OF_OBSERVATION = ["dependent-observation", "few-survive-to-enter"]


@dataclass
class _Scorer:
    """A scorer that can be pickled, for parallel searches and for storage.

    Attributes
    ----------
    metric : str or function
        The name of one of our metrics, or the user's own function.
    options : dict
        Its arguments other than the target and the prediction.
    checks_next_call : bool
        Whether to check entry and censoring. Every fold of a search would say the same, so only the
        first call does.
    """

    metric: Metric | str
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
        metric = read_metric(self.metric, _METRICS)
        final_estimator, _ = unwrap(estimator)
        fitted_cause = getattr(final_estimator, "event_of_interest_", None)
        options = self._with_columns_of(X)
        if is_user_defined(metric):
            if options.get("times") is None:
                return float(np.mean(metric(y, estimator.predict(X), **options)))
            cause = options.get("event_of_interest", fitted_cause)
            curves = _predict_curves(estimator, X, y, cause, options)
            return float(np.mean(metric(y, curves, **options)))

        if fitted_cause is not None:
            options = {"event_of_interest": fitted_cause} | options
        if metric is not concordance_index:
            return _score_curves(metric, estimator, X, y, options)

        if fitted_cause is not None and options["event_of_interest"] != fitted_cause:
            raise ValueError(
                f"The fitter ranks people by cause {fitted_cause!r}, so its concordance cannot be "
                f"scored on {options['event_of_interest']!r}. Give fit that event_of_interest, "
                "or score time_dependent_auc."
            )
        return concordance_index(y, estimator.predict(X), **options)

    def _with_columns_of(self, X: Rows) -> dict[str, Any]:
        """Return the options, with any names of columns replaced by this fold's values."""
        options = dict(self.options)
        for option in _OPTIONS_OF_COLUMNS:
            if option not in options:
                continue
            names = as_list(options[option])
            if not names:
                options[option] = None
            elif option == "censoring_depends_on" and names == ["prediction"]:
                options[option] = "prediction"
            else:
                frame = as_frame(X)
                options[option] = pd.DataFrame(
                    {name: column(frame, name, option) for name in names}
                )
        return options


def _predict_curves(
    estimator: BaseEstimator, X: Rows, y: Target, cause: Label | None, options: dict[str, Any]
) -> pd.DataFrame:
    """Return the survival at the options' times or, for one cause, its cumulative incidence."""
    # This pipeline finds the curves inside any search or plain pipeline.
    model = SurvivalPipeline([("model", estimator)])
    entry = read_target(y).follow_up.entry if options.get("from_entry") else None
    start = {} if entry is None or not entry.any() else {"conditional_after": entry}
    if cause in (None, "any"):
        return model.predict_survival_function(X, options["times"], **start)
    return model.predict_cumulative_incidence(X, options["times"], cause=cause, **start)


def _score_curves(
    metric: Metric, estimator: BaseEstimator, X: Rows, y: Target, options: dict[str, Any]
) -> float:
    """Score the predicted curves by one of our metrics that takes times, and average over those."""
    cause = options.get("event_of_interest")
    predicted = _predict_curves(estimator, X, y, cause, options).to_numpy()
    # The AUC ranks by the curves, whose order may change with time.
    if metric is time_dependent_auc and cause in (None, "any"):
        predicted = -predicted
    value = float(np.mean(metric(y, predicted, **options)))
    return -value if metric in _ERRORS else value


def make_survival_scorer(
    metric: Metric | str, **options: Any
) -> Callable[[BaseEstimator, Rows, Target], float]:
    """Make a metric into a scorer, for ``scoring=`` in scikit-learn.

    Higher is better, so errors are negated. A metric by time is averaged over the times, and
    the net benefit over its thresholds too.

    Only a scorer's first call checks whether entry and censoring depend on the prediction, and its
    copies in the workers of ``n_jobs`` never do.

    Parameters
    ----------
    metric : function or str
        `concordance_index`, `time_dependent_auc`, `brier_score`, `integrated_brier_score`,
        `calibration_error` or `net_benefit`, or its name. Or a function of your own, for which
        higher is better. It is called as ``metric(y, prediction, **options)``, with the frame of
        curves if the options have ``times``, and otherwise with the scores of ``predict``.
    **options
        The metric's other arguments. Every metric but `concordance_index` needs ``times``. A
        competing-risks fitter is scored on its own event of interest, unless a metric by time is
        given another. With ``from_entry=True``, each subject's curve is predicted from their own
        entry. ``censoring_depends_on`` and ``strata`` are given by their names in `X`.

    Returns
    -------
    callable
        It takes a fitter or pipeline, `X` and `y`, and returns a float.
    """
    function = read_metric(metric, _METRICS)
    for option in _OPTIONS_OF_COLUMNS:
        if isinstance(options.get(option), pd.DataFrame | pd.Series | np.ndarray):
            raise ValueError(
                f"A scorer sees other rows in each fold, so its {option} must be a list of the "
                "names of columns in X, and not their values."
            )
    if is_user_defined(function):
        return _Scorer(function, options, checks_next_call=True)
    if function is not concordance_index and options.get("times") is None:
        raise ValueError(f"A scorer of {function.__name__} needs times=, the same for every fold.")
    return _Scorer(function.__name__, options, checks_next_call=True)
