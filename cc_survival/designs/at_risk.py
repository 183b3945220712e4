"""Warn when the numbers at risk that come with matched sets cannot be what they should."""

from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats, Ints
from cc_survival._messages import warn
from cc_survival.designs.matched_sets import MatchedSample

_ENOUGH_SETS = 10
_MOST_COLUMNS_TRIED = 30
# Within the groups that the sets were drawn from, the numbers move this many times less.
_SMOOTHER = 5


def warn_of_doubtful_sizes(
    name: Any, sample: MatchedSample, times: Floats, rows: pd.DataFrame
) -> None:
    """Check column `name` of the `rows`, whose follow-up ends at `times`."""
    sets, at_risk, cases = sample.cluster, sample.at_risk, np.flatnonzero(sample.case)
    assert sets is not None
    if len(np.unique(times[cases])) < _ENOUGH_SETS:
        return
    first = np.unique(sets, return_index=True)[1][sets]
    if sample.draw.max() > sets.max():
        if (at_risk == at_risk[first]).all():
            warn(
                f"Column {name!r} (at_risk_col) is the same for all the levels of each set, so the "
                "counter-matching is not undone. Give each row the number at risk in its own level."
            )
    elif not np.ptp(at_risk):
        warn(
            f"Column {name!r} (at_risk_col) is {at_risk[0]:g} in every set, so absolute risks are "
            "wrong. Give the number in the cohort who were at risk at each case's event."
        )
    elif (matched := _hidden_matching(sample, times, rows, first)) is not None:
        warn(
            f"Column {name!r} (at_risk_col) counts within groups of {matched!r}, which every set "
            "shares, so absolute risks are wrong. Name it in the design's match_on."
        )


def _hidden_matching(sample: MatchedSample, times: Floats, rows: pd.DataFrame, first: Ints) -> Any:
    """Return a column that is constant in each set, and explains why the numbers zigzag."""
    cases = np.flatnonzero(sample.case)
    group, at_risk = sample.group[cases], sample.at_risk[cases]

    def movement(*groups: Ints) -> float:
        order = np.lexsort((-at_risk, times[cases], *groups))
        same = ~np.diff(np.array(groups)[:, order]).any(axis=0)
        return float(np.abs(np.diff(at_risk[order]))[same].sum())

    if (whole := movement(group)) < _SMOOTHER * np.ptp(at_risk):
        return None
    for name in rows.columns[:_MOST_COLUMNS_TRIED]:
        try:
            codes, levels = pd.factorize(rows[name])
        except (TypeError, ValueError):  # an unused column may hold anything
            continue
        shared = _SMOOTHER * len(levels) <= len(cases) and (codes == codes[first]).all()
        if shared and _SMOOTHER * movement(group, codes[cases]) < whole:
            return name
    return None
