"""Checks of the table of a `MarkerScan`, which fits one model for each marker.

The table has a row for each marker. Its ``n`` is the number of sampled people in whom the marker
was measured, and its ``status`` is ``"ok"`` or says why there is no estimate.
"""

import pandas as pd

from cc_survival._messages import DataWarning, quote
from cc_survival.checks.registry import Faults, check


@check("marker-without-estimate", DataWarning)
def markers_without_estimates(table: pd.DataFrame) -> Faults:
    """Some markers of a scan have no estimate.

    A separated marker has an infinite coefficient. Its p-value is from the score test, which needs
    no estimate.
    """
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
def markers_with_fixed_weights(table: pd.DataFrame, n_sampled: int) -> Faults:
    """Markers with missing values cannot have the time-varying weights that were asked for.

    It is called only for a scan whose weights vary with time.
    """
    incomplete = table.index[table["n"] < n_sampled]
    if len(incomplete):
        message = "Markers with missing values were fitted with fixed weights, not varying ones."
        yield incomplete, message
