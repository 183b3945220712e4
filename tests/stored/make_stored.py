"""Store fits in the current format: python -m tests.stored.make_stored.

Run it with the oldest dependencies, whose pickles the newer ones can read.
"""

import gzip
import pickle
from pathlib import Path

import numpy as np

import cc_survival as cc
from cc_survival.datasets import simulate_ding, simulate_zhou
from cc_survival.fitters.base import STORAGE_FORMAT
from tests.studies import SIMPLE, cox, kaplan_meier, small_cohort


def answers(fitter):
    """Return figures that draw on the whole of a fitted state."""
    subject = {"x": 0.5, "z": 1, "z1": 1, "z2": 0.0}
    time = 0.3 if hasattr(fitter, "treatment") or hasattr(fitter, "degree") else 3.0
    band = fitter.confidence_band(subject, [time], kind="pointwise")
    parts = [band, fitter.standard_errors_.iloc[-2:], fitter.design_summary_.astype(float)]
    return np.concatenate([np.ravel(part) for part in parts]).tolist()


def fits():
    cohort, refits = small_cohort(n=120, seed=1), cc.MultiplierBootstrap(10)
    return [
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


if __name__ == "__main__":
    stored = pickle.dumps([(fitter, answers(fitter)) for fitter in fits()])
    with Path(__file__).with_name(f"format_{STORAGE_FORMAT}.pickle.gz").open("xb") as file:
        file.write(gzip.compress(stored))
