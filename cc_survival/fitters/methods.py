"""The published Cox estimators: which designs each suits, and how it weights the rows."""

from dataclasses import dataclass, replace

import numpy as np

from cc_survival._arrays import Floats
from cc_survival._messages import quote, warn
from cc_survival.designs.ratio_weights import RatioWeighting, Slots
from cc_survival.designs.sample import Sample
from cc_survival.designs.schemes import chen_lo_slots, design_weighting, own_slots, subcohort_slots
from cc_survival.designs.study import Study
from cc_survival.designs.swapper import choose_swappers
from cc_survival.designs.time_varying import CohortFollowUp, TimeVaryingWeighting
from cc_survival.designs.weighting import Weighting
from cc_survival.models.layout import Layout


@dataclass(frozen=True)
class Method:
    """An estimator.

    Attributes
    ----------
    risk_sets : {"sample", "chen-lo", "subcohort"}
        Who is at risk: everyone sampled, by the design's or Chen and Lo's weights, or the
        subcohort alone.
    own_time : {None, "member", "itself", "swap"}
        How a case enters the subcohort's risk set at its own event time: not at all, as one
        more member, with a weight of one, or in the place of a member.
    stratified_form : str, optional
        For an estimator of simple random subcohorts, the one to use with strata.
    needs_size : bool
    """

    risk_sets: str
    own_time: str | None = None
    stratified_form: str | None = None
    needs_size: bool = True


METHODS = {
    "ipw": Method("sample"),
    "prentice": Method("subcohort", "member", "borgan-3", needs_size=False),
    "self-prentice": Method("subcohort", None, "borgan-1", needs_size=False),
    "barlow": Method("subcohort", "itself"),
    "chen-lo-1": Method("chen-lo", None, "borgan-2", needs_size=False),
    "chen-lo-2": Method("sample", None, "borgan-2"),
    "lin-ying": Method("sample", None, "borgan-2"),
    "borgan-1": Method("subcohort", needs_size=False),
    "borgan-2": Method("sample"),
    "borgan-3": Method("subcohort", "swap", needs_size=False),
}
TIME_VARYING = ("ipw", "borgan-1", "borgan-2", "borgan-3")


def check_method(name: str, sample: Sample, offered: tuple[str, ...]) -> None:
    """Refuse an estimator that the design does not justify, naming one of those `offered`."""
    method = METHODS[name]
    if sample.member is None or sample.subcohort_fraction is None:
        if name != "ipw" and sample.by_chance.any():
            raise ValueError(
                f"method={name!r} needs a subcohort, so it is not justified for a TwoPhase "
                "design. Use method='ipw'."
            )
        return
    if method.needs_size or sample.n_strata > 1:
        sample.require_size(f"method={name!r}" + " with strata" * (not method.needs_size))
    if method.stratified_form and (sample.n_strata > 1 or np.ptp(sample.subcohort_fraction) > 0):
        instead = [form for form in (method.stratified_form, "ipw") if form in offered]
        raise ValueError(
            f"method={name!r} assumes a simple random subcohort, so it is not justified for a "
            f"stratified one or for unequal probabilities. Use one of {quote(instead)}."
        )
    if method.risk_sets == "sample":
        return
    if sample.auxiliary is not None:
        raise ValueError(
            f"method={name!r} has weights of its own, so it would ignore calibrate_to. Use "
            "method='ipw' with a calibrated design."
        )
    if not sample.subcohort_fraction.all():
        raise ValueError(
            f"Some stratum has cases but no member of the subcohort, which method={name!r} needs. "
            "Merge it with another, or use method='ipw'."
        )
    sample.warn_if_cases_are_miscoded(f"method={name!r}")
    if method.risk_sets == "chen-lo" and not (sample.member & sample.case).any():
        raise ValueError(
            "No case is in the subcohort, so method='chen-lo-1' has no weight to give the cases. "
            "Mark the cases that were drawn into it, or use method='ipw' or 'prentice'."
        )
    if method.own_time == "swap" and (sample.count != 1).any():
        raise ValueError("method='borgan-3' swaps single people, so weights_col cannot count them.")


def needs_last_rows_only(name: str, study: Study) -> bool:
    """Tell whether the study has start-stop rows, and the estimator skips a case's earlier ones."""
    return METHODS[name].risk_sets == "subcohort" and study.people.id_col is not None


