"""The jackknife, against deleting each unit and fitting again."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from cc_survival import (
    Asymptotic,
    CaseCohort,
    CaseCohortAcceleratedHazardsFitter,
    CaseCohortIntervalCoxFitter,
    FullCohort,
    Jackknife,
    Linearization,
)
from cc_survival.datasets import simulate_ding, simulate_zhou
from tests.studies import (
    SIMPLE,
    STRATIFIED,
    assert_same_fit,
    cox,
    kaplan_meier,
    sampled_rows,
    small_cohort,
    split_rows,
)

BERNOULLI = CaseCohort("subcohort", bernoulli=True, sampling_fraction=0.4)
ENTRY = {"entry_col": "entry"}


def skewed_cohort(tied=False, n=120):
    """Return a small roster with a skewed covariate, on which linearisation is far too small."""
    data = small_cohort(1, n, tied)
    return data.assign(x=np.exp(0.6 * data["x"]), site=data.index % 3, family=data.index // 3)


def changes(estimate, rows, unit_col=None):
    """Return the change in an estimate on deleting each unit, by default each row."""
    units = rows.index if unit_col is None else rows[unit_col]
    return np.array([estimate(rows[units != unit]) - estimate(rows) for unit in np.unique(units)])


@pytest.mark.parametrize(
    ("method", "tied", "fit"),
    [
        ("ipw", False, {}),
        ("ipw", True, {"strata": "site"}),
        ("ipw-debiased", False, {"strata": "site"}),
        ("ipw-debiased", True, {}),
        ("prentice", False, {}),
        ("self-prentice", True, {}),
        ("barlow", False, {}),
        ("ipw", False, {"cluster_col": "family"}),
    ],
)
def test_coefficients_against_literal_deletion(method, tied, fit):
    rows = sampled_rows(skewed_cohort(tied))

    def fitted(rows, variance=None):
        return cox(rows, BERNOULLI, variance, method=method, fit=ENTRY | fit)

    literal = changes(lambda remaining: fitted(remaining).params_, rows, fit.get("cluster_col"))
    errors = np.linalg.norm(literal, axis=0)
    assert_allclose(fitted(rows, Jackknife()).standard_errors_, errors, rtol=0.15)
    assert fitted(rows).standard_errors_["x"] < 0.65 * errors[0]


def test_a_fixed_size_sample_against_the_stratified_jackknife():
    roster = small_cohort(2, 160)
    rows = sampled_rows(roster)
    sizes = roster["stratum"].value_counts()

    def without(person):  # the cohort loses that one person, and the weights are made again
        sizes_left = sizes - (sizes.index == rows.loc[person, "stratum"])
        design = CaseCohort("subcohort", stratum_col="stratum", cohort_size=sizes_left)
        return cox(rows.drop(person), design).params_

    fitter = cox(roster, STRATIFIED, Jackknife())
    literal = np.array([without(person) - fitter.params_ for person in rows.index])
    assert_allclose(fitter.standard_errors_, np.linalg.norm(literal, axis=0), rtol=0.025)
    assert (cox(roster).standard_errors_ < 0.96 * fitter.standard_errors_).all()


@pytest.mark.parametrize("method", ["ipw", "ipw-debiased"])
def test_absolute_risk_against_literal_deletion(method):
    data = small_cohort(2, 120).assign(site=lambda frame: frame.index % 3)
    rows = sampled_rows(data)
    subject = {"x": 0.5, "z": 1, "site": 0}

    def risk(rows, variance=None):
        fitter = cox(rows, BERNOULLI, variance, method=method, fit={"strata": "site"})
        return fitter.predict_absolute_risk(subject, 0, 4).iloc[0]

    literal = np.linalg.norm(changes(lambda remaining: risk(remaining)["risk"], rows))
    assert_allclose(risk(rows, Jackknife())["se"], literal, rtol=0.04)
    assert risk(rows)["se"] < 0.92 * literal


def test_kaplan_meier_against_literal_deletion():
    rows = sampled_rows(small_cohort(n=60))

    def errors(variance):
        curves = kaplan_meier(rows, BERNOULLI, variance, group_col=None)
        return curves.standard_errors_.iloc[-1].item()

    literal = changes(
        lambda remaining: kaplan_meier(remaining, BERNOULLI, group_col=None).predict(5), rows
    )
    assert_allclose(errors(Jackknife()), np.linalg.norm(literal), rtol=0.03)
    assert errors(None) < errors(Jackknife())


def test_the_sieve_against_literal_deletion():
    data = simulate_zhou(150, random_state=0)
    rows = data[data["subcohort"] | np.isfinite(data["upper"])]
    design = CaseCohort("subcohort", bernoulli=True, sampling_fraction=0.2)

    def fitted(rows, variance):
        fitter = CaseCohortIntervalCoxFitter(design, variance, degree=2, support=(0, 1))
        return fitter.fit(rows, "lower", "upper")

    literal = np.linalg.norm(
        changes(lambda remaining: fitted(remaining, Linearization()).params_, rows)
    )
    assert_allclose(fitted(rows, Jackknife()).standard_errors_, literal, rtol=1e-4)


def test_accelerated_hazards_are_close_to_linearization_in_a_large_sample():
    trial = simulate_ding(subcohort_size=800, random_state=1)
    subject = {"z1": 1, "z2": 0.0}

    def fitted(variance):
        fitter = CaseCohortAcceleratedHazardsFitter(SIMPLE, variance, treatment="z1")
        return fitter.fit(trial, "time", "event")

    jackknife = fitted(Jackknife())
    linear = fitted(None)
    assert (jackknife.standard_errors_ / linear.standard_errors_).between(1, 1.05).all()
    assert_allclose(
        jackknife.predict_absolute_risk(subject, 0, 0.3),
        linear.predict_absolute_risk(subject, 0, 0.3),
        rtol=0.03,
    )


@pytest.mark.parametrize("size", [2, 3])
def test_tiny_strata_are_deleted_whole(size):
    data = small_cohort(n=360).assign(matched=lambda frame: frame.index // size)

    def fitted(rows, variance=None):
        return cox(rows, FullCohort(), variance, fit={"strata": "matched"})

    errors = fitted(data, Jackknife()).standard_errors_
    literal = changes(lambda remaining: fitted(remaining).params_, data, "matched")
    assert_allclose(errors, np.linalg.norm(literal, axis=0), rtol=0.04)
    assert_allclose(errors, fitted(data, Asymptotic()).standard_errors_, rtol=0.2)


def test_degrees_of_freedom_reach_intervals_p_values_and_tests():
    rows = sampled_rows(small_cohort(n=160))
    fitter = cox(rows, BERNOULLI, Jackknife(), alpha=0.1)
    degrees_of_freedom = fitter.reliability_["degrees of freedom"]
    table = fitter.summary
    deletion_changes = changes(lambda remaining: cox(remaining, BERNOULLI).params_, rows)
    squares = deletion_changes**2
    assert_allclose(
        degrees_of_freedom, 3 * squares.sum(axis=0) ** 2 / (squares**2).sum(axis=0), rtol=0.1
    )
    assert_allclose(
        table["coef upper 90%"] - table["coef"],
        stats.t.isf(0.05, degrees_of_freedom) * table["se(coef)"],
    )
    assert_allclose(table["p"], 2 * stats.t.sf(table["z"].abs(), degrees_of_freedom))
    assert_allclose(table["-log2(p)"], -np.log2(table["p"]))
    assert_allclose(fitter.wald_test()["p"], table["p"])
    joint = fitter.wald_test(["x", "z"]).iloc[0]
    leverage = (np.linalg.qr(deletion_changes)[0] ** 2).sum(axis=1)
    assert_allclose(joint["denominator df"], 8 / (leverage**2).sum(), rtol=0.1)
    assert_allclose(joint["p"], stats.f.sf(joint["test_statistic"] / 2, 2, joint["denominator df"]))


@pytest.mark.parametrize("method", ["ipw", "ipw-debiased", "prentice"])
@pytest.mark.filterwarnings("ignore:.*people are counted twice")
def test_the_same_people_written_in_other_ways(method):
    data = skewed_cohort(tied=True).assign(count=lambda frame: 1 + frame.index % 2)
    options = {"design": SIMPLE, "variance": Jackknife(), "method": method}
    whole = cox(data, fit=ENTRY, **options)
    changed = split_rows(data).assign(x=lambda frame: 1000 + frame["x"])
    pieces = cox(changed, fit=ENTRY | {"id_col": "id"}, **options)
    assert_same_fit(pieces, whole, rtol=1e-6)
    assert_allclose(
        pieces.confidence_band({"x": 1001, "z": 1}, [1, 4], kind="pointwise"),
        whole.confidence_band({"x": 1, "z": 1}, [1, 4], kind="pointwise"),
        rtol=1e-6,
    )
    counted = cox(data, ties="breslow", fit={"weights_col": "count"}, **options)
    repeated = cox(data.loc[data.index.repeat(data["count"])], ties="breslow", **options)
    assert_same_fit(counted, repeated, rtol=1e-6)
    assert_allclose(counted.summary, repeated.summary, rtol=1e-5)


def test_calibration_is_credited(wilms):
    raked = CaseCohort("subcohort", calibrate_to=["stratum", "age", "time"])
    fit = {"formula": "unfavourable + age"}
    jackknife = cox(wilms, raked, Jackknife(), fit=fit)
    ratio = jackknife.standard_errors_ / cox(wilms, raked, fit=fit).standard_errors_
    assert ratio.between(1, 1.1).all()


def test_memory_is_linear_in_the_rows():
    def peak(n):
        data = small_cohort(n=n)
        tracemalloc.start()
        cox(data, variance=Jackknife(), method="ipw-debiased", fit=ENTRY)
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    assert peak(40_000) < 12 * peak(4000)


def test_time_varying_weights_are_refused_by_name(cohort):
    with pytest.raises(ValueError, match="Jackknife.*no theory for time-varying"):
        cox(cohort, variance=Jackknife(), time_varying_weights=True)
