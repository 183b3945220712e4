"""The sums that keep many strata cheap give what the plain ones do."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cc_survival import (
    CaseCohort,
    FullCohort,
    HybridBootstrap,
    Linearization,
    MultiplierBootstrap,
    _memory,
)
from cc_survival.models.risk_sets.segments import Segments
from cc_survival.weights import calibration, ratios
from tests.studies import SIMPLE, assert_same_fit, cox, kaplan_meier, small_cohort


@pytest.fixture(scope="module")
def matched():
    cohort = small_cohort(n=2400)
    place = np.arange(len(cohort))
    return cohort.assign(stratum=place % 60, subcohort=place // 60 % 5 < 2)


@pytest.mark.parametrize(
    ("method", "calibrate_to"), [("ipw", None), ("borgan-1", None), ("ipw", ["x", "time", "event"])]
)
def test_sparse_and_dense_errors_agree(matched, method, calibrate_to, monkeypatch):
    design = CaseCohort("subcohort", stratum_col="stratum", calibrate_to=calibrate_to)

    def answers():
        fitter = cox(matched, design, method=method, fit={"entry_col": "entry"})
        risk = fitter.predict_absolute_risk(matched[:2], 0, 3)["se"]
        curves = kaplan_meier(matched, design).standard_errors_.iloc[::100]
        return np.concatenate(
            [fitter.standard_errors_, fitter.sampling_share_, risk, np.ravel(curves)]
        )

    by_sparse = answers()
    for module in (calibration, ratios):
        monkeypatch.setattr(module, "FEW_STRATA", 1000)
    assert_allclose(by_sparse, answers(), rtol=1e-6, atol=1e-9)


def test_a_bootstrap_calibrated_in_many_cells(matched):
    design = CaseCohort("subcohort", stratum_col="stratum", calibrate_to=["x"])
    fits = [cox(matched, design, own) for own in (Linearization(), MultiplierBootstrap(300))]
    assert_allclose(*(own.standard_errors_ for own in fits), rtol=0.15)


@pytest.mark.parametrize(
    "design", [SIMPLE, CaseCohort("subcohort", stratum_col="z", calibrate_to=["x"])]
)
def test_one_small_group_needs_only_its_own_people(matched, design):
    fit = kaplan_meier(matched, design, group_col="stratum", entry_col="entry")._fitted
    small = np.bincount(fit.model.risk_sets.stratum).argmin()
    curve, noise = fit.model.curve(small, np.array([0.0, 2.0, 4.5])), fit.weighting.noise()
    slots, steps = curve.steps.within_stratum()
    influence = steps.adjoint(np.eye(3), len(slots))
    expected = noise.covariance(curve.adjoint(np.eye(3), len(noise.unit)))
    assert expected[2, 2] > 0
    assert_allclose(noise.restricted(slots).covariance(influence), expected, atol=1e-12)


@pytest.mark.filterwarnings("ignore:At .* event times a stratum")
@pytest.mark.parametrize("method", ["borgan-1", "borgan-2", "borgan-3"])
@pytest.mark.parametrize("strata", [None, "z"])
def test_segments_give_the_weights_of_every_time(matched, method, strata, monkeypatch):
    def fit():
        options = {"entry_col": "entry", "strata": strata, "formula": "x"}
        variance = MultiplierBootstrap(4)
        return cox(
            matched, variance=variance, method=method, time_varying_weights=True, fit=options
        )

    few, make = fit(), Segments.__init__
    monkeypatch.setattr(Segments, "__init__", lambda own, sets, layer, _: make(own, sets, layer))
    every = fit()
    assert_same_fit(few, every, rtol=1e-5)
    assert_allclose(few.baseline_survival_, every.baseline_survival_)
    assert len(few._fitted.weighting.weights) < len(every._fitted.weighting.weights) / 3


@pytest.mark.parametrize("variance", [MultiplierBootstrap(10**9), Linearization(n_draws=10**9)])
def test_a_billion_resamples_are_refused(cohort, variance):
    with pytest.raises(ValueError, match="limit is 10,000,000"):
        cox(cohort, variance=variance)
    with pytest.raises(ValueError, match="limit is 10,000,000"):
        kaplan_meier(cohort, variance=HybridBootstrap(10**9))


@pytest.mark.parametrize("formula", ["x + g", "I(x) + g", "C(k)", "C(k + 1)", "C(a):C(b)"])
def test_thousands_of_levels_are_refused(formula):
    k = np.arange(12000) % 2500
    data = pd.DataFrame({"time": 1 + k, "event": 1, "x": k % 7, "k": k, "a": k % 50, "b": k // 50})
    with pytest.raises(ValueError, match="is 2,500, and the limit is 2,000"):
        cox(
            data.assign(g=[f"L{own}" for own in k]),
            FullCohort(),
            fit={"formula": formula},
        )


def test_the_memory_guard_honours_the_limit_of_the_process(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (10**9, 10**9))
    with pytest.raises(MemoryError, match="only 1 GB may be used"):
        _memory.check_fits_in_memory(10**4, 10**4, "A table", "")
