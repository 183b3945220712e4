"""Terms by the cohort's distribution, contrasts, and the tables and report of a paper."""

import json
import pickle
import warnings
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from lifelines.exceptions import StatisticalWarning
from numpy.testing import assert_allclose
from scipy import stats

import cc_survival as cc
from cc_survival import metrics, reporting, statistics
from cc_survival.datasets import simulate_ding, simulate_zhou
from cc_survival.fitters.base import result_of
from cc_survival.planning import draw_nested_case_control
from tests.studies import (
    REFERENCE,
    SIMPLE,
    STRATIFIED,
    assert_same_fit,
    competing_cohort,
    cox,
    ipw,
    small_cohort,
)

FITTER, WHOLE = cc.CaseCohortCoxFitter(STRATIFIED), cc.FullCohort()


@pytest.fixture
def thirds():
    """Return a roster whose controls each weigh 3, and the cohort of which it is a census."""
    cohort = small_cohort(n=300)
    controls, cases = (cohort[cohort["event"] == k] for k in (0, 1))
    census = pd.concat([cases, controls, controls, controls], ignore_index=True)
    roster = census.assign(
        subcohort=(census.index < len(cohort)) & ((census["event"] == 0) | (census.index % 3 == 0))
    )
    return roster.assign(x=roster["x"].where(roster.index < len(cohort))), census


def fit(data, formula, design=SIMPLE, **options):
    return cox(data, design, fit={"formula": formula}, **options)


def test_terms_follow_the_cohort_and_are_frozen(thirds):
    roster, census = thirds
    assert fit(roster, "per_sd(x)").params_.item() == pytest.approx(
        fit(roster, "x").params_.item() * census["x"].std()
    )
    cuts = [-np.inf, *census["x"].quantile([1 / 3, 2 / 3]), np.inf]
    by_thirds = fit(roster, "quantiles(x, 3)")
    assert_same_fit(by_thirds, fit(roster.assign(g=pd.cut(roster["x"], cuts)), "g"))
    assert list(by_thirds.params_.index) == ["quantiles(x, 3)[T.Q2]", "quantiles(x, 3)[T.Q3]"]
    knots = census["x"].quantile([0.05, 0.35, 0.65, 0.95]).tolist()
    assert_same_fit(fit(roster, "rcs(x, 4)"), fit(roster, f"rcs(x, {knots})"))
    mixed = pickle.loads(
        pickle.dumps(fit(roster, "per_sd(x) + quantiles(np.exp(x), 3):z + rcs(entry + time, 3)"))
    )
    assert_allclose(
        mixed.predict(census[:9]), [mixed.predict(census[k : k + 1]).item() for k in range(9)]
    )


def test_the_spline_is_that_of_rms():
    R, data = (
        json.loads((REFERENCE / "spline.json").read_text()),
        pd.read_csv(REFERENCE / "competing.csv"),
    )
    fitted = result_of(fit(data.assign(event=data["event"] == 1), "rcs(x, 5)", WHOLE))
    assert_allclose(fitted.encoding.covariates.transform(data[:40]), R["basis"], atol=1e-9)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("quantiles(z, 4)", "too many values are equal"),
        ("rcs(z, 4)", "different knots"),
        ("rcs(x, 2)", "at least 3"),
        ("per_sd(np.log(z))", "needs finite numbers"),
    ],
)
def test_terms_that_cannot_be_made_are_refused(cohort, formula, message):
    with pytest.raises(ValueError, match=message):
        fit(cohort, formula)


@pytest.mark.parametrize("variance", [None, cc.Jackknife()])
def test_a_contrast_is_a_coefficient_of_the_recoded_model(cohort, variance):
    fitter = cox(cohort, variance=variance, fit={"formula": "x * z + entry"})
    found = fitter.contrast({"x": 1, "z": 0}, {"x": 0, "z": 0}).iloc[0]
    assert_allclose(found, fitter.summary.loc["x"].iloc[[1, 5, 6, 0, 2, 9]])
    recoded = cox(
        cohort.assign(z=1 - cohort["z"]), variance=variance, fit={"formula": "x * z + entry"}
    )
    found = fitter.contrast({"x": 1, "z": 1}, {"x": 0, "z": 1}).iloc[0]
    assert_allclose(found, recoded.summary.loc["x"].iloc[[1, 5, 6, 0, 2, 9]], rtol=1e-6)
    both = ["x", "x:z"]
    assert_allclose(fitter.wald_test(both), recoded.wald_test(both), rtol=1e-6)
    with pytest.raises(ValueError, match="depends on 'z', through an interaction"):
        fitter.contrast({"x": 1}, {"x": 0})


