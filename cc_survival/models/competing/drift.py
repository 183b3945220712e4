"""The bias of Fine and Gray's model, if entry or censoring depends on the covariates.

Someone whose competing event was at time s stands, at a later time t, for people like them who
would then be under observation. The weights G(t-) / G(s-) give the right number of those people,
but not the right covariates if entry and censoring have shifted the mean of those under
observation. In a censoring group, that *drift* is the mean covariate of those at risk, with what
the events have taken from it put back::

    m(t) = mean of Z at t  +  sum over events i before t of w_i (Z_i - mean of Z at t_i) / Y(t_i).

If observation is independent of the covariates, m is constant but for noise. Otherwise each added
row should have had its covariates moved by about m(t) - m(s). The score is then too large by the
sum of that over the events that the added rows expect, which is linear in m. This first-order
formula is this package's own.

A *slot* is a position in the vector of weights (see `models.protocols`).
"""

import numpy as np

from cc_survival._arrays import Floats, Ints, group_sums, ratio
from cc_survival.models.competing.observation import Observation
from cc_survival.models.risk_sets.sets import RiskSets


def drift_in_score(
    observation: Observation, X: Floats, weights: Floats, rows: Ints, expected: Floats
) -> tuple[Floats, Floats]:
    """Return the sum of `expected` times m, and its influence: slots by covariates.

    Parameters
    ----------
    observation : Observation
    X : ndarray
        The covariates of each of its rows.
    weights : ndarray
        The weight of each slot.
    rows, expected : ndarray
        Rows that end in an event, and what multiplies m at the exit of each. Within a censoring
        group, these add up to zero.
    """
    of_chance = observation.sets
    sets = RiskSets(of_chance.exit, observation.any_event, of_chance.entry, of_chance.stratum)
    weight = weights[observation.slot] * observation.presence
    cases = sets.event_rows
    at_risk = sets.at_risk(weight)
    # Running sums can leave a little above zero where nobody is at risk.
    at_risk *= sets.at_risk(observation.presence) > 0.5
    mean = ratio(sets.at_risk(X * weight[:, None]), at_risk[:, None])

    multiplier = np.bincount(rows, expected, len(X))
    of_mean = sets.over_events(multiplier[cases])
    of_later_times = -np.cumsum(of_mean)
    per_event = ratio(of_later_times, at_risk)[sets.event_time]
    through_events = (X[cases] - mean[sets.event_time]) * per_event[:, None]
    drift = of_mean @ mean + weight[cases] @ through_events

    per_mean = of_mean - sets.over_events(weight[cases] * per_event)
    per_total = ratio(per_mean, at_risk)
    accumulate = sets.intervals.accumulate
    by_row = X * accumulate(per_total)[:, None] - accumulate(mean * per_total[:, None])
    by_row[cases] += through_events
    by_row *= observation.presence[:, None]
    return drift, group_sums(by_row, observation.slot, len(weights))
