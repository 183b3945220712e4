"""The Cox fitter as lifelines users meet it."""

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from lifelines.datasets import load_rossi
from lifelines.exceptions import ConvergenceWarning
from numpy.testing import assert_allclose
from scipy.stats import chi2

from cc_survival import Asymptotic, CaseCohortCoxFitter, FullCohort
from tests.studies import STRATIFIED, assert_same_fit, cox, ipw


def fit_with_lifelines(penalty=None, tied=True, **fit):
    """Return Rossi's data, and the fits of this package and of lifelines to them."""
    rossi = load_rossi()
    penalty = penalty or {}
    if not tied:  # under Efron's ties lifelines keeps Breslow's jumps, where we follow R
        rossi["week"] -= rossi["arrest"] * (rossi.index + 1) / 1000
    fitter = CaseCohortCoxFitter(FullCohort(), Asymptotic(), **penalty).fit(
        rossi, "week", "arrest", **fit
    )
    lifelines_fitter = CoxPHFitter(**penalty).fit(
        rossi, "week", "arrest", fit_options={"precision": 1e-12, "r_precision": 1e-14}, **fit
    )
    return rossi, fitter, lifelines_fitter


@pytest.mark.parametrize(
    "fit", [{}, {"strata": ["wexp", "mar"]}, {"formula": "fin * age + C(paro) + bs(prio, df=3)"}]
)
def test_whole_cohort_is_lifelines(fit):
    _, fitter, lifelines_fitter = fit_with_lifelines(**fit)
    pd.testing.assert_frame_equal(
        fitter.summary, lifelines_fitter.summary, atol=1e-5, check_like=True
    )
    rossi, fitter, lifelines_fitter = fit_with_lifelines(tied=False, **fit)
    assert list(fitter.summary.columns) == list(lifelines_fitter.summary.columns)
    pd.testing.assert_frame_equal(
        fitter.summary, lifelines_fitter.summary, atol=1e-5, check_like=True
    )
    pd.testing.assert_frame_equal(
        fitter.confidence_intervals_,
        lifelines_fitter.confidence_intervals_,
        atol=1e-5,
        check_like=True,
    )
    pd.testing.assert_frame_equal(
        fitter.variance_matrix_, lifelines_fitter.variance_matrix_, atol=1e-5, check_like=True
    )
    for name in ("baseline_hazard_", "baseline_cumulative_hazard_", "baseline_survival_"):
        assert list(getattr(fitter, name).columns) == list(getattr(lifelines_fitter, name).columns)
        assert_allclose(getattr(fitter, name), getattr(lifelines_fitter, name), atol=1e-6)
    subjects = rossi.iloc[[5, 2, 9]]
    curves = fitter.predict_survival_function(subjects)
    assert_allclose(
        curves, lifelines_fitter.predict_survival_function(subjects)[curves.columns], atol=1e-6
    )
    assert_allclose(
        fitter.predict_partial_hazard(subjects),
        lifelines_fitter.predict_partial_hazard(subjects),
        rtol=1e-5,
    )


def test_scores_percentiles_and_residuals_are_lifelines():
    rossi, fitter, lifelines_fitter = fit_with_lifelines()
    for method in ("log_likelihood", "concordance_index"):
        assert_allclose(
            fitter.score(rossi, method), lifelines_fitter.score(rossi, method), rtol=1e-6
        )
    rossi, fitter, lifelines_fitter = fit_with_lifelines(tied=False)
    assert_allclose(
        fitter.predict_percentile(rossi, 0.8), lifelines_fitter.predict_percentile(rossi, 0.8)
    )
    first, second = np.sort(rossi["week"])[[10, 60]]  # lifelines interpolates between events
    conditional = {"times": [0, second - first + 1e-9], "conditional_after": [first, first]}
    assert_allclose(
        fitter.predict_survival_function(rossi[:2], **conditional),
        lifelines_fitter.predict_survival_function(rossi[:2], **conditional),
        atol=1e-6,
    )
    rossi, fitter, lifelines_fitter = fit_with_lifelines()
    for kind in ("schoenfeld", "scaled_schoenfeld"):
        assert_allclose(
            fitter.compute_residuals(rossi, kind).sort_index(),
            lifelines_fitter.compute_residuals(rossi, kind).sort_index(),
            atol=1e-4,
        )


