"""A nested study that was not drawn, or not described, as its design says."""

import pandas as pd
import pytest
from lifelines.exceptions import StatisticalWarning

from cc_survival import FullCohort, NestedCaseControl
from cc_survival.planning import draw_nested_case_control
from tests.studies import cox

SIZED = NestedCaseControl(set_col="set", at_risk_col="at_risk")


def draw(roster, n_controls=2, **options):
    return draw_nested_case_control(roster, "time", "event", n_controls, random_state=0, **options)


def by_sets(sets, design=SIZED, **fit):
    return cox(sets, design, method="thomas", fit={"formula": "unfavourable + age"} | fit)


def test_matching_that_the_weights_were_not_told_of_is_noticed(wilms):
    roster = wilms.assign(drawn=wilms.index.isin(draw(wilms, match_on="stage4").index))
    model = {"formula": "stage4 + age"}
    with pytest.warns(StatisticalWarning, match="roster in 'stage4'.*match_on"):
        cox(roster, NestedCaseControl("drawn", n_controls=2), fit=model)
    mended = cox(roster, NestedCaseControl("drawn", n_controls=2, match_on="stage4"), fit=model)
    whole = cox(wilms, FullCohort(), fit=model)
    assert mended.params_["stage4"] == pytest.approx(whole.params_["stage4"], abs=0.05)


def test_people_who_had_no_chance_are_no_sign_of_a_fault(wilms):
    gone = wilms[wilms["event"] == 0].assign(time=1, age=lambda own: own["age"] + 5)
    roster = pd.concat([wilms, gone], ignore_index=True).drop(columns="id")
    roster["drawn"] = roster.index.isin(draw(roster).index)
    design = NestedCaseControl("drawn", n_controls=2)
    assert abs(design.compare_with_roster(roster, "time", "event").loc["age", "z"]) < 3


def test_a_second_number_for_the_sets_is_not_taken_for_people(wilms):
    sets = draw(wilms)[["set", "at_risk", "time", "event", "unfavourable"]]
    sets["time"] = sets.groupby("set")["time"].transform("first").to_numpy()
    fitter = by_sets(sets.assign(case_id=sets["set"]), formula="unfavourable")
    assert fitter.params_.iloc[0] > 1


@pytest.mark.parametrize("size", [3, 4028])
def test_one_number_at_risk_for_every_set_is_noticed(wilms, size):
    with pytest.warns(StatisticalWarning, match=f"is {size} in every set"):
        by_sets(draw(wilms).assign(at_risk=size))


def test_numbers_at_risk_within_matched_groups_give_each_groups_risk(wilms):
    sets = draw(wilms, match_on="stage2")
    design = NestedCaseControl(set_col="set", at_risk_col="at_risk", match_on="stage2")
    person, model = {"unfavourable": 0, "age": 3, "stage2": 0}, {"formula": "unfavourable + age"}
    risks = [
        own.predict_absolute_risk(person, 0, 1825).iloc[0, 0]
        for own in (
            by_sets(sets, design, strata="stage2"),
            cox(wilms, FullCohort(), fit=model | {"strata": "stage2"}),
        )
    ]
    assert risks[0] == pytest.approx(risks[1], rel=0.1)


def test_a_sets_total_under_counter_matching_is_noticed(wilms):
    sets = draw(wilms, 1, counter_match_on="stratum")
    total = sets.groupby("set")["at_risk"].transform("sum").to_numpy()
    design = NestedCaseControl(set_col="set", at_risk_col="at_risk", counter_match_on="stratum")
    with pytest.warns(StatisticalWarning, match="its own level"):
        by_sets(sets.assign(at_risk=total), design)
