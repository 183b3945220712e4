"""The time scales that the data do not reject, and the weight that tells them apart."""

import numpy as np
import pandas as pd
import pytest
from lifelines.exceptions import ConvergenceWarning
from numpy.testing import assert_allclose
from scipy.special import ndtri_exp
from scipy.stats import chi2

from cc_survival import Asymptotic, FullCohort, Jackknife, MultiplierBootstrap
from cc_survival.datasets import simulate_ding
from cc_survival.models.accelerated.time_scale import Profile
from tests.fitters.test_accelerated_hazards import accelerated
from tests.studies import assert_same_fit


def past_the_hump(seed, n=4000, level=1.0):
    """Return a trial whose log-normal hazard rises and falls. The coefficient is 0.5."""
    rng = np.random.default_rng(seed)
    z1 = rng.integers(2, size=n)
    z2 = rng.normal(size=n)
    end = rng.uniform(1.25, 2.5, n)
    speed = np.exp(0.5 * z1)
    time = np.exp(-ndtri_exp(-rng.exponential(size=n) * speed / np.exp(0.5 * z2) / level)) / speed
    data = pd.DataFrame({"time": np.minimum(time, end), "event": time <= end, "z1": z1, "z2": z2})
    return data.assign(subcohort=rng.permutation(n) < n // 5)


@pytest.fixture(scope="module")
def humped():
    return past_the_hump(0)


def test_the_three_scores_against_a_loop_over_the_events():
    fit = accelerated(simulate_ding(1500, 300, random_state=1), formula="z1")._fitted
    data = fit.model.data
    theta = 0.3
    weights = fit.model.weights[data.layout.risk_slot]
    treated = data.X[:, 0]
    time = data.exit * np.exp(theta * treated)
    risk = weights * np.exp(-theta * treated)
    cases = np.flatnonzero(data.event)[np.argsort(time[data.event])]
    mean = np.array([np.average(treated, weights=risk * (time >= time[i])) for i in cases])
    variances = mean * (1 - mean)
    u = 2 * (variances.cumsum() - variances / 2) / variances.sum() - 1
    scores = np.array([u**0, 3**0.5 * u, 5**0.5 * (3 * u**2 - 1) / 2]) @ (treated[cases] - mean)
    point = Profile(data, fit.model.weights, np.ones(1), fit.weighting.noise().covariance)(theta)
    assert_allclose(point.scores, scores)
    assert_allclose(point.information, variances.sum())


def test_the_set_ends_where_a_test_rejects():
    fitter = accelerated(simulate_ding(20000, 4000, random_state=0))
    ((low, high),) = fitter.time_scale_set_
    assert_allclose(fitter.profile_.loc[low, "misfit"], chi2.isf(0.005, 3), rtol=0.02)
    assert_allclose(fitter.profile_.loc[high, "z"] ** 2, chi2.isf(0.045, 1), rtol=0.02)
    assert_allclose([low, high], fitter.confidence_intervals_.loc["z1"], atol=0.05)


@pytest.mark.parametrize("seed", range(8))
def test_a_distant_root_is_never_reported_in_silence(seed, recwarn):
    fitter = accelerated(past_the_hump(seed, 2000, 0.2))
    assert any(low < 0.5 < high for low, high in fitter.time_scale_set_)
    assert recwarn or abs(fitter.params_["z1"] - 0.5) < 2.5 * fitter.standard_errors_["z1"]


def test_a_weight_in_time_finds_what_log_rank_cannot(humped):
    fitter = accelerated(humped)
    assert not fitter._fitted.model.is_log_rank
    assert abs(fitter.params_["z1"] - 0.5) < 2 * fitter.standard_errors_["z1"] < 0.25
    for variance in (Asymptotic(), Jackknife(), MultiplierBootstrap(200)):
        other = accelerated(humped, variance=variance)
        assert_allclose(other.standard_errors_, fitter.standard_errors_, rtol=0.2)


def test_the_weighted_fit_ignores_units_order_and_which_arm_is_treated(humped):
    expected = accelerated(humped)
    rewritten = humped.assign(time=humped["time"] * 365).sample(frac=1, random_state=0)
    assert_same_fit(accelerated(rewritten), expected, rtol=1e-3)
    swapped = accelerated(humped.assign(z1=1 - humped["z1"]))
    assert_allclose(swapped.params_ * [-1, 1], expected.params_, atol=0.005)


def test_the_papers_estimator_keeps_its_function_and_shows_its_doubt(humped, capsys):
    with pytest.warns(ConvergenceWarning, match="Report time_scale_set_"):
        fitter = accelerated(humped, method="prentice")
    assert fitter._fitted.model.is_log_rank
    assert any(low < 0.5 < high for low, high in fitter.time_scale_set_)
    fitter.print_summary()
    assert "Report these" in capsys.readouterr().out
    assert "not rejected" in fitter.plot_profile().get_legend_handles_labels()[1]


def test_curves_that_no_time_scale_reconciles_leave_an_empty_set():
    rng = np.random.default_rng(0)
    z1 = np.arange(3000) % 2
    time = rng.exponential(size=3000) ** np.where(z1, 1 / 4, 1 / 1.5)
    data = pd.DataFrame({"time": time, "event": 1, "z1": z1})
    with pytest.warns(ConvergenceWarning, match="does not fit"):
        assert accelerated(data, FullCohort(), formula="z1").time_scale_set_ == []
