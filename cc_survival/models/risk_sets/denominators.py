"""The denominators of a pseudo-likelihood, one for each event, as a linear map of the rows.

Efron's ties, Borgan's swapper and time-varying weights all change only this map. The
likelihood needs nothing but the map and its adjoint.
"""

import numpy as np

from cc_survival._arrays import Floats, Ints, LinearMap, as_rows, group_sums
from cc_survival.models.risk_sets.segments import Segments
from cc_survival.models.risk_sets.sets import RiskSets

Entries = tuple[Ints, Ints, Floats]


class Denominators:
    """Sums of row values over each event's risk set, in the order of ``risk_sets.event_rows``.

    The map has three steps. Rows are gathered into bins: one for each time, latest first, then
    one for each tie or swap. The time bins are accumulated into risk-set sums. Each denominator
    then combines a few bins.

    Parameters
    ----------
    risk_sets : RiskSets
    efron : bool
        Whether tied events leave the risk set by degrees.
    swaps : tuple of ndarray, optional
        Events, rows, and how many times the row joins that event's risk set; -1 if it leaves.
        Tied events then have denominators of their own, so under Efron's rule each takes the
        mean degree, and the order of the rows cannot matter.
    layer, changes : optional
        For time-varying weights, as in `Segments`. There is then a factor for each segment.
    """

    segments: Segments | None = None

    def __init__(
        self,
        risk_sets: RiskSets,
        efron: bool,
        swaps: Entries | None = None,
        layer: Ints | None = None,
        changes: tuple[Ints, Floats] | None = None,
    ) -> None:
        self.risk_sets, self.n_times = risk_sets, len(risk_sets.times)
        self._options = (efron, swaps, layer, changes)
        time, self._intervals = risk_sets.event_time, risk_sets.intervals
        terms, ones = np.arange(len(time)), np.ones(len(time))
        gather = [self._intervals.edges]
        if layer is not None:  # the segments fill the time bins
            self.segments, gather = (
                Segments(risk_sets, layer, changes),
                [(terms[:0], terms[:0], ones[:0])],
            )
        combine = [(terms, self.n_times - 1 - time, ones)]
        self._tie_size, n_bins = None, self._intervals.n_bins
        if efron and len(time) > self.n_times:
            size = np.bincount(time)
            self._tie_size = size if swaps is None else None
            shared = np.flatnonzero(size[time] > 1)
            tie = n_bins + np.cumsum(size > 1)[time[shared]] - 1
            gather.append((tie, risk_sets.event_rows[shared], ones[shared]))
            combine.append((shared, tie, -self.already_gone()[shared]))
            n_bins = int(tie[-1]) + 1
        self._first_swap = None
        if swaps is not None:
            self._first_swap = n_bins
            gather.append((n_bins + swaps[0], *swaps[1:]))
            combine.append((terms, n_bins + terms, ones))
            n_bins += len(terms)
        self._gather = LinearMap(gather, (n_bins, len(risk_sets.exit)))
        self._combine = LinearMap(combine, (len(terms), n_bins))

    @property
    def swaps(self) -> Entries | None:
        """The rows that join or leave single risk sets."""
        return self._options[1]

    @property
    def has_efron_ties(self) -> bool:
        """Whether there are tied events, and they leave by degrees."""
        return self._options[0] and len(self.risk_sets.event_time) > self.n_times

    def already_gone(self) -> Floats:
        """Return the share of its tie that Efron's rule takes out of each denominator."""
        time = self.risk_sets.event_time
        size = np.bincount(time)
        if self.swaps is not None:
            return (1 - 1 / size[time]) / 2
        return (np.arange(len(time)) - (np.cumsum(size) - size)[time]) / size[time]

    def without_efron(self) -> "Denominators":
        """Return the same map under Breslow's rule for ties."""
        return Denominators(self.risk_sets, False, *self._options[1:])

    def without_subtraction(self) -> "Denominators":
        """Return the same map, with sums that are slower but keep their precision."""
        return Denominators(self.risk_sets.without_subtraction(), *self._options)

    def term_weights(self, event_weights: Floats) -> Floats:
        """Weigh each denominator: by its event, or under Efron's rule by the mean of the tie."""
        if self._tie_size is None:
            return event_weights
        totals = group_sums(event_weights, self.risk_sets.event_time, self.n_times)
        return (totals / as_rows(self._tie_size, totals)).repeat(self._tie_size, axis=0)

    def at_risk(self, values: Floats, factors: Floats | None) -> Floats:
        """Sum row values over the risk set of each time, before ties and swaps."""
        if factors is None or self.segments is None:
            return self._intervals.total(values)
        return self.segments.total(values, factors)

    def forward(self, values: Floats, factors: Floats | None) -> Floats:
        """Map row values to one sum for each event."""
        bins = self._gather.apply(values)
        if factors is None or self.segments is None:
            self._intervals.spread(bins)
        else:
            bins[: self.n_times] = self.segments.total(values, factors)[::-1]
            self._weigh_swaps(bins, factors[self.segments.of_events])
        return self._combine.apply(bins)

    def adjoint(self, terms: Floats, factors: Floats | None) -> Floats:
        """Map one value for each event back to the rows in its denominator."""
        bins = self._combine.apply_transposed(terms)
        if factors is None or self.segments is None:
            self._intervals.spread_transposed(bins)
            return self._gather.apply_transposed(bins)
        self._weigh_swaps(bins, factors[self.segments.of_events])
        of_sums = self.segments.accumulate(bins[: self.n_times][::-1], factors)
        return of_sums + self._gather.apply_transposed(bins)

    def _weigh_swaps(self, bins: Floats, factors: Floats) -> None:
        if self._first_swap is not None:
            bins[self._first_swap :] *= as_rows(factors, bins)
