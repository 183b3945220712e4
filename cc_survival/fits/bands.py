"""From a cumulative hazard and draws of its error to a confidence band for survival."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import SAME_TIME, Floats
from cc_survival._memory import check_fits_in_memory
from cc_survival.fits.estimates import LOG, SURVIVAL, Estimate, Kind, PowerScale, check_kind
from cc_survival.inputs.columns import read_time_points
from cc_survival.models.curves import ModelCurve
from cc_survival.models.protocols import Curve, TimeAxis
from cc_survival.variance.uncertainty import CurveSource

# A few events make a Gamma-like sum, whose cube root is close to normal (Wilson and Hilferty
# 1931). On the log scale the same band covers too little: see the validation page.
BAND_SCALE = PowerScale(1 / 3)


@dataclass(frozen=True)
class Subject:
    """A labelled curve that can be evaluated at any times."""

    label: Any
    axis: TimeAxis
    curve_at: Callable[[Floats], Curve]


def check_followed(subjects: Sequence[Subject], time: float, what: str) -> None:
    """Refuse a time after the last follow-up of some subject."""
    for subject in subjects:
        if time > subject.axis.end * (1 + 1e-12):
            raise ValueError(
                f"{what} reaches {time:g}, past the last follow-up for {subject.label!r} at "
                f"{subject.axis.end:g}. The data say nothing there: end it at or before that time."
            )


def resolve_span(
    subjects: Sequence[Subject], times: Any, span: Any
) -> tuple[Floats, tuple[float, float]]:
    """Return the times to report, and the span that the band must hold over."""
    points = None if times is None else read_time_points(times)
    if span is not None:
        ends = read_time_points(span, "span")
        if len(ends) != 2 or not 0 <= ends[0] <= ends[1]:
            raise ValueError(f"span must be (start, end), with 0 <= start <= end; got {span!r}.")
        start, end = ends
        if points is not None and (points.min() < start or points.max() > end):
            raise ValueError(
                f"times run from {points.min():g} to {points.max():g}, outside span={span!r}, "
                "where the band does not hold. Widen the span, or leave it out."
            )
    elif points is not None:
        start, end = points.min(), points.max()
    else:
        with_events = [subject for subject in subjects if len(subject.axis.knots)] or subjects
        starts, stops = np.array([subject.axis.supported for subject in with_events]).T
        start, end = starts.min(), max(stops.min(), starts.max())
    if times is not None or span is not None:
        check_followed(subjects, end, "The span of the band")
    if points is None:
        points = grid_over(subjects, start, end)
    return points, (float(start), float(end))


def grid_over(subjects: Sequence[Subject], start: float, end: float) -> Floats:
    """Return both ends of a span, and every knot between them."""
    axes = {id(subject.axis): subject.axis for subject in subjects}.values()
    knots = np.concatenate([axis.knots for axis in axes])
    return np.union1d(knots[(knots > start) & (knots < end)], [start, end])


def _nearest(informed: Floats, times: Floats) -> tuple[Floats, Floats]:
    """Return the informed times on each side of each time, or itself where there is none."""
    below = informed.searchsorted(times * SAME_TIME, "right") - 1
    above = informed.searchsorted(times / SAME_TIME)
    return np.where(below >= 0, informed[below], times), np.where(
        above < len(informed), informed[above % len(informed)], times
    )


def _band(hazard: Estimate, alpha: float, scale: PowerScale) -> tuple[Floats, Floats]:
    """Return the equal-precision band of a cumulative hazard."""
    curve, errors = hazard.curve, hazard.errors(scale)
    low, high = hazard.limits(alpha, scale, "equal-precision")
    if errors.pointwise_freedom is None or not isinstance(curve, ModelCurve) or curve.steps is None:
        # The draws know the curve only at its jumps, but the true one falls on until the next.
        return low, high + curve.event_size
    # In small samples the count of events is Gamma-like, but the coefficients and the weights
    # multiply it by something log-normal. So the power is the count's share of the cube root.
    own = np.isfinite(high) & (errors.standard_error > 0)
    values, slope = hazard.values[own], scale.slope(hazard.values[own])
    half = (scale(high[own]) - scale(values)) / slope
    share = curve.steps.counting_variance()[own] / (errors.standard_error[own] / slope) ** 2
    power = scale.power * np.clip(share, 1e-3, 1.0)
    low[own] = values * np.maximum(1 - power * half / values, 0.0) ** (1 / power)
    # As in exact Poisson limits, the upper one is that of one more event.
    top = values + curve.steps.lone_event_size()[own]
    with np.errstate(over="ignore"):
        high[own] = top * (1 + power * half / np.sqrt(top * values)) ** (1 / power)
    return low, high


def survival_band(
    subject: Subject,
    source: CurveSource,
    times: Floats,
    span: tuple[float, float],
    kind: Kind,
    alpha: float,
    scale: PowerScale = BAND_SCALE,
) -> Floats:
    """Return the survival curve and its lower and upper limits, as columns, at `times`."""
    axis = subject.axis
    if not len(axis.knots):
        return np.tile([1.0, 0.0, 1.0], (len(times), 1))
    start, end = min(span[0], axis.end), min(span[1], axis.end)
    if kind == "equal-precision":  # relative errors are far from normal over the first few events
        start = max(start, axis.supported[0])
        end = max(start, end)
    inside = np.clip(times, start, end)
    grid = np.union1d(grid_over([subject], start, end), inside)
    before = after = inside
    if axis.informed is not None:  # between visits, the limits are what a falling curve implies
        before, after = _nearest(axis.informed, inside)
        grid = np.union1d(*_nearest(axis.informed, grid))
    hazard = Estimate(subject.curve_at(grid), source)
    survival = np.exp(-hazard.values)
    if kind in ("equal-precision", "pointwise"):
        low, high = (
            hazard.limits(alpha, LOG) if kind == "pointwise" else _band(hazard, alpha, scale)
        )
        lower, upper = np.exp(-high), np.exp(-low)
    else:
        half = hazard.half_widths(alpha, SURVIVAL, kind, grid)
        lower, upper = np.maximum(survival - half, 0.0), np.minimum(survival + half, 1.0)
    if kind == "pointwise":  # only widening keeps the coverage at each time
        lower, upper = np.minimum.accumulate(lower), np.maximum.accumulate(upper[::-1])[::-1]
    else:  # a falling curve inside the band is inside this tighter one too
        lower, upper = np.maximum.accumulate(lower[::-1])[::-1], np.minimum.accumulate(upper)
    at, later = grid.searchsorted(before), grid.searchsorted(after)
    band = np.column_stack([survival[at], lower[later], upper[at]])
    if (outside := before != times).any():
        # Beyond the ends, too, the limits are what a falling curve implies.
        band[outside, 0] = np.exp(-subject.curve_at(times[outside]).values)
        band[times > end, 1], band[times < start, 2] = 0.0, 1.0
    band[:, 1], band[:, 2] = band[:, :2].min(axis=1), band[:, ::2].max(axis=1)
    return band


def band_frame(
    subjects: Sequence[Subject],
    source: CurveSource,
    times: Any,
    span: Any,
    kind: Kind,
    alpha: float,
) -> pd.DataFrame:
    """Return the bands of several subjects, with columns (subject, survival | lower | upper)."""
    check_kind(kind)
    points, ends = resolve_span(subjects, times, span)
    check_fits_in_memory(
        len(points),
        3 * len(subjects),
        "The bands",
        "Pass fewer subjects, or a short list of times=.",
    )
    bands: list[Any] = [None] * len(subjects)
    # Subjects of one axis come together, since they may share their draws.
    for k in sorted(range(len(subjects)), key=lambda k: id(subjects[k].axis)):
        bands[k] = survival_band(subjects[k], source, points, ends, kind, alpha)
    labels = pd.Index([subject.label for subject in subjects], tupleize_cols=False)
    codes, levels = labels.factorize(use_na_sentinel=False)
    columns = pd.MultiIndex(
        [levels, ["survival", "lower", "upper"]],
        [np.repeat(codes, 3), np.tile([0, 1, 2], len(codes))],
    )
    return pd.DataFrame(np.hstack(bands), pd.Index(points, name="timeline"), columns)


def risk_with_limits(hazard: Estimate, alpha: float) -> Floats:
    """Return the risk of a cumulative hazard, its standard error and its limits, as columns."""
    risk, lower, upper = -np.expm1(-np.array([hazard.values, *hazard.limits(alpha, LOG)]))
    return np.column_stack([risk, hazard.standard_error(SURVIVAL), lower, upper])


def as_incidence(band: pd.DataFrame) -> pd.DataFrame:
    """Turn bands of survival into bands of one less it."""
    swapped = np.arange(band.shape[1]).reshape(-1, 3)[:, [0, 2, 1]].ravel()
    columns = band.columns.set_levels(["incidence", "lower", "upper"], level=1)
    return pd.DataFrame(1 - band.to_numpy()[:, swapped], band.index, columns)
