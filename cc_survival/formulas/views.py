"""A column in the form that one place in a formula needs."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from cc_survival._messages import quote
from cc_survival._types import ColumnName
from cc_survival.inputs.columns import distinct, refuse_missing, to_floats
from cc_survival.inputs.frames import column
from cc_survival.inputs.variables import Variable

# The ways in which a formula can use a column.
Use: TypeAlias = Literal[
    "term",  # named alone, as a factor
    "levels",  # the same, but yes and no stay labels
    "categories",  # inside C()
    "value",  # in arithmetic, or as a function's argument
    "logic",  # beside &, | or ~, or as a condition
    "truth",  # before a method, or in the user's function, where booleans stay booleans
    "labels",  # compared with text, or looked up
    "unchanged",  # in the type that the user gave it
    "incomplete",  # the same, and it may have missing values
]


@dataclass(frozen=True)
class View:
    """Reads a column as its `variable` does, and gives it a `dtype`.

    Arithmetic takes yes and no as 1 and 0, as R does, while logic and comparisons see booleans,
    labels and the order of categories. With no `variable` the column is passed on as it is.
    """

    name: ColumnName
    variable: Variable | None
    dtype: np.dtype | pd.api.extensions.ExtensionDtype | type | None = None
    may_be_missing: bool = False

    @classmethod
    def of(cls, series: pd.Series, use: Use, remedy: str) -> "View":
        """Decide how a column is to be seen. The `remedy` is the advice for missing values."""
        name = series.name
        dtype = series.dtype
        may_be_missing = use == "incomplete"
        if dtype.kind == "M" and use not in ("term", "categories"):  # dates
            return cls(name, None, dtype, may_be_missing)
        if use in ("unchanged", "incomplete"):
            return cls(name, None, _numeric_dtype(series, may_be_missing), may_be_missing)

        as_labels = use == "categories" or (use == "labels" and dtype.kind == "O")
        variable = Variable.infer(series, remedy, as_labels)
        if use == "levels" and variable.indicator:
            variable = Variable.infer(series, remedy, categorical=True)
        if variable.levels is not None:
            if use in ("term", "levels", "categories"):
                return cls(name, variable)
            return cls(name, variable, _dtype_of_labels(series))

        if use == "logic" and np.isin(variable.read(series.to_frame(), remedy), (0, 1)).all():
            return cls(name, Variable(name, indicator=True), bool)
        if use == "truth" and dtype.kind == "b":
            return cls(name, Variable(name, indicator=True), bool)
        if use == "logic" and dtype.kind in "iu":  # & and | then act on the bits
            return cls(name, variable, int)
        return cls(name, variable)

    def read(self, frame: pd.DataFrame, remedy: str) -> pd.Series:
        """Return the column of a frame, indexed by position."""
        if self.variable is None:
            return self._read_as_given(frame, remedy)
        values = self.variable.read(frame, remedy)
        if self.variable.levels is None:
            series = pd.Series(values)
        else:
            labels = pd.Categorical.from_codes(values, self.variable.levels)
            if isinstance(self.dtype, pd.CategoricalDtype):
                return pd.Series(labels.set_categories(self.dtype.categories, self.dtype.ordered))
            series = pd.Series(labels)
        return series if self.dtype is None else series.astype(self.dtype)

    def _read_as_given(self, frame: pd.DataFrame, remedy: str) -> pd.Series:
        """Return a column that no `Variable` reads, in the type that it had in the fit."""
        series = column(frame, self.name, "a covariate")
        if not self.may_be_missing:
            refuse_missing(series, series.isna().to_numpy(), remedy)
        series = series.reset_index(drop=True)
        if self.dtype is None:
            return _trimmed(series) if self.may_be_missing else series
        # One person's row may come with other types than the frame that was fitted.
        if getattr(self.dtype, "kind", None) == "M":
            return _as_dates(series)
        numbers = pd.Series(to_floats(series))
        are_whole = (numbers % 1 == 0).all()
        return numbers.astype(self.dtype) if are_whole else numbers


def _numeric_dtype(series: pd.Series, may_be_missing: bool) -> np.dtype | None:
    """Return the NumPy type in which to pass on a column of numbers, or None for any other."""
    dtype = series.dtype
    if may_be_missing and dtype.kind in "fiu":
        return np.dtype(np.int64 if dtype.kind in "iu" else float)  # wide, or a square overflows
    return dtype if isinstance(dtype, np.dtype) and dtype.kind in "fiub" else None


def _dtype_of_labels(series: pd.Series) -> pd.CategoricalDtype | type:
    """Return the type in which an expression sees labels. Declared categories keep their order."""
    dtype = series.dtype
    if not isinstance(dtype, pd.CategoricalDtype):
        return object
    _, declared = distinct(pd.Series(pd.Categorical(dtype.categories, dtype=dtype)))
    return pd.CategoricalDtype(declared, dtype.ordered)


def _as_dates(series: pd.Series) -> pd.Series:
    """Return dates, reading text only where the order of day and month is not in doubt."""
    if series.dtype.kind == "M":
        return series
    dates = pd.to_datetime(series.astype(str), format="ISO8601", errors="coerce")
    unread = dates.isna() & series.notna()
    if unread.any():
        raise ValueError(
            f"Column {series.name!r} held dates in the fit, but has {quote(series[unread], 3)}. "
            "Convert it with pd.to_datetime, or write dates as 1995-06-15."
        )
    return dates


def _trimmed(series: pd.Series) -> pd.Series:
    """Return text without outer spaces, and with blanks as missing, as it is read elsewhere."""
    if isinstance(series.dtype, pd.CategoricalDtype) or infer_dtype(series) != "string":
        return series
    trimmed = series.str.strip()
    return trimmed.mask(trimmed.eq("").fillna(False))
