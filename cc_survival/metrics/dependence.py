"""Test whether entry or censoring depends on a prediction.

Each test is the score test of a weighted Cox model in the normal score of the prediction's rank,
with the design's variance. For censoring, the event is being censored. For entry, time runs
backwards and the event is the entry, so that an entrant is compared with everyone then under
follow-up. Both allow for the loss of people at high risk before they could enter or be censored.
"""

import numpy as np
from scipy.special import ndtr

from cc_survival._arrays import Bools, Floats, ratio
from cc_survival.metrics.cohort import WeightedCohort
from cc_survival.metrics.hazards import normal_scores
from cc_survival.models.cox.partial_likelihood import PartialLikelihood
from cc_survival.models.risk_sets.layout import Layout

# A score below this share of the total weight is rounding error, as is then its variance.
_NEGLIGIBLE_SCORE = 1e-10


def dependence_p_value(cohort: WeightedCohort, predictions: list[Floats]) -> float:
    """Return the least p-value of entry and censoring on each prediction, by Bonferroni's rule."""
    outcome = cohort.outcome
    X = np.column_stack([normal_scores(values, cohort.count) for values in predictions])
    statistics: list[float] = []
    if not outcome.event.all():
        statistics.extend(_z_scores(cohort, X, outcome.duration, ~outcome.event, outcome.entry))
    if outcome.entry is not None and cohort.entries_differ:
        end = 2 * outcome.duration.max()  # any later time would do
        was_followed = outcome.entry < outcome.duration
        statistics.extend(
            _z_scores(cohort, X, end - outcome.entry, was_followed, end - outcome.duration)
        )
    if not statistics:
        return 1.0
    return min(1.0, 2 * len(statistics) * float(ndtr(-np.abs(statistics).max())))


def _z_scores(
    cohort: WeightedCohort, X: Floats, exit: Floats, event: Bools, entry: Floats | None
) -> Floats:
    """Return each column's score for no effect on the hazard, over its standard error."""
    if entry is not None:
        event = event & (entry < exit)  # a row of no length is in no risk set
    if not event.any():
        return np.zeros(X.shape[1])
    person = cohort.study.person
    rows = Layout(person, person, efron=False).rows(X, exit, event, entry)
    likelihood = PartialLikelihood(rows, cohort.weighting.weights)
    no_effect = np.zeros(X.shape[1])
    _, score, _ = likelihood.derivatives(no_effect)
    score[np.abs(score) < _NEGLIGIBLE_SCORE * cohort.weights.sum()] = 0.0
    covariance = cohort.weighting.noise().covariance(likelihood.score_influence(no_effect))
    return ratio(score, np.sqrt(np.diag(covariance)))
