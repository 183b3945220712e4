"""The base class of variance strategies."""

import numpy as np
from sklearn.base import BaseEstimator

from cc_survival._arrays import Floats
from cc_survival.models.protocols import Curve, Model
from cc_survival.variance.streams import Stream, generator
from cc_survival.variance.uncertainty import (
    JointErrors,
    LinearizedCurves,
    Uncertainty,
    influence_on,
)
from cc_survival.weights.weighting import Weighting


class VarianceStrategy(BaseEstimator):
    """Base class for a variance strategy of your own: subclass it and define `covariance`.

    Curves and bands then come from `Linearization`. As for any scikit-learn object, store each
    argument of ``__init__`` unchanged, so that `clone` and `set_params` work.

    References
    ----------
    Huang (2014). Bootstrap for the case-cohort design. Biometrika 101, 465-476.

    Examples
    --------
    This strategy takes the covariance of one-step approximations to Huang's replicates.

    >>> import numpy as np
    >>> from cc_survival import CaseCohort, CaseCohortCoxFitter, VarianceStrategy
    >>> from cc_survival.datasets import load_wilms
    >>> class OneStepBootstrap(VarianceStrategy):
    ...     def covariance(self, model, weighting, rng):
    ...         changes = weighting.multiplier_weights(rng, 200) - weighting.weights[:, None]
    ...         return np.cov(model.influence().T @ changes)
    >>> cox = CaseCohortCoxFitter(CaseCohort("subcohort"), OneStepBootstrap(), random_state=0)
    >>> cox = cox.fit(load_wilms(), "time", "event", formula="unfavourable + age")
    >>> 0.1 < float(cox.standard_errors_["unfavourable"]) < 0.2
    True
    """

    def covariance(self, model: Model, weighting: Weighting, rng: np.random.Generator) -> Floats:
        """Return the covariance matrix of the coefficients.

        A fitter calls this for a strategy of your own. Of the package's strategies, only `Robust`
        defines it, since the others compute more than a covariance.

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
        """Return the uncertainty of a fitted model. A strategy that does more overrides this."""
        self._require_coefficients(model)
        rng = generator(seed, Stream.STRATEGY)
        covariance = np.asarray(self.covariance(model, weighting, rng))
        n_coef = len(model.coef)
        expected = (n_coef, n_coef)
        if covariance.shape != expected:
            raise ValueError(
                f"{type(self).__name__}.covariance returned shape {covariance.shape}; it must "
                f"return the coefficients' covariance matrix, of shape {expected}."
            )
        return Uncertainty(covariance, LinearizedCurves(weighting, seed))

    def _joint_errors(
        self, curve: Curve, weighting: Weighting, uncertainty: Uncertainty
    ) -> JointErrors:
        """Return the covariance of a few comparisons or scores of a fit, for a test.

        It is linearised, unless a strategy overrides this.
        """
        return linearized_errors(curve, weighting)

    def _require_coefficients(self, model: Model) -> None:
        """Refuse a model that has no coefficients."""
        if not len(model.coef):
            raise ValueError(
                f"{type(self).__name__} is a variance of regression coefficients, and a "
                "curve without covariates, such as Kaplan-Meier's, has none. Use Linearization(), "
                "Jackknife() or MultiplierBootstrap()."
            )

    def _require_independent_people(self, weighting: Weighting) -> None:
        """Refuse clusters and analysis weights."""
        sample = weighting.sample
        if sample.has_user_clusters or sample.analysis_weight is not None:
            raise ValueError(
                f"{type(self).__name__} assumes independent people who each count once, so it "
                "is not justified with cluster_col or with a fractional weights_col. Use "
                f"{general_strategies(weighting)}."
            )

    def _require_fixed_size(self, weighting: Weighting) -> None:
        """Refuse a sample that was not drawn as a fixed number from each cell."""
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


def linearized_errors(curve: Curve, weighting: Weighting) -> JointErrors:
    """Return the first-order covariance of a few comparisons or scores, under the design."""
    noise = weighting.for_comparisons().noise()
    return JointErrors(noise.covariance(influence_on(curve, weighting)))


def estimate_joint_errors(
    strategy: VarianceStrategy, curve: Curve, weighting: Weighting, uncertainty: Uncertainty
) -> JointErrors:
    """Apply a strategy to a few comparisons or scores of a fit that it gave this `uncertainty`."""
    return strategy._joint_errors(curve, weighting, uncertainty)
