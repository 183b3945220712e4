"""The plots of a scan."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from cc_survival._messages import check_among, check_whole_number
from cc_survival._types import ColumnName
from cc_survival.inputs.frames import as_list
from cc_survival.results.plotting import empty_axes, plot_intervals, use_log_scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LOG_P = "\N{MINUS SIGN}log10(p)"
# The area of a point, in square points: small, since a scan may have thousands.
_POINT_SIZE = 12
# A name is written this many points to the side of its marker, and small, so that few overlap.
_NAME_OFFSET = 5
_NAME_FONT_SIZE = 8
# The quantiles of each ordered p-value between which the QQ plot is shaded: its central 95%.
_SHADED_QUANTILES = [[0.975], [0.025]]


class ScanPlotsMixin:
    """Volcano, QQ and forest plots."""

    if TYPE_CHECKING:  # `MarkerScan` supplies these

        @property
        def summary(self) -> pd.DataFrame:
            """A row for each marker."""

        @property
        def inflation_(self) -> float:
            """The inflation factor of the test statistics."""

        @property
        def _effect_label(self) -> str: ...

        @property
        def _alpha(self) -> float: ...

    def plot_volcano(
        self, *, fdr: float = 0.05, n_labels: int = 5, ax: "Axes | None" = None, **kwargs: Any
    ) -> "Axes":
        """Plot each marker's p-value against its hazard ratio.

        Parameters
        ----------
        fdr : float, default 0.05
            Markers with a q-value up to this are coloured.
        n_labels : int, default 5
            How many of those are named.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on.
        **kwargs
            Passed to matplotlib's ``scatter``.

        Returns
        -------
        matplotlib.axes.Axes
        """
        table = self.summary.dropna(subset=["coef", "p"])
        ax = empty_axes(ax)
        is_discovery = table["q"] <= fdr
        discoveries = table[is_discovery]
        layers = [
            (table[~is_discovery], "grey", f"q > {fdr:g}"),
            (discoveries, "C3", f"q \N{LESS-THAN OR EQUAL TO} {fdr:g}"),
        ]
        for markers, colour, label in layers:
            style: dict[str, Any] = {"s": _POINT_SIZE, "color": colour, "label": label} | kwargs
            ax.scatter(markers["exp(coef)"], -np.log10(markers["p"]), **style)

        for name, marker in discoveries.nsmallest(n_labels, "p").iterrows():
            # A name goes on the side towards the middle, so that it stays inside the axes.
            name_on_left = marker["coef"] > 0
            ax.annotate(
                str(name),
                xy=(marker["exp(coef)"], -np.log10(marker["p"])),
                xytext=(-_NAME_OFFSET if name_on_left else _NAME_OFFSET, 0),
                textcoords="offset points",
                parse_math=False,
                ha="right" if name_on_left else "left",
                va="center",
                fontsize=_NAME_FONT_SIZE,
            )
        ax.axvline(1, color="grey", linestyle="--", linewidth=1)
        ax.set(xlabel=self._effect_label, ylabel=_LOG_P)
        use_log_scale(ax, "x")
        ax.legend(loc="upper center")
        return ax

    def plot_qq(self, *, ax: "Axes | None" = None, **kwargs: Any) -> "Axes":
        """Plot the p-values against those expected of null markers, with the inflation factor.

        The shading holds each point with a chance of 95%, if the markers are independent.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on.
        **kwargs
            Passed to matplotlib's ``scatter``.

        Returns
        -------
        matplotlib.axes.Axes
        """
        p = np.sort(self.summary["p"].dropna())
        ax = empty_axes(ax)
        rank = np.arange(1, len(p) + 1)
        expected = -np.log10((rank - 0.5) / len(p))
        # The k-th smallest of n uniform values is Beta(k, n + 1 - k).
        lower, upper = -np.log10(stats.beta.ppf(_SHADED_QUANTILES, rank, rank[::-1]))
        ax.fill_between(expected, lower, upper, color="grey", alpha=0.2, linewidth=0)
        ax.axline((0, 0), slope=1, color="grey", linestyle="--", linewidth=1)
        label = f"inflation factor {self.inflation_:.2f}"
        style: dict[str, Any] = {"s": _POINT_SIZE, "label": label} | kwargs
        ax.scatter(expected, -np.log10(p), **style)
        ax.set(xlabel=f"Expected {_LOG_P}", ylabel=f"Observed {_LOG_P}")
        ax.legend(loc="upper left")
        return ax

    def plot_forest(
        self,
        markers: int | str | Sequence[ColumnName] = 20,
        *,
        ax: "Axes | None" = None,
        **errorbar_kwargs: Any,
    ) -> "Axes":
        """Plot some markers' hazard ratios, with their limits.

        Parameters
        ----------
        markers : int or list, default 20
            How many of those with the smallest p-values, or their names.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on.
        **errorbar_kwargs
            Passed to matplotlib's ``errorbar``.

        Returns
        -------
        matplotlib.axes.Axes
        """
        table = self.summary
        if isinstance(markers, int | np.integer):
            check_whole_number("markers", markers, 1)
            table = table.dropna(subset="coef").nsmallest(int(markers), "p")
        else:
            names = as_list(markers)
            check_among("markers", names, table.index)
            table = table.loc[names]
        ratios_and_limits = table.filter(like="exp(coef)")[::-1]  # the first is drawn at the top
        label = f"{self._effect_label} ({100 * (1 - self._alpha):g}% CI)"
        null_ratio = 1.0
        ax = plot_intervals(ratios_and_limits, null_ratio, label, empty_axes(ax), **errorbar_kwargs)
        return use_log_scale(ax, "x")
