"""How observed risk follows predicted risk, in the mean and by regression.

Write r_i for row i's predicted risk by time t, and case_i and non_case_i for the shares of the
cohort that it stands for (see `observation`). Observed over expected is

    O/E = sum_i case_i  /  the cohort's mean of r_i,

whose numerator is the weighted Kaplan-Meier or Aalen-Johansen risk. With g(r) = log{-log(1 - r)},
the calibration slope is the b of the binomial regression

    g(p_i) = a + b g(r_i),   which maximises   sum_i case_i log p_i + non_case_i log(1 - p_i).

Under proportional hazards, b is the factor by which every log hazard ratio should be multiplied.
The smooth calibration curve is the same regression, with a restricted cubic spline in g(r_i).
"""

from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cc_survival._arrays import Floats, weighted_quantiles
from cc_survival._messages import check_whole_number
from cc_survival._types import Label, Seed, Target, Times
from cc_survival.fits.estimates import IDENTITY, LOG
from cc_survival.formulas.cohort_terms import RestrictedSpline
from cc_survival.metrics.cohort import Dependence, Prediction, WeightedCohort, timeline
from cc_survival.metrics.measures import Measure, Part, interval_columns
from cc_survival.metrics.observation import Observation
from cc_survival.metrics.predictions import read_risk_at_one_time, read_risk_levels, read_risks
from cc_survival.models.binomial import cloglog, fit_cloglog, inverse_cloglog

# By default a smooth curve has this many points, between these quantiles of the predicted risk.
_N_POINTS = 50
_RANGE_OF_CURVE = (0.01, 0.99)
_MOST_KNOTS = 7


def observed_over_expected(
    y: Target,
    survival: Prediction,
    times: Times | None = None,
    *,
    event_of_interest: Label | None = None,
    from_entry: bool = False,
    censoring_depends_on: Dependence = None,
) -> float | pd.Series:
    """Return the cohort's observed risk over its mean predicted risk.

    The observed risk is the weighted Kaplan-Meier or Aalen-Johansen estimate. The ratio is 1 if
    the predictions are right on average, and above 1 if they are too low.

    Parameters
    ----------
    y, survival, times, event_of_interest, from_entry, censoring_depends_on
        As for `brier_score`.

    Returns
    -------
    float or Series
        A float if `times` is one number, and otherwise a Series by time.
    """
    cohort = WeightedCohort(y, event_of_interest, from_entry, censoring_depends_on)
    return ratio_measure(cohort, survival, times).result("observed_over_expected")


def ratio_measure(
    cohort: WeightedCohort, survival: Prediction, times: Times | None = None
) -> Measure:
    """Read the arguments of `observed_over_expected`."""
    points, risks = read_risks(cohort, survival, times)
    parts = []
    for point, risk in zip(points, risks, strict=True):
        time = cohort.read_time_with_cases(point)
        if not risk.any():
            raise ValueError(f"Nobody is predicted any risk by time {point:g}. Choose later times.")
        parts.append(Part(time, [risk], partial(_ratio_at, time, risk, cohort.entries_differ)))
    index = timeline(points, times)
    return Measure("ratio of observed to expected risk", cohort, parts, index, scale=LOG)


def _ratio_at(time: float, risk: Floats, entries_differ: bool, observation: Observation) -> float:
    """Return the ratio at one time."""
    cases, non_cases = observation.shares_at(time)
    # Late entrants are survivors, so the design's weights alone would understate the mean risk.
    weights = cases + non_cases if entries_differ else observation.weights
    return cases.sum() / np.average(risk, weights=weights)


def calibration_slope(
    y: Target,
    survival: Prediction,
    times: Times | None = None,
    *,
    event_of_interest: Label | None = None,
    from_entry: bool = False,
    censoring_depends_on: Dependence = None,
) -> float | pd.Series:
    """Return the slope of observed on predicted risk, both as log{-log(1 - risk)}.

    It comes from a binomial regression of being a case by each time, weighted for the design and
    for censoring. It is 1 for a calibrated model, and below 1 if the predictions are too extreme,
    as they are after overfitting.

    Parameters
    ----------
    y, survival, times, event_of_interest, from_entry, censoring_depends_on
        As for `brier_score`. The predictions must vary, and none may be exactly 0 or 1.

    Returns
    -------
    float or Series
        A float if `times` is one number, and otherwise a Series by time.
    """
    cohort = WeightedCohort(y, event_of_interest, from_entry, censoring_depends_on)
    return slope_measure(cohort, survival, times).result("calibration_slope")


def slope_measure(
    cohort: WeightedCohort, survival: Prediction, times: Times | None = None
) -> Measure:
    """Read the arguments of `calibration_slope`."""
    points, risks = read_risks(cohort, survival, times)
    parts = []
    for point, risk in zip(points, risks, strict=True):
        time = cohort.read_time_with_cases(point)
        predictor = _read_predictor(risk, point)
        parts.append(Part(time, [risk], partial(_slope_at, time, predictor[:, None])))
    return Measure("calibration slope", cohort, parts, timeline(points, times), scale=IDENTITY)


