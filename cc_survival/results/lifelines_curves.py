"""The rest of the attributes and methods of lifelines' Kaplan-Meier fitter."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cc_survival.fits.groups import CurvesFit
from cc_survival.results.plotting import plot_curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class LifelinesCurvesMixin:
    """What code written for lifelines reads from a curve. Rows are the sampled ones."""

    _fitted: CurvesFit
    _fitted_with_errors: CurvesFit

    @property
    def confidence_interval_survival_function_(self) -> pd.DataFrame:
        """The same as `confidence_interval_`."""
        return self._fitted_with_errors.limits()

    @property
    def conditional_time_to_event_(self) -> pd.DataFrame:
        """The median time that remains to those who are event-free at each time."""
        fit, columns = self._fitted, []
        hazards = fit.cumulative_hazards(fit.timeline).to_numpy().T
        when_halved = fit.cumulative_hazards().to_numpy().T + np.log(2) - 1e-12
        for hazard, halved in zip(hazards, when_halved, strict=True):
            reached = np.append(fit.timeline, np.inf)[hazard.searchsorted(halved)]
            columns.append(np.maximum(reached - fit.table_times, 0.0))
        return fit.table(columns, fit.table_times)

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
