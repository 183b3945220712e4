"""The estimating function of the accelerated hazards model, and the search for its root.

Stretch the treated people's times by exp(theta). At the true theta their hazard is then
proportional to the others', with the log hazard ratio -theta. So the estimating function is the
Cox score of the stretched data at that coefficient. It is a step function of theta.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from cc_survival._arrays import Bools, Floats, Ints
from cc_survival.models.cox.partial_likelihood import PartialLikelihood
from cc_survival.models.risk_sets.layout import CoxRows, Layout
from cc_survival.models.solvers.newton import invert, maximize, solve_block

SCAN_STEP = 0.25
FIRST_REACH, FULL_REACH = 2.0, 4.0
_ROOT_TOLERANCE = 1e-4


@dataclass(frozen=True)
class StretchedData:
    """Follow-up that can be laid out at any time scale. The treatment is the first covariate."""

    layout: Layout
    X: Floats
    exit: Floats
    event: Bools
    entry: Floats | None

    def rows(self, theta: float) -> CoxRows:
        """Return the likelihood's rows with the treated people's times stretched."""
        stretch = np.where(self.X[:, 0] == 1, np.exp(theta), 1.0)
        entry = None if self.entry is None else self.entry * stretch
        return self.layout.rows(self.X, self.exit * stretch, self.event, entry)


@dataclass(frozen=True)
class ProfilePoint:
    """The treatment's score at one theta, with the other coefficients solved for."""

    theta: float
    coef: Floats
    score: float
    information: float
    unsettled: Bools

    @property
    def standardized(self) -> float:
        """The score over its whole-cohort standard error; NaN if the arms do not overlap."""
        return self.score / np.sqrt(self.information) if self.information > 1e-8 else np.nan


class Profile:
    """The profile of the estimating function. It keeps every point, as a start for the next."""

    def __init__(self, data: StretchedData, weights: Floats, scale: Floats) -> None:
        self._data, self._weights, self._scale = data, weights, scale[1:]
        self.points: dict[float, ProfilePoint] = {}

    def __call__(self, theta: float, exact: bool = False) -> ProfilePoint:
        """Evaluate the profile. Unless `exact`, a last short Newton step is only predicted."""
        if theta in self.points and not exact:
            return self.points[theta]
        likelihood = PartialLikelihood(self._data.rows(theta), self._weights)

        def derivatives(coef: Floats) -> tuple[float, Floats, Floats]:
            value, score, information = likelihood.derivatives(np.append(-theta, coef))
            return value, score[1:], information[1:, 1:]

        settled = [point for point in self.points.values() if not point.unsettled.any()]
        nearest = min(settled, key=lambda point: abs(point.theta - theta), default=None)
        coef = np.zeros(len(self._scale)) if nearest is None else nearest.coef
        unsettled = np.zeros(len(coef), dtype=bool)
        for solve_first in (exact, True):
            if solve_first and len(coef):
                solution = maximize(derivatives, coef, self._scale)
                coef, unsettled = solution.point, solution.unsettled
            _, score, information = likelihood.derivatives(np.append(-theta, coef))
            inverse = invert(information[1:, 1:])
            step = inverse @ score[1:] * ~unsettled.any()
            if solve_first or (np.abs(step) * self._scale < 0.02).all():
                break
        shared = information[0, 1:]
        point = ProfilePoint(
            theta,
            coef + step,
            float(score[0] - shared @ step),
            float(information[0, 0] - shared @ inverse @ shared),
            unsettled,
        )
        self.points[theta] = point
        return point

    def scan(self, reach: float) -> list[ProfilePoint]:
        """Evaluate a coarse grid outwards from zero, and return its usable points in order."""
        steps = np.arange(0.0, reach + SCAN_STEP / 2, SCAN_STEP)
        points = {point.theta: point for sign in (1, -1) for point in map(self, sign * steps + 0.0)}
        return [
            points[theta] for theta in sorted(points) if np.isfinite(points[theta].standardized)
        ]

    def refine(self, low: float, high: float) -> ProfilePoint:
        """Narrow a change of sign down to a point."""
        return self(brentq(lambda theta: self(theta).score, low, high, xtol=_ROOT_TOLERANCE), True)


@dataclass(frozen=True)
class Crossing:
    """A change of sign between two points of the scan.

    `swing` is the lesser of the largest standardised scores on its two sides, up to the
    neighbouring changes of sign. A root that noise made has a small one.
    """

    low: ProfilePoint
    high: ProfilePoint
    swing: float


def crossings(points: list[ProfilePoint]) -> list[Crossing]:
    """Return the changes of sign along a scan, the clearest first."""
    scores = np.array([point.standardized for point in points])
    after = np.flatnonzero(np.diff(scores > 0)) + 1
    if not len(after):
        return []
    peaks = [np.abs(run).max() for run in np.split(scores, after)]
    found = [Crossing(points[i - 1], points[i], min(peaks[k : k + 2])) for k, i in enumerate(after)]
    return sorted(found, key=lambda c: (-c.swing, abs(c.low.theta + c.high.theta)))


def profile_block(
    rows: CoxRows, weights: Floats, theta: float, start: Floats, inverse_information: Floats
) -> Floats:
    """Return, for each column of `weights`, the treatment's score and the other coefficients."""

    def score(likelihood: PartialLikelihood, coef: Floats) -> Floats:
        return likelihood.score(np.vstack([np.full(coef.shape[1], -theta), coef]))

    def gradient_of(columns: Ints) -> Callable[[Floats], Floats]:
        likelihood = PartialLikelihood(rows, weights[:, columns])
        return lambda coef: score(likelihood, coef)[1:]

    coef = np.empty((0, weights.shape[1]))
    if len(start):
        coef = solve_block(gradient_of, weights.shape[1], start, inverse_information).T
    with np.errstate(all="ignore"):
        return np.vstack([score(PartialLikelihood(rows, weights), coef)[:1], coef]).T
