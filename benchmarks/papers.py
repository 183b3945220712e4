"""The tables and figures of a paper: descriptions, dose-response, tests, and metrics' intervals."""

from functools import cache

import numpy as np
import pandas as pd

from benchmarks.harness import (
    each,
    main,
    mean,
    percent,
    report,
    simulate,
    sized,
)
from cc_survival import CaseCohort, CaseCohortCoxFitter, FullCohort, Jackknife, metrics, reporting

HORIZON, DESIGN = 6.0, CaseCohort("subcohort", stratum_col="stratum")
ANALYSES = {
    "Defaults": {},
    "Debiased jackknife": {"variance": Jackknife(), "method": "ipw-debiased"},
}
EFFECTS = {"none": lambda x: 0 * x, "line": lambda x: 0.4 * x, "small": lambda x: 0.2 * x}


def draw(rng, effect="line", n=5000, subcohort=(400, 200)):
    """Return a cohort with about 350 cases, whose subcohort favours those with a high x."""
    x, z, site = rng.standard_normal(n), rng.standard_normal(n), rng.integers(3, size=n)
    failure, end = (
        rng.exponential(size=n) / (0.007 * np.exp(EFFECTS[effect](x) + 0.5 * z)),
        rng.uniform(4, 12, n),
    )
    stratum = (x + rng.standard_normal(n) > 1.2) * 1
    place = pd.Series(rng.random(n)).groupby(stratum).rank()
    columns = {"x": x, "z": z, "site": site, "stratum": stratum, "level": np.exp(x / 2)}
    outcome = {"time": np.minimum(failure, end), "event": failure < end}
    return pd.DataFrame(columns | outcome | {"subcohort": place <= np.take(subcohort, stratum)})


def description_run(seed):
    cohort = draw(np.random.default_rng(seed))
    sampled = cohort[cohort["subcohort"] | cohort["event"]]
    tables = [
        reporting.table_one(own, data, "event", ["level"])["cohort"]
        for own, data in ((DESIGN, cohort.assign(level=sampled["level"])), (FullCohort(), cohort))
    ]
    naive = reporting.table_one(FullCohort(), sampled, "event", ["level"])["cohort"]
    gaps = {"Weighted": tables[0] - tables[1], "Unweighted": naive - tables[1]}
    return {
        (name, key): value
        for name, own in gaps.items()
        for key, value in own["level"].drop("missing").items()
    }


def description_table(runs):
    results = simulate(description_run, runs)
    rows = [
        {"Sample": name} | {key[1]: mean(results[key], 4) for key in results if key[0] == name}
        for name in ("Weighted", "Unweighted")
    ]
    return report(rows, runs)


def tests_run(seed, analysis):
    rng, fitter = np.random.default_rng(seed), CaseCohortCoxFitter(DESIGN, **ANALYSES[analysis])
    straight, flat, outcome = draw(rng), draw(rng, "none"), ("time", "event")
    curve = fitter.fit(straight, *outcome, formula="rcs(x, 4) + z").dose_response(
        "x", reference=0.0
    )
    truth, curved = np.exp(0.4 * curve.index), fitter.dose_response_test("x")["p"].iloc[1]
    trend = reporting.by_quantile(fitter, flat, *outcome, "x", formula="z")["p for trend"].iloc[0]
    crossed = reporting.subgroups(fitter, straight, *outcome, "x", "site", formula="z")
    return {
        "Dose-response band covers": ((curve["lower"] <= truth) & (truth <= curve["upper"])).all(),
        "Non-linearity rejects": curved < 0.05,
        "Trend rejects": trend < 0.05,
        "Interaction rejects": crossed["p for interaction"].iloc[-1] < 0.05,
    }


def tests_table(runs):
    rows = [
        {"Analysis": name}
        | simulate(tests_run, runs, analysis=name).drop(columns="warned").apply(percent).to_dict()
        for name in each(ANALYSES, tiny=[-1])
    ]
    return report(rows, runs)


def scored(X, coef):
    """Return each metric with the prediction that it takes, and its options."""
    risk = (X[["x", "z"]] @ coef).to_numpy()
    survival, at = np.exp(-0.007 * HORIZON * np.exp(risk)), {"times": HORIZON}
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

    return metrics_of([EFFECTS[effect](1.0), 0.5]), metrics_of([0.0, 0.5])


def population(effect):
    """Return the metrics of the true model, and of the best one without x."""
    return metrics_in_cohort(effect, sized(2_000_000, tiny=5000))


def metrics_run(seed):
    X, y = DESIGN.to_xy(draw(np.random.default_rng(seed)), "time", "event")
    (full, reduced), result, without = population("line"), {}, scored(X, [0.0, 0.5])
    for name, (own, options) in scored(X, [0.4, 0.5]).items():
        options = options | {"n_resamples": sized(150, tiny=20), "random_state": seed}
        alone = metrics.confidence_interval(y, own, name, **options)
        gain = metrics.compare(y, own, without[name][0], name, **options)
        result[name, "Its interval"] = alone["lower"] <= full[name] <= alone["upper"]
        result[name, "What x adds"] = gain["lower"] <= full[name] - reduced[name] <= gain["upper"]
    return result


def metrics_table(runs):
    results = simulate(metrics_run, runs)
    rows = [
        {"Metric": f"`{name}`"}
        | {key[1]: percent(results[key]) for key in results if key[0] == name}
        for name in population("line")[0]
    ]
    return report(rows, runs, "150 resamples.")


def nested_run(seed, effect):
    X, y = DESIGN.to_xy(draw(np.random.default_rng(seed), effect), "time", "event")
    large, small = (CaseCohortCoxFitter(DESIGN).fit(X[names], y) for names in (["x", "z"], ["z"]))
    gain = metrics.compare(
        y, large.predict(X), small.predict(X), n_resamples=sized(150, tiny=20), random_state=seed
    )
    truth = np.subtract(*(own["concordance_index"] for own in population(effect)))
    return {
        "Interval covers": gain["lower"] <= truth <= gain["upper"],
        "`compare` rejects": gain["p"] < 0.05,
        "Wald's test rejects": large.summary.loc["x", "p"] < 0.05,
    }


def nested_table(runs):
    rows = []
    for effect in each(("none", "small", "line")):
        results = simulate(nested_run, runs, effect=effect).drop(columns="warned")
        rows.append(
            {"Log hazard ratio of x": EFFECTS[effect](1.0)} | results.apply(percent).to_dict()
        )
    return report(rows, runs, "150 resamples.")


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
