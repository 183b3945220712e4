"""Standard errors, limits and simultaneous bands for any smooth function of a fit.

Let Q(t) be an estimate, g a transform (a *scale*), and s(t) the standard error of g(Q(t)). The
limits are

    g^-1(g(Q(t)) +- c f(t)).

For pointwise limits f = s, and c is a normal or Student quantile. For a band, the variance strategy
draws errors e(t) of g(Q(t)), and c is the 1 - alpha quantile of max_t |e(t)| / f(t). The width
function f is

- s, for an equal-precision band, as in Huang (2014);
- 1, for an equal-width band: equation (1) of Saegusa and Nandori;
- the user's own, for their equation (2).

A bootstrap may give quantiles of its replicates as the pointwise limits, which need no scale.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc, fdtrc, ndtr, ndtri, stdtr, stdtrit

from cc_survival._arrays import Floats
from cc_survival._messages import check_choice
from cc_survival.models.solvers.newton import invert
from cc_survival.variance.uncertainty import CurveErrors, Scale, SumOfSquares

# The width of a band as a function of time, up to a constant factor.
WidthFunction: TypeAlias = Callable[[Floats], ArrayLike]
# The name of a kind of limits, such as "pointwise" or "equal-precision", or a width function.
Kind: TypeAlias = str | WidthFunction

# A width below this share of the largest is rounding error, and its time is left out of the band.
_NEGLIGIBLE_WIDTH = 1e-12
# This keeps the reciprocal of a width of zero finite.
_SMALLEST_DIVISOR = 1e-300


class HasValues(Protocol):
    """A vector of estimates: a `Curve`, a `PooledCurve` or a `Combination` of coefficients."""

    @property
    def values(self) -> Floats:
        """The estimates."""


CurveT = TypeVar("CurveT", bound=HasValues)
AcceptedCurveT = TypeVar("AcceptedCurveT", bound=HasValues, contravariant=True)


class ErrorSource(Protocol[AcceptedCurveT]):
    """Gives the errors of one kind of curve. A strategy's `CurveSource` does so for a `Curve`."""

    def errors(self, curve: AcceptedCurveT, scale: Scale) -> CurveErrors:
        """Return the errors of ``scale(curve.values)``."""


class InvertibleScale(Scale, Protocol):
    """A scale on which limits can be symmetric."""

    def inverse(self, transformed: Floats) -> Floats:
        """Undo the transform."""


class IdentityScale:
    """The scale that leaves the values as they are."""

    def __call__(self, values: Floats) -> Floats:
        """Transform the values."""
        return values

    def inverse(self, transformed: Floats) -> Floats:
        """Undo the transform."""
        return transformed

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


IDENTITY = IdentityScale()
LOG = PowerScale(0.0)
SURVIVAL = SurvivalScale()


class Estimate(Generic[CurveT]):
    """A function of a fit and its weights, under the fit's variance strategy.

    It pairs a `curve`, which has the values, with a `source` that can give that curve's errors.
    A `scale` is the transform on which errors are measured, and on which limits are symmetric.
    """

    def __init__(self, curve: CurveT, source: ErrorSource[CurveT]) -> None:
        self.curve = curve
        self.values = curve.values
        self.source = source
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
        """Return the limits' half-widths on `scale`. A width function is read at the `grid`."""
        grid = np.arange(len(self.values)) if grid is None else grid
        return half_widths(self.errors(scale), kind, grid, alpha)

    def limits(
        self, alpha: float, scale: InvertibleScale = IDENTITY, kind: Kind = "pointwise"
    ) -> tuple[Floats, Floats]:
        """Return lower and upper limits. Unless pointwise, they hold for all values at once."""
        percentiles = self.errors(scale).percentiles
        if kind == "pointwise" and percentiles is not None:
            lower, upper = percentiles(alpha)
        else:
            lower, upper = self.symmetric_limits(alpha, scale, kind)
        # A cumulative hazard cannot fall, so once it is infinite its last lower limit still holds.
        is_infinite = np.isinf(self.values)
        if is_infinite.any():
            lower[is_infinite] = 0.0 if is_infinite.all() else lower[~is_infinite][-1]
        return lower, upper

    def symmetric_limits(
        self, alpha: float, scale: InvertibleScale = IDENTITY, kind: Kind = "pointwise"
    ) -> tuple[Floats, Floats]:
        """Return limits that are symmetric on `scale`, even if the strategy has percentiles."""
        center = scale(self.values)
        half_width = self.half_widths(alpha, scale, kind)
        return scale.inverse(center - half_width), scale.inverse(center + half_width)

    def p_values(self) -> Floats:
        """Test each value against zero. NaN marks one that has no standard error."""
        error = self.standard_error()
        freedom = self.errors().pointwise_freedom
        statistic = np.abs(self.values) / np.where(error > 0, error, np.nan)
        one_tail = ndtr(-statistic) if freedom is None else stdtr(freedom, -statistic)
        return 2 * one_tail


