"""Time and memory of every fitter, band and metric, at one size and at ten times that."""

import time
import warnings
from functools import partial

import numpy as np

from benchmarks.harness import markdown, sized
from benchmarks.timing import duration, peak_bytes, timed
from cc_survival import (
    CaseCohort,
    CaseCohortAcceleratedHazardsFitter,
    CaseCohortCoxFitter,
    CaseCohortIntervalCoxFitter,
    CaseCohortKaplanMeierFitter,
    HybridBootstrap,
    MultiplierBootstrap,
    metrics,
    statistics,
)
from cc_survival.datasets import simulate_ding, simulate_zhou

COHORT = 20_000
TINY_COHORT = 1500  # still enough for every fit to converge


def works(n):
    """Return each piece of work on a cohort of n, and the number sampled: about a fifth."""
    trial = simulate_ding(n, n // 9, random_state=0)
    visits = simulate_zhou(n, event_share=0.1, sampling_fraction=0.11, random_state=0)
    trial["high"] = trial["z2"] > 1
    design = CaseCohort("subcohort", stratum_col="high")
    subject = {"z1": 1, "z2": 0.0, "z": 0.0}
    outcome = (trial, "time", "event")
    refits = MultiplierBootstrap(sized(200, tiny=20))

    def cox(design=design, variance=None, **options):
        return CaseCohortCoxFitter(design, variance, **options).fit(*outcome, formula="z1 + z2")

    def km(variance=None):
        return CaseCohortKaplanMeierFitter(design, variance).fit(*outcome, group_col="z1")

    def sieve():
        return CaseCohortIntervalCoxFitter(CaseCohort("subcohort"), refits).fit(
            visits, "lower", "upper"
        )

    def accelerated(variance=None):
        return CaseCohortAcceleratedHazardsFitter(design, variance, treatment="z1").fit(
            *outcome, formula="z2"
        )

    fitted = cox()
    curves = km()
    times = np.linspace(0.1, 0.35, 10)
    X, y = design.to_xy(*outcome)
    survival = fitted.predict_survival_function(X, times)
    raked = CaseCohort("subcohort", calibrate_to=["z2", "time"])
    pieces = {
        "Cox fit": cox,
        "Cox band, linearised": partial(fitted.confidence_band, subject),
        "Cox, 200 refits and a band": lambda: cox(variance=refits).confidence_band(subject),
        "Cox, Borgan III time-varying, 200 refits": partial(
            cox, variance=refits, method="borgan-3", time_varying_weights=True
        ),
        "Cox, calibrated": partial(cox, raked),
        "Cox, elastic net": partial(cox, penalizer=0.01, l1_ratio=0.5),
        "Cox, everyone's median": partial(fitted.predict_median, X),
        "Test of proportional hazards": fitted.proportional_hazard_test,
        "Kaplan-Meier with errors": lambda: km().standard_errors_,
        "Kaplan-Meier bands, linearised": curves.confidence_band,
        "Kaplan-Meier bands, hybrid": lambda: km(HybridBootstrap()).confidence_band(),
        "Log-rank test and difference band": lambda: (
            statistics.logrank_test(curves),
            statistics.survival_difference(curves, 0, 1),
        ),
        "Sieve by AIC, 200 refits and a band": lambda: sieve().confidence_band(subject),
        "Accelerated hazards with a band": lambda: accelerated().confidence_band(subject),
        "Accelerated hazards, 200 refits": partial(accelerated, refits),
        "Concordance (Uno)": partial(metrics.concordance_index, y, X["z2"], method="uno"),
        "AUC at 10 times": partial(metrics.time_dependent_auc, y, X["z2"], times),
        "Integrated Brier score": partial(metrics.integrated_brier_score, y, survival),
        "Calibration curve": partial(metrics.calibration_curve, y, survival, times[-1]),
    }
    return pieces, len(X)


def refusal_time():
    """Return how long it takes to refuse a million people's curves at every time."""
    n = sized(10**6, tiny=50_000)
    trial = simulate_ding(n, n // 10, random_state=0)
    fitter = CaseCohortCoxFitter(CaseCohort("subcohort")).fit(trial, "time", "event")
    # Fewer people need more times than those of their events, to ask for terabytes too.
    times = sized(None, tiny=np.linspace(0, 0.3, 2_000_000))
    start = time.perf_counter()
    try:
        fitter.predict_survival_function(trial, times)
    except MemoryError:
        return time.perf_counter() - start
    raise AssertionError("The request was not refused.")


def table(repeats):
    rows = {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "At .* event times a stratum has people at risk")
        for n, turns in sized([(COHORT, repeats), (10 * COHORT, 1)], tiny=[(TINY_COHORT, 1)]):
            pieces, n_rows = works(n)
            for name, work in pieces.items():
                seconds, _ = timed(work, turns)
                cost = f"{duration(seconds)}, {peak_bytes(work) / 1e6:.1f} MB"
                rows.setdefault(name, {"Work": name})[f"{n_rows:,} sampled rows"] = cost
    refusal = (
        f"Curves for a million people at every time are refused in {duration(refusal_time())}."
    )
    return f"{markdown(list(rows.values()))}\n\n{refusal}"
