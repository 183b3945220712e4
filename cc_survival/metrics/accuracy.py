"""The squared error of predicted survival.

With S_i(t) the predicted chance that row i is not a case by time t, the Brier score is

    BS(t) = sum_i  case_i(t) S_i(t)^2 + non_case_i(t) {1 - S_i(t)}^2,

where case_i and non_case_i are the shares of the cohort that the row stands for (see
`observation`). This is the score of Graf et al. (1999), with design weights. The integrated score
is the integral of BS(t) by the trapezoid rule, over the length of the range of times.
"""

from functools import partial

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats
from cc_survival._types import Label, Target, Times
from cc_survival.metrics.cohort import Dependence, Prediction, WeightedCohort, timeline
from cc_survival.metrics.measures import Measure, Part
from cc_survival.metrics.observation import Observation
from cc_survival.metrics.predictions import read_risks


def brier_score(
    y: Target,
    survival: Prediction,
    times: Times | None = None,
    *,
    event_of_interest: Label | None = None,
    from_entry: bool = False,
    censoring_depends_on: Dependence = None,
) -> float | pd.Series:
    """Return the cohort's mean squared error of the predicted survival. Lower is better.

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
    from_entry : bool, default False
        Count the times from each person's entry. `survival` must then be the chance of lasting so
        long after entry, and not the curve from time 0.
    censoring_depends_on : "prediction" or DataFrame, optional
        As for `time_dependent_auc`.

    Returns
    -------
    float or Series
        A float if `times` is one number, and otherwise a Series named ``brier``, by time.
    """
    cohort = WeightedCohort(y, event_of_interest, from_entry, censoring_depends_on)
    return brier_measure(cohort, survival, times).result("brier")


def brier_measure(
    cohort: WeightedCohort, survival: Prediction, times: Times | None = None
) -> Measure:
    """Read the arguments of `brier_score`."""
    points, risks = read_risks(cohort, survival, times)
    parts = []
    for point, risk in zip(points, risks, strict=True):
        time = cohort.read_time(point)
        parts.append(Part(time, [risk], partial(_brier_at, time, risk)))
    return Measure("Brier score", cohort, parts, timeline(points, times))


def _brier_at(time: float, risk: Floats, observation: Observation) -> float:
    """Return the score at one time."""
    cases, non_cases = observation.shares_at(time)
    return cases @ (1 - risk) ** 2 + non_cases @ risk**2


def integrated_brier_score(
    y: Target,
    survival: Prediction,
    times: Times | None = None,
    *,
    event_of_interest: Label | None = None,
    from_entry: bool = False,
    censoring_depends_on: Dependence = None,
) -> float:
    """Return the mean of `brier_score` over the range of the times.

    Parameters
    ----------
    y, survival, times, event_of_interest, from_entry, censoring_depends_on
        As for `brier_score`, with at least two times.

    Returns
    -------
    float
    """
    cohort = WeightedCohort(y, event_of_interest, from_entry, censoring_depends_on)
    return float(integrated_brier_measure(cohort, survival, times).result())


def integrated_brier_measure(
    cohort: WeightedCohort, survival: Prediction, times: Times | None = None
) -> Measure:
    """Read the arguments of `integrated_brier_score`."""
    by_time = brier_measure(cohort, survival, times)
    if by_time.index is None or by_time.index.nunique() < 2:
        raise ValueError("integrated_brier_score needs at least two different times.")
    order = by_time.index.argsort()
    gaps = np.diff(by_time.index[order])
    # The trapezoid rule gives each time half of the gap on either side.
    widths = (np.append(gaps, 0) + np.append(0, gaps)) / 2
    parts = [by_time.parts[position] for position in order]
    return Measure("integrated Brier score", cohort, parts, mix=widths / gaps.sum())
