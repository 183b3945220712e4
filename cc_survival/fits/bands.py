"""Confidence bands for a survival curve S(t) = exp(-H(t)), from draws of the error of H.

`fits.estimates` gives limits of the form g^-1(g(H) +- c f). The kinds of band differ in g and f:

- Equal precision: f is the standard error, and g is the cube root.
- Log equal precision: the same with g = log, from bootstrap replicates. It is the band of Huang
  (2014, section 4), and holds from the first event on.
- Equal width, or a width function: S(t) +- c f(t), as in equations (1) and (2) of Saegusa and
  Nandori.
- Pointwise: g = log, unless the limits are a bootstrap's percentiles.

The limits are then made monotone. Outside the span of the band, and between the visits of
interval-censored data, they say only what follows because S cannot rise.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np
import pandas as pd

from cc_survival._arrays import SAME_TIME, Floats
from cc_survival._memory import check_fits_in_memory
from cc_survival._types import Label, Times
from cc_survival.fits.estimates import (
    LOG,
    SURVIVAL,
    ErrorSource,
    Estimate,
    Kind,
    PowerScale,
    check_kind,
)
from cc_survival.inputs.columns import read_time_points
from cc_survival.models.curves import ModelCurve
from cc_survival.models.protocols import TimeAxis
from cc_survival.variance.bootstrap import RefittedCurves

# The kind of band that only a cumulative hazard has, since it takes the logarithm.
LOG_BAND = "log-equal-precision"
# A few events make a Gamma-like sum, whose cube root is close to normal (Wilson and Hilferty
# 1931). On the log scale, normal draws cover too little: see the validation page.
BAND_SCALE = PowerScale(1 / 3)
# A time may pass the end of follow-up by this factor, which allows for rounding.
END_TOLERANCE = 1 + 1e-12
# The small-sample band divides by its power, so the share that sets the power stays above zero.
_LEAST_COUNTING_SHARE = 1e-3


class HazardCurve(Protocol):
    """What a band needs of a cumulative hazard. A `Curve` and a `PooledCurve` both have it."""

    @property
    def values(self) -> Floats:
        """The estimate at each time."""

    @property
    def event_size(self) -> Floats | float:
        """How much the latest single event moved the curve; zero for a smooth curve."""


HazardT = TypeVar("HazardT", bound=HazardCurve)


@dataclass(frozen=True)
class Subject(Generic[HazardT]):
    """The cumulative hazard of one person or group, which can be evaluated at any times.

    Attributes
    ----------
    label : hashable
    axis : TimeAxis
        Where the curve jumps, and where the data support a band.
    curve_at : callable
        Takes times, and returns a `Curve` or, for a pooled fit, a `PooledCurve`.
    """

    label: Label
    axis: TimeAxis
    curve_at: Callable[[Floats], HazardT]


def check_followed(subjects: Sequence[Subject], time: float, what: str) -> None:
    """Refuse a time after the last follow-up of some subject."""
    for subject in subjects:
        if time > subject.axis.end * END_TOLERANCE:
            raise ValueError(
                f"{what} reaches {time:g}, past the last follow-up for {subject.label!r} at "
                f"{subject.axis.end:g}. The data say nothing there: end it at or before that time."
            )


def resolve_span(
    subjects: Sequence[Subject], times: Times | None, span: Times | None
) -> tuple[Floats, tuple[float, float]]:
    """Return the times to report, and the span that the band must hold over."""
    points = None if times is None else read_time_points(times)
    if span is not None:
        start, end = _read_span(span, points)
    elif points is not None:
        start = points.min()
        end = points.max()
    else:
        start, end = _default_span(subjects)
    if times is not None or span is not None:
        check_followed(subjects, end, "The span of the band")
    if points is None:
        points = grid_over(subjects, start, end)
    return points, (float(start), float(end))


def _read_span(span: Times, points: Floats | None) -> tuple[float, float]:
    """Return the ends of the user's span, which must hold any `points` that they asked for."""
    ends = read_time_points(span, "span")
    if len(ends) != 2 or not 0 <= ends[0] <= ends[1]:
        raise ValueError(f"span must be (start, end), with 0 <= start <= end; got {span!r}.")
    start, end = ends
    if points is not None and (points.min() < start or points.max() > end):
        raise ValueError(
            f"times run from {points.min():g} to {points.max():g}, outside span={span!r}, "
            "where the band does not hold. Widen the span, or leave it out."
        )
    return start, end


def _default_span(subjects: Sequence[Subject]) -> tuple[float, float]:
    """Return the span from the first supported start to the first end, or to the last start."""
    with_events = [subject for subject in subjects if len(subject.axis.knots)] or subjects
    starts, ends = np.array([subject.axis.supported for subject in with_events]).T
    return starts.min(), max(ends.min(), starts.max())


