"""The rest of the attributes and methods of lifelines' Kaplan-Meier fitter."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats
from cc_survival.fits.groups import CurvesFit
from cc_survival.results.plotting import plot_curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class LifelinesCurvesMixin:
    """What code written for lifelines reads from a curve. Rows are the sampled ones."""

    _fitted: CurvesFit

    def _by_row(self, values: Floats) -> Floats:
        return values[np.argsort(self._fitted.model.slot, kind="stable")]

    @property
    def timeline(self) -> Floats:
        """The times of the tables."""
        return self._fitted.table_times.copy()

    @property
    def label(self) -> Any:
        """The name of the curve, or None if there are groups."""
        return None if self._fitted.group_cols else self._fitted.labels[0]

    @property
    def durations(self) -> Floats:
        """Each row's duration."""
        return self._by_row(self._fitted.model.risk_sets.exit)

    @property
    def event_observed(self) -> Floats:
        """Whether each row ends in an event, as 0 or 1."""
        return self._by_row(self._fitted.model.risk_sets.event) * 1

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
    def confidence_interval_survival_function_(self) -> pd.DataFrame:
        """The same as `confidence_interval_`."""
        return self._fitted.limits()

    @property
    def confidence_interval_cumulative_density_(self) -> pd.DataFrame:
        """Pointwise limits of `cumulative_density_`."""
        limits = self._fitted.limits()
        return (1 - limits.iloc[:, np.arange(limits.shape[1]) ^ 1]).set_axis(limits.columns, axis=1)

    @property
    def conditional_time_to_event_(self) -> pd.DataFrame:
        """The median time that remains to those who are event-free at each time."""
        fit, columns = self._fitted, []
        for code in fit.codes:
            hazard = fit.model.cumulative_hazard(code, fit.timeline)
            halved = fit.model.cumulative_hazard(code, fit.table_times) + np.log(2) - 1e-12
            reached = np.append(fit.timeline, np.inf)[hazard.searchsorted(halved)]
            columns.append(np.maximum(reached - fit.table_times, 0.0))
        return fit.table(columns, fit.table_times)

    def cumulative_density_at_times(self, times: Any, label: Any = None) -> Any:
        """Return one less `survival_function_at_times`, which takes the same arguments."""
        return 1 - self._fitted.survival_at(times, label)

    def _beside(self, other: Any) -> tuple[pd.Series, pd.Series]:
        if self._fitted.group_cols or other.survival_function_.shape[1] > 1:
            raise ValueError("This needs two single curves. Use the columns of survival_function_.")
        times = np.union1d(self.timeline, other.timeline)
        own = np.exp(-self._fitted.cumulative_hazards(times)).iloc[:, 0]
        theirs = other.survival_function_.iloc[:, 0].reindex(times, method="ffill").fillna(1.0)
        return own, theirs

    def subtract(self, other: Any) -> pd.DataFrame:
        """Return this curve less that of another fitter, ours or lifelines'."""
        own, theirs = self._beside(other)
        return (own - theirs).to_frame("diff")

    def divide(self, other: Any) -> pd.DataFrame:
        """Return this curve over that of another fitter, ours or lifelines'."""
        own, theirs = self._beside(other)
        return (own / theirs).to_frame("ratio")

    def plot_loglogs(self, ax: "Axes | None" = None, **kwargs: Any) -> "Axes":
        """Plot log(-log(survival)) against log time. Proportional hazards make the curves parallel.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        **kwargs
            As for `plot_survival_function`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        fit = self._fitted
        hazard = fit.cumulative_hazards(fit.timeline[fit.timeline > 0])
        followed = hazard.index.to_numpy()[:, None] <= [
            fit.subject(own).axis.end for own in fit.codes
        ]
        curves = np.log(hazard.where((hazard > 0) & np.isfinite(hazard) & followed))
        labels = "Time (log scale)", "log(-log(survival))"
        kwargs.setdefault("logx", True)
        return plot_curves(curves, None, labels, True, ax, **kwargs)
