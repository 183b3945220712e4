"""What a variance strategy may ask of a design: the weights, and how they vary."""

from abc import ABC, abstractmethod

import numpy as np

from cc_survival._arrays import Floats, Ints, ratio
from cc_survival.weights.noise import WeightNoise
from cc_survival.weights.sample import Sample


class Weighting(ABC):
    """A vector of weights as a function of the people in the cohort.

    Counts in the weights, such as a stratum's size over its sample, are themselves sums over
    people. Letting them move with the people is what makes a variance right for a fixed-size
    sample (Huang 2014).

    Attributes
    ----------
    sample : Sample
    weights : ndarray
        One for each slot.
    person : ndarray
        The entry of `sample` that each slot belongs to.
    textbook_ddof : int
        What the published variance of this estimator subtracts from a stratum's sample size.
    separates_phases : bool
        Whether `phase_two_noise` is all that measuring the whole cohort would remove.
    can_be_linearized : bool
        Whether `noise` exists, as every strategy but a bootstrap needs.
    n_times_unrepresented : int
        The event times at which weights that vary with time have nobody to stand for a stratum.
    """

    sample: Sample
    weights: Floats
    person: Ints
    textbook_ddof: int = 1
    separates_phases: bool = True
    can_be_linearized: bool = True
    n_times_unrepresented: int = 0

    @property
    def n_people(self) -> int:
        """How many people a bootstrap replicate draws a multiplier for."""
        return len(self.sample)

    @abstractmethod
    def noise(self) -> WeightNoise:
        """Return the variation from both phases: drawing the cohort, and sampling from it."""

    @abstractmethod
    def phase_two_noise(self, ddof: int = 1) -> WeightNoise:
        """Return the variation from sampling alone, given the cohort."""

    @abstractmethod
    def multiplier_weights(self, rng: np.random.Generator, size: int) -> Floats:
        """Return the weights under `size` draws of a standard exponential for each person."""

    @abstractmethod
    def resampled_weights(self, times_drawn: Floats, times_in_subcohort: Floats) -> Floats:
        """Return the weights of resamples that keep each cell's size. Inputs are by person."""

    def under_multipliers(self, multipliers: Floats, rng: np.random.Generator) -> Floats:
        """Return `multiplier_weights` for the sampled people's own. A later stage needs this."""
        raise NotImplementedError

    def for_comparisons(self) -> "Weighting":
        """Return the weighting as coefficients and tests need it, which may be simpler."""
        return self

    def with_size_error(self, resamples: Floats, rng: np.random.Generator) -> Floats:
        """Add the error of an estimated size to resamples that take the cohort's as known."""
        if self.sample.share_absent is None or not (
            adjustment := self.phase_two_noise().adjustment
        ):
            return resamples
        shocks = rng.standard_normal((adjustment.unsampled.shape[1], resamples.shape[1]))
        change = adjustment.loadings @ (adjustment.unsampled @ shocks)
        return resamples * np.exp(ratio(change, self.weights[:, None]))

    def fixed_noise(self) -> WeightNoise:
        """Return the variation if the weights were constants and each row one unit."""
        unit, n_units = self._units()
        return WeightNoise(unit[self.person], n_units, self.weights)

    def _units(self) -> tuple[Ints, int]:
        cluster = self.sample.cluster
        if cluster is None:
            return np.arange(len(self.sample)), len(self.sample)
        return cluster, int(cluster.max()) + 1

    def _multipliers(self, rng: np.random.Generator, size: int) -> Floats:
        """Draw each entry's mean multiplier. People in one cluster share theirs."""
        sample = self.sample
        if sample.cluster is not None:
            return rng.standard_exponential((self._units()[1], size))[sample.cluster]
        return mean_multipliers(rng, sample.count, size)


def mean_multipliers(rng: np.random.Generator, count: Floats, size: int) -> Floats:
    """Draw, `size` times, the mean of `count` standard exponentials for each entry."""
    if (count == 1).all():
        return rng.standard_exponential((len(count), size))
    return rng.standard_gamma(count[:, None], (len(count), size)) / count[:, None]


def shock_sizes(
    sample: Sample, cell: Ints, drawn: Floats, fraction: Floats, ddof: int = 1
) -> tuple[Floats, Floats]:
    """Return the standard deviation of each entry's relative shock: in all, and from phase two.

    `drawn` is 1 for the people whom sampling chose, at `fraction`, within their `cell`.
    """
    phase_two, extra = drawn * (1 - fraction), np.zeros(len(sample))
    if not sample.known_probabilities:
        # Centring on the cell's mean costs a degree of freedom.
        size = np.bincount(cell, sample.count * drawn)[cell]
        extra = ratio(phase_two * ddof, size - ddof)
    count = sample.count if sample.cluster is None else 1.0
    return np.sqrt((1 + extra) / count), np.sqrt((phase_two + extra) / sample.count)
