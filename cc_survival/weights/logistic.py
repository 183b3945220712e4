"""Logistic regressions for chances of being sampled, for a block of replicates at once.

Row i holds `everyone` people, of whom `taken` were sampled. With the chance
p_i = expit(offset_i + Z_i' coef), Newton's method solves

    sum_i Z_i (taken_i - everyone_i p_i) + pull - absent @ coef = 0.

The last two terms are the linearised score of any people who have no row here, as when the rows are
a subgroup: `pull` is their score at zero, and `absent` is their information.

Where everyone of some kind was taken, as the cases often are, the coefficients run off to infinity
while the chances settle at 1. So it is the chances that are solved for and returned.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import expit

from cc_survival._arrays import Floats, Ints, group_sums, ratio

# A chance that tends to 0 or 1 gains about one unit of log odds a step, so it needs some thirty.
_MAX_STEPS = 80
# The most that a step may change a log odds. A longer Newton step can overshoot.
_LONGEST_STEP = 3.0
# The chances have converged when a step moves none of them by this much.
_TOLERANCE = 1e-11
# With p (1 - p) below this, a chance is so near 0 or 1 that its log odds do not limit the step.
_SETTLED_VARIANCE = 1e-4
# A direction with less than this share of the largest information is left out of a step.
_RANK_TOLERANCE = 1e-14


def fit_logistic(
    Z: Floats, taken: Floats, everyone: Floats, offset: Floats, absent: Floats, pull: Floats
) -> Floats:
    """Return the fitted chances, rows by replicates, with NaN for a replicate that fails.

    Parameters
    ----------
    Z : ndarray
        Rows by terms.
    taken, everyone : ndarray
        The people who were sampled, and who could have been: rows by replicates.
    offset : ndarray
        Each row's log odds when the coefficients are zero.
    absent : ndarray
        The information of the people with no row: terms by terms.
    pull : ndarray
        Their score when the coefficients are zero: terms by replicates.
    """

    def linear_predictor(coef: Floats) -> Floats:
        return Z @ coef

    def newton_step(coef: Floats, chance: Floats) -> Floats:
        score = Z.T @ (taken - everyone * chance) + pull - absent @ coef
        variances = (everyone * chance * (1 - chance)).T
        of_rows = np.array([Z.T @ (Z * variance[:, None]) for variance in variances])
        inverse = np.linalg.pinv(of_rows + absent, rcond=_RANK_TOLERANCE, hermitian=True)
        return np.einsum("bij,jb->ib", inverse, score)

    return _solve_for_chances(newton_step, linear_predictor, offset, np.zeros(pull.shape))


def fit_cell_odds(
    cell: Ints,
    terms: Floats,
    taken: Floats,
    everyone: Floats,
    offset: Floats,
    absent: Floats,
    pull: Floats,
) -> Floats:
    """Do as `fit_logistic` does, for a model with one coefficient for each cell.

    `terms` is a single column, which multiplies the coefficient of the row's `cell`. The
    information is then diagonal, so `absent` is a vector with an element for each cell.
    """
    n_cells = len(pull)

    def linear_predictor(coef: Floats) -> Floats:
        return terms * coef[cell]

    def newton_step(coef: Floats, chance: Floats) -> Floats:
        score = group_sums(terms * (taken - everyone * chance), cell, n_cells)
        information = group_sums(terms**2 * everyone * chance * (1 - chance), cell, n_cells)
        return ratio(score + pull - absent[:, None] * coef, information + absent[:, None])

    return _solve_for_chances(newton_step, linear_predictor, offset, np.zeros(pull.shape))


def _solve_for_chances(
    newton_step: Callable[[Floats, Floats], Floats],
    linear_predictor: Callable[[Floats], Floats],
    offset: Floats,
    coef: Floats,
) -> Floats:
    """Take Newton steps from `coef` (terms by replicates) until the chances stop moving."""
    chance = expit(offset[:, None] + linear_predictor(coef))
    for _ in range(_MAX_STEPS):
        step = newton_step(coef, chance)
        unsettled = chance * (1 - chance) > _SETTLED_VARIANCE
        step_length = (np.abs(linear_predictor(step)) * unsettled).max(axis=0)
        coef = coef + step * _LONGEST_STEP / np.maximum(step_length, _LONGEST_STEP)
        previous_chance = chance
        chance = expit(offset[:, None] + linear_predictor(coef))
        converged = np.abs(chance - previous_chance).max(axis=0) < _TOLERANCE
        if converged.all():
            break
    return np.where(converged, chance, np.nan)
