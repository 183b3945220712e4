"""Upgrade a fitter of storage format 1 to format 2."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from cc_survival.designs.case_cohort import CaseCohortSample
from cc_survival.designs.drawn import DrawnSample
from cc_survival.designs.source import Source
from cc_survival.fits.accelerated import AcceleratedFit
from cc_survival.fits.coefficients import FittedRows
from cc_survival.fits.cox import CoxFit
from cc_survival.fits.fit import Fit
from cc_survival.fits.groups import CurvesFit
from cc_survival.fits.sieve import SieveFit
from cc_survival.formulas.encoding import Encoding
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


class Retired(SimpleNamespace):
    """The fields of a class that no longer exists, until an upgrade reads them."""


def from_format_1(fitter_type: type, state: dict[str, Any]) -> None:
    """Change a stored fitter's state in place."""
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
    if isinstance(old.model, AcceleratedHazardsModel):
        vars(old.model.data.layout)["efron_jumps"] = False
        old.model.shape = LOG_RANK
    vars(old.uncertainty)["model_based"] = isinstance(old.strategy, Asymptotic)
    extras = getattr(old, "extras", {})
    source = Source(old.design, old.columns, extras.get("cluster"), extras.get("weights"))
    # The next step makes this into an `Analysis`.
    request: Any = Retired(
        fitter_name=fitter_name, source=source, strategy=old.strategy, alpha=state["alpha"]
    )
    shared = request, old.model, old.weighting, old.uncertainty
    if isinstance(old.model, ProductLimit):
        return CurvesFit(*shared, old.group_cols, old.labels, old.timeline)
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


def _time_scale_set(old: Any, alpha: float) -> Ranges:
    model, noise = old.model, old.weighting.for_comparisons().noise()
    profile = Profile(model.data, model.weights, model.data.X.std(axis=0), noise.covariance)
    others = [root.point.theta for root in find_roots(profile, LOG_RANK)]
    return unrejected(profile, LOG_RANK, np.append(model.coef[0], others), alpha)


def _upgrade_sieve(model: dict[str, Any], sample: Any) -> None:
    if "basis" in model:
        nothing = np.zeros(len(sample), dtype=np.intp)
        bounds = model.pop("_lower"), model.pop("_upper")
        model["visits"] = Visits(
            *bounds, nothing * 0.0, nothing, sample.count, sample.sampled_at_random
        )
        model["bases"] = [model.pop("basis")]


def _sample_of_format_1(old: Any) -> DrawnSample:
    fields = dict(vars(old))
    fields["sampling_stratum"] = fields.pop("stratum")
    auxiliary, size_known = fields.pop("auxiliary"), fields.pop("size_known")
    fields["calibration"] = None if auxiliary is None else Calibration(auxiliary, old.calibration)
    if old.member is not None:
        return CaseCohortSample(**fields, cohort_size_known=size_known)
    del fields["member"], fields["subcohort_fraction"]
    return DrawnSample(**fields)
