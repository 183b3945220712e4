"""Restricted mean survival times: the area under each group's curve S up to a time t.

The time lost, t less the area, is a ratio of a few events to a few sampled controls, and so is
skewed. In a sampled cohort, or under `Jackknife`, a mean's limits are therefore symmetric on the
scale of log(area / time lost). Those of a difference are recovered from the two means' limits. If
the first may be lower by a, the second higher by b, and their correlation is r, the difference may
be lower by::

    sqrt(a^2 + b^2 - 2 r a b)      (Zou and Donner 2008).

The p-value is the level at which a limit reaches zero. Otherwise the limits are Wald's.

A bootstrap with ``interval="percentile"`` gives quantiles of its replicates for all these limits,
and leaves the p-value as it was.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit

from cc_survival._arrays import Floats, ratio
from cc_survival._types import Label
from cc_survival.checks.answers import check_group_times, means_without_events
from cc_survival.checks.runner import warn_of
from cc_survival.fits.bands import check_followed
from cc_survival.fits.estimates import IDENTITY, Estimate, InvertibleScale
from cc_survival.fits.groups import CurvesFit
from cc_survival.fitters.kaplan_meier import CaseCohortKaplanMeierFitter
from cc_survival.inputs.columns import read_time_points
from cc_survival.models.functions import SmoothFunction
from cc_survival.models.protocols import Curve
from cc_survival.statistics.group_fits import pooled_estimate, read_compared_groups


@dataclass(frozen=True)
class _LogOddsScale:
    """The log of an area over the time that was lost before the `horizon`."""

    horizon: float

    def __call__(self, values: Floats) -> Floats:
        """Transform the values."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(values) - np.log(self.horizon - values)

    def slope(self, values: Floats) -> Floats:
        """Return the derivative, or zero where it is not finite."""
        return ratio(np.array(self.horizon), values * (self.horizon - values))

    def inverse(self, transformed: Floats) -> Floats:
        """Undo the transform."""
        return self.horizon * expit(transformed)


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
    fit, codes = read_compared_groups(fitter, "restricted_mean_survival_time", None, at_least=1)
    horizon = _read_horizon(fit, codes, t)
    means = [_restricted_mean(fit, code, horizon) for code in codes]
    rows = [
        np.concatenate(
            [
                mean.values,
                mean.standard_error(),
                *mean.limits(fit.level(alpha), _scale_of(fit, mean, horizon)),
            ]
        )
        for mean in means
    ]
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
    fit, codes = read_compared_groups(
        fitter, "restricted_mean_difference", [first, second], at_least=2
    )
    horizon = _read_horizon(fit, codes, t)

    def difference_in(completed: CurvesFit) -> Curve:
        means = [completed.model.restricted_mean(code, horizon) for code in codes]
        slopes = [np.ones(1), -np.ones(1)]
        return SmoothFunction(np.subtract, means, slopes, separate_people=True)

    difference = pooled_estimate(fit, difference_in)
    means = [_restricted_mean(fit, code, horizon) for code in codes]
    scales = [_scale_of(fit, mean, horizon) for mean in means]
    limits = np.concatenate(difference.limits(fit.level(alpha)))
    p_value = difference.p_values()[0]
    if any(scale is not IDENTITY for scale in scales):
        recovered = _RecoveredLimits(difference, means, scales)
        p_value = recovered.p_value()
        if not fit.has_percentile_limits:
            limits = recovered.limits(fit.level(alpha))
    row = [*difference.values, *difference.standard_error(), *limits, p_value]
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
    warn_of(means_without_events(fit, codes, horizon))
    return min(horizon, fit.timeline[-1])


def _restricted_mean(fit: CurvesFit, code: int, horizon: float) -> Estimate:
    """Return one group's restricted mean, pooled over any imputations."""
    return pooled_estimate(fit, lambda completed: completed.model.restricted_mean(code, horizon))


def _scale_of(fit: CurvesFit, mean: Estimate, horizon: float) -> InvertibleScale:
    """Return the scale on which a restricted mean's limits are symmetric."""
    for_small_samples = fit.completed_fits[0].uncertainty.degrees_of_freedom is not None
    is_skewed = for_small_samples or fit.sample.sampled_at_random.any()
    is_inside = 0 < mean.values[0] < horizon and mean.standard_error()[0] > 0
    if is_skewed and is_inside and not fit.is_from_earlier_release:
        return _LogOddsScale(horizon)
    return IDENTITY


class _RecoveredLimits:
    """The limits of the `difference` of two `means`, from their limits on their own `scales`."""

    def __init__(
        self, difference: Estimate, means: list[Estimate], scales: list[InvertibleScale]
    ) -> None:
        self._estimate = difference
        self._difference = float(difference.values[0])
        self._means = list(zip(means, scales, strict=True))
        first, second = (mean.standard_error()[0] for mean in means)
        covariance = (first**2 + second**2 - difference.standard_error()[0] ** 2) / 2
        self._correlation = np.clip(ratio(covariance, first * second), -1, 1)

    def limits(self, alpha: float) -> Floats:
        """Return the lower and the upper limit."""
        # Both means take the difference's quantile, since only its degrees of freedom matter.
        quantile = self._estimate.half_widths(alpha) / self._estimate.standard_error()
        distances = []
        for mean, scale in self._means:
            half_widths = np.array([-1, 1]) * quantile * mean.standard_error(scale)
            distances.append(np.abs(scale.inverse(scale(mean.values) + half_widths) - mean.values))
        first, second = distances
        opposite = second[::-1]  # the difference is lowest where the second mean is highest
        distance = np.sqrt(first**2 + opposite**2 - 2 * self._correlation * first * opposite)
        return self._difference + np.array([-1, 1]) * distance

    def p_value(self) -> float:
        """Return the level at which a limit reaches zero."""

        def nearer_limit(log_alpha: float) -> float:
            return float((np.sign(self._difference) * self.limits(np.exp(log_alpha))).min())

        # Below this, one less half the level is 1 in double precision.
        least = np.log(4 * np.finfo(float).eps)
        if nearer_limit(0.0) <= 0:
            return 1.0
        if nearer_limit(least) > 0:
            return float(np.exp(least))
        return float(np.exp(brentq(nearer_limit, least, 0.0)))
