"""Who is at risk at each event time, as cumulative sums: never a rows-by-events matrix."""

from copy import copy

import numpy as np

from cc_survival._arrays import SAME_TIME, Bools, Floats, Ints, group_sums, open_start
from cc_survival.models.protocols import TimeAxis
from cc_survival.models.risk_sets.intervals import Intervals, TreeIntervals

# Where a band starts and stops by default. Chosen by measured coverage: see the validation page.
EVENTS_BEFORE_BAND = 5
AT_RISK_FOR_BAND = 10


class RiskSets:
    """The event times of each stratum, and the rows at risk (``entry < t <= exit``) at each.

    Attributes
    ----------
    times : ndarray
        Distinct event times, sorted within each stratum, one stratum after another.
    bounds : ndarray
        Stratum s owns ``times[bounds[s]:bounds[s + 1]]``.
    event_rows, event_time : ndarray
        The rows that end in an event, in time order, and their positions in `times`.
    """

    are_matched = False

    def __init__(
        self, exit: Floats, event: Bools, entry: Floats | None = None, stratum: Ints | None = None
    ) -> None:
        self.exit, self.event, self.entry = exit, event, entry
        self.stratum = np.zeros(len(exit), dtype=np.intp) if stratum is None else stratum
        n_strata = int(self.stratum.max()) + 1
        self.times = np.unique(exit[event])
        stop = np.searchsorted(self.times, exit, side="right")
        start = np.zeros_like(stop)
        if entry is not None:
            start = self.times.searchsorted(open_start(entry), "right")
        self.bounds = np.array([0, len(self.times)])
        if n_strata > 1:
            width = len(self.times) + 1
            offset = self.stratum * width
            keys = np.unique((offset + stop)[event])
            start = np.searchsorted(keys, offset + start, side="right")
            stop = np.searchsorted(keys, offset + stop, side="right")
            self.times = self.times[keys % width - 1]
            self.bounds = np.searchsorted(keys, np.arange(n_strata + 1) * width)
        self.intervals = Intervals(start, stop, len(self.times))
        rows = np.flatnonzero(event)
        self.event_rows = rows[np.argsort(stop[rows], kind="stable")]
        self.event_time = stop[self.event_rows] - 1

    @property
    def comparison_group(self) -> Ints:
        """For each row, a group such that rows of different groups never share a risk set."""
        return self.stratum

    def without_subtraction(self) -> "RiskSets":
        """Return the same risk sets, with sums that are slower but keep their precision."""
        careful, plain = copy(self), self.intervals
        careful.intervals = TreeIntervals(plain.start, plain.stop, plain.size)
        return careful

    def at_risk(self, values: Floats) -> Floats:
        """Sum row values over the risk set of each event time."""
        return self.intervals.total(values)

    def over_events(self, values: Floats) -> Floats:
        """Sum values, given in the order of `event_rows`, over the events at each time."""
        return group_sums(values, self.event_time, len(self.times))

    def times_of_stratum(self, stratum: int) -> slice:
        """Return the part of `times` that belongs to a stratum."""
        return slice(self.bounds[stratum], self.bounds[stratum + 1])

    def position(self, stratum: int, times: Floats | float) -> Ints:
        """Return the position just past the stratum's last event at or before each time."""
        own = self.times_of_stratum(stratum)
        reach = np.multiply(times, SAME_TIME)
        return own.start + np.searchsorted(self.times[own], reach, side="right")

    def window(self, stratum: int, after: float | None = None) -> Bools:
        """Mark the stratum's event times, or only those later than `after`."""
        own = self.times_of_stratum(stratum)
        marked = np.zeros(len(self.times), dtype=bool)
        marked[own.start if after is None else int(self.position(stratum, after)) : own.stop] = True
        return marked

    def time_axis(self, stratum: int, count: Floats, sampled_at_random: Bools) -> TimeAxis:
        """Describe a stratum's curve. Rows hold `count` people, some sampled `sampled_at_random`.

        Late in follow-up the cases remain while the few sampled controls run out, so the tail
        is judged by the people who stand for others, if the stratum has enough of them.
        """
        own, inside = self.times_of_stratum(stratum), self.stratum == stratum
        knots, end = self.times[own], float(self.exit[inside].max())
        if not len(knots):
            return TimeAxis(knots, (0.0, end), end)
        grid = np.unique(self.exit[inside])
        start = np.zeros(inside.sum(), dtype=np.intp)
        if self.entry is not None:
            start = grid.searchsorted(self.entry[inside], "right")
        follow_up = Intervals(start, grid.searchsorted(self.exit[inside], "right"), len(grid))
        at_risk = follow_up.total((count * sampled_at_random)[inside])
        if at_risk.max() < 2 * AT_RISK_FOR_BAND:
            at_risk = follow_up.total(count[inside])
        enough = grid[at_risk >= min(AT_RISK_FOR_BAND, at_risk.max() / 2)]
        events = np.cumsum(self.over_events(count[self.event_rows])[own])
        first = max(knots[events.searchsorted(min(EVENTS_BEFORE_BAND, events[-1] / 2))], enough[0])
        return TimeAxis(knots, (float(first), float(max(first, enough[-1]))), end)
