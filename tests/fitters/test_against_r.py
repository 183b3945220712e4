"""R's survival and survey packages, on Wilms and on a cohort with delayed entry and heavy ties."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cc_survival import Asymptotic, CaseCohort, FullCohort, Robust
from tests.studies import SIMPLE, STRATIFIED, cox, kaplan_meier, reference


@pytest.fixture(params=["wilms", "aged"])
def study(request):
    roster, r_results = reference(request.param)
    return roster, r_results, {"formula": " + ".join(r_results["covariates"]), "entry_col": "entry"}


def assert_matches(fitter, expected, se_tolerance):
    assert_allclose(fitter.params_, expected["coef"], atol=1e-6, rtol=0)
    assert_allclose(fitter.standard_errors_, expected["se"], rtol=se_tolerance)


@pytest.mark.parametrize(
    ("name", "method", "design"),
    [
        ("Prentice", "prentice", SIMPLE),
        ("SelfPrentice", "self-prentice", SIMPLE),
        ("LinYing", "lin-ying", SIMPLE),
        ("I.Borgan", "borgan-1", STRATIFIED),
        ("II.Borgan", "borgan-2", STRATIFIED),
    ],
)
def test_cch(study, name, method, design):
    roster, r_results, fit = study
    fitter = cox(roster, design, Asymptotic(), method=method, fit=fit)
    assert_matches(fitter, r_results["cch"][name], 1e-5)


def test_twophase(study):
    roster, r_results, fit = study
    assert_matches(cox(roster, fit=fit), r_results["twophase"], 0.001)


def test_raked(study):
    roster, r_results, fit = study
    design = CaseCohort(
        "subcohort", stratum_col="stratum", calibrate_to=r_results["raked"]["auxiliary"]
    )
    assert_matches(cox(roster, design, fit=fit), r_results["raked"], 0.03)


def test_breslow_ties_and_curves(study):
    roster, r_results, fit = study
    expected = r_results["breslow"]
    fitter = cox(roster, STRATIFIED, Robust(), ties="breslow", fit=fit)
    assert_matches(fitter, expected, 1e-5)
    curves = fitter.predict_survival_function(
        roster.set_index("id").loc[expected["ids"]], expected["times"]
    )
    assert_allclose(curves, expected["survival"], atol=1e-7)


def test_efrons_jumps_go_with_efrons_ties(study):
    roster, r_results, fit = study
    subjects = roster.set_index("id").loc[r_results["breslow"]["ids"]]
    curves = cox(roster, fit=fit).predict_survival_function(subjects, r_results["breslow"]["times"])
    assert_allclose(curves, r_results["efron_survival"], atol=1e-7)


def test_baseline_strata(study):
    roster, r_results, fit = study
    expected = r_results["baseline_strata"]
    formula = " + ".join(name for name in r_results["covariates"] if name != expected["strata"])
    fit |= {"formula": formula, "strata": expected["strata"]}
    assert_matches(cox(roster, STRATIFIED, Robust(), fit=fit), expected, 1e-5)


def test_kaplan_meier(study):
    roster, r_results, _ = study
    expected = r_results["kaplan_meier"]
    km = kaplan_meier(roster, group_col=expected["group"], entry_col="entry")
    assert_allclose(km.predict(expected["times"]).T, expected["survival"], atol=1e-8, rtol=0)


def test_kaplan_meier_errors_match_svykm():
    roster, r_results = reference("wilms")
    errors = kaplan_meier(roster, group_col="unfavourable").standard_errors_.loc[:1825].iloc[-1]
    assert_allclose(errors, r_results["kaplan_meier"]["se_at_1825"], rtol=0.02)


def test_time_dependent_covariates():
    roster, r_results = reference("aged")
    late = roster["switch"] < roster["time"]
    early = roster.assign(
        time=roster[["time", "switch"]].min(axis=1), event=roster["event"] * ~late, switched=0
    )
    rows = pd.concat([early, roster[late].assign(entry=roster["switch"], switched=1)])
    fit = {"formula": "exposed + switched + marker:switched", "entry_col": "entry", "id_col": "id"}
    assert_matches(cox(rows, STRATIFIED, Robust(), fit=fit), r_results["time_dependent"], 1e-5)


def test_clusters():
    roster, r_results = reference("aged")
    fit = {"formula": "exposed + marker + smoker", "entry_col": "entry", "cluster_col": "family"}
    fitter = cox(roster.assign(family=roster["id"] // 4), FullCohort(), fit=fit)
    assert_matches(fitter, r_results["clustered"], 1e-5)


@pytest.mark.parametrize("kind", ["martingale", "deviance", "score", "delta_beta"])
def test_residuals(kind):
    roster, r_results = reference("aged")
    fitter = cox(roster, fit={"formula": "exposed + marker + smoker", "entry_col": "entry"})
    residuals = fitter.compute_residuals(roster, kind).drop(columns="weight", errors="ignore")
    assert_allclose(np.squeeze(residuals.to_numpy()[:12]), r_results["residuals"][kind], atol=1e-7)
