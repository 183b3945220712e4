"""The standard error, limits and simultaneous band of any smooth function of a fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy.special import chdtrc, fdtrc, ndtr, ndtri, stdtr, stdtrit

from cc_survival._arrays import Floats
from cc_survival._messages import check_choice
from cc_survival.models.protocols import Curve
from cc_survival.models.solvers.newton import invert
from cc_survival.variance.uncertainty import CurveErrors, CurveSource, Scale

Kind: TypeAlias = str | Callable[[Floats], Any]


class IdentityScale:
    """The values as they are."""

    def __call__(self, values: Floats) -> Floats:
        """Transform the values."""
        return values

    inverse = __call__

    def slope(self, values: Floats) -> Floats:
        """Return the derivative."""
        return np.ones_like(values)


@dataclass(frozen=True)
class PowerScale:
    """A power of positive values, with the logarithm for a power of zero."""

    power: float

    def __call__(self, values: Floats) -> Floats:
        """Transform the values."""
        with np.errstate(divide="ignore"):
            return values**self.power if self.power else np.log(values)

    def slope(self, values: Floats) -> Floats:
        """Return the derivative, or zero where it is not finite."""
        with np.errstate(divide="ignore"):
            slope = (self.power or 1.0) * values ** (self.power - 1.0)
        return np.where(np.isfinite(slope), slope, 0.0)

    def inverse(self, transformed: Floats) -> Floats:
        """Undo the transform."""
        with np.errstate(over="ignore"):
            if self.power:
                return np.maximum(transformed, 0.0) ** (1 / self.power)
            return np.exp(transformed)


class SurvivalScale:
    """The survival probability of a cumulative hazard."""

    def __call__(self, values: Floats) -> Floats:
        """Transform the values."""
        return np.exp(-values)

    def slope(self, values: Floats) -> Floats:
        """Return the derivative."""
        return -np.exp(-values)


IDENTITY, LOG, SURVIVAL = IdentityScale(), PowerScale(0.0), SurvivalScale()


class Estimate:
    """A function of a fit and its weights, under the fit's variance strategy.

    A `scale` is the transform on which errors are measured, and on which limits are symmetric.
    """

    def __init__(self, curve: Curve, source: CurveSource) -> None:
        self.curve, self.values, self.source = curve, curve.values, source
        self._errors: dict[Scale, CurveErrors] = {}

    def errors(self, scale: Scale = IDENTITY) -> CurveErrors:
        """Return the errors of ``scale(values)``."""
        if scale not in self._errors:
            self._errors[scale] = self.source.errors(self.curve, scale)
        return self._errors[scale]

    def standard_error(self, scale: Scale = IDENTITY) -> Floats:
        """Return the standard errors of ``scale(values)``."""
        return self.errors(scale).standard_error

    def half_widths(
        self,
        alpha: float,
        scale: Scale = IDENTITY,
        kind: Kind = "pointwise",
        grid: Floats | None = None,
    ) -> Floats:
        """Return the reach of the limits on `scale`. A width function is read at the `grid`."""
        grid = np.arange(len(self.values)) if grid is None else grid
        return half_widths(self.errors(scale), kind, grid, alpha)

    def limits(
        self, alpha: float, scale: PowerScale | IdentityScale = IDENTITY, kind: Kind = "pointwise"
    ) -> tuple[Floats, Floats]:
        """Return lower and upper limits. Unless they are pointwise, they hold for all values."""
        center, half = scale(self.values), self.half_widths(alpha, scale, kind)
        lower, upper = scale.inverse(center - half), scale.inverse(center + half)
        # A cumulative hazard that has become infinite says no more than that it has not fallen.
        if (ended := np.isinf(self.values)).any():
            lower[ended] = lower[~ended][-1] if not ended.all() else 0.0
        return lower, upper

    def p_values(self) -> Floats:
        """Test each value against zero. NaN marks one that has no standard error."""
        error, freedom = self.standard_error(), self.errors().pointwise_freedom
        size = -np.abs(self.values) / np.where(error > 0, error, np.nan)
        return 2 * (ndtr(size) if freedom is None else stdtr(freedom, size))


@dataclass(frozen=True)
class JointEstimate:
    """A few estimates or scores with their covariance, as a joint test takes them.

    Attributes
    ----------
    values, covariance : ndarray
    freedom : ndarray, optional
        The degrees of freedom of each one's variance. Without them, the variances count as known.
    """

    values: Floats
    covariance: Floats
    freedom: Floats | None = None

    def take(self, positions: Sequence[int]) -> "JointEstimate":
        """Return some of the estimates."""
        chosen = list(positions)
        freedom = None if self.freedom is None else self.freedom[chosen]
        return JointEstimate(self.values[chosen], self.covariance[np.ix_(chosen, chosen)], freedom)

    def test(self, denominator_df: float | None = None) -> dict[str, float]:
        """Test that all are zero, by chi-squared or, with degrees of freedom, by F.

        The `denominator_df` are by default the harmonic mean of the estimates' own.
        """
        n = len(self.values)
        statistic = np.nan
        if n and np.diag(self.covariance).all():
            statistic = self.values @ invert(self.covariance) @ self.values
        result = {"test_statistic": statistic, "df": n, "p": chdtrc(n, statistic)}
        if self.freedom is not None and n:
            if denominator_df is None:
                denominator_df = n / (1 / self.freedom).sum()
            result["p"] = fdtrc(n, denominator_df, statistic / n)
            result["denominator df"] = denominator_df
        return result


def check_kind(kind: Kind) -> None:
    """Refuse an unknown kind of band."""
    if not callable(kind):
        check_choice("kind", kind, ("equal-precision", "equal-width", "pointwise"))


def half_widths(errors: CurveErrors, kind: Kind, grid: Floats, alpha: float) -> Floats:
    """Return the half-width, at each time of `grid`, that holds 1 - alpha of the draws."""
    if kind == "pointwise":
        freedom = errors.pointwise_freedom
        critical = ndtri(1 - alpha / 2) if freedom is None else stdtrit(freedom, 1 - alpha / 2)
        return critical * errors.standard_error
    if callable(kind):
        shape = _width_function(kind, grid)
    else:
        shape = errors.standard_error if kind == "equal-precision" else np.ones(len(grid))
    inverse = np.where(shape > 1e-12 * shape.max(), 1 / np.maximum(shape, 1e-300), 0.0)[:, None]
    inverse = inverse if errors.drawn_at is None else inverse[errors.drawn_at()]
    largest = np.concatenate([np.abs(block * inverse).max(axis=0) for block in errors.draws()])
    critical = np.quantile(largest, 1 - alpha)
    if kind == "equal-precision":
        # Monte Carlo error must not take the band inside the pointwise limits.
        critical = max(critical, ndtri(1 - alpha / 2))
        # This far into the tail, a noisy standard error matters.
        if np.isfinite(errors.degrees_of_freedom):
            critical = -stdtrit(errors.degrees_of_freedom, ndtr(-critical))
    return critical * shape


def _width_function(kind: Callable[[Floats], Any], grid: Floats) -> Floats:
    with np.errstate(all="ignore"):
        try:
            shape = np.broadcast_to(np.asarray(kind(grid), dtype=float), grid.shape)
        except TypeError:  # a function of one number, such as math.exp
            shape = np.array([kind(time) for time in grid], dtype=float)
    bad = ~(np.isfinite(shape) & (shape > 0))
    if bad.any():
        raise ValueError(
            f"The width function is {shape[bad][0]:g} at time {grid[bad][0]:g}; it must be "
            "positive and finite over the span. Rescale time, as in lambda t: np.exp(t / 3650)."
        )
    return shape
