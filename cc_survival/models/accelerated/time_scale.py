"""The estimating function of the accelerated hazards model, and the search for its root.

In the model of Ding et al. (2018, equation 2), a binary treatment Z1 changes the time scale of the
hazard, and the other covariates Z2 multiply it::

    lambda(t | Z) = lambda_0(beta_1^Z1 t) exp(beta_2' Z2).

Here theta is log(beta_1). Stretch the treated people's times by exp(theta). At the true theta their
hazard is then proportional to the others', with the log hazard ratio -theta (Proposition 2.1). So
the estimating function is the Cox score of the stretched data at that coefficient::

    U(theta, beta_2) = sum over events i of w_i [z_i - zbar(exp(theta z_1i) u_i)],

where u_i is the observed time, and zbar(t) is the mean of z over those at risk at the stretched
time t, weighted by w_j exp(beta_2' z_2j - theta z_1j). With unit weights this is their equation
(5), and with Prentice's risk sets their equation (6). It is a step function of theta. Its *profile*
is the treatment's component, with beta_2 solved for at each theta.

Section 6 of the paper allows Z2 to depend on time, and gives no formula. Here the hazard at t has
Z2(t), on the person's own clock, and Z1 is fixed. On the stretched clock s the hazard is then
lambda_0(s) exp{beta_2' Z2(s exp(-theta Z1)) - theta Z1}, which is still proportional. So U keeps
its form, once both ends of each start-stop row are stretched.

Two things differ from the paper. The root is bracketed on a grid about zero and then refined, since
the search interval of its Section 2.2 can miss the root. And U is a log-rank score, which sums the
difference between the arms over time, so a hazard that rises and then falls can cancel in it. Two
more scores, for a linear and a quadratic trend in the difference, therefore compare the whole
curves. A `shape` is a vector of three numbers that combines the scores into one estimating
function.

A *slot* is a position in the vector of weights (see `models.protocols`).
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

# The spacing of the grid of theta. Two roots within one step of each other can be missed.
SCAN_STEP = 0.25
# Every scan covers theta up to this size: time-scale factors from about 1/7 to 7.
ALWAYS_SCANNED = 2.0
# No search goes beyond theta of this size: time-scale factors from about 1/55 to 55.
MAX_THETA = 4.0
# The treatment has a score for a constant, a linear and a quadratic difference between the arms.
N_SCORES = 3
# The shape of the paper's estimating function, which takes only the first of the scores.
LOG_RANK = np.array([1.0, 0.0, 0.0])
# How closely a root is located, on the scale of theta: far within its standard error.
_ROOT_TOLERANCE = 1e-4
# Information below this is rounding error: the arms are never at risk together.
_NO_INFORMATION = 1e-8
# A Newton step this short, in log hazard ratio per spread of a covariate, is taken as linear.
_SHORT_STEP = 0.02


@dataclass(frozen=True)
class StretchedData:
    """Follow-up that can be laid out at any time scale.

    Attributes
    ----------
    layout : Layout
        How the estimator turns follow-up into the rows of a partial likelihood.
    X : ndarray
        Rows by covariates. The first is the treatment, coded 0 and 1.
    exit, event, entry : ndarray
        Each row's follow-up, on the original time scale. `entry` may be None.
    """

    layout: Layout
    X: Floats
    exit: Floats
    event: Bools
    entry: Floats | None

    def rows(self, theta: float) -> CoxRows:
        """Return the likelihood's rows with the treated people's times stretched by exp(theta)."""
        stretch = np.where(self.X[:, 0] == 1, np.exp(theta), 1.0)
        entry = None if self.entry is None else self.entry * stretch
        return self.layout.rows(self.X, self.exit * stretch, self.event, entry)


def trends(likelihood: PartialLikelihood, coef: Floats) -> Floats:
    """Return each event's weight in each of the three scores, as events by scores.

    The weights are the orthonormal Legendre polynomials of degrees 0 to 2, in the share of the
    treatment's information that has accrued by the event. So the scores are nearly uncorrelated,
    and have nearly equal variances. `coef` are the Cox coefficients of the stretched data.
    """
    treated_share = likelihood.terms(coef).mean_covariate[:, 0] - likelihood.rows.X[:, 0].min()
    treatment_variance = np.maximum(treated_share * (1 - treated_share), 0.0)
    event_time = likelihood.rows.denominators.risk_sets.event_time
    information = np.bincount(event_time, likelihood.term_weight * treatment_variance)
    accrued = np.cumsum(information) - information / 2
    accrued_share = ratio(accrued, np.full(len(information), information.sum()))
    polynomials = np.polynomial.legendre.legvander(2 * accrued_share[event_time] - 1, N_SCORES - 1)
    degrees = np.arange(N_SCORES)
    return polynomials * np.sqrt(2 * degrees + 1)


@dataclass(frozen=True)
class ProfilePoint:
    """The treatment's three scores at one theta, with the other coefficients solved for.

    Attributes
    ----------
    theta : float
        The log time-scale factor.
    coef : ndarray
        The other coefficients, beta_2.
    scores : ndarray
        The log-rank score, then those for a linear and a quadratic trend.
    information : float
        The variance that the log-rank score would have in a whole cohort.
    covariance : ndarray
        The covariance of the scores under the design.
    unsettled : ndarray
        Whether each of the other coefficients failed to converge.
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
        return self.information > _NO_INFORMATION

    def z(self, shape: Floats) -> float:
        """Return the estimating function of a `shape`, divided by its standard error."""
        if not self.overlaps:
            return np.nan
        return float(shape @ self.scores / np.sqrt(shape @ self.covariance @ shape))

    @cached_property
    def misfit(self) -> float:
        """The chi-squared statistic of all three scores, for a difference between the curves."""
        if not self.overlaps:
            return np.nan
        return float(self.scores @ np.linalg.solve(self.covariance, self.scores))

    @property
    def schwarz_criterion(self) -> float:
        """The evidence that the curves differ, so that the least is at the best fitting theta.

        It is the `misfit` with Schwarz's penalty, by which agreement on few data counts for less.
        """
        if not self.overlaps:
            return np.inf
        return self.misfit - N_SCORES * np.log(self.information)


