"""Every description of a case-cohort study gives one fit, under the methods that suit it."""

import pytest
from sklearn.base import clone

from cc_survival import CaseCohort, CaseCohortCoxFitter, MultiplierBootstrap, TwoPhase
from tests.studies import (
    METHODS,
    SIMPLE,
    STRATIFIED,
    assert_same_fit,
    cox,
    design_for,
    sampled_rows,
)


@pytest.mark.parametrize("variance", [None, MultiplierBootstrap(8)])
@pytest.mark.parametrize("method", METHODS)
def test_every_way_to_describe_a_study_gives_one_fit(cohort, method, variance):
    design = design_for(method)
    rows = sampled_rows(cohort)
    if design is STRATIFIED:
        sizes = cohort["stratum"].value_counts().sort_index(ascending=False).to_dict()
        fractions = cohort.groupby("stratum")["subcohort"].mean()
    else:
        sizes = len(cohort)
        fractions = cohort["subcohort"].mean()
    options = {"variance": variance, "method": method}
    expected = cox(cohort, design, **options)
    hidden = cohort.assign(x=rows["x"], z=rows["z"], time=rows["time"])
    assert_same_fit(cox(hidden, design, **options), expected)
    assert_same_fit(cox(rows, clone(design).set_params(cohort_size=sizes), **options), expected)
    assert_same_fit(
        cox(rows, clone(design).set_params(sampling_fraction=fractions), **options), expected
    )
    X, y = design.to_xy(hidden, "time", "event")
    fitter = CaseCohortCoxFitter(design, **options, random_state=0)
    assert_same_fit(fitter.fit(X[["x", "z"]], y), expected)


def test_two_phase_with_the_event_among_the_strata_is_a_case_cohort_design(cohort):
    cohort["sampled"] = cohort.index.isin(sampled_rows(cohort).index)
    design = TwoPhase("sampled", stratum_col=["event", "stratum"])
    assert_same_fit(cox(cohort, design), cox(cohort))
    sized = clone(design).set_params(cohort_size=cohort.groupby(["event", "stratum"]).size())
    assert_same_fit(cox(sampled_rows(cohort), sized), cox(cohort))


def test_design_summary(wilms, capsys):
    fitter = cox(wilms, fit={"formula": "age"})
    assert fitter.design_summary_.drop(columns="fraction").to_numpy().tolist() == [
        [3622, 599, 62, 353],
        [406, 69, 23, 133],
    ]
    fitter.print_summary()
    printed = capsys.readouterr().out
    for fact in (
        "cohort = 4028",
        "subcohort = 668",
        "85 inside",
        "486 outside",
        "0.1654",
        "ipw",
        "Linearization",
        "sampling share",
    ):
        assert fact in printed


@pytest.mark.parametrize(
    ("design", "method", "message"),
    [
        (STRATIFIED, "prentice", "'prentice' assumes a simple random subcohort.*borgan-3"),
        (TwoPhase("subcohort"), "barlow", "'barlow' needs a subcohort"),
        (CaseCohort("subcohort", calibrate_to=["x"]), "prentice", "ignore calibrate_to"),
        (SIMPLE, "Prentice", "method must be one of"),
    ],
)
def test_unjustified_methods_are_refused_by_name(cohort, design, method, message):
    with pytest.raises(ValueError, match=message):
        cox(cohort, design, method=method)
