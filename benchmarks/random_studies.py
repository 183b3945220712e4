"""A space of case-cohort studies like real ones, with their true coefficients and curves."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import log_ndtr, ndtri

from benchmarks.harness import is_tiny, sized
from cc_survival import CaseCohort, TwoPhase

# Each makes the exposure from a standard normal, so that it can be correlated with other things.
EXPOSURES = {
    "normal": lambda u: u,
    "skewed": lambda u: (np.exp(0.4 * u) - 1.083) / 0.451,
    "very skewed": lambda u: (np.exp(0.7 * u) - 1.278) / 1.016,
    "binary": lambda u: (u > ndtri(0.7)).astype(float),
    "rare": lambda u: (u > ndtri(0.96)).astype(float),
}
LARGEST_EFFECT = {"normal": 0.8, "skewed": 0.5, "very skewed": 0.4, "binary": 1.0, "rare": 1.2}
LARGEST_COHORT = 40_000  # bounds the time that one run takes
FAMILY_SIZE = 4  # in the design with clusters
DESIGNS = ("simple", "stratified", "Bernoulli", "subsampled cases", "clusters")
# The steps in which time is recorded, as a share of the usual follow-up.
TIES = {"none": 0.0, "light": 0.01, "heavy": 0.1}


@dataclass(frozen=True)
class Setting:
    """One study: its sizes (`strata` counts baseline strata), and its kinds of data and design.

    The seeds depend on this class's name and fields, through its repr.
    """

    subcohort: int
    events: int
    cohort: int
    covariates: int
    strata: int
    age_scale: bool
    ties: str
    exposure: str
    effect: float
    design: str

    @property
    def period(self):
        """The period of the absolute risk."""
        return (55.0, 70.0) if self.age_scale else (0.0, 8.0)

    @property
    def subject(self):
        """An exposed person of the largest baseline stratum."""
        return {"x": 1.0, "centre": 0} | {f"z{j}": 0.0 for j in range(self.covariates - 1)}

    @property
    def other_effects(self):
        return np.append(0.5, np.full(24, 0.1))[: self.covariates - 1]

    def clock(self, times):
        """Return the baseline's cumulative hazard, up to a factor."""
        return (times / 70) ** 6 - (40 / 70) ** 6 if self.age_scale else times / 10

    def time_at(self, clock):
        return 70 * (clock + (40 / 70) ** 6) ** (1 / 6) if self.age_scale else clock * 10


def draw_settings(seed, n_settings):
    """Draw sizes log-uniformly. Designs, exposures, ties and time scales come equally often."""
    rng = np.random.default_rng(seed)

    def sizes(low, high):
        places = (rng.permutation(n_settings) + rng.random(n_settings)) / n_settings
        return np.floor(low * ((high + 1) / low) ** places).astype(int).tolist()

    def kinds(options):
        return [list(options)[k % len(options)] for k in rng.permutation(n_settings)]

    subcohorts = sizes(60, 2000)
    events = sizes(40, 2000)
    exposures = kinds(EXPOSURES)
    multiples = sizes(8, 40)
    cohorts = [
        min(max(subcohort, n_events) * multiple, LARGEST_COHORT)
        for subcohort, n_events, multiple in zip(subcohorts, events, multiples, strict=True)
    ]
    effects = [round(rng.uniform(0, LARGEST_EFFECT[name]), 2) for name in exposures]
    columns = (
        subcohorts,
        events,
        cohorts,
        sizes(1, 25),
        sizes(1, 30),
        kinds([False, True]),
        kinds(TIES),
        exposures,
        effects,
        kinds(DESIGNS),
    )
    return [Setting(*row) for row in zip(*columns, strict=True)]


def _cohort(setting, rng, n):
    """Return everyone's exposure and follow-up, relative risk, and hazard at failure."""

    def normal():  # in families, with a correlation of one half
        if setting.design != "clusters":
            return rng.standard_normal(n)
        personal = rng.standard_normal(n)
        familial = rng.standard_normal(math.ceil(n / FAMILY_SIZE)).repeat(FAMILY_SIZE)[:n]
        return (personal + familial) / 2**0.5

    latent = normal()
    step = 10 * TIES[setting.ties]
    shares = 1 / np.arange(1, setting.strata + 1)
    people = {
        "x": EXPOSURES[setting.exposure](latent),
        "surrogate": (latent + 0.7 * rng.standard_normal(n) > 1).astype(int),
        "others": 0.3 * latent + 0.954 * rng.standard_normal(n),
        "centre": (shares.cumsum() / shares.sum()).searchsorted(rng.random(n)),
        "entry": rng.uniform(40, 70, n) if setting.age_scale else np.zeros(n),
    }
    people["end"] = people["entry"] + rng.uniform(5, 15, n)
    if step:
        people["entry"] = np.floor(people["entry"] / step) * step
        people["end"] = np.ceil(people["end"] / step) * step
    effects = (
        setting.effect * people["x"] + np.linalg.norm(setting.other_effects) * people["others"]
    )
    relative_risk = np.exp(effects + 0.3 * np.sin(people["centre"]))
    return people, relative_risk, -log_ndtr(normal())


