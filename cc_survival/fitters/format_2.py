"""Upgrade a fitter of storage format 2, whose fit had no record of its analysis, to format 3."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cc_survival._config import Config, configured
from cc_survival._types import Seed
from cc_survival.checks.estimation import check_fit
from cc_survival.checks.runner import merged
from cc_survival.designs.drawn import parts_of_stored_labels
from cc_survival.designs.study import Study
from cc_survival.fits.accelerated import AcceleratedFit
from cc_survival.fits.analysis import Analysis, Calibration, ModelSettings, Terms
from cc_survival.fits.coefficients import CoefficientFit
from cc_survival.fits.competing import CompetingFit, IncidenceFit
from cc_survival.fits.cox import CoxFit
from cc_survival.fits.findings import Log
from cc_survival.fits.fit import Fit
from cc_survival.fits.groups import CurvesFit
from cc_survival.fits.pooled import Imputed
from cc_survival.fits.sharing import objects_within
from cc_survival.fits.sieve import SieveFit
from cc_survival.fitters.accelerated_settings import AcceleratedSettings
from cc_survival.fitters.competing_settings import CompetingSettings
from cc_survival.fitters.cox_settings import CoxSettings
from cc_survival.fitters.curve_settings import CurveSettings, IncidenceSettings
from cc_survival.fitters.sieve_settings import SieveSettings
from cc_survival.formulas.covariates import StackedCovariates
from cc_survival.formulas.stored import upgrade_covariates
from cc_survival.variance.jackknife import JackknifeCurves
from cc_survival.variance.streams import fix_seed
from cc_survival.weights.sample import Sample

# Caches whose classes or shapes have changed. They are made again when they are needed.
_STALE_CACHES = ("reliability", "observed", "event_X")


@dataclass(frozen=True)
class StoredCalibration(Calibration):
    """The calibration of an old fit, which refuses a refit if it came from `fit_calibrated`.

    The arguments of `fit_calibrated` were not kept. It added auxiliary variables to those of the
    design, so a stored fit came from it if the design's number of them is not `n_auxiliaries`.
    """

    n_auxiliaries: int

    def calibrated(self, analysis: Analysis, study: Study, log: Log) -> Study:
        """Return the study, if its design calibrates it as the stored fit was."""
        if _n_auxiliaries(study.sample) != self.n_auxiliaries:
            raise ValueError(
                "This fit came from fit_calibrated in a release that kept no record of its "
                "arguments, so it cannot be fitted again. Call fit_calibrated once more."
            )
        return study


def _n_auxiliaries(sample: Sample) -> int:
    """Return the number of variables that a sample's weights are calibrated to."""
    return 0 if sample.calibration is None else sample.calibration.auxiliary.shape[1]


def from_format_2(fitter_type: type, state: dict[str, Any]) -> None:
    """Change a stored fitter's state in place."""
    if "_fit_" in state:
        _upgrade(state["_fit_"], state)


def _upgrade(fit: Fit, state: dict[str, Any]) -> None:
    """Give a fit, and each fit within it, an analysis and findings. `state` is its fitter's."""
    fields = vars(fit)
    request = fields.pop("request", None) or fields["analysis"]
    if isinstance(request, Analysis):  # another stored fitter shares it
        return
    timeline = fields.pop("shown", None)
    for part in objects_within(fit):
        for name in _STALE_CACHES:
            vars(part).pop(name, None)
    # A pooled fit holds one for each imputation, and a competing-risks fit one for each cause.
    for inner_fit in (*fields.get("fits", ()), *fields.get("parts", ())):
        _upgrade(inner_fit, state)
    if isinstance(fit.uncertainty.curves, JackknifeCurves):
        vars(fit.uncertainty.curves)["model"] = fit.model
    if request.source.columns is None:
        parts = parts_of_stored_labels(fit.sample.stratum_labels, fit.sample.sampling_stratum)
        vars(fit.sample)["stratum_parts"] = parts

    first_fit = fit.completed_fits[0]
    if isinstance(fit, CurvesFit):
        strata_cols = fit.group_cols
    else:
        assert isinstance(fit, CoefficientFit)
        strata_cols = fit.encoding.strata
        upgrade_covariates(fit.encoding.covariates, isinstance(first_fit, AcceleratedFit))
    event_of_interest = None
    if isinstance(first_fit, CompetingFit | IncidenceFit):
        event_of_interest = first_fit.causes[first_fit.interest]
    n_auxiliaries = _n_auxiliaries(fit.sample)
    fields["analysis"] = Analysis(
        request.fitter_name,
        _settings(first_fit, state),
        replace(request.source, follow_up_arguments=_follow_up_arguments(first_fit)),
        request.strategy,
        request.alpha,
        _seed(first_fit, state["random_state"]),
        strategy_is_default=state["variance"] is None,
        terms=_terms(first_fit),
        strata=tuple(strata_cols),
        event_of_interest=event_of_interest,
        timeline=timeline,
        calibration=StoredCalibration(n_auxiliaries) if n_auxiliaries else None,
    )

    # The checks of the data cannot be made again, but those of the solution can.
    if isinstance(fit, Imputed):
        findings = merged([each.findings for each in fit.completed_fits], "imputations")
        _record_imputed_columns(fit)
    else:
        with configured(Config()):
            findings = check_fit(fit)
    fields.update(findings=tuple(findings), skipped_checks=None)


