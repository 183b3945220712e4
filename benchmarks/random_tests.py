"""The size of the tests of a Cox model's assumptions, in the random studies."""

import numpy as np

from benchmarks.harness import main
from benchmarks.random_studies import simulate_study
from benchmarks.verdicts import Verdicts, tables
from cc_survival import CaseCohortCoxFitter, Jackknife


def one_run(seed, setting, rate):
    rows, design, arguments = simulate_study(setting, rate, np.random.default_rng(seed))
    cox = CaseCohortCoxFitter(design, Jackknife(), method="ipw-debiased")
    verdicts = Verdicts()

    trends = verdicts.fit(lambda: cox.fit(rows, **arguments).proportional_hazard_test()["p"])
    verdicts.test("Exposure's trend", lambda: trends["x"])
    verdicts.test("Global trend", lambda: trends["GLOBAL"])

    # An exposure with few values has no spline, so the cheap covariate takes its place.
    dose = "x" if setting.exposure in ("normal", "skewed", "very skewed") else "z0"
    arguments["formula"] = arguments["formula"].replace(dose, f"rcs({dose}, 5)")
    verdicts.fit(cox.fit, rows, **arguments)
    verdicts.test("Non-linearity", lambda: cox.dose_response_test(dose).loc["non-linearity", "p"])
    return verdicts


TABLES = tables("random-tests", one_run)

if __name__ == "__main__":
    main(__doc__, TABLES)
