"""The result of an accelerated hazards fit."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from cc_survival._arrays import Floats, Ints
from cc_survival.designs.study import Study
from cc_survival.fits.cox import PseudoLikelihoodFit
from cc_survival.fits.reliability import Strain
from cc_survival.models.accelerated.identification import Ranges, misrepresents
from cc_survival.models.accelerated.model import AcceleratedHazardsModel
from cc_survival.models.accelerated.time_scale import StretchedData
from cc_survival.models.cox.partial_likelihood import PartialLikelihood
from cc_survival.models.risk_sets.observed import ObservedTime
from cc_survival.models.solvers.newton import invert
from cc_survival.weights.estimators import Estimator

NOT_IDENTIFIED = (
    "The time scale is not identified when the baseline hazard is constant (exponential), and "
    "only weakly when it is nearly so or events are few. Look at plot_profile() and "
    "plot_hazard(), and consider CaseCohortCoxFitter."
)


@dataclass(frozen=True)
class AcceleratedFit(PseudoLikelihoodFit):
    """The first coefficient rescales time. `profile` is its estimating function."""

    model: AcceleratedHazardsModel
    profile: pd.DataFrame
    time_scale_set: Ranges

    @property
    def proportional(self) -> slice:
        """The coefficients that are log hazard ratios."""
        return slice(1, None)

    @property
    def horizon(self) -> float:
        """The last time that both arms support."""
        return min(self.model.time_axis(np.array([arm]), 0).supported[1] for arm in (0, 1))

    def log_likelihood(self, study: Study, estimator: Estimator) -> float:
        """Return the design-weighted partial log-likelihood of a study, on the fitted clock."""
        if not study.sample.case.any():
            return 0.0
        outcome, (layout, weights) = study.follow_up, self.scoring_weights(study, estimator)
        X, coef = self.encoding(study.frame)[0], self.model.coef
        data = StretchedData(layout, X, outcome.duration, outcome.event, outcome.entry)
        likelihood = PartialLikelihood(data.rows(coef[0]), weights)
        return likelihood.terms(np.append(-coef[0], coef[1:])).log_likelihood

    def strain(self) -> Strain:
        """Measure how far the fit is from the large samples that its theory assumes."""
        model = self.model
        coef = np.append(-model.coef[0], model.coef[1:])
        inverse = invert(model.likelihood.information(coef))
        return self._strain(
            coef, model.likelihood.score_influence(coef) @ inverse, inverse, model.bread
        )

    @property
    def _set_in_words(self) -> str:
        ranges = [f"{low:.3g} to {high:.3g}" for low, high in self.time_scale_set]
        return " and ".join(ranges) or "none"

    def doubt(self) -> str | None:
        """Say so if the Wald interval misrepresents the time scales that are not rejected."""
        name, estimate, ranges = self.names[0], self.model.coef[0], self.time_scale_set
        half_width = ndtri(1 - self.level() / 2) * np.sqrt(self.uncertainty.covariance[0, 0])
        if not misrepresents(estimate, half_width, ranges):
            return None
        if not ranges:
            return (
                f"No time scale of {name!r} makes the arms' whole curves agree, so the model does "
                "not fit and its estimates cannot be trusted. Look at plot_hazard(), and compare "
                "the arms with CaseCohortKaplanMeierFitter."
            )
        # Changes of sign right beside the root are the steps of one crossing, not other roots.
        z = self.profile["z"].dropna()
        crossings = z.index[1:][np.diff(z > 0)]
        cause = "has several roots" if (abs(crossings - estimate) > 0.5).any() else "is flat"
        return (
            f"The estimating function of {name!r} {cause}, so the estimate {estimate:.3g} and its "
            f"interval cannot be trusted. Report time_scale_set_: {self._set_in_words}. "
            + NOT_IDENTIFIED
        )

    def facts(self) -> dict[str, Any]:
        """Describe the method, for a summary's heading."""
        weight = "log-rank" if self.model.is_log_rank else "weighted in time (log-rank is too flat)"
        return super().facts() | {"estimating function": weight}

    def notes(self) -> list[str]:
        """Say how a summary should be read."""
        return [
            f"{self.names[0]}: exp(coef) is a time-scale factor, not a hazard ratio. The treated "
            f"have at time t\nthe hazard that the untreated have "
            f"at {np.exp(self.model.coef[0]):.3g} t.",
            f"{self.names[0]}: values of coef not rejected at {100 * (1 - self.level()):g}%: "
            f"{self._set_in_words}."
            + "\nReport these, and not the interval above."
            * (self.doubt() is not None),
        ]

    def effects(self) -> list[str]:
        """Say what each exponentiated coefficient is."""
        return ["time-scale factor"] + ["hazard ratio"] * (len(self.names) - 1)

    def label_effects(self, table: pd.DataFrame) -> tuple[pd.DataFrame, str]:
        """Return a table of coefficients as a plot should label it, and the axis's name."""
        treatment = self.names[0]
        return table.rename({treatment: f"{treatment} (time scale)"}), "HR or time-scale factor"

    def axis_key(self, x: Floats, stratum: Any) -> Any:
        """Return the arm: each has its own time axis."""
        return x[0].astype(np.intp)

    @cached_property
    def observed(self) -> ObservedTime:
        """When anybody was at risk, by arm."""
        data = self.model.data
        return ObservedTime(data.exit, data.entry, data.X[:, 0].astype(np.intp))

    def clock_speed(self, X: Floats) -> Floats:
        """Return how fast each encoded subject runs through the baseline hazard."""
        return np.exp(self.model.coef[0] * X[:, 0])

    def risk_score(self, X: Floats, stratum: Ints) -> Floats:
        """Rank encoded subjects by their log cumulative hazard at the horizon."""
        hazard = self.model.cumulative_hazard(X, stratum, np.array([[self.horizon]]))[0]
        return np.log(np.maximum(hazard, np.finfo(float).tiny))
