"""A study with competing events, late entry, and covariates of each kind."""

import json

import numpy as np
import pandas as pd
import pytest

import cc_survival as cc

DESIGN = cc.CaseCohort("subcohort")


def make_cohort(n=900):
    rng = np.random.default_rng(7)
    cohort = pd.DataFrame(
        {
            "x": rng.normal(size=n),
            "dose": rng.lognormal(size=n),
            "stage": rng.integers(1, 4, n),
            "site": rng.choice(["east", "north", "west: far"], n),
            "smoker": rng.choice(["yes", "no"], n),
            "sex": rng.choice(["F", "M"], n),
            "subcohort": rng.random(n) < 0.4,
            "entry": rng.uniform(40, 45, n),
        },
        index=[f"person-{k}" for k in range(n)],
    )
    first = rng.exponential(30 * np.exp(-0.5 * cohort["x"]))
    second = rng.exponential(40 * np.exp(-0.2 * cohort["stage"]))
    cohort["time"] = np.minimum(np.minimum(first, second), rng.uniform(8, 12, n))
    cohort["cause"] = np.select([cohort["time"] == first, cohort["time"] == second], [1, 2])
    cohort["event"] = cohort["cause"] == 1
    cohort["exit"] = cohort["entry"] + cohort["time"]
    return cohort


COHORT = make_cohort()


def fit_cox(formula="x + site", duration="time", data=COHORT, **options):
    with cc.config_context(checks=False):
        return cc.CaseCohortCoxFitter(DESIGN).fit(
            data, duration, "event", formula=formula, **options
        )


def fit_competing(model, formula="x + site", duration="time", **options):
    fitter = cc.CaseCohortCompetingRisksFitter(DESIGN, model=model)
    with cc.config_context(checks=False):
        return fitter.fit(
            COHORT, duration, "cause", formula=formula, event_of_interest=2, **options
        )


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.json"


def reloaded(fitter, path, **options):
    fitter.export(path, **options)
    return cc.load_model(path)


def contents_of(path):
    return json.loads(path.read_text())
