"""How much a case weighs in its own risk set, so that a weighted score is unbiased.

A case is certain to be sampled, while a control like it is sampled by chance and weighs more. Let W
be the random weight of someone at risk, with mean 1. Then E[W f(W)] = E[f(A)] for any f, where A is
their weight given that they were sampled. So the score is unbiased if a case has, in its own risk
set, the weight A that it would have had without its event. There are two possibilities:

- With some chance q it would have become a case later, and kept its weight. The denominator of its
  term is then the usual one, S0.
- Otherwise it would have had a control's weight, and the denominator is S0 + e w r. Here w r is the
  case's weighted risk, and e is the control's weight over the case's, less one.

The score takes the mean of the two terms. That is the term whose denominator D is their harmonic
mean, in which the case counts e p more times:

    1 / D = q / S0 + (1 - q) / (S0 + e w r),      p = (1 - q) S0 / {S0 + q e w r}.

A case at high risk would more often have failed later, so q is each case's own. The odds of failing
later are taken to be proportional to the relative risk, measured from the mean covariates of the
baseline stratum. The factor is such that the odds add up to the places that later cases hold in all
the risk sets. The chance of being sampled as a case of some other event is one share for everybody.

Since p depends on the coefficients, the estimate solves U(beta, p(beta)) = 0. The rest of the
notation is that of `partial_likelihood`.
"""

from typing import NamedTuple

import numpy as np

from cc_survival._arrays import Floats, as_rows, group_sums, ratio
from cc_survival.models.cox.partial_likelihood import PartialLikelihood
from cc_survival.models.risk_sets.layout import CaseSampling


class _Mixture(NamedTuple):
    """The two terms of each event, at one value of the coefficients or at one for each problem.

    Attributes
    ----------
    relative_risk, log_standardized_risk : ndarray
        For each row, r up to a factor, and its logarithm less the mean of the row's baseline
        stratum.
    case_risk : ndarray
        w r, for each event.
    as_case, as_control : ndarray
        The denominators S0 and S0 + e w r, for each event.
    risk_of_controls : ndarray or float
        The controls' places in the risk sets, each times its standardised risk.
    odds : ndarray
        Each case's odds of failing later.
    share : ndarray
        p, for each event.
    """

    relative_risk: Floats
    log_standardized_risk: Floats
    case_risk: Floats
    as_case: Floats
    as_control: Floats
    risk_of_controls: Floats
    odds: Floats
    share: Floats


