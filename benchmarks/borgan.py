"""Borgan et al.'s Table 3, and the coverage of calibrated weights."""

from functools import partial

import numpy as np
from sklearn.linear_model import LinearRegression

from benchmarks.harness import (
    covers,
    each,
    estimates,
    main,
    mean,
    percent,
    percents,
    report,
    simulate,
    sized,
    wald_covers,
)
from cc_survival import (
    CaseCohort,
    CaseCohortCoxFitter,
    FullCohort,
    MultiplierBootstrap,
    NestedCaseControl,
)
from cc_survival.datasets import simulate_borgan
from cc_survival.planning import draw_nested_case_control

COEF = 0.2  # the true coefficient in `simulate_borgan`
# The `mean` and `sd` that `simulate_borgan` takes, in the order of the paper's columns.
SETTINGS = ((2.0, 1.0), (4.0, 1.0), (4.0, 2.0))
SIMPLE = CaseCohort("simple_subcohort")
STRATIFIED = CaseCohort("subcohort", stratum_col="stratum")
# The design, method and time-varying weights; then the paper's mean and SD, times 1000.
ESTIMATORS = {
    "Whole cohort": (FullCohort(), "ipw", False, [(198, 82), (200, 53), (200, 45)]),
    "Self-Prentice": (SIMPLE, "self-prentice", False, [(213, 132), (217, 100), (229, 112)]),
    "II, unstratified": (SIMPLE, "borgan-2", False, [(213, 129), (215, 93), (219, 87)]),
    "Prentice": (SIMPLE, "prentice", False, [(210, 129), (213, 97), (222, 100)]),
    "I, fixed": (STRATIFIED, "borgan-1", False, [(202, 115), (200, 64), (200, 53)]),
    "I, varying": (STRATIFIED, "borgan-1", True, [(202, 114), (200, 63), (201, 53)]),
    "II, fixed": (STRATIFIED, "borgan-2", False, [(202, 115), (200, 63), (200, 53)]),
    "II, varying": (STRATIFIED, "borgan-2", True, [(202, 114), (200, 62), (201, 53)]),
    "III, fixed": (STRATIFIED, "borgan-3", False, [(201, 114), (200, 63), (200, 53)]),
    "III, varying": (STRATIFIED, "borgan-3", True, [(201, 113), (200, 63), (200, 52)]),
}
NESTED = {
    "Nested case-control": ({}, [(205, 129), (208, 93), (209, 85)]),
    "Counter-matched": ({"counter_match_on": "stratum"}, [(189, 120), (199, 61), (201, 52)]),
}


def paper_run(seed, center, sd):
    cohort = simulate_borgan(mean=center, sd=sd, random_state=seed)
    result = {}
    for name, (design, method, varying, _) in ESTIMATORS.items():
        variance = MultiplierBootstrap(sized(200, tiny=20)) if varying else None
        cox = CaseCohortCoxFitter(
            design, variance, method=method, time_varying_weights=varying, random_state=seed
        )
        result |= estimates(cox.fit(cohort, "time", "event", formula="z"), name, "z")
    return result | nested_run(seed, center, sd)


def nested_run(seed, center, sd):
    cohort = simulate_borgan(mean=center, sd=sd, random_state=seed)
    result = {}
    for name, (options, _) in NESTED.items():
        sets = draw_nested_case_control(
            cohort, "time", "event", 1, **options, random_state=seed + 1
        )
        cox = CaseCohortCoxFitter(
            NestedCaseControl(set_col="set", at_risk_col="at_risk", **options)
        )
        result |= estimates(cox.fit(sets, "time", "event", formula="z"), name, "z")
    return result


