"""The score for a trend in time of each Cox coefficient."""

import numpy as np

from cc_survival._arrays import Floats, ratio
from cc_survival.models.cox.model import CoxModel
from cc_survival.models.risk_sets.sets import RiskSets

TIME_TRANSFORMS = ("rank", "km", "identity", "log")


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


def trend_score(model: CoxModel, transform: str) -> tuple[Floats, Floats]:
    """Return the score for adding covariates times transformed time, and its influence.

    The influence allows for the coefficients having been estimated.
    """
    likelihood, coef = model.likelihood, model.coef
    time = _transformed_times(model, transform)
    if np.ptp(time) == 0:
        raise ValueError("All events share one time, so there is no trend in time to test.")
    time = (time - time.mean()) / time.std()
    score = (likelihood.event_weight * time) @ likelihood.schoenfeld(coef)
    through_coef = model.influence() @ likelihood.information(coef, time)
    return score, likelihood.score_influence(coef, time) - through_coef
