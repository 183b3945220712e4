"""Ding et al.'s Tables 1 to 3, and the accelerated hazards fitter's defaults."""

from functools import partial

import numpy as np
import pandas as pd
from lifelines.exceptions import ConvergenceError
from scipy.special import log_ndtr

from benchmarks.harness import (
    covers,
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
from cc_survival import (
    Asymptotic,
    CaseCohort,
    CaseCohortAcceleratedHazardsFitter,
    FullCohort,
    MultiplierBootstrap,
)
from cc_survival.datasets import simulate_ding

L = 0.693  # log 2, to the paper's three decimals
CUMULATIVE = {
    "log-normal": lambda t: -log_ndtr(-np.log(t)),
    "log-logistic": lambda t: np.log1p(t**2),
}
# The table, the simulator's arguments, and what the paper has: the SD of the time scale for the
# whole cohort and a simple random sample; its mean, SD and coverage for the case-cohort
# estimator; and that estimator's SD for the second coefficient.
ROWS = [
    (1, {"coef": (L, 0.5)}, (0.153, 0.352, 0.686, 0.236, 93.6, 0.092)),
    (1, {"coef": (L, 0.0)}, (0.161, 0.365, 0.684, 0.235, 92.7, 0.082)),
    (1, {"coef": (L, -0.5)}, (0.153, 0.345, 0.684, 0.235, 93.4, 0.093)),
    (1, {"coef": (0.0, 0.5)}, (0.133, 0.295, -0.002, 0.217, 91.5, 0.092)),
    (1, {"coef": (0.0, 0.0)}, (0.144, 0.305, -0.002, 0.217, 91.3, 0.083)),
    (1, {"coef": (0.0, -0.5)}, (0.137, 0.295, -0.001, 0.217, 91.6, 0.095)),
    (1, {"coef": (-L, 0.5)}, (0.121, 0.275, -0.691, 0.187, 92.5, 0.095)),
    (1, {"coef": (-L, 0.0)}, (0.127, 0.273, -0.691, 0.183, 92.0, 0.083)),
    (1, {"coef": (-L, -0.5)}, (0.123, 0.265, -0.691, 0.186, 91.5, 0.096)),
    (2, {"coef": (L, 0.5), "baseline": "log-logistic"}, (0.137, 0.325, 0.696, 0.206, 94.2, 0.092)),
    (
        2,
        {"coef": (0.0, 0.0), "baseline": "log-logistic"},
        (0.126, 0.281, -0.001, 0.193, 92.6, 0.082),
    ),
    (
        2,
        {"coef": (-L, -0.5), "baseline": "log-logistic"},
        (0.139, 0.312, -0.698, 0.203, 91.8, 0.095),
    ),
    (
        3,
        {"n": 2000, "subcohort_size": 500, "censoring": 0.8},
        (0.210, 0.468, 0.678, 0.316, 92.5, 0.099),
    ),
    (
        3,
        {"n": 2000, "subcohort_size": 706, "censoring": 0.85},
        (0.205, 0.394, 0.690, 0.260, 93.2, 0.097),
    ),
    (
        3,
        {"n": 2000, "subcohort_size": 444, "censoring": 0.9},
        (0.193, 0.383, 0.687, 0.263, 94.3, 0.122),
    ),
]
DESIGN = CaseCohort("subcohort")


def setting_of(row):
    return {"coef": (L, 0.5, 0.5), "baseline": "log-normal"} | ROWS[row][1]


def describe(row):
    table = ROWS[row][0]
    setting = setting_of(row)
    if table == 3:
        text = f"{setting['censoring']:.0%} censored, subcohort {setting['subcohort_size']}"
    else:
        text = ", ".join(f"{coef:g}" for coef in setting["coef"])
    return {"Table": table, "Setting": text}


def fit(cohort, design=DESIGN, variance=None, **options):
    """Return the fit, or None if there is no root."""
    formula = " + ".join(cohort.filter(regex=r"^z"))
    fitter = CaseCohortAcceleratedHazardsFitter(design, variance, treatment="z1", **options)
    try:
        return fitter.fit(cohort, "time", "event", formula=formula)
    except ConvergenceError:
        return None


def paper_run(seed, row):
    cohort = simulate_ding(**setting_of(row), random_state=seed)
    n_sampled = int((cohort["subcohort"] | cohort["event"]).sum())
    same_size = cohort.sample(n_sampled, random_state=seed % 2**32)
    fits = {
        "whole": fit(cohort, FullCohort()),
        "simple": fit(same_size, FullCohort()),
        "sample": fit(cohort, variance=Asymptotic(), method="prentice"),
    }
    result = {}
    for name, fitter in fits.items():
        if fitter is not None:
            result |= estimates(fitter, name, "z1") | estimates(fitter, f"{name} b2", "z2")
    return result


def paper_table(runs):
    rows = []
    for row, (_, _, published) in each(enumerate(ROWS), tiny=[-1]):
        whole_sd, simple_sd, paper_mean, paper_sd, coverage, b2_sd = published
        results = simulate(paper_run, runs, row=row)
        truth = setting_of(row)["coef"]
        failures = results[["sample", "whole", "simple"]].isna().sum()
        rows.append(
            describe(row)
            | {
                "Mean": f"{mean(results['sample'])} ({paper_mean})",
                "SD": f"{results['sample'].std():.3f} ({paper_sd})",
                "Mean SE": f"{results['sample se'].mean():.3f}",
                "Coverage": f"{percent(wald_covers(results, 'sample', truth[0]))} ({coverage})",
                "Bias of b2": mean(results["sample b2"] - truth[1]),
                "SD of b2": f"{results['sample b2'].std():.3f} ({b2_sd})",
                "SD, whole cohort": f"{results['whole'].std():.3f} ({whole_sd})",
                "SD, simple sample": f"{results['simple'].std():.3f} ({simple_sd})",
                "No root": "/".join(map(str, failures)),
            }
        )
    return report(rows, runs, "'No root' counts case-cohort, whole-cohort and simple-sample fits.")


def true_survival(setting, arm):
    speed = np.exp(setting["coef"][0] * arm)
    cumulative_hazard = CUMULATIVE[setting["baseline"]]
    return lambda t: np.exp(-cumulative_hazard(t * speed) / speed)


def default_run(seed, row, variance=None):
    setting = setting_of(row)
    fitter = fit(simulate_ding(**setting, random_state=seed), variance=variance, random_state=seed)
    if fitter is None:
        return {}
    result = estimates(fitter, "b1", "z1") | estimates(fitter, "b2", "z2")
    result["set"] = any(low <= setting["coef"][0] <= high for low, high in fitter.time_scale_set_)
    result["doubted"] = "time-scale-unidentified" in set(fitter.findings_["code"])
    bands = fitter.confidence_band(pd.DataFrame({"z1": [0, 1], "z2": 0.0, "z3": 0.0}))
    for arm in (0, 1):
        result[f"arm {arm}"] = covers(bands[arm], true_survival(setting, arm))
    return result


def refit_run(seed, row):
    return default_run(seed, row, MultiplierBootstrap(sized(200, tiny=20)))


def default_table(runs, one_run=default_run, chosen=(0, 4, 8, 9, 11, 12, 14)):
    rows = []
    for row in each(chosen):
        results = simulate(one_run, runs, row=row)
        truth = setting_of(row)["coef"]
        rows.append(
            describe(row)
            | {
                "Bias": mean(results["b1"] - truth[0]),
                "SD": f"{results['b1'].std():.3f}",
                "Mean SE": f"{results['b1 se'].mean():.3f}",
                "Time scale": percent(wald_covers(results, "b1", truth[0])),
                "Its set": percent(results["set"]),
                "b2": percent(wald_covers(results, "b2", truth[1])),
                "Band, untreated": percent(results["arm 0"]),
                "Band, treated": percent(results["arm 1"]),
                "Time scale in doubt": percent(results["doubted"]),
                "Any warning": percent(results["warned"]),
                "No root": results["b1"].isna().sum(),
            }
        )
    return report(rows, runs)


def baseline_run(seed, size, method):
    fitter = fit(simulate_ding(subcohort_size=size, random_state=seed), method=method)
    if fitter is None:
        return {}
    times = np.array([0.15, 0.25, 0.35])
    hazard = fitter.predict_cumulative_hazard({"z1": 0, "z2": 0.0}, times)[0]
    ratios = hazard / CUMULATIVE["log-normal"](times)
    return {f"t = {time}": ratio for time, ratio in ratios.items()}


def baseline_table(runs):
    rows = []
    for method in ("ipw", "prentice"):
        for size in each((440, 1600)):
            results = simulate(baseline_run, runs, size=size, method=method).drop(columns="warned")
            rows.append(
                {"Method": method, "Sampling fraction": size / 4000} | results.apply(mean).to_dict()
            )
    return report(rows, runs)


def exponential_run(seed):
    return {"no root": fit(simulate_ding(baseline="exponential", random_state=seed)) is None}


def exponential_table(runs):
    results = simulate(exponential_run, runs)
    warned = results["warned"] & ~results["no root"]
    row = {
        "Error: no root": results["no root"],
        "Warning": warned,
        "Silent": ~warned & ~results["no root"],
    }
    return report([{name: percent(hits) for name, hits in row.items()}], runs)


TABLES = {
    "ding": (paper_table, 300),
    "ding-defaults": (default_table, 600),
    "ding-refits": (partial(default_table, one_run=refit_run, chosen=[0]), 500),
    "ding-baseline": (baseline_table, 500),
    "ding-exponential": (exponential_table, 500),
}

if __name__ == "__main__":
    main(__doc__, TABLES)
