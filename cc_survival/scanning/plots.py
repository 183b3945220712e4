"""The plots of a scan."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from cc_survival._messages import check_among, check_whole_number
from cc_survival.inputs.frames import as_list
from cc_survival.results.plotting import empty_axes, log_ticks, plot_intervals

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LOG_P = "\N{MINUS SIGN}log10(p)"


class ScanPlotsMixin:
    """Volcano, QQ and forest plots."""

    summary: Any
    inflation_: Any
    _effect: Any
    _alpha: Any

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
        **kwargs
            Passed to matplotlib's ``scatter``.

        Returns
        -------
        matplotlib.axes.Axes
        """
        table, ax = self.summary.dropna(subset=["coef", "p"]), empty_axes(ax)
        found = table["q"] <= fdr
        for own, colour, label in (
            (table[~found], "grey", "q >"),
            (table[found], "C3", "q \N{LESS-THAN OR EQUAL TO}"),
        ):
            style: dict[str, Any] = {"s": 12, "color": colour, "label": f"{label} {fdr:g}"} | kwargs
            ax.scatter(own["exp(coef)"], -np.log10(own["p"]), **style)
        for name, row in table[found].nsmallest(n_labels, "p").iterrows():
            place, left = (row["exp(coef)"], -np.log10(row["p"])), row["coef"] > 0
            look: dict[str, Any] = {
                "ha": "right" if left else "left",
                "va": "center",
                "fontsize": 8,
            }
            ax.annotate(
                str(name),
                place,
                (-5 if left else 5, 0),
                textcoords="offset points",
                parse_math=False,
                **look,
            )
        ax.axvline(1, color="grey", linestyle="--", linewidth=1)
        ax.set(xlabel=self._effect, ylabel=_LOG_P)
        log_ticks(ax, "x")
        ax.legend(loc="upper center")
        return ax

    def plot_qq(self, *, ax: "Axes | None" = None, **kwargs: Any) -> "Axes":
        """Plot the p-values against those expected of null markers, with the inflation factor.

        The shading holds each point with a chance of 95%, if the markers are independent.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        **kwargs
            Passed to matplotlib's ``scatter``.

        Returns
        -------
        matplotlib.axes.Axes
        """
        p, ax = np.sort(self.summary["p"].dropna()), empty_axes(ax)
        rank = np.arange(1, len(p) + 1)
        expected = -np.log10((rank - 0.5) / len(p))
        low, high = -np.log10(stats.beta.ppf([[0.975], [0.025]], rank, rank[::-1]))
        ax.fill_between(expected, low, high, color="grey", alpha=0.2, linewidth=0)
        ax.axline((0, 0), slope=1, color="grey", linestyle="--", linewidth=1)
        style: dict[str, Any] = {
            "s": 12,
            "label": f"inflation factor {self.inflation_:.2f}",
        } | kwargs
        ax.scatter(expected, -np.log10(p), **style)
        ax.set(xlabel=f"Expected {_LOG_P}", ylabel=f"Observed {_LOG_P}")
        ax.legend(loc="upper left")
        return ax

    def plot_forest(
        self, markers: Any = 20, *, ax: "Axes | None" = None, **errorbar_kwargs: Any
    ) -> "Axes":
        """Plot some markers' hazard ratios, with their limits.

        Parameters
        ----------
        markers : int or list, default 20
            How many of those with the smallest p-values, or their names.
        ax : matplotlib.axes.Axes, optional
        **errorbar_kwargs
            Passed to matplotlib's ``errorbar``.

        Returns
        -------
        matplotlib.axes.Axes
        """
        table: pd.DataFrame = self.summary
        if isinstance(markers, int):
            check_whole_number("markers", markers, 1)
            table = table.dropna(subset="coef").nsmallest(markers, "p")
        else:
            check_among("markers", as_list(markers), table.index)
            table = table.loc[as_list(markers)]
        ratios = table.filter(like="exp(coef)")[::-1]
        label = f"{self._effect} ({100 * (1 - self._alpha):g}% CI)"
        return log_ticks(plot_intervals(ratios, 1.0, label, empty_axes(ax), **errorbar_kwargs), "x")
