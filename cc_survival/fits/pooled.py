"""The pooled fit of several imputations, which answers as one fit does."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats, Ints
from cc_survival._messages import quote
from cc_survival.designs.study import Study
from cc_survival.fits.analysis import Analysis
from cc_survival.fits.bands import Subject
from cc_survival.fits.competing import CompetingFit
from cc_survival.fits.fit import Fit
from cc_survival.fits.groups import CurvesFit
from cc_survival.fits.pooling import (
    PooledCurve,
    PooledModel,
    PooledSource,
    average,
    pool,
    pool_hazards,
    shared_axis,
)
from cc_survival.fits.regression import RegressionFit
from cc_survival.fits.reliability import Reliability, SmallSampleEffects
from cc_survival.fits.sharing import forget_large_caches
from cc_survival.inputs.frames import filled, in_words
from cc_survival.models.risk_sets.observed import ObservedTime
from cc_survival.variance.uncertainty import Uncertainty
from cc_survival.weights.estimators import Estimator

# For each imputation and each column: the rows with a gap, and the rows whose values they took.
Fills: TypeAlias = Sequence[dict[Any, tuple[Ints, Ints]]]


class Imputed:
    """What every pooled fit has: a fit to each imputation, and how each filled the gaps."""

    fits: Sequence[Any]
    fills: Fills

    @property
    def completed(self) -> Sequence[Any]:
        """The fit to each imputation."""
        return self.fits

    def completed_frames(self, frame: pd.DataFrame) -> Iterator[pd.DataFrame]:
        """Yield the frame that was fitted as each imputation completed it."""
        return (filled(frame, fills) for fills in self.fills)

    @property
    def _n_imputed(self) -> dict[Any, int]:
        return {name: len(rows) for name, (rows, _) in self.fills[0].items()}

    def imputation_facts(self) -> dict[str, Any]:
        """Describe the imputations, for a summary's heading."""
        counts = ", ".join(f"{name} ({count})" for name, count in self._n_imputed.items())
        return {"imputations": len(self.fits), "values imputed": counts or "none"}

    def describe_imputation(self) -> list[str]:
        """Return the sentences of a methods paragraph on missing values."""
        counts = [f"{name} ({count:,})" for name, count in self._n_imputed.items()]
        which = f" of {in_words(counts)}" if counts else ""
        return [
            f"Missing values{which} were imputed {len(self.fits)} times by chained equations that "
            "included the event and the cumulative hazard (White and Royston 2009), and the fits "
            "were pooled by Rubin's rules (Barnard and Rubin 1999)."
        ]

    def __getstate__(self) -> dict[str, Any]:
        for fit in self.fits:
            forget_large_caches(fit)
        return vars(self)


