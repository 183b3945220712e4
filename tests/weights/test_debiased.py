"""The debiased estimator: its formula, and that its score is unbiased."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime, root

from cc_survival import CaseCohort, CaseCohortCoxFitter, FullCohort, MultiplierBootstrap, TwoPhase
from cc_survival.fitters.base import result_of
from cc_survival.models.cox.debiasing import Debiasing
from cc_survival.models.cox.partial_likelihood import PartialLikelihood
from tests.studies import STRATIFIED, assert_same_fit, cox, ipw, sampled_rows, small_cohort

DEBIASED = {"method": "ipw-debiased", "fit": {"entry_col": "entry"}}


def literal_fit(data, weights, as_control, efron):
    """Return the coefficients, the cumulative hazard at time 3, and the score function."""
    X = data[["x", "z"]].to_numpy()
    time = data["time"].to_numpy()
    entry = data["entry"].to_numpy()
    case = data["event"].to_numpy() == 1
    cases = np.flatnonzero(case & (weights > 0))
    itself = np.arange(len(data)) == cases[:, None]
    at_risk = (entry < time[cases, None]) & (time >= time[cases, None])
    tied = case & (time == time[cases, None]) & (weights > 0)
    places = weights[cases] @ (weights * at_risk * ~itself)
    efron_discount = efron * tied * (1 - 1 / tied.sum(axis=1, keepdims=True)) / 2
    if_later_case = weights * at_risk * (1 - efron_discount)
    if_control = if_later_case + itself * (as_control - weights)

    def terms(coef):
        """Yield the chance of each of a case's two weights, and the risks under it."""
        risk = np.exp(X @ coef)
        odds = risk[cases] * places[case].sum() / (places * risk)[~case].sum()
        yield odds / (1 + odds), if_later_case * risk
        yield 1 / (1 + odds), if_control * risk

    def score(coef):
        return sum(
            (weights[cases] * chance) @ (X[cases] - risk @ X / risk.sum(axis=1, keepdims=True))
            for chance, risk in terms(coef)
        )

    coef = root(score, np.zeros(2), tol=1e-12).x
    jumps = sum(weights[cases] * chance / risk.sum(axis=1) for chance, risk in terms(coef))
    return coef, jumps @ (time[cases] <= 3), score


def assert_is_literal(fitter, *arguments):
    coef, hazard, score = literal_fit(*arguments)
    assert_allclose(fitter.params_, coef, atol=1e-7)
    assert_allclose(
        fitter.predict_cumulative_hazard({"x": 0, "z": 0}, [3]).iloc[0, 0], hazard, 1e-6
    )
    slope = approx_fprime(coef, score, 1e-7)
    model = result_of(fitter).model
    assert_allclose(model.score_slope(np.ones(len(model.rows.event_slot))), -slope, 1e-4)


@pytest.mark.parametrize(("tied", "ties"), list(product([False, True], ["efron", "breslow"])))
def test_a_stratified_subcohort(tied, ties):
    data = small_cohort(tied=tied)
    weights = ipw(data)
    as_control = pd.Series(weights).groupby(data["stratum"]).transform("max").to_numpy()
    fitter = cox(data, ties=ties, **DEBIASED)
    assert_is_literal(fitter, data, weights, as_control, ties == "efron")


def test_each_cases_own_known_probability(cohort):
    cohort["chance"] = np.where(cohort["x"] > 0, 0.5, 0.3)
    weights = np.where(cohort["event"], 1, cohort["subcohort"] / cohort["chance"])
    fitter = cox(cohort, CaseCohort("subcohort", sampling_fraction="chance"), **DEBIASED)
    assert_is_literal(fitter, cohort, weights, 1 / cohort["chance"].to_numpy(), True)


@pytest.mark.parametrize("as_xy", [False, True])
def test_subsampled_cases_take_the_weight_of_their_own_strata_controls(cohort, as_xy):
    kept = np.where(cohort["stratum"], cohort.index % 2 == 0, True)
    cohort["seen"] = np.where(cohort["event"], cohort.index % 4 > 0, cohort["subcohort"] & kept)
    share = cohort.groupby(["event", "stratum"])["seen"].transform("mean")
    as_control = (1 / share).where(cohort["event"] == 0).groupby(cohort["stratum"]).transform("max")
    design = TwoPhase("seen", stratum_col=["event", "stratum"])
    fitter = cox(cohort, design, **DEBIASED)
    if as_xy:
        fitter.fit(*design.to_xy(cohort, "time", "event", "entry"), formula="x + z")
    weights = (cohort["seen"] / share).to_numpy()
    assert_is_literal(fitter, cohort, weights, as_control.to_numpy(), True)


