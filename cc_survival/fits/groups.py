"""The result of a Kaplan-Meier fit: a curve for each group."""

from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Bools, Floats
from cc_survival.fits.bands import Subject
from cc_survival.fits.estimates import LOG, Estimate
from cc_survival.fits.fit import Fit
from cc_survival.fits.pooling import average, pool_estimates
from cc_survival.inputs.columns import match_labels, read_time_points
from cc_survival.inputs.frames import as_frame, in_words
from cc_survival.models.product_limit import ProductLimit
from cc_survival.models.risk_sets.observed import ObservedTime
from cc_survival.variance.uncertainty import effective_freedom


@dataclass(frozen=True)
class CurvesFit(Fit):
    """Fitted curves. A group's code is its position in `labels`; `people` label the sample."""

    model: ProductLimit
    group_cols: list[Any]
    labels: list[Any]
    timeline: Floats
    people: pd.Index | None = None
    limit_names: tuple[str, str] | None = None

    @property
    def table_times(self) -> Floats:
        """The times of the tables."""
        return self.timeline if self.analysis.timeline is None else self.analysis.timeline

    @property
    def groups(self) -> pd.Index:
        """The labels, named after the columns that they came from."""
        name = ", ".join(map(str, self.group_cols)) or None
        return pd.Index(self.labels, name=name, tupleize_cols=False)

    @property
    def codes(self) -> range:
        """The code of each group."""
        return range(len(self.labels))

    def recast(self, kind: type["CurvesFit"], **changes: Any) -> Any:
        """Return these curves as another kind of result, with some fields changed or added."""
        shared: dict[str, Any] = {own.name: getattr(self, own.name) for own in fields(CurvesFit)}
        return kind(**shared | changes)

    def of_cause(self, cause: Any = None) -> "CurvesFit":
        """Return the curves of one less a cause's incidence. With one kind of event, these are."""
        return self

    def rows_by_cause(self) -> dict[Any, Bools]:
        """Return which of the model's rows end in each cause. With one kind of event, nothing."""
        return {}

    def row_weights(self) -> pd.Series:
        """Return the weights, with a person's start-stop rows as one."""
        return pd.Series(self.person_weights, self.people, name="weight", copy=True)

    def table(self, columns: list[Floats], times: Floats) -> pd.DataFrame:
        """Label a column for each group."""
        return pd.DataFrame(np.column_stack(columns), pd.Index(times, name="timeline"), self.groups)

    def cumulative_hazards(self, times: Any = None, nelson_aalen: bool = False) -> pd.DataFrame:
        """Return minus the log of each group's survival, or its Nelson-Aalen sum."""
        points = self.table_times if times is None else read_time_points(times)
        columns = [self.model.cumulative_hazard(code, points, nelson_aalen) for code in self.codes]
        return self.table(columns, points)

    @cached_property
    def observed(self) -> ObservedTime:
        """When anybody was at risk, by group."""
        sets = self.model.risk_sets
        return ObservedTime(sets.exit, sets.entry, sets.stratum)

    def hazard(
        self, code: int, nelson_aalen: bool = False, times: Floats | None = None
    ) -> Estimate:
        """Return one group's cumulative hazard with its errors, by default at the `table_times`."""
        times = self.table_times if times is None else times
        return pool_estimates(
            [each.estimate(each.model.curve(code, times, nelson_aalen)) for each in self.completed]
        )

    def limits(self, nelson_aalen: bool = False) -> pd.DataFrame:
        """Return each group's pointwise limits of survival, or of the Nelson-Aalen estimate."""
        table: dict[str, Floats] = {}
        for code, label in enumerate(self.labels):
            hazard = self.hazard(code, nelson_aalen)
            low, high = hazard.limits(self.level(), LOG)
            if not hazard.values.any():
                high = np.full(len(high), np.inf)
            limits = (low, high) if nelson_aalen else (np.exp(-high), np.exp(-low))
            names = [f"{label}_{side}_{1 - self.level():g}" for side in ("lower", "upper")]
            table |= dict(zip(self.limit_names or names, limits, strict=True))
        return pd.DataFrame(table, pd.Index(self.table_times, name="timeline"))

    def subject(self, code: int, label: Any = None) -> Subject:
        """Return a group's curve as bands take it, by default under the group's own label."""
        label = self.labels[code] if label is None else label
        return Subject(label, self.model.time_axis(code), partial(self.model.curve, code))

    def total_by_group(self, values: Floats) -> Floats:
        """Return the sum within each group of a value for each person."""

        def totals(model: ProductLimit) -> Floats:
            first_row = np.unique(model.slot, return_index=True)[1]
            return np.bincount(model.risk_sets.stratum[first_row], values)

        return average(totals(each.model) for each in self.completed)

    @property
    def controls(self) -> Floats:
        """The people of each group who stand for others."""
        return self.total_by_group(self.sample.count * self.sample.sampled_at_random)

    def influence_table(self) -> pd.DataFrame:
        """Describe how much each curve owes to single people, where its default band ends."""
        weights, count = self.weighting.weights, self.sample.count
        rows = []
        for code in self.codes:
            end = self.subject(code).axis.supported[1]
            curves = (each.model.curve(code, np.array([end])) for each in self.completed)
            change = average(curve.adjoint(np.ones((1, 1)), len(weights)) for curve in curves)
            change *= (weights / np.sqrt(count))[:, None]
            most = int(np.abs(change).argmax())
            error = float(np.linalg.norm(change)) or np.nan
            rows.append(
                {
                    "time": end,
                    "degrees of freedom": effective_freedom(change, np.zeros((0, 1)), count)[0],
                    "most influential": most if self.people is None else self.people[most],
                    "influence / se": change[most, 0] / np.sqrt(count[most]) / error,
                }
            )
        return pd.DataFrame(rows, self.groups).assign(controls=self.controls)

    def name_estimator(self, weighted: str) -> str:
        """Return what a methods paragraph calls the estimator, which may be `weighted`."""
        return f"survival by the {weighted}product limit (Kaplan and Meier 1958)"

    def describe(self) -> list[str]:
        """Return the sentences of a methods paragraph on the model and its estimation."""
        weighted = "weighted " if self.sample.sampled_at_random.any() else ""
        groups = f", by {in_words(self.group_cols)}" if self.group_cols else ""
        return [f"We estimated {self.completed[0].name_estimator(weighted)}{groups}."]

    def chosen(self, X: Any, times: Any) -> tuple[pd.Index, Any, Any]:
        """Return the subjects' labels and groups, and the times, which may come first."""
        one_subject = isinstance(X, pd.Series) and X.index.dtype.kind == "O" == X.dtype.kind
        if isinstance(X, pd.Series) and self.group_cols:
            one_subject = all(name in X.index for name in self.group_cols)
        if times is None and not (one_subject or hasattr(X, "columns") or isinstance(X, dict)):
            X, times = None, X
        if X is None:
            return self.groups, self.codes, times
        frame, known = as_frame(X), self.labels if self.group_cols else [()]
        return frame.index, match_labels(frame, self.group_cols, known, "group_col"), times
