"""The simulated studies of the five source papers.

Each returns a roster with every covariate filled in, so that the whole cohort can be fitted too.
"""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import log_ndtr, ndtri_exp

from cc_survival._arrays import Floats
from cc_survival._messages import check_choice
from cc_survival.planning import StudyPlan, draw_subcohort
from cc_survival.planning.approximations import FollowUp, check_between, normal_mixture
from cc_survival.variance.streams import fix_seed

_LOG_2 = float(np.log(2))
_UNIT_INTERVAL = (np.arange(200) + 0.5) / 200
_N_VISITS, _MISSED = 8, 0.2


def _observed(failure: Floats, censoring: Floats) -> dict[str, Floats]:
    return {"time": np.minimum(failure, censoring), "event": (failure <= censoring).astype(int)}


def _standard_normal() -> tuple[Floats, Floats]:
    return normal_mixture(np.zeros(1), np.ones(1), np.ones(1))[:2]


def _time_limit(share_failing: Any, target: float) -> float:
    """Find the length of follow-up at which the wanted share of the cohort fails."""
    check_between("The share of events", target, 0, 1)
    return float(np.exp(brentq(lambda x: share_failing(np.exp(x)) - target, -20, 20)))


def simulate_huang(
    n: int = 1000,
    subcohort_size: int = 200,
    baseline_hazard: float = 0.08,
    *,
    random_state: Any = None,
) -> pd.DataFrame:
    """Simulate Huang (2014): two uniform covariates, each with a coefficient of 1.

    Parameters
    ----------
    n, subcohort_size : int
    baseline_hazard : float, default 0.08
        The default censors about 90% of the cohort, and 1 about half.
    random_state : int or numpy.random.Generator, optional

    Returns
    -------
    DataFrame
        ``time``, ``event``, ``z1``, ``z2`` and ``subcohort``.
    """
    rng = np.random.default_rng(fix_seed(random_state))
    z1, z2 = rng.uniform(-1, 1, (2, n))
    failure = rng.standard_exponential(n) / (baseline_hazard * np.exp(z1 + z2))
    cohort = pd.DataFrame({**_observed(failure, 0.75 * (1 + z1)), "z1": z1, "z2": z2})
    return cohort.assign(subcohort=draw_subcohort(cohort, subcohort_size, random_state=rng))


@cache
def _borgan_setting(n: int, mean: float, sd: float) -> tuple[FollowUp, StudyPlan]:
    shares, means, sds = np.array([[0.9, 0.1], [0.0, mean], [1.0, sd]])
    values, mass, _ = normal_mixture(means, sds, shares)
    plan = StudyPlan.normal_exposure(
        n,
        shares=shares,
        means=means,
        sds=sds,
        hazard_ratio=np.exp(0.2),
        event_probability=0.1,
        censoring=0.2,
    )
    return FollowUp.solve(np.exp(0.2 * values), mass, 0.1, 0.2), plan


def simulate_borgan(
    n: int = 1000,
    subcohort_size: int = 100,
    mean: float = 2.0,
    sd: float = 1.0,
    *,
    random_state: Any = None,
) -> pd.DataFrame:
    """Simulate Borgan et al. (2000): a normal exposure with a coefficient of 0.2, and a surrogate.

    A tenth of the cohort fails, and a fifth is censored before the study closes at time 1.

    Parameters
    ----------
    n, subcohort_size : int
    mean, sd : float
        The exposure in stratum 1, a tenth of the cohort. In stratum 0 it is standard normal.
    random_state : int or numpy.random.Generator, optional

    Returns
    -------
    DataFrame
        ``time``, ``event``, ``z``, ``stratum``, a stratified ``subcohort`` with the optimal
        allocation, and an unstratified ``simple_subcohort``. ``attrs["baseline_hazard"]`` is
        the constant hazard at ``z = 0``.
    """
    rng = np.random.default_rng(fix_seed(random_state))
    follow_up, plan = _borgan_setting(n, mean, sd)
    stratum = (rng.random(n) < 0.1).astype(int)
    z = rng.normal(mean * stratum, np.where(stratum, sd, 1.0))
    failure = rng.standard_exponential(n) / (follow_up.hazard * np.exp(0.2 * z))
    censoring = np.minimum(rng.random(n) / follow_up.dropout, 1.0)
    cohort = pd.DataFrame({**_observed(failure, censoring), "z": z, "stratum": stratum})
    positive = min(plan.allocate(subcohort_size)[1], stratum.sum())
    allocation = {0: subcohort_size - positive, 1: positive}
    cohort["subcohort"] = draw_subcohort(
        cohort, subcohort_size, stratum_col="stratum", allocation=allocation, random_state=rng
    )
    cohort["simple_subcohort"] = draw_subcohort(cohort, subcohort_size, random_state=rng)
    cohort.attrs["baseline_hazard"] = follow_up.hazard
    return cohort


