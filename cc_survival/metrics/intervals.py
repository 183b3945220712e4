"""Design-based errors of the metrics, and of the difference between two predictions.

The errors come from a bootstrap of the design's weights (see `measures`).

A metric's limits are symmetric on its own scale: logit(m) if it lies between 0 and 1, log(m) for a
ratio, and otherwise m. A difference uses the same replicates for both predictions, and its limits
are symmetric in the difference itself.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import pandas as pd

from cc_survival._arrays import Floats
from cc_survival._messages import check_alpha, check_choice
from cc_survival._types import Seed, Target
from cc_survival.fits.estimates import IDENTITY, Estimate
from cc_survival.metrics.accuracy import (
    brier_measure,
    brier_score,
    integrated_brier_measure,
    integrated_brier_score,
)
from cc_survival.metrics.calibration import calibration_curve, calibration_error
from cc_survival.metrics.cohort import Prediction, WeightedCohort
from cc_survival.metrics.decisions import (
    benefit_measure,
    net_benefit,
    net_reclassification,
    reclassification_measure,
)
from cc_survival.metrics.discrimination import (
    auc_measure,
    concordance_index,
    concordance_measure,
    time_dependent_auc,
)
from cc_survival.metrics.measures import Measure, interval_columns
from cc_survival.metrics.recalibration import (
    calibration_slope,
    observed_over_expected,
    ratio_measure,
    slope_measure,
    smooth_calibration_curve,
    smooth_curve_measure,
)
from cc_survival.metrics.user_defined import bootstrap_of_function

# Takes a target, a prediction and its own options, and gives one number or a labelled set of them.
Metric: TypeAlias = Callable[..., Any]

# The metrics that are smooth in the weights, as a bootstrap needs. Each has a function that reads a
# cohort, a prediction and the metric's own options.
_MEASURES: dict[Metric, Callable[..., Measure]] = {
    concordance_index: concordance_measure,
    time_dependent_auc: auc_measure,
    brier_score: brier_measure,
    integrated_brier_score: integrated_brier_measure,
    observed_over_expected: ratio_measure,
    calibration_slope: slope_measure,
    smooth_calibration_curve: smooth_curve_measure,
    net_benefit: benefit_measure,
    net_reclassification: reclassification_measure,
}
_OUR_METRICS: list[Metric] = [*_MEASURES, calibration_curve, calibration_error]


def is_user_defined(metric: Metric | str) -> bool:
    """Tell a function of the user's own, whatever it is called, from one of ours or its name."""
    return callable(metric) and not any(metric is ours for ours in _OUR_METRICS)


def read_metric(metric: Metric | str, allowed: list[Metric]) -> Metric:
    """Return the user's own function, or the one of those `allowed` that is given or named."""
    if callable(metric) and is_user_defined(metric):
        return metric
    by_name = {function.__name__: function for function in allowed}
    name = getattr(metric, "__name__", metric)
    check_choice("metric", name, by_name)
    return by_name[str(name)]


def _read_pair(prediction: object) -> tuple[Prediction, Prediction]:
    """Return the two predictions of a reclassification."""
    if not isinstance(prediction, tuple) or len(prediction) != 2:
        raise ValueError(
            "net_reclassification needs two predictions. Pass them as a tuple (first, second), or "
            "use compare."
        )
    return prediction


def _as_table(columns: dict[str, Floats], index: pd.Index | None) -> pd.Series | pd.DataFrame:
    """Return a row for each label or, if there are no labels, the one row as a Series."""
    table = pd.DataFrame(columns, index=index)
    return table.iloc[0].rename(None) if index is None else table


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
        What the metric takes: a risk score, or curves. For `net_reclassification`, a tuple of two.
    metric : function or str, default `concordance_index`
        That, `time_dependent_auc`, `brier_score`, `integrated_brier_score`,
        `observed_over_expected`, `calibration_slope`, `smooth_calibration_curve`, `net_benefit` or
        `net_reclassification`, or its name. Or a function of your own, which gives a number or a
        Series. It is called as ``metric(y, prediction, **options)`` with each replicate of the
        weights in ``y["weight"]``, so it must use them, and be smooth in them.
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
        row for each value, such as each time, if the metric has several.
    """
    function = read_metric(metric, list(_MEASURES))
    if is_user_defined(function):
        estimate, index = bootstrap_of_function(
            lambda target: function(target, prediction, **options), y, n_resamples, random_state
        )
        return _as_table(interval_columns(estimate, IDENTITY, alpha), index)

    cohort = WeightedCohort.taking_from(y, options)
    predictions = _read_pair(prediction) if function is net_reclassification else (prediction,)
    measure = _MEASURES[function](cohort, *predictions, **options)
    columns = interval_columns(measure.bootstrap(n_resamples, random_state), measure.scale, alpha)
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
    `net_reclassification` is already a comparison, and is returned as the difference.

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
        two-sided ``p`` for no difference; with a row for each value, if the metric has several.
    """
    function = read_metric(metric, list(_MEASURES))
    if is_user_defined(function):

        def difference(target: pd.DataFrame) -> float | pd.Series:
            return function(target, first, **options) - function(target, second, **options)

        estimate, index = bootstrap_of_function(difference, y, n_resamples, random_state)
        return _as_table(_difference_columns(estimate, alpha), index)

    cohort = WeightedCohort.taking_from(y, options)
    read_measure = _MEASURES[function]
    if function is net_reclassification:
        measure = read_measure(cohort, first, second, **options)
    else:
        of_first = read_measure(cohort, first, **options)
        measure = of_first.minus(read_measure(cohort, second, **options))
    columns = _difference_columns(measure.bootstrap(n_resamples, random_state), alpha)
    measure.check(columns["se"])
    return _as_table(columns, measure.index)


def _difference_columns(estimate: Estimate, alpha: float) -> dict[str, Floats]:
    """Return a difference with its standard error, limits and p-value."""
    lower, upper = estimate.limits(check_alpha(alpha))
    return {
        "difference": estimate.values,
        "se": estimate.standard_error(),
        "lower": lower,
        "upper": upper,
        "p": estimate.p_values(),
    }