def grid_over(subjects: Sequence[Subject], start: float, end: float) -> Floats:
    """Return both ends of a span, and every knot between them."""
    axes = {id(subject.axis): subject.axis for subject in subjects}.values()
    knots = np.concatenate([axis.knots for axis in axes])
    return np.union1d(knots[(knots > start) & (knots < end)], [start, end])


def _visits_around(visits: Floats, times: Floats) -> tuple[Floats, Floats]:
    """Return the nearest visits before and after each time, or the time itself if there is none."""
    below = visits.searchsorted(times * SAME_TIME, "right") - 1
    above = visits.searchsorted(times / SAME_TIME)
    before = np.where(below >= 0, visits[below], times)
    after = np.where(above < len(visits), visits[above % len(visits)], times)
    return before, after


def _equal_precision_limits(
    hazard: Estimate[HazardT], alpha: float, scale: PowerScale
) -> tuple[Floats, Floats]:
    """Return the equal-precision band of a cumulative hazard H.

    Under a strategy for small samples, the count of events is Gamma-like, but the coefficients and
    the weights multiply it by something log-normal. So the power p of the scale is multiplied by
    the count's share of the variance. With w the half-width on the scale of H, and H1 the hazard
    after one more event, the limits are H (1 - p w / H)^(1/p) and H1 (1 + p w / sqrt(H H1))^(1/p).
    """
    curve = hazard.curve
    errors = hazard.errors(scale)
    lower, upper = hazard.limits(alpha, scale, "equal-precision")
    if errors.pointwise_freedom is None or not isinstance(curve, ModelCurve) or curve.steps is None:
        # The draws know the curve only at its jumps, but the true one falls on until the next.
        return lower, upper + curve.event_size
    has_error = np.isfinite(upper) & (errors.standard_error > 0)
    values = hazard.values[has_error]
    slope = scale.slope(values)
    half_width = (scale(upper[has_error]) - scale(values)) / slope
    variance = (errors.standard_error[has_error] / slope) ** 2
    counting_share = curve.steps.counting_variance()[has_error] / variance
    power = scale.power * np.clip(counting_share, _LEAST_COUNTING_SHARE, 1.0)
    lower[has_error] = values * np.maximum(1 - power * half_width / values, 0.0) ** (1 / power)
    # As in exact Poisson limits, the upper one is that of one more event.
    with_next_event = values + curve.steps.lone_event_size()[has_error]
    with np.errstate(over="ignore"):
        factor = (1 + power * half_width / np.sqrt(with_next_event * values)) ** (1 / power)
        upper[has_error] = with_next_event * factor
    return lower, upper


def _log_band_limits(hazard: Estimate, grid: Floats, alpha: float) -> tuple[Floats, Floats]:
    """Return Huang's band of a cumulative hazard H, at the times of the `grid`.

    It is H exp(+-c s), where s is the standard deviation of the replicates log H*, and c is the
    1 - alpha quantile of max_t |log H*(t) - log H(t)| / s(t).
    """
    _require_log_replicates(hazard, grid)
    lower, upper = hazard.limits(alpha, LOG, "equal-precision")
    # A hazard of zero has no logarithm, so only the limits at later times bound it.
    return lower, np.where(hazard.values > 0, upper, np.inf)


def _require_log_replicates(hazard: Estimate, grid: Floats) -> None:
    """Refuse Huang's band unless there are refitted curves, and each has a logarithm."""
    if not isinstance(hazard.source, RefittedCurves):
        raise ValueError(
            f"kind={LOG_BAND!r} needs the refitted curves of one data set: from other draws it "
            "covers too little, since the log of a few events is skewed. Fit with "
            "MultiplierBootstrap() and no imputation, or use kind='equal-precision'."
        )
    lacks_log = np.zeros(len(grid), dtype=bool)
    for replicates in hazard.source.replicates(hazard.curve):
        lacks_log |= (replicates <= 0).any(axis=1)
    lacks_log &= hazard.values > 0
    if lacks_log.any():
        later_times = grid[grid > grid[lacks_log][-1]]
        remedy = "Use"
        if len(later_times):
            remedy = f"Start span at {float(later_times[0])!r} or later, or use"
        raise ValueError(
            f"kind={LOG_BAND!r} takes the log of each replicate's cumulative hazard, but some "
            f"replicates have had no event by time {grid[lacks_log][-1]:g}. {remedy} "
            "kind='equal-precision'."
        )


