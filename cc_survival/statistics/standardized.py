"""Risks standardised to the cohort, their contrasts, and the attributable fraction."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Bools, Floats, ratio
from cc_survival._messages import check_choice
from cc_survival.checks.answers import check_period, risks_without_events
from cc_survival.checks.runner import FindingLog
from cc_survival.fits.bands import BAND_SCALE
from cc_survival.fits.estimates import LOG, Estimate, half_widths
from cc_survival.fits.pooling import pool_estimates
from cc_survival.fits.regression import RegressionFit
from cc_survival.fitters.lookup import fit_in
from cc_survival.inputs.columns import read_time_points
from cc_survival.inputs.frames import as_list
from cc_survival.results.plotting import empty_axes, noted, plot_curves, plot_intervals
from cc_survival.statistics.averaging import PROPORTIONAL_FITTERS, MeanRisks, hazards_of
from cc_survival.statistics.population import AS_OBSERVED, Population

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From the risks, as values by times, to some function of them and its Jacobian.
Transform = Callable[[Floats], tuple[Floats, Floats]]


def _fit_of(fitter: Any, tool: str) -> RegressionFit:
    return fit_in(fitter, tool, RegressionFit, PROPORTIONAL_FITTERS, reads_frame=True)


def _estimate(
    fit: RegressionFit,
    df: Any,
    exposure: Any,
    values: list[Any],
    times: Floats,
    cause: Any,
    transform: Transform,
) -> Estimate:
    if not values:
        raise ValueError("Give at least one value of the exposure.")
    fit = fit.of_cause(cause)
    hazards_of(fit.completed[0])
    fit.sample.require_size("A standardised risk")
    fit.require_baseline()
    fit.check_times(times)
    frames = fit.completed_frames(fit.subject_frame(df))
    log = FindingLog()
    estimates = []
    for each, frame in zip(fit.completed, frames, strict=True):
        people = Population.read(each, frame, exposure, values, log)
        risks = MeanRisks(each, people, exposure, values, times)
        by_value = risks.values.reshape(len(values), -1)
        estimates.append(Estimate(*risks.transformed(*transform(by_value))))
    log.add(risks_without_events(by_value, exposure, values, times))
    at_center = np.zeros((len(risks.strata), len(fit.model.coef)))
    log.add(check_period(fit, at_center, risks.strata, None, times[:, None]))
    return pool_estimates(estimates, linear=True)


def _reach(estimate: Estimate, n_times: int, band: Any, alpha: float) -> Floats:
    """Return the half-widths of limits that hold at each point, or together over an axis."""
    if band is None:
        return estimate.half_widths(alpha)
    check_choice("band, unless it is None,", band, ("time", "exposure", "both"))
    errors, places = estimate.errors(), np.arange(len(estimate.values)).reshape(-1, n_times)
    draws, reach = np.hstack(list(errors.draws())), np.empty(places.size)
    for own in {"time": places, "exposure": places.T, "both": places.reshape(1, -1)}[band]:
        part = replace(
            errors, standard_error=errors.standard_error[own], draws=[draws[own]].__iter__
        )
        reach[own] = half_widths(part, "equal-precision", own, alpha)
    return reach


def _with_limits_named(table: pd.DataFrame, band: Any, alpha: float) -> pd.DataFrame:
    over = "time and exposure" if band == "both" else band
    limits = "pointwise limits" if band is None else f"band over {over}"
    return noted(table, f"With {100 * (1 - alpha):g}% {limits}.")


def _index(values: list[Any], times: Floats) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays(
        [pd.Index(values).repeat(len(times)), np.tile(times, len(values))], names=["value", "time"]
    )


def standardized_risk(
    fitter: Any,
    df: Any,
    exposure: Any,
    values: Any,
    times: Any,
    *,
    band: str | None = None,
    alpha: float | None = None,
    cause: Any = None,
) -> pd.DataFrame:
    """Return the cohort's mean risk if everyone had each value of an exposure.

    The mean is over the roster if that has the model's other covariates, and otherwise over the
    weighted sample. The errors include the sampling of those covariates.

    Parameters
    ----------
    fitter : fitter
        A fitted Cox, interval-censored or competing-risks fitter, perhaps `MultiplyImputed`.
    df : DataFrame
        The frame that was fitted.
    exposure : str
        A column of the model.
    values : list
    times : float or array
    band : {"time", "exposure", "both"}, optional
        Make the limits hold together over the given times, the given values, or both.
    alpha : float, optional
        By default, the fitter's.
    cause : optional
        With competing events. By default, the event of interest.

    Returns
    -------
    DataFrame
        Indexed by ``value`` and ``time``, with ``risk``, ``se``, ``lower`` and ``upper``. Before
        the first event the limits are NaN.
    """
    values, points, scale = (
        as_list(values),
        read_time_points(times),
        BAND_SCALE if band == "time" or band == "both" else LOG,
    )

    def transform(risks: Floats) -> tuple[Floats, Floats]:
        hazard = -np.log1p(-np.minimum(risks.ravel(), 1 - 1e-15))
        return scale(np.maximum(hazard, 1e-300)), np.diag(scale.slope(hazard) * np.exp(hazard))

    fit = _fit_of(fitter, "standardized_risk")
    estimate = _estimate(fit, df, exposure, values, points, cause, transform)
    alpha = fit.level(alpha)
    reach = _reach(estimate, len(points), band, alpha)
    hazard, lower, upper = (scale.inverse(estimate.values + side * reach) for side in (0, -1, 1))
    informed = np.where(hazard > 1e-200, 1.0, np.nan)
    table = {
        "risk": -np.expm1(-hazard) * (hazard > 1e-200),
        "se": ratio(estimate.standard_error() * np.exp(-hazard), scale.slope(hazard)),
        "lower": -np.expm1(-lower) * informed,
        "upper": -np.expm1(-upper) * informed,
    }
    return _with_limits_named(pd.DataFrame(table, _index(values, points)), band, alpha)


def _against_last(logged: bool, is_last: Bools) -> Transform:
    def transform(risks: Floats) -> tuple[Floats, Floats]:
        pairs = np.column_stack([np.eye(len(is_last)), -np.ones(len(is_last))])
        signs = np.kron(pairs * ~is_last[:, None], np.eye(risks.shape[1]))
        if not logged:
            return signs @ risks.ravel(), signs
        signs *= ((risks[:-1] > 0) & (risks[-1] > 0)).reshape(-1, 1)
        positive = np.where(risks > 0, risks, 1.0).ravel()
        return signs @ np.log(positive), signs / positive

    return transform


def _contrast_table(
    estimate: Estimate, reach: Floats, name: str, is_last: Bools
) -> dict[str, Floats]:
    """Lay out a difference, or a log ratio as a ratio or as one less it."""
    center, error = estimate.values, estimate.standard_error()
    blank = np.where((error > 0) | is_last.repeat(len(error) // len(is_last)), 0.0, np.nan)
    value, lower, upper = center, center - reach + blank, center + reach + blank
    if name != "difference":
        value, lower, upper = np.exp([value + blank, lower, upper])
        error = error * value
    if name not in ("difference", "ratio"):
        value, lower, upper = 1 - value, 1 - upper, 1 - lower
    return {name: value, "se": error, "lower": lower, "upper": upper, "p": estimate.p_values()}


def standardized_contrast(
    fitter: Any,
    df: Any,
    exposure: Any,
    first: Any,
    second: Any,
    times: Any,
    *,
    scale: str = "difference",
    band: str | None = None,
    alpha: float | None = None,
    cause: Any = None,
) -> pd.DataFrame:
    """Compare the standardised risk at one value of an exposure with that at another.

    Parameters
    ----------
    fitter, df, exposure, times, band, alpha, cause
        As for `standardized_risk`.
    first : value or list
        A list gives a contrast for each of its values.
    second : value
        The reference.
    scale : {"difference", "ratio", "efficacy"}, default "difference"
        Efficacy is one less the ratio.

    Returns
    -------
    DataFrame
        By ``time``, and by ``value`` too if `first` is a list: the contrast under the name of its
        scale, and its ``se``, ``lower``, ``upper`` and ``p``. The p-values are pointwise. A
        ratio is NaN until both risks are above 0.
    """
    check_choice("scale", scale, ("difference", "ratio", "efficacy"))
    if np.ndim(second):
        raise ValueError(f"second must be one value, the reference; got {second!r}.")
    values, points = as_list(first), read_time_points(times)
    is_second = np.array([own == second for own in values], dtype=bool)
    transform = _against_last(scale != "difference", is_second)
    fit = _fit_of(fitter, "standardized_contrast")
    estimate = _estimate(fit, df, exposure, [*values, second], points, cause, transform)
    alpha = fit.level(alpha)
    reach = _reach(estimate, len(points), band, alpha)
    table = pd.DataFrame(_contrast_table(estimate, reach, scale, is_second), _index(values, points))
    return _with_limits_named(table if np.ndim(first) else table.droplevel("value"), band, alpha)


def attributable_fraction(
    fitter: Any,
    df: Any,
    exposure: Any,
    reference: Any,
    times: Any,
    *,
    band: str | None = None,
    alpha: float | None = None,
    cause: Any = None,
) -> pd.DataFrame:
    """Return the share of the cohort's risk that would go if everyone had the `reference` value.

    Parameters
    ----------
    fitter, df, exposure, times, band, alpha, cause
        As for `standardized_risk`.
    reference : value

    Returns
    -------
    DataFrame
        By ``time``: the ``fraction``, and its ``se``, ``lower``, ``upper`` and ``p``.
    """
    points, no = read_time_points(times), np.array([False])
    fit = _fit_of(fitter, "attributable_fraction")
    estimate = _estimate(
        fit, df, exposure, [reference, AS_OBSERVED], points, cause, _against_last(True, no)
    )
    alpha = fit.level(alpha)
    reach = _reach(estimate, len(points), band, alpha)
    table = _contrast_table(estimate, reach, "fraction", no)
    return _with_limits_named(pd.DataFrame(table, pd.Index(points, name="time")), band, alpha)


def plot_standardized(
    table: pd.DataFrame, *, over: str | None = None, ax: "Axes | None" = None, **kwargs: Any
) -> "Axes":
    """Plot a table of standardised risks, contrasts or attributable fractions, with its limits.

    Parameters
    ----------
    table : DataFrame
    over : {"time", "exposure"}, optional
        The horizontal axis. By default, whichever has more points.
    ax : matplotlib.axes.Axes, optional
    **kwargs
        The style of the lines, or settings of the axes such as ``xlabel``.

    Returns
    -------
    matplotlib.axes.Axes
    """
    name, columns = str(table.columns[0]), [table.columns[0], "lower", "upper"]
    label = {
        "risk": "Standardised risk",
        "fraction": "Attributable fraction",
        "efficacy": "Efficacy",
    }.get(name, f"Risk {name}")
    note = table.attrs.get("note", "")
    if table.index.nlevels == 1:
        table, kwargs = pd.concat({label: table}, names=["value"]), {"legend": False} | kwargs
    label += f",\n{note.lower().rstrip('.')}" * bool(note)
    if over is None:
        over = "exposure" if table.index.levshape[0] > table.index.levshape[1] else "time"
    check_choice("over", over, ("time", "exposure"))
    lines = "value" if over == "time" else "time"
    if over == "exposure" and table.index.get_level_values("value").dtype.kind not in "fiu":
        rows = table[columns].set_axis([f"{value}, by {time:g}" for value, time in table.index])
        return plot_intervals(rows[::-1], float(name == "ratio"), label, empty_axes(ax), **kwargs)
    bands = {
        key: own.droplevel(lines)[columns].sort_index()
        for key, own in table.groupby(lines, sort=False)
    }
    curves = pd.DataFrame({key: own[name] for key, own in bands.items()})
    curves.columns.name = "Exposure" if over == "time" else "Time"
    ax = plot_curves(
        curves, list(bands.values()), (over.capitalize(), label), False, empty_axes(ax), **kwargs
    )
    if name != "risk":
        ax.axhline(float(name == "ratio"), color="grey", linestyle="--", linewidth=1)
    return ax
