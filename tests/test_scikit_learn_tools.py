"""Feature selectors, inspection, nested pipelines, and scikit-survival's models."""

import numpy as np
import pandas as pd
import pytest
from lifelines.exceptions import StatisticalWarning
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.feature_selection import RFE, RFECV, SelectFromModel, SelectKBest
from sklearn.inspection import partial_dependence
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import get_tags
from sksurv.ensemble import GradientBoostingSurvivalAnalysis, RandomSurvivalForest

from cc_survival import (
    CaseCohort,
    CaseCohortAcceleratedHazardsFitter,
    CaseCohortCoxFitter,
    DataWarning,
    MultiplierBootstrap,
    TwoPhase,
    metrics,
)
from cc_survival.datasets import load_wilms, simulate_ding
from cc_survival.designs.target import make_target, read_target
from cc_survival.model_selection import CaseCohortKFold
from cc_survival.pipeline import DesignWeighted, make_survival_pipeline
from tests.studies import SIMPLE, STRATIFIED, assert_same_fit, cox, kaplan_meier, split_rows


@pytest.fixture(scope="module")
def xy():
    data = load_wilms()[["time", "event", "subcohort", "unfavourable", "stage4"]]
    return SIMPLE.to_xy(
        data.assign(noise=np.random.default_rng(0).random(len(data))), "time", "event"
    )


def wald_scores(X, y):
    return CaseCohortCoxFitter(SIMPLE).fit(X, y).summary["z"].abs().to_numpy()


@pytest.mark.parametrize(
    "selector",
    [
        SelectFromModel(CaseCohortCoxFitter(SIMPLE, penalizer=0.02, l1_ratio=1), threshold=1e-9),
        RFE(CaseCohortCoxFitter(SIMPLE), n_features_to_select=2),
        SelectKBest(wald_scores, k=2),
    ],
)
def test_selectors_drop_the_noise(xy, selector):
    assert list(selector.fit(*xy).get_feature_names_out()) == ["unfavourable", "stage4"]


def test_recursive_elimination_scores_as_cross_validation_does(xy):
    options = {
        "cv": CaseCohortKFold(3),
        "scoring": metrics.make_survival_scorer("concordance_index"),
    }
    scores = RFECV(CaseCohortCoxFitter(SIMPLE), **options).fit(*xy).cv_results_["mean_test_score"]
    by_hand = cross_val_score(
        CaseCohortCoxFitter(SIMPLE), xy[0].drop(columns="noise"), xy[1], **options
    )
    assert_allclose(scores[1], by_hand.mean())


def test_coef_follows_the_columns():
    X, y = SIMPLE.to_xy(simulate_ding(random_state=1), "time", "event")
    fitter = CaseCohortAcceleratedHazardsFitter(SIMPLE, treatment="z1").fit(X[["z2", "z1"]], y)
    assert_allclose(fitter.coef_, fitter.params_[["z2", "z1"]])


def test_every_kind_of_target_survives_becoming_an_array(cohort):
    data = cohort.assign(upper=cohort["time"].where(cohort["event"] == 1))
    for _, y in (
        STRATIFIED.to_xy(split_rows(cohort), "time", "event", "entry", id_col="id"),
        CaseCohort("subcohort", calibrate_to=["x", "z"]).to_xy(data, "time", "event"),
        TwoPhase("subcohort").to_xy(data, lower_bound_col="time", upper_bound_col="upper"),
    ):
        from_array = make_target(read_target(y.to_numpy())).drop(columns="stratum")
        from_frame = make_target(read_target(y)).drop(columns="stratum")
        assert_allclose(from_array.astype(float), from_frame.astype(float))


def test_partial_dependence(xy):
    X, y = xy
    fitter = CaseCohortCoxFitter(SIMPLE).fit(X, y)
    dependence = partial_dependence(fitter, X * 1.0, ["stage4"], sample_weight=y["weight"])
    assert_allclose(np.diff(dependence["average"][0]), fitter.params_["stage4"])


def test_nested_pipelines_searches_and_polars_keep_the_labels(xy):
    X, y = xy
    expected = CaseCohortCoxFitter(SIMPLE).fit(X, y).predict_survival_function(X[:2], [365])
    inner = make_pipeline(StandardScaler(), CaseCohortCoxFitter(SIMPLE))
    search = GridSearchCV(inner, {"casecohortcoxfitter__alpha": [0.1]}, cv=CaseCohortKFold(2))
    for last in (inner, search, CaseCohortCoxFitter(SIMPLE)):
        pipeline = make_survival_pipeline(StandardScaler().set_output(transform="polars"), last)
        survival = pipeline.fit(X, y).predict_survival_function(X[:2], [365])
        pd.testing.assert_frame_equal(survival, expected)


