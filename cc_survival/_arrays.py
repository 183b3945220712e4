"""Array aliases, and the few array idioms that every layer uses."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

# The names tell the reader the element type; NumPy's stubs cannot follow it through arithmetic.
Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Bools: TypeAlias = NDArray[Any]

_SMALL = 2500
_REBUILT = ("_matrix", "_transposed", "_copies")

# A time that is asked for reaches this much further, so that 1.1 takes in an event at 51.2 - 50.1.
SAME_TIME = 1 + 1e-10


def as_rows(values: Floats, like: Floats) -> Floats:
    """Reshape `values` so that they scale the rows of `like`, be it a vector or a matrix."""
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))


def one_hot(group: Ints, n_groups: int, values: Floats | None = None) -> Any:
    """Return a matrix, sparse unless small, whose row i has ``values[i]`` or 1 at ``group[i]``."""
    n = len(group)
    data = np.ones(n) if values is None else values
    if n * n_groups < 4 * _SMALL:
        matrix = np.zeros((n, n_groups))
        matrix[np.arange(n), group] = data
        return matrix
    return sparse.csr_array((data, group, np.arange(n + 1)), shape=(n, n_groups))


class LinearMap:
    """A sparse matrix, given as runs of (row, column, value) entries."""

    def __init__(self, runs: Sequence[tuple[Ints, Ints, Floats]], shape: tuple[int, int]) -> None:
        self._rows, self._columns, self._values = map(np.concatenate, zip(*runs, strict=True))
        self._shape = shape

    @cached_property
    def _matrix(self) -> Any:
        parts: Any = self._values, (self._rows, self._columns)
        if len(self._rows) < 4 * _SMALL:  # SciPy's own conversion has a large fixed cost
            order = np.argsort(self._rows, kind="stable")
            starts = self._rows[order].searchsorted(np.arange(self._shape[0] + 1))
            parts = self._values[order], self._columns[order], starts
        return sparse.csr_array(parts, shape=self._shape)

    @cached_property
    def _transposed(self) -> Any:
        return self._matrix.T

    @cached_property
    def _copies(self) -> tuple["_Copy | None", "_Copy | None"]:
        """The matrix and its transpose as plain copies of rows, where they add nothing up."""
        rows, columns, (height, width) = self._rows, self._columns, self._shape
        if not 0 < len(rows) <= max(height, width) or not (self._values == 1).all():
            return None, None
        return _Copy.of(columns, rows, height), _Copy.of(rows, columns, width)

    def __getstate__(self) -> dict[str, Any]:
        # SciPy's layout may change between versions, and these are quickly rebuilt.
        return {name: own for name, own in vars(self).items() if name not in _REBUILT}

    def _product(self, vectors: Floats, side: int, sources: Ints, targets: Ints) -> Floats:
        if (copy := self._copies[side]) is not None:
            return copy.apply(vectors)
        if vectors.size >= _SMALL:
            return (self._transposed if side else self._matrix) @ vectors
        # Building a SciPy matrix costs more than applying a small one.
        entries = vectors.take(sources, axis=0)
        return group_sums(entries * as_rows(self._values, entries), targets, self._shape[side])

    def apply(self, vectors: Floats) -> Floats:
        """Return the matrix times a vector or matrix."""
        return self._product(vectors, 0, self._columns, self._rows)

    def apply_transposed(self, vectors: Floats) -> Floats:
        """Return the transposed matrix times a vector or matrix."""
        return self._product(vectors, 1, self._rows, self._columns)


class _Copy(NamedTuple):
    """The row that each row of a result is taken from, and the rows that are left at zero."""

    source: Ints
    empty: Ints

    @classmethod
    def of(cls, sources: Ints, targets: Ints, size: int) -> "_Copy | None":
        """Return the copy from `sources` to `targets`, or None if a target has several."""
        if len(targets) > size:
            return None
        source = np.full(size, -1)
        source[targets] = sources
        empty = (source < 0).nonzero()[0]
        return cls(source, empty) if len(empty) + len(targets) == size else None

    def apply(self, vectors: Floats) -> Floats:
        """Return the rows, as floats."""
        taken = vectors.take(self.source, axis=0).astype(float, copy=False)
        if len(self.empty):
            taken[self.empty] = 0.0
        return taken


class PatchedMatrix(NamedTuple):
    """A matrix that is stored as another's, with each column shifted and some `cells` changed."""

    base: Floats
    shift: Floats
    cells: Ints
    values: Floats

    @classmethod
    def or_whole(cls, matrix: Floats, base: Floats) -> "PatchedMatrix | Floats":
        """Return a matrix as a patch of the `base`, or as it is if that would save nothing."""
        if matrix.shape != base.shape or not matrix.size:
            return matrix
        difference = matrix - base
        shift = np.median(difference[:: 1 + len(base) // _SMALL], axis=0)
        rounding = 1e-14 * np.abs(base).max(axis=0)
        cells = np.flatnonzero(np.abs(difference - shift) > rounding)
        if 2 * len(cells) > matrix.size:
            return matrix
        return cls(base, shift, cells.astype(np.min_scalar_type(matrix.size)), matrix.take(cells))

    def whole(self) -> Floats:
        """Return the matrix."""
        matrix = np.add(self.base, self.shift, order="C")
        matrix.put(self.cells, self.values)
        return matrix


class SharableMatrix:
    """An attribute that reads as a matrix, though it may be stored as a `PatchedMatrix`."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        if instance is None:
            return self
        stored = instance.__dict__[self._name]
        return stored.whole() if isinstance(stored, PatchedMatrix) else stored

    def __set__(self, instance: object, matrix: Floats) -> None:
        instance.__dict__[self._name] = matrix


def group_sums(values: Floats, group: Ints, n_groups: int) -> Floats:
    """Sum the rows of a vector or matrix by group."""
    if values.ndim == 1:
        return np.bincount(group, values, n_groups).astype(float, copy=False)
    if 0 < len(group) == n_groups and (copy := _Copy.of(np.arange(n_groups), group, n_groups)):
        return copy.apply(values)
    if values.size < 4 * _SMALL:
        if (width := values.shape[1]) > 16:
            cells = (group[:, None] * width + np.arange(width)).ravel()
            return group_sums(values.ravel(), cells, n_groups * width).reshape(n_groups, width)
        sums = np.empty((n_groups, values.shape[1]))
        for j, column in enumerate(values.T):
            sums[:, j] = np.bincount(group, column, n_groups)
        return sums
    return one_hot(group, n_groups).T @ values


def cumulate(values: Floats) -> Floats:
    """Replace the rows of a vector or matrix by their cumulative sums."""
    # NumPy walks down one column at a time. Seen as complex numbers, it takes two at once.
    paired = values.ndim == 2 and values.shape[1] % 2 == 0 and values.strides[1] == 8
    view = values.view(complex) if paired else values
    np.add.accumulate(view, axis=0, out=view)
    return values


def running_total(increments: Floats) -> Floats:
    """Return cumulative sums down the rows, after a first row of zeros."""
    totals = np.empty((len(increments) + 1, *increments.shape[1:]))
    totals[0], totals[1:] = 0.0, increments
    return cumulate(totals)


def ratio(numerator: Floats, denominator: Floats) -> Floats:
    """Divide, giving zero where the denominator is not positive."""
    return numerator / np.where(denominator > 0, denominator, np.inf)


def weighted_gram(X: Floats, weights: Floats) -> Floats:
    """Return ``X.T @ diag(weights) @ X``, a few thousand rows at a time so as to stay in cache."""
    gram = np.zeros((X.shape[1], X.shape[1]))
    for start in range(0, len(X), _SMALL):
        rows = X[start : start + _SMALL]
        gram += rows.T @ (rows * weights[start : start + _SMALL, None])
    return gram


def matrix_root(covariance: Floats) -> Floats:
    """Return R such that R R' is the given positive semi-definite matrix."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T


def open_start(entry: Floats) -> Floats:
    """Return the times after which rows are at risk: an entry at 0 takes in events at 0."""
    return np.where(entry > 0, entry, -1.0)


def as_dense(matrix: Any) -> Floats:
    """Return a matrix that may be sparse as an array."""
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def weighted_quantiles(values: Floats, weights: Floats, shares: Any) -> Floats:
    """Return the usual interpolated quantiles of values that each occur `weights` times."""
    order = np.argsort(values, kind="stable")
    order = order[weights[order] > 0]
    reached = np.cumsum(weights[order] / min(weights[order].mean(), 1.0))
    whole, part = np.divmod((reached[-1] - 1) * np.asarray(shares), 1)
    below, above = (
        values[order[reached[:-1].searchsorted(whole + k + 1e-9, "right")]] for k in (0, 1)
    )
    return below + part * (above - below)
