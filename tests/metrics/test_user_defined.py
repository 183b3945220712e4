"""A metric of the user's own, in intervals, comparisons and scorers."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cc_survival as cc
from cc_survival import metrics
from cc_survival.fitters.base import result_of
from tests.studies import STRATIFIED, cox


def concordance_index(y, risk):
    """A weighted mean, under the name of one of the package's metrics."""
    return np.average(risk, weights=y["weight"])


def test_a_function_is_used_whatever_it_is_called(cohort):
    X, y = STRATIFIED.to_xy(cohort, "time", "event")
    mean = concordance_index(y, X["x"])
    influence = (X[["x"]].to_numpy() - mean) / len(cohort)
    error = result_of(cox(cohort)).weighting.noise().covariance(influence).item() ** 0.5
    found = metrics.confidence_interval(y, X["x"], concordance_index)
    assert found["estimate"] == mean
    assert found["se"] == pytest.approx(error, rel=0.12)

    fitter = cc.CaseCohortCoxFitter(STRATIFIED).fit(X[["x"]], y)
    scorer = metrics.make_survival_scorer(concordance_index)
    assert scorer(fitter, X[["x"]], y) == concordance_index(y, fitter.predict(X[["x"]]))


def test_a_wrapper_of_our_metric_has_its_errors(cohort):
    X, y = STRATIFIED.to_xy(cohort, "time", "event")
    arguments = (y, X["x"], X["z"])
    options = {"times": [2, 4], "n_resamples": 20}
    wrapped = metrics.compare(*arguments, partial(metrics.time_dependent_auc), **options)
    ours = metrics.compare(*arguments, "time_dependent_auc", **options)
    pd.testing.assert_frame_equal(wrapped, ours)


def test_a_bare_outcome_is_given_weights():
    values = np.random.default_rng(0).normal(size=400)
    y = pd.DataFrame({"duration": np.arange(1.0, 401), "event": np.arange(400) % 2 == 0})
    found = metrics.confidence_interval(y, values, concordance_index)
    assert found["se"] == pytest.approx(values.std() / 20, rel=0.12)


def test_what_cannot_be_a_metric_is_refused(cohort):
    X, y = STRATIFIED.to_xy(cohort, "time", "event")
    with pytest.raises(ValueError, match="must return a finite number"):
        metrics.confidence_interval(y, X["x"], lambda y, risk: None)
    with pytest.raises(ValueError, match="metric must be"):
        metrics.confidence_interval(y, X["x"], metrics.calibration_error)
    with pytest.raises(ValueError, match="metric must be"):
        metrics.make_survival_scorer(metrics.calibration_slope, times=4)


def test_scorers_take_curves_thresholds_and_strata(cohort):
    X, y = STRATIFIED.to_xy(cohort, "time", "event")
    X = X[["x", "z"]]
    fitter = cc.CaseCohortCoxFitter(STRATIFIED).fit(X, y)
    options = {"times": 4, "thresholds": [0.1, 0.2]}
    benefit = metrics.net_benefit(y, fitter.predict_survival_function(X, 4), **options).mean()
    for metric in ("net_benefit", partial(metrics.net_benefit)):
        assert_allclose(metrics.make_survival_scorer(metric, **options)(fitter, X, y), benefit)
    within = metrics.make_survival_scorer("concordance_index", strata="z")(fitter, X, y)
    assert within == metrics.concordance_index(y, fitter.predict(X), strata=X["z"])
