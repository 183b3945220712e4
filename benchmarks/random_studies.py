"""A space of sampled cohorts like real ones, with their true coefficients and curves.

People are born into a population at age 40, or at time 0, and those who are still free of any event
at their time of entry make the cohort. A standard normal *latent* value gives each person's
exposure, and may also follow their entry and the length of their follow-up.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, lru_cache

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import log_ndtr, ndtr, ndtri

from benchmarks.harness import is_tiny, sized
from cc_survival import CaseCohort, TwoPhase

# Each makes the exposure from the latent value. Those that are not binary have an SD of 1.
EXPOSURES = {
    "normal": lambda u: u,
    "skewed": lambda u: (np.exp(0.4 * u) - 1.083) / 0.451,
    "very skewed": lambda u: (np.exp(0.7 * u) - 1.278) / 1.016,
    "zeros": lambda u: np.maximum(u, 0.0) / 0.584,
    "binary": lambda u: (u > ndtri(0.7)).astype(float),
    "rare": lambda u: (u > ndtri(0.96)).astype(float),
}
LARGEST_EFFECT = {
    "normal": 0.8,
    "skewed": 0.7,
    "very skewed": 0.5,
    "zeros": 0.7,
    "binary": 1.0,
    "rare": 1.2,
}
# The shares of the groups that a binary exposure makes, and those that the others are cut into.
BINARY_GROUPS = {"binary": (0.7, 0.3), "rare": (0.96, 0.04)}
GROUPS = ((0.5, 0.5), (0.4, 0.3, 0.1, 0.1, 0.1), (0.95, 0.05), (0.25, 0.25, 0.25, 0.25))
LARGEST_COHORT = 40_000  # bounds the time that one run takes
FAMILY_SIZE = 4  # in the design with clusters
DESIGNS = ("simple", "stratified", "surrogate strata", "Bernoulli", "subsampled cases", "clusters")
# The steps in which time is recorded, as a share of the usual follow-up.
TIES = {"none": 0.0, "light": 0.01, "heavy": 0.1}
# The latent value's correlation with the age at entry, and with the length of follow-up.
ENTRY_LINKS = (0.0, 0.2, 0.6, -0.4)
FOLLOW_UP_LINKS = (0.0, 0.0, 0.3, -0.5)
# Its correlation with the cheap covariate z0, and that covariate's log hazard ratio.
CHEAP_LINK = 0.3
CHEAP_EFFECT = 0.5
OTHER_EFFECT = 0.1  # of each further covariate


@dataclass(frozen=True)
class Setting:
    """One study: its sizes (`strata` counts baseline strata), and its kinds of data and design.

    `competing` names the model that a second cause makes true, if there is one. The seeds depend on
    this class's name and fields, through its repr.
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
    entry_link: float = 0.0
    follow_up_link: float = 0.0
    groups: tuple[float, ...] = GROUPS[0]
    cheap_link: float = CHEAP_LINK
    competing: str | None = None

    @property
    def period(self):
        """The period of the absolute risk."""
        return (55.0, 70.0) if self.age_scale else (0.0, 8.0)

    @property
    def subject(self):
        """An exposed person of the largest baseline stratum."""
        return {"x": 1.0, "centre": 0} | {f"z{j}": 0.0 for j in range(self.covariates - 1)}

    @property
    def competing_rate(self):
        """The second cause's factor on the clock. It takes about 15% of a cohort."""
        return 0.3 if self.age_scale else 0.15

    @property
    def observation_is_dependent(self):
        return bool(self.entry_link or self.follow_up_link)

    def clock(self, times):
        """Return the baseline's cumulative hazard, up to a factor."""
        return (times / 70) ** 6 - (40 / 70) ** 6 if self.age_scale else times / 10

    def time_at(self, clock):
        return 70 * (clock + (40 / 70) ** 6) ** (1 / 6) if self.age_scale else clock * 10

    def without_effect(self):
        """Return the setting in which the exposure's groups have the same risk."""
        return replace(self, effect=0.0, cheap_link=0.0)

    def describe(self):
        """Return the cells that say what the setting is, for a table."""
        study = [self.design, f"{self.exposure} {self.effect}"]
        if self.ties != "none":
            study.append(f"{self.ties} ties")
        if self.age_scale:
            study.append(f"age {self.entry_link:g}")
        if self.follow_up_link:
            study.append(f"follow-up {self.follow_up_link:g}")
        sizes = f"{self.subcohort}, {self.events}, {self.covariates}, {self.strata}"
        return {"Subcohort, events, covariates, strata": sizes, "Study": "; ".join(study)}


