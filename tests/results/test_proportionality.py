"""The test of proportional hazards under each strategy."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cc_survival as cc
from cc_survival.fitters.base import result_of
from cc_survival.models.cox.partial_likelihood import PartialLikelihood
from cc_survival.models.cox.proportionality import time_scale
from tests.studies import REFERENCE, STRATIFIED, competing_cohort, cox, reference, small_cohort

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


def test_the_jackknife_is_close_to_deleting_each_person():
    data = small_cohort(3, 130).assign(x=lambda rows: np.exp(0.5 * rows["x"]))
    fit = result_of(cox(data, BERNOULLI, cc.Jackknife()))
    model = fit.model
    time = time_scale(model, "identity")
    (scores,) = fit.trend_scores("identity")
    without_each = model.weights[:, None] * (1 - 0.999999 * np.eye(len(model.weights)))
    refitted = PartialLikelihood(model.rows, without_each).weighted_in_time(time)
    literal = np.linalg.norm(
        scores.values[:, None] - refitted.score(model.refit(without_each).T), axis=1
    )
    linearized = np.linalg.norm(scores.influence() * model.weights[:, None], axis=0)
    assert_allclose(np.sqrt(np.diag(fit.jointly(scores).covariance)), literal, rtol=0.04)
    assert (linearized / literal).min() < 0.93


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
