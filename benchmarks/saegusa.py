"""Saegusa and Nandori's Table 1, the default Kaplan-Meier band, and the group comparisons."""

from itertools import product

import numpy as np
from scipy.integrate import quad

from benchmarks.harness import (
    LEVEL,
    covers,
    covers_at_rows,
    each,
    main,
    mean_width,
    percent,
    report,
    simulate,
)
from cc_survival import CaseCohortKaplanMeierFitter, HybridBootstrap, TwoPhase
from cc_survival.datasets import simulate_saegusa_nandori
from cc_survival.statistics import logrank_test, restricted_mean_difference, survival_difference

DESIGN = TwoPhase("sampled", stratum_col=["event", "u"])
SETTINGS = list(product((0.5, 1.0, 3.0), (500, 1000)))
# Coverage of the equal-width and variable-width bands, by exposure, in the order of SETTINGS.
# One entry is illegible in our copy of the paper.
PUBLISHED = {
    0: [(91.8, 93.6), (94.8, 95.0), (95.5, 96.6), (95.8, 94.4), (93.9, 95.1), (93.8, 95.4)],
    1: [(93.6, 94.4), (94.4, 94.8), (93.8, "?"), (94.7, 94.6), (91.0, "?"), (91.9, 95.4)],
}


def true_survival(x, shape):
    return lambda t: 0.7 * np.exp(-0.2 * t**shape * 2**x) + 0.3 * np.exp(-0.4 * t**shape * 2**x)


def fit(cohort, seed, variance=None):
    km = CaseCohortKaplanMeierFitter(DESIGN, variance, random_state=seed)
    return km.fit(cohort, "time", "event", group_col="x")


def paper_span(cohort, x):
    """Return [0, c - 0.2], cut at the group's last follow-up if that comes first."""
    last_follow_up = cohort["time"][cohort["sampled"] & (cohort["x"] == x)].max()
    return 0, min(cohort.attrs["end"] - 0.2, last_follow_up)


def bands_run(seed, shape, n):
    cohort = simulate_saegusa_nandori(n, shape, random_state=seed)
    hybrid = fit(cohort, seed, HybridBootstrap())
    default = fit(cohort, seed)
    result = {}
    default_bands = default.confidence_band()
    for x in (0, 1):
        group = {"x": [x]}
        span = paper_span(cohort, x)
        bands = {
            "equal": hybrid.confidence_band(group, span=span, kind="equal-width")[0],
            "exp": hybrid.confidence_band(group, span=span, kind=np.exp)[0],
            "default": default_bands[x],
            "long": default.confidence_band(group, span=span)[0],
        }
        for name, band in bands.items():
            result[f"{name} {x}"] = covers(band, true_survival(x, shape))
            result[f"{name} {x} width"] = mean_width(band)
    return result


def bands_table(runs):
    rows = []
    for position, (shape, n) in each(enumerate(SETTINGS)):
        results = simulate(bands_run, runs, shape=shape, n=n)
        for x in (0, 1):
            equal, variable = PUBLISHED[x][position]
            widths = [
                results[f"{name} {x} width"].mean() for name in ("equal", "exp", "long", "default")
            ]
            rows.append(
                {
                    "X": x,
                    "Shape": shape,
                    "n": n,
                    "Equal width": f"{percent(results[f'equal {x}'])} ({equal})",
                    "Width exp(t)": f"{percent(results[f'exp {x}'])} ({variable})",
                    "Default kind, paper's span": percent(results[f"long {x}"]),
                    "All defaults": percent(results[f"default {x}"]),
                    "Mean widths, in that order": ", ".join(f"{width:.3f}" for width in widths),
                }
            )
    return report(sorted(rows, key=lambda row: row["X"]), runs)


def null_run(seed, shape, n):
    km = fit(simulate_saegusa_nandori(n, shape, 1.0, random_state=seed), seed)
    return {"rejects": logrank_test(km).p_value < LEVEL}


def difference_run(seed, shape, n):
    cohort = simulate_saegusa_nandori(n, shape, random_state=seed)
    km = fit(cohort, seed)
    horizon = 0.6 * cohort.attrs["end"]

    def truth(t):
        return true_survival(0, shape)(t) - true_survival(1, shape)(t)

    band = survival_difference(km, 0, 1)
    area = restricted_mean_difference(km, 0, 1, horizon)
    at_jump = truth(band.index.to_numpy())
    before_next_jump = np.append(at_jump[1:], at_jump[-1])
    return {
        "band": covers_at_rows(band, at_jump) and covers_at_rows(band, before_next_jump),
        "area": area["lower"] <= quad(truth, 0, horizon)[0] <= area["upper"],
    }


def comparison_table(runs):
    rows = []
    for shape, n in each(SETTINGS):
        null = simulate(null_run, runs, shape=shape, n=n)
        differences = simulate(difference_run, runs // 4, shape=shape, n=n)
        rows.append(
            {
                "Shape": shape,
                "n": n,
                "Log-rank rejects under the null": percent(null["rejects"]),
                "Band of the difference covers": percent(differences["band"]),
                "Restricted-mean difference covers": percent(differences["area"]),
            }
        )
    return report(rows, runs, "A quarter as many for the two differences.")


TABLES = {"saegusa": (bands_table, 1000), "comparisons": (comparison_table, 4000)}

if __name__ == "__main__":
    main(__doc__, TABLES)
