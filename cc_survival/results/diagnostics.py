"""The Cox fitter's `compute_residuals`."""

from typing import Any

import pandas as pd

from cc_survival._messages import check_choice
from cc_survival.fits.regression import RegressionFit
from cc_survival.results.residuals import mean_residuals, require_fitted_rows

_RESIDUALS = ("schoenfeld", "scaled_schoenfeld", "score", "delta_beta", "martingale", "deviance")


class DiagnosticsMixin:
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
