"""Ding et al.'s Tables 1 to 3, the accelerated hazards fitter's defaults, and start-stop rows."""

from functools import partial

import numpy as np
import pandas as pd
from lifelines.exceptions import ConvergenceError
from scipy.special import log_ndtr, ndtri_exp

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
    Jackknife,
    MultiplierBootstrap,
)
from cc_survival.datasets import simulate_ding

L = 0.693  # log 2, to the paper's three decimals
CUMULATIVE = {
    "log-normal": lambda t: -log_ndtr(-np.log(t)),
    "log-logistic": lambda t: np.log1p(t**2),
}


def log_logistic(*coef):
    return {"coef": coef, "baseline": "log-logistic"}


def three_covariates(censoring, subcohort_size):
    return {"n": 2000, "subcohort_size": subcohort_size, "censoring": censoring}


# The table, and the simulator's arguments. A row's position sets its seeds, so add any at the end.
# In Table 3 the subcohort is of the size that gives one control for each case, or two.
ROWS = [
    *((1, {"coef": (b1, b2)}) for b1 in (L, 0.0, -L) for b2 in (0.5, 0.0, -0.5)),
    (2, log_logistic(L, 0.5)),
    (2, log_logistic(0.0, 0.0)),
    (2, log_logistic(-L, -0.5)),
    (3, three_covariates(0.8, 500)),
    (3, three_covariates(0.85, 706)),
    (3, three_covariates(0.9, 444)),
    (2, log_logistic(L, 0.0)),
    (2, log_logistic(L, -0.5)),
    (2, log_logistic(0.0, 0.5)),
    (2, log_logistic(0.0, -0.5)),
    (2, log_logistic(-L, 0.5)),
    (2, log_logistic(-L, 0.0)),
    (3, three_covariates(0.8, 1000)),
    (3, three_covariates(0.85, 353)),
    (3, three_covariates(0.9, 222)),
]
# Tables 1 and 2, by position in `ROWS`: the SD of the time scale for the whole cohort and a simple
# random sample; its mean, SD and coverage for the case-cohort estimator; and that estimator's SD
# for the second coefficient.
TABLES_1_AND_2 = {
    0: (0.153, 0.352, 0.686, 0.236, 93.6, 0.092),
    1: (0.161, 0.365, 0.684, 0.235, 92.7, 0.082),
    2: (0.153, 0.345, 0.684, 0.235, 93.4, 0.093),
    3: (0.133, 0.295, -0.002, 0.217, 91.5, 0.092),
    4: (0.144, 0.305, -0.002, 0.217, 91.3, 0.083),
    5: (0.137, 0.295, -0.001, 0.217, 91.6, 0.095),
    6: (0.121, 0.275, -0.691, 0.187, 92.5, 0.095),
    7: (0.127, 0.273, -0.691, 0.183, 92.0, 0.083),
    8: (0.123, 0.265, -0.691, 0.186, 91.5, 0.096),
    9: (0.137, 0.325, 0.696, 0.206, 94.2, 0.092),
    15: (0.139, 0.326, 0.695, 0.198, 94.3, 0.083),
    16: (0.139, 0.317, 0.693, 0.206, 94.2, 0.094),
    17: (0.119, 0.281, -0.001, 0.199, 93.9, 0.093),
    10: (0.126, 0.281, -0.001, 0.193, 92.6, 0.082),
    18: (0.123, 0.281, -0.002, 0.200, 93.3, 0.095),
    19: (0.135, 0.324, -0.698, 0.202, 92.9, 0.094),
    20: (0.139, 0.321, -0.698, 0.196, 93.0, 0.084),
    11: (0.139, 0.312, -0.698, 0.203, 91.8, 0.095),
}
# Table 3, by position in `ROWS`, with a line for each coefficient: the case-cohort estimator's
# mean, SD, mean SE and coverage; then the SD for the whole cohort and a simple random sample.
TABLE_3 = {
    12: [
        (0.678, 0.316, 0.309, 92.5, 0.210, 0.468),
        (0.504, 0.099, 0.097, 93.2, 0.059, 0.140),
        (0.509, 0.103, 0.097, 92.1, 0.056, 0.136),
    ],
    21: [
        (0.680, 0.243, 0.246, 93.7, 0.210, 0.296),
        (0.500, 0.074, 0.072, 94.5, 0.059, 0.089),
        (0.505, 0.071, 0.073, 92.2, 0.056, 0.090),
    ],
    22: [
        (0.678, 0.304, 0.311, 92.5, 0.205, 0.460),
        (0.516, 0.129, 0.121, 92.9, 0.068, 0.155),
        (0.509, 0.124, 0.121, 92.7, 0.066, 0.157),
    ],
    13: [
        (0.690, 0.260, 0.250, 93.2, 0.205, 0.394),
        (0.506, 0.097, 0.093, 92.8, 0.068, 0.133),
        (0.505, 0.099, 0.093, 92.4, 0.066, 0.134),
    ],
    23: [
        (0.690, 0.336, 0.336, 93.5, 0.193, 0.465),
        (0.509, 0.168, 0.164, 93.2, 0.084, 0.200),
        (0.523, 0.174, 0.164, 92.4, 0.084, 0.197),
    ],
    14: [
        (0.687, 0.263, 0.271, 94.3, 0.193, 0.383),
        (0.511, 0.122, 0.125, 93.1, 0.084, 0.160),
        (0.508, 0.123, 0.125, 94.5, 0.084, 0.160),
    ],
}
DESIGN = CaseCohort("subcohort")
# With an exposure that changes: each analysis's method and strategy, and the time scales tried.
ONSET_ANALYSES = {
    "Defaults": ("ipw", None),
    "Jackknife": ("ipw", Jackknife()),
    "The paper's": ("prentice", Asymptotic()),
}
ONSET_SETTINGS = [(L, "Defaults"), (-L, "Defaults"), (L, "Jackknife"), (L, "The paper's")]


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
            for number, covariate in enumerate(fitter.params_.index, start=1):
                result |= estimates(fitter, f"{name} b{number}", covariate)
    return result


