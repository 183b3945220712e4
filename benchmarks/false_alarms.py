"""How often a sound study is told that its data contradict the design."""

from itertools import product

import numpy as np
import pandas as pd

from benchmarks.harness import (
    each,
    main,
    percent,
    report,
    simulate,
)
from cc_survival import CaseCohort, CaseCohortCoxFitter, NestedCaseControl, TwoPhase
from cc_survival.planning import draw_nested_case_control

DESIGNS = {
    "simple": CaseCohort("drawn"),
    "sampled rows": CaseCohort("drawn", cohort_size=3000),
    "stratified": CaseCohort("drawn", stratum_col="high"),
    "unequal probabilities": CaseCohort("drawn", sampling_fraction="p"),
    "half the cases": TwoPhase("drawn", stratum_col="event"),
    "failed assays": CaseCohort("drawn", measured_col="measured"),
    "nested, weighted": NestedCaseControl("drawn", n_controls=1, match_on="high"),
    "nested, in sets": NestedCaseControl(set_col="set", at_risk_col="at_risk", match_on="high"),
}


def nested_rows(cohort, drawn, in_sets, rng):
    """Keep at most about `drawn` of the cases, and draw a control for each."""
    cohort["event"] &= rng.random(len(cohort)) < drawn / cohort["event"].sum()
    cohort["id"] = cohort.index
    sets = draw_nested_case_control(
        cohort, "time", "event", 1, entry_col="entry", match_on="high", random_state=rng
    )
    return sets if in_sets else cohort.assign(drawn=cohort.index.isin(sets.index))


def alarm_run(seed, design, drawn):
    rng = np.random.default_rng(seed)
    n = 3000
    cohort = pd.DataFrame(
        {
            "skewed": rng.lognormal(0, 1.2, n),
            "rare": rng.random(n) < 0.02,
            "site": rng.choice(list("abcd"), n, p=[0.6, 0.3, 0.07, 0.03]),
            "entry": rng.integers(40, 60, n),
        }
    )
    years = np.ceil(rng.exponential(150, n) / cohort["skewed"] ** 0.4)
    followed = np.where(rng.random(n) < 0.1, rng.integers(1, 10, n), 10)
    cohort["time"] = cohort["entry"] + np.minimum(years, followed)
    cohort["event"] = years <= followed
    cohort["high"] = cohort["skewed"] > 2
    if design == "stratified":
        relative_chance = 1 + 2 * cohort["high"]
    elif design == "unequal probabilities":
        relative_chance = cohort["skewed"].clip(0.5, 4)
    else:
        relative_chance = np.ones(n)
    cohort["p"] = relative_chance * drawn / relative_chance.sum()
    if design == "half the cases":
        cohort.loc[cohort["event"], "p"] = 0.5
    cohort["drawn"] = rng.random(n) < cohort["p"]
    if design == "sampled rows":
        cohort = cohort[cohort["drawn"] | cohort["event"]]
    if design == "failed assays":
        cohort["measured"] = rng.random(n) < np.where(cohort["event"], 0.7, 0.9)
    in_sets = design == "nested, in sets"  # they take no penalty, which the rare levels need
    if design.startswith("nested"):
        cohort = nested_rows(cohort, drawn, in_sets, rng)
    fitter = CaseCohortCoxFitter(DESIGNS[design], penalizer=0 if in_sets else 1e-4)
    formula = "skewed" if in_sets else "skewed + rare + site"
    fitter.fit(cohort, "time", "event", entry_col="entry", formula=formula)
    findings = fitter.findings_
    about_data = findings["category"].isin(["DataWarning", "DesignWarning"])
    return {"alarm": about_data.any(), "codes": set(findings["code"][about_data])}


def alarm_table(runs):
    rows = []
    for design, drawn in product(DESIGNS, each((50, 400))):
        results = simulate(alarm_run, runs, design=design, drawn=drawn)
        codes = sorted(set().union(*results["codes"]))
        rows.append(
            {
                "Design": design,
                "Drawn": drawn,
                "False alarms": percent(results["alarm"]),
                "From": ", ".join(f"`{code}`" for code in codes),
            }
        )
    return report(rows, runs)


TABLES = {"false-alarms": (alarm_table, 1000)}

if __name__ == "__main__":
    main(__doc__, TABLES)
