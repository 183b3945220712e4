"""The results of the fits by pseudo-likelihood, and of the Cox model among them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cc_survival._arrays import Floats
from cc_survival.designs.study import Study
from cc_survival.models.cox.model import CoxModel
from cc_survival.models.cox.partial_likelihood import PartialLikelihood
from cc_survival.models.risk_sets.layout import Layout
from cc_survival.results.regression import RegressionFit


@dataclass(frozen=True)
class PseudoLikelihoodFit(RegressionFit):
    """A regression on right-censored data, with a choice of estimator and of ties."""

    method: str
    ties: str

    def facts(self) -> dict[str, Any]:
        """Describe the method, for a summary's heading."""
        return {"method": self.method, "ties": self.ties}

    def rows_in_use(self, study: Study) -> Study:
        """Return a study without the rows that the fit would skip."""
        return study.as_read_by(study.sample.estimator(self.method))

    def scoring_weights(self, study: Study) -> tuple[Layout, Floats]:
        """Return the layout and weights of one criterion for all estimators, for searches.

        It falls back on the subcohort's risk sets only where the design's weights cannot be used.
        """
        sample, follow_up = study.sample, study.sample_follow_up
        cut = sample.estimator(self.method).skips_rows(follow_up)
        estimator = sample.estimator("borgan-1" if cut or not sample.size_known else "ipw")
        layout = estimator.layout(follow_up, self.ties, np.random.default_rng(0))
        return layout, estimator.weighting().weights


@dataclass(frozen=True)
class CoxFit(PseudoLikelihoodFit):
    """A fitted Cox model. `penalty_options` are the user's, or empty without a penalty."""

    model: CoxModel
    penalty_options: dict[str, Any]

    @property
    def varies_with_time(self) -> bool:
        """Whether the weights were recomputed at each event."""
        return self.model.likelihood.factors is not None

    def log_likelihood(self, study: Study) -> float:
        """Return the design-weighted partial log-likelihood of a study."""
        if not study.sample.case.any():
            return 0.0
        outcome, (layout, weights) = study.follow_up, self.scoring_weights(study)
        X, stratum = self.encoding(study.frame)
        rows = layout.rows(X, outcome.duration, outcome.event, outcome.entry, stratum)
        return PartialLikelihood(rows, weights).terms(self.model.coef).log_likelihood

    def facts(self) -> dict[str, Any]:
        """Describe the method, for a summary's heading."""
        method = self.method + ", with time-varying weights" * self.varies_with_time
        return super().facts() | {"method": method} | self.penalty_options

    def notes(self) -> list[str]:
        """Say how a summary should be read."""
        if self.model.penalty is None:
            return []
        return [
            "The penalty shrinks the estimates. Errors, intervals and bands describe the spread\n"
            "of the shrunken estimates, not their distance from the true effects. They ignore\n"
            "the choice of the penalty and of the covariates. The p-values are not valid tests."
        ]
