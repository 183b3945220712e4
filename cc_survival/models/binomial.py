"""Weighted binomial regression with the complementary log-log link.

Row i has the hazard h_i = exp(a + x_i'b), and so the risk 1 - exp(-h_i). It counts as a case with
the weight c_i, and as a non-case with the weight n_i. The log-likelihood is concave:

    sum_i  c_i log{1 - exp(-h_i)} - n_i h_i.
"""

import numpy as np

from cc_survival._arrays import Floats

_MOST_STEPS = 50
# The last step is taken too, so the error that is left is about the square of this.
_TOLERANCE = 1e-6
# Beyond these log hazards a risk is 0 or 1 to rounding, and the derivatives would overflow.
_LOG_HAZARD_RANGE = (-200.0, 200.0)


def cloglog(risk: Floats) -> Floats:
    """Return log{-log(1 - risk)}."""
    return np.log(-np.log1p(-risk))


def inverse_cloglog(log_hazard: Floats) -> Floats:
    """Return the risk 1 - exp{-exp(log_hazard)}."""
    return -np.expm1(-_hazard(log_hazard))


def _hazard(log_hazard: Floats) -> Floats:
    return np.exp(np.clip(log_hazard, *_LOG_HAZARD_RANGE))


def fit_cloglog(X: Floats, cases: Floats, non_cases: Floats) -> tuple[float, Floats]:
    """Return the intercept and the slopes, by Newton's method with step halving.

    Parameters
    ----------
    X : ndarray of shape (n_rows, n_columns)
        The covariates, with no constant.
    cases, non_cases : ndarray of shape (n_rows,)
        Each row's weights, which together add up to 1.
    """
    center = X.mean(axis=0)
    spread = X.std(axis=0)
    design = np.column_stack([np.ones(len(X)), (X - center) / spread])

    def log_likelihood(coef: Floats) -> float:
        hazard = _hazard(design @ coef)
        return cases @ np.log(-np.expm1(-hazard)) - non_cases @ hazard

    if not (cases.any() and non_cases.any()):
        raise ValueError("Observed risk has no regression unless some are cases and some are not.")
    coef = np.zeros(design.shape[1])
    coef[0] = cloglog(cases.sum())
    current = log_likelihood(coef)
    for _ in range(_MOST_STEPS):
        try:
            step = _newton_step(design, coef, cases, non_cases)
        except np.linalg.LinAlgError:
            break
        if np.abs(step).max() < _TOLERANCE:
            coef += step
            slopes = coef[1:] / spread
            return float(coef[0] - center @ slopes), slopes
        while (proposed := log_likelihood(coef + step)) < current - _TOLERANCE**2:
            step /= 2
        coef += step
        current = proposed
    raise ValueError(
        "The regression of observed on predicted risk has no finite solution: the predictions "
        "separate the cases from the rest. Score more people, or choose a later time."
    )


def _newton_step(design: Floats, coef: Floats, cases: Floats, non_cases: Floats) -> Floats:
    """Return the inverse of the observed information, times the score."""
    hazard = _hazard(design @ coef)
    hazard_per_risk = hazard / -np.expm1(-hazard)
    case_score = hazard_per_risk * np.exp(-hazard)
    score = cases * case_score - non_cases * hazard
    curvature = cases * case_score * (hazard_per_risk - 1) + non_cases * hazard
    information = design.T @ (design * curvature[:, None])
    return np.linalg.solve(information, design.T @ score)
