"""The sieve's default baseline, and what it brings: strata, delayed entry and bare curves."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lifelines import KaplanMeierFitter
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline
from scipy.optimize import minimize

from cc_survival import (
    CaseCohortIntervalCoxFitter,
    FullCohort,
    Jackknife,
    Linearization,
    MultiplierBootstrap,
    ReliabilityWarning,
)
from cc_survival.datasets import load_wilms, simulate_zhou
from tests.studies import SIMPLE, assert_same_fit, cox

CLINIC = np.r_[0, np.arange(91, 731, 91), np.arange(1095, 7000, 365)]


def sieve(data, formula="z", design=SIMPLE, variance=None, fit=None, **options):
    fitter = CaseCohortIntervalCoxFitter(
        design, variance or Linearization(), random_state=0, **options
    )
    return fitter.fit(data, "lower", "upper", formula=formula, **(fit or {}))


@pytest.fixture(scope="module")
def visits():
    return simulate_zhou(800, random_state=1)


@pytest.fixture(scope="module")
def clinic():
    data = load_wilms()
    after = CLINIC.searchsorted(data["time"])
    return data.assign(
        lower=CLINIC[after - 1], upper=np.where(data["event"] == 1, CLINIC[after], np.inf)
    )


@pytest.fixture(scope="module")
def exact():
    data = load_wilms()
    return data.assign(lower=data["time"], upper=data["time"].where(data["event"] == 1))


def late_entrants(n):
    rng = np.random.default_rng(0)
    z = rng.normal(size=n)
    group = rng.integers(2, size=n)
    time = (rng.exponential(size=n) / (0.05 * np.exp(0.5 * z))) ** np.where(group, 0.5, 1.0)
    entry = rng.uniform(0, 3, n) * (rng.random(n) < 0.7)
    visit_times = entry[:, None] + rng.uniform(0.3, 1, (n, 4)).cumsum(axis=1)
    data = pd.DataFrame({"z": z, "group": group, "entry": entry, "subcohort": rng.random(n) < 0.4})
    lower = np.where(visit_times < time[:, None], visit_times, entry[:, None]).max(axis=1)
    upper = np.where(visit_times >= time[:, None], visit_times, np.inf).min(axis=1)
    return data.assign(lower=lower, upper=upper)[time > entry]


def test_an_early_peak_is_followed(clinic):
    # R's weighted cloglog glm, with a free hazard in each interval, gives 0.9341.
    survival = sieve(clinic, "unfavourable").predict_survival_function({"unfavourable": 0}, [364])
    assert_allclose(survival, 0.9341, atol=2e-4)


def test_a_stated_degree_warns_when_it_does_not_fit(clinic):
    with pytest.warns(ReliabilityWarning, match="this degree .* does not fit"):
        fitter = sieve(clinic, "unfavourable", degree=8)
    assert_allclose(fitter.predict_survival_function({"unfavourable": 0}, [364]), 0.953, atol=1e-3)


def test_exact_times_give_the_cox_fitters_risks(exact):
    formula = "unfavourable + age"
    subjects = pd.DataFrame({"unfavourable": [0, 1], "age": 3})
    fitter = sieve(exact, formula)
    cox_fitter = cox(exact, SIMPLE, fit={"formula": formula})
    for day in (90, 180, 365, 730, 1825, 5000):
        risks = fitter.predict_absolute_risk(subjects, 0, day)
        expected = cox_fitter.predict_absolute_risk(subjects, 0, day)
        assert (abs(risks["risk"] - expected["risk"]) < expected["se"]).all()


@pytest.mark.parametrize("degree", ["aic", 3])
def test_exact_times_have_a_hazard_from_time_zero(degree):
    time = np.random.default_rng(0).exponential(size=300) + 1e-3
    data = pd.DataFrame({"lower": np.minimum(time, 1), "upper": np.where(time < 1, time, np.inf)})
    fitter = sieve(data, "1", FullCohort(), degree=degree)
    assert fitter.support_[0] == 0
    assert fitter.predict_survival_function(times=[time.min()]).iloc[0, 0] < 1


@settings(max_examples=5)
@given(st.floats(1e-4, 1e4), st.integers(0, 99))
def test_neither_the_unit_of_time_nor_the_order_of_rows_matters(visits, unit, seed):
    rescaled = visits.assign(lower=visits["lower"] * unit, upper=visits["upper"] * unit)
    fitter = sieve(rescaled.sample(frac=1, random_state=seed))
    expected = sieve(visits)
    assert_same_fit(fitter, expected, rtol=1e-5)
    assert_allclose(fitter.knots_, expected.knots_ * unit)


def test_one_very_late_censoring_time_changes_nothing(visits):
    with_outlier = visits.copy()
    expected = sieve(visits)
    last = visits.query("subcohort == 1 and upper == inf")["lower"].idxmax()
    with_outlier.loc[last, "lower"] *= 1000
    assert_allclose(
        sieve(with_outlier).params_, expected.params_, atol=0.01 * expected.standard_errors_["z"]
    )


def test_strata_and_entry_against_a_literal_likelihood():
    data = late_entrants(700)
    fitter = sieve(
        data, design=FullCohort(), fit={"strata": "group", "entry_col": "entry"}, degree=2, knots=2
    )
    bases = fitter._fitted.model.bases

    def log_likelihood(point):
        total = 0.0
        for (_, rows), basis, steps in zip(
            data.groupby("group"), bases, np.split(point[1:], 2), strict=True
        ):
            first, last = basis.breaks[[0, -1]]
            spline = BSpline(np.r_[first, first, basis.breaks, last, last], np.cumsum(steps), 2)
            times = rows[["entry", "lower", "upper"]].to_numpy()
            hazard = spline(np.clip(times, first, last)) * np.minimum(times / first, 1)
            hazard = (hazard - hazard[:, :1]) * np.exp(point[0] * rows[["z"]].to_numpy())
            alive = np.exp(-hazard) * np.isfinite(times)
            total += np.log(np.maximum(alive[:, 1] - alive[:, 2], 1e-300)).sum()
        return total

    bounds = [(-2, 2)] + [(0, 3)] * 10
    best = minimize(
        lambda p: -log_likelihood(p), np.full(11, 0.1), method="SLSQP", bounds=bounds, tol=1e-9
    )
    assert_allclose(fitter.log_likelihood_, -best.fun, atol=1e-4)
    assert_allclose(fitter.params_, best.x[0], atol=1e-3)
    assert_allclose(fitter.score(data), -best.fun / len(data), atol=1e-6)


@pytest.mark.parametrize("variance", [Linearization(), MultiplierBootstrap(50), Jackknife()])
def test_strata_and_entry_recover_the_truth(variance):
    data = late_entrants(4000)
    fit = {"strata": "group", "entry_col": "entry"}
    fitter = sieve(data, variance=variance, fit=fit)
    assert abs(fitter.params_["z"] - 0.5) < 2.5 * fitter.standard_errors_["z"]
    risks = fitter.predict_absolute_risk(pd.DataFrame({"z": 0, "group": [0, 1]}), 0, 3)
    assert (abs(risks["risk"] + np.expm1(-0.05 * np.array([3, 9]))) < 3 * risks["se"]).all()
    assert set(fitter.knots_) == {0, 1}


@pytest.mark.parametrize("variance", [Linearization(), MultiplierBootstrap(300), Jackknife()])
def test_a_curve_without_covariates_is_the_life_table(variance):
    # Of 200, 20 fail by the first visit and 45 by the second; of 100 seen again, 50 by the third.
    rows = [(0, 1)] * 20 + [(1, 2)] * 45 + [(2, np.inf)] * 35 + [(2, 3), (3, np.inf)] * 50
    fitter = sieve(pd.DataFrame(rows, columns=["lower", "upper"]), "1", FullCohort(), variance)
    assert_allclose(fitter.predict_survival_function(times=[1, 2, 3]).T, [[0.9, 0.675, 0.3375]])
    risk = fitter.predict_absolute_risk(None, 0, 2)
    assert_allclose(risk["se"], np.sqrt(0.675 * 0.325 / 200), rtol=0.1)


def test_between_visits_a_band_allows_any_falling_curve(clinic):
    band = sieve(clinic, "1").confidence_band(times=[182, 200, 250, 273]).droplevel(0, axis=1)
    assert_allclose(band["upper"].loc[:250], band["upper"][182])
    assert_allclose(band["lower"][[200.0, 250.0]], band["lower"][273])


def test_the_spline_is_richer_than_aic_prefers(exact):
    fitter = sieve(exact, "age")
    table = fitter.aic_table_.reset_index()
    assert len(fitter.knots_) == table["knots"][table["AIC"].idxmin() + 2]


def test_turnbulls_estimate_of_exact_times_is_the_weighted_product_limit(exact):
    data = exact.assign(entry=np.where(exact.index % 3, 0, 200.5)).query("time > entry")
    fitter = sieve(data, "unfavourable", fit={"entry_col": "entry"})
    fitted, turnbull = fitter.plot_baseline_fit().lines
    sample = data.query("subcohort + event > 0")
    controls = data.query("event == 0")["subcohort"]
    weights = np.where(sample["event"] == 1, 1, 1 / controls.mean())
    with pytest.warns(Warning, match="weights are not integers"):
        reference = KaplanMeierFitter().fit(
            sample["time"], sample["event"], entry=sample["entry"], weights=weights
        )
    times = np.array([100.25, 365.25, 1000.25, 3000.25])
    assert_allclose(np.interp(times, *turnbull.get_data()), reference.predict(times), atol=1e-4)
    assert_allclose(np.interp(times, *fitted.get_data()), reference.predict(times), atol=0.006)
