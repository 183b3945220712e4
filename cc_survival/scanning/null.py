"""The null model of a scan: the Cox model without a marker, on the people who were measured.

The score test needs only its weighted martingale residuals. Person i's is

    r_i = v_i d_i - w_i exp(x_i' beta) {Lambda(exit_i) - Lambda(entry_i)},

where d_i marks an event, v_i and w_i are the person's weights as an event and in the risk sets, and
Lambda is the cumulative baseline hazard that those weights give. A person with several rows has the
sum of theirs.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from cc_survival._arrays import Bools, Floats, Ints
from cc_survival.designs.drawn import DrawnSample
from cc_survival.fitters.cox_settings import CoxSettings
from cc_survival.models.cox.conditional import likelihood_of
from cc_survival.models.cox.model import CoxModel
from cc_survival.models.risk_sets.layout import CoxRows, Layout
from cc_survival.weights.estimators import Estimator
from cc_survival.weights.follow_up import FollowUp
from cc_survival.weights.noise import WeightNoise
from cc_survival.weights.weighting import Weighting


class _LaidOut(NamedTuple):
    """How an estimator arranges the data: its risk sets, the likelihood's rows, and the weights."""

    layout: Layout
    rows: CoxRows
    weighting: Weighting


@dataclass(frozen=True)
class NullModel:
    """The arrays of a study, and the fit of its covariates alone.

    Attributes
    ----------
    settings : CoxSettings
    estimator : Estimator
        It makes the weights, and decides whether they vary with time.
    follow_up : FollowUp
        The times, event and person of each row of the data.
    X : ndarray of shape (n_rows, n_covariates)
        The covariates that every marker is adjusted for.
    scale : ndarray of shape (n_covariates,)
        The spread of each covariate.
    baseline_stratum : ndarray of shape (n_rows,)
    seed : int
    """

    settings: CoxSettings
    estimator: Estimator
    follow_up: FollowUp
    X: Floats
    scale: Floats
    baseline_stratum: Ints
    seed: int

    @property
    def sample(self) -> DrawnSample:
        """The sampled people."""
        sample = self.estimator.sample
        assert isinstance(sample, DrawnSample)  # as that of every study is
        return sample

    def among(self, measured: Bools) -> Self:
        """Return the null model of the people who were `measured`, weighted for the rest."""
        sample = self.sample.among_measured(measured)
        rows = np.flatnonzero(measured[self.follow_up.person])
        renumbered_person = np.cumsum(measured)[self.follow_up.person[rows]] - 1
        follow_up = FollowUp(
            self.follow_up.rows.take(rows),
            renumbered_person,
            sample.sampling_stratum,
            sample.count,
            self.follow_up.by_id,
        )
        return replace(
            self,
            estimator=sample.estimator(self.estimator.name),
            follow_up=follow_up,
            X=self.X[rows],
            baseline_stratum=self.baseline_stratum[rows],
        )

    @cached_property
    def _laid_out(self) -> _LaidOut:
        layout, rows, weighting = self.settings.lay_out(
            self.estimator, self.follow_up, self.X, self.baseline_stratum, self.seed
        )
        return _LaidOut(layout, rows, weighting)

    @property
    def weighting(self) -> Weighting:
        """The weights, and how they vary."""
        return self._laid_out.weighting

    @cached_property
    def noise(self) -> WeightNoise:
        """The variation of the weights that bears on coefficients."""
        return self.weighting.for_comparisons().noise()

    @cached_property
    def person(self) -> Ints:
        """The person of each row of the likelihood."""
        return self.follow_up.person[self._laid_out.rows.source]

    @property
    def takes_subcohort_variance(self) -> bool:
        """Whether the model-based variance is that of the estimator with subcohort risk sets."""
        return self.settings.takes_subcohort_variance(self._laid_out.layout)

    def _solve(self, rows: CoxRows, scale: Floats) -> CoxModel:
        """Fit the covariates in `rows`, whose spreads are `scale`."""
        weights = self.weighting.weights
        count = self.sample.count[self.follow_up.person]
        sampled_at_random = self.sample.sampled_at_random[self.follow_up.person]
        penalty = None
        return CoxModel(
            likelihood_of(rows, weights),
            weights,
            scale,
            count,
            sampled_at_random,
            penalty,
            self.takes_subcohort_variance,
        )

    @cached_property
    def model(self) -> CoxModel:
        """The fit of the covariates alone."""
        return self._solve(self._laid_out.rows, self.scale)

    def with_marker(self, marker: Floats) -> CoxModel:
        """Return the fit with one more covariate, given for each person with a unit spread."""
        rows = self._laid_out.rows
        with_marker = replace(rows, X=np.column_stack([rows.X, marker[self.person]]))
        return self._solve(with_marker, np.append(self.scale, 1.0))

    def residuals(self) -> Floats:
        """Return each person's weighted martingale residual."""
        likelihood = self.model.likelihood
        event_rows = self.model.rows.denominators.risk_sets.event_rows
        by_row = -likelihood.expected_events(self.model.coef) * likelihood.risk_weight
        by_row[event_rows] += likelihood.event_weight
        return np.bincount(self.person, by_row, len(self.sample))
