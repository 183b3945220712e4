"""The survival part of a regression: its baseline, and the curves of its subjects."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats, Ints
from cc_survival._messages import quote
from cc_survival.designs.study import Study
from cc_survival.fits.bands import Subject
from cc_survival.fits.coefficients import CoefficientFit
from cc_survival.inputs.columns import read_labels, read_time_points
from cc_survival.inputs.outcomes import RightCensored
from cc_survival.models.curves import Family
from cc_survival.models.functions import MOST_INFLUENCES, proportional_to
from cc_survival.models.protocols import Curve, RegressionModel
from cc_survival.models.risk_sets.observed import ObservedTime
from cc_survival.weights.estimators import Estimator

# Log hazard ratios that span more than this could overflow when one curve is scaled to another.
_WIDEST_FAMILY = 100.0


class _Families:
    """Subjects' curves as members of a family, for as long as their stratum and times repeat."""

    def __init__(self, model: RegressionModel, after: float | None) -> None:
        self._model, self._after = model, after
        self._made: dict[tuple[int, bytes], tuple[Floats, Family]] = {}

    def curve(self, x: Floats, stratum: int, times: Floats) -> Curve:
        key = stratum, times.tobytes()
        if key not in self._made:
            self._made = {old: own for old, own in self._made.items() if old[0] == stratum}
            base: Any = self._model.curve(x, stratum, times, self._after)
            self._made[key] = x, Family(base, self._model.coef)
        first, family = self._made[key]
        return family.member(x - first)


