"""Warnings that the sample was not drawn as the design says, and their remedies."""

import re
import warnings

import numpy as np
import pytest
from lifelines.exceptions import StatisticalWarning
from numpy.testing import assert_allclose

from cc_survival import (
    CaseCohort,
    CaseCohortCoxFitter,
    CaseCohortIntervalCoxFitter,
    FullCohort,
    Linearization,
    MarkerScan,
    TwoPhase,
)
from cc_survival.reporting import subgroups
from tests.inputs.shorthands import KNOWN_CHANCES, WILMS_SIZE, fit_wilms, with_gaps
from tests.studies import (
    SIMPLE,
    STRATIFIED,
    assert_same_fit,
    cox,
    ipw,
    kaplan_meier,
    sampled_rows,
    small_cohort,
)


@pytest.mark.parametrize("method", ["barlow", "borgan-1", "borgan-3", "ipw-debiased"])
def test_a_chance_of_one_for_every_case_is_noticed_where_it_matters(wilms, method):
    def fit(chance_of_cases, method):
        rows = wilms.assign(p=np.where(wilms["event"], chance_of_cases, 1 / 6))
        return cox(rows, KNOWN_CHANCES, method=method, fit={"formula": "unfavourable"})

    with pytest.warns(StatisticalWarning, match="certain to be in the subcohort"):
        wrong = fit(1.0, method)
    assert abs(wrong.params_ - fit(1 / 6, method).params_).max() > 0.001
    assert_same_fit(fit(1.0, "ipw"), fit(1 / 6, "ipw"))
    for blank in (0.0, np.nan):
        with pytest.raises(ValueError, match="others like them, not 1"):
            fit(blank, method)


def test_a_roster_that_has_lost_unsampled_people_is_warned_of(wilms):
    kept = (wilms["subcohort"] + wilms["event"] > 0) | (wilms.index % 4 == 0)
    with pytest.warns(StatisticalWarning, match="every member of the cohort"):
        cox(wilms[kept], SIMPLE, fit={"formula": "age"})


def test_a_target_of_other_strata_and_a_doubly_weighted_score_are_warned_of(wilms):
    X, y = CaseCohort("subcohort", stratum_col="stage4").to_xy(wilms, "time", "event")
    with pytest.warns(StatisticalWarning, match="another stratum_col"):
        fitter = CaseCohortCoxFitter(STRATIFIED).fit(X, y, formula="age")
    with pytest.warns(StatisticalWarning, match="weighted twice"):
        fitter.score(X, y, sample_weight=y["weight"])


def test_a_subgroup_with_the_whole_cohorts_size_is_noticed(wilms):
    old = wilms.query("age > 4")
    with pytest.warns(StatisticalWarning, match="the cohort or subgroup that these rows came from"):
        kaplan_meier(sampled_rows(old), WILMS_SIZE, group_col=None)
    subgroup_size = CaseCohort("subcohort", cohort_size=len(old))
    mended = kaplan_meier(sampled_rows(old), subgroup_size, group_col=None)
    assert mended.predict(999) == pytest.approx(
        kaplan_meier(old, SIMPLE, group_col=None).predict(999)
    )


def test_intervals_with_no_open_end_are_noticed(cohort):
    rows = cohort.assign(lower=np.floor(cohort["time"]))
    rows["upper"] = np.where(rows["event"], rows["lower"] + 1, 9999)
    fitter = CaseCohortIntervalCoxFitter(CaseCohort("subcohort", cohort_size=240), Linearization())
    with pytest.warns(StatisticalWarning) as caught:
        fitter.fit(rows, "lower", "upper", formula="x")
    for message in ("Every row is a case", "9999.*make it inf"):
        assert any(re.search(message, str(warning.message)) for warning in caught)


def test_two_phase_sampling_that_depends_on_the_outcome(wilms):
    wilms["measured"] = wilms["subcohort"] | wilms["event"]
    with pytest.warns(Warning, match="Add the event column"):
        cox(wilms, TwoPhase("measured"), fit={"formula": "age"})
    hidden = wilms.assign(event=wilms["event"].where(wilms["subcohort"] == 1))
    assert_same_fit(
        cox(hidden, TwoPhase("subcohort"), fit={"formula": "age"}),
        cox(wilms, TwoPhase("subcohort"), fit={"formula": "age"}),
    )


