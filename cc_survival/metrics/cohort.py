"""The cohort as a weighted sample describes it, allowing for censoring and delayed entry.

A metric at time t needs the cohort's distribution of predictions among those who have failed by t,
and among those who have not. Write w_i for a row's design weight, Y(t) for the weight at risk, and
S for the weighted Kaplan-Meier curve. Row i, which ends at T_i, stands for these shares of the
cohort:

    failed_i(t) = w_i S(T_i-) / Y(T_i)     if it has an event at T_i <= t,
    alive_i(t)  = S(t) w_i / sum_j w_j     if it is one of the rows j still followed just after t.

So the curve's jump at a time is shared among the events there, and what is left among those still
at risk. That equals weighting by the inverse chance of being under observation, where neither entry
nor censoring depends on the covariates.
"""

from copy import copy
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cc_survival._arrays import SAME_TIME, Bools, Floats, ratio
from cc_survival._messages import quote
from cc_survival._types import Label, Target, Times
from cc_survival.checks.people import shifted_entries
from cc_survival.checks.runner import warn_of
from cc_survival.checks.values import misaligned_rows
from cc_survival.designs.target import read_target
from cc_survival.inputs.causes import find_cause
from cc_survival.inputs.columns import read_numbers, read_time_points
from cc_survival.inputs.outcomes import RightCensored
from cc_survival.models.risk_sets.sets import RiskSets

# A risk score for each subject, or a table of times by subjects.
Prediction: TypeAlias = pd.DataFrame | pd.Series | ArrayLike


class ObservationWeights:
    """The weights by which the rows under observation stand for those who were not.

    Attributes
    ----------
    share_per_weight : ndarray of shape (n_rows,)
        S(T_i-) / Y(T_i) for an event, and 0 for any other row. It is proportional to the inverse
        chance of being under observation at T_i.
    """

    def __init__(self, outcome: RightCensored, weights: Floats) -> None:
        self._outcome = outcome
        self._weights = weights
        self._sorted_durations = np.sort(outcome.duration)

        risk_sets = RiskSets(outcome.duration, outcome.event, outcome.entry)
        at_risk = risk_sets.at_risk(weights)
        hazard = ratio(risk_sets.over_events(weights[risk_sets.event_rows]), at_risk)
        self._event_times = risk_sets.times
        # This is S before the first event time, and then after each.
        self._survival = np.append(1.0, np.cumprod(np.maximum(1 - hazard, 0.0)))

        by_event_time = self._survival[:-1] / at_risk
        self.share_per_weight = np.zeros(len(weights))
        self.share_per_weight[risk_sets.event_rows] = by_event_time[risk_sets.event_time]

    def as_recorded(self, time: float) -> float:
        """Return a time in the form that the data have it, if they differ only by rounding."""
        just_before = time / SAME_TIME
        just_after = time * SAME_TIME
        last = self._sorted_durations.searchsorted(just_after, "right") - 1
        if last >= 0 and self._sorted_durations[last] >= just_before:
            return float(self._sorted_durations[last])
        return float(just_after)

    def shares_at(self, time: float) -> tuple[Floats, Floats]:
        """Return each row's share of the cohort that has had any event by `time`, and has not."""
        outcome = self._outcome
        weights = self._weights
        time = self.as_recorded(time)
        is_followed = _followed_after(outcome, time)
        survival = self._survival[self._event_times.searchsorted(time, "right")]
        failed = weights * self.share_per_weight * (outcome.duration <= time)
        alive = survival * ratio(weights * is_followed, weights @ is_followed)
        return failed, alive


def _followed_after(outcome: RightCensored, time: float) -> Bools:
    """Return the rows that are at risk just after a time or, if none is, are censored at it."""
    is_followed = outcome.duration > time
    if outcome.entry is not None:
        is_followed &= outcome.entry <= time
    if is_followed.any():
        return is_followed
    return (outcome.duration == time) & ~outcome.event  # the study may close at exactly this time


