"""The denominators of a pseudo-likelihood, one for each event, as a linear map of the rows.

The denominator of event j in equation (2) of Borgan et al. (2000) is sum_k A[j, k] v_k, where
v_k = w_k exp(beta' Z_k) is the weighted risk of row k. For an event at time t_j,

    A[j, k] = Y_k(t_j) f_k(t_j) - g_j [row k has its event at t_j] + s[j, k] f_j.

- Y_k(t) is the at-risk indicator.
- f_k(t) is the time-varying part of the row's weight, or else 1; f_j is the case's at t_j.
- g_j is the share of the tie that has left under the rule of Efron (1977): 0, 1/d, ..., (d - 1)/d
  for d tied events. Under Breslow's rule it is 0.
- s[j, k] changes one risk set only. In Borgan's Estimator III it is 1 for a case outside the
  subcohort, and -1 for the swapper whom the case displaces. It also gives a case extra weight in
  its own risk set.

The estimators differ only in A and the weights. The likelihood needs nothing of A but the products
`forward`, A v, and `adjoint`, A' h. The matrix itself is never formed.
"""

import numpy as np

from cc_survival._arrays import Floats, Ints, LinearMap, as_rows, group_sums
from cc_survival.models.risk_sets.segments import Segments
from cc_survival.models.risk_sets.sets import RiskSets

# The row, column and value of each entry of a sparse matrix.
Entries = tuple[Ints, Ints, Floats]