class Debiasing:
    """The cases' extra weights in their own risk sets, as a function of the coefficients.

    Parameters
    ----------
    likelihood : PartialLikelihood
        For a block of weights, only `score` can be evaluated.
    sampling : CaseSampling, optional
        By default, that of the likelihood's rows.
    """

    def __init__(self, likelihood: PartialLikelihood, sampling: CaseSampling | None = None) -> None:
        rows = likelihood.rows
        sampling = sampling or rows.case_sampling
        assert sampling is not None
        risk_sets = rows.denominators.risk_sets
        weight = likelihood.risk_weight
        cases = risk_sets.event_rows
        self._likelihood = likelihood
        self._sampling = sampling
        self._cases = cases
        self._baseline_stratum = risk_sets.stratum
        self._is_control = ~(sampling.fails | sampling.sampled_for_other_event)
        self._extra_as_control = as_rows(sampling.extra_as_control[cases], weight)
        self._extra_in_rows: Floats | float = 0.0
        if rows.extra_case_weight is not None:
            self._extra_in_rows = as_rows(rows.extra_case_weight, weight)

        # A row's places are the events at which it is at risk, times its weight.
        events_by_time = risk_sets.over_events(likelihood.event_weight)
        self._n_events_at_risk = rows.denominators.accumulate(events_by_time, likelihood.factors)
        self._places = weight * self._n_events_at_risk
        self._places_by_stratum = self._sum_by_stratum(self._places)
        self._one_person = as_rows(1 / sampling.n_people[cases], weight)
        survived = self._places.copy()
        survived[cases] -= weight[cases] * likelihood.event_weight * self._one_person

        self._places_of_controls = survived * as_rows(self._is_control, weight)
        self._places_of_cases = np.maximum(sampling.fails @ survived, 0.0)
        self._places_of_others = sampling.sampled_for_other_event @ survived
        self._other_event_share = ratio(self._places_of_others, ~sampling.fails @ survived)

    def _sum_by_stratum(self, values: Floats) -> Floats:
        return group_sums(values, self._baseline_stratum, int(self._baseline_stratum.max()) + 1)

    def _from_stratum_mean(self, values: Floats) -> Floats:
        """Subtract from each row the mean of its baseline stratum's risk sets."""
        totals = self._sum_by_stratum(as_rows(self._places, values) * values)
        means = ratio(totals, as_rows(self._places_by_stratum, totals))
        return values - means[self._baseline_stratum]

    def _mixture(self, coef: Floats) -> _Mixture:
        likelihood = self._likelihood
        predictor = likelihood.linear_predictor(coef)
        relative_risk = np.exp(predictor - predictor.max(axis=0))  # so that exp cannot overflow
        weighted_risk = relative_risk * likelihood.risk_weight
        case_risk = weighted_risk[self._cases]
        as_case = likelihood.denominator(weighted_risk) - self._extra_in_rows * case_risk
        as_control = as_case + self._extra_as_control * case_risk

        log_standardized = self._from_stratum_mean(predictor)
        standardized = np.exp(log_standardized)
        risk_of_controls = (self._places_of_controls * standardized).sum(axis=0)
        no_other_event = 1 - self._other_event_share
        odds_per_risk = ratio(self._places_of_cases * no_other_event, risk_of_controls)
        odds = odds_per_risk * standardized[self._cases]
        q = 1 - no_other_event / (1 + odds)
        share = ratio((1 - q) * as_case, (1 - q) * as_case + q * as_control)
        return _Mixture(
            relative_risk,
            log_standardized,
            case_risk,
            as_case,
            as_control,
            risk_of_controls,
            odds,
            share,
        )

    def extra_case_weight(self, coef: Floats) -> Floats:
        """Return e p: how many more times each case counts in its own risk set."""
        return self._extra_as_control * self._mixture(coef).share

    def score(self, coef: Floats) -> Floats:
        """Return U(beta, p(beta)). For a block, both have a column for each problem."""
        likelihood = self._likelihood
        mixture = self._mixture(coef)
        extra = self._extra_as_control * mixture.share
        hazard_jump = ratio(likelihood.term_weight, mixture.as_case + extra * mixture.case_risk)
        hazard = likelihood.rows.denominators.adjoint(hazard_jump, likelihood.factors)
        hazard[self._cases] += (extra - self._extra_in_rows) * hazard_jump
        expected = mixture.relative_risk * likelihood.risk_weight * hazard
        return likelihood.event_X.T @ likelihood.event_weight - likelihood.rows.X.T @ expected

    def _score_per_logit(
        self, coef: Floats, mixture: _Mixture, time_scale: Floats | float
    ) -> Floats:
        """Return the derivative of U in the logit of each p: events by covariates.

        That logit is minus the log odds of q, plus the log of the ratio of the two denominators.
        """
        likelihood = self._likelihood
        denominator = mixture.as_case + self._extra_in_rows * mixture.case_risk
        extra_per_logit = self._extra_as_control * mixture.share * (1 - mixture.share)
        by_event = likelihood.term_weight * time_scale * mixture.case_risk / denominator
        return -(by_event * extra_per_logit)[:, None] * likelihood.schoenfeld(coef)

    def _part_of_this_event(self, mixture: _Mixture) -> Floats:
        """Return the part of each case's odds of q that is not due to other events, as a column."""
        return ratio(mixture.odds, mixture.odds + self._other_event_share)[:, None]

    def added_information(self, coef: Floats, time_scale: Floats | float = 1.0) -> Floats:
        """Return what the dependence of p on the coefficients adds to minus the slope of U.

        The rows must hold the extra weights of `coef`. Each event's part of U is multiplied by its
        entry in `time_scale`.
        """
        likelihood = self._likelihood
        mixture = self._mixture(coef)
        X = self._from_stratum_mean(likelihood.rows.X)
        risk_of_control = self._places_of_controls * np.exp(mixture.log_standardized_risk)
        log_odds_slope = X[self._cases] - ratio(risk_of_control @ X, mixture.risk_of_controls)

        denominator = mixture.as_case + self._extra_in_rows * mixture.case_risk
        per_residual = denominator * (1 / mixture.as_control - 1 / mixture.as_case)
        logit_slope = (
            per_residual[:, None] * likelihood.schoenfeld(coef)
            - self._part_of_this_event(mixture) * log_odds_slope
        )
        return -self._score_per_logit(coef, mixture, time_scale).T @ logit_slope

    def added_influence(self, coef: Floats, time_scale: Floats | float = 1.0) -> Floats:
        """Return what the dependence of p on the weights adds to dU/dw: slots by covariates.

        The arguments are as for `added_information`. The slots include any time-varying factors.
        """
        likelihood = self._likelihood
        rows = likelihood.rows
        cases = self._cases
        mixture = self._mixture(coef)
        per_logit = self._score_per_logit(coef, mixture, time_scale)

        # Through the two denominators.
        per_denominator = per_logit * (1 / mixture.as_case - 1 / mixture.as_control)[:, None]
        per_risk = rows.denominators.adjoint(per_denominator, likelihood.factors)
        per_risk[cases] -= per_denominator * np.reshape(self._extra_in_rows, (-1, 1))
        per_risk[cases] -= per_logit * (self._extra_as_control / mixture.as_control)[:, None]
        by_row = per_risk * mixture.relative_risk[:, None]

        # Through q. A place is the product of a row's weight and an event's.
        per_survived, per_stratum_mean = self._score_per_place(per_logit, mixture)
        per_place = per_survived + per_stratum_mean
        weight = likelihood.risk_weight[:, None]
        per_own_place = per_survived[cases] * self._one_person[:, None]
        by_row += per_place * self._n_events_at_risk[:, None]
        by_row[cases] -= per_own_place * likelihood.event_weight[:, None]
        by_time = rows.denominators.at_risk(per_place * weight, likelihood.factors)
        by_event = by_time[rows.denominators.risk_sets.event_time] - per_own_place * weight[cases]

        influence = group_sums(by_row, rows.risk_slot, likelihood.n_slots)
        influence[rows.event_slot] += by_event
        segments = rows.denominators.segments
        if segments is not None:
            over_events = rows.denominators.risk_sets.over_events
            weighted_risk = mixture.relative_risk[:, None] * weight
            per_factor = segments.per_factor(weighted_risk, over_events(per_denominator))
            events_by_time = over_events(likelihood.event_weight[:, None])
            per_factor += segments.per_factor(per_place * weight, events_by_time)
            influence[-len(segments) :] += per_factor
        return influence

    def _score_per_place(self, per_logit: Floats, mixture: _Mixture) -> tuple[Floats, Floats]:
        """Return the derivatives of U in each row's places, as rows by covariates.

        The first is through the totals of the cases, the controls and the others. The second is
        through the mean of the row's baseline stratum.
        """
        sampling = self._sampling
        per_log_odds = -per_logit * self._part_of_this_event(mixture)
        per_log_factor = per_log_odds.sum(axis=0)
        per_log_other_odds = -per_logit.sum(axis=0) - per_log_factor

        standardized_risk = np.exp(mixture.log_standardized_risk)
        share_of_risk = ratio(self._is_control * standardized_risk, mixture.risk_of_controls)
        on_factor = ratio(sampling.fails, self._places_of_cases) - share_of_risk
        on_other_odds = ratio(sampling.sampled_for_other_event, self._places_of_others) - ratio(
            self._is_control, self._places_of_controls.sum()
        )
        per_survived = np.outer(on_factor, per_log_factor)
        per_survived += np.outer(on_other_odds, per_log_other_odds)

        # A higher mean lowers the odds of the stratum's cases, and the risk of its controls.
        stratum = self._baseline_stratum
        n_strata = len(self._places_by_stratum)
        share_of_stratum = self._sum_by_stratum(self._places_of_controls * share_of_risk)
        per_mean = np.outer(share_of_stratum, per_log_factor)
        per_mean -= group_sums(per_log_odds, stratum[self._cases], n_strata)
        mean_per_place = ratio(mixture.log_standardized_risk, self._places_by_stratum[stratum])
        return per_survived, per_mean[stratum] * mean_per_place[:, None]
