"""The published estimators of a case-cohort study: what each needs, and how it weights the rows.

Each chooses the set R(t) and the weights w in the denominator of equation (2) of Borgan et al.
(2000); see `estimators`. Write C for the subcohort, D for the cases, and i for the case at time t.
In a sampling stratum, the cohort has n people and the subcohort m. Of those, n1 and m1 are cases,
and n0 and m0 are not.

    Method                          R(t)                  w
    self-prentice, borgan-1         C                     n / m
    prentice                        C and i               n / m
    barlow                          C and i               n / m, but 1 for i
    borgan-3                        C and i, less J       n / m
    chen-lo-1                       C and D               n / m, but (n / m) (m1 / n1) in D
    chen-lo-2, lin-ying, borgan-2   C and D               n0 / m0, but 1 in D

J is the *swapper*: a random member of the subcohort from the case's sampling stratum, who gives way
to a case from outside the subcohort. Prentice, and Self and Prentice, have weights of 1. The
constant n / m leaves their coefficients as they are, and scales the baseline hazard to the cohort.

The class first says which samples justify a method, then which rows it reads, and then lays out its
weights. The choice of the swappers comes last.

A *slot* is a position in the vector of weights (see `models.protocols`).
"""

import heapq
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cc_survival._arrays import Bools, Floats, Ints, ratio
from cc_survival._messages import quote
from cc_survival.models.risk_sets.layout import CoxRows, Layout
from cc_survival.weights.estimators import TIME_VARYING, Estimator
from cc_survival.weights.follow_up import FollowUp
from cc_survival.weights.ratios import RatioWeighting, Slots
from cc_survival.weights.sample import Sample, Subcohort
from cc_survival.weights.staged import through_stages
from cc_survival.weights.time_varying import TimeVaryingWeighting, times_of_change
from cc_survival.weights.weighting import Weighting

# If more of the subcohort than this have several rows, one row for every outside case is suspect.
_SHARE_WITH_SEVERAL_ROWS = 0.25
# In the place of a swapper's row, when no member of the subcohort can give way.
_NO_SWAPPER = -1