@dataclass(frozen=True)
class Root:
    """A point at which an estimating function changes sign.

    Attributes
    ----------
    point : ProfilePoint
        The profile there.
    shape : ndarray
        The combination of the scores that is the estimating function.
    rough_slope : float
        The function's slope in theta, between the two points of the scan that bracket the root.
    """

    point: ProfilePoint
    shape: Floats
    rough_slope: float


class _InnerFit(NamedTuple):
    """The fit of the other coefficients at one theta.

    Attributes
    ----------
    likelihood : PartialLikelihood
        That of the stretched data.
    cox_coef : ndarray
        Minus theta, then the other coefficients, before their last step.
    last_step : ndarray
        The Newton step that remains for the other coefficients.
    inverse_information : ndarray
        That of the other coefficients.
    unsettled : ndarray
        Whether each of them failed to converge.
    """

    likelihood: PartialLikelihood
    cox_coef: Floats
    last_step: Floats
    inverse_information: Floats
    unsettled: Bools


class Profile:
    """The profile of the estimating function. Each solution is a start for the next.

    Parameters
    ----------
    data : StretchedData
        The follow-up and covariates.
    weights : ndarray
        The weight of each slot.
    scale : ndarray
        The spread of each covariate, the treatment included.
    covariance_of : callable
        Gives the design's covariance for an influence matrix.

    Attributes
    ----------
    points : dict
        The points that have been evaluated so far, by theta.
    """

    def __init__(
        self,
        data: StretchedData,
        weights: Floats,
        scale: Floats,
        covariance_of: Callable[[Floats], Floats],
    ) -> None:
        self._data = data
        self._weights = weights
        self._scale = scale[1:]
        self._covariance_of = covariance_of
        self._starts: dict[float, Floats] = {}
        self.points: dict[float, ProfilePoint] = {}

    def _start_near(self, theta: float) -> Floats:
        """Return the other coefficients at the nearest theta that was solved, or else zeros."""
        if not self._starts:
            return np.zeros(len(self._scale))
        nearest = min(self._starts, key=lambda solved_theta: abs(solved_theta - theta))
        return self._starts[nearest]

    def _fit_others(self, theta: float, exact: bool) -> _InnerFit:
        """Solve for the other coefficients. Unless `exact`, one short Newton step may suffice."""
        likelihood = PartialLikelihood(self._data.rows(theta), self._weights)

        def derivatives(coef: Floats) -> tuple[float, Floats, Floats]:
            value, score, information = likelihood.derivatives(np.append(-theta, coef))
            return value, score[1:], information[1:, 1:]

        def stop_at(coef: Floats, unsettled: Bools) -> _InnerFit:
            _, score, information = derivatives(coef)
            inverse = invert(information)
            step = inverse @ score
            if unsettled.any():
                step *= 0.0  # take no step from a failed fit, but let a NaN show
            return _InnerFit(likelihood, np.append(-theta, coef), step, inverse, unsettled)

        def solve_from(start: Floats) -> _InnerFit:
            solution = maximize(derivatives, start, self._scale)
            return stop_at(solution.point, solution.unsettled)

        start = self._start_near(theta)
        if exact and len(start):
            fit = solve_from(start)
        else:
            fit = stop_at(start, unsettled=np.zeros(len(start), dtype=bool))
            if not (np.abs(fit.last_step) * self._scale < _SHORT_STEP).all():
                fit = solve_from(start)
        if not fit.unsettled.any():
            self._starts[theta] = fit.cox_coef[1:] + fit.last_step
        return fit

    def _estimating_function(self, theta: float, shape: Floats) -> float:
        """Return the value of one estimating function, which is quicker than a whole point."""
        if theta in self.points:
            return float(shape @ self.points[theta].scores)
        fit = self._fit_others(theta, exact=False)
        likelihood = fit.likelihood
        if shape[1:].any():
            likelihood = likelihood.weighted_in_time(trends(likelihood, fit.cox_coef) @ shape)
        _, score, information = likelihood.derivatives(fit.cox_coef)
        return float(score[0] - information[0, 1:] @ fit.last_step)

    def __call__(self, theta: float, exact: bool = False) -> ProfilePoint:
        """Evaluate the profile. If `exact`, the other coefficients are iterated to convergence."""
        if theta in self.points and not exact:
            return self.points[theta]
        fit = self._fit_others(theta, exact)
        scores, cross_information, influence = _treatment_scores(fit)
        explained = cross_information[0] @ fit.inverse_information @ cross_information[0]
        information = float(fit.likelihood.information(fit.cox_coef)[0, 0] - explained)
        # With few events a sandwich can be near zero, so the information is a floor for it.
        eigenvalues, eigenvectors = np.linalg.eigh(np.nan_to_num(self._covariance_of(influence)))
        covariance = eigenvectors * np.maximum(eigenvalues, information) @ eigenvectors.T
        self.points[theta] = ProfilePoint(
            theta,
            coef=fit.cox_coef[1:] + fit.last_step,
            scores=scores - cross_information @ fit.last_step,
            information=information,
            covariance=covariance,
            unsettled=fit.unsettled,
        )
        return self.points[theta]

    def scan(self, limit: float, least_information: float = -np.inf) -> list[ProfilePoint]:
        """Return the points of a grid from `-limit` to `limit` at which the arms overlap, in order.

        Beyond `ALWAYS_SCANNED`, each side ends once it has less than `least_information`.
        """
        points = {}
        for sign in (1, -1):
            for distance in np.arange(0.0, limit + SCAN_STEP / 2, SCAN_STEP):
                point = self(sign * distance + 0.0)  # adding zero turns -0.0 into 0.0
                points[point.theta] = point
                if distance >= ALWAYS_SCANNED and point.information < least_information:
                    break
        return [points[theta] for theta in sorted(points) if points[theta].overlaps]

    def roots(self, scan: list[ProfilePoint], shape: Floats) -> list[Root]:
        """Return the changes of sign along a scan, narrowed to points, the best fitting first."""
        roots = []
        for low, high in pairwise(scan):
            if (shape @ low.scores > 0) == (shape @ high.scores > 0):
                continue
            theta = brentq(
                self._estimating_function,
                low.theta,
                high.theta,
                args=(shape,),
                xtol=_ROOT_TOLERANCE,
            )
            slope = shape @ (high.scores - low.scores) / (high.theta - low.theta)
            roots.append(Root(self(theta, exact=True), shape, float(slope)))
        return sorted(roots, key=lambda root: root.point.schwarz_criterion)


