"""A scan's results as the user's table, and the adjustments for testing many markers."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri
from scipy.stats import false_discovery_control

from cc_survival._arrays import Floats
from cc_survival.scanning.engine import STATUSES

# With fewer null draws beyond a statistic than this, their count is too noisy to use.
_FEWEST_BEYOND = 20


def summary_table(
    results: Any, names: pd.Index, alpha: float, standardize: bool, largest: Floats | None
) -> pd.DataFrame:
    """Return a row for each marker. `largest` holds the largest statistic of each null draw."""
    unit, level = 1.0 if standardize else results["sd"], f"{100 * (1 - alpha):g}%"
    p = np.maximum(np.exp(results["log_p"]), np.finfo(float).tiny)
    q, tested = np.full(len(p), np.nan), ~np.isnan(p)
    if tested.any():
        q[tested] = false_discovery_control(p[tested])
    with np.errstate(all="ignore"):
        table = {
            "n": results["n"].round().astype(int),
            "events": results["events"].round().astype(int),
            "sd": results["sd"],
            "coef": results["coef"] / unit,
            "se(coef)": results["se"] / unit,
            "exp(coef)": np.exp(results["coef"] / unit),
            f"exp(coef) lower {level}": np.exp(results["lower"] / unit),
            f"exp(coef) upper {level}": np.exp(results["upper"] / unit),
            "p": p,
            "q": q,
        }
    if largest is not None:
        table["family-wise p"] = _family_wise(p, np.sort(largest))
    return pd.DataFrame(
        table | {"status": np.array(STATUSES, dtype=object)[results["status"]]}, names
    )


def _family_wise(p: Floats, largest: Floats) -> Floats:
    """Return the chance that some null marker does as well (Westfall and Young's single step)."""
    beyond = len(largest) - largest.searchsorted(-ndtri(p / 2))
    bonferroni = np.count_nonzero(~np.isnan(p)) * p
    return np.maximum(p, np.minimum(np.maximum(beyond, _FEWEST_BEYOND) / len(largest), bonferroni))
