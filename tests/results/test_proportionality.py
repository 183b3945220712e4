"""The test of proportional hazards under each strategy."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cc_survival as cc
from cc_survival.fitters.base import result_of
from cc_survival.models.cox.partial_likelihood import PartialLikelihood
from cc_survival.models.cox.proportionality import time_scale
from tests.studies import (
    REFERENCE,
    SIMPLE,
    STRATIFIED,
    competing_cohort,
    cox,
    reference,
    small_cohort,
)

BERNOULLI = cc.CaseCohort("subcohort", bernoulli=True, sampling_fraction=0.4)


@pytest.mark.parametrize("transform", ["rank", "km", "identity", "log"])
@pytest.mark.parametrize(
    ("name", "ties", "arguments"),
    [("plain", "efron", {}), ("entry", "breslow", {"entry_col": "entry", "strata": "stratum"})],
)
def test_a_whole_cohort_matches_cox_zph(name, ties, arguments, transform):
    data, _ = reference("competing")
    data = data.assign(event=data["event"] == 1, third=(data.index + 1) % 3)
    fit = arguments | {"formula": "x + z + C(third)"}
    fitter = cox(data, cc.FullCohort(), cc.Asymptotic(), ties=ties, fit=fit)
    expected = json.loads((REFERENCE / "zph.json").read_text())[name][transform]
    assert_allclose(fitter.proportional_hazard_test(transform)["test_statistic"], expected, 1e-5)


def test_the_jackknife_deletes_each_control_and_gives_hotellings_test():
    data = small_cohort(3, 130).assign(x=lambda rows: np.exp(0.5 * rows["x"]))
    fitter = cox(data, BERNOULLI, cc.Jackknife())
    fit = result_of(fitter)
    model = fit.model
    (scores,) = fit.trend_scores("identity")
    without_each = model.weights[:, None] * (1 - 0.999999 * np.eye(len(model.weights)))
    refitted = PartialLikelihood(model.rows, without_each).weighted_in_time(
        time_scale(model, "identity")
    )
    deleted = scores.values - refitted.score(model.refit(without_each).T).T
    linear = scores.influence() * model.weights[:, None]
    control = ~fit.sample.case
    terms = np.where(control[:, None], deleted, linear)
    assert_allclose(np.diag(fit.jointly(scores).covariance), (terms**2).sum(axis=0), rtol=0.03)
    assert ((linear**2).sum(axis=0) / (terms**2).sum(axis=0)).min() < 0.94

    precision = np.linalg.inv(terms.T @ terms)
    freedom = 8 / ((terms @ precision * terms).sum(axis=1)[control] ** 2).sum()
    test = fitter.proportional_hazard_test("identity").loc["GLOBAL"]
    assert_allclose(test["denominator df"], min(freedom, len(terms) - 1) - 1, rtol=0.15)
    df = test["denominator df"]
    assert_allclose(test["p"], stats.f.sf(test["test_statistic"] * df / (df + 1) / 2, 2, df))


@pytest.mark.parametrize("model", ["cause-specific", "fine-gray"])
@pytest.mark.parametrize("strategy", [cc.Robust(), cc.Jackknife(), cc.MultiplierBootstrap(400)])
def test_each_strategy_gives_a_variance_of_its_own(model, strategy):
    def table(variance):
        fitter = cc.CaseCohortCompetingRisksFitter(
            STRATIFIED, variance, model=model, random_state=0
        )
        return fitter.fit(
            competing_cohort(n=600), "time", "event", formula="x + z"
        ).proportional_hazard_test()

    relative = table(strategy)["test_statistic"] / table(cc.Linearization())["test_statistic"]
    assert_allclose(relative, 1, atol=0.25)
    assert np.abs(relative - 1).max() > 1e-3
    assert ("denominator df" in table(strategy)) == isinstance(strategy, cc.Jackknife)


@pytest.mark.filterwarnings("error:The test of")
def test_a_large_sample_test_of_many_terms_on_few_controls_warns():
    rng = np.random.default_rng(0)
    n = 6000
    data = pd.DataFrame(rng.normal(size=(n, 15))).add_prefix("z")
    onset = rng.exponential(150 * np.exp(-0.5 * data["z0"]))
    end = rng.uniform(2, 15, n)
    data = data.assign(time=np.minimum(onset, end), event=onset < end, subcohort=data.index < 120)
    every_column = {"formula": None}
    with pytest.warns(cc.ReliabilityWarning, match="The test of .*'GLOBAL'.*Jackknife"):
        cox(data, SIMPLE, fit=every_column).proportional_hazard_test()
    cox(data, SIMPLE, cc.Jackknife(), fit=every_column).proportional_hazard_test()
    cox(
        data.assign(subcohort=data.index < 2000), SIMPLE, fit=every_column
    ).proportional_hazard_test()
