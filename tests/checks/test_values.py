"""Checks of a column's values, and of the outcome in its own formula."""

import numpy as np
import pandas as pd
import pytest

import cc_survival as cc
from tests.studies import assert_same_fit, cox


@pytest.mark.parametrize(
    "twins",
    [
        ("late stage", "late\xa0stage"),
        ("avanc\u00e9", "avance\u0301"),
        ("late", "la\u200bte"),
        ("late stage", "late  stage"),
    ],
)
@pytest.mark.parametrize("options", [{"formula": "stage"}, {"formula": "x", "strata": "stage"}])
def test_labels_that_look_the_same(cohort, twins, options):
    stage = np.resize(["early", *twins], len(cohort))
    with pytest.warns(cc.DataWarning, match="'stage' has labels that look the same"):
        cox(cohort.assign(stage=stage), fit=options)


@pytest.mark.parametrize("formula", ["x + z:time", "x + I(z * np.log(time))"])
def test_the_outcome_in_its_own_formula(cohort, formula):
    with pytest.warns(cc.FormulaWarning, match="outcome's own column 'time'"):
        cox(cohort, fit={"formula": formula})


def test_the_time_of_entry_is_a_fair_covariate(cohort):
    assert cox(cohort, fit={"formula": "x + entry", "entry_col": "entry"}).findings_.empty


@pytest.mark.parametrize("formula", ["marker + age", "rcs(marker, 3) + age"])
def test_a_measurement_with_a_value_label_for_the_unsampled_is_a_number(wilms, formula):
    marker = pd.Series(np.random.default_rng(0).normal(5, 1, len(wilms)).round(2))
    sampled = wilms.eval("subcohort + event > 0")
    as_read_from_spss = marker.astype(object).where(sampled, "not measured").astype("category")
    assert_same_fit(
        cox(wilms.assign(marker=as_read_from_spss), fit={"formula": formula}),
        cox(wilms.assign(marker=marker.where(sampled)), fit={"formula": formula}),
    )


def test_a_column_that_restates_the_time_is_no_repeated_person(wilms):
    derived = wilms.assign(
        at_risk=wilms["time"].rank(method="max", ascending=False) * 7 % 4001,
        expected=np.sqrt(wilms["time"]) * (1 + wilms["unfavourable"]),
    )
    assert cox(derived, fit={"formula": "unfavourable"}).findings_.empty
