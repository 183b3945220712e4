"""The simulated studies of the five source papers.

Each returns a roster with every covariate filled in, so that the whole cohort can be fitted too.

A failure time is drawn by inverting its cumulative hazard at a standard exponential number. Where a
paper states the share of the cohort that fails, the length of follow-up is solved for: that share
is integrated numerically over the covariates and the censoring, so no random numbers are used.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import log_ndtr, ndtri_exp

from cc_survival._arrays import Floats
from cc_survival._messages import check_choice
from cc_survival._types import Seed
from cc_survival.planning import StudyPlan, draw_subcohort
from cc_survival.planning.approximations import AssumedFollowUp, check_between, normal_mixture
from cc_survival.variance.streams import fix_seed

# Two of the papers take a ratio of 2 as their main scenario.
_LOG_2 = float(np.log(2))
# Midpoints of equal parts of (0, 1). A mean over them integrates over a uniform variable.
_UNIFORM_GRID = (np.arange(200) + 0.5) / 200
# The log of the length of follow-up is sought between minus this and this.
_MOST_LOG_LENGTH = 20

# The scenario of Borgan et al.
_BORGAN_COEF = 0.2  # the exposure's log hazard ratio
_BORGAN_POSITIVE_SHARE = 0.1  # the share of the cohort whose surrogate is positive
_BORGAN_EVENT_SHARE = 0.1  # the share that fails
_BORGAN_CENSORED_SHARE = 0.2  # the share that is censored before the study closes

# The scenario of Saegusa and Nandori.
_SAEGUSA_BASELINE = 0.2  # the baseline cumulative hazard at time 1
_SAEGUSA_PREVALENCE = 0.3  # of the exposure x, and of the other risk factor v
_SAEGUSA_RATIO_OF_V = 2.0  # the hazard ratio of v
_SAEGUSA_AGREEMENT = 0.9  # the chance that the surrogate u equals x
_SAEGUSA_EVENT_SHARE = 0.2  # the share of the cohort that fails
_SAEGUSA_SAMPLING_FRACTION = 0.3  # of the controls in each sampling stratum

# The scenario of Zhou, Zhou and Cai.
_ZHOU_BASELINE = 0.2  # the baseline cumulative hazard at time 1
_N_VISITS = 8  # planned for each person
_CHANCE_OF_MISSING_VISIT = 0.2  # independently for each visit

# The scenario of Ding et al.
_DING_CORRELATION = 0.5  # between neighbouring covariates


def _observed(failure: Floats, censoring: Floats) -> dict[str, Floats]:
    """Return the columns ``time`` and ``event``, from the times of failure and of censoring."""
    return {"time": np.minimum(failure, censoring), "event": (failure <= censoring).astype(int)}


def _standard_normal() -> tuple[Floats, Floats]:
    """Return the values and masses that integrate over a standard normal variable."""
    values, mass, _ = normal_mixture(np.zeros(1), np.ones(1), np.ones(1))
    return values, mass


def _length_of_follow_up(share_failing: Callable[[float], float], target: float) -> float:
    """Find the length of follow-up at which the `target` share of the cohort fails."""
    check_between("The share of events", target, 0, 1)

    def excess(log_length: float) -> float:
        return share_failing(np.exp(log_length)) - target

    return float(np.exp(brentq(excess, -_MOST_LOG_LENGTH, _MOST_LOG_LENGTH)))


def simulate_huang(
    n: int = 1000,
    subcohort_size: int = 200,
    baseline_hazard: float = 0.08,
    *,
    random_state: Seed | None = None,
) -> pd.DataFrame:
    """Simulate Huang (2014): two uniform covariates, each with a coefficient of 1.

    The hazard is ``baseline_hazard * exp(z1 + z2)``, with both covariates uniform on (-1, 1).
    Censoring is at ``0.75 * (1 + z1)``, and the subcohort is a simple random sample.

    Parameters
    ----------
    n, subcohort_size : int
        The sizes of the cohort and of the subcohort.
    baseline_hazard : float, default 0.08
        The default censors about 90% of the cohort, and 1 about half.
    random_state : int or numpy.random.Generator, optional
        Seeds the cohort and the draw of the sample.

    Returns
    -------
    DataFrame
        ``time``, ``event``, ``z1``, ``z2`` and ``subcohort``.
    """
    rng = np.random.default_rng(fix_seed(random_state))
    z1, z2 = rng.uniform(-1, 1, (2, n))
    failure = rng.standard_exponential(n) / (baseline_hazard * np.exp(z1 + z2))
    censoring = 0.75 * (1 + z1)
    cohort = pd.DataFrame({**_observed(failure, censoring), "z1": z1, "z2": z2})
    return cohort.assign(subcohort=draw_subcohort(cohort, subcohort_size, random_state=rng))


@cache
def _borgan_setting(n: int, mean: float, sd: float) -> tuple[AssumedFollowUp, StudyPlan]:
    """Return the rates of failure and censoring, and the plan that allocates the subcohort."""
    shares = np.array([1 - _BORGAN_POSITIVE_SHARE, _BORGAN_POSITIVE_SHARE])
    means = np.array([0.0, mean])
    sds = np.array([1.0, sd])
    exposures, mass, _ = normal_mixture(means, sds, shares)
    plan = StudyPlan.normal_exposure(
        n,
        shares=shares,
        means=means,
        sds=sds,
        hazard_ratio=np.exp(_BORGAN_COEF),
        event_probability=_BORGAN_EVENT_SHARE,
        censoring=_BORGAN_CENSORED_SHARE,
    )
    relative_risk = np.exp(_BORGAN_COEF * exposures)
    follow_up = AssumedFollowUp.solve(
        relative_risk, mass, _BORGAN_EVENT_SHARE, _BORGAN_CENSORED_SHARE
    )
    return follow_up, plan


def simulate_borgan(
    n: int = 1000,
    subcohort_size: int = 100,
    mean: float = 2.0,
    sd: float = 1.0,
    *,
    random_state: Seed | None = None,
) -> pd.DataFrame:
    """Simulate Borgan et al. (2000): a normal exposure with a coefficient of 0.2, and a surrogate.

    A tenth of the cohort fails, and a fifth is censored before the study closes at time 1.

    Parameters
    ----------
    n, subcohort_size : int
        The sizes of the cohort and of the subcohort.
    mean, sd : float
        The exposure in stratum 1, a tenth of the cohort. In stratum 0 it is standard normal.
    random_state : int or numpy.random.Generator, optional
        Seeds the cohort and the draw of the sample.

    Returns
    -------
    DataFrame
        ``time``, ``event``, ``z``, ``stratum``, a stratified ``subcohort`` with the optimal
        allocation, and an unstratified ``simple_subcohort``. ``attrs["baseline_hazard"]`` is
        the constant hazard at ``z = 0``.
    """
    rng = np.random.default_rng(fix_seed(random_state))
    follow_up, plan = _borgan_setting(n, mean, sd)
    stratum = (rng.random(n) < _BORGAN_POSITIVE_SHARE).astype(int)
    z = rng.normal(mean * stratum, np.where(stratum, sd, 1.0))
    failure = rng.standard_exponential(n) / (follow_up.hazard * np.exp(_BORGAN_COEF * z))
    censoring = np.minimum(rng.random(n) / follow_up.dropout, 1.0)
    cohort = pd.DataFrame({**_observed(failure, censoring), "z": z, "stratum": stratum})
    # The optimal allocation may ask for more than this cohort's small stratum holds.
    n_from_positive = min(plan.allocate(subcohort_size)[1], stratum.sum())
    allocation = {0: subcohort_size - n_from_positive, 1: n_from_positive}
    cohort["subcohort"] = draw_subcohort(
        cohort, subcohort_size, stratum_col="stratum", allocation=allocation, random_state=rng
    )
    cohort["simple_subcohort"] = draw_subcohort(cohort, subcohort_size, random_state=rng)
    cohort.attrs["baseline_hazard"] = follow_up.hazard
    return cohort


@cache
def _saegusa_length(shape: float, hazard_ratio: float) -> float:
    """Return the longest follow-up, with censoring uniform up to it."""
    # These have an entry for each combination of v and x.
    relative_risk = np.outer([1, _SAEGUSA_RATIO_OF_V], [1, hazard_ratio]).ravel()
    chances = [1 - _SAEGUSA_PREVALENCE, _SAEGUSA_PREVALENCE]
    mass = np.outer(chances, chances).ravel()

    def share_failing(length: float) -> float:
        baseline = _SAEGUSA_BASELINE * (length * _UNIFORM_GRID) ** shape
        survival = np.exp(-np.outer(relative_risk, baseline)).mean(axis=1)
        return 1 - mass @ survival

    return _length_of_follow_up(share_failing, _SAEGUSA_EVENT_SHARE)


def simulate_saegusa_nandori(
    n: int = 1000,
    shape: float = 1.0,
    hazard_ratio: float = 2.0,
    *,
    random_state: Seed | None = None,
) -> pd.DataFrame:
    """Simulate Saegusa and Nandori: all cases, and 30% of the controls in each of two strata.

    The cumulative hazard is ``0.2 * t**shape * hazard_ratio**x * 2**v``, and uniform censoring
    leaves a fifth of the cohort as cases. Analyse it with
    ``TwoPhase("sampled", stratum_col=["event", "u"])``.

    Parameters
    ----------
    n : int, default 1000
        The size of the cohort.
    shape : float, default 1
        The power of time in the cumulative hazard. At 1, the hazard is constant.
    hazard_ratio : float, default 2
        The effect of the exposure ``x``.
    random_state : int or numpy.random.Generator, optional
        Seeds the cohort and the draw of the sample.

    Returns
    -------
    DataFrame
        ``time``, ``event``, the exposure ``x``, another risk factor ``v``, the surrogate ``u``,
        and ``sampled``. ``attrs["end"]`` is the longest possible follow-up.
    """
    rng = np.random.default_rng(fix_seed(random_state))
    end = _saegusa_length(shape, hazard_ratio)
    x, v = (rng.random((2, n)) < _SAEGUSA_PREVALENCE).astype(int)
    u = np.where(rng.random(n) < _SAEGUSA_AGREEMENT, x, 1 - x)
    rate = _SAEGUSA_BASELINE * hazard_ratio**x * _SAEGUSA_RATIO_OF_V**v
    failure = (rng.standard_exponential(n) / rate) ** (1 / shape)
    censoring = end * rng.random(n)
    outcome = _observed(failure, censoring)
    sampled = outcome["event"] == 1
    for level in (0, 1):
        controls = np.flatnonzero((outcome["event"] == 0) & (u == level))
        n_drawn = round(_SAEGUSA_SAMPLING_FRACTION * len(controls))
        sampled[rng.choice(controls, n_drawn, replace=False)] = True
    cohort = pd.DataFrame({**outcome, "x": x, "v": v, "u": u, "sampled": sampled})
    cohort.attrs["end"] = end
    return cohort


def _visit_times(jitter: Floats) -> Floats:
    """Return the visits as shares of the study's length, from uniform numbers by visit.

    They are planned at equal gaps, and each is moved by up to a third of a gap either way.
    """
    return (np.arange(1, _N_VISITS + 1) + (2 * jitter - 1) / 3) / (_N_VISITS + 1)


@cache
def _zhou_length(coef: float, event_share: float) -> float:
    """Return the study's length. A case is anyone who fails before their last attended visit."""
    z, mass = _standard_normal()
    jitter = _UNIFORM_GRID[5::10, None]  # a tenth of the grid is enough for so narrow a range
    visits = _visit_times(jitter)
    n_later_visits = np.arange(_N_VISITS)[::-1]
    chance_of_being_last = (1 - _CHANCE_OF_MISSING_VISIT) * _CHANCE_OF_MISSING_VISIT**n_later_visits

    def share_failing(length: float) -> float:
        baseline = _ZHOU_BASELINE * (length * visits) ** 2
        cumulative_hazard = np.multiply.outer(np.exp(coef * z), baseline)  # by z, jitter and visit
        risk = -np.expm1(-cumulative_hazard).mean(axis=1)
        return mass @ risk @ chance_of_being_last

    return _length_of_follow_up(share_failing, event_share)


