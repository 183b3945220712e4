"""Warnings that a row is not one person with their true follow-up and weight."""

import numpy as np
import pandas as pd
import pytest
from lifelines.exceptions import StatisticalWarning
from numpy.testing import assert_allclose

from cc_survival import (
    CaseCohort,
    CaseCohortCoxFitter,
    CaseCohortIntervalCoxFitter,
    FullCohort,
    Linearization,
    TwoPhase,
    metrics,
    reporting,
)
from tests.inputs.remedies import BY_PERSON, ROSTER, START_STOP_ROWS, fit_roster, provoke
from tests.inputs.shorthands import KNOWN_CHANCES, WILMS_MODEL, WILMS_SIZE, fit_wilms
from tests.studies import SIMPLE, assert_same_fit, cox, ipw, kaplan_meier, sampled_rows, split_rows


def test_clusters_stand_in_for_an_identifier_unless_events_decide_the_sample(wilms):
    people = wilms.assign(entry=0.0, p=1 / 6)
    rows = split_rows(people)
    model = {"formula": "unfavourable", "entry_col": "entry"}
    with pytest.warns(StatisticalWarning, match="even with cluster_col"):
        cox(rows, KNOWN_CHANCES, fit=model | {"cluster_col": "id"})
    two_phase = TwoPhase("subcohort", sampling_fraction="p", bernoulli=True)
    for design, person_argument in (
        (KNOWN_CHANCES, "id_col"),
        (two_phase, "cluster_col"),
        (FullCohort(), "cluster_col"),
    ):
        assert_allclose(
            cox(rows, design, fit=model | {person_argument: "id"}).params_,
            cox(people, design, fit=model).params_,
        )


def cases_stacked_on_subcohort(rows):
    return pd.concat([rows[rows["subcohort"] == 1], rows[rows["event"] == 1].assign(subcohort=0)])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            lambda rows: rows.assign(e=(rows["time"] - 0.01) * rows["event"]),
            {"entry_col": "e"},
            "enter just",
        ),
        (
            lambda rows: rows.assign(e=rows["time"] * 0.999 * (1 - rows["subcohort"])),
            {"entry_col": "e"},
            "enter just",
        ),
        (
            lambda rows: cases_stacked_on_subcohort(rows).assign(
                row_id=lambda stacked: np.arange(len(stacked))
            ),
            {},
            "counted twice",
        ),
        (
            lambda rows: rows.assign(w=np.where(rows["subcohort"], 1, 0.166)),
            {"weights_col": "w"},
            "weighted twice",
        ),
    ],
)
def test_rows_prepared_for_another_tool_are_warned_of(wilms, change, options, message):
    with pytest.warns(StatisticalWarning, match=message):
        cox(change(sampled_rows(wilms)), WILMS_SIZE, fit={"formula": "age"} | options)


def test_doubled_rows_are_noticed_but_not_a_bootstrap(cohort):
    with pytest.warns(StatisticalWarning, match="counted twice"):
        cox(pd.concat([cohort, cohort[:100]]))
    resampled = cohort.sample(frac=1, replace=True, random_state=0)
    assert "repeated-person" not in set(SIMPLE.check(resampled, "time", "event")["code"])


def test_a_shift_of_one_whole_year_is_noticed(cohort):
    years = np.ceil(cohort["time"])
    outside_case = cohort.eval("event == 1 and not subcohort")
    with pytest.warns(StatisticalWarning, match="enter just 1 before"):
        cox(cohort.assign(time=years, entry=(years - 1) * outside_case), fit={"entry_col": "entry"})
    cox(cohort.assign(time=years, entry=0), fit={"entry_col": "entry"})


def test_events_at_time_zero_are_not_taken_for_start_stop_rows(cohort):
    early_case = cohort.eval("event == 1 and time < 2")
    early = cohort.assign(time=cohort["time"].mask(early_case, 0), entry=0)
    assert_allclose(cox(early, fit={"entry_col": "entry"}).params_, cox(early).params_)


def with_row_numbers(rows):
    return rows.assign(**{"Unnamed: 0": np.arange(len(rows))})


@pytest.mark.parametrize(
    "change",
    [
        lambda rows: cases_stacked_on_subcohort(
            rows.assign(record=rows.index, site_id=rows.index % 3)
        ),
        lambda rows: with_row_numbers(cases_stacked_on_subcohort(rows)),
        lambda rows: cases_stacked_on_subcohort(rows).assign(
            file=lambda stacked: np.where(stacked["subcohort"], "sub", "case")
        ),
        lambda rows: with_row_numbers(
            pd.concat([rows, rows]).assign(site_id=1, note="é".encode("latin1"))
        ),
    ],
)
def test_copies_are_noticed_whatever_other_columns_there_are(cohort, change):
    with pytest.warns(StatisticalWarning, match="counted twice"):
        cox(
            change(sampled_rows(cohort)),
            CaseCohort("subcohort", sampling_fraction=0.4, bernoulli=True),
        )


