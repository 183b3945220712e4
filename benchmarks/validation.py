"""Measure the coverage of the intervals of `validate`.

The truth of each run is the mean performance, in the population, of the models that its folds
fitted. It is worked out from the true hazards of a large sample, with none of the library's
metrics.
"""

import numpy as np
import pandas as pd
from scipy.optimize import root

from benchmarks.harness import main, markdown, percent, simulate, sized
from cc_survival import CaseCohort, CaseCohortCoxFitter
from cc_survival.model_selection import CaseCohortKFold, validate
from cc_survival.model_selection.out_of_fold import fit_again

DESIGN = CaseCohort("subcohort")
HORIZON = 10
FORMULAS = {"clinical": "x", "with markers": "x + a + b + c"}
# The marker's log hazard ratio, and whether age is the time scale.
SETTINGS = {
    "No real gain": {"effect": 0.0, "by_age": False},
    "A real gain, on the age scale": {"effect": 0.5, "by_age": True},
}
GAINS = ["AUC", "concordance", "Brier score"]


def people(n, rng, effect, by_age):
    """Return covariates and hazards. On the age scale, one marker follows the age at entry."""
    X = pd.DataFrame(rng.normal(size=(n, 4)), columns=["x", "a", "b", "c"])
    entry = rng.integers(40, 46, n) * float(by_age)
    X["a"] += (entry - entry.mean()) / 4
    return X, entry, 0.007 * np.exp(0.7 * X["x"] + effect * X["a"]).to_numpy()


def share_ranked_below(risk, higher, lower):
    """Return the weight of the pairs in which a row of `higher` has the more risk, and of all."""
    order = risk.argsort()
    below = np.cumsum(lower[order], axis=0) - lower[order] / 2
    return (higher[order] * below).sum() / (higher.sum(axis=0) * lower.sum(axis=0)).sum()


def true_measures(risk, hazard):
    """Return the five measures of some predicted risks, given each person's constant hazard."""
    survival = np.exp(-np.outer(hazard, np.linspace(0, HORIZON, 6)))
    chance = 1 - survival[:, -1]
    predictor = np.column_stack([np.ones(len(risk)), np.log(-np.log1p(-risk))])

    def score(line):
        cumulative = np.exp(predictor @ line)
        fitted = -np.expm1(-cumulative)
        return predictor.T @ ((chance - fitted) * cumulative / fitted)

    return [
        share_ranked_below(risk, chance, 1 - chance),
        share_ranked_below(risk, -np.diff(survival), (survival[:, 1:] + survival[:, :-1]) / 2),
        np.mean(chance * (1 - risk) ** 2 + (1 - chance) * risk**2),
        chance.mean() / risk.mean(),
        root(score, [0.0, 1.0]).x[1],
    ]


def one_run(seed, effect, by_age):
    """Return whether each interval of the larger model covers, and then each of its gains'."""
    rng = np.random.default_rng(seed)
    roster, entry, hazard = people(2000, rng, effect, by_age)
    onset = rng.exponential(1 / hazard)
    leave = rng.uniform(6, 16, len(roster))
    roster = roster.assign(entry=entry, exit=entry + np.minimum(onset, leave), event=onset < leave)
    roster["subcohort"] = rng.random(len(roster)) < 0.2
    X, y = DESIGN.to_xy(roster, "exit", "event", "entry")
    models = {
        name: CaseCohortCoxFitter(DESIGN).fit(X, y, formula=formula)
        for name, formula in FORMULAS.items()
    }
    table = validate(models, X, y, horizon=HORIZON, n_resamples=sized(100, tiny=5), random_state=1)

    new, new_entry, new_hazard = people(sized(10_000, tiny=200), rng, effect, by_age)
    truth = np.zeros((len(models), 5))
    for training, _ in CaseCohortKFold(5, shuffle=True, random_state=1).split(X, y):
        for position, model in enumerate(models.values()):
            fitted = fit_again(model, X.iloc[training], y.iloc[training])
            survival = fitted.predict_survival_function(new, [HORIZON], new_entry).to_numpy()[0]
            truth[position] += np.divide(true_measures(1 - survival, new_hazard), 5)
    larger = table.loc["with markers"]
    true_gain = truth[1] - truth[0]
    covers = (larger["lower"] <= truth[1]) & (truth[1] <= larger["upper"])
    covers_gain = (larger["gain lower"] <= true_gain) & (true_gain <= larger["gain upper"])
    return pd.concat([covers, covers_gain[GAINS].add_prefix("gain in ")]).to_dict()


def coverage_table(runs):
    rows = {}
    for name, setting in SETTINGS.items():
        results = simulate(one_run, runs, **setting)
        for interval, covers in results.items():
            label = "Runs that warned" if interval == "warned" else interval
            rows.setdefault(label, {"Interval": label})[name] = percent(covers)
    return markdown(list(rows.values()))


TABLES = {"validate": (coverage_table, 60)}

if __name__ == "__main__":
    main(__doc__, TABLES)
