"""A subgroup of the sampled rows has an estimated size, and its errors allow for that."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cc_survival import (
    CaseCohort,
    CaseCohortCoxFitter,
    CaseCohortKaplanMeierFitter,
    HybridBootstrap,
    Jackknife,
    MultiplierBootstrap,
    TwoPhase,
    WacholderBootstrap,
)
from tests.studies import SIMPLE, STRATIFIED, cox, kaplan_meier, sampled_rows


@pytest.fixture(scope="module")
def roster():
    rng = np.random.default_rng(1)
    n = 10_000
    group = rng.random(n) < 0.25
    x = rng.normal(size=n)
    time = rng.exponential(np.where(group, 8, 30) * np.exp(-0.3 * x))
    data = pd.DataFrame({"time": time.clip(max=1), "event": time <= 1, "z": group * 1, "x": x})
    data["subcohort"] = rng.permutation(n) < 300
    return data.assign(stratum=(x > 0) * 1, seen=data["subcohort"] | data["event"])


def last_error(curves):
    return curves.standard_errors_.iloc[-1, -1]


@pytest.mark.parametrize("variance", [None, Jackknife(), HybridBootstrap(), MultiplierBootstrap()])
@pytest.mark.parametrize(
    ("design", "rtol"),
    [
        (SIMPLE, 0.01),
        (STRATIFIED, 0.01),
        (TwoPhase("seen", stratum_col="event"), 0.01),
        (CaseCohort("subcohort", calibrate_to=["x"]), 0.03),
    ],
)
def test_rows_of_a_target_have_the_error_of_that_group_in_the_roster(
    roster, design, rtol, variance
):
    X, y = design.to_xy(roster, "time", "event")
    in_group = X["z"] == 1
    curves = CaseCohortKaplanMeierFitter(design, variance, random_state=0)
    curves.fit(X[in_group], y[in_group])
    assert_allclose(
        last_error(curves),
        last_error(kaplan_meier(roster, design)),
        rtol=rtol if variance is None else 0.1,
    )


def test_a_stated_fraction_only_estimates_the_size(roster, capsys):
    rows = sampled_rows(roster).query("z == 1")
    curves = kaplan_meier(rows, CaseCohort("subcohort", sampling_fraction=0.03), group_col=None)
    # The risk is the cases over the subcohort times 0.03, and the two counts are nearly Poisson.
    cases = rows["event"].sum()
    drawn = rows["subcohort"].sum()
    risk = 0.03 * cases / drawn
    assert_allclose(
        last_error(curves), risk * np.sqrt((1 - risk) / cases + 0.97 / drawn), rtol=0.005
    )
    curves.print_summary()
    assert "(estimated)" in capsys.readouterr().out


def test_a_fraction_worked_out_from_these_rows_gives_their_size(wilms):
    exact = kaplan_meier(
        sampled_rows(wilms), CaseCohort("subcohort", sampling_fraction=668 / 4028), group_col=None
    )
    assert_allclose(
        exact.standard_errors_, kaplan_meier(wilms, SIMPLE, group_col=None).standard_errors_
    )


def test_stratified_coefficients_and_risks_of_a_subgroup(roster):
    # A model with everything apart by group gives each group its own fit, within the whole study.
    apart = cox(roster, fit={"formula": "x:C(z)", "strata": "z"})
    X, y = STRATIFIED.to_xy(roster, "time", "event")
    subgroup = CaseCohortCoxFitter(STRATIFIED).fit(X.loc[X["z"] == 1, ["x"]], y[X["z"] == 1])
    assert_allclose(subgroup.standard_errors_["x"], apart.standard_errors_.iloc[-1], rtol=0.015)
    subject = {"x": 0.0, "z": 1}
    assert_allclose(
        subgroup.predict_absolute_risk(subject, 0, 1),
        apart.predict_absolute_risk(subject, 0, 1),
        rtol=0.015,
    )


def test_wacholders_bootstrap_adds_the_error_of_the_size(roster):
    rows = sampled_rows(roster).query("z == 1")
    size = round(rows["subcohort"].sum() / 0.03)

    def risk_error(design):
        fitter = cox(rows, design, WacholderBootstrap(300), fit={"formula": "x"})
        return fitter.predict_absolute_risk({"x": 0.0}, 0, 1)["se"].item()

    estimated = risk_error(CaseCohort("subcohort", sampling_fraction=0.03))
    known = risk_error(CaseCohort("subcohort", cohort_size=size))
    assert estimated > 2 * known


def test_a_target_of_the_first_release_is_taken_as_a_whole_sample(roster):
    X, y = SIMPLE.to_xy(roster, "time", "event")
    curves = CaseCohortKaplanMeierFitter(SIMPLE).fit(X, y.drop(columns="drawn_in_stratum"))
    assert_allclose(last_error(curves), last_error(kaplan_meier(roster, SIMPLE, group_col=None)))
