"""Design-based errors of the metrics, and of the difference between two predictions.

The errors come from a bootstrap of the design's weights (see `measures`).

A metric's limits are symmetric on its own scale, such as logit(m) if it lies between 0 and 1.
 A difference uses the same replicates for both predictions, and
its limits are symmetric in the difference itself.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import pandas as pd

from cc_survival._arrays import Floats, ratio
from cc_survival._messages import check_alpha, check_choice
from cc_survival._types import Seed, Target
from cc_survival.metrics.accuracy import (
    brier_measure,
    brier_score,
    integrated_brier_measure,
    integrated_brier_score,
)
from cc_survival.metrics.cohort import Prediction, WeightedCohort
from cc_survival.metrics.discrimination import (
    auc_measure,
    concordance_index,
    concordance_measure,
    time_dependent_auc,
)
from cc_survival.metrics.measures import Measure
from cc_survival.metrics.recalibration import (
    calibration_slope,
    observed_over_expected,
    ratio_measure,
    slope_measure,
)

# Takes a target, a prediction and its own options, and gives one number or one for each time.
Metric: TypeAlias = Callable[..., float | pd.Series]

# The metrics that are smooth in the weights, as a bootstrap needs. The calibration error is not.
SMOOTH_METRICS: dict[str, Metric] = {
    "concordance_index": concordance_index,
    "time_dependent_auc": time_dependent_auc,
    "brier_score": brier_score,
    "integrated_brier_score": integrated_brier_score,
    "observed_over_expected": observed_over_expected,
    "calibration_slope": calibration_slope,
}
# For each of them, what reads a cohort, a prediction and the metric's own options.
_MEASURES: dict[str, Callable[..., Measure]] = {
    "concordance_index": concordance_measure,
    "time_dependent_auc": auc_measure,
    "brier_score": brier_measure,
    "integrated_brier_score": integrated_brier_measure,
    "observed_over_expected": ratio_measure,
    "calibration_slope": slope_measure,
}


def read_metric_name(metric: Metric | str, known: dict[str, Metric]) -> str:
    """Return the name of a metric that is given as a function or by name, if it is `known`."""
    name = getattr(metric, "__name__", metric)
    check_choice("metric", name, known)
    return str(name)


def _read_measures(
    y: Target, predictions: list[Prediction], metric: Metric | str, options: dict[str, Any]
) -> list[Measure]:
    """Return the metric of each prediction, in one cohort."""
    read_measure = _MEASURES[read_metric_name(metric, SMOOTH_METRICS)]
    cohort = WeightedCohort.taking_from(y, options)
    return [read_measure(cohort, prediction, **options) for prediction in predictions]


def _as_table(columns: dict[str, Floats], times: pd.Index | None) -> pd.Series | pd.DataFrame:
    """Return a row for each time or, if there are no times, the one row as a Series."""
    table = pd.DataFrame(columns, index=times)
    return table.iloc[0].rename(None) if times is None else table


def confidence_interval(
    y: Target,
    prediction: Prediction,
    metric: Metric | str = concordance_index,
    *,
    alpha: float = 0.05,
    n_resamples: int = 400,
    random_state: Seed | None = 0,
    **options: Any,
) -> pd.Series | pd.DataFrame:
    """Return a metric with its design-based error, from a multiplier bootstrap of the weights.

    The predictions are taken as fixed, so score people who did not train the model.

    Parameters
    ----------
    y : DataFrame
        The target that a design's ``to_xy`` makes, or any subset of its rows.
    prediction : array or DataFrame
        What the metric takes: a risk score, or curves.
    metric : function or str, default `concordance_index`
        That, `time_dependent_auc`, `brier_score`, `integrated_brier_score`,
        `observed_over_expected` or `calibration_slope`, or its name.
    alpha : float, default 0.05
        One less the confidence level.
    n_resamples : int, default 400
        The number of bootstrap replicates.
    random_state : int or numpy.random.Generator, default 0
        The seed of the replicates.
    **options
        The metric's other arguments, such as ``times`` and ``censoring_depends_on``.

    Returns
    -------
    Series or DataFrame
        The ``estimate``, its standard error ``se``, and the limits ``lower`` and ``upper``; with a
        row for each time, if there are several.
    """
    [measure] = _read_measures(y, [prediction], metric, options)
    estimate = measure.bootstrap(n_resamples, random_state)
    scale = measure.scale
    lower, upper = estimate.symmetric_limits(check_alpha(alpha), scale)
    columns = {
        "estimate": estimate.values,
        "se": ratio(estimate.standard_error(scale), scale.slope(estimate.values)),
        "lower": lower,
        "upper": upper,
    }
    measure.check(columns["se"])
    return _as_table(columns, measure.index)


def compare(
    y: Target,
    first: Prediction,
    second: Prediction,
    metric: Metric | str = concordance_index,
    *,
    alpha: float = 0.05,
    n_resamples: int = 400,
    random_state: Seed | None = 0,
    **options: Any,
) -> pd.Series | pd.DataFrame:
    """Return a metric of the first prediction less that of the second, on the same people.

    For nested models that are scored on their own training data, the interval holds if the marker
    has a clear effect, but the p-value is no test of whether it has any. For that use `wald_test`.

    With ``censoring_depends_on``, entry and censoring may depend on both predictions.

    Parameters
    ----------
    y, metric, alpha, n_resamples, random_state, **options
        As for `confidence_interval`.
    first, second : array or DataFrame
        The two predictions, each in the form that the metric takes.

    Returns
    -------
    Series or DataFrame
        The ``difference``, its standard error ``se``, the limits ``lower`` and ``upper``, and the
        two-sided ``p`` for no difference; with a row for each time, if there are several.
    """
    of_first, of_second = _read_measures(y, [first, second], metric, options)
    measure = of_first.minus(of_second)
    estimate = measure.bootstrap(n_resamples, random_state)
    lower, upper = estimate.limits(check_alpha(alpha))
    columns = {
        "difference": estimate.values,
        "se": estimate.standard_error(),
        "lower": lower,
        "upper": upper,
        "p": estimate.p_values(),
    }
    measure.check(columns["se"])
    return _as_table(columns, measure.index)