@cache
def _saegusa_limit(shape: float, hazard_ratio: float) -> float:
    risk, mass = (
        np.outer([1, 2], [1, hazard_ratio]).ravel(),
        np.outer([0.7, 0.3], [0.7, 0.3]).ravel(),
    )
    return _time_limit(
        lambda c: (
            1 - mass @ np.exp(-np.outer(risk, 0.2 * (c * _UNIT_INTERVAL) ** shape)).mean(axis=1)
        ),
        0.2,
    )


def simulate_saegusa_nandori(
    n: int = 1000, shape: float = 1.0, hazard_ratio: float = 2.0, *, random_state: Any = None
) -> pd.DataFrame:
    """Simulate Saegusa and Nandori: all cases, and 30% of the controls in each of two strata.

    The cumulative hazard is ``0.2 * t**shape * hazard_ratio**x * 2**v``, and uniform censoring
    leaves a fifth of the cohort as cases. Analyse it with
    ``TwoPhase("sampled", stratum_col=["event", "u"])``.

    Parameters
    ----------
    n : int
    shape : float, default 1
    hazard_ratio : float, default 2
    random_state : int or numpy.random.Generator, optional

    Returns
    -------
    DataFrame
        ``time``, ``event``, the exposure ``x``, another risk factor ``v``, the surrogate ``u``,
        and ``sampled``. ``attrs["end"]`` is the longest possible follow-up.
    """
    rng, end = np.random.default_rng(fix_seed(random_state)), _saegusa_limit(shape, hazard_ratio)
    x, v = (rng.random((2, n)) < 0.3).astype(int)
    u = np.where(rng.random(n) < 0.9, x, 1 - x)
    failure = (rng.standard_exponential(n) / (0.2 * hazard_ratio**x * 2.0**v)) ** (1 / shape)
    outcome = _observed(failure, end * rng.random(n))
    sampled = outcome["event"] == 1
    for level in (0, 1):
        controls = np.flatnonzero((outcome["event"] == 0) & (u == level))
        sampled[rng.choice(controls, round(0.3 * len(controls)), replace=False)] = True
    cohort = pd.DataFrame({**outcome, "x": x, "v": v, "u": u, "sampled": sampled})
    cohort.attrs["end"] = end
    return cohort


def _visit_times(jitter: Floats) -> Floats:
    """Return the visits as shares of the study's length, from uniform numbers by visit."""
    return (np.arange(1, _N_VISITS + 1) + (2 * jitter - 1) / 3) / (_N_VISITS + 1)


@cache
def _zhou_limit(coef: float, event_share: float) -> float:
    z, mass = _standard_normal()
    visits = _visit_times(_UNIT_INTERVAL[5::10, None])
    is_last = (1 - _MISSED) * _MISSED ** np.arange(_N_VISITS)[::-1]

    def share_failing(length: float) -> float:
        hazard = np.multiply.outer(np.exp(coef * z), 0.2 * (length * visits) ** 2)
        return mass @ -np.expm1(-hazard).mean(axis=1) @ is_last

    return _time_limit(share_failing, event_share)


