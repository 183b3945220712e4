"""Curves, percentiles and bands from any regression model, in lifelines' shapes."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats, Ints
from cc_survival._memory import check_fits_in_memory
from cc_survival._messages import check_choice, quote
from cc_survival.bands import (
    Kind,
    Subject,
    SurvivalScale,
    band_frame,
    check_followed,
    pointwise_limits,
)
from cc_survival.fitters.summary import CoefficientSummary
from cc_survival.inputs.columns import read_time_points
from cc_survival.inputs.frames import as_list
from cc_survival.plotting import band_label, plot_curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CHUNK_ELEMENTS = 2**20


class RegressionFitter(CoefficientSummary):
    """The base class of the regression fitters: everything but their `fit`."""

    # False for a smooth baseline hazard.
    _steps = True

    def _check_times(self, times: Floats) -> None:
        """Refuse times at which the model is not defined."""

    def _axis_key(self, x: Floats, stratum: int) -> Any:
        """Return what the subjects that share a time axis have in common."""
        return stratum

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

    def _band_subjects(self, X: Any, after: float | None = None) -> list[Subject]:
        index, covariates, strata = self._encode(X)
        model, axes, subjects = self._fitted.model, {}, []
        for label, x, stratum in zip(index, covariates, strata, strict=True):
            key = self._axis_key(x, stratum)
            if key not in axes:
                axes[key] = model.time_axis(x, stratum)
            subjects.append(
                Subject(label, axes[key], partial(model.curve, x, stratum, after=after))
            )
        return subjects

    def confidence_band(
        self,
        X: Any,
        times: Any = None,
        *,
        span: tuple[float, float] | None = None,
        kind: Kind = "equal-precision",
        alpha: float | None = None,
    ) -> pd.DataFrame:
        """Return each subject's survival curve, with limits that hold over a whole span at once.

        Parameters
        ----------
        X : DataFrame or array
        times : array, optional
            Where to report the band. By default, at every step within the span.
        span : (float, float), optional
            By default the range of `times`, or else the range that the data support.
        kind : {"equal-precision", "equal-width", "pointwise"} or callable
            A function of time gives a band whose width is proportional to it. Pointwise limits
            hold at each time, but not at all times together.
        alpha : float, optional
            By default, the fitter's.

        Returns
        -------
        DataFrame
            Indexed by time, with columns ``(subject, "survival" | "lower" | "upper")``.
        """
        subjects, source = self._band_subjects(X), self._fitted.uncertainty.curves
        band = band_frame(subjects, source, times, span, kind, self._level(alpha))
        self._check_times(band.index.to_numpy())
        return band

    def predict_absolute_risk(
        self, X: Any, start: float, end: float, *, alpha: float | None = None
    ) -> pd.DataFrame:
        """Return the chance of the event in ``(start, end]``, given none by `start`.

        Competing events count as censoring, so this is the risk in their absence.

        Parameters
        ----------
        X : DataFrame or array
        start, end : float
        alpha : float, optional
            By default, the fitter's.

        Returns
        -------
        DataFrame
            A row for each subject, with ``risk``, ``se``, ``lower`` and ``upper``.
        """
        first, last = read_time_points([start, end], "start and end")
        if not 0 <= first < last:
            raise ValueError(f"The times must satisfy 0 <= start < end; got {start!r} and {end!r}.")
        subjects, source = self._band_subjects(X, first), self._fitted.uncertainty.curves
        check_followed(subjects, last, "The period")
        self._check_times(np.array([first, last]))
        rows = []
        for subject in subjects:
            curve = subject.curve_at(np.array([last]))
            if curve.values[0] == 0:
                raise ValueError(
                    f"No events inform the risk of {subject.label!r} between {first:g} and "
                    f"{last:g}, so it has no standard error. Choose a longer period."
                )
            error = source.errors(curve, SurvivalScale()).standard_error
            hazards = np.concatenate(
                [curve.values, *pointwise_limits(curve, source, self._level(alpha))]
            )
            risk, lower, upper = -np.expm1(-hazards)
            rows.append((risk, error[0], lower, upper))
        return pd.DataFrame(rows, self._subjects(X).index, ["risk", "se", "lower", "upper"])

    def plot_survival_function(
        self,
        X: Any,
        *,
        span: tuple[float, float] | None = None,
        kind: Kind | None = "equal-precision",
        alpha: float | None = None,
        ax: "Axes | None" = None,
        **kwargs: Any,
    ) -> "Axes":
        """Plot each subject's survival curve with its band. The index of `X` gives the legend.

        Parameters
        ----------
        X : DataFrame or array
        span, kind, alpha
            As for `confidence_band`. ``kind=None`` draws no band.
        ax : matplotlib.axes.Axes, optional
        **kwargs
            Passed to matplotlib's ``plot``.

        Returns
        -------
        matplotlib.axes.Axes
        """
        band, label, times = None, "Survival", np.union1d(0.0, self._fitted.timeline)
        if kind is not None:
            band = self.confidence_band(X, span=span, kind=kind, alpha=alpha)
            label = band_label(label, kind, self._level(alpha))
            times = np.append(times[times < band.index[-1]], band.index[-1])
        curves = self.predict_survival_function(X, times)
        return plot_curves(curves, band, ("Time", label), self._steps, ax, **kwargs)

    def plot_partial_effects_on_outcome(
        self,
        covariates: Any,
        values: Any,
        plot_baseline: bool = True,
        y: str = "survival_function",
        ax: "Axes | None" = None,
        **kwargs: Any,
    ) -> "Axes":
        """Plot curves as some covariates vary and the others stay at their cohort medians.

        Parameters
        ----------
        covariates : str or list of str
            Columns of the data.
        values : list
            A value, or a list with one for each covariate, for each curve.
        plot_baseline : bool, default True
            Whether to add the curve with every covariate at its median or commonest level.
        y : {"survival_function", "cumulative_hazard"}
        ax : matplotlib.axes.Axes, optional
        **kwargs
            Passed to matplotlib's ``plot``.

        Returns
        -------
        matplotlib.axes.Axes
        """
        check_choice("y", y, ("survival_function", "cumulative_hazard"))
        encoding, names = self._fitted.encoding, as_list(covariates)
        typical = encoding.covariates.typical(self._fitted.row_weights)
        settings = [as_list(value) for value in values]
        if not set(names) <= set(typical) or any(len(own) != len(names) for own in settings):
            raise ValueError(
                f"covariates must be among {quote(typical, 20)}, and each entry of values must "
                f"give one value for each; got {quote(names)} and {quote(values)}."
            )
        predict, times = getattr(self, f"predict_{y}"), np.union1d(0.0, self._fitted.timeline)
        axis_labels = ("Time", y.replace("_", " ").capitalize())
        for label in encoding.stratum_labels:
            stratum = dict(zip(encoding.strata, as_list(label), strict=True))
            changes = [dict(zip(names, own, strict=True)) | stratum for own in settings]
            groups = [(changes, "", kwargs)]
            if plot_baseline:
                groups.append(([stratum], "baseline ", {"color": "black", "linestyle": ":"}))
            for rows, prefix, style in groups:
                legend = [prefix + ", ".join(f"{k}={v}" for k, v in row.items()) for row in rows]
                curves = predict(pd.DataFrame([typical | row for row in rows], legend), times)
                ax = plot_curves(curves, None, axis_labels, self._steps, ax, **style)
        assert ax is not None
        return ax