@dataclass(frozen=True)
class RegressionFit(CoefficientFit, ABC):
    """A fitted regression. As it stands, it describes proportional hazards with a step baseline.

    Attributes
    ----------
    times : ndarray
        Where curves are given by default, in any order and with repeats.
    """

    model: RegressionModel
    times: Floats

    has_steps: ClassVar[bool] = True

    @cached_property
    def timeline(self) -> Floats:
        """The distinct `times`, sorted."""
        return np.unique(self.times)

    @property
    def table_times(self) -> Floats:
        """The times of the baseline frames, and of predictions by default."""
        return self.timeline if self.analysis.timeline is None else self.analysis.timeline

    @property
    def is_proportional(self) -> bool:
        """Whether each subject's cumulative hazard is a multiple of their stratum's."""
        return self.proportional == slice(None)

    @abstractmethod
    def log_likelihood(self, study: Study, estimator: Estimator) -> float:
        """Return the design-weighted log-likelihood of a study at the fitted parameters."""

    def for_scoring(self, study: Study) -> tuple[Study, Estimator]:
        """Return the rows to score, and how to weight them."""
        return study, study.sample.estimator("ipw")

    def encode_for_ranks(self, frame: pd.DataFrame) -> tuple[Floats, Ints]:
        """Encode a frame with strata of its own, for a criterion that needs no baseline."""
        encoding = self.encoding
        stratum = read_labels(frame, encoding.strata, "strata")[0]
        X = encoding.covariates.transform_with_gaps(frame, self.rows.weights)
        return X - encoding.center, stratum

    def check_times(self, times: Floats) -> None:
        """Refuse times at which the model is not defined."""

    @property
    def observed(self) -> ObservedTime | None:
        """When anybody was at risk, by the group that `axis_key` gives; None if that is always."""
        return None

    @property
    def interpolated_until(self) -> float:
        """The time before which the baseline is only a straight line from zero."""
        return 0.0

    @property
    def scoring_support(self) -> tuple[float, float] | None:
        """The times outside which `log_likelihood` moves a visit to the nearest end, if any."""
        return None

    @property
    def may_exceed_one(self) -> bool:
        """Whether its curves add up separate models' risks."""
        return False

    def n_deserted_times(
        self, X: Floats, stratum: Ints, start: Floats | None, times: Floats
    ) -> int:
        """Return the most event times, in any subject's period, with only the case at risk."""
        return 0

    def axis_key(self, x: Floats, stratum: Any) -> Any:
        """Return what the subjects that share a time axis have in common."""
        return stratum

    def risk_score(self, X: Floats, stratum: Ints) -> Floats:
        """Rank encoded subjects, higher for earlier failure."""
        # A matrix product may round equal rows differently, which would break their ties.
        return (X * self.model.coef)[:, self.ranking_columns].sum(axis=1)

    def ranked(self, outcome: RightCensored) -> RightCensored:
        """Return the follow-up that the risk score is meant to order."""
        return outcome

    def require_baseline(self, purpose: str = "A survival curve") -> None:
        """Raise if the design leaves the baseline hazard unknown."""
        self.sample.require_baseline(purpose, self.encoding.strata)

    def encode(self, X: Any) -> tuple[pd.Index, Floats, Ints]:
        """Return the subjects' labels, covariates and strata, for a prediction of absolute risk."""
        self.require_baseline()
        frame = self.subject_frame(X)
        return frame.index, *self.encoding(frame)

    def subjects(self, X: Any, after: float | None = None) -> list[Subject]:
        """Return each subject's cumulative hazard, counted from `after`, as bands take it."""
        return self.subjects_of(*self.encode(X), after)

    def subjects_of(
        self, labels: pd.Index, X: Floats, strata: Ints, after: float | None = None
    ) -> list[Subject]:
        """Return `subjects` that are already encoded."""
        axes, subjects, families = {}, [], _Families(self.model, after)
        shared = (
            len(X) > 1 and self.is_proportional and np.ptp(X @ self.model.coef) < _WIDEST_FAMILY
        )
        for label, x, stratum in zip(labels, X, strata, strict=True):
            key = self.axis_key(x, stratum)
            if key not in axes:
                axes[key] = self.model.time_axis(x, stratum)
            own = partial(self.model.curve, x, stratum, after=after)
            subjects.append(
                Subject(label, axes[key], partial(families.curve, x, stratum) if shared else own)
            )
        return subjects

    def hazards_between(
        self, X: Floats, strata: Ints, start: float, end: float
    ) -> Iterator[tuple[Ints, Curve]]:
        """Yield some of the encoded subjects at a time, with their hazard over a period."""
        model, at = self.model, np.array([end])
        after = start or None  # a period from the origin has the events at time 0 too
        if not self.is_proportional or len(X) == 1:
            for i, (x, stratum) in enumerate(zip(X, strata, strict=True)):
                yield np.array([i]), model.curve(x, stratum, at, after)
            return
        size = int(np.clip(MOST_INFLUENCES // len(self.weighting.weights), 1, 2000))
        for stratum in np.unique(strata):
            members = np.flatnonzero(strata == stratum)
            middle = X[members].mean(axis=0)
            base = model.curve(middle, stratum, at, after)
            for own in np.array_split(members, -(-len(members) // size)):
                yield own, proportional_to(base, model, X[own] - middle)

    def start_times(self, conditional_after: Any, n_subjects: int) -> Floats | None:
        """Return how long each subject has already survived."""
        if conditional_after is None:
            return None
        after = read_time_points(np.ravel(conditional_after), "conditional_after")
        if len(after) not in (1, n_subjects) or (after < 0).any():
            raise ValueError(
                f"conditional_after must hold one non-negative time for each of the {n_subjects} "
                f"subjects; got {quote(after)}."
            )
        self.check_times(after)
        return np.broadcast_to(after, n_subjects)

    def cumulative_hazards(
        self, X: Floats, stratum: Ints, times: Floats, after: Floats | None = None
    ) -> Floats:
        """Return `times` by encoded subjects. The times count from each subject's `after`."""
        if after is None:
            return self.model.cumulative_hazard(X, stratum, times[:, None])
        hazard = self.model.cumulative_hazard(X, stratum, times[:, None] + after)
        hazard -= self.model.cumulative_hazard(X, stratum, after[None])
        return np.maximum(hazard, 0.0, out=hazard)

    def last_follow_up(self, X: Floats, stratum: Ints) -> Floats | None:
        """Return the time past which each encoded subject's step curve is unknown."""
        if not self.has_steps or self.observed is None:
            return None
        return self.observed.last[self.axis_key(X.T, stratum)]
