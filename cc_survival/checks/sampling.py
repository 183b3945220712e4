"""Checks that the sample was drawn as the design says."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.special import betainc, ndtri

from cc_survival._arrays import Bools, Floats, ratio
from cc_survival._messages import DesignWarning, quote
from cc_survival.checks.registry import FALSE_ALARMS, Faults, check
from cc_survival.designs.balance import FEWEST_COMPARED, Balance
from cc_survival.designs.records import FittedChances, SuppliedWeights
from cc_survival.designs.study import Declaration, Study
from cc_survival.inputs.columns import read_any
from cc_survival.inputs.frames import as_list
from cc_survival.weights.sample import Sample

# The comparison looks at about this many people on each side, which shows a gap of 0.15 SD.
_PEOPLE_COMPARED = 1_500
# Weights that came with data may have been rounded, or made for a slightly different roster.
_ROUNDING_OF_WEIGHTS = 0.02
_ARGUMENT_OF_STAGE = {"modelled": "sampling_model", "measured": "measured_model"}


def critical_z(n_tests: int = 1) -> float:
    """Return the size of z beyond which one of so many two-sided tests warns."""
    return float(-ndtri(FALSE_ALARMS / 2 / max(n_tests, 1)))


def two_sided_p(count: float, mean: float, variance: float) -> float:
    """Return the p-value of a sum of draws, by the binomial with its mean and variance."""
    chance = min(max(1 - variance / mean, 1e-6), 1 - 1e-6) if mean > 0 else 1e-6
    size = max(mean / chance, 1e-6)
    rounded = round(count)

    def at_least(k: int) -> float:
        return 1.0 if k <= 0 else 0.0 if k >= size + 1 else betainc(k, size - k + 1, chance)

    return 2 * min(at_least(rounded), 1 - at_least(rounded + 1))


@check("roster-mismatch", DesignWarning)
def unlike_roster(
    study: Study, names: Sequence[Any], with_outcome: bool = True, picked_from: int = 1
) -> Faults:
    """The weighted sample is further from the roster than sampling explains.

    The level is shared among the columns, and among the `picked_from` that one was chosen from.
    If only some cases were measured, the cases are compared on their own too.
    """
    sample, roster = study.sample, study.roster
    by_chances = sample.chances_of_unsampled() is not None
    comparable = (sample.covers_roster or by_chances) and sample.cluster is None
    if not comparable or roster is None or sample.sampled_at_random.sum() < FEWEST_COMPARED:
        return
    names = [name for name in names if name not in roster.design.columns]
    event = getattr(roster.columns.outcome, "event", None)
    balances = {"": Balance(study, _PEOPLE_COMPARED)}
    if not by_chances and (cases := _cases_left_to_chance(study)) is not None:
        balances["the cases' "] = Balance(study, _PEOPLE_COMPARED, cases)
    z = {
        (name, whose + label): balance.least_z(values)
        if balance.stands_out(filled) and (name == event or not balance.is_placeholder(values))
        else 0.0
        for whose, balance in balances.items()
        for name, label, values, filled in balance.comparable(names, with_outcome)
    }
    critical = critical_z(len(z) * picked_from)
    unlike = {key: abs(value) for key, value in z.items() if abs(value) > critical}
    if not unlike:
        return
    columns = list(dict.fromkeys(name for name, _ in unlike))
    models = [_ARGUMENT_OF_STAGE[s.name] for s in sample.stages if s.name in _ARGUMENT_OF_STAGE]
    argument = "stratum_col, or give each person's probability"
    if models or by_chances:
        argument = " or ".join(models or ["match_on", "caliper"])
    cause = "the event column" if event in columns else "what the sampling depended on"
    message = (
        f"The weighted sample disagrees with the roster in {quote(label for _, label in unlike)}, "
        f"by up to {max(unlike.values()):.1f} standard errors, so it was not drawn as the design "
        f"says and the estimates may be biased (see design.compare_with_roster). Add {cause} to "
        f"{argument}. If the unsampled's values are only placeholders, make them NaN."
    )
    yield columns, message


def _cases_left_to_chance(study: Study) -> Bools | None:
    """Mark the roster's cases, if only some were measured: the controls would drown their gaps."""
    roster, sample = study.roster, study.sample
    if roster is None or (sample.case & sample.sampled_at_random).sum() < FEWEST_COMPARED:
        return None
    try:
        by_row = roster.columns.outcome.read_cases(roster.frame)
    except ValueError:  # the unsampled need not have an outcome
        return None
    case = roster.people.any_row(by_row)
    return case if (case & ~roster.sampled).sum() >= FEWEST_COMPARED else None


