"""Contrasts and dose-response curves."""

import numpy as np
import pandas as pd
import pytest
from lifelines.exceptions import StatisticalWarning
from numpy.testing import assert_allclose
from scipy import stats

import cc_survival as cc
from cc_survival.datasets import simulate_ding
from tests.studies import SIMPLE, competing_cohort, cox


@pytest.mark.parametrize("variance", [None, cc.Jackknife()])
def test_a_contrast_is_a_coefficient_of_the_recoded_model(cohort, variance):
    fitter = cox(cohort, variance=variance, fit={"formula": "x * z + entry"})
    contrast = fitter.contrast({"x": 1, "z": 0}, {"x": 0, "z": 0}).iloc[0]
    assert_allclose(contrast, fitter.summary.loc["x"].iloc[[1, 5, 6, 0, 2, 9]])
    recoded = cox(
        cohort.assign(z=1 - cohort["z"]), variance=variance, fit={"formula": "x * z + entry"}
    )
    contrast = fitter.contrast({"x": 1, "z": 1}, {"x": 0, "z": 1}).iloc[0]
    assert_allclose(contrast, recoded.summary.loc["x"].iloc[[1, 5, 6, 0, 2, 9]], rtol=1e-6)
    terms = ["x", "x:z"]
    assert_allclose(fitter.wald_test(terms), recoded.wald_test(terms), rtol=1e-6)
    with pytest.raises(ValueError, match="depends on 'z', through an interaction"):
        fitter.contrast({"x": 1}, {"x": 0})


def test_the_dose_response_band_and_tests(cohort):
    fitter = cox(cohort, fit={"formula": "rcs(x, 4) + z"})
    band = fitter.dose_response("x", reference=0, kind="equal-precision")
    points = fitter.dose_response("x", reference=0, kind="pointwise")
    assert_allclose(points, fitter.contrast(pd.DataFrame({"x": points.index}), {"x": 0}))
    assert band.loc[0].iloc[:3].tolist() == [1, 1, 1]
    critical = (np.log(band["upper"]) - band["coef"]) / band["se(coef)"]
    assert 2.3 < critical.min() <= critical.max() < 1.05 * stats.chi2.isf(0.05, 3) ** 0.5
    names = list(fitter.params_.index)
    assert_allclose(
        fitter.dose_response_test("x"),
        np.vstack([fitter.wald_test(names[:3]), fitter.wald_test(names[1:3])]),
    )
    assert "non-linearity: p" in fitter.plot_dose_response("x").get_title("right")
    assert cox(cohort).dose_response_test("x")["p"].isna().tolist() == [False, True]
    with pytest.warns(StatisticalWarning, match="rests on the model alone"):
        fitter.dose_response("x", [0, 50])


def test_contrasts_know_causes_and_time_scales():
    competing = cc.CaseCohortCompetingRisksFitter(SIMPLE)
    competing.fit(competing_cohort(), "time", "event", formula="x + z")
    contrast = competing.contrast({"x": 1}, {"x": 0}, cause=2)
    assert contrast["coef"].item() == pytest.approx(competing.params_[2, "x"])
    accelerated = cc.CaseCohortAcceleratedHazardsFitter(SIMPLE, treatment="z1")
    accelerated.fit(simulate_ding(2500, 300, random_state=1), "time", "event")
    with pytest.raises(ValueError, match="rescales time"):
        accelerated.contrast({"z1": 1}, {"z1": 0})


def test_a_plot_for_a_paper_is_not_drawn_over_the_last(cohort):
    fitter = cox(cohort)
    assert fitter.plot_dose_response("x") is not fitter.plot_dose_response("x")
