"""Many subjects, and many rows, get the errors that the long way gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cc_survival as cc
from cc_survival.variance import uncertainty
from tests.studies import cox, small_cohort


@pytest.mark.parametrize("variance", [None, cc.Jackknife(), cc.MultiplierBootstrap(30)])
def test_subjects_together_get_what_each_gets_alone(cohort, variance):
    fitter = cox(cohort, variance=variance, fit={"strata": "stratum"})
    subjects = cohort[:9]
    for ask in (
        lambda X: fitter.confidence_band(X, span=(1, 4), times=[1, 2, 4]).T,
        lambda X: fitter.predict_absolute_risk(X, 1, 4),
    ):
        one_by_one = np.vstack([ask(subjects[row : row + 1]) for row in range(9)])
        assert_allclose(ask(subjects), one_by_one, rtol=1e-7)


@pytest.mark.parametrize("kind", ["equal-precision", "equal-width"])
def test_draws_at_a_few_times_give_the_band_of_draws_at_all(monkeypatch, kind):
    fitter = cox(small_cohort(n=2200), cc.FullCohort(), cc.Linearization(n_draws=6000))
    widths = []
    for threshold in (10**6, 100):
        monkeypatch.setattr(uncertainty, "_MANY_PEOPLE", threshold)
        band = fitter.confidence_band({"x": 0, "z": 0}, kind=kind)[0]
        widths.append((band["upper"] - band["lower"]).mean())
    # Without the allowance for the peaks in between, it would be 4% narrower.
    assert widths[0] != widths[1] == pytest.approx(widths[0], rel=0.02)
