"""The estimating function of the accelerated hazards model, and the search for its root.

Stretch the treated people's times by exp(theta). At the true theta their hazard is then
proportional to the others', with the log hazard ratio -theta. So the estimating function is the
Cox score of the stretched data at that coefficient. It is a step function of theta.

That log-rank score sums the difference between the arms over time, so a hazard that rises and
then falls can cancel in it. Two more scores, for a linear and a quadratic trend in the difference,
judge the whole curves. A `shape` combines the three into one estimating function.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from cc_survival._arrays import Bools, Floats, Ints, group_sums, ratio
from cc_survival.models.cox.partial_likelihood import PartialLikelihood
from cc_survival.models.risk_sets.layout import CoxRows, Layout
from cc_survival.models.solvers.newton import invert, maximize, solve_block

SCAN_STEP = 0.25
FIRST_REACH, FULL_REACH = 2.0, 4.0
LOG_RANK = np.array([1.0, 0.0, 0.0])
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


def trends(likelihood: PartialLikelihood, coef: Floats) -> Floats:
    """Return each event's orthonormal polynomials, of degree 0 to 2, in the information so far."""
    treated = likelihood.terms(coef).mean_covariate[:, 0] - likelihood.rows.X[:, 0].min()
    time = likelihood.rows.denominators.risk_sets.event_time
    held = np.bincount(time, likelihood.term_weight * np.maximum(treated * (1 - treated), 0.0))
    share = ratio(np.cumsum(held) - held / 2, np.full(len(held), held.sum()))
    return np.polynomial.legendre.legvander(2 * share[time] - 1, 2) * np.sqrt([1, 3, 5])


@dataclass(frozen=True)
class ProfilePoint:
    """The treatment's three scores at one theta, with the other coefficients solved for.

    `information` is the log-rank score's variance in a whole cohort. `covariance` is the design's.
    """

    theta: float
    coef: Floats
    scores: Floats
    information: float
    covariance: Floats
    unsettled: Bools

    @property
    def overlaps(self) -> bool:
        """Whether the arms are ever at risk together."""
        return self.information > 1e-8

    def z(self, shape: Floats) -> float:
        """Return a combination of the scores over its standard error."""
        if not self.overlaps:
            return np.nan
        return float(shape @ self.scores / np.sqrt(shape @ self.covariance @ shape))

    @cached_property
    def misfit(self) -> float:
        """The statistic, on three degrees of freedom, for a difference between the whole curves."""
        if not self.overlaps:
            return np.nan
        return float(self.scores @ np.linalg.solve(self.covariance, self.scores))

    @property
    def discord(self) -> float:
        """Schwarz's criterion against the curves agreeing. To agree on few data counts for less."""
        return self.misfit - 3 * np.log(self.information) if self.overlaps else np.inf


class _Solved(NamedTuple):
    likelihood: PartialLikelihood
    coef: Floats
    step: Floats
    inverse: Floats
    unsettled: Bools


