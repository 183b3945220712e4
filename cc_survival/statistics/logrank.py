"""The log-rank test of the groups of a Kaplan-Meier fit.

Each group g but the first has the score

    U_g = O_g - E_g = sum over event times t of  d_g(t) - d(t) Y_g(t) / Y(t),

where d and Y are the weighted numbers of events and of people at risk. U' V^-1 U is referred to
chi-squared, or to F if there are degrees of freedom. V is the hypergeometric covariance that the
whole cohort would give, plus the covariance that sampling adds.

Both parts of V grow with the size of a group, which a few sampled controls estimate badly. If by
chance they are too few, U_g is large and V is small. Under the hypothesis the group's cases tell of
its size too, so V is taken at the estimate that pools them,

    E_g + s_g (O_g - E_g),

where s_g is the share of the variance of U_g that comes from sampling the controls. In a whole
cohort s_g is zero. This is what a score test of two Poisson counts does; its use here is this
package's own.

A *slot* is a position in the vector of weights (see `models.protocols`).
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from lifelines.statistics import StatisticalResult

from cc_survival._arrays import Floats, Ints, ratio
from cc_survival._types import Label
from cc_survival.fits.estimates import JointEstimate
from cc_survival.fits.groups import CurvesFit
from cc_survival.fitters.kaplan_meier import CaseCohortKaplanMeierFitter
from cc_survival.models.cox.partial_likelihood import PartialLikelihood
from cc_survival.models.risk_sets.layout import Layout
from cc_survival.models.scores import Scores
from cc_survival.statistics.group_fits import pooled_test, read_compared_groups, with_design_freedom
from cc_survival.variance.strategy import linearized_errors
from cc_survival.weights.weighting import Weighting

# A risk set of one person has a leverage of 1. With this cap, a term is at most doubled.
_MOST_LEVERAGE = 0.5
# A covariance of scores with an eigenvalue below this is singular, but for rounding.
_SMALLEST_EIGENVALUE = 1e-10
# Pooling leaves a group at least this share of its size, even if it has no events.
_LEAST_RELATIVE_SIZE = 0.05


def logrank_test(
    fitter: CaseCohortKaplanMeierFitter, groups: Iterable[Label] | None = None
) -> StatisticalResult:
    """Test that the groups have the same survival.

    The variance is the usual one of the whole cohort plus that of sampling, both under the
    hypothesis. A bootstrap, or clusters, scale it by their ratio to the linearised variance of
    independent people. The p-value has the degrees of freedom of `Jackknife`, or else of the
    design. Under `FullCohort`, by default, this is the ordinary log-rank test.

    Parameters
    ----------
    fitter : CaseCohortKaplanMeierFitter
        A fitter that was fitted with ``group_col``.
    groups : list, optional
        The labels of the groups to compare. By default, all.

    Returns
    -------
    lifelines.statistics.StatisticalResult
        With ``test_statistic``, ``degrees_of_freedom`` and ``p_value``.
    """
    fit, codes = read_compared_groups(fitter, "logrank_test", groups, at_least=2)
    scores = [_logrank_score(completed, codes) for completed in fit.completed_fits]
    return pooled_test(scores, "design-based logrank_test")


def _logrank_score(fit: CurvesFit, codes: list[int]) -> JointEstimate:
    """Return U and V. U is the score at zero of a Cox model of the groups' indicators."""
    risk_sets = fit.model.risk_sets
    group = risk_sets.stratum  # a fit of curves keeps each group as a baseline stratum
    compared = np.isin(group, codes)
    if not risk_sets.event[compared].any():
        raise ValueError("The chosen groups have no events, so there is nothing to compare.")

    slot = fit.model.slot[compared]
    indicators = (group[compared, None] == codes[1:]).astype(float)
    entry = None if risk_sets.entry is None else risk_sets.entry[compared]
    layout = Layout(slot, slot, efron=False)
    rows = layout.rows(indicators, risk_sets.exit[compared], risk_sets.event[compared], entry)
    likelihood = PartialLikelihood(rows, fit.weighting.weights)
    null_coef = np.zeros(len(codes) - 1)
    scores = _as_scores(likelihood, fit.weighting)
    under_strategy = fit.jointly(scores)
    _refuse_singular(scores.model_based())
    if fit.sample.analysis_weight is not None:  # the weights then count no people
        return with_design_freedom(fit, under_strategy)

    group_of_slot = np.zeros(len(fit.weighting.weights), dtype=np.intp)
    group_of_slot[slot] = indicators @ np.arange(1, len(codes))
    covariance = _NullCovariance(likelihood, fit.weighting, group_of_slot)
    null = covariance.at(null_coef) if fit.is_from_earlier_release else covariance.pooled()

    independent = replace(fit.sample, cluster=None, unsampled_in_clusters=None).weighting()
    linearized = linearized_errors(scores, independent).covariance
    relative = np.linalg.pinv(linearized, hermitian=True) @ under_strategy.covariance
    inflation = np.trace(relative) / max(np.linalg.matrix_rank(linearized, hermitian=True), 1)
    return with_design_freedom(fit, replace(under_strategy, covariance=null * (inflation or 1.0)))


