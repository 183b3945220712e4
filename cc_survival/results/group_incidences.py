"""The tables, bands and plots of the Aalen-Johansen fitter."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cc_survival.fits.bands import as_incidence
from cc_survival.fits.estimates import SURVIVAL, Kind
from cc_survival.fits.groups import CurvesFit
from cc_survival.results.group_curves import group_bands, group_survival, plot_groups
from cc_survival.results.printing import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class GroupIncidenceMixin:
    """Each group's incidence of one cause, which is by default the event of interest."""

    _fitted: CurvesFit

    @property
    def cumulative_density_(self) -> pd.DataFrame:
        """The cumulative incidence, as times by groups."""
        return self.predict_cumulative_incidence()

    @property
    def standard_errors_(self) -> pd.DataFrame:
        """The standard errors of `cumulative_density_`."""
        fit = self._fitted.of_cause()
        return fit.table(
            [fit.hazard(code).standard_error(SURVIVAL) for code in fit.codes], fit.table_times
        )

    @property
    def confidence_interval_(self) -> pd.DataFrame:
        """Pointwise limits of `cumulative_density_`, under lifelines' names."""
        limits = self._fitted.of_cause().limits()
        swapped = np.arange(limits.shape[1]) ^ 1
        return pd.DataFrame(1 - limits.to_numpy()[:, swapped], limits.index, limits.columns)

    @property
    def reliability_(self) -> pd.DataFrame:
        """For each group, what says whether its limits can be trusted, as for Kaplan-Meier."""
        return self._fitted.of_cause().reliability()

    def predict(self, times: Any) -> Any:
        """Return the cumulative incidence at some times.

        Parameters
        ----------
        times : float or array

        Returns
        -------
        float, Series or DataFrame
            With one time, or no groups, that dimension is dropped.
        """
        table = 1 - self._fitted.of_cause().survival_at(times)
        return table if np.ndim(times) else table.iloc[0]

    def predict_cumulative_incidence(
        self, X: Any = None, times: Any = None, *, cause: Any = None
    ) -> pd.DataFrame:
        """Return the incidence in each group, or in each subject's group.

        Parameters
        ----------
        X : DataFrame, optional
            Subjects, with the group column.
        times : array, optional
        cause : optional

        Returns
        -------
        DataFrame
            Times by groups, or by subjects.
        """
        return 1 - group_survival(self._fitted.of_cause(cause), X, times)

    def predict_survival_function(self, X: Any = None, times: Any = None) -> pd.DataFrame:
        """Return the chance of being free of every event, in the same form."""
        return group_survival(self._fitted, X, times)

    def confidence_band(
        self,
        X: Any = None,
        times: Any = None,
        *,
        span: tuple[float, float] | None = None,
        kind: Kind = "equal-precision",
        alpha: float | None = None,
        cause: Any = None,
    ) -> pd.DataFrame:
        """Return each group's incidence, with limits that hold over a whole span at once.

        Parameters
        ----------
        X, times, span, kind, alpha
            As for `CaseCohortKaplanMeierFitter.confidence_band`.
        cause : optional

        Returns
        -------
        DataFrame
            Indexed by time, with columns ``(group, "incidence" | "lower" | "upper")``.
        """
        return as_incidence(group_bands(self._fitted.of_cause(cause), X, times, span, kind, alpha))

    def plot_cumulative_incidence(
        self,
        *,
        span: tuple[float, float] | None = None,
        kind: Kind | None = "equal-precision",
        alpha: float | None = None,
        cause: Any = None,
        at_risk_counts: bool = False,
        ax: "Axes | None" = None,
        **kwargs: Any,
    ) -> "Axes":
        """Plot each group's incidence with its band.

        Parameters
        ----------
        span, kind, alpha, at_risk_counts, ax, **kwargs
            As for `CaseCohortKaplanMeierFitter.plot_survival_function`.
        cause : optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        fit, marks = self._fitted.of_cause(cause), kwargs.pop("show_censors", False)
        return plot_groups(fit, True, span, kind, alpha, at_risk_counts, marks, ax, kwargs)

    plot = plot_cumulative_density = plot_cumulative_incidence

    def print_summary(self, decimals: int = 3, style: str | None = None) -> None:
        """Print the design, and each group's incidence at the last time that all support.

        Parameters
        ----------
        decimals : int, default 3
        style : {"ascii", "html", "latex"}, optional
        """
        fit = self._fitted.of_cause()
        time = min(fit.subject(code).axis.supported[1] for code in fit.codes)
        table = self.confidence_band(times=[time], kind="pointwise").to_numpy().reshape(-1, 3)
        table = pd.DataFrame(table, fit.groups, [f"incidence by {time:g}", "lower", "upper"])
        print(
            Report.of(fit, table, [own for own in [fit.verdict()] if own]).render(decimals, style)
        )
