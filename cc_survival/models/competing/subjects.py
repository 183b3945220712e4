"""Many subjects' incidences of one cause, each over a period of their own.

Given no event by time a, the incidence by time b is F = {F_c(b) - F_c(a)} / S(a), in the notation
of `regression`. As for a single subject, it is given as the hazard -log(1 - F). The base curves
(see `models.subjects`) are those of each cause's regression, at the subjects' mean covariates.
"""

from functools import partial

import numpy as np

from cc_survival._arrays import SAME_TIME, Floats, Ints, ratio
from cc_survival.models.competing.incidence import as_hazard, incidence_of
from cc_survival.models.competing.regression import CompetingModel
from cc_survival.models.subjects import (
    BaseCurve,
    Periods,
    Readings,
    SubjectHazards,
    hazards_from_slopes,
    proportional_hazards,
)


def _offsets(model: CompetingModel, cause: int, X: Floats) -> Floats:
    """Return the subjects' covariates less their mean, with zeros for the other causes'."""
    columns = model.columns[cause]
    offsets = np.zeros(X.shape)
    offsets[:, columns] = (X - X.mean(axis=0))[:, columns]
    return offsets


def subdistribution_hazards(
    model: CompetingModel, cause: int, X: Floats, stratum: int, periods: Periods
) -> SubjectHazards:
    """Return the subjects' -log(1 - F) under the models of Fine and Gray (1999).

    With P_j = 1 - F_j = exp(-H_j) and D = S(a) (1 - F), its slopes are P_c(b) / D in H_c(b),
    -P_c(a) / S(a) in H_c(a), and P_j(a) {1 / D - 1 / S(a)} in another cause's H_j(a).
    """
    mean_x = X.mean(axis=0)
    if not periods.start.any():
        curve_at = partial(model.part_curve, cause, mean_x, stratum)
        return proportional_hazards(curve_at, _offsets(model, cause, X), model.coef, periods)

    def read(j: int, times: Floats) -> Readings:
        curve_at = partial(model.part_curve, j, mean_x, stratum)
        return Readings(curve_at, _offsets(model, j, X), model.coef, times)

    other_causes = [j for j in range(len(model.parts)) if j != cause]
    readings = [read(cause, np.array(periods))]
    readings += [read(j, periods.start[None]) for j in other_causes]

    def replicate(weights: Floats, parameters: Floats) -> Floats:
        hazards = [reading.replicate(weights, parameters) for reading in readings]
        return _given_survival(hazards)[0]

    hazards = [reading.values for reading in readings]
    values, survival = _given_survival(hazards)
    free_at_start, free_at_end = np.exp(-hazards[0])
    per_survival = ratio(np.isfinite(values), survival)
    per_remainder = ratio(per_survival, np.exp(-values))
    slopes = [np.array([-free_at_start * per_survival, free_at_end * per_remainder])]
    slopes += [np.exp(-hazard) * (per_remainder - per_survival) for hazard in hazards[1:]]
    return hazards_from_slopes(
        values,
        replicate,
        bases=[reading.base for reading in readings],
        slopes=list(map(Readings.slopes_in_base, readings, slopes)),
    )


def _given_survival(hazards: list[Floats]) -> tuple[Floats, Floats]:
    """Return -log(1 - F) and S(a), from the cause's H at a and b, and then the others' at a."""
    at_start, at_end = hazards[0]
    survival = 1 + np.sum([np.expm1(-hazard[0]) for hazard in hazards], axis=0)
    increase = -np.exp(-at_start) * np.expm1(at_start - at_end)
    # The separate models can leave nobody free of events, and then the incidence is taken as 1.
    incidence = np.where(survival > 0, ratio(increase, survival), 1.0)
    return as_hazard(incidence), survival


def cause_specific_hazards(
    model: CompetingModel, cause: int, X: Floats, stratum: int, periods: Periods
) -> SubjectHazards:
    """Return the subjects' -log(1 - F) under cause-specific models, as `incidence` defines F."""
    knots = model.knots(stratum)
    first_step, stop_step = _steps_of(knots, periods)
    first_start = float(periods.start.min())
    # The last time adds an empty step, so that there is one even if no period has an event.
    times = np.append(knots[first_step.min() : stop_step.max()], periods.end.max())
    stop_step = stop_step - first_step.min()
    first_step = first_step - first_step.min()
    mean_x = X.mean(axis=0)
    bases = [
        BaseCurve(
            model.part_curve(j, mean_x, stratum, times, first_start or None), _offsets(model, j, X)
        )
        for j in range(len(model.parts))
    ]

    def replicate(weights: Floats, parameters: Floats) -> Floats:
        replicates = [base.replicate(weights, parameters) for base in bases]
        base_jumps = np.array([_jumps(curve) for curve, _ in replicates])
        hazard_ratios = np.array([ratios for _, ratios in replicates])
        incidence = np.empty((len(X), len(parameters)))
        for i, (first, stop) in enumerate(zip(first_step, stop_step, strict=True)):
            jumps = list(base_jumps[:, first:stop] * hazard_ratios[:, i, None])
            incidence[i] = incidence_of(jumps, cause, slopes=False).incidence[-1]
        return as_hazard(incidence)

    step = np.arange(len(times))[:, None]
    in_period = (first_step <= step) & (step < stop_step)
    multipliers = [in_period * np.exp(base.offsets @ model.coef) for base in bases]
    jumps = [
        _jumps(base.curve.values)[:, None] * multiplier
        for base, multiplier in zip(bases, multipliers, strict=True)
    ]
    by_step = incidence_of(jumps, cause)
    incidence = by_step.incidence[-1]
    values = as_hazard(incidence)
    per_incidence = ratio(np.isfinite(values), 1 - incidence)
    slopes = [
        _slopes_in_curve((direct - incidence) * multiplier * per_incidence).T
        for direct, multiplier in zip(by_step.direct, multipliers, strict=True)
    ]
    return hazards_from_slopes(values, replicate, bases, slopes)


def _steps_of(knots: Floats, periods: Periods) -> tuple[Ints, Ints]:
    """Return the first of the `knots` in each period, and the first one after it."""
    first, stop = knots.searchsorted(np.array(periods) * SAME_TIME, "right")
    return np.where(periods.start > 0, first, 0), stop


def _jumps(curve: Floats) -> Floats:
    return np.diff(curve, axis=0, prepend=0.0)


def _slopes_in_curve(slopes_in_jumps: Floats) -> Floats:
    """Return slopes in a curve's values. Each value adds to one jump, and takes from the next."""
    slopes = slopes_in_jumps.copy()
    slopes[:-1] -= slopes_in_jumps[1:]
    return slopes
