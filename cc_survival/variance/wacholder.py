"""The bootstrap of Wacholder et al., with the numbers of cases fixed."""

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
    interval : {"wald", "percentile"}, default "wald"
        How the coefficients' confidence limits are formed.
    n_jobs : int, optional
        Parallel jobs, through joblib. The results do not depend on it.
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
    sample = weighting.sample
    cell = sample.sampling_stratum + sample.n_strata * sample.design_case
    cell = sample.loss_cell if sample.stages else cell
    inside, outside = np.zeros((2, len(sample), size))
    for code in np.unique(cell):
        people = np.flatnonzero(cell == code)
        pool = np.repeat(np.arange(len(people)), sample.count[people].astype(np.intp))
        n_inside = int(sample.count[people] @ member[people])
        picks = pool[rng.integers(len(pool), size=(len(pool), size))]
        inside[people] = _tally(picks[:n_inside], len(people))
        outside[people] = _tally(picks[n_inside:], len(people))
    return weighting.with_size_error(weighting.resampled_weights(inside + outside, inside), rng)


def _tally(picks: Ints, n_people: int) -> Ints:
    """Count how often each person is picked in each column."""
    size = picks.shape[1]
    flat = (picks * size + np.arange(size)).ravel()
    return np.bincount(flat, minlength=n_people * size).reshape(n_people, size)
