"""The proportional-hazards likelihood of interval-censored times, with its derivatives.

Under the model ``Lambda(t | Z) = Lambda(t) exp(Z' beta)``, with survival S = exp(-Lambda(t | Z)),
Zhou, Zhou and Cai (2017, equations 1 and 2) maximise::

    l(beta, Lambda) = sum over people i of w_i log{S(L_i | Z_i) - S(R_i | Z_i)},

where the event is known to lie in (L_i, R_i], and S is 0 at an infinite R_i. Here each term is
also conditioned on being event-free at entry, and is written as::

    -A_i + log(1 - exp(-D_i))    for a case,
    -A_i                         for anyone else,

where A_i is the person's cumulative hazard from entry to L_i, and D_i is its rise from L_i to R_i.
Written so, a tiny probability is not the difference of two nearly equal ones. A case with an exact
time has the hazard at that time for D_i, and the term -A_i + log(D_i).

Lambda is linear in the increments of a basis (see `basis`), and so are A and D.
"""

from collections.abc import Sequence

import numpy as np

from cc_survival._arrays import Bools, Floats, Ints
from cc_survival.models.sieve.basis import Basis, side_by_side
from cc_survival.models.sieve.visits import Visits

# The most entries in a table of every person's outer product: 16 MB.
_OUTER_PRODUCT_LIMIT = 2_000_000
# Up to so many problems are too few to repay the making of that table.
_FEW_PROBLEMS = 4