def _read_predictor(risk: Floats, time: float) -> Floats:
    """Return log{-log(1 - risk)}, if observed risk can be regressed on it."""
    n_certain = np.count_nonzero((risk == 0) | (risk == 1))
    if n_certain:
        raise ValueError(
            f"{n_certain} predictions at time {time:g} are exactly 0 or 1, which is infinite on "
            "the scale log(-log(1 - risk)). Bound them, as by survival.clip(0.0001, 0.9999), or "
            "use calibration_curve's bins."
        )
    if np.ptp(risk) == 0:
        raise ValueError(
            f"Everyone has the same prediction at time {time:g}, so observed risk cannot be "
            "regressed on it. Use observed_over_expected."
        )
    return cloglog(risk)


def _slope_at(time: float, predictor: Floats, observation: Observation) -> float:
    """Return the slope at one time."""
    _, slopes = fit_cloglog(predictor, *observation.shares_at(time))
    return slopes[0]


def smooth_calibration_curve(
    y: Target,
    survival: Prediction,
    times: Times | None = None,
    *,
    risks: ArrayLike | None = None,
    n_knots: int = 3,
    alpha: float = 0.05,
    n_resamples: int = 400,
    random_state: Seed | None = 0,
    event_of_interest: Label | None = None,
    from_entry: bool = False,
    censoring_depends_on: Dependence = None,
) -> pd.DataFrame:
    """Return observed risk as a smooth function of predicted risk, at one time.

    It is the regression of `calibration_slope`, with a restricted cubic spline for the line.

    Parameters
    ----------
    y, survival, times, event_of_interest, from_entry, censoring_depends_on
        As for `calibration_slope`, with one time.
    risks : array, optional
        The predicted risks at which to give the curve. By default, 50 from the cohort's 1st
        percentile to its 99th.
    n_knots : int, default 3
        From 3 to 7. They are at the cohort's quantiles that Harrell (2015) advises.
    alpha, n_resamples, random_state
        As for `confidence_interval`.

    Returns
    -------
    DataFrame
        By ``predicted`` risk: the ``observed`` risk, its standard error ``se``, and the pointwise
        limits ``lower`` and ``upper``.
    """
    cohort = WeightedCohort(y, event_of_interest, from_entry, censoring_depends_on)
    measure = smooth_curve_measure(cohort, survival, times, risks=risks, n_knots=n_knots)
    columns = interval_columns(measure.bootstrap(n_resamples, random_state), measure.scale, alpha)
    measure.check(columns["se"])
    return pd.DataFrame(columns, index=measure.index).rename(columns={"estimate": "observed"})


def smooth_curve_measure(
    cohort: WeightedCohort,
    survival: Prediction,
    times: Times | None = None,
    *,
    risks: ArrayLike | None = None,
    n_knots: int = 3,
) -> Measure:
    """Read the arguments of `smooth_calibration_curve`."""
    check_whole_number("n_knots", n_knots, 3, _MOST_KNOTS)
    point, risk = read_risk_at_one_time(cohort, survival, times, "A calibration curve")
    time = cohort.read_time_with_cases(point)
    predictor = _read_predictor(risk, point)
    spline = _learn_spline(predictor, cohort.weights, n_knots)
    if risks is None:
        lowest, highest = weighted_quantiles(risk, cohort.weights, _RANGE_OF_CURVE)
        risks = np.linspace(lowest, highest, _N_POINTS)
    grid = read_risk_levels(risks, "risks")

    of_rows = np.column_stack(list(spline(predictor).values()))
    of_grid = np.column_stack(list(spline(cloglog(grid)).values()))
    part = Part(time, [risk], partial(_smooth_curve_at, time, of_rows, of_grid))
    return Measure("observed risk", cohort, [part], pd.Index(grid, name="predicted"))


def _learn_spline(predictor: Floats, weights: Floats, n_knots: int) -> RestrictedSpline:
    """Return the spline, if the predictions take enough values for its knots."""
    too_few = ValueError(
        f"The predictions take too few values for a smooth curve with {n_knots} knots. Use "
        "calibration_curve's bins."
    )
    if len(np.unique(predictor)) < n_knots:
        raise too_few
    try:
        return RestrictedSpline.learn(predictor, weights, n_knots)
    except ValueError:  # some knots coincide, and its own message is about formulas
        raise too_few from None


def _smooth_curve_at(
    time: float, of_rows: Floats, of_grid: Floats, observation: Observation
) -> Floats:
    """Return the observed risks, given the spline's columns for the rows and for the grid."""
    intercept, slopes = fit_cloglog(of_rows, *observation.shares_at(time))
    return inverse_cloglog(intercept + of_grid @ slopes)
