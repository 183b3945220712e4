"""The bootstrap of Wacholder et al. (1989), with the numbers of cases fixed.

Suppose that a sampling stratum has n1 cases, and a subcohort of m people of whom m1 are cases. A
resample draws n1 cases with replacement from all the cases, and puts m1 of them in the subcohort.
It draws m - m1 controls with replacement from the subcohort's controls. So every count in the
weights stays as it was.
"""

from functools import partial

import numpy as np

from cc_survival._arrays import Bools, Floats, Ints
from cc_survival.variance.bootstrap import DrawWeights, RefittingBootstrap
from cc_survival.weights.weighting import Weighting


class WacholderBootstrap(RefittingBootstrap):
    """Resample cases and subcohort controls apart, within strata (Wacholder et al. 1989).

    It is here for comparison with older work. Holding the number of cases fixed makes its
    intervals for the baseline hazard too short (Huang 2014); prefer `MultiplierBootstrap`.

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
    Wacholder et al. (1989). Biometrika 76, 117-123.

    Huang (2014). Bootstrap for the case-cohort design. Biometrika 101, 465-476.

    Examples
    --------
    >>> from cc_survival import CaseCohort, CaseCohortCoxFitter, WacholderBootstrap
    >>> from cc_survival.datasets import load_wilms
    >>> design = CaseCohort("subcohort", stratum_col="stratum")
    >>> cox = CaseCohortCoxFitter(design, WacholderBootstrap(100), random_state=0)
    >>> cox = cox.fit(load_wilms(), "time", "event", formula="unfavourable + age")
    >>> cox.bootstrap_params_.shape
    (100, 2)
    >>> 0.1 < float(cox.standard_errors_["unfavourable"]) < 0.2
    True
    """

    def _weight_source(self, weighting: Weighting) -> DrawWeights:
        member, _ = weighting.sample.subcohort(
            "WacholderBootstrap resamples a subcohort, so it needs a CaseCohort design. With any "
            "other, use MultiplierBootstrap()."
        )
        self._require_independent_people(weighting)
        self._require_fixed_size(weighting)
        return partial(_draw_weights, weighting, member)


def _draw_weights(
    weighting: Weighting, member: Bools, rng: np.random.Generator, size: int
) -> Floats:
    """Return the weights of `size` resamples, given who is a `member` of the subcohort."""
    sample = weighting.sample
    if sample.stages:
        cell = sample.loss_cell
    else:
        cell = sample.sampling_stratum + sample.n_strata * sample.design_case
    times_in_subcohort = np.zeros((len(sample), size))
    times_outside = np.zeros((len(sample), size))
    for code in np.unique(cell):
        entries = np.flatnonzero(cell == code)
        # An entry is in the pool once for each person that it holds.
        pool = np.repeat(np.arange(len(entries)), sample.count[entries].astype(np.intp))
        picks = pool[rng.integers(len(pool), size=(len(pool), size))]
        n_members = int(sample.count[entries] @ member[entries])
        times_in_subcohort[entries] = _times_picked(picks[:n_members], len(entries))
        times_outside[entries] = _times_picked(picks[n_members:], len(entries))
    weights = weighting.resampled_weights(times_in_subcohort + times_outside, times_in_subcohort)
    return weighting.with_size_error(weights, rng)


def _times_picked(picks: Ints, n_entries: int) -> Ints:
    """Count how often each entry appears in each column of `picks`: entries by columns."""
    n_columns = picks.shape[1]
    flat_position = (picks * n_columns + np.arange(n_columns)).ravel()
    counts = np.bincount(flat_position, minlength=n_entries * n_columns)
    return counts.reshape(n_entries, n_columns)
