"""The parts of a coefficient's variance, and their estimates from a pilot study.

If a fraction pi_l of sampling stratum l is drawn, the variance of a coefficient is

    whole + sum_l within_l (1 - pi_l) / pi_l,

as in equations (16) and (17) of Borgan et al. (2000). From a pilot, `whole` is the design's
linearised variance less its phase-two part. With w_i the weight in the risk sets of a person who
was drawn, and U_i the derivative of the coefficient in that weight,

    within_l = m_l / (m_l - 1)  sum over the m_l drawn in stratum l of  w_i (U_i - mean_l U)^2.

That is n_l times the variance of their equation (19), but with the divisor m_l - 1 in place of m_l.
If the estimator has every case in its risk sets, only the non-cases count as drawn. For a cohort k
times as large, every part is divided by k.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from cc_survival._arrays import Bools, Floats, Ints, ratio
from cc_survival._messages import check_whole_number, quote
from cc_survival.fits.cox import CoxFit, PseudoLikelihoodFit
from cc_survival.fits.regression import RegressionFit
from cc_survival.fitters.lookup import fit_in, unsupported
from cc_survival.planning.allocation import whole_people
from cc_survival.weights.estimators import METHODS

# An error lists at most this many of the pilot's coefficients, so that it stays readable.
_COEFFICIENTS_LISTED = 20


@dataclass(frozen=True)
class Components:
    """All that a plan knows. The variance is ``whole + within @ (1 / fractions - 1)``.

    Attributes
    ----------
    sizes : Series
        The number of people in each sampling stratum of the cohort, by its label.
    cases : ndarray of shape (n_strata,)
        The expected number of cases in each.
    coef : float
        The coefficient of interest.
    whole : float
        Its variance if the whole cohort were measured.
    within : ndarray of shape (n_strata,)
        The variance that each stratum adds, for each unit of ``1 / fraction - 1``.
    pooled : float
        The same for the cohort as one stratum, which is what a simple random subcohort adds.
    """

    sizes: pd.Series
    cases: Floats
    coef: float
    whole: float
    within: Floats
    pooled: float


def components_from_pilot(
    fitter: BaseEstimator, coefficient: str, cohort_size: int | None
) -> Components:
    """Estimate the parts from the spread of the sampled people's influence."""
    wanted = "a fitted regression fitter"
    fit = fit_in(fitter, "from_pilot", RegressionFit, wanted, reads_frame=True)
    drawn = _drawn_into_risk_sets(fit)
    sample = fit.sample
    sample.require_cohort_size("A plan")
    if len(fit.completed_fits) > 1:
        instead = "one of its fitters_, which plans for a study with no missing values"
        raise unsupported("from_pilot", instead, "MultiplyImputed")
    names = list(fit.names)
    if coefficient not in names:
        raise ValueError(
            f"The pilot has no coefficient {coefficient!r}. It has "
            f"{quote(names, _COEFFICIENTS_LISTED)}."
        )
    target = names.index(coefficient)

    influence = fit.model.influence()[:, [target]]
    weighting = fit.weighting.for_comparisons()
    total_variance = weighting.noise().covariance(influence)[0, 0]
    phase_two_variance = weighting.phase_two_noise().covariance(influence)[0, 0]

    # The first slots are the people's weights in the risk sets, which is what sampling changes.
    n_sampled = len(sample)
    person_influence = influence[:n_sampled, 0]
    weights = fit.weighting.weights[:n_sampled] * drawn
    counts = sample.count * drawn
    within = _sums_of_squares(person_influence, weights, counts, sample.sampling_stratum)
    one_stratum = np.zeros(n_sampled, dtype=np.intp)
    pooled = float(_sums_of_squares(person_influence, weights, counts, one_stratum)[0])

    sizes = sample.table()["cohort"].astype(np.int64)
    growth = 1.0
    if cohort_size is not None:
        check_whole_number("cohort_size", cohort_size, 2)
        growth = cohort_size / sizes.sum()
        sizes[:] = whole_people(sizes.to_numpy() * growth)
    return Components(
        sizes=sizes,
        cases=np.bincount(sample.sampling_stratum, sample.count * sample.case) * growth,
        coef=float(fit.model.coef[target]),
        whole=(total_variance - phase_two_variance) / growth,
        within=within / growth,
        pooled=pooled / growth,
    )


def _drawn_into_risk_sets(fit: RegressionFit) -> Bools:
    """Return who is in the risk sets by the luck of the draw. Refuse a fit with other weights."""
    sample = fit.sample
    first_fit = fit.completed_fits[0]
    method = first_fit.method if isinstance(first_fit, PseudoLikelihoodFit) else "ipw"
    risk_sets = METHODS[method].risk_sets
    varies_with_time = isinstance(first_fit, CoxFit) and first_fit.varies_with_time
    refusal = (
        "from_pilot needs a fit under a CaseCohort design with plain time-fixed weights: no "
        "calibration, no fractional weights_col, and not method='chen-lo-1'."
    )
    in_subcohort, _ = sample.subcohort(refusal)
    is_reweighted = sample.calibration is not None or sample.analysis_weight is not None
    if risk_sets == "chen-lo" or varies_with_time or is_reweighted:
        raise ValueError(refusal)
    return in_subcohort if risk_sets == "subcohort" else ~sample.case


def _sums_of_squares(
    influence: Floats, weights: Floats, counts: Floats, sampling_stratum: Ints
) -> Floats:
    """Return within_l for each stratum. The `weights` and `counts` are 0 for those not drawn."""
    total_weight = np.bincount(sampling_stratum, weights)
    means = ratio(np.bincount(sampling_stratum, weights * influence), total_weight)
    deviations = influence - means[sampling_stratum]
    n_drawn = np.bincount(sampling_stratum, counts)
    return np.bincount(sampling_stratum, weights * deviations**2) * ratio(n_drawn, n_drawn - 1)
