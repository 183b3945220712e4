"""Checks of a fit to imputed values."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from cc_survival._arrays import Floats, ratio
from cc_survival._messages import ReliabilityWarning, quote
from cc_survival._types import ColumnName
from cc_survival.checks.biases import MATERIAL_BIAS
from cc_survival.checks.registry import Faults, check
from cc_survival.fits.coefficients import CoefficientFit

# The chance that a fit with a right imputation model has any difference that is significant.
_DISAGREEMENT_LEVEL = 0.01


class Disagreement(NamedTuple):
    """The weighted fit of those who have a value in one column, less the imputed fit.

    Attributes
    ----------
    column : str or int
    difference, error, degrees_of_freedom : ndarray
        For each coefficient: the difference, its standard error, and that error's precision.
    """

    column: ColumnName
    difference: Floats
    error: Floats
    degrees_of_freedom: Floats


@check("imputation-disagrees", ReliabilityWarning)
def imputation_disagrees(fit: CoefficientFit, disagreements: Sequence[Disagreement]) -> Faults:
    """Most of a column is imputed, and weighting the measured differs by over 0.4 standard errors.

    The difference must also be significant at the 1% level, over all the coefficients and columns.
    """
    error = np.sqrt(np.diag(fit.uncertainty.covariance))
    n_tests = len(error) * len(disagreements)
    for each in disagreements:
        size = np.abs(each.difference)
        p_value = 2 * stdtr(each.degrees_of_freedom, -ratio(size, each.error))
        disagrees = (p_value < _DISAGREEMENT_LEVEL / n_tests) & (size > MATERIAL_BIAS * error)
        if disagrees.any():
            names = list(fit.names[disagrees])
            message = (
                f"Most values of {each.column!r} are imputed, and a weighted fit of the measured "
                f"people moves the coefficient of {quote(names)} by up to "
                f"{(size / error)[disagrees].max():.1f} standard errors. So the imputation model "
                "is likely wrong. Add to predictors= what the sampling depended on, and any "
                "squares or products that predict the column; or analyse the measured people "
                "under their design, such as CaseCohort or TwoPhase."
            )
            yield names, message
