"""Read an event column that names the cause of each event."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Ints
from cc_survival._messages import quote
from cc_survival.inputs.columns import (
    as_text,
    differing_in_case,
    distinct,
    missing_marks,
    parse_numbers,
    refuse_missing,
    truth_values,
)

USE_COMPETING_FITTERS = (
    " If these are competing causes, use CaseCohortAalenJohansenFitter or "
    "CaseCohortCompetingRisksFitter."
)
# Labels that probably mean censoring, and would silently be taken as one more cause.
_CENSORING = re.compile(r"censor.*|alive|none|no|no event|event.free|lost.*|healthy")
# A column with more values than this is more likely a time or an identifier.
_MOST_CAUSES = 30


def read_causes(series: pd.Series) -> tuple[Ints, list[Any]]:
    """Return each row's position among the causes (-1 if it is censored), and the causes' labels.

    A yes-or-no column has the one cause 1. In any other, 0 is censoring and the rest are causes.
    """
    codes, values = distinct(series)
    refuse_missing(series, codes < 0)
    truth = truth_values(values)
    if truth is not None:
        return np.where(truth, 0, -1)[codes], [1] if any(truth) else []
    _refuse_doubtful_causes(series.name, values)
    is_cause = parse_numbers(values) != 0
    cause_of_value = np.where(is_cause, np.cumsum(is_cause) - 1, -1)
    labels = [_whole_as_int(values[position]) for position in np.flatnonzero(is_cause)]
    return cause_of_value[codes], labels


def _refuse_doubtful_causes(name: Hashable, values: list[Any]) -> None:
    """Raise if some of a column's distinct values are unlikely to be causes."""
    censoring = [value for value in values if _CENSORING.fullmatch(as_text(value).casefold())]
    doubtful = censoring + missing_marks(values) + differing_in_case(values)
    if doubtful:
        raise ValueError(
            f"Column {name!r} has the label {quote(doubtful)}, which would be taken as a cause. "
            "Write 0 for censoring, spell each cause one way, and fill in missing values."
        )
    if len(values) > _MOST_CAUSES:
        raise ValueError(
            f"Column {name!r} has {len(values)} different values, too many to be causes. Check the "
            "order of the arguments, or merge the causes that are not of interest."
        )


def _whole_as_int(label: Hashable) -> Hashable:
    """Return a label such as 2.0 as 2, and any other as it is."""
    return int(label) if isinstance(label, float) and label.is_integer() else label


def holds_causes(series: pd.Series) -> bool:
    """Tell whether a column has 0 for censoring, and is not a plain indicator."""
    values = distinct(series)[1]
    return truth_values(values) is None and bool((parse_numbers(values) == 0).any())


def find_cause(label: Any, causes: Sequence[Hashable], argument: str) -> int:
    """Return the position of the cause that the user gave as an `argument`, or raise."""
    for code, cause in enumerate(causes):
        if np.ndim(label) == 0 and cause == label:
            return code
    raise ValueError(
        f"{argument}={label!r} has no events in the sample, whose causes are {quote(causes, 12)}. "
        "Name one of those, in the same type; 0 is censoring."
    )
