"""Working out the size of the cohort, and refusing sizes that cannot be right."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cc_survival import Asymptotic, CaseCohort, Robust, TwoPhase
from tests.studies import SIMPLE, cox, sampled_rows


@pytest.mark.parametrize("method", ["prentice", "self-prentice", "chen-lo-1"])
@pytest.mark.parametrize("variance", [None, Asymptotic(), Robust()])
def test_unknown_cohort_size_gives_coefficients_but_no_curves(cohort, method, variance):
    fitter = cox(sampled_rows(cohort), SIMPLE, variance, method=method)
    with_known_size = cox(cohort, SIMPLE, variance, method=method)
    assert_allclose(fitter.params_, with_known_size.params_)
    assert_allclose(fitter.standard_errors_, with_known_size.standard_errors_, rtol=0.05)
    for needs_size in (
        lambda: fitter.baseline_survival_,
        lambda: fitter.confidence_band(cohort[:1]),
    ):
        with pytest.raises(ValueError, match="cohort_size= or sampling_fraction="):
            needs_size()


@pytest.mark.parametrize(
    ("design", "message"),
    [
        (SIMPLE, "needs the size of the cohort"),
        (CaseCohort("subcohort", cohort_size=100), "smaller than its sample"),
        (CaseCohort("subcohort", cohort_size=240, sampling_fraction=0.4), "not both"),
        (CaseCohort("subcohort", sampling_fraction=40), r"must lie in \(0, 1\]"),
        (CaseCohort("subcohort", cohort_size="240"), "must be a number"),
        (CaseCohort("subcohort", stratum_col="stratum", cohort_size=240), "one number"),
        (
            CaseCohort("subcohort", stratum_col="stratum", cohort_size={"0": 120, "1": 120}),
            "differ from the stratum labels",
        ),
        (
            CaseCohort("subcohort", stratum_col="stratum", cohort_size={0: 120, 1: 120, 2: 9}),
            "differ from the stratum labels",
        ),
        (CaseCohort("subcohrt"), "Did you mean 'subcohort'"),
        (CaseCohort("subcohort", cohort_size=240, calibrate_to=["x"]), "whole roster"),
        (TwoPhase("everyone"), "marks every row as sampled"),
    ],
)
def test_bad_descriptions_of_sampled_rows(cohort, design, message):
    with pytest.raises(ValueError, match=message):
        cox(sampled_rows(cohort).assign(everyone=True), design)


@pytest.mark.parametrize(
    "size",
    [
        {},
        {"cohort_size": 4028},
        {"sampling_fraction": 0.166},
        {"sampling_fraction": 0.166, "bernoulli": True},
    ],
)
def test_a_censored_row_outside_the_subcohort(wilms, size):
    rows = pd.concat([sampled_rows(wilms), wilms[:1]])
    with pytest.raises(ValueError, match=r"1 row \(index 0\).*censored and outside the subcohort"):
        cox(rows, CaseCohort("subcohort", **size), fit={"formula": "age"})
