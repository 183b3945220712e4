"""Booleans pick rows, and comparisons across types are either right or noticed."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from lifelines.exceptions import StatisticalWarning
from numpy.testing import assert_allclose

from cc_survival import CaseCohort, CaseCohortCoxFitter, FullCohort, TwoPhase
from tests.studies import assert_same_fit, cox, split_rows

KNOWN = CaseCohort("subcohort", sampling_fraction="p", bernoulli=True)


def spread_among(values, chosen):
    return values.where(chosen, 0.0) + values.mask(chosen, 0.0) / 2


def whole(rows, formula, **fit):
    return CaseCohortCoxFitter(FullCohort()).fit(rows, "time", "event", formula=formula, **fit)


@pytest.fixture
def flagged(cohort):
    answer = np.resize(["yes", "no", "unknown"], len(cohort))
    return cohort.assign(a=cohort["z"] == 1, answer=answer, stage=8 + cohort.index % 4)


@pytest.mark.parametrize(
    "written",
    [
        "x / x[a].std()",
        "x > x.loc[a].median()",
        "x.where(a, 0)",
        "x.mask(cond=a, other=0)",
        "np.select([a, x > 0], [1, 2], 0)",
        "a.map({True: 3, False: 1})",
        "spread_among(x, a)",
        "spread_among(x, chosen=a)",
    ],
)
def test_a_boolean_is_a_condition(flagged, written):
    by_hand = flagged.assign(meant=eval(written, globals(), dict(flagged)))
    fitter, expected = whole(flagged, f"I({written})"), whole(by_hand, "meant")
    assert_same_fit(fitter, expected)
    assert_allclose(
        fitter.predict_partial_hazard(flagged[:1]), expected.predict_partial_hazard(by_hand[:1])
    )


@pytest.mark.parametrize("form", [[0, 1], ["no", "yes"], pd.array([False, True])])
def test_any_indicator_picks_rows(flagged, form):
    rows = flagged.assign(a=pd.Series(form).take(flagged["z"]).array)
    formula = "I(x / x[a].std())"
    assert_same_fit(whole(rows, formula), whole(flagged, formula))


@pytest.mark.parametrize(
    ("written", "message"),
    [
        ("I(x - x[stage].mean())", r"x\[stage == 1\]"),
        ("C(x + stage.astype(str))", "make the column first"),
        ("I(stage == (8 | 1))", "isin"),
        ("I((9 in stage) | a)", "whole column"),
        ("I((a is True) | (stage == 9))", "whole column"),
        ("np.where(answer, x, 0)", "not yes or no"),
        ("max(x, 0)", "np.maximum"),
        ("np.logical_or(a, x > 1, stage == 9)", "Nest the calls"),
        ("I(stage == (9 or 10))", "isin"),
        ("I(not a)", "uses ~a"),
        ("I(0 < x < 1)", "between"),
        ("I(x if a else 0)", "np.where"),
        ("I(stage in [9, 10])", "isin"),
        ("as.numeric(stage)", "cat.codes"),
        ("stage.values", r"write I\(stage.values\)"),
        ("I(x / sd(x))", r"x\.std\(\)"),
        ("as.factor(stage)", r"R's as\.factor"),
        ("C(stage, ref=9)", "contr.treatment"),
        ("I(pd.factorize(stage)[0])", r"value of 'I\(pd.factorize"),
    ],
)
def test_a_refusal_gives_the_form_that_works(flagged, written, message):
    with pytest.raises(ValueError, match=message):
        whole(flagged, written)


@pytest.mark.parametrize(
    ("written", "message", "mended"),
    [
        (
            "I((stage == '10') | (stage == 11))",
            "without quotes",
            "I((stage == 10) | (stage == 11))",
        ),
        ("I(stage.isin(['10', 11]))", "without quotes", "I(stage.isin([10, 11]))"),
        (
            "I((grade == 'severe') | (stage == 11))",
            "never equals",
            "I((grade == 'high') | (stage == 11))",
        ),
        ("I((grade == 2) | (stage == 11))", "never equals", "I(grade.isin(['high', 'top', 'x9']))"),
    ],
)
def test_a_comparison_across_types_is_noticed(flagged, written, message, mended):
    level, order = flagged["stage"] - 8, ["low", "mid", "high", "top"]
    rows = flagged.assign(meant=level > 1, grade=np.take(order, level))
    with pytest.warns(StatisticalWarning, match=message):
        whole(rows, written)
    assert_same_fit(whole(rows, mended), whole(rows, "meant"))


def test_text_that_is_only_near_a_number_is_no_fault(flagged):
    rows = flagged.assign(sex=np.where(flagged["a"], "m", "f"), text=flagged["stage"] - 7)
    rows = rows.astype({"text": str}).assign(high=rows["x"] > rows["x"][rows["a"]].median())
    assert_same_fit(whole(rows, "I(x > x[sex == 'm'].median())"), whole(rows, "high"))
    assert_same_fit(whole(rows, "I(text >= '3')"), whole(rows, "I(stage >= 10)"))


def test_a_date_for_prediction_is_never_compared_as_text(flagged):
    rows = flagged.assign(dx=pd.to_datetime(np.where(flagged["a"], "1995-06-15", "1985-06-15")))
    fitter = whole(rows, "I(dx > '1990-01-01') + x")
    expected = fitter.predict_partial_hazard({"dx": pd.Timestamp("1995-06-15"), "x": 0})
    assert_allclose(fitter.predict_partial_hazard({"dx": "1995-06-15", "x": 0}), expected)
    with pytest.raises(ValueError, match=r"'dx' held dates.*to_datetime"):
        fitter.predict_partial_hazard({"dx": "06/15/1995", "x": 0})


@pytest.mark.parametrize("method", ["barlow", "borgan-1", "borgan-3", "ipw-debiased"])
def test_a_chance_of_one_for_every_case_is_noticed_where_it_matters(wilms, method):
    def fit(of_cases, method):
        rows = wilms.assign(p=np.where(wilms["event"], of_cases, 1 / 6))
        return cox(rows, KNOWN, method=method, fit={"formula": "unfavourable"})

    with pytest.warns(StatisticalWarning, match="certain to be in the subcohort"):
        wrong = fit(1.0, method)
    assert abs(wrong.params_ - fit(1 / 6, method).params_).max() > 0.001
    assert_same_fit(fit(1.0, "ipw"), fit(1 / 6, "ipw"))
    for blank in (0.0, np.nan):
        with pytest.raises(ValueError, match="others like them, not 1"):
            fit(blank, method)


def test_clusters_stand_in_for_an_identifier_unless_events_decide_the_sample(wilms):
    people = wilms.assign(entry=0.0, p=1 / 6)
    rows, model = split_rows(people), {"formula": "unfavourable", "entry_col": "entry"}
    with pytest.warns(StatisticalWarning, match="even with cluster_col"):
        cox(rows, KNOWN, fit=model | {"cluster_col": "id"})
    drawn = TwoPhase("subcohort", sampling_fraction="p", bernoulli=True)
    for design, person in (
        (KNOWN, "id_col"),
        (drawn, "cluster_col"),
        (FullCohort(), "cluster_col"),
    ):
        assert_allclose(
            cox(rows, design, fit=model | {person: "id"}).params_,
            cox(people, design, fit=model).params_,
        )


def test_missing_codes_are_noticed_in_times(cohort):
    with pytest.warns(StatisticalWarning, match="'time' has the value 9999"):
        whole(cohort.assign(time=cohort["time"].mask(cohort.index < 3, 9999)), "x")


def test_a_vast_range_of_times_is_refused(cohort):
    with pytest.raises(ValueError, match="the limit is 10,000,000"):
        whole(cohort, "x").predict_survival_function(cohort[:1], times=range(10**10))


@pytest.mark.parametrize(
    "formula", ["I(b == 'yes')", "I(b.isin(['yes']))", "b:x", "C(a):x", "b + x"]
)
def test_arrow_text_is_text(flagged, formula):
    rows = flagged.assign(b=np.where(flagged["a"], "yes", "no"))
    arrow = rows.convert_dtypes(dtype_backend="pyarrow")
    assert arrow["b"].dtype.kind == "U"
    fitter, expected = whole(arrow, formula), whole(rows, formula)
    assert_same_fit(fitter, expected)
    assert len(fitter.params_) == 1 + ("x" in formula)
    assert_allclose(fitter.predict_partial_hazard(arrow), expected.predict_partial_hazard(rows))


@pytest.mark.parametrize("blank", ["", "."])
def test_blank_text_is_no_probability_for_the_unsampled(cohort, blank):
    rows = cohort.assign(p=np.where(cohort["subcohort"] | cohort["event"], 0.3, np.nan))
    as_text = rows.assign(p=rows["p"].map({0.3: "0.3"}).fillna(blank))
    assert_same_fit(cox(as_text, KNOWN), cox(rows, KNOWN))


@pytest.mark.parametrize("labels", [["A", "B", r"\N"]])
def test_a_missing_value_that_was_made_text(flagged, labels):
    with pytest.warns(StatisticalWarning, match="marks a missing value"):
        whole(flagged.assign(g=np.resize(labels, len(flagged))), "g")
    graded = flagged.assign(g=np.resize(["Mild", "None", "Severe"], len(flagged)))
    assert list(whole(graded, "g").params_.index) == ["g[T.None]", "g[T.Severe]"]


def test_a_scale_with_both_ends_labelled(flagged):
    scale = pd.Categorical.from_codes(flagged["stage"] - 8, ["none", 2.0, 3.0, "lots"])
    with pytest.warns(StatisticalWarning, match="each number gets a coefficient"):
        whole(flagged.assign(g=scale), "g")


@pytest.mark.parametrize(
    ("written", "meant"),
    [("wait > pd.Timedelta(days=9)", "stage > 9"), ("wait / np.timedelta64(1, 'W')", "stage / 7")],
)
def test_a_timedelta_meets_a_timedelta(flagged, written, meant):
    rows = flagged.assign(wait=pd.to_timedelta(flagged["stage"], unit="D"))
    assert_same_fit(whole(rows, f"I({written})"), whole(rows, f"I({meant})"))


@pytest.mark.parametrize("dtype", ["Int128", "UInt128"])
def test_an_unused_column_of_huge_integers(cohort, dtype):
    if not hasattr(pl, dtype):
        pytest.skip("the oldest polars has no such type")
    table = pl.from_pandas(cohort).with_columns(key=pl.lit(2**100, getattr(pl, dtype)))
    assert_same_fit(whole(table, "x"), whole(cohort, "x"))


@pytest.mark.parametrize(
    "labels", [["1.0.1", "1.0.2", "2.1.1", "2.1.2"], ["1-1-1", "1-2-1", "2-1-10", "10.11.12"]]
)
def test_dotted_labels_are_not_dates(cohort, labels):
    rows = cohort.assign(cell=np.resize(labels, len(cohort)))
    weights = cox(rows, CaseCohort("subcohort", calibrate_to=["cell"])).weights_
    assert_allclose(weights.groupby(rows["cell"]).sum(), len(cohort) / 4)


@pytest.mark.parametrize("date", ["2001-03-04", "4.3.2001", "3/4/01", "04.03.01", "2001/3/4 10:00"])
def test_dates_as_text_are_not_categories(cohort, date):
    rows = cohort.assign(day=np.resize([date, date.replace("3", "5")], len(cohort)))
    with pytest.raises(ValueError, match="'day' holds dates"):
        whole(rows, "day")
