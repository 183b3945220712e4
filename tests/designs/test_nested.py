"""Nested case-control designs, against R's clogit, literal formulas and repeated draws."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lifelines.exceptions import StatisticalWarning
from numpy.testing import assert_allclose
from sklearn import clone
from sklearn.model_selection import cross_validate

import cc_survival as cc
from cc_survival import metrics
from cc_survival.fitters.base import result_of
from cc_survival.model_selection import CaseCohortKFold
from cc_survival.planning import compare_designs, draw_nested_case_control
from tests.studies import (
    REFERENCE,
    SIMPLE,
    assert_same_fit,
    cox,
    kaplan_meier,
    small_cohort,
    split_rows,
)

SETS, ENTRY, SUBJECT = (
    cc.NestedCaseControl(set_col="set", at_risk_col="at_risk"),
    {"entry_col": "entry"},
    {"x": 0.5, "z": 1},
)
MATCHING = [
    {},
    {"match_on": "z"},
    {"match_on": "z", "caliper": {"x": 1.0}},
    {"caliper": {"x": 1.5, "z": 0}},
]


@pytest.fixture(scope="module")
def cohort():
    data = small_cohort(n=700, tied=True).drop(columns="subcohort")
    return data.assign(event=data["event"] * (data.index % 4 == 0))


def draw(cohort, n_controls=2, seed=0, **options):
    return draw_nested_case_control(
        cohort, "time", "event", n_controls, **ENTRY, **options, random_state=seed
    )


def roster(cohort, n_controls=2, seed=0, **options):
    drawn = cohort.index.isin(draw(cohort, n_controls, seed, **options).index)
    return cohort.assign(drawn=drawn), cc.NestedCaseControl(
        "drawn", n_controls=n_controls, **options
    )


def eligible(cohort, match_on=None, caliper=None):
    """Return the table of people by cases."""
    cases = cohort[cohort["event"] == 1]
    table = (cohort[["entry"]].to_numpy() < cases["time"].to_numpy()) & (
        cohort[["time"]].to_numpy() >= cases["time"].to_numpy()
    )
    for name, width in ((caliper or {}) | ({match_on: 0} if match_on else {})).items():
        table &= np.abs(cohort[[name]].to_numpy() - cases[name].to_numpy()) <= width
    return table


@pytest.mark.parametrize(("kind", "level"), [("simple", None), ("counter", "stratum")])
def test_matched_sets_match_clogit(kind, level):
    R = json.loads((REFERENCE / "nested.json").read_text())[kind]
    sets = (
        pd.read_csv(REFERENCE / "competing.csv")
        .take(R["sets"]["row"])
        .assign(**R["sets"], event=R["sets"]["case"])
    )
    design = clone(SETS).set_params(counter_match_on=level)
    fitter = cox(sets, design, method="thomas", fit=ENTRY)
    assert_allclose([fitter.params_, fitter.standard_errors_], [R["coef"], R["se"]], rtol=1e-7)
    assert_allclose(
        cox(sets, design, cc.Linearization(), fit=ENTRY).standard_errors_, R["robust"], rtol=1e-6
    )


def test_the_baseline_is_langholz_and_borgans(cohort):
    sets = draw(cohort, 3, counter_match_on="stratum")
    fitter = cox(
        sets, clone(SETS).set_params(counter_match_on="stratum"), cc.Linearization(), fit=ENTRY
    )
    weights = sets["at_risk"] / sets.groupby(["set", "stratum"])["x"].transform("size")
    centred = sets[["x", "z"]] - pd.Series(SUBJECT)
    risk = weights * np.exp(centred @ fitter.params_)
    jumps, cases = 1 / risk.groupby(sets["set"]).sum(), sets[sets["event"] == 1].set_index("set")
    means = centred.mul(risk, axis=0).groupby(sets["set"]).sum().mul(jumps, axis=0)
    jumps, found = jumps * (cases["time"] <= 4), fitter.predict_absolute_risk(SUBJECT, 0, 4).iloc[0]
    assert found["risk"] == pytest.approx(1 - np.exp(-jumps.sum()))
    scores = (cases[["x", "z"]] - pd.Series(SUBJECT) - means) @ result_of(fitter).model.bread
    influence = jumps - scores.to_numpy() @ (jumps @ means)
    assert found["se"] == pytest.approx(np.linalg.norm(influence) * (1 - found["risk"]))


def test_the_jackknife_deletes_whole_sets(cohort):
    sets = draw(cohort, 1)
    whole = cox(sets, SETS, cc.Jackknife(), fit=ENTRY)
    changes = [
        cox(sets[sets["set"] != k], SETS, fit=ENTRY).params_ - whole.params_
        for k in sets["set"].unique()
    ]
    assert_allclose(whole.standard_errors_, np.linalg.norm(changes, axis=0), rtol=0.03)
    for variance in (cc.Jackknife(), cc.MultiplierBootstrap(300)):
        risks = [
            cox(sets, SETS, own, fit=ENTRY).predict_absolute_risk(SUBJECT, 0, 4)["se"]
            for own in (variance, None)
        ]
        assert_allclose(*risks, rtol=0.15)


@pytest.mark.parametrize("options", MATCHING)
def test_the_draw_and_its_chances_follow_the_table_of_who_was_eligible(cohort, options):
    table, sets = eligible(cohort, **options), draw(cohort, **options)
    cases = sets[sets["event"] == 1]
    column = cohort.index[cohort["event"] == 1].get_indexer(cases.index)[sets["set"]]
    assert (
        table[sets.index, column].all()
        and not sets.reset_index().duplicated(["index", "set"]).any()
    )
    assert_allclose(sets["at_risk"], table.sum(axis=0)[column])
    assert_allclose(sets.groupby("set").size(), np.minimum(cases["at_risk"], 3))
    chance = 1 - np.prod(
        1 - table * np.minimum(2 / np.maximum(table.sum(axis=0) - 1, 1), 1), axis=1
    )
    weights = cox(*roster(cohort, **options), fit=ENTRY).weights_
    assert_allclose(1 / weights, np.where(cohort["event"], 1, chance)[weights.index])


def test_chances_and_variances_are_those_of_repeated_draws(cohort):
    """Ties are heavy here, and those who leave at a case's own time can be drawn for it."""
    totals, variances = [], []
    for seed in range(150):
        data, design = roster(cohort, 2, seed, match_on="z")
        X, y = design.to_xy(data, "time", "event", "entry")
        counted = np.column_stack([X["z"], y["duration"] < 5]) * (y[["duration"]].to_numpy() > 1.5)
        totals.append(y["weight"] @ counted)
        if seed < 10:
            weighting = result_of(cox(data, design, fit=ENTRY)).weighting
            variances.append(np.diag(weighting.phase_two_noise().covariance(counted * 1.0)))
    truth = (
        np.column_stack([cohort["z"], cohort["time"] < 5]) * (cohort[["time"]].to_numpy() > 1.5)
    ).sum(axis=0)
    assert_allclose(np.mean(totals, axis=0), truth, rtol=0.03)
    # As independent draws, the first would have three times this variance.
    assert_allclose(np.mean(variances, axis=0), np.var(totals, axis=0), rtol=0.35)


