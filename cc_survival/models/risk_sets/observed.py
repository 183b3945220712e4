"""The stretches of time in which anybody was at risk."""

import numpy as np

from cc_survival._arrays import Floats, Ints, running_total


class ObservedTime:
    """The union of each stratum's follow-up.

    Attributes
    ----------
    first, last : ndarray
        Each stratum's first entry and last exit.
    """

    def __init__(self, exit: Floats, entry: Floats | None, stratum: Ints) -> None:
        entry = np.zeros(len(exit)) if entry is None else np.maximum(entry, 0.0)
        self.first, self.last = np.full(stratum.max() + 1, np.inf), np.zeros(stratum.max() + 1)
        np.minimum.at(self.first, stratum, entry)
        np.maximum.at(self.last, stratum, exit)
        # The strata are laid end to end, so that one sort serves them all.
        self._width = 2 * self.last.max() + np.finfo(float).tiny
        order = np.argsort(entry + stratum * self._width)
        start, stop = ((own + stratum * self._width)[order] for own in (entry, exit))
        reach = np.maximum.accumulate(stop)
        opens = np.append(True, start[1:] > reach[:-1])
        self._corners = np.column_stack([start[opens], reach[np.roll(opens, -1)]]).ravel()
        self._total = running_total(
            np.diff(self._corners) * (np.arange(len(self._corners) - 1) % 2 == 0)
        )

    def share_missing(self, stratum: Ints, start: Floats, end: Floats) -> Floats:
        """Return the share of each period in which nobody of its stratum was at risk."""

        def observed_by(time: Floats) -> Floats:
            place = np.clip(time, 0, self.last[stratum]) + stratum * self._width
            return np.interp(place, self._corners, self._total)

        with np.errstate(invalid="ignore", divide="ignore"):
            return np.where(
                end > start, 1 - (observed_by(end) - observed_by(start)) / (end - start), 0.0
            )
