"""The estimates of the Kaplan-Meier fitter, in lifelines' names and shapes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from lifelines import KaplanMeierFitter

from cc_survival._arrays import Floats
from cc_survival.bands import IDENTITY, SurvivalScale, pointwise_limits
from cc_survival.fitters.base import Fit, Fitter
from cc_survival.fitters.life_tables import (
    as_lifelines_curve,
    event_table,
)
from cc_survival.inputs.columns import read_time_points
from cc_survival.models.product_limit import ProductLimit


@dataclass(frozen=True)
class CurvesFit(Fit):
    """The fitted state of the Kaplan-Meier fitter."""

    model: ProductLimit
    group_cols: list[Any]
    labels: list[Any]
    timeline: Floats


class CurveTables(Fitter):
    """Each group's curve, errors, limits, counts and percentiles."""

    @property
    def _groups(self) -> pd.Index:
        name = ", ".join(map(str, self._fitted.group_cols)) or None
        return pd.Index(self._fitted.labels, name=name, tupleize_cols=False)

    def _table(self, columns: list[Floats], times: Floats) -> pd.DataFrame:
        return pd.DataFrame(
            np.column_stack(columns), pd.Index(times, name="timeline"), self._groups
        )

    @property
    def _codes(self) -> range:
        return range(len(self._fitted.labels))

    def _hazard(self, times: Any = None, nelson_aalen: bool = False) -> pd.DataFrame:
        fit = self._fitted
        points = fit.timeline if times is None else read_time_points(times)
        columns = [fit.model.cumulative_hazard(code, points, nelson_aalen) for code in self._codes]
        return self._table(columns, points)

    def _limits(self, nelson_aalen: bool) -> pd.DataFrame:
        fit, table = self._fitted, {}
        for code, label in enumerate(fit.labels):
            curve = fit.model.curve(code, fit.timeline, nelson_aalen)
            low, high = pointwise_limits(curve, fit.uncertainty.curves, self.alpha)
            if not curve.values.any():
                high = np.full(len(high), np.inf)
            limits = (low, high) if nelson_aalen else (np.exp(-high), np.exp(-low))
            for side, values in zip(("lower", "upper"), limits, strict=True):
                table[f"{label}_{side}_{1 - self.alpha:g}"] = values
        return pd.DataFrame(table, pd.Index(fit.timeline, name="timeline"))

    @property
    def survival_function_(self) -> pd.DataFrame:
        """The product-limit estimate. A curve keeps its last value after its last follow-up."""
        return np.exp(-self._hazard())

    @property
    def cumulative_density_(self) -> pd.DataFrame:
        """One less the survival function."""
        return 1 - self.survival_function_

    @property
    def cumulative_hazard_(self) -> pd.DataFrame:
        """The Nelson-Aalen estimate."""
        return self._hazard(nelson_aalen=True)

    @property
    def standard_errors_(self) -> pd.DataFrame:
        """The design-based standard error of the survival function."""
        fit = self._fitted
        curves = (fit.model.curve(code, fit.timeline) for code in self._codes)
        errors = [fit.uncertainty.curves.errors(c, SurvivalScale()).standard_error for c in curves]
        return self._table(errors, fit.timeline)

    @property
    def confidence_interval_(self) -> pd.DataFrame:
        """Pointwise limits of the survival function, on the log-minus-log scale."""
        return self._limits(nelson_aalen=False)

    @property
    def confidence_interval_cumulative_hazard_(self) -> pd.DataFrame:
        """Pointwise limits of the Nelson-Aalen estimate, on the log scale."""
        return self._limits(nelson_aalen=True)

    @property
    def event_table(self) -> pd.DataFrame:
        """Estimates of lifelines' counts for the cohort, then the counts in the sample.

        With groups, the index is the group and the time.
        """
        fit = self._fitted
        tables = [event_table(fit.model, code) for code in self._codes]
        if not fit.group_cols:
            return tables[0]
        groups = self._groups.repeat([len(table) for table in tables])
        table = pd.concat(tables)
        return table.set_axis(pd.MultiIndex.from_arrays([groups, table.index]))

    @property
    def curves_(self) -> dict[Any, KaplanMeierFitter]:
        """Each group as a fitted lifelines object, for lifelines' helpers.

        They carry the design's variance, but lifelines' two-sample test takes groups to be
        independent; `cc_survival.statistics` does not.
        """
        fit, curves = self._fitted, {}
        for code, label in enumerate(fit.labels):
            table = event_table(fit.model, code)
            curve, source = fit.model.curve(code, table.index.to_numpy()), fit.uncertainty.curves
            curves[label] = as_lifelines_curve(
                label,
                table,
                curve.values,
                pointwise_limits(curve, source, self.alpha),
                source.errors(curve, IDENTITY).standard_error ** 2,
                self.alpha,
            )
        return curves

    @property
    def median_survival_time_(self) -> Any:
        """The median of each group, infinite if its curve stays above one half."""
        return self.percentile(0.5)

    def percentile(self, p: float) -> Any:
        """Return the first time at which survival is at most `p`.

        Parameters
        ----------
        p : float

        Returns
        -------
        Series or float
            By group, if there are groups. Infinite where the curve stays above `p`.
        """
        if not 0 <= p <= 1:
            raise ValueError(f"p must lie between 0 and 1; got {p!r}.")
        reached = self.survival_function_ <= p + 1e-12
        times = reached.idxmax().where(reached.any(), np.inf).rename(p)
        return times if self._fitted.group_cols else float(times.iloc[0])

    def survival_function_at_times(self, times: Any) -> Any:
        """Return the survival function at some times.

        Parameters
        ----------
        times : float or array

        Returns
        -------
        DataFrame or Series
            Times by groups, or a Series if there are no groups.
        """
        table = np.exp(-self._hazard(times))
        return table if self._fitted.group_cols else table.iloc[:, 0]

    def predict(self, times: Any) -> Any:
        """Return `survival_function_at_times`, with one dimension fewer for a single time.

        Parameters
        ----------
        times : float or array

        Returns
        -------
        DataFrame, Series or float
        """
        survival = self.survival_function_at_times(times)
        return survival if np.ndim(times) else survival.iloc[0]
