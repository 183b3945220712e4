"""The mean risk of a population at each value of an exposure, and how it depends on the fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cc_survival._arrays import Floats, Ints, matrix_root, running_total
from cc_survival._memory import check_fits_in_memory
from cc_survival.fits.regression import RegressionFit
from cc_survival.fitters.lookup import unsupported
from cc_survival.models.competing.incidence import PooledSteps, incidence_of
from cc_survival.models.competing.regression import POOLED_STEPS, CompetingModel
from cc_survival.models.functions import SmoothFunction, coefficients, weighted_totals
from cc_survival.models.protocols import Curve
from cc_survival.statistics.population import AS_OBSERVED, Population
from cc_survival.variance.streams import Stream, generator
from cc_survival.variance.uncertainty import CurveErrors, CurveSource, Scale

PROPORTIONAL_FITTERS = (
    "a fitted regression with proportional hazards: the Cox, interval-censored or competing-risks "
    "fitter"
)
# People times event times up to which competing hazards are taken at every event.
_EXACT_UP_TO = 200_000
_PEOPLE_AT_ONCE, _ELEMENTS_AT_ONCE = 50_000, 2**15


@dataclass(frozen=True)
class _Hazard:
    """A proportional hazard: its coefficients, and its baseline in a stratum at some times."""

    columns: slice
    baseline: Callable[[int, Floats], Curve]


def hazards_of(fit: RegressionFit) -> tuple[list[_Hazard], int]:
    """Return the hazards that the risk depends on, and the position of the event's own."""
    model, origin = fit.model, np.zeros(len(fit.model.coef))
    if isinstance(model, CompetingModel):
        cause = model.cause or 0
        each = [
            _Hazard(own, partial(model.part_curve, j, origin))
            for j, own in enumerate(model.columns)
        ]
        return ([each[cause]], 0) if model.subdistribution else (each, cause)
    if not fit.is_proportional:
        raise unsupported("A standardised risk", PROPORTIONAL_FITTERS, fit.analysis.fitter_name)
    return [_Hazard(slice(None), partial(model.curve, origin))], 0


class _Stratum:
    """One baseline stratum's steps, and the mean risk's derivatives in its hazards' jumps."""

    def __init__(
        self, fit: RegressionFit, code: int, times: Floats, shape: tuple[int, int], n_people: int
    ) -> None:
        hazards, knots = hazards_of(fit)[0], np.unique(times)
        if len(hazards) > 1:
            knots = np.union1d(fit.model.knots(code), times)  # type: ignore[attr-defined]
        values = np.column_stack([own.baseline(code, knots).values for own in hazards])
        most = POOLED_STEPS if n_people * len(knots) > _EXACT_UP_TO else len(knots) + 1
        self.steps = PooledSteps(knots, values, times, most)
        self.curves = [own.baseline(code, self.steps.ends) for own in hazards]
        self.direct = np.zeros((len(hazards), shape[0], len(self.steps.ends)))
        self.through_survival = np.zeros((len(hazards), *shape))

    def jacobians(self) -> list[Floats]:
        """Return, for each hazard, the derivatives of the risks in its cumulative baseline."""
        within = np.arange(len(self.steps.ends)) < self.steps.reached[:, None]
        by_jump = (self.direct[:, :, None, :] - self.through_survival[..., None]) * within
        return [-np.diff(own, append=0.0).reshape(-1, len(self.steps.ends)) for own in by_jump]


