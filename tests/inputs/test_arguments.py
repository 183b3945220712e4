"""Arguments in the forms that users and other libraries give, and messages for wrong ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.feature_selection import SelectFromModel
from sklearn.preprocessing import StandardScaler

from cc_survival import CaseCohort, CaseCohortCoxFitter, CaseCohortIntervalCoxFitter
from cc_survival.pipeline import make_survival_pipeline
from tests.inputs.shorthands import fit_full_cohort
from tests.studies import SIMPLE, assert_same_fit, cox, kaplan_meier, sampled_rows


def test_a_vast_range_of_times_is_refused(cohort):
    with pytest.raises(ValueError, match="the limit is 10,000,000"):
        fit_full_cohort(cohort, "x").predict_survival_function(cohort[:1], times=range(10**10))


def test_a_selector_keeps_what_the_lasso_kept(wilms):
    X, y = SIMPLE.to_xy(wilms.drop(columns=["id", "stratum"]), "time", "event")
    lasso = CaseCohortCoxFitter(SIMPLE, penalizer=0.005, l1_ratio=1.0)
    selector = SelectFromModel(lasso).fit(X, y)
    coef = np.abs(selector.estimator_.coef_)
    assert (selector.get_support() == (coef > 0)).all()
    assert ((coef > 0) & (coef < coef.mean())).any()


def test_a_pipeline_takes_a_scoring_method_and_one_subject(xy):
    pipeline = make_survival_pipeline(StandardScaler(), CaseCohortCoxFitter(SIMPLE)).fit(*xy)
    bare_fitter = CaseCohortCoxFitter(SIMPLE).fit(*xy)
    subject = {"unfavourable": 1, "age": 3}
    assert_allclose(
        pipeline.score(*xy, scoring_method="concordance_index"),
        bare_fitter.score(*xy, "concordance_index"),
    )
    assert_allclose(
        pipeline.predict_survival_function(subject), bare_fitter.predict_survival_function(subject)
    )


def test_forms_that_mean_the_same(cohort, xy):
    sized = CaseCohort(
        "subcohort", stratum_col=["stratum"], cohort_size=cohort[["stratum"]].value_counts()
    )
    fitter = cox(sampled_rows(cohort), sized)
    assert_same_fit(fitter, cox(cohort))
    assert fitter.predict({"x": 0, "z": "yes"}) == fitter.predict({"x": 0, "z": 1})
    X, y = xy
    assert list(CaseCohortCoxFitter(SIMPLE).fit(X["age"], y).params_.index) == ["age"]
    interval_fitter = CaseCohortIntervalCoxFitter(SIMPLE).set_params(variance__n_resamples=50)
    assert interval_fitter.variance.n_resamples == 50


def test_lifelines_plot_keywords(cohort):
    curves = kaplan_meier(cohort)
    ax = curves.plot_cumulative_density(
        ci_show=False, show_censors=True, title="Risk", figsize=(5, 3), cmap="coolwarm"
    )
    assert not ax.collections
    assert (ax.get_title(), ax.get_ylabel()) == ("Risk", "Cumulative risk")
    assert_allclose(ax.lines[0].get_ydata(), curves.cumulative_density_[0])
    assert_allclose(
        ax.lines[3].get_xdata(),
        np.unique(sampled_rows(cohort).query("z == 1 and event == 0")["time"]),
    )


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda rows: CaseCohortCoxFitter(SIMPLE).fit(rows, "time"), "needs event_col"),
        (
            lambda rows: CaseCohortCoxFitter(SIMPLE).fit(rows, "time", rows["event"]),
            "name of a column",
        ),
        (
            lambda rows: CaseCohortIntervalCoxFitter(SIMPLE).fit(
                rows, "entry", "time", event_col="event"
            ),
            "no event flag",
        ),
        (
            lambda rows: cox(rows, CaseCohort("subcohort", sampling_fraction=0.1)),
            "as a roster they disagree",
        ),
        (lambda rows: cox(rows, time_varying_weights="False"), "True or False"),
        (lambda rows: cox(rows).score(sampled_rows(rows)), "needs the size of the cohort"),
        (lambda rows: cox(rows).plot(["sex"]), "among 'x', 'z'"),
        (lambda rows: cox(rows).print_summary(columns=["coeff"]), "among 'coef'"),
    ],
)
def test_messages_name_the_cause(cohort, attempt, message):
    with pytest.raises((ValueError, TypeError), match=message):
        attempt(cohort)