def rows_in_use(name: str, study: Study) -> Study:
    """Drop the earlier rows of the cases outside the subcohort, if the estimator ignores them."""
    member = study.sample.member
    if member is None or not needs_last_rows_only(name, study):
        return study
    return study.keep_rows(np.flatnonzero(member[study.person] | study.follow_up.event))


def warn_if_histories_are_cut(name: str, study: Study) -> None:
    """Warn if the outside cases seem to have only their last rows, and the estimator needs all."""
    member, entry = study.sample.member, study.follow_up.entry
    if member is None or member.all() or entry is None or study.people.id_col is None:
        return
    n_rows = np.bincount(study.person)
    late = entry[study.people.first_row] > entry.min()
    if (n_rows[~member] == 1).all() and (n_rows[member] > 1).mean() > 0.25 and late[~member].any():
        warn(
            f"Every case outside the subcohort has one row, while members have several. This fit "
            f"(method={name!r}) needs each case's whole follow-up, and is biased without it. With "
            "last rows only, use 'prentice', 'barlow', 'borgan-1' or 'borgan-3' with fixed weights."
        )


def _slots(method: Method, sample: Sample) -> list[Slots]:
    if sample.member is None or method.risk_sets == "sample":
        return own_slots(sample)
    if method.risk_sets == "chen-lo":
        return chen_lo_slots(sample)
    return subcohort_slots(sample, own_time=method.own_time in ("member", "swap"))


def fixed_weighting(name: str, sample: Sample) -> Weighting:
    """Return an estimator's time-fixed weights."""
    method = METHODS[name]
    if sample.member is None or method.risk_sets == "sample":
        weighting = design_weighting(sample)
    else:
        weighting = RatioWeighting(sample, _slots(method, sample), by_subcohort=True)
    weighting.textbook_ddof = 0 if method.stratified_form else 1
    return weighting


def layout_of(
    name: str, study: Study, ties: str, rng: np.random.Generator, time_varying: bool = False
) -> Layout:
    """Return the slots of each row, in the order in which `designs.schemes` lays them out."""
    method, sample, person = METHODS[name], study.sample, study.person
    efron = ties == "efron"
    if sample.member is None or method.risk_sets == "sample":
        layer = sample.cell[person]
        return Layout(person, person, efron, layer=layer if time_varying else None)
    as_event = len(sample) + np.cumsum(sample.case)[person] - 1
    as_member = as_event + sample.case.sum()
    layout = Layout(person, as_event, efron, layer=sample.stratum[person] if time_varying else None)
    if method.risk_sets == "chen-lo":
        return layout
    if method.own_time in ("member", "itself"):
        return replace(layout, own_slot=as_member if method.own_time == "member" else as_event)
    # Tied cases are not in one another's risk sets here, so Efron's rule has nothing to remove.
    if method.own_time is None:
        return replace(layout, efron=False)
    swapped = study.follow_up.event & ~sample.member[person]
    swapper = choose_swappers(study, sample.member, swapped, time_varying, rng)
    return replace(layout, efron=False, own_slot=as_member, swapped=swapped, swapper=swapper)


def check_time_varying(name: str, sample: Sample) -> None:
    """Refuse time-varying weights where they are not defined."""
    if name not in TIME_VARYING:
        raise ValueError(
            f"time_varying_weights=True is defined for the methods {quote(TIME_VARYING)}, not for "
            f"{name!r}. Choose one of those."
        )
    unusual = sample.known_probabilities or sample.auxiliary is not None
    if sample.member is None or unusual:
        raise ValueError(
            "time_varying_weights=True counts those at risk in each stratum, so it needs a "
            "CaseCohort design with a roster, and without known probabilities or calibrate_to."
        )


def time_varying_weighting(name: str, study: Study, times: Floats, n_layers: int) -> Weighting:
    """Return an estimator's time-varying weights at the event `times`."""
    method, sample = METHODS[name], study.sample
    assert sample.member is not None
    counted = ~sample.case if method.risk_sets == "sample" else np.ones(len(sample), dtype=bool)
    cohort = CohortFollowUp.read(study)
    weighting = TimeVaryingWeighting(
        sample, _slots(method, sample), cohort, counted, counted & sample.member, times, n_layers
    )
    if weighting.n_unrepresented_times:
        warn(
            f"At {weighting.n_unrepresented_times} event times a stratum has people at risk but "
            "none of them sampled, so it is missing from those risk sets. If they are many, end "
            "follow-up earlier or merge strata."
        )
    return weighting
