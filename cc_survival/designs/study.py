"""Apply a design to a frame: the sampled rows, their outcome and their sampling facts."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from cc_survival._arrays import Bools, Floats, Ints
from cc_survival.designs.calibration import calibrate
from cc_survival.designs.sample import Sample
from cc_survival.inputs.columns import locate, read_labels, read_numbers
from cc_survival.inputs.covariates import Covariates
from cc_survival.inputs.frames import check_is_name, column
from cc_survival.inputs.outcomes import (
    IntervalCensoredColumns,
    Outcome,
    OutcomeColumns,
    RightCensored,
    RightCensoredColumns,
)
from cc_survival.inputs.people import People


class Selector(Protocol):
    """The part of a design that reading a study needs."""

    def _columns(self) -> list[Any]: ...
    def _auxiliary_columns(self) -> list[Any]: ...
    def _takes_all_cases(self) -> bool: ...
    def _stratum_codes(self, people: pd.DataFrame) -> Ints: ...
    def _select(self, people: pd.DataFrame, case: Bools, count: Floats) -> tuple[Bools, Sample]: ...


@dataclass(frozen=True)
class StudyColumns:
    """The columns named in a call to `fit`."""

    outcome: OutcomeColumns
    id: Any = None
    cluster: Any = None
    weights: Any = None


@dataclass(frozen=True)
class Roster:
    """The whole cohort, for the methods that need the follow-up of the unsampled."""

    frame: pd.DataFrame
    people: People
    sampled: Bools
    count: Floats
    columns: StudyColumns
    design: Selector


@dataclass(frozen=True)
class Study:
    """The sampled rows.

    Attributes
    ----------
    frame : DataFrame
    outcome : RightCensored or IntervalCensored
    people : People
        Maps the rows to the entries of `sample`.
    sample : Sample
    reserved : list
        The columns of `frame` that are not covariates unless a formula names them.
    roster : Roster, optional
    """

    frame: pd.DataFrame
    outcome: Outcome
    people: People
    sample: Sample
    reserved: list[Any]
    roster: Roster | None = None

    @property
    def person(self) -> Ints:
        """The entry of `sample` that each row belongs to."""
        return self.people.of_row

    @property
    def follow_up(self) -> RightCensored:
        """The outcome, which must be right-censored."""
        if not isinstance(self.outcome, RightCensored):
            raise ValueError(
                "This needs durations and events, but the outcome is interval-censored. Use "
                "CaseCohortIntervalCoxFitter and its score, or build y from a duration_col."
            )
        return self.outcome

    def keep_rows(self, rows: Ints) -> "Study":
        """Return the study with fewer start-stop rows. Every person must keep one."""
        person = self.person[rows]
        people = People(person, np.unique(person, return_index=True)[1], self.people.id_col)
        outcome = self.follow_up.take(rows)
        return replace(self, frame=self.frame.take(rows), outcome=outcome, people=people)

    def last_row_weights(self) -> Floats:
        """Return the design's weights by row, with each person's all on their last row."""
        weights = self.sample.weights[self.person]
        if len(self.person) == len(self.sample):
            return weights
        duration, last = self.follow_up.duration, np.empty(len(self.sample), dtype=np.intp)
        order = np.argsort(duration, kind="stable")
        last[self.person[order]] = order
        return weights * (last[self.person] == np.arange(len(duration)))

    def require_events(self) -> None:
        """Raise if the sample has no case."""
        if not self.sample.case.any():
            cause = (
                "event indicator is never true"
                if isinstance(self.outcome, RightCensored)
                else "upper bound is never finite"
            )
            raise ValueError(
                f"There are no events (no cases) in the sample: the {cause}, so there is nothing "
                "to estimate. Check how the outcome is coded."
            )


def outcome_columns(
    duration: Any = None, event: Any = None, entry: Any = None, lower: Any = None, upper: Any = None
) -> OutcomeColumns:
    """Tell which kind of outcome a call names."""
    if duration is not None and lower is None and upper is None:
        return RightCensoredColumns(duration, event, entry)
    if lower is not None and upper is not None and duration is event is entry is None:
        return IntervalCensoredColumns(lower, upper)
    raise ValueError(
        "Name the outcome with duration_col and event_col or, if it is interval-censored, with "
        "both lower_bound_col and upper_bound_col."
    )


def read_study(design: Selector, frame: pd.DataFrame, columns: StudyColumns) -> Study:
    """Read a roster, or sampled rows, under a design."""
    for name in columns.outcome.names:
        check_is_name(name, "Each outcome argument")
    if design._takes_all_cases() and len(columns.outcome.names) == 1:
        raise ValueError("A case-cohort design needs event_col, to know who the cases are.")
    everyone = People.read(frame, columns.id)
    extras = [name for name in (columns.cluster, columns.weights) if name is not None]
    auxiliary = design._auxiliary_columns()
    describing = [name for name in design._columns() if name not in columns.outcome.names]
    persons = everyone.one_row_each(frame, describing + extras + auxiliary)
    case = np.zeros(len(persons), dtype=bool)
    by_outcome = len(describing) < len(design._columns()) and columns.id is not None
    if design._takes_all_cases() or by_outcome:
        flags = columns.outcome.read_cases(frame)
        case = everyone.any_row(flags)
        if by_outcome:  # an event column among the strata is read from the person's event row
            rows = everyone.first_row.copy()
            rows[everyone.of_row[flags]] = np.flatnonzero(flags)
            persons = frame.take(rows)
    elif design._columns():
        with suppress(ValueError):  # here the outcome may be missing for the unsampled
            case = everyone.any_row(columns.outcome.read_cases(frame))
    counts = _read_counts(persons, columns.weights)
    count = np.ones(len(persons)) if counts is None else counts
    sampled, sample = design._select(persons, case, count)
    if not sampled.any():
        raise ValueError(f"Nobody is sampled by column {design._columns()[0]!r}. Check its coding.")

    roster, measured = None, frame
    if not sampled.all():
        roster = Roster(frame, everyone, sampled, count, columns, design)
        measured = frame.take(np.flatnonzero(sampled[everyone.of_row]))
    people = everyone if roster is None else People.read(measured, columns.id)
    outcome = columns.outcome.read(measured)
    if isinstance(outcome, RightCensored):
        people.check_follow_up(measured, outcome)
    sample = replace(sample, case=people.any_row(outcome.event))
    if auxiliary:
        sample = _calibrated(design, sample, persons, sampled, count, auxiliary)
    named = columns.outcome.names + design._columns() + extras + [columns.id]
    reserved = [name for name in dict.fromkeys(named) if name is not None]
    study = Study(measured, outcome, people, sample, reserved, roster)
    return with_extras(study, columns.cluster, columns.weights if counts is None else None)


def _read_weights(series: pd.Series) -> Floats:
    weights = read_numbers(series).copy()
    if (weights <= 0).any():
        raise ValueError(
            f"Column {series.name!r} (weights_col) is not positive in "
            f"{locate(series, weights <= 0)}. Remove the rows that should not count."
        )
    return weights


def _read_counts(persons: pd.DataFrame, name: Any) -> Floats | None:
    """Return the weights if all are whole numbers, which count identical people."""
    if name is None:
        return None
    series = column(persons, name, "weights_col")
    if (_read_weights(series.dropna()) % 1).any():
        return None
    return _read_weights(series)


def with_extras(study: Study, cluster_col: Any, weights_col: Any) -> Study:
    """Add clusters and the user's own weights, both read from the sampled rows."""
    names = [name for name in (cluster_col, weights_col) if name is not None]
    if not names:
        return study
    persons, sample = study.people.one_row_each(study.frame, names), study.sample
    if weights_col is not None:
        weights = _read_weights(column(persons, weights_col, "weights_col"))
        if (weights % 1).any():
            sample = replace(sample, analysis_weight=weights)
        elif (sample.known_probabilities and sample.auxiliary is None) or (weights == 1).all():
            sample = replace(sample, count=weights)
        else:
            raise ValueError(
                f"Column {weights_col!r} (weights_col) counts identical people, but the sampling "
                "fractions were worked out from rows. Use fit(df, duration_col, event_col) with "
                "whole numbers on every row, or repeat the rows before to_xy."
            )
    if cluster_col is not None:
        if not sample.known_probabilities or sample.auxiliary is not None:
            raise ValueError(
                f"cluster_col={cluster_col!r} is not justified for a fixed-size or calibrated "
                "sample of individuals, whose weights tie the clusters together. It works with "
                "FullCohort(), and with bernoulli=True and a sampling_fraction; for a fixed-size "
                "sample that errs on the safe side."
            )
        cluster, labels = read_labels(persons, [cluster_col], "cluster_col")
        if len(labels) < 2:
            raise ValueError(f"Column {cluster_col!r} has one cluster; a variance needs many.")
        sample = replace(sample, cluster=cluster)
    return replace(study, sample=sample, reserved=list(dict.fromkeys(study.reserved + names)))


def _calibrated(
    design: Selector,
    sample: Sample,
    persons: pd.DataFrame,
    sampled: Bools,
    count: Floats,
    names: list[Any],
) -> Sample:
    if sampled.all():
        raise ValueError(
            "calibrate_to needs the totals of the whole cohort, but the data hold only sampled "
            "rows. Pass the whole roster, and leave out cohort_size."
        )
    remedy = "calibrate_to needs a value for everyone in the roster: impute it, or leave it out."
    for name in names:
        column(persons, name, "calibrate_to")
    recipe = Covariates.from_columns(persons, names, remedy)
    cell = design._stratum_codes(persons).copy()
    cell[sampled] = sample.cell
    return calibrate(sample, recipe.transform(persons), recipe.names, cell, sampled, count)
