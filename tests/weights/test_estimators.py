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
    assert_same_fit,
    cox,
    design_for,
    ipw,
    sampled_rows,
    small_cohort,
    split_rows,
)

ENTRY = {"entry_col": "entry"}
BY_PERSON = {"entry_col": "entry", "id_col": "id"}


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
    data = small_cohort(tied=tied)
    swapper_of = {}

    def recording(study, *arguments):
        swappers = choose_swappers(study, *arguments)
        rows = sampled_rows(data).index
        swapper_of.update({rows[i]: rows[j] for i, j in enumerate(swappers) if j >= 0})
        return swappers

    monkeypatch.setattr("cc_survival.weights.subcohort_estimators.choose_swappers", recording)
    variance = MultiplierBootstrap(2) if varying else None
    fitter = cox(
        data, STRATIFIED, variance, method="borgan-3", time_varying_weights=varying, fit=ENTRY
    )
    member = data["subcohort"].to_numpy()
    stratum = data["stratum"].to_numpy()

    def weights(i):
        at_risk = (data["entry"] < data["time"][i]) & (data["time"] >= data["time"][i])
        counted = at_risk if varying else np.ones(len(data), dtype=bool)
        factor = np.bincount(stratum, counted) / np.bincount(stratum, counted & member)
        inside = member.copy()
        if not member[i]:
            inside[i] = True
            if i in swapper_of:
                assert member[swapper_of[i]]
                assert stratum[swapper_of[i]] == stratum[i]
                assert counted[swapper_of[i]]
                inside[swapper_of[i]] = False
        return inside * factor[stratum]

    assert_allclose(fitter.params_, literal.solve_cox(data, np.ones(len(data)), weights), atol=1e-8)
    if varying:
        assert len(swapper_of) == ((data["event"] == 1) & ~member).sum()
    else:
        assert len(set(swapper_of.values())) == 2


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("method", METHODS)
def test_influence_is_the_derivative_in_the_weights(method, ties):
    data = small_cohort(tied=True).assign(site=lambda frame: np.arange(len(frame)) % 2)
    options = ENTRY | {"strata": "site"}
    fit = cox(data, design_for(method), method=method, ties=ties, fit=options)._fitted
    model = fit.model
    weights = fit.weighting.weights
    direction = weights[:, None] * np.random.default_rng(1).normal(size=(len(weights), 3))
    curve = model.curve(np.array([0.3, -0.2]), 1, np.array([0.9, 2.0, 4.5]), 0.5)
    step = 1e-4
    moved = [weights[:, None] + sign * step * direction for sign in (1, -1)]
    coefs = [model.refit(moved_weights) for moved_weights in moved]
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
    data = small_cohort(tied=True)
    n_resamples = 6
    fitter = cox(
        data, SIMPLE, MultiplierBootstrap(n_resamples), method=method, ties="breslow", fit=ENTRY
    )
    sampled = data.index.isin(sampled_rows(data).index)
    rng = Block(0, 0, n_resamples).rng(Stream.RESAMPLES)
    multipliers = np.empty((len(data), n_resamples))
    multipliers[sampled] = rng.standard_exponential((sampled.sum(), n_resamples))
    multipliers[~sampled] = rng.standard_gamma((~sampled).sum(), n_resamples) / (~sampled).sum()
    curve = fitter._fitted.subjects({"x": 0, "z": 0})[0].curve_at(np.array([3.0]))
    hazards = next(fitter._fitted.uncertainty.curves.replicates(curve))[0]
    for replicate, coef, hazard in zip(
        multipliers.T, fitter.bootstrap_params_.to_numpy(), hazards, strict=True
    ):
        weights = literal.huang_weights(data, method, replicate)
        expected = literal.solve_cox(data, replicate, lambda i, weights=weights: weights)
        assert_allclose(coef, expected, atol=2e-6)
        assert_allclose(hazard, literal.breslow(data, expected, replicate, weights, 3.0), rtol=1e-5)


def test_wacholder_keeps_the_numbers_of_cases(cohort):
    fit = cox(cohort, SIMPLE, WacholderBootstrap(4), method="self-prentice")._fitted
    sample = fit.weighting.sample
    weights = fit.uncertainty.curves.draw(np.random.default_rng(0), 20)
    in_subcohort = weights[: len(sample)] * cohort["subcohort"].mean()
    as_event = weights[len(sample) :]
    assert_allclose(as_event.sum(axis=0), cohort["event"].sum())
    assert_allclose(in_subcohort.sum(axis=0), cohort["subcohort"].sum())
    assert_allclose(
        in_subcohort[sample.case].sum(axis=0), (cohort["event"] * cohort["subcohort"]).sum()
    )
    assert (in_subcohort[sample.case] <= as_event + 1e-9).all()
    assert in_subcohort[~sample.member].any()


def test_linearization_is_phase_one_plus_phase_two(cohort):
    fitter = cox(cohort)
    rows = sampled_rows(cohort)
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


@pytest.mark.parametrize("method", ["prentice", "self-prentice", "barlow", "borgan-1", "borgan-3"])
def test_an_outside_case_needs_only_its_last_row(cohort, method):
    rows = split_rows(cohort).assign(x=lambda frame: frame["x"] + frame["entry"])
    earlier = (
        ~rows["subcohort"] & (rows["event"] == 0) & rows["id"].isin(rows["id"][rows["event"] == 1])
    )
    expected = cox(rows, SIMPLE, method=method, fit=BY_PERSON)
    assert_same_fit(cox(rows[~earlier], SIMPLE, method=method, fit=BY_PERSON), expected)
    assert_same_fit(
        cox(rows.assign(x=rows["x"].mask(earlier)), SIMPLE, method=method, fit=BY_PERSON), expected
    )
    with pytest.warns(Warning, match="needs each case's whole follow-up"):
        cox(rows[~earlier], SIMPLE, fit=BY_PERSON)
