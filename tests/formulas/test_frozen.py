"""A formula's names and functions are the user's own, and keep the values they had at the fit."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from joblib import Parallel, delayed
from numpy.testing import assert_allclose

import cc_survival as cc
from tests.inputs.shorthands import fit_formula
from tests.studies import SIMPLE, assert_same_fit, cox

LIMIT = {"x": 0.5}
CUTOFF = 4


def above_limit(x):
    return (x > LIMIT["x"]) * 1.0


def new_fitter():
    return cc.CaseCohortCoxFitter(SIMPLE)


def fit_with_threshold(cohort, limit=0.5):
    return new_fitter().fit(
        cohort.assign(high=cohort["x"] > limit), "time", "event", formula="high"
    )


def test_a_function_keeps_the_globals_that_it_read(cohort, monkeypatch):
    fitted = new_fitter().fit(cohort, "time", "event", formula="above_limit(x)")
    monkeypatch.setitem(LIMIT, "x", -1)
    expected = fit_with_threshold(cohort).predict(cohort.assign(high=cohort["x"] > 0.5))
    assert_allclose(fitted.predict(cohort), expected)


def test_a_function_keeps_the_variables_that_it_encloses(cohort):
    limit = 0.5

    def high(x):
        return x > limit

    fitted = new_fitter().fit(cohort, "time", "event", formula="high(x)")
    before = fitted.predict(cohort)
    limit = -1
    assert_allclose(fitted.predict(cohort), before)
    assert_same_fit(fitted, fit_with_threshold(cohort))


@pytest.mark.parametrize("name", ["limit", "limit_cc", "i"])
def test_a_context_takes_the_place_of_the_callers_names(cohort, name):
    limit = limit_cc = i = -1  # noqa: F841
    formula = f"I(x > max({name}, 0))"
    fitted = new_fitter().fit(cohort, "time", "event", formula=formula, context={name: 0.5})
    assert_same_fit(fitted, fit_with_threshold(cohort))
    assert_same_fit(
        new_fitter().fit(cohort, "time", "event", formula=formula), fit_with_threshold(cohort, 0)
    )
    with pytest.raises(ValueError, match=f"'{name}'.*context="):
        new_fitter().fit(cohort, "time", "event", formula=formula, context={})


def test_a_librarys_variables_are_never_read(cohort):
    # The pool of threads has a variable called i, in the frame nearest to the fit.
    call = delayed(new_fitter().fit)
    with pytest.raises(ValueError, match="'i'.*context="):
        Parallel(2, prefer="threads")([call(cohort, "time", "event", formula="I(x > i)")])
    task = call(cohort, "time", "event", formula="I(x > i)", context={"i": 0.5})
    assert_same_fit(Parallel(2, prefer="threads")([task])[0], fit_with_threshold(cohort))


@pytest.mark.parametrize("formula", ["I(x - roster.x.mean())", "centred(x)"])
def test_only_the_values_used_are_kept(cohort, formula):
    roster = cohort.assign(name=[f"PATIENT{k}" for k in range(len(cohort))])

    def centred(x):
        return x - roster["x"].mean()

    fitted = new_fitter().fit(roster, "time", "event", formula=formula)
    assert b"PATIENT" not in pickle.dumps(fitted)
    assert_same_fit(fitted, new_fitter().fit(roster, "time", "event", formula="x"))


def test_a_fit_with_a_lambda_opens_in_another_process(cohort):
    power = 3
    odd_power = lambda x: np.sinh(x) ** power  # noqa: E731, F841
    fitted = new_fitter().fit(cohort, "time", "event", formula="odd_power(x)")
    program = "import pickle, sys; print(pickle.load(sys.stdin.buffer).predict({'x': 1.5})[0])"
    process = subprocess.run(
        [sys.executable, "-c", program], input=pickle.dumps(fitted), capture_output=True, check=True
    )
    assert float(process.stdout) == pytest.approx(fitted.predict({"x": 1.5})[0])


def test_a_cohort_term_crosses_a_categorical(cohort):
    cohort["site"] = np.resize(["a", "b", "c"], len(cohort))
    per_sd = new_fitter().fit(cohort, "time", "event", formula="per_sd(x) * site")
    per_unit = new_fitter().fit(cohort, "time", "event", formula="x * site")
    assert_allclose(per_sd.predict(cohort), per_unit.predict(cohort), atol=1e-8)


def test_the_callers_names_are_used_and_kept(staged_wilms):
    def over(values, limit):
        return np.maximum(values - limit, 0)

    shift = [1.0]
    fitter = cox(staged_wilms, SIMPLE, fit={"formula": "age"})
    fitter.fit(staged_wilms, "time", "event", formula="over(age + shift[0], CUTOFF)")
    shift[0] = 100
    expected = fit_formula(staged_wilms, "np.maximum(age - 3, 0)")
    assert_allclose(fitter.predict(staged_wilms[:9]), expected.predict(staged_wilms[:9]))
