"""Draw the tables that the fitters compute."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from cc_survival._arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_AXES_SETTINGS = ("title", "xlabel", "ylabel", "xlim", "ylim")


def current_axes(ax: "Axes | None") -> "Axes":
    """Return the given axes, or pyplot's. Importing pyplot is slow, so it waits until here."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.gca()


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
    ax.set_yticks(height, [str(name) for name in table.index])
    ax.set(xlabel=label, ylim=(-0.5, len(table) - 0.5))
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
    cmap: Any = None,
    figsize: tuple[float, float] | None = None,
    legend: bool = True,
    **kwargs: Any,
) -> "Axes":
    """Draw each column as a line. A band has the columns estimate, lower and upper.

    The keywords are those that lifelines' and pandas' plots take; the rest style the lines.
    """
    from matplotlib import colormaps

    ax = current_axes(ax)
    of_axes = {name: kwargs.pop(name) for name in _AXES_SETTINGS if name in kwargs}
    if figsize is not None:
        ax.figure.figure.set_size_inches(figsize)
    if cmap is not None:
        ax.set_prop_cycle(color=colormaps.get_cmap(cmap)(np.linspace(0, 1, curves.shape[1])))
    for position, name in enumerate(curves.columns):
        style: dict[str, Any] = {
            "label": str(name),
            "drawstyle": "steps-post" if steps else "default",
        }
        (line,) = ax.plot(curves.index, curves.iloc[:, position], **(style | kwargs))
        if bands is not None and ci_show:
            band = bands[position]
            ax.fill_between(
                band.index,
                band.iloc[:, 1],
                band.iloc[:, 2],
                step="post" if steps else None,
                color=line.get_color(),
                alpha=ci_alpha,
                linewidth=0,
            )
    # The label names the band, if there is one, after a comma.
    ax.set(
        **(
            {"xlabel": labels[0], "ylabel": labels[1] if ci_show else labels[1].split(",")[0]}
            | of_axes
        )
    )
    if legend:
        ax.legend(title=curves.columns.name)
    return ax


def band_label(quantity: str, kind: Any, alpha: float) -> str:
    """Say on the axis what the shading is."""
    shading = "pointwise limits" if kind == "pointwise" else "simultaneous band"
    return f"{quantity}, with {100 * (1 - alpha):g}% {shading}"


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
        ax.set(title=str(name), xlabel="Time (spaced by events)", ylabel="Log hazard ratio")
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
    ax.set(xlabel=f"Log time-scale factor of {name}", ylabel="Score / standard error")
    ax.legend()
    return ax


def plot_against_turnbull(
    curves: Sequence[tuple[Any, pd.Series, pd.Series]], ax: "Axes | None"
) -> "Axes":
    """Draw each stratum's fitted curve, and in its colour the estimate that assumes no model."""
    ax = current_axes(ax)
    for label, fitted, free in curves:
        prefix = "" if label == () else f"{label}: "
        (line,) = ax.plot(fitted.index, fitted, label=f"{prefix}fitted")
        style: dict[str, Any] = {"color": line.get_color(), "linestyle": "--", "linewidth": 1}
        ax.plot(free.index, free, label=f"{prefix}Turnbull", **style)
    ax.set(xlabel="Time", ylabel="Survival in the cohort")
    ax.legend()
    return ax