@given(st.integers(0, 100))
def test_row_order_and_time_units_do_not_matter(cohort, seed):
    for data, design in ((draw(cohort), SETS), roster(cohort, match_on="z")):
        other = data.sample(frac=1, random_state=seed).assign(
            time=lambda d: d["time"] * 3, entry=lambda d: d["entry"] * 3
        )
        assert_same_fit(cox(other, design, fit=ENTRY), cox(data, design, fit=ENTRY))


def test_weights_serve_every_right_censored_tool(cohort):
    data, design = roster(cohort, 5)
    plain, whole = cox(data, design, fit=ENTRY), cox(cohort, cc.FullCohort(), fit=ENTRY)
    for variance, method in (
        (cc.Jackknife(), "ipw-debiased"),
        (cc.MultiplierBootstrap(300), "ipw"),
        (cc.Asymptotic(), "ipw"),
    ):
        own = cox(data, design, variance, method=method, fit=ENTRY)
        assert_allclose(
            own.predict_absolute_risk(SUBJECT, 0, 4),
            plain.predict_absolute_risk(SUBJECT, 0, 4),
            rtol=0.15,
        )
    assert_allclose(
        kaplan_meier(data, design, **ENTRY).predict(4),
        kaplan_meier(cohort, cc.FullCohort(), **ENTRY).predict(4),
        atol=0.02,
    )
    assert_same_fit(cox(split_rows(data), design, fit=ENTRY | {"id_col": "id"}), plain)
    X, y = design.to_xy(data, "time", "event", "entry")
    assert_same_fit(cc.CaseCohortCoxFitter(design).fit(X[["x", "z"]], y), plain)
    assert metrics.concordance_index(y, plain.predict(X)) == pytest.approx(
        whole.concordance_index_, abs=0.03
    )
    half = data.assign(
        case=data["event"],
        event=data["event"] * (data["time"] < 3),
        drawn_to=data["time"],
        time=data["time"].clip(upper=3),
    )
    shared = clone(design).set_params(case_col="case", duration_col="drawn_to", entry_col="entry")
    assert_allclose(cox(half, shared, fit=ENTRY).weights_, plain.weights_)