def paper_table(runs, one_run=paper_run, estimators=ESTIMATORS | NESTED):
    rows = {name: {"Estimator": name} for name in estimators}
    for position, (center, sd) in each(enumerate(SETTINGS)):
        results = simulate(one_run, runs, center=center, sd=sd)
        for name, (*_, published) in estimators.items():
            thousandths = 1000 * results[name]
            paper_mean, paper_sd = published[position]
            rows[name][f"Mean {center:g}, SD {sd:g}: mean, SD"] = (
                f"{thousandths.mean():.0f} ({paper_mean}), {thousandths.std():.0f} ({paper_sd})"
            )
            rows[name][f"Coverage {position + 1}"] = percent(wald_covers(results, name, COEF))
    note = (
        f"A mean's Monte Carlo error is its SD over {np.sqrt(runs):.0f}, "
        f"and an SD's is {100 / np.sqrt(2 * runs):.1f}%."
    )
    return report(list(rows.values()), runs, note)


def calibration_run(seed, size):
    rng = np.random.default_rng(seed + 1)
    cohort = simulate_borgan(3000, size, random_state=seed)
    cohort["proxy"] = cohort["z"] + rng.normal(0, 0.7, len(cohort))
    cohort["w"] = rng.standard_normal(len(cohort))
    raked = CaseCohort("subcohort", stratum_col="stratum", calibrate_to=["proxy", "w", "time"])
    recipe = {"impute": {"z": LinearRegression()}, "predictors": ["proxy", "stratum"]}
    data = (cohort, "time", "event")
    formula = "z + w"
    fits = {
        "Uncalibrated": CaseCohortCoxFitter(STRATIFIED).fit(*data, formula=formula),
        "`calibrate_to`": CaseCohortCoxFitter(raked).fit(*data, formula=formula),
        "`fit_calibrated`": CaseCohortCoxFitter(STRATIFIED).fit_calibrated(
            *data, formula=formula, **recipe
        ),
        "`fit_calibrated`, 200 refits": CaseCohortCoxFitter(
            STRATIFIED, MultiplierBootstrap(sized(200, tiny=20)), random_state=seed
        ).fit_calibrated(*data, formula=formula, **recipe),
    }
    result = {}
    for name, fit in fits.items():
        for covariate in ("z", "w"):
            result |= estimates(fit, f"{name} {covariate}", covariate)
    return result


def calibration_table(runs):
    rows = []
    for size in each((300, 600)):
        results = simulate(calibration_run, runs, size=size)
        names = [column.removesuffix(" z") for column in results if column.endswith(" z")]
        for name in names:
            row = {"Subcohort": size, "Weights": name}
            for label, covariate, truth in (("Expensive", "z", COEF), ("Cheap", "w", 0.0)):
                key = f"{name} {covariate}"
                row[f"{label}: bias"] = mean(results[key] - truth)
                row[f"{label}: SD"] = f"{results[key].std():.3f}"
                row[f"{label}: coverage"] = percent(wald_covers(results, key, truth))
            rows.append(row)
    return report(rows, runs)


def bands_run(seed):
    cohort = simulate_borgan(random_state=seed)
    cohort["proxy"] = cohort["z"] + np.random.default_rng(seed + 1).normal(0, 0.7, len(cohort))
    data = (cohort, "time", "event")
    recipe = {"impute": {"z": LinearRegression()}, "predictors": ["proxy"]}
    varying = CaseCohortCoxFitter(
        STRATIFIED,
        MultiplierBootstrap(sized(500, tiny=50)),
        time_varying_weights=True,
        random_state=seed,
    )
    calibrated = CaseCohortCoxFitter(STRATIFIED, random_state=seed)
    fits = {
        "Time-varying weights, 500 refits": varying.fit(*data, formula="z"),
        "`fit_calibrated`": calibrated.fit_calibrated(*data, formula="z", **recipe),
    }
    hazard = cohort.attrs["baseline_hazard"] * np.exp(COEF)
    return {
        name: covers(fit.confidence_band({"z": 1.0})[0], lambda t: np.exp(-hazard * t))
        for name, fit in fits.items()
    }


def bands_table(runs):
    return report([percents(simulate(bands_run, runs))], runs)


TABLES = {
    "borgan": (paper_table, 1000),
    "borgan-nested": (partial(paper_table, one_run=nested_run, estimators=NESTED), 4000),
    "calibration": (calibration_table, 1000),
    "whole-cohort-bands": (bands_table, 1000),
}

if __name__ == "__main__":
    main(__doc__, TABLES)
