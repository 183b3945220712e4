"""Read an event column that names the cause of each event."""

import re
from collections.abc import Sequence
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
_CENSORING = re.compile(r"censor.*|alive|none|no|no event|event.free|lost.*|healthy")
_MOST_CAUSES = 30


def read_causes(series: pd.Series) -> tuple[Ints, list[Any]]:
    """Return each row's position among the causes, or -1 if it is censored; and their labels."""
    codes, values = distinct(series)
    refuse_missing(series, codes < 0)
    name, numbers, truth = series.name, parse_numbers(values), truth_values(values)
    if truth is not None:
        return np.where(truth, 0, -1)[codes], [1] * any(truth)
    doubtful = [own for own in values if _CENSORING.fullmatch(as_text(own).casefold())]
    if doubtful := doubtful + missing_marks(values) + differing_in_case(values):
        raise ValueError(
            f"Column {name!r} has the label {quote(doubtful)}, which would be taken as a cause. "
            "Write 0 for censoring, spell each cause one way, and fill in missing values."
        )
    if len(values) > _MOST_CAUSES:
        raise ValueError(
            f"Column {name!r} has {len(values)} different values, too many to be causes. Check the "
            "order of the arguments, or merge the causes that are not of interest."
        )
    is_cause = numbers != 0
    labels = [int(own) if isinstance(own, float) and own.is_integer() else own for own in values]
    return np.where(is_cause, np.cumsum(is_cause) - 1, -1)[codes], [
        labels[j] for j in np.flatnonzero(is_cause)
    ]


def holds_causes(series: pd.Series) -> bool:
    """Tell whether a column has 0 for censoring, and is not a plain indicator."""
    values = distinct(series)[1]
    return truth_values(values) is None and bool((parse_numbers(values) == 0).any())


def find_cause(label: Any, causes: Sequence[Any], argument: str) -> int:
    """Return the position of a cause that the user named."""
    for code, own in enumerate(causes):
        if np.ndim(label) == 0 and own == label:
            return code
    raise ValueError(
        f"{argument}={label!r} has no events in the sample, whose causes are {quote(causes, 12)}. "
        "Name one of those, in the same type; 0 is censoring."
    )
