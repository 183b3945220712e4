"""Weights calibrated to totals that are known for the whole cohort."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from lifelines.exceptions import ConvergenceError
from scipy import linalg, sparse

from cc_survival._arrays import (
    Bools,
    Floats,
    Ints,
    as_dense,
    group_sums,
    matrix_root,
    one_hot,
    ratio,
    weighted_gram,
)
from cc_survival._messages import quote
from cc_survival.models.solvers.newton import invert, maximize, solve_block
from cc_survival.weights.noise import FEW_STRATA, Adjustment, WeightNoise
from cc_survival.weights.sample import Calibration, Sample
from cc_survival.weights.weighting import Weighting, shock_sizes


def _independent_columns(Z: Floats, floor: float = 0.0) -> Ints:
    """Pick a largest set of independent constraints; the rest hold with them or not at all."""
    triangle, order = linalg.qr(Z.T @ Z, mode="r", pivoting=True)
    size = np.abs(np.diag(triangle))
    return np.sort(order[size > 1e-11 * max(size[0], floor)])


def calibrate(
    sample: Sample, values: Floats, names: list[str], cell: Ints, sampled: Bools, count: Floats
) -> Calibration:
    """Rake a sample's weights to a roster, whose people have these `values`, cells and counts."""
    spread = values.std(axis=0)
    values = (values - values.mean(axis=0)) / np.where(spread > 0, spread, 1.0)
    present, own = np.unique(cell[sampled], return_inverse=True)
    weights, sizes = sample.count / sample.fraction, np.bincount(cell, count)[present]
    known = values.take(np.flatnonzero(sampled), axis=0)
    means = cell_means(known, weights, own)
    Z, totals = known - means.take(own, axis=0), count @ values - sizes @ means
    kept = _independent_columns(Z, len(Z))
    raked = rake(weights, Z[:, kept], totals[kept], own, sizes)
    unmet = (
        raked is None
        or np.abs(np.append(raked @ Z - totals, (raked.sum() - count.sum()))).max()
        > 1e-6 * count.sum()
    )
    if raked is None or unmet:
        gap = np.abs(totals)
        raise ConvergenceError(
            f"Calibration to {quote(names)} cannot converge: no positive weights make the sample "
            f"give the cohort's totals. The sample is furthest off in {names[gap.argmax()]!r}. "
            "Remove from calibrate_to any column whose values the sample does not span, such as "
            "a category in which nobody was sampled."
        )
    return Calibration(known, raked / weights)


