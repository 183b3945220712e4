"""The interval-censored fitter's defaults, over shapes of hazard and patterns of visits."""

from itertools import product

import numpy as np
import pandas as pd

from benchmarks.harness import (
    covers_at_rows,
    each,
    estimates,
    main,
    mean,
    percent,
    report,
    simulate,
    sized,
    wald_covers,
)
from cc_survival import CaseCohort, CaseCohortIntervalCoxFitter, MultiplierBootstrap

END = 10.0
COEF = 0.7
TIMES = np.append(0.0, np.geomspace(1e-9, 1.0, 4000)) * END


def log_logistic(shape, median):
    return lambda t: np.log1p((t / median) ** shape)


# Cumulative hazards, up to a factor. The sieve's constants were chosen on TUNED alone.
TUNED = {
    "hazards": {
        "falling": lambda t: t**0.5,
        "constant": lambda t: t,
        "rising": lambda t: t**3,
        "humped": log_logistic(3, 3.0),
        "plateau": lambda t: -np.expm1(-t / 0.8),
    },
    "n": 2000,
    "subcohort": 400,
    "at_end": 0.12,
    "visits": 9,
}
FRESH = {
    "hazards": {
        "falling": lambda t: t**0.6,
        "constant": lambda t: t,
        "rising": lambda t: np.expm1(0.35 * t),
        "humped": log_logistic(2.5, 2.0),
        "plateau": lambda t: -np.expm1(-((t / 1.3) ** 1.3)),
    },
    "n": 2500,
    "subcohort": 500,
    "at_end": 0.13,
    "visits": 8,
}
STUDIES = {"tuned": TUNED, "fresh": FRESH}
PATTERNS = ("even", "log-spaced", "current status", "exact")


def baseline(study, hazard):
    shape = study["hazards"][hazard]
    return lambda t: study["at_end"] * shape(t) / shape(END)


def draw(rng, study, hazard, pattern):
    """Draw a cohort. Visits stray from their schedule, a tenth are missed, and people drop out."""
    n = study["n"]
    k = study["visits"]
    z = rng.standard_normal(n)
    hazard_at_failure = rng.exponential(size=n) / np.exp(COEF * z)
    time = np.interp(hazard_at_failure, baseline(study, hazard)(TIMES), TIMES, right=np.inf)
    leaves = np.minimum(rng.uniform(0.3 * END, 1.5 * END, n), END)
    if pattern == "exact":
        lower = np.minimum(time, leaves)
        upper = np.where(time <= leaves, time, np.inf)
    else:
        if pattern == "current status":
            visits = rng.uniform(0.0, END, (n, 1))
        else:
            even = pattern == "even"
            due = np.linspace(1 / k, 1, k) if even else np.geomspace(0.005, 1, k)
            stray = np.diff(due, prepend=0) * rng.uniform(0, 0.5, (n, k))
            visits = (due - stray) * END
            visits[(rng.random((n, k)) < 0.1) | (visits > leaves[:, None])] = np.nan
        lower = np.where(visits < time[:, None], visits, 0.0).max(axis=1)
        upper = np.where(visits >= time[:, None], visits, np.inf).min(axis=1)
    drawn = rng.permutation(n) < study["subcohort"]
    return pd.DataFrame({"lower": lower, "upper": upper, "z": z, "subcohort": drawn})


def sieve_run(seed, study, hazard, pattern):
    cohort = draw(np.random.default_rng(seed), STUDIES[study], hazard, pattern)
    variance = sized(None, tiny=MultiplierBootstrap(20))
    fitter = CaseCohortIntervalCoxFitter(CaseCohort("subcohort"), variance, random_state=seed)
    fitter.fit(cohort, "lower", "upper", formula="z")
    band = fitter.confidence_band(pd.DataFrame({"z": [0.0]}))[0]
    truth = np.exp(-baseline(STUDIES[study], hazard)(band.index.to_numpy()))
    return estimates(fitter, "b", "z") | {
        "band": covers_at_rows(band, truth),
        "knots": len(fitter.knots_),
    }


def sieve_table(runs, study="fresh"):
    rows = []
    for hazard, pattern in each(product(STUDIES[study]["hazards"], PATTERNS), tiny=[0, 9, 14, 19]):
        results = simulate(sieve_run, runs, study=study, hazard=hazard, pattern=pattern)
        rows.append(
            {
                "Hazard": hazard,
                "Visits": pattern,
                "Bias, %": mean(100 * (results["b"] / COEF - 1), 1),
                "Coefficient": percent(wald_covers(results, "b", COEF)),
                "Band": percent(results["band"]),
                "Knots": f"{results['knots'].median():g}",
                "Warned": percent(results["warned"]),
            }
        )
    return report(rows, runs, "'Knots' is the median number.")


TABLES = {"sieve": (sieve_table, 240)}

if __name__ == "__main__":
    main(__doc__, TABLES)
