"""How well a risk score orders people.

Write x_i for row i's score, w_i for its design weight, and K(i, j) for 1, 1/2 or 0 as x_i is above,
equal to or below x_j. The concordance index is

    C = sum of u_i w_i w_j K(i, j)  /  sum of u_i w_i w_j,

over the pairs in which i has an event at T_i, while j is at risk then and does not fail then.
For the index of Harrell et al. (1982), u_i = 1. For that of Uno et al. (2011), u_i is the squared
inverse chance of being under observation at T_i. With a horizon tau, u_i = 0 unless T_i < tau.

The cumulative/dynamic area under the ROC curve (Heagerty and Zheng 2005) is

    AUC(t) = sum_ij case_i(t) non_case_j(t) K(i, j)  /  {sum_i case_i(t)} {sum_j non_case_j(t)},

where case_i and non_case_j are the shares of the cohort that the rows stand for (see `cohort`).
"""

import numpy as np
import pandas as pd

from cc_survival._arrays import Ints
from cc_survival._messages import check_choice
from cc_survival._types import Label, Target, Times
from cc_survival.inputs.columns import read_time_points
from cc_survival.metrics.cohort import Prediction, WeightedCohort, by_time
from cc_survival.models.concordance import concordance


def concordance_index(
    y: Target,
    risk: Prediction,
    *,
    method: str = "harrell",
    tau: float | None = None,
    event_of_interest: Label | None = None,
) -> float:
    """Return the share of the cohort's comparable pairs in which the riskier fails first.

    A pair is comparable only if the later person had entered by the time of the event.

    Parameters
    ----------
    y : DataFrame
        The target that a design's ``to_xy`` makes, or any subset of its rows.
    risk : array
        A score for each row: higher for earlier failure, as ``predict`` gives it. Ties count one
        half.
    method : {"harrell", "uno"}, default "harrell"
        Uno's index weights the pairs so that it does not depend on the censoring.
    tau : float, optional
        Count only events before this time. Uno's index is noisy without one.
    event_of_interest : label, optional
        With competing events, the cause that is ranked, with the others as censoring; or ``"any"``.

    Returns
    -------
    float
        The index, which is 0.5 for a score that says nothing and 1 for a perfect one.
    """
    check_choice("method", method, ("harrell", "uno"))
    cohort = WeightedCohort.of(y, event_of_interest)
    outcome = cohort.outcome
    if method == "uno":
        pair_factor = cohort.observation.share_per_weight**2
    else:
        pair_factor = np.ones(len(cohort.weights))
    if tau is not None:
        horizon = cohort.observation.as_recorded(read_time_points(tau, "tau")[0])
        pair_factor = np.where(outcome.duration < horizon, pair_factor, 0.0)

    scores = cohort.read_risk(risk)
    event_weights = cohort.weights * pair_factor
    return concordance(
        outcome.duration, cohort.of_interest, outcome.entry, scores, cohort.weights, event_weights
    )


def time_dependent_auc(
    y: Target, risk: Prediction, times: Times, *, event_of_interest: Label | None = None
) -> float | pd.Series:
    """Return the chance that someone who fails by each time outranks someone who does not.

    Parameters
    ----------
    y : DataFrame
        The target that a design's ``to_xy`` makes, or any subset of its rows.
    risk : array
        One score for each subject, or times by subjects. It is higher for earlier failure.
    times : float or array
        The times by which failures count as cases.
    event_of_interest : label, optional
        With competing events, the cause whose cases are set against everyone else; or ``"any"``.

    Returns
    -------
    float or Series
        The cumulative/dynamic area under the ROC curve: a float if `times` is one number, and
        otherwise a Series named ``auc``, by time.
    """
    cohort = WeightedCohort.of(y, event_of_interest)
    points = read_time_points(times)
    scores = np.asarray(risk)
    varies_with_time = scores.ndim == 2 and len(scores) == len(points)
    subject_labels = getattr(risk, "columns" if varies_with_time else "index", None)
    cohort.check_order(subject_labels, "risk")

    areas = []
    ranks: Ints | None = None
    for position, time in enumerate(points):
        if varies_with_time or ranks is None:
            scores_now = cohort.read_risk(scores[position] if varies_with_time else scores)
            ranks = np.unique(scores_now, return_inverse=True)[1]
        areas.append(_auc_at(cohort, ranks, time))
    return by_time(areas, points, times, "auc")


def _auc_at(cohort: WeightedCohort, ranks: Ints, time: float) -> float:
    """Return the area at one time, given the rank of each row's score among the distinct scores."""
    cases, non_cases = cohort.shares_at(time)
    cases_by_rank = np.bincount(ranks, cases)
    non_cases_by_rank = np.bincount(ranks, non_cases)
    if not cases_by_rank.any():
        raise ValueError(f"There are no events by time {time:g}. Choose later times.")
    outranked = np.cumsum(non_cases_by_rank) - non_cases_by_rank / 2  # ties count one half
    return cases_by_rank @ outranked / (cases_by_rank.sum() * non_cases_by_rank.sum())
