"""The base class of designs."""

import inspect
from abc import ABC, abstractmethod
from typing import Any, Protocol, Self

import pandas as pd
from sklearn.base import BaseEstimator

from cc_survival.designs.balance import compare_with_roster
from cc_survival.designs.reading import read_study
from cc_survival.designs.study import Declaration, Study, StudyColumns, outcome_columns
from cc_survival.designs.target import make_target
from cc_survival.formulas.reading import read_formula
from cc_survival.inputs.causes import holds_causes
from cc_survival.inputs.frames import as_frame, as_list, column
from cc_survival.inputs.outcomes import CompetingColumns, OutcomeColumns


class StudyChecker(Protocol):
    """What a design asks of the checks. They know the designs, so a design cannot import them."""

    def warn(self, design: "Design", study: Study, named: StudyColumns) -> None:
        """Warn of what only the whole frame shows."""

    def table(
        self, design: "Design", study: Study, named: StudyColumns, columns: list[Any]
    ) -> pd.DataFrame:
        """Return the findings of every check that needs no fit."""


_checker: StudyChecker


def use_checker(checker: StudyChecker) -> None:
    """Give the designs their checks. Importing the package does this."""
    global _checker
    _checker = checker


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
        frame = as_frame(df, "df")
        outcome = outcome_in(
            frame, duration_col, event_col, entry_col, lower_bound_col, upper_bound_col
        )
        named = StudyColumns(outcome, id_col)
        study = read_study(self._declare(), frame, named)
        _checker.warn(self, study, named)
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
        frame = as_frame(df, "df")
        outcome = outcome_in(
            frame, duration_col, event_col, entry_col, lower_bound_col, upper_bound_col
        )
        study = read_study(self._declare(), frame, StudyColumns(outcome, id_col))
        names = study.covariate_columns if columns is None else as_list(columns)
        return compare_with_roster(study, names)

    def check(
        self,
        df: Any,
        duration_col: Any = None,
        event_col: Any = None,
        entry_col: Any = None,
        *,
        columns: Any = None,
        formula: str | None = None,
        lower_bound_col: Any = None,
        upper_bound_col: Any = None,
        id_col: Any = None,
        cluster_col: Any = None,
        weights_col: Any = None,
    ) -> pd.DataFrame:
        """Check some data against this design, without fitting a model.

        It gives no warnings, and it makes every check whatever `config_context` says.

        Parameters
        ----------
        df : DataFrame
            The roster or the sampled rows.
        duration_col, event_col, entry_col, lower_bound_col, upper_bound_col, id_col : str, optional
            As for `to_xy`.
        columns : list of str, optional
            The covariates to check.
        formula : str, optional
            Its columns are checked too. With neither, all are but the design's and the outcome's.
        cluster_col, weights_col : str, optional
            As for `CaseCohortCoxFitter.fit`.

        Returns
        -------
        DataFrame
            A row for each finding, with its ``code``, ``category``, ``columns`` and ``message``,
            as in a fitter's `findings_`.
        """
        frame = as_frame(df, "df")
        outcome = outcome_in(
            frame, duration_col, event_col, entry_col, lower_bound_col, upper_bound_col
        )
        named = StudyColumns(outcome, id_col, cluster_col, weights_col)
        study = read_study(self._declare(), frame, named)
        names = [column(frame, name, "columns").name for name in as_list(columns)]
        if formula is not None:
            names += read_formula(formula, frame.columns).columns
        elif columns is None:
            names = study.covariate_columns
        return _checker.table(self, study, named, list(dict.fromkeys(names)))

    @abstractmethod
    def _declare(self) -> Declaration:
        """Say which columns the design reads, and how it finds its sample in them."""


def declaration_of(design: Design) -> Declaration:
    """Return all that the package knows of a design. Users see only its arguments and `to_xy`."""
    return design._declare()


def outcome_in(
    frame: pd.DataFrame, duration: Any, event: Any, entry: Any, lower: Any = None, upper: Any = None
) -> OutcomeColumns:
    """Tell which kind of outcome some columns hold, where no fitter says which to expect."""
    outcome = outcome_columns(duration, event, entry, lower, upper)
    if isinstance(event, str | int) and event in frame and holds_causes(frame[event]):
        return CompetingColumns(duration, event, entry)
    return outcome
