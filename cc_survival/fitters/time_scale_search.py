"""Solve for the accelerated hazards model's time scale, and say when it is in doubt."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from lifelines.exceptions import ConvergenceError, ConvergenceWarning
from scipy.special import ndtri

from cc_survival._arrays import Floats
from cc_survival._messages import warn
from cc_survival.fits.accelerated import NOT_IDENTIFIED, AcceleratedFit
from cc_survival.fitters.steps import Problem, warn_of_divergence
from cc_survival.inputs.identifiability import refuse_collinear, refuse_constant
from cc_survival.models.accelerated.identification import (
    Ranges,
    efficient_shape,
    find_roots,
    misrepresents,
    unrejected,
)
from cc_survival.models.accelerated.model import AcceleratedHazardsModel
from cc_survival.models.accelerated.time_scale import (
    FULL_REACH,
    LOG_RANK,
    Profile,
    Root,
    StretchedData,
)
from cc_survival.models.cox.partial_likelihood import PartialLikelihood
from cc_survival.models.risk_sets.layout import Layout
from cc_survival.weights.weighting import Weighting


class _Solution(NamedTuple):
    root: Root
    model: AcceleratedHazardsModel
    ranges: Ranges
    doubtful: bool


def solve_time_scale(
    problem: Problem, layout: Layout, weighting: Weighting, alpha: float, may_reweight: bool
) -> tuple[AcceleratedHazardsModel, pd.DataFrame, Ranges]:
    """Return the model, the profile that the search traced, and the time scales not rejected."""
    data, weights = _identifiable(problem, layout, weighting.weights), weighting.weights
    sample, person = problem.study.sample, problem.study.person
    covariance_of = weighting.for_comparisons().noise().covariance
    profile = Profile(data, weights, problem.scale, covariance_of)

    def solve(shape: Floats) -> _Solution | None:
        if not (roots := find_roots(profile, shape)):
            return None
        model = AcceleratedHazardsModel(
            data, weights, roots[0], covariance_of, sample.count[person], sample.by_chance[person]
        )
        ranges = unrejected(profile, shape, np.array([own.point.theta for own in roots]), alpha)
        half_width = ndtri(1 - alpha / 2) * np.sqrt(covariance_of(model.influence())[0, 0])
        return _Solution(roots[0], model, ranges, misrepresents(model.coef[0], half_width, ranges))

    found = solve(LOG_RANK)
    if may_reweight and (found is None or found.doubtful):
        shape = efficient_shape(profile)
        weighted = None if shape is None else solve(shape)
        found = found if weighted is None or weighted.doubtful else weighted
    if found is None:
        raise ConvergenceError(
            f"The estimating function of {problem.names[0]!r} has no root for time-scale factors "
            f"from 1/{np.exp(FULL_REACH):.0f} to {np.exp(FULL_REACH):.0f}, so no change of time "
            f"scale makes the arms' hazards agree. {NOT_IDENTIFIED}"
        )
    warn_of_divergence(found.root.point.unsettled, problem.names[1:])
    points, shape = [profile.points[theta] for theta in sorted(profile.points)], found.root.shape
    table = pd.DataFrame(
        [(shape @ point.scores, point.z(shape), point.misfit) for point in points],
        pd.Index([point.theta for point in points], name="coef"),
        ["score", "z", "misfit"],
    )
    return found.model, table, found.ranges


def _identifiable(problem: Problem, layout: Layout, weights: Floats) -> StretchedData:
    names, outcome = problem.names, problem.study.follow_up
    for arm in (0, 1):
        if not outcome.event[problem.X[:, 0] == arm].any():
            raise ValueError(
                f"The arm with {names[0]!r} = {arm} has no events, so there is no hazard whose "
                "time scale could be compared. Describe the arms with Kaplan-Meier curves."
            )
    data = StretchedData(layout, problem.X, outcome.duration, outcome.event, outcome.entry)
    refuse_constant(problem.scale, names)
    unstretched = PartialLikelihood(data.rows(0.0), weights)
    refuse_collinear(unstretched.information(np.zeros(len(names))), problem.scale, names)
    return data


def warn_if_unidentified(fit: AcceleratedFit) -> None:
    """Warn if the Wald interval misrepresents the time scales that the data allow."""
    if doubt := fit.doubt():
        warn(doubt, ConvergenceWarning)
