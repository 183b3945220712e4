"""The Kaplan-Meier fitter, against lifelines and numerical derivatives."""

import lifelines
import numpy as np
import pandas as pd
import pytest
from lifelines.plotting import add_at_risk_counts
from lifelines.statistics import survival_difference_at_fixed_point_in_time_test
from lifelines.utils import median_survival_times, restricted_mean_survival_time
from numpy.testing import assert_allclose

from cc_survival import (
    CaseCohort,
    FullCohort,
    HybridBootstrap,
    MultiplierBootstrap,
    TwoPhase,
    statistics,
)
from tests import literal
from tests.studies import STRATIFIED, ipw, kaplan_meier, sampled_rows, small_cohort

STRATEGIES = [None, HybridBootstrap(200), MultiplierBootstrap(200)]


@pytest.mark.parametrize("entry", [None, "entry"])
@pytest.mark.filterwarnings("ignore:Approximating using")
def test_whole_cohort_is_lifelines_with_greenwoods_variance(entry):
    data = small_cohort(tied=True)
    outcome = (data["time"], data["event"])
    entry_times = data["entry"] if entry else None
    km = kaplan_meier(data, FullCohort(), group_col=None, entry_col=entry)
    lifelines_km = lifelines.KaplanMeierFitter().fit(*outcome, entry=entry_times)
    for name in ("survival_function_", "cumulative_density_", "confidence_interval_"):
        pd.testing.assert_frame_equal(
            getattr(km, name), getattr(lifelines_km, name), check_names=False
        )
    assert_allclose(
        km.standard_errors_.squeeze(),
        lifelines_km.survival_function_.squeeze() * np.sqrt(lifelines_km._cumulative_sq_),
    )
    assert_allclose(km.event_table[lifelines_km.event_table.columns], lifelines_km.event_table)
    assert km.percentile(0.8) == lifelines_km.percentile(0.8)
    assert km.median_survival_time_ == np.inf
    assert_allclose(km.predict(2.2), lifelines_km.predict(2.2))
    hazard = lifelines.NelsonAalenFitter(nelson_aalen_smoothing=False).fit(
        *outcome, entry=entry_times
    )
    assert_allclose(km.cumulative_hazard_, hazard.cumulative_hazard_)
    assert_allclose(km.confidence_interval_cumulative_hazard_, hazard.confidence_interval_)


def test_subsampled_cases_and_their_variance_by_numerical_derivatives():
    data = small_cohort(tied=True).assign(entry=0.0)
    km = kaplan_meier(data, TwoPhase("subcohort", stratum_col=["event", "stratum"]))
    cells = data.groupby(["event", "stratum"])
    rows = data[data["subcohort"]]
    weights = 1 / cells["subcohort"].transform("mean")[rows.index].to_numpy()

    def difference(weights):
        first = literal.product_limit(rows, weights * (rows["z"] == 0).to_numpy() + 1e-14, 3.0)
        second = literal.product_limit(rows, weights * (rows["z"] == 1).to_numpy() + 1e-14, 3.0)
        return first - second

    changes = [
        difference(weights + 1e-6 * unit) - difference(weights) for unit in np.eye(len(rows))
    ]
    influence = pd.Series(changes, rows.index) / 1e-6
    variance = weights @ influence**2
    for _, cell_influence in influence.groupby(cells.ngroup()):
        weight = weights[rows.index.get_loc(cell_influence.index[0])]
        variance += len(cell_influence) * weight * (weight - 1) * cell_influence.var()
    result = statistics.survival_difference(km, 0, 1, [3.0]).iloc[0]
    assert_allclose(
        result[["difference", "se"]], [difference(weights), np.sqrt(variance)], rtol=1e-4
    )
    assert abs(result["se"] / np.linalg.norm(km.standard_errors_.loc[3.0]) - 1) > 1e-3


@pytest.mark.parametrize("variance", [HybridBootstrap(), MultiplierBootstrap()])
@pytest.mark.parametrize(
    "design", [STRATIFIED, CaseCohort("subcohort", calibrate_to=["stratum", "time"])]
)
def test_bootstraps_agree_with_linearization(wilms, design, variance):
    def errors(km):
        return [
            *km.standard_errors_.loc[:1825].iloc[-1],
            statistics.restricted_mean_difference(km, 0, 1, 1825)["se"],
            *(km.confidence_band([500, 1825]).diff(axis=1).iloc[-1, 2::3]),
        ]

    linear = kaplan_meier(wilms, design, None, group_col="unfavourable")
    resampled = kaplan_meier(wilms, design, variance, group_col="unfavourable")
    assert_allclose(errors(resampled), errors(linear), rtol=0.1)


