"""Warn when rows that are taken as different people are one person's."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats, Ints
from cc_survival._messages import warn
from cc_survival.designs.study import Study
from cc_survival.inputs.outcomes import RightCensored, RightCensoredColumns
from cc_survival.inputs.variables import names_an_identifier

_PERSON = re.compile(
    r"(?i)(subj(ect)?|patient|person|participant|pt|usubj)[ _.]?(id|no|nr|number)?|mrn|seqn|lopnr"
    r"|study[ _.]?(no|nr|number)"
)
_BARE_ID = re.compile(r"(?i)[epi]?id|seqno")
_GROUP = re.compile(r"(?i)house|hh|fam|sib|twin|pair|couple|match|set|cluster|site|cent|plate")
_MOST_ROWS_OF_A_PERSON = 30
_MOST_COPIES = 3
_ENOUGH = 10
_ONE_ROW = (
    "one row for each person, with the event if either row has it, and marked as in the subcohort "
    "if either row is"
)
_MOST_COLUMNS_TRIED = 30


def warn_of_repeated_people(
    study: Study, cluster_col: Any = None, may_be_counts: bool = False, by_event: bool = False
) -> None:
    """Warn if rows that are taken as different people seem to be one person's.

    Where a caller cannot take counts, exact copies `may_be_counts` that were written out. If the
    design samples `by_event`, clusters do not make up for a case's earlier rows being left out.
    """
    if len(study.frame) > len(study.sample) and study.people.id_col is not None:
        return
    outcome, frame = study.outcome, study.frame
    named = [
        own for own in frame.columns if names_an_identifier(own) or _PERSON.fullmatch(str(own))
    ]
    if study.sample.comparison_group.any():
        return _warn_of_repeats_in_sets(study, named) if study.people.id_col is None else None
    clusters_suffice = cluster_col is not None and not (by_event and study.sample.by_chance.any())
    if isinstance(outcome, RightCensored) and outcome.entry is not None and not clusters_suffice:
        harm = "standard errors" if cluster_col is None else "weights, even with cluster_col"
        if rows := _rows_that_follow_on(study, named, outcome):
            return warn(
                f"{rows} follow on from one another, as one person's start-stop rows do, but each "
                f"is being taken as a person, which gives wrong {harm}. Name the column of the "
                "person in id_col."
            )
    if study.people.id_col is not None:
        return
    repeated = [own for own in named if own != cluster_col and _repeats(frame[own])]
    numbered = any(
        own not in repeated and (_PERSON.fullmatch(str(own)) or _BARE_ID.fullmatch(str(own)))
        for own in named
    )
    for name in repeated if cluster_col is None or len(repeated) == len(named) else ():
        codes = _codes(frame[name])
        # Relatives and matched pairs are alike too, but they do not share their events.
        may_be_group = _GROUP.match(str(name)) or (numbered and not _PERSON.fullmatch(str(name)))
        any_event = by_event and not may_be_group  # the subcohort's file may have no events
        if _share_events(study, codes, any_event) or (
            not may_be_group and _are_alike(study, name, codes)
        ):
            return warn(
                f"Rows that share a value of {name!r} repeat one another, so people are counted "
                "twice. If a file of cases was stacked on the subcohort's, or a merge doubled the "
                f"rows, keep {_ONE_ROW}. If they are start-stop rows, give id_col and entry_col."
            )
        if cluster_col is None and not may_be_group and _end_with_events(study, codes):
            return warn(
                f"Rows that share a value of {name!r} end with the event, as one person's "
                "start-stop rows do, but each is being taken as a person, which biases risks and "
                "standard errors. Name the person in id_col, and each row's start in entry_col."
            )
    if numbered:
        return _warn_of_repeats_in_roster(study, named)
    tied = not np.diff(np.sort(_times(study)[study.sample.case])).all()  # or no case has a copy
    if (tied and _cases_are_stacked(study)) or (by_event and _cases_have_censored_copies(study)):
        warn(
            "Every case in the subcohort has a copy, as when a file of cases is stacked on the "
            f"subcohort's, so people are counted twice. Keep {_ONE_ROW}."
        )
    elif (
        cluster_col is None
        and not may_be_counts
        and (_index_is_doubled(study) or (tied and _cases_are_doubled(study)))
    ):
        warn(
            "Many rows have one exact copy, as when a file is appended twice or a merge doubles "
            "them, so people are counted twice. Keep one row for each person."
        )


def _warn_of_repeats_in_sets(study: Study, named: list[Any]) -> None:
    """Look for a person twice in one set, or twice a case. A control may be in several sets."""
    sets, case = study.sample.cluster, study.sample.case
    assert sets is not None
    if not named and (n_copies := _copies_in_sets(study, sets)) >= max(_ENOUGH, len(sets) / 50):
        return warn(
            f"{n_copies} rows equal another of their set, so people are counted twice. Keep one "
            "row for each member of a set."
        )
    for name in (own for own in named if own not in study.reserved):
        codes = _codes(study.frame[name])
        if 2 * codes.max() <= sets.max() or _GROUP.match(str(name)):  # it does not name people
            continue
        in_set = pd.Index(sets * (codes.max() + 1) + codes).duplicated()
        if in_set.sum() == len(sets) - sets.max() - 1:
            continue  # it numbers the sets
        as_case = case & pd.Index(np.where(case, codes, -1)).duplicated()
        if (twice := in_set | as_case).any():
            rows = np.flatnonzero(np.isin(codes, codes[twice][:500]))
            if (_copies(study, rows, outcome=[_times(study)])[twice[rows]] > 1).mean() > 0.8:
                return warn(
                    f"{twice.sum()} rows repeat another of their set, or another set's case, with "
                    f"its value of {name!r}, so people are counted twice. Keep each set once, with "
                    "one row for each member; a case is not its own control."
                )


def _copies_in_sets(study: Study, sets: Ints) -> int:
    """Count the rows that equal another of their set, even in a continuous covariate."""
    for name in _measures(study):
        codes = _codes(study.frame[name])
        twice = pd.Index(sets * len(codes) + codes).duplicated(keep=False)
        if 3 * codes.max() > len(codes) and twice.any():
            return int((_copies(study, np.flatnonzero(twice), outcome=[sets * 1.0]) > 1).sum())
    return 0


def _measures(study: Study) -> list[Any]:
    kinds = study.frame.dtypes.items()
    return [name for name, own in kinds if own == np.float64 and name not in study.reserved][:3]


def _warn_of_repeats_in_roster(study: Study, named: list[Any]) -> None:
    """Look for repeats among the unsampled alone, which make the cohort seem larger."""
    roster = study.roster
    if roster is None or not isinstance(outcome := roster.columns.outcome, RightCensoredColumns):
        return
    for name in named:
        numbers_people = _PERSON.fullmatch(str(name)) or _BARE_ID.fullmatch(str(name))
        if not numbers_people or not _repeats(roster.frame[name]):
            continue
        codes, times = _codes(roster.frame[name]), _codes(roster.frame[outcome.duration])
        rows = np.bincount(codes)[codes] <= _MOST_COPIES  # more would be a placeholder
        again = pd.Index(codes[rows]).duplicated()
        same = pd.Index(codes[rows] * len(times) + times[rows]).duplicated()
        if again.sum() >= _ENOUGH and same[again].mean() > 0.8:
            return warn(
                f"{same.sum()} rows of the roster repeat another with their value of {name!r}, so "
                f"people are counted twice in the cohort's size. Keep {_ONE_ROW}."
            )


def _codes(values: Any) -> Ints:
    """Number the distinct values of a column, which may hold anything."""
    try:
        return pd.factorize(values, use_na_sentinel=False)[0]
    except TypeError:
        return pd.factorize(values.map(repr))[0]


def _times(study: Study) -> Floats:
    return next(iter(study.outcome.columns().values()))


def _share_events(study: Study, codes: Ints, any_event: bool = False) -> bool:
    """Tell whether the rows that share an identifier with a case have that event, or its time."""
    first = np.unique(codes, return_index=True)[1]
    if _MOST_ROWS_OF_A_PERSON * len(first) < len(codes):  # a centre, or a period of follow-up
        return False
    first, case, times = first[codes], study.sample.case, _times(study)
    pairs = (first != np.arange(len(codes))) & (case | case[first])
    same = (case & case[first] | any_event) & (times == times[first])
    return len(np.unique(codes[pairs])) >= _ENOUGH / 2 and same[pairs].mean() > 0.8


def _end_with_events(study: Study, codes: Ints) -> bool:
    """Tell whether events come after all else under an identifier. Relatives' mostly come first."""
    times, case = _times(study), study.sample.case
    last_censored = np.full(codes.max() + 1, -np.inf)
    np.maximum.at(last_censored, codes[~case], times[~case])
    followed = case & np.isfinite(last_censored[codes])
    return followed.sum() >= _ENOUGH and (times > last_censored[codes])[followed].mean() > 0.95


