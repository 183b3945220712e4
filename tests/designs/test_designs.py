import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from cc_survival import (
    Asymptotic,
    CaseCohort,
    CaseCohortCoxFitter,
    FullCohort,
    MultiplierBootstrap,
    Robust,
    TwoPhase,
)
from tests.studies import (
    METHODS,
    SIMPLE,
    STRATIFIED,
    assert_same_fit,
    cox,
    design_for,
    ipw,
    kaplan_meier,
    sampled_rows,
)


@pytest.mark.parametrize("variance", [None, MultiplierBootstrap(8)])
@pytest.mark.parametrize("method", METHODS)
def test_every_way_to_describe_a_study_gives_one_fit(cohort, method, variance):
    design, rows = design_for(method), sampled_rows(cohort)
    sizes, fractions = len(cohort), cohort["subcohort"].mean()
    if design is STRATIFIED:
        sizes = cohort["stratum"].value_counts().sort_index(ascending=False).to_dict()
        fractions = cohort.groupby("stratum")["subcohort"].mean()
    options = {"variance": variance, "method": method}
    expected = cox(cohort, design, **options)
    hidden = cohort.assign(x=rows["x"], z=rows["z"], time=rows["time"])
    assert_same_fit(cox(hidden, design, **options), expected)
    assert_same_fit(cox(rows, clone(design).set_params(cohort_size=sizes), **options), expected)
    assert_same_fit(
        cox(rows, clone(design).set_params(sampling_fraction=fractions), **options), expected
    )
    X, y = design.to_xy(hidden, "time", "event")
    assert_same_fit(
        CaseCohortCoxFitter(design, **options, random_state=0).fit(X[["x", "z"]], y), expected
    )


def test_two_phase_with_the_event_among_the_strata_is_a_case_cohort_design(cohort):
    cohort["sampled"] = cohort.index.isin(sampled_rows(cohort).index)
    design = TwoPhase("sampled", stratum_col=["event", "stratum"])
    assert_same_fit(cox(cohort, design), cox(cohort))
    sized = clone(design).set_params(cohort_size=cohort.groupby(["event", "stratum"]).size())
    assert_same_fit(cox(sampled_rows(cohort), sized), cox(cohort))


def test_known_probabilities_are_fixed_weights(cohort):
    cohort["chance"] = np.where(cohort["x"] > 0, 0.45, 0.35)
    rows = sampled_rows(cohort).assign(w=lambda d: np.where(d["event"], 1, 1 / d["chance"]))
    expected = cox(rows, FullCohort(), Robust(), fit={"weights_col": "w"})
    design = CaseCohort("subcohort", sampling_fraction="chance", bernoulli=True)
    assert_same_fit(cox(rows, design), expected)
    assert_same_fit(cox(cohort, design), expected)
    assert cox(cohort, design).design_summary_["cohort"].item() == len(cohort)


@pytest.mark.parametrize("method", ["prentice", "self-prentice", "chen-lo-1"])
@pytest.mark.parametrize("variance", [None, Asymptotic(), Robust()])
def test_unknown_cohort_size_gives_coefficients_but_no_curves(cohort, method, variance):
    fitter, known = (
        cox(own, SIMPLE, variance, method=method) for own in (sampled_rows(cohort), cohort)
    )
    assert_allclose(fitter.params_, known.params_)
    assert_allclose(fitter.standard_errors_, known.standard_errors_, rtol=0.05)
    for needs_size in (
        lambda: fitter.baseline_survival_,
        lambda: fitter.confidence_band(cohort[:1]),
    ):
        with pytest.raises(ValueError, match="cohort_size= or sampling_fraction="):
            needs_size()


def test_to_xy_carries_the_weights_into_any_fold(cohort):
    X, y = STRATIFIED.to_xy(cohort, "time", "event", "entry")
    assert list(X.columns) == ["x", "z"]
    assert_allclose(y["weight"], ipw(cohort)[X.index])
    fold = np.flatnonzero((y["event"] | (np.arange(len(y)) % 3 == 0)).to_numpy())
    rows = cohort.loc[X.index[fold]].assign(w=y["weight"])
    expected = cox(rows, FullCohort(), fit={"weights_col": "w", "entry_col": "entry"})
    assert_allclose(
        CaseCohortCoxFitter(STRATIFIED).fit(X.iloc[fold], y.iloc[fold]).params_, expected.params_
    )


