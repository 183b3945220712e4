"""Weights calibrated to totals that are known for the whole cohort (Breslow et al. 2009).

Raking replaces each inverse-probability weight d_i by

    w_i = d_i exp(a_c + Z_i' tilt),

where Z_i holds the person's auxiliary variables and c is the person's cell, a group that was
sampled at one rate. The a_c and the tilt are chosen to meet the *constraints*: the weights add up
to the size of each cell, and the weighted total of Z is the cohort's.

With x_i for the indicators of the cells beside Z_i, a small gap g between the cohort's totals of x
and the weighted ones changes w_i by

    w_i x_i' (sum_j w_j x_j x_j')^-1 g.

So only the part of an influence that x cannot predict is sampling noise.

The module first rakes one set of weights, then a block of bootstrap replicates, and ends with the
weighting, which says how raked weights vary.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from lifelines.exceptions import ConvergenceError
from scipy import linalg, sparse

from cc_survival._arrays import (
    Bools,
    Floats,
    Ints,
    Matrix,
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
from cc_survival.weights.weighting import ShockSizes, Weighting, shock_sizes

# A pivot below this share of the largest is rounding error, so its column depends on the others.
_RANK_TOLERANCE = 1e-11
# A standardised total is met if it is off by no more than this for each person in the cohort.
_TOTAL_TOLERANCE = 1e-6


def calibrate(
    sample: Sample, values: Floats, names: list[str], cell: Ints, sampled: Bools, count: Floats
) -> Calibration:
    """Rake a sample's weights to the totals of a roster.

    Parameters
    ----------
    sample : Sample
    values : ndarray
        The auxiliary variables: the roster's entries by variables.
    names : list of str
        The variables' names, for the error that is raised if no weights meet the totals.
    cell, sampled, count : ndarray
        For each entry of the roster: its cell, whether it is in the sample, and how many people
        it holds.
    """
    sd = values.std(axis=0)
    standardized = (values - values.mean(axis=0)) / np.where(sd > 0, sd, 1.0)
    auxiliary = standardized.take(np.flatnonzero(sampled), axis=0)
    sampled_cells, cell_in_sample = np.unique(cell[sampled], return_inverse=True)
    sizes = np.bincount(cell, count)[sampled_cells]
    weights = sample.count / sample.fraction

    # After centring in the cells, the sample's totals are zero, and the cohort's are the gaps.
    means = _cell_means(auxiliary, weights, cell_in_sample)
    Z = auxiliary - means.take(cell_in_sample, axis=0)
    totals = count @ standardized - sizes @ means
    independent = _independent_columns(Z, len(Z))
    raked = _rake(weights, Z[:, independent], totals[independent], cell_in_sample, sizes)
    if raked is None or _misses_totals(raked, Z, totals, count.sum()):
        furthest_off = names[np.abs(totals).argmax()]
        raise ConvergenceError(
            f"Calibration to {quote(names)} cannot converge: no positive weights make the sample "
            f"give the cohort's totals. The sample is furthest off in {furthest_off!r}. "
            "Remove from calibrate_to any column whose values the sample does not span, such as "
            "a category in which nobody was sampled."
        )
    return Calibration(auxiliary, raked / weights)


def _misses_totals(raked: Floats, Z: Floats, totals: Floats, cohort_size: float) -> bool:
    """Tell whether raked weights miss the cohort's size, or the total of any column of Z."""
    gaps = np.append(raked @ Z - totals, raked.sum() - cohort_size)
    return bool(np.abs(gaps).max() > _TOTAL_TOLERANCE * cohort_size)


def _independent_columns(Z: Floats, least_scale: float = 0.0) -> Ints:
    """Pick a largest set of independent constraints; the rest hold with them or not at all.

    Pivots are compared with the largest, or with `least_scale` if that is more. So columns that
    hold nothing but rounding error are dropped even if there are no others.
    """
    triangle, order = linalg.qr(Z.T @ Z, mode="r", pivoting=True)
    pivots = np.abs(np.diag(triangle))
    return np.sort(order[pivots > _RANK_TOLERANCE * max(pivots[0], least_scale)])


