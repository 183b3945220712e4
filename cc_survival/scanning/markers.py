"""Read markers a block of columns at a time, from a frame or from an array on disk."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray
from scipy import sparse

from cc_survival._arrays import Floats, Ints
from cc_survival._messages import quote
from cc_survival._types import ColumnName, ColumnNames, Rows
from cc_survival.checks.values import misaligned_rows
from cc_survival.designs.study import Study
from cc_survival.fits.findings import Log
from cc_survival.inputs.columns import to_floats
from cc_survival.inputs.frames import as_frame, as_list, column, has_column_names

# An array that can be sliced by rows and columns. It may be memory-mapped, masked or sparse.
MarkerArray: TypeAlias = np.ndarray | sparse.sparray | sparse.spmatrix

# Rows times markers in a task: eight megabytes of floats to send to a worker.
_TASK_ELEMENTS = 2**20
# The fewest markers that are worth sending, and the most, so that a small study has several tasks.
_TASK_LIMITS = (32, 1024)
# Tasks hold a multiple of this many markers, so that their blocks have even widths.
_TASK_MULTIPLE = 16
# An error names at most this many markers, so that it stays readable.
_MARKERS_LISTED = 3


@dataclass(frozen=True)
class Markers:
    """The markers of a scan, left where the user has them until a block is needed.

    Attributes
    ----------
    table : DataFrame or array
        It has a row for each row of the data, sampled or not.
    columns : ndarray of shape (n_markers,)
        The markers' positions in the `table`.
    names : Index of shape (n_markers,)
    rows : ndarray of shape (n_sampled_rows,)
        The positions of the sampled rows in the `table`.
    first_row : ndarray of shape (n_people,)
        The position of each person's first row among the sampled rows.
    person : ndarray of shape (n_sampled_rows,)
        The person of each sampled row.
    """

    table: pd.DataFrame | MarkerArray
    columns: Ints
    names: pd.Index
    rows: Ints
    first_row: Ints
    person: Ints

    @classmethod
    def read(
        cls,
        markers: ColumnNames | Rows | None,
        frame: pd.DataFrame,
        study: Study,
        used_columns: list[ColumnName],
        log: Log,
    ) -> "Markers":
        """Find the markers: by default, every column of `frame` but the `used_columns`."""
        if _is_table(markers):
            table = _read_table(markers, frame, log)
            columns = np.arange(table.shape[1])
            names = getattr(table, "columns", pd.RangeIndex(len(columns)))
        else:
            table = frame
            names = _read_names(markers, frame, used_columns)
            columns = frame.columns.get_indexer(names)
            if (columns < 0).any():
                column(frame, names[columns.argmin()], "markers")  # to refuse the absent name

        if not len(names) or not names.is_unique:
            fault = f"names {quote(names[names.duplicated()])} twice" if len(names) else "is empty"
            raise ValueError(f"markers {fault}. List each column to scan once.")
        rows = (
            np.arange(len(frame))
            if study.sampled_rows is None
            else np.flatnonzero(study.sampled_rows)
        )
        return cls(
            table, columns, names.rename("marker"), rows, study.people.first_row, study.person
        )

    def values(self, block: slice) -> Floats:
        """Return a block of markers as people by markers, with NaN where they were not measured."""
        by_row = self._of_sampled_rows(block)
        n_rows = len(by_row)
        rows_are_people = len(self.first_row) == n_rows and (self.person == np.arange(n_rows)).all()
        if rows_are_people:
            return np.ascontiguousarray(by_row)

        by_person = by_row[self.first_row]
        both_missing = np.isnan(by_row) & np.isnan(by_person)[self.person]
        same_as_first_row = (by_row == by_person[self.person]) | both_missing
        if not same_as_first_row.all():
            changing = self.names[block][~same_as_first_row.all(axis=0)]
            raise ValueError(
                f"Marker {quote(changing, _MARKERS_LISTED)} changes between a "
                "person's rows. A scan needs one value each; fit it with CaseCohortCoxFitter."
            )
        return by_person

    def _of_sampled_rows(self, block: slice) -> Floats:
        """Return a block of markers as sampled rows by markers."""
        if not isinstance(self.table, pd.DataFrame):
            return _as_dense_floats(self.table[self.rows, block])
        frame = self.table.iloc[:, self.columns[block]].take(self.rows)
        if all(isinstance(dtype, np.dtype) and dtype.kind in "fiub" for dtype in frame.dtypes):
            return frame.to_numpy(dtype=float)
        return np.column_stack([to_floats(marker) for _, marker in frame.items()])

    def of_every_row(self, position: int) -> ExtensionArray | Floats:
        """Return one marker as it was given, for the unsampled too."""
        if isinstance(self.table, pd.DataFrame):
            return self.table.iloc[:, self.columns[position]].array
        return _as_dense_floats(self.table[:, position : position + 1]).ravel()

    def tasks(self) -> Iterator[Floats]:
        """Yield all the markers, in blocks whose size depends on the data and not on `n_jobs`."""
        size = int(np.clip(_TASK_ELEMENTS // len(self.rows), *_TASK_LIMITS))
        size -= size % _TASK_MULTIPLE
        for start in range(0, len(self.names), size):
            yield self.values(slice(start, start + size))


def _is_table(markers: Any) -> bool:
    """Tell whether whatever the user passed holds the markers' values, and not their names."""
    return np.ndim(markers) >= 2 or isinstance(markers, pd.Series)


def _read_names(names: Any, frame: pd.DataFrame, used_columns: list[ColumnName]) -> pd.Index:
    """Take whatever is not a table as names. None means every column but the `used_columns`."""
    if names is None:
        return frame.columns.difference(used_columns, sort=False)
    return pd.Index(as_list(names))


def _read_table(markers: Rows, frame: pd.DataFrame, log: Log) -> pd.DataFrame | MarkerArray:
    """Return a separate table of markers, having checked its rows against those of the `frame`."""
    if isinstance(markers, pd.Series):
        markers = markers.to_frame()
    if has_column_names(markers):
        table = as_frame(markers, "markers")
    elif hasattr(markers, "shape"):  # leave it as it is, since it may be on disk
        table = markers
    else:
        table = np.asarray(markers)
    if table.shape[0] != len(frame):
        raise ValueError(
            f"markers has {table.shape[0]} rows but the data have {len(frame)}. Give it a "
            "row for each of theirs, in their order, with NaN for the unsampled."
        )
    log.add(misaligned_rows(getattr(markers, "index", None), frame.index, "markers", "df"))
    return table


def _as_dense_floats(block: MarkerArray) -> Floats:
    """Return a plain array of floats, no wider than its values need, with NaN for masked ones."""
    dense = block.toarray() if hasattr(block, "toarray") else block
    float_type = np.result_type(dense.dtype, np.float32)
    return np.ma.filled(dense.astype(float_type), np.nan)
