"""Risk sets that were sampled: each event is compared with its own matched set alone."""

import numpy as np

from cc_survival._arrays import Bools, Floats, Ints
from cc_survival.models.risk_sets.intervals import Intervals
from cc_survival.models.risk_sets.sets import RiskSets


class MatchedSets(RiskSets):
    """Each set with a case has a place in `times`, which may therefore repeat.

    A member of another baseline stratum than the case's takes no part.
    """

    are_matched = True

    def __init__(
        self, exit: Floats, event: Bools, entry: Floats | None, stratum: Ints | None, sets: Ints
    ) -> None:
        self.exit, self.event, self.entry = exit, event, entry
        self.stratum = np.zeros(len(exit), dtype=np.intp) if stratum is None else stratum
        n_strata, rows = int(self.stratum.max()) + 1, np.flatnonzero(event)
        self._group = np.unique(sets * n_strata + self.stratum, return_inverse=True)[1]
        self.event_rows = rows[np.lexsort((self._group[rows], exit[rows], self.stratum[rows]))]
        opens = np.diff(self._group[self.event_rows], prepend=-1) != 0
        first, self.event_time = self.event_rows[opens], np.cumsum(opens) - 1
        self.times, self.bounds = (
            exit[first],
            self.stratum[first].searchsorted(np.arange(n_strata + 1)),
        )
        place = np.full(self._group.max() + 1, -1)
        place[self._group[first]] = np.arange(len(first))
        self.intervals = Intervals(
            np.maximum(place, 0)[self._group], place[self._group] + 1, len(first)
        )

    @property
    def comparison_group(self) -> Ints:
        """Each row's set."""
        return self._group