def _cell_means(Z: Floats, weights: Floats, cell: Ints) -> Floats:
    """Return the weighted mean of each column in each cell: cells by columns."""
    sizes = np.bincount(cell, weights)[:, None]
    return ratio(group_sums(Z * weights[:, None], cell, len(sizes)), sizes)


def _centred_in_cells(Z: Floats, weights: Floats, cell: Ints) -> Floats:
    """Return each row less the weighted mean of its cell."""
    return Z - _cell_means(Z, weights, cell).take(cell, axis=0)


def _tilted(
    weights: Floats, Z: Floats, tilt: Floats, cell: Ints, sizes: Floats
) -> tuple[Floats, Floats]:
    """Return ``weights * exp(Z @ tilt)`` scaled to the cells' sizes, and the cells' sums before."""
    tilted = weights * np.exp(Z @ tilt)
    cell_sums = group_sums(tilted, cell, len(sizes))
    return tilted * (sizes / cell_sums)[cell], cell_sums


def _rake(weights: Floats, Z: Floats, totals: Floats, cell: Ints, sizes: Floats) -> Floats | None:
    """Return the raked weights, or None if no positive weights give the `totals` and `sizes`.

    The tilt maximises the concave function

        totals' tilt - sum over cells of size * log(sum in the cell of weights * exp(Z tilt)),

    whose gradient is the gap that remains in the totals.
    """

    def objective(tilt: Floats) -> tuple[float, Floats, Floats]:
        tilted, cell_sums = _tilted(weights, Z, tilt, cell, sizes)
        value = totals @ tilt - sizes @ np.log(cell_sums)
        gradient = totals - tilted @ Z
        information = weighted_gram(_centred_in_cells(Z, tilted, cell), tilted)
        return value, gradient, information

    if (sizes <= 0).any() or not np.bincount(cell, weights).all():
        return None
    tilt = np.zeros(Z.shape[1])
    if len(tilt):
        solution = maximize(objective, tilt, np.ones(len(tilt)))
        if not solution.converged:
            return None
        tilt = solution.point
    return _tilted(weights, Z, tilt, cell, sizes)[0]


def _rake_block(weights: Floats, Z: Floats, totals: Floats, cell: Ints, sizes: Floats) -> Floats:
    """Rake each column of `weights` to that column of `totals` and `sizes`, or give it NaN.

    The replicates are first solved together, from one typical information matrix. Any that this
    leaves unsolved goes to `_rake`.
    """

    def gradient_of(replicates: Ints) -> Callable[[Floats], Floats]:
        chosen_weights = weights[:, replicates]
        chosen_totals = totals[:, replicates]
        chosen_sizes = sizes[:, replicates]

        def gradient(tilt: Floats) -> Floats:
            return chosen_totals - Z.T @ _tilted(chosen_weights, Z, tilt, cell, chosen_sizes)[0]

        return gradient

    n_replicates = weights.shape[1]
    tilts = np.zeros((n_replicates, Z.shape[1]))
    with np.errstate(all="ignore"):
        if Z.shape[1]:
            inverse_information = invert(weighted_gram(Z, weights.mean(axis=1)))
            tilts = solve_block(gradient_of, n_replicates, tilts[0], inverse_information)
        raked = _tilted(weights, Z, tilts.T, cell, sizes)[0]
    is_solved = (raked >= 0).all(axis=0)  # false for NaN too
    for failed in np.flatnonzero(~is_solved):
        retried = _rake(weights[:, failed], Z, totals[:, failed], cell, sizes[:, failed])
        raked[:, failed] = np.nan if retried is None else retried
    return raked


