"""Comparisons of the groups of a Kaplan-Meier or Aalen-Johansen fit.

Write S_g for the weighted survival curve of group g, and F_g for its cumulative incidence.

- The log-rank test refers U' V^-1 U to chi-squared, or to F if the design has few degrees of
  freedom. Each group but the first has the score

      U_g = sum over event times t of  d_g(t) - d(t) Y_g(t) / Y(t),

  where d and Y are the weighted numbers of events and of people at risk. V is the hypergeometric
  covariance that the whole cohort would give, plus the covariance that sampling adds.
- The test of incidence (Pepe and Mori 1993) is a Wald test that the groups have the same value of
  log of the integral of F_g(u) du from 0 to t.
- The difference in survival is S_1(t) - S_2(t), with a band that holds at all times together.
- The restricted mean is the integral of S_g(u) du from 0 to t.

The groups share sampling strata, so their estimates are correlated; all of these allow for that.
Each takes a `MultiplyImputed` fitter too, and pools by Rubin's rules.

In this module a group's *code* is its position in the fit's `labels`.

A *slot* is a position in the vector of weights (see `models.protocols`).
"""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
from lifelines.statistics import StatisticalResult
from sklearn.base import BaseEstimator

from cc_survival._arrays import Floats
from cc_survival._messages import quote
from cc_survival._types import Label, Times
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

# A risk set of one person has a leverage of 1. With this cap, a term is at most doubled.
_MOST_LEVERAGE = 0.5
# A covariance of scores with an eigenvalue below this is singular, but for rounding.
_SMALLEST_EIGENVALUE = 1e-10
# An error lists at most this many of the fit's groups, so that it stays readable.
_GROUPS_LISTED = 12


