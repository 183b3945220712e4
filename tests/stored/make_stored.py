"""Store fits in the current format: python -m tests.stored.make_stored NAME.

Run it with the oldest dependencies, whose pickles the newer ones can read. It uses public names
alone, so it also runs on an earlier release.
"""

import gzip
import pickle
import sys
from pathlib import Path

import numpy as np

import cc_survival as cc
from cc_survival.datasets import simulate_ding, simulate_zhou
from tests.studies import SIMPLE, cox, kaplan_meier, sampled_rows, small_cohort, split_rows

SUBJECT = {"x": 0.5, "z": 1, "z1": 1, "z2": 0.0}


def time_for(fitter):
    return 0.3 if hasattr(fitter, "treatment") or hasattr(fitter, "degree") else 3.0


def answers(fitter):
    """Return figures that draw on the whole of a fitted state."""
    band = fitter.confidence_band(SUBJECT, [time_for(fitter)], kind="pointwise")
    parts = [band, fitter.standard_errors_.iloc[-2:], fitter.design_summary_.astype(float)]
    return np.concatenate([np.ravel(part) for part in parts]).tolist()


def full_answers(fitter):
    """Return `answers`, the summary, the whole curve and the default band."""
    table = fitter.summary.select_dtypes(float) if hasattr(fitter, "summary") else []
    parts = [table, fitter.predict_survival_function(SUBJECT), fitter.confidence_band(SUBJECT)]
    return answers(fitter) + np.concatenate([np.ravel(part) for part in parts]).tolist()


def fits():
    cohort = small_cohort(n=120, seed=1)
    refits = cc.MultiplierBootstrap(10)
    tied = small_cohort(n=120, seed=2, tied=True)
    measured = tied.assign(measured=tied.index.isin(sampled_rows(tied).index), w=tied["x"] ** 2 + 1)
    two_phase = cc.TwoPhase("measured", stratum_col=["event", "stratum"])
    known = cc.CaseCohort("subcohort", sampling_fraction=0.4, bernoulli=True)
    by_person = {"id_col": "id", "entry_col": "entry"}
    jackknifed = []
    if hasattr(cc, "Jackknife"):  # the first release has none
        jackknifed.append(cox(tied, variance=cc.Jackknife(), method="ipw-debiased"))
    return [
        *jackknifed,
        cox(measured, two_phase, cc.Robust(), fit={"weights_col": "w"}),
        cox(tied.assign(family=tied.index // 2), known, fit={"cluster_col": "family"}),
        cox(split_rows(tied), method="barlow", fit=by_person),
        cox(tied.assign(x=tied["x"] + 90 * tied["z"]), fit={"formula": "x", "strata": "z"}),
        cc.CaseCohortCoxFitter(cc.FullCohort(), random_state=0).fit(
            *cc.FullCohort().to_xy(tied[["time", "event", "x"]], "time", "event")
        ),
        kaplan_meier(sampled_rows(tied), cc.CaseCohort("subcohort", sampling_fraction=0.4)),
        cc.CaseCohortIntervalCoxFitter(SIMPLE, cc.Linearization(), random_state=0).fit(
            simulate_zhou(200, random_state=0), "lower", "upper"
        ),
        cox(cohort, fit={"formula": "bs(x, df=3) + C(z)", "entry_col": "entry"}),
        cox(cohort, SIMPLE, cc.WacholderBootstrap(10), method="prentice", penalizer=0.01),
        cox(cohort, variance=refits, method="borgan-3", time_varying_weights=True),
        cox(cohort, cc.CaseCohort("subcohort", calibrate_to=["x"]), cc.Asymptotic()),
        kaplan_meier(cohort, variance=cc.HybridBootstrap(10)),
        cc.CaseCohortIntervalCoxFitter(SIMPLE, refits, degree=3, random_state=0).fit(
            simulate_zhou(200, random_state=0), "lower", "upper"
        ),
        cc.CaseCohortAcceleratedHazardsFitter(SIMPLE, treatment="z1", random_state=0).fit(
            simulate_ding(2500, 300, random_state=1), "time", "event"
        ),
    ]


def store(name, fits_and_answers):
    stored = gzip.compress(pickle.dumps(fits_and_answers))
    with Path(__file__).with_name(f"{name}.pickle.gz").open("xb") as file:
        file.write(stored)


if __name__ == "__main__":
    store(sys.argv[1], [(fitter, full_answers(fitter)) for fitter in fits()])
