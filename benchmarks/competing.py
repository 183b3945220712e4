"""Competing events and standardised risks, in both kinds of study."""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.harness import (
    LEVEL,
    covers,
    covers_at_rows,
    each,
    main,
    percent,
    report,
    simulate,
)
from cc_survival import (
    CaseCohort,
    CaseCohortAalenJohansenFitter,
    CaseCohortCompetingRisksFitter,
)
from cc_survival.statistics import (
    attributable_fraction,
    incidence_test,
    standardized_contrast,
    standardized_risk,
)

HORIZON = 8.0  # the time of each risk
TIMES = np.linspace(1, 8, 8)  # of the band over time
VALUES = np.linspace(-1.5, 1.5, 7)  # of x, in the band over the exposure
SUBJECT = pd.DataFrame({"x": [0.5], "g": 1})
# Gauss-Hermite quadrature, for a mean over x.
NODES, MASS = np.polynomial.hermite_e.hermegauss(20)


def incidence(model, t, x, g, effect=0.5):
    """Return the first cause's true incidence."""
    ratio = np.exp(0.4 * x + effect * g)
    if model == "fine-gray":
        return 1 - (1 + 0.2 * np.expm1(-0.04 * t)) ** ratio
    first = 0.008 * ratio
    second = 0.03 * np.exp(-0.2 * x + 0.6 * effect * g)
    return first / (first + second) * -np.expm1(-(first + second) * t)


def over_x(model, t, g):
    """Return the mean incidence over x, which is standard normal and independent of g."""
    return incidence(model, np.asarray(t)[..., None], NODES, g) @ MASS / MASS.sum()


def draw(rng, model, stratified, one_cause, effect=0.5, n=4000):
    """Return a roster with about 350 events of the first cause, and its design."""
    x = rng.standard_normal(n)
    g = (rng.random(n) < 0.4).astype(int)
    uniform = rng.random(n)
    is_first_cause = uniform < incidence(model, np.inf, x, g, effect)
    ratio = np.exp(0.4 * x + effect * g)
    time = rng.exponential(size=n) / (0.008 * ratio + 0.03 * np.exp(-0.2 * x + 0.6 * effect * g))
    if model == "fine-gray":
        # The first cause comes at the time when its incidence reaches the uniform draw.
        reached = np.where(is_first_cause, uniform, 0.0)
        first_cause_time = -np.log1p(((1 - reached) ** (1 / ratio) - 1) / 0.2) / 0.04
        time = np.where(is_first_cause, first_cause_time, rng.exponential(25, n))
    end = rng.uniform(5, 14, n)
    is_high = x + rng.standard_normal(n) > 1
    sampling_stratum = is_high if stratified else np.zeros(n, dtype=bool)
    order_drawn = pd.Series(rng.random(n)).groupby(sampling_stratum).rank()
    n_drawn = np.where(sampling_stratum, 250, 350) if stratified else 600
    cause = np.where(is_first_cause, 1, 2)

    cohort = pd.DataFrame(
        {"x": x, "g": g, "time": np.minimum(time, end), "stratum": sampling_stratum}
    )
    cohort["event"] = np.where(time < end, cause, 0)
    cohort["subcohort"] = order_drawn <= n_drawn
    cohort["case"] = cohort["event"] == 1 if one_cause else cohort["event"] > 0
    cohort["x"] = cohort["x"].where(cohort["case"] | cohort["subcohort"])
    design = CaseCohort("subcohort", stratum_col="stratum", case_col="case" if one_cause else None)
    return cohort, design


def judged(name, row, truth):
    """Return the error and coverage of a row that starts with an estimate and ends with limits."""
    value, lower, upper = np.ravel(row)[[0, -2, -1]]
    return {(name, "error"): value - truth, (name, "covers"): lower <= truth <= upper}


def band_covers(band, truth):
    """Tell whether a step band holds a rising curve."""
    falling = pd.DataFrame({"lower": 1 - band["upper"], "upper": 1 - band["lower"]})
    return covers(falling, lambda t: 1 - truth(t))


