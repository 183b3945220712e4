"""Any weighting, carried through later stages of sampling.

A person who came through a stage with the chance p stands for 1 / p of those who entered it. So the
weights are those of the earlier weighting, applied to entries whose counts are divided by p. The
stage's noise (see `stages`) is independent of the earlier noise, and is added to it.
"""

from collections.abc import Callable
from copy import copy
from typing import TypeVar

import numpy as np
from scipy import linalg, sparse

from cc_survival._arrays import Floats, Ints, Matrix, as_dense, matrix_root, ratio
from cc_survival.weights.noise import Adjustment, IndependentNoises, WeightNoise
from cc_survival.weights.sample import Sample
from cc_survival.weights.stages import StageEquations
from cc_survival.weights.weighting import Weighting

_AnySample = TypeVar("_AnySample", bound=Sample)


def through_stages(sample: _AnySample, build: Callable[[_AnySample], Weighting]) -> Weighting:
    """Return the weighting that `build` gives the first draw, with each later stage added."""
    if not sample.stages:
        return build(sample)
    return StagedWeighting(sample, through_stages(sample.before_last_stage(), build))


class StagedWeighting(Weighting):
    """The weights of those who came through the last stage of a sample.

    In the `earlier` weighting each entry also counts the people like it who were lost at this
    stage. So the two have the same weights, and this one has more noise.
    """

    def __init__(self, sample: Sample, earlier: Weighting) -> None:
        self.sample = sample
        self.weights = earlier.weights
        self.person = earlier.person
        self._earlier = earlier
        self._equations = StageEquations(sample.stages[-1], sample.count)

    def for_comparisons(self) -> Weighting:
        """Return the weighting with the earlier one as coefficients need it."""
        simpler = copy(self)
        simpler._earlier = self._earlier.for_comparisons()
        return simpler

    def noise(self) -> WeightNoise:
        """Return the variation from every phase."""
        return _add_noises(self._earlier.noise(), self._equations.noise(self.weights, self.person))

    def phase_two_noise(self, ddof: int = 1) -> IndependentNoises:
        """Return the variation from every stage of sampling, given the cohort."""
        of_this_stage = self._equations.noise(self.weights, self.person, ddof)
        return IndependentNoises(self._earlier.phase_two_noise(ddof), of_this_stage)

    def multiplier_weights(self, rng: np.random.Generator, size: int) -> Floats:
        """Return the weights under exponential multipliers, with the chances fitted again."""
        return self.under_multipliers(self._draw_multipliers(rng, size), rng)

    def under_multipliers(self, multipliers: Floats, rng: np.random.Generator) -> Floats:
        """Return the weights for the sampled people's multipliers, drawing the others'."""
        count = self.sample.count[:, None]
        count_before = self._earlier.sample.count[:, None]
        n_lost = np.maximum(count_before - count, 0.0)
        taken = multipliers * count
        everyone = taken + rng.standard_gamma(n_lost, taken.shape)
        # The earlier weights are for everyone. Keep the share taken, over its refitted chance.
        stage_factor = taken / everyone / self._equations.refit(taken, everyone, rng)
        return (
            self._earlier.under_multipliers(everyone / count_before, rng)
            * stage_factor[self.person]
        )

    def resampled_weights(self, times_drawn: Floats, times_in_subcohort: Floats) -> Floats:
        """Return the weights of resamples that keep each cell's size."""
        chance = self.sample.stages[-1].chance[:, None]
        return self._earlier.resampled_weights(times_drawn / chance, times_in_subcohort / chance)

    def with_size_error(self, resamples: Floats, rng: np.random.Generator) -> Floats:
        """Add the error of an estimated size, which belongs to the first draw."""
        return self._earlier.with_size_error(resamples, rng)


def _add_noises(first: WeightNoise, second: WeightNoise) -> WeightNoise:
    """Add two independent noises that move a unit's slots in the same proportions.

    The sum must again have one shock for each unit. So a unit's shocks e1 and e2 are rotated to

        u = cos * e1 + sin * e2,    v = sin * e1 - cos * e2,

    at the angle at which u alone moves the unit's slots. Then v moves only the factors, and can be
    counted with the shocks of the unsampled.
    """
    first_variance = np.bincount(first.unit, first.scale**2, first.n_units)
    second_variance = np.bincount(second.unit, second.scale**2, second.n_units)
    sine = np.sqrt(ratio(second_variance, first_variance + second_variance))
    cosine = np.sqrt(1 - sine**2)

    adjustments = []
    factors_by_u = []
    factors_by_v = []
    for noise, part_of_u, part_of_v in ((first, cosine, sine), (second, sine, -cosine)):
        if noise.adjustment is not None:
            factors_by_shock = noise.adjustment.totals @ noise.adjustment.response.T
            adjustments.append(noise.adjustment)
            factors_by_u.append(factors_by_shock * part_of_u[:, None])
            factors_by_v.append(factors_by_shock * part_of_v[:, None])

    adjustment = _join_adjustments(adjustments, factors_by_u, factors_by_v)
    return WeightNoise(first.unit, first.n_units, np.hypot(first.scale, second.scale), adjustment)


def _join_adjustments(
    adjustments: list[Adjustment], factors_by_u: list[Matrix], factors_by_v: list[Matrix]
) -> Adjustment:
    """Return one adjustment with the factors of all.

    The other two lists say how the rotated shocks move each one's factors: units by factors.
    """
    is_sparse = any(sparse.issparse(adjustment.response) for adjustment in adjustments)

    def side_by_side(matrices: list[Matrix]) -> Matrix:
        if is_sparse:
            return sparse.hstack([sparse.csr_array(matrix) for matrix in matrices], format="csr")
        return np.hstack([as_dense(matrix) for matrix in matrices])

    by_v = side_by_side(factors_by_v)
    n_factors = by_v.shape[1]
    unsampled_blocks = [adjustment.unsampled for adjustment in adjustments]
    if is_sparse:
        identity = sparse.eye_array(n_factors, format="csr")
        unsampled = side_by_side([sparse.block_diag(unsampled_blocks), by_v.T])
    else:
        identity = np.eye(n_factors)
        by_unsampled = linalg.block_diag(*unsampled_blocks)
        unsampled = _root_in_any_units(by_unsampled @ by_unsampled.T + by_v.T @ by_v)
    return Adjustment(
        totals=side_by_side(factors_by_u),
        response=identity,
        unsampled=unsampled,
        loadings=side_by_side([adjustment.loadings for adjustment in adjustments]),
        batch=_distinct_batches(adjustments),
    )


def _distinct_batches(adjustments: list[Adjustment]) -> Ints:
    """Return the batch of every factor, renumbered so that no two adjustments share one."""
    batches = []
    first_free_code = 0
    for adjustment in adjustments:
        batch = adjustment.batch + first_free_code
        batches.append(batch)
        first_free_code = batch.max(initial=-1) + 1
    return np.concatenate(batches)


def _root_in_any_units(covariance: Floats) -> Floats:
    """Return a root of a covariance by way of the correlations, so small variances keep digits."""
    sd = np.sqrt(np.diag(covariance))
    correlation = ratio(covariance, np.outer(sd, sd))
    return sd[:, None] * matrix_root(correlation)