class CalibratedWeighting(Weighting):
    """Raked weights. Only the part of the influence that the auxiliaries miss is sampling noise.

    The unsampled people's auxiliaries are estimated from the sample, so that a fold of the
    sample needs no roster.
    """

    def __init__(self, sample: Sample, calibration: Calibration) -> None:
        self.sample, self.weights = sample, sample.weights
        self.person = np.arange(len(sample))
        self._people = sample.count * calibration.factor / sample.fraction
        self._analysis_weight = self.weights / self._people
        self._unsampled = self._people * (1 - sample.fraction)
        self._cell = np.unique(sample.cell, return_inverse=True)[1]
        self._sizes, self._auxiliary = np.bincount(self._cell, self._people), calibration.auxiliary
        # Centred within the cells, the auxiliaries are orthogonal to them.
        Z = centred_in_cells(self._auxiliary, self._people, self._cell)
        self._Z = Z[:, _independent_columns(Z, len(Z))]

    def _constraints(self, scale: Floats) -> Any:
        """Return an indicator of each cell beside the auxiliaries, with each row scaled."""
        parts = one_hot(self._cell, len(self._sizes), scale), self._Z * scale[:, None]
        if len(self._sizes) > FEW_STRATA:
            return sparse.hstack([sparse.csr_array(part) for part in parts], format="csr")
        return np.ascontiguousarray(np.hstack([as_dense(part) for part in parts]))

    @property
    def _response(self) -> Any:
        of_cells, within = 1 / self._sizes, invert(weighted_gram(self._Z, self._people))
        if len(of_cells) > FEW_STRATA:
            return sparse.csr_array(sparse.block_diag([sparse.diags_array(of_cells), within]))
        matrix = np.diag(np.append(of_cells, np.zeros(len(within))))
        matrix[len(of_cells) :, len(of_cells) :] = within
        return matrix

    def _root(self, weights: Floats, within_cells: bool = False) -> Any:
        """Return R such that R R' is the weighted cross-product of the constraints."""
        cell, n_cells = self._cell, len(self._sizes)
        if n_cells <= FEW_STRATA:
            # Stored bootstraps replay their draws, which were made in this uncentred basis.
            plain = np.hstack([cell[:, None] == np.arange(n_cells), self._auxiliary])
            plain = plain[:, _independent_columns(plain)]
            change = np.linalg.lstsq(plain, self._constraints(np.ones(len(cell))), rcond=None)[0]
            if within_cells:
                plain = centred_in_cells(plain, weights, cell)
            return change.T @ matrix_root(weighted_gram(plain, weights))
        means = cell_means(self._Z, weights, cell)
        of_cells = np.sqrt(np.bincount(cell, weights)) * (not within_cells)
        within = matrix_root(weighted_gram(self._Z - means[cell], weights))
        blocks = [
            [sparse.diags_array(of_cells), None],
            [means.T * of_cells, sparse.csr_array(within)],
        ]
        return sparse.block_array(blocks, format="csr")

    def _shocks(self, ddof: int = 1) -> tuple[Floats, Floats]:
        sample = self.sample
        return shock_sizes(sample, sample.cell, np.ones(len(sample)), sample.fraction, ddof)

    def _total_error(self) -> Floats:
        """Return each person's part in the variance of a subgroup's totals, which are estimated."""
        sample = self.sample
        absent = (
            0.0 if sample.share_absent is None else sample.share_absent[sample.sampling_stratum]
        )
        return absent * self._unsampled * self._people / sample.count

    def _noise(self, shock: Floats, imbalance: Floats, unsampled: Any) -> WeightNoise:
        batch = np.append(
            np.zeros(len(self._sizes), dtype=np.intp), 1 + np.arange(self._Z.shape[1])
        )
        totals, loadings = self._constraints(imbalance * shock), self._constraints(self.weights)
        response = self._response
        adjustment = Adjustment(totals, response, response @ unsampled, loadings, batch)
        return WeightNoise(self.person, len(self.sample), self.weights * shock, adjustment)

    def noise(self) -> WeightNoise:
        """Return the variation from both phases."""
        outside = self._root(self._unsampled + self._total_error())
        imbalance = self.sample.count - self._people
        return self._noise(self._shocks()[0], imbalance, outside)

    def phase_two_noise(self, ddof: int = 1) -> WeightNoise:
        """Return the variation from sampling alone."""
        outside = np.zeros((len(self._sizes) + self._Z.shape[1], 0))
        if self.sample.share_absent is not None:
            outside = self._root(self._total_error())
        return self._noise(self._shocks(ddof)[1], -self._people, outside)

    def multiplier_weights(self, rng: np.random.Generator, size: int) -> Floats:
        """Return the weights under exponential multipliers, raked to the moved totals."""
        multipliers, cell, n_cells = (
            self._multipliers(rng, size),
            self.sample.cell,
            len(self._sizes),
        )
        # The unsampled add a Gamma count at each cell's mean, and a Gaussian spread about it.
        counts = np.bincount(cell, self._unsampled)[:, None]
        more = (rng.standard_gamma(counts, (len(counts), size)) - counts)[np.unique(cell)]
        moved = self.sample.count[:, None] * (multipliers - 1)
        sizes = self._sizes[:, None] + group_sums(moved, self._cell, n_cells) + more
        totals = self._Z.T @ moved + cell_means(self._Z, self._unsampled, self._cell).T @ more
        root = self._spread_root
        totals += root @ rng.standard_normal((root.shape[1], size))
        return self.with_size_error(self._raked(multipliers, totals, sizes), rng)

    @cached_property
    def _spread_root(self) -> Floats:
        root = self._root(self._unsampled, within_cells=True)[len(self._sizes) :]
        return root[:, len(self._sizes) :].toarray() if sparse.issparse(root) else root

    def resampled_weights(self, times_drawn: Floats, times_in_subcohort: Floats) -> Floats:
        """Return the weights of resamples, raked again to the cohort's totals."""
        size = times_drawn.shape[1]
        totals, sizes = np.zeros((self._Z.shape[1], size)), np.tile(self._sizes[:, None], size)
        return self._raked(times_drawn / self.sample.count[:, None], totals, sizes)

    def _raked(self, multipliers: Floats, totals: Floats, sizes: Floats) -> Floats:
        raked = rake_block(self._people[:, None] * multipliers, self._Z, totals, self._cell, sizes)
        return raked * self._analysis_weight[:, None]


