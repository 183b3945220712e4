"""Pool the fits of several imputations by Rubin's rules."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats, Ints, ratio
from cc_survival.designs.study import Study
from cc_survival.models.protocols import TimeAxis
from cc_survival.results.bands import Subject
from cc_survival.results.groups import CurvesFit
from cc_survival.results.regression import RegressionFit
from cc_survival.results.reliability import Reliability, Strain
from cc_survival.variance.uncertainty import CurveErrors, CurveSource, Scale, Uncertainty
from cc_survival.weights.estimators import Estimator


def barnard_rubin(share: Floats, n_imputations: int, complete: Floats | float) -> Floats:
    """Return degrees of freedom, given the `share` of the variance that is between imputations."""
    with np.errstate(invalid="ignore"):
        observed = np.where(np.isinf(complete), np.inf, (complete + 1) / (complete + 3) * complete)
    inverse = np.square(share) / (n_imputations - 1) + 1 / (observed * np.maximum(1 - share, 1e-9))
    return 1 / np.maximum(inverse, 1e-9)


def pool(estimates: Floats, covariances: Floats, complete: Floats | float) -> tuple[Floats, ...]:
    """Return the mean, covariance, degrees of freedom and fraction of missing information."""
    m, centred = len(estimates), estimates - estimates.mean(axis=0)
    between = (1 + 1 / m) * centred.T @ centred / (m - 1)
    total = covariances.mean(axis=0) + between
    share = ratio(np.diag(between), np.diag(total))
    freedom = barnard_rubin(share, m, complete)
    return estimates.mean(axis=0), total, freedom, share + (1 - share) * 2 / (freedom + 3)


def pool_hazards(hazards: Floats) -> Floats:
    """Average cumulative hazards, on the log scale wherever all of them allow it."""
    with np.errstate(divide="ignore", invalid="ignore"):
        geometric = np.exp(np.log(hazards).mean(axis=0))
    return np.where((hazards > 0).all(axis=0), geometric, hazards.mean(axis=0))


@dataclass(frozen=True)
class PooledCurve:
    """One curve from each imputation. They are cumulative hazards unless `linear`."""

    curves: Sequence[Any]
    linear: bool = False

    @cached_property
    def values(self) -> Floats:
        """The pooled estimate."""
        values = np.array([own.values for own in self.curves])
        return values.mean(axis=0) if self.linear else pool_hazards(values)

    @property
    def event_size(self) -> Floats:
        """How much the latest single event moved the curve."""
        return np.mean([own.event_size for own in self.curves], axis=0)


@dataclass(frozen=True)
class PooledSource:
    """Gives the errors of a `PooledCurve`. A band keeps the first imputation's correlations."""

    sources: Sequence[CurveSource]

    def errors(self, curve: Any, scale: Scale) -> CurveErrors:
        """Return the errors of ``scale(curve.values)``."""
        each = [
            source.errors(own, scale)
            for source, own in zip(self.sources, curve.curves, strict=True)
        ]
        values, m, first = np.array([own.values for own in curve.curves]), len(each), each[0]
        with np.errstate(all="ignore"):
            between = scale(values).var(axis=0, ddof=1)
            linear = np.nan_to_num(scale.slope(curve.values) ** 2 * values.var(axis=0, ddof=1))
        between = (1 + 1 / m) * np.where(np.isfinite(between), between, linear)
        total = np.mean([own.standard_error**2 for own in each], axis=0) + between
        share, stretch = ratio(between, total), ratio(np.sqrt(total), first.standard_error)
        complete = np.inf if first.pointwise_freedom is None else first.pointwise_freedom

        def draws() -> Iterator[Floats]:
            own = stretch if first.drawn_at is None else stretch[first.drawn_at()]
            return (block * own[:, None] for block in first.draws())

        overall = barnard_rubin(np.sqrt(np.square(share).mean()), m, first.degrees_of_freedom)
        freedom = barnard_rubin(share, m, complete)
        return CurveErrors(np.sqrt(total), draws, float(overall), freedom, first.drawn_at)


@dataclass(frozen=True)
class PooledModel:
    """The imputations' models. Adding its `shift` centres covariates as each one does."""

    models: Sequence[Any]
    shifts: Sequence[Floats]
    coef: Floats

    def _each(self) -> Iterator[tuple[Any, Floats]]:
        return zip(self.models, self.shifts, strict=True)

    def cumulative_hazard(self, X: Floats, stratum: Ints, times: Floats) -> Floats:
        """Return times by subjects, as `pool_hazards` would, holding only a few such tables."""
        total, logs = 0.0, 0.0
        for model, shift in self._each():
            own = model.cumulative_hazard(X + shift, stratum, times)
            with np.errstate(divide="ignore"):
                total, logs = total + own / len(self.models), logs + np.log(own) / len(self.models)
        return np.where(np.isfinite(logs), np.exp(logs), total)

    def curve(self, x: Floats, stratum: int, times: Floats, after: float | None = None) -> Any:
        """Return one subject's cumulative hazard, counted from `after` if that is given."""
        return PooledCurve(
            [own.curve(x + shift, stratum, times, after) for own, shift in self._each()]
        )

    def time_axis(self, x: Floats, stratum: int) -> TimeAxis:
        """Return a time axis that every imputation supports."""
        return _shared_axis([own.time_axis(x + shift, stratum) for own, shift in self._each()])


def _shared_axis(axes: list[TimeAxis]) -> TimeAxis:
    starts, stops = np.array([own.supported for own in axes]).T
    supported, end = (starts.max(), max(starts.max(), stops.min())), min(own.end for own in axes)
    knots = np.unique(np.concatenate([own.knots for own in axes]))
    many = len(knots) > 3 * len(axes[0].knots)  # as when each has its own grid or clock
    return TimeAxis(axes[0].knots if many else knots, supported, end, axes[0].informed)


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
        if uncertainties[0].degrees_of_freedom is not None:
            complete = np.minimum(
                complete, np.mean([own.degrees_of_freedom for own in uncertainties], axis=0)
            )  # type: ignore[arg-type]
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
        shared = {own.name: getattr(fits[0], own.name) for own in fields(CurvesFit)}
        source = PooledSource([own.uncertainty.curves for own in fits])
        return cls(**shared | {"uncertainty": Uncertainty(np.empty((0, 0)), source)}, fits=fits)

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
            axis=_shared_axis([own.axis for own in each]),
            curve_at=lambda times: PooledCurve([own.curve_at(times) for own in each]),  # type: ignore[arg-type, return-value]
        )
