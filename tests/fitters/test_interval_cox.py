"""The Cox fitter for interval-censored times, against its paper's likelihood."""

import numpy as np
import pandas as pd
import pytest
from lifelines.datasets import load_diabetes
from lifelines.exceptions import ConvergenceWarning
from numpy.testing import assert_allclose
from scipy.interpolate import BPoly
from scipy.optimize import approx_fprime, minimize

from cc_survival import (
    CaseCohort,
    CaseCohortIntervalCoxFitter,
    FullCohort,
    Linearization,
    MultiplierBootstrap,
    TwoPhase,
)
from cc_survival.datasets import simulate_zhou
from tests.studies import SIMPLE, assert_same_fit

BERNOULLI = CaseCohort("subcohort", sampling_fraction=0.2, bernoulli=True)


def sieve(data, design=SIMPLE, variance=None, **options):
    fitter = CaseCohortIntervalCoxFitter(
        design, variance or Linearization(), **({"degree": 3, "random_state": 0} | options)
    )
    return fitter.fit(data, "lower", "upper", formula="z")


@pytest.fixture
def visits():
    return simulate_zhou(800, random_state=1)


def literal_likelihood(data, weights, support):
    """Return the paper's likelihood as a function of the coefficient and the increments."""
    data = data[weights > 0]
    weights = weights[weights > 0]
    lower = data["lower"].to_numpy()
    upper = data["upper"].to_numpy()
    z = data["z"].to_numpy()

    def log_likelihood(point):
        hazard = BPoly(np.cumsum(point[1:])[:, None], support)
        risk = np.exp(point[0] * z)
        survival_at_lower = np.where(
            lower == 0, 1.0, np.exp(-hazard(np.maximum(lower, support[0])) * risk)
        )
        survival_at_upper = np.where(
            np.isinf(upper), 0.0, np.exp(-hazard(np.minimum(upper, support[1])) * risk)
        )
        density = hazard.derivative()(lower) * risk * survival_at_lower
        likelihood = np.where(lower == upper, density, survival_at_lower - survival_at_upper)
        return weights @ np.log(np.maximum(likelihood, 1e-300))

    return log_likelihood


def study(name):
    if name == "diabetes":  # real data, most of it exact times
        data = load_diabetes().rename(columns={"left": "lower", "right": "upper"})
        return data.assign(z=data["gender"] == "male"), FullCohort(), np.ones(len(data))
    data = simulate_zhou(800, random_state=2)
    if name == "current status":
        rng = np.random.default_rng(0)
        visit = rng.uniform(0.2, 1.5, 800)
        failure = np.sqrt(rng.exponential(5 * np.exp(-0.7 * data["z"])))
        data = data.assign(
            lower=visit * (failure > visit), upper=np.where(failure > visit, np.inf, visit)
        )
    return data, BERNOULLI, np.where(np.isfinite(data["upper"]), 1, data["subcohort"] / 0.2)


@pytest.mark.filterwarnings("ignore:The baseline of this degree")
@pytest.mark.parametrize("degree", [3, 6])
@pytest.mark.parametrize("name", ["visits", "current status", "diabetes"])
def test_the_optimum_against_a_general_optimiser_and_its_conditions(name, degree):
    data, design, weights = study(name)
    fitter = sieve(data, design, degree=degree)
    log_likelihood = literal_likelihood(data, weights, fitter.support_)
    at_zero = fitter.predict_partial_hazard({"z": 0}).item()
    point = np.append(fitter.params_, np.diff(fitter.bernstein_coefficients_ * at_zero, prepend=0))
    assert_allclose(log_likelihood(point), fitter.log_likelihood_)
    assert_allclose(fitter.AIC_, 2 * (degree + 2) - 2 * log_likelihood(point))
    assert_allclose(fitter.score(data), log_likelihood(point) / weights.sum())
    bounds = [(None, None)] + [(0, None)] * (degree + 1)
    best = minimize(
        lambda p: -log_likelihood(p),
        np.full(len(point), 0.05),
        method="SLSQP",
        bounds=bounds,
        options={"ftol": 1e-12, "maxiter": 500},
    )
    assert -best.fun <= fitter.log_likelihood_ + 1e-7
    assert_allclose(best.x[0], point[0], atol=1e-4)
    gradient = approx_fprime(point, log_likelihood, 1e-9)
    assert np.abs(gradient[point != 0]).max() < 0.02
    assert (gradient[point == 0] < 0.02).all()


@pytest.mark.filterwarnings("ignore:The baseline of this degree")
@pytest.mark.parametrize("name", ["visits", "diabetes"])
def test_derivatives_and_influence_against_finite_differences(name):
    data, design, _ = study(name)
    model = sieve(data, design)._fitted.model
    likelihood = model.likelihood
    weights = model.weights[None]
    point = model.point + 0.02
    gradients, informations = likelihood.derivatives(point[None], weights)
    gradient = approx_fprime(point, lambda p: likelihood.value(p[None], weights)[0])
    assert_allclose(gradients[0], gradient, rtol=1e-4, atol=1e-3)
    hessian = approx_fprime(point, lambda p: likelihood.derivatives(p[None], weights)[0][0])
    assert_allclose(-informations[0], hessian, rtol=1e-4, atol=1e-3)
    direction = weights.T * np.random.default_rng(0).normal(size=(weights.size, 6))
    refits = [model.refit(weights.T + sign * 1e-4 * direction) for sign in (1, -1)]
    assert_allclose(
        (refits[0] - refits[1])[:, :1] / 2e-4, direction.T @ model.influence(), atol=1e-5
    )
    curve = model.curve(np.array([0.5]), 0, model.grid[::50])
    slope = (curve.replicate(direction, refits[0]) - curve.replicate(direction, refits[1])) / 2e-4
    assert_allclose(slope, curve.tangent(direction), atol=1e-4)


