"""The squared error of predicted survival."""

from typing import Any

import numpy as np
from scipy.integrate import trapezoid

from cc_survival.metrics.cohort import WeightedCohort, by_time


def brier_score(y: Any, survival: Any, times: Any = None, *, event_of_interest: Any = None) -> Any:
    """Return the cohort's mean squared error of the predicted survival. Lower is better.

    Censoring is taken to be independent of the covariates.

    Parameters
    ----------
    y : DataFrame
    survival : DataFrame or array
        Times by subjects, as ``predict_survival_function`` gives it.
    times : float or array, optional
        By default, the index of `survival`.
    event_of_interest : optional
        With competing events, the cause that is predicted. `survival` is then its cumulative
        incidence. ``"any"`` scores the survival free of them all.

    Returns
    -------
    float or Series
    """
    cohort = WeightedCohort.of(y, event_of_interest)
    points, predicted = cohort.read_survival(survival, times)
    scores = []
    for time, own in zip(points, predicted, strict=True):
        failed, alive = cohort.split(time)
        scores.append(failed @ own**2 + alive @ (1 - own) ** 2)
    return by_time(scores, points, times, "brier")


def integrated_brier_score(
    y: Any, survival: Any, times: Any = None, *, event_of_interest: Any = None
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
    if np.ndim(scores) == 0 or scores.index.nunique() < 2:
        raise ValueError("integrated_brier_score needs at least two different times.")
    scores = scores.sort_index()
    return float(trapezoid(scores, scores.index) / np.ptp(scores.index.to_numpy()))