def test_the_dose_response_band_and_tests(cohort):
    fitter = cox(cohort, fit={"formula": "rcs(x, 4) + z"})
    band, points = (
        fitter.dose_response("x", reference=0, kind=kind)
        for kind in ("equal-precision", "pointwise")
    )
    assert_allclose(points, fitter.contrast(pd.DataFrame({"x": points.index}), {"x": 0}))
    assert band.loc[0].iloc[:3].tolist() == [1, 1, 1]
    critical = (np.log(band["upper"]) - band["coef"]) / band["se(coef)"]
    assert 2.3 < critical.min() <= critical.max() < 1.05 * stats.chi2.isf(0.05, 3) ** 0.5
    names = list(fitter.params_.index)
    assert_allclose(
        fitter.dose_response_test("x"),
        np.vstack([fitter.wald_test(names[:3]), fitter.wald_test(names[1:3])]),
    )
    assert "non-linearity: p" in fitter.plot_dose_response("x").get_title("right")
    assert cox(cohort).dose_response_test("x")["p"].isna().tolist() == [False, True]
    with pytest.warns(StatisticalWarning, match="rests on the model alone"):
        fitter.dose_response("x", [0, 50])


def test_contrasts_know_causes_and_time_scales():
    fitter = cc.CaseCohortCompetingRisksFitter(SIMPLE).fit(
        competing_cohort(), "time", "event", formula="x + z"
    )
    assert fitter.contrast({"x": 1}, {"x": 0}, cause=2)["coef"].item() == pytest.approx(
        fitter.params_[2, "x"]
    )
    trial = simulate_ding(2500, 300, random_state=1)
    fitter = cc.CaseCohortAcceleratedHazardsFitter(SIMPLE, treatment="z1").fit(
        trial, "time", "event"
    )
    with pytest.raises(ValueError, match="rescales time"):
        fitter.contrast({"z1": 1}, {"z1": 0})


def test_hazard_ratios_by_quantile(thirds):
    roster, census = thirds
    table = reporting.by_quantile(
        cc.CaseCohortCoxFitter(SIMPLE), roster, "time", "event", "x", formula="z"
    )
    groups = census.groupby(pd.qcut(census["x"], 4), observed=True)
    assert_allclose(
        table[["median", "cases", "person-time"]],
        groups.agg({"x": "median", "event": "sum", "time": "sum"}),
    )
    assert_allclose(table["coef"], [0, *fit(roster, "quantiles(x, 4) + z").params_[:3]])
    trend = fit(roster.assign(score=groups["x"].transform("median")), "score + z")
    assert_allclose(table["p for trend"], trend.summary.loc["score", "p"])
    assert len(reporting.plot_subgroups(table).get_yticklabels()) == 4


@pytest.mark.parametrize(
    "options", [{"formula": "z + C(site)"}, {"formula": "z", "strata": "site"}]
)
def test_subgroups_are_one_model_with_an_interaction(cohort, options):
    cohort["site"] = np.resize(["a", "b", "$c$"], len(cohort))
    table = reporting.subgroups(
        FITTER, cohort, "time", "event", "per_sd(x)", ["site", "z"], **options
    )
    separate = cox(cohort, fit=options | {"formula": options["formula"] + " + per_sd(x):C(site)"})
    assert_allclose(
        table.loc["site", ["coef", "se(coef)"]],
        separate.summary[["coef", "se(coef)"]][-3:],
        rtol=1e-6,
    )
    crossed = cox(cohort, fit=options | {"formula": options["formula"] + " + x + x:C(site)"})
    assert_allclose(
        table.loc["site", "p for interaction"], crossed.wald_test()["p"].iloc[-1], rtol=1e-6
    )
    assert table.loc["z", "cases"].tolist() == cohort.groupby("z")["event"].sum().tolist()
    labels = reporting.plot_subgroups(table).get_yticklabels()
    assert [own.get_text() for own in labels[:-3:-1]] == ["Overall", "site: $c$"] and not labels[
        -2
    ].get_parse_math()


