"""The variance of a case-cohort estimate for a rare event (Borgan et al. 2000, section 5).

In a cohort of n, the coefficients have the covariance (Sigma^-1 + Sigma^-1 Delta Sigma^-1) / n. If
a share v_l of the cohort is in sampling stratum l, and a fraction pi_l of that is drawn,

    Delta = sum_l v_l (1 - pi_l) / pi_l Delta_l.                                   (16)

For a rare event, the covariates Z of those at risk keep one distribution over time. Write
e = E{Z exp(beta' Z)} / E{exp(beta' Z)} and W = (Z - e) exp(beta' Z), and E_l for a mean within
stratum l. Then

    Sigma   = E{(Z - e) (Z - e)' exp(beta' Z)} I_1,                                (20)
    Delta_l = E_l(W W') I_2 - E_l(W) E_l(W)' I_1^2.                                (21)

I_1 is the integral of p(t) alpha_0(t), and I_2 the double integral of p(s, t) alpha_0(s)
alpha_0(t). Here alpha_0 is the baseline hazard, p(t) is the chance of being at risk at t, and
p(s, t) that of being at risk at both times. As in the paper's Example 2, the hazard is constant,
censoring is uniform until the study closes at time 1, and p allows for censoring alone.

For one binary exposure of prevalence r, no censoring, and a small subcohort of M times the number
of cases, the efficiency against the whole cohort is

    M / (M + Q exp(beta) / {1 - r + r exp(beta)}^2).                               (28)

With r_l the prevalence in stratum l and q_l = r_l (1 - r_l) / {r (1 - r)}, Q is 1 without strata,
sum_l v_l q_l for proportional allocation, and (sum_l v_l sqrt(q_l))^2 for optimal allocation.
"""

from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import exprel

from cc_survival._arrays import Floats, Ints, ratio, weighted_gram

# The log baseline hazard is sought this far below and above its value for a rare, uncensored event.
# Censoring and the loss of those at high risk only raise it, so the range is mostly above.
_SEARCH_BELOW = 5
_SEARCH_ABOVE = 30
# The log hazard is solved nearly to the precision of a float.
_LOG_HAZARD_TOLERANCE = 1e-13
# Gauss-Hermite nodes in each stratum. They integrate polynomials of twice this degree, less one.
_N_NODES = 60


