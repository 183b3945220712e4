"""A cause's cumulative incidence, from the cumulative hazards of all the causes.

Curves are given as minus the log of one less the incidence. That rises as a cumulative hazard does,
so the same bands serve it.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from cc_survival._arrays import SAME_TIME, Floats, ratio, running_total
from cc_survival.models.curves import ModelCurve
from cc_survival.models.protocols import TimeAxis
from cc_survival.models.steps import CombinedSteps

# The share of the events below which a cause barely moves the curve of any event.
_COMMON_CAUSE = 0.1


class Incidence(NamedTuple):
    """The incidence before the first step and after each, and what its derivatives need.

    A change in cause j's jump at step s moves the incidence at a later t by
    ``direct[j][s] - incidence[t] * through_survival[s]``.
    """

    incidence: Floats
    per_jump: Floats
    direct: list[Floats]
    through_survival: Floats


def incidence_of(
    jumps: Sequence[Floats], cause: int, product_limit: bool = False, slopes: bool = True
) -> Incidence:
    """Combine each cause's jumps, which have a row for each step.

    Survival is their `product_limit`, or else the exponential of minus their sum. Either way, what
    it loses at a step is shared among the causes, so that the incidences and it add up to 1.
    """
    total, own = np.sum(jumps, axis=0), jumps[cause]
    if product_limit:
        left = np.where(total < 1 - 1e-12, 1 - total, 0.0)
        per_jump = np.cumprod(np.concatenate([np.ones_like(left[:1]), left[:-1]]), axis=0)
        incidence, through = running_total(per_jump * own), ratio(np.ones(1), left)
        shared = incidence[1:] * through
    else:
        before, safe = np.exp(-running_total(total)[:-1]), np.maximum(total, 1e-300)
        share = -np.expm1(-safe) / safe
        per_jump, through = before * share, np.ones(1)
        shared = (incidence := running_total(per_jump * own))[1:]
        if slopes:
            bend = np.where(total > 1e-6, (1 - share) / safe - share, -0.5)
            shared = shared + before * own * bend
    direct = [shared + per_jump if j == cause else shared for j in range(len(jumps) * slopes)]
    return Incidence(incidence, per_jump, direct, through)


def as_hazard(incidence: Floats) -> Floats:
    """Return minus the log of one less an incidence."""
    with np.errstate(divide="ignore"):
        return -np.log1p(-np.where(incidence < 1 - 1e-14, incidence, 1.0))


def incidence_curve(
    hazard_curves: Sequence[Callable[[Floats], ModelCurve]],
    knots: Floats,
    cause: int,
    times: Floats,
    product_limit: bool = False,
) -> ModelCurve:
    """Return a cause's curve. The hazards jump at the `knots`, and share one set of parameters."""
    hazards = [curve_at(np.append(-np.inf, knots)) for curve_at in hazard_curves]
    reached = knots.searchsorted(times * SAME_TIME, "right")
    found = incidence_of([np.diff(own.values) for own in hazards], cause, product_limit)
    incidence, through = (
        found.incidence[reached],
        np.broadcast_to(found.through_survival, len(knots)),
    )
    slope = ratio(np.ones(1), (1 - incidence) * (incidence < 1 - 1e-14))

    def steps_of(hazard: Any, factor: Floats) -> Any:
        own = hazard.steps
        knot = own.position[1:].searchsorted(np.arange(len(own.per_risk)), "right")
        return replace(own.scaled(np.append(factor, 0.0)[knot]), position=own.position[reached])

    terms, gradient = [], None
    for hazard, direct in zip(hazards, found.direct, strict=True):
        for factor, multiplier in ((direct, slope), (through, -incidence * slope)):
            terms.append((steps_of(hazard, factor), multiplier))
            if hazard.gradient is not None:
                summed = running_total(np.diff(hazard.gradient, axis=0) * factor[:, None])
                gradient = summed[reached] * multiplier[:, None] + (
                    0.0 if gradient is None else gradient
                )

    def replicate(weights: Floats, parameters: Floats) -> Floats:
        jumps = [np.diff(own.replicate(weights, parameters), axis=0) for own in hazards]
        return as_hazard(incidence_of(jumps, cause, product_limit, False).incidence[reached])

    steps = CombinedSteps(terms, [(steps_of(hazards[cause], found.per_jump), slope)])
    return ModelCurve(as_hazard(incidence), replicate, steps, gradient, hazards[0].influence)


class PooledSteps:
    """Baseline hazards in few enough steps that many people can be taken through them.

    Within a step the causes do not come evenly, and `jumps` allows for that to first order. With
    one cause, or a step for each knot, the result is exact.

    Attributes
    ----------
    ends : ndarray
        The time at which each step ends. The `times` are among them.
    reached : ndarray
        How many steps have passed at each of the `times`.
    """

    def __init__(self, knots: Floats, hazards: Floats, times: Floats, most: int) -> None:
        """`hazards` are knots by causes, and cumulative."""
        passed = knots.searchsorted(times * SAME_TIME, "right")
        cuts = np.arange(passed.max() + 1)
        if hazards.shape[1] == 1:
            cuts = np.union1d(0, passed)
        elif len(cuts) > most:
            progress = ratio(hazards[: cuts[-1]], hazards[cuts[-1] - 1]).mean(axis=1)
            cuts = np.union1d(
                progress.searchsorted(np.arange(most) / most).clip(max=cuts[-1]), passed
            )
        totals = np.vstack([np.zeros(hazards.shape[1]), hazards])
        self.ends, self.reached, self._jumps = (
            knots[cuts[1:] - 1],
            cuts.searchsorted(passed),
            np.diff(totals[cuts], axis=0),
        )
        self._lead = None
        if 1 < len(cuts) <= cuts[-1] and hazards.shape[1] > 1:
            fine, middle = np.diff(totals, axis=0), (totals[1:] + totals[:-1]) / 2
            crossed = np.diff(running_total(fine[:, :, None] * middle[:, None, :])[cuts], axis=0)
            centre = (totals[cuts[1:]] + totals[cuts[:-1]]) / 2
            # How much more of hazard j than half the step's has passed, at a typical event of k.
            own = self._jumps[:, :, None]
            self._lead = ratio(crossed - own * centre[:, None, :], own)

    def jumps(self, ratios: Floats) -> list[Floats]:
        """Return each cause's jumps as steps by people, from causes by people's hazard ratios."""
        jumps = [np.outer(own, ratio_) for own, ratio_ in zip(self._jumps.T, ratios, strict=True)]
        if self._lead is None:
            return jumps
        tilted = [
            own * np.exp(np.clip(-self._lead[:, k] @ ratios, -30, 30))
            for k, own in enumerate(jumps)
        ]
        restore = ratio(np.sum(jumps, axis=0), np.sum(tilted, axis=0))
        return [own * restore for own in tilted]


def event_free_axis(
    any_event: TimeAxis, by_cause: Sequence[TimeAxis], n_events: Floats
) -> TimeAxis:
    """Return the axis of any event, starting where every common cause supports a band.

    A cause that was measured in the subcohort alone has few and heavy events. Until its first few,
    the other causes' events give an error that is far too small. `n_events` are the cohort's.
    """
    is_common = n_events >= _COMMON_CAUSE * n_events.sum()
    starts = [axis.supported[0] for axis in compress(by_cause, is_common) if len(axis.knots)]
    start, stop = any_event.supported
    return replace(any_event, supported=(min(max([start, *starts]), stop), stop))
