"""The results of the fits with competing events.

A cause's cumulative incidence F(t) is handled as the cumulative hazard -log(1 - F(t)). So the
limits, bands and predictions of a survival curve serve it too.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cc_survival._arrays import Bools, Floats, Ints
from cc_survival._types import Label
from cc_survival.designs.study import Study
from cc_survival.fits.bands import Subject
from cc_survival.fits.cox import CoxFit
from cc_survival.fits.estimates import JointEstimate
from cc_survival.fits.groups import CurvesFit
from cc_survival.fits.regression import RegressionFit
from cc_survival.fits.reliability import SmallSampleEffects
from cc_survival.inputs.causes import find_cause
from cc_survival.inputs.outcomes import RightCensored
from cc_survival.models.competing.aalen_johansen import AalenJohansen
from cc_survival.models.competing.fine_gray import SubdistributionRows
from cc_survival.models.competing.incidence import as_hazard, event_free_axis
from cc_survival.models.competing.regression import CompetingModel
from cc_survival.models.cox.partial_likelihood import PartialLikelihood
from cc_survival.models.cox.proportionality import time_scale, trend_score
from cc_survival.models.risk_sets.layout import Layout
from cc_survival.models.risk_sets.observed import ObservedTime
from cc_survival.weights.estimators import Estimator

# The score test ignores directions whose variance is below this share of the largest.
_RANK_TOLERANCE = 1e-12


@dataclass(frozen=True)
class IncidenceFit(CurvesFit):
    """Each group's curve of any event, from which `of_cause` makes its incidence of one cause.

    Attributes
    ----------
    cause : ndarray
        For each of the model's rows, the position in `causes` of its event.
    causes : sequence
        The causes' labels.
    interest : int
        The position in `causes` of the event of interest.
    incidence_label : hashable, optional
        The user's label for the incidence of that event, where there is only one group.
    """

    cause: Ints | None = None
    causes: Sequence[Label] = ()
    interest: int = 0
    incidence_label: Label | None = None

    def of_cause(self, cause: Label | None = None) -> CurvesFit:
        """Return the curves of one minus a cause's incidence: by default, the one of interest."""
        code = self.interest if cause is None else find_cause(cause, self.causes, "cause")
        label = self.incidence_label if code == self.interest else None
        labels = self.labels if self.group_cols else [label or f"CIF_{self.causes[code]}"]
        model = AalenJohansen(self.model, self._ends_in(code))
        return self.recast(CurvesFit, model=model, labels=labels)

    def _ends_in(self, code: int) -> Bools:
        """Return which of the model's rows end in the cause at this position in `causes`."""
        return np.asarray(self.cause) == code

    def rows_by_cause(self) -> dict[Label, Bools]:
        """Return which of the model's rows end in each cause."""
        return {cause: self._ends_in(code) for code, cause in enumerate(self.causes)}

    def subject(self, code: int, label: Label | None = None) -> Subject:
        """Return a group's curve of any event, as bands take it."""
        subject = super().subject(code, label)
        by_cause = [self.of_cause(cause).model.time_axis(code) for cause in self.causes]
        weights = self.model.weights[self.model.slot]
        n_events = np.array([weights @ rows for rows in self.rows_by_cause().values()])
        return replace(subject, axis=event_free_axis(subject.axis, by_cause, n_events))

    def name_estimator(self, weighted: str) -> str:
        """Return what a methods paragraph calls the estimator, which may be `weighted`."""
        return (
            f"each cause's cumulative incidence by the {weighted}Aalen-Johansen estimator "
            "(Aalen and Johansen 1978)"
        )


