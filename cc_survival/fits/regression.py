"""The result of any regression."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats, Ints
from cc_survival._memory import check_fits_in_memory
from cc_survival._messages import quote
from cc_survival.designs.study import Study
from cc_survival.fits.bands import Subject
from cc_survival.fits.fit import Fit
from cc_survival.fits.reliability import Reliability, Strain
from cc_survival.formulas.encoding import Encoding
from cc_survival.inputs.columns import read_labels, read_time_points
from cc_survival.inputs.frames import as_frame, has_column_names
from cc_survival.inputs.outcomes import RightCensored
from cc_survival.models.curves import Family
from cc_survival.models.functions import MOST_INFLUENCES, proportional_to
from cc_survival.models.protocols import Curve, RegressionModel
from cc_survival.weights.estimators import Estimator

# Log hazard ratios that span more than this could overflow when one curve is scaled to another.
_WIDEST_FAMILY = 100.0


@dataclass(frozen=True)
class FittedRows:
    """For each sampled row: its label, its person, and its part of that person's weight."""

    index: pd.Index
    person: Ints
    weights: Floats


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
class RegressionFit(Fit, ABC):
    """A fitted regression. As it stands, it describes proportional hazards with a step baseline.

    Attributes
    ----------
    times : ndarray
        Where curves are given by default, in any order and with repeats.
    """

    model: RegressionModel
    encoding: Encoding
    rows: FittedRows
    times: Floats

    has_steps: ClassVar[bool] = True

    @cached_property
    def timeline(self) -> Floats:
        """The distinct `times`, sorted."""
        return np.unique(self.times)

    @property
    def table_times(self) -> Floats:
        """The times of the baseline frames, and of predictions by default."""
        return self.timeline if self.shown is None else self.shown

    @property
    def names(self) -> pd.Index:
        """The names of the coefficients."""
        return pd.Index(self.encoding.covariates.names, dtype=object, name="covariate")

    def row_weights(self) -> pd.Series:
        """Return `person_weights` for each fitted row."""
        return pd.Series(self.person_weights[self.rows.person], self.rows.index, name="weight")

    @property
    def proportional(self) -> slice:
        """The coefficients that are log hazard ratios."""
        return slice(None)

    @property
    def is_proportional(self) -> bool:
        """Whether each subject's cumulative hazard is a multiple of their stratum's."""
        return self.proportional == slice(None)

    @abstractmethod
    def log_likelihood(self, study: Study, estimator: Estimator) -> float:
        """Return the design-weighted log-likelihood of a study at the fitted parameters."""

    @abstractmethod
    def facts(self) -> dict[str, Any]:
        """Describe the method, for a summary's heading."""

    @abstractmethod
    def strain(self) -> Strain:
        """Measure how far the fit is from the large samples that its theory assumes."""

    @abstractmethod
    def controls_at_risk(self) -> float:
        """Return how many of a typical risk set stand for others, or all if none do."""

    @property
    def reliability(self) -> Reliability:
        """What says whether the intervals can be trusted."""
        return Reliability(self, self.strain())

    def verdict(self) -> str | None:
        """Say in a sentence which intervals should not be trusted, if any."""
        # A failure to converge has its own warning.
        if not self.converged or not self.reliability.doubtful.any():
            return None
        return self.reliability.verdict(self.names, self.remedy())

    @property
    def converged(self) -> bool:
        """Whether the solver settled."""
        return True

    def remedy(self) -> str:
        """Say what would make the intervals hold."""
        if self.uncertainty.degrees_of_freedom is None:
            return "use variance=Jackknife()"
        return "use method='ipw', fewer covariates, or a larger sample"

    def notes(self) -> list[str]:
        """Say how a summary should be read."""
        return []

    def effects(self) -> list[str] | None:
        """Say what each exponentiated coefficient is, unless all are hazard ratios."""
        return None

    def extra_columns(self) -> dict[str, Any]:
        """Return what a summary has beyond lifelines' columns."""
        return {"effect": effects} if (effects := self.effects()) else {}

    def of_cause(self, cause: Any = None) -> "RegressionFit":
        """Return the fit whose cumulative hazard is minus the log of one less a cause's risk."""
        if cause is not None:
            raise ValueError("This fit has one kind of event. Leave out cause=.")
        return self

    def label_effects(self, table: pd.DataFrame) -> tuple[pd.DataFrame, str]:
        """Return a table of coefficients as a plot should label it, and the axis's name."""
        return table, "HR"

    def for_scoring(self, study: Study) -> tuple[Study, Estimator]:
        """Return the rows to score, and how to weight them."""
        return study, study.sample.estimator("ipw")

    def encode_for_ranks(self, frame: pd.DataFrame) -> tuple[Floats, Ints]:
        """Encode a frame with strata of its own, for a criterion that needs no baseline."""
        encoding = self.encoding
        stratum = read_labels(frame, encoding.strata, "strata", checked=False)[0]
        return encoding.covariates.transform(frame) - encoding.center, stratum

    def check_times(self, times: Floats) -> None:
        """Refuse times at which the model is not defined."""

    def check_period(self, X: Floats, stratum: Ints, start: Floats | None, times: Floats) -> None:
        """Warn if encoded subjects' curves are not informed from their `start` to the `times`."""

    def check_conditioning(self, X: Floats, stratum: Ints, start: Floats | None) -> None:
        """Warn if encoded subjects' remaining lifetimes `start` outside follow-up."""

    def blank_unobserved(self, hazard: Floats, X: Floats, stratum: Ints, times: Floats) -> None:
        """Set to NaN the entries of a table whose `times` are past their subject's follow-up."""

    def axis_key(self, x: Floats, stratum: Any) -> Any:
        """Return what the subjects that share a time axis have in common."""
        return stratum

    def risk_score(self, X: Floats, stratum: Ints) -> Floats:
        """Rank encoded subjects, higher for earlier failure."""
        # A matrix product may round equal rows differently, which would break their ties.
        return (X * self.model.coef)[:, self.ranking_columns].sum(axis=1)

    @property
    def ranking_columns(self) -> slice:
        """The coefficients that make the risk score."""
        return slice(None)

    def ranked(self, outcome: RightCensored) -> RightCensored:
        """Return the follow-up that the risk score is meant to order."""
        return outcome

    def subject_frame(self, X: Any) -> pd.DataFrame:
        """Return the subjects of a prediction. An array must have the columns of the fit."""
        if X is None and not (len(self.names) or self.encoding.strata):
            return pd.DataFrame(index=["everyone"])
        expected, frame = self.encoding.input_columns, as_frame(X)
        if has_column_names(X):
            return frame
        if frame.shape[1] != len(expected):
            raise ValueError(
                f"X has {frame.shape[1]} features, but {self.request.fitter_name} is expecting "
                f"{len(expected)} features as input: {quote(expected)}."
            )
        return frame.set_axis(expected, axis=1)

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
        self, X: Any, times: Any, conditional_after: Any = None, checked: bool = True
    ) -> pd.DataFrame:
        """Return a table of times by subjects. The times are `checked` if the user chose them."""
        index, covariates, stratum = self.encode(X)
        after = self.start_times(conditional_after, len(index))
        points = self.table_times if times is None else read_time_points(times)
        if times is None and after is not None and not self.has_steps:
            points = points[points + after.max() <= points[-1]]
        check_fits_in_memory(
            len(points),
            len(index),
            "The prediction",
            "Pass a short list of times=, or predict for fewer subjects at a time.",
        )
        reached = points[:, None] if after is None else points[:, None] + after
        self.check_times(reached)
        hazard = self.model.cumulative_hazard(covariates, stratum, reached)
        if after is not None:
            hazard -= self.model.cumulative_hazard(covariates, stratum, after[None])
            np.maximum(hazard, 0.0, out=hazard)
        if times is None and after is not None:
            self.blank_unobserved(hazard, covariates, stratum, reached)
            self.check_conditioning(covariates, stratum, after)
        elif times is not None and checked:
            self.check_period(covariates, stratum, after, reached)
        return pd.DataFrame(hazard, points, index, copy=False)
