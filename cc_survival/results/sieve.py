"""The result of a fit to interval-censored times."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats
from cc_survival._messages import warn
from cc_survival.designs.study import Study
from cc_survival.models.sieve.likelihood import IntervalLikelihood
from cc_survival.models.sieve.model import SieveModel
from cc_survival.results.regression import RegressionFit
from cc_survival.results.reliability import Strain
from cc_survival.weights.estimators import Estimator


@dataclass(frozen=True)
class SieveFit(RegressionFit):
    """A fitted sieve. `aic_table` has the candidates that were tried."""

    model: SieveModel
    aic_table: pd.DataFrame

    has_steps: ClassVar[bool] = False

    @property
    def support(self) -> tuple[float, float]:
        """The times that the baseline covers."""
        return self.model.basis.start, self.model.basis.end

    def check_times(self, times: Floats) -> None:
        """Refuse times past the support, and warn of those before it."""
        start, end = self.support
        if times.max() > end * (1 + 1e-12):
            raise ValueError(
                f"Time {times.max():g} is past the support of the baseline hazard, which ends at "
                f"{end:g}. The data say nothing there: use earlier times."
            )
        if ((times > 0) & (times < start)).any():
            warn(
                f"Some times lie before the support of the baseline hazard, which starts at "
                f"{start:g}; the cumulative hazard is taken to rise linearly up to there. Use "
                "later times, or fit with a support that starts at 0."
            )

    def log_likelihood(self, study: Study, estimator: Estimator) -> float:
        """Return the design-weighted log-likelihood of a study."""
        outcome, model = study.intervals, self.model
        lower, upper = outcome.lower, outcome.upper
        start, end = self.support
        bounds = np.append(lower[lower > 0], upper[outcome.event])
        if len(bounds) and (bounds.min() < start or bounds.max() > end):
            warn(
                f"Some visits lie outside the support, {start:g} to {end:g}, and are scored at its "
                "ends. In cross-validation, give support= the range of the whole study."
            )
        # An interval that runs past the end says only that the event came after its start.
        upper = np.where(upper > end, np.inf, np.maximum(upper, start))
        lower = np.where(
            (lower < start) & outcome.event, 0.0, np.clip(lower, start * (lower > 0), end)
        )
        X, _ = self.encoding(study.frame)
        likelihood = IntervalLikelihood(X, lower, upper, model.basis)
        with np.errstate(divide="ignore"):
            return likelihood.value(model.point[None], estimator.weighting().weights[None])[0]

    @property
    def converged(self) -> bool:
        """Whether the solver settled."""
        return not self.model.unsettled.any()

    def strain(self) -> Strain:
        """Measure how far the fit is from the large samples that its theory assumes."""
        return Strain(np.full(len(self.names), np.nan), self.model.leverage() / self.sample.count)

    def controls_at_risk(self) -> float:
        """Return how many of the sample stand for others, or all if none do."""
        return float(self.sample.count @ (self.sample.by_chance | ~self.sample.by_chance.any()))

    def facts(self) -> dict[str, Any]:
        """Describe the method, for a summary's heading."""
        chosen = " (by AIC)" if len(self.aic_table) > 1 else ""
        return {
            "method": "Bernstein sieve, with the design's weights",
            "degree": f"{self.model.basis.degree}{chosen}",
            "support": "{:g} to {:g}".format(*self.support),
            "AIC": f"{self.model.aic:.2f}",
        }
