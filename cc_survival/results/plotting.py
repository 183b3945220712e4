"""Draw the tables that the fitters compute."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from cc_survival._arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_AXES_SETTINGS = ("title", "xlabel", "ylabel", "xlim", "ylim", "xticks", "yticks")
# matplotlib leaves a label out of the legend if it starts with an underscore.
_GUARD = "\N{ZERO WIDTH SPACE}"
_FROM_DATA = "cc_survival: label is text"


def current_axes(ax: "Axes | None") -> "Axes":
    """Return the given axes, or pyplot's. Importing pyplot is slow, so it waits until here."""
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


def _as_text(label: Any) -> dict[str, Any]:
    """Return the keywords that label a line with the user's data, which are not mathtext."""
    return {"label": _GUARD * str(label).startswith("_") + str(label), "gid": _FROM_DATA}


def _add_legend(ax: "Axes", title: Any = None) -> None:
    handles, labels = ax.get_legend_handles_labels()
    legend = ax.legend(handles, labels, title=title)
    legend.get_title().set_parse_math(False)
    for handle, text in zip(handles, legend.get_texts(), strict=True):
        if getattr(handle, "get_gid", str)() == _FROM_DATA:
            text.set(text=text.get_text().removeprefix(_GUARD), parse_math=False)


def log_ticks(ax: "Axes", which: str) -> "Axes":
    """Put an axis of ratios on the log scale, with plain numbers at its ticks."""
    from matplotlib import ticker

    ax.set(**{f"{which}scale": "log"})
    axis = getattr(ax, f"{which}axis")
    low, high = axis.get_view_interval()
    steps = (1, 2, 5) if high < 300 * low else (1,)
    axis.set_major_locator(
        ticker.AutoLocator() if high < 8 * low else ticker.LogLocator(subs=steps)
    )
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())
    return ax


def plot_intervals(
    table: pd.DataFrame, null: float, label: str, ax: "Axes | None", **errorbar_kwargs: Any
) -> "Axes":
    """Draw a forest plot of a table whose columns are an estimate and its two limits."""
    ax = current_axes(ax)
    estimate, lower, upper = table.to_numpy().T
    style: dict[str, Any] = {"fmt": "s", "capsize": 3, "markerfacecolor": "white"} | errorbar_kwargs
    if "c" not in style:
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
    cmap: Any = None,
    figsize: tuple[float, float] | None = None,
    legend: bool = True,
    **kwargs: Any,
) -> "Axes":
    """Draw each column as a line. A band has the columns estimate, lower and upper.

    The keywords are those that lifelines' and pandas' plots take; the rest style the lines.
    """
    from matplotlib import colormaps
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    ax = current_axes(ax)
    of_axes = {name: kwargs.pop(name) for name in _AXES_SETTINGS if name in kwargs}
    if figsize is not None:
        ax.figure.figure.set_size_inches(figsize)
    if cmap is not None:
        ax.set_prop_cycle(color=colormaps.get_cmap(cmap)(np.linspace(0, 1, curves.shape[1])))
    if loc is not None and iloc is not None:
        raise ValueError("Give loc or iloc, not both.")
    curves = curves.loc[loc or slice(None)].iloc[iloc or slice(None)]
    step: dict[str, Any] = {"drawstyle": "steps-post" if steps else "default"}
    style, lines = step | normalize_kwargs(kwargs, Line2D), []
    for position, name in enumerate(curves.columns):
        named = {} if "label" in style else _as_text(name)
        lines += ax.plot(curves.index, curves.iloc[:, position], **(named | style))
    for line, band in zip(lines, bands if bands and ci_show else (), strict=False):
        band = band.loc[curves.index.min() : curves.index.max()]
        look: dict[str, Any] = {"color": line.get_color()}
        named = (
            _as_text(f"{str(line.get_label()).removeprefix(_GUARD)}, limits") if ci_legend else {}
        )
        if (ci_force_lines or ci_only_lines) and not ci_no_lines:
            for side, own in ((1, named), (2, {})):
                ax.plot(band.index, band.iloc[:, side], "--", linewidth=1, **step, **look, **own)
        else:
            look |= {"step": "post" if steps else None, "alpha": ci_alpha, "linewidth": 0}
            ax.fill_between(band.index, band.iloc[:, 1], band.iloc[:, 2], **look, **named)
    of_axes |= {name: "log" for name, on in (("xscale", logx), ("yscale", logy)) if on}
    if grid is not None:
        ax.grid(grid)
    # The label names the band, if there is one, after a comma.
    ax.set(
        **(
            {"xlabel": labels[0], "ylabel": labels[1] if ci_show else labels[1].split(",")[0]}
            | of_axes
        )
    )
    if legend:
        _add_legend(ax, curves.columns.name)
    return ax


