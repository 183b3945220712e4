"""Warn of data that were prepared for another tool, and so contradict the design."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats, Ints
from cc_survival._messages import warn
from cc_survival.designs.study import Study
from cc_survival.inputs.outcomes import RightCensored
from cc_survival.inputs.variables import names_an_identifier

_PERSON = re.compile(
    r"(?i)(subj(ect)?|patient|person|participant|pt|usubj)[ _.]?(id|no|nr|number)?|mrn"
)
_ENOUGH = 10
_MOST_COLUMNS_TRIED = 30


def warn_of_repeated_people(
    study: Study, cluster_col: Any = None, may_be_counts: bool = False
) -> None:
    """Warn if rows that are taken as different people seem to be one person's.

    Where a caller cannot take counts, exact copies `may_be_counts` that were written out.
    """
    if study.people.id_col is not None or study.sample.is_matched:
        return
    outcome, frame = study.outcome, study.frame
    named = [
        own for own in frame.columns if names_an_identifier(own) or _PERSON.fullmatch(str(own))
    ]
    if isinstance(outcome, RightCensored) and outcome.entry is not None and cluster_col is None:
        for name, codes in _candidates(frame, named, outcome):
            if _are_chained(codes, outcome.entry, outcome.duration):
                return warn(
                    f"Rows that share a value of {name} follow on from one another, as one "
                    "person's start-stop rows do, but each is being taken as a person, which gives "
                    "wrong standard errors. Name the column of the person in id_col."
                )
    repeated = [own for own in named if own != cluster_col and _repeats(frame[own])]
    for name in repeated if cluster_col is None or len(repeated) == len(named) else ():
        if _are_one_persons(study, name):
            return warn(
                f"Rows that share a value of {name!r} repeat one another, so people are counted "
                "twice. If a file of cases was stacked on the subcohort's, or a merge doubled the "
                "rows, keep one row for each person, marked as in the subcohort if either row is. "
                "If they are start-stop rows, give id_col and entry_col."
            )
    if named:
        return
    if _cases_are_stacked(study):
        warn(
            "Every case in the subcohort has an exact copy, as when a file of cases is stacked on "
            "the subcohort's, so people are counted twice. Keep one row for each person, marked "
            "as in the subcohort if either row is."
        )
    elif cluster_col is None and not may_be_counts and _cases_are_doubled(study):
        warn(
            "Many rows have one exact copy, as when a file is appended twice or a merge doubles "
            "them, so people are counted twice. Keep one row for each person."
        )


def _are_one_persons(study: Study, name: Any) -> bool:
    """Tell whether rows that share an identifier agree far more than relatives would."""
    codes = pd.factorize(study.frame[name].astype(str))[0]
    order = np.argsort(codes, kind="stable")
    pairs = np.flatnonzero(np.diff(codes[order]) == 0)[:2000]
    if 3 * (codes.max() + 1) < len(codes):  # a centre or a batch
        return False
    first, second = order[pairs], order[pairs + 1]
    others = study.frame.columns.difference([*study.reserved, name])[:_MOST_COLUMNS_TRIED]
    shared = []
    for values in [
        next(iter(study.outcome.columns().values())),
        *(study.frame[own] for own in others),
    ]:
        own = pd.factorize(pd.Series(values).astype(str))[0]
        by_chance = np.square(np.bincount(own) / len(own)).sum()
        if 1.5 / len(own) < by_chance < 0.4:  # or else it numbers the rows, or says little
            shared.append((own[first] == own[second]).mean() > 0.8)
    return len(shared) > 1 and np.mean(shared[1:]) + shared[0] / 2 > 0.75


def _repeats(series: pd.Series) -> bool:
    values = series.values
    if isinstance(values, np.ndarray) and values.dtype.kind in "fiu":
        return not ((values[1:] > values[:-1]).all() or np.diff(np.sort(values)).all())
    return not series.astype(str).is_unique


def _candidates(
    frame: pd.DataFrame, named: list[Any], outcome: RightCensored
) -> Iterator[tuple[str, Ints]]:
    """Yield the columns that might name the person, if enough rows start where others stop."""
    assert outcome.entry is not None
    starts = outcome.entry[:: 1 + len(frame) // 500]
    stops = np.sort(outcome.duration)
    gaps = starts - stops[(stops.searchsorted(starts, "right") - 1).clip(min=0)]
    others = []
    if (gaps == 0).mean() >= 0.02:
        if not frame.index.is_unique:
            yield "the index", frame.index.factorize()[0]
        others = [
            name
            for kinds in ("iuO", "f")
            for name, own in frame.dtypes.items()
            if own.kind in kinds
        ]
    for name in dict.fromkeys(named + others[:_MOST_COLUMNS_TRIED]):
        try:
            codes, values = pd.factorize(frame[name])
        except TypeError:  # an unused column may hold anything
            continue
        if _ENOUGH <= len(values) < len(codes):
            yield f"column {name!r}", codes


def _are_chained(codes: Ints, entry: Floats, duration: Floats) -> bool:
    order = np.lexsort((entry, codes))
    same = np.diff(codes[order]) == 0
    gaps = (entry[order][1:] - duration[order][:-1])[same]
    joined = (gaps >= 0) & (gaps <= 0.02 * (duration - entry).mean())
    joined &= (duration > entry)[order][:-1][same]
    return len(joined) >= _ENOUGH and joined.mean() > 0.8


def _copies(study: Study, rows: Ints) -> Ints:
    """Return how many of some rows each one equals, whatever the design's columns say."""
    frame = study.frame.take(rows).drop(columns=study.reserved, errors="ignore")
    outcome = {name: values[rows] for name, values in study.outcome.columns().items()}
    key = pd.util.hash_pandas_object(pd.DataFrame(outcome), index=False).to_numpy()
    if frame.shape[1]:
        key = key + pd.util.hash_pandas_object(frame.astype(str), index=False).to_numpy()
    _, group, size = np.unique(key, return_inverse=True, return_counts=True)
    return size[group]


