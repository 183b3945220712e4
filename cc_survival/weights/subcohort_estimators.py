"""The published estimators of a case-cohort study: what each needs, and how it weights the rows."""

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
from cc_survival.weights.sample import Subcohort
from cc_survival.weights.staged import through_stages
from cc_survival.weights.time_varying import TimeVaryingWeighting, times_of_change
from cc_survival.weights.weighting import Weighting


@dataclass(frozen=True)
class SubcohortEstimator(Estimator):
    """An estimator for a subcohort and all cases. Given the `roster`, its weights vary in time."""

    subcohort: Subcohort
    roster: FollowUp | None = None

    def check(self, offered: tuple[str, ...]) -> None:
        """Refuse an estimator that the design does not justify, naming one of those `offered`."""
        self._refuse_methods_of_sets()
        name, method, sample = self.name, self.method, self.sample
        member, fraction = self.subcohort
        if sample.n_strata > 1:
            sample.require_size(f"method={name!r}" + " with strata" * (not method.needs_size))
        if method.needs_size and not sample.size_known:
            sample.require_size(f"method={name!r}", self._advice_without_size(offered))
        if method.stratified_form and (sample.n_strata > 1 or np.ptp(fraction) > 0):
            instead = self.justified((method.stratified_form, "ipw"), offered)
            raise ValueError(
                f"method={name!r} assumes a simple random subcohort, so it is not justified for "
                f"a stratified one or for unequal probabilities. Use one of {quote(instead)}."
            )
        if method.risk_sets == "sample":
            return
        if (sample.case & ~sample.design_case).any():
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

    def _advice_without_size(self, offered: tuple[str, ...]) -> str:
        """Return a sentence on the methods that need no cohort size, if any would work here."""
        names = self.justified(("prentice", "self-prentice", "chen-lo-1"), offered)
        if not names:
            return ""
        return f"Without a size, use one of {quote(names)} as the method."

    def varying_with_time(self, read_roster: Callable[[], FollowUp]) -> Estimator:
        """Return the estimator with weights recomputed at each event, if that is defined."""
        sample = self.sample
        unusual = sample.known_probabilities or sample.calibration is not None or sample.stages
        if unusual or (sample.case & ~sample.design_case).any():
            return super().varying_with_time(read_roster)
        roster = read_roster()
        if self.name not in TIME_VARYING:
            raise ValueError(
                f"time_varying_weights=True is defined for the methods {quote(TIME_VARYING)}, not "
                f"for {self.name!r}. Choose one of those."
            )
        return replace(self, roster=roster)

    @property
    def reads_whole_follow_up(self) -> bool:
        """Whether the estimate depends on a case's follow-up before its event."""
        return self.roster is not None or super().reads_whole_follow_up

    def rows_in_use(self, follow_up: FollowUp) -> Ints | None:
        """Return all but the earlier rows of the outside cases, if the estimator ignores those."""
        if not self.skips_rows(follow_up):
            return None
        whole = self.subcohort.member | ~self.sample.case
        return np.flatnonzero(whole[follow_up.person] | follow_up.rows.event)

    def histories_are_cut(self, follow_up: FollowUp) -> bool:
        """Tell whether the outside cases seem to have only their last start-stop row."""
        member, entry, person = self.subcohort.member, follow_up.rows.entry, follow_up.person
        if member.all() or entry is None or not follow_up.by_id:
            return False
        n_rows, late = np.bincount(person), (entry > entry.min()) & ~member[person]
        return bool(
            (n_rows[~member] == 1).all() and (n_rows[member] > 1).mean() > 0.25 and late.any()
        )

    def extra_case_weight(self, fails_later: float) -> Floats:
        """Return, by person, how many more times a case must count in its own risk set.

        Where the subcohort alone is at risk, a case outside it must join it as a member.
        """
        if self.method.risk_sets != "subcohort":
            return super().extra_case_weight(fails_later)
        return self._lone_case_weight() * ~self.subcohort.member

    def _lone_case_weight(self) -> Floats:
        return ratio(1 / self.sample.count, self.subcohort.fraction)

    def _slots(self) -> list[Slots]:
        """Lay out the weights.

        First comes each person's weight in the risk sets. Unless that serves for events too,
        there follow each case's weight as an event, and as a member of its own risk set.
        """
        case, method = self.sample.design_case, self.method
        everyone, cases = np.arange(len(case)), np.flatnonzero(self.sample.case)
        if method.risk_sets == "sample":
            return [Slots(everyone, inflated=~case, if_drawn=~case)]
        if method.risk_sets == "chen-lo":  # all cases share the subcohort cases' weight
            return [Slots(everyone, True, if_drawn=~case, shrunk=case), Slots(cases)]
        runs = [Slots(everyone, inflated=True, if_drawn=True), Slots(cases)]
        as_member = method.case_at_event in ("member", "swap")
        return [*runs, Slots(cases, inflated=True)] if as_member else runs

    def layout(self, follow_up: FollowUp, ties: str, rng: np.random.Generator) -> Layout:
        """Return the slots of `weighting` that each row reads."""
        method, sample, person = self.method, self.sample, follow_up.person
        efron, varying, member = ties == "efron", self.roster is not None, self.subcohort.member
        changes = None if self.roster is None else times_of_change(self.roster)
        if method.risk_sets == "sample":
            layout = super().layout(follow_up, ties, rng)
            return (
                replace(layout, layer=sample.cell[person], changes=changes) if varying else layout
            )
        as_event = len(sample) + np.cumsum(sample.case)[person] - 1
        as_member = as_event + sample.case.sum()
        layer = sample.sampling_stratum[person] if varying else None
        layout = Layout(person, as_event, efron, layer=layer, changes=changes)
        if method.risk_sets == "chen-lo":
            return layout
        layout = replace(layout, lone_case_weight=self._lone_case_weight()[person])
        if method.case_at_event in ("member", "itself"):
            return replace(
                layout, slot_at_event=as_member if method.case_at_event == "member" else as_event
            )
        # Tied cases are not in one another's risk sets, so Efron's rule has nothing to remove.
        if method.case_at_event is None:
            return replace(layout, efron=False)
        swapped = follow_up.rows.event & ~member[person]
        swapper = choose_swappers(follow_up, member, swapped, varying, rng)
        return replace(
            layout, efron=False, slot_at_event=as_member, swapped=swapped, swapper=swapper
        )

    def weighting(self, rows: CoxRows | None = None) -> Weighting:
        """Return the weights. Only those that vary with time need the `rows` of the layout."""
        if self.roster is None or rows is None:
            return super().weighting()
        counted = ~self.sample.design_case | (self.method.risk_sets != "sample")
        drawn, sums = counted & self.subcohort.member, rows.denominators
        return TimeVaryingWeighting(self.sample, self._slots(), self.roster, counted, drawn, sums)

    def _fixed_weighting(self) -> Weighting:
        if self.method.risk_sets == "sample":
            return self.sample.weighting()
        slots, subcohort = self._slots(), self.subcohort
        return through_stages(self.sample, lambda own: RatioWeighting(own, slots, subcohort, True))


