"""The results of the fits with competing events."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats, Ints
from cc_survival._messages import warn
from cc_survival.designs.study import Study
from cc_survival.fits.cox import CoxFit
from cc_survival.fits.groups import CurvesFit
from cc_survival.fits.regression import RegressionFit
from cc_survival.fits.reliability import Strain
from cc_survival.inputs.causes import find_cause
from cc_survival.inputs.outcomes import RightCensored
from cc_survival.models.competing.aalen_johansen import AalenJohansen
from cc_survival.models.competing.fine_gray import SubdistributionRows
from cc_survival.models.competing.regression import CompetingModel
from cc_survival.models.cox.partial_likelihood import PartialLikelihood
from cc_survival.weights.estimators import Estimator


@dataclass(frozen=True)
class IncidenceFit(CurvesFit):
    """Curves of any event by group, with the position among the `causes` of each row's."""

    cause: Any = None
    causes: Sequence[Any] = ()
    interest: int = 0

    def of_cause(self, cause: Any = None) -> CurvesFit:
        """Return the curves of one less a cause's incidence: by default, the one of interest."""
        code = self.interest if cause is None else find_cause(cause, self.causes, "cause")
        labels = self.labels if self.group_cols else [f"CIF_{self.causes[code]}"]
        return self.recast(
            CurvesFit, model=AalenJohansen(self.model, self.cause == code), labels=labels
        )


@dataclass(frozen=True)
class CompetingFit(RegressionFit):
    """A regression for each cause. The `parts` are the cause-specific fits, under either model."""

    model: CompetingModel
    parts: Sequence[CoxFit]
    causes: Sequence[Any]
    interest: int

    @property
    def names(self) -> pd.Index:
        """The cause and covariate of each coefficient."""
        pairs = zip(self.causes, self.parts, strict=True)
        names = [(cause, name) for cause, part in pairs for name in part.names]
        return pd.MultiIndex.from_tuples(names, names=["cause", "covariate"])

    @property
    def is_proportional(self) -> bool:
        """False: one subject's incidence is not a multiple of another's."""
        return False

    @property
    def ranking_columns(self) -> slice:
        """The coefficients of the cause of interest."""
        return self.model.columns[self.interest]

    def of_cause(self, cause: Any = None) -> "CompetingFit":
        """Return the fit with the curves of a cause: by default, the one of interest."""
        code = self.interest if cause is None else find_cause(cause, self.causes, "cause")
        return replace(self, model=self.model.of_cause(code), interest=code)

    def ranked(self, outcome: RightCensored) -> RightCensored:
        """Return the follow-up of the cause of interest."""
        return outcome.of_cause(self.causes[self.interest])

    def log_likelihood(self, study: Study, estimator: Estimator) -> float:
        """Return the sum of the causes' design-weighted partial log-likelihoods."""
        total, outcome = 0.0, study.follow_up
        for cause, part, model in zip(self.causes, self.parts, self.model.parts, strict=True):
            own = replace(study, outcome=outcome.of_cause(cause))
            if not (event := own.follow_up.event).any():
                continue
            (layout, weights), (X, stratum) = (
                part.scoring_weights(own, estimator),
                part.encode_for_ranks(own.frame),
            )
            rows = layout.rows(X, outcome.duration, event, outcome.entry, stratum)
            if self.model.subdistribution and (outcome.event & ~event).any():
                data = SubdistributionRows(
                    layout, X, (outcome.duration, outcome.event, outcome.entry), event, stratum
                )
                rows, weights = data.rows, data.extend(weights)
            total += PartialLikelihood(rows, weights).terms(model.coef).log_likelihood
        return total

    def facts(self) -> dict[str, Any]:
        """Describe the method, for a summary's heading."""
        counts = (self.sample.count[self.rows.person] @ own.outcome.event for own in self.parts)
        return {
            "model": "Fine and Gray's" if self.model.subdistribution else "cause-specific hazards",
            "events by cause": ", ".join(
                f"{c}: {n:.0f}" for c, n in zip(self.causes, counts, strict=True)
            ),
            "event of interest": self.causes[self.interest],
        } | self.parts[0].facts()

    def label_effects(self, table: pd.DataFrame) -> tuple[pd.DataFrame, str]:
        """Return a table of coefficients as a plot should label it, and the axis's name."""
        return table, "subdistribution HR" if self.model.subdistribution else "cause-specific HR"

    def strain(self) -> Strain:
        """Measure the cause-specific fits, whose risk sets are the sparser."""
        each = [own.strain() for own in self.parts if len(own.names)]
        bias, skew = (
            np.concatenate([getattr(own, name) for own in each]) for name in ("bias", "skew")
        )
        return Strain(bias, np.max([own.leverage for own in each], axis=0), skew)

    def controls_at_risk(self) -> float:
        """Return how many of a typical risk set stand for others, for the cause of interest."""
        return self.parts[self.interest].controls_at_risk()

    @property
    def converged(self) -> bool:
        """Whether every cause's solver settled."""
        return all(own.solution.converged for own in self.model.parts)

    def remedy(self) -> str:
        """Say what would make the intervals hold."""
        if not self.model.subdistribution:
            return replace(self.parts[0], uncertainty=self.uncertainty).remedy()
        return "use model='cause-specific', with method='ipw-debiased' and variance=Jackknife()"

    def check_period(self, X: Floats, stratum: Ints, start: Floats | None, times: Floats) -> None:
        """Warn if encoded subjects' curves are not informed, or their incidences exceed 1."""
        self.parts[0].check_period(X, stratum, start, times)
        if self.model.subdistribution and self.model.cause is None:
            hazard = self.model.cumulative_hazard(X, stratum, times.max(axis=0, keepdims=True))
            if n_subjects := int(np.isinf(hazard).sum()):
                warn(
                    f"For {n_subjects} subjects the causes' incidences add up to more than 1, "
                    "which Fine and Gray's separate models allow, so their survival is given as 0. "
                    "Use model='cause-specific'."
                )
