"""Decide once what kind of variable a column is, and read it the same way ever after."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats
from cc_survival._messages import quote
from cc_survival.inputs.columns import (
    differing_in_case,
    distinct,
    match_labels,
    parse_numbers,
    read_indicator,
    read_numbers,
    refuse_disguised_values,
    refuse_missing,
    truth_values,
)
from cc_survival.inputs.frames import column

_ENOUGH_TO_JUDGE = 20
# No table has a row for each of this many numbers.
MOST_NUMBERED_LEVELS = 50


@dataclass(frozen=True)
class Variable:
    """A column that is a number, an indicator, or categorical with `levels`."""

    name: Any
    levels: list[Any] | None = None
    indicator: bool = False

    @classmethod
    def infer(cls, series: pd.Series, remedy: str, categorical: bool = False) -> "Variable":
        """Classify a column. `remedy` says what to do about missing values."""
        name = series.name
        if not categorical and series.dtype.kind in "fiubmc":
            return cls(name)
        codes, values = distinct(series)
        refuse_missing(series, codes < 0, remedy)
        declared, truth = isinstance(series.dtype, pd.CategoricalDtype), truth_values(values)
        # A categorical with yes first has chosen it as the reference, unless sorting put it there.
        chosen = declared and truth == [True, False] and str(values[0]) > str(values[1])
        if not categorical and truth is not None and not chosen:
            return cls(name, indicator=True)
        if declared and not categorical and _is_labelled_quantity(series, values):
            return cls(name)
        if categorical or declared:
            return cls(name, values)
        numeric = ~np.isnan(parse_numbers(values))
        if numeric.all() or pd.api.types.infer_dtype(series) == "timedelta":
            return cls(name)
        text = [value for value, is_number in zip(values, numeric, strict=True) if not is_number]
        _refuse_doubtful_categories(name, values, text, len(series))
        return cls(name, values)

    @classmethod
    def binary(cls, series: pd.Series) -> "Variable":
        """Classify a treatment: an indicator, or two labels of which the second is treated."""
        codes, values = distinct(series)
        refuse_missing(series, codes < 0)
        if len(values) > 1 and truth_values(values) is not None:
            return cls(series.name, indicator=True)
        if len(values) == 2 and (series.dtype.kind == "O"):
            return cls(series.name, values)
        raise ValueError(
            f"The treatment {series.name!r} must be binary (0/1, yes/no, or two labels), with both "
            f"arms in the sample, but has the values {quote(values)}. Recode it as two arms."
        )

    @property
    def column_names(self) -> list[str]:
        """The names of its columns in the model, as formulaic would give them."""
        if self.levels is None:
            return [str(self.name)]
        return [f"{self.name}[T.{level}]" for level in self.levels[1:]]

    def read(self, frame: pd.DataFrame, remedy: str) -> Floats:
        """Return the variable as numbers or, if it is categorical, as positions in `levels`."""
        if self.levels is not None:
            return match_labels(frame, [self.name], self.levels, "a covariate")
        series = column(frame, self.name, "a covariate")
        # A number in fitting may come as yes or no in prediction.
        in_words = series.dtype.kind == "O" and truth_values(distinct(series)[1]) is not None
        if self.indicator or in_words:
            return read_indicator(series, remedy) * 1.0
        return read_numbers(series, remedy)


def _is_labelled_quantity(series: pd.Series, values: list[Any]) -> bool:
    """Tell whether a categorical is a measurement with a label for a code that these rows lack.

    SPSS and Stata files give that. Whole numbers could be codes too, so they stay categories.
    """
    if len(values) <= MOST_NUMBERED_LEVELS or not all(isinstance(value, Real) for value in values):
        return False
    has_label = any(isinstance(level, str) for level in series.cat.categories)
    return has_label and any(value % 1 for value in values)


def _refuse_doubtful_categories(name: Any, values: list[Any], text: list[Any], n: int) -> None:
    refuse_disguised_values(name, text)
    if 2 * len(text) <= len(values):
        raise ValueError(
            f"Column {name!r} mixes numbers with text such as {quote(text)}. Replace the text with "
            f"numbers or NaN. Only if these are categories, use df[{name!r}].astype('category')."
        )
    if n >= _ENOUGH_TO_JUDGE and len(values) > n / 2:
        raise ValueError(
            f"Column {name!r} has {len(values)} different labels in {n} rows, so it looks like an "
            "identifier, not a covariate. Drop it, or list the covariates with formula=."
        )
    if twins := differing_in_case(values):
        raise ValueError(
            f"Column {name!r} has labels that differ only in case: {quote(twins)}. Spell them one "
            f"way or, if they are different categories, use df[{name!r}].astype('category')."
        )
