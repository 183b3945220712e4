"""Pool the fits of several imputations by Rubin's rules."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cc_survival._arrays import Floats, Ints, ratio
from cc_survival.models.protocols import TimeAxis
from cc_survival.variance.uncertainty import CurveErrors, CurveSource, Scale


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
