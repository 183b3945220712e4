"""Natural slips that would otherwise give a wrong number, or an error that names another cause."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.preprocessing import StandardScaler

from cc_survival import (
    CaseCohort,
    CaseCohortCoxFitter,
    CaseCohortIntervalCoxFitter,
    TwoPhase,
    metrics,
)
from cc_survival.pipeline import make_survival_pipeline
from tests.studies import SIMPLE, STRATIFIED, assert_same_fit, cox, kaplan_meier, sampled_rows


@pytest.fixture
def xy(wilms):
    X, y = SIMPLE.to_xy(wilms, "time", "event")
    return X[["unfavourable", "age"]], y


def test_a_target_from_another_design_or_chosen_by_outcome(xy):
    X, y = xy
    with pytest.raises(ValueError, match="another design"):
        CaseCohortCoxFitter(STRATIFIED).fit(X, y)
    for name, message in (("event", "only cases"), ("subcohort", "lacks the cases outside")):
        with pytest.raises(ValueError, match=message):
            CaseCohortCoxFitter(SIMPLE).fit(X[y[name]], y[y[name]])


def test_rows_in_different_orders(xy):
    X, y = xy
    fitter, shuffled = CaseCohortCoxFitter(SIMPLE), X.sort_values("age")
    for attempt in (
        lambda: fitter.fit(shuffled, y),
        lambda: metrics.concordance_index(y, shuffled["age"]),
        lambda: metrics.brier_score(y, fitter.predict_survival_function(shuffled, [365])),
    ):
        with pytest.warns(Warning, match="labels of y in another order"):
            attempt()


def test_a_pipeline_takes_a_scoring_method_and_one_subject(xy):
    pipeline = make_survival_pipeline(StandardScaler(), CaseCohortCoxFitter(SIMPLE)).fit(*xy)
    alone, subject = CaseCohortCoxFitter(SIMPLE).fit(*xy), {"unfavourable": 1, "age": 3}
    assert_allclose(
        pipeline.score(*xy, scoring_method="concordance_index"),
        alone.score(*xy, "concordance_index"),
    )
    assert_allclose(
        pipeline.predict_survival_function(subject), alone.predict_survival_function(subject)
    )


def test_two_phase_sampling_that_depends_on_the_outcome(wilms):
    wilms["measured"] = wilms["subcohort"] | wilms["event"]
    with pytest.warns(Warning, match="Add the event column"):
        cox(wilms, TwoPhase("measured"), fit={"formula": "age"})
    hidden = wilms.assign(event=wilms["event"].where(wilms["subcohort"] == 1))
    assert_same_fit(
        *(cox(own, TwoPhase("subcohort"), fit={"formula": "age"}) for own in (hidden, wilms))
    )


def test_forms_that_mean_the_same(cohort, xy):
    sized = CaseCohort(
        "subcohort", stratum_col=["stratum"], cohort_size=cohort[["stratum"]].value_counts()
    )
    fitter = cox(sampled_rows(cohort), sized)
    assert_same_fit(fitter, cox(cohort))
    assert fitter.predict({"x": 0, "z": "yes"}) == fitter.predict({"x": 0, "z": 1})
    assert list(CaseCohortCoxFitter(SIMPLE).fit(xy[0]["age"], xy[1]).params_.index) == ["age"]
    assert (
        CaseCohortIntervalCoxFitter(SIMPLE)
        .set_params(variance__n_resamples=50)
        .variance.n_resamples
        == 50
    )


def test_lifelines_plot_keywords(cohort):
    km = kaplan_meier(cohort)
    ax = km.plot_cumulative_density(
        ci_show=False, show_censors=True, title="Risk", figsize=(5, 3), cmap="coolwarm"
    )
    assert not ax.collections and (ax.get_title(), ax.get_ylabel()) == ("Risk", "Cumulative risk")
    assert_allclose(ax.lines[0].get_ydata(), km.cumulative_density_[0])
    assert_allclose(
        ax.lines[3].get_xdata(),
        np.unique(sampled_rows(cohort).query("z == 1 and event == 0")["time"]),
    )


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda d: CaseCohortCoxFitter(SIMPLE).fit(d, "time"), "needs event_col"),
        (lambda d: CaseCohortCoxFitter(SIMPLE).fit(d, "time", d["event"]), "name of a column"),
        (
            lambda d: CaseCohortIntervalCoxFitter(SIMPLE).fit(
                d, "entry", "time", event_col="event"
            ),
            "no event flag",
        ),
        (
            lambda d: cox(d, CaseCohort("subcohort", sampling_fraction=0.1)),
            "as a roster they disagree",
        ),
        (lambda d: cox(d, time_varying_weights="False"), "True or False"),
        (lambda d: cox(d).score(sampled_rows(d)), "needs the size of the cohort"),
        (lambda d: cox(d).plot(["sex"]), "among 'x', 'z'"),
        (lambda d: cox(d).print_summary(columns=["coeff"]), "among 'coef'"),
    ],
)
def test_messages_name_the_cause(cohort, attempt, message):
    with pytest.raises((ValueError, TypeError), match=message):
        attempt(cohort)
