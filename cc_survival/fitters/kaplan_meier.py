"""The Kaplan-Meier fitter."""

from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from cc_survival._memory import check_fits_in_memory
from cc_survival._messages import quote, warn
from cc_survival.bands import Kind, Subject, band_frame
from cc_survival.designs.designs import Design
from cc_survival.designs.schemes import design_weighting
from cc_survival.fitters.base import one_of
from cc_survival.fitters.curve_tables import CurvesFit, CurveTables
from cc_survival.fitters.life_tables import (
    at_risk_rows,
    event_table,
    smoothed_hazards,
)
from cc_survival.fitters.report import Report, design_facts
from cc_survival.inputs.columns import match_labels, read_labels
from cc_survival.inputs.frames import as_frame, as_list
from cc_survival.inputs.outcomes import RightCensoredColumns
from cc_survival.models.product_limit import ProductLimit
from cc_survival.models.risk_sets import RiskSets
from cc_survival.plotting import add_count_table, band_label, plot_curves
from cc_survival.variance import VarianceStrategy
from cc_survival.variance.streams import fix_seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class CaseCohortKaplanMeierFitter(CurveTables):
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
        show_censors: bool = False,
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
        show_censors : bool, default False
            Mark the sampled people's censoring times.
        ax : matplotlib.axes.Axes, optional
        **kwargs
            lifelines' ``ci_show``, ``ci_alpha``, ``figsize``, ``title`` and the like, or the style
            of the lines.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return self._plot(False, span, kind, alpha, at_risk_counts, show_censors, ax, kwargs)

    def plot_cumulative_density(
        self,
        *,
        span: tuple[float, float] | None = None,
        kind: Kind | None = "equal-precision",
        alpha: float | None = None,
        at_risk_counts: bool = False,
        show_censors: bool = False,
        ax: "Axes | None" = None,
        **kwargs: Any,
    ) -> "Axes":
        """Plot one less each group's curve. The arguments are those of `plot_survival_function`."""
        return self._plot(True, span, kind, alpha, at_risk_counts, show_censors, ax, kwargs)

    def _plot(
        self,
        as_risk: bool,
        span: Any,
        kind: Kind | None,
        alpha: float | None,
        at_risk_counts: bool,
        show_censors: bool,
        ax: "Axes | None",
        style: dict[str, Any],
    ) -> "Axes":
        fit, bands, label = self._fitted, None, "Cumulative risk" if as_risk else "Survival"
        subjects = [self._subject(code, name) for code, name in enumerate(fit.labels)]
        curves = self.cumulative_density_ if as_risk else self.survival_function_
        curves = curves.where(fit.timeline[:, None] <= [own.axis.end for own in subjects])
        if kind is not None:
            # One at a time, so that a small group does not cut short the others' bands.
            source, level = fit.uncertainty.curves, self._level(alpha)
            bands = [band_frame([own], source, None, span, kind, level) for own in subjects]
            bands = [1 - band if as_risk else band for band in bands]
            label = band_label(label, kind, level)
        ax = plot_curves(curves, bands, ("Time", label), True, ax, **style)
        for code, line in enumerate(ax.lines[-len(subjects) :] if show_censors else []):
            marks = curves.iloc[:, code].loc[
                event_table(fit.model, code).query("censored > 0").index
            ]
            ax.plot(marks.index, marks, "|", color=line.get_color())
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
