"""Checks that each row is one person, with their true follow-up and weight."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats, Ints, ratio
from cc_survival._messages import DataWarning, DesignWarning, quote
from cc_survival.checks.registry import FALSE_ALARMS, Faults, check
from cc_survival.designs.study import Study
from cc_survival.inputs.columns import distinct, to_floats
from cc_survival.inputs.outcomes import RightCensored
from cc_survival.weights.estimators import Estimator
from cc_survival.weights.sample import Sample

# These bound the time taken. A column that names the person is among the first, if anywhere.
_MOST_COLUMNS = 30
_MOST_ROWS = 2_000
# A pattern in fewer people than this is not called a fault.
_FEWEST_PEOPLE = 10
_FEWEST_PAIRS = 5
# Times may have been rounded to this share of their size, as in single precision.
_ROUNDING = 1e-6


def _has_fractions(numbers: Floats) -> bool:
    """Tell whether some finite number is not whole."""
    return bool((numbers > np.floor(numbers)).any())


def _possible_identifiers(study: Study) -> Iterator[tuple[list[Any], str, Ints]]:
    """Yield the index and the columns of labels or whole numbers: names, a description, codes."""
    frame = study.frame
    if not frame.index.is_unique:
        yield [], "the index", _codes(frame.index)
    for name in study.covariate_columns[:_MOST_COLUMNS]:
        values = frame[name].values
        if values.dtype.kind != "f" or not _has_fractions(to_floats(frame[name][:100])):
            with suppress(TypeError, ValueError, NotImplementedError):  # it may hold anything
                yield [name], f"column {name!r}", _codes(values)


def _codes(values: Any) -> Ints:
    return pd.factorize(values, use_na_sentinel=False)[0]


def _joint_codes(frame: pd.DataFrame, names: Sequence[Any]) -> Ints:
    codes = np.zeros(len(frame), dtype=np.intp)
    for name in names:
        codes = _codes(codes * len(frame) + distinct(frame[name])[0] + 1)
    return codes


def _has_enough_copies(
    frame: pd.DataFrame, names: Sequence[Any], rows: Ints, times: Floats
) -> bool:
    """Tell quickly whether enough of some rows equal another in their time and their numbers."""
    mixed = times[rows]
    for name in names:
        values = frame[name].values
        if isinstance(values, np.ndarray) and values.dtype.kind in "fiub":
            mixed = mixed * np.pi + values[rows]
    return int(np.count_nonzero(np.diff(np.sort(mixed)) == 0)) >= _FEWEST_PAIRS


@check("repeated-person", DataWarning)
def repeated_people(study: Study, covariates: Sequence[Any]) -> Faults:
    """Cases come in pairs with one identifier, one time and the same covariates.

    Any column of labels or whole numbers may be the identifier, and so may the model's
    `covariates` together, if no value is on three rows or at two times. The ties among the cases
    give the chance of such pairs, which must be below the level of the tests.
    """
    sample = study.sample
    is_declared = sample.cluster is not None or len(study.person) > len(sample)
    if is_declared or (sample.count != 1).any():
        return
    times = next(iter(study.outcome.columns().values()))
    cases = np.flatnonzero(sample.case)
    covariates = [name for name in covariates if name not in study.reserved]
    if not _has_enough_copies(study.frame, covariates, cases, times):
        return
    n_tied = np.unique(times[cases], return_counts=True)[1]
    chance_of_a_tie = (n_tied @ (n_tied - 1)) / (len(cases) * (len(cases) - 1))
    profile = _joint_codes(study.frame, covariates)
    together = covariates, "the covariates", profile
    for names, description, codes in chain(_possible_identifiers(study), [together]):
        if np.bincount(codes).max() != 2:  # a bootstrap, or counts written out, have triples too
            continue
        order = np.argsort(codes, kind="stable")
        is_pair = np.diff(codes[order]) == 0
        first, second = order[:-1][is_pair], order[1:][is_pair]
        are_alike = (times[first] == times[second]) & (profile[first] == profile[second])
        n_pairs = np.count_nonzero(sample.case[first] & sample.case[second])
        is_unlikely = chance_of_a_tie**n_pairs < FALSE_ALARMS / _MOST_COLUMNS
        if are_alike.all() and n_pairs >= _FEWEST_PAIRS and is_unlikely:
            message = (
                f"{n_pairs} cases repeat another's value of {description} and their time, so "
                "people are counted twice. If a file of cases was stacked on the subcohort's, or a "
                "merge doubled the rows, keep one row for each person, with the event if either "
                "row has it, and marked as in the subcohort if either row is."
            )
            yield names, message
            return


@check("start-stop-without-id", DataWarning)
def rows_that_follow_on(study: Study, cluster_col: Any, sampled_by_event: bool) -> Faults:
    """With no `id_col`, rows that share a value of some column never overlap, and mostly join up.

    Clusters can stand in for `id_col`, unless events decide who is sampled: a case's earlier rows
    are then left out.
    """
    outcome, sample = study.outcome, study.sample
    if not isinstance(outcome, RightCensored) or outcome.entry is None:
        return
    clusters_suffice = cluster_col is not None and not (
        sampled_by_event and sample.sampled_at_random.any()
    )
    if clusters_suffice or len(study.person) > len(sample):
        return
    entry, exit = outcome.entry, outcome.duration
    # The next row may start on the next day, if times are whole numbers.
    step = 0.0 if (exit[:_MOST_ROWS] % 1).any() else 1.0
    some_entries = pd.Index(entry[:: 1 + len(entry) // _MOST_ROWS])
    if not (some_entries.isin(exit) | (some_entries - step).isin(exit)).any():
        return
    middle = np.median(exit)
    n_at_risk_together = np.count_nonzero((entry < middle) & (middle <= exit))
    candidates = list(_possible_identifiers(study))
    if sample.cluster is not None:
        candidates.insert(0, ([cluster_col], f"column {cluster_col!r}", sample.cluster))
    for names, description, codes in candidates:
        if not n_at_risk_together <= codes.max() + 1 <= len(codes) - _FEWEST_PEOPLE:
            continue
        order = np.lexsort((exit, entry, codes))
        gaps = (entry[order][1:] - exit[order][:-1])[np.diff(codes[order]) == 0]
        if gaps.min() >= 0 and np.median(gaps) <= step:
            harm = "standard errors" if cluster_col is None else "weights, even with cluster_col"
            message = (
                f"Rows that share a value of {description} follow on from one another, as one "
                "person's start-stop rows do, but each is being taken as a person, which gives "
                f"wrong {harm}. Name the column of the person in id_col."
            )
            yield names, message
            return


@check("shifted-entries", DesignWarning)
def shifted_entries(study: Study, entry_col: Any) -> Faults:
    """The cases outside the subcohort enter a fixed time before their event, as other tools need.

    That is: most are followed for exactly one length of time, or all for one share of their time,
    and most controls for longer than any of them. For intervals, each enters at its lower bound.
    """
    outcome, sample = study.outcome, study.sample
    outside = sample.taken_as_case
    if outcome.entry is None or not sample.sampled_at_random.any() or sample.case.all():
        return
    enters_late = np.bincount(study.person, outcome.entry > outcome.entry.min()) > 0
    if (enters_late & outside).sum() < _FEWEST_PEOPLE:
        return
    exit = outcome.duration if isinstance(outcome, RightCensored) else outcome.lower
    length = np.bincount(study.person, exit - outcome.entry)
    longest = length[outside].max()
    rounding = _ROUNDING * exit.max()
    share = ratio(length, np.bincount(study.person, exit))[outside]
    is_fixed = longest - np.median(length[outside]) <= rounding or np.ptp(share) <= _ROUNDING
    if is_fixed and np.median(length[~sample.case]) > longest + rounding:
        when = f"just {longest:.3g} before their event" if longest else "at their last visit"
        message = (
            f"The cases that were sampled for being cases enter {when}, as coxph or Stata would "
            "need. Here that biases results, since the design's weights count on their whole "
            "follow-up. Give entry_col the true entry times."
        )
        yield [entry_col], message


@check("cut-histories", DesignWarning)
def cut_histories(study: Study, estimator: Estimator) -> Faults:
    """Each case outside the subcohort has just its last start-stop row; the method needs all."""
    if study.people.id_col is not None and estimator.histories_are_cut(study.sample_follow_up):
        of_last_rows = ("prentice", "barlow", "borgan-1", "borgan-3")
        methods = estimator.justified(of_last_rows, offered=of_last_rows)
        remedy = "Supply their earlier rows."
        if methods:
            remedy = (
                f"With last rows only, use the Cox fitter's {quote(methods)}, with fixed weights."
            )
        message = (
            "Every case outside the subcohort has one row, while members have several. This fit "
            f"(method={estimator.name!r}) needs each case's whole follow-up, and is biased without "
            f"it. {remedy}"
        )
        yield [study.people.id_col], message


@check("weighted-twice", DesignWarning)
def sampling_weights(sample: Sample, weights: Floats, name: Any, argument: str) -> Faults:
    """The user's weights are sampling weights, which the design makes itself.

    Either they equal the design's, up to rounding or a common factor, or they take few values and
    are larger for every control than for any case who was sampled as one.
    """
    controls, cases = weights[~sample.case], weights[sample.taken_as_case]
    if len(controls) < 2 * _FEWEST_PEOPLE or not np.ptp(weights):
        return
    of_design = 1 / sample.fraction
    equal_when_rounded = of_design.max() >= 2 and np.abs(weights - of_design).max() <= 0.5
    proportional = np.allclose(weights / weights.sum(), of_design / of_design.sum(), 0.01, 0.0)
    few_values = _FEWEST_PEOPLE * len(np.unique(controls)) <= len(controls)
    by_role = few_values and len(cases) >= _FEWEST_PEOPLE and controls.min() > cases.max()
    if not (equal_when_rounded or proportional or by_role):
        return
    label = argument if name is None else f"Column {name!r} ({argument})"
    message = (
        f"{label} follows the design's own sampling weights, so people are weighted twice. Leave "
        f"out {argument}: the design makes the weights."
    )
    if not sample.sampled_at_random.any():
        message = (
            f"{label} is more for every control than for the cases, as sampling weights are. But "
            "whole numbers count identical people, so the standard errors are too small. Describe "
            f"the sampling with CaseCohort or TwoPhase, and leave out {argument}."
        )
    yield [] if name is None else [name], message


@check("copied-rows-held-out", DataWarning)
def copied_rows_held_out(estimator: Any) -> Faults:
    """`DesignWeighted` gives copies of rows to an estimator that holds rows out of its training."""
    settings = [(key.rpartition("__")[2], value) for key, value in estimator.get_params().items()]
    if any(key == "cv" or (key == "n_iter_no_change" and value) for key, value in settings):
        message = (
            "The estimator holds out rows, to search or to stop early, but it is given copies of "
            "each, so it will overfit. Put the search around DesignWeighted, with CaseCohortKFold, "
            "and search for the number of trees there."
        )
        yield [], message