def cell_means(Z: Floats, weights: Floats, cell: Ints) -> Floats:
    """Return the weighted mean of each column in each cell."""
    sizes = np.bincount(cell, weights)[:, None]
    return ratio(group_sums(Z * weights[:, None], cell, len(sizes)), sizes)


def centred_in_cells(Z: Floats, weights: Floats, cell: Ints) -> Floats:
    """Return each row less the weighted mean of its cell."""
    return Z - cell_means(Z, weights, cell).take(cell, axis=0)


def _tilted(
    weights: Floats, Z: Floats, tilt: Floats, cell: Ints, sizes: Floats
) -> tuple[Floats, Floats]:
    """Return the raked weights, and each cell's total before it was scaled to its size."""
    tilted = weights * np.exp(Z @ tilt)
    sums = group_sums(tilted, cell, len(sizes))
    return tilted * (sizes / sums)[cell], sums


def rake(weights: Floats, Z: Floats, totals: Floats, cell: Ints, sizes: Floats) -> Floats | None:
    """Return the raked weights, or None if no positive weights give the totals and `sizes`."""

    def dual(tilt: Floats) -> tuple[float, Floats, Floats]:
        tilted, sums = _tilted(weights, Z, tilt, cell, sizes)
        within = centred_in_cells(Z, tilted, cell)
        value = totals @ tilt - sizes @ np.log(sums)
        return value, totals - tilted @ Z, weighted_gram(within, tilted)

    tilt = np.zeros(Z.shape[1])
    if (sizes <= 0).any() or not np.bincount(cell, weights).all():
        return None
    if len(tilt):
        solution = maximize(dual, tilt, np.ones(len(tilt)))
        if not solution.converged:
            return None
        tilt = solution.point
    return _tilted(weights, Z, tilt, cell, sizes)[0]


def rake_block(weights: Floats, Z: Floats, totals: Floats, cell: Ints, sizes: Floats) -> Floats:
    """Return raked weights for each column of `weights`, `totals` and `sizes`, or NaN."""

    def gradient_of(columns: Ints) -> Callable[[Floats], Floats]:
        own, own_totals, own_sizes = weights[:, columns], totals[:, columns], sizes[:, columns]
        return lambda tilt: own_totals - Z.T @ _tilted(own, Z, tilt, cell, own_sizes)[0]

    tilts = np.zeros((weights.shape[1], Z.shape[1]))
    with np.errstate(all="ignore"):
        if Z.shape[1]:
            typical = invert(weighted_gram(Z, weights.mean(axis=1)))
            tilts = solve_block(gradient_of, weights.shape[1], tilts[0], typical)
        raked = _tilted(weights, Z, tilts.T, cell, sizes)[0]
    for failed in np.flatnonzero(~(raked >= 0).all(axis=0)):
        alone = rake(weights[:, failed], Z, totals[:, failed], cell, sizes[:, failed])
        raked[:, failed] = np.nan if alone is None else alone
    return raked
