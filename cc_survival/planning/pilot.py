"""The parts of a coefficient's variance, and their estimates from a pilot study."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats, ratio
from cc_survival._messages import check_whole_number, quote
from cc_survival.fits.cox import CoxFit, PseudoLikelihoodFit
from cc_survival.fits.regression import RegressionFit
from cc_survival.fitters.lookup import fit_in, unsupported
from cc_survival.planning.allocation import whole_people
from cc_survival.weights.estimators import METHODS


@dataclass(frozen=True)
class Components:
    """The variance of a coefficient is ``whole + within @ (1 / fractions - 1)``.

    Without strata, `pooled` takes the place of the sum of `within`.
    """

    sizes: pd.Series
    cases: Floats
    coef: float
    whole: float
    within: Floats
    pooled: float


def components_from_pilot(fitter: Any, coefficient: str, cohort_size: int | None) -> Components:
    """Estimate the parts from the spread of the sampled people's influence."""
    wanted = "a fitted regression fitter"
    fit = fit_in(fitter, "from_pilot", RegressionFit, wanted, reads_frame=True)
    sample = fit.sample
    names = list(fit.names)
    first = fit.completed[0]
    risk_sets = METHODS[first.method if isinstance(first, PseudoLikelihoodFit) else "ipw"].risk_sets
    unusual = risk_sets == "chen-lo" or (isinstance(first, CoxFit) and first.varies_with_time)
    refusal = (
        "from_pilot needs a fit under a CaseCohort design with plain time-fixed weights: no "
        "calibration, no fractional weights_col, and not method='chen-lo-1'."
    )
    member, _ = sample.subcohort(refusal)
    if unusual or sample.calibration is not None or sample.analysis_weight is not None:
        raise ValueError(refusal)
    sample.require_size("A plan")
    if len(fit.completed) > 1:
        wanted = "one of its fitters_, which plans for a study with no missing values"
        raise unsupported("from_pilot", wanted, "MultiplyImputed")
    if coefficient not in names:
        raise ValueError(
            f"The pilot has no coefficient {coefficient!r}. It has {quote(names, 20)}."
        )
    target, n = names.index(coefficient), len(sample)
    influence = fit.model.influence()[:, [target]]
    weighting = fit.weighting.for_comparisons()
    total = weighting.noise().covariance(influence)[0, 0]
    whole = total - weighting.phase_two_noise().covariance(influence)[0, 0]

    # The first slots are the people's weights in the risk sets, which is what sampling changes.
    drawn = member if risk_sets == "subcohort" else ~sample.case
    people, own = fit.weighting.weights[:n] * drawn, influence[:n, 0]

    def scatter(group: Floats) -> Floats:
        mean = ratio(np.bincount(group, people * own), np.bincount(group, people))
        count = np.bincount(group, sample.count * drawn)
        return np.bincount(group, people * (own - mean[group]) ** 2) * ratio(count, count - 1)

    sizes = sample.table()["cohort"].astype(np.int64)
    growth = 1.0
    if cohort_size is not None:
        check_whole_number("cohort_size", cohort_size, 2)
        growth = cohort_size / sizes.sum()
        sizes[:] = whole_people(sizes.to_numpy() * growth)
    return Components(
        sizes,
        np.bincount(sample.sampling_stratum, sample.count * sample.case) * growth,
        float(fit.model.coef[target]),
        whole / growth,
        scatter(sample.sampling_stratum) / growth,
        float(scatter(np.zeros(n, dtype=np.intp))[0]) / growth,
    )
