"""The pooled fit of several imputations, which answers as one fit does."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats, Ints
from cc_survival.designs.study import Study
from cc_survival.fits.bands import Subject
from cc_survival.fits.groups import CurvesFit
from cc_survival.fits.pooling import (
    PooledCurve,
    PooledModel,
    PooledSource,
    pool,
    pool_hazards,
    shared_axis,
)
from cc_survival.fits.regression import RegressionFit
from cc_survival.fits.reliability import Reliability, Strain
from cc_survival.variance.uncertainty import Uncertainty
from cc_survival.weights.estimators import Estimator


@dataclass(frozen=True)
class PooledFit(RegressionFit):
    """Pooled regressions. `fills` says, for each, which rows took which rows' values."""

    fits: Sequence[RegressionFit]
    missing_information: Floats
    fills: Sequence[dict[Any, tuple[Ints, Ints]]]

    @classmethod
    def of(cls, fits: Sequence[RegressionFit], fills: Any) -> "PooledFit":
        """Pool fits that share their sample and their formula's recipe."""
        first, uncertainties = fits[0], [own.uncertainty for own in fits]
        estimates = np.array([own.model.coef for own in fits])
        # As in R's mice, the complete data have the events less the coefficients.
        complete: Any = max(first.sample.count @ first.sample.case - estimates.shape[1], 1.0)
        if each := [own for u in uncertainties if (own := u.degrees_of_freedom) is not None]:
            complete = np.minimum(complete, np.mean(each, axis=0))
        covariances = np.array([own.covariance for own in uncertainties])
        coef, covariance, freedom, missing = pool(estimates, covariances, complete)
        shifts = [first.encoding.center - own.encoding.center for own in fits]
        model: Any = PooledModel([own.model for own in fits], shifts, coef)
        source = PooledSource([own.curves for own in uncertainties])
        uncertainty = Uncertainty(covariance, source, degrees_of_freedom=freedom)
        shared = first.request, model, first.weighting, uncertainty, first.encoding, first.rows
        return cls(*shared, first.times, fits, missing, fills, shown=first.shown)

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

    def of_cause(self, cause: Any = None) -> RegressionFit:
        """Pool the imputations' views of one cause."""
        views = [own.of_cause(cause) for own in self.fits]
        return self if views[0] is self.fits[0] else PooledFit.of(views, self.fills)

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
        """Describe the method and the imputations."""
        counts = ", ".join(f"{name} ({len(rows)})" for name, (rows, _) in self.fills[0].items())
        return self.fits[0].facts() | {
            "imputations": len(self.fits),
            "values imputed": counts or "none",
        }

    def extra_columns(self) -> dict[str, Any]:
        """Return the fraction of missing information."""
        return super().extra_columns() | {"fmi": self.missing_information}

    def notes(self) -> list[str]:
        """Say how a summary should be read."""
        return ["fmi: the fraction of missing information. df: Barnard and Rubin's."]

    @property
    def converged(self) -> bool:
        """Whether every imputation's solver settled."""
        return all(own.converged for own in self.fits)

    def verdict(self) -> str | None:
        """Return the verdict of the first imputation that has one, if most do."""
        verdicts = [verdict for own in self.fits[:5] if (verdict := own.verdict())]
        return verdicts[0] if 2 * len(verdicts) > len(self.fits[:5]) else None

    @property
    def reliability(self) -> Reliability:
        """That of the first imputation."""
        return self.fits[0].reliability

    def strain(self) -> Strain:
        """As for the first imputation."""
        return self.fits[0].strain()

    def controls_at_risk(self) -> float:
        """As for the first imputation."""
        return self.fits[0].controls_at_risk()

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

    def check_times(self, times: Floats) -> None:
        """As for the first imputation."""
        self.fits[0].check_times(times)

    def check_period(self, X: Floats, stratum: Ints, start: Floats | None, times: Floats) -> None:
        """As for the first imputation."""
        self.fits[0].check_period(X, stratum, start, times)

    def check_conditioning(self, X: Floats, stratum: Ints, start: Floats | None) -> None:
        """As for the first imputation."""
        self.fits[0].check_conditioning(X, stratum, start)

    def blank_unobserved(self, hazard: Floats, X: Floats, stratum: Ints, times: Floats) -> None:
        """As for the first imputation."""
        self.fits[0].blank_unobserved(hazard, X, stratum, times)


@dataclass(frozen=True)
class PooledGroups(CurvesFit):
    """Pooled curves by group. Its `model` is the first imputation's."""

    fits: Sequence[CurvesFit] = ()

    @classmethod
    def of(cls, fits: Sequence[CurvesFit]) -> "PooledGroups":
        """Pool fits that share their sample and their groups."""
        source = PooledSource([own.uncertainty.curves for own in fits])
        return fits[0].recast(cls, uncertainty=Uncertainty(np.empty((0, 0)), source), fits=fits)

    def of_cause(self, cause: Any = None) -> CurvesFit:
        """Pool the imputations' curves of one cause."""
        return PooledGroups.of([own.of_cause(cause) for own in self.fits])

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
