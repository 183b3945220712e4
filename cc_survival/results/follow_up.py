"""What lifelines' Kaplan-Meier and Aalen-Johansen fitters have in common."""

from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats
from cc_survival.fits.groups import CurvesFit
from cc_survival.results.group_curves import limits_of_risk, survival_at
from cc_survival.results.life_tables import event_tables


class FollowUpMixin:
    """The sampled rows' follow-up, and the curve of the event of interest."""

    _fitted: CurvesFit
    _fitted_with_errors: CurvesFit

    def _by_row(self, values: Floats) -> Floats:
        return values[np.argsort(self._fitted.model.slot, kind="stable")]

    @property
    def timeline(self) -> Floats:
        """The times of the tables."""
        return self._fitted.table_times.copy()

    @property
    def label(self) -> Any:
        """The name of the curve, or None if there are groups."""
        return None if self._fitted.group_cols else self._fitted.of_cause().labels[0]

    @property
    def durations(self) -> Floats:
        """Each row's duration."""
        return self._by_row(self._fitted.model.risk_sets.exit)

    @property
    def event_observed(self) -> Floats:
        """Each row's event: 0 for censoring, and otherwise 1 or its cause."""
        first = self._fitted.completed[0]
        events = first.model.risk_sets.event * 1
        for cause, has_cause in first.rows_by_cause().items():
            labels = np.array(cause, dtype=object if isinstance(cause, str) else None)
            events = np.where(has_cause, labels, events)
        return self._by_row(events)

    @property
    def entry(self) -> Floats | None:
        """Each row's time of entry, if any were given."""
        entry = self._fitted.model.risk_sets.entry
        return None if entry is None else self._by_row(entry)

    @property
    def weights(self) -> Floats:
        """Each row's weight under the design."""
        model = self._fitted.model
        return self._by_row(model.weights[model.slot])

    @property
    def event_table(self) -> pd.DataFrame:
        """Estimates of lifelines' counts for the cohort, then the counts in the sample.

        With groups, the index is the group and the time. Each competing cause has a column, such
        as ``observed_1``.
        """
        return event_tables(self._fitted)

    @property
    def confidence_interval_cumulative_density_(self) -> pd.DataFrame:
        """Pointwise limits of `cumulative_density_`."""
        return limits_of_risk(self._fitted_with_errors.of_cause())

    def cumulative_density_at_times(self, times: Any, label: Any = None) -> Any:
        """Return `cumulative_density_` at some times.

        Parameters
        ----------
        times : float or array
        label : str, optional
            The name of the Series.

        Returns
        -------
        DataFrame or Series
            Times by groups, or a Series if there are no groups.
        """
        return 1 - survival_at(self._fitted.of_cause(), times, label)

    def _beside(self, other: Any) -> tuple[pd.Series, pd.Series]:
        """Return the main curves of two fitters, at the times of both."""
        fit = self._fitted
        is_incidence = bool(fit.completed[0].rows_by_cause())
        theirs = other.cumulative_density_ if is_incidence else other.survival_function_
        if fit.group_cols or theirs.shape[1] > 1:
            table = "cumulative_density_" if is_incidence else "survival_function_"
            raise ValueError(f"This needs two single curves. Use the columns of {table}.")
        times = np.union1d(self.timeline, other.timeline)
        survival = np.exp(-fit.of_cause().cumulative_hazards(times)).iloc[:, 0]
        theirs = theirs.iloc[:, 0].reindex(times, method="ffill")
        if is_incidence:
            return 1 - survival, theirs.fillna(0.0)
        return survival, theirs.fillna(1.0)

    def subtract(self, other: Any) -> pd.DataFrame:
        """Return this curve less that of another fitter, ours or lifelines'."""
        own, theirs = self._beside(other)
        return (own - theirs).to_frame("diff")

    def divide(self, other: Any) -> pd.DataFrame:
        """Return this curve over that of another fitter, ours or lifelines'."""
        own, theirs = self._beside(other)
        return (own / theirs).to_frame("ratio")
