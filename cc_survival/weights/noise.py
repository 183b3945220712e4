"""The first-order random variation of the weights: a diagonal part plus one of low rank."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from cc_survival._arrays import Floats, Ints, as_dense, group_sums, matrix_root
from cc_survival.models.protocols import Curve

_COLUMNS_AT_ONCE = 8
# Up to this many strata, dense matrices are quicker.
FEW_STRATA = 30


@dataclass(frozen=True)
class Adjustment:
    """How weights that are fitted to totals (stratum sizes, auxiliaries) follow those totals.

    The weights move by ``loadings @ (response @ totals.T @ e + unsampled @ v)``, where e holds
    the sampled units' shocks and v those of the unsampled. Any of the matrices may be sparse.
    Columns of `loadings` in one `batch` belong to different strata.
    """

    totals: Any
    response: Any
    unsampled: Any
    loadings: Any
    batch: Ints | None = None

    @cached_property
    def spread(self) -> Any:
        """The covariance of what multiplies the `loadings`."""
        response, gram = self.response, self.totals.T @ self.totals
        return response @ gram @ response.T + self.unsampled @ self.unsampled.T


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
        n_outside = 0 if self.adjustment is None else self.adjustment.unsampled.shape[1]
        return self.given(shocks, rng.standard_normal((n_outside, size)))

    def given(self, shocks: Floats, outside: Floats) -> Floats:
        """Return the changes of the weights for these shocks: the adjoint of `by_unit`."""
        change = shocks.take(self.unit, axis=0)
        change *= self.scale[:, None]
        if (adjustment := self.adjustment) is not None:
            shift = adjustment.response @ (adjustment.totals.T @ shocks)
            change += adjustment.loadings @ (shift + adjustment.unsampled @ outside)
        return change

    def variance(self, curve: Curve) -> Floats:
        """Return the exact variance that `draw` gives a curve, at each of its times."""
        variance = curve.sum_of_squares(self.unit, self.scale)
        if (adjustment := self.adjustment) is not None:
            if sparse.issparse(adjustment.response):
                variance += self._added_by_many_strata(curve, adjustment)
            else:
                effect = _tangents(curve, adjustment.loadings, slice(None), 1.0)
                shared = _tangents(curve, adjustment.totals, self.unit, self.scale[:, None])
                paired = 2 * shared @ adjustment.response.T + effect @ adjustment.spread
                variance += np.einsum("tq,tq->t", effect, paired)
        return np.maximum(variance, 0.0)

    def _added_by_many_strata(self, curve: Curve, adjustment: Adjustment) -> Floats:
        """Sum, over the loadings, the product of the curve's response to each and to a partner.

        Where the columns of a batch share no slot, two sums of squares give all their products
        at once, since 4ab = (a + b)^2 - (a - b)^2. So the cost does not grow with the strata.
        """
        loadings, spread, batch = adjustment.loadings, adjustment.spread, adjustment.batch
        shared = _scaled((adjustment.totals @ adjustment.response.T)[self.unit], self.scale)
        # Each pair is counted at its later column, which keeps the strata's columns apart.
        partners = 2 * shared + loadings @ (sparse.triu(spread) + sparse.triu(spread, 1))
        added = np.zeros(len(curve.values))
        for code in np.unique(batch):  # type: ignore[arg-type]
            first, second = (
                sparse.csc_array(own)[:, batch == code] for own in (loadings, partners)
            )
            first_size, second_size = abs(first).sum(), abs(second).sum()
            if not first_size or not second_size:
                continue
            slots, columns = (abs(first) + abs(second)).nonzero()
            if first.shape[1] == 1 or np.bincount(slots).max() > 1:
                a, b = (_tangents(curve, own, slice(None), 1.0) for own in (first, second))
                added += np.einsum("tq,tq->t", a, b)
                continue
            group, balance = (
                np.zeros(len(self.unit), dtype=np.intp),
                np.sqrt(second_size / first_size),
            )
            group[slots], a, b = columns, first.sum(axis=1) * balance, second.sum(axis=1) / balance
            added += (curve.sum_of_squares(group, a + b) - curve.sum_of_squares(group, a - b)) / 4
        return added

    def restricted(self, slots: Ints) -> "WeightNoise":
        """Return the noise of a few slots, with the shocks of all other units merged."""
        units, unit = np.unique(self.unit[slots], return_inverse=True)
        if (adjustment := self.adjustment) is not None:
            loadings, totals = adjustment.loadings[slots], adjustment.totals[units]
            used = np.flatnonzero(abs(loadings).sum(axis=0))
            own = as_dense(totals @ adjustment.response[used].T)
            others = as_dense(adjustment.spread[used][:, used]) - own.T @ own
            adjustment = Adjustment(own, np.eye(len(used)), matrix_root(others), loadings[:, used])
        unused = adjustment is not None and not len(adjustment.response)
        return WeightNoise(unit, len(units), self.scale[slots], None if unused else adjustment)


def _scaled(matrix: Any, scale: Floats) -> Any:
    return sparse.diags_array(scale) @ matrix


def _tangents(curve: Curve, matrix: Any, rows: Ints | slice, scale: Floats | float) -> Floats:
    """Return the curve's response to each column, a few at a time to bound the memory."""
    starts = range(0, matrix.shape[1], _COLUMNS_AT_ONCE)
    chunks = (as_dense(matrix[:, start : start + _COLUMNS_AT_ONCE]) for start in starts)
    return np.hstack([curve.tangent(chunk[rows] * scale) for chunk in chunks])
