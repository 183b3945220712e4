"""A cause's cumulative incidence, from the cumulative hazards of all the causes.

Let a_js be the jump in the hazard of cause j at step s, a_s its total over the causes, and S_s the
chance of no event before step s. The incidence of cause c is a sum over the steps up to t::

    F(t) = sum of S_s a_cs,                          S_s = product over r < s of (1 - a_r),  or
    F(t) = sum of S_s a_cs (1 - exp(-a_s)) / a_s,    S_s = exp(-sum over r < s of a_r).

The first is the product-limit form of Aalen and Johansen (1978). The second serves regressions, in
which a subject's jump can exceed 1. In both, the causes share what survival loses at a step in
proportion to their jumps, so the incidences and the survival add up to 1.

Curves are given as -log(1 - F). That rises as a cumulative hazard does, so the same bands serve it.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from cc_survival._arrays import SAME_TIME, Floats, Ints, ratio, running_total
from cc_survival.models.curves import ModelCurve
from cc_survival.models.protocols import TimeAxis
from cc_survival.models.steps import CombinedSteps, StepInfluence

# A total jump this near to 1 means that everyone at risk failed, up to rounding.
_ALL_FAIL = 1 - 1e-12
# An incidence this near to 1 is 1, up to rounding.
_CERTAIN = 1 - 1e-14
# The floor on a total jump, at which (1 - exp(-a)) / a takes its limit of 1 and not 0 / 0.
_TINY_JUMP = 1e-300
# Below this jump the derivative of (1 - exp(-a)) / a loses digits, so its limit of -1/2 is used.
_SMALL_JUMP = 1e-6
# The cap on the log of a correction in `PooledSteps`, so that extreme risks do not overflow.
_MAX_LOG_CORRECTION = 30
# The share of the events below which a cause barely moves the curve of any event.
_COMMON_CAUSE = 0.1


class Incidence(NamedTuple):
    """The incidence of one cause, and what its derivatives need.

    A change in cause j's jump at step s moves the incidence at a later t by
    ``direct[j][s] - incidence[t] * through_survival[s]``.

    Attributes
    ----------
    incidence : ndarray
        F before the first step and after each, so it has one row more than there are steps.
    per_jump : ndarray
        What multiplies the cause's jump at each step, in the sum for F.
    direct : list of ndarray
        For each cause, the part of the derivative that is the same at all later times. The list is
        empty if no slopes were asked for.
    through_survival : ndarray
        How fast the log of later survival falls with a jump at each step. In the exponential form
        it is a single 1.
    """

    incidence: Floats
    per_jump: Floats
    direct: list[Floats]
    through_survival: Floats


def incidence_of(
    jumps: Sequence[Floats], cause: int, product_limit: bool = False, slopes: bool = True
) -> Incidence:
    """Return a cause's incidence, from the jumps of every cause's hazard.

    Parameters
    ----------
    jumps : sequence of ndarray
        For each cause, a row for each step. Columns, if any, are subjects or replicates.
    cause : int
        The position in `jumps` of the cause of interest.
    product_limit : bool
        Whether to use the product-limit form, or else the exponential one.
    slopes : bool
        Whether to work out `Incidence.direct`.
    """
    total_jump = np.sum(jumps, axis=0)
    cause_jump = jumps[cause]
    if product_limit:
        survives_step = np.where(total_jump < _ALL_FAIL, 1 - total_jump, 0.0)
        at_start = np.ones_like(survives_step[:1])
        per_jump = np.cumprod(np.concatenate([at_start, survives_step[:-1]]), axis=0)
        incidence = running_total(per_jump * cause_jump)
        through_survival = ratio(np.ones(1), survives_step)
        of_any_cause = incidence[1:] * through_survival
    else:
        survival = np.exp(-running_total(total_jump)[:-1])
        positive_jump = np.maximum(total_jump, _TINY_JUMP)
        loss_per_jump = -np.expm1(-positive_jump) / positive_jump
        per_jump = survival * loss_per_jump
        incidence = running_total(per_jump * cause_jump)
        through_survival = np.ones(1)
        of_any_cause = incidence[1:]
        if slopes:
            loss_slope = np.where(
                total_jump > _SMALL_JUMP, (1 - loss_per_jump) / positive_jump - loss_per_jump, -0.5
            )
            of_any_cause = of_any_cause + survival * cause_jump * loss_slope
    direct = []
    if slopes:
        direct = [of_any_cause for _ in jumps]
        direct[cause] = of_any_cause + per_jump
    return Incidence(incidence, per_jump, direct, through_survival)


def as_hazard(incidence: Floats) -> Floats:
    """Return -log(1 - F) for an incidence F. It is infinite where F is 1."""
    with np.errstate(divide="ignore"):
        return -np.log1p(-np.where(incidence < _CERTAIN, incidence, 1.0))


def incidence_curve(
    hazard_curves: Sequence[Callable[[Floats], ModelCurve]],
    knots: Floats,
    cause: int,
    times: Floats,
    product_limit: bool = False,
) -> ModelCurve:
    """Return a cause's -log(1 - F), with its dependence on the weights.

    Parameters
    ----------
    hazard_curves : sequence of callable
        For each cause, a function from times to its cumulative hazard. All these curves share one
        vector of parameters.
    knots : ndarray
        The times at which any of the hazards jumps.
    cause, product_limit
        As for `incidence_of`.
    times : ndarray
        Where the curve is read.
    """
    hazards = [curve_at(np.append(-np.inf, knots)) for curve_at in hazard_curves]
    n_passed = knots.searchsorted(times * SAME_TIME, "right")
    by_step = incidence_of([np.diff(hazard.values) for hazard in hazards], cause, product_limit)
    incidence = by_step.incidence[n_passed]
    through_survival = np.broadcast_to(by_step.through_survival, len(knots))
    # The derivative of -log(1 - F) in F, taken as zero where the curve is infinite.
    per_incidence = ratio(np.ones(1), (1 - incidence) * (incidence < _CERTAIN))

    # Each part of the derivative in `Incidence` is a factor of the step times one of the time.
    terms = []
    gradient = None
    for hazard, direct in zip(hazards, by_step.direct, strict=True):
        parts = (direct, per_incidence), (through_survival, -incidence * per_incidence)
        for step_factor, time_factor in parts:
            terms.append((_rescaled_steps(hazard, step_factor, n_passed), time_factor))
            if hazard.gradient is not None:
                summed = running_total(np.diff(hazard.gradient, axis=0) * step_factor[:, None])
                part = summed[n_passed] * time_factor[:, None]
                gradient = part if gradient is None else gradient + part
    leading = [(_rescaled_steps(hazards[cause], by_step.per_jump, n_passed), per_incidence)]

    def replicate(weights: Floats, parameters: Floats) -> Floats:
        jumps = [np.diff(hazard.replicate(weights, parameters), axis=0) for hazard in hazards]
        replicates = incidence_of(jumps, cause, product_limit, slopes=False).incidence
        return as_hazard(replicates[n_passed])

    steps = CombinedSteps(terms, leading)
    return ModelCurve(as_hazard(incidence), replicate, steps, gradient, hazards[0].influence)


def _rescaled_steps(hazard: ModelCurve, step_factor: Floats, n_passed: Ints) -> StepInfluence:
    """Return the influence on the sum of a hazard's jumps, each times its knot's `step_factor`.

    The `hazard` was read before the first knot and at each. The sum is read after `n_passed` knots.
    """
    steps = hazard.steps
    assert isinstance(steps, StepInfluence)
    knot_of_jump = steps.position[1:].searchsorted(np.arange(len(steps.per_risk)), "right")
    jump_factor = np.append(step_factor, 0.0)[knot_of_jump]  # zero beyond the last knot
    return replace(steps.scaled(jump_factor), position=steps.position[n_passed])


class PooledSteps:
    """Baseline hazards, pooled into few enough steps that many people can be taken through them.

    Within a step the causes do not come evenly, and `jumps` allows for that to first order. With
    one cause, or a step for each knot, the result is exact.

    Parameters
    ----------
    knots : ndarray
        The times of any event.
    hazards : ndarray
        The cumulative baseline hazards, as knots by causes.
    times : ndarray
        The times at which the incidence is wanted.
    most : int
        The most steps to keep, apart from those that are cut at the `times`.

    Attributes
    ----------
    ends : ndarray
        The time at which each step ends. One ends at the last knot up to each of the `times`.
    n_steps_passed : ndarray
        How many steps have passed at each of the `times`.
    """

    def __init__(self, knots: Floats, hazards: Floats, times: Floats, most: int) -> None:
        n_causes = hazards.shape[1]
        n_passed = knots.searchsorted(times * SAME_TIME, "right")
        cuts = _step_boundaries(hazards, n_passed, most)
        cumulative = np.vstack([np.zeros(n_causes), hazards])
        self.ends = knots[cuts[1:] - 1]
        self.n_steps_passed = cuts.searchsorted(n_passed)
        self._jumps = np.diff(cumulative[cuts], axis=0)

        n_steps = len(cuts) - 1
        some_knots_are_pooled = 0 < n_steps < cuts[-1]
        self._lead: Floats | None = None
        if some_knots_are_pooled and n_causes > 1:
            self._lead = _lead_within_steps(cumulative, cuts, self._jumps)

    def jumps(self, ratios: Floats) -> list[Floats]:
        """Return each cause's jumps as steps by people, from hazard ratios as causes by people."""
        jumps = [
            np.outer(baseline_jumps, hazard_ratios)
            for baseline_jumps, hazard_ratios in zip(self._jumps.T, ratios, strict=True)
        ]
        if self._lead is None:
            return jumps
        # A cause that comes late in a step finds fewer survivors, and so takes a smaller share.
        corrected = []
        for cause, jump in enumerate(jumps):
            log_correction = np.clip(
                -self._lead[:, cause] @ ratios, -_MAX_LOG_CORRECTION, _MAX_LOG_CORRECTION
            )
            corrected.append(jump * np.exp(log_correction))
        to_same_total = ratio(np.sum(jumps, axis=0), np.sum(corrected, axis=0))
        return [jump * to_same_total for jump in corrected]


