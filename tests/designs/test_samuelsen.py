"""Each test fails if one of the corrections under Samuelsen's weights is removed."""

import numpy as np
from numpy.testing import assert_allclose

import cc_survival as cc
from cc_survival.fitters.base import result_of
from cc_survival.planning import draw_nested_case_control
from tests.studies import cox, small_cohort

DESIGN = cc.NestedCaseControl("drawn", n_controls=1)


def nested_roster():
    roster = small_cohort(n=300)
    sets = draw_nested_case_control(roster, "time", "event", 1, random_state=0)
    return roster.assign(drawn=roster.index.isin(sets.index))


def test_a_case_is_debiased_by_the_mean_weight_of_the_cohort_at_risk():
    _, y = DESIGN.to_xy(nested_roster(), "time", "event")
    cases = y[y["event"] == 1]
    controls = y[y["event"] == 0]
    at_risk = controls["duration"].to_numpy() >= cases[["duration"]].to_numpy()
    expected = (at_risk @ controls["weight"] ** 2) / (at_risk @ controls["weight"])
    sample = result_of(cox(nested_roster(), DESIGN)).sample
    assert_allclose(sample.weight_as_control()[sample.case], expected)


def test_fitting_the_fixed_number_of_draws_costs_each_control_its_leverage():
    """The variance of a weighted total is that of its residuals, each widened as in HC2."""
    fit = result_of(cox(nested_roster(), DESIGN))
    stage = fit.sample.stages[0]
    missed = 1 - stage.chance
    values, vectors = np.linalg.eigh(stage.terms.T @ (stage.terms * missed[:, None]))
    inverse = vectors / np.maximum(values, 1) @ vectors.T
    absent = vectors * np.maximum(1 - values, 0) @ vectors.T
    leverage = missed * np.diag(stage.terms @ inverse @ stage.terms.T)

    influence = np.random.default_rng(0).normal(size=len(missed))
    weighted = influence / stage.chance
    slopes = inverse @ stage.terms.T @ (missed * weighted)
    residuals = weighted - stage.terms @ slopes
    expected = (missed / (1 - leverage)) @ residuals**2 + slopes @ absent @ slopes
    variance = fit.weighting.phase_two_noise().covariance(influence[:, None])
    assert_allclose(variance, expected, rtol=1e-8)
