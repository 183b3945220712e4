"""Add each of a block of markers to one solved Cox model, sharing its rows and risk sets.

The notation is that of `partial_likelihood`. For a marker m, the linear predictor is
eta = X beta + m gamma. The information in eta, a matrix W of rows by rows, is never formed. Its
product with a vector z is

    (W z)_k = w_k r_k sum_j A[j, k] (z_k - mean_j(z)) u_j / S0_j,

where mean_j(z) is the risk-weighted mean of z over risk set j. The information in (beta, gamma) is
I = [X m]' W [X m], and is not formed either. The work has three steps.

1. Each marker is made orthogonal to X, and given unit information, under the null model's W. At the
   null model all markers then have the same I.
2. Each fit starts from the null model and that I, and uses only gradients.
3. The influence on gamma needs only the last column c of I^-1, which conjugate gradients find. With
   z = [X m] c, it is z_j - mean_j(z) for the weight of event j, and -(W z)_k / w_k for that of
   row k.

The weights must not vary with time. Arrays have a column for each marker.

A *slot* is a position in the vector of weights (see `models.protocols`).
"""

from collections.abc import Callable

import numpy as np

from cc_survival._arrays import Bools, Floats, Ints, group_sums, ratio
from cc_survival.models.cox.model import CoxModel
from cc_survival.models.cox.partial_likelihood import WIDEST_LOG_RISK_RANGE
from cc_survival.models.solvers.newton import invert, solve_block

# Both iterations stop at this squared error, in standard errors.
_TOLERANCE = 1e-14
# A marker that needs more steps of conjugate gradients is left to a separate fit.
_MAX_STEPS = 25
# If its variance has grown by this factor since the null model, a marker is probably separated.
_MOST_VARIANCE_GROWTH = 200.0
# A marker is collinear if its information is below this share of its weighted sum of squares.
_COLLINEAR_SHARE = 1e-10


def _column_dots(first: Floats, second: Floats) -> Floats:
    """Return the inner product of each pair of matching columns."""
    return np.einsum("ib,ib->b", first, second)


class _RiskSums:
    """The risk-set sums at one linear predictor for each marker, or at one for all.

    The constructor overwrites `predictor`.

    Attributes
    ----------
    weighted_risk, expected : ndarray
        w r and w r H, for each row.
    denominator, hazard_jump : ndarray
        S0 and u / S0, for each event.
    """

    def __init__(self, null: CoxModel, predictor: Floats) -> None:
        likelihood = null.likelihood
        self._denominators = null.rows.denominators
        self.weighted_risk = np.exp(predictor, out=predictor)
        self.weighted_risk *= likelihood.risk_weight[:, None]
        self.denominator = self._denominators.forward(self.weighted_risk, None)
        if likelihood.empty is not None:
            self.denominator[likelihood.empty] = 1.0
        self.hazard_jump = likelihood.term_weight[:, None] / self.denominator
        self.expected = self._denominators.adjoint(self.hazard_jump, None)
        self.expected *= self.weighted_risk

    def information_times(self, z: Floats) -> tuple[Floats, Floats]:
        """Return W z for each row, and the mean of z over each event's risk set."""
        mean = self._denominators.forward(self.weighted_risk * z, None)
        mean /= self.denominator
        from_means = self._denominators.adjoint(mean * self.hazard_jump, None)
        from_means *= self.weighted_risk
        product = np.subtract(self.expected * z, from_means, out=from_means)
        return product, mean


