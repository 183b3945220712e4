"""The Cox estimators, their influence and their bootstraps, against literal versions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cc_survival import CaseCohort, FullCohort, MultiplierBootstrap, WacholderBootstrap
from cc_survival.fits.estimates import IDENTITY
from cc_survival.variance.streams import Block, Stream
from cc_survival.weights.subcohort_estimators import choose_swappers
from tests import literal
from tests.studies import (
    METHODS,
    SIMPLE,
    STRATIFIED,
    cox,
    design_for,
    ipw,
    sampled_rows,
    small_cohort,
)

ENTRY = {"entry_col": "entry"}


def subcohort_weights(data):
    return 1 / data.groupby("stratum")["subcohort"].transform("mean").to_numpy()


def test_six_people_worked_by_hand():
    # The controls weigh (8 - 2) / 3 = 2. The score is 1 - 3r/(3r + 5) - 2r/(2r + 3), whose root
    # has r**2 = 15/6. The last control leaves before any event.
    rows = pd.DataFrame(
        {
            "time": [3, 2, 4, 1, 1.5],
            "event": [0, 1, 0, 1, 0],
            "x": [1, 0, 0, 1, 0],
            "subcohort": [1, 1, 1, 0, 1],
        }
    )
    fitter = cox(rows, CaseCohort("subcohort", cohort_size=8), fit={"formula": "x"})
    r = np.sqrt(15 / 6)
    assert_allclose(fitter.hazard_ratios_, r)
    hazard = fitter.predict_cumulative_hazard({"x": 0}, [0.5, 1, 2])[0]
    assert_allclose(hazard, [0, 1 / (3 * r + 5), 1 / (3 * r + 5) + 1 / (2 * r + 3)])


@pytest.mark.parametrize("tied", [False, True])
def test_barlow(tied):
    data = small_cohort(tied=tied)
    in_subcohort = data["subcohort"].to_numpy() * subcohort_weights(data)

    def weights(i):
        return np.where((data["time"] == data["time"][i]) & (data["event"] == 1), 1.0, in_subcohort)

    expected = literal.solve_cox(data, np.ones(len(data)), weights)
    assert_allclose(
        cox(data, method="barlow", ties="breslow", fit=ENTRY).params_, expected, atol=1e-8
    )


@pytest.mark.parametrize("method", ["self-prentice", "chen-lo-1", "chen-lo-2"])
def test_huangs_three_estimators_and_baselines(method):
    data = small_cohort(tied=True)
    ones = np.ones(len(data))
    weights = literal.huang_weights(data, method, ones)
    fitter = cox(data, SIMPLE, method=method, ties="breslow", fit=ENTRY)
    expected = literal.solve_cox(data, ones, lambda i: weights)
    assert_allclose(fitter.params_, expected, atol=1e-8)
    hazard = fitter.predict_cumulative_hazard({"x": 0, "z": 0}, [3.0]).iloc[0, 0]
    assert_allclose(hazard, literal.breslow(data, expected, ones, weights, 3.0))


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("varying", [False, True])
def test_borgan_3(monkeypatch, tied, varying):
    data, chosen = small_cohort(tied=tied), {}

    def recording(study, *arguments):
        swappers = choose_swappers(study, *arguments)
        rows = sampled_rows(data).index
        chosen.update({rows[i]: rows[j] for i, j in enumerate(swappers) if j >= 0})
        return swappers

    monkeypatch.setattr("cc_survival.weights.subcohort_estimators.choose_swappers", recording)
    variance = MultiplierBootstrap(2) if varying else None
    fitter = cox(
        data, STRATIFIED, variance, method="borgan-3", time_varying_weights=varying, fit=ENTRY
    )
    member, stratum = data["subcohort"].to_numpy(), data["stratum"].to_numpy()

    def weights(i):
        counted = (data["entry"] < data["time"][i]) & (data["time"] >= data["time"][i]) | (
            not varying
        )
        factor = np.bincount(stratum, counted) / np.bincount(stratum, counted & member)
        inside = member.copy()
        if not member[i]:
            inside[i] = True
            if i in chosen:
                assert member[chosen[i]] and stratum[chosen[i]] == stratum[i] and counted[chosen[i]]
                inside[chosen[i]] = False
        return inside * factor[stratum]

    assert_allclose(fitter.params_, literal.solve_cox(data, np.ones(len(data)), weights), atol=1e-8)
    if varying:
        assert len(chosen) == ((data["event"] == 1) & ~member).sum()
    else:
        assert len(set(chosen.values())) == 2


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("method", METHODS)
def test_influence_is_the_derivative_in_the_weights(method, ties):
    data = small_cohort(tied=True).assign(site=lambda d: np.arange(len(d)) % 2)
    fit = cox(
        data, design_for(method), method=method, ties=ties, fit=ENTRY | {"strata": "site"}
    )._fitted
    model, weights = fit.model, fit.weighting.weights
    direction = weights[:, None] * np.random.default_rng(1).normal(size=(len(weights), 3))
    curve, step = model.curve(np.array([0.3, -0.2]), 1, np.array([0.9, 2.0, 4.5]), 0.5), 1e-4
    moved = [weights[:, None] + sign * step * direction for sign in (1, -1)]
    coefs = [model.refit(own) for own in moved]
    assert_allclose((coefs[0] - coefs[1]) / (2 * step), direction.T @ model.influence(), atol=1e-6)
    slope = (curve.replicate(moved[0], coefs[0]) - curve.replicate(moved[1], coefs[1])) / (2 * step)
    assert_allclose(slope, curve.tangent(direction), atol=1e-6)


@pytest.mark.parametrize(
    ("method", "design"),
    [
        *(
            (method, design_for(method))
            for method in ("ipw", "prentice", "barlow", "chen-lo-1", "borgan-3")
        ),
        ("ipw", CaseCohort("subcohort", calibrate_to=["x", "time"])),
        ("ipw", CaseCohort("subcohort", bernoulli=True, sampling_fraction=0.4)),
    ],
)
def test_curve_variance_equals_that_of_the_full_influence_matrix(method, design):
    fit = cox(small_cohort(tied=True), design, method=method, fit=ENTRY)._fitted
    curve = fit.model.curve(np.array([0.3, -0.2]), 0, np.linspace(0, 5, 11))
    influence = curve.tangent(np.eye(len(fit.weighting.weights))).T
    noise = fit.weighting.noise()
    errors = fit.uncertainty.curves.errors(curve, IDENTITY)
    assert_allclose(errors.standard_error**2, np.diag(noise.covariance(influence)), atol=1e-12)
    assert_allclose(
        np.hstack(list(errors.draws())).std(axis=1), errors.standard_error, rtol=0.1, atol=1e-7
    )


@pytest.mark.parametrize("method", ["self-prentice", "chen-lo-1", "chen-lo-2"])
def test_huangs_bootstrap_one_replicate_at_a_time(method):
    data, size = small_cohort(tied=True), 6
    fitter = cox(data, SIMPLE, MultiplierBootstrap(size), method=method, ties="breslow", fit=ENTRY)
    sampled, rng = (
        data.index.isin(sampled_rows(data).index),
        Block(0, 0, size).rng(Stream.RESAMPLES),
    )
    multipliers = np.empty((len(data), size))
    multipliers[sampled] = rng.standard_exponential((sampled.sum(), size))
    multipliers[~sampled] = rng.standard_gamma((~sampled).sum(), size) / (~sampled).sum()
    curve = fitter._fitted.subjects({"x": 0, "z": 0})[0].curve_at(np.array([3.0]))
    hazards = next(fitter._fitted.uncertainty.curves.replicates(curve))[0]
    for own, coef, hazard in zip(
        multipliers.T, fitter.bootstrap_params_.to_numpy(), hazards, strict=True
    ):
        weights = literal.huang_weights(data, method, own)
        expected = literal.solve_cox(data, own, lambda i, weights=weights: weights)
        assert_allclose(coef, expected, atol=2e-6)
        assert_allclose(hazard, literal.breslow(data, expected, own, weights, 3.0), rtol=1e-5)


def test_wacholder_keeps_the_numbers_of_cases(cohort):
    fit = cox(cohort, SIMPLE, WacholderBootstrap(4), method="self-prentice")._fitted
    sample, weights = (
        fit.weighting.sample,
        fit.uncertainty.curves.draw(np.random.default_rng(0), 20),
    )
    in_subcohort, as_event = (
        weights[: len(sample)] * cohort["subcohort"].mean(),
        weights[len(sample) :],
    )
    assert_allclose(as_event.sum(axis=0), cohort["event"].sum())
    assert_allclose(in_subcohort.sum(axis=0), cohort["subcohort"].sum())
    assert_allclose(
        in_subcohort[sample.case].sum(axis=0), (cohort["event"] * cohort["subcohort"]).sum()
    )
    assert (in_subcohort[sample.case] <= as_event + 1e-9).all()
    assert in_subcohort[~sample.member].any()


def test_linearization_is_phase_one_plus_phase_two(cohort):
    fitter, rows = cox(cohort), sampled_rows(cohort)
    weights = ipw(cohort)[rows.index]
    influence = fitter.compute_residuals(kind="delta_beta").div(weights, axis=0)
    phase_two = 0
    for _, controls in influence[rows["event"] == 0].groupby(rows["stratum"]):
        weight = ipw(cohort)[controls.index[0]]
        phase_two += len(controls) * weight * (weight - 1) * controls.var()
    total = weights @ influence**2 + phase_two
    assert_allclose(fitter.standard_errors_**2, total, rtol=2e-3)
    assert_allclose(fitter.sampling_share_ * fitter.standard_errors_**2, phase_two)
    assert (cox(cohort, FullCohort()).sampling_share_ == 0).all()


def test_events_with_no_member_at_risk_are_left_out(cohort):
    late = pd.DataFrame({"time": [8, 9], "event": 1, "x": [1.0, -2.0], "z": 1, "subcohort": False})
    with pytest.warns(Warning, match="2 events have no subcohort member at risk"):
        fitter = cox(pd.concat([cohort, late]), SIMPLE, method="self-prentice")
    assert_allclose(fitter.params_, cox(cohort, SIMPLE, method="self-prentice").params_)
    assert np.isfinite(fitter.baseline_cumulative_hazard_).all().all()