def draw_settings(seed, n_settings):
    """Draw sizes log-uniformly. The kinds of each other feature come equally often."""
    rng = np.random.default_rng(seed)

    def sizes(low, high):
        places = (rng.permutation(n_settings) + rng.random(n_settings)) / n_settings
        return np.floor(low * ((high + 1) / low) ** places).astype(int).tolist()

    def kinds(options):
        return [list(options)[k % len(options)] for k in rng.permutation(n_settings)]

    drawn = pd.DataFrame(
        {
            "subcohort": sizes(60, 2000),
            "events": sizes(40, 2000),
            "multiple": sizes(8, 40),
            "covariates": sizes(2, 25),
            "strata": sizes(1, 30),
            "age_scale": kinds([False, True]),
            "ties": kinds(TIES),
            "exposure": kinds(EXPOSURES),
            "strength": np.sqrt(rng.random(n_settings)),  # strong effects are the commoner
            "design": kinds(DESIGNS),
            "entry_link": kinds(ENTRY_LINKS),
            "follow_up_link": kinds(FOLLOW_UP_LINKS),
            "groups": kinds(GROUPS),
        }
    )
    settings = []
    for row in drawn.to_dict("records"):
        cohort = max(row["subcohort"], row["events"]) * row.pop("multiple")
        effect = round(row.pop("strength") * LARGEST_EFFECT[row["exposure"]], 2)
        row["entry_link"] = row["entry_link"] if row["age_scale"] else 0.0
        row["groups"] = BINARY_GROUPS.get(row["exposure"], row["groups"])
        settings.append(Setting(cohort=min(cohort, LARGEST_COHORT), effect=effect, **row))
    return settings


def population(setting, rng, n):
    """Return some people's covariates, entry, end of follow-up, and relative ``risk``.

    Their event comes when their cumulative hazard reaches ``hazard_at_failure``.
    """

    def normal():  # in families, with a correlation of one half
        if setting.design != "clusters":
            return rng.standard_normal(n)
        personal = rng.standard_normal(n)
        familial = rng.standard_normal(math.ceil(n / FAMILY_SIZE)).repeat(FAMILY_SIZE)[:n]
        return (personal + familial) / 2**0.5

    def linked(correlation):
        return correlation * latent + np.sqrt(1 - correlation**2) * rng.standard_normal(n)

    latent = normal()
    x = EXPOSURES[setting.exposure](latent)
    group = ndtri(np.cumsum(setting.groups)[:-1]).searchsorted(latent)
    if setting.design == "surrogate strata":  # a test for the last group, which misses a quarter
        is_last = group == len(setting.groups) - 1
        surrogate = rng.random(n) < np.where(is_last, 0.75, 0.03)
    else:
        surrogate = linked(0.82) > 0.82
    shares = 1 / np.arange(1, setting.strata + 1)
    entry = 40 + 30 * ndtr(linked(setting.entry_link)) if setting.age_scale else np.zeros(n)
    people = {
        "x": x,
        "latent": latent,
        "group": group,
        "surrogate": surrogate.astype(int),
        "z0": linked(setting.cheap_link),
        "others": rng.standard_normal(n),
        "centre": (shares.cumsum() / shares.sum()).searchsorted(rng.random(n)),
        "family": np.arange(n) // FAMILY_SIZE,
        "entry": entry,
        "end": entry + 5 + 10 * ndtr(linked(setting.follow_up_link)),
        "hazard_at_failure": -log_ndtr(normal()),
    }
    step = 10 * TIES[setting.ties]
    if step:
        people["entry"] = np.floor(people["entry"] / step) * step
        people["end"] = np.ceil(people["end"] / step) * step
    effects = setting.effect * x + CHEAP_EFFECT * people["z0"]
    effects += OTHER_EFFECT * np.sqrt(setting.covariates - 2) * people["others"]
    return people | {"risk": np.exp(effects + 0.3 * np.sin(people["centre"]))}


@lru_cache(maxsize=2)
def large_population(setting):
    """Return a population that is large enough to give a setting's true values."""
    return population(setting, np.random.default_rng(0), sized(400_000, tiny=5000))


def baseline_rate(setting):
    """Return the factor on the clock that gives the wanted events: twice that, if half are used."""
    people = population(setting, np.random.default_rng(0), sized(100_000, tiny=5000))
    at_entry, at_end = (people["risk"] * setting.clock(people[name]) for name in ("entry", "end"))
    n_events = 2 * setting.events if setting.design == "subsampled cases" else setting.events

    def excess(rate):
        share = np.mean(np.exp(-rate * at_entry) - np.exp(-rate * at_end))
        return share - n_events / setting.cohort

    return round(brentq(excess, 0, 1.0), 6)


def simulate_cohort(setting, rate, rng):
    """Return the columns of a cohort. Its ``event`` is 1, or 2 for a competing cause."""
    people = population(setting, rng, setting.cohort)
    failure = setting.time_at(people.pop("hazard_at_failure") / (rate * people["risk"]))
    cause = np.ones(setting.cohort, dtype=int)
    if setting.competing is not None:
        other = setting.time_at(rng.exponential(1 / setting.competing_rate, setting.cohort))
        # Under Fine and Gray's model, only those who would never have the first have the second.
        latest = people["end"].max() if setting.competing == "fine-gray" else other
        cause[failure > latest] = 2
        failure = np.where(cause == 1, failure, other)
    step = 10 * TIES[setting.ties]
    recorded = np.ceil(failure / step) * step if step else failure
    end = people.pop("end")
    people |= {"time": np.minimum(recorded, end), "event": cause * (failure <= end)}
    people["case"] = people["event"] == 1
    enters = failure > people["entry"]
    return {name: values[enters] for name, values in people.items()}


