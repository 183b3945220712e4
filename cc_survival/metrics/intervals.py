"""Design-based errors of the metrics, and of the difference between two predictions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from cc_survival._arrays import Floats, ratio
from cc_survival._limits import MOST_RESAMPLES
from cc_survival._messages import check_alpha, check_choice, check_whole_number
from cc_survival.checks.registry import config_context
from cc_survival.fits.estimates import Estimate
from cc_survival.metrics.accuracy import brier_score, integrated_brier_score
from cc_survival.metrics.cohort import WeightedCohort
from cc_survival.metrics.discrimination import concordance_index, time_dependent_auc
from cc_survival.variance.bootstrap import RefittedCurves
from cc_survival.variance.streams import fix_seed, split_into_blocks

_SMOOTH: dict[str, Callable[..., Any]] = {
    metric.__name__: metric
    for metric in (concordance_index, time_dependent_auc, brier_score, integrated_brier_score)
}


class _LogitScale:
    inverse = staticmethod(expit)

    def __call__(self, values: Floats) -> Floats:
        return logit(values)

    def slope(self, values: Floats) -> Floats:
        return ratio(np.ones(1), values * (1 - values))


@dataclass(frozen=True)
class _Score:
    """A function of the weights, as much of a `Curve` as a bootstrap needs."""

    values: Floats
    function: Callable[[Floats], Any]
    degrees_of_freedom = np.inf

    def replicate(self, weights: Floats, parameters: Floats) -> Floats:
        with config_context(checks=False):
            return np.column_stack([np.ravel(self.function(own)) for own in weights.T])


def _bootstrap(
    y: Any,
    predictions: list[Any],
    metric: Any,
    n_resamples: int,
    random_state: Any,
    options: dict[str, Any],
) -> tuple[Estimate, Any]:
    """Return a metric, or its difference, with its errors; and its times, if it has several."""
    check_choice("metric", name := getattr(metric, "__name__", metric), _SMOOTH)
    check_whole_number("n_resamples", n_resamples, 2, MOST_RESAMPLES)
    cohort = WeightedCohort(y, options.get("event_of_interest"))

    def score(own: WeightedCohort) -> Any:
        first, *others = (_SMOOTH[name](own, each, **options) for each in predictions)
        return first - sum(others)

    value, weighting = score(cohort), cohort.study.sample.weighting()
    curve: Any = _Score(np.ravel(value), lambda weights: score(cohort.under(weights)))
    blocks = split_into_blocks(fix_seed(random_state), n_resamples, weighting.n_people)
    source = RefittedCurves(weighting.multiplier_weights, blocks, np.empty((n_resamples, 0)), None)
    return Estimate(curve, source), getattr(value, "index", None)


def _table(columns: dict[str, Floats], times: Any) -> Any:
    table = pd.DataFrame(columns, times)
    return table.iloc[0].rename(None) if times is None else table


def confidence_interval(
    y: Any,
    prediction: Any,
    metric: Any = concordance_index,
    *,
    alpha: float = 0.05,
    n_resamples: int = 400,
    random_state: Any = 0,
    **options: Any,
) -> Any:
    """Return a metric with its design-based error, from a multiplier bootstrap of the weights.

    The predictions are taken as fixed, so score people who did not train the model.

    Parameters
    ----------
    y : DataFrame
    prediction : array or DataFrame
        What the metric takes: a risk score, or curves.
    metric : function or str, default `concordance_index`
        Or `time_dependent_auc`, `brier_score` or `integrated_brier_score`.
    alpha : float, default 0.05
    n_resamples : int, default 400
    random_state : int or numpy.random.Generator, default 0
    **options
        The metric's other arguments, such as ``times``.

    Returns
    -------
    Series or DataFrame
        ``estimate``, ``se``, ``lower`` and ``upper``; with a row for each of several times.
    """
    estimate, times = _bootstrap(y, [prediction], metric, n_resamples, random_state, options)
    scale: Any = _LogitScale()
    lower, upper = estimate.limits(check_alpha(alpha), scale)
    error = ratio(estimate.standard_error(scale), scale.slope(estimate.values))
    return _table({"estimate": estimate.values, "se": error, "lower": lower, "upper": upper}, times)


def compare(
    y: Any,
    first: Any,
    second: Any,
    metric: Any = concordance_index,
    *,
    alpha: float = 0.05,
    n_resamples: int = 400,
    random_state: Any = 0,
    **options: Any,
) -> Any:
    """Return a metric of the first prediction less that of the second, on the same people.

    For nested models that are scored on their own training data, the interval holds if the marker
    has a clear effect, but the p-value is no test of whether it has any. For that use `wald_test`.

    Parameters
    ----------
    y, metric, alpha, n_resamples, random_state, **options
        As for `confidence_interval`.
    first, second : array or DataFrame

    Returns
    -------
    Series or DataFrame
        ``difference``, ``se``, ``lower``, ``upper`` and ``p``; by time, if there are several.
    """
    estimate, times = _bootstrap(y, [first, second], metric, n_resamples, random_state, options)
    lower, upper = estimate.limits(check_alpha(alpha))
    columns = {"difference": estimate.values, "se": estimate.standard_error()}
    return _table(columns | {"lower": lower, "upper": upper, "p": estimate.p_values()}, times)
