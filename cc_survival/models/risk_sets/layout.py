"""Arrange follow-up into the sorted rows and risk sets of a pseudo-likelihood."""

from dataclasses import dataclass

import numpy as np

from cc_survival._arrays import Bools, Floats, Ints, SharableMatrix, group_sums
from cc_survival.models.risk_sets.denominators import Denominators, Entries
from cc_survival.models.risk_sets.matched import MatchedSets
from cc_survival.models.risk_sets.sets import RiskSets


@dataclass(frozen=True)
class CoxRows:
    """Covariates and risk sets, with the slot of the weight vector that each part reads.

    Attributes
    ----------
    X : ndarray
        Rows by covariates, centred.
    risk_slot : ndarray
        The weight of each row in the denominators.
    event_slot : ndarray
        The weight of each event, in the order of ``risk_sets.event_rows``.
    baseline_slot : ndarray
        The weight of each row in the baseline hazard. The subcohort estimators use the
        subcohort alone there, since adding the case to its own risk set inflates the total.
    source : ndarray
        The row of the data that each row came from.
    efron_jumps : bool
        Whether the baseline hazard follows the denominators' rule for ties, or always Breslow's.
    extra_case_weight, lone_case_weight : ndarray, optional
        For each event, as in `Layout`.
    """

    X: Floats
    denominators: Denominators
    risk_slot: Ints
    event_slot: Ints
    baseline_slot: Ints
    source: Ints
    efron_jumps: bool = False
    extra_case_weight: Floats | None = None
    lone_case_weight: Floats | None = None

    def factors(self, weights: Floats) -> Floats | None:
        """Return the time-varying factors, which fill the last slots, if there are any."""
        segments = self.denominators.segments
        return None if segments is None else weights[-len(segments) :]


# Set apart from the fields, where a dataclass would take it for a default.
setattr(CoxRows, "X", SharableMatrix("X"))  # noqa: B010


@dataclass(frozen=True)
class Layout:
    """How each row of the data enters an estimator.

    Attributes
    ----------
    risk_slot, event_slot : ndarray
        The row's weight in the risk sets, and as an event.
    efron : bool
    slot_at_event : ndarray, optional
        The weight of a case at its own event time, where that differs from `risk_slot`.
    swapped : ndarray, optional
        For Borgan's third estimator, the cases that join only their own risk set.
    swapper : ndarray, optional
        The row that each of those displaces, or -1.
    layer, changes : optional
        As in `Denominators`.
    extra_case_weight : ndarray, optional
        How many more times a case counts in its own risk set.
    lone_case_weight : ndarray, optional
        How many people a case stands for in the baseline hazard, if nobody else is at risk.
    efron_jumps : bool
        As in `CoxRows`.
    matched_set : ndarray, optional
        If given, a row is at risk at the event of its own set alone.
    center_in_sets : bool
        Whether to centre the covariates in each set, which leaves no baseline. The coefficient of
        one that was closely matched on can be so large that it would otherwise overflow.
    """

    risk_slot: Ints
    event_slot: Ints
    efron: bool
    slot_at_event: Ints | None = None
    swapped: Bools | None = None
    swapper: Ints | None = None
    layer: Ints | None = None
    extra_case_weight: Floats | None = None
    lone_case_weight: Floats | None = None
    efron_jumps: bool = True
    changes: tuple[Ints, Floats] | None = None
    matched_set: Ints | None = None
    center_in_sets: bool = False

    def rows(
        self,
        X: Floats,
        exit: Floats,
        event: Bools,
        entry: Floats | None = None,
        stratum: Ints | None = None,
    ) -> CoxRows:
        """Return the rows of the likelihood, sorted by time so that sums run through memory."""
        n = len(exit)
        source, risk_slot = np.arange(n), self.risk_slot
        if self.slot_at_event is not None:
            # A case gets a second row: for its last instant, or an empty one for a swap to add.
            cases = np.flatnonzero(event if self.swapped is None else self.swapped)
            instant = np.nextafter(exit[cases], -np.inf)
            if self.swapped is not None:  # an entry of 0 would take in an event at 0
                instant = np.maximum(exit[cases], np.finfo(float).tiny)
            source = np.append(source, cases)
            risk_slot = np.append(risk_slot, self.slot_at_event[cases])
            entry = np.append(np.full(n, -np.inf) if entry is None else entry, instant)
            exit, event = exit[source], event[source]
            if self.swapped is None:
                exit[cases], event[cases] = instant, False
            else:
                event[n:] = False
        order = np.argsort(exit)
        source = source[order]
        entry, stratum = (
            None if entry is None else entry[order],
            None if stratum is None else stratum[source],
        )
        follow_up = exit[order], event[order], entry, stratum
        matched = self.matched_set
        if matched is not None and self.center_in_sets:
            sizes = np.bincount(matched)
            X = X - group_sums(X, matched, len(sizes))[matched] / sizes[matched, None]
        risk_sets = (
            RiskSets(*follow_up) if matched is None else MatchedSets(*follow_up, matched[source])
        )
        swaps = None if self.swapped is None else self._swaps(risk_sets, source, np.argsort(order))
        events = source[risk_sets.event_rows]
        extra = None if self.extra_case_weight is None else self.extra_case_weight[events]
        if extra is not None:
            swaps = np.arange(len(events)), risk_sets.event_rows, extra
        layer = None if self.layer is None else self.layer[source]
        return CoxRows(
            X.take(source, axis=0),
            Denominators(risk_sets, self.efron, swaps, layer, self.changes),
            risk_slot[order],
            self.event_slot[events],
            self.risk_slot[source],
            source,
            self.efron_jumps,
            extra,
            None if self.lone_case_weight is None else self.lone_case_weight[events],
        )

    def _swaps(self, risk_sets: RiskSets, source: Ints, moved_to: Ints) -> Entries:
        assert self.swapped is not None and self.swapper is not None
        terms = np.flatnonzero(self.swapped[source[risk_sets.event_rows]])
        cases = source[risk_sets.event_rows[terms]]
        joining = moved_to[len(self.swapped) + np.cumsum(self.swapped)[cases] - 1]
        leaving, time = moved_to[self.swapper[cases]], risk_sets.event_time[terms]
        covered = risk_sets.intervals
        leaves = (self.swapper[cases] >= 0) & (covered.start[leaving] <= time)
        leaves &= time < covered.stop[leaving]
        signs = np.append(np.ones(len(terms)), -np.ones(leaves.sum()))
        return np.append(terms, terms[leaves]), np.append(joining, leaving[leaves]), signs