def test_folds_keep_sets_whole_and_keep_the_baseline(cohort):
    X, y = SETS.to_xy(draw(cohort, 4), "time", "event", "entry")
    fitter, X = cc.CaseCohortCoxFitter(SETS), X[["x", "z"]]
    folds = cross_validate(
        fitter, X, y, cv=CaseCohortKFold(3), return_estimator=True, return_indices=True
    )
    assert all(y["set"].iloc[own].value_counts().eq(5).all() for own in folds["indices"]["test"])
    hazards = [own.predict_cumulative_hazard(SUBJECT, [4]).iloc[0, 0] for own in folds["estimator"]]
    assert np.mean(hazards) == pytest.approx(
        fitter.fit(X, y).predict_cumulative_hazard(SUBJECT, [4]).iloc[0, 0], rel=0.05
    )
    assert np.isfinite(folds["test_score"]).all()


def test_scans_work_under_both_forms(cohort):
    rng = np.random.default_rng(0)
    for data, design in ((draw(cohort), SETS), roster(cohort)):
        data = data.assign(ok=rng.random(len(data)) < 0.85)
        markers = np.column_stack(
            [data["x"], data["x"].where(data["ok"]), np.exp(rng.normal(size=(len(data), 1000)))]
        )
        scan = cc.MarkerScan(cc.CaseCohortCoxFitter(design), standardize=False)
        table = scan.fit(data, "time", "event", markers=markers, formula="z", **ENTRY).summary
        for k, own in enumerate((design, clone(design).set_params(measured_col="ok"))):
            alone = cox(data, own, fit=ENTRY).summary.loc["x", ["coef", "se(coef)"]]
            assert_allclose(table.loc[k, alone.index].astype(float), alone, rtol=1e-6)
        assert 0.025 < (table["p"][2:] < 0.05).mean() < 0.075


def test_designs_are_compared_at_equal_assays(cohort):
    designs = {
        "sets": {"n_controls": 1},
        "weights": {"n_controls": 1, "method": "ipw"},
        "subcohort": {"assays_of": "sets"},
    }
    table = compare_designs(
        cohort, "time", "event", designs, formula="x", **ENTRY, n_draws=15, random_state=0
    )
    assert_allclose(table["assays"], table["assays"].iloc[0], rtol=0.03)
    assert_allclose(table["mean coef"], table["cohort coef"], atol=0.15)


def test_the_summary_and_diagnostics_of_sets(cohort, capsys):
    fitter = cox(draw(cohort), SETS, fit=ENTRY)
    fitter.print_summary()
    printed = capsys.readouterr().out
    assert "thomas" in printed and "Asymptotic" in printed and "sampling share" not in printed
    assert fitter.design_summary_.iloc[0].tolist() == [cohort["event"].sum() * k for k in (1, 1, 2)]
    assert fitter.reliability_["trusted"].all()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda s: s.iloc[1:], {}, "In set 0 of column 'set', there is no case"),
        (lambda s: s.assign(event=s["event"] | (s["set"] == 0)), {}, "events at different times"),
        (
            lambda s: s.assign(time=s["time"].mask((s["set"] == 30) & (s["event"] == 0), 1.0)),
            {},
            "set 30 .* was not at risk",
        ),
        (lambda s: s, {"n_controls": 3}, "n_controls is 3, but the sets have 2"),
        (lambda s: s, {"match_on": "z"}, "does not match the case"),
        (lambda s: s.assign(at_risk=s["at_risk"] + s["event"]), {}, "give counter_match_on"),
        (lambda s: s, {"at_risk_col": None, "counter_match_on": "z"}, "needs at_risk_col"),
        (lambda s: s, {"sampled_col": "z"}, "either sampled_col"),
    ],
)
def test_wrong_sets_are_refused(cohort, change, options, message):
    with pytest.raises(ValueError, match=message):
        cox(change(draw(cohort)), clone(SETS).set_params(**options), fit=ENTRY)


