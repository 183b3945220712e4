"""Warnings about what a fit had to leave out or could not estimate."""

import numpy as np
import pandas as pd
import pytest
from lifelines.exceptions import ConvergenceWarning
from numpy.testing import assert_allclose

import cc_survival as cc
from tests.inputs.remedies import ROSTER, provoke
from tests.studies import SIMPLE, cox, kaplan_meier


def test_a_group_without_events_is_merged():
    event_free = (ROSTER["event"] == 0) & (ROSTER["z"] == 1) & (ROSTER.index % 3 == 0)
    data = ROSTER.assign(z=ROSTER["z"].mask(event_free, 2))
    provoke("Merge it with another group", kaplan_meier, data)
    merged = kaplan_meier(data.replace({"z": {2: 1}}))
    assert_allclose(merged.survival_function_, kaplan_meier(ROSTER).survival_function_)


def test_events_with_no_member_at_risk_are_left_out(cohort):
    late = pd.DataFrame({"time": [8, 9], "event": 1, "x": [1.0, -2.0], "z": 1, "subcohort": False})
    with pytest.warns(Warning, match="2 events have no subcohort member at risk"):
        fitter = cox(pd.concat([cohort, late]), SIMPLE, method="self-prentice")
    assert_allclose(fitter.params_, cox(cohort, SIMPLE, method="self-prentice").params_)
    assert np.isfinite(fitter.baseline_cumulative_hazard_).all().all()


@pytest.mark.parametrize("exposed_event", [1, 0], ids=["cases", "controls"])
def test_an_exposure_on_one_side_of_matched_sets_is_separated_and_not_constant(exposed_event):
    pairs = pd.DataFrame({"pair": np.arange(80) // 2, "time": 1.0, "event": [1, 0] * 40})
    pairs["travel"] = ((pairs["pair"] < 3) & (pairs["event"] == exposed_event)).astype(float)
    pairs["dose"] = np.random.default_rng(0).normal(size=80)
    fitter = cc.CaseCohortCoxFitter(cc.NestedCaseControl(set_col="pair"))
    with pytest.warns(ConvergenceWarning, match="'travel' is heading for infinity"):
        fitter.fit(pairs, "time", "event", formula="dose + travel")
    with pytest.warns(cc.DataWarning, match="1 separated"):
        cc.MarkerScan(fitter).fit(pairs, "time", "event", markers=["dose", "travel"])


@pytest.mark.parametrize(
    "kind", [cc.CaseCohortAalenJohansenFitter, cc.CaseCohortCompetingRisksFitter]
)
def test_another_cause_does_not_silently_stand_in_for_the_default(cohort, kind):
    only_deaths = cohort[["time", "x"]].assign(cause=2 * cohort["event"])
    fitter = kind(cc.FullCohort())
    with pytest.warns(cc.DataWarning, match="these results are for cause 2"):
        fitter.fit(only_deaths, "time", "cause")
    assert fitter.fit(only_deaths, "time", "cause", event_of_interest=2).findings_.empty
    named = only_deaths.assign(cause=only_deaths["cause"].replace({2: "death"}))
    assert fitter.fit(named, "time", "cause").findings_.empty
