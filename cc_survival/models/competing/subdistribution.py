"""Many subjects' incidences under Fine and Gray's models, each over a period of their own.

Given no event by time a, the incidence by time b is F = {F_c(b) - F_c(a)} / S(a), in the notation
of `regression`. As for a single subject, it is given as the hazard -log(1 - F). The base curves
(see `models.subjects`) are those of each cause's regression, at the subjects' mean covariates.
"""

from functools import partial

import numpy as np

from cc_survival._arrays import Floats, ratio
from cc_survival.models.competing.incidence import as_hazard
from cc_survival.models.competing.regression import CompetingModel
from cc_survival.models.subjects import (
    Periods,
    Readings,
    SubjectHazards,
    hazards_from_slopes,
    proportional_hazards,
)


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
        return proportional_hazards(curve_at, model.only_of(cause, X - mean_x), model.coef, periods)

    def read(j: int, times: Floats) -> Readings:
        curve_at = partial(model.part_curve, j, mean_x, stratum)
        return Readings(curve_at, model.only_of(j, X - mean_x), model.coef, times)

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
