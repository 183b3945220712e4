"""Upgrade a fitter of storage format 2, whose fit had no record of its analysis, to format 3."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cc_survival._config import Config, configured
from cc_survival.checks.estimation import check_fit
from cc_survival.checks.runner import merged
from cc_survival.designs.drawn import parts_of_stored_labels
from cc_survival.designs.study import Study
from cc_survival.fits.accelerated import AcceleratedFit
from cc_survival.fits.analysis import Analysis, Calibration, ModelSettings, Terms
from cc_survival.fits.competing import CompetingFit, IncidenceFit
from cc_survival.fits.cox import CoxFit
from cc_survival.fits.findings import Log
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
    """Refuses to refit what may have come from `fit_calibrated`, whose arguments were not kept.

    That added to the design's own auxiliaries, so their number tells the two apart.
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
    return 0 if sample.calibration is None else sample.calibration.auxiliary.shape[1]


def from_format_2(fitter_type: type, state: dict[str, Any]) -> None:
    """Change a stored fitter's state in place."""
    if "_fit_" in state:
        _upgrade(state["_fit_"], state)


def _upgrade(fit: Any, state: dict[str, Any]) -> None:
    fields = vars(fit)
    request = fields.pop("request", None) or fields["analysis"]
    if isinstance(request, Analysis):  # another stored fitter shares it
        return
    timeline = fields.pop("shown", None)
    for part in objects_within(fit):
        for name in _STALE_CACHES:
            vars(part).pop(name, None)
    for inner in (*fields.get("fits", ()), *fields.get("parts", ())):
        _upgrade(inner, state)
    if isinstance(fit.uncertainty.curves, JackknifeCurves):
        vars(fit.uncertainty.curves)["model"] = fit.model
    first = fit.completed[0]
    if request.source.columns is None:
        parts = parts_of_stored_labels(fit.sample.stratum_labels, fit.sample.sampling_stratum)
        vars(fit.sample)["stratum_parts"] = parts
    if not isinstance(fit, CurvesFit):
        upgrade_covariates(fit.encoding.covariates, isinstance(first, AcceleratedFit))
    has_causes = isinstance(first, CompetingFit | IncidenceFit)
    n_auxiliaries = _n_auxiliaries(fit.sample)
    fields["analysis"] = Analysis(
        request.fitter_name,
        _settings(first, state),
        replace(request.source, follow_up_arguments=_follow_up_arguments(first)),
        request.strategy,
        request.alpha,
        _seed(first, state["random_state"]),
        strategy_is_default=state["variance"] is None,
        terms=_terms(first),
        strata=tuple(fit.group_cols if isinstance(fit, CurvesFit) else fit.encoding.strata),
        event_of_interest=first.causes[first.interest] if has_causes else None,
        timeline=timeline,
        calibration=StoredCalibration(n_auxiliaries) if n_auxiliaries else None,
    )
    # The checks of the data cannot be made again, but those of the solution can.
    if isinstance(fit, Imputed):
        findings = merged([each.findings for each in fit.completed], "imputations")
        _mark_imputed(fit)
    else:
        with configured(Config()):
            findings = check_fit(fit)
    fields.update(findings=tuple(findings), skipped_checks=None)


def _mark_imputed(fit: Any) -> None:
    if not isinstance(fit, CurvesFit):
        for part in fit.encoding.covariates.parts:
            part.imputed_columns = [name for name in fit.fills[0] if name in part.formula.columns]


def _settings(fit: Any, state: dict[str, Any]) -> ModelSettings:
    """Return a fit's options: its own where it kept them, since the fitter's may have changed."""
    if isinstance(fit, IncidenceFit):
        return IncidenceSettings()
    if isinstance(fit, CurvesFit):
        label = CurveSettings.label if fit.group_cols else fit.labels[0]
        return CurveSettings(label, fit.limit_names)
    if isinstance(fit, SieveFit):
        return SieveSettings(state["degree"], state["knots"], state["support"])
    if isinstance(fit, AcceleratedFit):
        return AcceleratedSettings(fit.encoding.covariates.formula.treatment, fit.method, fit.ties)
    if isinstance(fit, CompetingFit):
        model = "fine-gray" if fit.model.subdistribution else "cause-specific"
        return CompetingSettings(model, fit.parts[0].method, fit.parts[0].ties)
    return CoxSettings(fit.method, fit.ties, fit.varies_with_time, **fit.penalty_options)


def _terms(fit: Any) -> Terms:
    if isinstance(fit, CurvesFit):
        return None
    covariates = fit.encoding.covariates
    if isinstance(covariates, StackedCovariates) and len(covariates.parts) > 1:
        return {cause: part.formula for cause, part in covariates.by_label.items()}
    return covariates.parts[0].formula


def _seed(fit: Any, random_state: Any) -> int:
    if isinstance(random_state, int | np.integer):
        return fix_seed(random_state)
    return getattr(fit.uncertainty.curves, "seed", 0)


def _follow_up_arguments(fit: Any) -> tuple[str, ...]:
    if isinstance(fit, CompetingFit):
        fit = fit.parts[0]
    if isinstance(fit, CurvesFit):
        entry, n_rows = fit.model.risk_sets.entry, len(fit.model.slot)
    else:
        if isinstance(fit, CoxFit):
            entry = fit.outcome.entry
        else:
            entry = (fit.model.visits if isinstance(fit, SieveFit) else fit.model.data).entry
        n_rows = len(fit.rows.person)
    needed = {"entry_col": entry is not None and entry.any(), "id_col": n_rows > len(fit.sample)}
    return tuple(argument for argument, is_needed in needed.items() if is_needed)
