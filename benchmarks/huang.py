"""Huang's Table 1: three scenarios, three estimators, the asymptotic errors and both bootstraps.

The first table works from the replicates. The second asks the fitter for the limits and the band.
"""

import numpy as np
import pandas as pd

from benchmarks.harness import (
    Z,
    covers,
    each,
    main,
    markdown,
    percent,
    report,
    simulate,
    sized,
)
from cc_survival import (
    Asymptotic,
    CaseCohort,
    CaseCohortCoxFitter,
    MultiplierBootstrap,
    WacholderBootstrap,
)
from cc_survival.datasets import simulate_huang

N_RESAMPLES = 300
PAPER_RESAMPLES = 1000
PAPER_RUNS = 2000  # behind each of the paper's coverages
# The subcohort's size, and the baseline hazard.
SCENARIOS = {
    "90% censored, subcohort 200": (200, 0.08),
    "90% censored, subcohort 100": (100, 0.08),
    "50% censored, subcohort 200": (200, 1.0),
}
METHODS = ("self-prentice", "chen-lo-1", "chen-lo-2")
CURVE_METHODS = ("self-prentice", "chen-lo-2")  # the least and the most efficient
BOOTSTRAPS = {"Wacholder": WacholderBootstrap, "Multiplier": MultiplierBootstrap}
# Each line has the three methods, and for each b1, b2, log H(0.5), log H(1) and the band, as far
# as the paper gives them. A question mark stands for an entry lost from our copy.
PUBLISHED = {
    "Bias": [
        "29 31 -43 -29 | 22 29 -40 -26 | 19 27 -40 -25",
        "73 60 -50 -41 | 52 46 -42 -32 | 53 47 -42 -33",
        "33 28 -4 13 | 0 7 -1 8 | -1 6 -1 7",
    ],
    "SD": [
        "353 279 208 207 | 339 269 205 203 | 332 268 204 201",
        "457 361 233 236 | 420 328 221 222 | 409 327 220 219",
        "224 205 90 125 | 151 137 77 104 | 128 134 76 100",
    ],
    "Asymptotic SE": [
        "350 266 | 338 257 | 334 256",
        "436 344 | 403 319 | 390 313",
        "216 193 | 149 129 | 127 126",
    ],
    "Asymptotic Wald": [
        "94.7 94.1 | 94.7 94.0 | 94.8 94.2",
        "93.8 94.2 | 93.7 92.9 | 93.8 93.6",
        "94.2 93.9 | 94.8 93.8 | 94.8 92.8",
    ],
    "Wacholder SE": [
        "366 282 192 185 | 347 266 185 176 | 346 266 184 176",
        "509 410 259 255 | 417 338 208 202 | 415 337 208 201",
        "206 199 79 115 | 122 126 65 87 | 122 125 65 88",
    ],
    "Wacholder Wald": [
        "95.9 96.0 93.4 92.1 | 95.3 95.0 92.5 91.2 | 95.7 95.1 92.5 91.6",
        "96.9 97.8 96.0 95.2 | 94.4 95.3 93.8 92.5 | 94.5 95.3 93.7 93.1",
        "92.8 94.4 91.9 93.0 | 87.9 92.8 90.3 89.7 | 93.5 92.8 90.8 91.2",
    ],
    "Wacholder percentile": [
        "94.9 94.8 90.2 89.8 | 94.0 94.2 ? ? | 94.2 ? ? ?",
        "94.5 95.1 92.0 92.0 | 93.2 93.8 ? ? | 93.6 93.7 ? ?",
        "98.9 98.8 95.2 95.8 | 87.9 92.8 90.2 88.8 | 93.5 93.3 90.5 90.5",
    ],
    "Multiplier SE": [
        "365 277 219 215 | 345 261 212 207 | 338 258 210 205",
        "464 364 252 252 | 413 325 230 229 | 397 318 228 224",
        "219 195 89 126 | 148 127 76 101 | 126 123 75 96",
    ],
    "Multiplier Wald": [
        "95.8 95.8 97.0 96.8 | 95.1 95.0 96.0 96.0 | 95.3 94.5 95.9 96.0",
        "96.4 97.2 97.2 97.2 | 94.8 95.0 95.7 96.5 | 93.7 93.8 95.6 96.3",
        "95.0 94.0 95.2 95.8 | 94.5 93.5 94.7 94.5 | 94.2 92.1 94.5 94.7",
    ],
    "Multiplier percentile": [
        "94.1 93.7 94.6 94.5 96.3 | 94.4 93.7 ? ? 95.8 | 94.7 93.6 ? ? 96.3",
        "93.2 93.3 93.7 94.5 96.1 | 93.2 93.5 ? ? 95.8 | 93.1 93.2 94.2 94.5 95.7",
        "93.2 92.5 94.5 93.8 96.8 | 94.8 93.2 94.7 94.3 94.6 | 94.2 92.1 94.5 94.0 94.7",
    ],
}


