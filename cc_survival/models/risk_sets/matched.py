"""Risk sets that were sampled, as in a nested case-control study.

Each event is compared only with the members of its matched set. The denominator of its term in
the partial likelihood is then sum_k w_k exp(beta' Z_k) over that set, as in conditional logistic
regression.
"""

import numpy as np

from cc_survival._arrays import Bools, Floats, Ints
from cc_survival.models.risk_sets.intervals import Intervals
from cc_survival.models.risk_sets.sets import RiskSets


class MatchedSets(RiskSets):
    """Risk sets in which a row is at risk only at the event of its matched set.

    Each set with a case has one position in `times`, so a time may repeat there. A member of
    another baseline stratum than the case's takes no part.

    Parameters
    ----------
    exit, event, entry, stratum : ndarray
        As for `RiskSets`.
    sets : ndarray of shape (n_rows,)
        Each row's matched set.
    """

    are_matched = True

    def __init__(
        self, exit: Floats, event: Bools, entry: Floats | None, stratum: Ints | None, sets: Ints
    ) -> None:
        self.exit = exit
        self.event = event
        self.entry = entry
        self.stratum = np.zeros(len(exit), dtype=np.intp) if stratum is None else stratum
        n_strata = int(self.stratum.max()) + 1
        # A group is the members of one matched set who share a baseline stratum.
        self._group = np.unique(sets * n_strata + self.stratum, return_inverse=True)[1]

        case_rows = np.flatnonzero(event)
        # By stratum, then time, then group: `lexsort` reads its keys from the last.
        order = np.lexsort((self._group[case_rows], exit[case_rows], self.stratum[case_rows]))
        self.event_rows = case_rows[order]
        is_first_of_group = np.diff(self._group[self.event_rows], prepend=-1) != 0
        first_cases = self.event_rows[is_first_of_group]
        self.event_time = np.cumsum(is_first_of_group) - 1
        self.times = exit[first_cases]
        self.bounds = self.stratum[first_cases].searchsorted(np.arange(n_strata + 1))

        # A group without a case stays at -1, which gives its rows the empty interval [0, 0).
        group_position = np.full(self._group.max() + 1, -1)
        group_position[self._group[first_cases]] = np.arange(len(first_cases))
        start = np.maximum(group_position, 0)[self._group]
        stop = group_position[self._group] + 1
        self.intervals = Intervals(start, stop, len(first_cases))

    @property
    def comparison_group(self) -> Ints:
        """Each row's matched set, split by baseline stratum."""
        return self._group
