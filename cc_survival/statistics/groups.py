"""Comparisons of the groups of a Kaplan-Meier or Aalen-Johansen fit.

The groups share sampling strata, so their estimates are correlated; all of these allow for that.
Each takes a `MultiplyImputed` fitter too, and pools by Rubin's rules.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from lifelines.statistics import StatisticalResult

from cc_survival._arrays import Floats
from cc_survival._messages import quote
from cc_survival.checks.answers import check_group_times
from cc_survival.checks.runner import warn_of
from cc_survival.fits.bands import check_followed, grid_over, resolve_span
from cc_survival.fits.estimates import Estimate, JointEstimate, Kind, check_kind
from cc_survival.fits.groups import CurvesFit
from cc_survival.fits.pooling import pool_estimates, pool_jointly
from cc_survival.fitters.aalen_johansen import CaseCohortAalenJohansenFitter
from cc_survival.fitters.kaplan_meier import CaseCohortKaplanMeierFitter
from cc_survival.fitters.lookup import fit_in, unsupported
from cc_survival.inputs.columns import read_time_points
from cc_survival.models.cox.partial_likelihood import PartialLikelihood
from cc_survival.models.functions import SmoothFunction
from cc_survival.models.protocols import Curve
from cc_survival.models.risk_sets.layout import Layout
from cc_survival.weights.weighting import Weighting


def _groups(
    fitter: Any, tool: str, labels: Any, at_least: int, with_causes: bool = False
) -> tuple[CurvesFit, list[int]]:
    """Return the fitted state, and the positions of the chosen groups (by default all)."""
    kind = CaseCohortAalenJohansenFitter if with_causes else CaseCohortKaplanMeierFitter
    wanted = f"a fitted {kind.__name__}"
    fit = fit_in(fitter, tool, CurvesFit, wanted)
    if fit.analysis.settings.takes_causes != with_causes:
        raise unsupported(tool, wanted, fit.analysis.fitter_name)
    labels = fit.labels if labels is None else list(labels)
    if any(label not in fit.labels for label in labels) or len(set(labels)) < max(
        at_least, len(labels)
    ):
        raise ValueError(
            f"This needs {at_least} or more different groups from among {quote(fit.labels, 12)}; "
            f"got {quote(labels)}. Fit with group_col= to get groups."
        )
    return fit, [fit.labels.index(label) for label in labels]


def _logrank_covariance(
    likelihood: PartialLikelihood, weighting: Weighting, null: Floats
) -> Floats:
    """Return the hypergeometric covariance of the whole cohort, plus that of sampling.

    Late risk sets rest on a few sampled people, whose spread understates both parts. So each is
    divided by one less the leverage of a person at risk, as in a jackknife.
    """
    sets, weights = likelihood.rows.denominators.risk_sets, likelihood.risk_weight
    at_risk = sets.at_risk(weights)
    leverage = (
        sets.at_risk(weights**2 / weighting.sample.count[likelihood.rows.risk_slot]) / at_risk**2
    )
    inflation = 1 / (1 - np.minimum(leverage, 0.5))
    surviving = np.maximum(1 - sets.over_events(likelihood.event_weight) / at_risk, 0.0)
    phase_one = likelihood.information(null, (surviving * inflation)[sets.event_time])
    influence = likelihood.score_influence(null, inflation[sets.event_time])
    return phase_one + weighting.for_comparisons().phase_two_noise().covariance(influence)


def logrank_test(fitter: CaseCohortKaplanMeierFitter, groups: Any = None) -> StatisticalResult:
    """Test that the groups have the same survival.

    The variance is the usual one of the whole cohort plus that of sampling, whatever the
    fitter's strategy, and the p-value allows for the design's degrees of freedom. Under
    `FullCohort` this is the ordinary log-rank test.

    Parameters
    ----------
    fitter : CaseCohortKaplanMeierFitter
    groups : list, optional
        The groups to compare. By default, all.

    Returns
    -------
    lifelines.statistics.StatisticalResult
        With ``test_statistic``, ``degrees_of_freedom`` and ``p_value``.
    """
    fit, codes = _groups(fitter, "logrank_test", groups, 2)
    scores = [_logrank_score(each, codes) for each in fit.completed]
    return _test_result(scores, "design-based logrank_test")


def _logrank_score(fit: CurvesFit, codes: list[int]) -> JointEstimate:
    sets, weights = fit.model.risk_sets, fit.weighting.weights
    kept = np.isin(sets.stratum, codes)
    if not sets.event[kept].any():
        raise ValueError("The chosen groups have no events, so there is nothing to compare.")
    slot, dummies = fit.model.slot[kept], (sets.stratum[kept, None] == codes[1:]) * 1.0
    entry = None if sets.entry is None else sets.entry[kept]
    rows = Layout(slot, slot, efron=False).rows(dummies, sets.exit[kept], sets.event[kept], entry)
    likelihood, null = PartialLikelihood(rows, weights), np.zeros(len(codes) - 1)
    score = likelihood.derivatives(null)[1]
    if fit.model.greenwood:
        covariance = _logrank_covariance(likelihood, fit.weighting, null)
    else:
        covariance = (
            fit.weighting.for_comparisons().noise().covariance(likelihood.score_influence(null))
        )
    if np.linalg.eigvalsh(covariance)[0] < 1e-10:
        raise ValueError(
            "Some group is never at risk at an event together with the others, so the test has no "
            "variance. Leave it out with groups=."
        )
    return _with_design_freedom(fit, score, covariance)


def _with_design_freedom(fit: CurvesFit, values: Floats, covariance: Floats) -> JointEstimate:
    freedom = fit.sample.degrees_of_freedom
    of_each = np.full(len(values), freedom) if np.isfinite(freedom) else None
    return JointEstimate(values, covariance, of_each)


def _test_result(each: list[JointEstimate], name: str) -> StatisticalResult:
    """Test that some contrasts are zero, given their estimates in each imputation."""
    test = pool_jointly(each).test()
    is_f_test = "denominator df" in test
    return StatisticalResult(
        test["p"],
        float(test["test_statistic"]),
        test_name=name,
        null_distribution="F, of the statistic over its degrees" if is_f_test else "chi squared",
        degrees_of_freedom=test["df"],
    )


def incidence_test(
    fitter: CaseCohortAalenJohansenFitter,
    groups: Any = None,
    *,
    t: float | None = None,
    cause: Any = None,
) -> StatisticalResult:
    """Test that the groups have the same cumulative incidence, by the areas under their curves.

    This is Pepe and Mori's (1993) comparison, on the log scale and with the design's linearised
    variance. It allows each group its own censoring.

    Parameters
    ----------
    fitter : CaseCohortAalenJohansenFitter
    groups : list, optional
        The groups to compare. By default, all.
    t : float, optional
        Where the areas end. By default, at the last time that every group supports.
    cause : optional
        By default, the event of interest.

    Returns
    -------
    lifelines.statistics.StatisticalResult
        With ``test_statistic``, ``degrees_of_freedom`` and ``p_value``.
    """
    fit, codes = _groups(fitter, "incidence_test", groups, 2, with_causes=True)
    fit = fit.of_cause(cause)
    subjects = [fit.subject(code) for code in codes]
    end = (
        min(own.axis.supported[1] for own in subjects) if t is None else read_time_points(t, "t")[0]
    )
    check_followed(subjects, end, "t")
    differences = [_log_area_differences(each, codes, end) for each in fit.completed]
    return _test_result(differences, "design-based incidence_test")


def _log_area_differences(fit: CurvesFit, codes: list[int], end: float) -> JointEstimate:
    n_slots = len(fit.weighting.weights)
    areas, influences = [], []
    for subject in map(fit.subject, codes):
        grid = grid_over([subject], 0.0, end)
        curve, widths = subject.curve_at(grid[:-1]), np.diff(grid)
        if not (area := widths @ -np.expm1(-curve.values)) > 0:
            raise ValueError(
                f"Group {subject.label!r} has no events of this cause before {end:g}, so its area "
                "has no standard error. Merge it with another, or leave it out with groups=."
            )
        areas.append(np.log(area))
        influences.append(curve.adjoint((widths * np.exp(-curve.values) / area)[:, None], n_slots))
    covariance = fit.weighting.noise().covariance(np.diff(np.hstack(influences)))
    return _with_design_freedom(fit, np.diff(areas), covariance)


def survival_difference(
    fitter: CaseCohortKaplanMeierFitter,
    first: Any,
    second: Any,
    times: Any = None,
    *,
    span: tuple[float, float] | None = None,
    kind: Kind = "equal-precision",
    alpha: float | None = None,
) -> pd.DataFrame:
    """Return the first group's survival less the second's, with a simultaneous band.

    Parameters
    ----------
    fitter : CaseCohortKaplanMeierFitter
    first, second
        Group labels.
    times, span, kind, alpha
        As for `CaseCohortCoxFitter.confidence_band`.

    Returns
    -------
    DataFrame
        Indexed by time, with ``difference``, ``se``, ``lower`` and ``upper``.
    """
    check_kind(kind)
    fit, codes = _groups(fitter, "survival_difference", [first, second], 2)
    subjects = [fit.subject(code) for code in codes]
    for subject in subjects:
        if not len(subject.axis.knots):
            raise ValueError(
                f"Group {subject.label!r} has no events, so its curve has no standard error. Use "
                "logrank_test, or merge groups."
            )
    points, (start, end) = resolve_span(subjects, times, span)
    settled = min(max(start, *(subject.axis.supported[0] for subject in subjects)), end)
    if times is None and span is None:
        start, points = settled, points[points >= settled]
    grid = np.union1d(grid_over(subjects, start, end), np.append(points, settled))
    difference = _pooled(fit, lambda each: _survival_difference(each, codes, grid))
    curve = difference.curve
    half = difference.half_widths(fit.level(alpha), kind=kind, grid=grid)
    if kind == "equal-precision":
        half = half + curve.event_size
        # Standard errors are too small before each group's first few events.
        half = np.where(grid < settled, np.maximum(half, half[grid == settled]), half)
    limits = np.clip([curve.values - half, curve.values + half], -1, 1)
    table = np.vstack([curve.values, difference.standard_error(), limits]).T[
        grid.searchsorted(points)
    ]
    return pd.DataFrame(
        table, pd.Index(points, name="timeline"), ["difference", "se", "lower", "upper"]
    )


def _pooled(fit: CurvesFit, curve_of: Callable[[CurvesFit], Curve]) -> Estimate:
    """Return a function of the curves with its errors, pooled over any imputations."""
    return pool_estimates([each.estimate(curve_of(each)) for each in fit.completed], linear=True)


def _survival_difference(fit: CurvesFit, codes: list[int], grid: Floats) -> Curve:
    hazards = [fit.model.curve(code, grid) for code in codes]
    slopes = [-np.exp(-hazards[0].values), np.exp(-hazards[1].values)]
    return SmoothFunction(
        lambda a, b: np.exp(-a) - np.exp(-b), hazards, slopes, separate_people=True
    )


def _horizon(fit: CurvesFit, codes: list[int], t: Any) -> float:
    """Return where some groups' restricted means end, having checked that they were followed."""
    horizon = float(read_time_points(t, "t")[0])
    if np.ndim(t) or horizon <= 0:
        raise ValueError(f"t must be one positive time; got {t!r}.")
    hazards = fit.cumulative_hazards(horizon).to_numpy()[0]
    check_followed(
        [fit.subject(code) for code in codes if np.isfinite(hazards[code])], horizon, "t"
    )
    warn_of(check_group_times(fit, codes, horizon, start=0.0))
    return min(horizon, fit.timeline[-1])