class Profile:
    """The profile of the estimating function. Each solution is a start for the next.

    `covariance_of` gives the design's covariance for an influence matrix.
    """

    def __init__(
        self,
        data: StretchedData,
        weights: Floats,
        scale: Floats,
        covariance_of: Callable[[Floats], Floats],
    ) -> None:
        self._data, self._weights, self._scale = data, weights, scale[1:]
        self._covariance_of = covariance_of
        self._starts: dict[float, Floats] = {}
        self.points: dict[float, ProfilePoint] = {}

    def _solve(self, theta: float, exact: bool) -> _Solved:
        """Solve for the other coefficients. Unless `exact`, a last short step is only predicted."""
        likelihood = PartialLikelihood(self._data.rows(theta), self._weights)

        def derivatives(coef: Floats) -> tuple[float, Floats, Floats]:
            value, score, information = likelihood.derivatives(np.append(-theta, coef))
            return value, score[1:], information[1:, 1:]

        nearest = min(self._starts, key=lambda own: abs(own - theta), default=None)
        coef = np.zeros(len(self._scale)) if nearest is None else self._starts[nearest]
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
        if not unsettled.any():
            self._starts[theta] = coef + step
        return _Solved(likelihood, np.append(-theta, coef), step, inverse, unsettled)

    def _score(self, theta: float, shape: Floats) -> float:
        """Return an estimating function alone, which is quicker than a whole point."""
        if theta in self.points:
            return float(shape @ self.points[theta].scores)
        likelihood, at, step, _, _ = self._solve(theta, False)
        if shape[1:].any():
            likelihood = likelihood.weighted_in_time(trends(likelihood, at) @ shape)
        _, score, information = likelihood.derivatives(at)
        return float(score[0] - information[0, 1:] @ step)

    def __call__(self, theta: float, exact: bool = False) -> ProfilePoint:
        """Evaluate the profile."""
        if theta in self.points and not exact:
            return self.points[theta]
        likelihood, at, step, inverse, unsettled = self._solve(theta, exact)
        scores, shared, influence = _treatment_scores(likelihood, at, inverse)
        profiled = float(likelihood.information(at)[0, 0] - shared[0] @ inverse @ shared[0])
        # With few events a sandwich can be near zero, so the information is a floor for it.
        values, vectors = np.linalg.eigh(np.nan_to_num(self._covariance_of(influence)))
        covariance = vectors * np.maximum(values, profiled) @ vectors.T
        self.points[theta] = ProfilePoint(
            theta, at[1:] + step, scores - shared @ step, profiled, covariance, unsettled
        )
        return self.points[theta]

    def scan(self, reach: float, least_information: float = -np.inf) -> list[ProfilePoint]:
        """Return the usable points of a coarse grid, in order.

        Beyond `FIRST_REACH`, each side ends once it has less than `least_information`.
        """
        points = {}
        for sign in (1, -1):
            for distance in np.arange(0.0, reach + SCAN_STEP / 2, SCAN_STEP):
                point = self(sign * distance + 0.0)
                points[point.theta] = point
                if distance >= FIRST_REACH and point.information < least_information:
                    break
        return [points[theta] for theta in sorted(points) if points[theta].overlaps]

    def roots(self, scan: list[ProfilePoint], shape: Floats) -> list["Root"]:
        """Return the changes of sign along a scan, narrowed to points, the best fitting first."""
        found = []
        for low, high in pairwise(scan):
            if (shape @ low.scores > 0) != (shape @ high.scores > 0):
                theta = brentq(self._score, low.theta, high.theta, (shape,), _ROOT_TOLERANCE)
                slope = shape @ (high.scores - low.scores) / (high.theta - low.theta)
                found.append(Root(self(theta, True), shape, float(slope)))
        return sorted(found, key=lambda root: root.point.discord)


@dataclass(frozen=True)
class Root:
    """Where the estimating function of a `shape` changes sign, and its slope across the scan."""

    point: ProfilePoint
    shape: Floats
    rough_slope: float


def _treatment_scores(
    likelihood: PartialLikelihood, coef: Floats, inverse: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return the three scores, the information they share with the others, and their influence."""
    factors, terms, rows = trends(likelihood, coef), likelihood.terms(coef), likelihood.rows
    of_events = likelihood.schoenfeld(coef)[:, :1] * factors
    hazard = factors * (likelihood.term_weight / terms.denominator)[:, None]
    lived = rows.denominators.adjoint(
        np.hstack([hazard * terms.mean_covariate[:, :1], hazard]), None
    )
    of_risk = (lived[:, :3] - rows.X[:, :1] * lived[:, 3:]) * terms.relative_risk[:, None]
    shared = -(of_risk * likelihood.risk_weight[:, None]).T @ rows.X[:, 1:]
    influence = group_sums(of_risk, rows.risk_slot, likelihood.n_slots)
    influence[rows.event_slot] += of_events
    influence -= likelihood.score_influence(coef)[:, 1:] @ (inverse @ shared.T)
    return likelihood.event_weight @ of_events, shared, influence


def profile_block(
    rows: CoxRows,
    weights: Floats,
    theta: float,
    start: Floats,
    inverse_information: Floats,
    factor: Floats,
) -> Floats:
    """Return, for each column of `weights`, the treatment's score and the other coefficients.

    The treatment's score weights each event by its `factor`.
    """

    def score(likelihood: PartialLikelihood, coef: Floats) -> Floats:
        return likelihood.score(np.vstack([np.full(coef.shape[1], -theta), coef]))

    def gradient_of(columns: Ints) -> Callable[[Floats], Floats]:
        likelihood = PartialLikelihood(rows, weights[:, columns])
        return lambda coef: score(likelihood, coef)[1:]

    coef = np.empty((0, weights.shape[1]))
    if len(start):
        coef = solve_block(gradient_of, weights.shape[1], start, inverse_information).T
    with np.errstate(all="ignore"):
        likelihood = PartialLikelihood(rows, weights).weighted_in_time(factor)
        return np.vstack([score(likelihood, coef)[:1], coef]).T
