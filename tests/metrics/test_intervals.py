"""The standard errors and limits of the metrics, and of their differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from cc_survival import metrics
from cc_survival.fitters.base import result_of
from tests.studies import STRATIFIED, cox


def test_the_metrics_errors_are_the_designs(cohort):
    cohort = cohort.assign(time=np.where(cohort["event"], cohort["time"], 9.0))
    X, y = STRATIFIED.to_xy(cohort, "time", "event")
    survival = stats.norm.cdf(0.8 - 0.3 * X["x"].to_numpy())
    # With no censoring, the Brier score is a weighted mean, whose linearised error is known.
    loss = (survival - (y["duration"] > 4).to_numpy()) ** 2
    weighting = result_of(cox(cohort)).weighting
    mean = np.average(loss, weights=y["weight"])
    error = weighting.noise().covariance((loss - mean)[:, None] / len(cohort)).item() ** 0.5
    interval = metrics.confidence_interval(y, survival, metrics.brier_score, times=4)
    assert_allclose(interval[["estimate", "se"]], [mean, error], rtol=0.12)
    gain = metrics.compare(y, X["x"] + X["z"], X["z"], n_resamples=100)
    assert gain["difference"] == pytest.approx(
        metrics.concordance_index(y, X["x"] + X["z"]) - metrics.concordance_index(y, X["z"])
    )
    assert gain["lower"] < gain["difference"] < gain["upper"]
    same = metrics.compare(
        y, X["x"], 2 * X["x"], "time_dependent_auc", times=[2, 4], n_resamples=10
    )
    assert same.shape == (2, 5)
    assert not same[["difference", "se"]].any(axis=None)
