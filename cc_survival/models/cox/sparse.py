"""A Cox model under a lasso, whose errors are worked out on the covariates that it kept.

A small change of the weights leaves the lasso's zeros where they are. So the influence of the
weights is that in the model of the other covariates alone, and zero for the rest. Only a refit,
which may change the zeros, needs every covariate.
"""

from functools import cached_property

import numpy as np

from cc_survival._arrays import Floats, Ints
from cc_survival.models.cox.model import CoxModel
from cc_survival.models.protocols import Deletion
from cc_survival.models.solvers.newton import Solution


class SparseCoxModel(CoxModel):
    """A `CoxModel` with a penalty that may hold most coefficients at zero."""

    @cached_property
    def _kept(self) -> Ints:
        """The free coefficients. If there is none, one that is not free stands in for them."""
        free = self.free_coefficients
        return free if len(free) else np.zeros(1, dtype=np.intp)

    @cached_property
    def _narrow(self) -> CoxModel:
        """The model of the kept covariates."""
        assert self.penalty is not None
        return CoxModel(
            self.likelihood.of_columns(self._kept),
            self.weights,
            self.scale[self._kept],
            self._count,
            self._sampled_at_random,
            self.penalty.of_columns(self._kept),
            known=Solution(self.coef[self._kept], self.solution.unsettled[self._kept]),
        )

    def _widened(self, by_kept: Floats) -> Floats:
        """Return a matrix with a column of zeros for each covariate that was left out."""
        wide = np.zeros((len(by_kept), len(self.coef)))
        wide[:, self._kept] = by_kept
        return wide

    def _widened_square(self, by_kept: Floats) -> Floats:
        """Return a matrix with a row and a column of zeros for each covariate that was left out."""
        wide = np.zeros((len(self.coef), len(self.coef)))
        wide[np.ix_(self._kept, self._kept)] = by_kept
        return wide

    @cached_property
    def bread(self) -> Floats:
        """The inverse of the penalised information of the kept covariates."""
        return self._widened_square(self._narrow.bread)

    @cached_property
    def _influence(self) -> Floats:
        return self._widened(self._narrow.influence())

    def deletion_influence(self, deletion: Deletion) -> Floats:
        """Return what a jackknife puts in the place of the influence: slots by coefficients."""
        return self._widened(self._narrow.deletion_influence(deletion))

    def model_based(self) -> tuple[Floats, Floats]:
        """Return the whole-cohort covariance under the model, and the influence to go with it."""
        if self._subcohort_variance:  # that is the variance of another fit, with zeros of its own
            return super().model_based()
        covariance, influence = self._narrow.model_based()
        return self._widened_square(covariance), self._widened(influence)