def test_curves_are_steps_from_one_at_the_weighted_mean(cohort):
    fitter = cox(cohort)
    first_event = cohort.loc[cohort["event"] == 1, "time"].min()
    survival = fitter.predict_survival_function(cohort[:1], [0, first_event * 0.999])
    assert survival.to_numpy().tolist() == [[1], [1]]
    average = cohort[["x", "z"]].apply(np.average, weights=ipw(cohort))
    assert_allclose(fitter.predict_survival_function(average), fitter.baseline_survival_)


@pytest.mark.parametrize("after", [None, [1.0, 0.3]])
def test_median_and_expectation_follow_from_the_curve(cohort, after):
    fitter = cox(cohort)
    subjects = pd.DataFrame({"x": [2.0, -2.0], "z": [1, 0]})
    median = fitter.predict_median(subjects, after)
    area = fitter.predict_expectation(subjects, after)
    for k, start in enumerate(after or [0, 0]):
        times = np.linspace(0, 5 - start, 20001)
        conditional_after = [start] if after else None
        curve = fitter.predict_survival_function(subjects[k : k + 1], times, conditional_after)[k]
        assert_allclose(area[k], curve.mean() * times[-1], atol=1e-3)
        assert_allclose(median[k], np.append(times[curve <= 0.5], np.inf)[0], atol=1e-3)
    assert np.isfinite(median[0])
    assert np.isinf(median[1])


def test_formulas_encode_new_rows_as_they_did_in_fitting(cohort):
    cohort["site"] = np.array(["c", "a", "b"])[np.arange(len(cohort)) % 3]
    fitter = cox(
        cohort, fit={"formula": "site * z + cr(x, df=3, constraints='center') + center(entry)"}
    )
    rows = cohort[cohort["subcohort"]]
    assert_allclose(fitter.predict(rows[3:4]), fitter.predict(rows)[3])
    by_hand = cox(
        cohort.assign(b=cohort["site"] == "b", c=cohort["site"] == "c"), fit={"formula": "b + c"}
    )
    for formula in ("site", "C(site)"):
        assert_same_fit(cox(cohort, fit={"formula": formula}), by_hand)
    wald_test = cox(cohort, fit={"formula": "C(site)"}).wald_test("site").iloc[0]
    statistic = by_hand.params_ @ np.linalg.solve(by_hand.variance_matrix_, by_hand.params_)
    assert_allclose(wald_test, [statistic, 2, chi2.sf(statistic, 2)])
    assert_allclose(fitter.wald_test().loc["z", "p"], fitter.summary.loc["z", "p"])


def test_keyword_call_and_default_covariates(cohort):
    fitter = CaseCohortCoxFitter(STRATIFIED).fit(
        df=cohort, duration_col="time", event_col="event", entry_col="entry"
    )
    assert_same_fit(fitter, cox(cohort, fit={"entry_col": "entry"}))
    by_stratum = cox(cohort, fit={"formula": "x + C(stratum)"})
    assert list(by_stratum.params_.index) == ["x", "C(stratum)[T.1]"]


@pytest.mark.parametrize(("style", "mark"), [("html", "<table"), ("latex", r"coef lower 95\%")])
def test_summary_styles(cohort, capsys, style, mark):
    cox(cohort).print_summary(style=style)
    assert mark in capsys.readouterr().out


@pytest.mark.parametrize("column", ["no events", "all events", "ordered"])
def test_separation_is_named(cohort, column):
    every_fourth = np.arange(len(cohort)) % 4 == 0
    separating = {
        "no events": every_fourth & (cohort["event"] == 0),
        "all events": cohort["event"] == 1,
        "ordered": cohort["time"] < 1,
    }
    cohort["bad"] = separating[column]
    with pytest.warns(ConvergenceWarning, match="coefficient of 'bad' is heading for infinity"):
        cox(cohort, fit={"formula": "x + bad"})


@pytest.mark.parametrize(
    ("change", "fit", "message"),
    [
        ({"k": 3.7}, {"formula": "x + k"}, "'k' is constant"),
        ({"k": "a"}, {"formula": "x + k"}, "'k' is constant"),
        (
            {"k": lambda data: 2 * data["x"] - data["z"]},
            {"formula": "x + entry + z + k"},
            "'x', 'z', 'k' are collinear",
        ),
        ({}, {"strata": "z"}, "'z' is constant among those at risk"),
        ({"event": 0}, {}, "no events"),
        ({"entry": 9.0}, {"entry_col": "entry"}, "'entry' is not before 'time'"),
        ({"time": lambda data: data["time"] - 1}, {}, "'time' has negative times"),
        ({}, {"formula": "x + agee:z"}, "no column 'agee'"),
        ({}, {"formula": "np.log(x)"}, "NaN or infinite values in 'np.log"),
        ({}, {"formula": "time ~ x"}, "covariates only"),
        ({"w": 0}, {"weights_col": "w"}, "'w'.*not positive"),
    ],
)
def test_data_that_cannot_be_fitted(cohort, change, fit, message):
    with pytest.raises(ValueError, match=message):
        cox(cohort.assign(**change), fit=fit)