def test_metadata_routing_and_text_display(wilms):
    def fit():
        impute = {"unfavourable": make_pipeline(StandardScaler(), LogisticRegression())}
        return CaseCohortCoxFitter(STRATIFIED).fit_calibrated(
            wilms, "time", "event", impute=impute, predictors=["stratum"], formula="unfavourable"
        )

    with config_context(enable_metadata_routing=True, display="text"):
        routed = fit()
        assert "text/html" not in routed._repr_mimebundle_()
    assert_same_fit(routed, fit())


def test_a_stratum_that_the_fit_has_not_seen_is_scored(cohort):
    fitter = cox(cohort, fit={"formula": "x", "strata": "z"})
    assert_allclose(fitter.score(cohort.assign(z=cohort["z"] + 7)), fitter.score(cohort))


def test_a_later_set_params_leaves_the_summary_alone(cohort):
    fitter = cox(cohort, CaseCohort("subcohort"), MultiplierBootstrap(5))
    before = fitter._repr_html_()
    fitter.set_params(alpha=0.2, ties="breslow", design__bernoulli=True, variance__n_resamples=9)
    assert fitter._repr_html_() == before


@pytest.mark.parametrize(
    "model",
    [
        RandomSurvivalForest(5, min_samples_leaf=20, bootstrap=False, random_state=0),
        make_pipeline(
            StandardScaler(), GradientBoostingSurvivalAnalysis(n_estimators=3, learning_rate=1.0)
        ),
    ],
)
def test_forests_and_boosters_describe_the_cohort(xy, model):
    X = xy[0].drop(columns="noise")
    y = xy[1]
    weighted = DesignWeighted(model).fit(X, y)
    survival = weighted.predict_survival_function(X, [0, 1000])
    cohort = kaplan_meier(load_wilms(), SIMPLE, group_col=None).predict([0, 1000])
    assert_allclose(np.average(survival, axis=1, weights=y["weight"]), cohort, atol=0.01)
    assert_allclose(weighted.score(X, y), metrics.concordance_index(y, weighted.predict(X)))
    scorer = metrics.make_survival_scorer("brier_score", times=1000)
    assert_allclose(scorer(weighted.estimator_, X, y), scorer(weighted, X, y))
    assert (cross_val_score(weighted, X, y, cv=CaseCohortKFold(2), scoring=scorer) > -0.115).all()


def test_a_weighted_model_meets_scikit_learns_contract(xy):
    X, y = xy
    model = DesignWeighted(GradientBoostingSurvivalAnalysis(n_estimators=2))
    assert get_tags(model).target_tags.required
    assert not hasattr(model, "n_features_in_")
    with pytest.raises(ValueError, match="requires y to be passed"):
        model.fit(X, None)
    assert model.fit(X, y).n_features_in_ == 3
    assert list(model.feature_names_in_) == list(X.columns)
    assert not hasattr(model.fit(X.to_numpy(), y), "feature_names_in_")


def test_a_search_that_would_see_copies_of_its_rows_warns(cohort):
    X, y = SIMPLE.to_xy(cohort, "time", "event")
    search = GridSearchCV(
        GradientBoostingSurvivalAnalysis(n_estimators=2),
        {"max_depth": [1]},
        cv=KFold(2, shuffle=True, random_state=0),
    )
    with pytest.warns(StatisticalWarning, match="Put the search around DesignWeighted"):
        DesignWeighted(search).fit(X[["x", "z"]], y)


def test_a_booster_of_times_ranks_the_same_way_inside_a_search(xy):
    X, y = xy
    booster = GradientBoostingSurvivalAnalysis(loss="ipcwls", n_estimators=2, random_state=0)
    search = GridSearchCV(booster, {"n_estimators": [2]}, cv=KFold(2, shuffle=True, random_state=0))
    alone = DesignWeighted(booster).fit(X, y)
    with pytest.warns(DataWarning, match="given copies of each"):
        searched = DesignWeighted(search).fit(X, y)
    assert_allclose(searched.predict(X), alone.predict(X))
    assert alone.score(X, y) > 0.5
