"""Zhou, Zhou and Cai's Table 1, and the interval-censored fitter's defaults."""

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
from cc_survival import (
    CaseCohort,
    CaseCohortIntervalCoxFitter,
    FullCohort,
    Linearization,
    MultiplierBootstrap,
)
from cc_survival.datasets import simulate_zhou
from cc_survival.planning import draw_subcohort

LOG_2 = float(np.log(2))
BERNOULLI = CaseCohort("subcohort", sampling_fraction=0.2, bernoulli=True)
# By cohort size and event share: the case-cohort estimator's SD, mean SE and coverage, then the
# SD from the subcohort alone and from a simple random sample. All but the coverage are times 100.
PUBLISHED = {
    0.0: [
        (23.2, 22.7, 95, 55.2, 48.1),
        (15.3, 15.3, 95, 27.2, 22.1),
        (16.2, 15.8, 95, 33.3, 30.9),
        (10.3, 10.7, 96, 19.4, 14.7),
        (10.5, 11.2, 96, 21.7, 20.9),
        (7.3, 7.5, 95, 13.3, 10.8),
    ],
    LOG_2: [
        (27.7, 25.2, 92, 71.7, 52.1),
        (17.8, 16.6, 92, 29.7, 22.6),
        (17.8, 17.7, 94, 35.7, 31.2),
        (11.5, 11.8, 95, 20.3, 15.1),
        (12.8, 12.6, 95, 24.4, 21.6),
        (8.6, 8.4, 93, 13.9, 10.7),
    ],
}


def comparator(rows):
    """Return the whole-cohort estimate from some rows, or NaN if they cannot give one."""
    if not np.isfinite(rows["upper"]).any():
        return np.nan
    fitter = CaseCohortIntervalCoxFitter(FullCohort(), Linearization(), degree=3)
    fitter.fit(rows, "lower", "upper", formula="z")
    return fitter.params_["z"] if fitter.aic_table_["converged"].all() else np.nan


def paper_run(seed, n, share, coef):
    cohort = simulate_zhou(n, coef, share, random_state=seed)
    fitter = CaseCohortIntervalCoxFitter(
        BERNOULLI, MultiplierBootstrap(sized(200, tiny=20)), degree=3, random_state=seed
    )
    fitter.fit(cohort, "lower", "upper", formula="z")
    size = int((cohort["subcohort"] | np.isfinite(cohort["upper"])).sum())
    return estimates(fitter, "b", "z") | {
        "failed": not fitter.aic_table_["converged"].all(),
        "failed replicates": fitter.bootstrap_params_["z"].isna().sum(),
        "sub": comparator(cohort[cohort["subcohort"]]),
        "srs": comparator(cohort.sample(size, random_state=seed % 2**32)),
    }


def paper_table(runs):
    rows = []
    for coef, published in each(PUBLISHED.items()):
        studies = product((500, 1000, 2000), (0.05, 0.15))
        for (n, share), paper in each(zip(studies, published, strict=True), tiny=[1]):
            results = simulate(paper_run, runs, n=n, share=share, coef=coef)
            paper_sd, paper_se, paper_coverage, subcohort_sd, simple_sd = paper
            failures = [
                results["failed"],
                results["failed replicates"],
                results["sub"].isna(),
                results["srs"].isna(),
            ]
            scaled = 100 * results[["b", "b se", "sub", "srs"]]
            rows.append(
                {
                    "Coefficient": "log 2" if coef else "0",
                    "n": n,
                    "Events": share,
                    "Bias": mean(scaled["b"] - 100 * coef, 1),
                    "SD": f"{scaled['b'].std():.1f} ({paper_sd})",
                    "Mean SE": f"{scaled['b se'].mean():.1f} ({paper_se})",
                    "Coverage": f"{percent(wald_covers(results, 'b', coef))} ({paper_coverage})",
                    "SD, subcohort": f"{scaled['sub'].std():.1f} ({subcohort_sd})",
                    "SD, simple sample": f"{scaled['srs'].std():.1f} ({simple_sd})",
                    "Failed": "/".join(str(int(failed.sum())) for failed in failures),
                }
            )
    return report(
        rows, runs, "'Failed' counts case-cohort fits, their replicates, and the two comparators."
    )


def default_run(seed, share, stratified):
    cohort = simulate_zhou(2000, LOG_2, share, random_state=seed)
    design = BERNOULLI
    if stratified:
        noise = np.random.default_rng(seed + 1).standard_normal(len(cohort))
        cohort["high"] = cohort["z"] + noise > 1
        cohort["subcohort"] = draw_subcohort(
            cohort, 400, stratum_col="high", allocation="equal", random_state=seed + 2
        )
        design = CaseCohort("subcohort", stratum_col="high")
    result = {}
    for name, variance in (("default", None), ("linear", Linearization())):
        fitter = CaseCohortIntervalCoxFitter(design, variance, random_state=seed)
        fitter.fit(cohort, "lower", "upper", formula="z")
        band = fitter.confidence_band(pd.DataFrame({"z": [0.0]}))[0]
        truth = np.exp(-0.2 * band.index**2)
        result |= estimates(fitter, name, "z")
        result[f"{name} band"] = covers_at_rows(band, truth)
    return result


def default_table(runs):
    rows = []
    for share, stratified in each([(0.05, False), (0.15, False), (0.15, True)], tiny=[-1]):
        results = simulate(default_run, runs, share=share, stratified=stratified)
        rows.append(
            {
                "Sampling": "stratified, fixed size" if stratified else "Bernoulli",
                "Events": share,
                "Coefficient": percent(wald_covers(results, "default", LOG_2)),
                "Band": percent(results["default band"]),
                "Coefficient, Linearization": percent(wald_covers(results, "linear", LOG_2)),
                "Band, Linearization": percent(results["linear band"]),
            }
        )
    return report(rows, runs)


TABLES = {"zhou": (paper_table, 500), "zhou-defaults": (default_table, 1000)}

if __name__ == "__main__":
    main(__doc__, TABLES)
