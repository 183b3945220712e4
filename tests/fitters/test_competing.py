"""Competing events, against R and against literal formulas."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lifelines.exceptions import StatisticalWarning
from numpy.testing import assert_allclose
from scipy.optimize import root

import cc_survival as cc
from cc_survival.fitters.base import result_of
from cc_survival.models.competing import regression
from tests.studies import (
    STRATIFIED,
    assert_same_fit,
    competing_cohort,
    cox,
    ipw,
    kaplan_meier,
    reference,
)

DATA, R_RESULTS = reference("competing")
SUBJECT = pd.DataFrame({"x": [0.5], "z": 1, "stratum": 0})
TIMES = np.array([1.0, 2.2, 4.0])
MODELS = ["cause-specific", "fine-gray"]
FIRST_ONLY = cc.CaseCohort("subcohort", stratum_col="stratum", case_col="first")


def regress(data, design=STRATIFIED, variance=None, fit=None, **options):
    fitter = cc.CaseCohortCompetingRisksFitter(design, variance, random_state=0, **options)
    return fitter.fit(data, "time", "event", **({"formula": "x + z"} | (fit or {})))


def curves(data, design=STRATIFIED, variance=None, **fit):
    fitter = cc.CaseCohortAalenJohansenFitter(design, variance, random_state=0)
    return fitter.fit(data, "time", "event", **({"group_col": "z"} | fit))


@pytest.mark.parametrize(
    ("study", "design"), [("every_cause", STRATIFIED), ("first_cause", FIRST_ONLY)]
)
def test_curves_and_cause_specific_coefficients_match_r(study, design):
    data = DATA.assign(first=DATA["event"] == 1)
    aalen_johansen = curves(data, design, entry_col="entry")
    states = [
        aalen_johansen.predict_survival_function(R_RESULTS["times"]),
        aalen_johansen.predict(R_RESULTS["times"]),
        aalen_johansen.predict_cumulative_incidence(R_RESULTS["times"], cause=2),
    ]
    assert_allclose(np.transpose(states), R_RESULTS[study]["curves"], atol=1e-10)
    fitter = regress(data, design, fit={"entry_col": "entry", "strata": "stratum"})
    assert_allclose(fitter.params_, R_RESULTS[study]["coef"], atol=1e-7)
    assert list(fitter.summary.index) == [(1, "x"), (1, "z"), (2, "x"), (2, "z")]


@pytest.mark.parametrize(
    ("name", "groups"), [("fine_gray", None), ("fine_gray_by_group", ["z", "stratum"])]
)
def test_fine_and_gray_match_crr(name, groups):
    options = {"model": "fine-gray", "ties": "breslow", "fit": {"censoring_groups": groups}}
    fitter = regress(DATA, cc.FullCohort(), **options)
    for cause, expected in enumerate(R_RESULTS[name], start=1):
        assert_allclose(fitter.params_[cause], expected["coef"], atol=1e-7)
        assert_allclose(fitter.standard_errors_[cause], expected["se"], rtol=2e-3)
        incidence = fitter.predict_cumulative_incidence(SUBJECT, R_RESULTS["times"], cause=cause)
        assert_allclose(incidence[0], expected["incidence"], atol=1e-7)


@pytest.mark.parametrize("groups", [None, "z"])
def test_weighted_fine_and_gray_with_entry_solves_the_literal_score(groups):
    cohort = competing_cohort()
    weights = ipw(cohort.assign(event=cohort["event"] > 0))
    entry, time, event = cohort[["entry", "time", "event"]].to_numpy().T
    X = cohort[["x", "z"]].to_numpy()
    group = cohort[groups].to_numpy() if groups else np.zeros(len(cohort), dtype=int)

    def at_risk(t):
        return weights * ((entry < t) & (time >= t))

    def observed(t, code):
        fails = (event > 0) & (group == code)
        earlier = np.unique(time[fails & (time < t)])
        hazards = [
            weights @ (fails & (time == u)) / (at_risk(u) @ (group == code)) for u in earlier
        ]
        event_free = np.prod(1 - np.array(hazards))
        return at_risk(t) @ (group == code) / event_free

    observed_at_exit = np.array([observed(t, code) for t, code in zip(time, group, strict=True)])
    risk_sets = {}
    for i in np.flatnonzero(event == 1):
        had_other_cause = (event == 2) & (time < time[i])
        observed_now = np.array([observed(time[i], code) for code in (0, 1)])[group]
        carried_on = weights * had_other_cause * observed_now / observed_at_exit
        risk_sets[i] = at_risk(time[i]) + carried_on

    def score(coef):
        risk = np.exp(X @ coef)
        return sum(X[i] - (w * risk) @ X / (w @ risk) for i, w in risk_sets.items())

    options = {"entry_col": "entry", "censoring_groups": groups}
    fitter = regress(cohort, model="fine-gray", ties="breslow", fit=options)
    assert_allclose(fitter.params_[1], root(score, [0, 0], tol=1e-12).x, atol=1e-7)


@pytest.mark.parametrize("entry", [None, "entry"])
@pytest.mark.parametrize("model", [*MODELS, "curves", "censoring groups"])
def test_influences_are_the_derivatives_of_refits(model, entry):
    cohort = competing_cohort()
    if model == "curves":
        fit = result_of(curves(cohort, entry_col=entry)).of_cause()
        curve = fit.model.curve(1, TIMES)
    else:
        options = {"entry_col": entry, "strata": "stratum"}
        if model == "censoring groups":
            cohort["third"] = cohort.index % 3 * cohort["stratum"]  # one stratum has fewer
            options["censoring_groups"] = "third"
            model = "fine-gray"
        fit = result_of(regress(cohort, model=model, method="ipw-debiased", fit=options)).of_cause()
        curve = fit.model.curve(np.array([0.4, -0.2, 0.1, 0.3]), 1, TIMES)
    weights = fit.weighting.weights
    change = np.random.default_rng(0).normal(size=(len(weights), 2)) * weights[:, None]
    up = weights[:, None] + 1e-3 * change
    down = weights[:, None] + -1e-3 * change
    refits = fit.model.refit(up), fit.model.refit(down)
    assert_allclose((refits[0] - refits[1]) / 2e-3, change.T @ fit.model.influence(), atol=2e-4)
    slope = (curve.replicate(up, refits[0]) - curve.replicate(down, refits[1])) / 2e-3
    assert_allclose(curve.tangent(change), slope, atol=2e-4)
    influence = curve.adjoint(np.eye(3), len(weights))
    assert_allclose(influence.T @ change, curve.tangent(change), atol=1e-10)
    assert_allclose(
        curve.sum_of_squares(np.arange(len(weights)), weights), weights**2 @ influence**2
    )


@pytest.mark.parametrize("model", MODELS)
def test_incidences_and_survival_add_up_to_one(model):
    fitter = regress(DATA, model=model)
    incidences = [
        fitter.predict_cumulative_incidence(DATA[:5], TIMES, cause=cause) for cause in (1, 2)
    ]
    assert_allclose(sum(incidences) + fitter.predict_survival_function(DATA[:5], TIMES), 1.0)
    band = fitter.confidence_band(DATA[:5], TIMES)
    assert_allclose(band.xs("incidence", axis=1, level=1), incidences[0])
    assert (band[0]["lower"] < band[0]["incidence"]).all()
    assert (band[0]["incidence"] < band[0]["upper"]).all()
    survived = fitter.predict_survival_function(DATA[:5], TIMES).iloc[0]
    later = fitter.predict_absolute_risk(DATA[:5], TIMES[0], TIMES[2])["risk"]
    assert_allclose(later, (incidences[0].iloc[2] - incidences[0].iloc[0]) / survived)


def test_pooling_the_event_times_barely_changes_a_prediction(monkeypatch):
    fitter = regress(competing_cohort(n=1500, tied=False), cc.FullCohort())
    exact = fitter.predict_cumulative_incidence(DATA, TIMES)
    monkeypatch.setattr(regression, "_EXACT_UP_TO", 100)
    pooled = fitter.predict_cumulative_incidence(DATA, TIMES)
    assert 0 < np.abs(pooled - exact).max(axis=None) < 1e-5


@pytest.mark.parametrize("model", MODELS)
def test_one_cause_gives_the_existing_fitters(cohort, model):
    competing = regress(cohort, model=model)
    cox_fitter = cox(cohort)
    assert_same_fit(competing, cox_fitter)
    assert_allclose(
        competing.confidence_band(SUBJECT),
        1 - cox_fitter.confidence_band(SUBJECT).iloc[:, [0, 2, 1]],
        atol=5e-4,
    )
    assert_allclose(
        curves(cohort).cumulative_density_, kaplan_meier(cohort).cumulative_density_, atol=1e-12
    )
    assert_allclose(
        curves(cohort).standard_errors_, kaplan_meier(cohort).standard_errors_, rtol=1e-3
    )


@given(st.integers(0, 100), st.sampled_from(MODELS))
def test_row_order_time_units_and_labels_do_not_matter(seed, model):
    cohort = competing_cohort()
    rewritten = cohort.sample(frac=1, random_state=seed).assign(time=lambda rows: rows["time"] * 7)
    rewritten["event"] = rewritten["event"].map({0: 0, 1: "cancer", 2: "other"})
    first = regress(cohort, model=model)
    second = regress(rewritten, model=model, fit={"event_of_interest": "cancer"})
    assert_same_fit(first, second)
    assert_allclose(
        first.predict_absolute_risk(SUBJECT, 0, 3), second.predict_absolute_risk(SUBJECT, 0, 21)
    )


@pytest.mark.parametrize(
    "variance",
    [
        cc.Jackknife(),
        cc.Robust(),
        cc.Asymptotic(),
        cc.MultiplierBootstrap(150),
        cc.WacholderBootstrap(150),
    ],
)
def test_every_strategy_agrees_or_refuses_by_name(variance):
    for model in MODELS:
        if model == "fine-gray" and isinstance(variance, cc.Asymptotic):
            with pytest.raises(ValueError, match=type(variance).__name__):
                regress(DATA, variance=variance, model=model)
            continue
        fitter = regress(DATA, variance=variance, model=model)
        linearized = regress(DATA, model=model)
        assert_allclose(fitter.standard_errors_, linearized.standard_errors_, rtol=0.25)
        assert_allclose(
            fitter.confidence_band(SUBJECT, TIMES),
            linearized.confidence_band(SUBJECT, TIMES),
            atol=0.04,
        )


@pytest.mark.parametrize(
    "variance", [cc.Jackknife(), cc.HybridBootstrap(200), cc.MultiplierBootstrap(200)]
)
def test_curves_take_every_strategy(variance):
    assert_allclose(
        curves(DATA, variance=variance).confidence_band(TIMES),
        curves(DATA).confidence_band(TIMES),
        atol=0.03,
    )


def test_each_cause_may_have_its_own_formula():
    fitter = regress(DATA, fit={"formula": {1: "x", 2: "1"}})
    first_cause = cox(
        DATA.assign(case=DATA["event"] > 0, event=DATA["event"] == 1),
        cc.CaseCohort("subcohort", stratum_col="stratum", case_col="case"),
        fit={"formula": "x"},
    )
    assert_same_fit(fitter, first_cause)
    assert fitter.confidence_band(SUBJECT, TIMES).notna().all(axis=None)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: regress(DATA, fit={"event_of_interest": 3}), "3 has no events.*causes are 1, 2"),
        (lambda: curves(DATA, event_of_interest="1"), "in the same type"),
        (lambda: curves(DATA).confidence_band(cause=0), "0 is censoring"),
        (lambda: regress(DATA, fit={"formula": {1: "x"}}), "no entry for the cause 2"),
        (
            lambda: curves(DATA.assign(event=DATA["event"].replace(0, "Censored"))),
            "Write 0 for censoring",
        ),
        (lambda: cox(DATA), "use CaseCohortAalenJohansenFitter or CaseCohortCompetingRisksFitter"),
        (lambda: kaplan_meier(DATA), "use CaseCohortAalenJohansenFitter"),
        (
            lambda: cc.CaseCohortCoxFitter(STRATIFIED).fit(
                *STRATIFIED.to_xy(DATA, "time", "event")
            ),
            "CompetingRisksFitter",
        ),
    ],
)
def test_mistakes_get_a_clear_error(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_group_without_the_cause_and_a_column_without_censoring_are_warned_of():
    is_relabelled = (DATA["z"] == 1) & (DATA["event"] == 1)
    with pytest.warns(StatisticalWarning, match="Group 1 has no events"):
        curves(DATA.assign(event=DATA["event"].mask(is_relabelled, 2)), cc.FullCohort())
    with pytest.warns(StatisticalWarning, match="Nobody is censored"):
        curves(DATA.assign(event=1 + (DATA["event"] > 0)), cc.FullCohort())


def test_summaries_and_plots_name_the_causes(capsys):
    fitter = regress(DATA, model="fine-gray")
    fitter.print_summary()
    curves(DATA).print_summary()
    printed = capsys.readouterr().out
    assert "Fine and Gray's" in printed
    assert "incidence by" in printed
    assert "subdistribution" in fitter.plot(columns=["1: x"]).get_xlabel()
    ax = fitter.plot_cumulative_incidence(SUBJECT).figure.add_subplot()
    line = curves(DATA).plot(ax=ax).lines[0]
    assert line.get_ydata()[0] == 0
    assert list(fitter.wald_test().index)[-1] == "2: z"


def test_failed_assays_are_weighted_within_each_cause():
    data = competing_cohort(n=900)
    data["measured"] = (data["event"] != 2) | (data.index % 3 == 0)
    design = cc.CaseCohort("subcohort", measured_col="measured")
    weights = curves(data, design).weights_
    by_cause = weights.groupby(data["event"]).sum()
    assert_allclose(by_cause, data["event"].value_counts().sort_index())
    design.set_params(measured_model="I(event > 0)")
    with (
        pytest.warns(StatisticalWarning, match="the cases' time"),
        pytest.warns(StatisticalWarning, match="as C.event. if it holds causes"),
    ):
        curves(data, design)
    assert_allclose(curves(data, design.set_params(measured_model="C(event)")).weights_, weights)