class IntervalLikelihood:
    """The weighted log-likelihood, as a function of the coefficients and the increments.

    A *point* is the coefficients followed by the increments. Several *problems*, such as bootstrap
    replicates, are evaluated at once: `points` is problems by parameters, and `weights` is problems
    by people.

    Parameters
    ----------
    X : ndarray
        People by covariates.
    visits : Visits
        Their follow-up.
    bases : sequence of Basis
        The basis of each baseline stratum.

    Attributes
    ----------
    cases : ndarray
        The rows of the people who had the event.
    """

    def __init__(self, X: Floats, visits: Visits, bases: Sequence[Basis]) -> None:
        self.X = X
        self.cases = np.flatnonzero(visits.case)
        self._case_X = X[self.cases]
        case_lower = visits.lower[self.cases]
        case_upper = visits.upper[self.cases]
        self._exact = case_lower == case_upper

        def rise_while_event_free(basis: Basis, rows: Bools) -> Floats:
            if not visits.entry.any():
                return basis.values(visits.lower[rows])
            return basis.rise(visits.entry[rows], visits.lower[rows])

        def rise_over_interval(basis: Basis, rows: Bools) -> Floats:
            rises = basis.rise(case_lower[rows], case_upper[rows])
            exact = self._exact[rows]
            rises[exact] = basis.slope(case_upper[rows][exact])
            return rises

        # Times the increments and the relative risk, these give everyone's A and the cases' D.
        self._survived = side_by_side(bases, visits.stratum, rise_while_event_free)
        self._window = side_by_side(bases, visits.stratum[self.cases], rise_over_interval)

    def _risks_and_hazards(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """Return exp(Z' beta) and A, as problems by people, and D, as problems by cases."""
        n_coef = self.X.shape[1]
        coef = points[:, :n_coef]
        increments = points[:, n_coef:]
        risk = np.exp(np.dot(coef, self.X.T))  # with one covariate, @ would not use BLAS
        D = risk[:, self.cases] * (increments @ self._window.T)
        A = risk * (increments @ self._survived.T)
        return risk, A, D

    def value(self, points: Floats, weights: Floats) -> Floats:
        """Return each problem's weighted log-likelihood."""
        _, A, D = self._risks_and_hazards(points)
        case_weights = weights[:, self.cases]
        case_terms = np.log(np.where(self._exact, D, -np.expm1(-D)))
        case_terms = _weighted(case_terms, case_weights)
        return case_terms.sum(axis=1) - np.einsum("bn,bn->b", weights, A)

    def expected(self, point: Floats) -> Floats:
        """Return A: each person's cumulative hazard over the time that they were event-free."""
        _, A, _ = self._risks_and_hazards(point[None])
        return A[0]

    def impossible(self, point: Floats) -> Ints:
        """Return the cases to which a point gives no chance."""
        _, _, D = self._risks_and_hazards(point[None])
        return self.cases[D[0] <= 0]

    def _case_derivatives(self, D: Floats) -> tuple[Floats, Floats]:
        """Return the first derivative of each case's term in D, and minus the second.

        The first is g = 1 / (exp(D) - 1), or 1 / D for an exact time. Minus the second is then
        g (g + 1), or g^2 for an exact time.
        """
        slope = 1 / np.where(self._exact, D, np.expm1(D))
        one_if_interval = np.where(self._exact, 0.0, 1.0)
        return slope, slope * (slope + one_if_interval)

    def derivatives(self, points: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Return each problem's gradient, and minus its Hessian."""
        X = self.X
        case_X = self._case_X
        risk, A, D = self._risks_and_hazards(points)
        case_risk = risk[:, self.cases]
        case_weights = weights[:, self.cases]
        slope, curvature = self._case_derivatives(D)
        slope = _weighted(slope, case_weights)
        curvature = _weighted(curvature, case_weights)
        # Minus the derivative in D of D * slope, which is a case's score for Z' beta.
        mixed = D * curvature - slope
        weighted_risk = np.multiply(risk, weights, out=risk)
        weighted_A = np.multiply(A, weights, out=A)

        coef_gradient = (slope * D) @ case_X - weighted_A @ X
        increment_gradient = (slope * case_risk) @ self._window - weighted_risk @ self._survived

        n_problems, n_parameters = points.shape
        coef = slice(None, X.shape[1])
        increments = slice(X.shape[1], None)
        information = np.empty((n_problems, n_parameters, n_parameters))
        information[:, coef, coef] = _cross_products(weighted_A, X, X)
        information[:, coef, coef] += _cross_products(mixed * D, case_X, case_X)
        between = _cross_products(weighted_risk, X, self._survived)
        between += _cross_products(mixed * case_risk, case_X, self._window)
        information[:, coef, increments] = between
        information[:, increments, coef] = between.swapaxes(1, 2)
        information[:, increments, increments] = _cross_products(
            curvature * case_risk**2, self._window, self._window
        )
        return np.hstack([coef_gradient, increment_gradient]), information

    def scores(self, point: Floats) -> Floats:
        """Return each person's unweighted gradient at one point: people by parameters."""
        risk, A, D = (one_problem[0] for one_problem in self._risks_and_hazards(point[None]))
        with np.errstate(over="ignore"):  # a huge D has a slope of zero
            slope, _ = self._case_derivatives(D)
        scores = -np.hstack([self.X * A[:, None], self._survived * risk[:, None]])
        D_gradient = np.hstack([self._case_X * D[:, None], self._window * risk[self.cases, None]])
        scores[self.cases] += slope[:, None] * D_gradient
        return scores

    def start(self, weights: Floats) -> Floats:
        """Return a starting point: no effects, and increments that expect about the cases seen.

        The increments are equal, except for a zero where a function rises in no case's interval.
        """
        n_cases = weights[self.cases].sum()
        exposure = weights @ self._survived.sum(axis=1) + n_cases
        increments = np.where(self._window.any(axis=0), n_cases / exposure, 0.0)
        return np.append(np.zeros(self.X.shape[1]), increments)


def _weighted(values: Floats, weights: Floats) -> Floats:
    """Return the values times the weights. A weight of zero gives zero, even with infinity."""
    return np.where(weights > 0, weights * values, 0.0)


def _cross_products(weights: Floats, left: Floats, right: Floats) -> Floats:
    """Return ``left.T @ diag(w) @ right`` for each row w of `weights`."""
    if len(weights) <= _FEW_PROBLEMS or left.size * right.shape[1] > _OUTER_PRODUCT_LIMIT:
        return np.array([left.T @ (right * w[:, None]) for w in weights])
    outer_products = (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)
    return (weights @ outer_products).reshape(len(weights), left.shape[1], right.shape[1])
