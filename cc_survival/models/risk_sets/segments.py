"""Risk-set sums under weights that change with time, at a cost linear in the rows."""

import numpy as np

from cc_survival._arrays import Floats, Ints, as_rows
from cc_survival.models.risk_sets.intervals import Intervals
from cc_survival.models.risk_sets.sets import RiskSets


class Segments:
    """Runs of event times over which one layer's rows, and its factor, stay the same.

    Each row of the risk sets belongs to a `layer`, and is weighted by its factor at each time.

    Parameters
    ----------
    risk_sets : RiskSets
    layer : ndarray
    changes : tuple of ndarray, optional
        Layers, and times just after which their factors may change. By default, at every time.

    Attributes
    ----------
    layer, first : ndarray
        Each segment's layer, and the position of its first time.
    over_times : Intervals
        The positions that each segment covers.
    """

    def __init__(
        self, risk_sets: RiskSets, layer: Ints, changes: tuple[Ints, Floats] | None = None
    ) -> None:
        rows, n_times, n_layers = risk_sets.intervals, len(risk_sets.times), int(layer.max()) + 1
        start, stop = layer * n_times + rows.start, layer * n_times + rows.stop
        strata, n_cells = range(len(risk_sets.bounds) - 1), n_layers * n_times
        if changes is None or n_cells <= len(strata) * len(changes[0]):
            keys = np.arange(n_cells)
        else:
            moved = [changes[0] * n_times + risk_sets.position(own, changes[1]) for own in strata]
            opened = (np.arange(n_layers)[:, None] * n_times + risk_sets.bounds).ravel()
            keys = np.unique(np.concatenate([start, stop, opened, *moved]))
            keys = keys[keys < n_cells]
        self.layer, self.first = np.divmod(keys, n_times)
        self._rows = type(rows)(keys.searchsorted(start), keys.searchsorted(stop), len(keys))
        last = self.first + np.diff(keys, append=n_cells)
        self.over_times: Intervals = type(rows)(self.first, last, n_times)
        events = layer[risk_sets.event_rows] * n_times + risk_sets.event_time
        self.of_events = keys.searchsorted(events, "right") - 1

    def __len__(self) -> int:
        return len(self.layer)

    @property
    def _is_grid(self) -> bool:
        """Whether each layer has a segment for each time, so that no running sum is needed."""
        return len(self) > 0 and len(self) == (int(self.layer[-1]) + 1) * self.over_times.size

    def total(self, values: Floats, factors: Floats) -> Floats:
        """Sum row values, each times its factor, over the risk set of each time."""
        sums = self._rows.total(values)
        weighted = sums * as_rows(factors, sums)
        if self._is_grid:
            by_layer = self.layer[-1] + 1, self.over_times.size, *weighted.shape[1:]
            return weighted.reshape(by_layer).sum(axis=0)
        return self.over_times.total(weighted)

    def accumulate(self, increments: Floats, factors: Floats) -> Floats:
        """Apply the adjoint of `total`."""
        if self._is_grid:
            sums = increments.take(self.first, axis=0)
        else:
            sums = self.over_times.accumulate(increments)
        return self._rows.accumulate(sums * as_rows(factors, sums))