def test_the_tables_take_imputations_and_causes(cohort):
    gappy = cohort.assign(x=cohort["x"].mask(cohort.index % 15 == 0))
    imputing = cc.MultiplyImputed(FITTER, "x", n_imputations=2, random_state=0)
    found, complete = (
        reporting.subgroups(own, data, "time", "event", "x", "z")
        for own, data in ((imputing, gappy), (FITTER, cohort))
    )
    assert_allclose(found["coef"], complete["coef"], atol=0.15)
    causes = competing_cohort(n=300)
    table = reporting.by_quantile(
        cc.CaseCohortCompetingRisksFitter(WHOLE),
        causes,
        "time",
        "event",
        "x",
        2,
        event_of_interest=2,
    )
    alone = reporting.by_quantile(
        cc.CaseCohortCoxFitter(WHOLE),
        causes.assign(event=causes["event"] == 2),
        "time",
        "event",
        "x",
        2,
    )
    assert_allclose(table, alone)


def test_table_one_describes_the_cohort(thirds):
    roster, census = thirds
    roster["site"] = np.where(roster["z"], "north", np.where(roster.index % 50, "south", None))
    table = reporting.table_one(SIMPLE, roster, "event", ["x", "z", "site"])
    groups = {
        "cohort": census,
        "subcohort": roster[roster["subcohort"]],
        "cases": census[census["event"] == 1],
    }
    for name, own in groups.items():
        expected = [
            len(own),
            own["x"].mean(),
            own["x"].std(),
            *own["x"].quantile([0.5, 0.25, 0.75]),
            0,
            100 * own["z"].mean(),
        ]
        assert_allclose(table[name].drop(("people", "sampled"))[:8], expected)
    assert table.loc[("site", "missing"), "cohort"] == roster["site"].isna().sum() > 0
    text = reporting.table_one(SIMPLE, roster, "event", ["x", "z"], categorical="z", formatted=True)
    assert (
        text.loc[("x", "mean (SD)"), "cohort"]
        == f"{census['x'].mean():.1f} ({census['x'].std():.1f})"
    )
    assert list(text.loc["z"].index) == ["0, %", "1, %"]


def test_the_metrics_errors_are_the_designs(cohort):
    cohort = cohort.assign(time=np.where(cohort["event"], cohort["time"], 9.0))
    X, y = STRATIFIED.to_xy(cohort, "time", "event")
    survival = stats.norm.cdf(0.8 - 0.3 * X["x"].to_numpy())
    # With no censoring, the Brier score is a weighted mean, whose linearised error is known.
    loss, weighting = (
        (survival - (y["duration"] > 4).to_numpy()) ** 2,
        result_of(cox(cohort)).weighting,
    )
    mean = np.average(loss, weights=y["weight"])
    error = weighting.noise().covariance((loss - mean)[:, None] / len(cohort)).item() ** 0.5
    found = metrics.confidence_interval(y, survival, metrics.brier_score, times=4)
    assert_allclose(found[["estimate", "se"]], [mean, error], rtol=0.12)
    gain = metrics.compare(y, X["x"] + X["z"], X["z"], n_resamples=100)
    assert gain["difference"] == pytest.approx(
        metrics.concordance_index(y, X["x"] + X["z"]) - metrics.concordance_index(y, X["z"])
    )
    assert gain["lower"] < gain["difference"] < gain["upper"]
    same = metrics.compare(
        y, X["x"], 2 * X["x"], "time_dependent_auc", times=[2, 4], n_resamples=10
    )
    assert same.shape == (2, 5) and not same[["difference", "se"]].any(axis=None)


class Text(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.text, self.tags, self.sources = "", set(), []
        self.feed(page)

    def handle_data(self, data):
        self.text += data

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]


