"""The metrics when entry or censoring depends on the prediction, and their warnings."""

import pickle
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import ndtr, ndtri
from sklearn.model_selection import cross_val_score

from cc_survival import (
    CaseCohort,
    CaseCohortCoxFitter,
    DataWarning,
    FullCohort,
    config_context,
    metrics,
)
from cc_survival.metrics.cohort import WeightedCohort
from cc_survival.metrics.dependence import dependence_p_value
from cc_survival.model_selection import CaseCohortKFold
from tests.studies import STRATIFIED, small_cohort

CONDITIONAL = {"censoring_depends_on": "prediction"}
DEPENDS = "depends on the prediction"
# The standard normal score of a population, as equally likely values.
SCORES = ndtri((np.arange(2000) + 0.5) / 2000)


def hazard_by(age, score):
    """Return Gompertz's cumulative hazard from age 40."""
    return 0.006 / 0.09 * (np.exp(0.09 * (age - 60)) - np.exp(-1.8)) * np.exp(0.7 * score)


def survival_to_70(score):
    return np.exp(-hazard_by(70, np.asarray(score)))


@cache
def age_study(entry_link, n=40_000, n_drawn=8000):
    """Return X and y of a study whose score has this correlation with the age at entry."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=n)
    hazard = rng.exponential(size=n) * np.exp(-0.7 * x)
    failure = 60 + np.log(np.exp(-1.8) + hazard * 0.09 / 0.006) / 0.09
    entry = 40 + 30 * ndtr(entry_link * x + np.sqrt(1 - entry_link**2) * rng.normal(size=n))
    end = entry + rng.uniform(5, 15, n)
    roster = pd.DataFrame(
        {"time": np.minimum(failure, end), "event": failure < end, "entry": entry, "x": x}
    )[failure > entry]
    roster["drawn"] = rng.permutation(len(roster)) < n_drawn
    return CaseCohort("drawn").to_xy(roster, "time", "event", "entry")


def concordant(first, second):
    return first @ (np.cumsum(second) - second / 2)


def true_auc():
    alive = survival_to_70(SCORES)
    return concordant(1 - alive, alive) / ((1 - alive).sum() * alive.sum())


def true_concordance():
    # Of two people, the first to fail by 70 is either one in proportion to their hazards.
    hazard = hazard_by(70, SCORES)
    pair = hazard[:, None] + hazard
    fails_first = hazard[:, None] / pair * -np.expm1(-pair)
    return np.tril(fails_first).sum() / fails_first.sum()


def true_brier_score():
    alive = survival_to_70(SCORES)
    return np.mean(alive * (1 - alive))


@pytest.mark.parametrize(
    ("metric", "options", "truth", "tolerance"),
    [
        (metrics.time_dependent_auc, {"times": 70}, true_auc, 0.012),
        (metrics.concordance_index, {"method": "uno", "tau": 70}, true_concordance, 0.012),
        (metrics.brier_score, {"times": 70}, true_brier_score, 0.005),
    ],
)
def test_a_score_that_follows_the_age_at_entry(metric, options, truth, tolerance):
    X, y = age_study(0.6)
    prediction = survival_to_70(X["x"]) if metric is metrics.brier_score else X["x"]
    assert metric(y, prediction, **options, **CONDITIONAL) == pytest.approx(truth(), abs=tolerance)
    with pytest.warns(DataWarning, match=f"Entry or censoring {DEPENDS}"):
        default = metric(y, prediction, **options)
    assert abs(default - truth()) > tolerance


def test_the_interval_of_a_weakly_linked_score_holds_the_truth_or_warns():
    X, y = age_study(0.2)
    options = {"metric": "time_dependent_auc", "times": 70, "n_resamples": 30}
    with pytest.warns(DataWarning, match="moves the AUC by [+]0.0"):
        default = metrics.confidence_interval(y, X["x"], **options)
    assert default["upper"] < true_auc()
    mended = metrics.confidence_interval(y, X["x"], **options, **CONDITIONAL)
    assert mended["lower"] < true_auc() < mended["upper"]
    assert mended["se"] < 0.012


def test_a_true_model_is_calibrated_though_entry_follows_it():
    X, y = age_study(0.6, n=15_000, n_drawn=1500)
    survival = survival_to_70(X["x"])
    curve = metrics.calibration_curve(y, survival, 70, n_bins=2, **CONDITIONAL)
    true_risks = (1 - survival_to_70(SCORES)).reshape(2, -1).mean(axis=1)
    assert_allclose(curve["predicted"], true_risks, rtol=0.06)
    assert ((curve["lower"] < true_risks) & (true_risks < curve["upper"])).all()
    assert (curve["upper"] < 1.5 * curve["lower"]).all()
    with pytest.warns(DataWarning, match="gap between observed and predicted"):
        default = metrics.calibration_error(y, survival, 70, n_bins=1)
    assert metrics.calibration_error(y, survival, 70, n_bins=1, **CONDITIONAL) < default / 2


@cache
def dropout_study(competing=False):
    """Return x, z, the censored y, and the y of full follow-up. Those high in x leave early."""
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, 20_000))
    failure = rng.exponential(np.exp(-x - 0.5 * z))
    other = rng.exponential(2 * np.exp(0.5 * x)) if competing else np.inf
    time = np.minimum(failure, other)
    cause = 1 + (other < failure)

    def censored_at(end):
        data = pd.DataFrame({"time": np.minimum(time, end), "event": cause * (time <= end)})
        return FullCohort().to_xy(data, "time", "event")[1]

    return x, z, censored_at(rng.exponential(np.exp(-x))), censored_at(2.0)


@pytest.mark.parametrize("competing", [False, True])
def test_censoring_that_depends_on_the_score(competing):
    x, _, censored, whole = dropout_study(competing)
    cause = {"event_of_interest": 1} if competing else {}
    curves = np.outer([0.8, 1.0], ndtr(x)) if competing else np.outer([1.0, 0.8], ndtr(-x))
    for metric, prediction, options in (
        (metrics.time_dependent_auc, x, {"times": 1.0}),
        (metrics.concordance_index, x, {"method": "uno", "tau": 1.0}),
        (metrics.integrated_brier_score, curves, {"times": [0.5, 1.0]}),
    ):
        truth = metric(whole, prediction, **options, **cause)
        mended = metric(censored, prediction, **options, **cause, **CONDITIONAL)
        assert mended == pytest.approx(truth, abs=0.007)
        with config_context(skip="dependent-observation"):
            assert abs(metric(censored, prediction, **options, **cause) - truth) > 0.007


def test_a_comparison_conditions_on_both_scores_and_a_metric_on_its_covariates():
    x, z, censored, whole = dropout_study()
    other = z - 0.5 * x
    truths = [metrics.time_dependent_auc(whole, score, 1.0) for score in (other, x)]
    options = {"metric": "time_dependent_auc", "times": 1.0, "n_resamples": 2} | CONDITIONAL
    both = metrics.compare(censored, other, x, **options)["difference"]
    assert both == pytest.approx(truths[0] - truths[1], abs=0.008)
    assert metrics.compare(censored, x, other, **options)["difference"] == pytest.approx(-both)

    alone = metrics.time_dependent_auc(censored, other, 1.0, **CONDITIONAL)
    assert abs(alone - truths[0]) > 0.012
    for covariates in (x, pd.DataFrame({"tenth": pd.qcut(x, 10).astype(str)})):
        given_x = metrics.time_dependent_auc(censored, other, 1.0, censoring_depends_on=covariates)
        assert given_x == pytest.approx(truths[0], abs=0.008)


def test_an_effect_that_fades_is_followed():
    rng = np.random.default_rng(0)
    x = rng.normal(size=20_000)
    early = rng.exponential(np.exp(-1.5 * x))
    failure = np.where(early < 0.3, early, 0.3 + rng.exponential(size=len(x)))
    end = rng.exponential(np.exp(-0.5 * x))
    data = pd.DataFrame({"time": np.minimum(failure, end), "event": failure < end})
    y = FullCohort().to_xy(data, "time", "event")[1]
    is_case = failure <= 1
    truth = stats.mannwhitneyu(x[is_case], x[~is_case]).statistic / is_case.sum() / (~is_case).sum()
    assert metrics.time_dependent_auc(y, x, 1, **CONDITIONAL) == pytest.approx(truth, abs=0.015)


def test_the_test_of_entry_is_a_rank_test_of_entrants_against_those_followed():
    data = small_cohort(n=60)
    y = FullCohort().to_xy(data.assign(event=1), "time", "event", "entry")[1]
    u = ndtri((data["x"].rank().to_numpy() - 0.5) / len(data))
    entry, exit = data[["entry", "time"]].to_numpy().T
    is_followed = (entry <= entry[:, None]) & (entry[:, None] < exit)

    def score(weights):
        return weights @ (u - is_followed @ (weights * u) / (is_followed @ weights))

    ones = np.ones(len(data))
    influence = np.array([(score(ones + step) - score(ones)) / 1e-7 for step in 1e-7 * np.eye(60)])
    expected = 2 * ndtr(-abs(score(ones)) / np.sqrt(influence @ influence))
    found = dependence_p_value(WeightedCohort(y), [data["x"].to_numpy()])
    assert found == pytest.approx(expected, rel=1e-3)


def test_no_warning_without_dependence_or_without_bias():
    X, y = age_study(0.0)
    metrics.time_dependent_auc(y, X["x"], [60, 70])
    metrics.calibration_curve(y, survival_to_70(X["x"]), 70)
    X, y = age_study(0.6)
    metrics.concordance_index(y, X["x"])  # Harrell's assumes nothing
    # So early, too few have been censored for the dependence to matter.
    x, _, censored, _ = dropout_study()
    assert dependence_p_value(WeightedCohort(censored[:2000]), [x[:2000]]) < 1e-10
    metrics.time_dependent_auc(censored[:2000], x[:2000], 0.02)


def test_people_who_hardly_ever_survive_to_enter_are_warned_of():
    rng = np.random.default_rng(0)
    x = rng.normal(size=6000)
    data = pd.DataFrame({"time": rng.exponential(np.exp(-1.5 * x)), "x": x})
    data["entry"] = rng.uniform(0, 2, len(data))
    data = data[data["time"] > data["entry"]].assign(event=1)
    y = FullCohort().to_xy(data, "time", "event", "entry")[1]
    with pytest.warns(DataWarning, match="under a 5% chance.*from_entry=True"):
        metrics.time_dependent_auc(y, data["x"], 1.0, **CONDITIONAL)
    metrics.time_dependent_auc(y, data["x"], 1.0, from_entry=True, **CONDITIONAL)


def test_cross_validation_warns_once():
    X, y = age_study(0.6, n=15_000, n_drawn=1500)
    cox = CaseCohortCoxFitter(CaseCohort("drawn"))

    def n_warnings(scorer):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            cross_val_score(cox, X, y, cv=CaseCohortKFold(3), scoring=scorer)
        return sum(DEPENDS in str(warning.message) for warning in caught)

    scorer = metrics.make_survival_scorer("time_dependent_auc", times=70)
    assert n_warnings(pickle.loads(pickle.dumps(scorer))) == 0
    assert n_warnings(scorer) == 1
    mended = metrics.make_survival_scorer("time_dependent_auc", times=70, **CONDITIONAL)
    assert n_warnings(mended) == 0


def test_a_scorer_reads_covariates_from_its_fold(cohort):
    X, y = STRATIFIED.to_xy(cohort, "time", "event")
    cox = CaseCohortCoxFitter(STRATIFIED).fit(X, y, formula="x")
    scorer = metrics.make_survival_scorer("brier_score", times=4.0, censoring_depends_on=["z"])
    survival = cox.predict_survival_function(X, 4.0)
    expected = metrics.brier_score(y, survival, 4.0, censoring_depends_on=X[["z"]])
    assert scorer(cox, X, y) == pytest.approx(-expected)
    assert expected != pytest.approx(metrics.brier_score(y, survival, 4.0, **CONDITIONAL))
    with pytest.raises(ValueError, match="names of columns in X"):
        metrics.make_survival_scorer("brier_score", times=4.0, censoring_depends_on=X[["z"]])


def test_bad_dependence(cohort):
    X, y = STRATIFIED.to_xy(cohort, "time", "event")
    for depends_on, message in (
        ("z", "None, 'prediction', or the values.*got 'z'"),
        (["x", "z"], "values of covariates"),
        (cohort[["z"]], f"for the {len(y)} rows of y"),
        (X["z"].mask(X["x"] > 1), "'z'.*every row of y"),
        (X["x"].astype(str), "'x' of censoring_depends_on has .* levels"),
    ):
        with pytest.raises(ValueError, match=message):
            metrics.time_dependent_auc(y, X["x"], 4, censoring_depends_on=depends_on)
    with pytest.raises(ValueError, match="method='uno' too"):
        metrics.concordance_index(y, X["x"], **CONDITIONAL)
    with pytest.raises(ValueError, match="No pair"):
        metrics.concordance_index(y, X["x"], method="uno", tau=1e-9, **CONDITIONAL)
    rows = pd.DataFrame({"id": [0, 0, 1], "from": [0, 1, 0], "to": [1, 2, 3], "event": [0, 1, 0]})
    y = FullCohort().to_xy(rows, "to", "event", "from", id_col="id")[1]
    with pytest.raises(ValueError, match="one row for each person"):
        metrics.concordance_index(y, [1, 2, 3], method="uno", **CONDITIONAL)
