"""Huang's multiplier bootstrap.

Each member of the cohort has an independent standard exponential multiplier xi_i, and the
multipliers are not normalised. Every sum over people, in the estimating equation and in the counts
that make the weights, becomes a sum of xi_i times the person's term. For example, the weight n / m
of a member of the subcohort becomes

    xi_i n* / m*,    where n* and m* are the sums of xi over the cohort and over the subcohort.

The model is then solved again (Huang 2014, section 3 and equation 4). The paper has one sampling
stratum; here the same is done within each. Each `Weighting` draws its own replicates.
"""

from cc_survival.variance.bootstrap import DrawWeights, RefittingBootstrap
from cc_survival.weights.weighting import Weighting


class MultiplierBootstrap(RefittingBootstrap):
    """Refit with a standard exponential multiplier on each person (Huang 2014).

    Every count in the weights is recomputed from the multipliers, and calibration is redone.
    Known Bernoulli weights stay fixed, which gives the bootstrap of Ma and Kosorok (2005).

    Parameters
    ----------
    n_resamples : int, default 1000
        The number of bootstrap replicates.
    interval : {"wald", "percentile"}, default "wald"
        Whether the pointwise limits of coefficients, contrasts, curves and risks come from the
        replicates' standard deviation, or are their quantiles. Standard errors, p-values and
        simultaneous bands are the same under both. Pooled imputations follow Rubin's rules.
    n_jobs : int, optional
        Parallel jobs, through joblib. The results do not depend on it.

    References
    ----------
    Huang (2014). Bootstrap for the case-cohort design. Biometrika 101, 465-476.

    Ma and Kosorok (2005).

    Examples
    --------
    >>> from cc_survival import CaseCohort, CaseCohortCoxFitter, MultiplierBootstrap
    >>> from cc_survival.datasets import load_wilms
    >>> design = CaseCohort("subcohort", stratum_col="stratum")
    >>> cox = CaseCohortCoxFitter(design, MultiplierBootstrap(100), random_state=0)
    >>> cox = cox.fit(load_wilms(), "time", "event", formula="unfavourable + age")
    >>> cox.bootstrap_params_.shape
    (100, 2)
    >>> 0.1 < float(cox.standard_errors_["unfavourable"]) < 0.2
    True
    """

    def _weight_source(self, weighting: Weighting) -> DrawWeights:
        return weighting.multiplier_weights
