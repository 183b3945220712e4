"""Huang's multiplier bootstrap."""

from cc_survival.variance.bootstrap import DrawWeights, RefittingBootstrap
from cc_survival.weights.weighting import Weighting


class MultiplierBootstrap(RefittingBootstrap):
    """Refit with a standard exponential multiplier on each person (Huang 2014).

    Every count in the weights is recomputed from the multipliers, and calibration is redone.
    Known Bernoulli weights stay fixed, which gives the bootstrap of Ma and Kosorok (2005).

    Parameters
    ----------
    n_resamples : int, default 1000
    interval : {"wald", "percentile"}, default "wald"
        How the coefficients' confidence limits are formed.
    n_jobs : int, optional
        Parallel jobs, through joblib. The results do not depend on it.
    """

    def _weight_source(self, weighting: Weighting) -> DrawWeights:
        return weighting.multiplier_weights
