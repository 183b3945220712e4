"""Data and shorthands for the tests of inputs, formulas, designs and checks."""

import numpy as np
import pandas as pd
import pytest

from cc_survival import CaseCohort, CaseCohortCoxFitter, FullCohort
from cc_survival.datasets import load_wilms
from tests.studies import SIMPLE, cox, ipw

KNOWN_CHANCES = CaseCohort("subcohort", sampling_fraction="p", bernoulli=True)
WILMS_SIZE = CaseCohort("subcohort", cohort_size=4028)
WILMS_MODEL = {"formula": "unfavourable + age"}


def fit_full_cohort(rows, formula, **fit):
    return CaseCohortCoxFitter(FullCohort()).fit(rows, "time", "event", formula=formula, **fit)


@pytest.fixture
def flagged(cohort):
    """The small cohort with a boolean, a text answer and a stage from 8 to 11."""
    answer = np.resize(["yes", "no", "unknown"], len(cohort))
    return cohort.assign(a=cohort["z"] == 1, answer=answer, stage=8 + cohort.index % 4)


@pytest.fixture
def texts(cohort):
    """The small cohort with `z` spelt as words in `sm`, and as digits in `code`."""
    return cohort.assign(
        sm=cohort["z"].map({1: "yes", 0: "no"}), code="0" + cohort["z"].astype(str)
    )


@pytest.fixture(scope="module")
def staged_wilms():
    """The Wilms roster with stage as one number, and indicators as words and booleans."""
    wilms = load_wilms()
    return wilms.assign(
        stage=1 + wilms["stage2"] + 2 * wilms["stage3"] + 3 * wilms["stage4"],
        bad=np.where(wilms["unfavourable"] == 1, "yes", "no"),
        flag=wilms["unfavourable"] == 1,
        late=wilms["stage4"] == 1,
    )


def fit_formula(roster, formula):
    return cox(roster, SIMPLE, fit={"formula": formula})


def in_words(no, yes, dtype=object):
    """Return a function that spells an indicator with these two words."""
    return lambda column: pd.Series(np.where(column, yes, no), column.index).astype(dtype)


@pytest.fixture
def xy(wilms):
    """Two covariates of the sampled Wilms rows, and their target."""
    X, y = SIMPLE.to_xy(wilms, "time", "event")
    return X[["unfavourable", "age"]], y


def fit_wilms(data, design=SIMPLE, method="ipw", **fit_options):
    """Fit a Cox model to Wilms data, of age and histology unless a formula is given."""
    return cox(data, design, method=method, fit={"formula": "age + unfavourable", **fit_options})


def with_gaps(rows, name, every):
    """Blank a column for the unsampled whose index is a multiple of `every`."""
    blanked = (ipw(rows, None) == 0) & (rows.index % every == 0)
    return rows.assign(**{name: rows[name].mask(blanked)})