def _restricted_mean(fit: CurvesFit, code: int, horizon: float) -> Estimate:
    return _pooled(fit, lambda each: each.model.restricted_mean(code, horizon))


def _with_limits(estimate: Estimate, alpha: float) -> Floats:
    return np.concatenate([estimate.values, estimate.standard_error(), *estimate.limits(alpha)])


def restricted_mean_survival_time(
    fitter: CaseCohortKaplanMeierFitter, t: float, *, alpha: float | None = None
) -> pd.DataFrame:
    """Return the area under each group's curve up to `t`, with its standard error.

    Parameters
    ----------
    fitter : CaseCohortKaplanMeierFitter
    t : float
    alpha : float, optional
        By default, the fitter's.

    Returns
    -------
    DataFrame
        A row for each group, with ``rmst``, ``se``, ``lower`` and ``upper``.
    """
    fit, codes = _groups(fitter, "restricted_mean_survival_time", None, 1)
    horizon = _horizon(fit, codes, t)
    means = [_restricted_mean(fit, code, horizon) for code in codes]
    rows = [_with_limits(mean, fit.level(alpha)) for mean in means]
    return pd.DataFrame(rows, fit.groups, ["rmst", "se", "lower", "upper"])


def restricted_mean_difference(
    fitter: CaseCohortKaplanMeierFitter,
    first: Any,
    second: Any,
    t: float,
    *,
    alpha: float | None = None,
) -> pd.Series:
    """Return the first group's restricted mean less the second's.

    Parameters
    ----------
    fitter : CaseCohortKaplanMeierFitter
    first, second
        Group labels.
    t : float
    alpha : float, optional
        By default, the fitter's.

    Returns
    -------
    Series
        With ``difference``, ``se``, ``lower``, ``upper`` and ``p``.
    """
    fit, codes = _groups(fitter, "restricted_mean_difference", [first, second], 2)
    horizon = _horizon(fit, codes, t)

    def difference_in(each: CurvesFit) -> Curve:
        means = [each.model.restricted_mean(code, horizon) for code in codes]
        return SmoothFunction(np.subtract, means, [np.ones(1), -np.ones(1)], separate_people=True)

    difference = _pooled(fit, difference_in)
    row = [*_with_limits(difference, fit.level(alpha)), *difference.p_values()]
    return pd.Series(row, ["difference", "se", "lower", "upper", "p"])
