"""Checks that the data inform what is asked of a fit. They warn, but no fit keeps them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cc_survival._arrays import Floats, Ints
from cc_survival._messages import DataWarning, quote
from cc_survival.checks.registry import Faults, check
from cc_survival.fits.bands import Subject
from cc_survival.fits.findings import Finding
from cc_survival.fits.groups import CurvesFit
from cc_survival.fits.regression import RegressionFit
from cc_survival.inputs.columns import read_time_points
from cc_survival.models.risk_sets.observed import ObservedTime

# A period may overhang by this share, as one from age 50 does where the first entry is at 50.01.
_NEGLIGIBLE = 0.02


def check_period(
    fit: RegressionFit, X: Floats, stratum: Ints, start: Floats | None, times: Floats
) -> list[Finding]:
    """Check encoded subjects' curves from their `start` to the `times`: a column, or one each."""
    findings = before_first_visit(fit, times if start is None else np.append(times, start))
    if fit.observed is not None:
        findings += unobserved_period(fit.observed, fit.axis_key(X.T, stratum), start, times)
    findings += baseline_of_cases_alone(fit, X, stratum, start, times)
    return findings + incidences_above_one(fit, X, stratum, times)


def check_conditioning(
    fit: RegressionFit, X: Floats, stratum: Ints, start: Floats | None
) -> list[Finding]:
    """Check that encoded subjects' remaining lifetimes `start` within follow-up."""
    if start is None:
        return []
    if fit.observed is None:
        return before_first_visit(fit, start)
    last = fit.observed.last[fit.axis_key(X.T, stratum)]
    return check_period(fit, X, stratum, start, np.where(start < last, last, start * 1.1)[None])


def check_group_times(
    fit: CurvesFit, codes: Sequence[int], times: Any, start: float | None = None
) -> list[Finding]:
    """Check some groups' curves at `times` that the user chose."""
    if times is None:
        return []
    points = read_time_points(times)[:, None]
    group = np.unique(np.asarray(codes, dtype=np.intp))
    # A curve that has reached zero stays there.
    ended = np.isinf(fit.cumulative_hazards(points.max()).to_numpy()[0, group])
    reached = np.where(ended, np.minimum(points, fit.observed.last[group]), points)
    starts = None if start is None else np.full(len(group), start)
    return unobserved_period(fit.observed, group, starts, reached)


@check("unobserved-period", DataWarning)
def unobserved_period(
    observed: ObservedTime, stratum: Ints, start: Floats | None, times: Floats
) -> Faults:
    """Nobody was at risk for over 2% of the period that a curve is read across.

    Without a `start`, the curve is that of people who reach the first entry.
    """
    end = np.broadcast_to(times.max(axis=0), len(stratum))
    first, last = observed.first[stratum], observed.last[stratum]
    too_early = np.zeros(len(stratum), dtype=bool)
    if start is None:
        earliest = times.min(axis=0, initial=np.inf, where=times > 0)
        too_early = first - earliest > _NEGLIGIBLE * (last - first)
        start = np.where(too_early, earliest, first)
        end = np.where(too_early, np.maximum(end, first), end)
    is_unobserved = too_early | (observed.share_missing(stratum, start, end) > _NEGLIGIBLE)
    if is_unobserved.any():
        k = int(is_unobserved.argmax())
        message = (
            f"Nobody was at risk for part of the period from {start[k]:g} to {end[k]:g} (follow-up "
            f"runs from {first[k]:g} to {last[k]:g}), so that part adds no risk and survival is "
            "overstated. Ask for times at which people were followed."
        )
        yield [], message


@check("baseline-of-cases-alone", DataWarning)
def baseline_of_cases_alone(
    fit: RegressionFit, X: Floats, stratum: Ints, start: Floats | None, times: Floats
) -> Faults:
    """A subcohort estimator's curve passes events at which no member was at risk."""
    if n_times := fit.completed[0].n_deserted_times(X, stratum, start, times):
        message = (
            f"At {n_times} event times of this curve no subcohort member was at risk, so under "
            "this method its baseline rests on the cases alone and should not be trusted. Use "
            "method='ipw', or merge baseline strata."
        )
        yield [], message


@check("incidences-above-one", DataWarning)
def incidences_above_one(fit: RegressionFit, X: Floats, stratum: Ints, times: Floats) -> Faults:
    """Under Fine and Gray's models, a subject's incidences of the causes add up to more than 1."""
    if not fit.completed[0].may_exceed_one:
        return
    hazard = fit.model.cumulative_hazard(X, stratum, times.max(axis=0, keepdims=True))
    if n_subjects := int(np.isinf(hazard).sum()):
        message = (
            f"For {n_subjects} subjects the causes' incidences add up to more than 1, which Fine "
            "and Gray's separate models allow, so their survival is given as 0. Use "
            "model='cause-specific'."
        )
        yield [], message


@check("before-first-visit", DataWarning)
def before_first_visit(fit: RegressionFit, times: Floats) -> Faults:
    """An interval-censored fit's curve is read before the support of its baseline."""
    start = fit.completed[0].interpolated_until
    if ((times > 0) & (times < start)).any():
        message = (
            f"Some times lie before the support of the baseline hazard, which starts at {start:g}; "
            "the cumulative hazard is taken to rise linearly up to there. Use later times, or fit "
            "with a support that starts at 0."
        )
        yield [], message


@check("visits-outside-support", DataWarning)
def visits_outside_support(support: tuple[float, float] | None, visits: Floats) -> Faults:
    """Visits outside the support of a polynomial baseline are scored."""
    times = visits[(visits > 0) & np.isfinite(visits)]
    if support is not None and ((times < support[0]) | (times > support[1])).any():
        message = (
            f"Some visits lie outside the support, {support[0]:g} to {support[1]:g}, and are "
            "scored at its ends. In cross-validation, give support= the range of the whole study."
        )
        yield [], message


@check("extrapolation", DataWarning)
def extrapolation(name: Any, fitted: Floats, asked: Floats) -> Faults:
    """A result is asked for at a value of a covariate that the sample does not span."""
    if (outside := (asked < fitted.min()) | (asked > fitted.max())).any():
        message = (
            f"Column {name!r} runs from {fitted.min():.4g} to {fitted.max():.4g} in the sample, so "
            f"the result at {quote(asked[outside], 3)} rests on the model alone. Choose values "
            "within that range."
        )
        yield [name], message


@check("band-without-events", DataWarning)
def bands_without_events(subjects: Sequence[Subject]) -> Faults:
    """A band is asked for in a group or baseline stratum that has no events."""
    if labels := [subject.label for subject in subjects if not len(subject.axis.knots)]:
        message = (
            f"There are no events for {quote(labels)}, so its curve has no standard error and its "
            "limits are given as 0 and 1. Merge it with another group for a useful band."
        )
        yield [], message


@check("risk-without-events", DataWarning)
def risks_without_events(
    risks: Floats, exposure: Any, values: Sequence[Any], times: Floats
) -> Faults:
    """A standardised risk is 0 at one value of the exposure, and not at another."""
    for value, time in np.argwhere((risks <= 0) & (risks > 0).any(axis=0))[:1]:
        message = (
            f"No events inform the risk at {exposure!r} = {values[value]!r} by time "
            f"{times[time]:g}. It is given as 0, ratios with it are NaN, and differences from it "
            "are too precise. Take a later time, or put the exposure in the formula, not in strata."
        )
        yield [exposure], message
