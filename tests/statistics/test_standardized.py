"""Standardised risks, against averages of predictions and their numerical derivatives."""

import numpy as np
import pytest
from lifelines.exceptions import StatisticalWarning
from numpy.testing import assert_allclose

import cc_survival as cc
from cc_survival.datasets import simulate_ding, simulate_zhou
from cc_survival.fitters.base import result_of
from cc_survival.statistics import (
    attributable_fraction,
    averaging,
    plot_standardized,
    standardized_contrast,
    standardized_risk,
)
from tests.fitters.test_competing import MODELS, regress
from tests.studies import SIMPLE, STRATIFIED, competing_cohort, cox, ipw

TIMES = [1.5, 4.0]


def mean_risks(fitter, frame, weights, **exposure):
    predict = getattr(fitter, "predict_cumulative_incidence", None)
    frame = frame.assign(**exposure)
    risks = predict(frame, TIMES) if predict else 1 - fitter.predict_survival_function(frame, TIMES)
    return risks.to_numpy() @ weights / weights.sum()


def fit(kind, data, design=STRATIFIED, variance=None, **options):
    if kind == "cox":
        return cox(data.assign(event=data["event"] == 1), design, variance, fit=options)
    return regress(data, design, variance, options, model=kind)


@pytest.mark.parametrize("kind", ["cox", *MODELS])
def test_the_mean_is_over_the_roster_if_it_can_be_and_otherwise_over_the_sample(kind):
    cohort = competing_cohort()
    if kind == "cox":
        cohort["event"] = cohort["event"].where(cohort["event"] == 1, 0)
    fitter = fit(kind, cohort, strata="stratum")
    weights = ipw(cohort.assign(event=cohort["event"] > 0))
    for frame, averaging_weights in (
        (cohort.assign(z=cohort["z"].where(weights > 0)), np.ones(len(cohort))),
        (cohort.assign(x=cohort["x"].where(weights > 0)), weights),
        (cohort.assign(x=cohort["x"].where(weights > 0, 0.0)), weights),
    ):
        table = standardized_risk(fitter, frame, "z", [0, 1], TIMES)
        assert_allclose(
            table["risk"],
            np.ravel([mean_risks(fitter, cohort, averaging_weights, z=z) for z in (0, 1)]),
        )
    assert table.index.names == ["value", "time"]


@pytest.mark.parametrize("kind", ["cox", *MODELS])
def test_errors_are_those_of_the_numerical_influence(kind):
    cohort = competing_cohort(n=60).assign(w=1.5)
    if kind == "cox":
        cohort["event"] = cohort["event"].where(cohort["event"] == 1, 0)

    def risks(weights):
        fitter = fit(
            kind, cohort.assign(w=weights), cc.FullCohort(), weights_col="w", formula="x + z"
        )
        return np.append(*(mean_risks(fitter, cohort, weights, z=z) for z in (0, 1)))

    weights = cohort["w"].to_numpy()
    fitter = fit(kind, cohort, cc.FullCohort(), weights_col="w")
    estimates = risks(weights)
    influence = (
        np.array([risks(weights * (1 + 1e-5 * unit)) - estimates for unit in np.eye(60)]) / 1e-5
    )
    table = standardized_risk(fitter, cohort, "z", [0, 1], TIMES)
    assert_allclose(table["se"], np.linalg.norm(influence, axis=0), rtol=1e-3)
    difference = standardized_contrast(fitter, cohort, "z", 1, 0, TIMES)
    assert_allclose(
        difference["se"], np.linalg.norm(influence[:, 2:] - influence[:, :2], axis=0), rtol=1e-3
    )
    relative = influence[:, 2:] / estimates[2:] - influence[:, :2] / estimates[:2]
    efficacy = standardized_contrast(fitter, cohort, "z", 1, 0, TIMES, scale="efficacy")
    assert_allclose(efficacy["efficacy"], 1 - estimates[2:] / estimates[:2])
    half_width = 1.959964 * np.linalg.norm(relative, axis=0)
    assert_allclose(
        efficacy["lower"], 1 - estimates[2:] / estimates[:2] * np.exp(half_width), rtol=1e-3
    )


def test_the_roster_adds_the_sampling_of_its_covariates(cohort):
    fitter = cox(cohort)
    fitted = result_of(fitter)
    subjects = fitted.subjects(cohort.assign(z=1))
    curves = [subject.curve_at(np.array([4.0])) for subject in subjects]
    survival = np.exp(-np.array([curve.values[0] for curve in curves]))
    n_slots = len(fitted.weighting.weights)
    influence = np.mean(
        [
            curve.adjoint(np.array([[alive]]), n_slots)
            for curve, alive in zip(curves, survival, strict=True)
        ],
        axis=0,
    )
    variance = fitted.weighting.noise().covariance(influence)[0, 0] + survival.var() / len(cohort)
    assert standardized_risk(fitter, cohort, "z", 1, 4.0)["se"].item() == pytest.approx(
        variance**0.5
    )


def test_the_attributable_fraction_sets_the_reference_against_what_happened(cohort):
    fitter = cox(cohort)
    ones = np.ones(len(cohort))
    expected = 1 - mean_risks(fitter, cohort, ones, z=0) / mean_risks(fitter, cohort, ones)
    assert_allclose(attributable_fraction(fitter, cohort, "z", 0, TIMES)["fraction"], expected)


