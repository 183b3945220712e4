"""Calls of the kinds in lifelines' manual give its answers, or name what to do instead."""

import io

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter, KaplanMeierFitter
from lifelines.datasets import load_rossi, load_waltons
from lifelines.plotting import add_at_risk_counts
from lifelines.utils import median_survival_times
from matplotlib import pyplot
from numpy.testing import assert_allclose

from cc_survival import (
    Asymptotic,
    CaseCohortCoxFitter,
    CaseCohortKaplanMeierFitter,
    FullCohort,
    Robust,
)
from tests.studies import SIMPLE, assert_same_fit, cox, kaplan_meier

T = load_waltons()["T"]
E = load_waltons()["E"]
GRID = np.arange(0, 70, 5.0)

CURVE_FITS = [
    lambda model: model.fit(T, E),
    lambda model: model.fit(list(T)),
    lambda model: model.fit(durations=T.to_numpy(), event_observed=E, label="flies"),
    lambda model: model.fit(T, E, GRID),
    lambda model: model.fit(T, event_observed=E, timeline=GRID, alpha=0.1, ci_labels=["a", "b"]),
    lambda model: model.fit(T, E, entry=np.arange(len(T)) % 5 + 0.5, timeline=GRID[1:]),
    lambda model: model.fit_right_censoring(T, E, weights=np.arange(len(T)) % 3 + 1),
]
CURVE_ANSWERS = [
    lambda model: model.survival_function_,
    lambda model: model.cumulative_density_,
    lambda model: model.timeline,
    lambda model: model.durations,
    lambda model: model.event_observed,
    lambda model: model.weights,
    lambda model: model.confidence_interval_.loc[10:60],
    lambda model: model.confidence_interval_survival_function_.loc[10:60],
    lambda model: model.confidence_interval_cumulative_density_.loc[10:60],
    lambda model: model.predict(20),
    lambda model: model.predict([12.5, 21], interpolate=True),
    lambda model: model.survival_function_at_times([10, 20], label="two"),
    lambda model: model.cumulative_density_at_times([10, 20]),
    lambda model: median_survival_times(model.confidence_interval_),
]


def curves():
    return CaseCohortKaplanMeierFitter(FullCohort(), random_state=0)


@pytest.mark.filterwarnings("ignore:Approximating")
@pytest.mark.parametrize("fit", CURVE_FITS)
def test_kaplan_meier_answers(fit):
    fitter = fit(curves())
    lifelines_fitter = fit(KaplanMeierFitter())
    for answer in CURVE_ANSWERS:
        assert_allclose(answer(fitter), answer(lifelines_fitter), atol=1e-9)
    assert list(fitter.confidence_interval_) == list(lifelines_fitter.confidence_interval_)
    assert fitter.label == lifelines_fitter.label


def test_medians_and_differences():
    fitter = curves().fit(T, E)
    lifelines_fitter = KaplanMeierFitter().fit(T, E)
    other = KaplanMeierFitter().fit(T[50:])
    assert fitter.median_survival_time_ == lifelines_fitter.median_survival_time_
    assert_allclose(
        fitter.conditional_time_to_event_.iloc[:-1],
        lifelines_fitter.conditional_time_to_event_.iloc[:-1],
    )
    assert_allclose(fitter.subtract(other), lifelines_fitter.subtract(other), atol=1e-12)
    assert_allclose(fitter.divide(other).iloc[:-1], lifelines_fitter.divide(other).iloc[:-1])


@pytest.mark.parametrize(
    ("keywords", "n_lines", "n_shaded"),
    [
        ({"ci_show": False, "c": "red", "ls": ":"}, 1, 0),
        ({"ci_force_lines": True}, 3, 0),
        ({"ci_only_lines": True, "ci_legend": True}, 3, 0),
        ({"ci_no_lines": True, "ci_legend": True, "ci_alpha": 0.1}, 1, 1),
        ({"show_censors": True, "censor_styles": {"ms": 6, "marker": "s"}}, 2, 1),
        ({"point_in_time": 30, "at_risk_counts": True}, 3, 1),
        ({"logy": True, "grid": True, "title": "Flies", "label": "all"}, 1, 1),
    ],
)
def test_plot_keywords(keywords, n_lines, n_shaded):
    ax = curves().fit(T, E).plot_survival_function(**keywords)
    assert (len(ax.lines), len(ax.collections)) == (n_lines, n_shaded)


def test_parts_of_a_curve_and_log_logs():
    fitter = curves().fit(T, E)
    assert max(fitter.plot(loc=slice(0, 30)).lines[-1].get_xdata()) <= 30
    assert len(fitter.plot_cumulative_density(iloc=slice(0, 10)).lines[-1].get_xdata()) == 10
    add_at_risk_counts(fitter.curves_["KM_estimate"])
    times, heights = fitter.plot_loglogs(ax=pyplot.subplots()[1]).lines[0].get_data()
    assert_allclose(heights[:-1], np.log(-np.log(fitter.predict(times[:-1]))))


