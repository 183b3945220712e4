"""Curves and percentiles from any regression model, in lifelines' shapes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats
from cc_survival._memory import check_fits_in_memory
from cc_survival.checks.answers import check_conditioning
from cc_survival.checks.runner import warn_of
from cc_survival.fits.regression import RegressionFit
from cc_survival.results.subjects import cumulative_hazards

_CHUNK_ELEMENTS = 2**20


class PredictionMixin:
    """The baseline frames and the point predictions."""

    _fitted: RegressionFit

    def predict(self, X: Any) -> Floats:
        """Return a risk score for each subject, higher for earlier failure.

        Parameters
        ----------
        X : DataFrame or array

        Returns
        -------
        ndarray of shape (n_subjects,)
            For the proportional-hazards fitters, the log partial hazard.
        """
        fit = self._fitted
        return fit.risk_score(*fit.encode_for_ranks(fit.subject_frame(X)))

    def _baseline_frame(self, name: str, of_hazard: Callable[[Floats], Floats]) -> pd.DataFrame:
        fit = self._fitted
        fit.require_baseline("The baseline hazard")
        labels = fit.encoding.stratum_labels if fit.encoding.strata else [name]
        X = np.zeros((len(labels), len(fit.model.coef)))
        times = fit.table_times
        check_fits_in_memory(len(times), len(labels), "The baseline", "Use fewer strata.")
        hazard = fit.model.cumulative_hazard(X, np.arange(len(labels)), times[:, None])
        return pd.DataFrame(of_hazard(hazard), times, pd.Index(labels, tupleize_cols=False))

    @property
    def baseline_cumulative_hazard_(self) -> pd.DataFrame:
        """The cumulative hazard at the design-weighted mean of the covariates, by stratum."""
        return self._baseline_frame("baseline cumulative hazard", lambda hazard: hazard)

    @property
    def baseline_hazard_(self) -> pd.DataFrame:
        """The increase of `baseline_cumulative_hazard_` at each time."""
        return self._baseline_frame("baseline hazard", partial(np.diff, axis=0, prepend=0.0))

    @property
    def baseline_survival_(self) -> pd.DataFrame:
        """The survival curve at the design-weighted mean of the covariates, by stratum."""
        return self._baseline_frame("baseline survival", lambda hazard: np.exp(-hazard))

    def predict_log_partial_hazard(self, X: Any) -> pd.Series:
        """Return the log hazard ratio of each subject against the covariates' mean.

        Parameters
        ----------
        X : DataFrame or array

        Returns
        -------
        Series
        """
        fit = self._fitted
        frame, own = fit.subject_frame(X), fit.proportional
        encoded = fit.encoding.covariates.transform_with_gaps(frame, fit.rows.weights)
        centered = encoded - fit.encoding.center
        return pd.Series(centered[:, own] @ fit.model.coef[own], frame.index)

    def predict_partial_hazard(self, X: Any) -> pd.Series:
        """Return the hazard ratio of each subject against the covariates' mean.

        Parameters
        ----------
        X : DataFrame or array

        Returns
        -------
        Series
        """
        return np.exp(self.predict_log_partial_hazard(X))

    def predict_cumulative_hazard(
        self, X: Any = None, times: Any = None, conditional_after: Any = None
    ) -> pd.DataFrame:
        """Return each subject's cumulative hazard.

        Parameters
        ----------
        X : DataFrame or array
            The subjects. A fit with no covariates needs none.
        times : array, optional
            By default, the times of the baseline frames.
        conditional_after : array, optional
            How long each subject has already survived. `times` then count from there. With
            the default times, a curve is NaN past its follow-up.

        Returns
        -------
        DataFrame
            Times by subjects.
        """
        return cumulative_hazards(self._fitted, X, times, conditional_after)

    def predict_survival_function(
        self, X: Any = None, times: Any = None, conditional_after: Any = None
    ) -> pd.DataFrame:
        """Return each subject's survival curve.

        Parameters
        ----------
        X : DataFrame or array
            The subjects. A fit with no covariates needs none.
        times : array, optional
            By default, the times of the baseline frames.
        conditional_after : array, optional
            How long each subject has already survived. `times` then count from there. With
            the default times, a curve is NaN past its follow-up.

        Returns
        -------
        DataFrame
            Times by subjects.
        """
        return np.exp(-self.predict_cumulative_hazard(X, times, conditional_after))

    def predict_percentile(
        self, X: Any = None, p: float = 0.5, conditional_after: Any = None
    ) -> Any:
        """Return the time at which each subject's survival falls to `p`.

        Parameters
        ----------
        X : DataFrame or array
            The subjects. A fit with no covariates needs none.
        p : float, default 0.5
        conditional_after : array, optional
            How long each subject has already survived. The result is then the time remaining.

        Returns
        -------
        Series or float
            Infinite where the curve stays above `p`. A float for one subject, as in lifelines.
        """
        if not 0 < p < 1:
            raise ValueError(f"p must lie between 0 and 1; got {p!r}.")
        fit = self._fitted
        index, covariates, stratum = fit.encode(X)
        timeline, after = fit.timeline, fit.start_times(conditional_after, len(index))

        def hazard(times: Floats) -> Floats:
            return fit.model.cumulative_hazard(covariates, stratum, times[None])[0]

        target = -np.log(p) + (0.0 if after is None else hazard(after))
        # Bisection needs one time for each subject, never the whole table of curves.
        low, high = np.full(len(index), -1), np.full(len(index), len(timeline) - 1)
        while (high - low > 1).any():
            middle = (low + high + 1) // 2
            reached = hazard(timeline[middle]) >= target
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        before, time = timeline[np.maximum(high - 1, 0)], timeline[high]
        for _ in range(0 if fit.has_steps else 40):
            middle = (before + time) / 2
            reached = hazard(middle) >= target
            before, time = np.where(reached, before, middle), np.where(reached, middle, time)
        found = hazard(time) >= target
        warn_of(check_conditioning(fit, covariates, stratum, after))
        time = np.where(found, time, np.inf) - (0.0 if after is None else after)
        return pd.Series(time, index, name=p).squeeze()

    def predict_median(self, X: Any = None, conditional_after: Any = None) -> Any:
        """Return each subject's median survival time: `predict_percentile` at one half.

        Parameters
        ----------
        X : DataFrame or array
            The subjects. A fit with no covariates needs none.
        conditional_after : array, optional

        Returns
        -------
        Series or float
        """
        return self.predict_percentile(X, 0.5, conditional_after)

    def predict_expectation(self, X: Any = None, conditional_after: Any = None) -> pd.Series:
        """Return the area under each subject's curve, up to the last follow-up.

        With a rare event this restricted mean is far below the expected lifetime.

        Parameters
        ----------
        X : DataFrame or array
            The subjects. A fit with no covariates needs none.
        conditional_after : array, optional
            How long each subject has already survived. The result is then the time remaining.

        Returns
        -------
        Series
        """
        fit = self._fitted
        index, covariates, stratum = fit.encode(X)
        model, edges = fit.model, np.union1d(0.0, fit.timeline)[:, None]
        after = fit.start_times(conditional_after, len(index))
        warn_of(check_conditioning(fit, covariates, stratum, after))
        area, size = np.empty(len(index)), max(1, _CHUNK_ELEMENTS // len(edges))
        for start in range(0, len(index), size):
            own = slice(start, start + size)
            times = edges if after is None else np.maximum(edges, after[own])
            hazard = model.cumulative_hazard(covariates[own], stratum[own], times)
            survival = np.exp(-hazard if after is None else hazard[0] - hazard)
            height = survival[:-1] if fit.has_steps else (survival[:-1] + survival[1:]) / 2
            area[own] = (height * np.diff(times, axis=0)).sum(axis=0)
        return pd.Series(area, index)
