"""What the comparisons of groups share: finding the groups of a fit, and pooling an answer.

A group's *code* is its position in the fit's `labels`.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
from lifelines.statistics import StatisticalResult
from sklearn.base import BaseEstimator

from cc_survival._messages import quote
from cc_survival._types import Label
from cc_survival.fits.estimates import Estimate, JointEstimate
from cc_survival.fits.groups import CurvesFit
from cc_survival.fits.pooling import pool_estimates, pool_jointly
from cc_survival.fitters.aalen_johansen import CaseCohortAalenJohansenFitter
from cc_survival.fitters.kaplan_meier import CaseCohortKaplanMeierFitter
from cc_survival.fitters.lookup import fit_in, unsupported
from cc_survival.models.protocols import Curve

# An error lists at most this many of the fit's groups, so that it stays readable.
_GROUPS_LISTED = 12


def read_compared_groups(
    fitter: BaseEstimator,
    tool: str,
    labels: Iterable[Label] | None,
    at_least: int,
    with_causes: bool = False,
) -> tuple[CurvesFit, list[int]]:
    """Return the fit, and the codes of the groups with these `labels` (by default, of all)."""
    fitter_class = CaseCohortAalenJohansenFitter if with_causes else CaseCohortKaplanMeierFitter
    wanted = f"a fitted {fitter_class.__name__}"
    fit = fit_in(fitter, tool, CurvesFit, wanted)
    if fit.analysis.settings.takes_causes != with_causes:
        raise unsupported(tool, wanted, fit.analysis.fitter_name)

    chosen = fit.labels if labels is None else list(labels)
    all_known = all(label in fit.labels for label in chosen)
    if not all_known or len(chosen) < at_least or len(set(chosen)) < len(chosen):
        raise ValueError(
            f"This needs {at_least} or more different groups from among "
            f"{quote(fit.labels, _GROUPS_LISTED)}; got {quote(chosen)}. Fit with group_col= to get "
            "groups."
        )
    return fit, [fit.labels.index(label) for label in chosen]


def with_design_freedom(fit: CurvesFit, estimate: JointEstimate) -> JointEstimate:
    """Give some estimates the design's degrees of freedom, unless the strategy gave its own."""
    freedom = fit.sample.degrees_of_freedom
    if estimate.freedom is not None or not np.isfinite(freedom):
        return estimate
    return replace(estimate, freedom=np.full(len(estimate.values), freedom))


def pooled_test(by_imputation: list[JointEstimate], test_name: str) -> StatisticalResult:
    """Test that some contrasts are zero, given their estimates in each imputation."""
    test = pool_jointly(by_imputation).test()
    is_f_test = "denominator df" in test
    return StatisticalResult(
        test["p"],
        float(test["test_statistic"]),
        test_name=test_name,
        null_distribution="F, of the statistic over its degrees" if is_f_test else "chi squared",
        degrees_of_freedom=test["df"],
    )


def pooled_estimate(fit: CurvesFit, curve_of: Callable[[CurvesFit], Curve]) -> Estimate:
    """Return a function of the curves with its errors, pooled over any imputations."""
    estimates = [completed.estimate(curve_of(completed)) for completed in fit.completed_fits]
    return pool_estimates(estimates, linear=True)
