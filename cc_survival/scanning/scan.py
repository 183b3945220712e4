"""`MarkerScan`, the public class of a scan.

It reads the study as a Cox fitter would, and fits the null model (`null`). It then passes the
markers (`markers`) to the `engine` a task at a time, and lays out what comes back (`table`).
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy.special import chdtri
from sklearn.base import BaseEstimator, clone
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted
from tqdm import tqdm

from cc_survival._arrays import Bools, Floats
from cc_survival._messages import check_flag, check_whole_number, quote
from cc_survival._parallel import map_in_order
from cc_survival._types import ColumnName, ColumnNames, Context, Frame, Rows, Target
from cc_survival.checks.registry import CHECKS
from cc_survival.checks.reliability import unreliable_intervals
from cc_survival.checks.runner import FindingLog, warn_of
from cc_survival.checks.sampling import roster_mismatch
from cc_survival.checks.scans import markers_with_fixed_weights, markers_without_estimates
from cc_survival.checks.values import coded_as_missing
from cc_survival.designs.study import Study
from cc_survival.fits.analysis import Analysis
from cc_survival.fits.findings import Finding, findings_table
from cc_survival.fitters.base import (
    analysis_of,
    forget_fit,
    missing_attribute_error,
    positional_or_keyword,
    read_data,
    record_features,
)
from cc_survival.fitters.cox import CaseCohortCoxFitter
from cc_survival.fitters.cox_settings import CoxSettings
from cc_survival.fitters.lookup import unsupported
from cc_survival.fitters.sequence import prepare
from cc_survival.fitters.steps import Problem
from cc_survival.inputs.frames import as_frame, has_column_names
from cc_survival.scanning.engine import Engine, Results
from cc_survival.scanning.markers import Markers
from cc_survival.scanning.null import NullModel
from cc_survival.scanning.plots import ScanPlotsMixin
from cc_survival.scanning.score_test import Background
from cc_survival.scanning.table import summary_table
from cc_survival.weights.estimators import Estimator

if TYPE_CHECKING:
    from sklearn.utils import Tags


class MarkerScan(ScanPlotsMixin, SelectorMixin, BaseEstimator):
    """A Cox model for each of many markers, with p-values that hold far into the tail.

    Each hazard ratio and interval is that of a fit of its own. The p-value is from a score test,
    so for a skewed or rare marker the two can disagree; then trust the p-value.

    Parameters
    ----------
    cox : CaseCohortCoxFitter
        An unfitted fitter. It gives the design, method, ties, variance, level and seed.
    standardize : bool, default True
        Whether effects are per standard deviation of the marker in the cohort.
    k : int, optional
        `transform` keeps this many markers, those of the smallest p-values.
    fdr : float, optional
        `transform` keeps the markers whose q-value is at most this. With `k`, both must hold.
    family_wise : bool, default False
        Add p-values that are adjusted for the whole family, using the markers' correlation.
    n_jobs : int, optional
        Parallel jobs, through joblib. The results do not depend on it.

    Attributes
    ----------
    table_ : DataFrame
        The table of which `summary` is a copy.
    standardized_ : bool
        Whether its effects are per standard deviation.
    marker_columns_ : ndarray or None
        The markers' positions among the data's columns, or None if they were a separate table.
    adjusted_ : ndarray of bool
        Which of the data's columns the scan adjusted or stratified for.
    n_features_in_ : int
        The number of columns in the data.
    feature_names_in_ : ndarray
        Their names, if all are text.

    References
    ----------
    Cox (1972). Journal of the Royal Statistical Society B 34, 187-220. The model.

    Bi et al. (2020). The saddlepoint approximation to the tails of the score test.

    Benjamini and Hochberg (1995). The q-values.

    Westfall and Young (1993). The family-wise p-values.

    Examples
    --------
    >>> from cc_survival import CaseCohort, CaseCohortCoxFitter, MarkerScan
    >>> from cc_survival.datasets import load_wilms
    >>> scan = MarkerScan(CaseCohortCoxFitter(CaseCohort("subcohort")), k=1)
    >>> markers = ["unfavourable", "stage3", "stage4"]
    >>> scan = scan.fit(load_wilms(), "time", "event", markers=markers, formula="age")
    >>> scan.summary["exp(coef)"].round(2).tolist()
    [1.63, 1.12, 1.26]
    >>> scan.selected_.tolist()
    ['unfavourable']
    """

    def __init__(
        self,
        cox: CaseCohortCoxFitter,
        *,
        standardize: bool = True,
        k: int | None = None,
        fdr: float | None = None,
        family_wise: bool = False,
        n_jobs: int | None = None,
    ) -> None:
        self.cox = cox
        self.standardize = standardize
        self.k = k
        self.fdr = fdr
        self.family_wise = family_wise
        self.n_jobs = n_jobs

    def fit(
        self,
        X: Rows | None = None,
        y: Target | ColumnName | None = None,
        event_col: ColumnName | None = None,
        *,
        df: Frame | None = None,
        duration_col: ColumnName | None = None,
        markers: ColumnNames | Rows | None = None,
        formula: str | None = None,
        entry_col: ColumnName | None = None,
        strata: ColumnNames | None = None,
        id_col: ColumnName | None = None,
        show_progress: bool = False,
        context: Context | None = None,
    ) -> Self:
        """Scan the markers, as ``fit(df, duration_col, event_col)`` or as ``fit(X, y)``.

        Parameters
        ----------
        X, y, event_col, df, duration_col, entry_col, strata, id_col, context
            As for `CaseCohortCoxFitter.fit`.
        markers : list of str, DataFrame or array, optional
            Columns of the data, or a table with a row for each of its rows, which may be
            memory-mapped. By default, every column not otherwise used. NaN is a failed assay:
            that marker is fitted as if the design had its `measured_col`.
        formula : str, optional
            The covariates to adjust for. By default, none.
        show_progress : bool, default False
            Whether to show a progress bar.

        Returns
        -------
        self
            The fitted scan, whose results are in `summary`.
        """
        forget_fit(self)
        self._check_options()
        data = positional_or_keyword("the data", X, df)
        outcome = positional_or_keyword("duration_col", y, duration_col)
        frame, data_findings = read_data(data, outcome)
        analysis = analysis_of(clone(self.cox)).for_call(
            frame,
            outcome,
            event_col,
            formula=formula or "1",
            entry_col=entry_col,
            id_col=id_col,
            strata=strata,
            context=context,
        )
        log = FindingLog()
        log.add(data_findings)
        analysis, study, estimator = prepare(analysis, frame, outcome, log)
        problem = Problem.encode(analysis, study.as_read_by(estimator), log)
        used_columns = study.reserved + analysis.model_columns
        candidates = Markers.read(markers, frame, study, used_columns, log)

        engine = self._make_engine(analysis, problem, estimator)
        results, null_maxima = _run_tasks(engine, candidates, self.n_jobs, show_progress)
        self.table_ = summary_table(
            results, candidates.names, analysis.alpha, self.standardize, null_maxima
        )
        self.standardized_ = self.standardize
        self.marker_columns_ = candidates.columns if candidates.table is frame else None
        self.adjusted_ = frame.columns.isin(analysis.model_columns)
        self._alpha_ = analysis.alpha
        record_features(self, list(frame.columns), data)

        remedy = "missing, make it NaN"
        log.add(coded_as_missing(list(candidates.names), results["missing_code"], remedy))
        log.add(markers_without_estimates(self.table_))
        if engine.time_varying_null is not None:
            n_sampled = round(problem.study.sample.count.sum())
            log.add(markers_with_fixed_weights(self.table_, n_sampled))
        log.add(_compare_best_with_roster(self.table_, candidates, study))
        # Nobody reads the intervals of a fold. So after fit(X, y), as in a fitter, any warning
        # about them waits until the summary is read.
        self._unwarned_ = _check_best_interval(
            self.table_, candidates, analysis, problem, estimator
        )
        self._findings_ = [*log.findings, *self._unwarned_]
        if analysis.source.columns is not None:
            self._warn_of_intervals()
        return self

    def __getattr__(self, name: str) -> Any:
        if hasattr(type(self), name):  # a property raised, and its own error says why
            return object.__getattribute__(self, name)
        raise missing_attribute_error(type(self), name)

    def _warn_of_intervals(self) -> None:
        """Give any warning about the intervals that is still due, once."""
        findings = getattr(self, "_unwarned_", [])
        self._unwarned_ = []
        warn_of(findings)

    def _check_options(self) -> None:
        if not isinstance(self.cox, CaseCohortCoxFitter):
            wanted = "a CaseCohortCoxFitter as cox"
            raise unsupported("MarkerScan", wanted, type(self.cox).__name__)
        if np.any(self.cox.penalizer):
            raise ValueError("A scan's p-values are not valid under a penalty. Set penalizer=0.")
        check_flag("standardize", self.standardize)
        check_flag("family_wise", self.family_wise)
        if self.k is not None:
            check_whole_number("k", self.k, 1)
        if self.fdr is not None and not (isinstance(self.fdr, float | int) and 0 < self.fdr <= 1):
            raise ValueError(f"fdr must lie between 0 and 1, as 0.05 does; got {self.fdr!r}.")

    def _make_engine(self, analysis: Analysis, problem: Problem, estimator: Estimator) -> Engine:
        """Set up the null model and all else that the markers share."""
        settings = analysis.settings
        assert isinstance(settings, CoxSettings)
        follow_up = problem.study.sample_follow_up
        with_fixed_weights = problem.study.sample.estimator(estimator.name)
        layout, rows, weighting = settings.lay_out(
            with_fixed_weights, follow_up, problem.X, problem.baseline_stratum, analysis.seed
        )
        settings.maximize(problem, layout, rows, weighting.weights)  # to refuse what it cannot fit

        null = NullModel(
            settings=settings,
            estimator=with_fixed_weights,
            follow_up=follow_up,
            X=problem.X,
            scale=problem.scale,
            baseline_stratum=problem.baseline_stratum,
            seed=analysis.seed,
        )
        return Engine(
            null=null,
            time_varying_null=replace(null, estimator=estimator) if settings.time_varying else None,
            background=Background.of(null),
            strategy=analysis.strategy,
            alpha=analysis.alpha,
            family_wise=self.family_wise,
        )

    @property
    def _table(self) -> pd.DataFrame:
        """The fitted table, without the copy and the warnings of `summary`."""
        check_is_fitted(self, "table_")
        return self.table_

    @property
    def findings_(self) -> pd.DataFrame:
        """A row for each warning of the scan, as in a fitter's `findings_`."""
        check_is_fitted(self, "table_")
        if not hasattr(self, "_findings_"):  # it was stored by a release that kept none
            return findings_table(markers_without_estimates(self.table_))
        return findings_table(self._findings_)

    @property
    def _alpha(self) -> float:
        """The fit's alpha or, in a stored scan that did not keep it, the fitter's."""
        return getattr(self, "_alpha_", self.cox.alpha)

    @property
    def summary(self) -> pd.DataFrame:
        """A row for each marker, in the order given.

        It has the ``n`` measured and their ``events``; the cohort's ``sd``; ``coef``, ``se(coef)``,
        ``exp(coef)`` and its limits; ``p``, Benjamini and Hochberg's ``q`` and any ``family-wise
        p``; and a ``status``, which is ``"ok"`` or says why there is no estimate.
        """
        table = self._table.copy()
        self._warn_of_intervals()
        return table

    @property
    def inflation_(self) -> float:
        """The median chi-squared statistic, over the median that null markers would have."""
        observed_median = chdtri(1, self._table["p"].median())
        null_median = chdtri(1, 0.5)
        return float(observed_median / null_median)

    @property
    def selected_(self) -> pd.Index:
        """The markers that `k` and `fdr` keep, best first. With neither, all with an estimate."""
        ranked = self._table.query("status == 'ok'").sort_values("p", kind="stable")
        if self.fdr is not None:
            ranked = ranked[ranked["q"] <= self.fdr]
        return ranked.index[: self.k]

    @property
    def _effect_label(self) -> str:
        return "Hazard ratio per SD" if self.standardized_ else "Hazard ratio per unit"

    def _get_support_mask(self) -> Bools:
        """Tell scikit-learn which columns to keep: the covariates and the selected markers."""
        is_selected = self._table.index.isin(self.selected_)
        if self.marker_columns_ is None:
            raise ValueError(
                "The markers were a table of their own, so they are not columns of X. Take "
                "selected_ from that table, or call fit(X, y) with the markers in X."
            )
        mask = self.adjusted_.copy()
        mask[self.marker_columns_[is_selected]] = True
        return mask

    def transform(self, X: Rows) -> pd.DataFrame | np.ndarray:
        """Keep the `selected_` markers, and the columns that the scan adjusted for.

        Parameters
        ----------
        X : DataFrame or array
            Rows with the columns of the fit. A table needs only those that are kept.

        Returns
        -------
        DataFrame or array
            Those columns, in the order that they had in the fit.
        """
        mask = self.get_support()
        if not (has_column_names(X) and hasattr(self, "feature_names_in_")):
            return super().transform(X)
        frame = as_frame(X)
        names = self.feature_names_in_[mask]
        absent = [name for name in names if name not in frame.columns]
        if absent:
            raise ValueError(
                f"X lacks the selected columns {quote(absent)}. Pass those of the fit."
            )
        return frame[names]

    def __sklearn_tags__(self) -> "Tags":
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.allow_nan = True
        return tags


