"""Draw a subcohort from a roster, and emulate the case-cohort study that it would give."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats, Ints
from cc_survival._messages import check_choice
from cc_survival._types import ColumnName, ColumnNames, Frame, Seed
from cc_survival.inputs.columns import read_indicator, read_labels
from cc_survival.inputs.frames import as_frame, as_list, column
from cc_survival.planning.allocation import Counts, apportion, read_counts
from cc_survival.variance.streams import fix_seed


def draw_subcohort(
    cohort: Frame,
    size: int,
    *,
    stratum_col: ColumnNames | None = None,
    allocation: str | Counts = "proportional",
    bernoulli: bool = False,
    random_state: Seed | None = None,
) -> pd.Series:
    """Draw a random subcohort from a roster.

    Parameters
    ----------
    cohort : DataFrame
        A row for each person.
    size : int
        The number of people to draw.
    stratum_col : str or list of str, optional
        The columns that define the sampling strata. By default there are none.
    allocation : {"proportional", "equal"} or mapping, default "proportional"
        How `size` is shared among the strata. A mapping gives the number for each stratum label, as
        `StudyPlan.allocate` does.
    bernoulli : bool, default False
        Draw each person independently, so that the numbers are only expected ones.
    random_state : int or numpy.random.Generator, optional
        The seed of the draw.

    Returns
    -------
    Series of bool
        Named ``subcohort``, with the cohort's index.
    """
    frame = as_frame(cohort, "cohort")
    stratum_columns = as_list(stratum_col)
    sampling_stratum, labels = read_labels(frame, stratum_columns, "stratum_col")
    stratum_sizes = np.bincount(sampling_stratum)
    if isinstance(allocation, Mapping | pd.Series):
        index = pd.Index(labels if stratum_columns else ["all"], tupleize_cols=False)
        counts = read_counts(allocation, pd.Series(stratum_sizes, index=index), size)
    else:
        check_choice(
            "allocation, unless it is a mapping such as plan.allocate(size),",
            allocation,
            ("proportional", "equal"),
        )
        if allocation == "proportional":
            shares = stratum_sizes.astype(float)
        else:
            shares = np.ones(len(stratum_sizes))
        counts = apportion(shares, stratum_sizes, size)

    uniforms = np.random.default_rng(fix_seed(random_state)).random(len(frame))
    if bernoulli:
        fractions = counts / stratum_sizes
        drawn = uniforms < fractions[sampling_stratum]
    else:
        ranks = _ranks_within_strata(uniforms, sampling_stratum, stratum_sizes)
        drawn = ranks < counts[sampling_stratum]
    return pd.Series(drawn, index=frame.index, name="subcohort")


def _ranks_within_strata(values: Floats, sampling_stratum: Ints, stratum_sizes: Ints) -> Ints:
    """Return the rank of each value among those of its stratum, counting from 0."""
    by_stratum_then_value = np.lexsort((values, sampling_stratum))
    overall_rank = np.argsort(by_stratum_then_value)
    n_in_earlier_strata = np.cumsum(stratum_sizes) - stratum_sizes
    return overall_rank - n_in_earlier_strata[sampling_stratum]


def emulate_case_cohort(
    cohort: Frame, size: int, event_col: ColumnName, expensive: ColumnNames, **draw_options: Any
) -> pd.DataFrame:
    """Return the roster that a case-cohort study of a fully measured cohort would have had.

    Parameters
    ----------
    cohort : DataFrame
        A row for each person, with every column measured.
    size : int
        The size of the subcohort.
    event_col : str
        The column that marks the cases.
    expensive : str or list of str
        The columns to blank for everyone but the subcohort and the cases.
    **draw_options
        Passed to `draw_subcohort`.

    Returns
    -------
    DataFrame
        A copy with those columns blanked, and a new column ``subcohort`` that marks its members.
    """
    frame = as_frame(cohort, "cohort").copy()
    in_subcohort = draw_subcohort(frame, size, **draw_options).to_numpy()
    frame["subcohort"] = in_subcohort
    is_case = read_indicator(column(frame, event_col, "event_col"))
    sampled = in_subcohort | is_case
    for name in as_list(expensive):
        frame[name] = column(frame, name, "expensive").where(sampled)
    return frame