def _draw(rng, cell, sizes):
    chosen = np.zeros(len(cell), dtype=bool)
    for code, size in enumerate(sizes):
        people = np.flatnonzero(cell == code)
        chosen[rng.choice(people, min(size, len(people)), replace=False)] = True
    return chosen


def draw_sample(setting, cohort, rng):
    """Return who is drawn, who is measured, and the design."""
    case = cohort["case"]
    n = len(case)
    m = setting.subcohort
    if setting.design == "subsampled cases":
        drawn = _draw(rng, case, [m, setting.events])
        sizes = {False: int((~case).sum()), True: int(case.sum())}
        return drawn, drawn, TwoPhase("drawn", stratum_col="case", cohort_size=sizes)
    options = {"case_col": "case"} if setting.competing else {}
    if setting.design == "simple":
        drawn = _draw(rng, np.zeros(n), [m])
        options["cohort_size"] = n
    elif setting.design in ("stratified", "surrogate strata"):
        surrogate = cohort["surrogate"]
        drawn = _draw(rng, surrogate, [m - m // 2, m // 2])
        options["stratum_col"] = "surrogate"
        options["cohort_size"] = dict(enumerate(np.bincount(surrogate).tolist()))
    else:
        drawn = rng.random(n) < m / n
        options["bernoulli"] = True
        if setting.design == "Bernoulli":  # with clusters, the roster gives the fraction
            options["sampling_fraction"] = m / n
    return drawn, drawn | case, CaseCohort("drawn", **options)


def with_covariates(setting, cohort, chosen, rng):
    """Return the rows of the `chosen` people, with the covariates that only they need."""
    rows = {name: values[chosen] for name, values in cohort.items()}
    # Only one combination of the further covariates matters, so the rest is drawn now.
    others = rows.pop("others")
    n_further = setting.covariates - 2
    if n_further:
        direction = np.full(n_further, n_further**-0.5)
        Z = rng.standard_normal((len(others), n_further))
        Z += np.outer(others - Z @ direction, direction)
        rows |= {f"z{j + 1}": values for j, values in enumerate(Z.T)}
    return pd.DataFrame(rows, index=np.flatnonzero(chosen))


def fit_arguments(setting):
    """Return the arguments of a regression's `fit`."""
    return {
        "duration_col": "time",
        "event_col": "event",
        "entry_col": "entry" if setting.age_scale else None,
        "formula": " + ".join(name for name in setting.subject if name != "centre"),
        "strata": "centre" if setting.strata > 1 else None,
        "cluster_col": "family" if setting.design == "clusters" else None,
    }


def simulate_study(setting, rate, rng):
    """Return the sampled rows (with clusters, the roster), the design, and `fit`'s arguments."""
    cohort = simulate_cohort(setting, rate, rng)
    cohort["drawn"], measured, design = draw_sample(setting, cohort, rng)
    rows = with_covariates(setting, cohort, measured, rng)
    if setting.design == "clusters":
        known = ("time", "event", "case", "entry", "family", "drawn")
        roster = pd.DataFrame({name: cohort[name] for name in known})
        rows = roster.join(rows.drop(columns=list(known)))
    return rows, design, fit_arguments(setting)


def true_hazard(setting, rate, times):
    """Return the cumulative hazard of the setting's subject."""
    return rate * np.exp(setting.effect) * setting.clock(np.asarray(times))


def true_risk(setting, rate):
    """Return that subject's risk over the setting's period, if there is one cause."""
    return -np.expm1(-np.diff(true_hazard(setting, rate, setting.period))[0])


@cache
def true_survival(setting, rate, group=None, of_entrants=False):
    """Return the survival of the population, or of one of its groups, as a function of time.

    With `of_entrants`, it is the mean over those who would enter the cohort.
    """
    people = large_population(setting)
    member = slice(None) if group is None else people["group"] == group
    risk = people["risk"][member]
    enters = np.exp(-rate * risk * setting.clock(people["entry"][member])) if of_entrants else None
    grid = np.linspace(40, 86, 93) if setting.age_scale else np.linspace(0, 16, 33)
    hazard = [
        -np.log(np.average(np.exp(-rate * risk * clock), weights=enters))
        for clock in setting.clock(grid)
    ]
    return lambda times: np.exp(
        -np.interp(setting.clock(np.asarray(times)), setting.clock(grid), hazard)
    )


def omics_study():
    """Return `simulate_study`'s result for 4,000 rows, with many covariates and baseline strata."""
    setting = Setting(2150, 2000, 40_000, 20, 20, True, "light", "normal", 0.3, "simple")
    if is_tiny():
        setting = replace(setting, subcohort=300, events=200, cohort=4000, covariates=3, strata=2)
    return simulate_study(setting, baseline_rate(setting), np.random.default_rng(0))
