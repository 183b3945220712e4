"""Using the whole cohort: time-varying weights, start-stop rows, and calibration."""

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
    MultiplierBootstrap,
)
from cc_survival.datasets import simulate_ding, simulate_zhou
from tests import literal
from tests.studies import (
    SIMPLE,
    STRATIFIED,
    WILMS_FORMULA,
    assert_same_fit,
    cox,
    sampled_rows,
    split_rows,
)

VARYING = {"variance": MultiplierBootstrap(4), "time_varying_weights": True}
BY_PERSON = {"entry_col": "entry", "id_col": "id"}


@pytest.mark.parametrize("method", ["borgan-1", "borgan-2", "borgan-3"])
def test_time_varying_weights_recover_the_stratums_effect_exactly(cohort, method):
    fit = {"formula": "stratum", "entry_col": "entry"}
    varying, whole = (
        cox(cohort, method=method, fit=fit, **VARYING),
        cox(cohort, FullCohort(), fit=fit),
    )
    assert_allclose(varying.params_, whole.params_, atol=1e-8, rtol=0)
    assert_allclose(
        *(own.predict_survival_function(cohort[:2], [1, 4]) for own in (varying, whole))
    )
    assert abs(cox(cohort, method=method, fit=fit).params_.item() - whole.params_.item()) > 1e-3


@pytest.mark.parametrize("method", ["borgan-1", "borgan-2"])
def test_time_varying_weights_by_the_formula(cohort, method):
    member, stratum = cohort["subcohort"].to_numpy(), cohort["stratum"].to_numpy()
    certain = (cohort["event"] == 1).to_numpy() & (method == "borgan-2")

    def weights(i):
        counted = (
            (cohort["entry"] < cohort["time"][i]) & (cohort["time"] >= cohort["time"][i]) & ~certain
        )
        factor = np.bincount(stratum, counted) / np.bincount(stratum, counted & member)
        return np.where(certain, 1.0, member * factor[stratum])

    fitter = cox(cohort, method=method, fit={"entry_col": "entry"}, **VARYING)
    assert_allclose(
        fitter.params_, literal.solve_cox(cohort, np.ones(len(cohort)), weights), atol=1e-8
    )


def test_time_varying_bootstrap_has_the_whole_cohorts_error_for_the_stratum(cohort):
    fitter = cox(cohort, time_varying_weights=True, fit={"formula": "stratum"})
    assert_allclose(
        fitter.standard_errors_,
        cox(cohort, FullCohort(), fit={"formula": "stratum"}).standard_errors_,
        rtol=0.07,
    )


def test_what_time_varying_weights_refuse(cohort):
    with pytest.raises(ValueError, match="needs the roster"):
        cox(sampled_rows(cohort), CaseCohort("subcohort", cohort_size=240), **VARYING)
    with pytest.raises(ValueError, match="Linearization.*no theory for time-varying"):
        cox(cohort, variance=Linearization(), time_varying_weights=True)
    with pytest.raises(ValueError, match="not for 'prentice'"):
        cox(cohort, SIMPLE, method="prentice", **VARYING)


@pytest.mark.parametrize("method", ["prentice", "self-prentice", "barlow", "borgan-1", "borgan-3"])
def test_an_outside_case_needs_only_its_last_row(cohort, method):
    rows = split_rows(cohort).assign(x=lambda d: d["x"] + d["entry"])
    earlier = (
        ~rows["subcohort"] & (rows["event"] == 0) & rows["id"].isin(rows["id"][rows["event"] == 1])
    )
    expected = cox(rows, SIMPLE, method=method, fit=BY_PERSON)
    assert_same_fit(cox(rows[~earlier], SIMPLE, method=method, fit=BY_PERSON), expected)
    assert_same_fit(
        cox(rows.assign(x=rows["x"].mask(earlier)), SIMPLE, method=method, fit=BY_PERSON), expected
    )
    with pytest.warns(Warning, match="needs each case's whole follow-up"):
        cox(rows[~earlier], SIMPLE, fit=BY_PERSON)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"entry": lambda d: d["entry"] * 0.9}, "intervals of one person overlap, for 'id'"),
        ({"event": lambda d: d.groupby("id")["event"].transform("max")}, "goes on after the event"),
        (
            {"subcohort": lambda d: d["subcohort"] ^ (d.index == 0)},
            "'subcohort' changes between the rows",
        ),
    ],
)
def test_bad_start_stop_rows(cohort, change, message):
    with pytest.raises(ValueError, match=message):
        cox(split_rows(cohort).assign(**change), fit=BY_PERSON)


