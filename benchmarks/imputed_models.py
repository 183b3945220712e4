"""Imputation under curved effects, interactions, competing causes and matched sets; its speed."""

import time
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.harness import each, main, markdown, percent, report, simulate, sized
from cc_survival import (
    CaseCohort,
    CaseCohortCompetingRisksFitter,
    CaseCohortCoxFitter,
    FullCohort,
    Jackknife,
    MultiplyImputed,
    NestedCaseControl,
    ReliabilityWarning,
)

N_IMPUTATIONS = 5
ROSTER = 3000
SUBCOHORT = 450
N_SETS = 400


def people(rng, n=ROSTER):
    """Return a cheap covariate z, and a normal marker x that has a correlation of 0.5 with it."""
    z = rng.standard_normal(n)
    return pd.DataFrame({"z": z, "x": 0.5 * z + 0.866 * rng.standard_normal(n)})


def followed(rng, roster, log_hazard, rate=0.008):
    """Return the roster with its follow-up. x is known only in the cases and a subcohort."""
    failure = rng.exponential(size=len(roster)) / (rate * np.exp(log_hazard))
    end = rng.uniform(5, 15, len(roster))
    measured = (failure < end) | (rng.permutation(len(roster)) < SUBCOHORT)
    return roster.assign(
        time=np.minimum(failure, end), event=failure < end, x=roster["x"].where(measured)
    )


def whole_cohort():
    return CaseCohortCoxFitter(FullCohort())


# Each study returns its data, its fitter, the options of `fit`, and the true coefficients.


def square(rng):
    roster = people(rng)
    roster = followed(rng, roster, roster.eval("0.3 * x + 0.25 * x**2 + 0.3 * z"))
    return roster, whole_cohort(), {"formula": "x + I(x**2) + z"}, {"I(x ** 2)": 0.25}


def interaction(rng):
    roster = people(rng)
    roster = followed(rng, roster, roster.eval("0.5 * x + 0.3 * z - 0.4 * x * z"))
    return roster, whole_cohort(), {"formula": "x * z"}, {"x:z": -0.4}


def common_outcome(rng):
    roster = people(rng)
    complete = roster["x"]
    roster = followed(rng, roster, roster.eval("x + 0.3 * z"), rate=0.1)
    roster["x"] = complete.where(rng.random(ROSTER) < 0.25)
    return roster, whole_cohort(), {"formula": "x + z"}, {"x": 1.0}


def fine_strata(rng):
    roster = people(rng)
    roster["centre"] = rng.integers(150, size=ROSTER)
    level = rng.standard_normal(150)[roster["centre"]]
    roster["x"] += 0.7 * level
    roster = followed(rng, roster, roster.eval("0.4 * x + 0.3 * z") + 0.5 * level)
    return roster, whole_cohort(), {"formula": "x + z", "strata": "centre"}, {"x": 0.4}


def competing_causes(rng):
    roster = people(rng)
    first = 0.008 * np.exp(roster.eval("0.6 * x + 0.3 * z"))
    second = 0.05 * np.exp(roster.eval("-0.7 * x"))
    complete = roster["x"]
    roster = followed(rng, roster, np.log(first + second), rate=1)
    roster["event"] *= np.where(rng.random(ROSTER) < first / (first + second), 1, 2)
    roster["x"] = complete.where((roster["event"] == 1) | (rng.random(ROSTER) < 0.2))
    fitter = CaseCohortCompetingRisksFitter(FullCohort())
    return roster, fitter, {"formula": "x + z"}, {(1, "x"): 0.6}


