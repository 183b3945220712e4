"""Risk-set sums under weights that change with time, at a cost linear in the rows.

The time-varying weights of Borgan et al. (2000, section 2) are w_k(t) = n_l(t) / m_l(t): the
numbers at risk in the cohort and in the subcohort, for the sampling stratum l of row k. Rows that
share such a factor f_l(t) form a *layer*, and `Segments.total` gives

    sum_l f_l(t) sum_{k in layer l} Y_k(t) v_k

at each event time t. A layer's term changes only when its factor does, or when one of its rows
enters or leaves. So it is computed once for each *segment*, the run of times between two changes.
"""

import numpy as np

from cc_survival._arrays import Floats, Ints, as_rows
from cc_survival.models.risk_sets.intervals import Intervals
from cc_survival.models.risk_sets.sets import RiskSets


class Segments:
    """Runs of event times over which one layer's rows, and its factor, stay the same.

    Parameters
    ----------
    risk_sets : RiskSets
    layer : ndarray of shape (n_rows,)
        The layer of each row of the risk sets.
    changes : tuple of ndarray, optional
        Layers, and times just after which their factors may change. By default every factor may
        change at every time.

    Attributes
    ----------
    layer, first : ndarray of shape (n_segments,)
        Each segment's layer, and the position of its first time.
    over_times : Intervals
        The positions that each segment covers.
    of_events : ndarray of shape (n_events,)
        The segment that holds each case at its event time.
    """

    def __init__(
        self, risk_sets: RiskSets, layer: Ints, changes: tuple[Ints, Floats] | None = None
    ) -> None:
        # A cell is one layer at one event time. Cells are numbered layer by layer.
        n_times = len(risk_sets.times)
        n_layers = int(layer.max()) + 1
        n_cells = n_layers * n_times
        n_strata = len(risk_sets.bounds) - 1
        start_cell = layer * n_times + risk_sets.intervals.start
        stop_cell = layer * n_times + risk_sets.intervals.stop

        if changes is None or n_cells <= n_strata * len(changes[0]):
            first_cells = np.arange(n_cells)  # listing the changes would save nothing
        else:
            changed_layer, change_time = changes
            factor_changes = [
                changed_layer * n_times + risk_sets.position(baseline_stratum, change_time)
                for baseline_stratum in range(n_strata)
            ]
            stratum_starts = (np.arange(n_layers)[:, None] * n_times + risk_sets.bounds).ravel()
            first_cells = np.unique(
                np.concatenate([start_cell, stop_cell, stratum_starts, *factor_changes])
            )
            first_cells = first_cells[first_cells < n_cells]
        self.layer, self.first = np.divmod(first_cells, n_times)

        # If the risk sets avoid subtraction, so must these sums.
        intervals_class = type(risk_sets.intervals)
        # `_rows` holds the segments that each row covers.
        self._rows = intervals_class(
            first_cells.searchsorted(start_cell),
            first_cells.searchsorted(stop_cell),
            len(first_cells),
        )
        stop = self.first + np.diff(first_cells, append=n_cells)
        self.over_times: Intervals = intervals_class(self.first, stop, n_times)
        event_cells = layer[risk_sets.event_rows] * n_times + risk_sets.event_time
        self.of_events = first_cells.searchsorted(event_cells, "right") - 1

    def __len__(self) -> int:
        return len(self.layer)

    @property
    def _is_grid(self) -> bool:
        """Whether each layer has a segment for each time, so that no running sum is needed."""
        if len(self) == 0:
            return False
        n_layers = int(self.layer[-1]) + 1
        return len(self) == n_layers * self.over_times.size

    def total(self, values: Floats, factors: Floats) -> Floats:
        """Sum row values over the risk set of each time, given a factor for each segment."""
        by_segment = self._rows.total(values)
        weighted = by_segment * as_rows(factors, by_segment)
        if self._is_grid:
            n_layers = self.layer[-1] + 1
            by_layer = weighted.reshape(n_layers, self.over_times.size, *weighted.shape[1:])
            return by_layer.sum(axis=0)
        return self.over_times.total(weighted)

    def accumulate(self, increments: Floats, factors: Floats) -> Floats:
        """Sum, for each row, the increments at its times times its factor: `total`'s adjoint."""
        by_segment = self._over_its_times(increments)
        return self._rows.accumulate(by_segment * as_rows(factors, by_segment))

    def per_factor(self, values: Floats, increments: Floats) -> Floats:
        """Return the derivative in each segment's factor of the sum of `increments` times `total`.

        Both arguments are matrices, and the result has a column for each of theirs.
        """
        return self._rows.total(values) * self._over_its_times(increments)

    def _over_its_times(self, increments: Floats) -> Floats:
        """Sum, for each segment, the increments at its times."""
        if self._is_grid:
            return increments.take(self.first, axis=0)
        return self.over_times.accumulate(increments)

    def holding(self, layer: Ints, position: Ints) -> Ints:
        """Return the segment of each of some layers at the matching position in the times."""
        n_times = self.over_times.size
        first_cells = self.layer * n_times + self.first
        return first_cells.searchsorted(layer * n_times + position, "right") - 1