@check("subcohort-cases", DesignWarning)
def cases_in_subcohort(study: Study, declared: Declaration, method: str | None) -> Faults:
    """The subcohort holds more or fewer of the cases than a random one would.

    Some files mark no case as a member, or every one. That matters only to a `method` that reads
    the cases' membership, or where the cohort's size is taken from the subcohort's.
    """
    sample = study.sample.first_draw()
    subcohort = sample.random_subcohort
    if subcohort is None or not sample.size_known or sample.known_probabilities:
        return
    case = sample.design_case
    controls = sample.total(~case)
    cases = sample.total(case) * (controls > 0)
    inside = sample.total(subcohort.member & case) * (controls > 0)
    size_from_members = declared.states_sampling_fraction and sample.roster_sizes is None
    if method is None and not size_from_members and inside.sum() in (0, cases.sum()):
        return
    # Given the size of each stratum's subcohort, its number of cases is hypergeometric.
    cohort = cases + sample.total(~case / sample.fraction)
    fraction = ratio(controls + inside, cohort)
    variance = cases * fraction * (1 - fraction) * ratio(cohort - cases, cohort - 1)
    if two_sided_p(inside.sum(), cases @ fraction, variance.sum()) >= FALSE_ALARMS:
        return
    expected = cases @ ratio(controls, cohort - cases)
    checked = "that the roster has every member of the cohort"
    if declared.states_cohort_size:
        checked = "that cohort_size is of the cohort or subgroup that these rows came from"
    relies = "" if method is None else f" method={method!r} is wrong unless it does."
    message = (
        f"{inside.sum():.0f} cases are in the subcohort, where a random one would hold about "
        f"{expected:.0f}. Check {checked}, that stratum_col has all that the draw depended on, and "
        f"that column {declared.columns[0]!r} marks exactly those who were drawn.{relies}"
    )
    yield declared.columns[:1], message


@check("no-sampling", DesignWarning)
def no_sampling(study: Study, declared: Declaration) -> Faults:
    """Under a case-cohort design, every row is a case, or every row is in the subcohort."""
    sample = study.sample.before_loss or study.sample
    if (subcohort := sample.random_subcohort) is None or sample.roster_sizes is not None:
        return
    flag = declared.columns[0]
    if not subcohort.member.all():
        if sample.design_case.all():
            message = (
                f"Every row is a case, so column {flag!r} marks nobody to stand for those with no "
                "event. Check the outcome: a censored row needs an event of 0 or, in an interval, "
                "an upper bound of inf."
            )
            yield [flag], message
    elif not (declared.states_cohort_size or declared.states_sampling_fraction):
        message = (
            f"Column {flag!r} marks every row as in the subcohort, so the data are taken to be a "
            "whole cohort. If it marks who was sampled, give cohort_size=."
        )
        yield [flag], message


@check("certain-cases", DesignWarning)
def certain_cases(study: Study, declared: Declaration, reads_their_chance: bool) -> Faults:
    """Cases outside the subcohort are given a probability of 1 of being in it."""
    sample = study.sample
    subcohort = sample.random_subcohort
    if subcohort is None or not (subcohort.fraction[~subcohort.member] == 1).any():
        return
    if sample.known_probabilities and (reads_their_chance or not declared.independent_draws):
        message = (
            "sampling_fraction is 1 for cases outside the subcohort, as if they were certain to be "
            "in the subcohort. Give each the chance of being drawn into it that others like them "
            "had. Only method='ipw' with bernoulli=True can do without that."
        )
        yield declared.columns[:1], message


@check("thin-stratum", DesignWarning)
def thin_strata(sample: Sample, declared: Declaration) -> Faults:
    """One sampled person stands for a whole stratum, so its sampling variance is unknown."""
    is_thin = (sample.total(sample.first_draw().sampled_at_random) == 1) & (
        not sample.known_probabilities
    )
    for stage in sample.stages:
        if stage.cell is not None:
            alone = np.bincount(stage.cell, sample.count * (stage.chance < 1))[stage.cell] == 1
            is_thin |= sample.total(alone & (stage.chance < 0.5)) > 0
    if is_thin.any():
        labels = [sample.stratum_labels[code] for code in np.flatnonzero(is_thin)]
        message = (
            f"Stratum {quote(labels)} has fewer than two sampled {sample.drawn_people}, so its "
            "sampling variance cannot be estimated and the standard errors are too small. Merge it "
            "with a similar stratum."
        )
        yield declared.strata, message


