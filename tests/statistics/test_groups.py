"""Comparisons of groups: log-rank tests, restricted means, and the test of incidences."""

import numpy as np
import pandas as pd
import pytest
from lifelines.statistics import multivariate_logrank_test
from numpy.testing import assert_allclose
from scipy import stats

from cc_survival import FullCohort, statistics
from cc_survival.fitters.base import result_of
from tests.fitters.test_competing import DATA, curves
from tests.studies import STRATIFIED, kaplan_meier, small_cohort


def test_logrank_of_a_whole_cohort_is_lifelines():
    data = small_cohort(tied=True).assign(z=lambda rows: rows["z"] + (rows["x"] > 1))
    result = statistics.logrank_test(kaplan_meier(data, FullCohort()))
    expected = multivariate_logrank_test(data["time"], data["z"], data["event"])
    assert_allclose(
        [result.test_statistic, result.p_value], [expected.test_statistic, expected.p_value]
    )
    two_groups = data[data["z"] < 2]
    assert_allclose(
        statistics.logrank_test(kaplan_meier(data, FullCohort()), [1, 0]).p_value,
        multivariate_logrank_test(two_groups["time"], two_groups["z"], two_groups["event"]).p_value,
    )


def test_sampling_weakens_the_logrank_test(wilms):
    whole = statistics.logrank_test(kaplan_meier(wilms, FullCohort(), group_col="stage3"))
    sampled = statistics.logrank_test(kaplan_meier(wilms, STRATIFIED, group_col="stage3"))
    assert 0.1 < sampled.test_statistic / whole.test_statistic < 0.7


def test_restricted_mean_of_uncensored_times_is_their_mean():
    times = np.array([1.0, 2, 2, 5, 9])
    km = kaplan_meier(pd.DataFrame({"time": times, "event": 1}), FullCohort(), group_col=None)
    for t in (4, 20):
        restricted = np.minimum(times, t)
        assert_allclose(
            statistics.restricted_mean_survival_time(km, t).iloc[0, :2],
            [restricted.mean(), restricted.std() / np.sqrt(5)],
        )


def test_the_test_between_groups_compares_log_areas():
    fitter = curves(DATA, FullCohort())
    grid = np.arange(0, 6, 0.25)
    areas = fitter.predict(grid).sum()
    fit = result_of(fitter).of_cause()
    influences = []
    for group in (0, 1):
        curve = fit.model.curve(group, grid)
        influences.append(np.exp(-curve.values) @ curve.tangent(np.eye(500)) / areas[group])
    z = np.log(areas[1] / areas[0]) / np.linalg.norm(influences[1] - influences[0])
    assert statistics.incidence_test(fitter, t=6).p_value == pytest.approx(
        2 * stats.norm.sf(abs(z))
    )