@pytest.mark.parametrize("variance", [None, MultiplierBootstrap(8)])
def test_a_cluster_of_copies_counts_once(cohort, variance):
    design = CaseCohort("subcohort", bernoulli=True, sampling_fraction=0.4)
    twins = pd.concat([cohort, cohort]).assign(family=lambda d: d.index)
    options = {"design": design, "variance": variance, "ties": "breslow"}
    assert_same_fit(
        cox(twins, fit={"cluster_col": "family"}, **options), cox(cohort, **options), rtol=1e-5
    )


def test_calibrated_weights_give_the_cohorts_totals(cohort):
    cohort["site"] = np.array(["a", "b", "c"])[np.arange(len(cohort)) % 3]
    design = CaseCohort("subcohort", stratum_col="stratum", calibrate_to=["x", "site", "stratum"])
    X, y = design.to_xy(cohort, "time", "event")
    totals = pd.get_dummies(cohort[["x", "site", "event"]]).astype(float)
    assert_allclose(y["weight"] @ totals.loc[y.index], totals.sum())
    assert_same_fit(CaseCohortCoxFitter(design).fit(X, y, formula="x + z"), cox(cohort, design))


def test_calibrating_to_the_true_influence_removes_the_sampling_variance(wilms):
    fit = {"formula": WILMS_FORMULA}
    whole = cox(wilms, FullCohort(), fit=fit)
    influence = whole.compute_residuals(kind="delta_beta").add_prefix("by ")
    fitter = cox(
        wilms.join(influence), CaseCohort("subcohort", calibrate_to=list(influence)), fit=fit
    )
    assert_allclose(fitter.params_, whole.params_, atol=0.01)
    assert_allclose(fitter.standard_errors_, whole.standard_errors_, rtol=0.06)
    assert (fitter.sampling_share_ < 0.02).all()


def test_calibration_serves_the_other_fitters():
    design = CaseCohort("subcohort", calibrate_to=["aux"])
    visits = simulate_zhou(1500, random_state=0)
    trial = simulate_ding(random_state=1).rename(columns={"z2": "z"})
    # A control's influence is about its covariate times its expected number of events.
    visits["aux"] = (visits["z"] - 0.6) * np.exp(0.7 * visits["z"]) * visits["lower"] ** 2
    trial["aux"] = (trial["z"] - 0.5) * np.exp(0.5 * trial["z"]) * trial["time"] ** 2
    for make, arguments in (
        (
            lambda d: CaseCohortIntervalCoxFitter(d, Linearization(), degree=3),
            (visits, "lower", "upper"),
        ),
        (lambda d: CaseCohortAcceleratedHazardsFitter(d, treatment="z1"), (trial, "time", "event")),
    ):
        plain, calibrated = (
            make(own).fit(*arguments, formula="z").standard_errors_["z"] for own in (SIMPLE, design)
        )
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
    whole = cox(wilms, FullCohort(), fit={"formula": WILMS_FORMULA}).standard_errors_.drop(
        "unfavourable"
    )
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
    assert (fitter.standard_errors_[whole.index] / whole).max() < 1.2
    assert (
        cox(hidden, fit={"formula": WILMS_FORMULA}).standard_errors_[whole.index] / whole
    ).min() > 1.3
    assert fitter.score(hidden, "concordance_index") > 0.7
    pd.testing.assert_frame_equal(hidden, before)


def test_a_learner_that_memorises_the_sample_causes_no_bias():
    rng, n = np.random.default_rng(0), 40_000
    u, noise = rng.normal(size=(2, n))
    time = rng.exponential(25 * np.exp(-0.5 * (x := 0.6 * u + 0.8 * noise)))
    data = pd.DataFrame({"time": time.clip(max=1), "event": time < 1, "x": x, "u": u})
    fitter = CaseCohortCoxFitter(SIMPLE).fit_calibrated(
        data.assign(subcohort=rng.permutation(n) < 3000),
        "time",
        "event",
        impute={"x": KNeighborsRegressor(1)},
        predictors=["u"],
        formula="x",
    )
    whole = cox(data, FullCohort(), fit={"formula": "x"})
    assert_allclose(fitter.params_, whole.params_, atol=0.04)


def test_each_covariate_may_have_its_own_predictors(cohort):
    def fitted(predictors):
        impute = {"x": LinearRegression(), "z": LogisticRegression()}
        return CaseCohortCoxFitter(SIMPLE).fit_calibrated(
            cohort, "time", "event", impute=impute, predictors=predictors, formula="x + z"
        )

    cohort["near_x"], cohort["near_z"] = cohort["x"].round(), cohort["stratum"]
    both = ["near_x", "near_z"]
    assert_same_fit(fitted({"x": both, "z": both}), fitted(both))
    apt, crossed = (fitted(dict(zip("xz", own, strict=True))) for own in (both, both[::-1]))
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