def test_the_report_tells_what_was_fitted_and_keeps_text_as_text(cohort, tmp_path):
    label = "<script>$a$&</script>"
    cohort = cohort.assign(
        kind=np.where(cohort["z"], label, "0ther"), ok=cohort.index % 10 > 0
    ).rename(columns={"stratum": label})
    design = cc.CaseCohort("subcohort", stratum_col=label, measured_col="ok")
    fitter = cox(
        cohort,
        design,
        cc.Jackknife(),
        method="ipw-debiased",
        ties="breslow",
        fit={"formula": "per_sd(x) + kind"},
    )
    table = reporting.subgroups(fitter, cohort, "time", "event", "x", "kind")
    more = {f"<h>{label}": [table, reporting.plot_subgroups(table), "words & more"]}
    page = reporting.report(fitter, tmp_path / "report.html", title=label, sections=more)
    shown = Text((tmp_path / "report.html").read_text("utf-8"))
    assert "script" not in shown.tags and all(own.startswith("data:") for own in shown.sources)
    lost = ((ipw(cohort, label) > 0) & ~cohort["ok"]).sum()
    for expected in (
        f"kind[T.{label}]",
        f"strata of {label}",
        f"{lost} (",
        "jackknife",
        "Breslow (1974)",
        "GLOBAL",
        "an SD of ",
        f"<h>{label}",
        "words & more",
        f"{fitter.hazard_ratios_.iloc[0]:.3f}",
    ):
        assert expected in shown.text
    assert "Efron" not in shown.text and "<html" not in page._repr_html_()


def test_every_kind_of_fit_has_a_report(cohort):
    causes, sets = (
        competing_cohort(),
        draw_nested_case_control(cohort, "time", "event", 1, random_state=0),
    )
    gappy = cohort.assign(z=cohort["z"].mask(cohort.index % 9 == 0))
    for fitter, data, options, cited in (
        (
            cc.CaseCohortKaplanMeierFitter(SIMPLE),
            cohort,
            {"group_col": "z"},
            "Kaplan and Meier (1958)",
        ),
        (cc.CaseCohortAalenJohansenFitter(SIMPLE), causes, {}, "Aalen and Johansen (1978)"),
        (
            cc.CaseCohortCompetingRisksFitter(SIMPLE, model="fine-gray"),
            causes,
            {"formula": "x"},
            "Fine and Gray (1999)",
        ),
        (
            cc.CaseCohortCoxFitter(cc.NestedCaseControl(set_col="set")),
            sets,
            {"formula": "x"},
            "Thomas (1977)",
        ),
        (
            cc.MultiplyImputed(FITTER, "z", n_imputations=2),
            gappy,
            {"formula": "z"},
            "Barnard and Rubin (1999)",
        ),
    ):
        assert cited in reporting.report(fitter.fit(data, "time", "event", **options))
    sieve = cc.CaseCohortIntervalCoxFitter(SIMPLE, cc.Linearization())
    assert "Cai (2017)" in reporting.report(
        sieve.fit(simulate_zhou(400, random_state=0), "lower", "upper", formula="z")
    )


def test_the_tables_keep_a_fitted_models_adjustment_but_not_its_terms_of_the_exposure(cohort):
    options, outcome = {"entry_col": "entry", "strata": "stratum"}, ("time", "event")
    fitted = cox(cohort, fit=options | {"formula": "rcs(x, 3) + I(z + 1)"})
    adjusted = reporting.by_quantile(FITTER, cohort, *outcome, "x", formula="z", **options)
    assert_allclose(reporting.by_quantile(fitted, cohort, *outcome, "x"), adjusted, atol=1e-7)
    crude = reporting.subgroups(fitted, cohort, *outcome, "x", "z", formula="")
    assert crude["coef"].iloc[0] == pytest.approx(
        cox(cohort, fit=options | {"formula": "x"}).params_.item()
    )
    with pytest.raises(ValueError, match="'x . z' mixes the exposure"):
        reporting.by_quantile(FITTER, cohort, *outcome, "x", formula="x * z")
    with pytest.raises(ValueError, match="subgroups of 'z' cannot be fitted"):
        reporting.subgroups(FITTER, cohort.assign(x=cohort["x"] * cohort["z"]), *outcome, "x", "z")


def test_table_one_takes_from_the_roster_what_it_has(cohort):
    sampled = ipw(cohort) > 0
    data = cohort.assign(assay=cohort["x"].where(sampled), filled=cohort["x"] * sampled)
    means = reporting.table_one(STRATIFIED, data, "event", ["x", "assay", "filled"])["cohort"][
        :, "mean"
    ]
    assert_allclose(
        means, [cohort["x"].mean(), *[np.average(cohort["x"], weights=ipw(cohort))] * 2]
    )


