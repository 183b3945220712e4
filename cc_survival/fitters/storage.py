"""Everything that opening an older release's pickles needs.

A pickle names each class by its module. When an internal class moves, add a line to `MOVED`.
When what is stored changes, raise `STORAGE_FORMAT`, and add a step to `_UPGRADES`.
"""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from cc_survival.designs.case_cohort import CaseCohortSample
from cc_survival.designs.drawn import DrawnSample
from cc_survival.designs.source import Source
from cc_survival.fits.accelerated import AcceleratedFit
from cc_survival.fits.cox import CoxFit
from cc_survival.fits.fit import Fit, Request
from cc_survival.fits.groups import CurvesFit
from cc_survival.fits.regression import FittedRows
from cc_survival.fits.sieve import SieveFit
from cc_survival.formulas.encoding import Encoding
from cc_survival.formulas.recipe import FormulaRecipe
from cc_survival.formulas.views import View
from cc_survival.models.accelerated.identification import Ranges, find_roots, unrejected
from cc_survival.models.accelerated.model import AcceleratedHazardsModel
from cc_survival.models.accelerated.time_scale import LOG_RANK, Profile
from cc_survival.models.product_limit import ProductLimit
from cc_survival.models.risk_sets.denominators import Denominators
from cc_survival.models.sieve.model import SieveModel
from cc_survival.models.sieve.visits import Visits
from cc_survival.variance.asymptotic import Asymptotic
from cc_survival.variance.hybrid import HybridCurves
from cc_survival.weights.calibration import CalibratedWeighting
from cc_survival.weights.sample import Calibration

STORAGE_FORMAT = 2

# From a name in some release's pickles to today's, both within the package.
MOVED = {
    "designs.calibration.CalibratedWeighting": "weights.calibration.CalibratedWeighting",
    "designs.designs.CaseCohort": "designs.case_cohort.CaseCohort",
    "designs.designs.Design": "designs.base.Design",
    "designs.designs.FullCohort": "designs.full_cohort.FullCohort",
    "designs.designs.TwoPhase": "designs.two_phase.TwoPhase",
    "designs.ratio_weights.RatioWeighting": "weights.ratios.RatioWeighting",
    "designs.sample.Sample": "fitters.storage.Retired",
    "designs.time_varying.TimeVaryingWeighting": "weights.time_varying.TimeVaryingWeighting",
    "fitters.curve_tables.CurvesFit": "fitters.storage.Retired",
    "fitters.regression.Encoding": "fitters.storage.Retired",
    "fitters.regression.RegressionFit": "fitters.storage.Retired",
    "inputs.cohort_terms.PerSD": "formulas.cohort_terms.PerSD",
    "inputs.cohort_terms.Quantiles": "formulas.cohort_terms.Quantiles",
    "inputs.cohort_terms.RestrictedSpline": "formulas.cohort_terms.RestrictedSpline",
    "inputs.covariates.Covariates": "formulas.covariates.Covariates",
    "inputs.covariates.StackedCovariates": "formulas.covariates.StackedCovariates",
    "inputs.encoding.Encoding": "formulas.encoding.Encoding",
    "inputs.expressions.Imported": "formulas.expressions.Imported",
    "inputs.expressions.bin_among": "formulas.expressions.bin_among",
    "inputs.expressions.rank_among": "formulas.expressions.rank_among",
    "inputs.formulas.FormulaRecipe": "formulas.recipe.FormulaRecipe",
    "inputs.views.View": "formulas.views.View",
    "models.accelerated_hazards.AcceleratedHazardsModel": "models.accelerated.model.AcceleratedHazardsModel",
    "models.bernstein.RisingBasis": "models.sieve.basis.RisingBasis",
    "models.breslow.Breslow": "models.cox.baseline.Breslow",
    "models.cox.CoxModel": "models.cox.model.CoxModel",
    "models.denominators.Denominators": "models.risk_sets.denominators.Denominators",
    "models.elastic_net.Penalty": "models.solvers.elastic_net.Penalty",
    "models.interval_likelihood.IntervalLikelihood": "models.sieve.likelihood.IntervalLikelihood",
    "models.intervals.Intervals": "models.risk_sets.intervals.Intervals",
    "models.intervals.TreeIntervals": "models.risk_sets.intervals.TreeIntervals",
    "models.layout.Layout": "models.risk_sets.layout.Layout",
    "models.newton.Solution": "models.solvers.newton.Solution",
    "models.partial_likelihood.CoxRows": "models.risk_sets.layout.CoxRows",
    "models.partial_likelihood.PartialLikelihood": "models.cox.partial_likelihood.PartialLikelihood",
    "models.partial_likelihood._Terms": "models.cox.partial_likelihood._Terms",
    "models.risk_sets.RiskSets": "models.risk_sets.sets.RiskSets",
    "models.sieve.SieveModel": "models.sieve.model.SieveModel",
    "models.time_scale.StretchedData": "models.accelerated.time_scale.StretchedData",
    "results.accelerated.AcceleratedFit": "fits.accelerated.AcceleratedFit",
    "results.competing.CompetingFit": "fits.competing.CompetingFit",
    "results.competing.IncidenceFit": "fits.competing.IncidenceFit",
    "results.cox.CoxFit": "fits.cox.CoxFit",
    "results.fit.Request": "fits.fit.Request",
    "results.groups.CurvesFit": "fits.groups.CurvesFit",
    "results.pooled.PooledModel": "fits.pooling.PooledModel",
    "results.pooled.PooledSource": "fits.pooling.PooledSource",
    "results.pooled_fits.PooledFit": "fits.pooled.PooledFit",
    "results.pooled_fits.PooledGroups": "fits.pooled.PooledGroups",
    "results.regression.FittedRows": "fits.regression.FittedRows",
    "results.sieve.SieveFit": "fits.sieve.SieveFit",
}


