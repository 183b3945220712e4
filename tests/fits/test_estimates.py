"""Any smooth function of a fit and its weights has errors and bands, under any strategy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cc_survival import HybridBootstrap, Linearization, MultiplierBootstrap
from cc_survival.models.functions import SmoothFunction, coefficients, weighted_totals
from tests import literal
from tests.studies import SIMPLE, cox, ipw, kaplan_meier, sampled_rows, small_cohort

TIMES = np.array([1.0, 2.5, 4.0])
ROSTER = small_cohort(n=200).assign(entry=0.0)
ROWS = sampled_rows(ROSTER)
WEIGHTS = ipw(ROSTER, by=None)[ROWS.index]
COUNTED = np.column_stack([ROWS["z"], np.ones(len(ROWS))])


def literal_errors(function):
    influence = literal.derivatives(function, WEIGHTS)
    cells = ROWS["event"].to_numpy()
    return np.sqrt(np.diag(literal.two_phase_covariance(influence, WEIGHTS, cells)))


def mean_risk(hazard, coef, totals):
    """Average the risk at x = 0 over the cohort's z."""
    exposed = totals[0] / totals[1]
    return 1 - exposed * np.exp(-hazard * np.exp(coef[1])) - (1 - exposed) * np.exp(-hazard)


@pytest.fixture(scope="module")
def expected():
    def by_the_book(w):
        coef = literal.solve_cox(ROWS, w, lambda i: w)
        hazard = literal.breslow(ROWS, coef, w, w, TIMES)
        return mean_risk(hazard, coef, w @ COUNTED)

    return by_the_book(WEIGHTS), literal_errors(by_the_book)


@pytest.mark.parametrize(
    ("variance", "rtol"), [(Linearization(n_draws=20_000), 1e-3), (MultiplierBootstrap(2000), 0.05)]
)
def test_a_function_of_a_curve_the_coefficients_and_the_weights(expected, variance, rtol):
    fit = cox(ROSTER, SIMPLE, variance)._fitted
    hazard = fit.subjects({"x": 0, "z": 0})[0].curve_at(TIMES)
    parts = [hazard, coefficients(fit.model), weighted_totals(COUNTED, fit.weighting.weights)]
    risk = fit.estimate(SmoothFunction(mean_risk, parts))
    assert_allclose(risk.values, expected[0])
    assert_allclose(risk.standard_error(), expected[1], rtol=rtol)
    assert_allclose(risk.limits(0.05)[1], risk.values + 1.959964 * risk.standard_error())
    critical = (risk.limits(0.05, kind="equal-precision")[1] - risk.values) / risk.standard_error()
    assert (critical > 2.1).all()
    assert (critical < 2.5).all()  # between one time's and Bonferroni's


@pytest.mark.parametrize(("variance", "rtol"), [(None, 1e-4), (HybridBootstrap(2000), 0.04)])
def test_a_function_that_greenwoods_formula_does_not_reach(variance, rtol):
    def share_of_risk(hazard):
        return np.expm1(-hazard[:2]) / np.expm1(-hazard[2])

    fit = kaplan_meier(ROSTER, SIMPLE, variance, group_col=None)._fitted
    share = fit.estimate(SmoothFunction(share_of_risk, [fit.model.curve(0, TIMES)]))
    errors = literal_errors(lambda w: share_of_risk(-np.log(literal.product_limit(ROWS, w, TIMES))))
    assert_allclose(share.standard_error(), errors, rtol=rtol)
    assert_allclose(np.hstack(list(share.errors().draws())).std(axis=1), errors, rtol=0.08)
