"""Draw a subcohort."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cc_survival._messages import check_choice
from cc_survival.inputs.columns import read_indicator, read_labels
from cc_survival.inputs.frames import as_frame, as_list, column
from cc_survival.planning.allocation import apportion, read_counts
from cc_survival.variance.streams import fix_seed


def draw_subcohort(
    cohort: Any,
    size: int,
    *,
    stratum_col: Any = None,
    allocation: Any = "proportional",
    bernoulli: bool = False,
    random_state: Any = None,
) -> pd.Series:
    """Draw a random subcohort from a roster.

    Parameters
    ----------
    cohort : DataFrame
        A row for each person.
    size : int
    stratum_col : str or list of str, optional
    allocation : {"proportional", "equal"} or mapping, default "proportional"
        A mapping gives the number for each stratum label, as `StudyPlan.allocate` does.
    bernoulli : bool, default False
        Draw each person independently, so that the numbers are only expected ones.
    random_state : int or numpy.random.Generator, optional

    Returns
    -------
    Series of bool
        Named ``subcohort``, with the cohort's index.
    """
    frame, names = as_frame(cohort, "cohort"), as_list(stratum_col)
    stratum, labels = read_labels(frame, names, "stratum_col")
    sizes = np.bincount(stratum)
    if isinstance(allocation, Mapping | pd.Series):
        index = pd.Index(labels if names else ["all"], tupleize_cols=False)
        counts = read_counts(allocation, pd.Series(sizes, index), size)
    else:
        check_choice(
            "allocation, unless it is a mapping such as plan.allocate(size),",
            allocation,
            ("proportional", "equal"),
        )
        counts = apportion(
            sizes * 1.0 if allocation == "proportional" else np.ones(len(sizes)), sizes, size
        )
    luck = np.random.default_rng(fix_seed(random_state)).random(len(frame))
    if bernoulli:
        drawn = luck < (counts / sizes)[stratum]
    else:
        place = np.argsort(np.lexsort((luck, stratum))) - (np.cumsum(sizes) - sizes)[stratum]
        drawn = place < counts[stratum]
    return pd.Series(drawn, frame.index, name="subcohort")


def emulate_case_cohort(
    cohort: Any, size: int, event_col: Any, expensive: Any, **draw_options: Any
) -> pd.DataFrame:
    """Return the roster that a case-cohort study of a fully measured cohort would have had.

    Parameters
    ----------
    cohort : DataFrame
    size : int
    event_col : str
    expensive : str or list of str
        The columns to blank for everyone but the subcohort and the cases.
    **draw_options
        Passed to `draw_subcohort`.

    Returns
    -------
    DataFrame
        A copy, with a new column ``subcohort``.
    """
    frame = as_frame(cohort, "cohort").copy()
    frame["subcohort"] = member = draw_subcohort(frame, size, **draw_options).to_numpy()
    sampled = member | read_indicator(column(frame, event_col, "event_col"))
    for name in as_list(expensive):
        frame[name] = column(frame, name, "expensive").where(sampled)
    return frame
