"""The score test of a marker, with a null distribution that holds in the tail.

The score is the marker times the null model's weighted martingale residuals. A marker is split into
what the covariates, strata and entry times predict of it, and the rest. The first part has few
dimensions, and a design-based normal error. The rest meets residuals drawn from people of a similar
spread, so the marker's own spread may vary with whatever they depend on.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cc_survival._arrays import Bools, Floats, Ints, group_sums, ratio
from cc_survival.models.cox.partial_likelihood import PartialLikelihood
from cc_survival.models.saddlepoint import ResidualSum
from cc_survival.scanning.null import NullModel

_PEOPLE_PER_GROUP, _MOST_GROUPS = 60, 24
_PEOPLE_PER_TERM, _MOST_STRATUM_TERMS = 25, 40


def _within(values: Floats, stratum: Ints) -> Floats:
    size = np.bincount(stratum)[:, None]
    return values - ratio(group_sums(values, stratum, len(size)), size)[stratum]


def _orthonormalizer(values: Floats) -> Floats:
    """Return the matrix that turns columns into an orthonormal basis of their span."""
    sizes, vectors = np.linalg.eigh(values.T @ values)
    kept = sizes > 1e-9 * max(sizes.max(initial=0.0), 1.0)
    return vectors[:, kept] / np.sqrt(sizes[kept])


@dataclass(frozen=True)
class Background:
    """What is known of each person apart from the markers and the outcome.

    Attributes
    ----------
    terms, stratum : ndarray
    covariance : ndarray
        Of the terms' scores, adjusted for the covariates, for each unit of squared residual.
    group : ndarray
        People whose residuals have a similar spread.
    """

    terms: Floats
    stratum: Ints
    covariance: Floats
    group: Ints

    @classmethod
    def of(cls, null: NullModel) -> Self:
        """Describe the people of a null model."""
        rows, residuals = null.model.rows, null.residuals()
        first = np.unique(null.person, return_index=True)[1]
        stratum, n = rows.denominators.risk_sets.comparison_group[first], len(first)
        terms = _within(np.column_stack([rows.X[first], *_design_terms(null)]), stratum)
        terms = ratio(
            terms, terms.std(axis=0) * (terms.std(axis=0) > 1e-12 * np.abs(terms).max(initial=0))
        )
        basis, size = terms @ _orthonormalizer(terms), np.abs(residuals)[:, None]
        spread = (size - _within(size, stratum) + basis @ (basis.T @ size))[:, 0]
        n_groups = int(np.clip(n // _PEOPLE_PER_GROUP, 1, _MOST_GROUPS))
        edges = np.quantile(spread, np.arange(1, n_groups) / n_groups) + 1e-9 * size.mean()
        covariance = _score_covariance(null, terms) / (residuals @ residuals)
        return cls(terms, stratum, covariance, edges.searchsorted(spread))

    def take(self, people: Bools) -> Self:
        """Return the background of some of the people."""
        own = {name: getattr(self, name)[people] for name in ("terms", "stratum", "group")}
        return replace(self, **own)


def _design_terms(null: NullModel) -> list[Floats]:
    """Return a curve in the entry time, and the sampling strata."""
    follow_up, terms = null.follow_up, []
    if (entry := follow_up.rows.entry) is not None:
        start = np.full(len(null.sample), np.inf)
        np.minimum.at(start, follow_up.person, entry)
        terms += [np.maximum(start - knot, 0.0) for knot in np.quantile(start, [0, 0.33, 0.67])]
    stratum = null.sample.outcome_free_stratum
    size = np.bincount(stratum)
    largest = np.argsort(-size, kind="stable")[1 : _MOST_STRATUM_TERMS + 1]
    return terms + [1.0 * (stratum == code) for code in largest if size[code] >= _PEOPLE_PER_TERM]


def _score_covariance(null: NullModel, terms: Floats) -> Floats:
    model, p = null.model, len(null.model.coef)
    if not terms.shape[1]:
        return np.zeros((0, 0))
    wider = replace(model.rows, X=np.hstack([model.rows.X, terms[null.person]]))
    likelihood, at = PartialLikelihood(wider, model.weights), np.append(model.coef, 0 * terms[0])
    scores, between = likelihood.score_influence(at), likelihood.information(at)[:p, p:]
    return null.noise.covariance(scores[:, p:] - scores[:, :p] @ (model.bread @ between))


class ScoreTest:
    """Tests markers against one null model."""

    def __init__(self, null: NullModel, background: Background) -> None:
        self._residuals, self._stratum = null.residuals(), background.stratum
        terms = _within(background.terms, self._stratum)
        change = _orthonormalizer(terms)
        self._basis = terms @ change
        self._covariance = (
            change.T @ background.covariance @ change * (self._residuals @ self._residuals)
        )
        leverage = 1 / np.bincount(self._stratum)[self._stratum] + (self._basis**2).sum(axis=1)
        self._inflation = 1 / np.sqrt(np.maximum(1 - leverage, 0.05))
        self._freedom = max((1 - leverage).sum(), 1.0)
        explained = self._basis.T @ self._residuals
        self._explained = explained @ explained
        self._sum = ResidualSum(self._residuals - self._basis @ explained, background.group)

    def __call__(self, markers: Floats) -> tuple[Floats, Floats]:
        """Return each marker's log p-value, and its part in a normal draw of the statistics."""
        rest = _within(markers, self._stratum)
        slopes = self._basis.T @ rest
        rest -= self._basis @ slopes
        noise = np.einsum("nb,nb->b", rest, rest) / self._freedom
        # The slopes are partly noise, which meets the residuals as they are.
        predicted = np.einsum("kb,kb->b", slopes, self._covariance @ slopes)
        normal = np.maximum(predicted - noise * np.trace(self._covariance), 0.0)
        rest *= self._inflation[:, None]
        normal += noise * self._explained + self._sum.mean**2 @ rest**2
        log_p = self._sum.log_p(self._residuals @ markers, rest, normal)
        return log_p, rest * np.sqrt(self._sum.variance)[:, None]
