"""Percentile limits: the alpha / 2 and 1 - alpha / 2 quantiles of bootstrap replicates.

With the n replicates in order, as x_0 to x_(n-1), the quantile q is at the position q (n - 1), and
is interpolated between its two neighbours. That is NumPy's default, which the coefficients' limits
follow too. Huang (2014, section 4) gives such limits for the coefficients and the baseline hazard.
"""

from collections.abc import Iterable

import numpy as np

from cc_survival._arrays import Floats, Ints


def percentile_limits(
    blocks: Iterable[Floats], most_replicates: int, alpha: float
) -> tuple[Floats, Floats]:
    """Return the lower and the upper limit of each value.

    Only the two tails are held, since all the replicates of a long curve may not fit in memory.

    Parameters
    ----------
    blocks : iterable of ndarray
        The replicates, in blocks of values by replicates. NaN marks one that is not defined, and
        is left out. An infinite one counts.
    most_replicates : int
        The blocks have no more replicates than this.
    alpha : float
        One less the confidence level.
    """
    tail = alpha / 2
    n_kept = int(tail * (most_replicates - 1)) + 2
    n_defined: Ints | int = 0
    lowest = None
    minus_highest = None
    for block in blocks:
        n_defined = n_defined + np.count_nonzero(~np.isnan(block), axis=1)
        lowest = _lowest_of(lowest, block, n_kept)
        minus_highest = _lowest_of(minus_highest, -block, n_kept)
    assert lowest is not None and minus_highest is not None
    position = tail * np.maximum(n_defined - np.ones(1), 0)
    return _interpolate(lowest, position), -_interpolate(minus_highest, position)


def _lowest_of(so_far: Floats | None, block: Floats, n_kept: int) -> Floats:
    """Return the lowest `n_kept` of each row in order, with NaN last, after one more block."""
    candidates = block if so_far is None else np.hstack([so_far, block])
    return np.sort(candidates, axis=1)[:, :n_kept]


def _interpolate(ordered: Floats, position: Floats) -> Floats:
    """Return the value of each row at a fractional position."""
    rows = np.arange(len(ordered))
    below = ordered[rows, np.floor(position).astype(np.intp)]
    above = ordered[rows, np.ceil(position).astype(np.intp)]
    share_above = position % 1
    with np.errstate(invalid="ignore"):  # equal neighbours may be infinite
        between = (1 - share_above) * below + share_above * above
    return np.where(below == above, below, between)