def test_a_bare_y_serves_only_the_whole_cohort(cohort):
    y = np.array(
        list(zip(cohort["event"] == 1, cohort["time"], strict=True)),
        dtype=[("dead", "?"), ("days", "f8")],
    )
    X = cohort[["x", "z"]]
    assert_same_fit(CaseCohortCoxFitter(FullCohort()).fit(X, y), cox(cohort, FullCohort()))
    with pytest.raises(ValueError, match="lacks the sampling facts"):
        CaseCohortCoxFitter(SIMPLE).fit(X, y)
    with pytest.raises(ValueError, match="another design"):
        CaseCohortCoxFitter(FullCohort()).fit(*SIMPLE.to_xy(cohort, "time", "event"))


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
    ("design", "message"),
    [
        (SIMPLE, "needs the size of the cohort"),
        (CaseCohort("subcohort", cohort_size=100), "smaller than its sample"),
        (CaseCohort("subcohort", cohort_size=240, sampling_fraction=0.4), "not both"),
        (CaseCohort("subcohort", sampling_fraction=40), r"must lie in \(0, 1\]"),
        (CaseCohort("subcohort", cohort_size="240"), "must be a number"),
        (CaseCohort("subcohort", stratum_col="stratum", cohort_size=240), "one number"),
        (
            CaseCohort("subcohort", stratum_col="stratum", cohort_size={"0": 120, "1": 120}),
            "differ from the stratum labels",
        ),
        (
            CaseCohort("subcohort", stratum_col="stratum", cohort_size={0: 120, 1: 120, 2: 9}),
            "differ from the stratum labels",
        ),
        (CaseCohort("subcohrt"), "Did you mean 'subcohort'"),
        (CaseCohort("subcohort", cohort_size=240, calibrate_to=["x"]), "whole roster"),
        (TwoPhase("everyone"), "marks every row as sampled"),
    ],
)
def test_bad_descriptions_of_sampled_rows(cohort, design, message):
    with pytest.raises(ValueError, match=message):
        cox(sampled_rows(cohort).assign(everyone=True), design)


@pytest.mark.parametrize(
    "size",
    [
        {},
        {"cohort_size": 4028},
        {"sampling_fraction": 0.166},
        {"sampling_fraction": 0.166, "bernoulli": True},
    ],
)
def test_a_censored_row_outside_the_subcohort(wilms, size):
    rows = pd.concat([sampled_rows(wilms), wilms[:1]])
    with pytest.raises(ValueError, match=r"1 row \(index 0\).*censored and outside the subcohort"):
        cox(rows, CaseCohort("subcohort", **size), fit={"formula": "age"})


def test_strata_with_too_few_controls(cohort):
    controls = cohort[cohort["event"] == 0]
    drawn, undrawn = (controls.index[controls["subcohort"] == flag] for flag in (True, False))
    cohort.loc[[*undrawn[:5], drawn[0]], "stratum"] = 7
    with pytest.warns(Warning, match="Stratum 7 has fewer than two sampled controls"):
        cox(cohort)
    cohort.loc[drawn[0], "stratum"] = 0
    with pytest.raises(ValueError, match="stratum 7, so no sampled controls"):
        kaplan_meier(cohort)


def test_a_sampled_flag_passed_as_the_subcohort_is_noticed(wilms):
    wilms["subcohort"] |= wilms["event"]
    with pytest.warns(Warning, match="571 cases are in the subcohort"):
        cox(wilms, SIMPLE, method="prentice", fit={"formula": "age"})
    with pytest.warns(Warning, match="taken to be a whole cohort"):
        cox(sampled_rows(wilms), SIMPLE, fit={"formula": "age"})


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
