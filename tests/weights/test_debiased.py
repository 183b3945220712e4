"""The debiased estimator: its formula, and that its score is unbiased."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import root

from cc_survival import CaseCohort, CaseCohortCoxFitter, FullCohort, TwoPhase
from tests.studies import STRATIFIED, assert_same_fit, cox, ipw, sampled_rows, small_cohort

DEBIASED = {"method": "ipw-debiased", "fit": {"entry_col": "entry"}}


def literal_fit(data, weights, as_control, efron):
    """Return the coefficients, and the cumulative hazard at time 3."""
    X = data[["x", "z"]].to_numpy()
    time = data["time"].to_numpy()
    entry = data["entry"].to_numpy()
    case = data["event"].to_numpy() == 1
    cases = np.flatnonzero(case & (weights > 0))
    at_risk = (entry < time[cases, None]) & (time >= time[cases, None])
    tied = case & (time == time[cases, None]) & (weights > 0)
    survivors = weights * at_risk
    survivors[np.arange(len(cases)), cases] = 0
    share_of_cases = survivors[:, case].sum() / survivors.sum()
    efron_discount = efron * tied * (1 - 1 / tied.sum(axis=1, keepdims=True)) / 2
    risk_set_weights = weights * at_risk * (1 - efron_discount)
    risk_set_weights[np.arange(len(cases)), cases] += (1 - share_of_cases) * (as_control - weights)[
        cases
    ]

    def score(coef):
        risk = risk_set_weights * np.exp(X @ coef)
        return weights[cases] @ (X[cases] - risk @ X / risk.sum(axis=1, keepdims=True))

    coef = root(score, np.zeros(2), tol=1e-12).x
    jumps = weights[cases] / (risk_set_weights @ np.exp(X @ coef))
    return coef, jumps @ (time[cases] <= 3)


def assert_is_literal(fitter, *arguments):
    coef, hazard = literal_fit(*arguments)
    assert_allclose(fitter.params_, coef, atol=1e-8)
    assert_allclose(fitter.predict_cumulative_hazard({"x": 0, "z": 0}, [3]).iloc[0, 0], hazard)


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


def test_sparse_risk_sets_no_longer_bias_the_fit():
    # Hundreds of small strata have the bias of one, and little variance.
    rng = np.random.default_rng(0)
    n = 120_000
    x = rng.normal(size=n)
    time = rng.exponential(40 * np.exp(-0.5 * x))
    data = pd.DataFrame(
        {"x": x, "time": time.clip(max=1), "event": time < 1, "site": np.arange(n) % 800}
    )
    rows = sampled_rows(data.assign(subcohort=rng.permutation(n) < 4000))

    def coefficient(method):
        fitter = CaseCohortCoxFitter(CaseCohort("subcohort", cohort_size=n), method=method)
        return fitter.fit(rows, "time", "event", formula="x", strata="site").params_.item()

    plain = coefficient("ipw")
    debiased = coefficient("ipw-debiased")
    assert plain > 0.6
    assert abs(debiased - 0.5) < 0.04