def _cases_are_stacked(study: Study) -> bool:
    sample = study.sample
    cases = np.flatnonzero(sample.case)
    inside = ~sample.taken_as_case[cases]
    times = next(iter(study.outcome.columns().values()))[cases]
    _, group, size = np.unique(times, return_inverse=True, return_counts=True)
    if (
        sample.case.all()
        or not 5 <= inside.sum() < 0.8 * len(cases)
        or size[group][inside].min() < 2
    ):
        return False
    same = _copies(study, cases[np.isin(group, group[inside])][:2000])
    own = inside[np.isin(group, group[inside])][:2000]
    if same[own].min() == 1 or (same[own] == 2).mean() <= 0.9:
        return False
    return bool((_copies(study, np.flatnonzero(~sample.case)) > 1).mean() < 0.5)


def _cases_are_doubled(study: Study) -> bool:
    """Look for pairs that share even a continuous covariate. A bootstrap would have triples too."""
    cases, frame = np.flatnonzero(study.sample.case), study.frame
    kinds = frame.dtypes.items()
    measures = [name for name, own in kinds if own == np.float64 and name not in study.reserved]
    for name in measures[:3] if frame.columns.is_unique else ():
        values = frame[name].to_numpy()[cases]
        size = np.unique(values, return_counts=True)[1]
        if 3 * len(size) > len(cases) and np.isfinite(values).all():
            if (size > 1).sum() < _ENOUGH:
                return False
            copies = _copies(study, cases)
            return bool(
                copies.max() == 2 and (copies == 2).sum() >= max(2 * _ENOUGH, len(cases) / 10)
            )
    return False


def warn_of_sampling_weights(study: Study, name: Any, rows_are_units: bool) -> None:
    """Warn if the user's `weights_col` holds what the design's weights should.

    In a whole cohort they do no harm if the variance takes `rows_are_units`.
    """
    sample = study.sample
    own, controls = sample.base_weights, ~sample.case
    if name is None or controls.sum() < 2 * _ENOUGH or not np.ptp(own):
        return
    if sample.by_chance.any():
        drawn = sample.fraction < 0.7
        equals = drawn.any() and (np.abs(np.log(own * sample.fraction))[drawn] < 0.2).mean() > 0.9
        varies = np.ptp(sample.fraction)
        follows = varies and abs(np.corrcoef(np.log(own), np.log(sample.fraction))[0, 1]) > 0.9
        by_role = np.ptp(own[controls]) == 0 and len(np.unique(own[sample.taken_as_case])) == 1
        if equals or follows or by_role:
            warn(
                f"Column {name!r} (weights_col) follows the design's own sampling weights, so "
                "people are weighted twice. Leave out weights_col: the design makes the weights."
            )
    elif (
        sample.analysis_weight is None
        and not rows_are_units
        and (own[sample.case] == 1).all()
        and (own[controls] > 1).mean() > 0.95
        and len(np.unique(own)) <= controls.sum() / _ENOUGH + 1
    ):
        warn(
            f"Column {name!r} (weights_col) is 1 for the cases and more for the controls, as "
            "sampling weights are. But whole numbers count identical people, so the standard "
            "errors are too small. Describe the sampling with CaseCohort or TwoPhase, and leave "
            "out weights_col."
        )


def warn_of_shifted_entries(study: Study) -> None:
    """Warn if the cases were made to enter just before their event, as other tools need."""
    outcome, sample = study.outcome, study.sample
    if (
        not isinstance(outcome, RightCensored)
        or outcome.entry is None
        or not sample.by_chance.any()
    ):
        return
    length = np.bincount(study.person, outcome.duration - outcome.entry)
    outside, inside = sample.taken_as_case, sample.case & ~sample.taken_as_case
    if outside.sum() < _ENOUGH or sample.case.all():
        return
    usual = np.median(length[outside])
    # A shift of a whole year may be a fair part of follow-up. Only the subcohort's cases show it.
    if usual > (0.5 if inside.sum() >= _ENOUGH else 0.1) * length[~sample.case].mean():
        return
    shifted = np.isclose(length, usual, rtol=1e-3, atol=1e-6 * outcome.duration.max())
    alike = shifted[outside].mean() > 0.75 and shifted[inside].sum() <= inside.sum() / 2
    alike &= shifted[outside].mean() - shifted[inside].sum() / max(inside.sum(), 1) > 0.5
    late = np.bincount(study.person, outcome.entry > outcome.entry.min()) > 0
    brief = late & (length < 0.01 * length[~sample.case].mean())
    if alike or (brief[outside].mean() > 0.75 and brief[~sample.case].mean() < 0.1):
        warn(
            f"The cases that were sampled for being cases enter just {usual:.3g} before their "
            "event, as coxph or Stata would need. Here that biases the fit, since the design's "
            "weights count on their whole follow-up. Give entry_col the true entry times."
        )
