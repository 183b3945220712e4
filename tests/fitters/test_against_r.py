"""R's survival and survey packages, on Wilms and on a cohort with delayed entry and heavy ties."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cc_survival import Asymptotic, CaseCohort, FullCohort, Robust
from tests.studies import SIMPLE, STRATIFIED, cox, kaplan_meier, reference


@pytest.fixture(params=["wilms", "aged"])
def study(request):
    roster, values = reference(request.param)
    return roster, values, {"formula": " + ".join(values["covariates"]), "entry_col": "entry"}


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
    roster, values, fit = study
    assert_matches(
        cox(roster, design, Asymptotic(), method=method, fit=fit), values["cch"][name], 1e-5
    )


def test_twophase(study):
    roster, values, fit = study
    assert_matches(cox(roster, fit=fit), values["twophase"], 0.001)


def test_raked(study):
    roster, values, fit = study
    design = CaseCohort(
        "subcohort", stratum_col="stratum", calibrate_to=values["raked"]["auxiliary"]
    )
    assert_matches(cox(roster, design, fit=fit), values["raked"], 0.03)


def test_breslow_ties_and_curves(study):
    roster, values, fit = study
    expected, fitter = values["breslow"], cox(roster, STRATIFIED, Robust(), ties="breslow", fit=fit)
    assert_matches(fitter, expected, 1e-5)
    curves = fitter.predict_survival_function(
        roster.set_index("id").loc[expected["ids"]], expected["times"]
    )
    assert_allclose(curves, expected["survival"], atol=1e-7)


def test_efrons_jumps_go_with_efrons_ties(study):
    roster, values, fit = study
    subjects = roster.set_index("id").loc[values["breslow"]["ids"]]
    curves = cox(roster, fit=fit).predict_survival_function(subjects, values["breslow"]["times"])
    assert_allclose(curves, values["efron_survival"], atol=1e-7)


def test_baseline_strata(study):
    roster, values, fit = study
    expected = values["baseline_strata"]
    formula = " + ".join(name for name in values["covariates"] if name != expected["strata"])
    fit |= {"formula": formula, "strata": expected["strata"]}
    assert_matches(cox(roster, STRATIFIED, Robust(), fit=fit), expected, 1e-5)


def test_kaplan_meier(study):
    roster, values, _ = study
    expected = values["kaplan_meier"]
    km = kaplan_meier(roster, group_col=expected["group"], entry_col="entry")
    assert_allclose(km.predict(expected["times"]).T, expected["survival"], atol=1e-8, rtol=0)


def test_kaplan_meier_errors_match_svykm():
    roster, values = reference("wilms")
    errors = kaplan_meier(roster, group_col="unfavourable").standard_errors_.loc[:1825].iloc[-1]
    assert_allclose(errors, values["kaplan_meier"]["se_at_1825"], rtol=0.02)


def test_time_dependent_covariates():
    roster, values = reference("aged")
    late = roster["switch"] < roster["time"]
    early = roster.assign(
        time=roster[["time", "switch"]].min(axis=1), event=roster["event"] * ~late, switched=0
    )
    rows = pd.concat([early, roster[late].assign(entry=roster["switch"], switched=1)])
    fit = {"formula": "exposed + switched + marker:switched", "entry_col": "entry", "id_col": "id"}
    assert_matches(cox(rows, STRATIFIED, Robust(), fit=fit), values["time_dependent"], 1e-5)


def test_clusters():
    roster, values = reference("aged")
    fit = {"formula": "exposed + marker + smoker", "entry_col": "entry", "cluster_col": "family"}
    assert_matches(
        cox(roster.assign(family=roster["id"] // 4), FullCohort(), fit=fit),
        values["clustered"],
        1e-5,
    )


@pytest.mark.parametrize("kind", ["martingale", "deviance", "score", "delta_beta"])
def test_residuals(kind):
    roster, values = reference("aged")
    fitter = cox(roster, fit={"formula": "exposed + marker + smoker", "entry_col": "entry"})
    residuals = fitter.compute_residuals(roster, kind).drop(columns="weight", errors="ignore")
    assert_allclose(np.squeeze(residuals.to_numpy()[:12]), values["residuals"][kind], atol=1e-7)
