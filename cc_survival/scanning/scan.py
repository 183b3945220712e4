"""The public class of a scan."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import chdtri
from sklearn.base import BaseEstimator, clone
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted
from tqdm import tqdm

from cc_survival._arrays import Bools, Floats
from cc_survival._messages import (
    check_flag,
    check_whole_number,
    quote,
)
from cc_survival._parallel import map_in_order
from cc_survival.checks.registry import CHECKS
from cc_survival.checks.reliability import unreliable_intervals
from cc_survival.checks.runner import FindingLog, warn_of
from cc_survival.checks.sampling import unlike_roster
from cc_survival.checks.scans import markers_with_fixed_weights, markers_without_estimates
from cc_survival.checks.values import coded_as_missing
from cc_survival.designs.study import Study
from cc_survival.fits.analysis import Analysis
from cc_survival.fits.findings import Finding, findings_table
from cc_survival.fitters.base import (
    analysis_of,
    forget_fit,
    lacking,
    one_of,
    read_data,
    record_features,
)
from cc_survival.fitters.cox import CaseCohortCoxFitter
from cc_survival.fitters.cox_settings import CoxSettings
from cc_survival.fitters.lookup import unsupported
from cc_survival.fitters.sequence import prepare
from cc_survival.fitters.steps import Problem
from cc_survival.inputs.frames import as_frame, has_column_names
from cc_survival.scanning.engine import Engine
from cc_survival.scanning.markers import Markers
from cc_survival.scanning.null import NullModel
from cc_survival.scanning.plots import ScanPlotsMixin
from cc_survival.scanning.score_test import Background
from cc_survival.scanning.table import summary_table
from cc_survival.weights.estimators import Estimator


class MarkerScan(ScanPlotsMixin, SelectorMixin, BaseEstimator):
    """A Cox model for each of many markers, with p-values that hold far into the tail.

    Each hazard ratio and interval is that of a fit of its own. The p-value is from a score test,
    so for a skewed or rare marker the two can disagree; then trust the p-value.

    Parameters
    ----------
    cox : CaseCohortCoxFitter
        Unfitted. It gives the design, method, ties, variance, level and seed.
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
        X: Any = None,
        y: Any = None,
        event_col: Any = None,
        *,
        df: Any = None,
        duration_col: Any = None,
        markers: Any = None,
        formula: str | None = None,
        entry_col: Any = None,
        strata: Any = None,
        id_col: Any = None,
        show_progress: bool = False,
        context: Mapping[str, Any] | None = None,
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

        Returns
        -------
        self
        """
        forget_fit(self)
        self._check_options()
        data, y = one_of("the data", X, df), one_of("duration_col", y, duration_col)
        frame, of_data = read_data(data, y)
        given = {"entry_col": entry_col, "id_col": id_col, "strata": strata, "context": context}
        analysis = analysis_of(clone(self.cox))
        analysis = analysis.for_call(frame, y, event_col, formula=formula or "1", **given)
        log = FindingLog()
        log.add(of_data)
        analysis, study, estimator = prepare(analysis, frame, y, log)
        problem = Problem.encode(analysis, study.as_read_by(estimator), log)
        table = Markers.read(markers, frame, study, study.reserved + analysis.model_columns, log)
        engine = self._engine(analysis, problem, estimator)
        results, largest = _run(engine, table, self.n_jobs, show_progress)
        self.table_ = summary_table(results, table.names, analysis.alpha, self.standardize, largest)
        self.standardized_ = self.standardize
        self.marker_columns_ = table.columns if table.table is frame else None
        self.adjusted_ = frame.columns.isin(analysis.model_columns)
        self._alpha_ = analysis.alpha
        record_features(self, list(frame.columns), data)
        log.add(coded_as_missing(list(table.names), results["code"], "missing, make it NaN"))
        log.add(markers_without_estimates(self.table_))
        if engine.varying is not None:
            log.add(markers_with_fixed_weights(self.table_))
        log.add(_compare_best_with_roster(self.table_, table, study))
        # As for a fitter: nobody reads the intervals of a fold, so after fit(X, y) this waits.
        self._unwarned_ = _check_best_interval(self.table_, table, analysis, problem, estimator)
        self._findings_ = [*log.findings, *self._unwarned_]
        if analysis.source.columns is not None:
            self._warn_of_intervals()
        return self

    def __getattr__(self, name: str) -> Any:
        if hasattr(type(self), name):  # a property raised, and its own error says why
            return object.__getattribute__(self, name)
        raise lacking(type(self), name)

    def _warn_of_intervals(self) -> None:
        findings, self._unwarned_ = getattr(self, "_unwarned_", []), []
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

    def _engine(self, analysis: Analysis, problem: Problem, estimator: Estimator) -> Engine:
        settings = analysis.settings
        assert isinstance(settings, CoxSettings)
        follow_up = problem.study.sample_follow_up
        fixed = problem.study.sample.estimator(estimator.name)
        layout, rows, weighting = settings.lay_out(
            fixed, follow_up, problem.X, problem.baseline_stratum, analysis.seed
        )
        settings.maximize(problem, layout, rows, weighting.weights)  # to refuse what it cannot fit
        null = NullModel(
            settings,
            fixed,
            follow_up,
            problem.X,
            problem.scale,
            problem.baseline_stratum,
            analysis.seed,
        )
        varying = replace(null, estimator=estimator) if settings.time_varying else None
        background = Background.of(null)
        return Engine(
            null, varying, background, analysis.strategy, analysis.alpha, self.family_wise
        )

    @property
    def _table(self) -> pd.DataFrame:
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
        """The median chi-squared statistic over that of null markers."""
        return float(chdtri(1, self._table["p"].median()) / chdtri(1, 0.5))

    @property
    def selected_(self) -> pd.Index:
        """The markers that `k` and `fdr` keep, best first. With neither, all with an estimate."""
        table = self._table.query("status == 'ok'").sort_values("p", kind="stable")
        return (table if self.fdr is None else table[table["q"] <= self.fdr]).index[: self.k]

    @property
    def _effect(self) -> str:
        return "Hazard ratio per " + ("SD" if self.standardized_ else "unit")

    def _get_support_mask(self) -> Bools:
        chosen = self._table.index.isin(self.selected_)
        if self.marker_columns_ is None:
            raise ValueError(
                "The markers were a table of their own, so they are not columns of X. Take "
                "selected_ from that table, or call fit(X, y) with the markers in X."
            )
        mask = self.adjusted_.copy()
        mask[self.marker_columns_[chosen]] = True
        return mask

    def transform(self, X: Any) -> Any:
        """Keep the `selected_` markers, and the columns that the scan adjusted for.

        Parameters
        ----------
        X : DataFrame or array

        Returns
        -------
        DataFrame or array
        """
        mask = self.get_support()
        if not (has_column_names(X) and hasattr(self, "feature_names_in_")):
            return super().transform(X)
        frame, names = as_frame(X), self.feature_names_in_[mask]
        if absent := [name for name in names if name not in frame.columns]:
            raise ValueError(
                f"X lacks the selected columns {quote(absent)}. Pass those of the fit."
            )
        return frame[names]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.input_tags.allow_nan = True
        return tags


def _run(
    engine: Engine, markers: Markers, n_jobs: int | None, show_progress: bool
) -> tuple[Any, Floats | None]:
    results, largest = [], np.zeros(1)
    with tqdm(
        total=len(markers.names), desc="Scan", unit="marker", disable=not show_progress
    ) as bar:
        for own, maxima in map_in_order(engine, markers.tasks(), n_jobs):
            results.append(own)
            largest = np.maximum(largest, maxima)
            bar.update(len(own))
    return np.concatenate(results), largest if engine.family_wise else None


def _compare_best_with_roster(table: pd.DataFrame, markers: Markers, study: Study) -> list[Finding]:
    """Look for sampling that depended on the best marker, if the unsampled have it too."""
    p = table["p"].to_numpy()
    if (roster := study.roster) is None or np.isnan(p).all():
        return []
    best = int(np.nanargmin(p))
    frame, name = roster.frame.copy(deep=False), markers.names[best]
    frame[name] = markers.of_every_row(best)
    wider = replace(study, roster=replace(roster, frame=frame))
    return unlike_roster(wider, [name], with_outcome=False, picked_from=len(p))


def _check_best_interval(
    table: pd.DataFrame,
    markers: Markers,
    analysis: Analysis,
    problem: Problem,
    estimator: Estimator,
) -> list[Finding]:
    """Give the best complete marker, the one that will be reported, a fit's check of itself."""
    complete = table["n"] == round(problem.study.sample.count.sum())
    p = table["p"].where(complete & (table["status"] == "ok")).to_numpy()
    if np.isnan(p).all() or not CHECKS["unreliable-interval"].is_on:
        return []
    best = int(np.nanargmin(p))
    values = markers.values(slice(best, best + 1))[problem.study.person, 0].astype(float)
    wider = problem.with_covariate(str(table.index[best]), (values - values.mean()) / values.std())
    assert isinstance(analysis.settings, CoxSettings)
    fit = analysis.settings.fit_problem(wider, estimator, analysis)
    return unreliable_intervals(fit, table.index[best])
