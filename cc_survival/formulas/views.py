"""A column in the form that one place in a formula needs."""

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from cc_survival._messages import quote
from cc_survival.inputs.columns import distinct, refuse_missing, to_floats
from cc_survival.inputs.frames import column
from cc_survival.inputs.variables import Variable

# term: named alone. levels: the same, but yes and no stay labels. categories: inside C().
# value: in arithmetic, or a function's argument. logic: beside & | ~, or as a condition.
# truth: before a method, or in the user's function. labels: set against text.
# The last two are as given.
Use: TypeAlias = Literal[
    "term", "levels", "categories", "value", "logic", "truth", "labels", "unchanged", "incomplete"
]


@dataclass(frozen=True)
class View:
    """Reads a column as its `variable` does, and gives it a `dtype`.

    Arithmetic takes yes and no as 1 and 0, as R does, while logic and comparisons see booleans,
    labels and the order of categories. With no `variable` the column is passed on as it is.
    """

    name: Any
    variable: Variable | None
    dtype: Any = None
    may_be_missing: bool = False

    @classmethod
    def of(cls, series: pd.Series, use: Use, remedy: str) -> "View":
        """Decide how a column is to be seen."""
        name, dtype = series.name, series.dtype
        is_date = dtype.kind == "M" and use not in ("term", "categories")
        if use in ("unchanged", "incomplete") or is_date:
            own = dtype if isinstance(dtype, np.dtype) and dtype.kind in "fiub" else None
            if use == "incomplete" and dtype.kind in "fiu":
                own = np.dtype(np.int64 if dtype.kind in "iu" else float)  # or a square overflows
            return cls(name, None, dtype if is_date else own, use == "incomplete")
        labelled = use == "categories" or (use == "labels" and dtype.kind == "O")
        variable = Variable.infer(series, remedy, labelled)
        if use == "levels" and variable.indicator:
            variable = Variable.infer(series, remedy, categorical=True)
        if variable.levels is not None:
            if use in ("term", "levels", "categories"):
                return cls(name, variable)
            if not isinstance(dtype, pd.CategoricalDtype):
                return cls(name, variable, object)
            declared = distinct(pd.Series(pd.Categorical(dtype.categories, dtype=dtype)))[1]
            return cls(name, variable, pd.CategoricalDtype(declared, dtype.ordered))
        if use == "logic" and np.isin(variable.read(series.to_frame(), remedy), (0, 1)).all():
            return cls(name, Variable(name, indicator=True), bool)
        if use == "truth" and dtype.kind == "b":
            return cls(name, Variable(name, indicator=True), bool)
        return cls(name, variable, int if use == "logic" and dtype.kind in "iu" else None)

    def read(self, frame: pd.DataFrame, remedy: str) -> pd.Series:
        """Return the column of a frame, indexed by position."""
        if self.variable is None:
            series = column(frame, self.name, "a covariate")
            if not self.may_be_missing:
                refuse_missing(series, series.isna().to_numpy(), remedy)
            series = series.reset_index(drop=True)
            if self.dtype is None:
                return _trimmed(series) if self.may_be_missing else series
            # One person's row may come with other types than the frame that was fitted.
            if self.dtype.kind == "M":
                return _as_dates(series)
            numbers = pd.Series(to_floats(series))
            whole = (numbers % 1 == 0).all()
            return numbers.astype(self.dtype) if whole else numbers
        values, levels = self.variable.read(frame, remedy), self.variable.levels
        if levels is not None:
            values = pd.Categorical.from_codes(values, levels)
            if isinstance(self.dtype, pd.CategoricalDtype):
                return pd.Series(values.set_categories(self.dtype.categories, self.dtype.ordered))
        return pd.Series(values) if self.dtype is None else pd.Series(values).astype(self.dtype)


def _as_dates(series: pd.Series) -> pd.Series:
    """Return dates, reading text only where the order of day and month is not in doubt."""
    if series.dtype.kind == "M":
        return series
    dates = pd.to_datetime(series.astype(str), format="ISO8601", errors="coerce")
    if (unread := dates.isna() & series.notna()).any():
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