def _are_alike(study: Study, name: Any, codes: Ints) -> bool:
    """Tell whether rows that share an identifier agree in nearly all else."""
    order = np.argsort(codes, kind="stable")
    pairs = np.flatnonzero(np.diff(codes[order]) == 0)[:2000]
    if 3 * (codes.max() + 1) < len(codes):  # a centre or a batch
        return False
    first, second = order[pairs], order[pairs + 1]
    others = study.frame.columns.difference([*study.reserved, name])[:_MOST_COLUMNS_TRIED]
    shared = []
    for values in [_times(study), *(study.frame[own] for own in others)]:
        own = _codes(values)
        by_chance = np.square(np.bincount(own) / len(own)).sum()
        if 1.5 / len(own) < by_chance < 0.4:  # or else it numbers the rows, or says little
            shared.append((own[first] == own[second]).mean() > 0.8)
    return len(shared) > 1 and np.mean(shared[1:]) + shared[0] / 2 > 0.75


def _repeats(series: pd.Series) -> bool:
    values = series.values
    if isinstance(values, np.ndarray) and values.dtype.kind in "fiu":
        return not ((values[1:] > values[:-1]).all() or np.diff(np.sort(values)).all())
    return _codes(series).max() + 1 < len(series)


def _rows_that_follow_on(study: Study, named: list[Any], outcome: RightCensored) -> str | None:
    assert outcome.entry is not None
    for name, codes in _candidates(study.frame, named, outcome):
        if _are_chained(codes, outcome.entry, outcome.duration):
            return f"Rows that share a value of {name}"
    # With no column of the person: at every time, those who enter are nearly all who are censored.
    # A case's earlier rows were not sampled.
    late = (outcome.entry > outcome.entry.min()) & ~study.sample.taken_as_case[study.person]
    starts, n_starting = np.unique(outcome.entry[late], return_counts=True)
    stops = np.sort(outcome.duration[~outcome.event])
    for ends in (starts, starts - 1) if late.sum() >= 5 * _ENOUGH else ():  # or on the next day
        n_stopping = stops.searchsorted(ends, "right") - stops.searchsorted(ends)
        if (n_starting <= n_stopping).all() and n_stopping.sum() < 1.05 * late.sum():
            return "Rows"
    return None


