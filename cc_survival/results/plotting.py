"""Draw the tables that the fitters compute.

matplotlib is slow to import, so each function imports what it needs when it is called.
"""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from cc_survival._arrays import Floats
from cc_survival._types import Label
from cc_survival.fits.estimates import Kind

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap

# A p-value below this is written on a plot as "< 0.001", since three decimals cannot show it.
SMALLEST_P_PRINTED = 0.001

# These keywords of a plot set its axes. Any others style its lines.
_AXES_SETTINGS = ("title", "xlabel", "ylabel", "xlim", "ylim", "xticks", "yticks")
# matplotlib leaves a label out of the legend if it starts with an underscore. This hides that.
_INVISIBLE_PREFIX = "\N{ZERO WIDTH SPACE}"
# An artist with this id has a label from the user's data, which is not to be read as mathtext.
_PLAIN_TEXT_ID = "cc_survival: label is text"

# A log axis that spans less than this ratio would have too few ticks at 1, 2 and 5.
_WIDEST_WITH_EVEN_TICKS = 8
# One that spans more than this would have too many, so it has them at the powers of ten.
_WIDEST_WITH_1_2_5_TICKS = 300

# The table of counts, in points: it starts below the axis's label, with its names to the left.
_TABLE_DROP = 44
_TABLE_LINE_HEIGHT = 13
_TABLE_NAME_GAP = 16

# The trend of residuals has a Gaussian kernel, whose SD is this share of the weighted events.
_TREND_BANDWIDTH = 0.12
# It has enough points to look smooth, and few enough ticks for their times to be legible.
_N_TREND_POINTS = 60
_N_TREND_TICKS = 6
# Three panels of 4 by 3 inches fill the width of a screen.
_MOST_PANELS_ACROSS = 3
_PANEL_WIDTH = 4
_PANEL_HEIGHT = 3


def current_axes(ax: "Axes | None") -> "Axes":
    """Return the given axes, or else pyplot's current ones."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.gca()


def empty_axes(ax: "Axes | None") -> "Axes":
    """Return the given axes, or some with nothing on them, for a plot that overlays no other."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    if pyplot.get_fignums() and not pyplot.gca().has_data():
        return pyplot.gca()
    return pyplot.figure(layout="constrained").add_subplot()


def _plain_label(label: Label) -> dict[str, Any]:
    """Return the keywords that label a line with the user's data, exactly as they are written."""
    text = str(label)
    if text.startswith("_"):
        text = _INVISIBLE_PREFIX + text
    return {"label": text, "gid": _PLAIN_TEXT_ID}


def _add_legend(ax: "Axes", title: str | None = None) -> None:
    """Add a legend, in which the labels from `_plain_label` are not read as mathtext."""
    handles, labels = ax.get_legend_handles_labels()
    legend = ax.legend(handles, labels, title=title)
    legend.get_title().set_parse_math(False)
    for handle, text in zip(handles, legend.get_texts(), strict=True):
        # A container, such as a set of error bars, has no id.
        if hasattr(handle, "get_gid") and handle.get_gid() == _PLAIN_TEXT_ID:
            text.set(text=text.get_text().removeprefix(_INVISIBLE_PREFIX), parse_math=False)


def use_log_scale(ax: "Axes", which: str) -> "Axes":
    """Put the ``"x"`` or ``"y"`` axis on the log scale, with plain numbers at its ticks."""
    from matplotlib import ticker

    ax.set(**{f"{which}scale": "log"})
    axis = getattr(ax, f"{which}axis")
    low, high = axis.get_view_interval()
    if high < _WIDEST_WITH_EVEN_TICKS * low:
        axis.set_major_locator(ticker.AutoLocator())
    elif high < _WIDEST_WITH_1_2_5_TICKS * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1,)))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())
    return ax


def plot_intervals(
    table: pd.DataFrame, null: float, label: str, ax: "Axes | None", **errorbar_kwargs: Any
) -> "Axes":
    """Draw a forest plot of a table whose columns are an estimate and its two limits.

    The first row is at the bottom. A line marks the `null` value, and the `label` names the axis.
    """
    ax = current_axes(ax)
    estimate, lower, upper = table.to_numpy().T
    style: dict[str, Any] = {"fmt": "s", "capsize": 3, "markerfacecolor": "white"} | errorbar_kwargs
    if "c" not in style:  # matplotlib's short name for the colour
        style.setdefault("color", "black")
    height = np.arange(len(table))
    ax.errorbar(estimate, height, xerr=np.abs([estimate - lower, upper - estimate]), **style)
    ax.axvline(null, color="grey", linestyle="--", linewidth=1)
    ax.set_yticks(height, [str(name) for name in table.index], parse_math=False)
    ax.set_xlabel(label, parse_math=False)
    ax.set(ylim=(-0.5, len(table) - 0.5))
    return ax