def test_replicates_solved_in_a_block_equal_those_solved_alone(visits):
    fit = sieve(visits)._fitted
    weights = fit.weighting.multiplier_weights(np.random.default_rng(0), 12)
    one_at_a_time = np.vstack([fit.model.refit(weights[:, [column]]) for column in range(12)])
    assert_allclose(fit.model.refit(weights), one_at_a_time, atol=1e-7)
    assert (one_at_a_time[:, 1:] == 0).any()


def test_a_tiny_interval_acts_as_an_exact_time(visits):
    case = np.isfinite(visits["upper"])
    exact = visits.assign(lower=visits["upper"].where(case, visits["lower"]))
    assert_same_fit(
        sieve(exact.assign(upper=exact["upper"] * (1 + 1e-14))), sieve(exact), rtol=1e-6
    )


def test_open_ends_call_styles_and_designs_agree(visits):
    expected = sieve(visits)
    assert_same_fit(
        sieve(visits.replace({"lower": {0: np.nan}, "upper": {np.inf: np.nan}})), expected
    )
    fitter = CaseCohortIntervalCoxFitter(SIMPLE, Linearization(), degree=3)
    assert_same_fit(
        fitter.fit(*SIMPLE.to_xy(visits, lower_bound_col="lower", upper_bound_col="upper")),
        expected,
    )
    assert_same_fit(
        fitter.fit_interval_censoring(df=visits, lower_bound_col="lower", upper_bound_col="upper"),
        expected,
    )
    visits["case"] = np.isfinite(visits["upper"])
    visits["sampled"] = visits["case"] | visits["subcohort"]
    assert_same_fit(sieve(visits, TwoPhase("sampled", stratum_col="case")), expected)
    assert_allclose(
        sieve(visits, variance=MultiplierBootstrap(500)).standard_errors_,
        expected.standard_errors_,
        rtol=0.12,
    )


def test_aic_chooses_the_degree(visits):
    fitter = sieve(visits, degree="aic", knots=0)
    assert list(fitter.aic_table_.index) == [3, 4, 5, 6, 7, 8]
    assert fitter.degree_ == fitter.aic_table_["AIC"].idxmin()
    assert_allclose(
        sieve(visits, degree=[7, 5]).aic_table_["AIC"], fitter.aic_table_.loc[[5, 7], "AIC"]
    )


def test_a_chosen_degree_widens_the_band_a_little(visits):
    chosen = sieve(visits, degree="aic", knots=0)
    chosen_band = chosen.confidence_band({"z": 0})[0]
    fixed_band = sieve(visits, degree=chosen.degree_).confidence_band({"z": 0})[0]
    chosen_width = chosen_band["upper"] - chosen_band["lower"]
    fixed_width = fixed_band["upper"] - fixed_band["lower"]
    assert_allclose(chosen_width / fixed_width, 1.035, atol=0.015)


def test_predictions_stay_within_the_support(visits):
    fitter = sieve(visits)
    subject = pd.DataFrame({"z": [3.0]})
    start, end = fitter.support_
    assert_allclose(
        fitter.predict_survival_function(subject, [0, fitter.predict_median(subject)])[0], [1, 0.5]
    )
    assert fitter.predict_survival_function(subject, conditional_after=[0.4]).index[-1] <= end - 0.4
    with pytest.raises(ValueError, match="past the support"):
        fitter.predict_survival_function(subject, [end * 1.01])
    with pytest.raises(ValueError, match="past the"):
        fitter.confidence_band(subject, [end * 1.01])
    with pytest.warns(Warning, match="before the support"):
        fitter.predict_survival_function(subject, [start / 2])


def test_separation_is_named(visits):
    with pytest.warns(ConvergenceWarning, match="'z'"):
        sieve(visits.assign(z=np.isinf(visits["upper"]) & (visits["z"] < 0)))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"lower": lambda data: data["lower"] + 0.5}, {}, "are reversed"),
        ({"lower": lambda data: data["lower"] - 0.1}, {}, "'lower' has negative times"),
        ({"upper": np.inf}, {}, "no cases"),
        (
            {"lower": np.nan, "upper": lambda data: data["upper"].replace(np.inf, np.nan)},
            {},
            "both missing",
        ),
        (
            {
                "lower": lambda data: np.floor(data["lower"] * 3),
                "upper": lambda data: np.ceil(data["upper"] * 3),
            },
            {},
            "3 distinct visit times, too few for degree 3",
        ),
        ({}, {"degree": "bic"}, "degree"),
        ({}, {"knots": "many"}, "knots, unless"),
        ({}, {"knots": -1}, "knots, unless"),
        ({}, {"knots": [0.2, 50]}, "knots must lie among the visits"),
        ({}, {"support": (0, 0.5)}, "hold every visit"),
    ],
)
def test_bad_input(visits, change, options, message):
    with pytest.raises(ValueError, match=message):
        sieve(visits.assign(**change), **options)