def _run_tasks(
    engine: Engine, markers: Markers, n_jobs: int | None, show_progress: bool
) -> tuple[Results, Floats | None]:
    """Return each marker's record and, if they are wanted, each null draw's largest statistic."""
    results = []
    null_maxima = np.zeros(1)
    n_markers = len(markers.names)
    with tqdm(total=n_markers, desc="Scan", unit="marker", disable=not show_progress) as bar:
        for task_results, task_maxima in map_in_order(engine, markers.tasks(), n_jobs):
            results.append(task_results)
            null_maxima = np.maximum(null_maxima, task_maxima)
            bar.update(len(task_results))
    return np.concatenate(results), null_maxima if engine.family_wise else None


def _compare_best_with_roster(table: pd.DataFrame, markers: Markers, study: Study) -> list[Finding]:
    """Look for sampling that depended on the best marker, if the unsampled have it too."""
    p = table["p"].to_numpy()
    roster = study.roster
    if roster is None or np.isnan(p).all():
        return []
    best = int(np.nanargmin(p))
    name = markers.names[best]
    frame = roster.frame.copy(deep=False)
    frame[name] = markers.of_every_row(best)
    with_marker = replace(study, roster=replace(roster, frame=frame))
    return roster_mismatch(with_marker, [name], with_outcome=False, n_candidates=len(p))


def _check_best_interval(
    table: pd.DataFrame,
    markers: Markers,
    analysis: Analysis,
    problem: Problem,
    estimator: Estimator,
) -> list[Finding]:
    """Check the interval of the best marker that has no missing values, as a fitter would.

    The check needs a full fit, so only the marker that is likeliest to be reported gets it.
    """
    is_complete = table["n"] == round(problem.study.sample.count.sum())
    p = table["p"].where(is_complete & (table["status"] == "ok")).to_numpy()
    if np.isnan(p).all() or not CHECKS["unreliable-interval"].is_on:
        return []
    best = int(np.nanargmin(p))
    name = table.index[best]
    by_row = markers.values(slice(best, best + 1))[problem.study.person, 0].astype(float)
    standardized = (by_row - by_row.mean()) / by_row.std()
    with_marker = problem.with_covariate(str(name), standardized)
    assert isinstance(analysis.settings, CoxSettings)
    fit = analysis.settings.fit_problem(with_marker, estimator, analysis)
    return unreliable_intervals(fit, name)
