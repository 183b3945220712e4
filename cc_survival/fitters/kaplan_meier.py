"""The Kaplan-Meier fitter."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from lifelines import KaplanMeierFitter

from cc_survival._arrays import Floats
from cc_survival._memory import check_fits_in_memory
from cc_survival._messages import quote, warn
from cc_survival.bands import IDENTITY, Kind, Subject, SurvivalScale, band_frame, pointwise_limits
from cc_survival.designs.designs import Design
from cc_survival.designs.schemes import design_weighting
from cc_survival.fitters.base import Fit, Fitter, one_of
from cc_survival.fitters.life_tables import (
    as_lifelines_curve,
    at_risk_rows,
    event_table,
    smoothed_hazards,
)
from cc_survival.fitters.report import Report, design_facts
from cc_survival.inputs.columns import match_labels, read_labels, read_time_points
from cc_survival.inputs.frames import as_frame, as_list
from cc_survival.inputs.outcomes import RightCensoredColumns
from cc_survival.models.product_limit import ProductLimit
from cc_survival.models.risk_sets import RiskSets
from cc_survival.plotting import add_count_table, band_label, plot_curves
from cc_survival.variance import VarianceStrategy
from cc_survival.variance.streams import fix_seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class CurvesFit(Fit):
    """The fitted state of the Kaplan-Meier fitter."""

    model: ProductLimit
    group_cols: list[Any]
    labels: list[Any]
    timeline: Floats


class CaseCohortKaplanMeierFitter(Fitter):
    """Design-weighted Kaplan-Meier and Nelson-Aalen curves, by an exposure known for the sampled.

    Tables have a column for each group. Without groups they have lifelines' shapes.

    Parameters
    ----------
    design : CaseCohort, TwoPhase or FullCohort
    variance : Linearization, HybridBootstrap or MultiplierBootstrap, optional
        By default `Linearization`: Greenwood's variance plus that of sampling.
    alpha : float, default 0.05
        One less the confidence level.
    random_state : int or numpy.random.Generator, optional
        Governs bootstraps and bands.
    """

    def __init__(
        self,
        design: Design,
        variance: VarianceStrategy | None = None,
        *,
        alpha: float = 0.05,
        random_state: Any = None,
    ) -> None:
        self.design = design
        self.variance = variance
        self.alpha = alpha
        self.random_state = random_state

    def _outcome_columns(self, first: Any, **named: Any) -> RightCensoredColumns:
        return RightCensoredColumns(first, **named)

    def fit(
        self,
        X: Any = None,
        y: Any = None,
        event_col: Any = None,
        *,
        df: Any = None,
        duration_col: Any = None,
        group_col: Any = None,
        entry_col: Any = None,
        id_col: Any = None,
        weights_col: Any = None,
        label: str = "KM_estimate",
    ) -> Self:
        """Estimate the curves, as ``fit(df, duration_col, event_col)`` or as ``fit(X, y)``.

        Parameters
        ----------
        X, df : DataFrame
            The roster or the sampled rows; or the `X` of ``design.to_xy``.
        y, duration_col : str or DataFrame
            The column of durations; or the `y` of ``design.to_xy``.
        event_col : str, optional
            Without it, every row ends in an event.
        group_col : str or list of str, optional
            A curve is estimated for each value. It may be missing for the unsampled.
        entry_col, id_col, weights_col : str, optional
            As for `CaseCohortCoxFitter.fit`.
        label : str, default "KM_estimate"
            The name of the curve if there are no groups.

        Returns
        -------
        self
        """
        self._start_fit()
        study, columns = self._read_for_fit(
            self.design,
            one_of("the data", X, df),
            one_of("duration_col", y, duration_col),
            {"event": event_col, "entry": entry_col},
            {"id": id_col, "weights": weights_col},
        )
        sample, outcome, group_cols = study.sample, study.follow_up, as_list(group_col)
        sample.require_size("A Kaplan-Meier curve")
        group, labels = read_labels(study.frame, group_cols, "group_col")
        if (group != group[study.people.first_row][study.person]).any():
            raise ValueError(
                f"Column {quote(group_cols)} (group_col) changes between the rows of one person. "
                "A curve needs a fixed group; model a changing one with CaseCohortCoxFitter."
            )
        order = np.argsort(outcome.duration)
        rows, person = outcome.take(order), study.person[order]
        weighting = design_weighting(sample)
        model = ProductLimit(
            RiskSets(rows.duration, rows.event, rows.entry, group[order]),
            person,
            weighting.weights,
            sample.count[person],
            sample.by_chance[person],
            greenwood=sample.analysis_weight is None,
        )
        strategy = self._strategy()
        uncertainty = strategy._estimate(model, weighting, fix_seed(self.random_state), False)
        labels = labels if group_cols else [label]
        timeline = np.union1d(rows.duration, 0.0 if rows.entry is None else rows.entry)
        self._fit_ = CurvesFit(
            self.design,
            columns,
            weighting,
            strategy,
            uncertainty,
            model,
            group_cols,
            labels,
            timeline,
        )
        self._warn_of_degenerate_curves()
        return self

    def _warn_of_degenerate_curves(self) -> None:
        model = self._fitted.model
        for code, label in enumerate(self._fitted.labels):
            survivors = model.survivors[model.risk_sets.own_times(code)]
            if not len(survivors):
                warn(
                    f"Group {label!r} has no events, so its curve stays at 1 and has no standard "
                    "error or useful limits. Merge it with another group for those."
                )
            elif not survivors[:-1].all():
                warn(
                    f"The curve of {label!r} falls to zero early, because everyone at risk failed "
                    "before others had entered. Start follow-up later, when more are at risk."
                )

    @property
    def _groups(self) -> pd.Index:
        name = ", ".join(map(str, self._fitted.group_cols)) or None
        return pd.Index(self._fitted.labels, name=name, tupleize_cols=False)

    def _table(self, columns: list[Floats], times: Floats) -> pd.DataFrame:
        return pd.DataFrame(
            np.column_stack(columns), pd.Index(times, name="timeline"), self._groups
        )

    @property
    def _codes(self) -> range:
        return range(len(self._fitted.labels))

    def _hazard(self, times: Any = None, nelson_aalen: bool = False) -> pd.DataFrame:
        fit = self._fitted
        points = fit.timeline if times is None else read_time_points(times)
        columns = [fit.model.cumulative_hazard(code, points, nelson_aalen) for code in self._codes]
        return self._table(columns, points)

    def _limits(self, nelson_aalen: bool) -> pd.DataFrame:
        fit, table = self._fitted, {}
        for code, label in enumerate(fit.labels):
            curve = fit.model.curve(code, fit.timeline, nelson_aalen)
            low, high = pointwise_limits(curve, fit.uncertainty.curves, self.alpha)
            if not curve.values.any():
                high = np.full(len(high), np.inf)
            limits = (low, high) if nelson_aalen else (np.exp(-high), np.exp(-low))
            for side, values in zip(("lower", "upper"), limits, strict=True):
                table[f"{label}_{side}_{1 - self.alpha:g}"] = values
        return pd.DataFrame(table, pd.Index(fit.timeline, name="timeline"))

    @property
    def survival_function_(self) -> pd.DataFrame:
        """The product-limit estimate. A curve keeps its last value after its last follow-up."""
        return np.exp(-self._hazard())

    @property
    def cumulative_density_(self) -> pd.DataFrame:
        """One less the survival function."""
        return 1 - self.survival_function_

    @property
    def cumulative_hazard_(self) -> pd.DataFrame:
        """The Nelson-Aalen estimate."""
        return self._hazard(nelson_aalen=True)

    @property
    def standard_errors_(self) -> pd.DataFrame:
        """The design-based standard error of the survival function."""
        fit = self._fitted
        curves = (fit.model.curve(code, fit.timeline) for code in self._codes)
        errors = [fit.uncertainty.curves.errors(c, SurvivalScale()).standard_error for c in curves]
        return self._table(errors, fit.timeline)

    @property
    def confidence_interval_(self) -> pd.DataFrame:
        """Pointwise limits of the survival function, on the log-minus-log scale."""
        return self._limits(nelson_aalen=False)

    @property
    def confidence_interval_cumulative_hazard_(self) -> pd.DataFrame:
        """Pointwise limits of the Nelson-Aalen estimate, on the log scale."""
        return self._limits(nelson_aalen=True)

    @property
    def event_table(self) -> pd.DataFrame:
        """Estimates of lifelines' counts for the cohort, then the counts in the sample.

        With groups, the index is the group and the time.
        """
        fit = self._fitted
        tables = [event_table(fit.model, code) for code in self._codes]
        if not fit.group_cols:
            return tables[0]
        groups = self._groups.repeat([len(table) for table in tables])
        table = pd.concat(tables)
        return table.set_axis(pd.MultiIndex.from_arrays([groups, table.index]))

    @property
    def curves_(self) -> dict[Any, KaplanMeierFitter]:
        """Each group as a fitted lifelines object, for lifelines' helpers.

        They carry the design's variance, but lifelines' two-sample test takes groups to be
        independent; `cc_survival.statistics` does not.
        """
        fit, curves = self._fitted, {}
        for code, label in enumerate(fit.labels):
            table = event_table(fit.model, code)
            curve, source = fit.model.curve(code, table.index.to_numpy()), fit.uncertainty.curves
            curves[label] = as_lifelines_curve(
                label,
                table,
                curve.values,
                pointwise_limits(curve, source, self.alpha),
                source.errors(curve, IDENTITY).standard_error ** 2,
                self.alpha,
            )
        return curves

    @property
    def median_survival_time_(self) -> Any:
        """The median of each group, infinite if its curve stays above one half."""
        return self.percentile(0.5)

    def percentile(self, p: float) -> Any:
        """Return the first time at which survival is at most `p`.

        Parameters
        ----------
        p : float

        Returns
        -------
        Series or float
            By group, if there are groups. Infinite where the curve stays above `p`.
        """
        if not 0 <= p <= 1:
            raise ValueError(f"p must lie between 0 and 1; got {p!r}.")
        reached = self.survival_function_ <= p + 1e-12
        times = reached.idxmax().where(reached.any(), np.inf).rename(p)
        return times if self._fitted.group_cols else float(times.iloc[0])

    def survival_function_at_times(self, times: Any) -> Any:
        """Return the survival function at some times.

        Parameters
        ----------
        times : float or array

        Returns
        -------
        DataFrame or Series
            Times by groups, or a Series if there are no groups.
        """
        table = np.exp(-self._hazard(times))
        return table if self._fitted.group_cols else table.iloc[:, 0]

    def predict(self, times: Any) -> Any:
        """Return `survival_function_at_times`, with one dimension fewer for a single time.

        Parameters
        ----------
        times : float or array

        Returns
        -------
        DataFrame, Series or float
        """
        survival = self.survival_function_at_times(times)
        return survival if np.ndim(times) else survival.iloc[0]

    def _chosen(self, X: Any, times: Any) -> tuple[pd.Index, Any, Any]:
        """Return the subjects' labels and groups, and the times, which may come first."""
        fit = self._fitted
        if (
            X is not None
            and not hasattr(X, "columns")
            and not isinstance(X, dict)
            and times is None
        ):
            X, times = None, X
        if X is None:
            return self._groups, self._codes, times
        frame, known = as_frame(X), fit.labels if fit.group_cols else [()]
        return frame.index, match_labels(frame, fit.group_cols, known, "group_col"), times

    def predict_survival_function(self, X: Any = None, times: Any = None) -> pd.DataFrame:
        """Return the curve of each group, or of each subject's group.

        Parameters
        ----------
        X : DataFrame, optional
            Subjects, with the group column.
        times : array, optional

        Returns
        -------
        DataFrame
            Times by groups, or by subjects.
        """
        labels, codes, times = self._chosen(X, times)
        survival = np.exp(-self._hazard(times))
        check_fits_in_memory(len(survival), len(labels), "The prediction", "Pass fewer times=.")
        return survival.iloc[:, codes].set_axis(labels, axis=1)

    def _subject(self, code: int, label: Any) -> Subject:
        model = self._fitted.model
        return Subject(label, model.time_axis(code), partial(model.curve, code))

    def confidence_band(
        self,
        X: Any = None,
        times: Any = None,
        *,
        span: tuple[float, float] | None = None,
        kind: Kind = "equal-precision",
        alpha: float | None = None,
    ) -> pd.DataFrame:
        """Return each group's curve, with limits that hold over a whole span at once.

        Parameters
        ----------
        X : DataFrame, optional
            Subjects, with the group column. By default the subjects are the groups.
        times, span, kind, alpha
            As for `CaseCohortCoxFitter.confidence_band`.

        Returns
        -------
        DataFrame
            Indexed by time, with columns ``(group, "survival" | "lower" | "upper")``.
        """
        labels, codes, times = self._chosen(X, times)
        subjects = [self._subject(code, label) for code, label in zip(codes, labels, strict=True)]
        source = self._fitted.uncertainty.curves
        return band_frame(subjects, source, times, span, kind, self._level(alpha))

    def plot_survival_function(
        self,
        *,
        span: tuple[float, float] | None = None,
        kind: Kind | None = "equal-precision",
        alpha: float | None = None,
        at_risk_counts: bool = False,
        ax: "Axes | None" = None,
        **kwargs: Any,
    ) -> "Axes":
        """Plot each group's curve with its band.

        Parameters
        ----------
        span, kind, alpha
            As for `confidence_band`. ``kind=None`` draws no band.
        at_risk_counts : bool, default False
            Add a table of the people observed at risk, and of the weighted estimate for the cohort.
        ax : matplotlib.axes.Axes, optional
        **kwargs
            Passed to matplotlib's ``plot``.

        Returns
        -------
        matplotlib.axes.Axes
        """
        fit, band, label = self._fitted, None, "Survival"
        curves = self.survival_function_
        ends = [fit.model.time_axis(code).end for code in self._codes]
        curves = curves.where(fit.timeline[:, None] <= ends)
        if kind is not None:
            band = self.confidence_band(span=span, kind=kind, alpha=alpha)
            label = band_label(label, kind, self._level(alpha))
        ax = plot_curves(curves, band, ("Time", label), True, ax, **kwargs)
        if at_risk_counts:
            ticks = np.array(
                [t for t in ax.get_xticks() if fit.timeline[0] <= t <= fit.timeline[-1]]
            )
            add_count_table(ax, ticks, "At risk", at_risk_rows(fit.model, fit.labels, ticks))
        return ax

    plot = plot_survival_function

    def plot_hazard(
        self, bandwidth: float | None = None, ax: "Axes | None" = None, **kwargs: Any
    ) -> "Axes":
        """Plot each group's smoothed hazard.

        Parameters
        ----------
        bandwidth : float, optional
            The half-width of the kernel. By default, a fifth of the span of the events.
        ax : matplotlib.axes.Axes, optional
        **kwargs
            Passed to matplotlib's ``plot``.

        Returns
        -------
        matplotlib.axes.Axes
        """
        model = self._fitted.model
        hazards = smoothed_hazards(
            model.risk_sets, model.weights[model.slot], self._groups, bandwidth
        )
        return plot_curves(hazards, None, ("Time", "Smoothed hazard"), False, ax, **kwargs)

    def print_summary(self, decimals: int = 2, style: str | None = None) -> None:
        """Print the design, and each group's size, events and median.

        Parameters
        ----------
        decimals : int, default 2
        style : {"ascii", "html", "latex"}, optional
        """
        fit = self._fitted
        group, first = fit.model.risk_sets.stratum, np.unique(fit.model.slot, return_index=True)[1]
        sample = fit.weighting.sample
        table = {
            "sampled": np.bincount(group[first], sample.count).astype(int),
            "sampled cases": np.bincount(group[first], sample.count * sample.case).astype(int),
            "cohort (estimated)": np.bincount(group[first], sample.weights),
            "median": np.ravel(self.median_survival_time_),
        }
        estimates = pd.DataFrame(table, self._groups)
        title = f"<cc_survival.{type(self).__name__}>"
        print(
            Report(title, design_facts(fit), self.design_summary_, estimates).render(
                decimals, style
            )
        )
