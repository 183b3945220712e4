"""Warnings that a nested study was not drawn, or not described, as its design says."""

import numpy as np
import pandas as pd
import pytest
from lifelines.exceptions import StatisticalWarning

from cc_survival import DesignWarning, FullCohort, NestedCaseControl
from cc_survival.planning import draw_nested_case_control
from tests.designs.nested_studies import ENTRY, draw_roster
from tests.studies import cox, small_cohort

SETS_WITH_SIZES = NestedCaseControl(set_col="set", at_risk_col="at_risk")


def test_weights_from_the_wrong_follow_up_are_noticed():
    cohort = small_cohort(n=6000).assign(drawn_to=lambda rows: rows["time"])
    cohort["event"] *= cohort.index % 8 == 0
    data, _ = draw_roster(cohort)
    data = data.assign(first=data["event"], time=np.random.default_rng(0).uniform(1, 5, 6000))
    data["time"] = data["time"].where(data["first"] == 0, data["drawn_to"])
    options = {"n_controls": 2, "case_col": "first"}
    data["time"] = data["time"].where(data["drawn"] | (data.index % 2 == 0), data["entry"] + 0.01)
    with pytest.warns(DesignWarning) as caught:
        cox(data, NestedCaseControl("drawn", **options), fit=ENTRY)
    assert any("do not follow the chances" in str(warning.message) for warning in caught)
    design = NestedCaseControl("drawn", **options, duration_col="drawn_to", **ENTRY)
    with pytest.warns(StatisticalWarning, match="roster in 'time'"):  # it was cut by the draw
        assert cox(data, design, fit=ENTRY).weights_.sum() == pytest.approx(6000, rel=0.05)
    with pytest.raises(ValueError, match="entry_col needs its duration_col"):
        cox(data, NestedCaseControl("drawn", **options, **ENTRY))


def draw(roster, n_controls=2, **options):
    return draw_nested_case_control(roster, "time", "event", n_controls, random_state=0, **options)


def fit_sets(sets, design=SETS_WITH_SIZES, **fit):
    return cox(sets, design, method="thomas", fit={"formula": "unfavourable + age"} | fit)


def test_matching_that_the_weights_were_not_told_of_is_noticed(wilms):
    roster = wilms.assign(drawn=wilms.index.isin(draw(wilms, match_on="stage4").index))
    model = {"formula": "stage4 + age"}
    with pytest.warns(StatisticalWarning, match="roster in 'stage4'.*match_on"):
        cox(roster, NestedCaseControl("drawn", n_controls=2), fit=model)
    mended = cox(roster, NestedCaseControl("drawn", n_controls=2, match_on="stage4"), fit=model)
    full_cohort = cox(wilms, FullCohort(), fit=model)
    assert mended.params_["stage4"] == pytest.approx(full_cohort.params_["stage4"], abs=0.05)


def test_people_who_had_no_chance_are_no_sign_of_a_fault(wilms):
    early_leavers = wilms[wilms["event"] == 0].assign(time=1, age=lambda rows: rows["age"] + 5)
    roster = pd.concat([wilms, early_leavers], ignore_index=True).drop(columns="id")
    roster["drawn"] = roster.index.isin(draw(roster).index)
    design = NestedCaseControl("drawn", n_controls=2)
    assert abs(design.compare_with_roster(roster, "time", "event").loc["age", "z"]) < 3


def test_a_second_number_for_the_sets_is_not_taken_for_people(wilms):
    sets = draw(wilms)[["set", "at_risk", "time", "event", "unfavourable"]]
    sets["time"] = sets.groupby("set")["time"].transform("first").to_numpy()
    fitter = fit_sets(sets.assign(case_id=sets["set"]), formula="unfavourable")
    assert fitter.params_.iloc[0] > 1


@pytest.mark.parametrize("size", [3, 4028])
def test_one_number_at_risk_for_every_set_is_noticed(wilms, size):
    with pytest.warns(StatisticalWarning, match=f"is {size} in every set"):
        fit_sets(draw(wilms).assign(at_risk=size))


def test_numbers_at_risk_within_matched_groups_give_each_groups_risk(wilms):
    sets = draw(wilms, match_on="stage2")
    design = NestedCaseControl(set_col="set", at_risk_col="at_risk", match_on="stage2")
    person = {"unfavourable": 0, "age": 3, "stage2": 0}
    model = {"formula": "unfavourable + age"}
    from_sets = fit_sets(sets, design, strata="stage2")
    full_cohort = cox(wilms, FullCohort(), fit=model | {"strata": "stage2"})
    risk = from_sets.predict_absolute_risk(person, 0, 1825).iloc[0, 0]
    expected = full_cohort.predict_absolute_risk(person, 0, 1825).iloc[0, 0]
    assert risk == pytest.approx(expected, rel=0.1)


def test_a_sets_total_under_counter_matching_is_noticed(wilms):
    sets = draw(wilms, 1, counter_match_on="stratum")
    total = sets.groupby("set")["at_risk"].transform("sum").to_numpy()
    design = NestedCaseControl(set_col="set", at_risk_col="at_risk", counter_match_on="stratum")
    with pytest.warns(StatisticalWarning, match="its own level"):
        fit_sets(sets.assign(at_risk=total), design)
