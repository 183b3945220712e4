"""How well a risk score orders people."""

from typing import Any

import numpy as np

from cc_survival._messages import check_choice
from cc_survival.inputs.columns import read_time_points
from cc_survival.metrics.cohort import WeightedCohort, by_time
from cc_survival.models.concordance import concordance


def concordance_index(
    y: Any,
    risk: Any,
    *,
    method: str = "harrell",
    tau: float | None = None,
    event_of_interest: Any = None,
) -> float:
    """Return the share of the cohort's comparable pairs in which the riskier fails first.

    A pair is comparable only if the later person had entered by the time of the event.

    Parameters
    ----------
    y : DataFrame
    risk : array
        Higher for earlier failure, as ``predict`` gives it. Ties count one half.
    method : {"harrell", "uno"}, default "harrell"
        Uno's index weights the pairs so that it does not depend on the censoring.
    tau : float, optional
        Count only events before this time. Uno's index is noisy without one.
    event_of_interest : optional
        With competing events, the cause that is ranked, with the others as censoring; or ``"any"``.

    Returns
    -------
    float
    """
    check_choice("method", method, ("harrell", "uno"))
    cohort = WeightedCohort.of(y, event_of_interest)
    outcome = cohort.outcome
    factor = (
        cohort.observation.inverse_observed**2 if method == "uno" else np.ones(len(cohort.weights))
    )
    if tau is not None:
        horizon = cohort.observation.as_recorded(read_time_points(tau, "tau")[0])
        factor = factor * (outcome.duration < horizon)
    scores = cohort.read_risk(risk)
    return concordance(
        outcome.duration,
        cohort.of_interest,
        outcome.entry,
        scores,
        cohort.weights,
        cohort.weights * factor,
    )


def time_dependent_auc(y: Any, risk: Any, times: Any, *, event_of_interest: Any = None) -> Any:
    """Return the chance that someone who fails by each time outranks someone who does not.

    Parameters
    ----------
    y : DataFrame
    risk : array
        One score for each subject, or times by subjects.
    times : float or array
    event_of_interest : optional
        With competing events, the cause whose cases are set against everyone else; or ``"any"``.

    Returns
    -------
    float or Series
        The cumulative/dynamic area under the ROC curve, by time.
    """
    cohort, points = WeightedCohort.of(y, event_of_interest), read_time_points(times)
    scores = np.asarray(risk)
    changes = scores.ndim == 2 and len(scores) == len(points)
    areas, rank = [], None
    for position, time in enumerate(points):
        if changes or rank is None:
            own = cohort.read_risk(scores[position] if changes else scores)
            rank = np.unique(own, return_inverse=True)[1]
        failed, alive = (np.bincount(rank, share) for share in cohort.split(time))
        if not failed.any():
            raise ValueError(f"There are no events by time {time:g}. Choose later times.")
        areas.append(failed @ (np.cumsum(alive) - alive / 2) / (failed.sum() * alive.sum()))
    return by_time(areas, points, times, "auc")
