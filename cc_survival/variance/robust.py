"""The sandwich variance, with the weights taken as constants."""

import numpy as np

from cc_survival._arrays import Floats
from cc_survival.models.protocols import Model
from cc_survival.variance.strategy import VarianceStrategy
from cc_survival.weights.weighting import Weighting


class Robust(VarianceStrategy):
    """The sandwich of Lin and Wei (1989) and Barlow (1994), as in R's ``coxph(robust=TRUE)``.

    It takes no credit for stratification or calibration, so it is too large for the
    coefficients that those help. As in R and lifelines, each row is one unit even if
    `weights_col` counts several people. Curves and bands come from `Linearization`.
    """

    def covariance(self, model: Model, weighting: Weighting, rng: np.random.Generator) -> Floats:
        """Return the sum of squares of each person's, or cluster's, weighted influence."""
        return weighting.fixed_noise().covariance(model.influence())