@dataclass(frozen=True)
class SubcohortEstimator(Estimator):
    """An estimator for a subcohort and all the cases.

    Attributes
    ----------
    subcohort : Subcohort
    roster : FollowUp, optional
        The follow-up of the whole cohort. It is present only if the weights vary with time.
    """

    subcohort: Subcohort
    roster: FollowUp | None = None

    # Which samples justify the method

    def check(self, offered: tuple[str, ...]) -> None:
        """Refuse an estimator that the design does not justify, naming one of those `offered`."""
        self._refuse_methods_of_sets()
        self._check_size_is_known(offered)
        self._check_subcohort_is_simple(offered)
        if self.method.risk_sets != "sample":
            self._check_subcohort_can_give_weights()

    def _check_size_is_known(self, offered: tuple[str, ...]) -> None:
        """Refuse a cohort of unknown size, if the method or its sampling strata need the size."""
        sample = self.sample
        purpose = f"method={self.name!r}"
        if sample.n_strata > 1:
            sample.require_cohort_size(
                purpose if self.method.needs_size else f"{purpose} with strata"
            )
        if self.method.needs_size and not sample.size_known:
            sample.require_cohort_size(purpose, self._advice_without_size(offered))

    def _advice_without_size(self, offered: tuple[str, ...]) -> str:
        """Return a sentence on the methods that need no cohort size, if any would work here."""
        names = self.justified(("prentice", "self-prentice", "chen-lo-1"), offered)
        if not names:
            return ""
        return f"Without a size, use one of {quote(names)} as the method."

    def _check_subcohort_is_simple(self, offered: tuple[str, ...]) -> None:
        """Refuse sampling strata or unequal chances, if the method assumes that there are none."""
        stratified_form = self.method.stratified_form
        if stratified_form is None:
            return
        if self.sample.n_strata > 1 or np.ptp(self.subcohort.fraction) > 0:
            instead = self.justified((stratified_form, "ipw"), offered)
            raise ValueError(
                f"method={self.name!r} assumes a simple random subcohort, so it is not justified "
                f"for a stratified one or for unequal probabilities. Use one of {quote(instead)}."
            )

    def _check_subcohort_can_give_weights(self) -> None:
        """Refuse a sample that does not suit a method with weights other than the design's."""
        name = self.name
        method = self.method
        sample = self.sample
        member, fraction = self.subcohort
        if self._has_events_that_are_not_design_cases:
            raise ValueError(
                f"method={name!r} needs every event to be sampled, but case_col leaves some out. "
                "Mark them in case_col if they were all measured, or use method='ipw'."
            )
        if sample.calibration is not None:
            raise ValueError(
                f"method={name!r} has weights of its own, so it would ignore calibrate_to. Use "
                "method='ipw' with a calibrated design."
            )
        if not fraction.all():
            raise ValueError(
                f"Some stratum has cases but no member of the subcohort, which method={name!r} "
                "needs. Merge it with another, or use method='ipw'."
            )
        if method.risk_sets == "chen-lo" and not (member & sample.design_case).any():
            raise ValueError(
                "No case is in the subcohort, so method='chen-lo-1' has no weight to give the "
                "cases. Mark the cases that were drawn into it or, if they are not known, use "
                "method='ipw' with the cohort's size."
            )
        if method.case_at_event == "swap" and (sample.count != 1).any():
            raise ValueError(
                "method='borgan-3' swaps single people, so weights_col cannot count them."
            )

    @property
    def _has_events_that_are_not_design_cases(self) -> bool:
        """Whether some who had the event were not sampled for certain."""
        return bool((self.sample.case & ~self.sample.design_case).any())

    @property
    def varies_with_time(self) -> bool:
        """Whether the weights are recomputed at each event."""
        return self.roster is not None

    def varying_with_time(self, read_roster: Callable[[], FollowUp]) -> Estimator:
        """Return the estimator with weights recomputed at each event, if that is defined."""
        if not self.sample.has_counted_weights or self._has_events_that_are_not_design_cases:
            return super().varying_with_time(read_roster)
        roster = read_roster()
        if self.name not in TIME_VARYING:
            raise ValueError(
                f"time_varying_weights=True is defined for the methods {quote(TIME_VARYING)}, not "
                f"for {self.name!r}. Choose one of those."
            )
        return replace(self, roster=roster)

    # Which rows it reads

    @property
    def reads_whole_follow_up(self) -> bool:
        """Whether the estimate depends on a case's follow-up before its event."""
        return self.roster is not None or super().reads_whole_follow_up

    def rows_in_use(self, follow_up: FollowUp) -> Ints | None:
        """Return all but the earlier rows of the outside cases, if the estimator ignores those."""
        if not self.skips_rows(follow_up):
            return None
        needs_every_row = self.subcohort.member | ~self.sample.case
        return np.flatnonzero(needs_every_row[follow_up.person] | follow_up.rows.event)

    def histories_are_cut(self, follow_up: FollowUp) -> bool:
        """Tell whether the cases outside the subcohort seem to have only their last row."""
        member = self.subcohort.member
        entry = follow_up.rows.entry
        if member.all() or entry is None or not follow_up.by_id:
            return False
        n_rows = np.bincount(follow_up.person)
        outsider_enters_late = (entry > entry.min()) & ~member[follow_up.person]
        return bool(
            (n_rows[~member] == 1).all()
            and (n_rows[member] > 1).mean() > _SHARE_WITH_SEVERAL_ROWS
            and outsider_enters_late.any()
        )

    # Its weights, and which of them each row reads

    def weighting(self, rows: CoxRows | None = None) -> Weighting:
        """Return the weights. Only those that vary with time need the `rows` of the layout."""
        if self.roster is None or rows is None:
            return super().weighting()
        if self.method.risk_sets == "sample":  # Estimator II counts only the controls
            counted = ~self.sample.design_case
        else:
            counted = np.ones(len(self.sample), dtype=bool)
        drawn = counted & self.subcohort.member
        return TimeVaryingWeighting(
            self.sample, self._slots(), self.roster, counted, drawn, rows.denominators
        )

    def _fixed_weighting(self) -> Weighting:
        if self.method.risk_sets == "sample":
            return self.sample.weighting()
        slots = self._slots()

        def weight_first_draw(first_draw: Sample) -> Weighting:
            return RatioWeighting(first_draw, slots, self.subcohort, by_subcohort=True)

        return through_stages(self.sample, weight_first_draw)

    def _slots(self) -> list[Slots]:
        """Return the runs of slots.

        First comes each person's weight in the risk sets. Unless that serves for events too, there
        follows each case's weight as an event. Last, if the case joins its own risk set as a
        member of the subcohort, comes its weight there.
        """
        is_case = self.sample.design_case
        everyone = np.arange(len(is_case))
        if self.method.risk_sets == "sample":
            return [Slots(everyone, inflated=~is_case, if_drawn=~is_case)]
        cases = np.flatnonzero(self.sample.case)
        as_events = Slots(cases)
        if self.method.risk_sets == "chen-lo":  # all cases share the subcohort cases' weight
            return [Slots(everyone, inflated=True, if_drawn=~is_case, shrunk=is_case), as_events]
        runs = [Slots(everyone, inflated=True, if_drawn=True), as_events]
        if self.method.case_at_event in ("member", "swap"):
            runs.append(Slots(cases, inflated=True))
        return runs

    def layout(self, follow_up: FollowUp, ties: str, rng: np.random.Generator) -> Layout:
        """Return the slots of `weighting` that each row reads."""
        method = self.method
        sample = self.sample
        person = follow_up.person
        varies_with_time = self.varies_with_time
        changes = None if self.roster is None else times_of_change(self.roster)
        if method.risk_sets == "sample":
            layout = super().layout(follow_up, ties, rng)
            if varies_with_time:
                return replace(layout, layer=sample.cell[person], changes=changes)
            return layout

        # These follow the runs of `_slots`. They are read only for the rows of cases.
        event_slot = len(sample) + np.cumsum(sample.case)[person] - 1
        member_slot = event_slot + sample.case.sum()
        layout = Layout(
            risk_slot=person,
            event_slot=event_slot,
            efron=ties == "efron",
            layer=sample.sampling_stratum[person] if varies_with_time else None,
            changes=changes,
        )
        if method.risk_sets == "chen-lo":
            return layout
        layout = replace(layout, lone_case_weight=self._weight_as_member()[person])
        if method.case_at_event == "member":
            return replace(layout, slot_at_event=member_slot)
        if method.case_at_event == "itself":
            return replace(layout, slot_at_event=event_slot)

        # Tied cases are not in one another's risk sets, so Efron's rule has nothing to remove.
        if method.case_at_event is None:
            return replace(layout, efron=False)
        member = self.subcohort.member
        swapped = follow_up.rows.event & ~member[person]
        swapper = choose_swappers(follow_up, member, swapped, varies_with_time, rng)
        return replace(
            layout, efron=False, slot_at_event=member_slot, swapped=swapped, swapper=swapper
        )

    def extra_as_control(self) -> Floats:
        """Return, by person, how many more times a case would count with a control's weight.

        Where the subcohort alone is at risk, a case outside it must join it as a member.
        """
        if self.method.risk_sets != "subcohort":
            return super().extra_as_control()
        return self._weight_as_member() * ~self.subcohort.member

    def _weight_as_member(self) -> Floats:
        """Return the weight of one member of the subcohort, n / m, over each entry's count."""
        return ratio(1 / self.sample.count, self.subcohort.fraction)