def simulate_zhou(
    n: int = 1000,
    coef: float = _LOG_2,
    event_share: float = 0.15,
    sampling_fraction: float = 0.2,
    *,
    random_state: Seed | None = None,
) -> pd.DataFrame:
    """Simulate Zhou, Zhou and Cai (2017): eight jittered visits, each missed one time in five.

    The cumulative hazard is ``0.2 * t**2 * exp(coef * z)``, with ``z`` standard normal.

    Parameters
    ----------
    n : int, default 1000
        The size of the cohort.
    coef : float, default log 2
        The log hazard ratio of ``z``.
    event_share : float, default 0.15
        The expected share of cases, which sets the length of the study.
    sampling_fraction : float, default 0.2
        Each person's independent chance of being in the subcohort.
    random_state : int or numpy.random.Generator, optional
        Seeds the cohort and the draw of the sample.

    Returns
    -------
    DataFrame
        ``lower``, ``upper``, ``z`` and ``subcohort``. ``attrs["end"]`` is the study's length.
    """
    rng = np.random.default_rng(fix_seed(random_state))
    end = _zhou_length(coef, event_share)
    z = rng.standard_normal(n)
    rate = _ZHOU_BASELINE * np.exp(coef * z)
    failure = np.sqrt(rng.standard_exponential(n) / rate)[:, None]
    visits = end * _visit_times(rng.random((n, _N_VISITS)))
    attended = rng.random((n, _N_VISITS)) >= _CHANCE_OF_MISSING_VISIT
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