def _step_boundaries(hazards: Floats, n_passed: Ints, most: int) -> Ints:
    """Return how many knots come before each boundary of the steps: 0, `n_passed`, and others."""
    if hazards.shape[1] == 1:  # with one cause, only the total up to each time matters
        return np.union1d(0, n_passed)
    n_knots = n_passed.max()
    if n_knots < most:
        return np.arange(n_knots + 1)
    # Space the steps evenly in the share of the hazard that has passed, averaged over the causes.
    share_passed = ratio(hazards[:n_knots], hazards[n_knots - 1]).mean(axis=1)
    even_cuts = share_passed.searchsorted(np.arange(most) / most).clip(max=n_knots)
    return np.union1d(even_cuts, n_passed)


def _lead_within_steps(cumulative: Floats, cuts: Ints, step_jumps: Floats) -> Floats:
    """Return how far each hazard is past its middle in a step, at a mean event of each cause.

    Entry [s, k, j] is the mean of cumulative hazard j over the events of cause k in step s, less
    its value halfway through that step. It would be zero if the causes came evenly.
    """
    knot_jumps = np.diff(cumulative, axis=0)
    knot_middle = (cumulative[1:] + cumulative[:-1]) / 2
    running_products = running_total(knot_jumps[:, :, None] * knot_middle[:, None, :])
    step_products = np.diff(running_products[cuts], axis=0)
    step_middle = (cumulative[cuts[1:]] + cumulative[cuts[:-1]]) / 2
    jump_of_k = step_jumps[:, :, None]
    return ratio(step_products - jump_of_k * step_middle[:, None, :], jump_of_k)


def event_free_axis(
    any_event: TimeAxis, by_cause: Sequence[TimeAxis], n_events: Floats
) -> TimeAxis:
    """Return the axis of any event, starting where every common cause supports a band.

    A cause that was measured only in the subcohort has few and heavy events. Until its first few,
    the other causes' events give an error that is far too small. `n_events` has the cohort's
    number of events of each cause.
    """
    is_common = n_events >= _COMMON_CAUSE * n_events.sum()
    starts = [axis.supported[0] for axis in compress(by_cause, is_common) if len(axis.knots)]
    start, stop = any_event.supported
    latest_start = max([start, *starts])
    return replace(any_event, supported=(min(latest_start, stop), stop))