def _survival_with_limits(
    hazard: Estimate[HazardT], grid: Floats, kind: Kind, alpha: float, scale: PowerScale
) -> tuple[Floats, Floats, Floats]:
    """Return survival at the times of the `grid`, with lower and upper limits that never rise."""
    survival = np.exp(-hazard.values)
    if kind == "pointwise":
        least_hazard, most_hazard = hazard.limits(alpha, LOG)
        # Only widening keeps the coverage at each time.
        lower = np.minimum.accumulate(np.exp(-most_hazard))
        upper = _largest_from_here_on(np.exp(-least_hazard))
        return survival, lower, upper
    if kind in ("equal-precision", LOG_BAND):
        if kind == LOG_BAND:
            least_hazard, most_hazard = _log_band_limits(hazard, grid, alpha)
        else:
            least_hazard, most_hazard = _equal_precision_limits(hazard, alpha, scale)
        lower = np.exp(-most_hazard)
        upper = np.exp(-least_hazard)
    else:
        half_width = hazard.half_widths(alpha, SURVIVAL, kind, grid)
        lower = np.maximum(survival - half_width, 0.0)
        upper = np.minimum(survival + half_width, 1.0)
    # A falling curve that is inside the band is inside this tighter one too.
    return survival, _largest_from_here_on(lower), np.minimum.accumulate(upper)


def _largest_from_here_on(values: Floats) -> Floats:
    return np.maximum.accumulate(values[::-1])[::-1]


def survival_band(
    subject: Subject[HazardT],
    source: ErrorSource[HazardT],
    times: Floats,
    span: tuple[float, float],
    kind: Kind,
    alpha: float,
    scale: PowerScale = BAND_SCALE,
) -> Floats:
    """Return the survival curve and its lower and upper limits, as columns, at `times`."""
    axis = subject.axis
    if not len(axis.knots):  # there are no events
        return np.tile([1.0, 0.0, 1.0], (len(times), 1))
    start = min(span[0], axis.end)
    end = min(span[1], axis.end)
    if kind == "equal-precision":  # relative errors are far from normal over the first few events
        start = max(start, axis.supported[0])
        end = max(start, end)

    # Each time takes its upper limit from a time `before` it, and its lower from one `after`.
    within_span = np.clip(times, start, end)
    grid = np.union1d(grid_over([subject], start, end), within_span)
    before = after = within_span
    if axis.informed is not None:
        before, after = _visits_around(axis.informed, within_span)
        grid = np.union1d(*_visits_around(axis.informed, grid))
    hazard = Estimate(subject.curve_at(grid), source)
    survival, lower, upper = _survival_with_limits(hazard, grid, kind, alpha, scale)
    earlier = grid.searchsorted(before)
    later = grid.searchsorted(after)
    band = np.column_stack([survival[earlier], lower[later], upper[earlier]])

    off_grid = before != times
    if off_grid.any():
        band[off_grid, 0] = np.exp(-subject.curve_at(times[off_grid]).values)
        band[times > end, 1] = 0.0
        band[times < start, 2] = 1.0
    # The limits always hold the estimate.
    band[:, 1] = np.minimum(band[:, 0], band[:, 1])
    band[:, 2] = np.maximum(band[:, 0], band[:, 2])
    return band


def band_frame(
    subjects: Sequence[Subject[HazardT]],
    source: ErrorSource[HazardT],
    times: Times | None,
    span: Times | None,
    kind: Kind,
    alpha: float,
) -> pd.DataFrame:
    """Return the bands of several subjects, with columns (subject, survival | lower | upper)."""
    check_kind(kind, [LOG_BAND])
    points, ends = resolve_span(subjects, times, span)
    check_fits_in_memory(
        len(points),
        3 * len(subjects),
        "The bands",
        "Pass fewer subjects, or a short list of times=.",
    )
    by_position = {}
    # Subjects of one axis come together, since they may share their draws.
    for k in sorted(range(len(subjects)), key=lambda k: id(subjects[k].axis)):
        by_position[k] = survival_band(subjects[k], source, points, ends, kind, alpha)
    bands = [by_position[k] for k in range(len(subjects))]
    labels = pd.Index([subject.label for subject in subjects], tupleize_cols=False)
    codes, levels = labels.factorize(use_na_sentinel=False)
    columns = pd.MultiIndex(
        [levels, ["survival", "lower", "upper"]],
        [np.repeat(codes, 3), np.tile([0, 1, 2], len(codes))],
    )
    return pd.DataFrame(np.hstack(bands), pd.Index(points, name="timeline"), columns)


def risk_with_limits(hazard: Estimate, alpha: float) -> Floats:
    """Return the risk of a cumulative hazard, its standard error and its limits, as columns."""
    hazard_and_limits = np.array([hazard.values, *hazard.limits(alpha, LOG)])
    risk, lower, upper = -np.expm1(-hazard_and_limits)
    return np.column_stack([risk, hazard.standard_error(SURVIVAL), lower, upper])


def as_incidence(band: pd.DataFrame) -> pd.DataFrame:
    """Turn bands of survival S into bands of the incidence 1 - S, whose limits change places."""
    swapped = np.arange(band.shape[1]).reshape(-1, 3)[:, [0, 2, 1]].ravel()
    columns = band.columns.set_levels(["incidence", "lower", "upper"], level=1)
    return pd.DataFrame(1 - band.to_numpy()[:, swapped], band.index, columns)