class CalibratedWeighting(Weighting):
    """Raked weights, with one slot for each entry, and how they vary.

    The unsampled people's auxiliaries are estimated from the sample, so that a fold of the
    sample needs no roster.

    Attributes
    ----------
    _people, _unsampled : ndarray
        For each entry, how many of the cohort it stands for, and how many of those are unsampled.
    _analysis_weight : ndarray
        For each entry, the user's weight, which is applied after raking.
    _cell, _sizes : ndarray
        Each entry's cell, numbered without gaps, and the size of each cell in the cohort.
    _auxiliary : ndarray
        The standardised variables: entries by variables.
    _Z : ndarray
        An independent set of those, centred within the cells.
    """

    def __init__(self, sample: Sample, calibration: Calibration) -> None:
        self.sample = sample
        self.weights = sample.weights
        self.person = np.arange(len(sample))
        self._people = sample.count * calibration.factor / sample.fraction
        self._analysis_weight = self.weights / self._people
        self._unsampled = self._people * (1 - sample.fraction)
        self._cell = np.unique(sample.cell, return_inverse=True)[1]
        self._sizes = np.bincount(self._cell, self._people)
        self._auxiliary = calibration.auxiliary
        # Centred within the cells, the auxiliaries are orthogonal to them.
        centred = _centred_in_cells(self._auxiliary, self._people, self._cell)
        self._Z = centred[:, _independent_columns(centred, len(centred))]

    @property
    def _n_cells(self) -> int:
        return len(self._sizes)

    # Linearisation

    def noise(self) -> WeightNoise:
        """Return the variation from both phases."""
        unsampled_root = self._gram_root(self._unsampled + self._estimated_totals_variance())
        # A shock moves the cohort's totals by the entry's count, and the weighted ones by more.
        gap_per_shock = self.sample.count - self._people
        return self._noise_of(self._shock_sizes().both_phases, gap_per_shock, unsampled_root)

    def phase_two_noise(self, ddof: int = 1) -> WeightNoise:
        """Return the variation from sampling alone, under which the cohort's totals are fixed."""
        if self.sample.share_absent is None:
            unsampled_root = np.zeros((self._n_cells + self._Z.shape[1], 0))
        else:
            unsampled_root = self._gram_root(self._estimated_totals_variance())
        return self._noise_of(self._shock_sizes(ddof).phase_two, -self._people, unsampled_root)

    def _noise_of(
        self, shock: Floats, gap_per_shock: Floats, unsampled_root: Matrix
    ) -> WeightNoise:
        """Return the noise, given what opens gaps in the constraints.

        A relative change in entry i has the standard deviation ``shock[i]``, and opens a gap of
        ``gap_per_shock[i]`` times x_i. `unsampled_root` is a root of the other gaps' covariance.
        """
        # The cells share no slot, so they form one batch. Each auxiliary is a batch by itself.
        batch = np.append(np.zeros(self._n_cells, dtype=np.intp), 1 + np.arange(self._Z.shape[1]))
        response = self._inverse_gram()
        adjustment = Adjustment(
            totals=self._constraints(gap_per_shock * shock),
            response=response,
            unsampled=response @ unsampled_root,
            loadings=self._constraints(self.weights),
            batch=batch,
        )
        return WeightNoise(self.person, len(self.sample), self.weights * shock, adjustment)

    def _shock_sizes(self, ddof: int = 1) -> ShockSizes:
        sample = self.sample
        return shock_sizes(sample, sample.cell, np.ones(len(sample)), sample.fraction, ddof)

    def _estimated_totals_variance(self) -> Floats:
        """Return each entry's part in the variance of a subgroup's totals, which are estimated."""
        sample = self.sample
        if sample.share_absent is None:
            return np.zeros(len(sample))
        share_absent = sample.share_absent[sample.sampling_stratum]
        return share_absent * self._unsampled * self._people / sample.count

    def _constraints(self, scale: Floats) -> Matrix:
        """Return the rows x_i, each times its `scale`: the cells' indicators beside Z."""
        indicators = one_hot(self._cell, self._n_cells, scale)
        auxiliaries = self._Z * scale[:, None]
        if self._n_cells > FEW_STRATA:
            parts = [sparse.csr_array(indicators), sparse.csr_array(auxiliaries)]
            return sparse.hstack(parts, format="csr")
        return np.ascontiguousarray(np.hstack([as_dense(indicators), auxiliaries]))

    def _inverse_gram(self) -> Matrix:
        """Return the inverse of the sum of w_i x_i x_i', which centring makes block-diagonal."""
        n_cells = self._n_cells
        of_cells = 1 / self._sizes
        of_auxiliaries = invert(weighted_gram(self._Z, self._people))
        if n_cells > FEW_STRATA:
            blocks = [sparse.diags_array(of_cells), of_auxiliaries]
            return sparse.csr_array(sparse.block_diag(blocks))
        inverse = np.diag(np.append(of_cells, np.zeros(len(of_auxiliaries))))
        inverse[n_cells:, n_cells:] = of_auxiliaries
        return inverse

    def _gram_root(self, weights: Floats, within_cells: bool = False) -> Matrix:
        """Return R such that R R' is the sum of ``weights[i]`` x_i x_i'.

        With `within_cells`, each x_i is first centred on the mean of its cell under these weights.
        """
        if self._n_cells <= FEW_STRATA:
            return self._dense_gram_root(weights, within_cells)
        means = _cell_means(self._Z, weights, self._cell)
        if within_cells:
            of_cells = np.zeros(self._n_cells)
        else:
            of_cells = np.sqrt(np.bincount(self._cell, weights))
        of_auxiliaries = matrix_root(weighted_gram(self._Z - means[self._cell], weights))
        blocks = [
            [sparse.diags_array(of_cells), None],
            [means.T * of_cells, sparse.csr_array(of_auxiliaries)],
        ]
        return sparse.block_array(blocks, format="csr")

    def _dense_gram_root(self, weights: Floats, within_cells: bool) -> Floats:
        """Return `_gram_root` for a few cells."""
        cell = self._cell
        # Stored bootstraps replay their draws, which were made in this uncentred basis.
        basis = np.hstack([cell[:, None] == np.arange(self._n_cells), self._auxiliary])
        basis = basis[:, _independent_columns(basis)]
        unscaled = np.ones(len(cell))
        change_of_basis = np.linalg.lstsq(basis, self._constraints(unscaled), rcond=None)[0]
        if within_cells:
            basis = _centred_in_cells(basis, weights, cell)
        return change_of_basis.T @ matrix_root(weighted_gram(basis, weights))

    # Bootstraps

    def multiplier_weights(self, rng: np.random.Generator, size: int) -> Floats:
        """Return the weights under exponential multipliers, raked to the totals that those give.

        The unsampled people of a cell add a Gamma count at their mean, and Gaussian noise about it.
        """
        multipliers = self._draw_multipliers(rng, size)
        sampled_change = self.sample.count[:, None] * (multipliers - 1)
        unsampled_change = self._draw_change_in_unsampled(rng, size)

        sizes = (
            self._sizes[:, None]
            + group_sums(sampled_change, self._cell, self._n_cells)
            + unsampled_change
        )
        unsampled_means = _cell_means(self._Z, self._unsampled, self._cell)
        totals = self._Z.T @ sampled_change + unsampled_means.T @ unsampled_change
        totals += self._spread_root @ rng.standard_normal((self._spread_root.shape[1], size))
        return self.with_size_error(self._raked(multipliers, totals, sizes), rng)

    def _draw_change_in_unsampled(self, rng: np.random.Generator, size: int) -> Floats:
        """Draw the sum of the unsampled people's multipliers, less its mean: cells by `size`."""
        cell = self.sample.cell
        n_unsampled = np.bincount(cell, self._unsampled)[:, None]
        change = rng.standard_gamma(n_unsampled, (len(n_unsampled), size)) - n_unsampled
        return change[np.unique(cell)]

    @cached_property
    def _spread_root(self) -> Floats:
        """A root of the covariance that the unsampled add to the totals of Z, within the cells."""
        root = self._gram_root(self._unsampled, within_cells=True)[self._n_cells :]
        if sparse.issparse(root):
            return as_dense(root[:, self._n_cells :])  # the cells' columns are zero
        return root

    def resampled_weights(self, times_drawn: Floats, times_in_subcohort: Floats) -> Floats:
        """Return the weights of resamples, raked again to the cohort's totals."""
        size = times_drawn.shape[1]
        totals = np.zeros((self._Z.shape[1], size))  # Z is centred
        sizes = np.tile(self._sizes[:, None], size)
        return self._raked(times_drawn / self.sample.count[:, None], totals, sizes)

    def _raked(self, multipliers: Floats, totals: Floats, sizes: Floats) -> Floats:
        """Multiply the weights by each column of `multipliers`, and rake them again."""
        raked = _rake_block(self._people[:, None] * multipliers, self._Z, totals, self._cell, sizes)
        return raked * self._analysis_weight[:, None]