def _treatment_scores(fit: _InnerFit) -> tuple[Floats, Floats, Floats]:
    """Return the treatment's three scores, and their derivatives.

    Returns
    -------
    scores : ndarray
        The sums of the treatment's Schoenfeld residuals, weighted by each of the `trends`.
    cross_information : ndarray
        Minus their derivative in the other coefficients: scores by coefficients.
    influence : ndarray
        Their derivative in the weights, as the other coefficients follow: slots by scores.
    """
    likelihood = fit.likelihood
    rows = likelihood.rows
    time_weights = trends(likelihood, fit.cox_coef)
    terms = likelihood.terms(fit.cox_coef)
    of_events = likelihood.schoenfeld(fit.cox_coef)[:, :1] * time_weights

    # While at risk, a row adds its relative risk times the hazard times (mean - its treatment).
    hazard = time_weights * (likelihood.term_weight / terms.denominator)[:, None]
    while_at_risk = rows.denominators.adjoint(
        np.hstack([hazard * terms.mean_covariate[:, :1], hazard]), None
    )
    hazard_times_mean = while_at_risk[:, :N_SCORES]
    total_hazard = while_at_risk[:, N_SCORES:]
    of_rows = (hazard_times_mean - rows.X[:, :1] * total_hazard) * terms.relative_risk[:, None]
    cross_information = -(of_rows * likelihood.risk_weight[:, None]).T @ rows.X[:, 1:]

    influence = group_sums(of_rows, rows.risk_slot, likelihood.n_slots)
    influence[rows.event_slot] += of_events
    regression_on_others = fit.inverse_information @ cross_information.T
    influence -= likelihood.score_influence(fit.cox_coef)[:, 1:] @ regression_on_others
    return likelihood.event_weight @ of_events, cross_information, influence


