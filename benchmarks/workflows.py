"""The weighted metrics, cross-validation, and the test of proportional hazards."""

import numpy as np
import pandas as pd

from benchmarks.harness import (
    LEVEL,
    each,
    main,
    mean,
    percent,
    report,
    simulate,
)
from cc_survival import CaseCohort, CaseCohortCoxFitter, FullCohort, metrics
from cc_survival.datasets import load_wilms, simulate_huang
from cc_survival.model_selection import CaseCohortKFold
from cc_survival.planning import draw_subcohort


def with_design(cohort, stratified, size, seed):
    """Draw a subcohort, oversampling high values of z1 if it is stratified."""
    column = "high" if stratified else None
    cohort = cohort.assign(high=cohort["z1"] > 0.5)
    cohort["subcohort"] = draw_subcohort(
        cohort, size, stratum_col=column, allocation="equal", random_state=seed + 1
    )
    return cohort, CaseCohort("subcohort", stratum_col=column)


def all_metrics(X, y):
    risk = X["z1"] + X["z2"]
    times = np.linspace(0.2, 1.0, 5)
    survival = pd.DataFrame(np.exp(-0.08 * np.outer(times, np.exp(risk))), times)
    return pd.Series(
        {
            "Harrell": metrics.concordance_index(y, risk),
            "Uno": metrics.concordance_index(y, risk, method="uno", tau=1.0),
            "AUC at 1": metrics.time_dependent_auc(y, risk, 1.0),
            "Brier at 1": metrics.brier_score(y, survival, 1.0),
            "Integrated Brier": metrics.integrated_brier_score(y, survival),
        }
    )


def metrics_run(seed, stratified, weighted):
    cohort, design = with_design(simulate_huang(3000, random_state=seed), stratified, 400, seed)
    X, y = design.to_xy(cohort, "time", "event")
    if not weighted:
        y = y[["duration", "event"]]
    in_cohort = all_metrics(*FullCohort().to_xy(cohort, "time", "event"))
    return (all_metrics(X, y) - in_cohort).to_dict()


def metrics_table(runs):
    rows = []
    for name, stratified, weighted in (
        ("Simple", False, True),
        ("Stratified", True, True),
        ("Stratified, unweighted", True, False),
    ):
        results = simulate(metrics_run, runs, stratified=stratified, weighted=weighted).drop(
            columns="warned"
        )
        rows.append({"Sample": name} | results.apply(mean, digits=4).to_dict())
    return report(rows, runs)


def fold_run(seed):
    """Return a training fold's five-year baseline hazard, over that of the whole sample."""

    def hazard(design, *data):
        cox = CaseCohortCoxFitter(design).fit(*data)
        return cox.baseline_cumulative_hazard_.loc[:1825].iloc[-1, 0]

    wilms = load_wilms().drop(columns=["id", "entry"])
    design = CaseCohort("subcohort", stratum_col="stratum")
    X, y = design.to_xy(wilms, "time", "event")
    train, _ = next(CaseCohortKFold(5, shuffle=True, random_state=seed).split(X, y))
    sizes = wilms["stratum"].value_counts()
    fixed_design = CaseCohort("subcohort", stratum_col="stratum", cohort_size=sizes)
    whole = hazard(design, X, y)
    with_y = hazard(design, X.iloc[train], y.iloc[train])
    with_fixed_size = hazard(fixed_design, wilms.loc[X.index[train]], "time", "event")
    return {
        "With the `y` of `to_xy`": with_y / whole,
        "With a fixed `cohort_size`": with_fixed_size / whole,
    }


def fold_table(runs):
    return report([simulate(fold_run, runs).drop(columns="warned").apply(mean).to_dict()], runs)


def trend_run(seed, stratified, effect):
    """Test z1, whose log hazard ratio is `effect` until time 0.5 and then its negative.

    With no `effect`, the log hazard ratio is 0.5 throughout.
    """
    rng = np.random.default_rng(seed)
    n = 3000
    z1, z2 = rng.uniform(-1, 1, (2, n))
    early_coef = effect if effect else 0.5
    late_coef = -effect if effect else 0.5
    early_rate = 0.12 * np.exp(early_coef * z1 + 0.5 * z2)
    late_rate = 0.12 * np.exp(late_coef * z1 + 0.5 * z2)
    hazard_at_failure = rng.standard_exponential(n)
    censoring = rng.uniform(0.5, 1.5, n)
    hazard_at_change = early_rate / 2
    failure = np.where(
        hazard_at_failure < hazard_at_change,
        hazard_at_failure / early_rate,
        0.5 + (hazard_at_failure - hazard_at_change) / late_rate,
    )
    cohort = pd.DataFrame(
        {"time": np.minimum(failure, censoring), "event": failure < censoring, "z1": z1, "z2": z2}
    )
    cohort, design = with_design(cohort, stratified, 400, seed)
    cox = CaseCohortCoxFitter(design).fit(cohort, "time", "event", formula="z1 + z2")
    p = cox.proportional_hazard_test()["p"]
    return {"term": p["z1"] < LEVEL, "global": p["GLOBAL"] < LEVEL}


def trend_table(runs):
    rows = []
    for stratified in each((False, True)):
        null = simulate(trend_run, runs, stratified=stratified, effect=0.0)
        row = {
            "Design": "Stratified" if stratified else "Simple",
            "Size, one term": percent(null["term"]),
            "Size, global": percent(null["global"]),
        }
        for effect in (0.2, 0.4):
            power = simulate(trend_run, runs // 4, stratified=stratified, effect=effect)["term"]
            row[f"Power, +{effect} then -{effect}"] = percent(power)
        rows.append(row)
    return report(rows, runs, "A quarter as many for the power.")


TABLES = {
    "metrics": (metrics_table, 500),
    "folds": (fold_table, 200),
    "proportionality": (trend_table, 4000),
}

if __name__ == "__main__":
    main(__doc__, TABLES)