class Retired(SimpleNamespace):
    """The fields of a class that no longer exists, until an upgrade reads them."""


def answer_to_old_names() -> None:
    """Let `pickle` find each moved class where it was. Importing the package does this."""
    for old, new in MOVED.items():
        (old_module, old_name), (module, name) = (
            f"cc_survival.{own}".rsplit(".", 1) for own in (old, new)
        )
        if old_module not in sys.modules and find_spec(old_module) is None:
            sys.modules[old_module] = ModuleType(old_module)
        setattr(import_module(old_module), old_name, getattr(import_module(module), name))


def upgrade(fitter_type: type, state: dict[str, Any]) -> dict[str, Any]:
    """Return a stored fitter's state as this release would have made it."""
    state = dict(state)
    stored = state.pop("_storage_format")
    if stored > STORAGE_FORMAT:
        raise ValueError(
            f"This fitter was saved in storage format {stored}, but this cc_survival reads up "
            f"to {STORAGE_FORMAT}. Upgrade cc_survival."
        )
    for step in _UPGRADES[stored - 1 :]:
        step(fitter_type, state)
    return state


def _from_format_1(fitter_type: type, state: dict[str, Any]) -> None:
    if "degree" in state:
        state["knots"] = "auto"
    if "_fit_" in state:
        state["_fit_"] = _fit_of_format_1(state["_fit_"], fitter_type.__name__, state)


