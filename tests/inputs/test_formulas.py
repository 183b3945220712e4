"""A formula sees the user's columns as they are, and treats each person alone."""

import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from formulaic import model_matrix
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from cc_survival.datasets import load_wilms
from cc_survival.formulas.covariates import Covariates
from cc_survival.formulas.reading import read_formula
from tests.studies import SIMPLE, assert_same_fit, cox

CUTOFF = 4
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
    frame, formula = plain_frame(seed), " + ".join(terms)
    wider = frame.assign(degree="unused", C=1)
    covariates, matrix = Covariates.learn(wider, read_formula(formula, wider.columns))
    expected = model_matrix(formula, frame, context={"pd": pd}).drop(columns="Intercept")
    assert covariates.names == list(expected.columns)
    assert_allclose(matrix, expected.to_numpy(float), atol=1e-12)
    restored, new = pickle.loads(pickle.dumps(covariates)), plain_frame(seed + 1, 12)
    alone = [restored.transform(pd.DataFrame([new.iloc[row].to_dict()])) for row in range(2)]
    assert_allclose(np.vstack(alone), covariates.transform(new)[:2], atol=1e-12)


@pytest.mark.parametrize("term", PLAIN_TERMS)
def test_each_term_is_formulaics_and_one_row_predicts_as_in_a_batch(term):
    check_against_formulaic([term], 0)


@settings(max_examples=15)
@given(
    st.lists(st.sampled_from(PLAIN_TERMS), min_size=2, max_size=4, unique=True), st.integers(0, 99)
)
def test_and_so_are_their_sums(terms, seed):
    check_against_formulaic(terms, seed)


@pytest.fixture(scope="module")
def data():
    wilms = load_wilms()
    return wilms.assign(
        stage=1 + wilms["stage2"] + 2 * wilms["stage3"] + 3 * wilms["stage4"],
        bad=np.where(wilms["unfavourable"] == 1, "yes", "no"),
        flag=wilms["unfavourable"] == 1,
        late=wilms["stage4"] == 1,
    )


def fit(data, formula):
    return cox(data, SIMPLE, fit={"formula": formula})


def test_values_from_r(data):
    assert_allclose(fit(data, "C(stage) + stage:age").params_["stage:age"], 0.01467997, atol=1e-6)
    yes_first = data.assign(bad=pd.Categorical(data["bad"], ["yes", "no"]))
    assert_allclose(fit(yes_first, "bad").params_["bad[T.no]"], -1.5088991, atol=1e-5)
    centred = fit(data, "I(age - age.mean()) + unfavourable")
    for age, survival in ((1, 0.6568918), (12, 0.4086334)):
        ours = centred.predict_survival_function({"age": age, "unfavourable": 1}, [1825])
        assert_allclose(ours, survival, atol=1e-5)


@pytest.mark.parametrize("formula", ["smoker:x", "smoker / x", "site:smoker"])
def test_yes_and_no_both_get_an_effect_where_no_main_effect_stands_in(formula):
    check_against_formulaic([formula], 0)


def test_arithmetic_counts_yes_as_one(data):
    expected = fit(data, "I(unfavourable + stage4)")
    for formula in ("I(flag + late)", "I(bad + late)", "I((bad == 1) * 1 + late)"):
        assert_same_fit(fit(data, formula), expected)
    assert list(fit(data, "bad * age").params_.index) == ["bad", "age", "bad:age"]


def test_the_callers_names_are_used_and_kept(data):
    def over(values, limit):
        return np.maximum(values - limit, 0)

    shift = [1.0]
    fitter = cox(data, SIMPLE, fit={"formula": "age"})
    fitter.fit(data, "time", "event", formula="over(age + shift[0], CUTOFF)")
    shift[0] = 100
    expected = fit(data, "np.maximum(age - 3, 0)")
    assert_allclose(fitter.predict(data[:9]), expected.predict(data[:9]))


@pytest.mark.parametrize("as_table", [False, True])
def test_arrow_keeps_the_order_of_categories(data, as_table):
    data = data.assign(band=pd.cut(data["age"], [-1, 2, 5, 99], labels=["low", "mid", "high"]))
    table = pa.Table.from_pandas(data)
    arrow = table if as_table else table.to_pandas(types_mapper=pd.ArrowDtype)
    for formula in ("band", "I(band >= 'mid')"):
        pd.testing.assert_series_equal(fit(arrow, formula).params_, fit(data, formula).params_)


def test_a_spline_extends_past_the_sample(data):
    fitter, top = fit(data, "bs(age, df=4)"), data.query("subcohort + event > 0")["age"].max()
    risk = fitter.predict(pd.DataFrame({"age": top + np.arange(-2, 3) / 10}))
    assert_allclose(np.diff(risk, 4), 0, atol=1e-10)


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
def test_refusals_give_the_python_form(data, formula, message):
    with pytest.raises(ValueError, match=message):
        fit(data, formula)


@pytest.mark.parametrize(
    ("formula", "message"),
    [("I((bad == 'Yes') | late)", "never equals")],
)
def test_a_formula_that_means_something_else_warns(data, formula, message):
    with pytest.warns(Warning, match=message):
        fit(data, formula)


def test_partial_effects_take_labels(data):
    fitter = fit(data, "I(bad == 'yes') + bad:age + C(stage) + stage:age")
    line = fitter.plot_partial_effects_on_outcome("bad", ["yes"], plot_baseline=False).lines[0]
    assert (np.diff(line.get_ydata()) <= 0).all() and line.get_ydata()[-1] < 0.8
