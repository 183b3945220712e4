"""Extreme risks, tiny strata, and people written down in unusual ways."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cc_survival import CaseCohortCoxFitter, FullCohort, Jackknife, MultiplierBootstrap, TwoPhase
from cc_survival.fits.estimates import IDENTITY
from tests.studies import (
    SIMPLE,
    STRATIFIED,
    assert_same_fit,
    cox,
    ipw,
    kaplan_meier,
    small_cohort,
    split_rows,
)


@pytest.mark.parametrize("method", ["ipw", "barlow", "borgan-3"])
@pytest.mark.parametrize("shift", [30, -200])
def test_a_covariate_on_very_different_levels_in_each_baseline_stratum(cohort, method, shift):
    fit = {"formula": "x", "strata": "z", "entry_col": "entry"}
    shifted = cohort.assign(x=cohort["x"] + shift * cohort["z"])
    shifted_fit = cox(shifted, method=method, fit=fit)
    plain_fit = cox(cohort, method=method, fit=fit)
    assert_same_fit(shifted_fit, plain_fit, rtol=1e-6)
    assert_allclose(
        shifted_fit.confidence_band(shifted[:4], [2, 4]),
        plain_fit.confidence_band(cohort[:4], [2, 4]),
        rtol=1e-5,
    )


@pytest.mark.parametrize(
    "options", [{}, {"time_varying_weights": True, "variance": MultiplierBootstrap(6)}]
)
def test_a_covariate_that_jumps_for_everyone_at_once(cohort, options):
    cohort["id"] = cohort.index
    late = cohort[cohort["time"] > 2].assign(entry=2.0, x=lambda rows: rows["x"] + 90)
    early = cohort.assign(
        time=cohort["time"].clip(upper=2), event=cohort["event"] * (cohort["time"] <= 2)
    )
    fit = {"entry_col": "entry", "id_col": "id"}
    assert_same_fit(
        cox(pd.concat([early, late]), fit=fit, **options),
        cox(cohort, fit=fit, **options),
        rtol=1e-5,
    )


@pytest.mark.parametrize("outlier", [60, 999])
@pytest.mark.parametrize("entry", [None, "entry"])
@pytest.mark.filterwarnings("ignore:Column .x. has the value 999")
def test_one_extreme_risk_leaves_the_curves_errors_intact(cohort, outlier, entry):
    cohort.loc[cohort["time"].idxmin(), "x"] = outlier
    fitter = cox(cohort, fit={"entry_col": entry})
    fit = fitter._fitted
    curve = fit.subjects({"x": 0, "z": 0})[0].curve_at(np.array([1.0, 4.0]))
    dense = fit.weighting.noise().covariance(curve.tangent(np.eye(len(fit.weighting.weights))).T)
    errors = fit.uncertainty.curves.errors(curve, IDENTITY).standard_error
    assert_allclose(errors**2, np.diag(dense), rtol=1e-6)
    assert (errors > 0.1 * curve.values).all()


@pytest.mark.parametrize("entry", [None, "entry"])
@pytest.mark.filterwarnings("ignore:Column .x. has the value 999")
def test_one_extreme_risk_leaves_the_jackknife_intact(cohort, entry):
    first = cohort["time"].idxmin()
    with_outlier = cohort.assign(x=cohort["x"].mask(cohort.index == first, 999))
    extreme = cox(with_outlier, FullCohort(), Jackknife(), fit={"entry_col": entry})
    without = cox(cohort.drop(first), FullCohort(), Jackknife(), fit={"entry_col": entry})
    assert_allclose(extreme.standard_errors_, without.standard_errors_, rtol=0.01)
    assert_allclose(
        extreme.predict_absolute_risk(cohort[:1], 1, 4),
        without.predict_absolute_risk(cohort[:1], 1, 4),
        rtol=0.03,
    )


def test_measuring_all_but_one_gives_nearly_the_whole_cohorts_band(cohort):
    cohort = cohort.assign(few=cohort.index < 3, measured=cohort.index > 0)
    nearly = kaplan_meier(cohort, TwoPhase("measured", stratum_col="few"), group_col=None)
    whole = kaplan_meier(cohort, FullCohort(), group_col=None)
    assert_allclose(nearly.confidence_band([1, 4]), whole.confidence_band([1, 4]), atol=0.015)


def test_a_stratum_of_cases_alone(cohort):
    cohort.loc[cohort.index[(cohort["event"] == 1) & ~cohort["subcohort"]][:3], "stratum"] = 9
    assert_allclose(
        STRATIFIED.to_xy(cohort, "time", "event")[1]["weight"], ipw(cohort)[ipw(cohort) > 0]
    )
    assert_same_fit(cox(cohort), cox(cohort.replace({"stratum": {9: 0}})))
    with pytest.raises(ValueError, match="no member of the subcohort"):
        cox(cohort, method="borgan-1")


# Repeating rows also repeats the chance surplus of cases in the subcohort.
@pytest.mark.filterwarnings("ignore:.*where a random one would hold about")
def test_counts_give_the_band_of_repeated_rows():
    data = small_cohort(tied=True).assign(count=5)
    counted = kaplan_meier(data, weights_col="count")
    repeated = kaplan_meier(data.loc[data.index.repeat(5)])
    assert_allclose(counted.confidence_band([1, 4]), repeated.confidence_band([1, 4]), atol=0.004)
    with pytest.raises(ValueError, match="worked out from rows"):
        CaseCohortCoxFitter(STRATIFIED).fit(
            *STRATIFIED.to_xy(data, "time", "event"), weights_col="count"
        )


def test_a_split_is_no_censoring_in_the_event_table(cohort):
    pieces = kaplan_meier(split_rows(cohort), entry_col="entry", id_col="id")
    pd.testing.assert_frame_equal(
        pieces.event_table, kaplan_meier(cohort, entry_col="entry").event_table
    )


def test_a_large_fit_equals_the_small_one_it_repeats(cohort):
    options = {"design": FullCohort(), "ties": "breslow", "fit": {"entry_col": "entry"}}
    large = cox(pd.concat([cohort] * 100), **options)
    small = cox(cohort, **options)
    assert_allclose(large.params_, small.params_, rtol=1e-8)
    assert_allclose(large.standard_errors_ * 10, small.standard_errors_, rtol=1e-8)
    with pytest.warns(Warning, match="'z' is heading for infinity"):
        cox(pd.concat([cohort.assign(z=cohort["z"] * (1 - cohort["event"]))] * 100), **options)


def test_the_bands_allowance_is_one_event_however_many_are_tied():
    data = pd.DataFrame({"time": [1] * 4 + [2] * 16, "event": [1] * 4 + [0] * 16})
    model = kaplan_meier(data, FullCohort(), group_col=None)._fitted.model
    assert_allclose(model.curve(0, np.array([0.5, 1.5])).event_size, [0, 1 / 16])


@pytest.mark.parametrize(
    "method", ["ipw", "ipw-debiased", "prentice", "barlow", "borgan-1", "borgan-3"]
)
def test_events_at_time_zero_are_as_any_other(wilms, method):
    rows = wilms.assign(time=wilms["time"].mask(wilms.index % 25 == 0, 0))
    options = {"method": method, "random_state": 0, "fit": {"formula": "unfavourable + age"}}
    expected = cox(rows.assign(time=rows["time"] + 1), SIMPLE, **options)
    noise = np.resize([0, 1, -1], len(rows)) * (0.1 + 0.2 - 0.3)
    options["fit"]["entry_col"] = "entry"
    for data in (rows, rows.assign(time=rows["time"] + noise), rows.assign(entry=100 * noise)):
        assert_allclose(cox(data, SIMPLE, **options).summary, expected.summary)
