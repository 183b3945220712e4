"""What a check found."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol

import pandas as pd


class Finding(NamedTuple):
    """A check's `code`, the name of its warning's class, the columns at fault, and the message."""

    code: str
    category: str
    columns: tuple[Any, ...]
    message: str


class Log(Protocol):
    """Where the steps of a fit put what they find."""

    def add(self, findings: Iterable[Finding]) -> None:
        """Take some findings."""


def findings_table(findings: Iterable[Finding]) -> pd.DataFrame:
    """Return a row for each finding."""
    return pd.DataFrame(list(findings), columns=list(Finding._fields), dtype=object)
