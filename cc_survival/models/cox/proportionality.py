"""The score for a trend in time of each Cox coefficient."""

from typing import Protocol

import numpy as np

from cc_survival._arrays import Floats, ratio
from cc_survival.models.cox.model import CoxModel
from cc_survival.models.cox.partial_likelihood import PartialLikelihood
from cc_survival.models.risk_sets.sets import RiskSets

TIME_TRANSFORMS = ("rank", "km", "identity", "log")


class HasTrend(Protocol):
    """A proportional-hazards model whose score can be weighted in time."""

    likelihood: PartialLikelihood
    coef: Floats

    def influence(self) -> Floats:
        """Return the derivative of `coef` with respect to each weight."""

    def score_influence(self, time: Floats) -> Floats:
        """Return the derivative of the score, with each event's part multiplied by its `time`."""


def _transformed_times(model: CoxModel, transform: str) -> Floats:
    """Return the transform at each event, in the order of the likelihood's terms."""
    sets = model.rows.denominators.risk_sets
    times = sets.times[sets.event_time]
    if transform == "log" and times.min() <= 0:
        raise ValueError("time_transform='log' needs event times above zero. Use 'rank'.")
    if transform in ("identity", "log"):
        return times if transform == "identity" else np.log(times)
    pooled = RiskSets(sets.exit, sets.event, sets.entry)
    position = pooled.times.searchsorted(times)
    events = np.bincount(position, model.likelihood.event_weight)
    if transform == "rank":
        return (np.cumsum(events) - events / 2)[position]
    hazard = np.minimum(ratio(events, pooled.at_risk(model.weights[model.rows.baseline_slot])), 1)
    return 1 - np.append(1.0, np.cumprod(1 - hazard))[position]


def time_scale(model: CoxModel, transform: str) -> Floats:
    """Return the standardised transform of each event's time, in the order of the likelihood."""
    time = _transformed_times(model, transform)
    if np.ptp(time) == 0:
        raise ValueError("All events share one time, so there is no trend in time to test.")
    return (time - time.mean()) / time.std()


def trend_score(model: HasTrend, time: Floats) -> tuple[Floats, Floats]:
    """Return the score for adding covariates times a `time_scale`, and its influence.

    The influence allows for the coefficients having been estimated.
    """
    likelihood, coef = model.likelihood, model.coef
    score = (likelihood.event_weight * time) @ likelihood.schoenfeld(coef)
    through_coef = model.influence() @ likelihood.information(coef, time)
    return score, model.score_influence(time) - through_coef
