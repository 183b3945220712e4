"""The papers' model-based variance.

With I for the observed pseudo-information, the coefficients' covariance is

    I^-1 + I^-1 Delta I^-1,    where Delta = sum over l of n_l (n_l - m_l) / m_l * Delta_l.

Here m_l of the n_l people in sampling stratum l were drawn, and Delta_l is the covariance of their
contributions to the score (Borgan et al. 2000, equations 17 to 19). The first term is the variance
that the whole cohort would have, and the second is due to sampling.

Equation (19) divides by m_l. Like R's ``cch``, this divides by m_l - 1, except for the estimators
of simple random subcohorts: see `Weighting.textbook_ddof`.
"""

import numpy as np

from cc_survival.models.protocols import Curve, Model
from cc_survival.models.scores import Scores
from cc_survival.variance.strategy import VarianceStrategy
from cc_survival.variance.uncertainty import (
    JointErrors,
    LinearizedCurves,
    Uncertainty,
    influence_on,
)
from cc_survival.weights.weighting import Weighting


class Asymptotic(VarianceStrategy):
    """The whole-cohort variance under the model, plus the variance from sampling.

    These are the formulas of Self and Prentice (1988), Chen and Lo (1999) and Borgan et al.
    (2000), as R's ``cch`` has them. Under `FullCohort` it is the usual inverse information.
    Curves and bands come from `Linearization`.

    References
    ----------
    Self and Prentice (1988). Annals of Statistics 16, 64-81.

    Chen and Lo (1999). Biometrika 86, 755-764.

    Borgan et al. (2000). Exposure stratified case-cohort designs. Lifetime Data Analysis 6, 39-58.

    Examples
    --------
    >>> from cc_survival import Asymptotic, CaseCohort, CaseCohortCoxFitter
    >>> from cc_survival.datasets import load_wilms
    >>> design = CaseCohort("subcohort", stratum_col="stratum")
    >>> cox = CaseCohortCoxFitter(design, Asymptotic(), method="borgan-2")
    >>> cox = cox.fit(load_wilms(), "time", "event", formula="unfavourable + age")
    >>> round(float(cox.standard_errors_["unfavourable"]), 3)
    0.128
    """

    def _estimate(
        self, model: Model, weighting: Weighting, seed: int, show_progress: bool
    ) -> Uncertainty:
        self._require_coefficients(model)
        self._require_independent_people(weighting)
        noise = weighting.for_comparisons().phase_two_noise(weighting.textbook_ddof)
        phase_one, influence = model.model_based()
        phase_two = noise.covariance(influence)
        return Uncertainty(
            covariance=phase_one + phase_two,
            curves=LinearizedCurves(weighting, seed),
            # A bound method serves as the callable, since a lambda could not be pickled.
            sampling_variance=np.diag(phase_two).copy,
            model_based=True,
        )

    def _joint_errors(
        self, curve: Curve, weighting: Weighting, uncertainty: Uncertainty
    ) -> JointErrors:
        if not isinstance(curve, Scores):
            return super()._joint_errors(curve, weighting, uncertainty)
        noise = weighting.for_comparisons().phase_two_noise(weighting.textbook_ddof)
        return JointErrors(curve.model_based() + noise.covariance(influence_on(curve, weighting)))