@pytest.mark.parametrize(("name", "has_id"), [("household_id", False), ("address_id", True)])
def test_people_who_share_a_home_are_not_one_person(cohort, name, has_id):
    home = cohort.index // 2
    shared = np.random.default_rng(0).integers(30, size=(len(cohort), 7))[home]
    rows = cohort.join(pd.DataFrame(shared).add_prefix("of_home")).assign(**{name: home})
    if has_id:
        rows = rows.assign(id=rows.index)
    assert_allclose(cox(rows).params_, cox(cohort).params_)


@pytest.mark.parametrize("columns", [["unfavourable"], ["unfavourable", "age", "stage4"]])
@pytest.mark.parametrize("unit", [1, 30, 365])
def test_ties_are_not_copies_in_a_file_that_marks_no_case_as_a_member(wilms, columns, unit):
    rows = sampled_rows(wilms)[["time", "event", "subcohort", *columns]]
    rows = rows.assign(time=np.ceil(rows["time"] / unit))
    unmarked = rows.assign(subcohort=rows["subcohort"] * (1 - rows["event"]))
    design = CaseCohort("subcohort", cohort_size=len(wilms))
    model = {"formula": "unfavourable"}
    assert_same_fit(cox(unmarked, design, fit=model), cox(rows, design, fit=model))


def test_table_one_makes_the_checks_of_a_fit(wilms):
    young = wilms.assign(subcohort=wilms["subcohort"] * (wilms["age"] < 4))
    for rows, message in [
        (pd.concat([wilms, wilms[::10]], ignore_index=True), "counted twice"),
        (split_rows(wilms), "follow on from"),
        (young, "disagrees with the roster in .*'age'"),
    ]:
        with pytest.warns(StatisticalWarning, match=message):
            reporting.table_one(
                SIMPLE, rows, "event", ["age"], duration_col="time", entry_col="entry"
            )


def test_a_metric_notices_shifted_entries(wilms):
    rows = wilms.assign(
        entry=np.where(wilms["subcohort"] >= wilms["event"], 0, wilms["time"] - 0.01)
    )
    X, y = CaseCohort("subcohort", cohort_size=4028).to_xy(
        sampled_rows(rows), "time", "event", "entry"
    )
    with pytest.warns(StatisticalWarning, match="true entry times"):
        metrics.concordance_index(y, X["age"])


def test_shifted_entries_are_noticed_among_intervals(wilms):
    lower = wilms["time"] // 180 * 180.0
    outside_case = wilms["event"] > wilms["subcohort"]
    upper = np.where(wilms["event"], lower + 180, np.inf)
    rows = wilms.assign(lower=lower, upper=upper, entry=lower * outside_case)
    fitter = CaseCohortIntervalCoxFitter(SIMPLE, Linearization())
    with pytest.warns(StatisticalWarning, match="enter at their last visit"):
        fitter.fit(rows, "lower", "upper", entry_col="entry", **WILMS_MODEL)


@pytest.mark.parametrize("method", ["prentice", "barlow", "borgan-1", "borgan-3"])
def test_methods_that_need_only_the_last_row_of_an_outside_case(method):
    outside_case = START_STOP_ROWS["id"].isin(ROSTER.query("event == 1 and not subcohort").index)
    cut = START_STOP_ROWS[~outside_case | (START_STOP_ROWS["event"] == 1)]
    provoke("With last rows only", fit_roster, cut, **BY_PERSON)
    assert_same_fit(
        fit_roster(cut, method=method, **BY_PERSON),
        fit_roster(START_STOP_ROWS, method=method, **BY_PERSON),
    )


@pytest.mark.parametrize("design", [WILMS_SIZE, FullCohort()])
def test_sampling_weights_in_weights_col(wilms, design):
    rows = sampled_rows(wilms.assign(w=ipw(wilms, None).round()))
    if design is WILMS_SIZE:
        design = CaseCohort("subcohort", sampling_fraction=1 / 6)
    with pytest.warns(Warning, match="'w'.*sampling weights"):
        fit_wilms(rows, design, weights_col="w")
    assert_allclose(fit_wilms(rows, WILMS_SIZE).params_["unfavourable"], 1.4773, atol=1e-3)  # R


def test_barlows_weights_in_weights_col(wilms):
    with pytest.warns(Warning, match="weighted twice"):
        fit_wilms(wilms.assign(w=np.where(wilms["subcohort"], 4028 / 668, 1)), weights_col="w")


