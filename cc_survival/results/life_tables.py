"""Counts of a weighted Kaplan-Meier fit, and the fit as an object that lifelines accepts."""

from typing import Any

import numpy as np
import pandas as pd
from lifelines import KaplanMeierFitter
from lifelines.utils import CensoringType

from cc_survival._arrays import Floats, ratio
from cc_survival.fits.groups import CurvesFit
from cc_survival.fits.pooling import average
from cc_survival.inputs.columns import read_time_points
from cc_survival.models.product_limit import ProductLimit
from cc_survival.models.risk_sets.sets import RiskSets


def event_table(fit: CurvesFit, group: int) -> pd.DataFrame:
    """Return lifelines' event table of one group, weighted, beside the counts in the sample.

    If the groups were imputed, the counts are means over the imputations.
    """
    tables = [_event_table(each, group) for each in fit.completed]
    if len(tables) > 1:
        times = np.unique(np.concatenate([table.index for table in tables]))
        tables = [_event_table(each, group, times) for each in fit.completed]
    return average(tables)


def event_tables(fit: CurvesFit) -> pd.DataFrame:
    """Return every group's event table. With groups, the index is the group and the time."""
    tables = [event_table(fit, code) for code in fit.codes]
    if not fit.group_cols:
        return tables[0]
    groups = fit.groups.repeat([len(table) for table in tables])
    table = pd.concat(tables)
    return table.set_axis(pd.MultiIndex.from_arrays([groups, table.index]))


def _event_table(fit: CurvesFit, group: int, times: Floats | None = None) -> pd.DataFrame:
    model = fit.model
    sets = model.risk_sets
    own = sets.stratum == group
    exit, event = sets.exit[own], sets.event[own]
    entry = np.zeros(len(exit)) if sets.entry is None else sets.entry[own]
    # Where a person's next row starts as this one stops, nobody has left or entered.
    order = np.lexsort((entry, model.slot[own]))
    joined = (np.diff(model.slot[own][order]) == 0) & (entry[order][1:] == exit[order][:-1])
    first, last = order[np.append(True, ~joined)], order[np.append(~joined, True)]
    entry, exit, event, own = entry[first], exit[last], event[last], np.flatnonzero(own)[last]
    times = np.union1d(entry, exit) if times is None else times
    leaves, enters = times.searchsorted(exit), times.searchsorted(entry)

    def tally(weights: Floats) -> dict[str, Floats]:
        removed = np.bincount(leaves, weights, len(times))
        observed = np.bincount(leaves, weights * event, len(times))
        entrance = np.bincount(enters, weights, len(times))
        return {
            "removed": removed,
            "observed": observed,
            "censored": removed - observed,
            "entrance": entrance,
            "at_risk": np.cumsum(entrance - removed) + removed,
        }

    # lifelines truncates these counts, which would turn 99.999... into 99.
    table = pd.DataFrame(
        tally(model.weights[model.slot[own]]), pd.Index(times, name="event_at")
    ).round(8)
    for position, (cause, has_cause) in enumerate(fit.rows_by_cause().items(), start=2):
        observed = np.bincount(leaves, model.weights[model.slot[own]] * has_cause[own], len(times))
        table.insert(position, f"observed_{cause}", observed.round(8))
    sampled = tally(model.count[own])
    return table.assign(
        observed_in_sample=sampled["observed"].astype(int),
        at_risk_in_sample=sampled["at_risk"].astype(int),
    )


def at_risk_rows(fit: CurvesFit, ticks: Floats) -> dict[str, list[str]]:
    """Return, for each group, the people observed at risk at each tick and their weighted total."""
    rows = {}
    for code, label in enumerate(fit.labels):
        totals = average(_at_risk(each.model, code, ticks) for each in fit.completed)
        for name, at_ticks in zip(("observed", "weighted"), totals, strict=True):
            rows[f"{label}: {name}"] = [f"{total:,.0f}" for total in at_ticks]
    return rows


def _at_risk(model: ProductLimit, group: int, ticks: Floats) -> Floats:
    sets = model.risk_sets
    weights = np.array([model.count, model.weights[model.slot]])
    totals = np.empty((2, len(ticks)))
    for k, tick in enumerate(ticks):
        at_risk = (sets.stratum == group) & (sets.exit >= tick) & _has_entered(sets.entry, tick)
        totals[:, k] = weights[:, at_risk].sum(axis=1)
    return totals


def _has_entered(entry: Floats | None, time: float) -> Any:
    return True if entry is None else (entry < time) | (entry == entry.min()) & (entry == time)


def as_lifelines_curve(
    label: Any,
    table: pd.DataFrame,
    hazard: Floats,
    hazard_limits: tuple[Floats, Floats],
    log_variance: Floats,
    alpha: float,
) -> KaplanMeierFitter:
    """Fill a lifelines fitter with a curve, given as minus its log at the times of `table`."""
    name, times = str(label), pd.Index(table.index.to_numpy(), name="timeline")
    curve = KaplanMeierFitter(alpha=alpha, label=name)
    CensoringType.set_censoring_type(curve, CensoringType.RIGHT)
    curve._estimation_method = curve._estimate_name = "survival_function_"
    curve.timeline, curve.event_table = times.to_numpy(), table
    curve.survival_function_ = pd.DataFrame({name: np.exp(-hazard)}, times)
    curve.cumulative_density_ = 1 - curve.survival_function_
    columns = [f"{name}_{side}_{1 - alpha:g}" for side in ("lower", "upper")]
    limits = np.exp(-np.column_stack(hazard_limits[::-1]))
    curve.confidence_interval_ = pd.DataFrame(limits, times, columns)
    curve.confidence_interval_survival_function_ = curve.confidence_interval_
    curve.confidence_interval_cumulative_density_ = pd.DataFrame(
        1 - limits[:, ::-1], times, columns
    )
    curve._median = np.append(curve.timeline[np.exp(-hazard) <= 0.5 + 1e-12], np.inf)[0]
    # lifelines interpolates this linearly, so each step is given both its corners.
    corners = np.column_stack([np.nextafter(curve.timeline, -np.inf), curve.timeline]).ravel()[1:]
    curve._cumulative_sq_ = pd.Series(np.repeat(log_variance, 2)[:-1], corners)
    return curve


def smoothed_hazards(
    sets: RiskSets, weights: Floats, labels: pd.Index, bandwidth: Any
) -> pd.DataFrame:
    """Smooth each group's weighted Nelson-Aalen jumps with Epanechnikov's kernel.

    Near the ends of follow-up the kernel is rescaled by the share of it that lies inside.
    """
    first, last = 0.0 if sets.entry is None else sets.entry.min(), sets.times.max()
    width = (last - first) / 5 if bandwidth is None else read_time_points(bandwidth, "bandwidth")[0]
    if not width > 0:
        raise ValueError(f"bandwidth must be a positive time; got {bandwidth!r}.")
    jumps = ratio(sets.over_events(weights[sets.event_rows]), sets.at_risk(weights))
    grid, columns = np.linspace(first, last, 200), []
    for code in range(len(labels)):
        own, end = sets.times_of_stratum(code), sets.exit[sets.stratum == code].max()
        distances = ((time - sets.times[own]) / width for time in grid)
        sums = np.array([np.maximum(1 - u**2, 0.0) @ jumps[own] for u in distances])
        below, above = np.clip([(first - grid) / width, (end - grid) / width], -1, 1)
        inside = width * (above - below - (above**3 - below**3) / 3)
        columns.append(np.where(grid <= end, ratio(sums, inside), np.nan))
    return pd.DataFrame(np.column_stack(columns), pd.Index(grid, name="timeline"), labels)