class _Baseline(NamedTuple):
    """A baseline's cumulative hazard as a function of time, and the inverse of that function."""

    cumulative_hazard: Callable[[Floats], Floats]
    inverse: Callable[[Floats], Floats]


_BASELINES = {
    "log-normal": _Baseline(lambda t: -log_ndtr(-np.log(t)), lambda h: np.exp(-ndtri_exp(-h))),
    "log-logistic": _Baseline(lambda t: np.log1p(t**2), lambda h: np.sqrt(np.expm1(h))),
    "exponential": _Baseline(lambda t: t, lambda h: h),
}


@cache
def _ding_length(log_time_scale: float, sd: float, baseline: str, censoring: float) -> float:
    """Return the longest follow-up, given the `sd` of the other covariates' log hazard ratio."""
    z, mass = _standard_normal()
    time_scale = np.exp([[0.0], [log_time_scale]])  # a row for each arm

    def share_failing(length: float) -> float:
        stretched_times = length * _UNIFORM_GRID * time_scale
        by_arm_and_time = _BASELINES[baseline].cumulative_hazard(stretched_times) / time_scale
        cumulative_hazard = np.outer(np.exp(sd * z), by_arm_and_time)
        risk = -np.expm1(-cumulative_hazard).mean(axis=1)
        return mass @ risk

    return _length_of_follow_up(share_failing, 1 - censoring)