def test_entry_times_shifted_by_hand(wilms):
    rows = sampled_rows(wilms.assign(entry=(wilms["time"] - 0.001) * (1 - wilms["subcohort"])))
    with pytest.warns(Warning, match="true entry times"):
        fit_wilms(rows, WILMS_SIZE, entry_col="entry")
    assert_same_fit(
        fit_wilms(rows, WILMS_SIZE, "prentice", entry_col="entry"),
        fit_wilms(rows, WILMS_SIZE, "prentice"),
    )
    assert_same_fit(
        fit_wilms(rows.assign(entry=0), WILMS_SIZE, entry_col="entry"), fit_wilms(wilms)
    )


@pytest.mark.parametrize("with_id", [True, False])
def test_a_file_of_cases_stacked_on_the_subcohort(wilms, with_id):
    if not with_id:
        wilms = wilms.drop(columns="id")
    stacked = pd.concat([wilms.query("subcohort == 1"), wilms.query("event == 1")])
    with pytest.warns(Warning, match="counted twice"), pytest.warns(Warning, match="170 cases"):
        fit_wilms(stacked, WILMS_SIZE)
    assert_same_fit(fit_wilms(stacked[~stacked.index.duplicated()], WILMS_SIZE), fit_wilms(wilms))


@pytest.mark.parametrize("name", ["id", "who"])
def test_start_stop_rows_without_id_col(cohort, name):
    rows = split_rows(cohort).rename(columns={"id": name})
    with pytest.warns(Warning, match=f"column '{name}' follow on.*id_col"):
        cox(rows, FullCohort(), fit={"entry_col": "entry"})


@pytest.mark.parametrize("name", ["SEQN", "studyno", "lopnr", None])
def test_doubled_rows_with_no_continuous_covariate(wilms, name):
    rows = wilms[["time", "event", "unfavourable"]].rename_axis(name)
    doubled = pd.concat([rows, rows[::2]])
    with pytest.warns(Warning, match="counted twice"):
        fit_wilms(doubled.reset_index() if name else doubled, FullCohort(), formula="unfavourable")
    two_files = pd.concat([half.reset_index(drop=True) for half in (rows[:2014], rows[2014:])])
    fit_wilms(two_files, FullCohort(), formula="unfavourable")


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
    weights = target / np.where(treated, propensity, 1 - propensity)
    case_cohort = kaplan_meier(wilms.assign(w=weights), SIMPLE, group_col=None, weights_col="w")
    full_cohort = kaplan_meier(
        wilms.assign(w=weights), FullCohort(), group_col=None, weights_col="w"
    )
    assert_allclose(case_cohort.predict(1825), full_cohort.predict(1825), atol=0.02)


def split_at_a_year(wilms, gap=0):
    first = wilms.assign(
        time=wilms["time"].clip(upper=365), event=wilms.eval("event * (time <= 365)")
    )
    later = wilms[wilms["time"] > 365 + gap].assign(entry=365 + gap)
    return pd.concat([first, later], ignore_index=True)


def test_start_stop_rows_whose_person_is_the_index_or_is_misnamed(wilms):
    rows = split_at_a_year(wilms)
    for data, options in [
        (split_at_a_year(wilms, gap=1).set_index("id"), {}),
        (rows.reset_index(), {"id_col": "index"}),
    ]:
        with pytest.warns(Warning, match="follow on from one another"):
            fit_wilms(data, entry_col="entry", **options)
    assert_same_fit(fit_wilms(rows, entry_col="entry", id_col="id"), fit_wilms(wilms))


def test_entries_shifted_by_one_of_few_whole_years(wilms):
    rows = wilms.assign(time=np.ceil(wilms["time"] / 365))
    rows["entry"] = rows.eval("(time - 1) * event * (1 - subcohort)")
    with pytest.warns(Warning, match="enter just 1 before"):
        fit_wilms(rows, entry_col="entry")


def test_an_acute_event_is_no_shifted_entry(wilms):
    length = np.where(wilms["event"], wilms["time"] % 20 + 1, wilms["time"] + 1000) / 365
    rows = wilms.assign(entry=wilms["age"], time=wilms["age"] + length)
    assert fit_wilms(rows, entry_col="entry", formula="unfavourable").params_.iloc[0] > 1
    with pytest.warns(Warning, match="true entry times"):
        shifted = rows.assign(entry=rows["entry"].mask(rows["event"] == 1, rows["time"] - 0.001))
        fit_wilms(shifted, entry_col="entry", formula="unfavourable")


def test_a_column_that_restates_the_time_is_no_repeated_person(wilms):
    derived = wilms.assign(
        at_risk=wilms["time"].rank(method="max", ascending=False) * 7 % 4001,
        expected=np.sqrt(wilms["time"]) * (1 + wilms["unfavourable"]),
    )
    assert cox(derived, fit={"formula": "unfavourable"}).findings_.empty
