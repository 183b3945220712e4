"""Fine and Gray's model where entry or censoring follows a covariate, and its jackknife."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr

import cc_survival as cc
from cc_survival.fitters.base import result_of
from tests.studies import STRATIFIED, competing_cohort

TRUTH = 0.5


def dependent_cohort(kind, n=16_000, strength=1.0):
    """Return a cohort that follows Fine and Gray's model, and the `entry_col` of its fit."""
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, n))
    first = 60 * np.sqrt(rng.exponential(2 * np.exp(-TRUTH * x - 0.3 * z)))
    time = np.where(first < 50, first, 25 * rng.weibull(2, n))
    if kind == "entry":
        entry = 30 * ndtr(0.5 * strength * x + rng.normal(size=n))
        end = entry + rng.uniform(5, 15, n)
    else:
        entry = np.zeros(n)
        end = rng.exponential(30 * np.exp(-0.5 * strength * x)).clip(max=49)
    cause = np.where(first < 50, 1, 2) * (time < end)
    data = pd.DataFrame(
        {"x": x, "z": z, "entry": entry, "time": np.minimum(time, end), "event": cause}
    )
    data["band"] = pd.qcut(x, 16, labels=False)
    return data[time > entry]


def fine_gray(data, design=None, variance=None, method="ipw", **fit):
    fitter = cc.CaseCohortCompetingRisksFitter(
        design or cc.FullCohort(), variance, model="fine-gray", method=method
    )
    return fitter.fit(data, "time", "event", formula="x + z", entry_col="entry", **fit)


@pytest.mark.parametrize("kind", ["entry", "censoring"])
def test_dependent_observation_is_sized_named_and_mended(kind):
    data = dependent_cohort(kind)
    with pytest.warns(cc.DataWarning, match="coefficient of 'x' by about.*censoring_groups="):
        plain = fine_gray(data)
    assert plain.findings_["columns"].map(list).tolist() == [["x"]]
    grouped = fine_gray(data, censoring_groups="band")
    error = grouped.standard_errors_[1, "x"]
    assert abs(plain.params_[1, "x"] - TRUTH) > 2 * error > abs(grouped.params_[1, "x"] - TRUTH)
    shift = plain.params_[1, "x"] - grouped.params_[1, "x"]
    assert_allclose(result_of(plain).bias_from_observation().values[0], shift, rtol=0.3)
    cc.CaseCohortCompetingRisksFitter(cc.FullCohort()).fit(
        data, "time", "event", formula="x + z", entry_col="entry"
    )


def test_a_clear_dependence_that_moves_no_coefficient_gives_no_warning():
    data = dependent_cohort("entry", strength=0.1)
    few_competing = data["event"].mask((data["event"] == 2) & (data.index % 8 > 0), 0)
    fit = result_of(fine_gray(data.assign(event=few_competing)))
    bias = fit.bias_from_observation()
    assert abs(bias.values[0]) > 4 * np.sqrt(bias.covariance[0, 0])
    assert not fit.findings


def test_censoring_groups_are_refused_where_they_have_no_use():
    with pytest.raises(ValueError, match="censoring_groups is for model='fine-gray'"):
        cc.CaseCohortCompetingRisksFitter(STRATIFIED).fit(
            competing_cohort(), "time", "event", formula="x", censoring_groups="z"
        )


@pytest.mark.parametrize("groups", [None, "z"])
def test_the_jackknife_is_close_to_deleting_each_person(groups):
    data = competing_cohort(n=110, tied=False).assign(x=lambda rows: np.exp(0.5 * rows["x"]))
    design = cc.CaseCohort("subcohort", bernoulli=True, sampling_fraction=0.4)
    with cc.config_context(checks=False):
        fit = result_of(fine_gray(data, design, cc.Jackknife(), censoring_groups=groups))
    weights = fit.weighting.weights
    changes = fit.model.coef - fit.model.refit(
        weights[:, None] * (1 - 0.999999 * np.eye(len(weights)))
    )
    literal = np.linalg.norm(changes, axis=0)
    linearized = np.linalg.norm(fit.model.influence() * weights[:, None], axis=0)
    assert_allclose(np.sqrt(np.diag(fit.uncertainty.covariance)), literal, rtol=0.025)
    assert (linearized / literal).max() < 0.96
