"""Cheap signs that a Cox fit is far from the large samples that its theory assumes."""

import numpy as np

from cc_survival._arrays import Bools, Floats, ratio
from cc_survival.models.cox.partial_likelihood import PartialLikelihood


def score_bias(
    likelihood: PartialLikelihood,
    coef: Floats,
    weights: Floats,
    extra_case_weight: Floats,
    subcohort_alone: bool,
) -> Floats:
    """Return the score, less the one in which each event's case counts `extra_case_weight` more times.

    In that one, either the risk sets are the likelihood's, or the `subcohort_alone` is at risk.
    """
    rows, terms = likelihood.rows, likelihood.terms(coef)
    sets, schoenfeld = rows.denominators.risk_sets, likelihood.schoenfeld(coef)
    own = extra_case_weight * terms.relative_risk[sets.event_rows] * weights[rows.event_slot]
    total, residuals = terms.denominator, schoenfeld
    if subcohort_alone:
        risk = terms.relative_risk * weights[rows.baseline_slot]
        stacked = np.column_stack([risk, rows.X * risk[:, None]])
        sums = rows.denominators.at_risk(stacked, likelihood.factors)[sets.event_time]
        total = sums[:, 0] * (sums[:, 0] > 1e-9 * own)
        residuals = likelihood.event_X - ratio(sums[:, 1:], total[:, None])
    return (
        likelihood.event_weight @ schoenfeld
        - (likelihood.event_weight * ratio(total, total + own)) @ residuals
    )


def score_correction(likelihood: PartialLikelihood, coef: Floats) -> Floats:
    """Return what the cases' extra weight in their own risk sets has taken off the score."""
    rows, terms = likelihood.rows, likelihood.terms(coef)
    own = (
        rows.extra_case_weight
        * likelihood.event_weight
        * terms.relative_risk[rows.denominators.risk_sets.event_rows]
    )
    return (likelihood.event_weight * ratio(own, terms.denominator - own)) @ likelihood.schoenfeld(
        coef
    )


def _quadratic_form(vectors: Floats, matrix: Floats) -> Floats:
    """Return v' M v for each row, a few thousand rows at a time so as to stay in cache."""
    blocks = (vectors[start : start + 2048] for start in range(0, len(vectors), 2048))
    return np.concatenate([np.einsum("ij,ij->i", block @ matrix, block) for block in blocks])


def leverage(
    likelihood: PartialLikelihood, coef: Floats, influence: Floats, bread: Floats, count: Floats
) -> Floats:
    """Return about how much of the information, and of its risk sets, each slot's person holds.

    The slots have this `influence`, and each row holds `count` people.
    """
    rows, (risk, total), n_slots = likelihood.rows, likelihood.balanced_risks(coef), len(influence)
    each = likelihood.risk_weight / count
    size, hazard = risk / count, likelihood.event_weight / total
    factors, adjoint = likelihood.factors, rows.denominators.adjoint
    expected = np.bincount(rows.risk_slot, adjoint(hazard, factors) * size, n_slots)
    by_row = adjoint(hazard / total, None if factors is None else factors**2) * size**2
    squares = np.bincount(rows.risk_slot, by_row, n_slots)
    information, weight = likelihood.information(coef), np.zeros(n_slots)
    held = _quadratic_form(influence, information)
    as_at_risk = influence.take(rows.event_slot, axis=0) - likelihood.schoenfeld(coef) @ bread
    held[rows.event_slot] = _quadratic_form(as_at_risk, information)
    weight[rows.risk_slot] = each
    held *= weight**2
    return ratio(held + squares, expected * (expected > 1e-9))


def controls_at_risk(
    likelihood: PartialLikelihood, count: Floats, sampled_at_random: Bools
) -> float:
    """Return the median over events of those at risk who stand for others, or of all if none do."""
    sets = likelihood.rows.denominators.risk_sets
    drawn = count * (likelihood.risk_weight > 0) * (sampled_at_random | ~sampled_at_random.any())
    middle = len(sets.event_time) // 2
    return float(np.partition(sets.at_risk(drawn)[sets.event_time], middle)[middle])
