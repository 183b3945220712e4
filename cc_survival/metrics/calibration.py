"""Predicted against observed risk.

People are put in bins of equal shares of the cohort, by their predicted risk at a time t. Bin b has

    predicted_b = the weighted mean of its people's predicted risks,
    observed_b  = 1 - S_b(t), from its weighted Kaplan-Meier curve,

or, with competing events, its Aalen-Johansen incidence. The limits of the observed risk come from
the design's linearised variance, and are symmetric in log{-log(1 - observed_b)}. The calibration
error is sum_b share_b |predicted_b - observed_b|.

Late entrants are survivors, so they have less risk than the cohort whose curve they inform. So if
entry times differ, the bins and the means do not use the design weights, but the shares of the
original cohort that the rows stand for (see `cohort`).
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats, Ints
from cc_survival._messages import check_alpha, check_whole_number
from cc_survival._types import Label, Target, Times
from cc_survival.fits.estimates import LOG, Estimate
from cc_survival.metrics.cohort import ObservationWeights, Prediction, WeightedCohort
from cc_survival.models.competing.aalen_johansen import AalenJohansen
from cc_survival.models.product_limit import ProductLimit
from cc_survival.models.risk_sets.sets import RiskSets
from cc_survival.results.plotting import current_axes
from cc_survival.variance.uncertainty import LinearizedCurves

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def calibration_curve(
    y: Target,
    survival: Prediction,
    times: Times | None = None,
    *,
    n_bins: int = 5,
    alpha: float = 0.05,
    event_of_interest: Label | None = None,
) -> pd.DataFrame:
    """Compare predicted and observed risk at one time, in equal shares of the cohort.

    Parameters
    ----------
    y, survival, times, event_of_interest
        As for `brier_score`, with one time.
    n_bins : int, default 5
        The number of bins. Equal predictions stay together, so there may be fewer.
    alpha : float, default 0.05
        One less the confidence level.

    Returns
    -------
    DataFrame
        A row for each bin: its ``share`` of the cohort, mean ``predicted`` risk, and weighted
        Kaplan-Meier or Aalen-Johansen risk ``observed``, with limits ``lower`` and ``upper``.
        A bin with no events has NaN for its limits.
    """
    check_whole_number("n_bins", n_bins, 1)
    cohort = WeightedCohort(y, event_of_interest)
    points, survival_by_time = cohort.read_survival(survival, times)
    if len(points) != 1:
        raise ValueError(f"A calibration curve is for one time; got {len(points)}. Give times=.")
    time = points[0]
    risk = 1 - survival_by_time[0]

    cases, non_cases = cohort.shares_at(time)
    entry = cohort.outcome.entry
    entries_differ = entry is not None and np.ptp(entry) > 0
    weights = cases + non_cases if entries_differ else cohort.weights
    bin_of_row = _bins_of_equal_weight(risk, weights, n_bins)

    weighting = cohort.study.sample.weighting()
    model = _curves_of_bins(cohort, bin_of_row, weighting.weights)
    error_source = LinearizedCurves(weighting, seed=0)  # pointwise limits draw nothing
    rows = []
    for code in range(bin_of_row.max() + 1):
        members = np.flatnonzero(bin_of_row == code)
        share = weights[members].sum() / weights.sum()
        member_weights = weights[members]
        if entries_differ:  # weight the mean by the bin's own curve, as its observed risk is
            in_bin = ObservationWeights(cohort.outcome.take(members), cohort.weights[members])
            failed, alive = in_bin.shares_at(time)
            member_weights = failed + alive
        predicted = member_weights @ risk[members] / member_weights.sum()
        hazard = Estimate(model.curve(code, points), error_source)
        rows.append((share, predicted, *_risk_with_limits(hazard, check_alpha(alpha))))
    return pd.DataFrame(
        rows,
        index=pd.RangeIndex(len(rows), name="bin"),
        columns=["share", "predicted", "observed", "lower", "upper"],
    )


def _bins_of_equal_weight(risk: Floats, weights: Floats, n_bins: int) -> Ints:
    """Return each row's bin, numbered from the lowest risk. No bin is left without weight."""
    rank = np.unique(risk, return_inverse=True)[1]
    share_of_rank = np.bincount(rank, weights) / weights.sum()
    # Equal predictions all go to the bin that holds the middle of their share.
    middle = np.cumsum(share_of_rank) - share_of_rank / 2
    nominal_bin = (middle * n_bins).astype(int)
    # Rows of no weight join the next bin that has some, or else the last.
    occupied = np.unique(nominal_bin[share_of_rank > 0])
    bin_of_rank = np.minimum(occupied.searchsorted(nominal_bin), len(occupied) - 1)
    return bin_of_rank[rank]


