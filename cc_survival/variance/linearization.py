"""Design-based variance from influence functions.

Let D_i be the derivative of the coefficients with respect to the weight w_i. Their covariance is
D' Cov(dw) D, where dw is the first-order change of the weights (see `weights.noise`). If m_l of the
n_l people in sampling stratum l were drawn, and each has the weight n_l / m_l, that is

    sum over i of w_i D_i D_i'  +  sum over l of n_l (n_l - m_l) / m_l * S_l,

where S_l is the sample covariance of the D_i in the stratum. The first term is from phase one, the
drawing of the cohort. The second is from phase two, the sampling from it (Lin 2000).

The code has one more term, of smaller order, since its correction for m_l - 1 enlarges a person's
whole shock: (1 - m_l / n_l) m_l / (m_l - 1) times the square of the stratum's mean D_i.
"""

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

    References
    ----------
    Binder (1992). Biometrika 79, 139-147.

    Lin (2000). Biometrika 87, 37-47.

    Examples
    --------
    >>> from cc_survival import CaseCohort, CaseCohortCoxFitter, Linearization
    >>> from cc_survival.datasets import load_wilms
    >>> design = CaseCohort("subcohort", stratum_col="stratum")
    >>> cox = CaseCohortCoxFitter(design, Linearization())
    >>> cox = cox.fit(load_wilms(), "time", "event", formula="unfavourable + age")
    >>> round(float(cox.standard_errors_["unfavourable"]), 3)
    0.13
    """

    def __init__(self, *, n_draws: int = 1000) -> None:
        self.n_draws = n_draws

    def _estimate(
        self, model: Model, weighting: Weighting, seed: int, show_progress: bool
    ) -> Uncertainty:
        check_whole_number("n_draws", self.n_draws, 2, MOST_RESAMPLES)
        noise = weighting.for_comparisons().noise()
        return Uncertainty(
            covariance=noise.covariance(model.influence()),
            curves=LinearizedCurves(weighting, seed, self.n_draws),
            sampling_variance=partial(sampling_variance, model, weighting),
        )


def sampling_variance(model: Model, weighting: Weighting) -> Floats:
    """Return the phase-two variance of each coefficient."""
    return sampling_variance_of(weighting, model.influence())