def test_it_is_ipw_where_an_event_does_not_change_the_chance_of_being_sampled():
    data = small_cohort(tied=True)
    assert_same_fit(cox(data, FullCohort(), method="ipw-debiased"), cox(data, FullCohort()))
    blind = TwoPhase("subcohort", stratum_col="stratum")
    assert_same_fit(
        cox(data, blind, method="ipw-debiased", ties="breslow"),
        cox(data, blind, method="ipw", ties="breslow"),
    )


def test_calibration_keeps_the_correction(cohort):
    raked = CaseCohort("subcohort", stratum_col="stratum", calibrate_to=["x"])
    shifts = [
        cox(cohort, design, method="ipw-debiased").params_ - cox(cohort, design).params_
        for design in (raked, STRATIFIED)
    ]
    assert_allclose(*shifts, rtol=0.3)


def sparse_study(x, effect, mean_time, rng):
    """Return a study of many small strata: they have the bias of one, and little variance."""
    n = len(x)
    time = rng.exponential(mean_time * np.exp(-effect * x))
    data = pd.DataFrame(
        {"x": x, "time": time.clip(max=1), "event": time < 1, "site": np.arange(n) % 2000}
    )
    rows = sampled_rows(data.assign(subcohort=rng.permutation(n) < 10_000))
    return rows, CaseCohort("subcohort", cohort_size=n)


@pytest.mark.parametrize(
    ("marker", "mean_time"),
    [(lambda rng, n: rng.normal(size=n), 40), (lambda rng, n: rng.gamma(2, 0.7, n), 30)],
)
def test_sparse_risk_sets_no_longer_bias_the_fit(marker, mean_time):
    # With the skewed marker, one chance of failing later for all the cases would give 0.51.
    rng = np.random.default_rng(0)
    rows, design = sparse_study(marker(rng, 300_000), 0.6, mean_time, rng)

    def coefficient(method):
        fitter = CaseCohortCoxFitter(design, method=method)
        return fitter.fit(rows, "time", "event", formula="x", strata="site").params_.item()

    assert coefficient("ipw") > 0.68
    assert abs(coefficient("ipw-debiased") - 0.6) < 0.035


def test_shifting_a_covariate_within_baseline_strata_changes_nothing(cohort):
    options = {"method": "ipw-debiased", "fit": {"strata": "stratum"}}
    shifted = cohort.assign(x=cohort["x"] + 5 * cohort["stratum"])
    assert_same_fit(cox(shifted, **options), cox(cohort, **options))


@pytest.mark.parametrize("penalizer", [0.0, 0.01])
def test_a_replicate_finds_its_own_extra_weights(cohort, penalizer):
    options = {"method": "ipw-debiased", "penalizer": penalizer, "random_state": 0}
    fit = result_of(cox(cohort, STRATIFIED, MultiplierBootstrap(4), **options))
    weights = fit.weighting.multiplier_weights(np.random.default_rng(0), 2)
    for column, coef in zip(weights.T, fit.model.refit(weights), strict=True):
        score = Debiasing(PartialLikelihood(fit.model.rows, column)).score(coef)
        ridge = fit.model.penalty.under(column).ridge if penalizer else 0.0
        assert_allclose(score, ridge * coef, atol=1e-3)


def test_the_influence_allows_for_baseline_strata_and_other_endpoints(cohort):
    cohort["any"] = (cohort["event"] == 1) | (cohort.index % 7 == 0)
    design = CaseCohort("subcohort", case_col="any")
    fit = result_of(cox(cohort, design, method="ipw-debiased", fit={"strata": "stratum"}))
    weights = fit.weighting.weights[:, None]
    change = weights * np.random.default_rng(0).normal(size=(len(weights), 3))
    up, down = (fit.model.refit(weights + step * change) for step in (1e-3, -1e-3))
    assert_allclose((up - down) / 2e-3, change.T @ fit.model.influence(), atol=2e-5)
