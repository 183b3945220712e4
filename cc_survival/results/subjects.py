"""Curves, bands, absolute risks and plots for the subjects of any regression fit."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cc_survival._memory import check_fits_in_memory
from cc_survival._messages import check_flag
from cc_survival.checks.answers import bands_without_events, check_conditioning, check_period
from cc_survival.checks.runner import warn_of
from cc_survival.fits.bands import as_incidence, band_frame, check_followed, risk_with_limits
from cc_survival.fits.estimates import Kind
from cc_survival.fits.regression import RegressionFit
from cc_survival.inputs.columns import read_time_points
from cc_survival.results.plotting import band_label, plot_curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def cumulative_hazards(
    fit: RegressionFit, X: Any, times: Any, conditional_after: Any = None, checked: bool = True
) -> pd.DataFrame:
    """Return a table of times by subjects. The times are `checked` if the user chose them."""
    index, covariates, stratum = fit.encode(X)
    after = fit.start_times(conditional_after, len(index))
    points = fit.table_times if times is None else read_time_points(times)
    if times is None and after is not None and not fit.has_steps:
        points = points[points + after.max() <= points[-1]]
    remedy = "Pass a short list of times=, or predict for fewer subjects at a time."
    check_fits_in_memory(len(points), len(index), "The prediction", remedy)
    reached = points[:, None] if after is None else points[:, None] + after
    fit.check_times(reached)
    hazard = fit.cumulative_hazards(covariates, stratum, points, after)
    if times is None and after is not None:
        if (last := fit.last_follow_up(covariates, stratum)) is not None:
            hazard[reached > last * (1 + 1e-12)] = np.nan
        warn_of(check_conditioning(fit, covariates, stratum, after))
    elif times is not None and checked:
        warn_of(check_period(fit, covariates, stratum, after, reached))
    return pd.DataFrame(hazard, points, index, copy=False)


def subject_bands(
    fit: RegressionFit, X: Any, times: Any, span: Any, kind: Kind, alpha: float | None
) -> pd.DataFrame:
    """Return each subject's survival curve with its band."""
    encoded = fit.encode(X)
    subjects = fit.subjects_of(*encoded)
    band = band_frame(subjects, fit.uncertainty.curves, times, span, kind, fit.level(alpha))
    fit.check_times(band.index.to_numpy())
    warn_of(bands_without_events(subjects))
    warn_of(check_period(fit, *encoded[1:], None, np.array([[band.index.max()]])))
    return band


def absolute_risks(
    fit: RegressionFit, X: Any, start: float, end: float, alpha: float | None
) -> pd.DataFrame:
    """Return each subject's risk over a period, with its error and limits."""
    first, last = read_time_points([start, end], "start and end")
    if not 0 <= first < last:
        raise ValueError(f"The times must satisfy 0 <= start < end; got {start!r} and {end!r}.")
    encoded = fit.encode(X)
    subjects = fit.subjects_of(*encoded, first)
    check_followed(subjects, last, "The period")
    fit.check_times(np.array([first, last]))
    warn_of(check_period(fit, *encoded[1:], np.full(len(subjects), first), np.array([[last]])))
    rows = np.empty((len(subjects), 4))
    for own, curve in fit.hazards_between(*encoded[1:], first, last):
        if not curve.values.all():
            raise ValueError(
                f"No events inform the risk of subject {subjects[own[0]].label!r} between "
                f"{first:g} and {last:g}, so it has no standard error. Choose a longer period, or "
                "merge its stratum with another."
            )
        rows[own] = risk_with_limits(fit.estimate(curve), fit.level(alpha))
    return pd.DataFrame(rows, encoded[0], ["risk", "se", "lower", "upper"])


def plot_subjects(
    fit: RegressionFit,
    X: Any,
    span: Any,
    kind: Kind | None,
    alpha: float | None,
    ax: "Axes | None",
    style: dict[str, Any],
    as_risk: bool = False,
) -> "Axes":
    """Plot each subject's survival curve with its band, or one less it."""
    bands, label, times = (
        None,
        "Cumulative incidence" if as_risk else "Survival",
        np.union1d(0.0, fit.timeline),
    )
    if kind is not None:
        band = subject_bands(fit, X, None, span, kind, alpha)
        band = as_incidence(band) if as_risk else band
        bands = [band.iloc[:, first : first + 3] for first in range(0, band.shape[1], 3)]
        label = band_label(label, kind, fit.level(alpha))
        times = np.append(times[times < band.index[-1]], band.index[-1])
    curves = np.exp(-cumulative_hazards(fit, X, times, checked=False))
    return plot_curves(
        1 - curves if as_risk else curves, bands, ("Time", label), fit.has_steps, ax, **style
    )


def is_event_free(event_free: bool, cause: Any) -> bool:
    """Tell whether a band is asked for of being free of every event, and not of one cause."""
    check_flag("event_free", event_free)
    if event_free and cause is not None:
        raise ValueError("event_free=True is about every cause together. Leave out cause=.")
    return bool(event_free)
