"""Check the interval-censored fitter's options, and fit the sieve that they describe."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats, group_sums, weighted_gram
from cc_survival._limits import MOST_DEGREE, MOST_INCREMENTS
from cc_survival._messages import check_whole_number
from cc_survival._threads import blas_threads_for
from cc_survival.designs.study import Study, outcome_columns
from cc_survival.fits.analysis import Analysis, ModelSettings
from cc_survival.fits.findings import Log
from cc_survival.fits.sieve import SieveFit, visits_of
from cc_survival.fitters.steps import Problem
from cc_survival.inputs.columns import read_time_points
from cc_survival.inputs.frames import as_list
from cc_survival.inputs.outcomes import OutcomeColumns
from cc_survival.models.sieve.basis import Basis, RisingBasis
from cc_survival.models.sieve.model import SieveModel
from cc_survival.models.sieve.selection import best_by_aic, fits_badly, search_knots
from cc_survival.models.sieve.visits import Visits
from cc_survival.variance.strategy import estimate_uncertainty
from cc_survival.weights.estimators import Estimator

_POLYNOMIAL_DEGREES, _SPLINE_DEGREES = range(3, 9), range(1, 4)


@dataclass(frozen=True)
class SieveSettings(ModelSettings):
    """The interval-censored fitter's options, and how a study is fitted under them."""

    degree: Any
    knots: Any
    support: Any

    def outcome_columns(self, first: Any, second: Any, entry: Any) -> OutcomeColumns:
        """Return the outcome that two bounds and an entry make."""
        return outcome_columns(entry=entry, lower=first, upper=second)

    def estimator(self, analysis: Analysis, study: Study) -> Estimator:
        """Return the design's own way of weighting, if it has weights for people."""
        study.sample.require_size(analysis.fitter_name)
        return super().estimator(analysis, study)

    def solve(
        self, analysis: Analysis, study: Study, estimator: Estimator, log: Log, show_progress: bool
    ) -> SieveFit:
        """Return the fit."""
        problem = Problem.encode(analysis, study, log)
        weighting = study.sample.weighting()
        with blas_threads_for(*problem.X.shape):
            model, tried, misfits = self._choose_sieve(problem, weighting.weights)
            uncertainty = estimate_uncertainty(
                analysis.strategy, model, weighting, analysis.seed, show_progress
            )
        return SieveFit(
            analysis,
            model,
            weighting,
            uncertainty,
            problem.encoding,
            problem.rows,
            np.union1d(0.0, model.grid),
            _table(tried),
            misfits,
        )

    def _choose_sieve(
        self, problem: Problem, weights: Floats
    ) -> tuple[SieveModel, list[SieveModel], bool]:
        """Return the best sieve, those that were tried, and whether a stated one fits badly."""
        visits = visits_of(problem.study, problem.baseline_stratum)
        _check_identified(problem, visits, weights)
        fit = partial(_fit, problem, visits, weights)
        support = _read_support(self.support, visits)
        searches_degree = isinstance(self.degree, str) and self.degree == "aic"
        searches_knots = isinstance(self.knots, str) and self.knots == "auto"
        misfits = False
        if searches_degree and searches_knots:
            model, tried = search_knots(fit, visits, support and support[1])
        else:
            knots = 0 if searches_knots else _read_knots(self.knots, visits)
            degree = None if searches_degree else self.degree
            tried = [fit(bases) for bases in _stated_bases(visits, degree, knots, support)]
            model = best_by_aic(tried)
            misfits = not model.unsettled.any() and fits_badly(model, fit)
        model.degree_was_chosen = len(tried) > 1
        return model, tried, misfits


def _table(tried: list[SieveModel]) -> pd.DataFrame:
    columns = {
        "log_likelihood": [own.log_likelihood for own in tried],
        "AIC": [own.aic for own in tried],
        "converged": [not own.unsettled.any() for own in tried],
        "knots": [sum(len(basis.knots) for basis in own.bases) for own in tried],
    }
    degrees = [max(basis.degree for basis in own.bases) for own in tried]
    return pd.DataFrame(columns, pd.Index(degrees, name="degree"))