@pytest.mark.parametrize(
    "design", [TwoPhase("m", stratum_col="event"), CaseCohort("subcohort", measured_col="m")]
)
def test_cases_that_were_measured_by_their_time_are_noticed(wilms, design):
    def fit(case_is_measured):
        measured = np.where(wilms["event"], case_is_measured, wilms["subcohort"])
        return kaplan_meier(wilms.assign(m=measured), design, group_col=None)

    with pytest.warns(StatisticalWarning, match="the cases' time"):
        fit(wilms["time"] > 180)
    assert fit(wilms["id"] % 3 > 0).predict([180]).iloc[0] == pytest.approx(0.959, abs=0.005)


def test_sampling_only_those_who_finished_follow_up(wilms):
    wilms["finished"] = wilms["time"] > 1000
    wilms["sampled"] = (wilms["event"] == 1) | (wilms["finished"] & (wilms["subcohort"] == 1))
    design = TwoPhase("sampled", stratum_col="event")
    for call in (
        lambda: kaplan_meier(wilms, design, group_col=None),
        lambda: design.to_xy(wilms, "time", "event"),
    ):
        with pytest.warns(Warning, match="disagrees with the roster in 'time'"):
            call()


def test_a_forgotten_stratum_and_its_remedy(wilms):
    wilms["old"] = wilms["age"] > 4
    wilms["subcohort"] = np.random.default_rng(0).random(len(wilms)) < 0.1 + 0.2 * wilms["old"]
    with pytest.warns(Warning, match="disagrees with the roster in 'age'.*stratum_col"):
        fit_wilms(wilms)
    mended = fit_wilms(wilms, CaseCohort("subcohort", stratum_col="old"))
    assert_allclose(mended.params_["age"], fit_wilms(wilms, FullCohort()).params_["age"], atol=0.02)


def test_sound_studies_are_left_alone():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seed in range(100):
            STRATIFIED.to_xy(small_cohort(seed, tied=seed % 2), "time", "event", "entry")
    assert len(caught) <= 1


@pytest.mark.parametrize(
    "other",
    [
        {"sampling_fraction": 0.01},
        {"sampling_fraction": 0.166, "bernoulli": True},
        {"cohort_size": 3000},
    ],
)
def test_a_target_made_by_another_design(wilms, other):
    X, y = SIMPLE.to_xy(wilms[["time", "event", "subcohort", "age"]], "time", "event")
    with pytest.warns(Warning, match="made by a design with another"):
        CaseCohortCoxFitter(CaseCohort("subcohort", **other)).fit(X, y)
    assert_same_fit(
        CaseCohortCoxFitter(WILMS_SIZE).fit(X[::2], y[::2]),
        CaseCohortCoxFitter(SIMPLE).fit(X[::2], y[::2]),
    )


@pytest.fixture
def drawn_by_age(wilms):
    old = wilms["age"] > 4
    drawn = np.random.default_rng(0).random(len(wilms)) < 0.1 + 0.2 * old
    return wilms.assign(old=old, band=np.where(old, "old", "young"), subcohort=drawn)


@pytest.mark.parametrize("name", ["age", "band"])
def test_a_few_blanks_do_not_hide_a_forgotten_stratum(drawn_by_age, name):
    rows = with_gaps(drawn_by_age, name, 50)
    with pytest.warns(Warning, match=f"disagrees with the roster in '{name}"):
        fit_wilms(rows, formula=name)
    fit_wilms(rows, CaseCohort("subcohort", stratum_col="old"), formula=name)


@pytest.mark.parametrize("as_array", [False, True])
def test_a_scan_compares_its_best_marker(drawn_by_age, as_array):
    markers = drawn_by_age[["age"]].to_numpy() if as_array else ["age"]
    arguments = {"duration_col": "time", "event_col": "event", "markers": markers}
    with pytest.warns(Warning, match="disagrees with the roster in '(age|0)'"):
        MarkerScan(CaseCohortCoxFitter(SIMPLE)).fit(drawn_by_age, **arguments)
    mended = CaseCohortCoxFitter(CaseCohort("subcohort", stratum_col="old"))
    MarkerScan(mended).fit(drawn_by_age, **arguments)


