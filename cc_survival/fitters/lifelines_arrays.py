"""Read the arguments with which lifelines' Kaplan-Meier and Aalen-Johansen fitters are called.

Those take an array of durations and an array of events, where the fitters here take a frame.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cc_survival._messages import quote
from cc_survival._types import ColumnName, ColumnNames, Rows
from cc_survival.checks.runner import warn_of
from cc_survival.checks.values import misaligned_rows
from cc_survival.designs.base import Design, declaration_of
from cc_survival.designs.source import names_a_column


def read_limit_names(
    ci_labels: Sequence[str] | None, group_col: ColumnNames | None
) -> tuple[str, str] | None:
    """Return lifelines' ``ci_labels``, having checked them."""
    if ci_labels is None:
        return None
    if group_col is not None or len(ci_labels) != 2:
        raise ValueError("ci_labels must be two names, and needs a fit without group_col.")
    return ci_labels[0], ci_labels[1]


def is_call_with_arrays(first: Rows | None, second: ColumnName | Rows | None) -> bool:
    """Tell whether the first two arguments of `fit` are arrays of durations and events."""
    return _is_vector(first) and (second is None or _is_vector(second))


def _is_vector(values: Any) -> bool:
    """Tell a plain vector from a column's name, a table, and a record array."""
    if names_a_column(values) or hasattr(values, "columns") or isinstance(values, dict):
        return False
    return np.ndim(values) == 1 and not np.asarray(values).dtype.names


def frame_of_arrays(
    design: Design, arrays: Mapping[str, Any]
) -> tuple[pd.DataFrame, list[str | None]]:
    """Return the `arrays` as a frame, and each one's column in it: None for one that is None."""
    if isinstance(design, Design) and declaration_of(design).columns:
        raise ValueError(
            "Durations and events alone do not say who was sampled. Call fit(df, duration_col, "
            "event_col), with group_col= for a curve in each group."
        )
    given = {name: values for name, values in arrays.items() if values is not None}
    lengths = {len(values) for values in given.values()}
    if len(lengths) > 1:
        raise ValueError(f"The arrays for {quote(given)} must have the same length.")
    index = getattr(given["duration"], "index", None)
    for name, values in given.items():
        warn_of(misaligned_rows(getattr(values, "index", None), index, name, "durations"))
    # Dropping each index pairs the rows by position, as lifelines does.
    frame = pd.DataFrame({name: pd.Series(values).array for name, values in given.items()})
    column_names = [name if name in given else None for name in arrays]
    return frame, column_names


def refuse_arrays(entry: ArrayLike | None, weights: ArrayLike | None) -> None:
    """Refuse lifelines' arrays beside a frame."""
    if entry is not None or weights is not None:
        raise ValueError("With a DataFrame, name its columns in entry_col and weights_col.")
