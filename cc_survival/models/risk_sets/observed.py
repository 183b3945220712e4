"""The periods in which anybody was at risk.

Let O(t) be the length of time up to t in which somebody of a baseline stratum was at risk. The
data say nothing of the hazard in the share 1 - (O(b) - O(a)) / (b - a) of a period (a, b].
"""

import numpy as np

from cc_survival._arrays import Floats, Ints, running_total


class ObservedTime:
    """The union of the follow-up in each baseline stratum.

    Parameters
    ----------
    exit, entry, stratum : ndarray of shape (n_rows,)
        Each row's follow-up and baseline stratum. Without `entry`, follow-up starts at 0.

    Attributes
    ----------
    first, last : ndarray of shape (n_strata,)
        Each baseline stratum's first entry and last exit.
    """

    def __init__(self, exit: Floats, entry: Floats | None, stratum: Ints) -> None:
        entry = np.zeros(len(exit)) if entry is None else np.maximum(entry, 0.0)
        n_strata = stratum.max() + 1
        self.first = np.full(n_strata, np.inf)
        self.last = np.zeros(n_strata)
        np.minimum.at(self.first, stratum, entry)
        np.maximum.at(self.last, stratum, exit)

        # The strata are laid along one axis, `_width` apart, so that one sort serves them all.
        self._width = 2 * self.last.max() + np.finfo(float).tiny
        order = np.argsort(entry + stratum * self._width)
        start = (entry + stratum * self._width)[order]
        stop = (exit + stratum * self._width)[order]

        # Overlapping rows merge into one period, and a row that enters after a gap starts another.
        latest_stop = np.maximum.accumulate(stop)
        starts_period = np.append(True, start[1:] > latest_stop[:-1])
        ends_period = np.roll(starts_period, -1)

        # O(t) is linear between `_corners`, each period's start and end, where it equals `_total`.
        self._corners = np.column_stack([start[starts_period], latest_stop[ends_period]]).ravel()
        lengths = np.diff(self._corners)
        is_observed = np.arange(len(lengths)) % 2 == 0  # periods and gaps alternate
        self._total = running_total(lengths * is_observed)

    def _observed_by(self, stratum: Ints, time: Floats) -> Floats:
        """Return O(time), plus a constant for each baseline stratum."""
        on_shared_axis = np.clip(time, 0, self.last[stratum]) + stratum * self._width
        return np.interp(on_shared_axis, self._corners, self._total)

    def share_missing(self, stratum: Ints, start: Floats, end: Floats) -> Floats:
        """Return the share of each period in which nobody of its baseline stratum was at risk."""
        with np.errstate(invalid="ignore", divide="ignore"):
            observed = self._observed_by(stratum, end) - self._observed_by(stratum, start)
            return np.where(end > start, 1 - observed / (end - start), 0.0)