def profile_block(
    rows: CoxRows,
    weights: Floats,
    theta: float,
    start: Floats,
    inverse_information: Floats,
    time_weights: Floats,
) -> Floats:
    """Return the profile at one theta, for many vectors of weights at once.

    Parameters
    ----------
    rows : CoxRows
        The data, stretched by exp(theta).
    weights : ndarray
        Slots by replicates.
    theta : float
        The log time-scale factor.
    start, inverse_information : ndarray
        The other coefficients at the fit, and the inverse of their information.
    time_weights : ndarray
        Each event's weight in the treatment's score.

    Returns
    -------
    ndarray
        A row for each replicate: the treatment's score, then the other coefficients.
    """
    n_replicates = weights.shape[1]

    def score(likelihood: PartialLikelihood, other_coef: Floats) -> Floats:
        treatment_coef = np.full(other_coef.shape[1], -theta)
        return likelihood.score(np.vstack([treatment_coef, other_coef]))

    def gradient_of(columns: Ints) -> Callable[[Floats], Floats]:
        likelihood = PartialLikelihood(rows, weights[:, columns])
        return lambda other_coef: score(likelihood, other_coef)[1:]

    other_coef = np.empty((0, n_replicates))
    if len(start):
        other_coef = solve_block(gradient_of, n_replicates, start, inverse_information).T
    with np.errstate(all="ignore"):  # a replicate that failed is NaN
        likelihood = PartialLikelihood(rows, weights).weighted_in_time(time_weights)
        treatment_score = score(likelihood, other_coef)[:1]
        return np.vstack([treatment_score, other_coef]).T