def judge_standardized(fitter, cohort, model):
    """Judge the standardised risks.

    With g set, the mean is over the weighted sample. With x set, it is over the roster.
    """
    unexposed = over_x(model, HORIZON, 0)
    exposed = over_x(model, HORIZON, 1)
    by_x = 0.6 * incidence(model, HORIZON, VALUES, 0) + 0.4 * incidence(model, HORIZON, VALUES, 1)

    by_sample = standardized_risk(fitter, cohort, "g", 1, HORIZON)
    result = judged("standardised, by the sample", by_sample, exposed)
    by_roster = standardized_risk(fitter, cohort, "x", VALUES[5], HORIZON)
    result |= judged("standardised, by the roster", by_roster, by_x[5])
    for scale, truth in (("difference", exposed - unexposed), ("ratio", exposed / unexposed)):
        contrast = standardized_contrast(fitter, cohort, "g", 1, 0, HORIZON, scale=scale)
        result |= judged(f"risk {scale}", contrast[[scale, "lower", "upper"]], truth)
    fraction = attributable_fraction(fitter, cohort, "g", 0, HORIZON)
    true_fraction = 1 - unexposed / (0.6 * unexposed + 0.4 * exposed)
    result |= judged(
        "attributable fraction", fraction[["fraction", "lower", "upper"]], true_fraction
    )

    time_band = standardized_risk(fitter, cohort, "g", 1, TIMES, band="time")
    result["band over time", "covers"] = covers_at_rows(time_band, over_x(model, TIMES, 1))
    exposure_band = standardized_risk(fitter, cohort, "x", VALUES, HORIZON, band="exposure")
    result["band over the exposure", "covers"] = covers_at_rows(exposure_band, by_x)
    return result


def one_run(seed, model, stratified, one_cause):
    cohort, design = draw(np.random.default_rng(seed), model, stratified, one_cause)
    fitter = CaseCohortCompetingRisksFitter(design, model=model, random_state=seed)
    fitter.fit(cohort, "time", "event", formula="x + g")
    coefficients = fitter.summary.iloc[:, [0, 3, 4]]  # each estimate and its limits
    result = judged("coefficient of x", coefficients.loc[(1, "x")], 0.4)
    result |= judged("coefficient of g", coefficients.loc[(1, "g")], 0.5)
    risk = fitter.predict_absolute_risk(SUBJECT, 0, HORIZON)
    result |= judged("absolute risk", risk, incidence(model, HORIZON, 0.5, 1))
    band = fitter.confidence_band(SUBJECT)[0]
    result["its band", "covers"] = band_covers(band, lambda t: incidence(model, t, 0.5, 1))
    result |= judge_standardized(fitter, cohort, model)
    if model == "cause-specific":
        result |= judged("competing cause's x", coefficients.loc[(2, "x")], -0.2)
        curves = CaseCohortAalenJohansenFitter(design, random_state=seed)
        curves.fit(cohort, "time", "event", group_col="g")
        at_horizon = curves.confidence_band(times=[HORIZON], kind="pointwise")[1]
        result |= judged("Aalen-Johansen", at_horizon, over_x(model, HORIZON, 1))
        group_band = curves.confidence_band({"g": 1})[0]
        result["Aalen-Johansen band", "covers"] = band_covers(
            group_band, lambda t: over_x(model, t, 1)
        )
    return result


STUDIES = {
    "Simple, every cause": {"stratified": False, "one_cause": False},
    "Simple, first cause": {"stratified": False, "one_cause": True},
    "Stratified, every cause": {"stratified": True, "one_cause": False},
    "Stratified, first cause": {"stratified": True, "one_cause": True},
}


def coverage_table(runs, model):
    rows = {}
    for label, study in each(STUDIES.items(), tiny=[-1]):
        results = simulate(one_run, runs, model=model, **study)
        names = [key[0] for key in results if key[1] == "covers"]
        for name in names:
            entry = percent(results[name, "covers"])
            if (name, "error") in results:
                errors = results[name, "error"]
                entry += f" ({errors.mean() / errors.std():+.2f})"
            rows.setdefault(name, {"Estimate": name})[label] = entry
        rows.setdefault("warned", {"Estimate": "any warning"})[label] = percent(results["warned"])
    return report(list(rows.values()), runs, f"Bias / SD is in parentheses, ± {runs**-0.5:.2f}.")


def size_run(seed, stratified, one_cause):
    cohort, design = draw(np.random.default_rng(seed), "cause-specific", stratified, one_cause, 0.0)
    curves = CaseCohortAalenJohansenFitter(design).fit(cohort, "time", "event", group_col="g")
    return {"rejects": incidence_test(curves).p_value < LEVEL}


def size_table(runs):
    sizes = {}
    for label, study in each(STUDIES.items()):
        sizes[label] = percent(simulate(size_run, runs, **study)["rejects"])
    return report([sizes], runs)


TABLES = {
    "cause-specific": (partial(coverage_table, model="cause-specific"), 600),
    "fine-gray": (partial(coverage_table, model="fine-gray"), 600),
    "incidence-test": (size_table, 1500),
}

if __name__ == "__main__":
    main(__doc__, TABLES)
