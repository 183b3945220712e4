"""Coverage and warnings of the Cox fitter, by default and as advised, in the random studies."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.harness import DOCS, main
from benchmarks.random_studies import simulate_study, true_hazard, true_risk
from benchmarks.verdicts import (
    N_DRAWS,
    RUNS,
    Verdicts,
    band_holds,
    coefficient_holds,
    rates,
    runs_in_each_setting,
    settings_table,
    summary,
    within,
)
from cc_survival import CaseCohortCoxFitter, Jackknife, Linearization

ANALYSES = {
    "Default": {"variance": Linearization(n_draws=N_DRAWS)},
    "Debiased": {"variance": Jackknife(n_draws=N_DRAWS), "method": "ipw-debiased"},
}


def one_run(seed, setting, rate):
    rows, design, arguments = simulate_study(setting, rate, np.random.default_rng(seed))
    subject = pd.DataFrame([setting.subject])

    def risk_holds(cox):
        limits = cox.predict_absolute_risk(subject, *setting.period).iloc[0]
        return within(limits, true_risk(setting, rate))

    def whole_band_holds(cox):
        band = cox.confidence_band(subject)[0]
        return band_holds(band, setting, lambda times: np.exp(-true_hazard(setting, rate, times)))

    verdicts = Verdicts()
    for name, options in ANALYSES.items():
        cox = verdicts.fit(
            CaseCohortCoxFitter(design, random_state=seed, **options).fit, rows, **arguments
        )
        verdicts.interval(f"{name} coefficient", coefficient_holds, cox, setting.effect)
        verdicts.interval(f"{name} risk", risk_holds, cox)
        verdicts.interval(f"{name} band", whole_band_holds, cox)
    return verdicts


def results(runs):
    return runs_in_each_setting(one_run, runs, tiny=(0, 1, 2))


def plot(runs, path=DOCS / "figures" / "realistic.png"):
    default = rates(results(runs), "Default coefficient").sort_values("held", kind="stable")
    figure = Figure(figsize=(10, 4), layout="constrained")
    place = np.arange(len(default)) + 1
    left, right = figure.subplots(1, 2)
    left.axhspan(93, 97.5, color="grey", alpha=0.2, linewidth=0)
    left.plot(place, default["held"], "kx", markersize=4, label="Defaults: coefficient")
    for target, marker in zip(("coefficient", "risk", "band"), "os^", strict=True):
        held = rates(results(runs), f"Debiased {target}")["held"].reindex(default.index)
        left.plot(place, held, marker, markersize=3, label=f"Debiased jackknife: {target}")
    left.set(xlabel="Settings, by the defaults' coverage", ylabel="Coverage of a 95% interval (%)")
    left.legend(loc="lower right")
    right.plot(default["held"], default["warned"], "ko", markersize=3)
    right.set(xlabel="Coverage of the default interval (%)", ylabel="Default fits that warn (%)")
    figure.savefig(path, dpi=100)


def summary_table(runs):
    if runs >= RUNS:  # a trial of a few runs must not replace the manual's figure
        plot(runs)
    default = rates(results(runs), "Default coefficient")
    failing = default[default["held"] < 90]
    return (
        f"{summary(results(runs))} Where the default coefficient covers under 90 ({len(failing)} "
        f"settings), {failing['warned'].mean():.0f}% of fits warn."
    )


TABLES = {
    "realistic": (summary_table, RUNS),
    "realistic-settings": (lambda runs: settings_table(results(runs)), RUNS),
}

if __name__ == "__main__":
    main(__doc__, TABLES)
