"""Accelerated hazards with covariates that change, as start-stop rows."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from cc_survival import (
    Asymptotic,
    CaseCohort,
    CaseCohortAcceleratedHazardsFitter,
    DataWarning,
    FullCohort,
    Jackknife,
    MultiplierBootstrap,
    Robust,
    TwoPhase,
    WacholderBootstrap,
)
from cc_survival.datasets import simulate_ding
from tests.studies import SIMPLE, assert_same_fit, split_rows

pytestmark = pytest.mark.filterwarnings("ignore::cc_survival.ReliabilityWarning")

BY_PERSON = {"entry_col": "entry", "id_col": "id"}
SUBJECTS = pd.DataFrame({"z1": [0, 1], "z2": 0.5})


def accelerated(data, design=SIMPLE, variance=None, method="ipw", formula="z2", **columns):
    fitter = CaseCohortAcceleratedHazardsFitter(
        design, variance, treatment="z1", method=method, random_state=0
    )
    return fitter.fit(data, "time", "event", formula=formula, **columns)


@pytest.fixture(scope="module")
def trial():
    people = simulate_ding(3000, 500, random_state=2)
    return people.assign(id=range(3000), entry=0.0, site=people.index % 2)


@pytest.fixture(scope="module")
def changing(trial):
    """Return the trial with a time of `onset` for each person, and its rows with `exposed`."""
    people = trial.assign(onset=np.random.default_rng(0).uniform(0, 0.5, len(trial)))
    is_reached = people["onset"] < people["time"]
    before = people.assign(
        time=people[["time", "onset"]].min(axis=1), event=people["event"] * ~is_reached, exposed=0
    )
    after = people[is_reached].assign(entry=people["onset"], exposed=1)
    return people, pd.concat([before, after], ignore_index=True)


def test_a_cut_at_one_time_changes_nothing(trial):
    early = trial.assign(
        time=trial["time"].clip(upper=0.2), event=trial["event"] * (trial["time"] <= 0.2)
    )
    rows = pd.concat([early, trial.query("time > 0.2").assign(entry=0.2)])
    assert_same_fit(accelerated(rows, **BY_PERSON), accelerated(trial))


@pytest.mark.parametrize(
    ("design", "variance", "method"),
    [
        (SIMPLE, None, "prentice"),
        (SIMPLE, Asymptotic(), "prentice"),
        (SIMPLE, Asymptotic(), "self-prentice"),
        (SIMPLE, Jackknife(), "ipw"),
        (SIMPLE, Jackknife(), "prentice"),
        (SIMPLE, Robust(), "ipw"),
        (SIMPLE, MultiplierBootstrap(20), "ipw"),
        (SIMPLE, MultiplierBootstrap(20), "prentice"),
        (SIMPLE, WacholderBootstrap(20), "ipw"),
        (FullCohort(), Asymptotic(), "ipw"),
        (CaseCohort("subcohort", stratum_col="site", calibrate_to=["z1"]), None, "ipw"),
        (TwoPhase("subcohort", stratum_col=["site", "z1"]), None, "ipw"),
    ],
)
def test_splitting_rows_changes_no_answer(trial, design, variance, method):
    whole = accelerated(trial, design, variance, method)
    split = accelerated(split_rows(trial), design, variance, method, **BY_PERSON)
    assert_same_fit(split, whole, rtol=1e-3)
    assert_allclose(split.time_scale_set_, whole.time_scale_set_, atol=0.01)
    assert list(split.findings_["code"]) == list(whole.findings_["code"])
    assert_allclose(
        1 - split.confidence_band(SUBJECTS, [0.15, 0.3]),
        1 - whole.confidence_band(SUBJECTS, [0.15, 0.3]),
        rtol=0.01,
    )


def literal_terms(people, method, theta, coef):
    """Yield each case's stretched time, its covariates, and the weighted risks and covariates.

    Nothing is split into rows: each person's exposure is read at their own time.
    """
    case = people["event"].to_numpy() == 1
    member = people["subcohort"].to_numpy()
    treated = people["z1"].to_numpy()
    onset = people["onset"].to_numpy()
    speed = np.exp(theta * treated)
    stretched_exit = people["time"].to_numpy() * speed
    for i in np.flatnonzero(case):
        if method == "ipw":
            weight = np.where(case, 1.0, member * (~case).sum() / (member & ~case).sum())
        else:
            weight = member.astype(float)
            weight[i] = 1.0 if method == "prentice" else member[i]
        exposed = onset < stretched_exit[i] / speed
        risk = (stretched_exit >= stretched_exit[i]) * np.exp(coef * exposed - theta * treated)
        Z = np.column_stack([treated, exposed])
        yield stretched_exit[i], Z[i], weight * risk, Z


def literal_score(people, method, theta, coef):
    terms = literal_terms(people, method, theta, coef)
    return sum(z - risk @ Z / risk.sum() for _, z, risk, Z in terms if risk.any())


@pytest.mark.filterwarnings("ignore:.*no subcohort member at risk")
@pytest.mark.parametrize("method", ["ipw", "prentice", "self-prentice"])
def test_the_estimate_is_a_root_of_the_literal_function(changing, method):
    people, rows = changing
    theta, coef = accelerated(rows, method=method, formula="exposed", **BY_PERSON).params_
    root = brentq(lambda value: literal_score(people, method, theta, value)[1], -2, 2, xtol=1e-6)
    assert_allclose(coef, root, atol=1e-5)
    below = literal_score(people, method, theta - 2e-4, coef)[0]
    above = literal_score(people, method, theta + 2e-4, coef)[0]
    assert below * above < 0


def test_a_curve_is_the_literal_baseline_at_a_fixed_exposure(changing):
    people, rows = changing
    fitter = accelerated(rows, formula="exposed", **BY_PERSON)
    theta, coef = fitter.params_
    terms = literal_terms(people, "ipw", theta, coef)
    baseline = sum(1 / risk.sum() for time, _, risk, _ in terms if time <= 0.2 * np.exp(theta))
    hazard = fitter.predict_cumulative_hazard({"z1": 1, "exposed": 1}, [0.2])
    assert_allclose(hazard, baseline * np.exp(coef - theta))


def test_a_target_carries_the_rows(changing):
    _, rows = changing
    expected = accelerated(rows, formula="exposed", **BY_PERSON)
    X, y = SIMPLE.to_xy(rows, "time", "event", **BY_PERSON)
    fitter = CaseCohortAcceleratedHazardsFitter(SIMPLE, treatment="z1").fit(X[["z1", "exposed"]], y)
    assert_same_fit(fitter, expected)
    for scoring_method in ("concordance_index", "log_likelihood"):
        assert_allclose(
            fitter.score(X[["z1", "exposed"]], y, scoring_method),
            expected.score(rows, scoring_method=scoring_method),
        )


def test_the_papers_estimator_needs_only_the_last_row_of_a_case_outside_the_subcohort(changing):
    _, rows = changing
    is_needed = rows["subcohort"] | (rows["event"] == 1)
    with_gaps = rows.assign(
        z1=rows["z1"].where(is_needed), exposed=rows["exposed"].where(is_needed)
    )
    options = {"method": "prentice", "formula": "exposed", **BY_PERSON}
    assert_same_fit(accelerated(with_gaps, **options), accelerated(rows, **options))


@pytest.mark.parametrize("method", ["ipw", "prentice"])
def test_the_smoothed_hazard_counts_all_the_time_at_risk(method):
    # Most people are cases, so to lose their earlier rows would raise the hazard a lot.
    people = simulate_ding(3000, 1500, censoring=0.4, random_state=0).assign(entry=0.0)

    def mean_hazard(fitter):
        line = fitter.plot_hazard(ax=Figure().subplots()).lines[0]
        return line.get_ydata()[line.get_xdata() < 1].mean()

    split = accelerated(split_rows(people), method=method, **BY_PERSON)
    assert_allclose(mean_hazard(split), mean_hazard(accelerated(people)), rtol=0.03)


@pytest.mark.parametrize("method", ["ipw", "prentice"])
def test_a_treatment_that_changes_is_refused_and_the_remedy_works(changing, method):
    _, rows = changing
    switched = rows.assign(z1=rows["z1"] * (1 - rows["exposed"]))
    with pytest.raises(ValueError, match="treatment 'z1' changes between the rows of"):
        accelerated(switched, method=method, **BY_PERSON)
    remedied = rows.assign(stopped=rows["z1"] - switched["z1"])
    fitter = accelerated(remedied, method=method, formula="z2 + stopped", **BY_PERSON)
    assert np.isfinite(fitter.standard_errors_).all()


def test_rows_without_their_person_are_warned_of(trial):
    with pytest.warns(DataWarning, match="Name the column of the person in id_col"):
        accelerated(split_rows(trial), FullCohort(), entry_col="entry")
