"""The size, power and false discovery rate of a scan's tests."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from benchmarks.harness import (
    LEVEL,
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
LEVELS = (1e-3, 1e-4)  # at which the size of the test is given
# The correlated markers, for the false discovery rate and the family-wise error.
N_BLOCKS = 20
BLOCK_SIZE = 25


def draw_study(rng, n=6000, age_scale=False, effect=0.0):
    """Return the rows of about 300 cases and a subcohort of 500, and their design.

    The subcohort is drawn unevenly from two sampling strata. `effect` is that of the column "hit".
    """
    x = rng.standard_normal(n)
    hit = rng.standard_normal(n)
    centre = rng.integers(5, size=n)
    sampling_stratum = (x + rng.standard_normal(n) > 1.2).astype(int)
    entry = rng.uniform(40, 70, n) if age_scale else np.zeros(n)
    relative_risk = np.exp(0.5 * x + effect * hit + 0.4 * (centre - 2))
    hazard_at_failure = rng.exponential(size=n) / relative_risk
    end = entry + rng.uniform(5, 15, n)
    if age_scale:
        failure = 70 * ((entry / 70) ** 6 + hazard_at_failure / 0.1) ** (1 / 6)
    else:
        failure = hazard_at_failure / 0.004
    drawn = np.zeros(n, dtype=bool)
    for code, size in enumerate((300, 200)):
        drawn[rng.choice(np.flatnonzero(sampling_stratum == code), size, replace=False)] = True
    columns = {"x": x, "hit": hit, "centre": centre, "stratum": sampling_stratum, "entry": entry}
    cohort = pd.DataFrame(columns | {"time": np.minimum(failure, end), "event": failure < end})
    sizes = dict(enumerate(np.bincount(sampling_stratum).tolist()))
    design = CaseCohort("drawn", stratum_col="stratum", cohort_size=sizes)
    return cohort.assign(drawn=drawn)[drawn | cohort["event"]], design


def null_markers(kind, rows, rng):
    """Return markers that have no effect of their own, one in each column."""

    def column(name):
        return rows[[name]].to_numpy()

    noise = rng.standard_normal((len(rows), sized(MARKERS_PER_STUDY, tiny=10)))
    match kind:
        case "normal":
            return noise
        case "log-normal":
            return np.exp(noise)
        case "log-normal, confounded":
            return np.exp(0.5 * column("x") + 0.87 * noise)
        case "log-normal, 20% missing":
            return np.where(rng.random((len(rows), 1)) < 0.2, np.nan, np.exp(noise))
        case "genotype, 1%":
            return rng.binomial(2, 0.01, noise.shape)
        case "genotype, frequency by covariate":
            frequency = np.minimum(0.01 * np.exp(0.7 * column("x")), 0.5)
            return rng.binomial(2, frequency, noise.shape)
        case "spread by stratum":
            by_sampling_stratum = 1 + column("stratum")
            by_centre = 1.3 ** column("centre")
            means = np.exp(1 / 8) * by_sampling_stratum * by_centre
            return np.exp(noise / 2) * by_sampling_stratum * by_centre - means
        case "level by stratum":
            return noise + 1.5 * column("stratum")
        case "rising with age":
            return np.exp(0.5 * noise + (column("entry") - 55) / 17)
    raise ValueError(f"There are no markers of the kind {kind!r}.")


def scan(rows, design, markers, method="ipw", seed=0, **options):
    cox = CaseCohortCoxFitter(design, method=method, random_state=seed)
    model = {"formula": "x", "strata": "centre", "entry_col": "entry"}
    return MarkerScan(cox, **options).fit(rows, "time", "event", markers=markers, **model).summary


def wald_p(table):
    return 2 * ndtr(-(table["coef"] / table["se(coef)"]).abs().fillna(0))


def keep_half_of_the_cases(rows, design, rng):
    """Return the rows that are left, and their two-phase design."""
    counts = rows.groupby(["stratum", "event"]).size()
    sizes = {}
    for sampling_stratum, is_case in counts.index:
        n_cases = int(counts[sampling_stratum, True])
        n_others = design.cohort_size[sampling_stratum] - n_cases
        sizes[sampling_stratum, is_case] = n_cases if is_case else n_others
    is_kept = ~rows["event"] | (rng.random(len(rows)) < 0.5)
    two_phase = TwoPhase("drawn", stratum_col=["stratum", "event"], cohort_size=sizes)
    return rows[is_kept].assign(drawn=True), two_phase


def null_run(seed, kind, study):
    rng = np.random.default_rng(seed)
    rows, design = draw_study(rng, age_scale="age" in study)
    if study == "half of the cases":
        rows, design = keep_half_of_the_cases(rows, design, rng)
    method = study.partition(", ")[2] or "ipw"  # a study's name may end with its method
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
        score = results["score"] < level
        wald = results["wald"] < level
        rows.append(
            {
                "Log hazard ratio": effect,
                "Level": level,
                "Scan": percent(score),
                "Wald": percent(wald),
                "Difference": percent(score.astype(float) - wald),
            }
        )
    return report(rows, runs)


def family_run(seed, correlation):
    """Scan log-normal markers in correlated blocks. The first block follows the risk factor."""
    rng = np.random.default_rng(seed)
    rows, design = draw_study(rng, effect=0.5)
    n_blocks = sized(N_BLOCKS, tiny=2)
    by_block = rng.standard_normal((len(rows), n_blocks))
    by_block[:, 0] = rows["hit"]
    shared = np.sqrt(correlation) * by_block.repeat(BLOCK_SIZE, axis=1)
    noise = np.sqrt(1 - correlation) * rng.standard_normal(shared.shape)
    table = scan(rows, design, np.exp(0.7 * (shared + noise)), seed=seed, family_wise=True)
    is_discovery = table["q"] <= LEVEL
    nulls = table[BLOCK_SIZE:]
    return {
        "fdp": is_discovery[BLOCK_SIZE:].sum() / max(is_discovery.sum(), 1),
        "family": (nulls["family-wise p"] <= LEVEL).any(),
        "bonferroni": (nulls["p"] <= LEVEL / len(table)).any(),
        "power": is_discovery[:BLOCK_SIZE].mean(),
    }


def family_table(runs):
    rows = []
    for correlation in each((0.5, 0.9)):
        results = simulate(family_run, runs, correlation=correlation)
        rows.append(
            {
                "Correlation": correlation,
                "False discovery rate": percent(results["fdp"]),
                "True markers found": percent(results["power"]),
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
