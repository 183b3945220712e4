"""The papers' model-based variance."""

import numpy as np

from cc_survival.models.protocols import Model
from cc_survival.variance.strategy import VarianceStrategy
from cc_survival.variance.uncertainty import LinearizedCurves, Uncertainty
from cc_survival.weights.weighting import Weighting


class Asymptotic(VarianceStrategy):
    """The whole-cohort variance under the model, plus the variance from sampling.

    These are the formulas of Self and Prentice (1988), Chen and Lo (1999) and Borgan et al.
    (2000), as R's ``cch`` has them. Under `FullCohort` it is the usual inverse information.
    Curves and bands come from `Linearization`.
    """

    def _estimate(
        self, model: Model, weighting: Weighting, seed: int, show_progress: bool
    ) -> Uncertainty:
        self._require_coefficients(model)
        self._require_independent_people(weighting)
        noise = weighting.for_comparisons().phase_two_noise(weighting.textbook_ddof)
        phase_one, influence = model.model_based()
        phase_two = noise.covariance(influence)
        curves = LinearizedCurves(weighting, seed)
        return Uncertainty(phase_one + phase_two, curves, np.diag(phase_two).copy, model_based=True)
