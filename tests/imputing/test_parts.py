"""The parts of an imputation, each against something independent."""

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression

import cc_survival as cc
from cc_survival.checks.imputations import Disagreement, imputation_disagrees
from cc_survival.fitters.base import result_of
from cc_survival.imputing import comparison, procedure
from cc_survival.imputing.chained import ChainedEquations
from cc_survival.imputing.conditional import ConditionalModel, Tilt
from cc_survival.imputing.outcomes import CoxOutcome
from cc_survival.inputs.outcomes import RightCensored
from tests.studies import cox, small_cohort


@pytest.fixture
def rng():
    return np.random.default_rng(1)  # the cohorts have the seed 0


def fitted(model, candidate, weights, **options):
    prior = model.start(candidate, coef=np.empty(0))
    parameters = prior
    for _ in range(6):  # each fit stops within a fraction of a standard error
        parameters = model.fit(candidate, weights, parameters, prior, **options)
    return model.chances(parameters)


def equations_of(monkeypatch, data, columns, **options):
    """Return the chained equations that a fit to the whole cohort makes."""
    made = []

    def record(*arguments):
        made.append(ChainedEquations(*arguments))
        return made[-1]

    monkeypatch.setattr(procedure, "ChainedEquations", record)
    fitter = cc.CaseCohortCoxFitter(cc.FullCohort())
    with cc.config_context(checks=False):
        cc.MultiplyImputed(fitter, columns, n_imputations=2, random_state=0).fit(
            data, "time", "event", **options
        )
    return made[0]


def test_a_category_has_a_multinomial_logistic_regression(rng):
    X = rng.normal(size=(300, 2))
    level = np.argmax(X @ [[0, 1, -1], [0, 0.5, 1]] + rng.gumbel(size=(300, 3)), axis=1)
    weights = rng.exponential(size=300)
    model = ConditionalModel([Tilt(indicator, X, 1e4) for indicator in np.eye(3)[1:]])
    expected = LogisticRegression(C=1e8, tol=1e-9).fit(X, level, weights).predict_proba(X)
    assert_allclose(fitted(model, level, weights).T, expected, atol=1e-4)


def test_a_normal_number_keeps_the_unbiased_variance_of_least_squares(rng):
    X = rng.normal(size=(200, 40))
    y = np.round(2 * (0.5 * X[:, 0] + rng.normal(size=200))) / 2
    values, candidate = np.unique(y, return_inverse=True)
    with_constant = np.column_stack([np.ones(200), X])
    hat = with_constant @ np.linalg.pinv(with_constant)
    model = ConditionalModel([Tilt(values, X, 1e4)])
    chances = fitted(model, candidate, np.ones(200), lost_freedom=np.diag(hat))
    variances = values**2 @ chances - (values @ chances) ** 2
    assert variances.mean() == pytest.approx(np.sum((y - hat @ y) ** 2) / (200 - 41), rel=0.06)


def test_the_outcome_model_has_the_weighted_cox_models_hazards(rng):
    data = small_cohort(n=2000).assign(weight=rng.integers(1, 5, 2000))[
        ["time", "event", "x", "weight"]
    ]
    outcome = RightCensored(data["time"].to_numpy(), data["event"].to_numpy(bool))
    model = CoxOutcome(outcome, data["weight"].to_numpy(float), np.zeros(2000, dtype=np.intp))
    (equation,) = model.fit(data[["x"]].to_numpy(), None)
    peer = CoxPHFitter().fit(data, "time", "event", weights_col="weight")
    hazard = peer.predict_cumulative_hazard(pd.DataFrame({"x": [0.0]})).iloc[:, 0]
    assert_allclose(equation.coef, peer.params_, atol=0.02)
    assert_allclose(equation.baseline, hazard[data["time"]], rtol=0.03, atol=0.002)


def test_three_hundred_strata_cost_only_two_features(monkeypatch):
    data = small_cohort(n=8000)
    data = data.assign(x=data["x"].mask(data.index % 9 == 0), centre=data.index % 300)
    plain = equations_of(monkeypatch, data, "x", formula="x + z")
    stratified = equations_of(monkeypatch, data, "x", formula="x + z", strata="centre")
    assert stratified.features(0).shape[1] == plain.features(0).shape[1] + 2


def test_close_columns_that_are_missing_together_forget_the_chains_start(rng):
    data = small_cohort(n=800)
    data["twin"] = data["x"] + 0.35 * rng.normal(size=800)
    is_lost = data.index % 3 == 0
    data.loc[is_lost, ["x", "twin"]] = np.nan
    fitter = cc.CaseCohortCoxFitter(cc.FullCohort())
    pooled = cc.MultiplyImputed(fitter, ["x", "twin"], n_imputations=2, random_state=0)
    first, second = pooled.fit(data, "time", "event", formula="x + twin").imputed(data)
    assert first["x"][is_lost].corr(first["twin"][is_lost]) > 0.85
    assert first["x"][is_lost].corr(second["x"][is_lost]) < 0.3


def test_the_comparison_is_with_the_fit_that_weights_the_measured(monkeypatch, rng):
    data = small_cohort(n=6000)
    data["cheap"] = rng.normal(size=6000)
    data["x"] += 0.8 * data["cheap"] ** 2
    data["measured"] = rng.random(6000) < np.where(data["event"], 0.6, 0.3)
    data["x"] = data["x"].where(data["measured"])
    found = []
    monkeypatch.setattr(procedure, "imputation_disagrees", lambda _, each: found.extend(each) or [])
    chance = data.groupby("event")["measured"].transform("mean").to_numpy()
    monkeypatch.setattr(
        comparison,
        "_chance_of_measurement",
        lambda _, known, kind: (chance[known], np.empty((len(known), 0))),
    )
    fitter = cc.CaseCohortCoxFitter(cc.FullCohort())
    pooled = cc.MultiplyImputed(fitter, "x", n_imputations=10, random_state=0)
    pooled.fit(data, "time", "event", formula="x + cheap")
    weighted = cox(data, cc.TwoPhase("measured", stratum_col="event"), fit={"formula": "x + cheap"})
    assert_allclose(pooled.params_ + found[0].difference, weighted.params_, atol=0.004)


def test_a_disagreement_must_be_both_large_and_clear(cohort):
    fitter = cox(cohort)
    error = fitter.standard_errors_.to_numpy()

    def named(size, noise):
        disagreement = Disagreement("x", size * error, noise * error, np.full(2, 100.0))
        findings = imputation_disagrees(result_of(fitter), [disagreement])
        return [name for finding in findings for name in finding.columns]

    assert named(np.array([1.0, 0.3]), 0.01) == ["x"]
    assert named(np.array([1.0, 1.0]), np.array([0.5, 0.1])) == ["z"]
