"""Impute a study several times, fit each imputation, and pool the fits."""

from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

from cc_survival._arrays import Ints
from cc_survival._parallel import map_in_order
from cc_survival.checks.formulas import imputed_as_straight
from cc_survival.checks.registry import switched_off
from cc_survival.checks.runner import FindingLog, merged
from cc_survival.designs.base import declaration_of
from cc_survival.designs.study import Study
from cc_survival.fits.analysis import Analysis, Imputation
from cc_survival.fits.coefficients import CoefficientFit
from cc_survival.fits.findings import Log
from cc_survival.fits.fit import Fit
from cc_survival.fits.pooled import pool_fits
from cc_survival.fits.sharing import forget_large_caches, share_with
from cc_survival.fitters.cox_settings import CoxSettings
from cc_survival.fitters.sequence import solve
from cc_survival.imputing.chained import ChainedEquations
from cc_survival.inputs.columns import distinct, refuse_missing
from cc_survival.inputs.frames import column, filled


@dataclass(frozen=True)
class ChainedImputation(Imputation):
    """The options of `MultiplyImputed`, with its seed fixed.

    Unless `seeds_fits`, the fitter has a seed of its own, which every imputation's fit uses.
    """

    columns: tuple[Any, ...]
    predictors: tuple[Any, ...]
    n_imputations: int
    seed: int
    seeds_fits: bool
    n_jobs: int | None = None

    def check_columns(self, analysis: Analysis, frame: Any) -> None:
        """Refuse to impute what is absent or empty, or belongs to the outcome or the design."""
        source = analysis.source
        outcome = [] if source.columns is None else source.columns.outcome.names
        for name in self.columns:
            series = column(frame, name, "columns")
            if name in outcome + declaration_of(source.design).columns:
                raise ValueError(f"Column {name!r} is not a covariate, so it cannot be imputed.")
            if (missing := distinct(series)[0] < 0).all():
                refuse_missing(series, missing)

    def check_study(self, analysis: Analysis, study: Study) -> None:
        """Refuse a study without weights for people, or without a row for each of them."""
        if len(study.person) > len(study.sample) or (study.sample.count != 1).any():
            remedy = "the design's measured_col"
            if "measured_col" not in analysis.source.design.get_params():
                remedy = "TwoPhase, with the people who have no gaps as its sample"
            if isinstance(analysis.settings, CoxSettings) and analysis.settings.time_varying:
                remedy += ", and time_varying_weights=False"
            raise ValueError(
                "MultiplyImputed needs one row for each person, so it cannot take start-stop rows "
                f"or counts in weights_col. In its place, use {remedy}."
            )
        study.sample.require_size("MultiplyImputed")

    def fit(self, analysis: Analysis, study: Study, log: Log, show_progress: bool) -> Fit:
        """Return the pooled fit."""
        equations = self._equations(analysis, study)
        seeds = np.random.default_rng(self.seed).integers(2**62, size=self.n_imputations).tolist()
        job = _Job(
            replace(analysis, imputation=None),
            replace(study, records=()),
            equations,
            self.seeds_fits,
            show_progress,
        )
        first, donors_of_first = job(seeds[0])
        forget_large_caches(first)
        if isinstance(first, CoefficientFit):
            covariates = first.encoding.covariates
            for part in covariates.parts:
                part.imputed_columns = [
                    name for name in self.columns if name in part.formula.columns
                ]
            numbers = [target.name for target in equations.targets if not target.categorical]
            log.add(chain(*(imputed_as_straight(part, numbers) for part in covariates.parts)))
            # Knots, cut points and scales must be the same in every imputation.
            job = replace(job, analysis=replace(job.analysis, learnt=covariates))
        fits, donors = [first], [donors_of_first]
        for fit, of_fit in map_in_order(job, seeds[1:], self.n_jobs):
            share_with(fit, first)
            fits.append(fit)
            donors.append(of_fit)
        log.add(merged([fit.findings for fit in fits], "imputations"))
        return pool_fits(analysis, fits, _in_users_frame(study, equations, donors))

    def _equations(self, analysis: Analysis, study: Study) -> ChainedEquations:
        # A curve's groups are its exposure, where a regression's strata only have baselines.
        used, strata = list(analysis.strata), []
        if analysis.formulas:
            used, strata = analysis.term_columns, list(analysis.strata)
        return ChainedEquations(
            study, list(self.columns), used, analysis.formulas, strata, list(self.predictors)
        )


@dataclass(frozen=True)
class _Job:
    """Imputes once, and fits."""

    analysis: Analysis
    study: Study
    equations: ChainedEquations
    seeds_fit: bool
    show_progress: bool

    def __call__(self, seed: int) -> tuple[Fit, list[Ints]]:
        donors = self.equations(seed)
        fills = {
            target.name: (np.flatnonzero(~target.known), rows)
            for target, rows in zip(self.equations.targets, donors, strict=True)
        }
        study = replace(self.study, frame=filled(self.study.frame, fills))
        analysis = replace(self.analysis, seed=seed) if self.seeds_fit else self.analysis
        log = FindingLog(quiet=True)
        estimator = analysis.settings.estimator(analysis, study)
        fit = solve(analysis, study, estimator, log, self.show_progress)
        fit = replace(fit, findings=tuple(log.findings), skipped_checks=switched_off())
        if isinstance(fit, CoefficientFit) and fit.converged:
            _ = fit.reliability  # it is small, and needs the influence that is about to be dropped
        return fit, donors


def _in_users_frame(
    study: Study, equations: ChainedEquations, donors: list[list[Ints]]
) -> list[dict[Any, tuple[Ints, Ints]]]:
    """Return each imputation's gaps and donors, as rows of the frame that the user gave."""
    rows = np.arange(len(study.frame)) if study.in_use is None else np.flatnonzero(study.in_use)
    gaps = {target.name: rows[~target.known] for target in equations.targets}
    return [
        {name: (gaps[name], rows[chosen]) for name, chosen in zip(gaps, of_one, strict=True)}
        for of_one in donors
    ]
