"""What must not change a fit: row order, units, and how the same people are written down."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.base import clone

from cc_survival import (
    Asymptotic,
    CaseCohort,
    CaseCohortAcceleratedHazardsFitter,
    CaseCohortIntervalCoxFitter,
    FullCohort,
    Linearization,
    MultiplierBootstrap,
)
from cc_survival.datasets import simulate_ding, simulate_zhou
from tests.studies import (
    METHODS,
    SIMPLE,
    STRATIFIED,
    assert_same_fit,
    cox,
    design_for,
    kaplan_meier,
    small_cohort,
    split_rows,
)

seeds = st.integers(0, 200)
units = st.sampled_from([1e-6, 0.01, 365.25, 1e7])
unrandomised = st.sampled_from([method for method in METHODS if method != "borgan-3"])
ENTRY = {"entry_col": "entry"}


@given(seeds, unrandomised, units, units)
def test_cox_ignores_row_order_and_units(seed, method, time_unit, x_unit):
    data = small_cohort(seed, tied=seed % 2)
    changed = data.sample(frac=1, random_state=seed)
    changed = changed.assign(
        time=data["time"] * time_unit,
        entry=data["entry"] * time_unit,
        x=(data["x"] + 1000) * x_unit,
    )
    original = cox(data, design_for(method), method=method, fit=ENTRY)
    rewritten = cox(changed, design_for(method), method=method, fit=ENTRY)
    assert_allclose(rewritten.params_ * [x_unit, 1], original.params_, rtol=1e-6)
    assert_allclose(rewritten.standard_errors_ * [x_unit, 1], original.standard_errors_, rtol=1e-6)
    assert_allclose(
        rewritten.confidence_band(changed.loc[[0]], [3 * time_unit], kind="pointwise"),
        original.confidence_band(data.loc[[0]], [3], kind="pointwise"),
        rtol=1e-6,
    )


# Copied rows are not independent draws, so the tests of the design would reject them.
@pytest.mark.filterwarnings("ignore::cc_survival.DesignWarning")
@given(seeds, unrandomised, st.sampled_from([None, Asymptotic()]))
def test_whole_number_weights_equal_repeated_rows(seed, method, variance):
    data = small_cohort(seed, tied=True)
    data["count"] = np.random.default_rng(seed).integers(1, 4, len(data))
    repeated = data.loc[data.index.repeat(data["count"])]
    options = {
        "design": design_for(method),
        "variance": variance,
        "method": method,
        "ties": "breslow",
    }
    assert_same_fit(cox(data, fit={"weights_col": "count"}, **options), cox(repeated, **options))
    assert_allclose(
        kaplan_meier(data, weights_col="count").confidence_interval_,
        kaplan_meier(repeated).confidence_interval_,
    )


@given(
    seeds, st.sampled_from(METHODS), st.sampled_from([None, Asymptotic(), MultiplierBootstrap(8)])
)
def test_splitting_rows_changes_nothing(seed, method, variance):
    data = small_cohort(seed)
    options = {"design": design_for(method), "variance": variance, "method": method}
    whole = cox(data, fit=ENTRY, **options)
    pieces = cox(split_rows(data, seed), fit=ENTRY | {"id_col": "id"}, **options)
    assert_same_fit(pieces, whole, rtol=1e-6)
    assert_allclose(
        pieces.confidence_band(data[:1], [1, 4]), whole.confidence_band(data[:1], [1, 4]), rtol=1e-6
    )


@pytest.mark.parametrize("scoring", ["log_likelihood", "concordance_index"])
@pytest.mark.parametrize("method", METHODS)
def test_splitting_rows_changes_no_score(cohort, method, scoring):
    options = {"design": design_for(method), "method": method}
    pieces = split_rows(cohort)
    assert_allclose(
        cox(pieces, fit=ENTRY | {"id_col": "id"}, **options).score(pieces, scoring),
        cox(cohort, fit=ENTRY, **options).score(cohort, scoring),
    )


def test_without_the_cases_earlier_rows_the_concordance_compares_with_the_subcohort(cohort):
    pieces = split_rows(cohort).query("subcohort or event == 1")
    design = CaseCohort("subcohort", cohort_size=len(cohort))
    fitter = cox(pieces, design, method="prentice", fit=ENTRY | {"id_col": "id"})
    time = cohort["time"].to_numpy()
    risk = fitter.predict(cohort)
    pairs = (time > time[:, None]) & (cohort["entry"].to_numpy() < time[:, None])
    pairs = pairs * np.outer(cohort["event"], cohort["subcohort"])
    expected = np.average(risk[:, None] > risk, weights=pairs)
    assert_allclose(fitter.score(pieces, "concordance_index"), expected)


@pytest.mark.parametrize("method", ["borgan-1", "borgan-2", "borgan-3"])
def test_splitting_rows_changes_nothing_with_time_varying_weights(cohort, method):
    options = {"variance": MultiplierBootstrap(8), "method": method, "time_varying_weights": True}
    pieces = cox(split_rows(cohort), fit=ENTRY | {"id_col": "id"}, **options)
    assert_same_fit(pieces, cox(cohort, fit=ENTRY, **options), rtol=1e-6)


@given(seeds, units)
def test_kaplan_meier_ignores_order_units_and_splits(seed, unit):
    data = small_cohort(seed)
    pieces = split_rows(data, seed)
    pieces[["entry", "time"]] *= unit
    original = kaplan_meier(data, **ENTRY)
    rewritten = kaplan_meier(pieces, id_col="id", **ENTRY)
    times = np.array([1.0, 2.5, 4.0])
    assert_allclose(
        rewritten.confidence_band(times * unit, kind="pointwise"),
        original.confidence_band(times, kind="pointwise"),
    )


@given(seeds, units, units)
def test_sieve_ignores_row_order_and_units(seed, time_unit, z_unit):
    data = simulate_zhou(600, random_state=seed)
    changed = (data * [time_unit, time_unit, z_unit, 1]).sample(frac=1, random_state=seed)
    fitter = CaseCohortIntervalCoxFitter(SIMPLE, Linearization(), degree=4)
    original = clone(fitter).fit(data, "lower", "upper")
    rewritten = clone(fitter).fit(changed, "lower", "upper")
    assert_allclose(rewritten.params_ * z_unit, original.params_, rtol=1e-5)
    assert_allclose(rewritten.standard_errors_ * z_unit, original.standard_errors_, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:.*several roots")
@given(st.integers(0, 5), units, units)
def test_accelerated_hazards_ignores_row_order_and_units(seed, time_unit, z_unit):
    data = simulate_ding(subcohort_size=900, random_state=seed)
    changed = (data * [time_unit, 1, 1, z_unit, 1]).sample(frac=1, random_state=seed)
    fitter = CaseCohortAcceleratedHazardsFitter(SIMPLE, treatment="z1")
    original = clone(fitter).fit(data, "time", "event")
    rewritten = clone(fitter).fit(changed, "time", "event")
    assert_allclose(rewritten.params_ * [1, z_unit], original.params_, rtol=1e-6)
    assert_allclose(rewritten.standard_errors_ * [1, z_unit], original.standard_errors_, rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_subcohort_of_everyone_is_the_whole_cohort(cohort, method):
    everyone = cohort.assign(subcohort=True)
    design = CaseCohort("subcohort", cohort_size=len(cohort))
    assert_same_fit(cox(everyone, design, method=method), cox(cohort, FullCohort()))


def test_fitting_leaves_the_users_frame_alone(cohort):
    cohort["label"] = np.where(cohort["z"], " b", "a")
    before = cohort.copy()
    fitter = cox(cohort, FullCohort(), fit={"formula": "x + label", "entry_col": "entry"})
    curves = fitter.confidence_band(cohort[:1])
    kaplan_meier(cohort, STRATIFIED).confidence_band()
    pd.testing.assert_frame_equal(cohort, before)
    cohort.loc[:, ["x", "time", "entry"]] = 0.0
    pd.testing.assert_frame_equal(fitter.confidence_band(before[:1]), curves)
