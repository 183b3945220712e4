"""Weights that vary with time, against their formula and the whole cohort."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from cc_survival import (
    CaseCohort,
    CaseCohortCoxFitter,
    DesignWarning,
    FullCohort,
    Linearization,
    MultiplierBootstrap,
    TwoPhase,
    config_context,
)
from tests import literal
from tests.studies import SIMPLE, cox, sampled_rows

VARYING = {"variance": MultiplierBootstrap(4), "time_varying_weights": True}


@pytest.mark.parametrize("method", ["borgan-1", "borgan-2", "borgan-3"])
def test_time_varying_weights_recover_the_stratums_effect_exactly(cohort, method):
    fit = {"formula": "stratum", "entry_col": "entry"}
    varying = cox(cohort, method=method, fit=fit, **VARYING)
    full_cohort = cox(cohort, FullCohort(), fit=fit)
    assert_allclose(varying.params_, full_cohort.params_, atol=1e-8, rtol=0)
    assert_allclose(
        varying.predict_survival_function(cohort[:2], [1, 4]),
        full_cohort.predict_survival_function(cohort[:2], [1, 4]),
    )
    assert (
        abs(cox(cohort, method=method, fit=fit).params_.item() - full_cohort.params_.item()) > 1e-3
    )


@pytest.mark.parametrize("method", ["borgan-1", "borgan-2"])
def test_time_varying_weights_by_the_formula(cohort, method):
    member = cohort["subcohort"].to_numpy()
    stratum = cohort["stratum"].to_numpy()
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


def completers(n, seed=0):
    """Return a trial whose controls were drawn from those who finished. It lost some cases."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    onset = rng.exponential(40 * np.exp(-0.5 * x))
    leaves = rng.uniform(1, 10, n)
    data = pd.DataFrame({"x": x, "time": np.minimum(onset, leaves), "event": onset <= leaves})
    data["assayed"] = rng.random(n) < np.where(data["event"], 0.9, 0.4 * (data["time"] > 8))
    return data.assign(arm=np.arange(n) % 2)


def two_phase(data, strata, **options):
    design = TwoPhase("assayed", stratum_col=strata)
    fitter = CaseCohortCoxFitter(
        design, MultiplierBootstrap(20), time_varying_weights=True, random_state=0, **options
    )
    return fitter.fit(data, "time", "event", formula="x")


def test_two_phase_weights_solve_the_literal_score():
    data = completers(600)
    x, time, case, assayed, arm = (
        data[name].to_numpy() for name in ("x", "time", "event", "assayed", "arm")
    )
    cell = 2 * arm + case
    fixed = assayed / data.groupby(cell)["assayed"].transform("mean").to_numpy()

    def weights_at(t):
        at_risk = time >= t
        varying = np.bincount(cell, at_risk, 4) / np.maximum(
            np.bincount(cell, at_risk & assayed, 4), 1
        )
        return at_risk * np.where(case, fixed, assayed * varying[cell])

    def score(coef):
        risks = {i: weights_at(time[i]) * np.exp(coef * x) for i in np.flatnonzero(case & assayed)}
        return sum(fixed[i] * (x[i] - risk @ x / risk.sum()) for i, risk in risks.items())

    with config_context(checks=False):
        fitter = two_phase(data, ["arm", "event"])
    assert_allclose(fitter.params_, brentq(score, -2, 2), atol=1e-7)


def test_controls_from_completers_give_the_cohorts_risk():
    data = completers(12_000)
    truth = -np.expm1(-7 / 40)
    risk = two_phase(data, "event").predict_absolute_risk({"x": 0}, 0, 7).iloc[0]
    assert risk["lower"] < truth < risk["upper"]
    assert risk["upper"] - risk["lower"] < 0.04
    with pytest.warns(DesignWarning, match="time_varying_weights=True"):
        fixed = CaseCohortCoxFitter(TwoPhase("assayed", stratum_col="event"))
        fixed.fit(data, "time", "event", formula="x")
    assert fixed.predict_absolute_risk({"x": 0}, 0, 7)["upper"].item() < truth - 0.02


def test_two_phase_weights_need_a_case_from_each_stratum():
    data = completers(600)
    data["assayed"] &= ~(data["event"] & (data["arm"] == 1))
    with pytest.raises(ValueError, match="No case of stratum 1 was sampled"):
        two_phase(data, "arm")