def bootstrap_figures(cox, truth, hazard):
    """Return the estimates, their standard errors, and which of the percentile limits cover.

    The estimates are the two coefficients and the log cumulative hazard at times 0.5 and 1. The
    last of the hits is the paper's band, which has equal precision on the log scale, from the
    first event to time 1.25.
    """
    subject = cox._fitted.subjects({"z1": 0.0, "z2": 0.0})[0]
    knots = subject.axis.knots
    times = np.union1d(knots[knots < 1.25], [0.5, 1.0, 1.25])
    curve = subject.curve_at(times)
    reported = times.searchsorted([0.5, 1.0])
    with np.errstate(all="ignore"):
        draws = np.log(np.hstack(list(cox._fitted.uncertainty.curves.replicates(curve))))
        center = np.log(curve.values)
        errors = draws - center[:, None]
        spread = errors.std(axis=1, ddof=1)
        largest_errors = np.abs(errors / spread[:, None]).max(axis=0)
        half_width = np.quantile(largest_errors, 0.95) * spread
        lower = np.exp(-np.exp(center + half_width))
        upper = np.exp(-np.exp(center - half_width))
    band = pd.DataFrame({"lower": lower, "upper": upper}, times)
    replicates = np.column_stack([cox.bootstrap_params_.dropna(), draws[reported].T])
    low, high = np.quantile(replicates, [0.025, 0.975], axis=0, method="weibull")
    hits = [*((low <= truth) & (truth <= high)), covers(band, lambda t: np.exp(-hazard * t))]
    return np.append(cox.params_, center[reported]), replicates.std(axis=0, ddof=1), hits


def one_run(seed, size, hazard):
    cohort = simulate_huang(1000, size, hazard, random_state=seed)
    result = {}
    truth = np.array([1, 1, np.log(hazard / 2), np.log(hazard)])
    for method in METHODS:
        cox = CaseCohortCoxFitter(
            CaseCohort("subcohort"), Asymptotic(), method=method, random_state=seed
        )
        error = cox.fit(cohort, "time", "event").standard_errors_.to_numpy()
        figures = {
            "Asymptotic SE": error,
            "Asymptotic Wald": np.abs(cox.params_.to_numpy() - 1) <= Z * error,
        }
        for name, strategy in BOOTSTRAPS.items():
            cox.set_params(variance=strategy(sized(N_RESAMPLES, tiny=40))).fit(
                cohort, "time", "event"
            )
            estimate, error, hits = bootstrap_figures(cox, truth, hazard)
            figures[f"{name} SE"] = error
            figures[f"{name} Wald"] = np.abs(estimate - truth) <= Z * error
            # A resample that misses the first event has no log hazard there, so no such band.
            figures[f"{name} percentile"] = hits if name == "Multiplier" else hits[:4]
        figures["Bias"] = estimate - truth
        figures["SD"] = figures["Bias"]
        result |= {
            f"{method} {name}": np.array(values, dtype=float) for name, values in figures.items()
        }
    return result


def is_coverage(line):
    return line.endswith(("Wald", "percentile"))


def our_figures(results, method, line):
    """Return one cell's figures in the paper's units: percent, or else thousandths."""
    values = np.vstack(results[f"{method} {line}"])
    figures = values.std(axis=0, ddof=1) if line == "SD" else values.mean(axis=0)
    return figures * (100 if is_coverage(line) else 1000)


