"""A penalty's scale is estimated, and the errors allow for that."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cc_survival import Asymptotic, FullCohort, MultiplierBootstrap
from tests import literal
from tests.studies import SIMPLE, cox, small_cohort


@pytest.mark.parametrize("l1_ratio", [0.0, 0.1])
def test_the_errors_are_those_of_the_whole_procedure(l1_ratio):
    data = small_cohort(n=80)
    options = {"penalizer": 0.3, "l1_ratio": l1_ratio}

    def estimate(weights):
        fitter = cox(data.assign(w=weights), FullCohort(), fit={"weights_col": "w"}, **options)
        return fitter.params_

    errors = np.linalg.norm(literal.derivatives(estimate, np.ones(len(data)), 1e-4), axis=0)
    assert_allclose(cox(data, FullCohort(), **options).standard_errors_, errors, rtol=1e-4)


@pytest.mark.parametrize("method", ["ipw", "prentice"])
def test_every_strategy_allows_for_it(method):
    # With a strong effect and a heavy penalty, the scale's noise cancels much of the score's.
    rng = np.random.default_rng(0)
    data = small_cohort(n=1500)
    time = rng.exponential(np.exp(-1.5 * data["x"]))
    data = data.assign(time=time.clip(max=0.4), event=time < 0.4)
    options = {"method": method, "penalizer": 1.0, "fit": {"formula": "x"}}
    linear = cox(data, SIMPLE, **options)
    bootstrap = cox(data, SIMPLE, MultiplierBootstrap(400), **options)
    asymptotic = cox(data, SIMPLE, Asymptotic(), **options)
    assert_allclose(bootstrap.standard_errors_, linear.standard_errors_, rtol=0.1)
    model = linear._fitted.model
    fixed_scale = model.likelihood.score_influence(model.coef) @ model.bread
    error = np.sqrt(linear._fitted.weighting.noise().covariance(fixed_scale).item())
    assert (
        max(fitter.standard_errors_.item() for fitter in (linear, bootstrap, asymptotic))
        < 0.93 * error
    )
