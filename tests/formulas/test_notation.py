"""A formula that cannot be computed is refused, and the form that is advised works."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cc_survival import FullCohort
from tests.inputs.remedies import ROSTER, fit_roster, provoke
from tests.inputs.shorthands import fit_formula, fit_full_cohort
from tests.studies import assert_same_fit, cox, sampled_rows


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
        fit_full_cohort(flagged, written)


@pytest.mark.parametrize(
    "formula",
    [
        "I(id.astype(str))",
        "poly(age, 50):poly(time, 50)",
        "*".join(["age"] * 16),
        "bs(age, None, None, 500)",
    ],
)
def test_a_huge_formula_is_refused(wilms, formula):
    with pytest.raises(ValueError, match="the limit is"):
        cox(wilms, FullCohort(), fit={"formula": formula})


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("I(age - age.groupby(stage).transform('mean'))", "depends on the other rows"),
        ("age.cumsum()", "depends on the other rows"),
        ("np.argsort(age)", "depends on the other rows"),
        ("pd.cut(age, [1, 5, 9])", "outside its bins"),
        ("ns(age, df=3)", r"cr\(x, df=3, constraints='center'\)"),
        ("cr(age, df=4)", "constraints='center'"),
        ("factor(stage)", r"C\(x\)"),
        ("as.factor(stage)", r"C\(x\)"),
        ("age + strata(stage)", "strata='x'"),
        ("I(age^2)", r"written \*\*"),
        ("unheard_of(age)", "be given in context="),
        ("I(age + 2000) + I((age + 2000)**2) + I((age + 2000)**3)", "centre the variable"),
        ("poly(age, 500)", "limit is 50"),
        ("pd.qcut(age, 10**7)", "limit is 2,000"),
        ("C(id % 900):C(id % 901)", "limit is 2,000"),
        ("(age + flag + bad)**100", "limit is 8"),
        ("I(stage %in% c(1, 2))", "isin"),
        ("log(age + 1, 2)", "log2"),
    ],
)
def test_refusals_give_the_python_form(staged_wilms, formula, message):
    with pytest.raises(ValueError, match=message):
        fit_formula(staged_wilms, formula)


WITH_DERIVED_COLUMNS = ROSTER.assign(
    square=ROSTER["x"] ** 2,
    log2=np.log2(ROSTER["x"] + 9),
    positive=ROSTER["x"].clip(lower=0),
    north=ROSTER["site"] == "north",
    coded=ROSTER.index % 3,
    year=ROSTER["x"] + 2000,
    other=1 - ROSTER["z"],
    one=1,
    **{"x (mg)": ROSTER["x"]},
)
# The message, the formula at fault, the advice, and the same model in plain columns.
FORMULA_REMEDIES = [
    ("a power is written", "I(x^2)", "I(x**2)", "square"),
    ("log takes no base", "log(x + 9, 2)", "log2(x + 9)", "log2"),
    ("log of a negative", "log2(x)", "log2(x + 9)", "log2"),
    ("R's factor", "factor(coded)", "C(coded)", "site"),
    ("R's relevel", "relevel(site, 'east')", "C(site, contr.treatment('east'))", "site"),
    ("R's ifelse", "ifelse(x > 0, x, 0)", "np.where(x > 0, x, 0)", "positive"),
    ("R's pmax", "pmax(x, 0)", "np.maximum(x, 0)", "positive"),
    ("isin", "I(coded %in% c(1))", "I(coded.isin([1]))", "north"),
    ("backticks", "x (mg)", "`x (mg)`", "x"),
    ("never equals", "I(site == 'North')", "I(site == 'north')", "north"),
    ("covariates only", "time ~ x", "x", "x"),
    ("constant in the sample", "x + one", "x", "x"),
    ("collinear", "x + z + other", "x + z", "x + z"),
]


@pytest.mark.parametrize(("message", "wrong", "mended", "plain"), FORMULA_REMEDIES)
def test_mending_a_formula(message, wrong, mended, plain):
    provoke(message, fit_roster, WITH_DERIVED_COLUMNS, formula=wrong)
    assert_same_fit(
        fit_roster(WITH_DERIVED_COLUMNS, formula=mended),
        fit_roster(WITH_DERIVED_COLUMNS, formula=plain),
    )


@pytest.mark.parametrize(
    ("message", "wrong", "mended", "plain"),
    [
        ("use poly", "year + I(year**2) + I(year**3)", "poly(year, 3)", "x + square + I(x**3)"),
        ("constraints=", "cr(x, df=4)", "cr(x, df=3, constraints='center')", None),
    ],
)
def test_another_basis_gives_the_same_risks(message, wrong, mended, plain):
    provoke(message, fit_roster, WITH_DERIVED_COLUMNS, formula=wrong)
    plain = plain or "I(cr(x, df=4)[2]) + I(cr(x, df=4)[3]) + I(cr(x, df=4)[4])"
    rows = sampled_rows(WITH_DERIVED_COLUMNS)
    risks = fit_roster(WITH_DERIVED_COLUMNS, formula=mended).predict(rows)
    expected = fit_roster(WITH_DERIVED_COLUMNS, formula=plain).predict(rows)
    assert_allclose(risks, expected, atol=1e-6)


@pytest.mark.parametrize("formula", ["x + g", "I(x) + g", "C(k)", "C(k + 1)", "C(a):C(b)"])
def test_thousands_of_levels_are_refused(formula):
    k = np.arange(12000) % 2500
    data = pd.DataFrame({"time": 1 + k, "event": 1, "x": k % 7, "k": k, "a": k % 50, "b": k // 50})
    with pytest.raises(ValueError, match="is 2,500, and the limit is 2,000"):
        cox(
            data.assign(g=[f"L{level}" for level in k]),
            FullCohort(),
            fit={"formula": formula},
        )
