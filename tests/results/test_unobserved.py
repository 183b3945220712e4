"""No risk is given without a word for times at which nobody was at risk."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cc_survival import CaseCohortAcceleratedHazardsFitter, statistics
from cc_survival.datasets import simulate_ding
from tests.studies import SIMPLE, cox, kaplan_meier, small_cohort

SUBJECT = {"x": 0.0, "z": 0}
ENTRY = {"entry_col": "entry"}
NOBODY = "Nobody was at risk"


@pytest.fixture(scope="module")
def aged():
    """Everyone is followed between the ages of 50.01 and 55."""
    data = small_cohort()
    return data.assign(entry=data["entry"].clip(lower=0.01) + 50, time=data["time"] + 50)


@pytest.mark.parametrize(
    "ask",
    [
        lambda fitter: fitter.predict_absolute_risk(SUBJECT, 40, 54),
        lambda fitter: fitter.predict_survival_function(SUBJECT, [10], conditional_after=[40]),
        lambda fitter: fitter.predict_survival_function(SUBJECT, [10], conditional_after=[52]),
        lambda fitter: fitter.predict_survival_function(SUBJECT, conditional_after=[45]),
        lambda fitter: fitter.predict_survival_function(SUBJECT, [45, 52]),
        lambda fitter: fitter.predict_cumulative_hazard(SUBJECT, [60]),
        lambda fitter: fitter.predict_median(SUBJECT, conditional_after=[40]),
        lambda fitter: fitter.predict_expectation(SUBJECT, conditional_after=[60]),
    ],
)
def test_a_regression_warns(aged, ask):
    with pytest.warns(Warning, match=f"{NOBODY}.*from 50.01 to 55"):
        ask(cox(aged, fit=ENTRY))


def test_times_within_follow_up_get_no_warning(aged):
    fitter = cox(aged, fit=ENTRY)
    risk = fitter.predict_absolute_risk(SUBJECT, 50, 55)["risk"].item()
    assert_allclose(fitter.predict_survival_function(SUBJECT, [0, 50, 55])[0], [1, 1, 1 - risk])
    assert fitter.predict_expectation(SUBJECT, conditional_after=[50]).item() < 5


def test_a_conditional_curve_ends_with_follow_up(cohort):
    curve = cox(cohort).predict_survival_function(SUBJECT, conditional_after=[2])[0]
    assert (curve.isna() == (curve.index > 3)).all()


def test_a_gap_in_follow_up_and_a_stratum_that_ends_early(cohort):
    late = cohort.assign(entry=cohort["entry"] + 8, time=cohort["time"] + 8, z=cohort["z"])
    with pytest.warns(Warning, match=NOBODY):
        cox(pd.concat([cohort, late]), fit=ENTRY).confidence_band(SUBJECT, [10])
    cohort["time"] /= 1 + cohort["z"]
    fitter = cox(cohort, fit={"formula": "x", "strata": "z"})
    assert fitter.predict_survival_function(SUBJECT, [4]).iloc[0, 0] < 1
    with pytest.warns(Warning, match="from 0 to 2.5"):
        fitter.predict_survival_function({"x": 0.0, "z": 1}, [4])


def test_the_other_fitters_warn(aged):
    km = kaplan_meier(aged, **ENTRY)
    trial = CaseCohortAcceleratedHazardsFitter(SIMPLE, treatment="z1")
    trial.fit(simulate_ding(random_state=1), "time", "event")
    for ask in (
        lambda: km.predict(60),
        lambda: km.predict_survival_function(times=[40]),
        lambda: statistics.restricted_mean_survival_time(km, 54),
        lambda: trial.predict_survival_function({"z1": 1, "z2": 0.0}, [5]),
    ):
        with pytest.warns(Warning, match=NOBODY):
            ask()


@pytest.mark.filterwarnings("ignore:.*events have no subcohort member")
@pytest.mark.parametrize("method", ["prentice", "self-prentice", "barlow", "borgan-1", "borgan-3"])
@pytest.mark.filterwarnings("ignore:The weighted sample disagrees")
def test_events_with_no_member_at_risk_still_count_in_the_baseline(cohort, method):
    cohort["site"] = (cohort.index < 60) & ~cohort["subcohort"]
    fitter = cox(cohort, SIMPLE, method=method, fit={"strata": "site"})
    cases = cohort.query("site and event == 1")
    # Each case stands in for one member of the subcohort.
    hazard = cohort["subcohort"].mean() * np.exp(-cases[["x", "z"]] @ fitter.params_).sum()
    with pytest.warns(Warning, match=f"At {len(cases)} event times.*no subcohort member"):
        band = fitter.confidence_band(SUBJECT | {"site": True}, [cases["time"].max()])[0].iloc[0]
    assert_allclose(band["survival"], np.exp(-hazard))
    assert band["lower"] < band["survival"] < band["upper"] < 1
    assert fitter.predict_survival_function(SUBJECT | {"site": False}, [4]).iloc[0, 0] < 1