def _candidates(
    frame: pd.DataFrame, named: list[Any], outcome: RightCensored
) -> Iterator[tuple[str, Ints]]:
    """Yield the columns that might name the person, if enough rows start where others stop."""
    assert outcome.entry is not None
    starts = outcome.entry[:: 1 + len(frame) // 500]
    stops = np.sort(outcome.duration)
    gaps = starts - stops[(stops.searchsorted(starts, "right") - 1).clip(min=0)]
    others = []
    if not frame.index.is_unique:
        yield "the index", frame.index.factorize()[0]
    if (gaps == 0).mean() >= 0.02:
        others = [
            name
            for kinds in ("iuOU", "f")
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


def _copies(
    study: Study, rows: Ints, one_file: Ints | None = None, outcome: list[Floats] | None = None
) -> Ints:
    """Return how many of some rows each one equals, whatever the design's columns say.

    Row numbers are ignored, and so is what is constant in `one_file`, since it may name that file.
    An `outcome` is compared in the place of the study's own.
    """
    outcome = outcome or [*study.outcome.columns().values()]
    codes = [_codes(values[rows]) for values in outcome]
    for name, series in study.frame.items():
        if name in study.reserved or (names_an_identifier(name) and not _repeats(series)):
            continue
        if one_file is None or _codes(series.take(one_file)).any():
            codes.append(_codes(series.take(rows)))
    _, group, size = np.unique(np.array(codes).T, axis=0, return_inverse=True, return_counts=True)
    return size[group.ravel()]


def _cases_are_stacked(study: Study) -> bool:
    sample = study.sample
    cases = np.flatnonzero(sample.case)
    inside = ~sample.taken_as_case[cases]
    times = _times(study)[cases]
    _, group, size = np.unique(times, return_inverse=True, return_counts=True)
    if (
        sample.case.all()
        or (sample.count != 1).any()  # a table of counts lists each kind of case twice
        or not 5 <= inside.sum() < 0.8 * len(cases)
        or size[group][inside].min() < 2
    ):
        return False
    same = _copies(study, cases[np.isin(group, group[inside])][:2000], cases[~inside])
    own = inside[np.isin(group, group[inside])][:2000]
    if same[own].min() == 1:
        return False
    if (same[own] == 2).mean() <= 0.9:  # with so many ties, could all have a copy by chance?
        tied = (_copies(study, cases[~inside], cases[~inside]) > 1).mean()
        if tied > 0.8 or (tied + 0.1) ** own.sum() > 1e-6:
            return False
    return bool((_copies(study, np.flatnonzero(~sample.case), cases[~inside]) > 1).mean() < 0.5)


def _cases_have_censored_copies(study: Study) -> bool:
    """Look among those censored at an event's time, if no case is marked as in the subcohort."""
    case, times = study.sample.case, _times(study)
    if not study.sample.by_chance.any() or (case != study.sample.taken_as_case).any():
        return False
    tied = np.flatnonzero(~case & np.isin(times, times[case]))
    if not _ENOUGH <= len(tied) <= 2 * case.sum():
        return False
    rows = np.append(tied, cases := np.flatnonzero(case))
    if _copies(study, cases, cases, [case * 1.0]).mean() > 0.1 * len(cases):
        return False  # the covariates say too little to tell a copy from a tie
    with_cases = _copies(study, rows, cases, [times])[: len(tied)]
    paired = (with_cases == 2) & (_copies(study, tied, cases, [times]) == 1)
    return bool(paired.sum() >= _ENOUGH and paired.mean() > 0.5)


def _index_is_doubled(study: Study) -> bool:
    """Look for pairs of rows with one label and one event. A bootstrap would have triples too."""
    if study.frame.index.is_unique:
        return False
    codes = study.frame.index.factorize(use_na_sentinel=False)[0]
    return bool(np.bincount(codes).max() == 2 and _share_events(study, codes))


def _cases_are_doubled(study: Study) -> bool:
    """Look for every case twice, or pairs that share even a continuous covariate.

    A bootstrap would have triples too.
    """
    cases, frame = np.flatnonzero(study.sample.case), study.frame
    at_a_time = np.unique(_times(study)[cases], return_counts=True)[1]
    if len(at_a_time) >= 2 * _ENOUGH and not (at_a_time % 2).any():
        copies = _copies(study, cases)
        return copies.min() == 2 and not (copies % 2).any()
    for name in _measures(study) if frame.columns.is_unique else ():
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
