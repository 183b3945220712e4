"""The Cox model for interval-censored times, by a sieve (Zhou, Zhou and Cai 2017).

The estimate maximises their weighted log-likelihood (2), which is in `likelihood`, over the
coefficients beta and the nonnegative increments gamma of a `basis`. A subject's curve is::

    Lambda(t | Z) = exp(Z' beta) * sum over k of gamma_k I_k(t).

The paper removes the bounds by writing each increment as an exponential. Nearly every fit has an
increment of zero, where that parameter would run off to minus infinity. So here the increments are
optimised under their bounds.

Person i's influence on (beta, gamma) is ``J^-1 U_i``, where U_i is their score and J is minus the
Hessian. Both are taken over the parameters that are not at a bound.
"""

from functools import cached_property
from math import ceil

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

# About how many times stand for a smooth curve, in its bands and plots.
_GRID_POINTS = 201
# The most units that a jackknife deletes by a whole refit, which bounds its time.
_UNITS_REFITTED = 500
# Those refits are made in blocks, which bounds a matrix of people by refits to about this size.
_WEIGHTS_AT_ONCE = 2**17
# The most times at which the basis is evaluated at once, which bounds a prediction's memory.
_TIMES_AT_ONCE = 2**16
# AIC picks a high degree just when the curve wiggles, which costs a band about a point of coverage.
# A Student correction with these degrees of freedom restores it, by measurement.
_FREEDOM_AFTER_CHOICE = 60.0


