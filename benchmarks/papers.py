"""The tables and figures of a paper: descriptions, dose-response, tests, and metrics' intervals."""

from functools import cache, partial

import numpy as np
import pandas as pd

from benchmarks.harness import (
    LEVEL,
    covers_at_rows,
    each,
    main,
    mean,
    percent,
    percents,
    report,
    simulate,
    sized,
)
from cc_survival import CaseCohort, CaseCohortCoxFitter, FullCohort, Jackknife, metrics, reporting

HORIZON = 6.0
DESIGN = CaseCohort("subcohort", stratum_col="stratum")
ANALYSES = {
    "Defaults": {},
    "Debiased jackknife": {"variance": Jackknife(), "method": "ipw-debiased"},
}
EFFECTS = {"none": 0.0, "line": 0.4, "small": 0.2}  # the log hazard ratio of x
BASELINE_HAZARD = 0.007
N_RESAMPLES = 150  # for the interval of a metric


def draw(rng, effect="line", n=5000, subcohort=(400, 200)):
    """Return a cohort with about 350 cases, whose subcohort favours those with a high x."""
    x = rng.standard_normal(n)
    z = rng.standard_normal(n)
    site = rng.integers(3, size=n)
    failure = rng.exponential(size=n) / (BASELINE_HAZARD * np.exp(EFFECTS[effect] * x + 0.5 * z))
    end = rng.uniform(4, 12, n)
    sampling_stratum = (x + rng.standard_normal(n) > 1.2).astype(int)
    order_drawn = pd.Series(rng.random(n)).groupby(sampling_stratum).rank()
    is_drawn = order_drawn <= np.take(subcohort, sampling_stratum)
    columns = {"x": x, "z": z, "site": site, "stratum": sampling_stratum, "level": np.exp(x / 2)}
    outcome = {"time": np.minimum(failure, end), "event": failure < end}
    return pd.DataFrame(columns | outcome | {"subcohort": is_drawn})


def description_run(seed):
    def description(design, data):
        table = reporting.table_one(design, data, "event", ["level"])
        return table["cohort"]["level"].drop("missing")

    cohort = draw(np.random.default_rng(seed))
    sampled = cohort[cohort["subcohort"] | cohort["event"]]
    truth = description(FullCohort(), cohort)
    descriptions = {
        "Weighted": description(DESIGN, cohort.assign(level=sampled["level"])),
        "Unweighted": description(FullCohort(), sampled),
    }
    result = {}
    for name, statistics in descriptions.items():
        for statistic, error in (statistics - truth).items():
            result[name, statistic] = error
    return result


def cells_of(results, name, formatted):
    """Format each result whose key is (name, column), under that column."""
    return {key[1]: formatted(results[key]) for key in results if key[0] == name}


def description_table(runs):
    results = simulate(description_run, runs)
    rows = [
        {"Sample": name} | cells_of(results, name, partial(mean, digits=4))
        for name in ("Weighted", "Unweighted")
    ]
    return report(rows, runs)


def tests_run(seed, analysis):
    rng = np.random.default_rng(seed)
    linear = draw(rng)
    flat = draw(rng, "none")
    fitter = CaseCohortCoxFitter(DESIGN, **ANALYSES[analysis])
    fitter.fit(linear, "time", "event", formula="rcs(x, 4) + z")
    curve = fitter.dose_response("x", reference=0.0)
    non_linearity_p = fitter.dose_response_test("x")["p"].iloc[1]
    quantiles = reporting.by_quantile(fitter, flat, "time", "event", "x", formula="z")
    by_site = reporting.subgroups(fitter, linear, "time", "event", "x", "site", formula="z")
    return {
        "Dose-response band covers": covers_at_rows(curve, np.exp(EFFECTS["line"] * curve.index)),
        "Non-linearity rejects": non_linearity_p < LEVEL,
        "Trend rejects": quantiles["p for trend"].iloc[0] < LEVEL,
        "Interaction rejects": by_site["p for interaction"].iloc[-1] < LEVEL,
    }


