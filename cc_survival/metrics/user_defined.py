"""A metric that is a function of the user's own, which is called again with each set of weights."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats, ratio
from cc_survival._types import Seed, Target
from cc_survival.checks.registry import config_context
from cc_survival.designs.study import Study
from cc_survival.designs.target import make_target, read_target
from cc_survival.fits.estimates import Estimate
from cc_survival.metrics.measures import bootstrap_of_weights


def bootstrap_of_function(
    function: Callable[[pd.DataFrame], float | pd.Series],
    y: Target,
    n_resamples: int,
    random_state: Seed | None,
) -> tuple[Estimate, pd.Index | None]:
    """Return a function of the target with its errors, and its labels unless it is one number."""
    study = read_target(y)
    study.sample.require_cohort_size("A design-weighted metric")
    target = _with_weights(y, study)
    result = function(target.copy())

    def evaluate(row_weights: Floats) -> Floats:
        # The first call has given any warnings about the data.
        with config_context(checks=False):
            return _read_result(function(_reweighted(target, row_weights)))

    weighting = study.sample.weighting()
    estimate = bootstrap_of_weights(
        _read_result(result), evaluate, weighting, study.person, n_resamples, random_state
    )
    index = pd.Series(result).index if np.ndim(result) else None
    return estimate, index


def _with_weights(y: Target, study: Study) -> pd.DataFrame:
    """Return the target as a frame that has the design's columns, and any that the user added."""
    if isinstance(y, pd.DataFrame) and "sampling_fraction" in y:
        return y
    return make_target(study)


def _reweighted(target: pd.DataFrame, weights: Floats) -> pd.DataFrame:
    """Return a target with other weights. Its fractions follow, since readers check the two."""
    fraction = target["sampling_fraction"] * ratio(target["weight"].to_numpy(), weights)
    return target.assign(weight=weights, sampling_fraction=fraction)


def _read_result(result: object) -> Floats:
    """Return what a metric gave as a vector, if it is one or more finite numbers."""
    values = np.atleast_1d(np.asarray(result))
    if values.ndim != 1 or values.dtype.kind not in "biuf" or not np.isfinite(values).all():
        raise ValueError(
            "A metric of your own must return a finite number, or a Series of them, under any "
            f"positive weights; got {result!r}."
        )
    return values.astype(float)
