"""Weights that are calibrated to the totals of the whole cohort."""

import numpy as np
import pandas as pd
import pytest
from lifelines.exceptions import ConvergenceError
from numpy.testing import assert_allclose
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from cc_survival import (
    CaseCohort,
    CaseCohortAcceleratedHazardsFitter,
    CaseCohortCoxFitter,
    CaseCohortIntervalCoxFitter,
    FullCohort,
    Linearization,
)
from cc_survival.datasets import simulate_ding, simulate_zhou
from tests.studies import SIMPLE, STRATIFIED, WILMS_FORMULA, assert_same_fit, cox, sampled_rows


def test_calibrated_weights_give_the_cohorts_totals(cohort):
    cohort["site"] = np.array(["a", "b", "c"])[np.arange(len(cohort)) % 3]
    design = CaseCohort("subcohort", stratum_col="stratum", calibrate_to=["x", "site", "stratum"])
    X, y = design.to_xy(cohort, "time", "event")
    totals = pd.get_dummies(cohort[["x", "site", "event"]]).astype(float)
    assert_allclose(y["weight"] @ totals.loc[y.index], totals.sum())
    assert_same_fit(CaseCohortCoxFitter(design).fit(X, y, formula="x + z"), cox(cohort, design))


def test_calibrating_to_the_true_influence_removes_the_sampling_variance(wilms):
    fit = {"formula": WILMS_FORMULA}
    full_cohort = cox(wilms, FullCohort(), fit=fit)
    influence = full_cohort.compute_residuals(kind="delta_beta").add_prefix("by ")
    fitter = cox(
        wilms.join(influence), CaseCohort("subcohort", calibrate_to=list(influence)), fit=fit
    )
    assert_allclose(fitter.params_, full_cohort.params_, atol=0.01)
    assert_allclose(fitter.standard_errors_, full_cohort.standard_errors_, rtol=0.06)
    assert (fitter.sampling_share_ < 0.02).all()


def test_calibration_serves_the_other_fitters():
    design = CaseCohort("subcohort", calibrate_to=["aux"])
    visits = simulate_zhou(1500, random_state=0)
    trial = simulate_ding(random_state=1).rename(columns={"z2": "z"})
    # A control's influence is about its covariate times its expected number of events.
    visits["aux"] = (visits["z"] - 0.6) * np.exp(0.7 * visits["z"]) * visits["lower"] ** 2
    trial["aux"] = (trial["z"] - 0.5) * np.exp(0.5 * trial["z"]) * trial["time"] ** 2
    for make_fitter, arguments in (
        (
            lambda design: CaseCohortIntervalCoxFitter(design, Linearization(), degree=3),
            (visits, "lower", "upper"),
        ),
        (
            lambda design: CaseCohortAcceleratedHazardsFitter(design, treatment="z1"),
            (trial, "time", "event"),
        ),
    ):
        plain = make_fitter(SIMPLE).fit(*arguments, formula="z").standard_errors_["z"]
        calibrated = make_fitter(design).fit(*arguments, formula="z").standard_errors_["z"]
        assert calibrated < 0.92 * plain


@pytest.mark.parametrize(
    "imputer",
    [
        LogisticRegression(),
        make_pipeline(StandardScaler(), LogisticRegression()),
        RandomForestClassifier(20, min_samples_leaf=40),
    ],
)
def test_breslows_recipe_on_wilms(wilms, imputer):
    full_cohort = cox(wilms, FullCohort(), fit={"formula": WILMS_FORMULA})
    full_cohort_errors = full_cohort.standard_errors_.drop("unfavourable")
    hidden = wilms.assign(unfavourable=sampled_rows(wilms)["unfavourable"])
    before = hidden.copy()
    fitter = CaseCohortCoxFitter(STRATIFIED, random_state=0).fit_calibrated(
        hidden,
        "time",
        "event",
        impute={"unfavourable": imputer},
        predictors=["stratum", "stage4", "age"],
        formula=WILMS_FORMULA,
    )
    assert (fitter.standard_errors_[full_cohort_errors.index] / full_cohort_errors).max() < 1.2
    uncalibrated = cox(hidden, fit={"formula": WILMS_FORMULA})
    assert (
        uncalibrated.standard_errors_[full_cohort_errors.index] / full_cohort_errors
    ).min() > 1.3
    assert fitter.score(hidden, "concordance_index") > 0.7
    pd.testing.assert_frame_equal(hidden, before)


def test_a_learner_that_memorises_the_sample_causes_no_bias():
    rng = np.random.default_rng(0)
    n = 40_000
    u, noise = rng.normal(size=(2, n))
    x = 0.6 * u + 0.8 * noise
    time = rng.exponential(25 * np.exp(-0.5 * x))
    data = pd.DataFrame({"time": time.clip(max=1), "event": time < 1, "x": x, "u": u})
    fitter = CaseCohortCoxFitter(SIMPLE).fit_calibrated(
        data.assign(subcohort=rng.permutation(n) < 3000),
        "time",
        "event",
        impute={"x": KNeighborsRegressor(1)},
        predictors=["u"],
        formula="x",
    )
    full_cohort = cox(data, FullCohort(), fit={"formula": "x"})
    assert_allclose(fitter.params_, full_cohort.params_, atol=0.04)


def test_each_covariate_may_have_its_own_predictors(cohort):
    def fitted(predictors):
        impute = {"x": LinearRegression(), "z": LogisticRegression()}
        return CaseCohortCoxFitter(SIMPLE).fit_calibrated(
            cohort, "time", "event", impute=impute, predictors=predictors, formula="x + z"
        )

    cohort["near_x"] = cohort["x"].round()
    cohort["near_z"] = cohort["stratum"]
    both = ["near_x", "near_z"]
    assert_same_fit(fitted({"x": both, "z": both}), fitted(both))
    apt = fitted({"x": "near_x", "z": "near_z"})
    crossed = fitted({"x": "near_z", "z": "near_x"})
    assert apt.sampling_share_["x"] < 0.3 * crossed.sampling_share_["x"]
    with pytest.raises(ValueError, match="a list for each key of impute"):
        fitted({"x": both})


def test_calibration_that_cannot_be_done(cohort):
    unsampled = ~cohort.index.isin(sampled_rows(cohort).index)
    design = CaseCohort("subcohort", calibrate_to=["x", "aux"])
    for auxiliary in (unsampled, cohort["z"] + 50.0 * unsampled):
        with pytest.raises(ConvergenceError, match="cannot converge.*furthest off in 'aux'"):
            cox(cohort.assign(aux=auxiliary), design)
    with pytest.raises(ValueError, match="'aux' has missing values.*everyone in the roster"):
        cox(cohort.assign(aux=cohort["z"].mask(unsampled)), design)
