"""Failed assays, imputation, and one subcohort for several endpoints."""

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LinearRegression

from benchmarks.harness import (
    each,
    main,
    percent,
    report,
    simulate,
    sized,
)
from cc_survival import (
    CaseCohort,
    CaseCohortCoxFitter,
    FullCohort,
    MultiplierBootstrap,
    MultiplyImputed,
    TwoPhase,
)

RATE = 0.006  # the baseline hazard
HORIZON = 8.0  # the time of the absolute risk
FORMULA = "x + g + z"
# For each share of failed assays, the log odds of failure in a young non-case that gives it.
FAILURE_LOG_ODDS = {0.1: -2.9, 0.4: -1.0}
COEF = pd.Series({"x": 0.4, "g": 0.5, "z": 0.3})
SUBJECT = pd.DataFrame({"x": [0.5], "g": 1, "z": 0.0})
TRUTH = {**COEF, "risk": -np.expm1(-RATE * HORIZON * np.exp(SUBJECT.iloc[0] @ COEF))}


def draw_cohort(rng, n=5000, subcohort=600, curved_proxy=False):
    """Return a roster with about 350 cases. x and g are expensive; z and the proxy are cheap."""
    z = rng.standard_normal(n)
    x = 0.3 * z + 0.954 * rng.standard_normal(n)
    g = (rng.random(n) < expit(-0.8 + 0.3 * z)).astype(int)
    noise = 0.6 * rng.standard_normal(n)
    cohort = pd.DataFrame({"x": x, "g": g, "z": z, "old": (z > 0.5).astype(int)})
    failure = rng.exponential(size=n) / (RATE * np.exp(cohort[COEF.index] @ COEF))
    end = rng.uniform(5, 12, n)
    return cohort.assign(
        proxy=np.exp(1.5 * (x + noise)) if curved_proxy else x + noise,
        time=np.minimum(failure, end),
        event=(failure < end).astype(int),
        subcohort=rng.permutation(n) < subcohort,
    )


def judged(name, fitter):
    """Return each estimate's error and standard error, and whether its limits hold the truth."""
    table = fitter.summary.iloc[:, [0, 2, 3, 4]].T.to_dict("list")
    table["risk"] = fitter.predict_absolute_risk(SUBJECT, 0, HORIZON).iloc[0].tolist()
    result = {}
    for key, (value, standard_error, lower, upper) in table.items():
        result[name, key] = value - TRUTH[key]
        result[name, key, "se"] = standard_error
        result[name, key, "covers"] = lower <= TRUTH[key] <= upper
    return result


def answers(name, fitter, data):
    """Fit the true model, and judge it."""
    fitter.fit(data, "time", "event", formula=FORMULA)
    return judged(name, fitter)


def cox(design, variance=None, seed=0):
    return CaseCohortCoxFitter(design, variance, random_state=seed)


def missing_run(seed, share, refits=True):
    rng = np.random.default_rng(seed)
    cohort = draw_cohort(rng)
    sampled = cohort["subcohort"] | (cohort["event"] == 1)
    # Assays fail more often in cases, and in the old; most of all in old cases.
    log_odds = (
        FAILURE_LOG_ODDS[share]
        + 0.5 * cohort["event"]
        + cohort["old"] * (0.3 + 0.6 * cohort["event"])
    )
    cohort["measured"] = sampled & (rng.random(len(cohort)) > expit(log_odds))
    cohort[["x", "g"]] = cohort[["x", "g"]].where(cohort["measured"], axis=0)
    chance = np.where(cohort["event"], 1.0, 0.12) * (1 - expit(log_odds))
    cohort["weight"] = 1 / chance
    by_model = CaseCohort("subcohort", measured_col="measured", measured_model="event * old")
    fitters = {
        "`measured_col`, by stratum": cox(
            CaseCohort("subcohort", stratum_col="old", measured_col="measured")
        ),
        "`measured_model`": cox(by_model),
        "`measured_model`, 200 refits": cox(
            by_model, MultiplierBootstrap(sized(200, tiny=20)), seed
        ),
        "`sampling_model`": cox(TwoPhase("measured", sampling_model="event * old + z")),
        "`sampling_weight_col`": cox(
            TwoPhase("measured", sampling_weight_col="weight", bernoulli=True)
        ),
        "`MultiplyImputed`": MultiplyImputed(
            cox(CaseCohort("subcohort")),
            ["x", "g"],
            predictors="old",
            n_imputations=sized(10, tiny=2),
            random_state=seed,
        ),
    }
    result = answers(
        "Complete cases",
        cox(CaseCohort("subcohort", cohort_size=len(cohort))),
        data=cohort[cohort["measured"]],
    )
    for name, fitter in fitters.items():
        if refits or "refits" not in name:
            result |= answers(name, fitter, data=cohort)
    return result