def agreement_note(comparisons, runs):
    """Say how near we are to the paper. A comparison has a line, a place, and the two figures."""
    relative_gaps = []
    distances = []
    far_places = set()
    for line, place, ours, paper in comparisons:
        if is_coverage(line):
            error = np.sqrt(ours * (100 - ours) / runs + paper * (100 - paper) / PAPER_RUNS)
            distance = abs(ours - paper) / error
            distances.append(distance)
            if distance > 3:
                far_places.add(place)
        elif line != "Bias":
            relative_gaps.append((abs(ours / paper - 1), place))
    largest_gap, its_place = max(relative_gaps)
    listed = ": " + "; ".join(sorted(far_places)) if far_places else ""
    return (
        f"{runs:,} runs for each scenario, with {N_RESAMPLES} resamples. "
        f"The Monte Carlo error is {100 / np.sqrt(2 * runs):.1f}% of an SD, "
        f"and {100 * np.sqrt(0.0475 / runs):.1f} points of a coverage. "
        f"The largest gap in an SD or SE is {largest_gap:.1%} ({its_place}). "
        f"Of {len(distances)} coverages, "
        f"{sum(distance > 2 for distance in distances)} lie more than two standard errors "
        "of the difference from the paper's, and "
        f"{sum(distance > 3 for distance in distances)} more than three{listed}."
    )


def table(runs):
    rows = []
    comparisons = []
    for position, (scenario, (size, hazard)) in each(enumerate(SCENARIOS.items())):
        results = simulate(one_run, runs, size=size, hazard=hazard)
        for line, published in PUBLISHED.items():
            row = {"Scenario": scenario if line == "Bias" else "", "": line}
            digits = 1 if is_coverage(line) else 0
            for method, cell in zip(METHODS, published[position].split("|"), strict=True):
                pairs = list(zip(our_figures(results, method, line), cell.split(), strict=True))
                row[method] = ", ".join(f"{ours:.{digits}f} ({paper})" for ours, paper in pairs)
                place = f"{scenario}, {line}, {method}"
                for ours, paper in pairs:
                    if paper != "?":
                        comparisons.append((line, place, ours, float(paper)))
            rows.append(row)
    return f"{markdown(rows)}\n\n{agreement_note(comparisons, runs)}"


def curves_run(seed, size, hazard):
    cohort = simulate_huang(1000, size, hazard, random_state=seed)
    strategy = MultiplierBootstrap(sized(PAPER_RESAMPLES, tiny=40), interval="percentile")
    baseline = {"z1": 0.0, "z2": 0.0}

    def true_survival(times):
        return np.exp(-hazard * times)

    result = {}
    for method in CURVE_METHODS:
        cox = CaseCohortCoxFitter(
            CaseCohort("subcohort"), strategy, method=method, random_state=seed
        )
        cox.fit(cohort, "time", "event")
        limits = cox.confidence_band(baseline, [0.5, 1.0], kind="pointwise")[0]
        for time, (_, lower, upper) in limits.iterrows():
            result[f"{method} Percentile, time {time:g}"] = lower <= true_survival(time) <= upper
        band = cox.confidence_band(baseline, span=(0, 1.25), kind="log-equal-precision")[0]
        result[f"{method} Band"] = covers(band, true_survival)
    return result


def curves_table(runs):
    rows = []
    columns = ["Percentile, time 0.5", "Percentile, time 1", "Band"]
    for position, (scenario, (size, hazard)) in each(enumerate(SCENARIOS.items())):
        results = simulate(curves_run, runs, size=size, hazard=hazard)
        cells = PUBLISHED["Multiplier percentile"][position].split("|")
        for method in CURVE_METHODS:
            _, _, *published = cells[METHODS.index(method)].split()  # skip the coefficients
            row = {"Scenario": scenario, "Method": method}
            for column, paper in zip(columns, published, strict=True):
                row[column] = f"{percent(results[f'{method} {column}'])} ({paper})"
            rows.append(row)
    return report(rows, runs, f"{PAPER_RESAMPLES:,} resamples, as in the paper.")


TABLES = {"huang": (table, 1000), "huang-curves": (curves_table, 400)}

if __name__ == "__main__":
    main(__doc__, TABLES)
