"""The base class of variance strategies."""

import numpy as np
from sklearn.base import BaseEstimator

from cc_survival._arrays import Floats
from cc_survival.models.protocols import Model
from cc_survival.variance.streams import Stream, generator
from cc_survival.variance.uncertainty import LinearizedCurves, Uncertainty
from cc_survival.weights.weighting import Weighting


class VarianceStrategy(BaseEstimator):
    """Base class for a variance strategy of your own: subclass it and define `covariance`.

    Curves and bands then come from `Linearization`. As for any scikit-learn object, store each
    argument of ``__init__`` unchanged, so that `clone` and `set_params` work.
    """

    def covariance(self, model: Model, weighting: Weighting, rng: np.random.Generator) -> Floats:
        """Return the covariance matrix of the coefficients.

        Parameters
        ----------
        model : object
            Has ``coef``; ``influence()``, the derivative of the coefficients with respect to
            each weight (weights by coefficients); and ``refit(weights)``, which takes a column
            of weights for each refit and returns a row for each that starts with the
            coefficients, or is NaN if the refit failed.
        weighting : object
            Has ``weights``; ``person``, the number of the person that each weight belongs to;
            and ``multiplier_weights(rng, size)``, columns of bootstrap weights.
        rng : numpy.random.Generator
            Seeded from the fitter's `random_state`.

        Returns
        -------
        ndarray
            Coefficients by coefficients.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define covariance().")

    def _estimate(
        self, model: Model, weighting: Weighting, seed: int, show_progress: bool
    ) -> Uncertainty:
        self._require_coefficients(model)
        covariance = np.asarray(self.covariance(model, weighting, generator(seed, Stream.STRATEGY)))
        expected = (len(model.coef),) * 2
        if covariance.shape != expected:
            raise ValueError(
                f"{type(self).__name__}.covariance returned shape {covariance.shape}; it must "
                f"return the coefficients' covariance matrix, of shape {expected}."
            )
        return Uncertainty(covariance, LinearizedCurves(weighting, seed))

    def _require_coefficients(self, model: Model) -> None:
        if not len(model.coef):
            raise ValueError(
                f"{type(self).__name__} is a variance of regression coefficients, and a "
                "curve without covariates, such as Kaplan-Meier's, has none. Use Linearization(), "
                "Jackknife() or MultiplierBootstrap()."
            )

    def _require_independent_people(self, weighting: Weighting) -> None:
        sample = weighting.sample
        if sample.has_user_clusters or sample.analysis_weight is not None:
            raise ValueError(
                f"{type(self).__name__} assumes independent people who each count once, so it "
                "is not justified with cluster_col or with a fractional weights_col. Use "
                f"{general_strategies(weighting)}."
            )

    def _require_fixed_size(self, weighting: Weighting) -> None:
        sample = weighting.sample
        if not all(stage.is_plain_loss for stage in sample.stages):
            raise ValueError(
                f"{type(self).__name__} resamples cells of equal weights, so it is not justified "
                "with measured_model, sampling_model, sampling_weight_col or nested sampling. Use "
                f"{general_strategies(weighting)}."
            )
        if sample.known_probabilities and sample.sampled_at_random.any():
            raise ValueError(
                f"{type(self).__name__} keeps the size of the sample fixed, so it is not "
                "justified for Bernoulli sampling with known probabilities. Use "
                f"{general_strategies(weighting)}."
            )


def general_strategies(weighting: Weighting) -> str:
    """Name the strategies that serve every model under these weights, for a refusal to advise."""
    if weighting.can_be_linearized:
        return "Linearization() or MultiplierBootstrap()"
    return "MultiplierBootstrap()"


def estimate_uncertainty(
    strategy: VarianceStrategy, model: Model, weighting: Weighting, seed: int, show_progress: bool
) -> Uncertainty:
    """Apply a strategy. Its hook is private, since users' strategies define `covariance` alone."""
    return strategy._estimate(model, weighting, seed, show_progress)
