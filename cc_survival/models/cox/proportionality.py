"""The score for a trend in time of each Cox coefficient (Grambsch and Therneau 1994).

Let the coefficients be beta + theta g(t), for a transform g of time. In the notation of
`partial_likelihood`, the score for theta at theta = 0 is a weighted sum of Schoenfeld residuals,

    U_g = sum_j v_j g(t_j) (Z_j - E_j).

It is evaluated at the estimate of beta, so the influence of a weight w on it is

    dU_g/dw - I_g dbeta/dw,

where I_g is the information with each event's part multiplied by g(t_j). The transform is held
fixed. The variance of U_g under the design follows from that influence.
"""

from typing import Protocol

import numpy as np

from cc_survival._arrays import Floats, ratio
from cc_survival.models.cox.model import CoxModel
from cc_survival.models.cox.partial_likelihood import PartialLikelihood
from cc_survival.models.risk_sets.sets import RiskSets

# The choices of g: weighted midranks, one less the Kaplan-Meier curve, time, and its logarithm.
TIME_TRANSFORMS = ("rank", "km", "identity", "log")


class HasTrend(Protocol):
    """A proportional-hazards model whose score can be weighted in time."""

    coef: Floats

    @property
    def likelihood(self) -> PartialLikelihood:
        """The partial likelihood at `coef`."""

    def influence(self) -> Floats:
        """Return the derivative of `coef` with respect to each weight."""

    def score_influence(self, time: Floats) -> Floats:
        """Return each weight's influence on the score, with each event's part times its `time`."""

    def score_slope(self, time: Floats) -> Floats:
        """Return minus the score's slope in `coef`, with each event's part times its `time`."""


def _transformed_times(model: CoxModel, transform: str) -> Floats:
    """Return g at each event, in the order of the likelihood's terms."""
    risk_sets = model.rows.denominators.risk_sets
    times = risk_sets.times[risk_sets.event_time]
    if transform == "identity":
        return times
    if transform == "log":
        if times.min() <= 0:
            raise ValueError("time_transform='log' needs event times above zero. Use 'rank'.")
        return np.log(times)

    # Ranks and the Kaplan-Meier curve ignore baseline strata and matched sets.
    pooled = RiskSets(risk_sets.exit, risk_sets.event, risk_sets.entry)
    position = pooled.times.searchsorted(times)
    weighted_events = np.bincount(position, model.likelihood.event_weight)
    if transform == "rank":
        midrank = np.cumsum(weighted_events) - weighted_events / 2
        return midrank[position]
    weighted_at_risk = pooled.at_risk(model.weights[model.rows.baseline_slot])
    hazard = np.minimum(ratio(weighted_events, weighted_at_risk), 1)
    survival_just_before = np.append(1.0, np.cumprod(1 - hazard))
    return 1 - survival_just_before[position]


def time_scale(model: CoxModel, transform: str) -> Floats:
    """Return g at each event, standardised, in the order of the likelihood's terms."""
    transformed = _transformed_times(model, transform)
    if np.ptp(transformed) == 0:
        raise ValueError("All events share one time, so there is no trend in time to test.")
    return (transformed - transformed.mean()) / transformed.std()


def trend_score(model: HasTrend, time: Floats) -> tuple[Floats, Floats]:
    """Return U_g, and its influence (slots by covariates). `time` is g, from `time_scale`."""
    likelihood = model.likelihood
    score = (likelihood.event_weight * time) @ likelihood.schoenfeld(model.coef)
    through_coef = model.influence() @ model.score_slope(time).T
    return score, model.score_influence(time) - through_coef