class MarkerBlock:
    """A block of markers, each to be added by itself to the null model.

    Parameters
    ----------
    null : CoxModel
        The model without any marker.
    markers : ndarray of shape (n_rows, n_markers)
        Their values in each row of the null model's likelihood.

    Attributes
    ----------
    collinear : ndarray of shape (n_markers,)
        Which markers add nothing to the covariates and baseline strata.
    coef : ndarray of shape (n_markers,)
        Each marker's coefficient. It is NaN where this method is not safe, and the marker needs a
        separate fit. `solve` sets this and the next two.
    influence : ndarray of shape (n_slots, n_markers)
        The derivative of each coefficient with respect to each weight.
    model_variance : ndarray of shape (n_markers,)
        Each coefficient's variance from the inverse information.
    """

    def __init__(self, null: CoxModel, markers: Floats) -> None:
        self._null = null
        self._X = null.rows.X
        at_null = _RiskSums(null, (self._X @ null.coef)[:, None])
        w_markers, _ = at_null.information_times(markers)
        inverse_information = null.bread
        if null.rows.exact_sets:  # W is then Efron's, which still shows what is collinear
            inverse_information = invert(self._X.T @ at_null.information_times(self._X)[0])
        slopes = inverse_information @ (self._X.T @ w_markers)
        self._markers = markers - self._X @ slopes

        information = _column_dots(self._markers, w_markers)
        sum_of_squares = at_null.expected[:, 0] @ markers**2
        is_informative = information > _COLLINEAR_SHARE * sum_of_squares
        self.collinear = ~is_informative
        # Each coefficient's standard error at the null model, or zero for a collinear marker.
        self._null_error = np.sqrt(ratio(is_informative.astype(float), information))
        self._markers *= self._null_error

        self._null_inverse = np.eye(len(null.coef) + 1)
        self._null_inverse[:-1, :-1] = null.bread

    @property
    def can_solve(self) -> bool:
        """Whether `solve` applies: the null model converged, with fixed sums as denominators."""
        rows = self._null.rows
        return self._null.solution.converged and not rows.exact_sets and rows.case_sampling is None

    def _design_times(self, markers: Floats, parameters: Floats) -> Floats:
        """Return [X m] times each column of `parameters`, whose last row is the marker's."""
        product = markers * parameters[-1]
        product += self._X @ parameters[:-1]
        return product

    def _design_transposed_times(self, markers: Floats, by_row: Floats) -> Floats:
        """Return [X m]' times each column of `by_row`."""
        return np.vstack([self._X.T @ by_row, _column_dots(markers, by_row)])

    def _score_of(self, columns: Ints) -> Callable[[Floats], Floats]:
        """Return the score function of these markers' models, as `solve_block` takes it."""
        null = self._null
        markers = self._markers.take(columns, axis=1)
        event_weight = null.likelihood.event_weight
        observed_covariates = event_weight @ null.likelihood.event_X
        observed_markers = event_weight @ markers[null.rows.denominators.risk_sets.event_rows]
        observed = np.vstack(
            [np.tile(observed_covariates[:, None], len(columns)), observed_markers]
        )

        def score(parameters: Floats) -> Floats:
            if parameters[-1].any():
                predictor = self._design_times(markers, parameters)
            else:
                # The first call is at the null model, whose one column serves every marker.
                predictor = self._X @ parameters[:-1]
            expected = np.broadcast_to(_RiskSums(null, predictor).expected, markers.shape)
            return observed - self._design_transposed_times(markers, expected)

        return score

    def solve(self) -> None:
        """Fit each marker's model, and set `coef`, `influence` and `model_variance`."""
        n_markers = self._markers.shape[1]
        start = np.append(self._null.coef, 0.0)
        parameters = solve_block(self._score_of, n_markers, start, self._null_inverse, _TOLERANCE).T
        predictor = self._design_times(self._markers, np.nan_to_num(parameters))
        is_safe = ~self.collinear & (np.ptp(predictor, axis=0) < WIDEST_LOG_RISK_RANGE)

        # Unsafe markers are carried along with a predictor of zero, which cannot overflow.
        at_fit = _RiskSums(self._null, predictor * is_safe)
        inverse_column, converged = self._last_column_of_inverse(at_fit, is_safe)
        self.influence = self._influence(at_fit, inverse_column)
        variance_growth = inverse_column[-1]  # it was 1 at the null model
        is_safe &= converged & (variance_growth < _MOST_VARIANCE_GROWTH)
        self.model_variance = variance_growth * self._null_error**2
        self.coef = np.where(is_safe, parameters[-1] * self._null_error, np.nan)

    def _influence(self, at_fit: _RiskSums, inverse_column: Floats) -> Floats:
        """Return each slot's influence on each marker's coefficient, in the marker's units."""
        rows = self._null.rows
        likelihood = self._null.likelihood
        z = self._design_times(self._markers, inverse_column * self._null_error)
        w_z, mean_z = at_fit.information_times(z)
        per_risk_weight = ratio(w_z, likelihood.risk_weight[:, None])
        influence = -group_sums(per_risk_weight, rows.risk_slot, likelihood.n_slots)
        event_rows = rows.denominators.risk_sets.event_rows
        schoenfeld = z[event_rows] - rows.denominators.term_weights(mean_z)
        influence[rows.event_slot] += schoenfeld * (likelihood.event_weight > 0)[:, None]
        return influence

    def _last_column_of_inverse(self, at_fit: _RiskSums, wanted: Bools) -> tuple[Floats, Bools]:
        """Return the last column of I^-1 for each `wanted` marker, and whether it converged.

        The method is conjugate gradients, preconditioned by the null model's inverse information.
        """
        markers = self._markers
        residual = np.zeros((len(self._null_inverse), len(wanted)))
        residual[-1] = wanted
        solution = np.zeros_like(residual)
        direction = residual.copy()
        squared_error = wanted.astype(float)
        for _ in range(_MAX_STEPS):
            # Nested, so that the arrays with a row for each person are freed at once.
            information_direction = self._design_transposed_times(
                markers, at_fit.information_times(self._design_times(markers, direction))[0]
            )
            step_length = ratio(squared_error, _column_dots(direction, information_direction))
            solution += step_length * direction
            residual -= step_length * information_direction
            preconditioned = self._null_inverse @ residual
            previous_error = squared_error
            squared_error = _column_dots(residual, preconditioned)
            if not (squared_error > _TOLERANCE).any():
                break
            direction = preconditioned + ratio(squared_error, previous_error) * direction
        return solution, squared_error <= _TOLERANCE
