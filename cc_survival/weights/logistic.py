"""Logistic regressions for chances of being sampled, for a block of replicates at once.

Where everyone of some kind was taken, as the cases often are, the coefficients run off to infinity
while the chances settle at 1. So it is the chances that are solved for and returned.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import expit

from cc_survival._arrays import Floats, Ints, group_sums, ratio

_MAX_STEPS = 80
_LONGEST_STEP = 3.0
_TOLERANCE = 1e-11


def _settle(
    newton_step: Callable[[Floats, Floats], Floats],
    predictor: Callable[[Floats], Floats],
    offset: Floats,
    point: Floats,
) -> Floats:
    chance = expit(offset[:, None] + predictor(point))
    for _ in range(_MAX_STEPS):
        step = newton_step(point, chance)
        # A step is shortened only for the sake of people whose chance has yet to settle.
        reach = (np.abs(predictor(step)) * (chance * (1 - chance) > 1e-4)).max(axis=0)
        point = point + step * _LONGEST_STEP / np.maximum(reach, _LONGEST_STEP)
        previous, chance = chance, expit(offset[:, None] + predictor(point))
        if not (moving := ~(np.abs(chance - previous).max(axis=0) < _TOLERANCE)).any():
            break
    return np.where(moving, np.nan, chance)


def fit_logistic(
    Z: Floats, taken: Floats, everyone: Floats, offset: Floats, absent: Floats, pull: Floats
) -> Floats:
    """Return the fitted chances for each column of counts, or NaN where they do not settle.

    People with no row here add `absent` to the information, and `pull` to the score.
    """

    def newton_step(point: Floats, chance: Floats) -> Floats:
        score = Z.T @ (taken - everyone * chance) + pull - absent @ point
        spread = (everyone * chance * (1 - chance)).T
        information = np.array([Z.T @ (Z * own[:, None]) for own in spread]) + absent
        inverse = np.linalg.pinv(information, rcond=1e-14, hermitian=True)
        return np.einsum("bij,jb->ib", inverse, score)

    return _settle(newton_step, Z.__matmul__, offset, np.zeros(pull.shape))


def fit_cell_odds(
    cell: Ints,
    terms: Floats,
    taken: Floats,
    everyone: Floats,
    offset: Floats,
    absent: Floats,
    pull: Floats,
) -> Floats:
    """Do as `fit_logistic`, with one coefficient for each cell."""

    def newton_step(point: Floats, chance: Floats) -> Floats:
        score = group_sums(terms * (taken - everyone * chance), cell, len(pull))
        information = group_sums(terms**2 * everyone * chance * (1 - chance), cell, len(pull))
        return ratio(score + pull - absent[:, None] * point, information + absent[:, None])

    return _settle(newton_step, lambda point: terms * point[cell], offset, np.zeros(pull.shape))
