"""The base class of designs."""

import inspect
from abc import ABC, abstractmethod
from typing import Any, Self

import pandas as pd
from sklearn.base import BaseEstimator

from cc_survival.designs.balance import compare_with_roster, warn_if_unlike_roster
from cc_survival.designs.reading import read_study
from cc_survival.designs.repeats import warn_of_repeated_people
from cc_survival.designs.study import Declaration, Study, StudyColumns, outcome_columns
from cc_survival.designs.target import make_target
from cc_survival.inputs.causes import holds_causes
from cc_survival.inputs.frames import as_frame, as_list
from cc_survival.inputs.outcomes import CompetingColumns


def _defaults_of(kind: type) -> dict[str, Any]:
    arguments = inspect.signature(kind).parameters
    return {name: own.default for name, own in arguments.items() if own.default is not own.empty}


class Design(BaseEstimator, ABC):
    """How the people with complete covariates were chosen from the cohort."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A design that was stored before an argument existed has its default.
        super().__setstate__(_defaults_of(type(self)) | state)

    def __copy__(self) -> Self:
        other = object.__new__(type(self))  # every fit makes one, so it skips pickling's checks
        other.__dict__ = dict(vars(self))
        return other

    def to_xy(
        self,
        df: Any,
        duration_col: Any = None,
        event_col: Any = None,
        entry_col: Any = None,
        *,
        lower_bound_col: Any = None,
        upper_bound_col: Any = None,
        id_col: Any = None,
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Split a study into scikit-learn's `X` and `y`.

        Parameters
        ----------
        df : DataFrame
            The roster or the sampled rows.
        duration_col, event_col, entry_col : str, optional
            A right-censored outcome. The event may be 0 for censoring, and otherwise a cause.
        lower_bound_col, upper_bound_col : str, optional
            An interval-censored outcome, which may have an `entry_col` too.
        id_col : str, optional
            The person, where people have several start-stop rows.

        Returns
        -------
        X : DataFrame
            The sampled rows, without the outcome's and the design's columns.
        y : DataFrame
            The outcome (``duration``, ``event``, any ``cause`` and ``entry``, or ``lower_bound``
            and ``upper_bound``) and each row's sampling facts, among them its ``weight``. Any
            subset of the rows is a valid study, so cross-validation needs no cohort size.
        """
        named = duration_col, event_col, entry_col, lower_bound_col, upper_bound_col
        study = study_under(self, as_frame(df, "df"), named, id_col)
        warn_of_contradictions(self, study, [])
        return study.frame.drop(columns=study.reserved), make_target(study)

    def compare_with_roster(
        self,
        df: Any,
        duration_col: Any = None,
        event_col: Any = None,
        entry_col: Any = None,
        *,
        columns: Any = None,
        lower_bound_col: Any = None,
        upper_bound_col: Any = None,
        id_col: Any = None,
    ) -> pd.DataFrame:
        """Set the weighted sample beside the roster, on what is known for everyone.

        They differ only by chance if the sample was drawn as the design says. Calibration, which
        would hide a difference, is left out.

        Parameters
        ----------
        df : DataFrame
            The whole roster.
        duration_col, event_col, entry_col, lower_bound_col, upper_bound_col, id_col : str, optional
            As for `to_xy`. The outcome is always compared.
        columns : list of str, optional
            By default, all but the design's. One with many labels, or with over 10% missing, is
            left out.

        Returns
        -------
        DataFrame
            The mean in the ``roster`` and in the ``weighted sample``, with a test's ``z`` and
            ``p``. These are NaN where the design makes the two equal, or under 20 were drawn.
        """
        named = duration_col, event_col, entry_col, lower_bound_col, upper_bound_col
        study = study_under(self, as_frame(df, "df"), named, id_col)
        names = (
            study.frame.columns.difference(study.reserved, sort=False)
            if columns is None
            else columns
        )
        return compare_with_roster(study, as_list(names))

    @abstractmethod
    def _declare(self) -> Declaration:
        """Say which columns the design reads, and how it finds its sample in them."""


def declaration_of(design: Design) -> Declaration:
    """Return all that the package knows of a design. Users see only its arguments and `to_xy`."""
    return design._declare()


def warn_of_contradictions(design: Design, study: Study, columns: list[Any]) -> None:
    """Make, for a tool that fits no model, a fit's checks of the people and of some `columns`."""
    by_event = declaration_of(design).takes_all_cases
    warn_of_repeated_people(study, may_be_counts=True, by_event=by_event)
    warn_if_unlike_roster(study, columns)


def study_under(design: Design, frame: pd.DataFrame, named: tuple[Any, ...], id_col: Any) -> Study:
    """Read a frame whose outcome, of any kind, is `named` as `outcome_columns` takes it."""
    outcome = outcome_columns(*named)
    if isinstance(named[1], str | int) and named[1] in frame and holds_causes(frame[named[1]]):
        outcome = CompetingColumns(*named[:3])
    return read_study(declaration_of(design), frame, StudyColumns(outcome, id=id_col))
