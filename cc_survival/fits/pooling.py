"""Pool the answers of several imputations by Rubin's rules.

With m estimates Q_k of variance U_k, the estimate is their mean, and its variance is
T = mean(U_k) + (1 + 1/m) var(Q_k) (Rubin 1987). The degrees of freedom are those of Barnard and
Rubin (1999). Each function here hands back a single answer as it is, so that a tool need not ask
whether a fit was imputed.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy.special import chdtrc, chdtri, fdtrc

from cc_survival._arrays import Floats, Ints, ratio
from cc_survival.fits.estimates import Estimate, JointEstimate
from cc_survival.models.protocols import TimeAxis
from cc_survival.variance.uncertainty import CurveErrors, CurveSource, Scale

Value = TypeVar("Value")


def barnard_rubin(share: Floats, n_imputations: int, complete: Floats | float) -> Floats:
    """Return degrees of freedom, given the `share` of the variance that is between imputations."""
    with np.errstate(invalid="ignore"):
        observed = np.where(np.isinf(complete), np.inf, (complete + 1) / (complete + 3) * complete)
    inverse = np.square(share) / (n_imputations - 1) + 1 / (observed * np.maximum(1 - share, 1e-9))
    return 1 / np.maximum(inverse, 1e-9)


def pool(estimates: Floats, covariances: Floats, complete: Floats | float) -> tuple[Floats, ...]:
    """Return the mean, covariance, degrees of freedom and fraction of missing information."""
    m, centred = len(estimates), estimates - estimates.mean(axis=0)
    between = (1 + 1 / m) * centred.T @ centred / (m - 1)
    total = covariances.mean(axis=0) + between
    share = ratio(np.diag(between), np.diag(total))
    freedom = barnard_rubin(share, m, complete)
    return estimates.mean(axis=0), total, freedom, share + (1 - share) * 2 / (freedom + 3)


def pool_hazards(hazards: Floats) -> Floats:
    """Average cumulative hazards, on the log scale wherever all of them allow it."""
    with np.errstate(divide="ignore", invalid="ignore"):
        geometric = np.exp(np.log(hazards).mean(axis=0))
    return np.where((hazards > 0).all(axis=0), geometric, hazards.mean(axis=0))


@dataclass(frozen=True)
class PooledCurve:
    """One curve from each imputation. They are cumulative hazards unless `linear`."""

    curves: Sequence[Any]
    linear: bool = False

    @cached_property
    def values(self) -> Floats:
        """The pooled estimate."""
        values = np.array([own.values for own in self.curves])
        return values.mean(axis=0) if self.linear else pool_hazards(values)

    @property
    def event_size(self) -> Floats:
        """How much the latest single event moved the curve."""
        return np.mean([own.event_size for own in self.curves], axis=0)


@dataclass(frozen=True)
class PooledSource:
    """Gives the errors of a `PooledCurve`. A band keeps the first imputation's correlations."""

    sources: Sequence[CurveSource]

    def errors(self, curve: Any, scale: Scale) -> CurveErrors:
        """Return the errors of ``scale(curve.values)``."""
        each = [
            source.errors(own, scale)
            for source, own in zip(self.sources, curve.curves, strict=True)
        ]
        values, m, first = np.array([own.values for own in curve.curves]), len(each), each[0]
        with np.errstate(all="ignore"):
            between = scale(values).var(axis=0, ddof=1)
            linear = np.nan_to_num(scale.slope(curve.values) ** 2 * values.var(axis=0, ddof=1))
        between = (1 + 1 / m) * np.where(np.isfinite(between), between, linear)
        total = np.mean([own.standard_error**2 for own in each], axis=0) + between
        share, stretch = ratio(between, total), ratio(np.sqrt(total), first.standard_error)
        complete = np.inf if first.pointwise_freedom is None else first.pointwise_freedom

        def draws() -> Iterator[Floats]:
            own = stretch if first.drawn_at is None else stretch[first.drawn_at()]
            return (block * own[:, None] for block in first.draws())

        overall = barnard_rubin(np.sqrt(np.square(share).mean()), m, first.degrees_of_freedom)
        freedom = barnard_rubin(share, m, complete)
        return CurveErrors(np.sqrt(total), draws, float(overall), freedom, first.drawn_at)


def pool_estimates(each: Sequence[Estimate], linear: bool = False) -> Estimate:
    """Pool an estimate over the imputations. It is a cumulative hazard, unless it is `linear`."""
    if len(each) == 1:
        return each[0]
    curve: Any = PooledCurve([estimate.curve for estimate in each], linear)
    return Estimate(curve, PooledSource([estimate.source for estimate in each]))


