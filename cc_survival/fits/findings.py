"""The record of what a check found. It is here, below the checks, because a fit keeps it."""

from collections.abc import Iterable
from typing import NamedTuple, Protocol

import pandas as pd

from cc_survival._types import Label


class Finding(NamedTuple):
    """A check's `code`, the name of its warning's class, the columns at fault, and the message."""

    code: str
    category: str
    columns: tuple[Label, ...]
    message: str


class Log(Protocol):
    """Where the steps of a fit put what they find."""

    def add(self, findings: Iterable[Finding]) -> None:
        """Take some findings."""


def findings_table(findings: Iterable[Finding]) -> pd.DataFrame:
    """Return a row for each finding."""
    return pd.DataFrame(list(findings), columns=list(Finding._fields), dtype=object)
