"""Weights calibrated to totals that are known for the whole cohort."""

import numpy as np
from lifelines.exceptions import ConvergenceError
from scipy import linalg

from cc_survival._arrays import Bools, Floats, Ints, group_sums, matrix_root, ratio, weighted_gram
from cc_survival._messages import quote
from cc_survival.models.solvers.newton import invert
from cc_survival.weights.noise import Adjustment, WeightNoise
from cc_survival.weights.raking import rake, rake_block
from cc_survival.weights.sample import Calibration, Sample
from cc_survival.weights.weighting import Weighting, shock_sizes


def _constraints(cell: Ints, auxiliary: Floats) -> Floats:
    """Return an indicator for each cell that is present, beside the auxiliaries."""
    return np.hstack([cell[:, None] == np.unique(cell), auxiliary])


def _independent_columns(Z: Floats) -> Ints:
    """Pick a largest set of independent constraints; the rest hold with them or not at all."""
    triangle, order = linalg.qr(Z.T @ Z, mode="r", pivoting=True)
    size = np.abs(np.diag(triangle))
    return np.sort(order[size > 1e-11 * size[0]])


def calibrate(
    sample: Sample, values: Floats, names: list[str], cell: Ints, sampled: Bools, count: Floats
) -> Calibration:
    """Rake a sample's weights to a roster, whose people have these `values`, cells and counts."""
    spread = values.std(axis=0)
    values = (values - values.mean(axis=0)) / np.where(spread > 0, spread, 1.0)
    everyone = _constraints(cell, values)
    totals, Z = count @ everyone, everyone[sampled]
    weights, kept = sample.count / sample.fraction, _independent_columns(Z)
    factor = rake(weights, Z[:, kept], totals[kept])
    if factor is None or np.abs((weights * factor) @ Z - totals).max() > 1e-6 * count.sum():
        gap = np.abs(weights @ Z - totals)[-len(names) :]
        raise ConvergenceError(
            f"Calibration to {quote(names)} cannot converge: no positive weights make the sample "
            f"give the cohort's totals. The sample is furthest off in {names[gap.argmax()]!r}. "
            "Remove from calibrate_to any column whose values the sample does not span, such as "
            "a category in which nobody was sampled."
        )
    return Calibration(values[sampled], factor)


class CalibratedWeighting(Weighting):
    """Raked weights. Only the part of the influence that the auxiliaries miss is sampling noise.

    The unsampled people's auxiliaries are estimated from the sample, so that a fold of the
    sample needs no roster.
    """

    def __init__(self, sample: Sample, calibration: Calibration) -> None:
        self.sample, self.weights = sample, sample.weights
        self.person = np.arange(len(sample))
        Z = _constraints(sample.cell, calibration.auxiliary)
        self._Z = Z[:, _independent_columns(Z)]
        self._people = sample.count * calibration.factor / sample.fraction
        self._analysis_weight = self.weights / self._people
        self._unsampled = self._people * (1 - sample.fraction)
        self._response = invert(weighted_gram(self._Z, self._people))

    def _shocks(self, ddof: int = 1) -> tuple[Floats, Floats]:
        sample = self.sample
        return shock_sizes(sample, sample.cell, np.ones(len(sample)), sample.fraction, ddof)

    def _total_error(self) -> Floats:
        """Return each person's part in the variance of a subgroup's totals, which are estimated."""
        sample = self.sample
        absent = 0.0 if sample.share_absent is None else sample.share_absent[sample.stratum]
        return absent * self._unsampled * self._people / sample.count

    def _noise(self, shock: Floats, imbalance: Floats, unsampled: Floats) -> WeightNoise:
        Z = self._Z
        adjustment = Adjustment(
            Z * (imbalance * shock)[:, None], self._response, unsampled, Z * self.weights[:, None]
        )
        return WeightNoise(self.person, len(self.sample), self.weights * shock, adjustment)

    def noise(self) -> WeightNoise:
        """Return the variation from both phases."""
        outside = matrix_root(weighted_gram(self._Z, self._unsampled + self._total_error()))
        imbalance = self.sample.count - self._people
        return self._noise(self._shocks()[0], imbalance, self._response @ outside)

    def phase_two_noise(self, ddof: int = 1) -> WeightNoise:
        """Return the variation from sampling alone."""
        outside = np.zeros((self._Z.shape[1], 0))
        if self.sample.share_absent is not None:
            outside = self._response @ matrix_root(weighted_gram(self._Z, self._total_error()))
        return self._noise(self._shocks(ddof)[1], -self._people, outside)

    def multiplier_weights(self, rng: np.random.Generator, size: int) -> Floats:
        """Return the weights under exponential multipliers, raked to the moved totals."""
        Z, cell = self._Z, self.sample.cell
        multipliers = self._multipliers(rng, size)
        totals = (self._people @ Z)[:, None] + (Z.T * self.sample.count) @ (multipliers - 1)
        # The unsampled add a Gamma count at each cell's mean, and a Gaussian spread about it.
        counts = np.bincount(cell, self._unsampled)[:, None]
        means = ratio(group_sums(Z * self._unsampled[:, None], cell, len(counts)), counts)
        spread = Z - means[cell]
        totals += means.T @ (rng.standard_gamma(counts, (len(counts), size)) - counts)
        root = matrix_root(weighted_gram(spread, self._unsampled))
        totals += root @ rng.standard_normal((len(root), size))
        return self.with_size_error(self._raked(multipliers, totals), rng)

    def resampled_weights(self, times_drawn: Floats, times_in_subcohort: Floats) -> Floats:
        """Return the weights of resamples, raked again to the cohort's totals."""
        totals = np.tile((self._people @ self._Z)[:, None], times_drawn.shape[1])
        return self._raked(times_drawn / self.sample.count[:, None], totals)

    def _raked(self, multipliers: Floats, totals: Floats) -> Floats:
        raked = rake_block(self._people[:, None] * multipliers, self._Z, totals)
        return raked * self._analysis_weight[:, None]