class WeightedCohort:
    """A target with its design weights, which reads predictions for its rows.

    Attributes
    ----------
    study : Study
    outcome : RightCensored
        The follow-up of each row.
    weights : ndarray of shape (n_rows,)
        The design weights.
    observation : ObservationWeights
    of_interest : ndarray of shape (n_rows,)
        Which rows end in the event that is predicted.
    is_incidence : bool
        Whether predicted curves are one cause's cumulative incidence, and not survival.
    """

    def __init__(self, y: Target, event_of_interest: Label | None = None) -> None:
        self.study = read_target(y)
        self.study.sample.require_cohort_size("A design-weighted metric")
        self.study.require_events()
        warn_of(shifted_entries(self.study, "entry"))
        self.outcome = self.study.follow_up
        self.weights = self.study.sample.weights[self.study.person]
        self.observation = ObservationWeights(self.outcome, self.weights)

        causes = list(self.outcome.causes) or [1]  # a plain event is cause 1
        self.of_interest = self.outcome.event
        self.is_incidence = event_of_interest is not None and event_of_interest != "any"
        if self.is_incidence:
            find_cause(event_of_interest, causes, "event_of_interest")  # to refuse an unknown one
            self.of_interest = self.outcome.of_cause(event_of_interest).event
        elif len(causes) > 1 and event_of_interest is None:
            raise ValueError(
                f"y has the causes {quote(causes)}. Name one as event_of_interest, and pass its "
                "cumulative incidence; or give 'any', and pass the survival free of them all."
            )

    @classmethod
    def of(cls, y: "Target | WeightedCohort", event_of_interest: Label | None) -> "WeightedCohort":
        """Read a target. A bootstrap passes a cohort that has been read, which is left as it is."""
        return y if isinstance(y, WeightedCohort) else cls(y, event_of_interest)

    def reweighted(self, person_weights: Floats) -> "WeightedCohort":
        """Return the cohort that other weights for the same people describe."""
        cohort = copy(self)
        cohort.weights = person_weights[self.study.person]
        cohort.observation = ObservationWeights(self.outcome, cohort.weights)
        return cohort

    def check_order(self, labels: pd.Index | None, name: str) -> None:
        """Warn if a prediction's labels are those of the target's rows in another order."""
        warn_of(misaligned_rows(labels, self.study.frame.index, name, may_be_positions=True))

    def read_risk(self, risk: Prediction) -> Floats:
        """Return one finite score for each row."""
        values = np.asarray(risk)
        if values.size != len(self.weights) or values.ndim > 2:
            raise ValueError(
                f"risk must hold one number for each of the {len(self.weights)} rows of y; got "
                f"shape {values.shape}. Predict for the same rows."
            )
        self.check_order(getattr(risk, "index", None), "risk")
        return read_numbers(pd.Series(values.ravel(), name="risk"), "Score every row of y.")

    def read_survival(self, survival: Prediction, times: Times | None) -> tuple[Floats, Floats]:
        """Return the times, and the predicted survival as times by rows.

        A cumulative incidence is returned as one less it.
        """
        if times is None:
            if not isinstance(survival, pd.DataFrame):
                raise ValueError("Give times, or pass the frame of predict_survival_function.")
            times = survival.index
        elif isinstance(survival, pd.DataFrame):
            rows = survival.index.get_indexer(read_time_points(times))
            if (rows < 0).any():
                raise ValueError(
                    "survival has no row for some of the times. Pass the same times to "
                    "predict_survival_function."
                )
            survival = survival.iloc[rows]

        points = read_time_points(times)
        values = np.atleast_2d(np.asarray(survival, dtype=float))
        expected_shape = (len(points), len(self.weights))
        if values.shape != expected_shape or not 0 <= values.min() <= values.max() <= 1:
            raise ValueError(
                f"survival must hold probabilities, as times by subjects {expected_shape}, as "
                f"predict_survival_function gives them; got shape {values.shape}."
            )
        self.check_order(getattr(survival, "columns", None), "survival")
        if self.is_incidence:
            values = 1 - values
        return points, values

    def shares_at(self, time: float) -> tuple[Floats, Floats]:
        """Return each row's share of the cohort that is a case by `time`, and that is not.

        A case has had the event of interest. Those who had a competing event are not cases.
        """
        if len(self.weights) > len(self.study.sample):
            raise ValueError(
                "This metric needs one prediction, and so one row, for each person. With "
                "start-stop rows use concordance_index."
            )
        if not _followed_after(self.outcome, self.observation.as_recorded(time)).any():
            raise ValueError(
                f"Nobody is under follow-up after time {time:g}; it ends at "
                f"{self.outcome.duration.max():g}. Choose times within the follow-up of every fold."
            )
        failed, alive = self.observation.shares_at(time)
        cases = failed * self.of_interest
        non_cases = alive + failed * ~self.of_interest
        return cases, non_cases


def by_time(
    values: list[float], points: Floats, times: Times | None, name: str
) -> float | pd.Series:
    """Return a metric at some `points`: a float if `times` was one number, or else a Series."""
    if times is not None and np.ndim(times) == 0:
        return float(values[0])
    return pd.Series(values, index=pd.Index(points, name="timeline"), name=name)
