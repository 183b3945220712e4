"""The first-order random variation of the weights: a diagonal part plus one of low rank."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from cc_survival._arrays import Floats, Ints, group_sums
from cc_survival.models.protocols import Curve

_COLUMNS_AT_ONCE = 8


@dataclass(frozen=True)
class Adjustment:
    """How weights that are fitted to totals (stratum sizes, auxiliaries) follow those totals.

    The weights move by ``loadings @ (response @ totals.T @ e + unsampled @ v)``, where e holds
    the sampled units' shocks and v those of the unsampled. `totals` and `loadings` may be sparse.
    """

    totals: Any
    response: Floats
    unsampled: Floats
    loadings: Any


@dataclass(frozen=True)
class WeightNoise:
    """Each unit (a person or a cluster) moves its slots by `scale` times its own N(0, 1)."""

    unit: Ints
    n_units: int
    scale: Floats
    adjustment: Adjustment | None = None

    def by_unit(self, influence: Floats) -> tuple[Floats, Floats]:
        """Return how each unit's shock moves some estimates, and how the unsampled's shocks do."""
        by_unit = influence * self.scale[:, None]
        if not np.array_equal(self.unit, np.arange(self.n_units)):
            by_unit = group_sums(by_unit, self.unit, self.n_units)
        if self.adjustment is None:
            return by_unit, np.zeros((0, influence.shape[1]))
        effect = self.adjustment.loadings.T @ influence
        by_unit += self.adjustment.totals @ (self.adjustment.response.T @ effect)
        return by_unit, self.adjustment.unsampled.T @ effect

    def covariance(self, influence: Floats) -> Floats:
        """Return the covariance of estimates with this influence, slots by estimates."""
        by_unit, outside = self.by_unit(influence)
        return by_unit.T @ by_unit + outside.T @ outside

    def merged(self, group: Ints) -> "WeightNoise":
        """Return the noise if the units of each group shared one shock."""
        n_groups, adjustment = int(group.max()) + 1, self.adjustment
        if adjustment is not None:
            members = sparse.csr_array((np.ones(len(group)), (group, np.arange(len(group)))))
            adjustment = replace(adjustment, totals=members @ adjustment.totals)
        return WeightNoise(group[self.unit], n_groups, self.scale, adjustment)

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        """Return Gaussian changes of the weights: slots by `size`."""
        shocks = rng.standard_normal((self.n_units, size))
        change = shocks.take(self.unit, axis=0)
        change *= self.scale[:, None]
        if (adjustment := self.adjustment) is not None:
            outside = rng.standard_normal((adjustment.unsampled.shape[1], size))
            shift = adjustment.response @ (adjustment.totals.T @ shocks)
            change += adjustment.loadings @ (shift + adjustment.unsampled @ outside)
        return change

    def variance(self, curve: Curve) -> Floats:
        """Return the exact variance that `draw` gives a curve, at each of its times."""
        variance = curve.sum_of_squares(self.unit, self.scale)
        if (adjustment := self.adjustment) is not None:
            effect = _tangents(curve, adjustment.loadings, slice(None), 1.0)
            shared = _tangents(curve, adjustment.totals, self.unit, self.scale[:, None])
            response = adjustment.response
            gram = _dense(adjustment.totals.T @ adjustment.totals)
            spread = response @ gram @ response.T + adjustment.unsampled @ adjustment.unsampled.T
            variance += np.einsum("tq,tq->t", effect, 2 * shared @ response.T + effect @ spread)
        return np.maximum(variance, 0.0)


def _dense(matrix: Any) -> Floats:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _tangents(curve: Curve, matrix: Any, rows: Ints | slice, scale: Floats | float) -> Floats:
    """Return the curve's response to each column, a few at a time to bound the memory."""
    starts = range(0, matrix.shape[1], _COLUMNS_AT_ONCE)
    chunks = (_dense(matrix[:, start : start + _COLUMNS_AT_ONCE]) for start in starts)
    return np.hstack([curve.tangent(chunk[rows] * scale) for chunk in chunks])
