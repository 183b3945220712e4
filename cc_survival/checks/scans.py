"""Checks of a scan's table, which has a row for each marker, with its ``status`` and its ``n``."""

import pandas as pd

from cc_survival._messages import DataWarning, quote
from cc_survival.checks.registry import Faults, check


@check("marker-without-estimate", DataWarning)
def markers_without_estimates(table: pd.DataFrame) -> Faults:
    """Some markers of a scan have no estimate."""
    failed = table["status"][table["status"] != "ok"]
    if len(failed):
        causes = [
            f"{len(markers)} {status} ({quote(markers.index, 2)})"
            for status, markers in failed.groupby(failed)
        ]
        message = (
            f"{len(failed)} of {len(table)} markers have no estimate: {', '.join(causes)}. See the "
            "summary's status. A separated marker keeps its p-value, which is still valid."
        )
        yield failed.index, message


@check("marker-with-fixed-weights", DataWarning)
def markers_with_fixed_weights(table: pd.DataFrame) -> Faults:
    """A scan was asked for weights that vary with time, which markers with gaps cannot have."""
    with_gaps = table.index[table["n"] < table["n"].max()]
    if len(with_gaps):
        message = "Markers with missing values were fitted with fixed weights, not varying ones."
        yield with_gaps, message
