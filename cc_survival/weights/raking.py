"""Raking: tilt weights by exp(Z @ tilt) until they give the wanted totals of Z."""

from collections.abc import Callable

import numpy as np

from cc_survival._arrays import Floats, Ints, weighted_gram
from cc_survival.models.solvers.newton import invert, maximize, solve_block


def rake(weights: Floats, Z: Floats, totals: Floats) -> Floats | None:
    """Return the factor on each weight, or None if no positive weights give the totals."""

    def dual(tilt: Floats) -> tuple[float, Floats, Floats]:
        tilted = weights * np.exp(Z @ tilt)
        return totals @ tilt - tilted.sum(), totals - tilted @ Z, weighted_gram(Z, tilted)

    solution = maximize(dual, np.zeros(Z.shape[1]), np.ones(Z.shape[1]))
    return np.exp(Z @ solution.point) if solution.converged else None


def rake_block(weights: Floats, Z: Floats, totals: Floats) -> Floats:
    """Return raked weights for each column of `weights` and `totals`; NaN where raking fails."""

    def gradient_of(columns: Ints) -> Callable[[Floats], Floats]:
        own_weights, own_totals = weights[:, columns], totals[:, columns]
        return lambda tilt: own_totals - Z.T @ (own_weights * np.exp(Z @ tilt))

    typical = invert(weighted_gram(Z, weights.mean(axis=1)))
    tilts = solve_block(gradient_of, weights.shape[1], np.zeros(Z.shape[1]), typical)
    raked = weights * np.exp(Z @ tilts.T)
    for failed in np.flatnonzero(np.isnan(tilts[:, 0])):
        factor = rake(weights[:, failed], Z, totals[:, failed])
        if factor is not None:
            raked[:, failed] = weights[:, failed] * factor
    return raked
