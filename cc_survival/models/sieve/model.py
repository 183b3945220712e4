"""The Cox model for interval-censored times, by Bernstein sieve (Zhou, Zhou and Cai 2017)."""

from functools import cached_property

import numpy as np

from cc_survival._arrays import Bools, Floats, Ints, group_sums, ratio
from cc_survival.models.curves import ModelCurve
from cc_survival.models.protocols import Deletion, TimeAxis
from cc_survival.models.risk_sets.sets import AT_RISK_FOR_BAND, EVENTS_BEFORE_BAND
from cc_survival.models.sieve.basis import RisingBasis
from cc_survival.models.sieve.likelihood import IntervalLikelihood
from cc_survival.models.solvers.bounded_newton import maximize_bounded
from cc_survival.models.solvers.newton import invert

_GRID_POINTS = 201
_UNITS_REFITTED = 500
# AIC picks a high degree just when the curve wiggles, which costs a band about a point of coverage.
# A Student correction with these degrees of freedom restores it, by measurement.
_FREEDOM_AFTER_CHOICE = 60.0


class SieveModel:
    """The weighted maximum-likelihood fit of one degree. It meets `RegressionModel`.

    The increments are optimised under their bounds. Nearly every fit has one at zero, where
    the paper's exponential parameters would run off to minus infinity.
    """

    def __init__(
        self,
        X: Floats,
        lower: Floats,
        upper: Floats,
        weights: Floats,
        scale: Floats,
        basis: RisingBasis,
    ) -> None:
        self.likelihood = IntervalLikelihood(X, lower, upper, basis)
        self.basis, self.weights, self.scale = basis, weights, scale
        self._lower, self._upper = lower, upper
        self.degree_was_chosen = False
        points, unsettled = self._solve(weights[None], self.likelihood.start(weights))
        self.point, self.unsettled = points[0], unsettled[0]
        self.coef: Floats = self.point[: len(scale)]
        self.increments: Floats = self.point[len(scale) :]
        self.log_likelihood = float(self.likelihood.value(points, weights[None])[0])
        self.aic = 2 * len(self.point) - 2 * self.log_likelihood

    def _solve(self, weights: Floats, start: Floats) -> tuple[Floats, Bools]:
        return maximize_bounded(
            lambda points, which: self.likelihood.value(points, weights[which]),
            lambda points, which: self.likelihood.derivatives(points, weights[which]),
            np.tile(start, (len(weights), 1)),
            self.scale,
        )

    @cached_property
    def _bread(self) -> Floats:
        with np.errstate(over="ignore"):
            information = self.likelihood.derivatives(self.point[None], self.weights[None])[1][0]
        # A small change of the weights leaves an increment at its bound.
        moving = np.flatnonzero(np.append(np.ones(len(self.coef)), self.increments))
        free, bread = np.ix_(moving, moving), np.zeros_like(information)
        bread[free] = invert(information[free])
        return bread

    @cached_property
    def _influence(self) -> Floats:
        return self.likelihood.scores(self.point) @ self._bread

    def influence(self) -> Floats:
        """Return the derivative of `coef` with respect to each weight."""
        return self._influence[:, : len(self.coef)]

    def leverage(self) -> Floats:
        """Return how much of the information each person who had no event holds."""
        held = self.weights * np.einsum(
            "ij,ij->i", self._influence, self.likelihood.scores(self.point)
        )
        expected = (
            self.likelihood.basis.values(self._lower)
            @ self.increments
            * np.exp(self.likelihood.X @ self.coef)
        )
        return ratio(held, expected * np.isinf(self._upper))

    def deletion_influence(self, deletion: Deletion) -> Floats:
        """Return what a jackknife puts in the place of the influence.

        The units of most influence are deleted and refitted. For the rest, it is linear.
        """
        gone, n_units = deletion.weights * deletion.share, int(deletion.unit.max()) + 1
        linear = group_sums(self._influence * gone[:, None], deletion.unit, n_units)
        squares = linear**2
        reach = ratio(squares, squares.sum(axis=0)).max(axis=1)
        beyond = np.zeros_like(linear)
        chosen = np.argsort(-reach)[:_UNITS_REFITTED]
        for units in np.array_split(chosen, -(-len(chosen) * len(gone) // 2**17)):
            if len(units):
                weights = deletion.weights[:, None] - gone[:, None] * (
                    deletion.unit[:, None] == units
                )
                beyond[units] = np.nan_to_num(self.point - self.refit(weights) - linear[units])
        return self._influence + (beyond / np.bincount(deletion.unit, gone)[:, None])[deletion.unit]

    def dependent_groups(self, person: Ints) -> None:
        """Return None: people can be deleted one at a time."""

    def model_based(self) -> tuple[Floats, Floats]:
        """Return the inverse information, and the influence to go with it."""
        return self._bread[: len(self.coef), : len(self.coef)], self.influence()

    def refit(self, weights: Floats) -> Floats:
        """Return the coefficients and increments for each column of `weights`, or NaN."""
        points, unsettled = self._solve(np.ascontiguousarray(weights.T), self.point)
        points[unsettled.any(axis=1)] = np.nan
        return points

    def cumulative_hazard(self, X: Floats, stratum: Ints, times: Floats) -> Floats:
        """Return times by subjects. `times` has one column, or one for each subject."""
        flat = times.ravel()
        chunks = np.array_split(flat, 1 + len(flat) // 2**16)
        baseline = np.concatenate([self.basis.values(chunk) @ self.increments for chunk in chunks])
        return baseline.reshape(times.shape) * np.exp(X @ self.coef)

    def curve(
        self, x: Floats, stratum: int, times: Floats, after: float | None = None
    ) -> ModelCurve:
        """Return one subject's cumulative hazard, counted from `after` if that is given."""
        basis, n_coef = self.basis.values(times), len(self.coef)
        if after is not None:
            basis = np.maximum(basis - self.basis.values(np.array([after])), 0.0)

        def replicate(weights: Floats, points: Floats) -> Floats:
            return basis @ points[:, n_coef:].T * np.exp(points[:, :n_coef] @ x)

        values = replicate(self.weights, self.point[None])[:, 0]
        gradient = np.hstack([np.outer(values, x), basis * np.exp(x @ self.coef)])
        freedom = _FREEDOM_AFTER_CHOICE if self.degree_was_chosen else np.inf
        return ModelCurve(values, replicate, None, gradient, lambda: self._influence, None, freedom)

    @property
    def grid(self) -> Floats:
        """Evenly spaced times over the support."""
        return np.linspace(self.basis.start, self.basis.end, _GRID_POINTS)

    def time_axis(self, x: Floats, stratum: int) -> TimeAxis:
        """Support a band from the first few known events, for as long as enough are event-free."""
        known_by, free_until = np.sort(self._upper[self.likelihood.cases]), np.sort(self._lower)
        first = known_by[min(EVENTS_BEFORE_BAND, (len(known_by) + 1) // 2) - 1]
        last = free_until[-min(AT_RISK_FOR_BAND, (len(free_until) + 1) // 2)]
        return TimeAxis(self.grid, (float(first), float(max(first, last))), self.basis.end)
