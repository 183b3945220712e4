"""Copies and codes are noticed in matched sets, in the roster, and in a paper's tables."""

import numpy as np
import pandas as pd
import pytest
from lifelines.exceptions import StatisticalWarning

from cc_survival import (
    CaseCohort,
    CaseCohortCoxFitter,
    NestedCaseControl,
    planning,
    reporting,
    statistics,
)
from tests.studies import SIMPLE, assert_same_fit, cox, sampled_rows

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
    with pytest.warns(StatisticalWarning, match="differ only in case"):
        reporting.subgroups(
            CaseCohortCoxFitter(SIMPLE), rows, "time", "event", "unfavourable", "region", **MODEL
        )


def test_a_person_twice_in_a_set_is_noticed(wilms):
    sets = planning.draw_nested_case_control(wilms, "time", "event", 2, random_state=0)
    design = NestedCaseControl(set_col="set", at_risk_col="at_risk")
    doubled = pd.concat([sets, sets[sets["event"] == 0]])
    with pytest.warns(StatisticalWarning, match="repeat another of their set"):
        cox(doubled, design, method="thomas", fit=MODEL)
    mended = doubled.drop_duplicates(["set", "id"])
    assert_same_fit(*(cox(own, design, method="thomas", fit=MODEL) for own in (mended, sets)))


def test_stacked_files_are_noticed_when_the_members_copy_is_censored(wilms):
    members, cases = wilms[wilms["subcohort"] == 1], wilms[wilms["event"] == 1]
    stacked = pd.concat([members.assign(event=0), cases.assign(subcohort=0)], ignore_index=True)
    design = CaseCohort("subcohort", cohort_size=len(wilms))
    with pytest.warns(StatisticalWarning, match="with the event if either row has it"):
        cox(stacked.drop(columns="id"), design, fit=MODEL)
    mended = stacked.groupby("id").max()
    assert_same_fit(*(cox(own, design, fit=MODEL) for own in (mended, sampled_rows(wilms))))


def test_entry_in_years_beside_a_timedelta_is_noticed(wilms):
    days, model = wilms["age"] * 365.25, {"formula": "unfavourable", "entry_col": "entry"}
    rows = wilms.assign(time=pd.to_timedelta(days + wilms["time"], "D"))
    with pytest.warns(StatisticalWarning, match="look like years"):
        cox(rows.assign(entry=wilms["age"]), SIMPLE, fit=model)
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
