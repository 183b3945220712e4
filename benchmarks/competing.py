"""Competing events and standardised risks, in both kinds of study."""

from itertools import product

import numpy as np
import pandas as pd

from benchmarks.harness import (
    covers,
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

HORIZON, TIMES, VALUES = 8.0, np.linspace(1, 8, 8), np.linspace(-1.5, 1.5, 7)
SUBJECT = pd.DataFrame({"x": [0.5], "g": 1})
NODES, MASS = np.polynomial.hermite_e.hermegauss(20)


def incidence(model, t, x, g, effect=0.5):
    """Return the first cause's true incidence."""
    ratio = np.exp(0.4 * x + effect * g)
    if model == "fine-gray":
        return 1 - (1 + 0.2 * np.expm1(-0.04 * t)) ** ratio
    first, second = 0.008 * ratio, 0.03 * np.exp(-0.2 * x + 0.6 * effect * g)
    return first / (first + second) * -np.expm1(-(first + second) * t)


def over_x(model, t, g):
    """Return the mean incidence over x, which is standard normal and independent of g."""
    return incidence(model, np.asarray(t)[..., None], NODES, g) @ MASS / MASS.sum()


def draw(rng, model, stratified, one_cause, effect=0.5, n=4000):
    """Return a roster with about 350 events of the first cause, and its design."""
    x, g, luck = rng.standard_normal(n), (rng.random(n) < 0.4) * 1, rng.random(n)
    ever = incidence(model, np.inf, x, g, effect)
    first, ratio = luck < ever, np.exp(0.4 * x + effect * g)
    time = rng.exponential(size=n) / (0.008 * ratio + 0.03 * np.exp(-0.2 * x + 0.6 * effect * g))
    if model == "fine-gray":
        inverted = -np.log1p(((1 - luck * first) ** (1 / ratio) - 1) / 0.2) / 0.04
        time = np.where(first, inverted, rng.exponential(25, n))
    end, stratum = rng.uniform(5, 14, n), (x + rng.standard_normal(n) > 1) * stratified
    place = pd.Series(rng.random(n)).groupby(stratum).rank()
    cohort = pd.DataFrame({"x": x, "g": g, "time": np.minimum(time, end), "stratum": stratum})
    cohort["event"] = np.where(time < end, 2 - first, 0)
    cohort["subcohort"] = place <= (np.where(stratum, 250, 350) if stratified else 600)
    cohort["case"] = cohort["event"] == 1 if one_cause else cohort["event"] > 0
    cohort["x"] = cohort["x"].where(cohort["case"] | cohort["subcohort"])
    return cohort, CaseCohort(
        "subcohort", stratum_col="stratum", case_col="case" if one_cause else None
    )


def judged(name, row, truth):
    """Take an estimate and its limits."""
    value, lower, upper = np.ravel(row)[[0, -2, -1]]
    return {(name, "error"): value - truth, (name, "covers"): lower <= truth <= upper}


def inside(table, truth):
    return bool(((table["lower"] <= np.ravel(truth)) & (np.ravel(truth) <= table["upper"])).all())


def band_covers(band, truth):
    return covers(
        pd.DataFrame({"lower": 1 - band["upper"], "upper": 1 - band["lower"]}),
        lambda t: 1 - truth(t),
    )


def one_run(seed, model, stratified, one_cause):
    cohort, design = draw(np.random.default_rng(seed), model, stratified, one_cause)
    data, limits = (cohort, "time", "event"), ["lower", "upper"]
    fitter = CaseCohortCompetingRisksFitter(design, model=model, random_state=seed).fit(
        *data, formula="x + g"
    )
    table = fitter.summary.iloc[:, [0, 3, 4]]
    result = judged("coefficient of x", table.loc[(1, "x")], 0.4) | judged(
        "coefficient of g", table.loc[(1, "g")], 0.5
    )
    result |= judged(
        "absolute risk",
        fitter.predict_absolute_risk(SUBJECT, 0, HORIZON),
        incidence(model, HORIZON, 0.5, 1),
    )
    result["its band", "covers"] = band_covers(
        fitter.confidence_band(SUBJECT)[0], lambda t: incidence(model, t, 0.5, 1)
    )
    # With g set, the mean is over the weighted sample. With x set, it is over the roster.
    low, high = over_x(model, HORIZON, 0), over_x(model, HORIZON, 1)
    by_x = 0.6 * incidence(model, HORIZON, VALUES, 0) + 0.4 * incidence(model, HORIZON, VALUES, 1)
    of_g, of_x = (fitter, cohort, "g"), (fitter, cohort, "x")
    result |= judged("standardised, by the sample", standardized_risk(*of_g, 1, HORIZON), high)
    result |= judged(
        "standardised, by the roster", standardized_risk(*of_x, VALUES[5], HORIZON), by_x[5]
    )
    for scale, truth in (("difference", high - low), ("ratio", high / low)):
        contrast = standardized_contrast(*of_g, 1, 0, HORIZON, scale=scale)
        result |= judged(f"risk {scale}", contrast[[scale, *limits]], truth)
    fraction = attributable_fraction(*of_g, 0, HORIZON)[["fraction", *limits]]
    result |= judged("attributable fraction", fraction, 1 - low / (0.6 * low + 0.4 * high))
    result["band over time", "covers"] = inside(
        standardized_risk(*of_g, 1, TIMES, band="time"), over_x(model, TIMES, 1)
    )
    result["band over the exposure", "covers"] = inside(
        standardized_risk(*of_x, VALUES, HORIZON, band="exposure"), by_x
    )
    if model == "cause-specific":
        result |= judged("competing cause's x", table.loc[(2, "x")], -0.2)
        curves = CaseCohortAalenJohansenFitter(design, random_state=seed).fit(*data, group_col="g")
        result |= judged(
            "Aalen-Johansen", curves.confidence_band(times=[HORIZON], kind="pointwise")[1], high
        )
        result["Aalen-Johansen band", "covers"] = band_covers(
            curves.confidence_band({"g": 1})[0], lambda t: over_x(model, t, 1)
        )
    return result


STUDIES = {
    f"{sampling}, {'first cause' if one_cause else 'every cause'}": {
        "stratified": sampling == "Stratified",
        "one_cause": one_cause,
    }
    for sampling, one_cause in product(("Simple", "Stratified"), (False, True))
}


def coverage_table(model):
    def table(runs):
        rows = {}
        for label, study in each(STUDIES.items(), tiny=[-1]):
            results = simulate(one_run, runs, model=model, **study)
            for name, what in (key for key in results if key[1] == "covers"):
                entry = percent(results[name, what])
                if (name, "error") in results:
                    entry += (
                        f" ({results[name, 'error'].mean() / results[name, 'error'].std():+.2f})"
                    )
                rows.setdefault(name, {"Estimate": name})[label] = entry
            rows.setdefault("warned", {"Estimate": "any warning"})[label] = percent(
                results["warned"]
            )
        return report(
            list(rows.values()), runs, f"Bias / SD is in parentheses, ± {runs**-0.5:.2f}."
        )

    return table


def size_run(seed, stratified, one_cause):
    cohort, design = draw(np.random.default_rng(seed), "cause-specific", stratified, one_cause, 0.0)
    curves = CaseCohortAalenJohansenFitter(design).fit(cohort, "time", "event", group_col="g")
    return {"rejects": incidence_test(curves).p_value < 0.05}


def size_table(runs):
    sizes = {
        label: percent(simulate(size_run, runs, **own)["rejects"])
        for label, own in each(STUDIES.items())
    }
    return report([sizes], runs)


TABLES = {
    "cause-specific": (coverage_table("cause-specific"), 600),
    "fine-gray": (coverage_table("fine-gray"), 600),
    "incidence-test": (size_table, 1500),
}

if __name__ == "__main__":
    main(__doc__, TABLES)