def beside(ours, paper):
    """Format a standard deviation or error, with the paper's in brackets."""
    return f"{ours:.3f} ({paper:.3f})"


def without_root(results):
    return "/".join(map(str, results[["sample b1", "whole b1", "simple b1"]].isna().sum()))


def paper_note(runs):
    return (
        f"The Monte Carlo error of an SD is {100 / np.sqrt(2 * runs):.1f}% of it, if the estimates "
        "are normal. 'No root' counts case-cohort, whole-cohort and simple-sample fits."
    )


def line_of_table_1_or_2(row, results):
    whole_sd, simple_sd, paper_mean, paper_sd, coverage, b2_sd = TABLES_1_AND_2[row]
    truth = setting_of(row)["coef"]
    return describe(row) | {
        "Mean": f"{mean(results['sample b1'])} ({paper_mean:.3f})",
        "SD": beside(results["sample b1"].std(), paper_sd),
        "Mean SE": f"{results['sample b1 se'].mean():.3f}",
        "Coverage": f"{percent(wald_covers(results, 'sample b1', truth[0]))} ({coverage})",
        "Bias of b2": mean(results["sample b2"] - truth[1]),
        "SD of b2": beside(results["sample b2"].std(), b2_sd),
        "SD, whole cohort": beside(results["whole b1"].std(), whole_sd),
        "SD, simple sample": beside(results["simple b1"].std(), simple_sd),
        "No root": without_root(results),
    }


def tables_1_and_2(runs):
    rows = [
        line_of_table_1_or_2(row, simulate(paper_run, runs, row=row))
        for row in each(TABLES_1_AND_2)
    ]
    return report(rows, runs, paper_note(runs))


def table_3(runs):
    rows = []
    for row, published in each(TABLE_3.items()):
        results = simulate(paper_run, runs, row=row)
        truths = setting_of(row)["coef"]
        for name, truth, figures in zip(("b1", "b2", "b3"), truths, published, strict=True):
            paper_mean, paper_sd, paper_se, coverage, whole_sd, simple_sd = figures
            hits = wald_covers(results, f"sample {name}", truth)
            is_first = name == "b1"
            rows.append(
                {
                    "Setting": describe(row)["Setting"] if is_first else "",
                    "": name,
                    "Mean": f"{mean(results[f'sample {name}'])} ({paper_mean:.3f})",
                    "SD": beside(results[f"sample {name}"].std(), paper_sd),
                    "Mean SE": beside(results[f"sample {name} se"].mean(), paper_se),
                    "Coverage": f"{percent(hits)} ({coverage})",
                    "SD, whole cohort": beside(results[f"whole {name}"].std(), whole_sd),
                    "SD, simple sample": beside(results[f"simple {name}"].std(), simple_sd),
                    "No root": without_root(results) if is_first else "",
                }
            )
    return report(rows, runs, paper_note(runs))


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


