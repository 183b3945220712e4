"""Check the interval-censored fitter's options, and fit the sieve that they describe."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats, group_sums, weighted_gram
from cc_survival._limits import MOST_DEGREE, MOST_INCREMENTS
from cc_survival._messages import ReliabilityWarning, check_whole_number, warn
from cc_survival.fits.sieve import visits_of
from cc_survival.fitters.steps import Problem, warn_of_divergence
from cc_survival.inputs.columns import read_time_points
from cc_survival.inputs.frames import as_list
from cc_survival.inputs.identifiability import refuse_collinear, refuse_constant
from cc_survival.models.sieve.basis import Basis, RisingBasis
from cc_survival.models.sieve.model import SieveModel
from cc_survival.models.sieve.selection import best_by_aic, fits_badly, search_knots
from cc_survival.models.sieve.visits import Visits

_POLYNOMIAL_DEGREES, _SPLINE_DEGREES = range(3, 9), range(1, 4)


def fit_sieve(
    problem: Problem, weights: Floats, degree: Any, knots: Any, support: Any
) -> tuple[SieveModel, pd.DataFrame]:
    """Return the fitted sieve, and the table of those that were tried."""
    visits = visits_of(problem.study, problem.stratum)
    _check_identified(problem, visits, weights)
    fit, ends = partial(_fit, problem, visits, weights), _read_support(support, visits)
    searches = isinstance(degree, str) and degree == "aic"
    automatic = isinstance(knots, str) and knots == "auto"
    if searches and automatic:
        model, tried = search_knots(fit, visits, ends and ends[1])
    else:
        own = 0 if automatic else _read_knots(knots, visits)
        tried = [
            fit(bases) for bases in _stated_bases(visits, None if searches else degree, own, ends)
        ]
        model = best_by_aic(tried)
        if not model.unsettled.any() and fits_badly(model, fit):
            warn(
                f"The baseline of degree={degree!r} and knots={knots!r} does not fit these data, "
                "so its curves, and perhaps its coefficients, are biased (see plot_baseline_fit): "
                "leave both at their defaults.",
                ReliabilityWarning,
            )
    model.degree_was_chosen = len(tried) > 1
    warn_of_divergence(model.unsettled, problem.names)
    return model, _table(tried)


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
    refuse_constant(problem.scale, problem.names)
    X = problem.X
    if visits.stratum.any():
        totals = group_sums(X * weights[:, None], visits.stratum, visits.stratum.max() + 1)
        X = X - (totals / np.bincount(visits.stratum, weights)[:, None])[visits.stratum]
    refuse_collinear(weighted_gram(X, weights), problem.scale, problem.names)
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
