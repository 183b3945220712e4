"""Saegusa and Nandori's hybrid of a Gaussian phase one and Gross's bootstrap of phase two.

The error of a weighted Kaplan-Meier curve S is the sum of two independent processes (their section
4). The first is the error that the whole cohort's curve would have. It is simulated as a Gaussian
process with Greenwood's covariance,

    S(s) S(t) * sum over the event times up to min(s, t) of d / (Y (Y - d)),

where d and Y are the weighted numbers of events and at risk. The second is due to sampling. It is
the difference between S and the curve of a resample, in which each weight is multiplied by W_i, the
number of times that `gross_counts` draws the person.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from cc_survival._arrays import Floats, Ints, weighted_gram
from cc_survival._limits import MOST_RESAMPLES
from cc_survival._messages import check_whole_number
from cc_survival.models.protocols import Curve, Model
from cc_survival.variance.bootstrap import RefittedCurves
from cc_survival.variance.strategy import VarianceStrategy, general_strategies
from cc_survival.variance.streams import Stream, generator, split_into_blocks
from cc_survival.variance.uncertainty import (
    CurveErrors,
    JointErrors,
    Scale,
    Uncertainty,
    influence_on,
)
from cc_survival.weights.weighting import Weighting


class HybridBootstrap(VarianceStrategy):
    """Simulate the cohort's error, and bootstrap the sampling from it (Saegusa and Nandori).

    Phase one is a Gaussian process with Greenwood's variance. Phase two redraws each stratum,
    without replacement, from copies of its sample (Gross 1980). It serves only the Kaplan-Meier
    and Aalen-Johansen fitters.

    Parameters
    ----------
    n_resamples : int, default 1000
        The number of bootstrap replicates.
    n_jobs : int, optional
        Parallel jobs, through joblib. The results do not depend on it.

    References
    ----------
    Saegusa and Nandori. Confidence bands for survival curves from outcome-dependent stratified
    samples.

    Gross (1980).

    Bickel and Freedman (1984).

    Examples
    --------
    >>> from cc_survival import CaseCohort, CaseCohortKaplanMeierFitter, HybridBootstrap
    >>> from cc_survival.datasets import load_wilms
    >>> design = CaseCohort("subcohort", stratum_col="stratum")
    >>> km = CaseCohortKaplanMeierFitter(design, HybridBootstrap(200), random_state=0)
    >>> km = km.fit(load_wilms(), "time", "event")
    >>> lower, upper = km.confidence_interval_.iloc[-1]
    >>> 0.83 < lower < upper < 0.87
    True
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
        no_parameters = np.empty((self.n_resamples, 0))
        phase_two = RefittedCurves(draw, blocks, no_parameters, self.n_jobs)
        return Uncertainty(np.empty((0, 0)), HybridCurves(phase_two, weighting))

    def _joint_errors(
        self, curve: Curve, weighting: Weighting, uncertainty: Uncertainty
    ) -> JointErrors:
        curves = uncertainty.curves
        assert isinstance(curves, HybridCurves)
        phase_two = np.cov(np.hstack(list(curves.phase_two.replicates(curve))))
        phase_one = weighted_gram(influence_on(curve, weighting), weighting.weights)
        return JointErrors(phase_one + phase_two)


def gross_counts(rng: np.random.Generator, count: Ints, population: int, size: int) -> Ints:
    """Draw how often each sampled entry of one cell is drawn again: entries by `size`.

    The entries hold `count` people, m in all, from a `population` of n = k m + r. A resample draws
    m people, without replacement, from k copies of the sample. Where r is not zero, it does so with
    the probability (1 - r / m) (1 - r / (n - 1)), and otherwise draws from k + 1 copies. That gets
    the variance right (Bickel and Freedman 1984).
    """
    n_sampled = int(count.sum())
    copies, remainder = divmod(population, n_sampled)
    chance_of_fewer = (1 - remainder / n_sampled) * (1 - remainder / max(population - 1, 1))
    has_fewer_copies = rng.random(size) < chance_of_fewer
    times_drawn = np.empty((len(count), size), dtype=np.int64)
    for resamples, n_copies in ((has_fewer_copies, copies), (~has_fewer_copies, copies + 1)):
        times_drawn[:, resamples] = rng.multivariate_hypergeometric(
            count * n_copies, n_sampled, size=int(resamples.sum()), method="count"
        ).T
    return times_drawn


def _draw_weights(weighting: Weighting, rng: np.random.Generator, size: int) -> Floats:
    """Return the weights of `size` resamples. A cell that was sampled whole stays as it is."""
    sample = weighting.sample
    cell = sample.loss_cell if sample.stages else sample.cell
    times_drawn = np.tile(sample.count[:, None], size)
    for code in np.unique(cell[sample.sampled_at_random]):
        entries = np.flatnonzero(cell == code)
        count = sample.count[entries]
        population = round((count / sample.fraction[entries]).sum())
        times_drawn[entries] = gross_counts(rng, count.astype(np.int64), population, size)
    return weighting.with_size_error(weighting.resampled_weights(times_drawn, times_drawn), rng)


@dataclass(frozen=True)
class _LinearizedCohort:
    """Phase one for a curve that has no Greenwood's formula.

    Each member of the cohort has a shock of variance 1, so a slot's variance is its weight.
    """

    curve: Curve
    weights: Floats

    def variance(self) -> Floats:
        """Return the variance at each time."""
        return self.curve.sum_of_squares(np.arange(len(self.weights)), np.sqrt(self.weights))

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        """Return Gaussian draws: times by `size`."""
        shocks = rng.standard_normal((len(self.weights), size))
        return self.curve.tangent(np.sqrt(self.weights)[:, None] * shocks)


@dataclass(frozen=True)
class HybridCurves:
    """The errors of curves, as a Gaussian phase one plus the replicates of `phase_two`."""

    phase_two: RefittedCurves
    weighting: Weighting

    def errors(self, curve: Curve, scale: Scale) -> CurveErrors:
        """Return the errors of ``scale(curve.values)``."""
        phase_one = curve.phase_one or _LinearizedCohort(curve, self.weighting.weights)
        slope = scale.slope(curve.values)
        sampling_errors = self.phase_two.errors(curve, scale)
        seed = self.phase_two.blocks[0].seed

        def draws() -> Iterable[Floats]:
            rng = generator(seed, Stream.GAUSSIAN)
            for errors in sampling_errors.draws():
                yield errors + slope[:, None] * phase_one.draw(rng, errors.shape[1])

        variance = sampling_errors.standard_error**2 + slope**2 * phase_one.variance()
        return CurveErrors(np.sqrt(variance), draws, self.weighting.sample.degrees_of_freedom)