def _curves_of_bins(
    cohort: WeightedCohort, bin_of_row: Ints, person_weights: Floats
) -> ProductLimit:
    """Return the bins' Kaplan-Meier curves or, if some events compete, their incidences."""
    outcome = cohort.outcome
    sample = cohort.study.sample
    person = cohort.study.person
    risk_sets = RiskSets(outcome.duration, outcome.event, outcome.entry, bin_of_row)
    greenwood = True
    kaplan_meier = ProductLimit(
        risk_sets,
        person,
        person_weights,
        sample.count[person],
        sample.sampled_at_random[person],
        greenwood,
    )
    if (cohort.of_interest != outcome.event).any():
        return AalenJohansen(kaplan_meier, cohort.of_interest)
    return kaplan_meier


def _risk_with_limits(hazard: Estimate, alpha: float) -> Floats:
    """Return the risk that one cumulative hazard implies, and its lower and upper limits."""
    hazards = np.concatenate([hazard.values, *hazard.limits(alpha, LOG)])
    if hazards[0] == 0:  # no events, so no standard error
        hazards[1:] = np.nan
    return -np.expm1(-hazards)


def calibration_error(
    y: Target,
    survival: Prediction,
    times: Times | None = None,
    *,
    n_bins: int = 5,
    event_of_interest: Label | None = None,
) -> float:
    """Return the mean absolute gap between predicted and observed risk. Lower is better.

    Parameters
    ----------
    y, survival, times, n_bins, event_of_interest
        As for `calibration_curve`.

    Returns
    -------
    float
        The mean over that curve's bins, each weighted by its share of the cohort.
    """
    curve = calibration_curve(
        y, survival, times, n_bins=n_bins, event_of_interest=event_of_interest
    )
    gaps = (curve["predicted"] - curve["observed"]).abs()
    return float(curve["share"] @ gaps)


def plot_calibration(
    y: Target,
    survival: Prediction,
    times: Times | None = None,
    *,
    n_bins: int = 5,
    alpha: float = 0.05,
    event_of_interest: Label | None = None,
    ax: "Axes | None" = None,
    **errorbar_kwargs: Any,
) -> "Axes":
    """Plot `calibration_curve` against the line of perfect calibration.

    Parameters
    ----------
    y, survival, times, n_bins, alpha, event_of_interest
        As for `calibration_curve`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, the current ones.
    **errorbar_kwargs
        Passed to matplotlib's ``errorbar``.

    Returns
    -------
    matplotlib.axes.Axes
    """
    curve = calibration_curve(
        y, survival, times, n_bins=n_bins, alpha=alpha, event_of_interest=event_of_interest
    )
    ax = current_axes(ax)
    bar_lengths = curve[["lower", "upper"]].sub(curve["observed"], axis=0).abs()
    style: dict[str, Any] = {"fmt": "o-", "capsize": 3} | errorbar_kwargs
    ax.errorbar(curve["predicted"], curve["observed"], yerr=bar_lengths.to_numpy().T, **style)
    ax.axline((0, 0), slope=1, color="grey", linestyle="--", linewidth=1)
    ax.set(xlabel="Predicted risk", ylabel=f"Observed risk, with {100 * (1 - alpha):g}% limits")
    return ax
