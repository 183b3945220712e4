"""The accelerated hazards fitter, against its paper and the truth of simulations."""

import warnings

import numpy as np
import pandas as pd
import pytest
from lifelines.exceptions import ConvergenceError, ConvergenceWarning
from numpy.testing import assert_allclose
from scipy.special import log_ndtr

from cc_survival import (
    Asymptotic,
    CaseCohortAcceleratedHazardsFitter,
    FullCohort,
    MultiplierBootstrap,
)
from cc_survival.datasets import load_burn, simulate_ding
from cc_survival.models.accelerated.time_scale import LOG_RANK, Profile
from tests.studies import SIMPLE, assert_same_fit, cox


def accelerated(data, design=SIMPLE, variance=None, formula="z2", **options):
    fitter = CaseCohortAcceleratedHazardsFitter(
        design, variance, **({"treatment": "z1", "random_state": 0} | options)
    )
    return fitter.fit(data, "time", "event", formula=formula)


@pytest.fixture(scope="module")
def trial():
    return simulate_ding(subcohort_size=800, random_state=1)


def test_burn_data_give_the_published_table():
    fitter = CaseCohortAcceleratedHazardsFitter(FullCohort(), Asymptotic(), treatment="Z1")
    fitter.fit(load_burn(), "T1", "D1", formula="Z2 + Z5 + Z6 + Z7 + Z8 + Z9 + Z10")
    assert_allclose(
        fitter.params_, [1.160, 0.696, -0.296, -0.410, -0.262, 0.410, -0.476, 0.267], atol=0.01
    )
    assert_allclose(fitter.standard_errors_["Z1"], 0.316, rtol=0.15)


@pytest.mark.parametrize("method", ["ipw", "prentice", "self-prentice"])
def test_the_estimate_is_where_the_papers_fixed_point_changes_sign(trial, method):
    fitter = accelerated(trial, method=method)

    def working_model(theta):
        stretched = trial.assign(time=trial["time"] * np.exp(theta * trial["z1"]))
        return cox(stretched, SIMPLE, method=method, fit={"formula": "z1 + z2"}).params_

    theta = fitter.params_["z1"]
    below = working_model(theta - 2e-4)["z1"] + theta - 2e-4
    above = working_model(theta + 2e-4)["z1"] + theta + 2e-4
    assert below * above < 0
    assert_allclose(working_model(theta)["z2"], fitter.params_["z2"], atol=1e-3)


@pytest.mark.parametrize("method", ["ipw", "prentice"])
def test_curves_recover_the_truth_in_both_arms(method):
    fitter = accelerated(simulate_ding(60000, 9000, random_state=0), method=method)
    times = np.array([0.2, 0.35])
    subjects = pd.DataFrame({"z1": [0, 1], "z2": [0.5, 0.5]})
    truth = -log_ndtr(-np.log(np.outer(times, [1, 2]))) / [1, 2] * np.exp(0.25)
    assert_allclose(fitter.predict_cumulative_hazard(subjects, times), truth, rtol=0.07)
    band = fitter.confidence_band(subjects, times)
    assert_allclose(
        band.xs("survival", axis=1, level=1), fitter.predict_survival_function(subjects, times)
    )


def test_block_refits_are_close_to_exact_roots(trial):
    fit = accelerated(trial)._fitted
    weights = fit.weighting.multiplier_weights(np.random.default_rng(0), 10)
    for replicate_weights, coef in zip(weights.T, fit.model.refit(weights), strict=True):
        profile = Profile(
            fit.model.data, replicate_weights, np.ones(2), fit.weighting.noise().covariance
        )
        root = profile.roots([profile(-1.0), profile(2.5)], LOG_RANK)[0].point
        assert_allclose(coef, [root.theta, *root.coef], atol=0.04)


def test_strategies_agree_and_bands_carry_the_time_scale(trial):
    linear = accelerated(trial)
    subject = {"z1": 0, "z2": 0.0}
    for variance in (Asymptotic(), MultiplierBootstrap(300)):
        other = accelerated(trial, variance=variance)
        assert_allclose(other.standard_errors_, linear.standard_errors_, rtol=0.15)
        assert_allclose(
            other.predict_absolute_risk(subject, 0, 0.3),
            linear.predict_absolute_risk(subject, 0, 0.3),
            rtol=0.15,
        )


def test_the_summary_tells_the_time_scale_from_hazard_ratios(trial, capsys):
    fitter = accelerated(trial)
    assert fitter.summary["effect"].to_dict() == {"z1": "time-scale factor", "z2": "hazard ratio"}
    assert list(fitter.hazard_ratios_.index) == ["z2"]
    assert fitter.time_scale_factor_ == fitter.summary.loc["z1", "exp(coef)"]
    fitter.print_summary()
    assert "not a hazard ratio" in capsys.readouterr().out
    assert_allclose(
        fitter.predict(trial[:5]),
        np.log(fitter.predict_cumulative_hazard(trial[:5], [fitter.horizon_]).iloc[0]),
    )


def test_ways_to_name_the_treatment(trial):
    expected = accelerated(trial)
    for formula in (None, "z2 + z1", "I(z2) + C(z1)"):
        assert_same_fit(accelerated(trial, formula=formula), expected)
    for labels in (["no", "yes"], ["control", "drug"]):
        labelled = trial.assign(z1=np.array(labels)[trial["z1"]])
        assert_same_fit(accelerated(labelled, formula="I(z2)"), expected)
    X, y = SIMPLE.to_xy(trial, "time", "event")
    by_position = CaseCohortAcceleratedHazardsFitter(SIMPLE, treatment=1)
    assert_same_fit(by_position.fit(X[["z2", "z1"]].to_numpy(), y), expected)
    treatment_only = accelerated(trial, variance=MultiplierBootstrap(20), formula="z1")
    assert_allclose(treatment_only.params_, expected.params_[:1], atol=0.2)


@pytest.mark.parametrize("seed", range(6))
def test_an_exponential_baseline_is_never_silent(seed):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(
            (ConvergenceError, ConvergenceWarning), match=r"constant \(exponential\)"
        ):
            accelerated(simulate_ding(baseline="exponential", random_state=seed))


def test_several_roots_are_reported():
    with pytest.warns(ConvergenceWarning) as caught:
        accelerated(simulate_ding(1000, 200, baseline="exponential", random_state=1))
    assert any("several roots" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"z1": lambda data: data["z1"] + (data["z2"] > 1)}, {}, "'z1' must be binary"),
        ({"z1": lambda data: data["z1"] + 1}, {}, "'z1' must be binary"),
        ({"event": lambda data: data["event"] * data["z1"]}, {}, "'z1' = 0 has no events"),
        ({}, {"formula": "z1 * z2"}, "inside another term"),
        ({}, {"method": "barlow"}, "method must be one of"),
        ({}, {"treatment": "arm"}, "no column 'arm'"),
    ],
)
def test_bad_input(trial, change, options, message):
    with pytest.raises(ValueError, match=message):
        accelerated(trial.assign(**change), **options)
