"""Design-based errors of the metrics, and of the difference between two predictions.

With the predictions held fixed, a metric is a function m(w) of the design weights. Its error is the
spread of m(w*) over replicates w* of the weights, from the multiplier bootstrap of Huang (2014).
Each replicate also estimates the chance of being under observation again.

A single metric lies between 0 and 1, so its limits are symmetric in logit(m). Its standard error is
that of logit(m), times m (1 - m). A difference uses the same replicates for both predictions, and
its limits are symmetric in the difference itself.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from cc_survival._arrays import Floats, ratio
from cc_survival._limits import MOST_RESAMPLES
from cc_survival._messages import check_alpha, check_choice, check_whole_number
from cc_survival._types import Seed, Target
from cc_survival.checks.registry import config_context
from cc_survival.fits.estimates import Estimate
from cc_survival.metrics.accuracy import brier_score, integrated_brier_score
from cc_survival.metrics.cohort import Prediction, WeightedCohort
from cc_survival.metrics.discrimination import concordance_index, time_dependent_auc
from cc_survival.models.curves import ModelCurve
from cc_survival.variance.bootstrap import RefittedCurves
from cc_survival.variance.streams import fix_seed, split_into_blocks

# Takes a target, a prediction and its own options, and gives one number or one for each time.
Metric: TypeAlias = Callable[..., float | pd.Series]

# The metrics that are smooth in the weights, as a bootstrap needs. The calibration error is not.
SMOOTH_METRICS: dict[str, Metric] = {
    "concordance_index": concordance_index,
    "time_dependent_auc": time_dependent_auc,
    "brier_score": brier_score,
    "integrated_brier_score": integrated_brier_score,
}


class _LogitScale:
    """The log odds of values between 0 and 1, as a `Scale`."""

    def __call__(self, values: Floats) -> Floats:
        return logit(values)

    def slope(self, values: Floats) -> Floats:
        """Return the derivative, or zero at 0 and 1."""
        return ratio(np.ones(1), values * (1 - values))


def read_metric_name(metric: Metric | str, known: dict[str, Metric]) -> str:
    """Return the name of a metric that is given as a function or by name, if it is `known`."""
    name = getattr(metric, "__name__", metric)
    check_choice("metric", name, known)
    return str(name)


def _bootstrap(
    y: Target,
    predictions: list[Prediction],
    metric: Metric | str,
    n_resamples: int,
    random_state: Seed | None,
    options: dict[str, Any],
) -> tuple[Estimate, pd.Index | None]:
    """Return the metric of one prediction, or its difference between two, with its errors.

    The second result holds the metric's times, or is None if the metric is a single number.
    """
    metric_function = SMOOTH_METRICS[read_metric_name(metric, SMOOTH_METRICS)]
    check_whole_number("n_resamples", n_resamples, 2, MOST_RESAMPLES)
    cohort = WeightedCohort(y, options.get("event_of_interest"))

    def score_in(weighted: WeightedCohort) -> float | pd.Series:
        scores = [metric_function(weighted, prediction, **options) for prediction in predictions]
        return scores[0] if len(scores) == 1 else scores[0] - scores[1]

    def replicate(weights: Floats, parameters: Floats) -> Floats:
        with config_context(checks=False):  # the inputs were checked for the estimate itself
            scores = [np.ravel(score_in(cohort.reweighted(column))) for column in weights.T]
        return np.column_stack(scores)

    score = score_in(cohort)
    weighting = cohort.study.sample.weighting()
    blocks = split_into_blocks(fix_seed(random_state), n_resamples, weighting.n_people)
    no_parameters = np.empty((n_resamples, 0))  # nothing is refitted
    n_jobs = None
    source = RefittedCurves(weighting.multiplier_weights, blocks, no_parameters, n_jobs)
    estimate = Estimate(ModelCurve(np.ravel(score), replicate), source)
    return estimate, score.index if isinstance(score, pd.Series) else None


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
        That, `time_dependent_auc`, `brier_score` or `integrated_brier_score`, or its name.
    alpha : float, default 0.05
        One less the confidence level.
    n_resamples : int, default 400
        The number of bootstrap replicates.
    random_state : int or numpy.random.Generator, default 0
        The seed of the replicates.
    **options
        The metric's other arguments, such as ``times``.

    Returns
    -------
    Series or DataFrame
        The ``estimate``, its standard error ``se``, and the limits ``lower`` and ``upper``; with a
        row for each time, if there are several.
    """
    estimate, times = _bootstrap(y, [prediction], metric, n_resamples, random_state, options)
    scale = _LogitScale()
    half_width = estimate.half_widths(check_alpha(alpha), scale)
    log_odds = scale(estimate.values)
    columns = {
        "estimate": estimate.values,
        "se": ratio(estimate.standard_error(scale), scale.slope(estimate.values)),
        "lower": expit(log_odds - half_width),
        "upper": expit(log_odds + half_width),
    }
    return _as_table(columns, times)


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
    estimate, times = _bootstrap(y, [first, second], metric, n_resamples, random_state, options)
    lower, upper = estimate.limits(check_alpha(alpha))
    columns = {
        "difference": estimate.values,
        "se": estimate.standard_error(),
        "lower": lower,
        "upper": upper,
        "p": estimate.p_values(),
    }
    return _as_table(columns, times)
