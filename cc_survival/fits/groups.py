"""The result of a Kaplan-Meier fit: a curve for each group."""

from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Bools, Floats
from cc_survival._messages import quote
from cc_survival.fits.bands import Subject
from cc_survival.fits.estimates import LOG, Estimate
from cc_survival.fits.fit import Fit
from cc_survival.fits.unobserved import warn_if_unobserved
from cc_survival.inputs.columns import match_labels, read_time_points
from cc_survival.inputs.frames import as_frame
from cc_survival.models.product_limit import ProductLimit
from cc_survival.models.risk_sets.observed import ObservedTime
from cc_survival.variance.uncertainty import effective_freedom

_FEWEST_CONTROLS = 5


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
        return self.timeline if self.shown is None else self.shown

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

    def check_times(self, codes: Any, times: Any, start: float | None = None) -> None:
        """Warn if the user reads some groups' curves across time at which nobody was at risk."""
        if times is None:
            return
        points, group = (
            read_time_points(times)[:, None],
            np.unique(np.asarray(codes, dtype=np.intp)),
        )
        # A curve that has reached zero stays there.
        ended = np.array(
            [np.isinf(self.model.cumulative_hazard(code, points.max(axis=0))[0]) for code in group]
        )
        reached = np.where(ended, np.minimum(points, self._observed.last[group]), points)
        starts = None if start is None else np.full(len(group), start)
        warn_if_unobserved(self._observed, group, starts, reached)

    @cached_property
    def _observed(self) -> ObservedTime:
        sets = self.model.risk_sets
        return ObservedTime(sets.exit, sets.entry, sets.stratum)

    def hazard(self, code: int, nelson_aalen: bool = False) -> Estimate:
        """Return one group's cumulative hazard over the timeline, with its errors."""
        return self.estimate(self.model.curve(code, self.table_times, nelson_aalen))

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

    def survival_at(self, times: Any, label: Any = None) -> Any:
        """Return the survival at times that the user chose: a Series if there are no groups."""
        self.check_times(self.codes, times)
        table = np.exp(-self.cumulative_hazards(times))
        if self.group_cols:
            return table
        return table.iloc[:, 0] if label is None else table.iloc[:, 0].rename(label)

    def subject(self, code: int, label: Any = None) -> Subject:
        """Return a group's curve as bands take it, by default under the group's own label."""
        label = self.labels[code] if label is None else label
        return Subject(label, self.model.time_axis(code), partial(self.model.curve, code))

    @property
    def controls(self) -> Floats:
        """The people of each group who stand for others."""
        person, sample = np.unique(self.model.slot, return_index=True)[1], self.sample
        return np.bincount(self.model.risk_sets.stratum[person], sample.count * sample.by_chance)

    @property
    def doubtful(self) -> Bools:
        """The groups whose size rests on too few sampled people for normal theory."""
        fraction = self.sample.fraction[self.sample.by_chance]
        thinly_sampled = len(fraction) > 0 and np.median(fraction) < 0.5
        return (self.controls < _FEWEST_CONTROLS) & thinly_sampled

    def verdict(self) -> str | None:
        """Say in a sentence which curves' limits should not be trusted, if any."""
        if not self.doubtful.any():
            return None
        return (
            f"The limits of {quote(self.groups[self.doubtful], 3)} should not be trusted (see "
            f"reliability_), because fewer than {_FEWEST_CONTROLS} sampled controls stand for "
            "the group: merge it with another."
        )

    def reliability(self) -> pd.DataFrame:
        """Judge each curve where its default band ends."""
        rows, weights, count = [], self.weighting.weights, self.sample.count
        for code in self.codes:
            end = self.model.time_axis(code).supported[1]
            change = self.model.curve(code, np.array([end])).adjoint(np.ones((1, 1)), len(weights))
            change *= (weights / np.sqrt(count))[:, None]
            most, error = int(np.abs(change).argmax()), float(np.linalg.norm(change))
            rows.append(
                {
                    "time": end,
                    "degrees of freedom": effective_freedom(change, np.zeros((0, 1)), count)[0],
                    "most influential": most if self.people is None else self.people[most],
                    "influence / se": change[most, 0] / np.sqrt(count[most]) / error
                    if error
                    else np.nan,
                }
            )
        return pd.DataFrame(rows, self.groups).assign(
            controls=self.controls, trusted=~self.doubtful
        )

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