class SieveModel:
    """The weighted fit, with a basis for each baseline stratum. It implements `RegressionModel`.

    Parameters
    ----------
    X : ndarray
        People by covariates.
    visits : Visits
        Their follow-up.
    weights : ndarray
        Each person's weight.
    scale : ndarray
        The spread of each covariate.
    bases : list of Basis
        The basis of each baseline stratum.

    Attributes
    ----------
    coef, increments : ndarray
        The log hazard ratios, and the increments of one basis after another.
    point : ndarray
        All the parameters: `coef`, and then `increments`.
    unsettled : ndarray
        Whether each parameter failed to converge.
    log_likelihood, aic : float
        The weighted log-likelihood at the fit, and Akaike's criterion from it.
    degree_was_chosen : bool
        Whether the degree was chosen from the data. The caller that chooses it sets this.
    """

    def __init__(
        self, X: Floats, visits: Visits, weights: Floats, scale: Floats, bases: list[Basis]
    ) -> None:
        self.likelihood = IntervalLikelihood(X, visits, bases)
        self.visits = visits
        self.bases = bases
        self.weights = weights
        self.scale = scale
        self.degree_was_chosen = False
        points, unsettled = self._solve(weights[None], self.likelihood.start(weights))
        self.point = points[0]
        self.unsettled = unsettled[0]
        self.coef: Floats = self.point[: len(scale)]
        self.increments: Floats = self.point[len(scale) :]
        self.log_likelihood = float(self.likelihood.value(points, weights[None])[0])
        self.aic = 2 * len(self.point) - 2 * self.log_likelihood

    @property
    def n_parameters(self) -> int:
        """The length of a row of `refit`."""
        return len(self.point)

    def _solve(self, weights: Floats, start: Floats) -> tuple[Floats, Bools]:
        """Return the maximum for each row of `weights`, and which parameters did not converge."""
        return maximize_bounded(
            lambda points, problems: self.likelihood.value(points, weights[problems]),
            lambda points, problems: self.likelihood.derivatives(points, weights[problems]),
            np.tile(start, (len(weights), 1)),
            self.scale,
        )

    @cached_property
    def _bread(self) -> Floats:
        """The inverse of J, with zeros for the increments that are at their bound."""
        with np.errstate(over="ignore"):
            _, informations = self.likelihood.derivatives(self.point[None], self.weights[None])
        information = informations[0]
        # A small change of the weights leaves an increment at its bound.
        is_free = np.append(np.ones(len(self.coef), dtype=bool), self.increments != 0)
        free_block = np.ix_(is_free, is_free)
        bread = np.zeros_like(information)
        bread[free_block] = invert(information[free_block])
        return bread

    @cached_property
    def _influence(self) -> Floats:
        """The influence on all the parameters: people by parameters."""
        return self.likelihood.scores(self.point) @ self._bread

    def influence(self) -> Floats:
        """Return the derivative of `coef` with respect to each weight."""
        return self._influence[:, : len(self.coef)]

    def leverage(self) -> Floats:
        """Return the share of the information that each person holds, or zero for a case.

        It is ``w U' J^-1 U / A``, as in a Poisson regression with the expected count A.
        """
        scores = self.likelihood.scores(self.point)
        weighted_squares = self.weights * np.einsum("ij,ij->i", self._influence, scores)
        expected_if_no_event = self.likelihood.expected(self.point) * ~self.visits.case
        return ratio(weighted_squares, expected_if_no_event)

    def deletion_influence(self, deletion: Deletion) -> Floats:
        """Return what a jackknife puts in the place of the influence.

        The units of most influence are deleted and refitted. For the rest, it is linear.
        """
        unit = deletion.unit
        n_units = int(unit.max()) + 1
        deleted_weight = deletion.weights * deletion.share
        linear_change = group_sums(self._influence * deleted_weight[:, None], unit, n_units)

        # Rank the units by their largest share of any parameter's variance.
        squares = linear_change**2
        variance_share = ratio(squares, squares.sum(axis=0)).max(axis=1)
        refitted = np.argsort(-variance_share)[:_UNITS_REFITTED]

        nonlinear_change = np.zeros_like(linear_change)
        n_blocks = ceil(len(refitted) * len(unit) / _WEIGHTS_AT_ONCE)
        for block in np.array_split(refitted, n_blocks):
            if not len(block):
                continue
            is_deleted = unit[:, None] == block
            weights = deletion.weights[:, None] - deleted_weight[:, None] * is_deleted
            change = self.point - self.refit(weights)
            # A refit that fails leaves its unit with the linear change.
            nonlinear_change[block] = np.nan_to_num(change - linear_change[block])
        per_deleted_weight = nonlinear_change / np.bincount(unit, deleted_weight)[:, None]
        return self._influence + per_deleted_weight[unit]

    def dependent_groups(self, person: Ints) -> None:
        """Return None, since people can be deleted one at a time."""

    def model_based(self) -> tuple[Floats, Floats]:
        """Return the inverse information, and the influence to go with it."""
        n_coef = len(self.coef)
        return self._bread[:n_coef, :n_coef], self.influence()

    def refit(self, weights: Floats) -> Floats:
        """Return the coefficients and increments for each column of `weights`, or NaN."""
        points, unsettled = self._solve(np.ascontiguousarray(weights.T), self.point)
        points[unsettled.any(axis=1)] = np.nan
        return points

    def _basis_values(self, stratum: int, times: Floats) -> Floats:
        """Return the I_k(t) of one baseline stratum, as times by all the increments."""
        return side_by_side(
            self.bases, np.full(len(times), stratum), lambda basis, _: basis.values(times)
        )

    def _baseline(self, stratum: int, times: Floats) -> Floats:
        """Return a baseline stratum's cumulative hazard, at an array of times of any shape."""
        blocks = np.array_split(times.ravel(), 1 + times.size // _TIMES_AT_ONCE)
        by_block = [self._basis_values(stratum, block) @ self.increments for block in blocks]
        return np.concatenate(by_block).reshape(times.shape)

    def cumulative_hazard(self, X: Floats, stratum: Ints, times: Floats) -> Floats:
        """Return times by subjects. `times` has one column, or one for each subject."""
        hazard = np.empty((len(times), len(X)))
        relative_risk = np.exp(X @ self.coef)
        for code in np.unique(stratum):
            subjects = stratum == code
            subject_times = times if times.shape[1] == 1 else times[:, subjects]
            hazard[:, subjects] = self._baseline(code, subject_times) * relative_risk[subjects]
        return hazard

    def curve(
        self, x: Floats, stratum: int, times: Floats, after: float | None = None
    ) -> ModelCurve:
        """Return one subject's cumulative hazard, counted from `after` if that is given."""
        n_coef = len(self.coef)
        rises = self._basis_values(stratum, times)
        if after is not None:
            rises = np.maximum(rises - self._basis_values(stratum, np.array([after])), 0.0)

        def replicate(weights: Floats, points: Floats) -> Floats:
            return rises @ points[:, n_coef:].T * np.exp(points[:, :n_coef] @ x)

        values = replicate(self.weights, self.point[None])[:, 0]
        return ModelCurve(
            values,
            replicate,
            gradient=np.hstack([np.outer(values, x), rises * np.exp(x @ self.coef)]),
            influence=lambda: self._influence,
            degrees_of_freedom=_FREEDOM_AFTER_CHOICE if self.degree_was_chosen else np.inf,
        )

    @property
    def grid(self) -> Floats:
        """Times over the support, evenly spaced within each piece of the baseline."""
        return np.unique(np.concatenate([_grid_of(basis) for basis in self.bases]))

    def time_axis(self, x: Floats, stratum: int) -> TimeAxis:
        """Return the time axis of a baseline stratum.

        A band is supported from the time by which the first few events are known to have happened,
        for as long as enough people are known to be event-free. In a small baseline stratum, half
        of the cases, or of the people, are enough.
        """
        basis = self.bases[stratum]
        visits = self.visits.of_stratum(stratum)
        if not visits.case.any():
            return TimeAxis(np.empty(0), (0.0, basis.end), basis.end)
        is_spline = isinstance(basis, SplineBasis)

        failed_by = np.sort(visits.upper[visits.case])
        events_needed = min(EVENTS_BEFORE_BAND, ceil(len(failed_by) / 2))
        first = failed_by[events_needed - 1]

        event_free_until = visits.lower
        if is_spline and visits.sampled_at_random.sum() >= 2 * AT_RISK_FOR_BAND:
            # The cases outlast the controls, so judge the tail by those sampled at random.
            event_free_until = visits.lower[visits.sampled_at_random]
        people_needed = min(AT_RISK_FOR_BAND, ceil(len(event_free_until) / 2))
        last = np.sort(event_free_until)[-people_needed]

        return TimeAxis(
            knots=_grid_of(basis),
            supported=(float(first), float(max(first, last))),
            end=basis.end,
            informed=visits.times if is_spline else None,
        )


def _grid_of(basis: Basis) -> Floats:
    """Return times over a basis's support, with equally many in each of its pieces."""
    if isinstance(basis, RisingBasis):
        return np.linspace(basis.start, basis.end, _GRID_POINTS)
    edges = np.union1d(basis.breaks, [basis.start, basis.end])
    n_pieces = len(edges) - 1
    points_per_piece = ceil(_GRID_POINTS / len(edges))
    pieces_passed = np.arange(n_pieces * points_per_piece + 1) / points_per_piece
    return np.interp(pieces_passed, np.arange(len(edges)), edges)
