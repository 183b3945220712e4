"""Predicted against observed risk."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cc_survival._messages import check_alpha, check_whole_number
from cc_survival.fits.estimates import LOG, Estimate
from cc_survival.metrics.cohort import Observation, WeightedCohort
from cc_survival.models.competing.aalen_johansen import AalenJohansen
from cc_survival.models.product_limit import ProductLimit
from cc_survival.models.risk_sets.sets import RiskSets
from cc_survival.results.plotting import current_axes
from cc_survival.variance.uncertainty import LinearizedCurves

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def calibration_curve(
    y: Any,
    survival: Any,
    times: Any = None,
    *,
    n_bins: int = 5,
    alpha: float = 0.05,
    event_of_interest: Any = None,
) -> pd.DataFrame:
    """Compare predicted and observed risk at one time, in equal shares of the cohort.

    Parameters
    ----------
    y, survival, times, event_of_interest
        As for `brier_score`, with one time.
    n_bins : int, default 5
        Equal predictions stay together, so there may be fewer bins.
    alpha : float, default 0.05

    Returns
    -------
    DataFrame
        A row for each bin: its ``share`` of the cohort, mean ``predicted`` risk, and weighted
        Kaplan-Meier or Aalen-Johansen risk ``observed``, with limits ``lower`` and ``upper``.
    """
    check_whole_number("n_bins", n_bins, 1)
    cohort = WeightedCohort(y, event_of_interest)
    points, predicted = cohort.read_survival(survival, times)
    if len(points) != 1:
        raise ValueError(f"A calibration curve is for one time; got {len(points)}. Give times=.")
    risk, outcome, at_start = 1 - predicted[0], cohort.outcome, np.add(*cohort.split(points[0]))
    # Late entrants are survivors, so they have less risk than the cohort whose curve they inform.
    truncated = outcome.entry is not None and np.ptp(outcome.entry) > 0
    weights = at_start if truncated else cohort.weights
    rank = np.unique(risk, return_inverse=True)[1]
    mass = np.bincount(rank, weights) / weights.sum()
    place = (np.cumsum(mass) - mass / 2) * n_bins
    occupied = np.unique(place[mass > 0].astype(int))
    group = np.minimum(occupied.searchsorted(place.astype(int)), len(occupied) - 1)[rank]
    sample, person = cohort.study.sample, cohort.study.person
    weighting = sample.weighting()
    sets = RiskSets(outcome.duration, outcome.event, outcome.entry, group)
    model = ProductLimit(
        sets,
        person,
        weighting.weights,
        sample.count[person],
        sample.sampled_at_random[person],
        True,
    )
    if (cohort.of_interest != outcome.event).any():
        model = AalenJohansen(model, cohort.of_interest)
    source, rows = LinearizedCurves(weighting, seed=0), []
    for code in range(group.max() + 1):
        hazard, own = Estimate(model.curve(code, points), source), np.flatnonzero(group == code)
        mix = weights[own]
        if truncated:
            mix = np.add(*Observation(outcome.take(own), cohort.weights[own]).split(points[0]))
        hazards = np.concatenate([hazard.values, *hazard.limits(check_alpha(alpha), LOG)])
        if hazards[0] == 0:  # no events, so no standard error
            hazards[1:] = np.nan
        rows.append(
            (weights[own].sum() / weights.sum(), mix @ risk[own] / mix.sum(), *-np.expm1(-hazards))
        )
    columns = ["share", "predicted", "observed", "lower", "upper"]
    return pd.DataFrame(rows, pd.RangeIndex(len(rows), name="bin"), columns)


def calibration_error(
    y: Any, survival: Any, times: Any = None, *, n_bins: int = 5, event_of_interest: Any = None
) -> float:
    """Return the mean absolute gap between predicted and observed risk. Lower is better.

    Parameters
    ----------
    y, survival, times, n_bins, event_of_interest
        As for `calibration_curve`.

    Returns
    -------
    float
    """
    curve = calibration_curve(
        y, survival, times, n_bins=n_bins, event_of_interest=event_of_interest
    )
    return float(curve["share"] @ (curve["predicted"] - curve["observed"]).abs())


def plot_calibration(
    y: Any,
    survival: Any,
    times: Any = None,
    *,
    n_bins: int = 5,
    alpha: float = 0.05,
    event_of_interest: Any = None,
    ax: "Axes | None" = None,
    **errorbar_kwargs: Any,
) -> "Axes":
    """Plot `calibration_curve` against the line of perfect calibration.

    Parameters
    ----------
    y, survival, times, n_bins, alpha, event_of_interest
        As for `calibration_curve`.
    ax : matplotlib.axes.Axes, optional
    **errorbar_kwargs
        Passed to matplotlib's ``errorbar``.

    Returns
    -------
    matplotlib.axes.Axes
    """
    options: dict[str, Any] = {
        "n_bins": n_bins,
        "alpha": alpha,
        "event_of_interest": event_of_interest,
    }
    curve, ax = calibration_curve(y, survival, times, **options), current_axes(ax)
    reach = curve[["lower", "upper"]].sub(curve["observed"], axis=0).abs().to_numpy().T
    style: dict[str, Any] = {"fmt": "o-", "capsize": 3} | errorbar_kwargs
    ax.errorbar(curve["predicted"], curve["observed"], yerr=reach, **style)
    ax.axline((0, 0), slope=1, color="grey", linestyle="--", linewidth=1)
    ax.set(xlabel="Predicted risk", ylabel=f"Observed risk, with {100 * (1 - alpha):g}% limits")
    return ax
