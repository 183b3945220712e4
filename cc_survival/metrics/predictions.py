"""Read predicted curves as risks, and check that they were not given the wrong way round.

A model may be badly calibrated and still be given as it should be. So at one time, a prediction is
faulted only if both of these hold: one less it has the smaller Brier score, and the cases have
lower ranks of predicted risk than the cohort has, by a one-sided test with the design's error.
"""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtr
from scipy.stats import rankdata

from cc_survival._arrays import Floats
from cc_survival._types import Times
from cc_survival.checks.metrics import reversed_prediction
from cc_survival.checks.runner import warn_of
from cc_survival.metrics.cohort import Prediction, WeightedCohort
from cc_survival.metrics.measures import Measure, Part
from cc_survival.metrics.observation import Observation

_N_RESAMPLES = 100


def read_risks(
    cohort: WeightedCohort, survival: Prediction, times: Times | None
) -> tuple[Floats, Floats]:
    """Return the times, and the predicted risks as times by rows."""
    points, survival_by_time = cohort.read_survival(survival, times)
    risks = 1 - survival_by_time
    in_order = points.argsort()
    latest = in_order[-1]
    find_p_value = partial(_p_value_of_reversal, cohort, points[latest], risks[latest])
    warn_of(reversed_prediction(risks[in_order], find_p_value, cohort.is_incidence))
    return points, risks


def read_risk_at_one_time(
    cohort: WeightedCohort, survival: Prediction, times: Times | None, subject: str
) -> tuple[float, Floats]:
    """Return the only time, and each row's risk by then. `subject` says what cannot take more."""
    points, risks = read_risks(cohort, survival, times)
    if len(points) != 1:
        raise ValueError(f"{subject} is for one time; got {len(points)}. Give times=.")
    return points[0], risks[0]


def read_risk_levels(levels: ArrayLike, name: str) -> Floats:
    """Return one or more risks, such as thresholds, if each is strictly between 0 and 1."""
    values = np.atleast_1d(np.asarray(levels))
    is_numbers = values.ndim == 1 and values.size > 0 and values.dtype.kind in "iuf"
    if not is_numbers or not ((values > 0) & (values < 1)).all():
        raise ValueError(
            f"{name} must be risks strictly between 0 and 1, such as 0.075 for 7.5%; "
            f"got {levels!r}."
        )
    return values.astype(float)


def _p_value_of_reversal(cohort: WeightedCohort, point: float, risk: Floats) -> float:
    """Test that cases rank no lower than others; or return 1 if reversal would not fit better."""
    time = cohort.read_time(point)
    cases, non_cases = cohort.observation([risk]).shares_at(time)
    gain_in_brier_score = (cases - non_cases) @ (1 - 2 * risk)
    if gain_in_brier_score <= 0 or np.ptp(risk) == 0:
        return 1.0
    part = Part(time, [risk], partial(_covariance_with_being_a_case, time, rankdata(risk)))
    estimate = Measure("covariance", cohort, [part]).bootstrap(_N_RESAMPLES, random_state=0)
    [covariance] = estimate.values
    [error] = estimate.standard_error()
    # Student's distribution allows for the noise of so few replicates.
    return float(stdtr(_N_RESAMPLES - 1, covariance / error)) if error > 0 else 1.0


def _covariance_with_being_a_case(time: float, ranks: Floats, observation: Observation) -> float:
    cases, non_cases = observation.shares_at(time)
    return cases @ (ranks - (cases + non_cases) @ ranks)