@dataclass(frozen=True)
class PooledFit(Imputed, RegressionFit):
    """Pooled regressions. Where it is not pooled itself, a fact is the same in all of them."""

    fits: Sequence[RegressionFit]
    missing_information: Floats
    fills: Fills

    @classmethod
    def of(cls, analysis: Analysis, fits: Sequence[RegressionFit], fills: Fills) -> "PooledFit":
        """Pool fits that share their sample and their formula's recipe."""
        first = fits[0]
        uncertainties = [fit.uncertainty for fit in fits]
        estimates = np.array([fit.model.coef for fit in fits])
        # As in R's mice, the complete data have the events less the coefficients.
        complete: Any = max(first.sample.count @ first.sample.case - estimates.shape[1], 1.0)
        if first.uncertainty.degrees_of_freedom is not None:
            of_strategy = [each.degrees_of_freedom for each in uncertainties]
            complete = np.minimum(complete, np.mean(np.array(of_strategy), axis=0))
        covariances = np.array([each.covariance for each in uncertainties])
        coef, covariance, freedom, missing = pool(estimates, covariances, complete)
        shifts = [first.encoding.center - fit.encoding.center for fit in fits]
        model: Any = PooledModel([fit.model for fit in fits], shifts, coef)
        source = PooledSource([each.curves for each in uncertainties])
        return cls(
            analysis,
            model,
            first.weighting,
            Uncertainty(covariance, source, degrees_of_freedom=freedom),
            first.encoding,
            first.rows,
            first.times,
            fits,
            missing,
            fills,
        )

    @property
    def has_steps(self) -> bool:  # type: ignore[override]
        """As for each imputation."""
        return self.fits[0].has_steps

    @property
    def names(self) -> pd.Index:
        """As for each imputation."""
        return self.fits[0].names

    @property
    def proportional(self) -> slice:
        """As for each imputation."""
        return self.fits[0].proportional

    @property
    def is_proportional(self) -> bool:
        """False, since pooled curves cannot be scaled from one another."""
        return False

    @property
    def ranking_columns(self) -> slice:
        """As for each imputation."""
        return self.fits[0].ranking_columns

    def of_cause(self, cause: Any = None) -> "PooledFit":
        """Pool the imputations' views of one cause."""
        views = [fit.of_cause(cause) for fit in self.fits]
        return self if views[0] is self.fits[0] else PooledFit.of(self.analysis, views, self.fills)

    def _shifted(self, X: Floats) -> Iterator[tuple[RegressionFit, Floats]]:
        return ((own, X + self.encoding.center - own.encoding.center) for own in self.fits)

    def hazards_between(
        self, X: Floats, strata: Ints, start: float, end: float
    ) -> Iterator[tuple[Ints, Any]]:
        """Yield some of the encoded subjects at a time, with their hazard over a period."""
        each = [fit.hazards_between(own, strata, start, end) for fit, own in self._shifted(X)]
        for parts in zip(*each, strict=True):
            yield parts[0][0], PooledCurve([curve for _, curve in parts])

    def risk_score(self, X: Floats, stratum: Ints) -> Floats:
        """Return the mean of the imputations' scores."""
        return np.mean([fit.risk_score(own, stratum) for fit, own in self._shifted(X)], axis=0)

    def log_likelihood(self, study: Study, estimator: Estimator) -> float:
        """Return the mean over the imputations' fits, on complete data."""
        return float(np.mean([own.log_likelihood(study, estimator) for own in self.fits]))

    def facts(self) -> dict[str, Any]:
        """As for each imputation."""
        return self.fits[0].facts()

    def extra_columns(self) -> dict[str, Any]:
        """Return the fraction of missing information."""
        return super().extra_columns() | {"fmi": self.missing_information}

    @property
    def converged(self) -> bool:
        """Whether every imputation's solver settled."""
        return all(own.converged for own in self.fits)

    def effects(self) -> list[str] | None:
        """As for each imputation."""
        return self.fits[0].effects()

    def label_effects(self, table: pd.DataFrame) -> tuple[pd.DataFrame, str]:
        """As for each imputation."""
        return self.fits[0].label_effects(table)

    def for_scoring(self, study: Study) -> tuple[Study, Estimator]:
        """As for each imputation."""
        return self.fits[0].for_scoring(study)

    def ranked(self, outcome: Any) -> Any:
        """As for each imputation."""
        return self.fits[0].ranked(outcome)

    def axis_key(self, x: Floats, stratum: Any) -> Any:
        """As for each imputation."""
        return self.fits[0].axis_key(x, stratum)

    @property
    def observed(self) -> ObservedTime | None:
        """As for the first imputation."""
        return self.fits[0].observed

    @property
    def scoring_support(self) -> tuple[float, float] | None:
        """As for each imputation."""
        return self.fits[0].scoring_support

    @property
    def is_penalized(self) -> bool:
        """As for each imputation."""
        return self.fits[0].is_penalized

    def check_times(self, times: Floats) -> None:
        """Refuse times at which some imputation's model is not defined."""
        for fit in self.fits:
            fit.check_times(times)

    def cumulative_hazards(
        self, X: Floats, stratum: Ints, times: Floats, after: Floats | None = None
    ) -> Floats:
        """Return `times` by encoded subjects. The times count from each subject's `after`."""
        if after is None or not isinstance(self.fits[0], CompetingFit):
            return super().cumulative_hazards(X, stratum, times, after)
        # An incidence from a later start is no difference of pooled hazards.
        each = [fit.cumulative_hazards(at, stratum, times, after) for fit, at in self._shifted(X)]
        return pool_hazards(np.array(each))

    @property
    def reliability(self) -> Reliability:  # type: ignore[override]
        """The mean of the imputations' measures."""
        return Reliability.average([fit.reliability for fit in self.fits])

    def small_sample_effects(self) -> SmallSampleEffects:
        """Refuse: each imputation has its own, and `reliability` pools what they imply."""
        raise NotImplementedError

    def controls_at_risk(self) -> float:
        """Return the mean over the imputations."""
        return average(fit.controls_at_risk() for fit in self.fits)

    def remedy(self) -> str:
        """As for each imputation."""
        return self.fits[0].remedy()

    def notes(self) -> list[str]:
        """Say how a summary should be read."""
        pooling = "fmi: the fraction of missing information. df: Barnard and Rubin's."
        return [*self.fits[0].notes_on(self), pooling]

    def name_model(self) -> str:
        """As for each imputation."""
        return self.fits[0].name_model()

    def describe_estimation(self) -> list[str]:
        """As for each imputation."""
        return self.fits[0].describe_estimation()


