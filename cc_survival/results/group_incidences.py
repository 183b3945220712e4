"""The tables, bands and plots of the Aalen-Johansen fitter."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cc_survival.fits.bands import as_incidence
from cc_survival.fits.estimates import SURVIVAL, Kind
from cc_survival.fits.groups import CurvesFit
from cc_survival.results.group_curves import (
    group_bands,
    group_survival,
    limits_of_risk,
    plot_groups,
    reliability_table,
    survival_at,
)
from cc_survival.results.printing import Report
from cc_survival.results.subjects import is_event_free

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class GroupIncidenceMixin:
    """Each group's incidence of one cause, which is by default the event of interest."""

    _fitted: CurvesFit
    _fitted_with_errors: CurvesFit

    @property
    def cumulative_density_(self) -> pd.DataFrame:
        """The cumulative incidence, as times by groups."""
        return self.predict_cumulative_incidence()

    @property
    def standard_errors_(self) -> pd.DataFrame:
        """The standard errors of `cumulative_density_`."""
        fit = self._fitted_with_errors.of_cause()
        return fit.table(
            [fit.hazard(code).standard_error(SURVIVAL) for code in fit.codes], fit.table_times
        )

    @property
    def variance_(self) -> Any:
        """The squares of `standard_errors_`: a Series if there are no groups, as in lifelines."""
        variance = self.standard_errors_**2
        return variance if self._fitted.group_cols else variance.iloc[:, 0].rename("variance")

    @property
    def confidence_interval_(self) -> pd.DataFrame:
        """Pointwise limits of `cumulative_density_`, under lifelines' names."""
        return limits_of_risk(self._fitted_with_errors.of_cause())

    @property
    def label_cmprisk(self) -> str:
        """The column of `event_table` that counts the event of interest."""
        first = self._fitted.completed[0]
        return f"observed_{first.causes[first.interest]}"

    @property
    def reliability_(self) -> pd.DataFrame:
        """For each group, what says whether its limits can be trusted, as for Kaplan-Meier."""
        return reliability_table(self._fitted.of_cause())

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
        table = 1 - survival_at(self._fitted.of_cause(), times)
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
        event_free: bool = False,
    ) -> pd.DataFrame:
        """Return each group's incidence, with limits that hold over a whole span at once.

        Parameters
        ----------
        X, times, span, kind, alpha
            As for `CaseCohortKaplanMeierFitter.confidence_band`.
        cause : optional
        event_free : bool, default False
            Give the band of `predict_survival_function`, in place of a cause's.

        Returns
        -------
        DataFrame
            Indexed by time, with columns ``(group, "incidence" | "lower" | "upper")``. If
            `event_free`, the first is ``"survival"``.
        """
        fit = self._fitted_with_errors
        if is_event_free(event_free, cause):
            return group_bands(fit, X, times, span, kind, alpha)
        return as_incidence(group_bands(fit.of_cause(cause), X, times, span, kind, alpha))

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
        fit, marks = self._fitted_with_errors.of_cause(cause), kwargs.pop("show_censors", False)
        return plot_groups(fit, True, span, kind, alpha, at_risk_counts, marks, ax, kwargs)

    plot = plot_cumulative_density = plot_cumulative_incidence

    def plot_survival_function(
        self,
        *,
        span: tuple[float, float] | None = None,
        kind: Kind | None = "equal-precision",
        alpha: float | None = None,
        at_risk_counts: bool = False,
        show_censors: bool = False,
        ax: "Axes | None" = None,
        **kwargs: Any,
    ) -> "Axes":
        """Plot each group's chance of being free of every event, with its band.

        Parameters
        ----------
        span, kind, alpha, at_risk_counts, show_censors, ax, **kwargs
            As for `CaseCohortKaplanMeierFitter.plot_survival_function`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        fit = self._fitted_with_errors
        return plot_groups(fit, False, span, kind, alpha, at_risk_counts, show_censors, ax, kwargs)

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
        print(Report.of(self._fitted, table).render(decimals, style))