def _fit(problem: Problem, visits: Visits, weights: Floats, bases: list[Basis]) -> SieveModel:
    if (size := sum(basis.size for basis in bases)) > MOST_INCREMENTS:
        raise ValueError(
            f"The baseline would have {size:,} parameters, and the limit is {MOST_INCREMENTS}. "
            "Use fewer strata, knots or degrees, or put the strata in the formula."
        )
    return SieveModel(problem.X, visits, weights, problem.scale, bases)


def _check_identified(problem: Problem, visits: Visits, weights: Floats) -> None:
    X = problem.X
    if visits.stratum.any():
        totals = group_sums(X * weights[:, None], visits.stratum, visits.stratum.max() + 1)
        X = X - (totals / np.bincount(visits.stratum, weights)[:, None])[visits.stratum]
    problem.refuse_collinear(weighted_gram(X, weights))
    for label, own in zip(problem.encoding.stratum_labels, visits.by_stratum, strict=True):
        if not (own.lower > own.entry).any():
            where = f" in stratum {label!r}" if problem.encoding.strata else ""
            raise ValueError(
                f"Every lower bound{where} is zero, missing or at entry, so nobody is known to "
                "have been event-free at any time. Give each person's last event-free visit as "
                "the lower bound, or merge strata."
            )


def _read_support(support: Any, visits: Visits) -> tuple[float, float] | None:
    if support is None:
        return None
    ends, times = read_time_points(support, "support"), visits.times
    if len(ends) != 2 or not (0 <= ends[0] <= times[0] and times[-1] <= ends[1] < np.inf):
        raise ValueError(
            f"support={support!r} must be (lower, upper), finite, and hold every visit: they run "
            f"from {times[0]:g} to {times[-1]:g}."
        )
    return float(ends[0]), float(ends[1])


def _read_knots(knots: Any, visits: Visits) -> int | Floats:
    if np.ndim(knots) == 0:
        check_whole_number(
            "knots, unless it is 'auto' or a list of times,", knots, 0, MOST_INCREMENTS
        )
        return int(knots)
    if not len(knots):
        return 0
    times, (first, last) = np.unique(read_time_points(knots, "knots")), visits.times[[0, -1]]
    if times[0] < first or times[-1] > last:
        raise ValueError(
            f"knots must lie among the visits, which run from {first:g} to {last:g}; got "
            f"{knots!r}. Give times in the unit of the bounds, or a number of knots."
        )
    return times


def _stated_bases(
    visits: Visits, degree: Any, knots: int | Floats, support: tuple[float, float] | None
) -> list[list[Basis]]:
    """Return the bases for each degree to try. No `degree` means a search."""
    polynomial, strata = isinstance(knots, int) and not knots, visits.by_stratum
    given = (_POLYNOMIAL_DEGREES if polynomial else _SPLINE_DEGREES) if degree is None else degree
    degrees = list(given) if isinstance(given, range) else as_list(given)
    for own in degrees or [degree]:
        check_whole_number("degree, unless it is 'aic' or a list,", own, 1, MOST_DEGREE)

    def basis(own: Visits, degree: int) -> Basis:
        if not polynomial:
            return own.spline(degree, knots, support and support[1])
        # An exact time needs a hazard before it, where a visit needs only a level at it.
        first = own.entry.min() if own.exact.any() else own.times[0]
        return RisingBasis(degree, *(support or (float(first), float(own.times[-1]))))

    candidates = [
        [basis(own, degree) for own in strata] for degree in sorted(set(map(int, degrees)))
    ]
    spare = [
        min(len(own.times) - b.size for own, b in zip(strata, bases, strict=True))
        for bases in candidates
    ]
    if spare[0 if degree is None else -1] < 0:
        n_times = min(len(own.times) for own in strata)
        needed = degrees[0] if degree is None else max(degrees)
        raise ValueError(
            f"The bounds hold {n_times} distinct visit times, too few for degree {needed}"
            f"{'' if polynomial else ' with these knots'}. Leave degree and knots at their "
            "defaults."
        )
    return [bases for bases, room in zip(candidates, spare, strict=True) if room >= 0]
