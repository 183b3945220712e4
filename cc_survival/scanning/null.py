"""The model without a marker, on the people for whom the marker was measured."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from cc_survival._arrays import Bools, Floats, Ints
from cc_survival.designs.drawn import DrawnSample
from cc_survival.fitters.cox_settings import CoxSettings
from cc_survival.models.cox.model import CoxModel
from cc_survival.models.cox.partial_likelihood import PartialLikelihood
from cc_survival.models.risk_sets.layout import CoxRows, Layout
from cc_survival.weights.estimators import Estimator
from cc_survival.weights.follow_up import FollowUp
from cc_survival.weights.noise import WeightNoise
from cc_survival.weights.weighting import Weighting


@dataclass(frozen=True)
class NullModel:
    """The arrays of a study, and their fit. Its weights are fixed unless the `estimator`'s vary."""

    settings: CoxSettings
    estimator: Estimator
    follow_up: FollowUp
    X: Floats
    scale: Floats
    baseline_stratum: Ints
    seed: int

    @property
    def sample(self) -> Any:
        """The people."""
        return self.estimator.sample

    def among(self, measured: Bools) -> Self:
        """Return the null model of the people who were measured, weighted for the rest."""
        sample: DrawnSample = self.sample.among_measured(measured)
        rows, person = np.flatnonzero(measured[self.follow_up.person]), self.follow_up.person
        follow_up = FollowUp(
            self.follow_up.rows.take(rows),
            np.cumsum(measured)[person[rows]] - 1,
            sample.sampling_stratum,
            sample.count,
            self.follow_up.by_id,
        )
        estimator, X, stratum = (
            sample.estimator(self.estimator.name),
            self.X[rows],
            self.baseline_stratum[rows],
        )
        return replace(
            self, estimator=estimator, follow_up=follow_up, X=X, baseline_stratum=stratum
        )

    @cached_property
    def _laid_out(self) -> tuple[Layout, CoxRows, Weighting]:
        return self.settings.lay_out(
            self.estimator, self.follow_up, self.X, self.baseline_stratum, self.seed
        )

    @property
    def weighting(self) -> Weighting:
        """The weights, and how they vary."""
        return self._laid_out[2]

    @cached_property
    def noise(self) -> WeightNoise:
        """The weights' variation, as coefficients feel it."""
        return self.weighting.for_comparisons().noise()

    @cached_property
    def person(self) -> Ints:
        """The person of each row of the likelihood."""
        return self.follow_up.person[self._laid_out[1].source]

    @property
    def takes_subcohort_variance(self) -> bool:
        """As `CoxSettings` says of this estimator."""
        return self.settings.takes_subcohort_variance(self._laid_out[0])

    def _solve(self, rows: CoxRows, scale: Floats) -> CoxModel:
        weights, person = self.weighting.weights, self.follow_up.person
        by_row = self.sample.count[person], self.sample.sampled_at_random[person]
        plain = self.takes_subcohort_variance
        return CoxModel(PartialLikelihood(rows, weights), weights, scale, *by_row, None, plain)

    @cached_property
    def model(self) -> CoxModel:
        """The fit of the covariates alone."""
        return self._solve(self._laid_out[1], self.scale)

    def with_marker(self, marker: Floats) -> CoxModel:
        """Return the fit with one more covariate, given for each person with a unit spread."""
        rows = self._laid_out[1]
        wider = replace(rows, X=np.column_stack([rows.X, marker[self.person]]))
        return self._solve(wider, np.append(self.scale, 1.0))

    def residuals(self) -> Floats:
        """Return each person's weighted martingale residual."""
        likelihood, sets = self.model.likelihood, self.model.rows.denominators.risk_sets
        by_row = -likelihood.expected_events(self.model.coef) * likelihood.risk_weight
        by_row[sets.event_rows] += likelihood.event_weight
        return np.bincount(self.person, by_row, len(self.sample))