class MeanRisks:
    """The mean risk at each of some values of an exposure, and within each at some times."""

    def __init__(
        self,
        fit: RegressionFit,
        people: Population,
        exposure: Any,
        values: list[Any],
        times: Floats,
    ) -> None:
        self._fit, self._times, self._people = fit, times, people
        self._hazards, self._cause = hazards_of(fit)
        self._shape, self._strata = (len(values), len(times)), dict[int, _Stratum]()
        self._by_coef = np.zeros((*self._shape, len(fit.model.coef)))
        size, shares = len(values) * len(times), people.weights / people.weights.sum()
        held = min(len(shares), _PEOPLE_AT_ONCE) if people.is_roster else len(shares)
        check_fits_in_memory(
            max(held, size), size, "The table of risks", "Pass fewer values or times."
        )
        self.values, squares, kept = np.zeros(size), np.zeros((size, size)), []
        for start in range(0, len(shares), _PEOPLE_AT_ONCE):
            frame, own = (
                people.frame[start : start + _PEOPLE_AT_ONCE],
                shares[start : start + _PEOPLE_AT_ONCE],
            )
            risks = np.vstack(
                [
                    self._risks(_exposed(frame, exposure, value), own, k)
                    for k, value in enumerate(values)
                ]
            )
            self.values += risks @ own
            if people.is_roster:
                squares += (risks * own) @ risks.T
            else:
                kept.append(risks.T)
        self._of_roster = (squares - np.outer(self.values, self.values)) / people.weights.sum()
        self._by_person = (np.vstack(kept) - self.values) / people.weights.sum() if kept else None

    def _risks(self, frame: Any, shares: Floats, value: int) -> Floats:
        """Return times by people, and add these people's part to the derivatives."""
        (X, stratum), risks = self._fit.encoding(frame), np.empty((len(self._times), len(frame)))
        order = np.argsort(stratum, kind="stable")
        for people in np.split(order, np.flatnonzero(np.diff(stratum[order])) + 1):
            if (code := int(stratum[people[0]])) not in self._strata:
                self._strata[code] = _Stratum(
                    self._fit, code, self._times, self._shape, len(self._people.frame)
                )
            own = self._strata[code]
            for few in np.array_split(
                people, 1 + len(people) * len(own.steps.ends) // _ELEMENTS_AT_ONCE
            ):
                risks[:, few] = self._add(own, X[few], shares[few], value)
        return risks

    def _add(self, stratum: _Stratum, X: Floats, shares: Floats, value: int) -> Floats:
        coef, reached = self._fit.model.coef, stratum.steps.reached
        ratios = np.exp([X[:, own.columns] @ coef[own.columns] for own in self._hazards])
        jumps = stratum.steps.jumps(ratios)
        found = incidence_of(jumps, self._cause)
        risks = found.incidence[reached]
        for j, hazard in enumerate(self._hazards):
            stratum.direct[j, value] += found.direct[j] @ (shares * ratios[j])
            stratum.through_survival[j, value] += risks @ (shares * ratios[j])
            by_ratio = _sums_to(jumps[j] * found.direct[j], reached) - risks * _sums_to(
                jumps[j], reached
            )
            self._by_coef[value, :, hazard.columns] += (by_ratio * shares) @ X[:, hazard.columns]
        return risks

    @property
    def strata(self) -> Ints:
        """The baseline strata that people fell in."""
        return np.array(list(self._strata))

    def transformed(self, values: Floats, jacobian: Floats) -> tuple[Curve, CurveSource]:
        """Return a function of the risks, to first order, and the source of its errors."""
        fit = self._fit
        parts = [coefficients(fit.model)] + [
            curve for own in self._strata.values() for curve in own.curves
        ]
        slopes: list[Floats] = [self._by_coef.reshape(len(self.values), -1)]
        slopes = [
            jacobian @ own
            for own in slopes + [j for own in self._strata.values() for j in own.jacobians()]
        ]
        if self._by_person is not None:
            by_slot = np.zeros((len(fit.weighting.weights), len(values)))
            by_slot[: len(self._by_person)] = self._by_person @ jacobian.T
            parts, slopes = (
                [*parts, weighted_totals(by_slot, fit.weighting.weights)],
                [*slopes, np.ones(len(values))],
            )

        def linear(*moved: Floats) -> Floats:
            changes = (own - part.values[:, None] for own, part in zip(moved, parts, strict=True))
            terms = (
                s[:, None] * c if s.ndim == 1 else s @ c
                for s, c in zip(slopes, changes, strict=True)
            )
            return values[:, None] + sum(terms)

        curve, source = SmoothFunction(linear, parts, slopes), fit.uncertainty.curves
        if self._by_person is not None:
            return curve, source
        return curve, _WithRoster(source, matrix_root(jacobian @ self._of_roster @ jacobian.T))


def _sums_to(values: Floats, reached: Ints) -> Floats:
    """Return the sums of the first so many rows."""
    if len(reached) > 8:
        return running_total(values)[reached]
    return (np.arange(len(values)) < reached[:, None]) @ values


def _exposed(frame: Any, exposure: Any, value: Any) -> Any:
    if value is AS_OBSERVED:
        return frame
    frame = frame.copy(deep=False)
    frame[exposure] = value
    return frame


@dataclass(frozen=True)
class _WithRoster:
    """Adds the error of having this roster's covariates, and not the population's.

    It is independent of the fit's, whose influences have a mean of zero given the covariates.
    """

    source: CurveSource
    root: Floats

    def errors(self, curve: Curve, scale: Scale) -> CurveErrors:
        own, root = self.source.errors(curve, scale), self.root * scale.slope(curve.values)[:, None]

        def draws() -> Any:
            rng = generator(0, Stream.STRATEGY)
            return (block + root @ rng.standard_normal(block.shape) for block in own.draws())

        error = np.sqrt(own.standard_error**2 + (root**2).sum(axis=1))
        return replace(own, standard_error=error, draws=draws)
