"""The outcome model's terms, at each value that a gap might take."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats, Ints
from cc_survival._types import ColumnName
from cc_survival.formulas.covariates import UNMEASURED, Covariates
from cc_survival.formulas.terms import Formula
from cc_survival.imputing.columns import IncompleteColumn
from cc_survival.imputing.features import Standardizer
from cc_survival.inputs.frames import column
from cc_survival.inputs.variables import Variable

# The terms are evaluated for about this many rows at once, which bounds the memory.
_ROWS_AT_ONCE = 100_000


class _Recipe(Protocol):
    def transform(self, frame: pd.DataFrame, remedy: str) -> Floats:
        """Return some columns of the model matrix."""


@dataclass(frozen=True)
class _Cells:
    """An indicator of each combination of some labels but the first."""

    variables: list[Variable]

    def transform(self, frame: pd.DataFrame, remedy: str) -> Floats:
        codes = [variable.read(frame, remedy).astype(np.intp) for variable in self.variables]
        sizes = [len(variable.levels or ()) for variable in self.variables]
        cell = np.ravel_multi_index(codes, sizes)
        return (cell[:, None] == np.arange(1, np.prod(sizes))).astype(float)


@dataclass(frozen=True)
class CandidateTerms:
    """The terms that use one column, at each of its candidates.

    Attributes
    ----------
    positions : ndarray of shape (n_terms,)
        Their columns in the model matrix.
    table : ndarray of shape (n_terms, n_candidates, n_patterns)
        Their values, for each pattern of the other columns that they use.
    pattern : ndarray of shape (n_rows,)
    """

    positions: Ints
    table: Floats
    pattern: Ints

    def of_rows(self, rows: Ints) -> Floats:
        """Return terms by candidates by rows. If all rows are alike, one stands for them."""
        return self.table if self.table.shape[2] == 1 else self.table[:, :, self.pattern[rows]]

    def at(self, rows: Ints, candidate: Ints) -> Floats:
        """Return rows by terms, for one candidate of each row."""
        return self.table[:, candidate, self.pattern[rows]].T


class WorkingTerms:
    """A standardised model matrix, with the user's terms and one for every other variable.

    Parameters
    ----------
    frame : DataFrame
        The sampled rows, with their gaps filled somehow. Knots and scales are learnt from it.
    weights : ndarray
        The design's weights.
    formulas : list of Formula
    cells : list of list
        Each item names columns of labels, whose combinations get a term.
    others : list
        Any of these columns that has no term to itself gets one.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        weights: Floats,
        formulas: Sequence[Formula],
        cells: Sequence[Sequence[ColumnName]],
        others: Sequence[ColumnName],
    ) -> None:
        self._columns_by_term = [term.columns for each in formulas for term in each.all_terms]
        self._columns_by_term += [list(names) for names in cells]
        in_cells = [name for names in cells for name in names]
        plain = [name for name in others if [name] not in self._columns_by_term]
        plain = [name for name in plain if name not in in_cells]
        self._columns_by_term += [[name] for name in plain]
        used = dict.fromkeys(name for names in self._columns_by_term for name in names)
        self._frame = pd.DataFrame({name: column(frame, name, "a covariate") for name in used})

        self._recipes: list[_Recipe] = [Covariates.from_columns(frame, plain)]
        self._recipes += [Covariates.learn(frame, formula, weights)[0] for formula in formulas]
        for names in cells:
            labels = [Variable.infer(frame[name], UNMEASURED, categorical=True) for name in names]
            self._recipes.append(_Cells(labels))
        matrix = self._encode(self._frame)
        self._standardize = Standardizer.of(matrix)
        self.matrix = self._standardize(matrix)

    def partners(self, name: ColumnName) -> list[ColumnName]:
        """Return the other columns that share a term with one."""
        shared = (other for names in self._columns_by_term if name in names for other in names)
        return [other for other in dict.fromkeys(shared) if other != name]

    def at_candidates(
        self,
        target: IncompleteColumn,
        sources: Mapping[ColumnName, Ints],
        positions: Ints | None = None,
    ) -> CandidateTerms:
        """Evaluate a column's terms at each candidate, for every row.

        `sources` says, for each imputed column, which row's value each row now has. The terms'
        `positions` are by default those that change with the candidate.
        """
        every_row = np.arange(len(self._frame))
        partners = {name: sources.get(name, every_row) for name in self.partners(target.name)}
        pattern = np.zeros(len(every_row), dtype=np.intp)
        for name, rows in partners.items():
            codes = pd.factorize(self._frame[name])[0][rows]
            pattern = pd.factorize(pattern * len(every_row) + codes)[0]
        _, examples = np.unique(pattern, return_index=True)

        n_blocks = -(-len(examples) * target.n_candidates // _ROWS_AT_ONCE)
        blocks = np.array_split(examples, n_blocks)
        if positions is None:
            is_changed = [
                np.ptp(self._encode_candidates(target, partners, block), axis=1).any(axis=1)
                for block in blocks
            ]
            positions = np.flatnonzero(np.any(is_changed, axis=0))
        tables = [self._encode_candidates(target, partners, block)[positions] for block in blocks]
        return CandidateTerms(positions, np.concatenate(tables, axis=2), pattern)

    def _encode_candidates(
        self, target: IncompleteColumn, partners: Mapping[ColumnName, Ints], rows: Ints
    ) -> Floats:
        """Return all the terms, by the target's candidates, by some rows."""
        repeated = np.tile(rows, target.n_candidates)
        taken = {name: repeated for name in self._frame}
        taken |= {name: sources[repeated] for name, sources in partners.items()}
        taken[target.name] = target.typical_rows.repeat(len(rows))
        frame = pd.DataFrame({name: self._frame[name].array.take(taken[name]) for name in taken})
        matrix = self._standardize(self._encode(frame))
        return matrix.T.reshape(-1, target.n_candidates, len(rows))

    def _encode(self, frame: pd.DataFrame) -> Floats:
        return np.hstack([recipe.transform(frame, UNMEASURED) for recipe in self._recipes])
