"""Coverage and warnings of the Cox fitter, in studies drawn at random from a stated space."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.harness import (
    DOCS,
    covers,
    covers_at_rows,
    each,
    main,
    markdown,
    percent,
    simulate,
)
from benchmarks.random_studies import baseline_rate, draw_settings, simulate_study, true_hazard
from cc_survival import CaseCohortCoxFitter, Jackknife, Linearization

# The constants of the jackknife and of the warning were chosen on the settings of seed 1.
REPORTED_SEED = 2
N_SETTINGS = 60
N_DRAWS = 300  # for each band
ANALYSES = {
    "default": {"variance": Linearization(n_draws=N_DRAWS)},
    "debiased": {"variance": Jackknife(n_draws=N_DRAWS), "method": "ipw-debiased"},
}
TINY_SETTINGS = (
    20,
    23,
    29,
    34,
    45,
)  # small studies that between them have every design and kind of ties
TARGETS = ("coefficient", "risk", "band")


def coefficient_covers(cox, setting, rate, subject):
    lower, upper = cox.confidence_intervals_.iloc[0]
    return lower <= setting.effect <= upper


def risk_covers(cox, setting, rate, subject):
    risk = cox.predict_absolute_risk(subject, *setting.period).iloc[0]
    truth = -np.expm1(-np.diff(true_hazard(setting, rate, setting.period))[0])
    return risk["lower"] <= truth <= risk["upper"]


def band_covers(cox, setting, rate, subject):
    band = cox.confidence_band(subject)[0]
    if setting.ties == "none":
        return covers(band, lambda times: np.exp(-true_hazard(setting, rate, times)))
    truth = np.exp(-true_hazard(setting, rate, band.index))  # no other times were recorded
    return covers_at_rows(band, truth)


def attempt(function, *arguments, **keywords):
    """Return a call's answer, or None if it is refused; and whether it said anything."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return function(*arguments, **keywords), bool(caught)
        except ValueError:
            return None, True


def one_run(seed, setting, rate):
    rows, design, arguments = simulate_study(setting, rate, np.random.default_rng(seed))
    subject = pd.DataFrame([setting.subject])
    checks = {"coefficient": coefficient_covers, "risk": risk_covers, "band": band_covers}
    result = {}
    for name, options in ANALYSES.items():
        fitter = CaseCohortCoxFitter(design, random_state=seed, **options)
        cox, fit_warned = attempt(fitter.fit, rows, **arguments)
        result[f"{name} warns"] = fit_warned
        for target, check in checks.items():
            # After a warning no miss is silent, and that is all that the default's curves are for.
            is_default_curve = name == "default" and target != "coefficient"
            if cox is None or (fit_warned and is_default_curve):
                hit = None
                check_warned = True
            else:
                hit, check_warned = attempt(check, cox, setting, rate, subject)
            result[f"{name} {target}"] = np.nan if hit is None else float(hit)
            result[f"{name} {target} silent"] = not (fit_warned or check_warned or hit)
    return result


@cache
def runs_of(setting, runs):
    return simulate(one_run, runs, setting=setting, rate=round(baseline_rate(setting), 6))


def results(runs, seed=REPORTED_SEED):
    """Return the settings, and the runs of each."""
    settings = each(draw_settings(seed, N_SETTINGS), tiny=TINY_SETTINGS)
    return settings, [runs_of(setting, runs) for setting in settings]


def rates(runs):
    """Return each result as a percentage, with a row for each setting."""
    _, tables = results(runs)
    return 100 * pd.DataFrame([table.mean() for table in tables])


def summary_table(runs):
    table = rates(runs).round(1)
    rows = []
    for name, label in (("default", "Defaults"), ("debiased", "Debiased jackknife")):
        for target in TARGETS:
            covered = table[f"{name} {target}"]
            silent = table[f"{name} {target} silent"]
            row = {"Analysis": label, "Interval": target.capitalize()}
            if name == "debiased" or target == "coefficient":
                n_under = (covered < 93).sum()
                n_within = covered.between(93, 97.5).sum()
                n_over = (covered > 97.5).sum()
                row["Median coverage (range)"] = (
                    f"{covered.median():.1f} ({covered.min():.1f} to {covered.max():.1f})"
                )
                row["Settings under 93 / to 97.5 / over"] = f"{n_under} / {n_within} / {n_over}"
            row["Most silent misses"] = f"{silent.max():.1f}"
            row["Settings over 7"] = (silent > 7).sum()
            rows.append(row)
    warns = table["default warns"]
    covered = table["default coefficient"]
    sound = warns[covered >= 94.5]
    failing = warns[covered < 90]
    error = np.sqrt(95 * 5 / runs)
    return (
        f"{markdown(rows)}\n\n{N_SETTINGS} settings of {runs} runs; a coverage near 95 has a "
        f"Monte Carlo error of {error:.1f}. Where the default covers under 90 ({len(failing)} "
        f"settings), {failing.mean():.0f}% of fits warn. Where it covers 94.5 or more "
        f"({len(sound)} settings), {sound.mean():.0f}% do, with a median of {sound.median():.0f}%; "
        f"in {(sound >= 10).sum()} of those, 10% or more do."
    )


def settings_table(runs):
    rows = []
    for setting, table in zip(*results(runs), strict=True):
        sizes = f"{setting.subcohort}, {setting.events}, {setting.covariates}, {setting.strata}"
        study = f"{setting.design}; {setting.exposure}, {setting.effect}; ties: {setting.ties}"
        if setting.age_scale:
            study += "; age"
        worst_silent = table.filter(regex="default.*silent").mean().idxmax()
        row = {
            "Subcohort, events, covariates, strata": sizes,
            "Study": study,
            "Default: covers": percent(table["default coefficient"]),
            "Default: warns": percent(table["default warns"]),
            "Default: worst silent": percent(table[worst_silent]),
        }
        for target in TARGETS:
            row[f"Debiased: {target}"] = percent(table[f"debiased {target}"])
        rows.append(row)
    by_coverage = np.argsort(rates(runs)["default coefficient"].to_numpy(), kind="stable")
    return markdown([rows[position] for position in by_coverage])


def plot(runs, path=DOCS / "figures" / "realistic.png"):
    table = rates(runs).sort_values("default coefficient", kind="stable")
    figure = Figure(figsize=(10, 4), layout="constrained")
    place = np.arange(len(table)) + 1
    left, right = figure.subplots(1, 2)
    left.axhspan(93, 97.5, color="grey", alpha=0.2, linewidth=0)
    left.plot(
        place, table["default coefficient"], "kx", markersize=4, label="Defaults: coefficient"
    )
    for target, marker in zip(TARGETS, "os^", strict=True):
        left.plot(
            place,
            table[f"debiased {target}"],
            marker,
            markersize=3,
            label=f"Debiased jackknife: {target}",
        )
    left.set(xlabel="Settings, by the defaults' coverage", ylabel="Coverage of a 95% interval (%)")
    left.legend(loc="lower right")
    right.plot(table["default coefficient"], table["default warns"], "ko", markersize=3)
    right.set(xlabel="Coverage of the default interval (%)", ylabel="Default fits that warn (%)")
    figure.savefig(path, dpi=100)


def plotted_table(runs):
    if runs >= 500:  # a trial of a few runs must not replace the manual's figure
        plot(runs)
    return summary_table(runs)


TABLES = {"realistic": (plotted_table, 500), "realistic-settings": (settings_table, 500)}

if __name__ == "__main__":
    main(__doc__, TABLES)
