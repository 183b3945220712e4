"""Reading times: timedeltas, rounding, and events at entry or at time zero."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cc_survival import (
    CaseCohortIntervalCoxFitter,
    FullCohort,
    Linearization,
    MultiplierBootstrap,
    metrics,
)
from tests.inputs.remedies import ROSTER, fit_roster, provoke
from tests.inputs.shorthands import fit_wilms
from tests.studies import SIMPLE, assert_same_fit, cox, kaplan_meier, sampled_rows


def test_a_time_that_is_asked_for_takes_in_events_equal_to_it_up_to_rounding(wilms):
    years = np.ceil(wilms["time"] / 365.25)
    multiplied = kaplan_meier(wilms.assign(time=years * 0.1), group_col=None)
    divided = kaplan_meier(wilms.assign(time=years / 10), group_col=None)
    assert multiplied.predict(0.3) == pytest.approx(divided.predict(0.3))


def test_a_risk_from_the_origin_has_the_events_at_time_zero(cohort):
    early_case = cohort.eval("event == 1 and time < 1")
    fitter = cox(cohort.assign(time=cohort["time"].mask(early_case, 0)))
    expected = 1 - fitter.predict_survival_function(cohort[:3], [4]).iloc[0]
    assert_allclose(fitter.predict_absolute_risk(cohort[:3], 0, 4)["risk"], expected)


def test_timedeltas_are_counted_in_days(cohort):
    changed = cohort.assign(
        **{name: pd.to_timedelta(cohort[name], unit="D") for name in ("time", "entry")}
    )
    fitter = cox(changed, fit={"entry_col": "entry"})
    expected = cox(cohort, fit={"entry_col": "entry"})
    assert_same_fit(fitter, expected)
    assert_allclose(
        fitter.predict_survival_function(cohort[:2], [pd.Timedelta(hours=48)]),
        expected.predict_survival_function(cohort[:2], [2]),
    )


def test_an_entry_beside_a_timedelta_is_in_days(wilms):
    days = wilms["age"] * 365.25
    model = {"formula": "unfavourable", "entry_col": "entry"}
    rows = wilms.assign(time=pd.to_timedelta(days + wilms["time"], "D"))
    as_numbers = rows.assign(entry=days)
    as_timedeltas = rows.assign(entry=pd.to_timedelta(days, "D"))
    assert_same_fit(cox(as_numbers, SIMPLE, fit=model), cox(as_timedeltas, SIMPLE, fit=model))


@pytest.mark.parametrize("origin", [50.1, 50.2, 2000.1, 2000.2])
def test_a_horizon_takes_in_the_times_that_equal_it_but_for_rounding(origin):
    times = np.array([0.5, 1.1, 1.1, 1.1, 2, 2, 2.3, 2.3])
    exact = pd.DataFrame(
        {"time": times, "event": [1, 1, 1, 0, 0, 1, 1, 0], "x": [3, 0, 1, 2, 1, 4, 2, 0]}
    )
    rounded = exact.assign(time=np.round(origin + times, 1) - origin)
    assert rounded["time"][1] != 1.1

    def answers(rows):
        y = FullCohort().to_xy(rows, "time", "event")[1]
        curves = kaplan_meier(rows, FullCohort(), group_col=None)
        return [
            curves.predict([1.1]).iloc[0],
            metrics.time_dependent_auc(y, rows["x"], 1.1),
            metrics.brier_score(y, rows["x"].to_numpy() / 5, 1.1),
            metrics.concordance_index(y, rows["x"], tau=1.1),
        ]

    assert_allclose(answers(rounded), answers(exact))
    assert answers(exact)[0] == pytest.approx(5 / 8)


def test_half_a_day_keeps_events_on_the_day_of_entry():
    days = ROSTER.assign(entry=np.floor(ROSTER["entry"] * 2), time=np.floor(ROSTER["time"] * 2))
    provoke("add half a day", fit_roster, days, entry_col="entry")
    mended = fit_roster(days.eval("time = time + 0.5"), entry_col="entry")
    assert_same_fit(mended, fit_roster(days.eval("time = time + 1"), entry_col="entry"))


def test_people_with_the_event_before_follow_up_are_removed():
    def fit_visits(data):
        fitter = CaseCohortIntervalCoxFitter(SIMPLE, Linearization())
        return fitter.fit(data, "lower", "upper", formula="x + z")

    visits = ROSTER.assign(
        lower=np.floor(ROSTER["time"]), upper=np.ceil(ROSTER["time"]).where(ROSTER["event"] == 1)
    )
    data = pd.concat([visits, visits[:3].assign(lower=0, upper=0)], ignore_index=True)
    provoke("Remove people who had the event", fit_visits, data)
    assert_same_fit(fit_visits(data[data["upper"] != 0]), fit_visits(visits))


def test_times_equal_up_to_rounding_are_tied(wilms):
    start = wilms["age"].round(1)
    years = np.ceil(wilms["time"] / 365.25)
    noisy = wilms.assign(time=(start + years) - start)
    clean = wilms.assign(time=years)
    assert_allclose(fit_wilms(noisy).params_["unfavourable"], 1.4595883, atol=1e-6)  # R's coxph
    options = {"method": "borgan-2", "time_varying_weights": True, "fit": {"formula": "age"}}
    noisy_fit = cox(noisy, SIMPLE, MultiplierBootstrap(5), **options)
    clean_fit = cox(clean, SIMPLE, MultiplierBootstrap(5), **options)
    assert_same_fit(noisy_fit, clean_fit)


def test_an_entry_just_before_an_event_is_kept(wilms):
    outside_case = (wilms["event"] == 1) & (wilms["subcohort"] == 0)

    def fit_with_gap(gap):
        rows = sampled_rows(wilms.assign(entry=(wilms["time"] - gap) * outside_case))
        return fit_wilms(rows, FullCohort(), entry_col="entry")

    assert_same_fit(fit_with_gap(0.5), fit_with_gap(1e-9))


@pytest.mark.parametrize("method", ["ipw", "ipw-debiased", "prentice", "borgan-3"])
def test_events_at_time_zero_with_an_entry_of_zero(wilms, method):
    wilms.loc[wilms.index[wilms["event"] == 1][:25], "time"] = 0
    plain = cox(
        wilms.assign(entry=0), SIMPLE, method=method, fit={"formula": "age", "entry_col": None}
    )
    entered = cox(
        wilms.assign(entry=0), SIMPLE, method=method, fit={"formula": "age", "entry_col": "entry"}
    )
    assert_same_fit(plain, entered)
    assert_allclose(plain.baseline_survival_, entered.baseline_survival_)
    assert_allclose(
        plain.score(wilms, "concordance_index"), entered.score(wilms, "concordance_index")
    )
