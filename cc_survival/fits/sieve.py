"""The result of a fit to interval-censored times."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats, Ints
from cc_survival._messages import quote
from cc_survival.designs.study import Study
from cc_survival.fits.regression import RegressionFit
from cc_survival.fits.reliability import SmallSampleEffects
from cc_survival.models.risk_sets.observed import ObservedTime
from cc_survival.models.sieve.basis import RisingBasis
from cc_survival.models.sieve.likelihood import IntervalLikelihood
from cc_survival.models.sieve.model import SieveModel
from cc_survival.models.sieve.turnbull import turnbull
from cc_survival.models.sieve.visits import Visits
from cc_survival.weights.estimators import Estimator


def visits_of(study: Study, stratum: Ints) -> Visits:
    """Return a study's outcome as a sieve takes it."""
    outcome, sample = study.intervals, study.sample
    entry = np.zeros(len(stratum)) if outcome.entry is None else outcome.entry.copy()
    return Visits(
        outcome.lower, outcome.upper, entry, stratum, sample.count, sample.sampled_at_random
    )


@dataclass(frozen=True)
class SieveFit(RegressionFit):
    """A fitted sieve. `aic_table` has the candidates that were tried."""

    model: SieveModel
    aic_table: pd.DataFrame
    baseline_fits_badly: bool = False

    has_steps: ClassVar[bool] = False

    @property
    def support(self) -> tuple[float, float]:
        """The times that the baseline covers."""
        bases = self.model.bases
        return min(basis.start for basis in bases), max(basis.end for basis in bases)

    @property
    def is_polynomial(self) -> bool:
        """Whether the baseline is the paper's, with no knots."""
        return isinstance(self.model.bases[0], RisingBasis)

    @property
    def degree(self) -> int:
        """The baseline's degree: the highest, if the strata differ."""
        return max(basis.degree for basis in self.model.bases)

    def check_times(self, times: Floats) -> None:
        """Refuse times past the support."""
        end = self.support[1]
        if times.max() > end * (1 + 1e-12):
            raise ValueError(
                f"Time {times.max():g} is past the support of the baseline hazard, which ends at "
                f"{end:g}. The data say nothing there: use earlier times."
            )

    @property
    def interpolated_until(self) -> float:
        """The time before which the baseline is only a straight line from zero."""
        return self.support[0] if self.model.visits.entry.min() == 0 else 0.0

    @property
    def scoring_support(self) -> tuple[float, float] | None:
        """The times outside which `log_likelihood` moves a visit to the nearest end, if any."""
        return self.support if self.is_polynomial else None

    @cached_property
    def observed(self) -> ObservedTime | None:
        """When anybody was at risk, by stratum, unless the support says all of that."""
        visits = self.model.visits
        if len(self.model.bases) == 1 and not visits.entry.any():
            return None
        return ObservedTime(
            np.where(visits.case, visits.upper, visits.lower), visits.entry, visits.stratum
        )

    def log_likelihood(self, study: Study, estimator: Estimator) -> float:
        """Return the design-weighted log-likelihood of a study."""
        model, encoding = self.model, self.encoding
        X = (
            encoding.covariates.transform_with_gaps(study.frame, self.rows.weights)
            - encoding.center
        )
        stratum = encoding.stratum_of(study.frame)
        visits = visits_of(study, stratum)
        start, end = self.support
        if self.is_polynomial:
            lower = np.clip(visits.lower, start * (visits.lower > 0), end)
            lower = np.where((visits.lower < start) & visits.case, 0.0, lower)
            # An interval that runs past the end says only that the event came after its start.
            upper = np.where(visits.upper > end, np.inf, np.maximum(visits.upper, start))
            visits = replace(
                visits, lower=lower, upper=upper, entry=np.minimum(visits.entry, lower)
            )
        else:
            # A spline may have no hazard where the fit saw no case: such an event counts as later.
            unforeseen = IntervalLikelihood(X, visits, model.bases).impossible(model.point)
            visits = replace(
                visits, upper=np.where(np.isin(np.arange(len(X)), unforeseen), np.inf, visits.upper)
            )
        likelihood = IntervalLikelihood(X, visits, model.bases)
        with np.errstate(divide="ignore"):
            return likelihood.value(model.point[None], estimator.weighting().weights[None])[0]

    def baseline_coefficients(self, center: Floats) -> Floats:
        """Return the coefficients of each stratum's baseline, for the covariates `center`."""
        model = self.model
        by_stratum = np.split(
            model.increments, np.cumsum([basis.size for basis in model.bases])[:-1]
        )
        hazard_ratio = np.exp((center - self.encoding.center) @ model.coef)
        return hazard_ratio * np.concatenate([np.cumsum(increments) for increments in by_stratum])

    def beside_turnbull(self) -> list[tuple[Any, pd.Series, pd.Series]]:
        """Return each stratum's label, fitted survival over its people, and Turnbull's estimate."""
        model, curves = self.model, []
        risk = np.exp(model.likelihood.X @ model.coef)
        for code, label in enumerate(self.encoding.stratum_labels):
            rows, own = model.visits.stratum == code, model.visits.of_stratum(code)
            weights, times = model.weights[rows], self.timeline[self.timeline <= own.times[-1]]
            times = times[times >= own.entry.min()]
            at_mean = np.zeros((1, len(model.coef))), np.array([code])
            baseline, at_entry = (
                model.cumulative_hazard(*at_mean, t[:, None])[:, 0] for t in (times, own.entry)
            )
            entrants = weights * np.exp(at_entry * risk[rows])  # with those who failed before entry
            fitted = [
                np.average(np.exp(-hazard * risk[rows]), weights=entrants) for hazard in baseline
            ]
            steps, survival = turnbull(own, weights)
            curves.append((label, pd.Series(fitted, times), pd.Series(survival, steps)))
        return curves

    @property
    def converged(self) -> bool:
        """Whether the solver settled."""
        return not self.model.unsettled.any()

    @property
    def unsettled(self) -> list[str]:
        """The coefficients that are heading for infinity."""
        if self.converged:
            return []
        return list(compress(self.encoding.covariates.names, self.model.unsettled))

    def name_model(self) -> str:
        """Return what a methods paragraph calls the model."""
        return (
            "a proportional-hazards model for interval-censored times by a sieve (Zhou, Zhou and "
            "Cai 2017)"
        )

    def small_sample_effects(self) -> SmallSampleEffects:
        """Measure how far the fit is from the large samples that its theory assumes."""
        return SmallSampleEffects(
            np.full(len(self.names), np.nan), self.model.leverage() / self.sample.count
        )

    def controls_at_risk(self) -> float:
        """Return how many of the sample stand for others, or all if none do."""
        return float(
            self.sample.count
            @ (self.sample.sampled_at_random | ~self.sample.sampled_at_random.any())
        )

    def facts(self) -> dict[str, Any]:
        """Describe the method, for a summary's heading."""
        n_knots = quote([len(basis.knots) for basis in self.model.bases], 12)
        chosen = " (by AIC)" if len(self.aic_table) > 1 else ""
        sieve = {"degree": f"{self.degree}{chosen}"}
        if not self.is_polynomial:
            sieve = {"degree": f"{self.degree}", "knots": n_knots}
        kind = "Bernstein" if self.is_polynomial else "spline"
        return {
            "method": f"{kind} sieve, with the design's weights",
            **sieve,
            "support": "{:g} to {:g}".format(*self.support),
            "AIC": f"{self.model.aic:.2f}",
        }
