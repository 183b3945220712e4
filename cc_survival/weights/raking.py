"""Raking: tilt weights by exp(Z @ tilt) until they give the wanted totals of Z.

Each cell's weights are scaled to its size outright, so only the tilt is solved for, and the cost
does not grow with the number of cells.
"""

from collections.abc import Callable

import numpy as np

from cc_survival._arrays import Floats, Ints, group_sums, ratio, weighted_gram
from cc_survival.models.solvers.newton import invert, maximize, solve_block


def cell_means(Z: Floats, weights: Floats, cell: Ints) -> Floats:
    """Return the weighted mean of each column in each cell."""
    sizes = np.bincount(cell, weights)[:, None]
    return ratio(group_sums(Z * weights[:, None], cell, len(sizes)), sizes)


def centred_in_cells(Z: Floats, weights: Floats, cell: Ints) -> Floats:
    """Return each row less the weighted mean of its cell."""
    return Z - cell_means(Z, weights, cell).take(cell, axis=0)


def _tilted(
    weights: Floats, Z: Floats, tilt: Floats, cell: Ints, sizes: Floats
) -> tuple[Floats, Floats]:
    """Return the raked weights, and each cell's total before it was scaled to its size."""
    tilted = weights * np.exp(Z @ tilt)
    sums = group_sums(tilted, cell, len(sizes))
    return tilted * (sizes / sums)[cell], sums


def rake(weights: Floats, Z: Floats, totals: Floats, cell: Ints, sizes: Floats) -> Floats | None:
    """Return the raked weights, or None if no positive weights give the totals and `sizes`."""

    def dual(tilt: Floats) -> tuple[float, Floats, Floats]:
        tilted, sums = _tilted(weights, Z, tilt, cell, sizes)
        within = centred_in_cells(Z, tilted, cell)
        value = totals @ tilt - sizes @ np.log(sums)
        return value, totals - tilted @ Z, weighted_gram(within, tilted)

    tilt = np.zeros(Z.shape[1])
    if (sizes <= 0).any() or not np.bincount(cell, weights).all():
        return None
    if len(tilt):
        solution = maximize(dual, tilt, np.ones(len(tilt)))
        if not solution.converged:
            return None
        tilt = solution.point
    return _tilted(weights, Z, tilt, cell, sizes)[0]


def rake_block(weights: Floats, Z: Floats, totals: Floats, cell: Ints, sizes: Floats) -> Floats:
    """Return raked weights for each column of `weights`, `totals` and `sizes`, or NaN."""

    def gradient_of(columns: Ints) -> Callable[[Floats], Floats]:
        own, own_totals, own_sizes = weights[:, columns], totals[:, columns], sizes[:, columns]
        return lambda tilt: own_totals - Z.T @ _tilted(own, Z, tilt, cell, own_sizes)[0]

    tilts = np.zeros((weights.shape[1], Z.shape[1]))
    with np.errstate(all="ignore"):
        if Z.shape[1]:
            typical = invert(weighted_gram(Z, weights.mean(axis=1)))
            tilts = solve_block(gradient_of, weights.shape[1], tilts[0], typical)
        raked = _tilted(weights, Z, tilts.T, cell, sizes)[0]
    for failed in np.flatnonzero(~(raked >= 0).all(axis=0)):
        alone = rake(weights[:, failed], Z, totals[:, failed], cell, sizes[:, failed])
        raked[:, failed] = np.nan if alone is None else alone
    return raked
