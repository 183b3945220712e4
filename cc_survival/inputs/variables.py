"""Decide once what kind of variable a column is, and read it the same way ever after."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats
from cc_survival._messages import quote, warn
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
    twins_message,
    warn_of_untidy_labels,
)
from cc_survival.inputs.frames import column

_IDENTIFIER_NAME = re.compile(
    r"(?i:(.*[ _.])?(id|eid|pid|iid|seqno|index|identifier)|unnamed: \d+|id[ _.].*)|.*[a-z]I[dD]"
)
_ENOUGH_TO_JUDGE = 20
_MOST_NUMBERED_LEVELS = 5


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
        if categorical or declared:
            warn_of_untidy_labels(series, values)
            if not categorical:
                _warn_of_labelled_numbers(series)
            return cls(name, values)
        numeric = ~np.isnan(parse_numbers(values))
        if numeric.all() or pd.api.types.infer_dtype(series) == "timedelta":
            return cls(name)
        text = [value for value, is_number in zip(values, numeric, strict=True) if not is_number]
        _refuse_doubtful_categories(name, values, text, len(series))
        warn_of_untidy_labels(series, values)
        return cls(name, values)

    @classmethod
    def binary(cls, series: pd.Series) -> "Variable":
        """Classify a treatment: an indicator, or two labels of which the second is treated."""
        codes, values = distinct(series)
        refuse_missing(series, codes < 0)
        if len(values) > 1 and truth_values(values) is not None:
            return cls(series.name, indicator=True)
        if len(values) == 2 and (series.dtype.kind == "O"):
            warn_of_untidy_labels(series, values)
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
        raise ValueError(twins_message(name, twins))


def _warn_of_labelled_numbers(series: pd.Series) -> None:
    """Catch what SPSS and Stata readers make of a number that has a label for one of its codes."""
    if series.cat.ordered and series.cat.categories.dtype.kind in "fiu" and series.nunique() > 10:
        return warn(
            f"Column {series.name!r} is an ordered categorical of many numbers, as read_stata "
            "makes of a column with value labels, so each gets a coefficient. If it is a quantity, "
            "use astype(float); if not, use C() in the formula."
        )
    text = [own for own in series.cat.categories if isinstance(own, str)]
    words = [own for own, number in zip(text, parse_numbers(text), strict=True) if np.isnan(number)]
    # A few numbers as text, such as '0', '1', '2' and '3+', are likely meant as levels.
    text = words if len(text) - len(words) > _MOST_NUMBERED_LEVELS else text
    if text and len(series.cat.categories) - len(text) >= max(len(text), 2):
        warn(
            f"Column {series.name!r} is a categorical of numbers and the labels {quote(text)}, so "
            "each number gets a coefficient. If it is a quantity, use pd.to_numeric(df["
            f"{series.name!r}].astype(object), errors='coerce'); if not, use C() in the formula."
        )


def names_an_identifier(name: Any) -> bool:
    """Tell whether a column is named as identifiers are."""
    return bool(_IDENTIFIER_NAME.fullmatch(str(name)))


def warn_if_identifier(name: Any, values: Floats) -> None:
    """Warn of a numeric column that became a covariate by default but only numbers the rows."""
    if len(values) < _ENOUGH_TO_JUDGE or (values[:_ENOUGH_TO_JUDGE] % 1).any():
        return
    named = names_an_identifier(name) and len(np.unique(values)) > len(values) / 2
    if named or (values[1:] > values[:-1]).all():
        warn(
            f"Column {name!r} looks like an identifier, yet it is being used as a covariate. Drop "
            "it, pass it as id_col, or list the covariates with formula=."
        )