def plot_curves(
    curves: pd.DataFrame,
    bands: Sequence[pd.DataFrame] | None,
    labels: tuple[str, str],
    steps: bool,
    ax: "Axes | None",
    *,
    ci_show: bool = True,
    ci_alpha: float = 0.22,
    ci_legend: bool = False,
    ci_force_lines: bool = False,
    ci_only_lines: bool = False,
    ci_no_lines: bool = False,
    loc: slice | None = None,
    iloc: slice | None = None,
    logx: bool = False,
    logy: bool = False,
    grid: bool | None = None,
    cmap: "str | Colormap | None" = None,
    figsize: tuple[float, float] | None = None,
    legend: bool = True,
    **kwargs: Any,
) -> "Axes":
    """Draw each column of a table as a line, with its band.

    Parameters
    ----------
    curves : DataFrame
        Times, or other values of x, by curves.
    bands : sequence of DataFrame, optional
        One for each curve. Its columns are an estimate and two limits.
    labels : (str, str)
        Those of the x and y axes. The second names any band after a comma, as `band_label` does.
    steps : bool
        Whether the curves are step functions.
    ax : matplotlib.axes.Axes, optional
        By default, the current axes.
    ci_show, ci_alpha, ci_legend, ci_force_lines, ci_only_lines, ci_no_lines, loc, iloc
        As in lifelines' plots.
    logx, logy, grid, cmap, figsize, legend
        As in pandas' plots.
    **kwargs
        Settings of the axes, such as ``title``, or the style of the lines.
    """
    from matplotlib import colormaps
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    ax = current_axes(ax)
    axes_settings = {name: kwargs.pop(name) for name in _AXES_SETTINGS if name in kwargs}
    if figsize is not None:
        ax.figure.figure.set_size_inches(figsize)
    if cmap is not None:
        ax.set_prop_cycle(color=colormaps.get_cmap(cmap)(np.linspace(0, 1, curves.shape[1])))
    if loc is not None and iloc is not None:
        raise ValueError("Give loc or iloc, not both.")
    curves = curves.loc[loc or slice(None)].iloc[iloc or slice(None)]

    drawstyle = "steps-post" if steps else "default"
    line_style: dict[str, Any] = {"drawstyle": drawstyle} | normalize_kwargs(kwargs, Line2D)
    lines = []
    for position, name in enumerate(curves.columns):
        curve_label = {} if "label" in line_style else _plain_label(name)
        lines += ax.plot(curves.index, curves.iloc[:, position], **(curve_label | line_style))

    if bands and ci_show:
        limits_as_lines = (ci_force_lines or ci_only_lines) and not ci_no_lines
        for line, whole_band in zip(lines, bands, strict=False):
            band = whole_band.loc[curves.index.min() : curves.index.max()]
            lower = band.iloc[:, 1]
            upper = band.iloc[:, 2]
            curve_name = str(line.get_label()).removeprefix(_INVISIBLE_PREFIX)
            limits_label = _plain_label(f"{curve_name}, limits") if ci_legend else {}
            band_style: dict[str, Any] = {"color": line.get_color()}
            if limits_as_lines:
                band_style |= {"drawstyle": drawstyle, "linewidth": 1}
                ax.plot(band.index, lower, "--", **band_style, **limits_label)
                ax.plot(band.index, upper, "--", **band_style)
            else:
                band_style |= {"step": "post" if steps else None, "alpha": ci_alpha, "linewidth": 0}
                ax.fill_between(band.index, lower, upper, **band_style, **limits_label)

    if logx:
        axes_settings["xscale"] = "log"
    if logy:
        axes_settings["yscale"] = "log"
    if grid is not None:
        ax.grid(grid)
    x_label, y_label = labels
    if not ci_show:
        y_label = y_label.split(",")[0]
    ax.set(**({"xlabel": x_label, "ylabel": y_label} | axes_settings))
    if legend:
        _add_legend(ax, curves.columns.name)
    return ax


def band_label(quantity: str, kind: Kind, alpha: float) -> str:
    """Say on the axis what the shading is."""
    shading = "pointwise limits" if kind == "pointwise" else "simultaneous band"
    return f"{quantity}, with {100 * (1 - alpha):g}% {shading}"


def with_note(table: pd.DataFrame, note: str) -> pd.DataFrame:
    """Attach what a reader must be told of a table, for its plot and the report to print."""
    table.attrs["note"] = note
    return table


