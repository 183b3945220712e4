"""A test of proportional hazards that respects the design."""

from typing import Any

import numpy as np
import pandas as pd

from cc_survival._messages import check_among, check_choice, quote
from cc_survival.fits.competing import CompetingFit
from cc_survival.fits.cox import CoxFit
from cc_survival.fits.pooling import pool_jointly
from cc_survival.fits.regression import RegressionFit
from cc_survival.inputs.frames import as_list
from cc_survival.models.cox.proportionality import TIME_TRANSFORMS
from cc_survival.results.plotting import plot_residual_trends
from cc_survival.results.residuals import mean_residuals, require_fitted_rows

_OVERALL = "GLOBAL"


class ProportionalityMixin:
    """The test for a Cox model, or for each cause's."""

    _fitted: RegressionFit

    def proportional_hazard_test(self, time_transform: str = "rank") -> pd.DataFrame:
        """Test whether each term's log hazard ratio has a trend in time.

        It is the score test of Grambsch and Therneau (1994), with the design's variance. After
        imputation the scores are pooled by Rubin's rules, and it is an F test.

        Parameters
        ----------
        time_transform : {"rank", "km", "identity", "log"}, default "rank"
            The scale of the trend. Ranks and the Kaplan-Meier curve are design-weighted.

        Returns
        -------
        DataFrame
            A row for each term and one named ``GLOBAL``, with ``test_statistic``, ``df``, ``p``
            and, for an F test, the ``denominator df``. With competing events each cause has such
            rows, which test its cause-specific or its subdistribution hazard.
        """
        check_choice("time_transform", time_transform, TIME_TRANSFORMS)
        fits = self._fitted.completed
        scores = pool_jointly([fit.trend_scores(time_transform) for fit in fits])
        labels, tests = fits[0].trend_tests()
        return pd.DataFrame([scores.take(positions).test() for positions in tests], labels)

    def check_assumptions(
        self,
        training_df: Any = None,
        advice: bool = True,
        show_plots: bool = False,
        p_value_threshold: float = 0.01,
        columns: Any = None,
        time_transform: str = "rank",
    ) -> list[Any]:
        """Print the test of proportional hazards, with advice on the terms that fail it.

        Parameters
        ----------
        training_df : DataFrame, optional
            Accepted as in lifelines. The fit keeps what it needs.
        advice : bool, default True
        show_plots : bool, default False
            Plot each coefficient over time: its scaled Schoenfeld residuals and their trend.
            Fine and Gray's model has no such plots.
        p_value_threshold : float, default 0.01
        columns : list of str, optional
            The terms to check. By default, all.
        time_transform : {"rank", "km", "identity", "log"}, default "rank"

        Returns
        -------
        list of matplotlib.axes.Axes
            The plots, if any. `proportional_hazard_test` returns the table.
        """
        fit = self._fitted
        require_fitted_rows(fit, training_df)
        table = self.proportional_hazard_test(time_transform)
        terms = table.index.get_level_values("term")
        known = terms[terms != _OVERALL].unique()
        chosen = list(known) if columns is None else as_list(columns)
        check_among("columns", chosen, known)
        if columns is not None:
            table = pd.concat([table[terms == name] for name in chosen])
        print(f"Test of proportional hazards (design-based; trend on the {time_transform} scale)\n")
        print(table.to_string(float_format="{:.4f}".format))
        failing = terms_with_trends(table, p_value_threshold)
        if not failing:
            print(f"\nNo term shows a trend at p < {p_value_threshold:g}.")
        elif advice:
            print(
                f"\nThe effect of {quote(failing)} changes with time, so its hazard ratio is an "
                f"average over follow-up.\n{_advice(fit.completed[0])}"
            )
        return _plot_trends(fit, chosen) if show_plots else []


def terms_with_trends(table: pd.DataFrame, level: float) -> list[Any]:
    """Return the labels of the rows of a test's table that fail at a `level`, but the overall."""
    is_term = table.index.get_level_values("term") != _OVERALL
    return list(table.index[is_term & (table["p"] < level)])


def _is_fine_gray(fit: RegressionFit) -> bool:
    return isinstance(fit, CompetingFit) and fit.model.subdistribution


def _advice(fit: RegressionFit) -> str:
    if _is_fine_gray(fit):
        return "Move a categorical to strata=, or use model='cause-specific'."
    return (
        "Move a categorical to strata=, or split follow-up into start-stop rows with id_col= and\n"
        "let the effect differ by period."
    )


def _plot_trends(fit: RegressionFit, terms: list[Any]) -> list[Any]:
    """Plot the coefficients of some terms over time, in a figure for each cause."""
    first = fit.completed[0]
    if _is_fine_gray(first):
        raise ValueError(
            "show_plots needs residuals, which model='fine-gray' does not have. Leave it out."
        )
    if not isinstance(first, CompetingFit):
        return _plot_cox_trends(list(fit.completed), terms, "")
    by_cause = zip(*(each.parts for each in fit.completed), strict=True)
    return [
        ax
        for cause, parts in zip(first.causes, by_cause, strict=True)
        for ax in _plot_cox_trends(list(parts), terms, f"{cause}: ")
    ]


def _plot_cox_trends(fits: list[CoxFit], terms: list[Any], prefix: str) -> list[Any]:
    first = fits[0]
    shown = [
        position for name in terms for position in first.encoding.covariates.terms.get(name, [])
    ]
    if not shown:
        return []
    sets = first.model.rows.denominators.risk_sets
    names = [f"{prefix}{name}" for name in first.names]
    params = pd.Series(np.mean([fit.model.coef for fit in fits], axis=0), names)
    residuals = mean_residuals(fits, "scaled_schoenfeld").to_numpy()
    effects = pd.DataFrame(residuals, sets.times[sets.event_time], names) + params
    weights = first.model.likelihood.event_weight
    return plot_residual_trends(effects.iloc[:, shown], weights, params.iloc[shown])
