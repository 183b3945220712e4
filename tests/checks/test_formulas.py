"""Warnings that a formula cannot mean what it says."""

import numpy as np
import pytest
from lifelines.exceptions import StatisticalWarning

from cc_survival import FormulaWarning
from tests.inputs.shorthands import fit_formula, fit_full_cohort
from tests.studies import assert_same_fit, cox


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
    level = flagged["stage"] - 8
    order = ["low", "mid", "high", "top"]
    rows = flagged.assign(meant=level > 1, grade=np.take(order, level))
    with pytest.warns(StatisticalWarning, match=message):
        fit_full_cohort(rows, written)
    assert_same_fit(fit_full_cohort(rows, mended), fit_full_cohort(rows, "meant"))


@pytest.mark.parametrize(
    ("labels", "formula", "message"),
    [
        (["a ", "b"], "I((v == 'a ') + x)", "never equals"),
        ([b"a", b"b"], "I((v == 'a') + x)", "never equals"),
        (["a", "b", "N.A."], "v", "missing value"),
        (["a", "b", "#VALUE!"], "v", "missing value"),
        (["a", "b", "-"], "v", "missing value"),
    ],
)
def test_a_formula_that_cannot_mean_what_it_says_is_warned_of(cohort, labels, formula, message):
    with pytest.warns(StatisticalWarning, match=message):
        cox(cohort.assign(v=np.resize(labels, len(cohort))), fit={"formula": formula})


@pytest.mark.parametrize(
    ("formula", "message"),
    [("I((bad == 'Yes') | late)", "never equals")],
)
def test_a_formula_that_means_something_else_warns(staged_wilms, formula, message):
    with pytest.warns(Warning, match=message):
        fit_formula(staged_wilms, formula)


@pytest.mark.parametrize("formula", ["x + z:time", "x + I(z * np.log(time))"])
def test_the_outcome_in_its_own_formula(cohort, formula):
    with pytest.warns(FormulaWarning, match="outcome's own column 'time'"):
        cox(cohort, fit={"formula": formula})


def test_the_time_of_entry_is_a_fair_covariate(cohort):
    assert cox(cohort, fit={"formula": "x + entry", "entry_col": "entry"}).findings_.empty
