"""Decide once what kind of variable a column is, and read it the same way ever after."""

from collections.abc import Hashable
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

# In fewer rows than this, a true category may well have a different label in most of them.
_ROWS_TO_TELL_AN_IDENTIFIER = 20
# A column with more distinct numbers than this is a measurement, not a set of categories.
MOST_NUMBERED_LEVELS = 50


@dataclass(frozen=True)
class Variable:
    """A column that is a number, a yes-or-no `indicator`, or categorical with `levels`.

    The first of the levels is the reference.
    """

    name: Any  # as the frame has it; in a formula it is always text
    levels: list[Any] | None = None
    indicator: bool = False

    @classmethod
    def infer(cls, series: pd.Series, remedy: str, categorical: bool = False) -> "Variable":
        """Classify a column, or take it as `categorical`. The `remedy` is for missing values."""
        name = series.name
        if not categorical and series.dtype.kind in "fiubmc":
            return cls(name)
        codes, values = distinct(series)
        refuse_missing(series, codes < 0, remedy)
        if categorical:
            return cls(name, values)

        has_categorical_dtype = isinstance(series.dtype, pd.CategoricalDtype)
        truth = truth_values(values)
        # A categorical with yes first has chosen it as the reference, unless sorting put it there.
        yes_is_reference = (
            has_categorical_dtype and truth == [True, False] and str(values[0]) > str(values[1])
        )
        if truth is not None and not yes_is_reference:
            return cls(name, indicator=True)
        if has_categorical_dtype:
            return cls(name) if _is_labelled_quantity(series, values) else cls(name, values)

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
        if len(values) == 2 and series.dtype.kind == "O":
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
        is_yes_or_no = series.dtype.kind == "O" and truth_values(distinct(series)[1]) is not None
        if self.indicator or is_yes_or_no:
            return read_indicator(series, remedy).astype(float)
        return read_numbers(series, remedy)


def _is_labelled_quantity(series: pd.Series, values: list[Any]) -> bool:
    """Tell whether a categorical is a measurement with a label for a code that these rows lack.

    SPSS and Stata files give that. Whole numbers could be codes too, so they stay categories.
    """
    if len(values) <= MOST_NUMBERED_LEVELS or not all(isinstance(value, Real) for value in values):
        return False
    has_label = any(isinstance(level, str) for level in series.cat.categories)
    return has_label and any(value % 1 for value in values)


def _refuse_doubtful_categories(
    name: Hashable, values: list[Any], text: list[Any], n_rows: int
) -> None:
    """Raise unless a column's distinct `values`, of which some are `text`, look like categories."""
    refuse_disguised_values(name, text)
    if 2 * len(text) <= len(values):
        raise ValueError(
            f"Column {name!r} mixes numbers with text such as {quote(text)}. Replace the text with "
            f"numbers or NaN. Only if these are categories, use df[{name!r}].astype('category')."
        )
    if n_rows >= _ROWS_TO_TELL_AN_IDENTIFIER and len(values) > n_rows / 2:
        raise ValueError(
            f"Column {name!r} has {len(values)} different labels in {n_rows} rows, so it looks "
            "like an identifier, not a covariate. Drop it, or list the covariates with formula=."
        )
    twins = differing_in_case(values)
    if twins:
        raise ValueError(
            f"Column {name!r} has labels that differ only in case: {quote(twins)}. Spell them one "
            f"way or, if they are different categories, use df[{name!r}].astype('category')."
        )
