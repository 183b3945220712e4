"""Coverage of the Cox fitter's bands and absolute risks, and the choice of the band's scale."""

from dataclasses import replace

import numpy as np
import pandas as pd

from benchmarks.harness import (
    covers,
    each,
    main,
    percents,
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
    """Return a fit, the baseline and a high-risk profile, and their true hazards."""
    setting = SCENARIOS[scenario]
    if scenario.startswith("Borgan"):
        cohort = simulate_borgan(**setting, random_state=seed)
        design = CaseCohort("subcohort", stratum_col="stratum")
        profiles = pd.DataFrame({"z": [0.0, 2.0]})
        hazards = cohort.attrs["baseline_hazard"] * np.exp(0.2 * profiles["z"])
    else:
        cohort = simulate_huang(**setting, random_state=seed)
        design = CaseCohort("subcohort")
        profiles = pd.DataFrame({"z1": [0.0, 0.5], "z2": [0.0, 0.5]})
        hazards = setting["baseline_hazard"] * np.exp(profiles.sum(axis=1))
    cox = CaseCohortCoxFitter(design, variance, random_state=seed)
    cox.fit(cohort, "time", "event", formula=" + ".join(profiles))
    return cox, profiles, hazards.to_numpy()


def true_survival(hazard):
    return lambda t: np.exp(-hazard * t)


def default_run(seed, scenario):
    cox, profiles, (baseline_hazard, high_hazard) = fitted(seed, scenario)
    bands = cox.confidence_band(profiles)
    risk = cox.predict_absolute_risk(profiles[1:], 0.25, 0.75)
    true_risk = -np.expm1(-high_hazard / 2)
    end = min(1.25, cox.baseline_survival_.index[-1])
    from_zero = cox.confidence_band(profiles[:1], span=(0, end))[0]
    equal_width = cox.confidence_band(profiles[:1], kind="equal-width")[0]
    return {
        "Default, baseline": covers(bands[0], true_survival(baseline_hazard)),
        "Default, high risk": covers(bands[1], true_survival(high_hazard)),
        "Span from 0": covers(from_zero, true_survival(baseline_hazard)),
        "Equal width": covers(equal_width, true_survival(baseline_hazard)),
        "Absolute risk": risk["lower"].item() <= true_risk <= risk["upper"].item(),
    }


def refit_run(seed, scenario):
    cox, profiles, hazards = fitted(seed, scenario, MultiplierBootstrap(sized(500, tiny=50)))
    band = cox.confidence_band(profiles[:1])[0]
    return {"From refits": covers(band, true_survival(hazards[0]))}


def default_table(runs):
    rows = []
    for name in each(SCENARIOS, tiny=[0, -1]):
        results = simulate(default_run, runs, scenario=name)
        results["From refits"] = simulate(refit_run, runs // 2, scenario=name)["From refits"]
        rows.append({"Scenario": name} | percents(results))
    return report(rows, runs, "Half as many for the bands from 500 refits.")


def scale_run(seed, scenario):
    cox, profiles, hazards = fitted(seed, scenario)
    subject = cox._fitted.subjects(profiles[:1])[0]
    result = {}
    for name, scale in (("Log", LOG), ("Cube root", BAND_SCALE)):
        for event in (1, 5):
            span = (subject.axis.knots[event - 1], subject.axis.supported[1])
            moved = replace(subject, axis=replace(subject.axis, supported=span))
            times = grid_over([moved], *span)
            source = cox._fitted.uncertainty.curves
            limits = survival_band(moved, source, times, span, "equal-precision", 0.05, scale)
            band = pd.DataFrame(limits, times, ["survival", "lower", "upper"])
            result[f"{name}, from event {event}"] = covers(band, true_survival(hazards[0]))
    return result


def scale_table(runs):
    rows = []
    for name in each(list(SCENARIOS)[:4]):
        results = simulate(scale_run, runs, scenario=name)
        rows.append({"Scenario": name} | percents(results))
    return report(rows, runs)


TABLES = {"cox-bands": (default_table, 2000), "band-scale": (scale_table, 600)}

if __name__ == "__main__":
    main(__doc__, TABLES)
