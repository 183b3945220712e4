"""Calibration, net benefit and reclassification: against R on a whole cohort, and on samples."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cc_survival as cc
from cc_survival import metrics

REFERENCE = Path(__file__).parent.parent / "reference"
R = json.loads((REFERENCE / "measures.json").read_text("utf-8"))
DATA = pd.read_csv(REFERENCE / "competing.csv")
HORIZON = R["horizon"]
FIRST = 1 - np.exp(-0.3 * np.exp(0.6 * DATA["x"] + 0.4 * DATA["z"]))
_, Y = cc.FullCohort().to_xy(DATA, "time", "event")

# R's name for the outcome, the event of interest, and how risks become what a metric takes.
EACH_OUTCOME = pytest.mark.parametrize(
    ("outcome", "cause", "given"),
    [("any", "any", lambda risk: 1 - risk), ("competing", 1, lambda risk: risk)],
    ids=["any", "competing"],
)


def sampled_study(n=20_000, seed=0):
    """Return a case-cohort sample's target, and its true five-year risks."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    onset = rng.exponential(60 * np.exp(-0.7 * x))
    leave = rng.uniform(1, 10, n)
    roster = pd.DataFrame({"x": x, "time": np.minimum(onset, leave), "event": onset <= leave})
    roster["drawn"] = rng.random(n) < 0.1
    X, y = cc.CaseCohort("drawn").to_xy(roster, "time", "event")
    return y, 1 - np.exp(-5 / 60 * np.exp(0.7 * X["x"]))


@EACH_OUTCOME
@pytest.mark.parametrize("name", ["observed_over_expected", "calibration_slope"])
def test_calibration_is_rs(name, outcome, cause, given):
    found = getattr(metrics, name)(Y, given(FIRST), HORIZON, event_of_interest=cause)
    assert found == pytest.approx(R[outcome][name], rel=1e-7)


def test_a_sample_finds_the_faults_that_a_prediction_was_given():
    y, risk = sampled_study()
    ratio = metrics.confidence_interval(y, 1 - risk / 2, "observed_over_expected", times=5)
    assert 1.8 < ratio["lower"] < 2 < ratio["upper"] < 2.25
    assert ratio["lower"] * ratio["upper"] == pytest.approx(ratio["estimate"] ** 2)

    too_extreme = np.exp(-(np.log1p(-risk) ** 2))
    slope = metrics.confidence_interval(y, too_extreme, "calibration_slope", times=5)
    assert 0.4 < slope["lower"] < 0.5 < slope["upper"] < 0.6
    gap = metrics.compare(y, 1 - risk, too_extreme, "calibration_slope", times=5)
    assert_allclose(gap[["difference", "se"]], slope[["estimate", "se"]], rtol=1e-6)


def test_what_has_no_calibration_is_refused():
    y, risk = sampled_study(n=2000)
    with pytest.raises(ValueError, match="exactly 0 or 1"):
        metrics.calibration_slope(y, (1 - risk).round(1), 5)
    with pytest.raises(ValueError, match="same prediction"):
        metrics.calibration_slope(y, np.full(len(y), 0.9), 5)
    with pytest.raises(ValueError, match="separate the cases"):
        metrics.calibration_slope(y, np.where(y["event"] & (y["duration"] <= 5), 0.5, 0.9), 5)
    with pytest.raises(ValueError, match="Nobody is predicted any risk"):
        metrics.observed_over_expected(y, np.ones(len(y)), 5)
    with pytest.raises(ValueError, match="no events by time"):
        metrics.observed_over_expected(y, 1 - risk, 1e-9)


def test_a_horizon_outside_follow_up_is_explained():
    y, risk = sampled_study(n=2000)
    with pytest.raises(ValueError, match=r"after time 12; it ends at 9\.9"):
        metrics.calibration_slope(y, 1 - risk, 12)
    by_age = pd.DataFrame({"duration": y["duration"] + 50, "event": y["event"], "entry": 50.0})
    with pytest.raises(ValueError, match=r"first entry is at 50.*from_entry=True"):
        metrics.observed_over_expected(by_age, 1 - risk, 5)


@pytest.mark.parametrize(
    "metric", [metrics.brier_score, metrics.calibration_curve, metrics.calibration_slope]
)
def test_risks_in_the_place_of_survival_are_warned_of(metric):
    y, risk = sampled_study(n=4000)
    with pytest.warns(cc.DataWarning, match="pass 1 - risk"):
        metric(y, risk, 5)
    with pytest.warns(cc.DataWarning, match="takes that cause's cumulative incidence"):
        metric(y, 1 - risk, 5, event_of_interest=1)


def test_survival_that_only_rises_is_warned_of_though_it_ranks_nobody():
    y, _ = sampled_study(n=2000)
    risks = np.outer([0.1, 0.05], np.ones(len(y)))
    with pytest.warns(cc.DataWarning, match="fall with time"):
        metrics.brier_score(y, risks, [5, 2])


@pytest.mark.filterwarnings("error")
def test_a_poor_model_is_not_taken_for_a_reversed_one():
    y, risk = sampled_study(n=4000)
    metrics.brier_score(y, 0.3 * (1 - risk), 5)  # far too much risk
    metrics.brier_score(y, 0.9 + risk / 10, 5)  # the wrong order
    metrics.brier_score(y, np.random.default_rng(0).uniform(0, 0.2, len(y)), 5)  # noise