@check("model-misses-cases", DesignWarning)
def model_misses_cases(study: Study) -> Faults:
    """A `sampling_model` or `measured_model` expects more or fewer cases than were taken."""
    for model in study.records_of(FittedChances):
        cause = np.zeros(len(model.case)) if model.cause is None else model.cause
        causes = np.unique(cause[model.case])
        spread = model.count * model.chance * (1 - model.chance)
        for code in causes:
            cases = model.case & (cause == code)
            taken = model.count @ (cases & model.taken)
            expected = (model.count * cases) @ model.chance
            # The intercept was fitted, which takes away the cases' share of their own variance.
            variance = (spread @ cases) * (1 - ratio(spread @ cases, spread.sum()))
            if abs(taken - expected) > critical_z(len(causes)) * np.sqrt(max(variance, 0.0)) + 1:
                message = (
                    f"{model.argument} expects {expected:.0f} of the cases to be taken, but "
                    f"{taken:.0f} were, so the fit is biased. Add the event column to its formula: "
                    "as C(event) if it holds causes, or for interval data a column of the cases."
                )
                yield [], message
                break


@check("weights-total", DesignWarning)
def weights_total(study: Study) -> Faults:
    """The weights that came with the data do not add up to the cohort, or to one of its strata."""
    for supplied in study.records_of(SuppliedWeights):
        strata, weights = supplied.strata, supplied.weights
        totals = strata.total(weights)
        centre: Floats | float = 0.0
        if not supplied.independent_draws:
            centre = ratio(totals, strata.total(1.0))[strata.codes]
        variance = strata.total((1 - 1 / weights) * (weights - centre) ** 2)
        parts = [np.ones(len(totals), dtype=bool)]
        if not supplied.independent_draws and len(totals) > 1:
            parts += list(np.eye(len(totals), dtype=bool))
        for part in parts:
            total, size = totals[part].sum(), supplied.sizes[part].sum()
            sampled_at_random = critical_z(len(parts)) * np.sqrt(variance[part].sum())
            if abs(total - size) > sampled_at_random + _ROUNDING_OF_WEIGHTS * size:
                where = "the cohort" if part.all() else strata.name(part)
                message = (
                    f"Column {supplied.column!r} (sampling_weight_col) adds up to {total:,.0f} in "
                    f"{where}, which has {size:,.0f} people. Risks are biased if some weights are "
                    "more wrong than others. Check whom the weights describe, or leave them out "
                    "and let stratum_col work them out."
                )
                yield [supplied.column], message
                break


@check("target-mismatch", DesignWarning)
def target_of_another_design(study: Study, declared: Declaration) -> Faults:
    """The target `y` was made by a design with other arguments than the fitter's."""
    if argument := _contradicted(study, declared):
        message = (
            f"y was made by a design with another {argument} than the fitter's, and its weights "
            "are the ones used. Call to_xy on the design that the fitter has."
        )
        yield [], message


def _contradicted(study: Study, declared: Declaration) -> str | None:
    """Name an argument that the target cannot have been made with, by any columns that X has."""
    frame, sample = study.frame, study.sample
    if declared.strata and set(declared.strata) <= set(frame.columns):
        with suppress(ValueError):
            in_x = declared.stratum_codes(frame)
            pairs = np.unique(in_x * sample.n_strata + sample.sampling_stratum[study.person])
            if len(pairs) > min(in_x.max() + 1, sample.n_strata):
                return "stratum_col"
    case = sample.design_case[study.person]
    for argument, names, is_wrong in (
        ("measured_col", as_list(declared.measured_col), lambda marked: ~marked),
        ("case_col", list(declared.case_cols), lambda marked: marked != case),
        ("column of who was sampled", declared.columns[:1], lambda marked: ~marked & ~case),
    ):
        if names and set(names) <= set(frame.columns):
            with suppress(ValueError):  # a pipeline may have scaled it
                if is_wrong(read_any(frame, names, argument)).any():
                    return argument
    return None if declared.contradicts is None else declared.contradicts(sample)


@check("size-of-other-rows", DesignWarning)
def size_of_other_rows(study: Study, declared: Declaration, n_fitted: int) -> Faults:
    """Other rows than the fitted ones are scored under a design that states `cohort_size`."""
    if declared.states_cohort_size and len(study.sample) != n_fitted:
        message = (
            "The design's cohort_size describes the sample that was fitted, so it gives wrong "
            "weights to these other rows, and to any fold of a cross-validation. Use "
            "sampling_fraction=, a roster, or design.to_xy."
        )
        yield [], message