def check_between(name: str, value: object, low: float, high: float, closed: bool = False) -> None:
    """Refuse anything but a number inside an interval, whose ends count only if it is `closed`."""
    number = float(value) if isinstance(value, Real) else np.nan
    is_inside = low <= number <= high if closed else low < number < high
    if not is_inside:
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
        Those of the binary surrogate that defines the two sampling strata.
    hazard_ratio : float
        That of the exposed against the unexposed.
    subcohort_per_case : float, default 1
        The size of the subcohort over the expected number of cases.

    Returns
    -------
    Series
        The whole cohort's variance over the design's, indexed ``simple``, ``proportional`` and
        ``optimal``.
    """
    check_between("hazard_ratio", hazard_ratio, 0, np.inf)
    check_between("subcohort_per_case", subcohort_per_case, 0, np.inf)
    joint = surrogate_table(prevalence, sensitivity, specificity)
    stratum_share = joint.sum(axis=1)  # v_l
    variance_within = ratio(joint.prod(axis=1), stratum_share**2)  # r_l (1 - r_l)
    relative_variance = variance_within / (prevalence * (1 - prevalence))  # q_l

    q_proportional = stratum_share @ relative_variance
    q_optimal = (stratum_share @ np.sqrt(relative_variance)) ** 2
    q_by_design = np.array([1.0, q_proportional, q_optimal])
    mean_relative_risk = 1 - prevalence + prevalence * hazard_ratio
    sampling_term = q_by_design * hazard_ratio / mean_relative_risk**2
    efficiency = subcohort_per_case / (subcohort_per_case + sampling_term)
    return pd.Series(efficiency, index=["simple", "proportional", "optimal"], name="efficiency")


@dataclass(frozen=True)
class AssumedFollowUp:
    """The assumed follow-up of a cohort, which closes at time 1.

    Attributes
    ----------
    hazard : float
        The constant baseline hazard, alpha_0.
    dropout : float
        Censoring is uniform on [0, 1 / dropout], so p(t) = 1 - dropout * t. It is the paper's 1/c.
    """

    hazard: float
    dropout: float

    @classmethod
    def solve(
        cls, relative_risk: Floats, mass: Floats, event_probability: float, censoring: float
    ) -> "AssumedFollowUp":
        """Find the follow-up under which these shares fail, and are censored, before the end.

        A share `mass` of the cohort has each `relative_risk`.
        """
        check_between("event_probability", event_probability, 0, 1)
        check_between("censoring", censoring, 0, 1 - event_probability, closed=True)

        def dropout_at(rates: Floats) -> float:
            # The share censored is the dropout times the mean of (1 - exp(-rate)) / rate.
            mean_time_event_free = mass @ exprel(-rates)
            return min(censoring / mean_time_event_free, 1.0)

        def share_failing(log_hazard: float) -> float:
            rates = np.exp(log_hazard) * relative_risk
            followed_to_end = (1 - dropout_at(rates)) * (mass @ np.exp(-rates))
            return 1 - censoring - followed_to_end

        if_rare = np.log(event_probability / (mass @ relative_risk))
        if not share_failing(if_rare + _SEARCH_ABOVE) > event_probability:
            raise ValueError(
                "By hazard_ratios a few rows hold nearly all of the risk, so event_probability "
                "cannot be reached. Check each ratio's unit, and look for outlying covariates."
            )
        log_hazard = brentq(
            lambda trial: share_failing(trial) - event_probability,
            if_rare - _SEARCH_BELOW,
            if_rare + _SEARCH_ABOVE,
            xtol=_LOG_HAZARD_TOLERANCE,
        )
        hazard = float(np.exp(log_hazard))
        return cls(hazard, dropout_at(hazard * relative_risk))

    @property
    def single_integral(self) -> float:
        """I_1, the integral in equations (20) and (21)."""
        return self.hazard * (1 - self.dropout / 2)

    @property
    def double_integral(self) -> float:
        """I_2, the double integral in equation (21), where p(s, t) = p(max(s, t))."""
        return self.hazard**2 * (1 - 2 * self.dropout / 3)


def variance_parts(
    Z: Floats,
    mass: Floats,
    sampling_stratum: Ints,
    coef: Floats,
    follow_up: AssumedFollowUp,
    target: int,
) -> tuple[float, Floats, float]:
    """Apply equations (20) and (21) to a distribution that has `mass` at each row of `Z`.

    Returns
    -------
    cohort_variance : float
        The diagonal element of Sigma^-1 for the coefficient at position `target`.
    within_strata : ndarray of shape (n_strata,)
        That element of Sigma^-1 Delta_l Sigma^-1: the variance of a person's influence.
    unstratified : float
        The same, with the whole cohort as one stratum.
    """
    single_integral = follow_up.single_integral
    double_integral = follow_up.double_integral
    relative_risk = np.exp(Z @ coef)
    mean_among_cases = (mass * relative_risk) @ Z / (mass @ relative_risk)  # e
    centered = Z - mean_among_cases
    information = single_integral * weighted_gram(centered, mass * relative_risk)  # Sigma
    inverse_row = np.linalg.inv(information)[target]

    influence = relative_risk * (centered @ inverse_row)  # the target's element of Sigma^-1 W
    stratum_share = np.bincount(sampling_stratum, mass)
    mean = np.bincount(sampling_stratum, mass * influence) / stratum_share
    mean_square = np.bincount(sampling_stratum, mass * influence**2) / stratum_share
    within_strata = np.maximum(double_integral * mean_square - (single_integral * mean) ** 2, 0.0)
    unstratified = double_integral * stratum_share @ mean_square  # E(W) is 0 in the whole cohort
    return float(inverse_row[target]), within_strata, float(unstratified)


def normal_mixture(means: Floats, sds: Floats, shares: Floats) -> tuple[Floats, Floats, Ints]:
    """Return the values, masses and strata of points that integrate a normal in each stratum."""
    nodes, node_weights = np.polynomial.hermite_e.hermegauss(_N_NODES)
    values = means[:, None] + np.outer(sds, nodes)
    mass = np.outer(shares, node_weights / node_weights.sum())
    sampling_stratum = np.arange(len(means)).repeat(len(nodes))
    return values.ravel(), mass.ravel(), sampling_stratum