@pytest.fixture(scope="module")
def rossi():
    data = load_rossi()
    return data.assign(week=data["week"] + np.random.default_rng(0).random(len(data)))


@pytest.mark.filterwarnings("ignore:DataFrame Index is not unique")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"strata": ["race"], "formula": "fin + age * prio"},
        {"initial_point": np.zeros(7), "fit_options": {"step_size": 0.5}, "batch_mode": False},
    ],
)
def test_cox_answers(rossi, options):
    arguments = {"duration_col": "week", "event_col": "arrest", **options}
    fitter = CaseCohortCoxFitter(FullCohort(), Asymptotic()).fit(rossi, **arguments)
    lifelines_fitter = CoxPHFitter().fit(rossi, **arguments)
    for answer in (
        lambda model: model.summary,
        lambda model: [model.log_likelihood_, model.AIC_partial_],
        lambda model: model.log_likelihood_ratio_test().p_value,
        lambda model: model.durations.sort_index(),
        lambda model: model.event_observed.sort_index(),
        lambda model: model.weights,
        lambda model: model.predict_partial_hazard(rossi),
        lambda model: model.concordance_index_,
    ):
        assert_allclose(answer(fitter), answer(lifelines_fitter), rtol=2e-3, atol=1e-4)
    assert fitter.concordance_index_ == fitter.score(rossi, "concordance_index")
    assert len(fitter.plot_covariate_groups("prio", [0, 5]).lines) == (6 if fitter.strata else 3)


def test_a_timeline_and_robust_errors(rossi):
    def fit(variance=None, **options):
        fitter = CaseCohortCoxFitter(FullCohort(), variance)
        return fitter.fit(
            rossi.eval("w = 1 + age % 3"), "week", "arrest", weights_col="w", **options
        )

    fitter = fit(timeline=GRID[:9], robust=True)
    assert_same_fit(fitter, fit(Robust()))
    assert_allclose(fitter.baseline_survival_.index, GRID[:9])
    assert_allclose(
        fitter.predict_survival_function(rossi[:2]),
        fit().predict_survival_function(rossi[:2], GRID[:9]),
    )


@pytest.mark.parametrize("method", ["ipw", "prentice", "borgan-3"])
def test_the_concordance_of_the_fitted_rows(cohort, method):
    fitter = cox(cohort, SIMPLE, method=method, fit={"entry_col": "entry"})
    assert_allclose(fitter.concordance_index_, fitter.score(cohort, "concordance_index"))


@pytest.mark.parametrize(
    ("call", "alternative"),
    [
        (lambda fitter: fitter.AIC_partial_, "cross-validated score"),
        (lambda fitter: fitter.log_likelihood_ratio_test(), "wald_test"),
        (lambda fitter: fitter.predict_hazard(None), "predict_cumulative_hazard"),
        (lambda fitter: fitter.compute_followup_hazard_ratios(None, [1]), "check_assumptions"),
        (lambda fitter: fitter.fit_interval_censoring(None), "CaseCohortIntervalCoxFitter"),
        (lambda _: curves().fit_left_censoring(T, E), "CaseCohortIntervalCoxFitter"),
        (lambda _: CaseCohortCoxFitter(SIMPLE, strata=["z"]), "Give it to fit"),
        (lambda _: CaseCohortCoxFitter(SIMPLE, baseline_estimation_method="spline"), "smooth one"),
        (lambda _: CaseCohortKaplanMeierFitter(SIMPLE).fit(T, E), r"fit\(df, duration_col"),
    ],
)
def test_what_cannot_be_valid_names_the_alternative(cohort, call, alternative):
    with pytest.raises(
        (AttributeError, NotImplementedError, TypeError, ValueError), match=alternative
    ):
        call(cox(cohort))


def test_labels_stay_text(cohort, capsys):
    labels = ["$5_$10", "_low <b>\\^"]
    data = cohort.assign(z=pd.Categorical.from_codes(cohort["z"], labels))
    ax = kaplan_meier(data).plot(at_risk_counts=True)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == labels
    fitter = cox(data.rename(columns={"x": "$_$"}), fit={"formula": "`$_$` + z"})
    for axes in (ax, fitter.plot(ax=pyplot.subplots()[1])):
        axes.figure.savefig(io.BytesIO())
    html = fitter._repr_html_()
    assert "_low &lt;b&gt;" in html
    assert "<cc_survival" not in html
    fitter.print_summary(style="latex")
    assert r"\_low $<$b$>$\textbackslash{}\textasciicircum{}" in capsys.readouterr().out
