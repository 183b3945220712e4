"""The residuals of a Cox fit, measured against its weighted risk sets."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import group_sums
from cc_survival._messages import check_choice
from cc_survival.fits.cox import CoxFit
from cc_survival.fits.pooling import average
from cc_survival.fits.regression import RegressionFit
from cc_survival.inputs.frames import as_frame


def require_fitted_rows(fit: RegressionFit, data: Any) -> None:
    """Refuse a frame that lacks some of a fit's rows."""
    if data is not None and not fit.rows.index.isin(as_frame(data).index).all():
        raise ValueError(
            "Residuals and their tests are those of the fitted rows, but this frame lacks some "
            "of them. Pass the data that were fitted, or nothing."
        )


def mean_residuals(fits: Sequence[CoxFit], kind: str) -> pd.DataFrame:
    """Return the mean of the imputations' residuals, with the rows in the first one's order."""
    tables = [residuals_of(fit, kind) for fit in fits]
    if not kind.endswith("schoenfeld"):
        return average(tables)
    # Events are ordered within baseline strata, which may have been imputed.
    events = [
        fit.model.rows.source[fit.model.rows.denominators.risk_sets.event_rows] for fit in fits
    ]
    place = np.argsort(np.argsort(events[0]))
    return average(
        table.take(np.argsort(rows)[place]) for table, rows in zip(tables, events, strict=True)
    )


def residuals_of(fit: CoxFit, kind: str) -> pd.DataFrame:
    """Return one kind of residual of a fit to complete data."""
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
        residuals = group_sums(from_risk, source, n_rows) + group_sums(schoenfeld, events, n_rows)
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


_RESIDUALS = ("schoenfeld", "scaled_schoenfeld", "score", "delta_beta", "martingale", "deviance")


class ResidualsMixin:
    """The Cox fitter's residuals."""

    _fitted: RegressionFit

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
        fit = self._fitted
        require_fitted_rows(fit, training_dataframe)
        return mean_residuals(fit.completed, kind)
