"""Accelerated hazards beyond the paper's settings: the time scale, its set and its warning."""

from itertools import product

import numpy as np
import pandas as pd
from lifelines.exceptions import ConvergenceError
from scipy.special import ndtri_exp

from benchmarks.harness import each, main, percent, report, simulate
from cc_survival import CaseCohort, CaseCohortAcceleratedHazardsFitter

# The time at which each baseline reaches a cumulative hazard.
BASELINES = {
    "log-normal": lambda hazard: np.exp(-ndtri_exp(-hazard)),
    "log-normal, low": lambda hazard: np.exp(-ndtri_exp(-hazard / 0.2)),
    "log-logistic": lambda hazard: np.sqrt(np.expm1(np.minimum(hazard, 500))),
    "Weibull": lambda hazard: hazard ** (1 / 1.7),
    "Gompertz": lambda hazard: np.log1p(hazard / 0.05),
}
SIZE = 3000
SUBCOHORT = 500
COEF = -0.4


def draw(rng, baseline, censoring, n=SIZE, subcohort=SUBCOHORT, coef=COEF):
    """Draw a trial whose follow-up is scaled to censor the given share."""
    x = rng.integers(2, size=n)
    z = rng.standard_normal(n)
    speed = np.exp(coef * x)
    time = BASELINES[baseline](rng.exponential(size=n) * speed / np.exp(0.5 * z)) / speed
    end = rng.uniform(0.5, 1, n)
    end *= np.quantile(time / end, 1 - censoring)
    drawn = rng.permutation(n) < subcohort
    return pd.DataFrame(
        {"time": np.minimum(time, end), "event": time <= end, "x": x, "z": z, "subcohort": drawn}
    )


def time_scale_run(seed, baseline, censoring):
    fitter = CaseCohortAcceleratedHazardsFitter(CaseCohort("subcohort"), treatment="x")
    cohort = draw(np.random.default_rng(seed), baseline, censoring)
    try:
        fitter.fit(cohort, "time", "event", formula="z")
    except ConvergenceError:
        return {"no root": True, "missed": False}
    lower, upper = fitter.confidence_intervals_.loc["x"]
    return {
        "no root": False,
        "missed": not lower <= COEF <= upper,
        "set": any(low <= COEF <= high for low, high in fitter.time_scale_set_),
    }


def time_scale_table(runs):
    rows = []
    for baseline, censoring in product(BASELINES, each((0.3, 0.6, 0.8, 0.95), tiny=[2])):
        results = simulate(time_scale_run, runs, baseline=baseline, censoring=censoring)
        rows.append(
            {
                "Baseline": baseline,
                "Censored": f"{censoring:.0%}",
                "Set covers": percent(results["set"]),
                "Missed in silence": percent(results["missed"] & ~results["warned"]),
                "Warned": percent(results["warned"]),
                "No root": results["no root"].sum(),
            }
        )
    return report(rows, runs)


TABLES = {"time-scale": (time_scale_table, 240)}

if __name__ == "__main__":
    main(__doc__, TABLES)
