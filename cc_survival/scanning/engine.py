"""Fit and test a table of markers: the work of one parallel task.

The markers are grouped by who was measured, since each such pattern has a null model of its own.
Within a pattern they are taken a block at a time. Each marker is scaled to the cohort's standard
deviation, and then gets

- a coefficient, with its error and limits, from the Cox model that adds it to the covariates. A
  whole block is fitted at once if the variance strategy needs only the influence. Otherwise, or
  where that method is not safe, the marker has a separate fit.
- a p-value from the score test of `score_test`.

For family-wise p-values, the null statistic of marker j is drawn as sum_i c_ij Z_i. The Z_i are
standard normal and shared by all markers, and column j of c is the score test's normal loadings,
scaled to a length of 1. The largest absolute statistic of each draw is kept.
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from lifelines.exceptions import ConvergenceError
from numpy.typing import NDArray
from scipy.special import ndtri, stdtrit

from cc_survival._arrays import Bools, Floats, Ints, ratio
from cc_survival._threads import one_blas_thread
from cc_survival.checks.values import missing_codes
from cc_survival.inputs.identifiability import center_and_any_spread
from cc_survival.models.cox.markers import MarkerBlock
from cc_survival.scanning.null import NullModel
from cc_survival.scanning.score_test import Background, ScoreTest
from cc_survival.variance import Asymptotic, Linearization, Robust, VarianceStrategy
from cc_survival.variance.strategy import estimate_uncertainty
from cc_survival.variance.streams import Stream, split_into_blocks
from cc_survival.weights.noise import Noise

STATUSES = ("ok", "constant", "collinear", "separated", "too few measured", "infinite", "failed")
_OK, _CONSTANT, _COLLINEAR, _SEPARATED, _TOO_FEW, _INFINITE, _FAILED = range(len(STATUSES))

# A marker's record. Its figures are NaN until they are found, and `coef`, `se` and the limits are
# for the log hazard ratio per `sd`. The `status` is a position in `STATUSES`, and `missing_code` is
# a value such as -999 that seems to stand for a failed assay, or else 0.
_FIGURES = ("n", "events", "sd", "coef", "se", "lower", "upper", "log_p")
_RECORD = np.dtype(
    [*((name, float) for name in _FIGURES), ("status", int), ("missing_code", float)]
)
# An array with a record for each marker.
Results: TypeAlias = NDArray[np.void]

# With this many null draws, a family-wise p-value of 0.05 has a Monte Carlo error of 0.0034.
_N_FAMILY_DRAWS = 4000
# Null draws come in blocks this many times the bootstrap's, since each is only one matrix product.
_DRAW_BLOCK_FACTOR = 32
# People times markers in a block: a few such arrays stay in the cache.
_BLOCK_ELEMENTS = 2**16
# However many the people, a block has this many markers, which share its fixed costs.
_FEWEST_IN_BLOCK = 4


@dataclass(frozen=True)
class Engine:
    """What every marker of a scan shares. Calling it scans some markers.

    Attributes
    ----------
    null : NullModel
        The null model with fixed weights, which the test always uses.
    time_varying_null : NullModel, optional
        The null model with time-varying weights, if the estimates are to use them.
    background : Background
    strategy : VarianceStrategy
        It gives the errors of the estimates.
    alpha : float
        One less the confidence level.
    family_wise : bool
        Whether to draw null statistics for family-wise p-values.
    """

    null: NullModel
    time_varying_null: NullModel | None
    background: Background
    strategy: VarianceStrategy
    alpha: float
    family_wise: bool

    def __call__(self, values: Floats) -> tuple[Results, Floats]:
        """Scan `values`, which are people by markers, with NaN where an assay failed.

        Return a record for each marker, and the largest statistic of each null draw. Without
        `family_wise` there are no draws.
        """
        results = np.zeros(values.shape[1], _RECORD)
        for name in _FIGURES:
            results[name] = np.nan
        results["missing_code"] = missing_codes(values)
        loadings = np.zeros(values.shape, np.float32) if self.family_wise else None

        sample = self.null.sample
        with one_blas_thread(), np.errstate(all="ignore"):
            for measured, columns in _measurement_patterns(values):
                results["n"][columns] = sample.count @ measured
                results["events"][columns] = sample.count @ (measured & sample.case)
                self._scan_pattern(values, measured, columns, results, loadings)
            null_maxima = np.zeros(0) if loadings is None else self._null_maxima(loadings)
        return results, null_maxima

    def _scan_pattern(
        self,
        values: Floats,
        measured: Bools,
        columns: Ints,
        results: Results,
        loadings: Floats | None,
    ) -> None:
        """Fill in the `results` and `loadings` of `columns` with the same people `measured`."""
        null = self.null
        background = self.background
        try:
            if not measured.all():
                null = null.among(measured)
                background = background.take(measured)
            score_test = ScoreTest(null, background)
        except (ValueError, ConvergenceError):
            results["status"][columns] = _TOO_FEW
            return

        people = np.flatnonzero(measured)
        # Cumulative sums take two columns at once, so an even number is faster.
        block_size = max(_BLOCK_ELEMENTS // len(people) // 2 * 2, _FEWEST_IN_BLOCK)
        for start in range(0, len(columns), block_size):
            block_columns = columns[start : start + block_size]
            markers = values.take(block_columns, axis=1).astype(float, copy=False)
            if not measured.all():
                markers = markers[people]

            mean, sd = center_and_any_spread(markers, null.sample.weights)
            status = np.where(sd > 0, _OK, _CONSTANT)
            status[~np.isfinite(mean)] = _INFINITE
            results["status"][block_columns] = status
            results["sd"][block_columns] = sd
            usable = status == _OK
            if not usable.any():
                continue
            usable_columns = block_columns[usable]
            markers = (markers - mean) / sd
            if not usable.all():
                markers = np.ascontiguousarray(markers[:, usable])

            block_results = results[usable_columns]
            self._estimate_block(null, markers, block_results)
            log_p, block_loadings = score_test(markers)
            is_tested = block_results["status"] != _COLLINEAR
            block_results["log_p"] = np.where(is_tested, log_p, np.nan)
            results[usable_columns] = block_results
            if loadings is not None:
                lengths = np.linalg.norm(block_loadings, axis=0)
                block_loadings *= is_tested  # an untested marker is no part of the family
                loadings[np.ix_(people, usable_columns)] = ratio(block_loadings, lengths)

    def _estimate_block(self, null: NullModel, markers: Floats, results: Results) -> None:
        """Fill in the `results` of some standardised markers with their estimates and limits."""
        block = MarkerBlock(null.model, markers.take(null.person, axis=0))
        noise = None
        if self.time_varying_null is None and block.can_solve:
            noise = self._influence_noise(null)
        if noise is not None:
            block.solve()
            variance = np.diag(noise.covariance(block.influence))
            if isinstance(self.strategy, Asymptotic):  # its noise is that of phase two alone
                variance = variance + block.model_variance
            standard_error = np.sqrt(variance)
            half_width = -ndtri(self.alpha / 2) * standard_error
            results["coef"] = block.coef
            results["se"] = np.where(np.isfinite(block.coef), standard_error, np.nan)
            results["lower"] = block.coef - half_width
            results["upper"] = block.coef + half_width
        results["status"][block.collinear] = _COLLINEAR

        # Weights that vary with time cannot allow for the unmeasured.
        everyone_measured = null is self.null
        if self.time_varying_null is not None and everyone_measured:
            null = self.time_varying_null
        for j in np.flatnonzero(np.isnan(results["coef"]) & ~block.collinear):
            self._estimate_separately(null, markers[:, j], results[j : j + 1])

    def _influence_noise(self, null: NullModel) -> Noise | None:
        """Return the noise that the strategy applies to the influence, if that is all it does."""
        strategy_class = type(self.strategy)  # a subclass may do more, so it does not count
        weighting = null.weighting
        if strategy_class is Asymptotic and not null.takes_subcohort_variance:
            return weighting.for_comparisons().phase_two_noise(weighting.textbook_ddof)
        if strategy_class is Robust:
            return weighting.fixed_noise()
        if strategy_class is Linearization:
            return null.noise
        return None

    def _estimate_separately(self, null: NullModel, marker: Floats, result: Results) -> None:
        """Fit one marker as a fitter would, and fill in its `result`, an array of one record."""
        model = null.with_marker(marker)  # the marker's coefficient is the last
        if model.solution.unsettled[-1]:
            result["status"] = _SEPARATED
            return
        show_progress = False
        uncertainty = estimate_uncertainty(
            self.strategy, model, null.weighting, null.seed, show_progress
        )
        coef = model.coef[-1]
        standard_error = np.sqrt(uncertainty.covariance[-1, -1])
        if not standard_error > 0:
            result["status"] = _FAILED
            return

        tail = self.alpha / 2
        if uncertainty.percentile and uncertainty.replicates is not None:
            lower, upper = np.nanquantile(uncertainty.replicates[:, -1], [tail, 1 - tail])
        else:
            if uncertainty.degrees_of_freedom is None:
                critical_value = -ndtri(tail)
            else:
                critical_value = -stdtrit(uncertainty.degrees_of_freedom[-1], tail)
            lower = coef - critical_value * standard_error
            upper = coef + critical_value * standard_error
        result["coef"] = coef
        result["se"] = standard_error
        result["lower"] = lower
        result["upper"] = upper

    def _null_maxima(self, loadings: Floats) -> Floats:
        """Return the largest absolute statistic of these markers in each null draw.

        Every task makes the same draws, so the largest over tasks is the largest over all markers.
        """
        n_people = len(loadings)
        blocks = split_into_blocks(
            self.null.seed, _N_FAMILY_DRAWS, n_people // _DRAW_BLOCK_FACTOR + 1
        )
        maxima = []
        for block in blocks:
            normals = block.rng(Stream.GAUSSIAN).standard_normal((block.size, n_people), np.float32)
            maxima.append(np.abs(normals @ loadings).max(axis=1))
        return np.concatenate(maxima)


def _measurement_patterns(values: Floats) -> list[tuple[Bools, Ints]]:
    """Group the columns by who was measured. Return each group's people and its columns."""
    measured = ~np.isnan(values)
    is_complete = measured.all(axis=0)
    columns_by_pattern = defaultdict(list)
    for j in np.flatnonzero(~is_complete):
        pattern = np.packbits(measured[:, j]).tobytes()
        columns_by_pattern[pattern].append(j)
    groups = [np.flatnonzero(is_complete), *map(np.array, columns_by_pattern.values())]
    return [(measured[:, columns[0]], columns) for columns in groups if len(columns)]
