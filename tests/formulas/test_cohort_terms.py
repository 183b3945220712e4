"""Terms by the cohort's distribution."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cc_survival import reporting
from cc_survival.fitters.base import result_of
from tests.reporting.fits import FITTER, WHOLE, fit
from tests.studies import REFERENCE, assert_same_fit


def test_terms_follow_the_cohort_and_are_frozen(thirds):
    roster, census = thirds
    assert fit(roster, "per_sd(x)").params_.item() == pytest.approx(
        fit(roster, "x").params_.item() * census["x"].std()
    )
    cuts = [-np.inf, *census["x"].quantile([1 / 3, 2 / 3]), np.inf]
    by_thirds = fit(roster, "quantiles(x, 3)")
    assert_same_fit(by_thirds, fit(roster.assign(g=pd.cut(roster["x"], cuts)), "g"))
    assert list(by_thirds.params_.index) == ["quantiles(x, 3)[T.Q2]", "quantiles(x, 3)[T.Q3]"]
    knots = census["x"].quantile([0.05, 0.35, 0.65, 0.95]).tolist()
    assert_same_fit(fit(roster, "rcs(x, 4)"), fit(roster, f"rcs(x, {knots})"))
    mixed = pickle.loads(
        pickle.dumps(fit(roster, "per_sd(x) + quantiles(np.exp(x), 3):z + rcs(entry + x, 3)"))
    )
    assert_allclose(
        mixed.predict(census[:9]), [mixed.predict(census[k : k + 1]).item() for k in range(9)]
    )


def test_the_spline_is_that_of_rms():
    rms = json.loads((REFERENCE / "spline.json").read_text())
    data = pd.read_csv(REFERENCE / "competing.csv")
    fitted = result_of(fit(data.assign(event=data["event"] == 1), "rcs(x, 5)", WHOLE))
    assert_allclose(fitted.encoding.covariates.transform(data[:40]), rms["basis"], atol=1e-9)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("quantiles(z, 4)", "too many values are equal"),
        ("rcs(z, 4)", "different knots"),
        ("rcs(x, 2)", "at least 3"),
        ("per_sd(np.log(z))", "needs finite numbers"),
    ],
)
def test_terms_that_cannot_be_made_are_refused(cohort, formula, message):
    with pytest.raises(ValueError, match=message):
        fit(cohort, formula)


@pytest.mark.parametrize("name", ["Zn (\u00b5g/g)", "BMI kg/m\u00b2"])
def test_names_with_units_work_inside_functions(cohort, name):
    renamed = cohort.rename(columns={"x": name})
    assert_same_fit(fit(renamed, f"per_sd(`{name}`) * z"), fit(cohort, "per_sd(x) * z"))
    assert reporting.by_quantile(FITTER, renamed, "time", "event", name).index.name == name


@pytest.mark.parametrize("term", ["per_sd(x)", "rcs(x, 3)", "quantiles(x, 3)"])
def test_a_wald_test_finds_a_term_by_its_column(cohort, term):
    fitter = fit(cohort, f"{term} * z")
    pd.testing.assert_frame_equal(fitter.wald_test("x"), fitter.wald_test().loc[[term]])
