"""Cheaper ways to the same linearised errors: for many subjects at once, and for many rows."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from cc_survival._arrays import Floats, Ints, matrix_root
from cc_survival.models.curves import Family
from cc_survival.models.protocols import Curve
from cc_survival.variance.streams import Block, Stream, generator
from cc_survival.weights.noise import WeightNoise

# A Brownian motion that is watched at steps of this SD peaks this much higher (Siegmund 1979).
_OVERSHOOT = 0.5826
_POINTS_BY_RATIO, _POINTS_BY_DIFFERENCE = 56, 24
_COLUMNS_AT_ONCE = 8
_ELEMENTS_AT_ONCE = 2**15


class FamilyErrors:
    """The errors of every curve of a `Family`, from one set of draws of its base."""

    def __init__(self, family: Family, noise: WeightNoise, blocks: list[Block]) -> None:
        base = self._base = family.base
        assert base.influence is not None
        self._coef, self._noise, self._blocks = family.coef, noise, blocks
        self._influence = base.influence()[:, : len(family.coef)]
        moved = noise.given(*noise.by_unit(self._influence))
        self._variance, self._between = noise.variance(base), base.tangent(moved)
        self._covariance = self._influence.T @ moved

    def variance(self, x: Floats) -> Floats:
        """Return the variance of the curve of covariates `x`."""
        values = self._base.values
        added = values * (2 * self._between @ x + values * (x @ self._covariance @ x))
        return np.exp(2 * x @ self._coef) * np.maximum(self._variance + added, 0.0)

    @cached_property
    def _draws(self) -> tuple[Floats, Floats]:
        of_base, of_coef = [], []
        for block in self._blocks:
            change = self._noise.draw(block.rng(Stream.GAUSSIAN), block.size)
            of_base.append(self._base.tangent(change).T)
            of_coef.append(change.T @ self._influence)
        return np.vstack(of_base), np.vstack(of_coef)

    def draws(self, x: Floats, slope: Floats) -> Iterator[Floats]:
        """Yield draws of the error of that curve, times `slope`."""
        (of_base, of_coef), factor = self._draws, slope * np.exp(x @ self._coef)
        shift, size = (of_coef @ x)[:, None], max(_ELEMENTS_AT_ONCE // len(slope), 1)
        for start in range(0, len(shift), size):
            errors = shift[start : start + size] * self._base.values
            errors += of_base[start : start + size]
            errors *= factor
            yield errors.T


def coarse_draws(
    curve: Curve, roughness: Floats, noise: WeightNoise, seed: int, n_draws: int
) -> tuple[Ints, Floats]:
    """Return a few of a curve's positions, and draws of how far its error peaks near each.

    The draws have the exact covariance. In between, the error moves like a Brownian motion whose
    variance grows as `roughness` does, which adds a known amount to the peak.
    """
    first, last = roughness[roughness > 0].min(initial=np.inf), roughness[-1]
    levels = np.linspace(0, last, _POINTS_BY_DIFFERENCE)
    levels = np.append(levels, np.geomspace(first, last, _POINTS_BY_RATIO) if last else [])
    at = np.unique(np.minimum(roughness.searchsorted(levels), len(roughness) - 1))
    columns = []
    for own in np.array_split(at, -(-len(at) // _COLUMNS_AT_ONCE)):
        mix = np.zeros((len(roughness), len(own)))
        mix[own, np.arange(len(own))] = 1.0
        influence = curve.adjoint(mix, len(noise.unit))
        columns.append(curve.tangent(noise.given(*noise.by_unit(influence)))[at])
    covariance = np.hstack(columns)
    shocks = generator(seed, Stream.GAUSSIAN).standard_normal((len(at), n_draws))
    draws = np.abs(matrix_root((covariance + covariance.T) / 2) @ shocks)
    jumps = np.cumsum(np.diff(roughness, prepend=0.0) > 0)
    gap, n_jumps = np.diff(roughness[at]), np.maximum(np.diff(jumps[at]), 1)
    unseen = _OVERSHOOT * np.sqrt(gap) * (1 - 1 / np.sqrt(n_jumps))
    unseen = np.pad(unseen, 1, "edge") if len(unseen) else np.zeros(2)
    return at, draws + ((unseen[1:] + unseen[:-1]) / 2)[:, None]
