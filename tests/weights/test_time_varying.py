"""Weights that vary with time, against their formula and the whole cohort."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cc_survival import CaseCohort, FullCohort, Linearization, MultiplierBootstrap
from tests import literal
from tests.studies import SIMPLE, cox, sampled_rows

VARYING = {"variance": MultiplierBootstrap(4), "time_varying_weights": True}


@pytest.mark.parametrize("method", ["borgan-1", "borgan-2", "borgan-3"])
def test_time_varying_weights_recover_the_stratums_effect_exactly(cohort, method):
    fit = {"formula": "stratum", "entry_col": "entry"}
    varying = cox(cohort, method=method, fit=fit, **VARYING)
    full_cohort = cox(cohort, FullCohort(), fit=fit)
    assert_allclose(varying.params_, full_cohort.params_, atol=1e-8, rtol=0)
    assert_allclose(
        varying.predict_survival_function(cohort[:2], [1, 4]),
        full_cohort.predict_survival_function(cohort[:2], [1, 4]),
    )
    assert (
        abs(cox(cohort, method=method, fit=fit).params_.item() - full_cohort.params_.item()) > 1e-3
    )


@pytest.mark.parametrize("method", ["borgan-1", "borgan-2"])
def test_time_varying_weights_by_the_formula(cohort, method):
    member = cohort["subcohort"].to_numpy()
    stratum = cohort["stratum"].to_numpy()
    certain = (cohort["event"] == 1).to_numpy() & (method == "borgan-2")

    def weights(i):
        counted = (
            (cohort["entry"] < cohort["time"][i]) & (cohort["time"] >= cohort["time"][i]) & ~certain
        )
        factor = np.bincount(stratum, counted) / np.bincount(stratum, counted & member)
        return np.where(certain, 1.0, member * factor[stratum])

    fitter = cox(cohort, method=method, fit={"entry_col": "entry"}, **VARYING)
    assert_allclose(
        fitter.params_, literal.solve_cox(cohort, np.ones(len(cohort)), weights), atol=1e-8
    )


def test_time_varying_bootstrap_has_the_whole_cohorts_error_for_the_stratum(cohort):
    fitter = cox(cohort, time_varying_weights=True, fit={"formula": "stratum"})
    assert_allclose(
        fitter.standard_errors_,
        cox(cohort, FullCohort(), fit={"formula": "stratum"}).standard_errors_,
        rtol=0.07,
    )


def test_what_time_varying_weights_refuse(cohort):
    with pytest.raises(ValueError, match="needs the roster"):
        cox(sampled_rows(cohort), CaseCohort("subcohort", cohort_size=240), **VARYING)
    with pytest.raises(ValueError, match="Linearization.*no theory for time-varying"):
        cox(cohort, variance=Linearization(), time_varying_weights=True)
    with pytest.raises(ValueError, match="not for 'prentice'"):
        cox(cohort, SIMPLE, method="prentice", **VARYING)
