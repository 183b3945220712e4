"""The results of the fits with competing events.

A cause's cumulative incidence F(t) is handled as the cumulative hazard -log(1 - F(t)). So the
limits, bands and predictions of a survival curve serve it too.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Bools, Floats, Ints
from cc_survival._types import Label
from cc_survival.designs.study import Study
from cc_survival.fits.analysis import Analysis
from cc_survival.fits.bands import Subject
from cc_survival.fits.cox import CoxFit
from cc_survival.fits.estimates import JointEstimate
from cc_survival.fits.groups import CurvesFit
from cc_survival.fits.regression import RegressionFit
from cc_survival.fits.reliability import SmallSampleEffects
from cc_survival.inputs.causes import find_cause
from cc_survival.inputs.columns import read_labels
from cc_survival.inputs.frames import in_words
from cc_survival.inputs.outcomes import RightCensored
from cc_survival.models.competing.aalen_johansen import AalenJohansen
from cc_survival.models.competing.cause_specific import cause_specific_hazards, has_low_rank_slopes
from cc_survival.models.competing.fine_gray import FineGrayModel, SubdistributionRows
from cc_survival.models.competing.incidence import as_hazard, event_free_axis
from cc_survival.models.competing.regression import CompetingModel
from cc_survival.models.competing.subdistribution import subdistribution_hazards
from cc_survival.models.cox.partial_likelihood import PartialLikelihood
from cc_survival.models.cox.proportionality import time_scale, trend_scores
from cc_survival.models.functions import MOST_INFLUENCES
from cc_survival.models.risk_sets.observed import ObservedTime
from cc_survival.models.scores import Scores
from cc_survival.models.subjects import Periods, SubjectHazards
from cc_survival.weights.estimators import Estimator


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
                group = read_censoring_groups(self.analysis, study)
                extended = SubdistributionRows(layout, X, follow_up, event, stratum, group)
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

    def batch_size(self, X: Floats, stratum: int, periods: Periods) -> int:
        """Return how many of these subjects, who share a time axis, to take at once."""
        model = self.model
        most = super().batch_size(X, stratum, periods)
        n_steps = len(model.knots(stratum)) + 1
        with_full_slopes = int(np.clip(MOST_INFLUENCES // n_steps, 1, most))
        if model.subdistribution or len(X) <= with_full_slopes:
            return most
        is_low_rank = has_low_rank_slopes(model, self.interest, X, stratum, periods)
        return most if is_low_rank else with_full_slopes

    def hazards_between(self, X: Floats, stratum: int, periods: Periods) -> SubjectHazards:
        """Return -log(1 - F), for the incidence F of the cause of interest over each period."""
        hazards = subdistribution_hazards if self.model.subdistribution else cause_specific_hazards
        return hazards(self.model, self.interest, X, stratum, periods)

    def trend_scores(self, time_transform: str) -> list[Scores]:
        """Return the scores for a trend in time, of each cause that has coefficients."""
        by_cause = zip(self.parts, self.model.parts, self.model.columns, strict=True)
        # Fine and Gray's likelihood has the same events, in the same order of times.
        return [
            trend_scores(
                model, time_scale(part.model, time_transform, self.follows_cox_zph), columns
            )
            for part, model, columns in by_cause
            if len(model.coef)
        ]

    def bias_from_observation(self) -> JointEstimate | None:
        """Return the bias of Fine and Gray's coefficients of interest, from entry and censoring.

        It is None for a model that allows those to depend on its covariates.
        """
        model = self.model.parts[self.interest]
        if not isinstance(model, FineGrayModel) or not len(model.coef) or not self.converged:
            return None
        bias, influence = model.bias_from_observation()
        return JointEstimate(bias, self.weighting.for_comparisons().noise().covariance(influence))

    def remedy(self) -> str:
        """Say what would make the intervals hold."""
        return replace(self.parts[0], uncertainty=self.uncertainty).remedy()

    def name_model(self) -> str:
        """Return what a methods paragraph calls the model."""
        if self.model.subdistribution:
            return (
                "a proportional model of each cause's subdistribution hazard (Fine and Gray 1999)"
            )
        return "a proportional model of each cause's hazard (Cox 1972)"

    def describe_estimation(self) -> list[str]:
        """Return the sentences of a methods paragraph on how the model was solved."""
        sentences = self.parts[0].describe_estimation()
        if self.analysis.censoring_groups:
            groups = in_words(self.analysis.censoring_groups)
            sentences.append(f"The chance of being under observation was estimated by {groups}.")
        return sentences


def read_censoring_groups(analysis: Analysis, study: Study) -> Ints | None:
    """Return each row's censoring group, or None if those are the baseline strata."""
    if not analysis.censoring_groups:
        return None
    return read_labels(study.frame, list(analysis.censoring_groups), "censoring_groups")[0]