def test_what_sets_cannot_give_is_refused_and_the_remedy_works(cohort):
    sets, matched = draw(cohort, 5, match_on="z"), clone(SETS).set_params(match_on="z")
    with pytest.raises(ValueError, match=r"strata=\['z'\]"):
        cox(sets, matched, fit={"formula": "x"}).predict_survival_function(SUBJECT)
    by_z = {"formula": "x", "strata": "z"} | ENTRY
    assert_allclose(
        *(
            own.predict_survival_function(SUBJECT, [4])
            for own in (cox(sets, matched, fit=by_z), cox(cohort, cc.FullCohort(), fit=by_z))
        ),
        atol=0.02,
    )
    for call, message in (
        (
            lambda: cox(draw(cohort), cc.NestedCaseControl(set_col="set")).baseline_survival_,
            "at_risk_col",
        ),
        (lambda: kaplan_meier(sets, matched), "matched sets lack"),
        (lambda: cox(sets, matched, method="prentice"), "Use method='thomas'"),
        (lambda: cox(small_cohort(), SIMPLE, method="thomas"), "needs matched sets"),
        (
            lambda: cc.CaseCohortCompetingRisksFitter(matched).fit(
                sets, "time", "event", formula="x"
            ),
            "matched sets lack",
        ),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.warns(StatisticalWarning, match="Set 0 of column 'set' has no control"):
        cox(sets[(sets["set"] > 0) | (sets["event"] == 1)], matched, fit=by_z)


def test_a_roster_that_contradicts_the_design_gets_a_clear_message(cohort):
    data, design = roster(cohort)
    with pytest.raises(ValueError, match="n_controls implies about"):
        cox(data, clone(design).set_params(n_controls=1), fit=ENTRY)
    with pytest.warns(StatisticalWarning, match="n_controls implies about"):
        cox(data, clone(design).set_params(n_controls=3), fit=ENTRY)
    control = data.index[data["drawn"] & (data["event"] == 0)][0]
    with pytest.raises(ValueError, match="never at risk when a case occurred"):
        cox(
            data.assign(time=data["time"].mask(data.index == control, data["entry"])),
            design,
            fit=ENTRY,
        )
    with pytest.raises(ValueError, match="need the whole roster"):
        cox(data[data["drawn"]], design)
    with pytest.warns(StatisticalWarning, match="matched on 'z', but the weights undo"):
        cox(*roster(cohort, match_on="z"), fit={"formula": "x"} | ENTRY)
    with pytest.warns(StatisticalWarning, match="so close that"):
        cox(*roster(cohort, caliper={"x": 0.02}), fit=ENTRY)


def test_a_covariate_that_was_closely_matched_on_does_not_overflow(cohort):
    sets = draw(cohort)
    within = np.random.default_rng(0).normal(size=len(sets)) + sets["event"]
    design = cc.NestedCaseControl(set_col="set")
    near, far = (
        cox(sets.assign(z=within + spread * sets["set"]), design, fit=ENTRY) for spread in (0, 100)
    )
    assert_allclose(far.summary.iloc[:, :3], near.summary.iloc[:, :3], rtol=1e-7)


def test_weights_from_the_wrong_follow_up_are_noticed():
    cohort = small_cohort(n=6000).assign(drawn_to=lambda own: own["time"])
    cohort["event"] *= cohort.index % 8 == 0
    data, _ = roster(cohort)
    data = data.assign(first=data["event"], time=np.random.default_rng(0).uniform(1, 5, 6000))
    data["time"] = data["time"].where(data["first"] == 0, data["drawn_to"])
    options = {"n_controls": 2, "case_col": "first"}
    data["time"] = data["time"].where(data["drawn"] | (data.index % 2 == 0), data["entry"] + 0.01)
    with pytest.warns(cc.DesignWarning) as caught:
        cox(data, cc.NestedCaseControl("drawn", **options), fit=ENTRY)
    assert any("do not follow the chances" in str(warning.message) for warning in caught)
    design = cc.NestedCaseControl("drawn", **options, duration_col="drawn_to", **ENTRY)
    with pytest.warns(StatisticalWarning, match="roster in 'time'"):  # it was cut by the draw
        assert cox(data, design, fit=ENTRY).weights_.sum() == pytest.approx(6000, rel=0.05)
    with pytest.raises(ValueError, match="entry_col needs its duration_col"):
        cox(data, cc.NestedCaseControl("drawn", **options, **ENTRY))