def rows_of(results, keys, **setting):
    names = dict.fromkeys(key[0] for key in results.columns if isinstance(key, tuple))
    for name in names:
        row = setting | {"Analysis": name}
        for key in keys:
            row[f"{key}: bias / SD"] = f"{results[name, key].mean() / results[name, key].std():.2f}"
            row[f"{key}: covers"] = percent(results[name, key, "covers"])
        yield row


def error_note(runs):
    return f"A bias / SD has a Monte Carlo error of {runs**-0.5:.2f}."


def missing_table(runs):
    rows = []
    for share in each((0.1, 0.4)):
        results = simulate(missing_run, runs, share=share)
        rows += rows_of(results, ["x", "g", "z", "risk"], Missing=f"{share:.0%}")
    return report(rows, runs, error_note(runs))


def repeat_table(runs):
    results = simulate(missing_run, runs, share=0.1, refits=False)
    return report(
        list(rows_of(results, ["x", "g", "z", "risk"], Missing="10%")), runs, error_note(runs)
    )


def whole_run(seed, curved_proxy):
    cohort = draw_cohort(np.random.default_rng(seed), curved_proxy=curved_proxy)
    roster = cohort.assign(x=cohort["x"].where(cohort["subcohort"] | (cohort["event"] == 1)))
    design = CaseCohort("subcohort")
    calibrated = cox(design).fit_calibrated(
        roster,
        "time",
        "event",
        impute={"x": LinearRegression()},
        formula=FORMULA,
        predictors=["proxy", "g", "z"],
    )
    imputed = MultiplyImputed(cox(FullCohort()), "x", predictors="proxy", random_state=seed)
    return (
        answers("Whole cohort", cox(FullCohort()), data=cohort)
        | answers("Weights alone", cox(design), data=roster)
        | judged("`fit_calibrated`", calibrated)
        | answers("`MultiplyImputed`", imputed, data=roster)
    )


def whole_table(runs):
    rows = []
    for curved, model in each([(False, "right"), (True, "wrong")], tiny=[1]):
        results = simulate(whole_run, runs, curved_proxy=curved)
        for row in rows_of(results, ["x", "z", "risk"], **{"Imputation model": model}):
            for key in "xgz":
                errors = results[row["Analysis"], key, "se"] / results["Whole cohort", key, "se"]
                row[f"{key}: SE / whole cohort's"] = f"{errors.mean():.2f}"
            rows.append(row)
    return report(rows, runs, error_note(runs))


def shared_run(seed, subcohort):
    rng = np.random.default_rng(seed)
    cohort = draw_cohort(rng, subcohort=subcohort)
    # The other endpoint is commoner, and depends on the same covariates.
    cohort["other"] = rng.random(len(cohort)) < expit(-2.2 + 0.6 * cohort["x"] - 0.5 * cohort["g"])
    shared = CaseCohort("subcohort", case_col=["event", "other"])
    as_members = cohort.assign(subcohort=cohort["subcohort"] | cohort["other"])
    return (
        answers("`case_col`", cox(shared), data=cohort)
        | answers("Left out", cox(CaseCohort("subcohort")), data=cohort)
        | answers("Taken as controls", cox(CaseCohort("subcohort")), data=as_members)
    )


def shared_table(runs):
    rows = []
    for size in each((300, 600)):
        results = simulate(shared_run, runs, subcohort=size)
        for row in rows_of(results, ["x", "g", "risk"], Subcohort=size):
            sds = [results[row["Analysis"], key].std() for key in ("x", "g", "risk")]
            rows.append(row | {"SDs": ", ".join(f"{sd:.4f}" for sd in sds)})
    return report(rows, runs, error_note(runs))


TABLES = {
    "missing": (missing_table, 600),
    "missing-again": (repeat_table, 1000),
    "imputed-cohort": (whole_table, 400),
    "shared": (shared_table, 1500),
}

if __name__ == "__main__":
    main(__doc__, TABLES)
