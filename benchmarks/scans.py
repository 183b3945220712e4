"""The size, power and false discovery rate of a scan's tests."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from benchmarks.harness import (
    each,
    main,
    markdown,
    percent,
    report,
    simulate,
    sized,
)
from cc_survival import CaseCohort, CaseCohortCoxFitter, MarkerScan, TwoPhase

MARKERS_PER_STUDY = 4000
LEVELS = (1e-3, 1e-4)


def draw_study(rng, n=6000, age_scale=False, effect=0.0):
    """Return the rows of about 300 cases and a subcohort of 500, drawn unevenly from two strata."""
    x, hit, centre = rng.standard_normal(n), rng.standard_normal(n), rng.integers(5, size=n)
    stratum = (x + rng.standard_normal(n) > 1.2) * 1
    entry = rng.uniform(40, 70, n) if age_scale else np.zeros(n)
    risk = np.exp(0.5 * x + effect * hit + 0.4 * (centre - 2))
    luck, end = rng.exponential(size=n) / risk, entry + rng.uniform(5, 15, n)
    failure = 70 * ((entry / 70) ** 6 + luck / 0.1) ** (1 / 6) if age_scale else luck / 0.004
    drawn = np.zeros(n, dtype=bool)
    for code, size in enumerate((300, 200)):
        drawn[rng.choice(np.flatnonzero(stratum == code), size, replace=False)] = True
    columns = {"x": x, "hit": hit, "centre": centre, "stratum": stratum, "entry": entry}
    cohort = pd.DataFrame(columns | {"time": np.minimum(failure, end), "event": failure < end})
    sizes = dict(enumerate(np.bincount(stratum).tolist()))
    design = CaseCohort("drawn", stratum_col="stratum", cohort_size=sizes)
    return cohort.assign(drawn=drawn)[drawn | cohort["event"]], design


def null_markers(kind, rows, rng):
    size = sized(MARKERS_PER_STUDY, tiny=10)
    noise, of = rng.standard_normal((len(rows), size)), lambda name: rows[[name]].to_numpy()
    if kind == "genotype, 1%":
        return rng.binomial(2, 0.01, noise.shape)
    if kind == "genotype, frequency by covariate":
        return rng.binomial(2, np.minimum(0.01 * np.exp(0.7 * of("x")), 0.5), noise.shape)
    if kind == "log-normal, 20% missing":
        return np.where(rng.random((len(rows), 1)) < 0.2, np.nan, np.exp(noise))
    return {
        "normal": lambda: noise,
        "log-normal": lambda: np.exp(noise),
        "log-normal, confounded": lambda: np.exp(0.5 * of("x") + 0.87 * noise),
        "spread by stratum": lambda: (
            np.exp(noise / 2) * (1 + of("stratum")) * 1.3 ** of("centre")
            - np.exp(1 / 8) * (1 + of("stratum")) * 1.3 ** of("centre")
        ),
        "level by stratum": lambda: noise + 1.5 * of("stratum"),
        "rising with age": lambda: np.exp(0.5 * noise + (of("entry") - 55) / 17),
    }[kind]()


def scan(rows, design, markers, method="ipw", seed=0, **options):
    cox = CaseCohortCoxFitter(design, method=method, random_state=seed)
    model = {"formula": "x", "strata": "centre", "entry_col": "entry"}
    return MarkerScan(cox, **options).fit(rows, "time", "event", markers=markers, **model).summary


def wald_p(table):
    return 2 * ndtr(-(table["coef"] / table["se(coef)"]).abs().fillna(0))


def null_run(seed, kind, study):
    rng = np.random.default_rng(seed)
    rows, design = draw_study(rng, age_scale="age" in study)
    if study == "half of the cases":
        cells = rows.groupby(["stratum", "event"]).size()
        sizes = {
            (s, e): int(cells[s, True]) if e else design.cohort_size[s] - int(cells[s, True])
            for s, e in cells.index
        }
        rows = rows[~rows["event"] | (rng.random(len(rows)) < 0.5)].assign(drawn=True)
        design = TwoPhase("drawn", stratum_col=["stratum", "event"], cohort_size=sizes)
    method = next((name for name in ("ipw-debiased", "borgan-3") if name in study), "ipw")
    table = scan(rows, design, null_markers(kind, rows, rng), method)
    counts = {level: (table["p"] < level).sum() for level in (*LEVELS, 1e-6)}
    return counts | {"wald": (wald_p(table) < 1e-6).sum()}


def null_rows(runs, settings):
    rows = []
    for kind, study in settings:
        results = simulate(null_run, runs, kind=kind, study=study)
        row = {"Markers": kind, "Study": study}
        for level in LEVELS:
            rate = results[level] / (level * MARKERS_PER_STUDY)
            row[f"At {level:g}"] = f"{rate.mean():.2f} ± {rate.sem():.2f}"
        rows.append(row | {"Under 1e-6": results[1e-6].sum(), "By Wald": results["wald"].sum()})
    total = f"{runs * MARKERS_PER_STUDY:,} null markers for each row, in {runs} studies."
    return f"{markdown(rows)}\n\n{total}"


def null_table(runs):
    kinds = ("normal", "log-normal", "genotype, 1%", "log-normal, confounded", "spread by stratum")
    return null_rows(runs, [(kind, "usual") for kind in kinds])


def strained_table(runs):
    settings = [
        ("genotype, frequency by covariate", "usual"),
        ("level by stratum", "usual"),
        ("log-normal, 20% missing", "usual"),
        ("log-normal", "half of the cases"),
        ("rising with age", "age scale"),
        ("rising with age", "age scale, ipw-debiased"),
        ("log-normal", "age scale, borgan-3"),
    ]
    return null_rows(runs, settings)


def power_run(seed, effect):
    rows, design = draw_study(np.random.default_rng(seed), effect=effect)
    table = scan(rows, design, ["hit"])
    return {"score": table["p"].iloc[0], "wald": wald_p(table).iloc[0]}


def power_table(runs):
    rows = []
    for effect, level in each([(0.2, 0.05), (0.3, 0.001), (0.4, 0.0001)]):
        results = simulate(power_run, runs, effect=effect)
        score, wald = results["score"] < level, results["wald"] < level
        rows.append(
            {
                "Log hazard ratio": effect,
                "Level": level,
                "Scan": percent(score),
                "Wald": percent(wald),
                "Difference": percent(score * 1.0 - wald),
            }
        )
    return report(rows, runs)


def family_run(seed, correlation):
    """Scan 500 log-normal markers in blocks of 25. One block follows the risk factor."""
    rng = np.random.default_rng(seed)
    rows, design = draw_study(rng, effect=0.5)
    shared = rng.standard_normal((len(rows), 20))
    shared[:, 0] = rows["hit"]
    own = np.sqrt(1 - correlation) * rng.standard_normal((len(rows), 500))
    markers = np.exp(0.7 * (np.sqrt(correlation) * shared.repeat(25, axis=1) + own))
    table = scan(rows, design, markers, seed=seed, family_wise=True)
    found, false = table["q"] <= 0.05, table[25:]
    return {
        "fdp": found[25:].sum() / max(found.sum(), 1),
        "family": (false["family-wise p"] <= 0.05).any(),
        "bonferroni": (false["p"] <= 0.05 / len(table)).any(),
        "found": found[:25].mean(),
    }


def family_table(runs):
    rows = []
    for correlation in each((0.5, 0.9)):
        results = simulate(family_run, runs, correlation=correlation)
        rows.append(
            {
                "Correlation": correlation,
                "False discovery rate": percent(results["fdp"]),
                "True markers found": percent(results["found"]),
                "Family-wise error": percent(results["family"]),
                "The same, by Bonferroni": percent(results["bonferroni"]),
            }
        )
    return report(rows, runs)


TABLES = {
    "scan-size": (null_table, 250),
    "scan-strained": (strained_table, 50),
    "scan-power": (power_table, 2000),
    "scan-family": (family_table, 500),
}

if __name__ == "__main__":
    main(__doc__, TABLES)
