"""The scan's score test against a slow, literal version, so that none of its parts can be lost."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cc_survival as cc
from tests import literal
from tests.studies import STRATIFIED, ipw, small_cohort


def scanned_p(roster, design, markers, **options):
    scan = cc.MarkerScan(cc.CaseCohortCoxFitter(design, ties="breslow"))
    return scan.fit(roster, "time", "event", markers=markers, **options).summary["p"].to_numpy()


def hat_matrix(columns):
    return columns @ np.linalg.pinv(columns)


def assert_same_where_normal(p, expected):
    """Further out the scan takes a saddlepoint, which has a test of its own."""
    is_central = expected > 0.05
    assert is_central.sum() > 5
    assert_allclose(p[is_central], expected[is_central], rtol=1e-5)


def test_each_persons_part_is_widened_for_their_leverage():
    roster = small_cohort(n=100).assign(centre=np.arange(100) % 20)
    markers = np.random.default_rng(0).normal(size=(100, 10))
    options = {"formula": "x + z", "strata": "centre"}
    null = cc.CaseCohortCoxFitter(cc.FullCohort()).fit(roster, "time", "event", **options)
    residuals = null.compute_residuals()["martingale"].to_numpy()
    hat = hat_matrix(np.column_stack([pd.get_dummies(roster["centre"]), roster[["x", "z"]]]))
    unexplained = markers - hat @ markers
    variance = residuals.var() * (1 / (1 - np.diag(hat))) @ unexplained**2
    expected = 2 * stats.norm.sf(np.abs(residuals @ markers) / np.sqrt(variance))
    assert_same_where_normal(scanned_p(roster, cc.FullCohort(), markers, **options), expected)


def martingale_increments(rows, weights, coef):
    """Return events by people: each one's dM, and their share of the weighted risk set."""
    events = np.flatnonzero(rows["event"])
    times = rows["time"].to_numpy()[events, None]
    at_risk = (rows["entry"].to_numpy() < times) & (times <= rows["time"].to_numpy())
    risk = at_risk * np.exp(coef * rows["x"].to_numpy())
    hazard = risk / (risk @ weights)[:, None]
    return np.eye(len(rows))[events] - hazard, hazard * weights


def covariance_of_scores(terms, rows, weights, increments, shares):
    """Return the design's covariance of the terms' scores, adjusted for the first term, x."""
    means = shares @ terms
    influence = increments.sum(axis=0)[:, None] * terms - increments.T @ means
    information = terms.T @ (shares.sum(axis=0)[:, None] * terms) - means.T @ means
    adjusted = influence - np.outer(influence[:, 0], information[0] / information[0, 0])
    cells = (2 * rows["stratum"] + rows["event"]).to_numpy()
    return literal.two_phase_covariance(adjusted, weights, cells)


@pytest.mark.filterwarnings("ignore::cc_survival.ReliabilityWarning")
def test_markers_that_follow_entry_and_the_sampling_strata():
    roster = small_cohort(n=600)
    sampled = ipw(roster) > 0
    noise = np.random.default_rng(0).normal(size=(600, 24))
    trend = np.outer(roster["entry"] + 0.3 * roster["stratum"], np.linspace(0, 2, 24))
    markers = noise + trend
    options = {"formula": "x", "entry_col": "entry"}
    null = cc.CaseCohortCoxFitter(STRATIFIED).fit(roster, "time", "event", **options)

    rows = roster[sampled]
    weights = ipw(roster)[sampled]
    increments, shares = martingale_increments(rows, weights, null.params_["x"])
    residuals = weights * increments.sum(axis=0)
    knots = np.unique(rows["entry"].quantile([0, 0.33, 0.67]))
    hinges = np.maximum(rows[["entry"]].to_numpy() - knots, 0)
    terms = np.column_stack([rows["x"], hinges, rows["stratum"]])
    terms -= terms.mean(axis=0)
    hat = hat_matrix(np.column_stack([np.ones(len(rows)), terms]))

    # The part of a marker that the terms predict has the design's normal error.
    slopes = np.linalg.pinv(terms) @ markers[sampled]
    unexplained = markers[sampled] - hat @ markers[sampled]
    noise_variance = (unexplained**2).sum(axis=0) / (len(rows) - np.trace(hat))
    covariance = covariance_of_scores(terms, rows, weights, increments, shares)
    from_noise = noise_variance * np.trace(covariance @ np.linalg.inv(terms.T @ terms))
    variance = np.maximum(np.diag(slopes.T @ covariance @ slopes) - from_noise, 0)
    variance += noise_variance * (residuals @ hat @ residuals)

    # The rest meets the residuals of some 60 people whose predicted spread is similar.
    n_groups = len(rows) // 60
    group = pd.qcut(hat @ np.abs(residuals), n_groups, labels=False)
    mean_square = pd.Series((residuals - hat @ residuals) ** 2).groupby(group).transform("mean")
    variance += (mean_square.to_numpy() / (1 - np.diag(hat))) @ unexplained**2

    expected = 2 * stats.norm.sf(np.abs(residuals @ markers[sampled]) / np.sqrt(variance))
    assert_same_where_normal(scanned_p(roster, STRATIFIED, markers, **options), expected)