def _fit_of_format_1(old: Any, fitter_name: str, state: dict[str, Any]) -> Fit:
    # Shallow copies of a fitter share their fit, so `old` is read and never taken apart.
    if isinstance(old.weighting.sample, Retired):
        old.weighting.sample = _sample_of_format_1(old.weighting.sample)
    _upgrade_weighting(old.weighting, old.model)
    if isinstance(old.uncertainty.curves, HybridCurves):
        vars(old.uncertainty.curves)["weighting"] = old.weighting
    vars(old.model).pop("baseline", None)  # a cache, which is made again from the rows
    if isinstance(old.model, AcceleratedHazardsModel):
        vars(old.model.data.layout)["efron_jumps"] = False
        old.model.shape = LOG_RANK
    vars(old.uncertainty)["model_based"] = isinstance(old.strategy, Asymptotic)
    extras = getattr(old, "extras", {})
    source = Source(old.design, old.columns, extras.get("cluster"), extras.get("weights"))
    request = Request(fitter_name, source, old.strategy, state["alpha"])
    shared = request, old.model, old.weighting, old.uncertainty
    if isinstance(old.model, ProductLimit):
        return CurvesFit(*shared, old.group_cols, old.labels, old.timeline)
    _upgrade_formula(vars(old.encoding.covariates))
    encoding = Encoding(**vars(old.encoding), input_columns=old.input_columns)
    rows = FittedRows(old.row_index, old.row_person, old.row_weights)
    regression = *shared, encoding, rows, old.times
    if isinstance(old.model, SieveModel):
        _upgrade_sieve(vars(old.model), old.weighting.sample)
        return SieveFit(*regression, state.pop("aic_table_"))
    if isinstance(old.model, AcceleratedHazardsModel):
        options = state["method"], state["ties"], state.pop("profile_")
        return AcceleratedFit(*regression, *options, _time_scale_set(old, state["alpha"]))
    penalty = {name: state[name] for name in ("penalizer", "l1_ratio") if old.model.penalty}
    return CoxFit(*regression, state["method"], state["ties"], penalty)


def _upgrade_weighting(weighting: Any, model: Any) -> None:
    state, sample = vars(weighting), weighting.sample
    if isinstance(weighting, CalibratedWeighting):
        state.pop("_response", None)
        state.update(vars(CalibratedWeighting(sample, sample.calibration)))
    elif "_n_layers" in state:  # time-varying weights had a factor for every layer and time
        layers, time = np.arange(state.pop("_n_layers"))[:, None], state.pop("_time")
        state["_key"] = (np.minimum(layers, sample.n_strata - 1) * (time.max() + 1) + time).ravel()
        state["_weighted"] = (layers < sample.n_strata).repeat(len(time))
        sums = model.rows.denominators
        vars(sums).update(vars(Denominators(sums.risk_sets, *vars(sums)["_options"])))


def _upgrade_formula(covariates: dict[str, Any]) -> None:
    if (spec := covariates.pop("_spec", None)) is not None:
        views = {own.name: View(own.name, own) for own in covariates["variables"]}
        covariates["_formula"] = FormulaRecipe(spec, views, {}, covariates["names"])


def _time_scale_set(old: Any, alpha: float) -> Ranges:
    model, noise = old.model, old.weighting.for_comparisons().noise()
    profile = Profile(model.data, model.weights, model.data.X.std(axis=0), noise.covariance)
    others = [root.point.theta for root in find_roots(profile, LOG_RANK)]
    return unrejected(profile, LOG_RANK, np.append(model.coef[0], others), alpha)


def _upgrade_sieve(model: dict[str, Any], sample: Any) -> None:
    if "basis" in model:
        nothing = np.zeros(len(sample), dtype=np.intp)
        bounds = model.pop("_lower"), model.pop("_upper")
        model["visits"] = Visits(*bounds, nothing * 0.0, nothing, sample.count, sample.by_chance)
        model["bases"] = [model.pop("basis")]


def _sample_of_format_1(old: Any) -> DrawnSample:
    fields = dict(vars(old))
    auxiliary, size_known = fields.pop("auxiliary"), fields.pop("size_known")
    fields["calibration"] = None if auxiliary is None else Calibration(auxiliary, old.calibration)
    if old.member is not None:
        return CaseCohortSample(**fields, cohort_size_known=size_known)
    del fields["member"], fields["subcohort_fraction"]
    return DrawnSample(**fields)


_UPGRADES: list[Callable[[type, dict[str, Any]], None]] = [_from_format_1]
