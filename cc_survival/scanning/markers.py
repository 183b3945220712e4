"""Read markers a block of columns at a time, from a frame or from an array on disk."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats, Ints
from cc_survival._messages import quote
from cc_survival.checks.values import misaligned_rows
from cc_survival.designs.study import Study
from cc_survival.fits.findings import Log
from cc_survival.inputs.columns import to_floats
from cc_survival.inputs.frames import (
    as_frame,
    as_list,
    column,
    has_column_names,
)

# People times markers in a task, unless that is too few markers to be worth sending.
_TASK_ELEMENTS, _TASK_LIMITS = 2**20, (32, 1024)


@dataclass(frozen=True)
class Markers:
    """Some `columns` of a table, at the `rows` that were sampled.

    `first_row` and `person` lead from those rows to the people and back.
    """

    table: Any
    columns: Ints
    names: pd.Index
    rows: Ints
    first_row: Ints
    person: Ints

    @classmethod
    def read(
        cls, markers: Any, frame: pd.DataFrame, study: Study, used: list[Any], log: Log
    ) -> "Markers":
        """Find the markers: by default, every column of `frame` that is not `used`."""
        if markers is None or (np.ndim(markers) < 2 and not isinstance(markers, pd.Series)):
            names = (
                frame.columns.difference(used, sort=False)
                if markers is None
                else pd.Index(as_list(markers))
            )
            table, columns = frame, frame.columns.get_indexer(names)
            if (columns < 0).any():
                column(frame, names[columns.argmin()], "markers")
        else:
            markers = markers.to_frame() if isinstance(markers, pd.Series) else markers
            table = as_frame(markers, "markers") if has_column_names(markers) else markers
            table = table if hasattr(table, "shape") else np.asarray(table)
            if table.shape[0] != len(frame):
                raise ValueError(
                    f"markers has {table.shape[0]} rows but the data have {len(frame)}. Give it a "
                    "row for each of theirs, in their order, with NaN for the unsampled."
                )
            log.add(misaligned_rows(getattr(markers, "index", None), frame.index, "markers", "df"))
            columns = np.arange(table.shape[1])
            names = getattr(table, "columns", pd.RangeIndex(len(columns)))
        if not len(names) or not names.is_unique:
            cause = f"names {quote(names[names.duplicated()])} twice" if len(names) else "is empty"
            raise ValueError(f"markers {cause}. List each column to scan once.")
        rows = np.arange(len(frame)) if study.in_use is None else np.flatnonzero(study.in_use)
        return cls(
            table, columns, names.rename("marker"), rows, study.people.first_row, study.person
        )

    def values(self, chosen: slice) -> Floats:
        """Return some markers as people by markers, with NaN where they were not measured."""
        if isinstance(self.table, pd.DataFrame):
            part = self.table.iloc[:, self.columns[chosen]].take(self.rows)
            if all(isinstance(own, np.dtype) and own.kind in "fiub" for own in part.dtypes):
                values = part.to_numpy(dtype=float)
            else:
                values = np.column_stack([to_floats(own) for _, own in part.items()])
        else:
            values = _dense(self.table[self.rows, chosen])
        if len(self.first_row) == len(values) and (self.person == np.arange(len(values))).all():
            return np.ascontiguousarray(values)
        by_person = values[self.first_row]
        same = (values == by_person[self.person]) | np.isnan(values) & np.isnan(by_person)[
            self.person
        ]
        if not same.all():
            raise ValueError(
                f"Marker {quote(self.names[chosen][~same.all(axis=0)], 3)} changes between a "
                "person's rows. A scan needs one value each; fit it with CaseCohortCoxFitter."
            )
        return by_person

    def of_every_row(self, position: int) -> Any:
        """Return one marker as it was given, for the unsampled too."""
        if isinstance(self.table, pd.DataFrame):
            return self.table.iloc[:, self.columns[position]].array
        return _dense(self.table[:, position : position + 1]).ravel()

    def tasks(self) -> Iterator[Floats]:
        """Yield all the markers, in parts whose size depends on the data alone."""
        size = int(np.clip(_TASK_ELEMENTS // len(self.rows), *_TASK_LIMITS)) // 16 * 16
        for start in range(0, len(self.names), size):
            yield self.values(slice(start, start + size))


def _dense(part: Any) -> Floats:
    part = part.toarray() if hasattr(part, "toarray") else part
    return np.ma.filled(part.astype(np.result_type(part.dtype, np.float32)), np.nan)
