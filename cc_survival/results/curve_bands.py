"""The predictions, bands and plots of the Kaplan-Meier fitter."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from cc_survival.fits.estimates import Kind
from cc_survival.fits.groups import CurvesFit
from cc_survival.fits.pooling import average
from cc_survival.results.group_curves import group_bands, group_survival, plot_groups
from cc_survival.results.life_tables import smoothed_hazards
from cc_survival.results.plotting import plot_curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class CurveBandsMixin:
    """Each group's curve with its band, as a table or a plot."""

    _fitted: CurvesFit
    _fitted_with_errors: CurvesFit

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
