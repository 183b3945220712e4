"""The base class of designs."""

from abc import ABC, abstractmethod
from typing import Any

import pandas as pd
from sklearn.base import BaseEstimator

from cc_survival.designs.reading import read_study
from cc_survival.designs.study import Declaration, StudyColumns, outcome_columns
from cc_survival.designs.target import make_target
from cc_survival.inputs.frames import as_frame


class Design(BaseEstimator, ABC):
    """How the people with complete covariates were chosen from the cohort."""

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
            A right-censored outcome.
        lower_bound_col, upper_bound_col : str, optional
            An interval-censored outcome, which may have an `entry_col` too.
        id_col : str, optional
            The person, where people have several start-stop rows.

        Returns
        -------
        X : DataFrame
            The sampled rows, without the outcome's and the design's columns.
        y : DataFrame
            The outcome (``duration``, ``event`` and ``entry``, or ``lower_bound`` and
            ``upper_bound``) and each row's sampling facts, among them its ``weight``. Any subset
            of the rows is a valid study, so cross-validation needs no cohort size.
        """
        outcome = outcome_columns(
            duration_col, event_col, entry_col, lower_bound_col, upper_bound_col
        )
        study = read_study(self._declare(), as_frame(df, "df"), StudyColumns(outcome, id=id_col))
        return study.frame.drop(columns=study.reserved), make_target(study)

    @abstractmethod
    def _declare(self) -> Declaration:
        """Say which columns the design reads, and how it finds its sample in them."""


def declaration_of(design: Design) -> Declaration:
    """Return all that the package knows of a design. Users see only its arguments and `to_xy`."""
    return design._declare()
