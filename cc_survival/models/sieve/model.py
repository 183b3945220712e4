"""The Cox model for interval-censored times, by a sieve (Zhou, Zhou and Cai 2017)."""

from functools import cached_property

import numpy as np

from cc_survival._arrays import Bools, Floats, Ints, group_sums, ratio
from cc_survival.models.curves import ModelCurve
from cc_survival.models.protocols import Deletion, TimeAxis
from cc_survival.models.risk_sets.sets import AT_RISK_FOR_BAND, EVENTS_BEFORE_BAND
from cc_survival.models.sieve.basis import Basis, RisingBasis, SplineBasis, side_by_side
from cc_survival.models.sieve.likelihood import IntervalLikelihood
from cc_survival.models.sieve.visits import Visits
from cc_survival.models.solvers.bounded_newton import maximize_bounded
from cc_survival.models.solvers.newton import invert

_GRID_POINTS = 201
_UNITS_REFITTED = 500
# AIC picks a high degree just when the curve wiggles, which costs a band about a point of coverage.
# A Student correction with these degrees of freedom restores it, by measurement.
_FREEDOM_AFTER_CHOICE = 60.0


class SieveModel:
    """The weighted fit with a basis for each stratum. It meets `RegressionModel`.

    The increments are optimised under their bounds. Nearly every fit has one at zero, where
    the paper's exponential parameters would run off to minus infinity.
    """

    def __init__(
        self, X: Floats, visits: Visits, weights: Floats, scale: Floats, bases: list[Basis]
    ) -> None:
        self.likelihood = IntervalLikelihood(X, visits, bases)
        self.visits, self.bases, self.weights, self.scale = visits, bases, weights, scale
        self.degree_was_chosen = False
        points, unsettled = self._solve(weights[None], self.likelihood.start(weights))
        self.point, self.unsettled = points[0], unsettled[0]
        self.coef: Floats = self.point[: len(scale)]
        self.increments: Floats = self.point[len(scale) :]
        self.log_likelihood = float(self.likelihood.value(points, weights[None])[0])
        self.aic = 2 * len(self.point) - 2 * self.log_likelihood

    @property
    def n_parameters(self) -> int:
        """The length of a row of `refit`."""
        return len(self.point)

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
        return ratio(held, self.likelihood.expected(self.point) * ~self.visits.case)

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

    def _values(self, stratum: int, times: Floats) -> Floats:
        return side_by_side(
            self.bases, np.full(len(times), stratum), lambda basis, _: basis.values(times)
        )

    def cumulative_hazard(self, X: Floats, stratum: Ints, times: Floats) -> Floats:
        """Return times by subjects. `times` has one column, or one for each subject."""
        hazard, risk = np.empty((len(times), len(X))), np.exp(X @ self.coef)
        for code in np.unique(stratum):
            own = times if times.shape[1] == 1 else times[:, stratum == code]
            chunks = np.array_split(own.ravel(), 1 + own.size // 2**16)
            baseline = np.concatenate(
                [self._values(code, chunk) @ self.increments for chunk in chunks]
            )
            hazard[:, stratum == code] = baseline.reshape(own.shape) * risk[stratum == code]
        return hazard

    def curve(
        self, x: Floats, stratum: int, times: Floats, after: float | None = None
    ) -> ModelCurve:
        """Return one subject's cumulative hazard, counted from `after` if that is given."""
        basis, n_coef = self._values(stratum, times), len(self.coef)
        if after is not None:
            basis = np.maximum(basis - self._values(stratum, np.array([after])), 0.0)

        def replicate(weights: Floats, points: Floats) -> Floats:
            return basis @ points[:, n_coef:].T * np.exp(points[:, :n_coef] @ x)

        values = replicate(self.weights, self.point[None])[:, 0]
        gradient = np.hstack([np.outer(values, x), basis * np.exp(x @ self.coef)])
        freedom = _FREEDOM_AFTER_CHOICE if self.degree_was_chosen else np.inf
        return ModelCurve(values, replicate, None, gradient, lambda: self._influence, None, freedom)

    def _grid(self, basis: Basis) -> Floats:
        if isinstance(basis, RisingBasis):
            return np.linspace(basis.start, basis.end, _GRID_POINTS)
        corners = np.union1d(basis.breaks, [basis.start, basis.end])
        per_piece = -(-_GRID_POINTS // len(corners))
        places = np.arange((len(corners) - 1) * per_piece + 1) / per_piece
        return np.interp(places, np.arange(len(corners)), corners)

    @property
    def grid(self) -> Floats:
        """Times over the support, evenly spaced within each piece of the baseline."""
        return np.unique(np.concatenate([self._grid(basis) for basis in self.bases]))

    def time_axis(self, x: Floats, stratum: int) -> TimeAxis:
        """Support a band from the first few known events, for as long as enough are event-free."""
        basis, own = self.bases[stratum], self.visits.of_stratum(stratum)
        if not own.case.any():
            return TimeAxis(np.empty(0), (0.0, basis.end), basis.end)
        known_by, free_until = np.sort(own.upper[own.case]), np.sort(own.lower)
        first = known_by[min(EVENTS_BEFORE_BAND, (len(known_by) + 1) // 2) - 1]
        if isinstance(basis, SplineBasis) and own.sampled_at_random.sum() >= 2 * AT_RISK_FOR_BAND:
            free_until = np.sort(own.lower[own.sampled_at_random])  # the cases outlast the controls
        last = free_until[-min(AT_RISK_FOR_BAND, (len(free_until) + 1) // 2)]
        informed = own.times if isinstance(basis, SplineBasis) else None
        return TimeAxis(
            self._grid(basis), (float(first), float(max(first, last))), basis.end, informed
        )
