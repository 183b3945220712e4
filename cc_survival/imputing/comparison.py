"""Compare a fit to mostly imputed values with the weighted fit of the people who were measured.

The weighted fit needs no model of the missing values, only the chance p of being measured. That is
estimated by logistic regression on the imputation's features, apart for each kind of outcome.

Let U_i be row i's influence on the coefficients of a completed fit. One Newton step from that fit
solves the weighted equations to first order, and changes the coefficients by

    d = sum over the measured rows of U_i / p_i.

Both the imputation model and the chances were fitted to those rows, which removes much of the noise
from d. So its variance is taken from the residuals of (1 / p_i - 1) U_i, once they are regressed on
the scores of both models. The spread of d over the imputations adds its Monte Carlo error.
"""

from collections.abc import Sequence

import numpy as np

from cc_survival._arrays import Floats, Ints, group_sums, ratio
from cc_survival.checks.imputations import Disagreement
from cc_survival.fits.coefficients import CoefficientFit
from cc_survival.imputing.chained import ChainedEquations
from cc_survival.imputing.columns import PRIOR_SD_FOR_CATEGORY
from cc_survival.imputing.conditional import ConditionalModel, Tilt
from cc_survival.imputing.features import regression_basis

# A row's leverage is capped here, so that one that is fitted exactly has a finite part.
_MOST_LEVERAGE = 0.9


def influence_of_people(fit: CoefficientFit) -> Floats:
    """Return each sampled person's part in a fit's estimating equations: people by coefficients."""
    weighting = fit.weighting
    by_slot = fit.model.influence() * weighting.weights[:, None]
    return group_sums(by_slot, weighting.person, len(fit.sample))


def compare_with_weighted_fit(
    equations: ChainedEquations, position: int, kind: Ints, influences: Sequence[Floats]
) -> Disagreement:
    """Return how the weighted fit differs, given the measured rows' influence in each imputation.

    `position` is the column's among the equations' targets, and `kind` is each row's outcome.
    """
    target = equations.targets[position]
    chance, chance_scores = _chance_of_measurement(equations.features(position), target.known, kind)
    differences = np.array([(1 / chance) @ influence for influence in influences])
    monte_carlo_variance = differences.var(axis=0, ddof=1) / len(differences)

    # Those who were sure to be measured add no noise, but they did inform the imputation model.
    parts = (1 / chance - 1)[:, None] * np.mean(influences, axis=0)
    basis = regression_basis(np.hstack([equations.scores(position), chance_scores]))
    leverage = np.minimum(np.sum(basis**2, axis=1), _MOST_LEVERAGE)
    residuals = (parts - basis @ (basis.T @ parts)) / (1 - leverage)[:, None]
    # The unmeasured hold the share p of the noise, and the measured must stand for them too.
    is_sampled = chance < 1
    squares = residuals**2 / (1 - np.mean(chance[is_sampled] ** -1) ** -1)
    variance = squares.sum(axis=0) + monte_carlo_variance

    # Satterthwaite's degrees of freedom, since a few people may carry most of the variance.
    uncertainty = np.sum(squares**2, axis=0) / 3 + monte_carlo_variance**2 / (len(differences) - 1)
    freedom = ratio(variance**2, uncertainty)
    return Disagreement(target.name, differences.mean(axis=0), np.sqrt(variance), freedom)


def _chance_of_measurement(features: Floats, known: Ints, kind: Ints) -> tuple[Floats, Floats]:
    """Return the chance of each `known` row, and its scores in the logistic regressions."""
    is_known = np.bincount(known, minlength=len(kind))
    chance = np.ones(len(kind))
    scores = [np.empty((len(known), 0))]
    for code in np.unique(kind):
        in_group = kind == code
        outcome = is_known[in_group]
        if outcome.all() or not outcome.any():
            continue
        model = ConditionalModel(
            [Tilt(np.array([0.0, 1.0]), features[in_group], PRIOR_SD_FOR_CATEGORY)]
        )
        prior = model.start(outcome, coef=np.empty(0))
        parameters = model.fit(outcome, np.ones(len(outcome)), prior, prior)
        chance[in_group] = model.chances(parameters)[1]
        residuals = (in_group * (1 - chance))[known, None]
        scores += [residuals, residuals * features[known]]
    return chance[known], np.hstack(scores)
