"""Curves and percentiles from any regression model, in lifelines' shapes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats, Ints
from cc_survival._memory import check_fits_in_memory
from cc_survival._messages import quote
from cc_survival.fitters.summary import CoefficientSummary
from cc_survival.inputs.columns import read_time_points

_CHUNK_ELEMENTS = 2**20


class Predictions(CoefficientSummary):
    """The baseline frames and the point predictions."""

    # False for a smooth baseline hazard.
    _steps = True

    def _check_times(self, times: Floats) -> None:
        """Refuse times at which the model is not defined."""

    def _encode(self, X: Any) -> tuple[pd.Index, Floats, Ints]:
        """Return the subjects' labels, covariates and strata, for a prediction of absolute risk."""
        self._fitted.weighting.sample.require_size("A survival curve")
        frame = self._subjects(X)
        return frame.index, *self._fitted.encoding(frame)

    def _start_times(self, conditional_after: Any, n_subjects: int) -> Floats | None:
        if conditional_after is None:
            return None
        after = read_time_points(np.ravel(conditional_after), "conditional_after")
        if len(after) not in (1, n_subjects) or (after < 0).any():
            raise ValueError(
                f"conditional_after must hold one non-negative time for each of the {n_subjects} "
                f"subjects; got {quote(after)}."
            )
        self._check_times(after)
        return np.broadcast_to(after, n_subjects)

    def _baseline_frame(self, name: str, of_hazard: Callable[[Floats], Floats]) -> pd.DataFrame:
        fit = self._fitted
        fit.weighting.sample.require_size("The baseline hazard")
        labels = fit.encoding.stratum_labels if fit.encoding.strata else [name]
        X = np.zeros((len(labels), len(fit.model.coef)))
        check_fits_in_memory(len(fit.timeline), len(labels), "The baseline", "Use fewer strata.")
        hazard = fit.model.cumulative_hazard(X, np.arange(len(labels)), fit.timeline[:, None])
        return pd.DataFrame(of_hazard(hazard), fit.timeline, pd.Index(labels, tupleize_cols=False))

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
        frame, encoding = self._subjects(X), self._fitted.encoding
        centered = encoding.covariates.transform(frame) - encoding.center
        return pd.Series(centered @ self._proportional_coef(), frame.index)

    def _proportional_coef(self) -> Floats:
        return self._fitted.model.coef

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
        self, X: Any, times: Any = None, conditional_after: Any = None
    ) -> pd.DataFrame:
        """Return each subject's cumulative hazard.

        Parameters
        ----------
        X : DataFrame or array
        times : array, optional
            By default, the times of the baseline frames.
        conditional_after : array, optional
            How long each subject has already survived. `times` then count from there.

        Returns
        -------
        DataFrame
            Times by subjects.
        """
        index, covariates, stratum = self._encode(X)
        fit, after = self._fitted, self._start_times(conditional_after, len(index))
        points = fit.timeline if times is None else read_time_points(times)
        if times is None and after is not None and not self._steps:
            points = points[points + after.max() <= points[-1]]
        check_fits_in_memory(
            len(points),
            len(index),
            "The prediction",
            "Pass a short list of times=, or predict for fewer subjects at a time.",
        )
        reached = points[:, None] if after is None else points[:, None] + after
        self._check_times(reached)
        hazard = fit.model.cumulative_hazard(covariates, stratum, reached)
        if after is not None:
            hazard -= fit.model.cumulative_hazard(covariates, stratum, after[None])
            np.maximum(hazard, 0.0, out=hazard)
        return pd.DataFrame(hazard, points, index, copy=False)

    def predict_survival_function(
        self, X: Any, times: Any = None, conditional_after: Any = None
    ) -> pd.DataFrame:
        """Return each subject's survival curve.

        Parameters
        ----------
        X : DataFrame or array
        times : array, optional
            By default, the times of the baseline frames.
        conditional_after : array, optional
            How long each subject has already survived. `times` then count from there.

        Returns
        -------
        DataFrame
            Times by subjects.
        """
        return np.exp(-self.predict_cumulative_hazard(X, times, conditional_after))

    def predict_percentile(self, X: Any, p: float = 0.5, conditional_after: Any = None) -> Any:
        """Return the time at which each subject's survival falls to `p`.

        Parameters
        ----------
        X : DataFrame or array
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
        index, covariates, stratum = self._encode(X)
        timeline, after = self._fitted.timeline, self._start_times(conditional_after, len(index))

        def hazard(times: Floats) -> Floats:
            return self._fitted.model.cumulative_hazard(covariates, stratum, times[None])[0]

        target = -np.log(p) + (0.0 if after is None else hazard(after))
        # Bisection needs one time for each subject, never the whole table of curves.
        low, high = np.full(len(index), -1), np.full(len(index), len(timeline) - 1)
        while (high - low > 1).any():
            middle = (low + high + 1) // 2
            reached = hazard(timeline[middle]) >= target
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        before, time = timeline[np.maximum(high - 1, 0)], timeline[high]
        for _ in range(0 if self._steps else 40):
            middle = (before + time) / 2
            reached = hazard(middle) >= target
            before, time = np.where(reached, before, middle), np.where(reached, middle, time)
        time = np.where(hazard(time) >= target, time, np.inf) - (0.0 if after is None else after)
        return pd.Series(time, index, name=p).squeeze()

    def predict_median(self, X: Any, conditional_after: Any = None) -> Any:
        """Return each subject's median survival time: `predict_percentile` at one half.

        Parameters
        ----------
        X : DataFrame or array
        conditional_after : array, optional

        Returns
        -------
        Series or float
        """
        return self.predict_percentile(X, 0.5, conditional_after)

    def predict_expectation(self, X: Any, conditional_after: Any = None) -> pd.Series:
        """Return the area under each subject's curve, up to the last follow-up.

        With a rare event this restricted mean is far below the expected lifetime.

        Parameters
        ----------
        X : DataFrame or array
        conditional_after : array, optional
            How long each subject has already survived. The result is then the time remaining.

        Returns
        -------
        Series
        """
        index, covariates, stratum = self._encode(X)
        model, edges = self._fitted.model, np.union1d(0.0, self._fitted.timeline)[:, None]
        after = self._start_times(conditional_after, len(index))
        area, size = np.empty(len(index)), max(1, _CHUNK_ELEMENTS // len(edges))
        for start in range(0, len(index), size):
            own = slice(start, start + size)
            times = edges if after is None else np.maximum(edges, after[own])
            hazard = model.cumulative_hazard(covariates[own], stratum[own], times)
            survival = np.exp(-hazard if after is None else hazard[0] - hazard)
            height = survival[:-1] if self._steps else (survival[:-1] + survival[1:]) / 2
            area[own] = (height * np.diff(times, axis=0)).sum(axis=0)
        return pd.Series(area, index)
