"""Data that contradict the design get a warning, and its remedy gives the right answer."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cc_survival import (
    CaseCohort,
    CaseCohortCoxFitter,
    FullCohort,
    MarkerScan,
    TwoPhase,
)
from cc_survival.reporting import subgroups
from tests.studies import (
    SIMPLE,
    STRATIFIED,
    assert_same_fit,
    cox,
    ipw,
    kaplan_meier,
    sampled_rows,
    small_cohort,
    split_rows,
)

SIZED = CaseCohort("subcohort", cohort_size=4028)


def fit(data, design=SIMPLE, method="ipw", **more):
    return cox(data, design, method=method, fit={"formula": "age + unfavourable", **more})


def test_the_table_against_the_textbook_variance(wilms):
    wilms["uniform"] = np.random.default_rng(0).random(len(wilms))
    table = STRATIFIED.compare_with_roster(wilms, "time", "event", columns=["uniform"])
    controls = wilms.query("event == 0").groupby("stratum")
    size, drawn = controls.size(), controls["subcohort"].sum()
    variance = (size**2 * (1 - drawn / size) * controls["uniform"].var() / drawn).sum()
    means = wilms["uniform"].mean(), np.average(wilms["uniform"], weights=ipw(wilms))
    z = (means[1] - means[0]) * len(wilms) / np.sqrt(variance)
    assert_allclose(table.loc["uniform"].iloc[:3], [*means, z], rtol=1e-3)
    assert list(table.index) == ["event", "time", "uniform"] and np.isnan(table["z"]["event"])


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
        fit(wilms)
    mended = fit(wilms, CaseCohort("subcohort", stratum_col="old"))
    assert_allclose(mended.params_["age"], fit(wilms, FullCohort()).params_["age"], atol=0.02)


def test_a_few_rare_people_too_many_are_no_alarm(wilms):
    wilms["subcohort"] = wilms.index.isin(wilms.query("event == 0").index[::80])
    wilms["rare"] = wilms.index.isin(wilms.query("subcohort").index[:2]) | (wilms.index % 600 == 1)
    table = SIMPLE.compare_with_roster(wilms, "time", "event", columns="rare")
    assert 2 < table["z"]["rare"] < 3.6  # its plain z is over 5


def test_sound_studies_are_left_alone():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seed in range(100):
            STRATIFIED.to_xy(small_cohort(seed, tied=seed % 2), "time", "event", "entry")
    assert len(caught) <= 1


@pytest.mark.parametrize("design", [SIZED, FullCohort()])
def test_sampling_weights_in_weights_col(wilms, design):
    rows = sampled_rows(wilms.assign(w=ipw(wilms, None).round()))
    with pytest.warns(Warning, match="'w'.*sampling weights"):
        fit(
            rows,
            design if design is not SIZED else CaseCohort("subcohort", sampling_fraction=1 / 6),
            weights_col="w",
        )
    assert_allclose(fit(rows, SIZED).params_["unfavourable"], 1.4773, atol=1e-3)  # R


def test_barlows_weights_in_weights_col(wilms):
    with pytest.warns(Warning, match="weighted twice"):
        fit(wilms.assign(w=np.where(wilms["subcohort"], 4028 / 668, 1)), weights_col="w")


def test_entry_times_shifted_by_hand(wilms):
    rows = sampled_rows(wilms.assign(entry=(wilms["time"] - 0.001) * (1 - wilms["subcohort"])))
    with pytest.warns(Warning, match="true entry times"):
        fit(rows, SIZED, entry_col="entry")
    assert_same_fit(fit(rows, SIZED, "prentice", entry_col="entry"), fit(rows, SIZED, "prentice"))
    assert_same_fit(fit(rows.assign(entry=0), SIZED, entry_col="entry"), fit(wilms))


@pytest.mark.parametrize("with_id", [True, False])
def test_a_file_of_cases_stacked_on_the_subcohort(wilms, with_id):
    wilms = wilms if with_id else wilms.drop(columns="id")
    stacked = pd.concat([wilms.query("subcohort == 1"), wilms.query("event == 1")])
    with pytest.warns(Warning, match="counted twice"), pytest.warns(Warning, match="170 cases"):
        fit(stacked, SIZED)
    assert_same_fit(fit(stacked[~stacked.index.duplicated()], SIZED), fit(wilms))


@pytest.mark.parametrize("name", ["id", "who"])
def test_start_stop_rows_without_id_col(cohort, name):
    rows = split_rows(cohort).rename(columns={"id": name})
    with pytest.warns(Warning, match=f"column '{name}' follow on.*id_col"):
        cox(rows, FullCohort(), fit={"entry_col": "entry"})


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
    assert_same_fit(*(CaseCohortCoxFitter(own).fit(X[::2], y[::2]) for own in (SIZED, SIMPLE)))


@pytest.fixture
def drawn_by_age(wilms):
    old = wilms["age"] > 4
    drawn = np.random.default_rng(0).random(len(wilms)) < 0.1 + 0.2 * old
    return wilms.assign(old=old, band=np.where(old, "old", "young"), subcohort=drawn)


def with_gaps(rows, name, every):
    return rows.assign(
        **{name: rows[name].mask((ipw(rows, None) == 0) & (rows.index % every == 0))}
    )


@pytest.mark.parametrize("name", ["age", "band"])
def test_a_few_blanks_do_not_hide_a_forgotten_stratum(drawn_by_age, name):
    rows = with_gaps(drawn_by_age, name, 50)
    with pytest.warns(Warning, match=f"disagrees with the roster in '{name}"):
        fit(rows, formula=name)
    fit(rows, CaseCohort("subcohort", stratum_col="old"), formula=name)


def test_blanks_are_left_out_of_the_comparison(wilms):
    rows = with_gaps(wilms.assign(far=wilms["age"] + 1000), "far", 15)
    table = SIMPLE.compare_with_roster(rows, "time", "event", columns=["age", "far"])
    assert_allclose(table["roster"]["far"], rows["far"].mean())
    assert_allclose(table["z"]["far"], table["z"]["age"], atol=0.3)
    placeholders = wilms.assign(age=wilms["age"].where(ipw(wilms, None) > 0, 0))
    assert_same_fit(fit(with_gaps(placeholders, "age", 15)), fit(wilms))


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
    arguments = CaseCohortCoxFitter(SIMPLE), drawn_by_age, "time", "event", "unfavourable", "band"
    with pytest.warns(Warning, match="disagrees with the roster in 'band=young'"):
        subgroups(*arguments)


@pytest.mark.parametrize("name", ["SEQN", "studyno", "lopnr", None])
def test_doubled_rows_with_no_continuous_covariate(wilms, name):
    rows = wilms[["time", "event", "unfavourable"]].rename_axis(name)
    doubled = pd.concat([rows, rows[::2]])
    with pytest.warns(Warning, match="counted twice"):
        fit(doubled.reset_index() if name else doubled, FullCohort(), formula="unfavourable")
    two_files = pd.concat([own.reset_index(drop=True) for own in (rows[:2014], rows[2014:])])
    fit(two_files, FullCohort(), formula="unfavourable")


def test_a_table_of_counts_is_no_stacked_file(wilms):
    rows = wilms.assign(time=np.ceil(wilms["time"] / 365).clip(upper=3))
    rows = rows[["time", "event", "subcohort", "unfavourable"]]
    table = rows.value_counts().reset_index()
    fitter = CaseCohortCoxFitter(SIMPLE, ties="breslow")
    counted = fitter.fit(table, "time", "event", weights_col="count").params_
    assert_allclose(counted, fitter.fit(rows, "time", "event").params_)


@pytest.mark.parametrize("kind", ["inverse", "treated", "overlap"])
def test_the_users_own_weights_multiply_the_designs(wilms, kind):
    propensity = 1 / (1 + np.exp(1.2 - 0.3 * (wilms["age"] - 3.5)))
    treated = np.random.default_rng(0).random(len(wilms)) < propensity
    target = {"inverse": 1, "treated": propensity, "overlap": propensity * (1 - propensity)}[kind]
    own = target / np.where(treated, propensity, 1 - propensity)
    mended = kaplan_meier(wilms.assign(w=own), SIMPLE, group_col=None, weights_col="w")
    whole = kaplan_meier(wilms.assign(w=own), FullCohort(), group_col=None, weights_col="w")
    assert_allclose(mended.predict(1825), whole.predict(1825), atol=0.02)


def test_a_probability_of_one_for_the_cases(wilms):
    rows = wilms.assign(p=wilms.groupby("stratum")["subcohort"].transform("mean"))
    design = CaseCohort("subcohort", stratum_col="stratum", sampling_fraction="p")
    with pytest.warns(Warning, match="is 1 for cases outside the subcohort"):
        fit(rows.assign(p=rows["p"].mask(rows["event"] == 1, 1.0)), design)
    assert_same_fit(fit(rows, design), fit(wilms, STRATIFIED))


def split_at_a_year(wilms, gap=0):
    first = wilms.assign(
        time=wilms["time"].clip(upper=365), event=wilms.eval("event * (time <= 365)")
    )
    later = wilms[wilms["time"] > 365 + gap].assign(entry=365 + gap)
    return pd.concat([first, later], ignore_index=True)


def test_start_stop_rows_whose_person_is_the_index_or_is_misnamed(wilms):
    rows = split_at_a_year(wilms)
    for data, more in [
        (split_at_a_year(wilms, gap=1).set_index("id"), {}),
        (rows.reset_index(), {"id_col": "index"}),
    ]:
        with pytest.warns(Warning, match="follow on from one another"):
            fit(data, entry_col="entry", **more)
    assert_same_fit(fit(rows, entry_col="entry", id_col="id"), fit(wilms))


def test_entries_shifted_by_one_of_few_whole_years(wilms):
    rows = wilms.assign(time=np.ceil(wilms["time"] / 365))
    rows["entry"] = rows.eval("(time - 1) * event * (1 - subcohort)")
    with pytest.warns(Warning, match="enter just 1 before"):
        fit(rows, entry_col="entry")


def test_an_acute_event_is_no_shifted_entry(wilms):
    length = np.where(wilms["event"], wilms["time"] % 20 + 1, wilms["time"] + 1000) / 365
    rows = wilms.assign(entry=wilms["age"], time=wilms["age"] + length)
    assert fit(rows, entry_col="entry", formula="unfavourable").params_.iloc[0] > 1
    with pytest.warns(Warning, match="true entry times"):
        shifted = rows.assign(entry=rows["entry"].mask(rows["event"] == 1, rows["time"] - 0.001))
        fit(shifted, entry_col="entry", formula="unfavourable")


def test_gaps_that_are_not_random_are_no_alarm(wilms):
    oldest = (ipw(wilms, None) == 0) & (wilms["age"] > wilms["age"].quantile(0.91))
    rows = wilms.assign(age=wilms["age"].mask(oldest))
    assert SIMPLE.compare_with_roster(rows, "time", "event", columns="age")["z"]["age"] > 4
    assert_same_fit(fit(rows), fit(wilms))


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
    assert_same_fit(mended, fit(rows, design, formula="age"))