def pool_jointly(each: Sequence[JointEstimate]) -> JointEstimate:
    """Pool estimates or scores, with their covariance, over the imputations."""
    if len(each) == 1:
        return each[0]
    complete: Floats | float = np.inf
    if freedoms := [estimate.freedom for estimate in each if estimate.freedom is not None]:
        complete = np.mean(freedoms, axis=0)
    values = np.array([estimate.values for estimate in each])
    covariances = np.array([estimate.covariance for estimate in each])
    return JointEstimate(*pool(values, covariances, complete)[:3])


def average(each: Iterable[Value]) -> Value:
    """Return the mean over the imputations of a number, an array or a table that has no error."""
    values = iter(each)
    total: Any = next(values)
    count = 1
    for value in values:
        total = total + value
        count += 1
    return total if count == 1 else total / count


def stacked(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Return tables that cannot be averaged one under another, with the imputation in the index."""
    if len(tables) == 1:
        return tables[0].copy()
    return pd.concat(dict(enumerate(tables)), names=["imputation"])


def pooled_likelihood_ratio(
    at_own: Sequence[float], at_pooled: Sequence[float], df: int
) -> tuple[float, float]:
    """Return Meng and Rubin's (1992) pooled likelihood-ratio statistic, and its p-value.

    Each imputation's statistic is taken at its own estimates, and at the pooled ones.
    """
    m = len(at_own)
    increase = 0.0
    if m > 1:
        increase = (m + 1) / (df * (m - 1)) * (np.mean(at_own) - np.mean(at_pooled))
    if increase < 1e-12:
        return float(np.mean(at_pooled)), float(chdtrc(df, np.mean(at_pooled)))
    statistic = float(np.mean(at_pooled) / (1 + increase))
    t = df * (m - 1)
    if t > 4:
        freedom = 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
    else:
        freedom = t * (1 + 1 / df) * (1 + 1 / increase) ** 2 / 2
    return statistic, float(fdtrc(df, freedom, max(statistic, 0.0) / df))


def pooled_chi_squared(statistics: Floats, df: int) -> Floats:
    """Pool chi-squared statistics, which have a row for each imputation (Li et al. 1991).

    The result is the chi-squared statistic that has the p-value of their D2.
    """
    m = len(statistics)
    increase = np.maximum((1 + 1 / m) * np.sqrt(statistics).var(axis=0, ddof=1), 1e-9)
    d2 = (statistics.mean(axis=0) / df - (m + 1) / (m - 1) * increase) / (1 + increase)
    freedom = np.minimum(df ** (-3 / m) * (m - 1) * (1 + 1 / increase) ** 2, 1e9)
    return chdtri(df, np.maximum(fdtrc(df, freedom, np.maximum(d2, 0.0)), 1e-300))


@dataclass(frozen=True)
class PooledModel:
    """The imputations' models. Adding its `shift` centres covariates as each one does."""

    models: Sequence[Any]
    shifts: Sequence[Floats]
    coef: Floats

    def _each(self) -> Iterator[tuple[Any, Floats]]:
        return zip(self.models, self.shifts, strict=True)

    def cumulative_hazard(self, X: Floats, stratum: Ints, times: Floats) -> Floats:
        """Return times by subjects, as `pool_hazards` would, holding only a few such tables."""
        total, logs = 0.0, 0.0
        for model, shift in self._each():
            own = model.cumulative_hazard(X + shift, stratum, times)
            with np.errstate(divide="ignore"):
                total, logs = total + own / len(self.models), logs + np.log(own) / len(self.models)
        return np.where(np.isfinite(logs), np.exp(logs), total)

    def curve(self, x: Floats, stratum: int, times: Floats, after: float | None = None) -> Any:
        """Return one subject's cumulative hazard, counted from `after` if that is given."""
        return PooledCurve(
            [own.curve(x + shift, stratum, times, after) for own, shift in self._each()]
        )

    def time_axis(self, x: Floats, stratum: int) -> TimeAxis:
        """Return a time axis that every imputation supports."""
        return shared_axis([own.time_axis(x + shift, stratum) for own, shift in self._each()])


def shared_axis(axes: list[TimeAxis]) -> TimeAxis:
    """Return a time axis that all of these support."""
    starts, stops = np.array([own.supported for own in axes]).T
    supported, end = (starts.max(), max(starts.max(), stops.min())), min(own.end for own in axes)
    knots = np.unique(np.concatenate([own.knots for own in axes]))
    many = len(knots) > 3 * len(axes[0].knots)  # as when each has its own grid or clock
    return TimeAxis(axes[0].knots if many else knots, supported, end, axes[0].informed)