def test_a_prediction_too_large_for_memory_is_refused(cohort):
    subjects = pd.DataFrame({"x": np.zeros(10**6), "z": 0})
    with pytest.raises(MemoryError, match="short list of times"):
        cox(cohort).predict_survival_function(subjects, np.linspace(0, 5, 10**6))


def test_ridge_is_on_lifelines_scale():
    _, fitter, lifelines_fitter = fit_with_lifelines({"penalizer": 0.1})
    assert_allclose(fitter.params_, lifelines_fitter.params_, atol=1e-6)


def test_lasso_is_lifelines_with_exact_zeros():
    rossi = load_rossi()
    penalty = {"penalizer": 0.03, "l1_ratio": 0.8}
    fitter = CaseCohortCoxFitter(FullCohort(), **penalty).fit(rossi, "week", "arrest")
    expected = CoxPHFitter(**penalty).fit(rossi, "week", "arrest").params_
    assert_allclose(fitter.params_, expected, atol=1e-3)
    assert list(fitter.params_ == 0) == list(expected.abs() < 1e-4)
    is_zero = fitter.params_ == 0
    assert fitter.standard_errors_[is_zero].isna().tolist() == [True] * is_zero.sum() != []


@pytest.mark.parametrize("l1_ratio", [0.0, 0.5, 1.0])
def test_penalised_optimum_with_more_covariates_than_cases(cohort, l1_ratio, capsys):
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(len(cohort), 150))).add_prefix("g")
    data = pd.concat([cohort.drop(columns="entry"), noise], axis=1)
    weights = ipw(cohort)
    fitter = cox(data, penalizer=0.03, l1_ratio=l1_ratio, fit={"formula": None})
    X = data[fitter.params_.index].to_numpy()
    coef = fitter.params_.to_numpy()
    assert len(coef) > data["event"].sum()
    risk = weights * np.exp(X @ coef)
    score = 0
    for i in np.flatnonzero(data["event"]):
        at_risk = risk * (data["time"] >= data["time"][i]).to_numpy()
        score += X[i] - at_risk @ X / at_risk.sum()
    sd = np.sqrt(np.diag(np.cov(X.T, aweights=weights, ddof=0)) * len(data) / (len(data) - 1))
    subgradient = score / (0.03 * len(data) * sd) - (1 - l1_ratio) * coef * sd
    assert_allclose(subgradient[coef != 0], l1_ratio * np.sign(coef[coef != 0]), atol=1e-6)
    assert (np.abs(subgradient[coef == 0]) <= l1_ratio).all()
    assert (coef == 0).any() == (l1_ratio > 0)
    fitter.print_summary()
    assert "p-values are not valid tests" in capsys.readouterr().out


def test_proportional_hazards_test_is_the_score_test_of_a_time_interaction(cohort):
    # Rows split at every event time can carry covariates times time, so the Wald test of that
    # fit is an independent route to nearly the same statistic.
    cohort["time"] = np.ceil(cohort["time"] * 4) / 4
    rows = cohort.assign(id=cohort.index).loc[cohort.index.repeat((cohort["time"] * 4).astype(int))]
    stop = (rows.groupby("id").cumcount() + 1) / 4
    rows = rows.assign(
        event=rows["event"] * (stop == rows["time"]), time=stop, entry=stop - 0.25, t=stop
    )
    table = cox(cohort).proportional_hazard_test("identity")
    for term, added in {"x": "x:t", "z": "z:t", "GLOBAL": "x:t + z:t"}.items():
        fitter = cox(
            rows, fit={"formula": f"x + z + {added}", "id_col": "id", "entry_col": "entry"}
        )
        assert_allclose(
            table.loc[term, "test_statistic"],
            fitter.wald_test(added.split(" + ")).iloc[0, 0],
            rtol=0.08,
            atol=0.01,
        )


@pytest.mark.parametrize("transform", ["rank", "km", "identity", "log"])
def test_check_assumptions_finds_the_known_trend_in_wilms(wilms, capsys, transform):
    cox(wilms, fit={"formula": "unfavourable + age"}).check_assumptions(
        wilms, time_transform=transform
    )
    assert "'age' changes with time" in capsys.readouterr().out
