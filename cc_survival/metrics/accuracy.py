"""The squared error of predicted survival.

With S_i(t) the predicted chance that row i is not a case by time t, the Brier score is

    BS(t) = sum_i  case_i(t) S_i(t)^2 + non_case_i(t) {1 - S_i(t)}^2,

where case_i and non_case_i are the shares of the cohort that the row stands for (see `cohort`).
This is the score of Graf et al. (1999), with design weights. The integrated score is the integral
of BS(t) by the trapezoid rule, over the length of the range of times.
"""

import numpy as np
import pandas as pd
from scipy.integrate import trapezoid

from cc_survival._types import Label, Target, Times
from cc_survival.metrics.cohort import Prediction, WeightedCohort, by_time


def brier_score(
    y: Target,
    survival: Prediction,
    times: Times | None = None,
    *,
    event_of_interest: Label | None = None,
) -> float | pd.Series:
    """Return the cohort's mean squared error of the predicted survival. Lower is better.

    Censoring is taken to be independent of the covariates.

    Parameters
    ----------
    y : DataFrame
        The target that a design's ``to_xy`` makes, or any subset of its rows.
    survival : DataFrame or array
        Times by subjects, as ``predict_survival_function`` gives it.
    times : float or array, optional
        The times to score. By default, the index of `survival`.
    event_of_interest : label, optional
        With competing events, the cause that is predicted. `survival` is then its cumulative
        incidence. ``"any"`` scores the survival free of them all.

    Returns
    -------
    float or Series
        A float if `times` is one number, and otherwise a Series named ``brier``, by time.
    """
    cohort = WeightedCohort.of(y, event_of_interest)
    points, survival_by_time = cohort.read_survival(survival, times)
    scores = []
    for time, predicted in zip(points, survival_by_time, strict=True):
        cases, non_cases = cohort.shares_at(time)
        scores.append(cases @ predicted**2 + non_cases @ (1 - predicted) ** 2)
    return by_time(scores, points, times, "brier")


def integrated_brier_score(
    y: Target,
    survival: Prediction,
    times: Times | None = None,
    *,
    event_of_interest: Label | None = None,
) -> float:
    """Return the mean of `brier_score` over the range of the times.

    Parameters
    ----------
    y, survival, times, event_of_interest
        As for `brier_score`, with at least two times.

    Returns
    -------
    float
    """
    scores = brier_score(y, survival, times, event_of_interest=event_of_interest)
    if not isinstance(scores, pd.Series) or scores.index.nunique() < 2:
        raise ValueError("integrated_brier_score needs at least two different times.")
    in_order = scores.sort_index()
    area = trapezoid(in_order, in_order.index)
    return float(area / np.ptp(in_order.index.to_numpy()))
