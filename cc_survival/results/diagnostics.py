"""Residuals of a Cox fit, and a test of proportional hazards that respects the design."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from cc_survival._arrays import Floats, group_sums
from cc_survival._messages import check_among, check_choice, quote
from cc_survival.fits.cox import CoxFit
from cc_survival.inputs.frames import as_frame, as_list
from cc_survival.models.cox.proportionality import TIME_TRANSFORMS, trend_score
from cc_survival.models.solvers.newton import invert
from cc_survival.results.plotting import plot_residual_trends

_RESIDUALS = ("schoenfeld", "scaled_schoenfeld", "score", "delta_beta", "martingale", "deviance")


class DiagnosticsMixin:
    """The Cox fitter's model checks."""

    _fitted: CoxFit

    def _check_training_data(self, data: Any) -> None:
        if data is not None and not self._fitted.rows.index.isin(as_frame(data).index).all():
            raise ValueError(
                "Residuals and their tests are those of the fitted rows, but this frame lacks some "
                "of them. Pass the data that were fitted, or nothing."
            )

    def compute_residuals(
        self, training_dataframe: Any = None, kind: str = "martingale"
    ) -> pd.DataFrame:
        """Return residuals of the sampled rows, measured against the weighted fit.

        Weight them by the design when you sum or smooth them.

        Parameters
        ----------
        training_dataframe : DataFrame, optional
            Accepted as in lifelines. The fit keeps what it needs.
        kind : str, default "martingale"
            ``"martingale"`` and ``"deviance"`` give that column and the design's ``weight``.
            ``"score"`` and ``"delta_beta"`` give a column for each coefficient; ``"delta_beta"``
            includes the weight, and is about what a coefficient loses if the row is left out.
            ``"schoenfeld"`` and ``"scaled_schoenfeld"`` give a row for each event, in time order.

        Returns
        -------
        DataFrame
            With the index of the data.
        """
        if isinstance(training_dataframe, str):
            training_dataframe, kind = None, training_dataframe
        check_choice("kind", kind, _RESIDUALS)
        self._check_training_data(training_dataframe)
        fit = self._fitted
        model, n_rows = fit.model, len(fit.rows.index)
        likelihood, source = model.likelihood, model.rows.source
        sets = model.rows.denominators.risk_sets
        events, schoenfeld = source[sets.event_rows], likelihood.schoenfeld(model.coef)
        if kind.endswith("schoenfeld"):
            if kind == "scaled_schoenfeld":
                schoenfeld = likelihood.event_weight.sum() * schoenfeld @ model.bread
            return pd.DataFrame(schoenfeld, fit.rows.index[events], fit.names, copy=True)
        if kind in ("score", "delta_beta"):
            from_risk = likelihood.risk_residuals(model.coef)
            if kind == "delta_beta":
                from_risk = (from_risk * likelihood.risk_weight[:, None]) @ model.bread
                schoenfeld = (schoenfeld * likelihood.event_weight[:, None]) @ model.bread
            residuals = group_sums(from_risk, source, n_rows) + group_sums(
                schoenfeld, events, n_rows
            )
            return pd.DataFrame(residuals, fit.rows.index, fit.names)
        sample = fit.sample
        sample.require_size(f"A {kind} residual")
        if fit.varies_with_time:
            raise ValueError(f"A {kind} residual needs a fit with time_varying_weights=False.")
        observed = np.bincount(events, minlength=n_rows)
        if (model.rows.risk_slot == model.rows.baseline_slot).all():
            by_piece = likelihood.expected_events(model.coef)
        else:
            baseline = model.baseline
            by_piece = baseline.relative_risk * sets.intervals.accumulate(baseline.jumps)
        expected = np.bincount(source, by_piece, n_rows)
        residuals = observed - expected
        if kind == "deviance":
            with np.errstate(divide="ignore"):
                log_part = np.where(observed, np.log(expected), 0.0)
            residuals = np.sign(residuals) * np.sqrt(np.maximum(-2 * (residuals + log_part), 0.0))
        return pd.DataFrame(
            {kind: residuals, "weight": sample.weights[fit.rows.person]}, fit.rows.index
        )

    def proportional_hazard_test(self, time_transform: str = "rank") -> pd.DataFrame:
        """Test whether each term's log hazard ratio has a trend in time.

        It is the score test of Grambsch and Therneau (1994), with the design's variance.

        Parameters
        ----------
        time_transform : {"rank", "km", "identity", "log"}, default "rank"
            The scale of the trend. Ranks and the Kaplan-Meier curve are design-weighted.

        Returns
        -------
        DataFrame
            A row for each term and one named ``GLOBAL``, with ``test_statistic``, ``df``, ``p``.
        """
        check_choice("time_transform", time_transform, TIME_TRANSFORMS)
        fit = self._fitted
        if fit.model.penalty is not None or fit.varies_with_time:
            raise ValueError(
                "The proportional-hazards test needs an unpenalised fit with time-fixed weights. "
                "Fit again with penalizer=0 and time_varying_weights=False."
            )
        score, influence = trend_score(fit.model, time_transform)
        covariance = fit.weighting.for_comparisons().noise().covariance(influence)
        tests = fit.encoding.covariates.terms | {"GLOBAL": list(range(len(score)))}
        statistic = np.array(
            [
                score[own] @ invert(covariance[np.ix_(own, own)]) @ score[own]
                for own in tests.values()
            ]
        )
        df = np.array([len(own) for own in tests.values()])
        table = {"test_statistic": statistic, "df": df, "p": chdtrc(df, statistic)}
        return pd.DataFrame(table, pd.Index(list(tests), name="term"))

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
        p_value_threshold : float, default 0.01
        columns : list of str, optional
            The terms to check. By default, all.
        time_transform : {"rank", "km", "identity", "log"}, default "rank"

        Returns
        -------
        list of matplotlib.axes.Axes
            The plots, if any. `proportional_hazard_test` returns the table.
        """
        self._check_training_data(training_df)
        table, fit = self.proportional_hazard_test(time_transform), self._fitted
        terms = fit.encoding.covariates.terms
        chosen = list(terms) if columns is None else as_list(columns)
        check_among("columns", chosen, terms)
        print(f"Test of proportional hazards (design-based; trend on the {time_transform} scale)\n")
        print(
            (table if columns is None else table.loc[chosen]).to_string(
                float_format="{:.4f}".format
            )
        )
        failing = [name for name in chosen if table.loc[name, "p"] < p_value_threshold]
        if not failing:
            print(f"\nNo term shows a trend at p < {p_value_threshold:g}.")
        elif advice:
            print(
                f"\nThe effect of {quote(failing)} changes with time, so its hazard ratio is an "
                "average over follow-up.\nMove a categorical to strata=, or split follow-up into "
                "start-stop rows with id_col= and\nlet the effect differ by period."
            )
        if not show_plots:
            return []
        sets = fit.model.rows.denominators.risk_sets
        params = pd.Series(fit.model.coef, fit.names)
        effects = self.compute_residuals(kind="scaled_schoenfeld") + params
        effects.index = sets.times[sets.event_time]
        shown = [position for name in chosen for position in terms[name]]
        weights: Floats = fit.model.likelihood.event_weight
        return plot_residual_trends(effects.iloc[:, shown], weights, params.iloc[shown])