def _read_groups(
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


def logrank_test(
    fitter: CaseCohortKaplanMeierFitter, groups: Iterable[Label] | None = None
) -> StatisticalResult:
    """Test that the groups have the same survival.

    The variance is the usual one of the whole cohort plus that of sampling, whatever the
    fitter's strategy, and the p-value allows for the design's degrees of freedom. Under
    `FullCohort` this is the ordinary log-rank test.

    Parameters
    ----------
    fitter : CaseCohortKaplanMeierFitter
        A fitter that was fitted with ``group_col``.
    groups : list, optional
        The labels of the groups to compare. By default, all.

    Returns
    -------
    lifelines.statistics.StatisticalResult
        With ``test_statistic``, ``degrees_of_freedom`` and ``p_value``.
    """
    fit, codes = _read_groups(fitter, "logrank_test", groups, at_least=2)
    scores = [_logrank_score(completed, codes) for completed in fit.completed_fits]
    return _test_result(scores, "design-based logrank_test")


def _logrank_score(fit: CurvesFit, codes: list[int]) -> JointEstimate:
    """Return U and V. U is the score at zero of a Cox model of the groups' indicators."""
    risk_sets = fit.model.risk_sets
    group = risk_sets.stratum  # a fit of curves keeps each group as a baseline stratum
    compared = np.isin(group, codes)
    if not risk_sets.event[compared].any():
        raise ValueError("The chosen groups have no events, so there is nothing to compare.")

    slot = fit.model.slot[compared]
    indicators = (group[compared, None] == codes[1:]).astype(float)
    entry = None if risk_sets.entry is None else risk_sets.entry[compared]
    layout = Layout(slot, slot, efron=False)
    rows = layout.rows(indicators, risk_sets.exit[compared], risk_sets.event[compared], entry)
    likelihood = PartialLikelihood(rows, fit.weighting.weights)
    null_coef = np.zeros(len(codes) - 1)
    score = likelihood.derivatives(null_coef)[1]

    # The hypergeometric formula, like Greenwood's, needs weights that count independent people.
    if fit.model.greenwood:
        covariance = _logrank_covariance(likelihood, fit.weighting, null_coef)
    else:
        noise = fit.weighting.for_comparisons().noise()
        covariance = noise.covariance(likelihood.score_influence(null_coef))
    if np.linalg.eigvalsh(covariance)[0] < _SMALLEST_EIGENVALUE:
        raise ValueError(
            "Some group is never at risk at an event together with the others, so the test has no "
            "variance. Leave it out with groups=."
        )
    return _with_degrees_of_freedom(fit, score, covariance)


def _logrank_covariance(
    likelihood: PartialLikelihood, weighting: Weighting, null_coef: Floats
) -> Floats:
    """Return the hypergeometric covariance of the whole cohort, plus that of sampling.

    Late risk sets rest on a few sampled people, whose spread understates both parts. So each
    event's term is divided by 1 - h, as in a jackknife, where h = sum(w**2) / sum(w)**2 is the
    leverage of a person at risk. With unit weights h = 1 / Y, and the factor (1 - d / Y) / (1 - h)
    is the usual correction for ties, (Y - d) / (Y - 1).
    """
    risk_sets = likelihood.rows.denominators.risk_sets
    weights = likelihood.risk_weight
    people_in_row = weighting.sample.count[likelihood.rows.risk_slot]
    at_risk = risk_sets.at_risk(weights)
    leverage = risk_sets.at_risk(weights**2 / people_in_row) / at_risk**2
    inflation = 1 / (1 - np.minimum(leverage, _MOST_LEVERAGE))
    events = risk_sets.over_events(likelihood.event_weight)
    share_surviving = np.maximum(1 - events / at_risk, 0.0)

    tie_correction = (share_surviving * inflation)[risk_sets.event_time]
    phase_one = likelihood.information(null_coef, tie_correction)
    influence = likelihood.score_influence(null_coef, inflation[risk_sets.event_time])
    phase_two = weighting.for_comparisons().phase_two_noise().covariance(influence)
    return phase_one + phase_two


def _with_degrees_of_freedom(fit: CurvesFit, values: Floats, covariance: Floats) -> JointEstimate:
    """Give some estimates the design's degrees of freedom, if those are finite."""
    degrees_of_freedom = fit.sample.degrees_of_freedom
    if not np.isfinite(degrees_of_freedom):
        return JointEstimate(values, covariance, None)
    return JointEstimate(values, covariance, np.full(len(values), degrees_of_freedom))


def _test_result(by_imputation: list[JointEstimate], test_name: str) -> StatisticalResult:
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


def incidence_test(
    fitter: CaseCohortAalenJohansenFitter,
    groups: Iterable[Label] | None = None,
    *,
    t: float | None = None,
    cause: Label | None = None,
) -> StatisticalResult:
    """Test that the groups have the same cumulative incidence, by the areas under their curves.

    This is Pepe and Mori's (1993) comparison, on the log scale and with the design's linearised
    variance. It allows each group its own censoring.

    Parameters
    ----------
    fitter : CaseCohortAalenJohansenFitter
        A fitter that was fitted with ``group_col``.
    groups : list, optional
        The labels of the groups to compare. By default, all.
    t : float, optional
        Where the areas end. By default, at the last time that every group supports.
    cause : label, optional
        The cause whose incidence is compared. By default, the event of interest.

    Returns
    -------
    lifelines.statistics.StatisticalResult
        With ``test_statistic``, ``degrees_of_freedom`` and ``p_value``.
    """
    fit, codes = _read_groups(fitter, "incidence_test", groups, at_least=2, with_causes=True)
    fit = fit.of_cause(cause)
    subjects = [fit.subject(code) for code in codes]
    if t is None:
        end = min(subject.axis.supported[1] for subject in subjects)
    else:
        end = read_time_points(t, "t")[0]
    check_followed(subjects, end, "t")
    differences = [_log_area_differences(completed, codes, end) for completed in fit.completed_fits]
    return _test_result(differences, "design-based incidence_test")


def _log_area_differences(fit: CurvesFit, codes: list[int], end: float) -> JointEstimate:
    """Return the differences between successive groups' log areas under the incidence."""
    n_slots = len(fit.weighting.weights)
    log_areas = []
    influences = []
    for code in codes:
        subject = fit.subject(code)
        grid = grid_over([subject], 0.0, end)
        widths = np.diff(grid)
        hazard = subject.curve_at(grid[:-1])  # -log(1 - F), which is level between the times
        incidence = -np.expm1(-hazard.values)
        area = widths @ incidence
        if not area > 0:
            raise ValueError(
                f"Group {subject.label!r} has no events of this cause before {end:g}, so its area "
                "has no standard error. Merge it with another, or leave it out with groups=."
            )
        log_areas.append(np.log(area))
        slopes_in_hazard = widths * np.exp(-hazard.values) / area
        influences.append(hazard.adjoint(slopes_in_hazard[:, None], n_slots))
    covariance = fit.weighting.noise().covariance(np.diff(np.hstack(influences)))
    return _with_degrees_of_freedom(fit, np.diff(log_areas), covariance)


def survival_difference(
    fitter: CaseCohortKaplanMeierFitter,
    first: Label,
    second: Label,
    times: Times | None = None,
    *,
    span: tuple[float, float] | None = None,
    kind: Kind = "equal-precision",
    alpha: float | None = None,
) -> pd.DataFrame:
    """Return the first group's survival less the second's, with a simultaneous band.

    Parameters
    ----------
    fitter : CaseCohortKaplanMeierFitter
        A fitter that was fitted with ``group_col``.
    first, second : label
        The labels of the two groups.
    times, span, kind, alpha
        As for `CaseCohortCoxFitter.confidence_band`.

    Returns
    -------
    DataFrame
        Indexed by time, with the ``difference``, its standard error ``se``, and the band's
        ``lower`` and ``upper`` limits.
    """
    check_kind(kind)
    fit, codes = _read_groups(fitter, "survival_difference", [first, second], at_least=2)
    subjects = [fit.subject(code) for code in codes]
    for subject in subjects:
        if not len(subject.axis.knots):
            raise ValueError(
                f"Group {subject.label!r} has no events, so its curve has no standard error. Use "
                "logrank_test, or merge groups."
            )

    points, (start, end) = resolve_span(subjects, times, span)
    # From this time on, both groups have had enough events to support a band.
    supported_from = max(start, *(subject.axis.supported[0] for subject in subjects))
    supported_from = min(supported_from, end)
    if times is None and span is None:
        start = supported_from
        points = points[points >= supported_from]
    grid = np.union1d(grid_over(subjects, start, end), np.append(points, supported_from))

    difference = _pooled_estimate(fit, lambda completed: _difference_curve(completed, codes, grid))
    curve = difference.curve
    half_width = difference.half_widths(fit.level(alpha), kind=kind, grid=grid)
    if kind == "equal-precision":
        # The curves move in whole events, so allow for one more step.
        half_width = half_width + curve.event_size
        # Standard errors are too small before each group's first few events.
        widened = np.maximum(half_width, half_width[grid == supported_from])
        half_width = np.where(grid < supported_from, widened, half_width)
    limits = np.clip([curve.values - half_width, curve.values + half_width], -1, 1)

    on_grid = np.vstack([curve.values, difference.standard_error(), limits]).T
    return pd.DataFrame(
        on_grid[grid.searchsorted(points)],
        index=pd.Index(points, name="timeline"),
        columns=["difference", "se", "lower", "upper"],
    )


def _pooled_estimate(fit: CurvesFit, curve_of: Callable[[CurvesFit], Curve]) -> Estimate:
    """Return a function of the curves with its errors, pooled over any imputations."""
    estimates = [completed.estimate(curve_of(completed)) for completed in fit.completed_fits]
    return pool_estimates(estimates, linear=True)


def _difference_curve(fit: CurvesFit, codes: list[int], grid: Floats) -> Curve:
    """Return S_1 - S_2 on a grid, as a function of the two groups' cumulative hazards."""

    def difference(first_hazard: Floats, second_hazard: Floats) -> Floats:
        return np.exp(-first_hazard) - np.exp(-second_hazard)

    hazards = [fit.model.curve(code, grid) for code in codes]
    slopes = [-np.exp(-hazards[0].values), np.exp(-hazards[1].values)]
    return SmoothFunction(difference, hazards, slopes, separate_people=True)


def restricted_mean_survival_time(
    fitter: CaseCohortKaplanMeierFitter, t: float, *, alpha: float | None = None
) -> pd.DataFrame:
    """Return the area under each group's curve up to `t`, with its standard error.

    Parameters
    ----------
    fitter : CaseCohortKaplanMeierFitter
        A fitted fitter, with or without groups.
    t : float
        The time at which the area ends.
    alpha : float, optional
        One less the confidence level. By default, the fitter's.

    Returns
    -------
    DataFrame
        A row for each group, with the restricted mean ``rmst``, its standard error ``se``, and
        the limits ``lower`` and ``upper``.
    """
    fit, codes = _read_groups(fitter, "restricted_mean_survival_time", None, at_least=1)
    horizon = _read_horizon(fit, codes, t)
    means = [_restricted_mean(fit, code, horizon) for code in codes]
    rows = [_with_error_and_limits(mean, fit.level(alpha)) for mean in means]
    return pd.DataFrame(rows, index=fit.groups, columns=["rmst", "se", "lower", "upper"])


def restricted_mean_difference(
    fitter: CaseCohortKaplanMeierFitter,
    first: Label,
    second: Label,
    t: float,
    *,
    alpha: float | None = None,
) -> pd.Series:
    """Return the first group's restricted mean less the second's.

    Parameters
    ----------
    fitter : CaseCohortKaplanMeierFitter
        A fitter that was fitted with ``group_col``.
    first, second : label
        The labels of the two groups.
    t : float
        The time at which the areas end.
    alpha : float, optional
        One less the confidence level. By default, the fitter's.

    Returns
    -------
    Series
        The ``difference``, its standard error ``se``, the limits ``lower`` and ``upper``, and the
        two-sided ``p`` for no difference.
    """
    fit, codes = _read_groups(fitter, "restricted_mean_difference", [first, second], at_least=2)
    horizon = _read_horizon(fit, codes, t)

    def difference_in(completed: CurvesFit) -> Curve:
        means = [completed.model.restricted_mean(code, horizon) for code in codes]
        slopes = [np.ones(1), -np.ones(1)]
        return SmoothFunction(np.subtract, means, slopes, separate_people=True)

    difference = _pooled_estimate(fit, difference_in)
    row = [*_with_error_and_limits(difference, fit.level(alpha)), *difference.p_values()]
    return pd.Series(row, index=["difference", "se", "lower", "upper", "p"])


def _read_horizon(fit: CurvesFit, codes: list[int], t: float) -> float:
    """Return where some groups' restricted means end, having checked that they were followed."""
    horizon = float(read_time_points(t, "t")[0])
    if np.ndim(t) or horizon <= 0:
        raise ValueError(f"t must be one positive time; got {t!r}.")
    # A curve that has fallen to zero is known for ever after, so it needs no more follow-up.
    hazards = fit.cumulative_hazards(horizon).to_numpy()[0]
    with_survivors = [fit.subject(code) for code in codes if np.isfinite(hazards[code])]
    check_followed(with_survivors, horizon, "t")
    warn_of(check_group_times(fit, codes, horizon, start=0.0))
    return min(horizon, fit.timeline[-1])


def _restricted_mean(fit: CurvesFit, code: int, horizon: float) -> Estimate:
    """Return one group's restricted mean, pooled over any imputations."""
    return _pooled_estimate(fit, lambda completed: completed.model.restricted_mean(code, horizon))


def _with_error_and_limits(estimate: Estimate, alpha: float) -> Floats:
    """Return a single estimate, its standard error, and its lower and upper limits."""
    return np.concatenate([estimate.values, estimate.standard_error(), *estimate.limits(alpha)])
