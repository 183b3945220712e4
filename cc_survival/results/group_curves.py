"""Predictions, bands and plots of a curve for each group."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cc_survival._memory import check_fits_in_memory
from cc_survival.checks.answers import bands_without_events, check_group_times
from cc_survival.checks.reliability import doubtful_groups
from cc_survival.checks.runner import warn_of
from cc_survival.fits.bands import band_frame
from cc_survival.fits.estimates import Kind
from cc_survival.fits.groups import CurvesFit
from cc_survival.results.life_tables import at_risk_rows, event_table
from cc_survival.results.plotting import add_count_table, band_label, current_axes, plot_curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def group_survival(fit: CurvesFit, X: Any, times: Any) -> pd.DataFrame:
    """Return the curve of each group, or of each subject's group."""
    labels, codes, times = fit.chosen(X, times)
    warn_of(check_group_times(fit, codes, times))
    survival = np.exp(-fit.cumulative_hazards(times))
    check_fits_in_memory(len(survival), len(labels), "The prediction", "Pass fewer times=.")
    return survival.iloc[:, codes].set_axis(labels, axis=1)


def survival_at(fit: CurvesFit, times: Any, label: Any = None) -> Any:
    """Return the survival at times that the user chose: a Series if there are no groups."""
    warn_of(check_group_times(fit, fit.codes, times))
    table = np.exp(-fit.cumulative_hazards(times))
    if fit.group_cols:
        return table
    return table.iloc[:, 0] if label is None else table.iloc[:, 0].rename(label)


def reliability_table(fit: CurvesFit) -> pd.DataFrame:
    """Return what says whether each group's limits can be trusted."""
    return fit.influence_table().assign(trusted=~doubtful_groups(fit))


def limits_of_risk(fit: CurvesFit) -> pd.DataFrame:
    """Return pointwise limits of one less each curve, under the names of the curve's own."""
    limits = fit.limits()
    swapped = np.arange(limits.shape[1]) ^ 1
    return pd.DataFrame(1 - limits.to_numpy()[:, swapped], limits.index, limits.columns)


def group_bands(
    fit: CurvesFit, X: Any, times: Any, span: Any, kind: Kind, alpha: float | None
) -> pd.DataFrame:
    """Return the curve of each group, or of each subject's group, with its band."""
    labels, codes, times = fit.chosen(X, times)
    subjects = [fit.subject(code, label) for code, label in zip(codes, labels, strict=True)]
    band = band_frame(subjects, fit.uncertainty.curves, times, span, kind, fit.level(alpha))
    warn_of(bands_without_events(subjects))
    return band


def plot_groups(
    fit: CurvesFit,
    as_risk: bool,
    span: Any,
    kind: Kind | None,
    alpha: float | None,
    at_risk_counts: bool,
    show_censors: bool,
    ax: "Axes | None",
    style: dict[str, Any],
) -> "Axes":
    """Plot each group's curve, or one less it, with its band."""
    bands, label = None, "Cumulative risk" if as_risk else "Survival"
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
        warn_of(bands_without_events(subjects))
        bands = [1 - band if as_risk else band for band in bands]
        label = band_label(label, kind, level)
    if (timeline := fit.analysis.timeline) is not None and style.get("iloc") is None:
        style.setdefault("loc", slice(timeline[0], timeline[-1]))
    ax = plot_curves(curves, bands, ("Time", label), True, ax, **style)
    for code, line in zip(fit.codes, list(ax.lines)[first_line:], strict=False):
        drawn = pd.Series(line.get_ydata(), line.get_xdata())
        if show_censors:
            censored = event_table(fit, code).query("censored > 0").index
            marks = drawn[drawn.index.isin(censored)]
            ax.plot(marks.index, marks, color=line.get_color())[0].update(marker)
        if moment is not None:
            height = drawn.loc[:moment].iloc[-1:]
            ax.plot([moment] * len(height), height, "o", color=line.get_color())
    if moment is not None:
        ax.axvline(moment, color="grey", linestyle=":", linewidth=1)
    if at_risk_counts:
        ticks = np.array([t for t in ax.get_xticks() if fit.timeline[0] <= t <= fit.timeline[-1]])
        add_count_table(ax, ticks, "At risk", at_risk_rows(fit, ticks))
    return ax
