"""The one sequence of steps from an `Analysis` and some data to a fit.

1. Read the study under its design.
2. Settle the terms that were left to the data.
3. Calibrate the weights, if that was asked for.
4. Choose the estimator, and check the study.
5. Solve the model, once or for each imputation, and check the solution.

`prepare` takes the first four steps, `solve` takes the last, and `run_analysis` takes them all.
"""

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from cc_survival._types import ColumnName, Target
from cc_survival.checks.estimation import check_fit, percentiles_not_pooled
from cc_survival.checks.registry import switched_off
from cc_survival.checks.runner import FindingLog
from cc_survival.checks.studies import check_study
from cc_survival.designs.study import Study
from cc_survival.fits.analysis import Analysis
from cc_survival.fits.findings import Log
from cc_survival.fits.fit import Fit
from cc_survival.formulas.covariates import without_unused_columns
from cc_survival.weights.estimators import Estimator


def run_analysis(
    analysis: Analysis,
    frame: pd.DataFrame,
    y: ColumnName | Target | None = None,
    log: FindingLog | None = None,
    show_progress: bool = False,
) -> Fit:
    """Fit an analysis to a frame, and to a target `y` if its outcome is not among the columns.

    The fit keeps its findings. They are raised as warnings only through a `log` that does so.
    """
    log = log or FindingLog(quiet=True)
    analysis, study, estimator = prepare(analysis, frame, y, log)
    if analysis.imputation is None:
        fit = solve(analysis, study, estimator, log, show_progress)
    else:
        fit = analysis.imputation.fit(analysis, study, log, show_progress)
        log.add(percentiles_not_pooled(fit))
    return replace(fit, findings=tuple(log.findings), skipped_checks=switched_off())


def prepare(
    analysis: Analysis, frame: pd.DataFrame, y: ColumnName | Target | None, log: Log
) -> tuple[Analysis, Study, Estimator]:
    """Read and check a study. Return it with its estimator, and the analysis with its terms."""
    if analysis.imputation is not None:
        analysis.imputation.check_columns(analysis, frame)
    study = analysis.source.read_for_fit(frame, y)
    if analysis.imputation is not None:
        analysis.imputation.check_study(analysis, study)
    analysis = _settle_terms(analysis, study)
    if analysis.calibration is not None:
        study = analysis.calibration.calibrated(analysis, study, log)
    estimator = analysis.settings.estimator(analysis, study)
    model_columns = [name for name in analysis.model_columns if name in study.frame.columns]
    log.add(check_study(study, analysis.source, model_columns, estimator))
    return analysis, study, estimator


def solve(
    analysis: Analysis, study: Study, estimator: Estimator, log: Log, show_progress: bool = False
) -> Fit:
    """Fit the model to a study with no missing values, and check the solution."""
    fit: Fit = analysis.settings.solve(analysis, study, estimator, log, show_progress)
    log.add(check_fit(fit))
    return fit


def _settle_terms(analysis: Analysis, study: Study) -> Analysis:
    """Return the analysis with all that it left to the data settled, as a refit must have it."""
    terms = analysis.settings.complete_terms(analysis, study)
    if isinstance(terms, Mapping):
        # Causes that share a formula must go on sharing it, so that it is encoded once.
        lighter = {
            formula: without_unused_columns(formula, study.frame) for formula in set(terms.values())
        }
        terms = {cause: lighter[formula] for cause, formula in terms.items()}
    elif terms is not None:
        terms = without_unused_columns(terms, study.frame)
    source = replace(analysis.source, follow_up_arguments=study.follow_up_arguments)
    return replace(analysis, terms=terms, source=source)
