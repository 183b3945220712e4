"""Predicted against simulated power, and a pilot's allocation on the Wilms cohort."""

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from benchmarks.harness import (
    LEVEL,
    each,
    main,
    percent,
    report,
    simulate,
    sized,
)
from cc_survival import CaseCohort, CaseCohortCoxFitter
from cc_survival.datasets import load_wilms
from cc_survival.planning import StudyPlan, compare_designs, draw_subcohort

# Exposure (a prevalence, or "normal"), hazard ratio, cohort, share failing, share censored,
# subcohort and allocation. The last three rows are outside what the approximation is meant for.
SETTINGS = [
    (0.5, 1.5, 10000, 0.02, 0.0, 200, "simple"),
    (0.3, 1.6, 10000, 0.02, 0.3, 400, "simple"),
    (0.3, 1.5, 10000, 0.02, 0.0, 200, "proportional"),
    (0.2, 1.6, 10000, 0.02, 0.3, 300, "optimal"),
    ("normal", 1.2, 10000, 0.02, 0.0, 200, "simple"),
    ("normal", 1.2, 5000, 0.03, 0.2, 200, "proportional"),
    ("normal", 1.15, 10000, 0.02, 0.5, 300, "optimal"),
    (0.05, 2.0, 10000, 0.01, 0.0, 100, "simple"),
    (0.1, 0.5, 10000, 0.015, 0.0, 300, "optimal"),
    (0.3, 1.5, 1000, 0.4, 0.0, 150, "simple"),
]
HEADINGS = ["Exposure", "Hazard ratio", "Cohort", "Failing", "Censored", "Subcohort", "Allocation"]
FORMULA = "stage2 + stage3 + stage4 + unfavourable + age"
SIZE = 668  # of the Wilms subcohort


def plan_of(row):
    exposure, ratio, n, failing, censored, *_ = SETTINGS[row]
    common = {"hazard_ratio": ratio, "event_probability": failing, "censoring": censored}
    if exposure == "normal":
        return StudyPlan.normal_exposure(n, shares=[0.9, 0.1], means=[0, 2], sds=[1, 1], **common)
    return StudyPlan.binary_exposure(
        n, prevalence=exposure, sensitivity=0.8, specificity=0.8, **common
    )


def draw_exposure(rng, exposure, n):
    """Return everyone's exposure and sampling stratum."""
    if exposure == "normal":
        sampling_stratum = (rng.random(n) < 0.1).astype(int)
        return rng.normal(2 * sampling_stratum), sampling_stratum
    z = (rng.random(n) < exposure).astype(int)
    return z, np.where(rng.random(n) < 0.8, z, 1 - z)


def follow_up_of(row):
    """Find the hazard and the dropout rate from a large draw, apart from the planning code."""
    exposure, ratio, _, failing, censored, *_ = SETTINGS[row]
    risk = (
        ratio ** draw_exposure(np.random.default_rng(row), exposure, sized(400_000, tiny=4000))[0]
    )

    def dropout(hazard):
        return censored / np.mean(-np.expm1(-hazard * risk) / (hazard * risk))

    def surplus(hazard):
        return 1 - censored - (1 - dropout(hazard)) * np.exp(-hazard * risk).mean() - failing

    hazard = brentq(surplus, 1e-4, 1)
    return round(hazard, 8), round(float(dropout(hazard)), 8)


def power_run(seed, row, hazard, dropout, counts):
    exposure, ratio, n, _, _, size, _ = SETTINGS[row]
    rng = np.random.default_rng(seed)
    z, sampling_stratum = draw_exposure(rng, exposure, n)
    failure = rng.standard_exponential(n) / (hazard * ratio**z)
    censoring = np.minimum(rng.random(n) / max(dropout, 1e-12), 1)
    cohort = pd.DataFrame(
        {
            "time": np.minimum(failure, censoring),
            "event": failure < censoring,
            "z": z,
            "stratum": sampling_stratum,
        }
    )
    options = {} if counts is None else {"stratum_col": "stratum", "allocation": counts}
    cohort["subcohort"] = draw_subcohort(cohort, size, random_state=rng, **options)
    cox = CaseCohortCoxFitter(CaseCohort("subcohort", stratum_col=options.get("stratum_col")))
    cox.fit(cohort, "time", "event", formula="z")
    return {"rejects": cox.summary.loc["z", "p"] < LEVEL}


def power_table(runs):
    rows = []
    for row, setting in each(enumerate(SETTINGS), tiny=[0, 5]):
        *_, size, allocation = setting
        plan = plan_of(row)
        hazard, dropout = follow_up_of(row)
        counts = None if allocation == "simple" else plan.allocate(size, allocation).to_dict()
        results = simulate(power_run, runs, row=row, hazard=hazard, dropout=dropout, counts=counts)
        powers = {
            "Predicted": f"{100 * plan.power(size, allocation):.1f}",
            "Simulated": percent(results["rejects"]),
        }
        rows.append(dict(zip(HEADINGS, setting, strict=True)) | powers)
    return report(rows, runs)


def pilot_plan(roster):
    sizes = roster["stratum"].value_counts()
    cox = CaseCohortCoxFitter(CaseCohort("subcohort", stratum_col="stratum", cohort_size=sizes))
    return StudyPlan.from_pilot(cox.fit(roster, "time", "event", formula=FORMULA), "unfavourable")


def gain(plan):
    """Return the sampling variance of the optimal allocation, over the proportional one's."""
    return plan.sampling_variance(SIZE) / plan.sampling_variance(SIZE, "proportional")


def other_pilot_run(seed):
    wilms = load_wilms()
    wilms["subcohort"] = draw_subcohort(wilms, SIZE, stratum_col="stratum", random_state=seed)
    return {"gain": gain(pilot_plan(wilms))}


def pilot_table(runs):
    wilms = load_wilms()
    plan = pilot_plan(wilms)
    whole_cohort_plan = pilot_plan(wilms.assign(subcohort=1))
    allocations = {name: plan.allocate(SIZE, name) for name in ("proportional", "optimal")}
    designs = {
        name: {"size": SIZE, "stratum_col": "stratum", "allocation": counts}
        for name, counts in allocations.items()
    }
    drawn = compare_designs(
        wilms, "time", "event", designs, formula=FORMULA, n_draws=runs, n_jobs=-1, random_state=0
    )
    observed = drawn.xs("unfavourable", level="covariate")["sampling variance"]
    rows = []
    for name, counts in allocations.items():
        by_pilot = plan.sampling_variance(SIZE, counts)
        by_whole_cohort = whole_cohort_plan.sampling_variance(SIZE, counts)
        rows.append(
            {
                "Allocation": name,
                "Subcohort by stratum": ", ".join(map(str, counts)),
                "Predicted by the pilot": f"{by_pilot:.5f}",
                "Predicted from the whole cohort": f"{by_whole_cohort:.5f}",
                "Variance over the draws": f"{observed[name]:.5f}",
            }
        )
    others = simulate(other_pilot_run, 200)["gain"]
    note = (
        f"A variance has a Monte Carlo error of {100 * np.sqrt(2 / runs):.0f}%. Optimal over "
        f"proportional is {observed['optimal'] / observed['proportional']:.2f} as drawn. This "
        f"pilot predicts {gain(plan):.2f}; 200 other pilots of its size predict "
        f"{others.mean():.2f} on average, with an SD of {others.std():.2f}."
    )
    return report(rows, runs, note)


TABLES = {"power": (power_table, 2000), "pilot": (pilot_table, 2000)}

if __name__ == "__main__":
    main(__doc__, TABLES)
