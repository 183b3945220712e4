"""Tests and comparisons after imputation, and the checks and bands of competing-risks fits."""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd

from benchmarks import competing
from benchmarks.harness import (
    LEVEL,
    covers,
    covers_at_rows,
    each,
    main,
    percents,
    report,
    simulate,
    sized,
)
from cc_survival import (
    CaseCohort,
    CaseCohortAalenJohansenFitter,
    CaseCohortCompetingRisksFitter,
    CaseCohortCoxFitter,
    CaseCohortKaplanMeierFitter,
    MultiplyImputed,
    reporting,
    statistics,
)

DESIGN = CaseCohort("subcohort")
N_IMPUTATIONS = 10
COHORT = 3000
SUBCOHORT = 500


def draw(rng, age_scale):
    """Return a roster in which x acts proportionally, and the group g does nothing at all.

    On the age scale, x is skewed and rises with age, and ages are rounded to months.
    """
    # A fifth enter at 45, or else a lone early case could take a whole curve to zero.
    age = np.maximum(rng.uniform(40, 65, COHORT), 45)
    x = rng.standard_normal(COHORT)
    entry = np.zeros(COHORT)
    if age_scale:
        x = rng.gamma(4, 0.5, COHORT) - 2 + (age - 55) / 10
        entry = np.round(age * 12) / 12
    age_effect = 0.06 * (entry - 55) if age_scale else 0.0
    rate = 0.012 * np.exp(0.5 * x + age_effect)
    wait = rng.exponential(size=COHORT) / rate
    if age_scale:
        wait = np.ceil(np.log1p(0.06 * wait) / 0.06 * 12) / 12
    end = rng.integers(48, 144, COHORT) / 12
    cohort = pd.DataFrame({"x": x, "g": rng.integers(2, size=COHORT), "entry": entry})
    cohort["time"] = entry + np.minimum(wait, end)
    cohort["event"] = (wait <= end).astype(int)
    cohort["cause"] = cohort["event"] * rng.integers(1, 3, COHORT)
    cohort["subcohort"] = rng.permutation(COHORT) < SUBCOHORT
    return cohort


def pooled_run(seed, age_scale):
    rng = np.random.default_rng(seed)
    cohort = draw(rng, age_scale)
    entry = {"entry_col": "entry"} if age_scale else {}
    horizon = 65 if age_scale else 8

    def with_gaps(name):
        is_lost = rng.random(COHORT) < np.where(cohort["event"], 0.35, 0.25)
        return cohort.assign(**{name: cohort[name].mask(is_lost)})

    def imputed(kind, name):
        return MultiplyImputed(
            kind(DESIGN), name, n_imputations=sized(N_IMPUTATIONS, tiny=3), random_state=seed
        )

    cox = imputed(CaseCohortCoxFitter, "x")
    cox.fit(with_gaps("x"), "time", "event", formula="x + g", **entry)
    trend = cox.proportional_hazard_test()["p"]
    groups = with_gaps("g")
    by_group = reporting.subgroups(
        imputed(CaseCohortCoxFitter, "g"), groups, "time", "event", "x", "g", **entry
    )
    curves = imputed(CaseCohortKaplanMeierFitter, "g")
    curves.fit(groups, "time", "event", group_col="g", **entry)
    incidences = imputed(CaseCohortAalenJohansenFitter, "g")
    incidences.fit(groups, "time", "cause", group_col="g", **entry)
    difference = statistics.survival_difference(curves, 0, 1)
    return {
        "Proportional hazards, the imputed term": trend["x"] < LEVEL,
        "Proportional hazards, overall": trend["GLOBAL"] < LEVEL,
        "Interaction with an imputed group": by_group["p for interaction"].iloc[-1] < LEVEL,
        "Log-rank test": statistics.logrank_test(curves).p_value < LEVEL,
        "Test of incidences": statistics.incidence_test(incidences).p_value < LEVEL,
        "Difference of restricted means": (
            statistics.restricted_mean_difference(curves, 0, 1, horizon)["p"] < LEVEL
        ),
        "Band of the difference leaves 0": not covers_at_rows(difference, 0),
    }


def pooled_table(runs):
    scales = {"Time in study": False, "Age, skewed and tied": True}
    rows = {}
    for scale, age_scale in each(scales.items(), tiny=[1]):
        results = simulate(pooled_run, runs, age_scale=age_scale)
        for test, rate in percents(results).items():
            rows.setdefault(test, {"Test": test})[scale] = rate
    return report(list(rows.values()), runs)


def event_free(times, x, g):
    """Return the true chance of no event, under `competing`'s cause-specific hazards."""
    rate = 0.008 * np.exp(0.4 * x + 0.5 * g) + 0.03 * np.exp(-0.2 * x + 0.3 * g)
    return np.exp(-rate * times)


def mean_event_free(times, g):
    return event_free(times[:, None], competing.NODES, g) @ competing.MASS / competing.MASS.sum()


def competing_run(seed, model, stratified, one_cause):
    cohort, design = competing.draw(np.random.default_rng(seed), model, stratified, one_cause)
    fitter = CaseCohortCompetingRisksFitter(design, model=model, random_state=seed)
    fitter.fit(cohort, "time", "event", formula="x + g")
    result = {"The test rejects": fitter.proportional_hazard_test().loc[(1, "GLOBAL"), "p"] < LEVEL}
    if model == "cause-specific":
        band = fitter.confidence_band(competing.SUBJECT, event_free=True)[0]
        result["Event-free band covers"] = covers(band, partial(event_free, x=0.5, g=1))
        curves = CaseCohortAalenJohansenFitter(design, random_state=seed)
        band = curves.fit(cohort, "time", "event", group_col="g").confidence_band(event_free=True)
        result["Aalen-Johansen's covers"] = covers(band[1], partial(mean_event_free, g=1))
        cox = CaseCohortCoxFitter(design, random_state=seed)
        cox.fit(cohort.assign(event=cohort["event"] > 0), "time", "event", formula="x + g")
        band = cox.confidence_band(competing.SUBJECT)[0]
        result["A Cox band of any event covers"] = covers(band, partial(event_free, x=0.5, g=1))
    return result


def competing_table(runs):
    rows = []
    for model, (stratified, one_cause) in product(
        ("cause-specific", "fine-gray"), each([(False, False), (True, True)])
    ):
        results = simulate(
            competing_run, runs, model=model, stratified=stratified, one_cause=one_cause
        )
        rows.append(
            {
                "Model": model,
                "Design": "stratified, first cause" if stratified else "simple, every cause",
                **percents(results),
            }
        )
    return report(rows, runs)


TABLES = {"pooled-tests": (pooled_table, 600), "competing-checks": (competing_table, 600)}

if __name__ == "__main__":
    main(__doc__, TABLES)
