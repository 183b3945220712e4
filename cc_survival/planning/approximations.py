"""Borgan et al.'s approximations to the variance, for a rare event."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import exprel

from cc_survival._arrays import Floats, Ints, ratio, weighted_gram


def check_between(name: str, value: Any, low: float, high: float, closed: bool = False) -> None:
    """Refuse a number outside an interval."""
    number = float(value) if isinstance(value, Real) else np.nan
    if not (low <= number <= high if closed else low < number < high):
        raise ValueError(f"{name} must lie between {low:g} and {high:g}; got {value!r}.")


def surrogate_table(prevalence: float, sensitivity: float, specificity: float) -> Floats:
    """Return the joint probabilities of a surrogate (rows) and a binary exposure (columns)."""
    check_between("prevalence", prevalence, 0, 1)
    check_between("sensitivity", sensitivity, 0, 1, closed=True)
    check_between("specificity", specificity, 0, 1, closed=True)
    given_exposure = np.array([[specificity, 1 - sensitivity], [1 - specificity, sensitivity]])
    return given_exposure * [1 - prevalence, prevalence]


def binary_exposure_efficiency(
    prevalence: float,
    sensitivity: float,
    specificity: float,
    hazard_ratio: float,
    subcohort_per_case: float = 1,
) -> pd.Series:
    """Return the efficiency of three designs against measuring the whole cohort.

    This is equation (28) of Borgan et al. (2000), for a rare event, no censoring, and a
    subcohort that is a small part of the cohort.

    Parameters
    ----------
    prevalence : float
        The share of the cohort that is exposed.
    sensitivity, specificity : float
        Of the binary surrogate that defines the two strata.
    hazard_ratio : float
    subcohort_per_case : float, default 1
        The size of the subcohort over the expected number of cases.

    Returns
    -------
    Series
        Fractions, indexed ``simple``, ``proportional`` and ``optimal``.
    """
    check_between("hazard_ratio", hazard_ratio, 0, np.inf)
    check_between("subcohort_per_case", subcohort_per_case, 0, np.inf)
    table = surrogate_table(prevalence, sensitivity, specificity)
    share = table.sum(axis=1)
    within = ratio(table.prod(axis=1), share**2) / (prevalence * (1 - prevalence))
    left = np.array([1.0, share @ within, (share @ np.sqrt(within)) ** 2])
    noise = left * hazard_ratio / (1 - prevalence + prevalence * hazard_ratio) ** 2
    efficiency = subcohort_per_case / (subcohort_per_case + noise)
    return pd.Series(efficiency, ["simple", "proportional", "optimal"], name="efficiency")


@dataclass(frozen=True)
class FollowUp:
    """A constant baseline hazard up to time 1, with censoring uniform on [0, 1 / dropout]."""

    hazard: float
    dropout: float

    @classmethod
    def solve(
        cls, risk: Floats, mass: Floats, event_probability: float, censoring: float
    ) -> "FollowUp":
        """Find the follow-up under which these shares fail, and are censored, before the end."""
        check_between("event_probability", event_probability, 0, 1)
        check_between("censoring", censoring, 0, 1 - event_probability, closed=True)

        def at(log_hazard: float) -> tuple[float, float]:
            rate = np.exp(log_hazard) * risk
            dropout = censoring / (mass @ exprel(-rate))
            return dropout, 1 - censoring - (1 - min(dropout, 1)) * (mass @ np.exp(-rate))

        guess = np.log(event_probability / (mass @ risk))
        if not at(guess + 30)[1] > event_probability:
            raise ValueError(
                "By hazard_ratios a few rows hold nearly all of the risk, so event_probability "
                "cannot be reached. Check each ratio's unit, and look for outlying covariates."
            )
        log_hazard = brentq(
            lambda x: at(x)[1] - event_probability, guess - 5, guess + 30, xtol=1e-13
        )
        return cls(float(np.exp(log_hazard)), min(at(log_hazard)[0], 1.0))

    @property
    def moments(self) -> tuple[float, float]:
        """The single and double integrals of equations (20) and (21)."""
        return self.hazard * (1 - self.dropout / 2), self.hazard**2 * (1 - 2 * self.dropout / 3)


def variance_parts(
    Z: Floats, mass: Floats, stratum: Ints, coef: Floats, follow_up: FollowUp, target: int
) -> tuple[float, Floats, float]:
    """Apply equations (20) and (21) to a distribution that has `mass` at each row of `Z`.

    Returns, for one coefficient and a cohort of one: the whole-cohort variance, and the variance
    of a person's influence within each stratum and over them all.
    """
    single, double = follow_up.moments
    risk = np.exp(Z @ coef)
    centered = Z - (mass * risk) @ Z / (mass @ risk)
    information = single * weighted_gram(centered, mass * risk)
    row = np.linalg.inv(information)[target]
    influence = risk * (centered @ row)
    share = np.bincount(stratum, mass)
    first, second = (np.bincount(stratum, mass * influence**k) / share for k in (1, 2))
    within = np.maximum(double * second - (single * first) ** 2, 0.0)
    return float(row[target]), within, float(double * share @ second)


def normal_mixture(means: Floats, spreads: Floats, shares: Floats) -> tuple[Floats, Floats, Ints]:
    """Return values, masses and strata that integrate a normal within each stratum."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    values = means[:, None] + np.outer(spreads, nodes)
    mass = np.outer(shares, weights / weights.sum())
    return values.ravel(), mass.ravel(), np.arange(len(means)).repeat(len(nodes))