@pytest.mark.parametrize("name", ["Zn (\u00b5g/g)", "BMI kg/m\u00b2"])
def test_names_with_units_work_inside_functions(cohort, name):
    renamed = cohort.rename(columns={"x": name})
    assert_same_fit(fit(renamed, f"per_sd(`{name}`) * z"), fit(cohort, "per_sd(x) * z"))
    assert reporting.by_quantile(FITTER, renamed, "time", "event", name).index.name == name


def test_a_plot_for_a_paper_is_not_drawn_over_the_last(cohort):
    fitter = cox(cohort)
    assert fitter.plot_dose_response("x") is not fitter.plot_dose_response("x")


def test_the_auc_notices_survival_in_the_place_of_risk(cohort):
    X, y = STRATIFIED.to_xy(cohort, "time", "event")
    survival = cox(cohort).predict_survival_function(X, [3.0])
    with pytest.warns(StatisticalWarning, match="Pass 1 - survival"):
        wrong = metrics.time_dependent_auc(y, survival, 3)
    assert metrics.time_dependent_auc(y, 1 - survival, 3) == pytest.approx(1 - wrong)


@pytest.mark.parametrize(
    ("adjusting", "by", "spanning"),
    [
        ("north + z", "site", "C(site) + z"),
        ("C(site)", "north", "C(site)"),
        ("C(site) + north:z", "region", "C(site) + north:z"),
    ],
)
def test_subgroups_that_the_adjustment_already_holds(cohort, adjusting, by, spanning):
    cohort["site"] = np.resize(list("abc"), len(cohort))
    cohort = cohort.assign(north=1 * (cohort["site"] == "b"), region=cohort["site"].str.upper())
    table = reporting.subgroups(FITTER, cohort, "time", "event", "x", by, formula=adjusting)
    slopes = {f"x{k}": cohort["x"] * (cohort[by] == k) for k in sorted(set(cohort[by]))}
    separate = fit(cohort.assign(**slopes), " + ".join([spanning, *slopes]), STRATIFIED)
    wanted = ["coef", "se(coef)"]
    assert_allclose(table.loc[by, wanted], separate.summary.loc[list(slopes), wanted], rtol=1e-6)


def test_subgroups_of_a_matching_variable():
    sets = draw_nested_case_control(
        small_cohort(n=600), "time", "event", 2, match_on="z", random_state=0
    )
    fitter = cc.CaseCohortCoxFitter(cc.NestedCaseControl(set_col="set"))
    table = reporting.subgroups(fitter, sets, "time", "event", "x", "z")
    apart = [
        fitter.fit(own, "time", "event", formula="x").params_.item() for _, own in sets.groupby("z")
    ]
    assert_allclose(table.loc["z", "coef"], apart, rtol=1e-6)


def test_a_labelled_exposure_within_strata_is_told_to_be_a_number(cohort):
    cohort = cohort.assign(label=np.where(cohort["x"] > 0, "up", "down"), up=1 * (cohort["x"] > 0))
    with pytest.raises(ValueError, match="code the exposure `label` as 0 and 1"):
        reporting.subgroups(FITTER, cohort, "time", "event", "label", "z", strata="z")
    table = reporting.subgroups(FITTER, cohort, "time", "event", "up", "z", strata="z")
    crossed = cox(cohort, fit={"formula": "up + up:z", "strata": "z"})
    assert_allclose(table.loc["z", "coef"], crossed.params_.cumsum(), rtol=1e-6)


def test_an_imputed_grouping_is_refused_with_a_remedy_that_works(cohort):
    gappy = cohort.assign(z=cohort["z"].mask(cohort.index % 15 == 0))
    imputing = cc.MultiplyImputed(FITTER, "z", n_imputations=3, random_state=0)
    with pytest.raises(ValueError, match=r"'z' \(by\) is imputed"):
        reporting.subgroups(imputing, gappy, "time", "event", "x", "z", formula="z")
    imputing.fit(gappy, "time", "event", formula="x * z")
    found = imputing.contrast({"x": 1, "z": [0, 1]}, {"x": 0, "z": [0, 1]})
    complete = reporting.subgroups(FITTER, cohort, "time", "event", "x", "z")
    assert_allclose(found["coef"], complete.loc["z", "coef"], atol=0.15)
    assert np.isfinite(imputing.wald_test("x:z")["p"].item())