def choose_swappers(
    follow_up: FollowUp, member: Bools, swapped: Bools, time_varying: bool, rng: np.random.Generator
) -> Ints:
    """Return, for each `swapped` row, the swapper's row at its event time, or -1 if there is none.

    Each member has a random priority. With fixed weights the swapper is the first of the
    stratum; with time-varying ones it is the first of those at risk, so a uniform draw from them.
    """
    outcome, person = follow_up.rows, follow_up.person
    priority, stratum = rng.random(len(member))[person], follow_up.sampling_stratum[person]
    entry = np.full(len(person), -np.inf) if outcome.entry is None else outcome.entry
    swapper = np.full(len(person), -1)
    for code in np.unique(stratum[swapped]):
        candidates = np.flatnonzero(member[person] & (stratum == code))
        if not time_varying:
            candidates = candidates[priority[candidates] == priority[candidates].min(initial=1)]
        cases = np.flatnonzero(swapped & (stratum == code))
        cases = cases[np.argsort(outcome.duration[cases])]
        swapper[cases] = _first_at_risk(
            outcome.duration[cases], candidates, priority, entry, outcome.duration
        )
    return swapper


def _first_at_risk(
    times: Floats, rows: Ints, priority: Floats, entry: Floats, exit: Floats
) -> list[int]:
    waiting = rows[np.argsort(-entry[rows])].tolist()
    entered: list[tuple[float, int]] = []
    chosen = []
    for time in times:
        while waiting and (entry[waiting[-1]] < time or not entry[waiting[-1]]):
            row = waiting.pop()
            heapq.heappush(entered, (priority[row], row))
        while entered and exit[entered[0][1]] < time:
            heapq.heappop(entered)
        chosen.append(entered[0][1] if entered else -1)
    return chosen
