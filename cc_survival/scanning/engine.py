"""Fit and test a table of markers: the work of one parallel task."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from lifelines.exceptions import ConvergenceError
from scipy.special import ndtri, stdtrit

from cc_survival._arrays import Bools, Floats, Ints, ratio
from cc_survival._threads import one_blas_thread
from cc_survival.checks.values import missing_codes
from cc_survival.inputs.identifiability import center_and_scale
from cc_survival.models.cox.markers import MarkerBlock
from cc_survival.scanning.null import NullModel
from cc_survival.scanning.score_test import Background, ScoreTest
from cc_survival.variance import Asymptotic, Linearization, Robust, VarianceStrategy
from cc_survival.variance.strategy import estimate_uncertainty
from cc_survival.variance.streams import Stream, split_into_blocks

STATUSES = ("ok", "constant", "collinear", "separated", "too few measured", "infinite", "failed")
_OK, _CONSTANT, _COLLINEAR, _SEPARATED, _TOO_FEW, _INFINITE, _FAILED = range(len(STATUSES))
_FIGURES = ("n", "events", "sd", "coef", "se", "lower", "upper", "log_p")
RESULT = np.dtype([*((name, float) for name in _FIGURES), ("status", int), ("code", float)])
N_FAMILY_DRAWS = 4000
# Rows times markers in a block: a few such arrays stay in the cache.
_BLOCK_ELEMENTS = 2**16


@dataclass(frozen=True)
class Engine:
    """What every marker shares. Estimates are per cohort SD.

    The test always uses the fixed weights of the `null`. The `varying` one is for the estimates.
    """

    null: NullModel
    varying: NullModel | None
    background: Background
    strategy: VarianceStrategy
    alpha: float
    family_wise: bool

    def __call__(self, values: Floats) -> tuple[Any, Floats]:
        """Return a `RESULT` for each column, and the largest statistic in each null draw."""
        results = np.zeros(values.shape[1], RESULT)
        for name in _FIGURES:
            results[name] = np.nan
        results["code"] = missing_codes(values)
        parts = np.zeros(values.shape, np.float32) if self.family_wise else None
        with one_blas_thread(), np.errstate(all="ignore"):
            for measured, columns in _patterns(values):
                results["n"][columns] = self.null.sample.count @ measured
                results["events"][columns] = self.null.sample.count @ (
                    measured & self.null.sample.case
                )
                self._scan_pattern(values, measured, columns, results, parts)
            return results, np.zeros(0) if parts is None else self._largest(parts)

    def _scan_pattern(
        self, values: Floats, measured: Bools, columns: Ints, results: Any, parts: Floats | None
    ) -> None:
        null, background, people = self.null, self.background, np.flatnonzero(measured)
        try:
            if not measured.all():
                null, background = null.among(measured), background.take(measured)
            test = ScoreTest(null, background)
        except (ValueError, ConvergenceError):
            results["status"][columns] = _TOO_FEW
            return
        size = 2 * max(_BLOCK_ELEMENTS // len(people) // 2, 2)
        for start in range(0, len(columns), size):
            own = columns[start : start + size]
            markers = values.take(own, axis=1).astype(float, copy=False)
            markers = markers if measured.all() else markers[people]
            center, spread = center_and_scale(markers, null.sample.weights)
            status = np.where(np.isfinite(center), np.where(spread > 0, _OK, _CONSTANT), _INFINITE)
            results["status"][own], results["sd"][own], usable = status, spread, status == _OK
            if not usable.any():
                continue
            markers, own = (markers - center) / spread, own[usable]
            markers = markers if usable.all() else np.ascontiguousarray(markers[:, usable])
            found = self._estimates(null, markers, results[own])
            log_p, part = test(markers)
            tested = found["status"] != _COLLINEAR
            found["log_p"] = np.where(tested, log_p, np.nan)
            results[own] = found
            if parts is not None:
                parts[np.ix_(people, own)] = ratio(part * tested, np.linalg.norm(part, axis=0))

    def _estimates(self, null: NullModel, markers: Floats, found: Any) -> Any:
        block = MarkerBlock(null.model, markers.take(null.person, axis=0))
        if self.varying is None and null.model.solution.converged and (noise := self._noise(null)):
            block.solve()
            error = np.sqrt(
                np.diag(noise.covariance(block.influence))
                + block.model_variance * isinstance(self.strategy, Asymptotic)
            )
            found["coef"], found["se"] = block.coef, error + 0 * block.coef
            reach = -ndtri(self.alpha / 2) * error
            found["lower"], found["upper"] = block.coef - reach, block.coef + reach
        found["status"][block.collinear] = _COLLINEAR
        # Weights that vary with time cannot allow for the unmeasured.
        alone = self.varying if self.varying is not None and null is self.null else null
        for j in np.flatnonzero(np.isnan(found["coef"]) & ~block.collinear):
            self._fit_alone(alone, markers[:, j], found[j : j + 1])
        return found

    def _noise(self, null: NullModel) -> Any:
        """Return the noise that the strategy applies to the influence, if that is all it does."""
        kind, weighting = type(self.strategy), null.weighting
        if kind is Asymptotic and not null.takes_subcohort_variance:
            return weighting.for_comparisons().phase_two_noise(weighting.textbook_ddof)
        return (
            weighting.fixed_noise()
            if kind is Robust
            else null.noise
            if kind is Linearization
            else None
        )

    def _fit_alone(self, null: NullModel, marker: Floats, found: Any) -> None:
        model = null.with_marker(marker)
        if model.solution.unsettled[-1]:
            found["status"] = _SEPARATED
            return
        own = estimate_uncertainty(self.strategy, model, null.weighting, null.seed, False)
        coef, error, tail = model.coef[-1], np.sqrt(own.covariance[-1, -1]), self.alpha / 2
        if not error > 0:
            found["status"] = _FAILED
            return
        freedom = own.degrees_of_freedom
        reach = -error * (ndtri(tail) if freedom is None else stdtrit(freedom[-1], tail))
        limits: Any = coef - reach, coef + reach
        if own.percentile and own.replicates is not None:
            limits = np.nanquantile(own.replicates[:, -1], [tail, 1 - tail])
        found["coef"], found["se"], (found["lower"], found["upper"]) = coef, error, limits

    def _largest(self, parts: Floats) -> Floats:
        blocks = split_into_blocks(self.null.seed, N_FAMILY_DRAWS, len(parts) // 32 + 1)
        draws = (
            block.rng(Stream.GAUSSIAN).standard_normal((block.size, len(parts)), np.float32)
            for block in blocks
        )
        return np.concatenate([np.abs(own @ parts).max(axis=1) for own in draws])


def _patterns(values: Floats) -> list[tuple[Bools, Ints]]:
    """Group the columns by who was measured."""
    measured, groups = ~np.isnan(values), defaultdict(list)
    complete = measured.all(axis=0)
    for j in np.flatnonzero(~complete):
        groups[np.packbits(measured[:, j]).tobytes()].append(j)
    columns = [np.flatnonzero(complete), *map(np.array, groups.values())]
    return [(measured[:, own[0]], own) for own in columns if len(own)]
