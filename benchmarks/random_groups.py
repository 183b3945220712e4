"""Kaplan-Meier curves of an exposure's groups, and their tests, in the random studies."""

import numpy as np

from benchmarks.harness import main
from benchmarks.random_studies import simulate_study, true_survival
from benchmarks.verdicts import N_DRAWS, Verdicts, band_holds, tables, within
from cc_survival import CaseCohortKaplanMeierFitter, Jackknife, statistics

HORIZON = 8  # of the restricted means, in years from entry


def curves(design, seed):
    return CaseCohortKaplanMeierFitter(design, Jackknife(n_draws=N_DRAWS), random_state=seed)


def curve_arguments(arguments):
    """Return the arguments of a fit of curves, from those of a regression."""
    kept = {name: value for name, value in arguments.items() if name not in ("formula", "strata")}
    return kept | {"group_col": "group"}


def one_run(seed, setting, rate):
    rng = np.random.default_rng(seed)
    verdicts = Verdicts()
    last = len(setting.groups) - 1  # the group with the highest exposure, and the smallest
    survival = true_survival(setting, rate, last)
    end = setting.period[1]

    def limits_hold():
        limits = fit.confidence_band({"group": last}, [end], kind="pointwise")[0].iloc[0]
        return within(limits, survival(end))

    rows, design, arguments = simulate_study(setting, rate, rng)
    fit = verdicts.fit(curves(design, seed).fit, rows, **curve_arguments(arguments))
    verdicts.interval("Survival", limits_hold)
    verdicts.interval(
        "Band", lambda: band_holds(fit.confidence_band({"group": last})[0], setting, survival)
    )

    rows, design, arguments = simulate_study(setting.without_effect(), rate, rng)
    arguments = curve_arguments(arguments)
    fit = verdicts.fit(curves(design, seed).fit, rows, **arguments)
    verdicts.test("Log-rank", lambda: statistics.logrank_test(fit).p_value)
    if not setting.entry_link:  # otherwise the groups differ in age, and so in risk from entry
        rows["time"] -= rows["entry"]
        fit = verdicts.fit(curves(design, seed).fit, rows, **arguments | {"entry_col": None})
        verdicts.test(
            "Restricted means",
            lambda: statistics.restricted_mean_difference(fit, last, 0, HORIZON)["p"],
        )
    return verdicts


TABLES = tables("random-groups", one_run)

if __name__ == "__main__":
    main(__doc__, TABLES)