def band_label(quantity: str, kind: Any, alpha: float) -> str:
    """Say on the axis what the shading is."""
    shading = "pointwise limits" if kind == "pointwise" else "simultaneous band"
    return f"{quantity}, with {100 * (1 - alpha):g}% {shading}"


def noted(table: pd.DataFrame, note: str) -> pd.DataFrame:
    """Attach what a reader must be told of a table, for its plot and the report to print."""
    table.attrs["note"] = note
    return table


def add_count_table(
    ax: "Axes", ticks: Floats, title: str, rows: Mapping[str, Sequence[str]]
) -> None:
    """Write rows of text under the time axis, one entry at each tick."""

    def write(text: str, x: float, line: int, anchor: Any, shift: float = 0, **style: Any) -> None:
        offset = (shift, -44 - 13 * line)
        ax.annotate(
            text,
            (x, 0),
            offset,
            anchor,
            "offset points",
            fontsize=8,
            annotation_clip=False,
            parse_math=False,
            **style,
        )

    write(title, 0, 0, "axes fraction", fontweight="bold")
    for line, (label, entries) in enumerate(rows.items(), start=1):
        write(label, 0, line, "axes fraction", -16, ha="right")
        for tick, entry in zip(ticks, entries, strict=True):
            write(entry, tick, line, ("data", "axes fraction"), ha="center")
    figure: Any = ax.get_figure()
    if hasattr(figure, "tight_layout") and figure.get_layout_engine() is None:
        figure.tight_layout()


def plot_residual_trends(effects: pd.DataFrame, weights: Floats, fitted: pd.Series) -> list["Axes"]:
    """Draw each column against the rank of its index, with a weighted moving average."""
    from matplotlib import pyplot

    order = np.argsort(effects.index, kind="stable")
    effects, weights = effects.iloc[order], weights[order]
    rank, grid = np.cumsum(weights) / weights.sum(), np.linspace(0, 1, 60)
    ticks = np.linspace(0, 1, 6)
    times = effects.index[np.minimum(rank.searchsorted(ticks), len(rank) - 1)]
    n_columns = min(3, effects.shape[1])
    n_rows = -(-effects.shape[1] // n_columns)
    figure = pyplot.figure(figsize=(4 * n_columns, 3 * n_rows), layout="constrained")
    axes = []
    for position, (name, values) in enumerate(effects.items(), start=1):
        ax = figure.add_subplot(n_rows, n_columns, position)
        kernels = (weights * np.exp(-0.5 * ((rank - at) / 0.12) ** 2) for at in grid)
        ax.plot(rank, values, ".", color="grey", alpha=0.35, markersize=3)
        ax.plot(grid, [np.average(values, weights=kernel) for kernel in kernels], linewidth=2)
        ax.axhline(fitted[name], color="black", linestyle="--", linewidth=1)
        ax.set_xticks(ticks, [f"{time:.4g}" for time in times])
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
    """Draw a standardised estimating function, with the strip in which it is not significant."""
    ax, critical = current_axes(ax), ndtri(1 - alpha / 2)
    ax.axhspan(-critical, critical, color="grey", alpha=0.2, linewidth=0)
    ax.axhline(0, color="grey", linewidth=1)
    ax.plot(z.index, z, marker=".", label="estimating function")
    ax.axvline(estimate, color="black", linestyle="--", linewidth=1, label="estimate")
    for i, ends in enumerate(np.clip(ranges, z.index[0], z.index[-1])):
        ax.axvspan(*ends, alpha=0.2, linewidth=0, label=None if i else "not rejected")
    ax.set_xlabel(f"Log time-scale factor of {name}", parse_math=False)
    ax.set_ylabel("Score / standard error")
    ax.legend()
    return ax


def plot_against_turnbull(
    curves: Sequence[tuple[Any, pd.Series, pd.Series]], ax: "Axes | None"
) -> "Axes":
    """Draw each stratum's fitted curve, and in its colour the estimate that assumes no model."""
    ax = current_axes(ax)
    for label, fitted, free in curves:
        prefix = "" if label == () else f"{label}: "
        (line,) = ax.plot(fitted.index, fitted, **_as_text(f"{prefix}fitted"))
        style: dict[str, Any] = {"color": line.get_color(), "linestyle": "--", "linewidth": 1}
        ax.plot(free.index, free, **_as_text(f"{prefix}Turnbull"), **style)
    ax.set(xlabel="Time", ylabel="Survival in the cohort")
    _add_legend(ax)
    return ax
