"""The result of a Kaplan-Meier fit: a curve for each group."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats
from cc_survival.inputs.columns import match_labels, read_time_points
from cc_survival.inputs.frames import as_frame
from cc_survival.models.product_limit import ProductLimit
from cc_survival.results.bands import Subject
from cc_survival.results.fit import Fit
from cc_survival.results.inference import Estimate


@dataclass(frozen=True)
class CurvesFit(Fit):
    """Fitted curves. A group's code is its position in `labels`."""

    model: ProductLimit
    group_cols: list[Any]
    labels: list[Any]
    timeline: Floats

    @property
    def groups(self) -> pd.Index:
        """The labels, named after the columns that they came from."""
        name = ", ".join(map(str, self.group_cols)) or None
        return pd.Index(self.labels, name=name, tupleize_cols=False)

    @property
    def codes(self) -> range:
        """The code of each group."""
        return range(len(self.labels))

    def table(self, columns: list[Floats], times: Floats) -> pd.DataFrame:
        """Label a column for each group."""
        return pd.DataFrame(np.column_stack(columns), pd.Index(times, name="timeline"), self.groups)

    def cumulative_hazards(self, times: Any = None, nelson_aalen: bool = False) -> pd.DataFrame:
        """Return minus the log of each group's survival, or its Nelson-Aalen sum."""
        points = self.timeline if times is None else read_time_points(times)
        columns = [self.model.cumulative_hazard(code, points, nelson_aalen) for code in self.codes]
        return self.table(columns, points)

    def hazard(self, code: int, nelson_aalen: bool = False) -> Estimate:
        """Return one group's cumulative hazard over the timeline, with its errors."""
        return self.estimate(self.model.curve(code, self.timeline, nelson_aalen))

    def subject(self, code: int, label: Any = None) -> Subject:
        """Return a group's curve as bands take it, by default under the group's own label."""
        label = self.labels[code] if label is None else label
        return Subject(label, self.model.time_axis(code), partial(self.model.curve, code))

    def chosen(self, X: Any, times: Any) -> tuple[pd.Index, Any, Any]:
        """Return the subjects' labels and groups, and the times, which may come first."""
        if (
            X is not None
            and not hasattr(X, "columns")
            and not isinstance(X, dict)
            and times is None
        ):
            X, times = None, X
        if X is None:
            return self.groups, self.codes, times
        frame, known = as_frame(X), self.labels if self.group_cols else [()]
        return frame.index, match_labels(frame, self.group_cols, known, "group_col"), times