def matched_pairs(rng):
    """The marker is skewed, and is shared in part by a pair. It is missing for about 30%."""
    n_members = 50  # of the risk set, from which the case comes in proportion to its risk
    members = people(rng, N_SETS * n_members)
    shared = rng.standard_normal((2, N_SETS)).repeat(n_members, axis=1)
    members["z"] += 0.7 * shared[0]
    members["x"] = np.exp(0.4 * (members["x"] + 0.7 * shared[1])) / 0.5
    log_risk = members.eval("0.5 * x + 0.3 * z").to_numpy().reshape(N_SETS, n_members)
    case = np.argmax(log_risk + rng.gumbel(size=log_risk.shape), axis=1)
    chosen = np.column_stack([case, (case + 1) % n_members]) + n_members * np.c_[:N_SETS]
    pairs = members.iloc[chosen.ravel()].reset_index(drop=True)
    pairs = pairs.assign(set=pairs.index // 2, event=pairs.index % 2 == 0, time=1.0)
    pairs["x"] = pairs["x"].mask(rng.random(len(pairs)) < expit(-1.1 + 0.5 * pairs["event"]))
    fitter = CaseCohortCoxFitter(NestedCaseControl(set_col="set"))
    return pairs, fitter, {"formula": "x + z"}, {"x": 0.5}


def unnamed_square(rng):
    """The imputation model is wrong: x follows the square of z."""
    roster = people(rng)
    roster["x"] = 0.6 * (roster["z"] ** 2 - 1) + 0.5 * rng.standard_normal(ROSTER)
    roster = followed(rng, roster, roster.eval("0.4 * x + 0.3 * z"))
    return roster, whole_cohort(), {"formula": "x + z"}, {"x": 0.4}


def unnamed_size(rng):
    """It is more wrong: x follows the absolute value of z closely, and both have strong effects."""
    roster = people(rng)
    roster["x"] = 1.2 * roster["z"].abs() + 0.3 * rng.standard_normal(ROSTER)
    roster = followed(rng, roster, roster.eval("0.8 * x + 0.8 * z"), rate=0.003)
    return roster, whole_cohort(), {"formula": "x + z"}, {"x": 0.8}


def unnamed_sampling(rng):
    """The values are not missing at random: the subcohort favoured a surrogate, which is hidden."""
    roster = people(rng)
    complete = roster["x"]
    roster = followed(rng, roster, roster.eval("0.4 * x + 0.3 * z"))
    chance = np.where(complete + rng.standard_normal(ROSTER) > 1, 0.25, 0.12)
    roster["x"] = complete.where(roster["event"] | (rng.random(ROSTER) < chance))
    return roster, whole_cohort(), {"formula": "x + z"}, {"x": 0.4}


STUDIES = {
    "A square": square,
    "An interaction": interaction,
    "A common outcome": common_outcome,
    "150 baseline strata": fine_strata,
    "Competing causes": competing_causes,
    "Matched pairs": matched_pairs,
    "Wrong: x follows the square of z": unnamed_square,
    "Wrong: x follows the size of z": unnamed_size,
    "Wrong: sampled on a hidden surrogate": unnamed_sampling,
}


def model_run(seed, study):
    data, fitter, options, truth = STUDIES[study](np.random.default_rng(seed))
    imputed = MultiplyImputed(
        fitter, "x", n_imputations=sized(N_IMPUTATIONS, tiny=2), random_state=seed
    )
    imputed.fit(data, "time", "event", **options)
    ((name, value),) = truth.items()
    lower, upper = imputed.confidence_intervals_.loc[name]
    return {
        "error": imputed.params_[name] - value,
        "se": imputed.standard_errors_[name],
        "covers": lower <= value <= upper,
        "disagrees": "imputation-disagrees" in set(imputed.findings_["code"]),
    }


def models_table(runs):
    rows = []
    for study in each(STUDIES, tiny=range(len(STUDIES))):
        results = simulate(model_run, runs, study=study)
        sd = results["error"].std()
        rows.append(
            {
                "Study": study,
                "Bias / SD": f"{results['error'].mean() / sd:.2f}",
                "SE / SD": f"{np.sqrt(np.mean(results['se'] ** 2)) / sd:.2f}",
                "Covers": percent(results["covers"]),
                "Disagrees with weighting": percent(results["disagrees"]),
            }
        )
    return report(rows, runs, f"A bias / SD has a Monte Carlo error of {runs**-0.5:.2f}.")


def timed_sample(rng, n_covariates):
    """Return about 4,000 sampled rows on the age scale, in 300 baseline strata, and the design."""
    n = sized(40_000, tiny=4000)
    roster = pd.DataFrame(rng.standard_normal((n, n_covariates - 3))).add_prefix("z")
    roster["bmi"] = np.exp(3.25 + 0.05 * roster["z0"] + 0.15 * rng.standard_normal(n))
    roster["smoking"] = rng.choice(["never", "former", "current"], n)
    roster["diabetes"] = (rng.random(n) < 0.1).astype(int)
    formula = " + ".join(roster.columns)
    wait = rng.exponential(300 * np.exp(-0.4 * roster["z0"]))
    roster["age"] = rng.uniform(40, 70, n)
    roster["exit"] = roster["age"] + np.minimum(wait, 14)
    roster["event"] = wait < 14
    roster["stratum"] = roster["age"] // 5 * 100 + rng.integers(sized(50, tiny=2), size=n)
    roster["subcohort"] = rng.permutation(n) < n // 19
    rows = roster[roster["event"] | roster["subcohort"]]
    return rows, CaseCohort("subcohort", cohort_size=n), formula


def least_seconds(fitter, rows, formula, repeats):
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        with warnings.catch_warnings():  # the default is doubted here, and rightly
            warnings.simplefilter("ignore", ReliabilityWarning)
            fitter.fit(rows, "exit", "event", formula=formula, entry_col="age", strata="stratum")
        seconds.append(time.process_time() - start)
    return min(seconds)


def speed_table(repeats):
    rng = np.random.default_rng(0)
    columns = ["bmi", "smoking", "diabetes"]
    n_imputations = sized(20, tiny=2)
    analyses = {
        "Default": {},
        "Debiased jackknife": {"variance": Jackknife(), "method": "ipw-debiased"},
    }
    table = []
    for n_covariates in each((5, 20)):
        rows, design, formula = timed_sample(rng, n_covariates)
        gappy = rows.assign(
            **{name: rows[name].mask(rng.random(len(rows)) < 0.1) for name in columns}
        )
        sizes = f"{len(rows)}, {n_covariates}, {rows['stratum'].nunique()}"
        for analysis, options in each(analyses.items()):
            cox = CaseCohortCoxFitter(design, **options)
            imputed = MultiplyImputed(cox, columns, n_imputations=n_imputations, random_state=0)
            plain_seconds = n_imputations * least_seconds(cox, rows, formula, repeats)
            imputed_seconds = least_seconds(imputed, gappy, formula, repeats)
            table.append(
                {
                    "Rows, covariates, strata": sizes,
                    "Analysis": analysis,
                    "Twenty plain fits (s)": f"{plain_seconds:.2f}",
                    "Twenty imputations (s)": f"{imputed_seconds:.2f}",
                    "Ratio": f"{imputed_seconds / plain_seconds:.1f}",
                }
            )
    return f"{markdown(table)}\n\nCPU seconds, the least of {repeats} runs."


TABLES = {"imputed-models": (models_table, 200), "imputation-speed": (speed_table, 3)}

if __name__ == "__main__":
    main(__doc__, TABLES)