def simulate_ding(
    n: int = 4000,
    subcohort_size: int = 440,
    coef: Sequence[float] = (_LOG_2, 0.5),
    baseline: str = "log-normal",
    censoring: float = 0.9,
    *,
    random_state: Seed | None = None,
) -> pd.DataFrame:
    """Simulate Ding et al. (2018): accelerated hazards, with half the cohort treated.

    The hazard is ``h0(t * exp(coef[0] * z1)) * exp(coef[1] * z2 + ...)``. Censoring is uniform, and
    the subcohort is a simple random sample.

    Parameters
    ----------
    n, subcohort_size : int
        The sizes of the cohort and of the subcohort.
    coef : list of float
        The treatment's log time-scale factor, then a log hazard ratio for each further
        covariate. Those are standard normal, with correlations ``0.5**abs(i - j)``.
    baseline : {"log-normal", "log-logistic", "exponential"}, default "log-normal"
        Under the last, the treatment has no effect that data could show.
    censoring : float, default 0.9
        The expected share that is censored.
    random_state : int or numpy.random.Generator, optional
        Seeds the cohort and the draw of the sample.

    Returns
    -------
    DataFrame
        ``time``, ``event``, the treatment ``z1``, the covariates ``z2`` and on, and
        ``subcohort``. ``attrs["end"]`` is the longest possible follow-up.
    """
    check_choice("baseline", baseline, _BASELINES)
    rng = np.random.default_rng(fix_seed(random_state))
    log_time_scale = coef[0]
    log_hazard_ratios = np.array(coef[1:], dtype=float)
    position = np.arange(len(log_hazard_ratios))
    correlation = _DING_CORRELATION ** np.abs(position[:, None] - position)
    cholesky = np.linalg.cholesky(correlation)
    sd = float(np.linalg.norm(log_hazard_ratios @ cholesky))
    end = _ding_length(log_time_scale, sd, baseline, censoring)

    treated = rng.integers(2, size=n)
    Z = rng.standard_normal((n, len(log_hazard_ratios))) @ cholesky.T
    time_scale = np.exp(log_time_scale * treated)
    with np.errstate(over="ignore"):  # a time that overflows is censored anyway
        baseline_at_failure = (
            rng.standard_exponential(n) * time_scale / np.exp(Z @ log_hazard_ratios)
        )
        stretched_failure = _BASELINES[baseline].inverse(baseline_at_failure)
    outcome = _observed(stretched_failure / time_scale, end * rng.random(n))
    cohort = pd.DataFrame({**outcome, "z1": treated})
    cohort[[f"z{j + 2}" for j in position]] = Z
    cohort["subcohort"] = draw_subcohort(cohort, subcohort_size, random_state=rng)
    cohort.attrs["end"] = end
    return cohort