def _record_imputed_columns(fit: Imputed) -> None:
    """Tell each formula of a pooled regression which of its columns were imputed."""
    if isinstance(fit, CoefficientFit):
        for part in fit.encoding.covariates.parts:
            part.imputed_columns = [name for name in fit.fills[0] if name in part.formula.columns]


def _settings(fit: Fit, state: dict[str, Any]) -> ModelSettings:
    """Return a fit's options. The fitter's may have changed since, so they are the last resort."""
    if isinstance(fit, IncidenceFit):
        return IncidenceSettings()
    if isinstance(fit, CurvesFit):
        label = CurveSettings.label if fit.group_cols else fit.labels[0]
        return CurveSettings(label, fit.limit_names)
    if isinstance(fit, SieveFit):
        return SieveSettings(state["degree"], state["knots"], state["support"])
    if isinstance(fit, AcceleratedFit):
        treatment = fit.encoding.covariates.formula.treatment
        assert treatment is not None
        return AcceleratedSettings(treatment, fit.method, fit.ties)
    if isinstance(fit, CompetingFit):
        model = "fine-gray" if fit.model.subdistribution else "cause-specific"
        return CompetingSettings(model, fit.parts[0].method, fit.parts[0].ties)
    assert isinstance(fit, CoxFit)
    return CoxSettings(fit.method, fit.ties, fit.varies_with_time, **fit.penalty_options)


def _terms(fit: Fit) -> Terms:
    """Return a fit's formula, or one for each cause. A fit of curves has none."""
    if not isinstance(fit, CoefficientFit):
        return None
    covariates = fit.encoding.covariates
    if isinstance(covariates, StackedCovariates) and len(covariates.parts) > 1:
        return {cause: part.formula for cause, part in covariates.by_label.items()}
    return covariates.parts[0].formula


def _seed(fit: Fit, random_state: Seed | None) -> int:
    """Return the user's seed if it was a number, or else any that the fit kept for its bands."""
    if isinstance(random_state, int | np.integer):
        return fix_seed(random_state)
    return getattr(fit.uncertainty.curves, "seed", 0)


def _follow_up_arguments(fit: Fit) -> tuple[str, ...]:
    """Return which of ``entry_col`` and ``id_col`` a refit needs, to have the same follow-up."""
    if isinstance(fit, CompetingFit):
        fit = fit.parts[0]
    if isinstance(fit, CurvesFit):
        entry = fit.model.risk_sets.entry
        n_rows = len(fit.model.slot)
    elif isinstance(fit, SieveFit):
        entry = fit.model.visits.entry
        n_rows = len(fit.rows.person)
    elif isinstance(fit, AcceleratedFit):
        entry = fit.model.data.entry
        n_rows = len(fit.rows.person)
    else:
        assert isinstance(fit, CoxFit)
        entry = fit.outcome.entry
        n_rows = len(fit.rows.person)
    arguments = []
    if entry is not None and entry.any():
        arguments.append("entry_col")
    if n_rows > len(fit.sample):
        arguments.append("id_col")
    return tuple(arguments)
