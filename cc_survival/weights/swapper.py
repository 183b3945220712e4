"""Choose the subcohort member whose place a case takes, in Borgan's third estimator."""

import heapq

import numpy as np

from cc_survival._arrays import Bools, Floats, Ints
from cc_survival.weights.follow_up import FollowUp


def choose_swappers(
    follow_up: FollowUp, member: Bools, swapped: Bools, time_varying: bool, rng: np.random.Generator
) -> Ints:
    """Return, for each `swapped` row, the swapper's row at its event time, or -1 if there is none.

    Each member has a random priority. With fixed weights the swapper is the first of the
    stratum; with time-varying ones it is the first of those at risk, so a uniform draw from them.
    """
    outcome, person = follow_up.rows, follow_up.person
    priority, stratum = rng.random(len(member))[person], follow_up.stratum[person]
    entry = np.full(len(person), -np.inf) if outcome.entry is None else outcome.entry
    swapper = np.full(len(person), -1)
    for code in np.unique(stratum[swapped]):
        candidates = np.flatnonzero(member[person] & (stratum == code))
        if not time_varying:
            candidates = candidates[priority[candidates] == priority[candidates].min(initial=1)]
        cases = np.flatnonzero(swapped & (stratum == code))
        cases = cases[np.argsort(outcome.duration[cases])]
        swapper[cases] = _first_at_risk(
            outcome.duration[cases], candidates, priority, entry, outcome.duration
        )
    return swapper


def _first_at_risk(
    times: Floats, rows: Ints, priority: Floats, entry: Floats, exit: Floats
) -> list[int]:
    waiting = rows[np.argsort(-entry[rows])].tolist()
    entered: list[tuple[float, int]] = []
    chosen = []
    for time in times:
        while waiting and (entry[waiting[-1]] < time or not entry[waiting[-1]]):
            row = waiting.pop()
            heapq.heappush(entered, (priority[row], row))
        while entered and exit[entered[0][1]] < time:
            heapq.heappop(entered)
        chosen.append(entered[0][1] if entered else -1)
    return chosen