class Denominators:
    """Sums of row values over each event's risk set, in the order of ``risk_sets.event_rows``.

    The map has three steps. `_gather` adds the rows into bins: one for each time, latest first,
    then one for each tie and each event's swaps. The time bins are accumulated into risk-set sums.
    `_combine` then makes each denominator from a few bins.

    The methods take a vector, or a matrix with a column for each problem. Their `factors` are the
    time-varying factors, one for each segment, or None if the weights are fixed.

    Parameters
    ----------
    risk_sets : RiskSets
    efron : bool
        Whether ties follow Efron's rule, rather than Breslow's.
    swaps : tuple of ndarray, optional
        The entries of s: events, rows, and how many times the row joins that event's risk set,
        or -1 if it leaves. Tied events then differ in their risk sets, so under Efron's rule each
        takes the mean of the tie's g, and the order of the rows cannot matter.
    layer, changes : optional
        For time-varying weights, as in `Segments`.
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
        self.risk_sets = risk_sets
        self.n_times = len(risk_sets.times)
        self._options = (efron, swaps, layer, changes)
        self._intervals = risk_sets.intervals
        event_time = risk_sets.event_time
        n_events = len(event_time)
        events = np.arange(n_events)
        ones = np.ones(n_events)

        # Every denominator starts from the risk-set sum in the bin of its time.
        n_bins = self._intervals.n_bins
        combine = [(events, self.n_times - 1 - event_time, ones)]
        if layer is None:
            gather = [self._intervals.edges]
        else:
            self.segments = Segments(risk_sets, layer, changes)
            no_entries = (events[:0], events[:0], ones[:0])
            gather = [no_entries]  # the segments fill the time bins

        # The number of events at each time, if `term_weights` is to average over them.
        self._tie_size = None
        if self.has_efron_ties:
            tie_size = np.bincount(event_time)
            if swaps is None:
                self._tie_size = tie_size
            tied = np.flatnonzero(tie_size[event_time] > 1)
            tie_bin = n_bins + np.cumsum(tie_size > 1)[event_time[tied]] - 1
            gather.append((tie_bin, risk_sets.event_rows[tied], ones[tied]))
            combine.append((tied, tie_bin, -self.already_gone()[tied]))
            n_bins = int(tie_bin[-1]) + 1

        # The first of the bins that hold swaps, of which each event has one.
        self._first_swap = None
        if swaps is not None:
            swap_event, swap_row, multiplicity = swaps
            self._first_swap = n_bins
            gather.append((n_bins + swap_event, swap_row, multiplicity))
            combine.append((events, n_bins + events, ones))
            n_bins += n_events

        self._gather = LinearMap(gather, (n_bins, len(risk_sets.exit)))
        self._combine = LinearMap(combine, (n_events, n_bins))

    @property
    def swaps(self) -> Entries | None:
        """The rows that join or leave single risk sets, as given to the constructor."""
        _efron, swaps, _layer, _changes = self._options
        return swaps

    @property
    def layer(self) -> Ints:
        """Which of the time-varying factors each row takes: 0 for all, if there are none."""
        _efron, _swaps, layer, _changes = self._options
        return np.zeros(len(self.risk_sets.exit), dtype=np.intp) if layer is None else layer

    @property
    def has_efron_ties(self) -> bool:
        """Whether there are tied events, and they follow Efron's rule."""
        efron, _swaps, _layer, _changes = self._options
        return efron and len(self.risk_sets.event_time) > self.n_times

    def already_gone(self) -> Floats:
        """Return g: the share of its tie that Efron's rule takes out of each denominator."""
        event_time = self.risk_sets.event_time
        tie_size = np.bincount(event_time)
        if self.swaps is not None:
            return (1 - 1 / tie_size[event_time]) / 2  # the mean of 0, 1/d, ..., (d - 1)/d
        first_of_tie = np.cumsum(tie_size) - tie_size
        rank_in_tie = np.arange(len(event_time)) - first_of_tie[event_time]
        return rank_in_tie / tie_size[event_time]

    def without_efron(self) -> "Denominators":
        """Return the same map under Breslow's rule for ties."""
        _efron, swaps, layer, changes = self._options
        return Denominators(self.risk_sets, efron=False, swaps=swaps, layer=layer, changes=changes)

    def without_subtraction(self) -> "Denominators":
        """Return the same map, with sums that are slower but keep their precision."""
        return Denominators(self.risk_sets.without_subtraction(), *self._options)

    def with_swaps(self, swaps: Entries) -> "Denominators":
        """Return the same map, with other entries of s."""
        efron, _swaps, layer, changes = self._options
        return Denominators(self.risk_sets, efron, swaps, layer, changes)

    def term_weights(self, event_weights: Floats) -> Floats:
        """Return the weight of each denominator, given the weight of each event.

        That is the event's weight, or under Efron's rule without swaps the mean of its tie.
        Any other values of the events may be averaged over their ties in the same way.
        """
        if self._tie_size is None:
            return event_weights
        tie_totals = group_sums(event_weights, self.risk_sets.event_time, self.n_times)
        tie_means = tie_totals / as_rows(self._tie_size, tie_totals)
        return tie_means.repeat(self._tie_size, axis=0)

    def at_risk(self, values: Floats, factors: Floats | None) -> Floats:
        """Sum row values over the risk set of each time, before ties and swaps."""
        if factors is None or self.segments is None:
            return self._intervals.total(values)
        return self.segments.total(values, factors)

    def accumulate(self, increments: Floats, factors: Floats | None) -> Floats:
        """Sum the increments at the times of each row's risk sets: the adjoint of `at_risk`."""
        if factors is None or self.segments is None:
            return self._intervals.accumulate(increments)
        return self.segments.accumulate(increments, factors)

    def forward(self, values: Floats, factors: Floats | None) -> Floats:
        """Return A v: for each event, the sum of the row values in its denominator."""
        bins = self._gather.apply(values)
        if factors is None or self.segments is None:
            self._intervals.spread(bins)
        else:
            bins[: self.n_times] = self.segments.total(values, factors)[::-1]
            self._weigh_swaps(bins, factors[self.segments.of_events])
        return self._combine.apply(bins)

    def adjoint(self, terms: Floats, factors: Floats | None) -> Floats:
        """Return A' h: for each row, the sum of `terms` over the denominators that hold it."""
        bins = self._combine.apply_transposed(terms)
        if factors is None or self.segments is None:
            self._intervals.spread_transposed(bins)
            return self._gather.apply_transposed(bins)
        self._weigh_swaps(bins, factors[self.segments.of_events])
        from_risk_sets = self.segments.accumulate(bins[: self.n_times][::-1], factors)
        return from_risk_sets + self._gather.apply_transposed(bins)

    def _weigh_swaps(self, bins: Floats, case_factors: Floats) -> None:
        """Multiply each event's bin of swaps by its case's time-varying factor, in place."""
        if self._first_swap is not None:
            bins[self._first_swap :] *= as_rows(case_factors, bins)
