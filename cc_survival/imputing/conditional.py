"""The distribution of one column given all else, as the model of the outcome implies it.

By Bayes's rule, the chance that row i has candidate k is the chance given its other variables,
times the likelihood of its own outcome at that candidate (Bartlett et al. 2015):

    P_ik  proportional to  exp(a_k + sum over j of u_kj z_ij' B_j)  L_ik(b).

The first factor is a free distribution, exp(a_k), with some *tilts*. Each tilts it along a
statistic u_j of the candidates, by an amount that depends on the row's features z_ij. For a
category that is multinomial logistic regression. For a normal or log-normal number, one tilt along
its normal score is linear regression on that scale. In the second factor, b holds the coefficients
of the outcome model's terms that use the column.

All of a, B and b are estimated from the rows that have a value, by Fisher scoring. This likelihood
is conditional on the outcome and the design, so it needs no sampling weights.

Arrays over candidates and rows have the candidates first, since sums over them are then fast.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from cc_survival._arrays import Floats, Ints

# Given b, this returns log L, and its derivative with respect to each element of b.
Likelihood: TypeAlias = Callable[[Floats], tuple[Floats, list[Floats]]]

# A normal prior keeps b finite. This is its SD for a standardised term.
_PRIOR_SD_OF_COEFFICIENT = 1.0
# A prior that is wider than this expresses no belief, and is not drawn from.
_FLAT_PRIOR_SD = 10.0
# Adding a constant to every a_k changes nothing, so their information needs this to be inverted.
_INTERCEPT_RIDGE = 1e-6
# Scoring stops after a step whose squared length, in standard errors, is below this.
_SHORT_STEP = 1.0
# These bound the work on a problem that does not converge.
_MAX_STEPS = 40
_MAX_HALVINGS = 20
# No step changes an a_k by more, since the information of a rare candidate is nearly zero.
_LONGEST_FINAL_STEP = 1.0
# About the variance of a normal score within one bin. A smaller one has no shape to correct.
_LEAST_VARIANCE = 0.005


class Tilt(NamedTuple):
    """A `statistic` of each candidate, the `features` of each row, and their slopes' prior SD."""

    statistic: Floats
    features: Floats
    prior_sd: float


class Parameters(NamedTuple):
    """The `intercepts` a, the `slopes` B of each tilt in turn, and the coefficients b."""

    intercepts: Floats
    slopes: Floats
    coef: Floats

    def moved(self, step: Floats) -> "Parameters":
        """Return the parameters after a step, which lists a, B and b in turn."""
        ends = np.cumsum([self.intercepts.size, self.slopes.size])
        of_intercepts, of_slopes, of_coef = np.split(step, ends)
        return Parameters(
            self.intercepts + of_intercepts,
            self.slopes + of_slopes,
            self.coef + of_coef,
        )


class _Point(NamedTuple):
    """The model at some parameters: P, its logarithm, and the derivatives of log L."""

    parameters: Parameters
    chances: Floats
    log_chances: Floats
    derivatives: list[Floats]