def tests_table(runs):
    rows = []
    for name in each(ANALYSES, tiny=[-1]):
        results = simulate(tests_run, runs, analysis=name)
        rows.append({"Analysis": name} | percents(results))
    return report(rows, runs)


def scored(X, coef):
    """Return each metric with the prediction that it takes, and its options."""
    risk = (X[["x", "z"]] @ coef).to_numpy()
    survival = np.exp(-BASELINE_HAZARD * HORIZON * np.exp(risk))
    at = {"times": HORIZON}
    return {
        "concordance_index": (risk, {}),
        "time_dependent_auc": (risk, at),
        "brier_score": (survival, at),
    }


@cache
def metrics_in_cohort(effect, n):
    X, y = FullCohort().to_xy(draw(np.random.default_rng(0), effect, n), "time", "event")

    def metrics_of(coef):
        return {
            name: getattr(metrics, name)(y, prediction, **options)
            for name, (prediction, options) in scored(X, coef).items()
        }

    return metrics_of([EFFECTS[effect], 0.5]), metrics_of([0.0, 0.5])


def population(effect):
    """Return the metrics of the true model, and of the best one without x."""
    return metrics_in_cohort(effect, sized(2_000_000, tiny=5000))


def metrics_run(seed):
    X, y = DESIGN.to_xy(draw(np.random.default_rng(seed)), "time", "event")
    true_with_x, true_without_x = population("line")
    scored_without_x = scored(X, [0.0, 0.5])
    resampling = {"n_resamples": sized(N_RESAMPLES, tiny=20), "random_state": seed}
    result = {}
    for name, (prediction, options) in scored(X, [0.4, 0.5]).items():
        prediction_without_x, _ = scored_without_x[name]
        interval = metrics.confidence_interval(y, prediction, name, **options, **resampling)
        gain = metrics.compare(y, prediction, prediction_without_x, name, **options, **resampling)
        true_gain = true_with_x[name] - true_without_x[name]
        result[name, "Its interval"] = interval["lower"] <= true_with_x[name] <= interval["upper"]
        result[name, "What x adds"] = gain["lower"] <= true_gain <= gain["upper"]
    return result


def metrics_table(runs):
    results = simulate(metrics_run, runs)
    names = dict.fromkeys(key[0] for key in results.drop(columns="warned"))
    rows = [{"Metric": f"`{name}`"} | cells_of(results, name, percent) for name in names]
    return report(rows, runs, f"{N_RESAMPLES} resamples.")


def nested_run(seed, effect):
    X, y = DESIGN.to_xy(draw(np.random.default_rng(seed), effect), "time", "event")
    with_x = CaseCohortCoxFitter(DESIGN).fit(X[["x", "z"]], y)
    without_x = CaseCohortCoxFitter(DESIGN).fit(X[["z"]], y)
    n_resamples = sized(N_RESAMPLES, tiny=20)
    gain = metrics.compare(
        y, with_x.predict(X), without_x.predict(X), n_resamples=n_resamples, random_state=seed
    )
    true_with_x, true_without_x = population(effect)
    true_gain = true_with_x["concordance_index"] - true_without_x["concordance_index"]
    return {
        "Interval covers": gain["lower"] <= true_gain <= gain["upper"],
        "`compare` rejects": gain["p"] < LEVEL,
        "Wald's test rejects": with_x.summary.loc["x", "p"] < LEVEL,
    }


def nested_table(runs):
    rows = []
    for effect in each(("none", "small", "line")):
        results = simulate(nested_run, runs, effect=effect)
        rows.append({"Log hazard ratio of x": EFFECTS[effect]} | percents(results))
    return report(rows, runs, f"{N_RESAMPLES} resamples.")


TABLES = {
    "descriptions": (description_table, 500),
    "paper-tests": (tests_table, 1000),
    "metric-intervals": (metrics_table, 400),
    "nested-models": (nested_table, 200),
}

if __name__ == "__main__":
    # Workers find the cached `metrics_in_cohort` by import, which they cannot do in `__main__`.
    from benchmarks import papers

    main(__doc__, papers.TABLES)
