"""The weighted Cox pseudo-likelihood and its derivatives."""

from copy import copy
from dataclasses import dataclass

import numpy as np

from cc_survival._arrays import Floats, as_rows, group_sums, weighted_gram
from cc_survival.models.risk_sets.layout import CoxRows


@dataclass
class _Terms:
    """What the derivatives share at one value of the coefficients."""

    coef: Floats
    relative_risk: Floats
    denominator: Floats
    mean_covariate: Floats
    log_likelihood: float
    information: Floats | None = None
    schoenfeld: Floats | None = None


class PartialLikelihood:
    """The pseudo-likelihood under one vector of weights, or a block with one in each column."""

    def __init__(self, rows: CoxRows, weights: Floats, offset: Floats | None = None) -> None:
        self.rows, self.offset, self.n_slots = rows, offset, len(weights)
        self.factors = rows.factors(weights)
        self.risk_weight = weights.take(rows.risk_slot, axis=0)
        self.event_weight = weights.take(rows.event_slot, axis=0)
        self.empty = None
        if not self.risk_weight.all():
            # Decided by counting, since a sum of weights can be left slightly above zero.
            present = (self.risk_weight > 0).astype(float)
            ones = None if self.factors is None else np.ones_like(self.factors)
            self.empty = rows.denominators.forward(present, ones) < 1e-9
            self.event_weight = self.event_weight * ~self.empty
        self.term_weight = rows.denominators.term_weights(self.event_weight)
        self._observed = self.event_X.T @ self.event_weight
        self._last: _Terms | None = None

    @property
    def event_X(self) -> Floats:
        """The covariates of each event."""
        return self.rows.X.take(self.rows.denominators.risk_sets.event_rows, axis=0)

    def forget_terms(self) -> None:
        """Free the memory of the last evaluation."""
        self._last = None

    def weighted_in_time(self, factor: Floats) -> "PartialLikelihood":
        """Return the likelihood with each event's term multiplied by a `factor`, equal in a tie."""
        other, factor = copy(self), as_rows(factor, self.event_weight)
        other.event_weight, other.term_weight = (
            self.event_weight * factor,
            self.term_weight * factor,
        )
        other._observed, other._last = self.event_X.T @ other.event_weight, None
        return other

    def _denominator(self, weighted_risk: Floats) -> Floats:
        denominator = self.rows.denominators.forward(weighted_risk, self.factors)
        return denominator if self.empty is None else np.where(self.empty, 1.0, denominator)

    def _linear_predictor(self, coef: Floats) -> Floats:
        linear = self.rows.X @ coef
        return linear if self.offset is None else linear + as_rows(self.offset, linear)

    def _exposure(self, term_weight: Floats, denominator: Floats) -> Floats:
        """Return the baseline hazard that each row lives through."""
        return self.rows.denominators.adjoint(term_weight / denominator, self.factors)

    def score(self, coef: Floats) -> Floats:
        """Return the gradient alone, which is cheap enough to take for a whole block."""
        linear = self._linear_predictor(coef)
        risk = np.exp(linear, out=linear) * self.risk_weight
        risk *= self._exposure(self.term_weight, self._denominator(risk))
        return self._observed - self.rows.X.T @ risk

    def terms(self, coef: Floats) -> _Terms:
        """Evaluate the risk-set sums, remembering them for the next call."""
        if self._last is None or self._last.coef.tobytes() != coef.tobytes():
            linear = self._linear_predictor(coef)
            linear -= linear.max()  # the likelihood is unchanged, and exp cannot overflow
            relative_risk = np.exp(linear)
            risk = relative_risk * self.risk_weight
            denominator = self._denominator(risk)
            mean = self.rows.denominators.forward(self.rows.X * risk[:, None], self.factors)
            value = self.event_weight @ linear[self.rows.denominators.risk_sets.event_rows]
            value -= self.term_weight @ np.log(denominator)
            mean /= denominator[:, None]
            self._last = _Terms(coef.copy(), relative_risk, denominator, mean, float(value))
        return self._last

    def balanced_risks(self, coef: Floats) -> tuple[Floats, Floats]:
        """Return the rows' weighted risks and the denominators, scaled so that squares are safe."""
        terms, intervals = self.terms(coef), self.rows.denominators.risk_sets.intervals
        largest = terms.denominator.max()
        middle = np.sqrt(terms.denominator.min()) * np.sqrt(largest)
        risk = terms.relative_risk * self.risk_weight
        risk = np.where(intervals.start < intervals.stop, risk, np.minimum(risk, largest))
        return risk / middle, terms.denominator / middle

    def derivatives(self, coef: Floats) -> tuple[float, Floats, Floats]:
        """Return the log-likelihood, its gradient and the information."""
        terms = self.terms(coef)
        score = self._observed - self.term_weight @ terms.mean_covariate
        return terms.log_likelihood, score, self.information(coef)

    def information(self, coef: Floats, time_scale: Floats | None = None) -> Floats:
        """Return minus the Hessian, with each event's part multiplied by `time_scale`."""
        terms = self.terms(coef)
        if time_scale is not None:
            return self._information(terms, self.term_weight * time_scale)
        if terms.information is None:
            terms.information = self._information(terms, self.term_weight)
        return terms.information

    def _information(self, terms: _Terms, term_weight: Floats) -> Floats:
        expected = self._exposure(term_weight, terms.denominator)
        expected *= terms.relative_risk * self.risk_weight
        return weighted_gram(self.rows.X, expected) - weighted_gram(
            terms.mean_covariate, term_weight
        )

    def schoenfeld(self, coef: Floats) -> Floats:
        """Return each event's covariates less their risk-set mean, averaged over its tie."""
        terms = self.terms(coef)
        if terms.schoenfeld is None:
            residuals = self.event_X - self.rows.denominators.term_weights(terms.mean_covariate)
            terms.schoenfeld = residuals if self.empty is None else residuals * ~self.empty[:, None]
        return terms.schoenfeld

    def expected_events(self, coef: Floats) -> Floats:
        """Return each row's cumulative hazard over its time at risk."""
        terms = self.terms(coef)
        return terms.relative_risk * self._exposure(self.term_weight, terms.denominator)

    def risk_residuals(self, coef: Floats, time_scale: Floats | float = 1.0) -> Floats:
        """Return the derivative of the score with respect to each row's risk weight."""
        terms = self.terms(coef)
        hazard = self.term_weight * time_scale / terms.denominator
        adjoint = self.rows.denominators.adjoint
        residuals = adjoint(terms.mean_covariate * hazard[:, None], self.factors)
        residuals -= self.rows.X * adjoint(hazard, self.factors)[:, None]
        residuals *= terms.relative_risk[:, None]
        return residuals

    def score_influence(self, coef: Floats, time_scale: Floats | None = None) -> Floats:
        """Return the derivative of the score with respect to each slot's weight."""
        from_events = self.schoenfeld(coef)
        if time_scale is not None:
            from_events = from_events * time_scale[:, None]
        from_risk = self.risk_residuals(coef, 1.0 if time_scale is None else time_scale)
        rows, event_rows = self.rows, self.rows.denominators.risk_sets.event_rows
        if np.array_equal(rows.risk_slot[event_rows], rows.event_slot):
            from_risk[event_rows] += from_events  # in time order, which is kinder to the cache
            return group_sums(from_risk, rows.risk_slot, self.n_slots)
        influence = group_sums(from_risk, rows.risk_slot, self.n_slots)
        influence[rows.event_slot] += from_events  # a person has at most one event
        return influence