def baseline_rate(setting):
    """Return the factor on the clock that gives the wanted events: twice that, if half are used."""
    people, risk, _ = _cohort(setting, np.random.default_rng(0), sized(200_000, tiny=5000))
    exposure = risk * (setting.clock(people["end"]) - setting.clock(people["entry"]))
    n_events = 2 * setting.events if setting.design == "subsampled cases" else setting.events
    share = n_events / setting.cohort
    return brentq(lambda rate: -np.expm1(-rate * exposure).mean() - share, 0, 100)


def _draw(rng, cell, sizes):
    chosen = np.zeros(len(cell), dtype=bool)
    for code, size in enumerate(sizes):
        people = np.flatnonzero(cell == code)
        chosen[rng.choice(people, min(size, len(people)), replace=False)] = True
    return chosen


def _sample(setting, rng, surrogate, event):
    """Return who is drawn, who is measured, and the design."""
    n = setting.cohort
    m = setting.subcohort
    if setting.design == "subsampled cases":
        drawn = _draw(rng, event, [m, setting.events])
        sizes = dict(enumerate(np.bincount(event).tolist()))
        return drawn, drawn, TwoPhase("drawn", stratum_col="event", cohort_size=sizes)
    if setting.design == "simple":
        drawn = _draw(rng, np.zeros(n), [m])
        design = CaseCohort("drawn", cohort_size=n)
    elif setting.design == "stratified":
        drawn = _draw(rng, surrogate, [m - m // 2, m // 2])
        sizes = dict(enumerate(np.bincount(surrogate).tolist()))
        design = CaseCohort("drawn", stratum_col="surrogate", cohort_size=sizes)
    else:
        drawn = rng.random(n) < m / n
        design = CaseCohort("drawn", bernoulli=True, sampling_fraction=m / n)
    return drawn, drawn | (event == 1), design


def simulate_study(setting, rate, rng):
    """Return the sampled rows, their design, and the arguments of `fit`."""
    people, risk, hazard_at_failure = _cohort(setting, rng, setting.cohort)
    failure = setting.time_at(setting.clock(people["entry"]) + hazard_at_failure / (rate * risk))
    end = people.pop("end")
    step = 10 * TIES[setting.ties]
    event = (failure <= end).astype(int)
    recorded_failure = np.ceil(failure / step) * step if step else failure
    time = np.minimum(recorded_failure, end)
    drawn, measured, design = _sample(setting, rng, people["surrogate"], event)
    people |= {
        "time": time,
        "event": event,
        "drawn": drawn,
        "family": np.arange(len(time)) // FAMILY_SIZE,
    }
    rows = {name: values[measured] for name, values in people.items()}
    # Only one combination of the other covariates matters, so the rest is drawn for the sampled.
    others = rows.pop("others")
    effects = setting.other_effects
    if len(effects):
        direction = effects / np.linalg.norm(effects)
        Z = rng.standard_normal((len(others), len(effects)))
        Z += np.outer(others - Z @ direction, direction)
        rows |= {f"z{j}": values for j, values in enumerate(Z.T)}
    arguments = {
        "duration_col": "time",
        "event_col": "event",
        "entry_col": "entry" if setting.age_scale else None,
        "formula": " + ".join(name for name in setting.subject if name != "centre"),
        "strata": "centre" if setting.strata > 1 else None,
        "cluster_col": "family" if setting.design == "clusters" else None,
    }
    return pd.DataFrame(rows), design, arguments


def true_hazard(setting, rate, times):
    """Return the cumulative hazard of the setting's subject."""
    return rate * np.exp(setting.effect) * setting.clock(np.asarray(times))


def omics_study():
    """Return `simulate_study`'s result for 4,000 rows, with many covariates and baseline strata."""
    setting = Setting(2150, 2000, 40_000, 20, 20, True, "light", "normal", 0.3, "simple")
    if is_tiny():
        setting = replace(setting, subcohort=300, events=200, cohort=4000, covariates=3, strata=2)
    return simulate_study(setting, baseline_rate(setting), np.random.default_rng(0))
