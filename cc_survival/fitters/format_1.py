"""Upgrade a fitter of storage format 1 to format 2.

Format 1 had one class of fit for all regressions, and one class of sample for all designs. Those
are unpickled as `Retired`, and today's classes are built from their fields. Objects whose class
still exists are given the attributes that they lack, through ``vars`` since some are frozen.
"""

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
from cc_survival.weights.sample import Calibration, Sample


class Retired(SimpleNamespace):
    """The fields of a class that no longer exists, until an upgrade reads them."""


def from_format_1(fitter_type: type, state: dict[str, Any]) -> None:
    """Change a stored fitter's state in place."""
    if "degree" in state:  # the interval-censored fitter had no knots
        state["knots"] = "auto"
    if "_fit_" in state:
        state["_fit_"] = _fit_of_format_1(state["_fit_"], fitter_type.__name__, state)


def _fit_of_format_1(old: Retired, fitter_name: str, state: dict[str, Any]) -> Fit:
    """Return today's class of fit, from the old fit and the `state` of its fitter."""
    # Shallow copies of a fitter share their fit, so `old` is read and never taken apart.
    if isinstance(old.weighting.sample, Retired):
        old.weighting.sample = _sample_of_format_1(old.weighting.sample)
    _upgrade_weighting(old)
    if isinstance(old.uncertainty.curves, HybridCurves):
        vars(old.uncertainty.curves)["weighting"] = old.weighting
    if isinstance(old.model, AcceleratedHazardsModel):
        vars(old.model.data.layout)["efron_jumps"] = False
        old.model.shape = LOG_RANK
    vars(old.uncertainty)["model_based"] = isinstance(old.strategy, Asymptotic)
    extras = getattr(old, "extras", {})
    source = Source(old.design, old.columns, extras.get("cluster"), extras.get("weights"))
    # Format 2 had this record where a fit now has its `Analysis`. The next step replaces it.
    request: Any = Retired(
        fitter_name=fitter_name, source=source, strategy=old.strategy, alpha=state["alpha"]
    )
    fit_fields = (request, old.model, old.weighting, old.uncertainty)
    if isinstance(old.model, ProductLimit):
        return CurvesFit(*fit_fields, old.group_cols, old.labels, old.timeline)

    encoding = Encoding(**vars(old.encoding), input_columns=old.input_columns)
    rows = FittedRows(old.row_index, old.row_person, old.row_weights)
    regression_fields = (*fit_fields, encoding, rows, old.times)
    if isinstance(old.model, SieveModel):
        _upgrade_sieve(old.model, old.weighting.sample)
        return SieveFit(*regression_fields, state.pop("aic_table_"))
    if isinstance(old.model, AcceleratedHazardsModel):
        profile = state.pop("profile_")
        ranges = _time_scale_set(old, state["alpha"])
        return AcceleratedFit(*regression_fields, state["method"], state["ties"], profile, ranges)
    penalty_options = {}
    if old.model.penalty:
        penalty_options = {"penalizer": state["penalizer"], "l1_ratio": state["l1_ratio"]}
    return CoxFit(*regression_fields, state["method"], state["ties"], penalty_options)


def _upgrade_weighting(old: Retired) -> None:
    """Rebuild an old fit's calibrated or time-varying weights, whose attributes have changed."""
    attributes = vars(old.weighting)
    sample = old.weighting.sample
    if isinstance(old.weighting, CalibratedWeighting):
        attributes.pop("_response", None)
        attributes.update(vars(CalibratedWeighting(sample, sample.calibration)))
    elif "_n_layers" in attributes:  # time-varying weights had a factor for every layer and time
        layers = np.arange(attributes.pop("_n_layers"))[:, None]
        time = attributes.pop("_time")
        sampling_stratum = np.minimum(layers, sample.n_strata - 1)
        attributes["_key"] = (sampling_stratum * (time.max() + 1) + time).ravel()
        attributes["_weighted"] = (layers < sample.n_strata).repeat(len(time))
        denominators = old.model.rows.denominators
        rebuilt = Denominators(denominators.risk_sets, *vars(denominators)["_options"])
        vars(denominators).update(vars(rebuilt))


def _time_scale_set(old: Retired, alpha: float) -> Ranges:
    """Work out the log time scales that the data do not reject, which format 1 did not keep."""
    model = old.model
    noise = old.weighting.for_comparisons().noise()
    profile = Profile(model.data, model.weights, model.data.X.std(axis=0), noise.covariance)
    roots = [root.point.theta for root in find_roots(profile, LOG_RANK)]
    return unrejected(profile, LOG_RANK, np.append(model.coef[0], roots), alpha)


def _upgrade_sieve(model: SieveModel, sample: Sample) -> None:
    """Give a sieve its visits and its list of bases. It had no late entry or baseline strata."""
    attributes = vars(model)
    if "basis" not in attributes:  # another stored fitter shares it
        return
    lower = attributes.pop("_lower")
    upper = attributes.pop("_upper")
    entry = np.zeros(len(sample))
    baseline_stratum = np.zeros(len(sample), dtype=np.intp)
    attributes["visits"] = Visits(
        lower, upper, entry, baseline_stratum, sample.count, sample.sampled_at_random
    )
    attributes["bases"] = [attributes.pop("basis")]


def _sample_of_format_1(old: Retired) -> DrawnSample:
    """Return today's class of sample, which depends on whether there was a subcohort."""
    fields = dict(vars(old))
    fields["sampling_stratum"] = fields.pop("stratum")
    auxiliary = fields.pop("auxiliary")
    size_known = fields.pop("size_known")
    fields["calibration"] = None if auxiliary is None else Calibration(auxiliary, old.calibration)
    if old.member is not None:
        return CaseCohortSample(**fields, cohort_size_known=size_known)
    del fields["member"], fields["subcohort_fraction"]
    return DrawnSample(**fields)
