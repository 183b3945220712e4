"""Design-based variance from influence functions."""

from functools import partial

from cc_survival._arrays import Floats
from cc_survival._limits import MOST_RESAMPLES
from cc_survival._messages import check_whole_number
from cc_survival.models.protocols import Model
from cc_survival.variance.strategy import VarianceStrategy
from cc_survival.variance.uncertainty import LinearizedCurves, Uncertainty, sampling_variance_of
from cc_survival.weights.weighting import Weighting


class Linearization(VarianceStrategy):
    """Phase-one plus phase-two variance, with the finite-population correction.

    It holds whether or not the model does, and it is what R's survey package gives for a
    two-phase design. Standard errors are exact and need no random numbers.

    Parameters
    ----------
    n_draws : int, default 1000
        Gaussian draws of a curve, from which a band takes its critical value.
    """

    def __init__(self, *, n_draws: int = 1000) -> None:
        self.n_draws = n_draws

    def _estimate(
        self, model: Model, weighting: Weighting, seed: int, show_progress: bool
    ) -> Uncertainty:
        check_whole_number("n_draws", self.n_draws, 2, MOST_RESAMPLES)
        return Uncertainty(
            weighting.for_comparisons().noise().covariance(model.influence()),
            LinearizedCurves(weighting, seed, self.n_draws),
            partial(sampling_variance, model, weighting),
        )


def sampling_variance(model: Model, weighting: Weighting) -> Floats:
    """Return the phase-two variance of each coefficient."""
    return sampling_variance_of(weighting, model.influence())