@dataclass(frozen=True)
class PooledGroups(Imputed, CurvesFit):
    """Pooled curves by group. Its `model` is the first imputation's."""

    fits: Sequence[CurvesFit] = ()
    fills: Fills = ()

    @classmethod
    def of(cls, analysis: Analysis, fits: Sequence[CurvesFit], fills: Fills) -> "PooledGroups":
        """Pool fits that share their sample and their groups."""
        source = PooledSource([fit.uncertainty.curves for fit in fits])
        uncertainty = Uncertainty(np.empty((0, 0)), source)
        return fits[0].recast(
            cls, analysis=analysis, uncertainty=uncertainty, fits=fits, fills=fills
        )

    def of_cause(self, cause: Any = None) -> CurvesFit:
        """Pool the imputations' curves of one cause."""
        views = [fit.of_cause(cause) for fit in self.fits]
        if views[0] is self.fits[0]:
            return self
        return PooledGroups.of(self.analysis, views, self.fills)

    def cumulative_hazards(self, times: Any = None, nelson_aalen: bool = False) -> pd.DataFrame:
        """Return minus the log of each group's pooled survival."""
        tables = [own.cumulative_hazards(times, nelson_aalen) for own in self.fits]
        return pd.DataFrame(pool_hazards(np.array(tables)), tables[0].index, tables[0].columns)

    def subject(self, code: int, label: Any = None) -> Subject:
        """Return a group's pooled curve as bands take it."""
        each = [own.subject(code, label) for own in self.fits]
        return replace(
            each[0],
            axis=shared_axis([own.axis for own in each]),
            curve_at=lambda times: PooledCurve([own.curve_at(times) for own in each]),  # type: ignore[arg-type, return-value]
        )


def pool_fits(analysis: Analysis, fits: Sequence[Any], fills: Fills) -> Fit:
    """Pool the fits to the imputations of one study."""
    is_regression = isinstance(fits[0], RegressionFit)
    labels = [fit.encoding.stratum_labels if is_regression else fit.labels for fit in fits]
    if any(of_fit != labels[0] for of_fit in labels):
        raise ValueError(
            f"The imputations differ in which combinations of {quote(analysis.strata)} occur, so "
            "their curves cannot be pooled. Merge the rare ones, or group by one column."
        )
    return (PooledFit if is_regression else PooledGroups).of(analysis, fits, fills)