def add_count_table(
    ax: "Axes", ticks: Floats, title: str, rows: Mapping[str, Sequence[str]]
) -> None:
    """Write rows of text under the time axis, one entry at each tick."""
    from matplotlib.figure import Figure

    def write(
        text: str,
        x: float,
        line: int,
        coordinates: str | tuple[str, str],
        x_offset: float = 0,
        **style: Any,
    ) -> None:
        ax.annotate(
            text,
            xy=(x, 0),
            xytext=(x_offset, -_TABLE_DROP - _TABLE_LINE_HEIGHT * line),
            xycoords=coordinates,
            textcoords="offset points",
            fontsize=8,
            annotation_clip=False,
            parse_math=False,
            **style,
        )

    write(title, 0, 0, "axes fraction", fontweight="bold")
    for line, (label, entries) in enumerate(rows.items(), start=1):
        write(label, 0, line, "axes fraction", x_offset=-_TABLE_NAME_GAP, ha="right")
        for tick, entry in zip(ticks, entries, strict=True):
            write(entry, tick, line, ("data", "axes fraction"), ha="center")
    # Make room for the table, unless this is a subfigure or the user has chosen a layout.
    figure = ax.get_figure()
    if isinstance(figure, Figure) and figure.get_layout_engine() is None:
        figure.tight_layout()


def plot_residual_trends(effects: pd.DataFrame, weights: Floats, fitted: pd.Series) -> list["Axes"]:
    """Draw a panel for each coefficient, with a weighted moving average of its value over time.

    Parameters
    ----------
    effects : DataFrame
        Event times by coefficients: the log hazard ratio that each event suggests.
    weights : ndarray
        Each event's weight. The x axis is the weighted share of the events so far.
    fitted : Series
        The coefficients, each drawn as a level line.
    """
    from matplotlib import pyplot

    order = np.argsort(effects.index, kind="stable")
    effects = effects.iloc[order]
    weights = weights[order]
    rank = np.cumsum(weights) / weights.sum()
    grid = np.linspace(0, 1, _N_TREND_POINTS)
    ticks = np.linspace(0, 1, _N_TREND_TICKS)
    tick_times = effects.index[np.minimum(rank.searchsorted(ticks), len(rank) - 1)]

    n_columns = min(_MOST_PANELS_ACROSS, effects.shape[1])
    n_rows = math.ceil(effects.shape[1] / n_columns)
    figure_size = (_PANEL_WIDTH * n_columns, _PANEL_HEIGHT * n_rows)
    figure = pyplot.figure(figsize=figure_size, layout="constrained")
    axes = []
    for position, (name, values) in enumerate(effects.items(), start=1):
        kernels = (weights * np.exp(-0.5 * ((rank - at) / _TREND_BANDWIDTH) ** 2) for at in grid)
        trend = [np.average(values, weights=kernel) for kernel in kernels]
        ax = figure.add_subplot(n_rows, n_columns, position)
        ax.plot(rank, values, ".", color="grey", alpha=0.35, markersize=3)
        ax.plot(grid, trend, linewidth=2)
        ax.axhline(fitted[name], color="black", linestyle="--", linewidth=1)
        ax.set_xticks(ticks, [f"{time:.4g}" for time in tick_times])
        ax.set_title(str(name), parse_math=False)
        ax.set(xlabel="Time (spaced by events)", ylabel="Log hazard ratio")
        axes.append(ax)
    return axes


def plot_profile(
    z: pd.Series,
    estimate: float,
    ranges: Sequence[tuple[float, float]],
    alpha: float,
    name: str,
    ax: "Axes | None",
) -> "Axes":
    """Draw a standardised estimating function, with the strip in which it is not significant.

    `z` is indexed by the log time-scale factor of the covariate `name`. The `ranges` are the
    factors that a test at the level `alpha` does not reject.
    """
    ax = current_axes(ax)
    critical = ndtri(1 - alpha / 2)
    ax.axhspan(-critical, critical, color="grey", alpha=0.2, linewidth=0)
    ax.axhline(0, color="grey", linewidth=1)
    ax.plot(z.index, z, marker=".", label="estimating function")
    ax.axvline(estimate, color="black", linestyle="--", linewidth=1, label="estimate")
    for position, (start, end) in enumerate(np.clip(ranges, z.index[0], z.index[-1])):
        label = "not rejected" if position == 0 else None  # once in the legend
        ax.axvspan(start, end, alpha=0.2, linewidth=0, label=label)
    ax.set_xlabel(f"Log time-scale factor of {name}", parse_math=False)
    ax.set_ylabel("Score / standard error")
    ax.legend()
    return ax


def plot_against_turnbull(
    curves: Sequence[tuple[Label, pd.Series, pd.Series]], ax: "Axes | None"
) -> "Axes":
    """Draw each baseline stratum's fitted curve, and in its colour Turnbull's estimate.

    Each of the `curves` is a label and those two. With no baseline strata, the label is ``()``.
    """
    ax = current_axes(ax)
    for label, fitted, turnbull in curves:
        prefix = "" if label == () else f"{label}: "
        (line,) = ax.plot(fitted.index, fitted, **_plain_label(f"{prefix}fitted"))
        style: dict[str, Any] = {"color": line.get_color(), "linestyle": "--", "linewidth": 1}
        ax.plot(turnbull.index, turnbull, **_plain_label(f"{prefix}Turnbull"), **style)
    ax.set(xlabel="Time", ylabel="Survival in the cohort")
    _add_legend(ax)
    return ax