def simulate_zhou(
    n: int = 1000,
    coef: float = _LOG_2,
    event_share: float = 0.15,
    sampling_fraction: float = 0.2,
    *,
    random_state: Any = None,
) -> pd.DataFrame:
    """Simulate Zhou, Zhou and Cai (2017): eight jittered visits, each missed one time in five.

    The cumulative hazard is ``0.2 * t**2 * exp(coef * z)``, with ``z`` standard normal.

    Parameters
    ----------
    n : int
    coef : float, default log 2
    event_share : float, default 0.15
        The expected share of cases, which sets the length of the study.
    sampling_fraction : float, default 0.2
        Each person's independent chance of being in the subcohort.
    random_state : int or numpy.random.Generator, optional

    Returns
    -------
    DataFrame
        ``lower``, ``upper``, ``z`` and ``subcohort``. ``attrs["end"]`` is the study's length.
    """
    rng, end = np.random.default_rng(fix_seed(random_state)), _zhou_limit(coef, event_share)
    z = rng.standard_normal(n)
    failure = np.sqrt(rng.standard_exponential(n) / (0.2 * np.exp(coef * z)))[:, None]
    visits = end * _visit_times(rng.random((n, _N_VISITS)))
    attended = rng.random((n, _N_VISITS)) >= _MISSED
    cohort = pd.DataFrame(
        {
            "lower": np.where(attended & (visits < failure), visits, 0.0).max(axis=1),
            "upper": np.where(attended & (visits >= failure), visits, np.inf).min(axis=1),
            "z": z,
            "subcohort": rng.random(n) < sampling_fraction,
        }
    )
    cohort.attrs["end"] = end
    return cohort


# Each baseline's cumulative hazard, and its inverse.
_BASELINES = {
    "log-normal": (lambda t: -log_ndtr(-np.log(t)), lambda h: np.exp(-ndtri_exp(-h))),
    "log-logistic": (lambda t: np.log1p(t**2), lambda h: np.sqrt(np.expm1(h))),
    "exponential": (lambda t: t, lambda h: h),
}


@cache
def _ding_limit(time_scale: float, spread: float, baseline: str, censoring: float) -> float:
    z, mass = _standard_normal()

    def share_failing(length: float) -> float:
        stretch = np.exp([[0.0], [time_scale]])
        hazard = _BASELINES[baseline][0](length * _UNIT_INTERVAL * stretch) / stretch
        return mass @ -np.expm1(-np.outer(np.exp(spread * z), hazard)).mean(axis=1)

    return _time_limit(share_failing, 1 - censoring)


def simulate_ding(
    n: int = 4000,
    subcohort_size: int = 440,
    coef: Any = (_LOG_2, 0.5),
    baseline: str = "log-normal",
    censoring: float = 0.9,
    *,
    random_state: Any = None,
) -> pd.DataFrame:
    """Simulate Ding et al. (2018): accelerated hazards, with half the cohort treated.

    Parameters
    ----------
    n, subcohort_size : int
    coef : list of float
        The treatment's log time-scale factor, then a log hazard ratio for each further
        covariate. Those are standard normal, with correlations ``0.5**abs(i - j)``.
    baseline : {"log-normal", "log-logistic", "exponential"}, default "log-normal"
        Under the last, the treatment has no effect that data could show.
    censoring : float, default 0.9
        The expected share that is censored.
    random_state : int or numpy.random.Generator, optional

    Returns
    -------
    DataFrame
        ``time``, ``event``, the treatment ``z1``, the covariates ``z2`` and on, and
        ``subcohort``. ``attrs["end"]`` is the longest possible follow-up.
    """
    check_choice("baseline", baseline, _BASELINES)
    rng, others = np.random.default_rng(fix_seed(random_state)), np.array(coef[1:], dtype=float)
    position = np.arange(len(others))
    root = np.linalg.cholesky(0.5 ** np.abs(position[:, None] - position))
    end = _ding_limit(coef[0], float(np.linalg.norm(others @ root)), baseline, censoring)
    treated, Z = rng.integers(2, size=n), rng.standard_normal((n, len(others))) @ root.T
    stretch = np.exp(coef[0] * treated)
    with np.errstate(over="ignore"):
        failure = _BASELINES[baseline][1](
            rng.standard_exponential(n) * stretch / np.exp(Z @ others)
        )
    cohort = pd.DataFrame(_observed(failure / stretch, end * rng.random(n)) | {"z1": treated})
    cohort[[f"z{j + 2}" for j in position]] = Z
    cohort["subcohort"] = draw_subcohort(cohort, subcohort_size, random_state=rng)
    cohort.attrs["end"] = end
    return cohort