def test_the_best_of_many_null_markers_is_no_alarm(wilms):
    markers = np.random.default_rng(0).normal(size=(len(wilms), 40))
    drawn = wilms.eval("subcohort == 1 and event == 0")
    markers[:, 0] += (0.19 - markers[drawn, 0].mean()) * drawn - 0.2 * wilms["event"]
    scan = MarkerScan(CaseCohortCoxFitter(SIMPLE))
    with pytest.warns(Warning, match="disagrees with the roster"):
        scan.fit(wilms, "time", "event", markers=markers[:, :1])
    assert scan.fit(wilms, "time", "event", markers=markers).selected_[0] == 0


def test_subgroups_are_compared_with_the_roster(drawn_by_age):
    fitter = CaseCohortCoxFitter(SIMPLE)
    with pytest.warns(Warning, match="disagrees with the roster in 'band=young'"):
        subgroups(fitter, drawn_by_age, "time", "event", "unfavourable", "band")


def test_a_probability_of_one_for_the_cases(wilms):
    rows = wilms.assign(p=wilms.groupby("stratum")["subcohort"].transform("mean"))
    design = CaseCohort("subcohort", stratum_col="stratum", sampling_fraction="p")
    with pytest.warns(Warning, match="is 1 for cases outside the subcohort"):
        fit_wilms(rows.assign(p=rows["p"].mask(rows["event"] == 1, 1.0)), design)
    assert_same_fit(fit_wilms(rows, design), fit_wilms(wilms, STRATIFIED))


def test_gaps_that_are_not_random_are_no_alarm(wilms):
    oldest = (ipw(wilms, None) == 0) & (wilms["age"] > wilms["age"].quantile(0.91))
    rows = wilms.assign(age=wilms["age"].mask(oldest))
    assert SIMPLE.compare_with_roster(rows, "time", "event", columns="age")["z"]["age"] > 4
    assert_same_fit(fit_wilms(rows), fit_wilms(wilms))


@pytest.mark.parametrize("argument", ["measured_col", "case_col", "subcohort_col"])
def test_a_target_made_without_a_column_of_the_design(wilms, argument):
    rows = wilms.assign(other=(wilms["event"] == 1) | (wilms.index % 3 > 0))
    design = CaseCohort(**{"subcohort_col": "subcohort", argument: "other"})
    if argument == "subcohort_col":
        rows["other"] = wilms.index % 3 > 0
    with pytest.warns(Warning, match="made by a design with another"):
        CaseCohortCoxFitter(design).fit(*SIMPLE.to_xy(rows, "time", "event"), formula="age")
    y = design.to_xy(rows, "time", "event")[1]
    mended = CaseCohortCoxFitter(design).fit(rows.loc[y.index], y, formula="age")
    assert_same_fit(mended, fit_wilms(rows, design, formula="age"))


def test_strata_with_too_few_controls(cohort):
    controls = cohort[cohort["event"] == 0]
    drawn = controls.index[controls["subcohort"]]
    undrawn = controls.index[~controls["subcohort"]]
    cohort.loc[[*undrawn[:5], drawn[0]], "stratum"] = 7
    with pytest.warns(Warning, match="Stratum 7 has fewer than two sampled controls"):
        cox(cohort)
    cohort.loc[drawn[0], "stratum"] = 0
    with pytest.raises(ValueError, match="stratum 7, so no sampled controls"):
        kaplan_meier(cohort)


def test_a_sampled_flag_passed_as_the_subcohort_is_noticed(wilms):
    wilms["subcohort"] |= wilms["event"]
    with pytest.warns(Warning, match="571 cases are in the subcohort"):
        cox(wilms, SIMPLE, method="prentice", fit={"formula": "age"})
    with pytest.warns(Warning, match="taken to be a whole cohort"):
        cox(sampled_rows(wilms), SIMPLE, fit={"formula": "age"})