@dataclass(frozen=True)
class JointEstimate:
    """A few estimates or scores with their covariance, as a joint test takes them.

    Attributes
    ----------
    values : ndarray of shape (n,)
    covariance : ndarray of shape (n, n)
    freedom : ndarray, optional
        The degrees of freedom of each variance. Without them, the variances count as known.
    squares : SumOfSquares, optional
        What the covariance is made of, from which a joint test has its degrees of freedom.
    """

    values: Floats
    covariance: Floats
    freedom: Floats | None = None
    squares: SumOfSquares | None = None

    def take(self, positions: Sequence[int]) -> "JointEstimate":
        """Return some of the estimates."""
        chosen = list(positions)
        freedom = None if self.freedom is None else self.freedom[chosen]
        squares = None if self.squares is None else self.squares.take(chosen)
        covariance = self.covariance[np.ix_(chosen, chosen)]
        return JointEstimate(self.values[chosen], covariance, freedom, squares)

    def test(self, denominator_df: float | None = None) -> dict[str, float]:
        """Test that all n values are zero, by Wald's statistic W = values' covariance^-1 values.

        W is referred to chi-squared or, if there are degrees of freedom, W / n is referred to F.
        The `denominator_df` are by default the harmonic mean of `freedom`. With `squares` that have
        v degrees of freedom, it is Hotelling's test: W (v - n + 1) / (v n) is F on n and v - n + 1.
        """
        n = len(self.values)
        statistic = np.nan
        if n and np.diag(self.covariance).all():
            statistic = self.values @ invert(self.covariance) @ self.values
        result = {"test_statistic": statistic, "df": n, "p": chdtrc(n, statistic)}
        if self.freedom is None or not n:
            return result
        variance_ratio = statistic / n
        if self.squares is not None and np.isfinite(statistic):
            freedom = self.squares.joint_freedom(np.eye(n), invert(self.covariance))
            denominator_df = max(freedom - n + 1, 1.0)
            variance_ratio *= denominator_df / freedom
        elif denominator_df is None:
            denominator_df = n / (1 / self.freedom).sum()
        return result | {
            "p": fdtrc(n, denominator_df, variance_ratio),
            "denominator df": denominator_df,
        }


def check_kind(kind: Kind, further_kinds: Sequence[str] = ()) -> None:
    """Refuse a kind of band that is neither a general one nor among the `further_kinds`."""
    if not callable(kind):
        check_choice("kind", kind, ("equal-precision", "equal-width", "pointwise", *further_kinds))


def half_widths(errors: CurveErrors, kind: Kind, grid: Floats, alpha: float) -> Floats:
    """Return the half-width c f(t), at each time of `grid`, that holds 1 - alpha of the errors."""
    if kind == "pointwise":
        freedom = errors.pointwise_freedom
        critical = ndtri(1 - alpha / 2) if freedom is None else stdtrit(freedom, 1 - alpha / 2)
        return critical * errors.standard_error
    if callable(kind):
        width = _evaluate_width(kind, grid)
    elif kind == "equal-precision":
        width = errors.standard_error
    else:
        width = np.ones(len(grid))
    critical = np.quantile(_largest_relative_errors(errors, width), 1 - alpha)
    if kind == "equal-precision":
        # Monte Carlo error must not take the band inside the pointwise limits.
        critical = max(critical, ndtri(1 - alpha / 2))
        # This far into the tail a noisy standard error matters, so take Student's quantile.
        if np.isfinite(errors.degrees_of_freedom):
            critical = -stdtrit(errors.degrees_of_freedom, ndtr(-critical))
    return critical * width


def _largest_relative_errors(errors: CurveErrors, width: Floats) -> Floats:
    """Return max_t |e(t)| / f(t) for each draw e of the errors, where f is the `width`."""
    has_width = width > _NEGLIGIBLE_WIDTH * width.max()
    reciprocal = np.where(has_width, 1 / np.maximum(width, _SMALLEST_DIVISOR), 0.0)[:, None]
    if errors.drawn_at is not None:
        reciprocal = reciprocal[errors.drawn_at()]
    return np.concatenate([np.abs(block * reciprocal).max(axis=0) for block in errors.draws()])


def _evaluate_width(function: WidthFunction, grid: Floats) -> Floats:
    """Return the user's width function at each time, if it is positive and finite."""
    with np.errstate(all="ignore"):
        try:
            width = np.broadcast_to(np.asarray(function(grid), dtype=float), grid.shape)
        except TypeError:  # a function of one number, such as math.exp
            width = np.array([function(time) for time in grid], dtype=float)
    invalid = ~(np.isfinite(width) & (width > 0))
    if invalid.any():
        raise ValueError(
            f"The width function is {width[invalid][0]:g} at time {grid[invalid][0]:g}; it must be "
            "positive and finite over the span. Rescale time, as in lambda t: np.exp(t / 3650)."
        )
    return width
