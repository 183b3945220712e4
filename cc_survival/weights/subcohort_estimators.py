"""The published estimators of a case-cohort study: what each needs, and how it weights the rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cc_survival._arrays import Floats, Ints, ratio
from cc_survival._messages import quote
from cc_survival.models.risk_sets.layout import CoxRows, Layout
from cc_survival.weights.estimators import TIME_VARYING, Estimator
from cc_survival.weights.follow_up import FollowUp
from cc_survival.weights.ratios import RatioWeighting, Slots
from cc_survival.weights.sample import Subcohort
from cc_survival.weights.staged import through_stages
from cc_survival.weights.swapper import choose_swappers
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
        if method.own_time == "swap" and (sample.count != 1).any():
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

    def own_extra(self, fails_later: float) -> Floats:
        """Return, by person, how many more times a case must count in its own risk set.

        Where the subcohort alone is at risk, a case outside it must join it as a member.
        """
        if self.method.risk_sets != "subcohort":
            return super().own_extra(fails_later)
        return self._stand_in() * ~self.subcohort.member

    def _stand_in(self) -> Floats:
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
        as_member = method.own_time in ("member", "swap")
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
        layer = sample.stratum[person] if varying else None
        layout = Layout(person, as_event, efron, layer=layer, changes=changes)
        if method.risk_sets == "chen-lo":
            return layout
        layout = replace(layout, stand_in=self._stand_in()[person])
        if method.own_time in ("member", "itself"):
            return replace(layout, own_slot=as_member if method.own_time == "member" else as_event)
        # Tied cases are not in one another's risk sets, so Efron's rule has nothing to remove.
        if method.own_time is None:
            return replace(layout, efron=False)
        swapped = follow_up.rows.event & ~member[person]
        swapper = choose_swappers(follow_up, member, swapped, varying, rng)
        return replace(layout, efron=False, own_slot=as_member, swapped=swapped, swapper=swapper)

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
