"""Weighted concordance in O(n log n)."""

import numpy as np

from cc_survival._arrays import Bools, Floats, Ints, open_start, running_total


def _below_and_level(rank: Ints, weights: Floats, prefix: Ints, query: Ints) -> Floats:
    """For each query, weigh the first `prefix` items: all, and those ranked lower (ties half).

    Items are split by one bit of their rank at a time, as in a wavelet matrix, and each query
    follows the stretch of items that agree with it so far.
    """
    start, stop = np.zeros_like(prefix), prefix
    everyone, below = running_total(weights)[prefix], np.zeros(len(prefix))
    for bit in reversed(range(int(max(rank.max(), query.max())).bit_length())):
        is_low = (rank >> bit) & 1 == 0
        n_low = np.append(0, np.cumsum(is_low))
        low_weight = running_total(weights * is_low)
        goes_high = (query >> bit) & 1 == 1
        below += goes_high * (low_weight[stop] - low_weight[start])
        start, stop = (
            np.where(goes_high, n_low[-1] + edge - n_low[edge], n_low[edge])
            for edge in (start, stop)
        )
        order = np.append(np.flatnonzero(is_low), np.flatnonzero(~is_low))
        rank, weights = rank[order], weights[order]
    level = running_total(weights)
    return np.array([everyone, below + (level[stop] - level[start]) / 2])


def concordance(
    exit: Floats,
    event: Bools,
    entry: Floats | None,
    risk: Floats,
    weights: Floats,
    event_weights: Floats,
) -> float:
    """Return the weighted share of comparable pairs in which the earlier event has more risk.

    An event is compared with each row that is at risk then and does not fail then. A pair weighs
    the product of that row's entry in `weights` and the event's in `event_weights`.
    """
    rank = np.unique(risk, return_inverse=True)[1]
    # Later first, and at one time the censored before the events.
    key = -(2 * np.unique(exit, return_inverse=True)[1] + ~event)
    order = np.argsort(key)
    cases = order[event[order]]
    sums = np.zeros((2, len(cases)))
    if len(cases):
        prefix = key[order].searchsorted(key[cases])
        sums = _below_and_level(rank[order], weights[order], prefix, rank[cases])
    if entry is not None and len(cases):
        order = np.argsort(-entry)
        not_entered = (-open_start(entry[order])).searchsorted(-exit[cases], "right")
        sums -= _below_and_level(rank[order], weights[order], not_entered, rank[cases])
    case_weights = event_weights[cases]
    pairs, concordant = sums @ case_weights
    if not pairs > 1e-12 * weights.sum() * case_weights.sum():
        raise ValueError(
            "No pair of people can be compared: there is no event with someone else still at "
            "risk. Score a larger set, or use fewer folds."
        )
    return float(concordant / pairs)