def test_groups_may_be_unknown_for_the_unsampled(cohort):
    hidden = cohort.assign(z=sampled_rows(cohort)["z"].map({0: "no", 1: "yes"}))
    km = kaplan_meier(hidden)
    assert_allclose(km.survival_function_[["no", "yes"]], kaplan_meier(cohort).survival_function_)
    by_subject = km.predict_survival_function(pd.DataFrame({"z": ["yes", "no", "yes"]}), [2.0])
    assert_allclose(by_subject.iloc[0], km.predict(2.0)[["yes", "no", "yes"]])
    table = km.event_table.loc["yes"]
    assert table["at_risk_in_sample"].iloc[0] == (hidden["z"] == "yes").sum()
    assert_allclose(table["at_risk"].iloc[0], ipw(cohort) @ cohort["z"])


def test_lifelines_helpers_accept_the_curves():
    data = small_cohort(tied=True)
    data["event"] |= data["x"] > 0
    km = kaplan_meier(data)
    first, second = km.curves_.values()
    assert median_survival_times(second) == km.median_survival_time_[1] < np.inf
    assert_allclose(
        restricted_mean_survival_time(first, 4.2),
        statistics.restricted_mean_survival_time(km, 4.2).loc[0, "rmst"],
    )
    survival = km.predict(3.2)
    errors = km.standard_errors_.loc[3.0]
    log_log_difference = np.log(-np.log(survival)).diff()[1]
    variance = ((errors / survival / np.log(survival)) ** 2).sum()
    expected = log_log_difference**2 / variance
    assert_allclose(
        survival_difference_at_fixed_point_in_time_test(3.2, first, second).test_statistic, expected
    )
    ax = add_at_risk_counts(first, second, ax=first.plot_survival_function(), xticks=[0])
    assert str(int(ipw(data) @ data["z"])) in ax.figure.axes[-1].get_xticklabels()[0].get_text()


@pytest.mark.parametrize("variance", STRATEGIES)
def test_a_group_with_no_events(cohort, variance):
    cohort["z"] = np.where((cohort["event"] == 0) & (cohort["x"] < -0.5), "safe", "rest")
    with pytest.warns(Warning, match="'safe' has no events"):
        km = kaplan_meier(cohort, variance=variance)
    with pytest.warns(Warning, match="no events for 'safe'"):
        band = km.confidence_band()
    assert (band["safe"] == [1, 0, 1]).all().all()
    assert band["rest", "lower"].min() > 0.3
    assert statistics.logrank_test(km).p_value < 0.01


@pytest.mark.parametrize("variance", STRATEGIES)
@pytest.mark.parametrize("kind", ["equal-precision", "equal-width", "pointwise"])
def test_a_curve_that_reaches_zero(cohort, variance, kind):
    six_cases = cohort.index[cohort["event"] == 1][:6]
    cohort.loc[six_cases, ["time", "z"]] = [[6, 0], [7, 0], [8, 0], [6, 1], [7, 1], [8, 1]]
    km = kaplan_meier(cohort, variance=variance)
    band = km.confidence_band(span=(0, 8), kind=kind)[1]
    assert band.iloc[-1].tolist()[:2] == [0, 0]
    assert 0 < band["upper"].iloc[-1] < 1
    assert np.isfinite(band).all().all()
    assert np.isfinite(km.confidence_interval_).all().all()
    assert (km.standard_errors_.iloc[-1] == 0).all()


@pytest.mark.parametrize("variance", [None, HybridBootstrap(20)])
def test_fully_sampled_strata_add_no_variance(cohort, variance):
    cohort["subcohort"] |= cohort["stratum"] == 1
    errors = kaplan_meier(cohort, variance=variance, group_col="stratum").standard_errors_[1]
    whole = kaplan_meier(cohort, FullCohort(), group_col="stratum").standard_errors_[1]
    assert_allclose(errors, whole[errors.index], atol=1e-9)


def test_times_past_the_last_follow_up(cohort):
    km = kaplan_meier(cohort)
    for attempt in (
        lambda: km.confidence_band(span=(0, 5.5)),
        lambda: statistics.survival_difference(km, 0, 1, [6]),
        lambda: statistics.restricted_mean_survival_time(km, 6),
    ):
        with pytest.raises(ValueError, match="past the last follow-up"):
            attempt()
