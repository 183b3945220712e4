"""Draw the matched sets of a nested case-control study."""

from typing import Any

import numpy as np
import pandas as pd

from cc_survival._messages import check_whole_number, quote
from cc_survival.designs.eligibility import Eligibility, Matching
from cc_survival.inputs.columns import read_labels
from cc_survival.inputs.frames import as_frame, as_list
from cc_survival.inputs.outcomes import RightCensoredColumns
from cc_survival.variance.streams import fix_seed

_MOST_CONTROLS = 1000


def draw_nested_case_control(
    cohort: Any,
    duration_col: Any,
    event_col: Any,
    n_controls: int,
    *,
    entry_col: Any = None,
    match_on: Any = None,
    caliper: Any = None,
    counter_match_on: Any = None,
    random_state: Any = None,
) -> pd.DataFrame:
    """Draw controls for each case from those at risk at its event.

    Parameters
    ----------
    cohort : DataFrame
        A row for each person.
    duration_col, event_col, entry_col : str
    n_controls : int
        A case with fewer candidates gets them all.
    match_on, caliper : optional
        As for `NestedCaseControl`.
    counter_match_on : str, optional
        Each set then has equal numbers from every level of this column, the case included.
    random_state : int or numpy.random.Generator, optional

    Returns
    -------
    DataFrame
        A row for each member of each set, the case first, with the cohort's index and columns.
        The event marks the set's case alone. ``set`` numbers the sets in order of time, and
        ``at_risk`` is the number that the row was drawn from.
    """
    check_whole_number("n_controls", n_controls, 1, _MOST_CONTROLS)
    frame, rng = as_frame(cohort, "cohort"), np.random.default_rng(fix_seed(random_state))
    if taken := [name for name in ("set", "at_risk") if name in frame]:
        raise ValueError(
            f"The cohort already has a column {quote(taken)}, which the draw adds. Rename it."
        )
    follow_up = RightCensoredColumns(duration_col, event_col, entry_col).read(frame)
    if not len(cases := np.flatnonzero(follow_up.event)):
        raise ValueError(f"Column {event_col!r} marks no cases, so there are no sets to draw.")
    cases, matching = (
        cases[np.argsort(follow_up.duration[cases], kind="stable")],
        Matching.read(frame, match_on, caliper),
    )
    level, labels = read_labels(frame, as_list(counter_match_on), "counter_match_on")
    if (n_controls + 1) % len(labels):
        raise ValueError(
            f"Column {counter_match_on!r} has {len(labels)} levels, which a case and {n_controls} "
            f"controls cannot fill equally. Use n_controls={len(labels) - 1}."
        )
    members, sizes, of_case = [cases[:, None]], [], np.zeros(len(cases), dtype=int)
    for code in range(len(labels)):
        eligible, own = Eligibility(follow_up, cases, matching, level == code), level[cases] == code
        members.append(eligible.draw((n_controls + 1) // len(labels) - own, rng))
        sizes.append(np.broadcast_to((eligible.counts + own)[:, None], members[-1].shape))
        of_case += (eligible.counts + 1) * own
    rows, at_risk = np.hstack(members), np.hstack([of_case[:, None], *sizes])
    number, place = np.nonzero(rows >= 0)
    sets = frame.take(rows[number, place]).assign(set=number, at_risk=at_risk[number, place])
    sets[event_col] = (place == 0).astype(bool if frame[event_col].dtype == bool else int)
    return sets