@dataclass(frozen=True)
class CompetingFit(RegressionFit[CompetingModel]):
    """A regression for each cause: of its hazard, or of its subdistribution hazard.

    Attributes
    ----------
    parts : sequence of CoxFit
        The fit to each cause's hazard, which is made under either model.
    causes : sequence
        The causes' labels.
    interest : int
        The position in `causes` of the event of interest.
    """

    parts: Sequence[CoxFit]
    causes: Sequence[Label]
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

    def of_cause(self, cause: Label | None = None) -> "CompetingFit":
        """Return the fit with the curves of a cause: by default, the one of interest."""
        code = self.interest if cause is None else find_cause(cause, self.causes, "cause")
        return replace(self, model=self.model.of_cause(code), interest=code)

    def outcome_of_interest(self, outcome: RightCensored) -> RightCensored:
        """Return the follow-up of the cause of interest."""
        return outcome.of_cause(self.causes[self.interest])

    def log_likelihood(self, study: Study, estimator: Estimator) -> float:
        """Return the sum of the causes' design-weighted partial log-likelihoods."""
        total = 0.0
        outcome = study.follow_up
        for cause, part, model in zip(self.causes, self.parts, self.model.parts, strict=True):
            study_of_cause = replace(study, outcome=outcome.of_cause(cause))
            event = study_of_cause.follow_up.event
            if not event.any():
                continue
            layout, weights = part.scoring_weights(study_of_cause, estimator)
            X, stratum = part.encode_for_ranks(study.frame)
            rows = layout.rows(X, outcome.duration, event, outcome.entry, stratum)
            has_competing_events = (outcome.event & ~event).any()
            if self.model.subdistribution and has_competing_events:
                follow_up = (outcome.duration, outcome.event, outcome.entry)
                extended = SubdistributionRows(layout, X, follow_up, event, stratum)
                rows = extended.rows
                weights = extended.extend(weights)
            total += PartialLikelihood(rows, weights).terms(model.coef).log_likelihood
        return total

    def facts(self) -> dict[str, Any]:
        """Describe the method, for a summary's heading."""
        count = self.sample.count[self.rows.person]
        events_by_cause = [
            f"{cause}: {count @ part.outcome.event:.0f}"
            for cause, part in zip(self.causes, self.parts, strict=True)
        ]
        return {
            "model": "Fine and Gray's" if self.model.subdistribution else "cause-specific hazards",
            "events by cause": ", ".join(events_by_cause),
            "event of interest": self.causes[self.interest],
        } | self.parts[0].facts()

    def label_effects(self, table: pd.DataFrame) -> tuple[pd.DataFrame, str]:
        """Return a table of coefficients as a plot should label it, and the axis's name."""
        return table, "subdistribution HR" if self.model.subdistribution else "cause-specific HR"

    def small_sample_effects(self) -> SmallSampleEffects:
        """Measure the cause-specific fits, whose risk sets are the sparser."""
        by_cause = [part.small_sample_effects() for part in self.parts if len(part.names)]
        return SmallSampleEffects(
            bias=np.concatenate([effects.bias for effects in by_cause]),
            leverage=np.max([effects.leverage for effects in by_cause], axis=0),
            skew=np.hstack([effects.skew for effects in by_cause]),
        )

    def controls_at_risk(self) -> float:
        """Return the typical number of controls at risk at an event of the cause of interest."""
        return self.parts[self.interest].controls_at_risk()

    @property
    def converged(self) -> bool:
        """Whether every cause's solver settled."""
        return all(part.solution.converged for part in self.model.parts)

    def remedy(self) -> str:
        """Say what would make the intervals hold."""
        if not self.model.subdistribution:
            return replace(self.parts[0], uncertainty=self.uncertainty).remedy()
        return "use model='cause-specific', with method='ipw-debiased' and variance=Jackknife()"

    @property
    def unsettled(self) -> list[str]:
        """The coefficients that are heading for infinity."""
        flags = np.concatenate([part.solution.unsettled for part in self.model.parts])
        return list(compress(self.encoding.covariates.names, flags))

    @property
    def observed(self) -> ObservedTime:
        """When anybody was at risk, by baseline stratum."""
        return self.parts[0].observed

    @property
    def may_exceed_one(self) -> bool:
        """Whether its curves add up separate models' risks, so that the total may exceed one."""
        return self.model.subdistribution and self.model.cause is None

    def cumulative_hazards(
        self, X: Floats, stratum: Ints, times: Floats, after: Floats | None = None
    ) -> Floats:
        """Return `times` by encoded subjects. The times count from each subject's `after`.

        Given no event by s, a cause's incidence by s + t is (F(s + t) - F(s)) / S(s).
        """
        if after is None or self.model.cause is None:
            return super().cumulative_hazards(X, stratum, times, after)
        event_free = np.exp(-self.model.of_cause(None).cumulative_hazard(X, stratum, after[None]))
        increase = np.empty((len(times), len(X)))
        for start in np.unique(after):
            from_start = after == start
            start_and_ends = np.append(start, start + times)[:, None]
            free_of_cause = np.exp(
                -self.model.cumulative_hazard(X[from_start], stratum[from_start], start_and_ends)
            )
            increase[:, from_start] = free_of_cause[0] - free_of_cause[1:]
        with np.errstate(invalid="ignore", divide="ignore"):
            incidence = np.maximum(increase, 0.0) / event_free
        return np.where(event_free > 0, as_hazard(incidence), np.nan)

    def trend_scores(self, time_transform: str) -> JointEstimate:
        """Return each coefficient's score for a trend in time, with the design's covariance."""
        scores = []
        influences = []
        for part, model in zip(self.parts, self.model.parts, strict=True):
            if len(model.coef):
                # Fine and Gray's likelihood has the same events, in the same order of times.
                score, influence = trend_score(model, time_scale(part.model, time_transform))
                scores.append(score)
                influences.append(influence)
        covariance = self.weighting.for_comparisons().noise().covariance(np.hstack(influences))
        return JointEstimate(np.concatenate(scores), covariance)

    def trend_tests(self) -> tuple[pd.Index, list[list[int]]]:
        """Return the labels of the tests of proportional hazards, and the coefficients of each."""
        labels = []
        positions = []
        for cause, part, columns in zip(self.causes, self.parts, self.model.columns, strict=True):
            for term, within_cause in zip(*part.trend_tests(), strict=True):
                if within_cause:
                    labels.append((cause, term))
                    positions.append([columns.start + position for position in within_cause])
        return pd.MultiIndex.from_tuples(labels, names=["cause", "term"]), positions

    @property
    def competing_share(self) -> float:
        """The share of the cohort that had an event of some other cause than that of interest."""
        competing = self.model.any_event.event & ~self.parts[self.interest].outcome.event
        return float(self.person_weights[self.rows.person] @ competing / self.person_weights.sum())

    def effect_on_censoring(self) -> "CensoringEffect | None":
        """Test the covariates of interest against the hazard of censoring, if there is any.

        It is a score test, and the effects are estimated by one Newton step from zero.
        """
        part = self.parts[self.interest]
        sets = self.model.any_event
        if sets.event.all() or not len(part.names):
            return None
        X = np.empty((len(sets.exit), len(part.names)))
        X[part.model.rows.source] = part.model.rows.X
        censored = ~sets.event & (sets.exit > (0 if sets.entry is None else sets.entry))
        person = self.rows.person
        weights = self.weighting.weights
        layout = Layout(person, person, efron=False)
        rows = layout.rows(X, sets.exit, censored, sets.entry, sets.stratum)
        likelihood = PartialLikelihood(rows, weights)
        no_effects = np.zeros(X.shape[1])
        _, score, information = likelihood.derivatives(no_effects)
        noise = self.weighting.for_comparisons().noise()
        covariance = noise.covariance(likelihood.score_influence(no_effects))
        effects = np.linalg.lstsq(information, score, rcond=None)[0]
        return CensoringEffect(
            statistic=float(score @ np.linalg.lstsq(covariance, score, rcond=_RANK_TOLERANCE)[0]),
            df=len(no_effects),
            spread=np.sqrt(np.average((X @ effects) ** 2, weights=weights[person])),
            strongest=part.names[np.abs(effects * part.model.scale).argmax()],
        )

    def name_model(self) -> str:
        """Return what a methods paragraph calls the model."""
        if self.model.subdistribution:
            return (
                "a proportional model of each cause's subdistribution hazard (Fine and Gray 1999)"
            )
        return "a proportional model of each cause's hazard (Cox 1972)"

    def describe_estimation(self) -> list[str]:
        """Return the sentences of a methods paragraph on how the model was solved."""
        return self.parts[0].describe_estimation()


class CensoringEffect(NamedTuple):
    """A score test of the covariates against the hazard of censoring.

    Attributes
    ----------
    statistic : float
        Chi-squared, on `df` degrees of freedom.
    df : int
    spread : float
        The standard deviation, in the cohort, of the log hazard ratio of censoring.
    strongest : str
        The covariate with the largest effect for each standard deviation.
    """

    statistic: float
    df: int
    spread: float
    strongest: str
