"""Open the pickles of older releases.

A pickle names each class by its module. When an internal class moves, add a line to `MOVED`.
An attribute with a new name gets a line in `renamed.py`.
When what is stored changes, raise `STORAGE_FORMAT`, and add a step to `_UPGRADES`.
Each step is in a module of its own.
"""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import Any

from cc_survival.fitters.format_1 import from_format_1
from cc_survival.fitters.format_2 import from_format_2
from cc_survival.fitters.renamed import rename_attributes

# The format that this release writes.
STORAGE_FORMAT = 3
# Fits of earlier formats than this have the attributes' old names, which `renamed.py` lists.
_FIRST_FORMAT_WITH_NEW_NAMES = 3

# From a name in some release's pickles to today's, both within the package.
MOVED = {
    "designs.calibration.CalibratedWeighting": "weights.calibration.CalibratedWeighting",
    "designs.designs.CaseCohort": "designs.case_cohort.CaseCohort",
    "designs.designs.Design": "designs.base.Design",
    "designs.designs.FullCohort": "designs.full_cohort.FullCohort",
    "designs.designs.TwoPhase": "designs.two_phase.TwoPhase",
    "designs.ratio_weights.RatioWeighting": "weights.ratios.RatioWeighting",
    "designs.sample.Sample": "fitters.format_1.Retired",
    "designs.time_varying.TimeVaryingWeighting": "weights.time_varying.TimeVaryingWeighting",
    "fitters.curve_tables.CurvesFit": "fitters.format_1.Retired",
    "fitters.regression.Encoding": "fitters.format_1.Retired",
    "fitters.regression.RegressionFit": "fitters.format_1.Retired",
    "inputs.cohort_terms.PerSD": "formulas.cohort_terms.PerSD",
    "inputs.cohort_terms.Quantiles": "formulas.cohort_terms.Quantiles",
    "inputs.cohort_terms.RestrictedSpline": "formulas.cohort_terms.RestrictedSpline",
    "inputs.covariates.Covariates": "formulas.covariates.Covariates",
    "inputs.covariates.StackedCovariates": "formulas.covariates.StackedCovariates",
    "inputs.encoding.Encoding": "formulas.encoding.Encoding",
    "inputs.expressions.Imported": "formulas.frozen.Imported",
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
    "results.fit.Request": "fitters.format_1.Retired",
    "results.groups.CurvesFit": "fits.groups.CurvesFit",
    "results.pooled.PooledModel": "fits.pooling.PooledModel",
    "results.pooled.PooledSource": "fits.pooling.PooledSource",
    "results.pooled_fits.PooledFit": "fits.pooled.PooledFit",
    "results.pooled_fits.PooledGroups": "fits.pooled.PooledGroups",
    "results.regression.FittedRows": "fits.coefficients.FittedRows",
    "results.sieve.SieveFit": "fits.sieve.SieveFit",
}


def answer_to_old_names() -> None:
    """Let `pickle` find each moved class where it was. Importing the package does this."""
    for old_path, new_path in MOVED.items():
        old_module, old_name = f"cc_survival.{old_path}".rsplit(".", 1)
        new_module, new_name = f"cc_survival.{new_path}".rsplit(".", 1)
        if old_module not in sys.modules and find_spec(old_module) is None:
            sys.modules[old_module] = ModuleType(
                old_module
            )  # an empty module, for one that is gone
        moved = getattr(import_module(new_module), new_name)
        setattr(import_module(old_module), old_name, moved)


def upgrade(fitter_type: type, state: dict[str, Any]) -> dict[str, Any]:
    """Return a stored fitter's state as this release would have made it."""
    state = dict(state)
    stored_format = state.pop("_storage_format")
    if stored_format > STORAGE_FORMAT:
        raise ValueError(
            f"This fitter was saved in storage format {stored_format}, but this cc_survival reads "
            f"up to {STORAGE_FORMAT}. Upgrade cc_survival."
        )
    if stored_format < _FIRST_FORMAT_WITH_NEW_NAMES:
        rename_attributes(state.get("_fit_"))
    for step in _UPGRADES[stored_format - 1 :]:
        step(fitter_type, state)
    return state


# The step from format 1 comes first. Each step changes a fitter's state in place.
_UPGRADES: list[Callable[[type, dict[str, Any]], None]] = [from_format_1, from_format_2]