def _as_scores(likelihood: PartialLikelihood, weighting: Weighting) -> Scores:
    """Return U. A jackknife takes its influence as it is, since V allows for leverage."""
    null_coef = np.zeros(likelihood.rows.X.shape[1])
    influence = likelihood.score_influence(null_coef)

    def replicate(weights: Floats, parameters: Floats) -> Floats:
        null_coefs = np.zeros((len(null_coef), weights.shape[1]))
        return PartialLikelihood(likelihood.rows, weights).score(null_coefs)

    return Scores.of(
        likelihood.derivatives(null_coef)[1],
        replicate,
        influence=lambda: influence,
        deleted=lambda _deletion: influence,
        model_based=lambda: likelihood.information(
            null_coef, _tie_correction(likelihood, weighting)
        ),
    )


def _refuse_singular(covariance: Floats) -> None:
    if np.linalg.eigvalsh(covariance)[0] < _SMALLEST_EIGENVALUE:
        raise ValueError(
            "Some group is never at risk at an event together with the others, so the test has no "
            "variance. Leave it out with groups=."
        )


def _inflation(likelihood: PartialLikelihood, weighting: Weighting) -> Floats:
    """Return 1 / (1 - h) for each event, where h = sum(w**2) / sum(w)**2 over those at risk.

    Late risk sets rest on a few sampled people, whose spread understates both parts of V. So each
    event's term is multiplied by this, as in a jackknife.
    """
    risk_sets = likelihood.rows.denominators.risk_sets
    weights = likelihood.risk_weight
    people_in_row = weighting.sample.count[likelihood.rows.risk_slot]
    leverage = risk_sets.at_risk(weights**2 / people_in_row) / risk_sets.at_risk(weights) ** 2
    return 1 / (1 - np.minimum(leverage, _MOST_LEVERAGE))[risk_sets.event_time]


def _tie_correction(likelihood: PartialLikelihood, weighting: Weighting) -> Floats:
    """Return (1 - d / Y) / (1 - h) for each event. With unit weights it is (Y - d) / (Y - 1)."""
    risk_sets = likelihood.rows.denominators.risk_sets
    events = risk_sets.over_events(likelihood.event_weight)
    share_surviving = np.maximum(1 - events / risk_sets.at_risk(likelihood.risk_weight), 0.0)
    return share_surviving[risk_sets.event_time] * _inflation(likelihood, weighting)


class _NullCovariance:
    """V, at any sizes of the groups. `group_of_slot` numbers the compared groups from 0."""

    def __init__(
        self, likelihood: PartialLikelihood, weighting: Weighting, group_of_slot: Ints
    ) -> None:
        self._likelihood = likelihood
        self._group_of_slot = group_of_slot
        self._is_case = weighting.sample.case[weighting.person]
        self._noise = weighting.for_comparisons().phase_two_noise()
        self._inflation = _inflation(likelihood, weighting)
        self._tie_correction = _tie_correction(likelihood, weighting)

    def at(self, log_sizes: Floats, scale: Floats | float = 1.0) -> Floats:
        """Return V if each group but the first were larger by a factor, whose log is given.

        Each slot's part in the sampling variance is multiplied by the square of its `scale`.
        """
        phase_one = self._likelihood.information(log_sizes, self._tie_correction)
        influence = self._likelihood.score_influence(log_sizes, self._inflation)
        return phase_one + self._noise.covariance(influence * np.reshape(scale, (-1, 1)))

    def pooled(self) -> Floats:
        """Return V at the sizes that the controls and the cases estimate together."""
        likelihood = self._likelihood
        n_scores = likelihood.rows.X.shape[1]
        as_sampled = np.zeros(n_scores)
        # The scores of all the groups add up to zero, which gives that of the first.
        every_group = np.vstack([-np.ones(n_scores), np.eye(n_scores)])
        influence = likelihood.score_influence(as_sampled, self._inflation) @ every_group.T
        from_controls = np.diag(self._noise.covariance(influence * ~self._is_case[:, None]))
        variance = np.diag(every_group @ self.at(as_sampled) @ every_group.T)

        group_of_event = self._group_of_slot[likelihood.rows.event_slot]
        observed = np.bincount(group_of_event, likelihood.event_weight, n_scores + 1)
        expected = observed - every_group @ likelihood.derivatives(as_sampled)[1]
        share = np.minimum(from_controls / variance, 1.0)
        size = np.maximum(1 + share * (observed / expected - 1), _LEAST_RELATIVE_SIZE)

        # A larger group has more controls, not heavier ones, and as many cases as it expects.
        of_controls = 1 / np.sqrt(size)
        of_cases = np.sqrt(ratio(size * expected, observed))
        group = self._group_of_slot
        scale = np.where(self._is_case, of_cases[group], of_controls[group])
        return self.at(np.log(size[1:] / size[0]), scale)
