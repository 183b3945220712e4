"""Copies and codes are noticed in matched sets, in the roster, and in a paper's tables."""

import numpy as np
import pandas as pd
import pytest
from lifelines.exceptions import StatisticalWarning
from numpy.testing import assert_allclose

from cc_survival import (
    CaseCohort,
    CaseCohortAalenJohansenFitter,
    CaseCohortCoxFitter,
    CaseCohortIntervalCoxFitter,
    FullCohort,
    Linearization,
    TwoPhase,
    metrics,
    planning,
    reporting,
    statistics,
)
from tests.studies import SIMPLE, assert_same_fit, cox, kaplan_meier, sampled_rows, split_rows

MODEL = {"formula": "unfavourable + age"}


@pytest.fixture
def coded(wilms):
    unsampled = (wilms["subcohort"] + wilms["event"] == 0) & (wilms["id"] % 50 == 0)
    return wilms.assign(age=wilms["age"].mask(unsampled, 999))


def test_a_code_among_the_unsampled_is_noticed_where_they_are_used(coded):
    fitter, code = cox(coded, SIMPLE, fit=MODEL), "'age' has the value 999"
    with pytest.warns(StatisticalWarning, match=code):
        statistics.standardized_risk(fitter, coded, "unfavourable", [0], 1825)
    with pytest.warns(StatisticalWarning, match=code):
        reporting.table_one(SIMPLE, coded, "event", ["age"])
    few = coded.assign(age=coded["age"].mask((coded["age"] == 999) & (coded["id"] > 200), 3))
    with pytest.warns(StatisticalWarning, match=code):
        CaseCohort("subcohort", calibrate_to=["age"]).to_xy(few, "time", "event")


def test_subgroups_notice_labels_that_differ_in_case(wilms):
    rows = wilms.assign(region=np.resize(["north", "North", "south"], len(wilms)))
    with pytest.warns(StatisticalWarning, match="look the same"):
        reporting.subgroups(
            CaseCohortCoxFitter(SIMPLE), rows, "time", "event", "unfavourable", "region", **MODEL
        )


def test_an_entry_beside_a_timedelta_is_in_days(wilms):
    days, model = wilms["age"] * 365.25, {"formula": "unfavourable", "entry_col": "entry"}
    rows = wilms.assign(time=pd.to_timedelta(days + wilms["time"], "D"))
    entries = days, pd.to_timedelta(days, "D")
    assert_same_fit(*(cox(rows.assign(entry=own), SIMPLE, fit=model) for own in entries))


@pytest.mark.parametrize("columns", [["unfavourable"], ["unfavourable", "age", "stage4"]])
@pytest.mark.parametrize("unit", [1, 30, 365])
def test_ties_are_not_copies_in_a_file_that_marks_no_case_as_a_member(wilms, columns, unit):
    rows = sampled_rows(wilms)[["time", "event", "subcohort", *columns]]
    rows = rows.assign(time=np.ceil(rows["time"] / unit))
    unmarked = rows.assign(subcohort=rows["subcohort"] * (1 - rows["event"]))
    design, model = CaseCohort("subcohort", cohort_size=len(wilms)), {"formula": "unfavourable"}
    assert_same_fit(*(cox(own, design, fit=model) for own in (unmarked, rows)))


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


def test_a_code_among_the_causes_is_noticed(wilms):
    def fit(code):
        cause = wilms["event"] * np.where(wilms["id"] % 10, 1, code)
        CaseCohortAalenJohansenFitter(SIMPLE).fit(wilms.assign(event=cause), "time", "event")

    fit(9)
    for code in (-9, 99):
        with pytest.warns(StatisticalWarning, match="code for an unknown cause"):
            fit(code)


@pytest.mark.parametrize("origin", [50.1, 50.2, 2000.1, 2000.2])
def test_a_horizon_takes_in_the_times_that_equal_it_but_for_rounding(origin):
    times = np.array([0.5, 1.1, 1.1, 1.1, 2, 2, 2.3, 2.3])
    exact = pd.DataFrame(
        {"time": times, "event": [1, 1, 1, 0, 0, 1, 1, 0], "x": [3, 0, 1, 2, 1, 4, 2, 0]}
    )
    rounded = exact.assign(time=np.round(origin + times, 1) - origin)
    assert rounded["time"][1] != 1.1

    def answers(rows):
        y, km = (
            FullCohort().to_xy(rows, "time", "event")[1],
            kaplan_meier(rows, FullCohort(), group_col=None),
        )
        return [
            km.predict([1.1]).iloc[0],
            metrics.time_dependent_auc(y, rows["x"], 1.1),
            metrics.brier_score(y, rows["x"].to_numpy() / 5, 1.1),
            metrics.concordance_index(y, rows["x"], tau=1.1),
        ]

    assert_allclose(answers(rounded), answers(exact))
    assert answers(exact)[0] == pytest.approx(5 / 8)


@pytest.mark.parametrize(
    "design", [TwoPhase("m", stratum_col="event"), CaseCohort("subcohort", measured_col="m")]
)
def test_cases_that_were_measured_by_their_time_are_noticed(wilms, design):
    def fit(of_cases):
        measured = np.where(wilms["event"], of_cases, wilms["subcohort"])
        return kaplan_meier(wilms.assign(m=measured), design, group_col=None)

    with pytest.warns(StatisticalWarning, match="the cases' time"):
        fit(wilms["time"] > 180)
    assert fit(wilms["id"] % 3 > 0).predict([180]).iloc[0] == pytest.approx(0.959, abs=0.005)


def test_shifted_entries_are_noticed_among_intervals(wilms):
    lower, outside = wilms["time"] // 180 * 180.0, wilms["event"] > wilms["subcohort"]
    upper = np.where(wilms["event"], lower + 180, np.inf)
    rows = wilms.assign(lower=lower, upper=upper, entry=lower * outside)
    fitter = CaseCohortIntervalCoxFitter(SIMPLE, Linearization())
    with pytest.warns(StatisticalWarning, match="enter at their last visit"):
        fitter.fit(rows, "lower", "upper", entry_col="entry", **MODEL)


def test_a_plan_notices_a_code(coded):
    with pytest.warns(StatisticalWarning, match="'age' has the value 999"):
        planning.StudyPlan.from_covariates(coded, {"age": 1.001}, event_probability=0.1)
    with pytest.warns(StatisticalWarning), pytest.raises(ValueError, match="each ratio's unit"):
        planning.StudyPlan.from_covariates(coded, {"age": 1.1}, event_probability=0.1)
