"""The cohort as a weighted sample describes it, allowing for censoring and delayed entry."""

from copy import copy
from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import SAME_TIME, Bools, Floats, ratio
from cc_survival._messages import quote
from cc_survival.checks.people import shifted_entries
from cc_survival.checks.runner import warn_of
from cc_survival.checks.values import misaligned_rows
from cc_survival.designs.target import read_target
from cc_survival.inputs.causes import find_cause
from cc_survival.inputs.columns import read_numbers, read_time_points
from cc_survival.inputs.outcomes import RightCensored
from cc_survival.models.risk_sets.sets import RiskSets


class Observation:
    """Who stands for the people whose outcome was not seen, by a weighted Kaplan-Meier curve.

    The curve's jump at a time is shared among the events there, and what is left among those
    still at risk. That equals weighting by the inverse chance of being under observation.
    """

    def __init__(self, outcome: RightCensored, weights: Floats) -> None:
        self._outcome, self._weights = outcome, weights
        sets = RiskSets(outcome.duration, outcome.event, outcome.entry)
        at_risk = sets.at_risk(weights)
        hazard = ratio(sets.over_events(weights[sets.event_rows]), at_risk)
        self._times, self._durations = sets.times, np.sort(outcome.duration)
        self._survival = np.append(1.0, np.cumprod(np.maximum(1 - hazard, 0.0)))
        self.inverse_observed = np.zeros(len(weights))
        self.inverse_observed[sets.event_rows] = (self._survival[:-1] / at_risk)[sets.event_time]

    def as_recorded(self, time: float) -> float:
        """Return a time in the form that the data have it, if they differ only by rounding."""
        reach = time * SAME_TIME
        last = self._durations.searchsorted(reach, "right") - 1
        recorded = last >= 0 and self._durations[last] >= time / SAME_TIME
        return float(self._durations[last] if recorded else reach)

    def split(self, time: float) -> tuple[Floats, Floats]:
        """Return each row's share of the cohort that has failed by `time`, and that has not."""
        outcome, weights, time = self._outcome, self._weights, self.as_recorded(time)
        alive: Bools = outcome.duration > time
        if outcome.entry is not None:
            alive &= outcome.entry <= time
        if not alive.any():  # follow-up may end for everyone at exactly this time
            alive = (outcome.duration == time) & ~outcome.event
        left = self._survival[self._times.searchsorted(time, "right")]
        failed = weights * self.inverse_observed * (outcome.duration <= time)
        return failed, left * ratio(weights * alive, weights @ alive)


class WeightedCohort:
    """A target with its design weights. `of_interest` marks the events that are predicted."""

    def __init__(self, y: Any, event_of_interest: Any = None) -> None:
        self.study = read_target(y)
        self.study.sample.require_size("A design-weighted metric")
        self.study.require_events()
        warn_of(shifted_entries(self.study, "entry"))
        self.outcome = self.study.follow_up
        self.weights = self.study.sample.weights[self.study.person]
        self.observation = Observation(self.outcome, self.weights)
        self.of_interest, causes = self.outcome.event, list(self.outcome.causes) or [1]
        self.is_incidence = event_of_interest is not None and event_of_interest != "any"
        if self.is_incidence:
            find_cause(event_of_interest, causes, "event_of_interest")
            self.of_interest = self.outcome.of_cause(event_of_interest).event
        elif len(causes) > 1 and event_of_interest is None:
            raise ValueError(
                f"y has the causes {quote(causes)}. Name one as event_of_interest, and pass its "
                "cumulative incidence; or give 'any', and pass the survival free of them all."
            )

    @classmethod
    def of(cls, y: Any, event_of_interest: Any) -> "WeightedCohort":
        """Read a target, unless it has been read."""
        return y if isinstance(y, cls) else cls(y, event_of_interest)

    def under(self, weights: Floats) -> "WeightedCohort":
        """Return the cohort that other weights for the same people describe."""
        other = copy(self)
        other.weights = weights[self.study.person]
        other.observation = Observation(self.outcome, other.weights)
        return other

    def _check_order(self, labels: Any, name: str) -> None:
        warn_of(misaligned_rows(labels, self.study.frame.index, name, may_be_positions=True))

    def read_risk(self, risk: Any) -> Floats:
        """Return one finite score for each row."""
        values = np.asarray(risk)
        if values.size != len(self.weights) or values.ndim > 2:
            raise ValueError(
                f"risk must hold one number for each of the {len(self.weights)} rows of y; got "
                f"shape {values.shape}. Predict for the same rows."
            )
        self._check_order(getattr(risk, "index", None), "risk")
        return read_numbers(pd.Series(values.ravel(), name="risk"), "Score every row of y.")

    def read_survival(self, survival: Any, times: Any) -> tuple[Floats, Floats]:
        """Return the times, and the predicted survival as times by rows."""
        if isinstance(survival, pd.DataFrame) and times is not None:
            rows = survival.index.get_indexer(read_time_points(times))
            if (rows < 0).any():
                raise ValueError(
                    "survival has no row for some of the times. Pass the same times to "
                    "predict_survival_function."
                )
            survival = survival.iloc[rows]
        elif times is None:
            if not isinstance(survival, pd.DataFrame):
                raise ValueError("Give times, or pass the frame of predict_survival_function.")
            times = survival.index
        points, values = read_time_points(times), np.atleast_2d(np.asarray(survival, dtype=float))
        expected = (len(points), len(self.weights))
        if values.shape != expected or not 0 <= values.min() <= values.max() <= 1:
            raise ValueError(
                f"survival must hold probabilities, as times by subjects {expected}, as "
                f"predict_survival_function gives them; got shape {values.shape}."
            )
        self._check_order(getattr(survival, "columns", None), "survival")
        return points, 1 - values if self.is_incidence else values

    def split(self, time: float) -> tuple[Floats, Floats]:
        """Return each row's share of the cohort that has failed by `time`, and that has not."""
        if len(self.weights) > len(self.study.sample):
            raise ValueError(
                "This metric needs one prediction, and so one row, for each person. With "
                "start-stop rows use concordance_index."
            )
        outcome, at = self.outcome, self.observation.as_recorded(time)
        entered = True if outcome.entry is None else outcome.entry <= at
        if not (
            (outcome.duration > at) & entered | (outcome.duration == at) & ~outcome.event
        ).any():
            raise ValueError(
                f"Nobody is under follow-up after time {time:g}; it ends at "
                f"{outcome.duration.max():g}. Choose times within the follow-up of every fold."
            )
        failed, alive = self.observation.split(time)
        return failed * self.of_interest, alive + failed * ~self.of_interest


def by_time(values: list[float], points: Floats, times: Any, name: str) -> Any:
    """Return a float for one time given as a number, and otherwise a Series."""
    if times is not None and np.ndim(times) == 0:
        return float(values[0])
    return pd.Series(values, pd.Index(points, name="timeline"), name=name)
