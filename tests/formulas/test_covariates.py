"""A formula gives formulaic's model matrix, and the same columns for any other rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from cc_survival.formulas.covariates import Covariates
from cc_survival.formulas.reading import read_formula
from tests.inputs.shorthands import fit_formula

PLAIN_TERMS = [
    *["x", "k", "site", "grade", "C(k)", "C(site, contr.treatment('b'))", "C(grade, contr.poly)"],
    *["np.log(k)", "I(x**2)", "{x * k}", "center(x)", "scale(k)", "poly(x, degree=2)"],
    *["bs(x, df=4)", "cr(x, df=3, constraints='center')", "x:k", "site:x", "np.abs(`a b`)"],
    *["I(smoker == 'yes')", "I(~flag)", "I(flag & (x > 0))", "I(grade >= 'mid')", "Q('a b')"],
    *["I(site.isin(['a', 'c']))", "I(site.str.upper() == 'A')", "np.where(flag, x, 0)"],
    *["I(x - x.mean())", "I(x > np.median(x))", "I(x / x.max())", "x.rank(pct=True)"],
    *["x.clip(upper=x.quantile(0.9))", "pd.qcut(x, 3)", "pd.cut(x, 3, labels=False)"],
    *["I(k.astype(str) == '2')", "I(gappy.fillna(0))", "gappy.isna()", "I(grade.cat.codes)"],
]


def plain_frame(seed, n=60):
    rng = np.random.default_rng(seed)
    grades = pd.CategoricalDtype(["low", "mid", "high"], ordered=True)
    columns = {
        "x": rng.normal(size=n),
        "a b": rng.normal(size=n),
        "k": rng.permutation(n) % 4 + 1,
        "flag": rng.random(n) < 0.5,
        "smoker": rng.choice(["yes", "no"], n),
        "site": rng.choice(["a", "b", "c"], n),
        "grade": pd.Categorical.from_codes(rng.permutation(n) % 3, dtype=grades),
        "gappy": np.where(rng.random(n) < 0.3, np.nan, rng.random(n)),
    }
    return pd.DataFrame(columns)


def check_against_formulaic(terms, seed):
    frame = plain_frame(seed)
    formula = " + ".join(terms)
    wider = frame.assign(degree="unused", C=1)
    covariates, matrix = Covariates.learn(wider, read_formula(formula, wider.columns))
    expected = model_matrix(formula, frame, context={"pd": pd}).drop(columns="Intercept")
    assert covariates.names == list(expected.columns)
    assert_allclose(matrix, expected.to_numpy(float), atol=1e-12)
    restored = pickle.loads(pickle.dumps(covariates))
    new_rows = plain_frame(seed + 1, 12)
    row_by_row = [
        restored.transform(pd.DataFrame([new_rows.iloc[row].to_dict()])) for row in range(2)
    ]
    assert_allclose(np.vstack(row_by_row), covariates.transform(new_rows)[:2], atol=1e-12)


@pytest.mark.parametrize("term", PLAIN_TERMS)
def test_each_term_is_formulaics_and_one_row_predicts_as_in_a_batch(term):
    check_against_formulaic([term], 0)


@settings(max_examples=15)
@given(
    st.lists(st.sampled_from(PLAIN_TERMS), min_size=2, max_size=4, unique=True), st.integers(0, 99)
)
def test_and_so_are_their_sums(terms, seed):
    check_against_formulaic(terms, seed)


def test_values_from_r(staged_wilms):
    assert_allclose(
        fit_formula(staged_wilms, "C(stage) + stage:age").params_["stage:age"],
        0.01467997,
        atol=1e-6,
    )
    yes_first = staged_wilms.assign(bad=pd.Categorical(staged_wilms["bad"], ["yes", "no"]))
    assert_allclose(fit_formula(yes_first, "bad").params_["bad[T.no]"], -1.5088991, atol=1e-5)
    centred = fit_formula(staged_wilms, "I(age - age.mean()) + unfavourable")
    for age, survival in ((1, 0.6568918), (12, 0.4086334)):
        predicted = centred.predict_survival_function({"age": age, "unfavourable": 1}, [1825])
        assert_allclose(predicted, survival, atol=1e-5)


@pytest.mark.parametrize("formula", ["smoker:x", "smoker / x", "site:smoker"])
def test_yes_and_no_both_get_an_effect_where_no_main_effect_stands_in(formula):
    check_against_formulaic([formula], 0)


def test_a_spline_extends_past_the_sample(staged_wilms):
    fitter = fit_formula(staged_wilms, "bs(age, df=4)")
    oldest = staged_wilms.query("subcohort + event > 0")["age"].max()
    risk = fitter.predict(pd.DataFrame({"age": oldest + np.arange(-2, 3) / 10}))
    assert_allclose(np.diff(risk, 4), 0, atol=1e-10)


def test_partial_effects_take_labels(staged_wilms):
    fitter = fit_formula(staged_wilms, "I(bad == 'yes') + bad:age + C(stage) + stage:age")
    line = fitter.plot_partial_effects_on_outcome("bad", ["yes"], plot_baseline=False).lines[0]
    assert (np.diff(line.get_ydata()) <= 0).all()
    assert line.get_ydata()[-1] < 0.8
