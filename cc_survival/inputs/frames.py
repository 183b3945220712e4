"""Accept the kinds of table that users bring, and find columns in them."""

import difflib
from collections.abc import Hashable, Mapping
from typing import Any, NoReturn

import narwhals as nw
import numpy as np
import pandas as pd
from scipy import sparse

from cc_survival._arrays import Ints
from cc_survival._messages import quote

# NumPy has no such types, so their values are read one at a time.
_NOT_IN_NUMPY = (nw.Int128, nw.UInt128, nw.Unknown)


def as_frame(data: Any, name: str = "X") -> pd.DataFrame:
    """Return a pandas frame, without copying one. An array's columns become x0, x1, and so on."""
    if isinstance(data, pd.DataFrame):
        frame = data
    elif isinstance(data, pd.Series):  # one subject, as in lifelines
        frame = data.to_frame().T.infer_objects()
    elif isinstance(data, Mapping):
        one_subject = all(np.ndim(value) == 0 for value in data.values())
        frame = pd.DataFrame([data] if one_subject else data)
    elif isinstance(
        table := nw.from_native(data, eager_only=True, pass_through=True), nw.DataFrame
    ):
        frame = pd.DataFrame({column: _from_narwhals(table[column]) for column in table.columns})
    else:
        array = data.toarray() if sparse.issparse(data) else np.asarray(data)
        if array.ndim != 2:
            raise ValueError(
                f"{name} must be a DataFrame or a 2D array with a row for each person; got "
                f"{type(data).__name__} of shape {array.shape}. Reshape your data, or collect it "
                "if it is a lazy frame."
            )
        frame = pd.DataFrame(array, columns=[f"x{j}" for j in range(array.shape[1])], copy=False)
    if not len(frame):
        raise ValueError(f"{name} has no rows. Check the filter or file that produced it.")
    if not frame.columns.is_unique:
        repeated = frame.columns[frame.columns.duplicated()].unique()
        raise ValueError(f"{name} has more than one column named {quote(repeated)}. Rename them.")
    return frame


def has_column_names(data: Any) -> bool:
    """Tell a table from a bare array."""
    return isinstance(data, pd.Series | Mapping) or hasattr(data, "columns")


def _from_narwhals(series: Any) -> Any:
    # Through NumPy, since `to_pandas` would need pyarrow.
    if series.dtype == nw.Enum:
        return pd.Categorical(series.to_list(), list(series.dtype.categories), ordered=True)
    if series.dtype == nw.Categorical:
        if series.implementation.is_pyarrow() and nw.is_ordered_categorical(series):
            return series.to_native().to_pandas()
        return pd.Categorical(series.to_list())
    if series.dtype.is_nested():  # NumPy would spread it over several columns
        return pd.Series(series.to_list(), dtype=object)
    if series.dtype in _NOT_IN_NUMPY:
        return pd.Series(series.to_list())
    return series.to_numpy()


def check_is_name(name: Any, role: str) -> None:
    """Refuse a column's values where its name is wanted."""
    if not isinstance(name, Hashable):
        raise TypeError(f"{role} must be the name of a column; got a {type(name).__name__}.")


def column(frame: pd.DataFrame, name: Hashable, role: str) -> pd.Series:
    """Return a column, or explain that it is absent. `role` is the argument that named it."""
    check_is_name(name, role)
    if name not in frame.columns:
        refuse_absent_column(frame.columns, name, role)
    series = frame[name]
    # Arrow's order and its text are read in pandas' own forms, which the readers know.
    if isinstance(dtype := series.dtype, pd.ArrowDtype) and (
        dtype.kind in "SU" or getattr(dtype.pyarrow_dtype, "ordered", False)
    ):
        return series.array.__arrow_array__().to_pandas().set_axis(series.index).rename(name)
    return series


def refuse_absent_column(columns: pd.Index, name: Hashable, role: str) -> NoReturn:
    """Say that a name is not among the `columns`, and which one may have been meant."""
    names = {str(label).strip().casefold(): label for label in columns}
    close = difflib.get_close_matches(str(name).strip().casefold(), names, n=1, cutoff=0.75)
    if close:
        hint = f"Did you mean {names[close[0]]!r}?"
    elif len(names) == 1 and any(mark in next(iter(names)) for mark in ";\t|,"):
        hint = f"Its only column is {columns[0]!r}: read the file again with the right sep=."
    else:
        hint = f"Its columns are {quote(columns, 12)}."
    raise ValueError(f"The data have no column {name!r} ({role}). {hint}")


def as_list(names: Any) -> list[Any]:
    """Read an argument that is None, one column name, or several."""
    if names is None:
        return []
    return (
        list(names)
        if isinstance(names, list | tuple | pd.Index | np.ndarray | pd.Series | range)
        else [names]
    )


def filled(frame: pd.DataFrame, sources: dict[Any, tuple[Ints, Ints]]) -> pd.DataFrame:
    """Return a frame in which some rows of some columns take the values of other rows."""
    frame = frame.copy(deep=False)
    for name, (missing, donors) in sources.items():
        rows = np.arange(len(frame))
        rows[missing] = donors
        frame[name] = frame[name].array.take(rows)
    return frame


def in_words(names: Any) -> str:
    """List some names as a sentence would."""
    *first, last = [
        str(name) for name in (list(names) if isinstance(names, Mapping) else as_list(names))
    ] or [""]
    return f"{', '.join(first)} and {last}" if first else last
