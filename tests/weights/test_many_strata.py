"""The sums that keep many strata cheap give what the plain ones do."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cc_survival import CaseCohort, Linearization, MultiplierBootstrap, _memory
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
    linearized = cox(matched, design, Linearization())
    bootstrapped = cox(matched, design, MultiplierBootstrap(300))
    assert_allclose(linearized.standard_errors_, bootstrapped.standard_errors_, rtol=0.15)


@pytest.mark.parametrize(
    "design", [SIMPLE, CaseCohort("subcohort", stratum_col="z", calibrate_to=["x"])]
)
def test_one_small_group_needs_only_its_own_people(matched, design):
    fit = kaplan_meier(matched, design, group_col="stratum", entry_col="entry")._fitted
    small = np.bincount(fit.model.risk_sets.stratum).argmin()
    curve = fit.model.curve(small, np.array([0.0, 2.0, 4.5]))
    noise = fit.weighting.noise()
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

    by_segment = fit()
    original_init = Segments.__init__
    monkeypatch.setattr(
        Segments, "__init__", lambda self, sets, layer, _: original_init(self, sets, layer)
    )
    by_time = fit()
    assert_same_fit(by_segment, by_time, rtol=1e-5)
    assert_allclose(by_segment.baseline_survival_, by_time.baseline_survival_)
    assert len(by_segment._fitted.weighting.weights) < len(by_time._fitted.weighting.weights) / 3


def test_the_memory_guard_honours_the_limit_of_the_process(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (10**9, 10**9))
    with pytest.raises(MemoryError, match="only 1 GB may be used"):
        _memory.check_fits_in_memory(10**4, 10**4, "A table", "")