def test_the_subgroups_messages_name_the_users_levels(cohort):
    with pytest.raises(ValueError, match="x:z=1"):
        reporting.subgroups(
            FITTER, cohort.assign(x=cohort["x"] * cohort["z"]), "time", "event", "x", "z"
        )


def test_a_subgroup_with_a_handful_of_cases_warns(cohort):
    place = cohort.groupby("event").cumcount()

    def messages(n_cases):
        rare = place < np.where(cohort["event"], n_cases, 50)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            reporting.subgroups(FITTER, cohort.assign(rare=rare), "time", "event", "x", "rare")
        return " ".join(str(own.message) for own in caught)

    assert "In 'rare', the subgroup True has under 5 sampled cases" in messages(4)
    assert "sampled cases" not in messages(5)


def test_cases_are_put_on_the_scale_of_the_person_time(thirds):
    _, census = thirds
    doubled = pd.concat([census, census], ignore_index=True)
    doubled["measured"] = doubled.index < len(census)
    fitter = cc.CaseCohortCoxFitter(cc.TwoPhase("measured", stratum_col="event"))
    table = reporting.subgroups(fitter, doubled, "time", "event", "x", "z").loc["z"]
    totals = doubled.groupby("z")[["event", "time"]].sum()
    assert_allclose(table[["weighted cases", "person-time"]], totals)
    assert_allclose(table["cases"], totals["event"] / 2)
    whole = reporting.by_quantile(cc.CaseCohortCoxFitter(WHOLE), census, "time", "event", "x")
    assert "weighted cases" not in whole


def test_table_one_weights_the_non_cases_of_a_two_phase_study(cohort):
    cohort["measured"] = (cohort["event"] + cohort["z"] > 0) | (cohort.index % 3 == 0)
    data = cohort.assign(x=cohort["x"].where(cohort["measured"]))
    design = cc.TwoPhase("measured", stratum_col=["event", "z"])
    found = reporting.table_one(design, data, "event", ["x", "z"])["non-cases"]
    others = data[data["event"] == 0]
    mean = others.groupby("z")["x"].transform("mean").mean()
    assert_allclose(
        found[[("people", "n"), ("z", "%"), ("x", "mean")]],
        [len(others), 100 * others["z"].mean(), mean],
    )


@pytest.mark.parametrize("term", ["per_sd(x)", "rcs(x, 3)", "quantiles(x, 3)"])
def test_a_wald_test_finds_a_term_by_its_column(cohort, term):
    fitter = fit(cohort, f"{term} * z")
    pd.testing.assert_frame_equal(fitter.wald_test("x"), fitter.wald_test().loc[[term]])


def test_added_tables_and_their_plots_say_what_they_show(cohort):
    fitter = cox(cohort, fit={"formula": "x + z"})
    risks = statistics.standardized_risk(fitter, cohort, "z", [0, 1], [1, 2, 3], band="time")
    groups = reporting.subgroups(fitter, cohort, "time", "event", "per_sd(x)", "z")
    dose, gain = fitter.dose_response("x", [1], reference=0.25), pd.Series({"gain": 0.5})
    page = reporting.report(fitter, sections={"More": [risks, groups, dose, gain]})
    for expected in (
        "<th>time</th>",
        "With 95% band over time.",
        "Cases are those sampled.",
        "against x = 0.25, with 95% simultaneous band",
    ):
        assert expected in page
    assert "<thead>" not in page.partition("simultaneous band")[2].partition("gain")[0]
    assert statistics.plot_standardized(risks).get_ylabel().endswith("with 95% band over time")
    assert reporting.plot_subgroups(groups).get_xlabel() == "Hazard ratio of per_sd(x)"


def test_the_methods_give_the_cohort_and_its_cases(cohort):
    assert f"a cohort of {len(cohort)}. " in reporting.report(cox(cohort))
    assert "sampled from a cohort" not in reporting.report(cox(cohort, WHOLE))
    half = cohort.assign(measured=cohort.index % 2 == 0)
    fitter = cox(half, cc.TwoPhase("measured", stratum_col="event"))
    assert f"by the weights had {cohort['event'].sum()} cases" in reporting.report(fitter)
