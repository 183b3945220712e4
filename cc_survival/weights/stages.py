"""A stage of sampling whose chances were fitted to who was taken, or whose counts were fixed.

Either way the stage obeys equations ``sum((taken - chance) * terms) = 0``, so only the part of an
influence that the terms cannot predict is sampling noise (Robins, Rotnitzky and Zhao 1994). The
people who were passed over are estimated from those taken, so a fold of the sample needs no roster.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import logit

from cc_survival._arrays import Floats, Ints, matrix_root, one_hot, ratio, weighted_gram
from cc_survival.weights.logistic import fit_cell_odds, fit_logistic
from cc_survival.weights.noise import FEW_STRATA, Adjustment, WeightNoise

_MOST_LEVERAGE = 0.8


@dataclass(frozen=True)
class Stage:
    """How the people of a sample came through one stage.

    Attributes
    ----------
    name : {"measured", "modelled", "supplied", "nested"}
        Whether assays failed, or else where the chances of being sampled came from.
    chance : ndarray
    terms : ndarray
        People by equations, scaled so that the whole stage's information is the identity. What
        these people's information lacks of that belongs to people outside this subgroup.
    cell : ndarray, optional
        With it there is one column of `terms`, and an equation for each cell.
    """

    name: str
    chance: Floats
    terms: Floats
    cell: Ints | None = None

    @classmethod
    def within_cells(cls, name: str, chance: Floats, cell: Ints, count: Floats) -> "Stage":
        """Describe a stage that is conditioned on the number taken from each cell."""
        information = np.bincount(cell, count * (1 - chance))[cell]
        return cls(name, chance, np.sqrt(ratio(np.ones(1), information))[:, None], cell)

    @classmethod
    def regressed_on(cls, name: str, chance: Floats, Z: Floats, count: Floats) -> "Stage":
        """Describe a logistic regression on the columns of `Z`."""
        values, vectors = np.linalg.eigh(weighted_gram(Z, count * (1 - chance)))
        kept = values > 1e-10 * values[-1]
        return cls(name, chance, Z @ (vectors[:, kept] / np.sqrt(values[kept])))

    def take(self, people: Any) -> "Stage":
        """Return the stage of some of the people."""
        cell = None if self.cell is None else self.cell[people]
        return replace(self, chance=self.chance[people], terms=self.terms[people], cell=cell)

    @property
    def is_plain_loss(self) -> bool:
        """Whether each cell lost a simple random sample of its people."""
        return self.name == "measured" and self.cell is not None


class StageEquations:
    """The equations of a stage, for people who each hold `count`."""

    def __init__(self, stage: Stage, count: Floats) -> None:
        self.stage, self._count = stage, count
        self._mass = count * (1 - stage.chance)

    @cached_property
    def _information(self) -> tuple[Floats, Floats]:
        """The whole stage's, and the part of it that is not these people's. Cells give vectors."""
        terms, cell = self.stage.terms, self.stage.cell
        if cell is not None:
            own = np.bincount(cell, self._mass * terms[:, 0] ** 2)
            return np.maximum(own, 1.0), np.maximum(1 - own, 0.0)
        values, vectors = np.linalg.eigh(weighted_gram(terms, self._mass))
        whole, absent = np.maximum(values, 1.0), np.maximum(1 - values, 0.0)
        return (vectors * whole) @ vectors.T, (vectors * absent) @ vectors.T

    def noise(self, weights: Floats, person: Ints, ddof: int = 1) -> WeightNoise:
        """Return the variation that this stage adds to the `weights` of slots."""
        stage, (whole, absent) = self.stage, self._information
        terms, missed = stage.terms, 1 - stage.chance
        if stage.cell is None:
            response: Any = np.linalg.inv(whole)
            unsampled, batch = response @ matrix_root(absent), np.arange(len(whole))
            leverage = missed * np.einsum("ij,ij->i", terms @ response, terms)
        else:
            diagonal = sparse.diags_array if len(whole) > FEW_STRATA else np.diag
            response, unsampled = diagonal(1 / whole), diagonal(np.sqrt(absent) / whole)
            # Cells are numbered within strata, in fours.
            batch = np.arange(len(whole)) % 4 if stage.is_plain_loss else np.zeros(len(whole), int)
            leverage = missed * terms[:, 0] ** 2 / whole[stage.cell]
        shock = np.sqrt(missed / self._count / (1 - ddof * np.minimum(leverage, _MOST_LEVERAGE)))
        totals = self._columns(self._count * shock, slice(None), len(whole))
        loadings = self._columns(-weights * missed[person], person, len(whole))
        adjustment = Adjustment(totals, response, unsampled, loadings, batch)
        return WeightNoise(person, len(missed), weights * shock[person], adjustment)

    def _columns(self, scale: Floats, people: Any, width: int) -> Any:
        values, cell = self.stage.terms[people] * scale[:, None], self.stage.cell
        return values if cell is None else one_hot(cell[people], width, values[:, 0])

    def refit(self, taken: Floats, everyone: Floats, rng: np.random.Generator) -> Floats:
        """Return the chances when each entry holds this many taken, of this many, by replicate."""
        stage, absent = self.stage, self._information[1]
        shocks = rng.standard_normal((len(absent), taken.shape[1]))
        offset = logit(stage.chance)
        if stage.cell is None:
            pull = matrix_root(absent) @ shocks
            return fit_logistic(stage.terms, taken, everyone, offset, absent, pull)
        pull = np.sqrt(absent)[:, None] * shocks
        return fit_cell_odds(stage.cell, stage.terms, taken, everyone, offset, absent, pull)
