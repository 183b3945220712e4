"""The bootstraps: their agreement with linearization, their seeds and their failures."""

import numpy as np
import pytest
from joblib import parallel_config
from lifelines.exceptions import ConvergenceWarning
from numpy.testing import assert_allclose

from cc_survival import (
    CaseCohort,
    HybridBootstrap,
    MultiplierBootstrap,
    TwoPhase,
    WacholderBootstrap,
)
from cc_survival.variance.hybrid import gross_counts
from tests.studies import SIMPLE, STRATIFIED, WILMS_FORMULA, cox, kaplan_meier


@pytest.mark.parametrize(
    "design",
    [
        STRATIFIED,
        CaseCohort("subcohort", bernoulli=True, sampling_fraction=0.166),
        CaseCohort("subcohort", calibrate_to=["stratum", "age", "time"]),
        TwoPhase("subcohort", stratum_col=["event", "stratum"]),
    ],
)
def test_multiplier_bootstrap_agrees_with_linearization(wilms, design):
    linear = cox(wilms, design, None, fit={"formula": WILMS_FORMULA})
    refitted = cox(wilms, design, MultiplierBootstrap(), fit={"formula": WILMS_FORMULA})
    assert_allclose(refitted.standard_errors_, linear.standard_errors_, rtol=0.1)
    risks = [fitter.predict_absolute_risk(wilms[:2], 0, 1000) for fitter in (linear, refitted)]
    assert_allclose(*risks, rtol=0.1)


def test_percentile_limits_are_quantiles_of_the_replicates(cohort):
    fitter = cox(cohort, variance=MultiplierBootstrap(200, interval="percentile"), alpha=0.1)
    assert_allclose(fitter.confidence_intervals_.T, fitter.bootstrap_params_.quantile([0.05, 0.95]))
    assert_allclose(
        fitter.summary["exp(coef) lower 90%"], np.exp(fitter.bootstrap_params_.quantile(0.05))
    )
    assert_allclose(fitter.variance_matrix_, fitter.bootstrap_params_.cov())


@pytest.mark.parametrize("strategy", [MultiplierBootstrap, WacholderBootstrap])
@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_a_seed_gives_one_result_for_any_n_jobs(cohort, strategy, backend):
    serial = cox(cohort, variance=strategy(600))
    with parallel_config(backend=backend):
        parallel = cox(cohort, variance=strategy(600, n_jobs=2))
    assert_allclose(parallel.bootstrap_params_, serial.bootstrap_params_, rtol=1e-10)
    reseeded = cox(cohort, variance=strategy(600), random_state=1)
    assert not np.allclose(reseeded.bootstrap_params_, serial.bootstrap_params_)


@pytest.mark.parametrize("strategy", [MultiplierBootstrap, HybridBootstrap])
def test_bands_do_not_depend_on_n_jobs(cohort, strategy):
    serial = kaplan_meier(cohort, variance=strategy(600, n_jobs=1))
    parallel = kaplan_meier(cohort, variance=strategy(600, n_jobs=2))
    assert_allclose(parallel.confidence_band(), serial.confidence_band(), rtol=1e-10)


def test_progress_bar(cohort, capsys):
    cox(cohort, variance=MultiplierBootstrap(20))
    assert capsys.readouterr().err == ""
    cox(cohort, variance=MultiplierBootstrap(20), fit={"show_progress": True})
    assert "20/20" in capsys.readouterr().err


def test_failed_replicates_are_counted(cohort):
    # One case has the rare value, so a resample without that case separates.
    cohort["rare"] = cohort["subcohort"] & (cohort["event"] == 0) & (cohort.index % 4 == 0)
    cohort.loc[cohort["event"].idxmax(), "rare"] = True
    with pytest.warns(ConvergenceWarning, match="of 60 bootstrap replicates failed") as caught:
        fitter = cox(cohort, SIMPLE, WacholderBootstrap(60), fit={"formula": "x + rare"})
    n_failed = fitter.bootstrap_params_["rare"].isna().sum()
    assert 10 < n_failed < 35
    assert str(caught[0].message).startswith(f"{n_failed} of")
    assert np.isfinite(fitter.confidence_band(cohort[:1])).all().all()


@pytest.mark.parametrize("population", [10, 13, 25, 37])
def test_gross_counts_have_the_variance_of_sampling_without_replacement(population):
    values = np.arange(10.0) ** 2
    counts = gross_counts(np.random.default_rng(0), np.ones(10, dtype=np.int64), population, 40000)
    assert (counts.sum(axis=0) == 10).all()
    assert_allclose(
        (values @ counts / 10).var(),
        values.var() / 10 * (population - 10) / (population - 1),
        rtol=0.03,
    )