def test_interval_fits_labels_and_targets_are_taken():
    cohort = simulate_zhou(600, random_state=0)
    cohort["arm"] = np.where(cohort.index % 2, "drug", "placebo")
    fitter = cc.CaseCohortIntervalCoxFitter(SIMPLE, cc.Linearization())
    X, y = SIMPLE.to_xy(cohort, lower_bound_col="lower", upper_bound_col="upper")
    fitter.fit(X, y, formula="z + arm")
    table = standardized_risk(fitter, X, "arm", ["drug", "placebo"], 0.3)
    risks = 1 - fitter.predict_survival_function(X.assign(arm="drug"), [0.3]).iloc[0]
    assert table["risk"].iloc[0] == pytest.approx(np.average(risks, weights=y["weight"]))
    assert plot_standardized(table).get_yticklabels()[1].get_text() == "drug, by 0.3"


@pytest.mark.parametrize("variance", [None, cc.Jackknife(), cc.MultiplierBootstrap(300)])
def test_bands_are_wider_than_pointwise_limits(cohort, variance):
    fitter = cox(cohort, variance=variance)
    widths = {}
    for band in (None, "exposure", "time", "both"):
        table = standardized_risk(fitter, cohort, "x", [-1, 0, 1], [1, 2, 3, 4], band=band)
        widths[band] = (table["upper"] - table["lower"]).mean()
    assert widths[None] < widths["exposure"] < widths["both"] > widths["time"] > widths[None]
    assert len(plot_standardized(table).lines) == 3
    assert len(plot_standardized(table, over="exposure").lines) == 4


def test_pooled_steps_barely_change_a_standardised_incidence(monkeypatch):
    cohort = competing_cohort(n=800, tied=False)
    fitter = regress(cohort)
    monkeypatch.setattr(averaging, "_EXACT_UP_TO", np.inf)
    exact = standardized_risk(fitter, cohort, "z", [0, 1], TIMES)
    monkeypatch.setattr(averaging, "_EXACT_UP_TO", 0)
    pooled = standardized_risk(fitter, cohort, "z", [0, 1], TIMES)
    assert 0 < (pooled - exact)["risk"].abs().max() < 1e-5
    assert_allclose(pooled["se"], exact["se"], rtol=2e-3)


def test_mistakes_get_a_clear_message(cohort):
    fitter = cox(cohort.assign(z=cohort["z"].astype(str) + "a"))
    labelled = cohort.assign(z=cohort["z"].astype(str) + "a")
    with pytest.warns(StatisticalWarning, match="the result at 9.0 rests on the model alone"):
        standardized_risk(fitter, labelled, "x", [0, 9], 3)
    for frame, exposure, value, message in (
        (labelled, "z", "2a", "unseen category '2a'"),
        (labelled, "entry", 0, "not among the model's columns"),
        (labelled.assign(x=2 * labelled["x"] + 1), "z", "1a", "not the frame that was fitted"),
        (labelled[:200], "z", "1a", "not the frame that was fitted"),
    ):
        with pytest.raises(ValueError, match=message):
            standardized_risk(fitter, frame, exposure, [value], 3)
    at_time_zero = standardized_risk(fitter, labelled, "z", ["1a"], [0, 3]).iloc[0]
    assert at_time_zero.fillna(-1).tolist() == [0, 0, -1, -1]
    trial = simulate_ding(2500, 300, random_state=1)
    accelerated = cc.CaseCohortAcceleratedHazardsFitter(SIMPLE, treatment="z1").fit(
        trial, "time", "event"
    )
    with pytest.raises(TypeError, match="CaseCohortAcceleratedHazardsFitter"):
        standardized_risk(accelerated, trial, "z1", [0, 1], 0.3)


def test_a_ratio_with_a_risk_that_no_event_informs_is_not_taken_for_no_effect():
    cohort = competing_cohort()
    cohort["event"] = (cohort["event"] == 1) & ((cohort["z"] == 0) | (cohort["time"] > 2))
    fitter = fit("cox", cohort, formula="x", strata="z")
    with pytest.warns(StatisticalWarning, match="No events inform the risk at 'z' = 1 by time 1.5"):
        table = standardized_contrast(fitter, cohort, "z", 1, 0, TIMES, scale="efficacy")
    assert table.loc[1.5].isna().all()
    assert table.loc[4.0].notna().all()


@pytest.mark.parametrize(("scale", "null"), [("difference", 0), ("ratio", 1)])
def test_the_reference_does_not_differ_from_itself(scale, null):
    cohort = competing_cohort()
    fitter = regress(cohort)
    row = standardized_contrast(fitter, cohort, "z", [0, 1], 0, 4, scale=scale).iloc[0]
    assert list(row[:4]) == [null, 0, null, null]
    assert np.isnan(row["p"])
    with pytest.raises(ValueError, match="second must be one value"):
        standardized_contrast(fitter, cohort, "z", 0, [0, 1], 4)


@pytest.mark.parametrize("placeholders", [[0], [0, -9]])
def test_placeholders_for_a_rare_covariate_are_not_averaged_over(placeholders):
    cohort = competing_cohort(n=600)
    cohort = cohort.assign(event=cohort["event"] == 1, x=(cohort["x"] > 1.6) * 1)
    fitter = fit("cox", cohort)
    sampled = ipw(cohort) > 0
    blank_x = cohort["x"].where(sampled, np.nan)
    filled_x = cohort["x"].where(sampled, np.resize(placeholders, 600))
    blank = standardized_risk(fitter, cohort.assign(x=blank_x), "z", [1], 4)
    filled = standardized_risk(fitter, cohort.assign(x=filled_x), "z", [1], 4)
    assert_allclose(filled, blank)
