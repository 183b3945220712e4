"""What variance strategies share: clusters, limits, refusals, and a user's strategy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from cc_survival import (
    Asymptotic,
    CaseCohort,
    CaseCohortCoxFitter,
    FullCohort,
    HybridBootstrap,
    Linearization,
    MultiplierBootstrap,
    Robust,
    VarianceStrategy,
    WacholderBootstrap,
)
from tests.studies import STRATIFIED, assert_same_fit, cox, kaplan_meier

BERNOULLI = CaseCohort("subcohort", bernoulli=True, sampling_fraction=0.4)


class UsersJackknife(VarianceStrategy):
    def __init__(self, factor=1.0):
        self.factor = factor

    def covariance(self, model, weighting, rng):
        left_out = weighting.person[:, None] == np.unique(weighting.person)
        changes = model.refit(weighting.weights[:, None] * ~left_out) - model.coef
        return self.factor * changes.T @ changes


def test_a_users_strategy_plugs_in(cohort):
    fitter = clone(CaseCohortCoxFitter(STRATIFIED, UsersJackknife(), random_state=0))
    fitter.set_params(variance__factor=4)
    fitter.fit(cohort, "time", "event", formula="x + z")
    assert_allclose(
        fitter.standard_errors_, 2 * cox(cohort, variance=Robust()).standard_errors_, rtol=0.1
    )
    pd.testing.assert_frame_equal(
        fitter.confidence_band(cohort[:1]), cox(cohort).confidence_band(cohort[:1])
    )


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda rows: cox(rows, variance=HybridBootstrap()), "HybridBootstrap.*KaplanMeier"),
        (
            lambda rows: cox(rows, FullCohort(), WacholderBootstrap()),
            "WacholderBootstrap.*CaseCohort design",
        ),
        (lambda rows: cox(rows, BERNOULLI, WacholderBootstrap()), "WacholderBootstrap.*Bernoulli"),
        (
            lambda rows: cox(rows, variance=WacholderBootstrap(), method="borgan-3"),
            "WacholderBootstrap.*borgan-3",
        ),
        (
            lambda rows: cox(rows, FullCohort(), Asymptotic(), fit={"cluster_col": "stratum"}),
            "Asymptotic.*cluster_col",
        ),
        (
            lambda rows: cox(
                rows, CaseCohort("subcohort", calibrate_to="z"), fit={"cluster_col": "stratum"}
            ),
            "cluster_col='stratum' is not justified",
        ),
        (
            lambda rows: kaplan_meier(rows, BERNOULLI, HybridBootstrap()),
            "HybridBootstrap.*Bernoulli",
        ),
        (lambda rows: kaplan_meier(rows, variance=Robust()), "Robust.*Kaplan-Meier"),
        (lambda rows: cox(rows, variance=MultiplierBootstrap(1)), "n_resamples"),
        (lambda rows: cox(rows, variance=MultiplierBootstrap(interval="bca")), "interval must be"),
    ],
)
def test_unjustified_strategies_are_refused_by_name(cohort, attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt(cohort)


@pytest.mark.parametrize("variance", [MultiplierBootstrap(10**9), Linearization(n_draws=10**9)])
def test_a_billion_resamples_are_refused(cohort, variance):
    with pytest.raises(ValueError, match="limit is 10,000,000"):
        cox(cohort, variance=variance)
    with pytest.raises(ValueError, match="limit is 10,000,000"):
        kaplan_meier(cohort, variance=HybridBootstrap(10**9))


@pytest.mark.parametrize("variance", [None, MultiplierBootstrap(8)])
def test_a_cluster_of_copies_counts_once(cohort, variance):
    design = CaseCohort("subcohort", bernoulli=True, sampling_fraction=0.4)
    twins = pd.concat([cohort, cohort]).assign(family=lambda frame: frame.index)
    options = {"design": design, "variance": variance, "ties": "breslow"}
    assert_same_fit(
        cox(twins, fit={"cluster_col": "family"}, **options), cox(cohort, **options), rtol=1e-5
    )
