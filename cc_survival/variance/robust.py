"""The sandwich variance, with the weights taken as constants.

With D_i for the derivative of the coefficients with respect to the weight w_i, the covariance is

    sum over units of u u',    where u is the sum of w_i D_i over the unit's slots.

A unit is a person or a cluster (Lin and Wei 1989; Barlow 1994).
"""

import numpy as np

from cc_survival._arrays import Floats
from cc_survival.models.protocols import Curve, Model
from cc_survival.variance.strategy import VarianceStrategy
from cc_survival.variance.uncertainty import JointErrors, Uncertainty, influence_on
from cc_survival.weights.weighting import Weighting


class Robust(VarianceStrategy):
    """The sandwich of Lin and Wei (1989) and Barlow (1994), as in R's ``coxph(robust=TRUE)``.

    It takes no credit for stratification or calibration, so it is too large for the
    coefficients that those help. As in R and lifelines, each row is one unit even if
    `weights_col` counts several people. Curves and bands come from `Linearization`.

    References
    ----------
    Lin and Wei (1989). Journal of the American Statistical Association 84, 1074-1078.

    Barlow (1994). Biometrics 50, 1064-1072.

    Examples
    --------
    >>> from cc_survival import CaseCohort, CaseCohortCoxFitter, Robust
    >>> from cc_survival.datasets import load_wilms
    >>> design = CaseCohort("subcohort", stratum_col="stratum")
    >>> cox = CaseCohortCoxFitter(design, Robust())
    >>> cox = cox.fit(load_wilms(), "time", "event", formula="unfavourable + age")
    >>> round(float(cox.standard_errors_["unfavourable"]), 3)
    0.144
    """

    def covariance(self, model: Model, weighting: Weighting, rng: np.random.Generator) -> Floats:
        """Return the sum of squares of each person's, or cluster's, weighted influence.

        Parameters
        ----------
        model, weighting, rng
            As for `VarianceStrategy.covariance`. No random numbers are drawn.

        Returns
        -------
        ndarray
            Coefficients by coefficients.
        """
        return weighting.fixed_noise().covariance(model.influence())

    def _joint_errors(
        self, curve: Curve, weighting: Weighting, uncertainty: Uncertainty
    ) -> JointErrors:
        return JointErrors(weighting.fixed_noise().covariance(influence_on(curve, weighting)))