@dataclass(frozen=True)
class ConditionalModel:
    """The chances of each candidate, for some rows.

    Attributes
    ----------
    tilts : list of Tilt
        For a number, the first is along its normal score.
    likelihood : callable, optional
        Of the rows' outcomes. Its terms should be standardised.
    """

    tilts: list[Tilt]
    likelihood: Likelihood | None = None

    @property
    def _shape(self) -> tuple[int, int]:
        """The numbers of candidates and of rows."""
        return len(self.tilts[0].statistic), len(self.tilts[0].features)

    @property
    def _n_slopes(self) -> list[int]:
        return [tilt.features.shape[1] for tilt in self.tilts]

    def start(self, candidate: Ints, coef: Floats) -> Parameters:
        """Return the parameters at which no feature matters."""
        return Parameters(np.log(np.bincount(candidate)), np.zeros(sum(self._n_slopes)), coef)

    def perturbed(self, prior: Parameters, rng: np.random.Generator) -> Parameters:
        """Return a draw from the prior, to be its centre in a bootstrap.

        Reweighting the rows cannot move a parameter that they say nothing about, but this does.
        """
        sd = self._prior_precision(prior) ** -0.5
        return prior.moved(rng.normal(0, np.where(sd < _FLAT_PRIOR_SD, sd, 0.0)))

    def chances(self, parameters: Parameters) -> Floats:
        """Return P: candidates by rows."""
        return self._at(parameters).chances

    def draw(self, parameters: Parameters, rng: np.random.Generator) -> Ints:
        """Draw a candidate for each row."""
        cumulative = self.chances(parameters)[:-1].cumsum(axis=0)
        return (cumulative < rng.random(cumulative.shape[1])).sum(axis=0)

    def fit(
        self,
        candidate: Ints,
        weights: Floats,
        start: Parameters,
        prior: Parameters,
        lost_freedom: Floats | None = None,
    ) -> Parameters:
        """Maximise the weighted likelihood of the rows' candidates.

        Parameters
        ----------
        candidate, weights : ndarray of shape (n_rows,)
        start, prior : Parameters
            The first point, and the centre of the normal prior.
        lost_freedom : ndarray of shape (n_rows,), optional
            For a number, each row's part in the degrees of freedom that fitting uses up.
        """
        precision = self._prior_precision(start)
        center = np.concatenate(prior)
        observed = np.zeros(self._shape)
        observed[candidate, np.arange(len(candidate))] = weights

        def from_center(parameters: Parameters) -> Floats:
            return np.concatenate(parameters) - center

        def objective(point: _Point, counts: Floats) -> float:
            penalty = precision @ from_center(point.parameters) ** 2 / 2
            return float(np.vdot(counts, point.log_chances) - penalty)

        point = self._at(start)
        for _ in range(_MAX_STEPS):
            counts = observed
            if lost_freedom is not None:
                counts = observed + self._widening_counts(point, lost_freedom)
            score, information = self._score_and_information(point, counts)
            score -= precision * from_center(point.parameters)
            step = np.linalg.solve(information + np.diag(precision), score)
            is_short = np.abs(step[: len(counts)]).max() < _LONGEST_FINAL_STEP
            if is_short and score @ step < _SHORT_STEP:
                return point.parameters.moved(step)

            to_beat = objective(point, counts)
            for _ in range(_MAX_HALVINGS):
                trial = self._at(point.parameters.moved(step))
                if objective(trial, counts) >= to_beat:
                    break
                step = step / 2
            else:
                break
            point = trial
            if score @ step < _SHORT_STEP / 10:
                break
        return point.parameters

    def scores(self, parameters: Parameters, candidate: Ints) -> Floats:
        """Return the derivatives of each row's log-likelihood: rows by parameters."""
        point = self._at(parameters)
        residuals = -point.chances
        residuals[candidate, np.arange(len(candidate))] += 1
        parts = [
            _sum_over_candidates(residuals, values)[:, None] * features
            for values, features in self._directions(point)
        ]
        return np.hstack([residuals.T, *parts])

    def _at(self, parameters: Parameters) -> _Point:
        slopes = np.split(parameters.slopes, np.cumsum(self._n_slopes)[:-1])
        amounts = [tilt.features @ each for tilt, each in zip(self.tilts, slopes, strict=True)]
        log_chances = np.column_stack([tilt.statistic for tilt in self.tilts]) @ np.array(amounts)
        log_chances += parameters.intercepts[:, None]
        derivatives: list[Floats] = []
        if self.likelihood is not None:
            log_likelihood, derivatives = self.likelihood(parameters.coef)
            log_chances += log_likelihood
        log_chances -= log_chances.max(axis=0)
        chances = np.exp(log_chances)
        totals = chances.sum(axis=0)
        chances /= totals
        log_chances -= np.log(totals)
        return _Point(parameters, chances, log_chances, derivatives)

    def _prior_precision(self, like: Parameters) -> Floats:
        of_slopes = [tilt.prior_sd**-2 for tilt in self.tilts]
        precisions = [_INTERCEPT_RIDGE, *of_slopes, _PRIOR_SD_OF_COEFFICIENT**-2]
        return np.repeat(precisions, [len(like.intercepts), *self._n_slopes, len(like.coef)])

    def _directions(self, point: _Point) -> list[tuple[Floats, Floats]]:
        """Return the derivatives of the unnormalised log P by B and b, each as two factors.

        The first factor has a value for each candidate, and perhaps for each row. The second is
        rows by parameters.
        """
        ones = np.ones((self._shape[1], 1))
        of_slopes = [(tilt.statistic, tilt.features) for tilt in self.tilts]
        return of_slopes + [(derivative, ones) for derivative in point.derivatives]

    def _score_and_information(self, point: _Point, counts: Floats) -> tuple[Floats, Floats]:
        """Return the score, and the covariance under P of the derivatives of log P."""
        expected = point.chances * counts.sum(axis=0)
        residuals = counts - expected
        directions = self._directions(point)
        sizes = [len(counts)] + [features.shape[1] for _, features in directions]
        intercepts, *blocks = map(slice, np.cumsum(sizes) - sizes, np.cumsum(sizes))

        score = np.empty(sum(sizes))
        upper = np.zeros((len(score), len(score)))
        score[intercepts] = residuals.sum(axis=1)
        upper[intercepts, intercepts] = np.diag(expected.sum(axis=1)) - expected @ point.chances.T
        for j, (values, features) in enumerate(directions):
            score[blocks[j]] = _sum_over_candidates(residuals, values) @ features
            deviations = values.reshape(len(counts), -1) - _sum_over_candidates(
                point.chances, values
            )
            deviations *= expected
            upper[intercepts, blocks[j]] = deviations @ features
            for block, (other_values, other_features) in zip(
                blocks[j:], directions[j:], strict=True
            ):
                covariance = _sum_over_candidates(deviations, other_values)
                upper[blocks[j], block] = features.T @ (other_features * covariance[:, None])
        return score, np.triu(upper) + np.triu(upper, 1).T

    def _widening_counts(self, point: _Point, lost_freedom: Floats) -> Floats:
        """Return the made-up counts that undo the narrowing of a number's fitted distribution.

        Row i adds h_i P_ik (u_k - c)^2 / (2 variance) to candidate k, for its `lost_freedom` h_i.
        The centre c is such that the row's mean does not move. For a normal number it is that mean,
        and the residual variance then has the divisor n - sum(h), and not n.
        """
        scores = self.tilts[0].statistic
        deviations = scores[:, None] - scores @ point.chances
        squares = point.chances * deviations**2
        variance = np.maximum(squares.sum(axis=0), _LEAST_VARIANCE)
        deviations -= _sum_over_candidates(squares, deviations) / (2 * variance)
        return point.chances * deviations**2 * (lost_freedom / (2 * variance))


def _sum_over_candidates(weights: Floats, values: Floats) -> Floats:
    """Return each row's weighted sum of `values`, which may be the same for all the rows."""
    if values.ndim == 1:
        return values @ weights
    return np.einsum("ki,ki->i", weights, values)