def choose_swappers(
    follow_up: FollowUp, member: Bools, swapped: Bools, time_varying: bool, rng: np.random.Generator
) -> Ints:
    """Choose who gives way to each case from outside the subcohort, in Estimator III.

    Each member has a random priority. With fixed weights, the swapper is the first of the sampling
    stratum. With time-varying ones it is the first of those at risk, so a uniform draw from them.

    Parameters
    ----------
    follow_up : FollowUp
    member : ndarray
        For each person, whether they are in the subcohort.
    swapped : ndarray
        For each row, whether it ends in the event of a case from outside the subcohort.
    time_varying : bool
    rng : numpy.random.Generator

    Returns
    -------
    ndarray
        For each `swapped` row, the swapper's row at its event time. It is -1 for the other rows,
        and where no swapper is at risk.
    """
    rows = follow_up.rows
    person = follow_up.person
    priority = rng.random(len(member))[person]
    sampling_stratum = follow_up.sampling_stratum[person]
    entry = np.full(len(person), -np.inf) if rows.entry is None else rows.entry
    swapper = np.full(len(person), _NO_SWAPPER)
    for code in np.unique(sampling_stratum[swapped]):
        in_stratum = sampling_stratum == code
        candidates = np.flatnonzero(member[person] & in_stratum)
        if not time_varying:
            first_priority = priority[candidates].min(initial=1)
            candidates = candidates[priority[candidates] == first_priority]
        cases = np.flatnonzero(swapped & in_stratum)
        cases = cases[np.argsort(rows.duration[cases])]
        swapper[cases] = _first_at_risk(
            rows.duration[cases], candidates, priority, entry, rows.duration
        )
    return swapper


def _first_at_risk(
    times: Floats, candidates: Ints, priority: Floats, entry: Floats, exit: Floats
) -> list[int]:
    """Return, at each of some increasing times, the candidate row at risk with the least priority.

    `priority`, `entry` and `exit` are for all rows. A row that enters at 0 is at risk at 0.
    """
    waiting = candidates[np.argsort(-entry[candidates])].tolist()  # the next to enter is last
    entered: list[tuple[float, int]] = []  # a heap of priorities and rows
    chosen = []
    for time in times:
        while waiting and (entry[waiting[-1]] < time or entry[waiting[-1]] == 0):
            row = waiting.pop()
            heapq.heappush(entered, (priority[row], row))
        while entered and exit[entered[0][1]] < time:
            heapq.heappop(entered)
        chosen.append(entered[0][1] if entered else _NO_SWAPPER)
    return chosen