def simulate_onset(seed, log_time_scale):
    """Return the start-stop rows of a trial in which an exposure begins during follow-up.

    The hazard is h0(t exp(b1 z1)) exp(0.5 z2 + L exposed(t)), with the log-normal h0. The sizes are
    those of Table 1. The exposure comes sooner to the treated, and to those with a high z2.
    """
    rng = np.random.default_rng(seed)
    n = 4000
    treated = rng.integers(2, size=n)
    z2 = rng.standard_normal(n)
    onset = rng.exponential(0.4 * np.exp(-0.5 * treated - 0.3 * z2))
    speed = np.exp(log_time_scale * treated)
    # The baseline's cumulative hazard at the failure, which comes sooner once exposed.
    if_never_exposed = rng.standard_exponential(n) * speed / np.exp(0.5 * z2)
    at_onset = CUMULATIVE["log-normal"](onset * speed)
    after_onset = np.maximum(if_never_exposed - at_onset, 0.0)
    at_failure = np.minimum(if_never_exposed, at_onset) + after_onset / np.exp(L)
    failure = np.exp(-ndtri_exp(-at_failure)) / speed
    censoring = rng.uniform(0, 0.45, n)
    time = np.minimum(failure, censoring)
    event = failure <= censoring

    people = pd.DataFrame({"id": range(n), "z1": treated, "z2": z2})
    people["subcohort"] = rng.permutation(n) < 440
    is_exposed = onset < time
    before = people.assign(
        entry=0.0, time=np.minimum(onset, time), event=event & ~is_exposed, exposed=0
    )
    after = people.assign(entry=onset, time=time, event=event, exposed=1)
    return pd.concat([before, after[is_exposed]], ignore_index=True)


def onset_run(seed, log_time_scale, analysis):
    method, variance = ONSET_ANALYSES[analysis]
    fitter = CaseCohortAcceleratedHazardsFitter(
        DESIGN, variance, treatment="z1", method=method, random_state=seed
    )
    rows = simulate_onset(seed, log_time_scale)
    try:
        fitter.fit(rows, "time", "event", entry_col="entry", id_col="id", formula="z2 + exposed")
    except ConvergenceError:
        return {}
    result = estimates(fitter, "b1", "z1") | estimates(fitter, "exposure", "exposed")
    lower, upper = fitter.confidence_intervals_.to_numpy().T
    truth = np.array([log_time_scale, 0.5, L])
    result["Time scale"], _, result["Exposure"] = (lower <= truth) & (truth <= upper)
    result["Its set"] = any(low <= log_time_scale <= high for low, high in fitter.time_scale_set_)
    band = fitter.confidence_band({"z1": 1, "z2": 0.0, "exposed": 0})[0]
    setting = {"coef": [log_time_scale], "baseline": "log-normal"}
    result["Band"] = covers(band, true_survival(setting, arm=1))
    return result


def onset_table(runs):
    rows = []
    for log_time_scale, analysis in each(ONSET_SETTINGS):
        results = simulate(onset_run, runs, log_time_scale=log_time_scale, analysis=analysis)
        rows.append(
            {
                "b1": log_time_scale,
                "Analysis": analysis,
                "Bias": mean(results["b1"] - log_time_scale),
                "SD": f"{results['b1'].std():.3f}",
                "Mean SE": f"{results['b1 se'].mean():.3f}",
                "Time scale": percent(results["Time scale"]),
                "Its set": percent(results["Its set"]),
                "Bias, exposure": mean(results["exposure"] - L),
                "Exposure": percent(results["Exposure"]),
                "Band": percent(results["Band"]),
                "Any warning": percent(results["warned"]),
                "No root": results["b1"].isna().sum(),
            }
        )
    return report(rows, runs)


TABLES = {
    "ding": (tables_1_and_2, 300),
    "ding-3": (table_3, 300),
    "ding-defaults": (default_table, 600),
    "ding-start-stop": (onset_table, 300),
    "ding-refits": (partial(default_table, one_run=refit_run, chosen=[0]), 500),
    "ding-baseline": (baseline_table, 500),
    "ding-exponential": (exponential_table, 500),
}

if __name__ == "__main__":
    main(__doc__, TABLES)
