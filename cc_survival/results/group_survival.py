"""The tables, bands and plots of the Kaplan-Meier fitter, in lifelines' names and shapes."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from lifelines import KaplanMeierFitter

from cc_survival.fits.estimates import LOG, SURVIVAL, Kind
from cc_survival.fits.groups import CurvesFit
from cc_survival.fits.pooling import average
from cc_survival.results.group_curves import (
    group_bands,
    group_survival,
    plot_groups,
    reliability_table,
    survival_at,
)
from cc_survival.results.life_tables import as_lifelines_curve, event_table, smoothed_hazards
from cc_survival.results.plotting import plot_curves
from cc_survival.results.printing import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class GroupSurvivalMixin:
    """Each group's survival curve, with its errors, limits, percentiles, bands and plots."""

    _fitted: CurvesFit
    _fitted_with_errors: CurvesFit

    @property
    def survival_function_(self) -> pd.DataFrame:
        """The product-limit estimate. A curve keeps its last value after its last follow-up."""
        return np.exp(-self._fitted.cumulative_hazards())

    @property
    def cumulative_density_(self) -> pd.DataFrame:
        """One less the survival function."""
        return 1 - self.survival_function_

    @property
    def cumulative_hazard_(self) -> pd.DataFrame:
        """The Nelson-Aalen estimate."""
        return self._fitted.cumulative_hazards(nelson_aalen=True)

    @property
    def standard_errors_(self) -> pd.DataFrame:
        """The design-based standard error of the survival function."""
        fit = self._fitted_with_errors
        errors = [fit.hazard(code).standard_error(SURVIVAL) for code in fit.codes]
        return fit.table(errors, fit.table_times)

    @property
    def confidence_interval_(self) -> pd.DataFrame:
        """Pointwise limits of the survival function, on the log-minus-log scale."""
        return self._fitted_with_errors.limits(nelson_aalen=False)

    @property
    def confidence_interval_cumulative_hazard_(self) -> pd.DataFrame:
        """Pointwise limits of the Nelson-Aalen estimate, on the log scale."""
        return self._fitted_with_errors.limits(nelson_aalen=True)

    @property
    def curves_(self) -> dict[Any, KaplanMeierFitter]:
        """Each group as a fitted lifelines object, for lifelines' helpers.

        They carry the design's variance, but lifelines' two-sample test takes groups to be
        independent; `cc_survival.statistics` does not.
        """
        fit, curves = self._fitted_with_errors, {}
        for code, label in enumerate(fit.labels):
            table = event_table(fit, code)
            hazard = fit.hazard(code, times=table.index.to_numpy())
            curves[label] = as_lifelines_curve(
                label,
                table,
                hazard.values,
                hazard.limits(fit.level(), LOG),
                hazard.standard_error() ** 2,
                fit.level(),
            )
        return curves

    @property
    def reliability_(self) -> pd.DataFrame:
        """For each group, what says whether its limits can be trusted.

        At the ``time`` where its default band ends: the effective ``degrees of freedom``, the
        index of the ``most influential`` person, and their ``influence / se``. Then its sampled
        ``controls``, and whether it is ``trusted``. If one is not, `fit` warns.
        """
        return reliability_table(self._fitted)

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
        reached = np.exp(-self._fitted.cumulative_hazards(self._fitted.timeline)) <= p + 1e-12
        times = reached.idxmax().where(reached.any(), np.inf).rename(p)
        return times if self._fitted.group_cols else float(times.iloc[0])

    def survival_function_at_times(self, times: Any, label: Any = None) -> Any:
        """Return the survival function at some times.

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
        return survival_at(self._fitted, times, label)

    def predict(self, times: Any, interpolate: bool = False) -> Any:
        """Return `survival_function_at_times`, with one dimension fewer for a single time.

        Parameters
        ----------
        times : float or array
        interpolate : bool, default False
            Whether to join the points of `survival_function_` by lines, not steps.

        Returns
        -------
        DataFrame, Series or float
        """
        survival = self.survival_function_at_times(times)
        if interpolate:
            table = self.survival_function_
            lines = [np.interp(survival.index, table.index, own) for own in table.to_numpy().T]
            survival = survival * 0 + np.transpose(lines).reshape(survival.shape)
        return survival if np.ndim(times) else survival.iloc[0]

    def print_summary(self, decimals: int = 2, style: str | None = None) -> None:
        """Print the design, and each group's size, events and median.

        Parameters
        ----------
        decimals : int, default 2
        style : {"ascii", "html", "latex"}, optional
        """
        fit = self._fitted
        sample = fit.sample
        table = {
            "sampled": fit.total_by_group(sample.count).round().astype(int),
            "sampled cases": fit.total_by_group(sample.count * sample.case).round().astype(int),
            "cohort (estimated)": fit.total_by_group(sample.weights),
            "median": np.ravel(self.median_survival_time_),
        }
        print(Report.of(fit, pd.DataFrame(table, fit.groups)).render(decimals, style))

    def predict_survival_function(self, X: Any = None, times: Any = None) -> pd.DataFrame:
        """Return the curve of each group, or of each subject's group.

        Parameters
        ----------
        X : DataFrame, optional
            Subjects, with the group column.
        times : array, optional

        Returns
        -------
        DataFrame
            Times by groups, or by subjects.
        """
        return group_survival(self._fitted, X, times)

    def confidence_band(
        self,
        X: Any = None,
        times: Any = None,
        *,
        span: tuple[float, float] | None = None,
        kind: Kind = "equal-precision",
        alpha: float | None = None,
    ) -> pd.DataFrame:
        """Return each group's curve, with limits that hold over a whole span at once.

        Parameters
        ----------
        X : DataFrame, optional
            Subjects, with the group column. By default the subjects are the groups.
        times, span, kind, alpha
            As for `CaseCohortCoxFitter.confidence_band`.

        Returns
        -------
        DataFrame
            Indexed by time, with columns ``(group, "survival" | "lower" | "upper")``.
        """
        return group_bands(self._fitted_with_errors, X, times, span, kind, alpha)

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
        """Plot each group's curve with its band.

        Parameters
        ----------
        span, kind, alpha
            As for `confidence_band`. ``kind=None`` draws no band.
        at_risk_counts : bool, default False
            Add a table of the people observed at risk, and of the weighted estimate for the cohort.
        show_censors : bool, default False
            Mark the sampled people's censoring times.
        ax : matplotlib.axes.Axes, optional
        **kwargs
            lifelines' ``ci_show``, ``ci_force_lines``, ``censor_styles``, ``loc``, ``title`` and
            the like, or the style of the lines.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plot_groups(
            self._fitted_with_errors,
            False,
            span,
            kind,
            alpha,
            at_risk_counts,
            show_censors,
            ax,
            kwargs,
        )

    def plot_cumulative_density(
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
        """Plot one less each group's curve. The arguments are those of `plot_survival_function`."""
        return plot_groups(
            self._fitted_with_errors,
            True,
            span,
            kind,
            alpha,
            at_risk_counts,
            show_censors,
            ax,
            kwargs,
        )

    plot = plot_survival_function

    def plot_hazard(
        self, bandwidth: float | None = None, ax: "Axes | None" = None, **kwargs: Any
    ) -> "Axes":
        """Plot each group's smoothed hazard.

        Parameters
        ----------
        bandwidth : float, optional
            The half-width of the kernel. By default, a fifth of the span of the events.
        ax : matplotlib.axes.Axes, optional
        **kwargs
            Passed to matplotlib's ``plot``.

        Returns
        -------
        matplotlib.axes.Axes
        """
        fit = self._fitted
        hazards = average(
            smoothed_hazards(model.risk_sets, model.weights[model.slot], fit.groups, bandwidth)
            for model in (each.model for each in fit.completed)
        )
        return plot_curves(hazards, None, ("Time", "Smoothed hazard"), False, ax, **kwargs)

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
