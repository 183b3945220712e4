"""Any weighting, carried through later stages of sampling."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from cc_survival._arrays import Floats, Ints, as_dense, matrix_root, ratio
from cc_survival.models.protocols import Curve
from cc_survival.weights.noise import Adjustment, WeightNoise
from cc_survival.weights.sample import Sample
from cc_survival.weights.stages import StageEquations
from cc_survival.weights.weighting import Weighting


def through_stages(sample: Sample, build: Callable[[Any], Weighting]) -> Weighting:
    """Return the weighting that `build` gives the first draw, with each later stage added."""
    if not sample.stages:
        return build(sample)
    return StagedWeighting(sample, through_stages(sample.before_last_stage(), build))


class StagedWeighting(Weighting):
    """The weights of those who came through a stage.

    In the `earlier` weighting each entry also counts the people like it who were lost at this
    stage. So the two have the same weights, and this one has more noise.
    """

    def __init__(self, sample: Sample, earlier: Weighting) -> None:
        self.sample, self._earlier = sample, earlier
        self.weights, self.person = earlier.weights, earlier.person
        self._equations = StageEquations(sample.stages[-1], sample.count)

    def for_comparisons(self) -> Weighting:
        """Return the weighting with the earlier one as coefficients need it."""
        simpler = copy(self)
        vars(simpler)["_earlier"] = self._earlier.for_comparisons()
        return simpler

    def noise(self) -> WeightNoise:
        """Return the variation from every phase."""
        return _joined(self._earlier.noise(), self._equations.noise(self.weights, self.person))

    def phase_two_noise(self, ddof: int = 1) -> Any:
        """Return the variation from every stage of sampling, given the cohort."""
        own = self._equations.noise(self.weights, self.person, ddof)
        return IndependentNoises(self._earlier.phase_two_noise(ddof), own)

    def multiplier_weights(self, rng: np.random.Generator, size: int) -> Floats:
        """Return the weights under exponential multipliers, with the chances fitted again."""
        return self.under_multipliers(self._multipliers(rng, size), rng)

    def under_multipliers(self, multipliers: Floats, rng: np.random.Generator) -> Floats:
        """Return the weights for the sampled people's multipliers, drawing the others'."""
        count, before = self.sample.count[:, None], self._earlier.sample.count[:, None]
        taken = multipliers * count
        everyone = taken + rng.standard_gamma(np.maximum(before - count, 0.0), taken.shape)
        kept = taken / everyone / self._equations.refit(taken, everyone, rng)
        return self._earlier.under_multipliers(everyone / before, rng) * kept[self.person]

    def resampled_weights(self, times_drawn: Floats, times_in_subcohort: Floats) -> Floats:
        """Return the weights of resamples that keep each cell's size."""
        chance = self.sample.stages[-1].chance[:, None]
        return self._earlier.resampled_weights(times_drawn / chance, times_in_subcohort / chance)

    def with_size_error(self, resamples: Floats, rng: np.random.Generator) -> Floats:
        """Add the error of an estimated size, which belongs to the first draw."""
        return self._earlier.with_size_error(resamples, rng)


@dataclass(frozen=True)
class IndependentNoises:
    """The sum of two noises that move a person's slots in different proportions."""

    first: Any
    second: WeightNoise

    def covariance(self, influence: Floats) -> Floats:
        """As for `WeightNoise`."""
        return self.first.covariance(influence) + self.second.covariance(influence)

    def variance(self, curve: Curve) -> Floats:
        """As for `WeightNoise`."""
        return self.first.variance(curve) + self.second.variance(curve)

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        """As for `WeightNoise`."""
        return self.first.draw(rng, size) + self.second.draw(rng, size)

    def restricted(self, slots: Ints) -> "IndependentNoises":
        """As for `WeightNoise`."""
        return IndependentNoises(self.first.restricted(slots), self.second.restricted(slots))


def _joined(first: WeightNoise, second: WeightNoise) -> WeightNoise:
    """Add two independent noises that move a unit's slots in the same proportions.

    Each unit's two shocks are rotated, so that one moves its slots and the other only the totals.
    """
    squares = [np.bincount(own.unit, own.scale**2, own.n_units) for own in (first, second)]
    sine = np.sqrt(ratio(squares[1], squares[0] + squares[1]))
    cosine = np.sqrt(1 - sine**2)
    turns = [(first.adjustment, cosine, sine), (second.adjustment, sine, -cosine)]
    parts = [(own, along, across) for own, along, across in turns if own is not None]
    many = any(sparse.issparse(own.response) for own, _, _ in parts)
    totals, others, batches = [], [], [np.zeros(0, dtype=np.intp)]
    for own, along, across in parts:
        mapped = own.totals @ own.response.T
        totals.append(mapped * along[:, None])
        others.append(mapped * across[:, None])
        batches.append(own.batch + batches[-1].max(initial=-1) + 1)  # type: ignore[operator]

    def beside(matrices: list[Any]) -> Any:
        if many:
            return sparse.hstack([sparse.csr_array(own) for own in matrices], format="csr")
        return np.hstack([as_dense(own) for own in matrices])

    rest, outside = beside(others), [own.unsampled for own, _, _ in parts]
    if many:
        response: Any = sparse.eye_array(rest.shape[1], format="csr")
        unsampled = beside([sparse.block_diag(outside), rest.T])
    else:
        response, known = np.eye(rest.shape[1]), linalg.block_diag(*outside)
        unsampled = _root_in_any_units(known @ known.T + rest.T @ rest)
    loadings = beside([own.loadings for own, _, _ in parts])
    adjustment = Adjustment(beside(totals), response, unsampled, loadings, np.concatenate(batches))
    return WeightNoise(first.unit, first.n_units, np.hypot(first.scale, second.scale), adjustment)


def _root_in_any_units(covariance: Floats) -> Floats:
    size = np.sqrt(np.diag(covariance))
    return size[:, None] * matrix_root(ratio(covariance, np.outer(size, size)))
