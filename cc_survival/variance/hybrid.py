"""Saegusa and Nandori's hybrid of a Gaussian phase one and Gross's bootstrap of phase two."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from cc_survival._arrays import Floats, Ints
from cc_survival._limits import MOST_RESAMPLES
from cc_survival._messages import check_whole_number
from cc_survival.models.protocols import Curve, Model
from cc_survival.variance.bootstrap import RefittedCurves
from cc_survival.variance.strategy import VarianceStrategy, general_strategies
from cc_survival.variance.streams import Stream, generator, split_into_blocks
from cc_survival.variance.uncertainty import CurveErrors, Scale, Uncertainty
from cc_survival.weights.weighting import Weighting


class HybridBootstrap(VarianceStrategy):
    """Simulate the cohort's error, and bootstrap the sampling from it (Saegusa and Nandori).

    Phase one is a Gaussian process with Greenwood's variance. Phase two redraws each stratum,
    without replacement, from copies of its sample (Gross 1980). For Kaplan-Meier curves only.

    Parameters
    ----------
    n_resamples : int, default 1000
    n_jobs : int, optional
        Parallel jobs, through joblib. The results do not depend on it.
    """

    def __init__(self, n_resamples: int = 1000, *, n_jobs: int | None = None) -> None:
        self.n_resamples = n_resamples
        self.n_jobs = n_jobs

    def _estimate(
        self, model: Model, weighting: Weighting, seed: int, show_progress: bool
    ) -> Uncertainty:
        check_whole_number("n_resamples", self.n_resamples, 2, MOST_RESAMPLES)
        if model.n_parameters:
            raise ValueError(
                "HybridBootstrap takes its phase one from Greenwood's formula, so it serves "
                "only CaseCohortKaplanMeierFitter and CaseCohortAalenJohansenFitter. For "
                f"regression use {general_strategies(weighting)}."
            )
        self._require_independent_people(weighting)
        self._require_fixed_size(weighting)
        blocks = split_into_blocks(seed, self.n_resamples, weighting.n_people)
        draw = partial(_draw_weights, weighting)
        phase_two = RefittedCurves(draw, blocks, np.empty((self.n_resamples, 0)), self.n_jobs)
        return Uncertainty(np.empty((0, 0)), HybridCurves(phase_two, weighting))


def gross_counts(rng: np.random.Generator, count: Ints, population: int, size: int) -> Ints:
    """Draw how often each sampled entry is drawn again: entries by `size`.

    Where the sample does not divide the population, the number of copies is one of the two
    nearest, with the probability that gets the variance right (Bickel and Freedman 1984).
    """
    n_sampled = int(count.sum())
    copies, remainder = divmod(population, n_sampled)
    chance_of_fewer = (1 - remainder / n_sampled) * (1 - remainder / max(population - 1, 1))
    fewer = rng.random(size) < chance_of_fewer
    counts = np.empty((len(count), size), dtype=np.int64)
    for chosen, n_copies in ((fewer, copies), (~fewer, copies + 1)):
        counts[:, chosen] = rng.multivariate_hypergeometric(
            count * n_copies, n_sampled, size=int(chosen.sum()), method="count"
        ).T
    return counts


def _draw_weights(weighting: Weighting, rng: np.random.Generator, size: int) -> Floats:
    sample = weighting.sample
    cell = sample.loss_cell if sample.stages else sample.cell
    times = np.tile(sample.count[:, None], size)
    for code in np.unique(cell[sample.sampled_at_random]):
        people = np.flatnonzero(cell == code)
        count = sample.count[people]
        population = round((count / sample.fraction[people]).sum())
        times[people] = gross_counts(rng, count.astype(np.int64), population, size)
    return weighting.with_size_error(weighting.resampled_weights(times, times), rng)


@dataclass(frozen=True)
class _LinearizedCohort:
    """Phase one where Greenwood's formula does not reach: a unit shock for each of the cohort."""

    curve: Curve
    weights: Floats

    def variance(self) -> Floats:
        return self.curve.sum_of_squares(np.arange(len(self.weights)), np.sqrt(self.weights))

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        shocks = rng.standard_normal((len(self.weights), size))
        return self.curve.tangent(np.sqrt(self.weights)[:, None] * shocks)


@dataclass(frozen=True)
class HybridCurves:
    """The sum of the two phases' errors."""

    phase_two: RefittedCurves
    weighting: Weighting

    def errors(self, curve: Curve, scale: Scale) -> CurveErrors:
        """Return the errors of ``scale(curve.values)``."""
        phase_one = curve.phase_one or _LinearizedCohort(curve, self.weighting.weights)
        slope = scale.slope(curve.values)
        sampling = self.phase_two.errors(curve, scale)
        seed = self.phase_two.blocks[0].seed

        def draws() -> Iterable[Floats]:
            rng = generator(seed, Stream.GAUSSIAN)
            for errors in sampling.draws():
                yield errors + slope[:, None] * phase_one.draw(rng, errors.shape[1])

        variance = sampling.standard_error**2 + slope**2 * phase_one.variance()
        return CurveErrors(np.sqrt(variance), draws, self.weighting.sample.degrees_of_freedom)
