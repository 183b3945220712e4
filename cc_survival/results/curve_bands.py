"""The predictions, bands and plots of the Kaplan-Meier fitter."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cc_survival._memory import check_fits_in_memory
from cc_survival.results.bands import band_frame
from cc_survival.results.groups import CurvesFit
from cc_survival.results.inference import Kind
from cc_survival.results.life_tables import at_risk_rows, event_table, smoothed_hazards
from cc_survival.results.plotting import add_count_table, band_label, current_axes, plot_curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class CurveBandsMixin:
    """Each group's curve with its band, as a table or a plot."""

    _fitted: CurvesFit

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
        labels, codes, times = self._fitted.chosen(X, times)
        self._fitted.check_times(codes, times)
        survival = np.exp(-self._fitted.cumulative_hazards(times))
        check_fits_in_memory(len(survival), len(labels), "The prediction", "Pass fewer times=.")
        return survival.iloc[:, codes].set_axis(labels, axis=1)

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
        fit = self._fitted
        labels, codes, times = fit.chosen(X, times)
        subjects = [fit.subject(code, label) for code, label in zip(codes, labels, strict=True)]
        return band_frame(subjects, fit.uncertainty.curves, times, span, kind, fit.level(alpha))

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
        return self._plot(False, span, kind, alpha, at_risk_counts, show_censors, ax, kwargs)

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
        return self._plot(True, span, kind, alpha, at_risk_counts, show_censors, ax, kwargs)

    def _plot(
        self,
        as_risk: bool,
        span: Any,
        kind: Kind | None,
        alpha: float | None,
        at_risk_counts: bool,
        show_censors: bool,
        ax: "Axes | None",
        style: dict[str, Any],
    ) -> "Axes":
        fit, bands, label = self._fitted, None, "Cumulative risk" if as_risk else "Survival"
        subjects = [fit.subject(code) for code in fit.codes]
        marker = {"marker": "|", "linestyle": ""} | (style.pop("censor_styles", None) or {})
        moment, ax = style.pop("point_in_time", None), current_axes(ax)
        survival, first_line = np.exp(-fit.cumulative_hazards(fit.timeline)), len(ax.lines)
        curves = 1 - survival if as_risk else survival
        curves = curves.where(fit.timeline[:, None] <= [own.axis.end for own in subjects])
        if kind is not None:
            # One at a time, so that a small group does not cut short the others' bands.
            source, level = fit.uncertainty.curves, fit.level(alpha)
            bands = [band_frame([own], source, None, span, kind, level) for own in subjects]
            bands = [1 - band if as_risk else band for band in bands]
            label = band_label(label, kind, level)
        if fit.shown is not None and style.get("iloc") is None:
            style.setdefault("loc", slice(fit.shown[0], fit.shown[-1]))
        ax = plot_curves(curves, bands, ("Time", label), True, ax, **style)
        for code, line in zip(fit.codes, list(ax.lines)[first_line:], strict=False):
            drawn = pd.Series(line.get_ydata(), line.get_xdata())
            if show_censors:
                censored = event_table(fit.model, code).query("censored > 0").index
                marks = drawn[drawn.index.isin(censored)]
                ax.plot(marks.index, marks, color=line.get_color())[0].update(marker)
            if moment is not None:
                height = drawn.loc[:moment].iloc[-1:]
                ax.plot([moment] * len(height), height, "o", color=line.get_color())
        if moment is not None:
            ax.axvline(moment, color="grey", linestyle=":", linewidth=1)
        if at_risk_counts:
            ticks = np.array(
                [t for t in ax.get_xticks() if fit.timeline[0] <= t <= fit.timeline[-1]]
            )
            add_count_table(ax, ticks, "At risk", at_risk_rows(fit.model, fit.labels, ticks))
        return ax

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
        model = self._fitted.model
        hazards = smoothed_hazards(
            model.risk_sets, model.weights[model.slot], self._fitted.groups, bandwidth
        )
        return plot_curves(hazards, None, ("Time", "Smoothed hazard"), False, ax, **kwargs)
