"""Python expressions in a formula: conditions, comparisons and arithmetic on any column."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cc_survival import CaseCohortCoxFitter, FullCohort
from tests.inputs.shorthands import fit_formula, fit_full_cohort
from tests.studies import SIMPLE, assert_same_fit, cox

YES = "yes"
CODES = ["01"]
SCORES = {"yes": 1.0, "no": 0.0}


def spread_among(values, chosen):
    return values.where(chosen, 0.0) + values.mask(chosen, 0.0) / 2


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
    # Fitted here, so that the formula sees the functions of this module.
    fitter = CaseCohortCoxFitter(FullCohort()).fit(
        flagged, "time", "event", formula=f"I({written})"
    )
    expected = fit_full_cohort(by_hand, "meant")
    assert_same_fit(fitter, expected)
    assert_allclose(
        fitter.predict_partial_hazard(flagged[:1]), expected.predict_partial_hazard(by_hand[:1])
    )


@pytest.mark.parametrize("form", [[0, 1], ["no", "yes"], pd.array([False, True])])
def test_any_indicator_picks_rows(flagged, form):
    rows = flagged.assign(a=pd.Series(form).take(flagged["z"]).array)
    formula = "I(x / x[a].std())"
    assert_same_fit(fit_full_cohort(rows, formula), fit_full_cohort(flagged, formula))


def test_text_that_is_only_near_a_number_is_no_fault(flagged):
    rows = flagged.assign(sex=np.where(flagged["a"], "m", "f"), text=flagged["stage"] - 7)
    rows = rows.astype({"text": str})
    rows["high"] = rows["x"] > rows["x"][rows["a"]].median()
    assert_same_fit(
        fit_full_cohort(rows, "I(x > x[sex == 'm'].median())"), fit_full_cohort(rows, "high")
    )
    assert_same_fit(
        fit_full_cohort(rows, "I(text >= '3')"), fit_full_cohort(rows, "I(stage >= 10)")
    )


def test_a_date_for_prediction_is_never_compared_as_text(flagged):
    rows = flagged.assign(dx=pd.to_datetime(np.where(flagged["a"], "1995-06-15", "1985-06-15")))
    fitter = fit_full_cohort(rows, "I(dx > '1990-01-01') + x")
    expected = fitter.predict_partial_hazard({"dx": pd.Timestamp("1995-06-15"), "x": 0})
    assert_allclose(fitter.predict_partial_hazard({"dx": "1995-06-15", "x": 0}), expected)
    with pytest.raises(ValueError, match=r"'dx' held dates.*to_datetime"):
        fitter.predict_partial_hazard({"dx": "06/15/1995", "x": 0})


@pytest.mark.parametrize(
    ("written", "meant"),
    [("wait > pd.Timedelta(days=9)", "stage > 9"), ("wait / np.timedelta64(1, 'W')", "stage / 7")],
)
def test_a_timedelta_meets_a_timedelta(flagged, written, meant):
    rows = flagged.assign(wait=pd.to_timedelta(flagged["stage"], unit="D"))
    assert_same_fit(fit_full_cohort(rows, f"I({written})"), fit_full_cohort(rows, f"I({meant})"))


def is_yes(values):
    return values == "yes"


@pytest.mark.parametrize(
    "term",
    [
        "sm == YES",
        "sm.eq(YES)",
        "np.isin(sm, ['yes'])",
        "is_yes(sm)",
        "code.isin(CODES)",
        "sm.map(SCORES)",
        "sm == 1",
    ],
)
def test_text_stays_text_however_it_is_compared(texts, term):
    fitter = CaseCohortCoxFitter(SIMPLE).fit(texts, "time", "event", formula=f"I(({term}) + x)")
    assert_allclose(fitter.params_, cox(texts, SIMPLE, fit={"formula": "I(z + x)"}).params_)


@pytest.mark.parametrize(
    "term",
    [
        "I((sm == 'yes') + (x > 0))",
        "I(sm.isin(['yes']) + x.gt(0))",
        "I((x > 0) - (z < 1))",
        "I(z + x.gt(0) * 2 + -(x > 0))",
    ],
)
def test_comparisons_are_counted_when_added(texts, term):
    score = cox(texts.assign(score=texts["z"] + (texts["x"] > 0)), fit={"formula": "score"})
    assert_allclose(cox(texts, fit={"formula": term}).params_, score.params_)


def test_labels_can_be_made_by_where(cohort):
    fitter = cox(cohort, fit={"formula": "np.where(z > 0, 'old', 'new')"})
    plain = cox(cohort, fit={"formula": "z"})
    assert_allclose(fitter.predict(cohort[:1]), plain.predict(cohort[:1]))


@pytest.mark.parametrize("dtype", ["int8", "Int8"])
def test_a_filled_column_is_cleaned_as_others_are(texts, dtype):
    with_blanks = texts["sm"].mask(texts["z"] == 0, "")
    spaced = with_blanks.mask(texts.eval("z == 1 and x > 0"), "yes ")
    rows = texts.assign(sm=spaced, age=(60 + 9 * texts["x"]).round().astype(dtype))
    filled = cox(rows, fit={"formula": "I(sm.fillna('no') != 'no') + I(age.fillna(60)**2)"})
    assert_allclose(filled.params_, cox(rows, fit={"formula": "z + I(age**2)"}).params_)
    compared = cox(rows, fit={"formula": "I(sm.fillna('no') == 'yes')"})
    assert_allclose(compared.params_, cox(rows, fit={"formula": "z"}).params_)


def test_arithmetic_counts_yes_as_one(staged_wilms):
    expected = fit_formula(staged_wilms, "I(unfavourable + stage4)")
    for formula in ("I(flag + late)", "I(bad + late)", "I((bad == 1) * 1 + late)"):
        assert_same_fit(fit_formula(staged_wilms, formula), expected)
    assert list(fit_formula(staged_wilms, "bad * age").params_.index) == ["bad", "age", "bad:age"]
