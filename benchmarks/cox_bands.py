"""Coverage of the Cox fitter's bands and absolute risks, and the choice of the band's scale."""

from dataclasses import replace

import numpy as np
import pandas as pd

from benchmarks.harness import (
    covers,
    each,
    main,
    percent,
    report,
    simulate,
    sized,
)
from cc_survival import CaseCohort, CaseCohortCoxFitter, MultiplierBootstrap
from cc_survival.datasets import simulate_borgan, simulate_huang
from cc_survival.fits.bands import BAND_SCALE, grid_over, survival_band
from cc_survival.fits.estimates import LOG

SCENARIOS = {
    "Huang: 90% censored, subcohort 200": {"subcohort_size": 200, "baseline_hazard": 0.08},
    "Huang: 90% censored, subcohort 100": {"subcohort_size": 100, "baseline_hazard": 0.08},
    "Huang: 50% censored, subcohort 200": {"subcohort_size": 200, "baseline_hazard": 1.0},
    "Borgan: stratified, mean 2": {"mean": 2.0},
    "Borgan: stratified, mean 4, SD 2": {"mean": 4.0, "sd": 2.0},
}


def fitted(seed, scenario, variance=None):
    """Return a fit, two profiles, and their true hazards."""
    setting = SCENARIOS[scenario]
    if "mean" in setting:
        cohort, design = (
            simulate_borgan(**setting, random_state=seed),
            CaseCohort("subcohort", stratum_col="stratum"),
        )
        profiles = pd.DataFrame({"z": [0.0, 2.0]})
        hazards = cohort.attrs["baseline_hazard"] * np.exp(0.2 * profiles["z"])
    else:
        cohort, design = simulate_huang(**setting, random_state=seed), CaseCohort("subcohort")
        profiles = pd.DataFrame({"z1": [0.0, 0.5], "z2": [0.0, 0.5]})
        hazards = setting["baseline_hazard"] * np.exp(profiles.sum(axis=1))
    cox = CaseCohortCoxFitter(design, variance, random_state=seed)
    return (
        cox.fit(cohort, "time", "event", formula=" + ".join(profiles)),
        profiles,
        hazards.to_numpy(),
    )


def default_run(seed, scenario):
    cox, profiles, hazards = fitted(seed, scenario)
    band, risk = cox.confidence_band(profiles), cox.predict_absolute_risk(profiles[1:], 0.25, 0.75)
    from_zero = cox.confidence_band(
        profiles[:1], span=(0, min(1.25, cox.baseline_survival_.index[-1]))
    )
    equal = cox.confidence_band(profiles[:1], kind="equal-width")

    def truth(k):
        return lambda t: np.exp(-hazards[k] * t)

    return {
        "Default, baseline": covers(band[0], truth(0)),
        "Default, high risk": covers(band[1], truth(1)),
        "Span from 0": covers(from_zero[0], truth(0)),
        "Equal width": covers(equal[0], truth(0)),
        "Absolute risk": risk["lower"].item() <= -np.expm1(-hazards[1] / 2) <= risk["upper"].item(),
    }


def refit_run(seed, scenario):
    cox, profiles, hazards = fitted(seed, scenario, MultiplierBootstrap(sized(500, tiny=50)))
    return {
        "From refits": covers(
            cox.confidence_band(profiles[:1])[0], lambda t: np.exp(-hazards[0] * t)
        )
    }


def default_table(runs):
    rows = []
    for name in each(SCENARIOS, tiny=[0, -1]):
        results = simulate(default_run, runs, scenario=name)
        results["From refits"] = simulate(refit_run, runs // 2, scenario=name)["From refits"]
        rows.append({"Scenario": name} | results.drop(columns="warned").apply(percent).to_dict())
    return report(rows, runs, "Half as many for the bands from 500 refits.")


def scale_run(seed, scenario):
    cox, profiles, hazards = fitted(seed, scenario)
    subject, result = cox._fitted.subjects(profiles[:1])[0], {}
    for name, scale in (("Log", LOG), ("Cube root", BAND_SCALE)):
        for event in (1, 5):
            span = (subject.axis.knots[event - 1], subject.axis.supported[1])
            moved = replace(subject, axis=replace(subject.axis, supported=span))
            times, source = grid_over([moved], *span), cox._fitted.uncertainty.curves
            band = survival_band(moved, source, times, span, "equal-precision", 0.05, scale)
            band = pd.DataFrame(band, times, ["survival", "lower", "upper"])
            result[f"{name}, from event {event}"] = covers(band, lambda t: np.exp(-hazards[0] * t))
    return result


def scale_table(runs):
    rows = [
        {"Scenario": name}
        | simulate(scale_run, runs, scenario=name).drop(columns="warned").apply(percent).to_dict()
        for name in each(list(SCENARIOS)[:4])
    ]
    return report(rows, runs)


TABLES = {"cox-bands": (default_table, 2000), "band-scale": (scale_table, 600)}

if __name__ == "__main__":
    main(__doc__, TABLES)
