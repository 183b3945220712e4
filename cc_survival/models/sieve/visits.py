"""Interval-censored follow-up as arrays, and the splines that it can support."""

from dataclasses import dataclass, fields

import numpy as np

from cc_survival._arrays import Bools, Floats, Ints
from cc_survival.models.sieve.basis import SplineBasis

# Times that differ by less than this share of their size are the same, up to rounding.
_TIME_TOLERANCE = 1e-9
# Keeps rounding in a running total of cases from moving a knot on to the next bound.
_ROUND_DOWN = 1 - 1e-12
# A spline has at most one knot for so many cases, so that each piece has some events to fit.
_CASES_PER_KNOT = 8
# Nor more than one for so many distinct times, since the data inform the curve only at those.
_TIMES_PER_KNOT = 2
# With fewer cases or distinct times than this, the hazard is constant in each piece, not linear.
_ENOUGH_FOR_SLOPES = 8
# A schedule of up to so many visits is always short enough for a hazard in each interval.
_FEW_VISITS = 12
# So is a longer one with this many cases to a visit, since they can estimate each hazard.
_CASES_PER_VISIT = 20
# But none longer than this, which bounds the number of parameters.
_MOST_VISITS = 30


@dataclass(frozen=True)
class Visits:
    """Interval-censored follow-up. Each array has an entry for each row.

    Attributes
    ----------
    lower, upper : ndarray
        The event is in ``(lower, upper]``. `upper` is infinite if none was seen, and equals `lower`
        if the time is exact.
    entry : ndarray
        When follow-up began. People are in the study only if they were event-free then.
    stratum : ndarray
        The baseline stratum.
    count : ndarray
        How many people the row holds.
    sampled_at_random : ndarray
        Whether they were sampled at random, and so may stand for others.
    """

    lower: Floats
    upper: Floats
    entry: Floats
    stratum: Ints
    count: Floats
    sampled_at_random: Bools

    def of_stratum(self, code: int) -> "Visits":
        """Return the rows of one baseline stratum."""
        rows = self.stratum == code
        return Visits(*(getattr(self, field.name)[rows] for field in fields(self)))

    @property
    def by_stratum(self) -> list["Visits"]:
        """The rows of each baseline stratum."""
        return [self.of_stratum(code) for code in range(self.stratum.max() + 1)]

    @property
    def case(self) -> Bools:
        """Whether each row is known to have had the event."""
        return np.isfinite(self.upper)

    @property
    def exact(self) -> Bools:
        """Whether each row's event time is known, up to rounding."""
        return self.upper <= self.lower * (1 + _TIME_TOLERANCE)

    @property
    def times(self) -> Floats:
        """The distinct times, after zero, at which anybody was seen."""
        seen = np.concatenate([self.entry, self.lower, self.upper[self.case]])
        return np.unique(seen[seen > 0])

    def _case_bounds(self) -> tuple[Floats, Floats]:
        """Return the bounds of the cases' intervals in order, and how many cases each stands for.

        A case is split equally between its two bounds. But a lower bound at the start of the study
        says nothing of where the event was, and then the upper bound takes the whole case.
        """
        has_two_bounds = self.case & (self.lower > self.entry.min())
        cases_per_bound = np.where(has_two_bounds, self.count / 2, self.count)
        bounds = np.append(self.lower[has_two_bounds], self.upper[self.case])
        n_cases = np.append(cases_per_bound[has_two_bounds], cases_per_bound[self.case])
        order = np.argsort(bounds)
        return bounds[order], n_cases[order]

    def spline(self, degree: int, knots: int | Floats, end: float | None = None) -> SplineBasis:
        """Return a spline basis that spans the cases' intervals.

        Parameters
        ----------
        degree : int
            The degree of the cumulative hazard's pieces.
        knots : int or ndarray
            The knots, or the most to place among the cases. Any outside the span are dropped.
        end : float, optional
            The end of the support. By default it is the last time at which anybody was seen.
        """
        start = float(self.entry.min())
        end = float(self.times[-1] if end is None else end)
        if not self.case.any():
            return SplineBasis(degree, start, end, np.array([end]))
        bounds, cases_at_bound = self._case_bounds()
        knot_times = (
            _place_knots(knots, bounds, cases_at_bound) if isinstance(knots, int) else knots
        )
        inner_knots = knot_times[(knot_times > bounds[0]) & (knot_times < bounds[-1])]
        breaks = np.union1d(inner_knots, bounds[[0, -1]])
        is_distinct = np.diff(breaks, prepend=0) > _TIME_TOLERANCE * breaks
        return SplineBasis(degree, start, end, breaks[is_distinct])

    def adaptive_spline(self, n_knots: int, end: float | None = None) -> SplineBasis:
        """Return a smooth basis with up to `n_knots`, as far as the cases and visits allow.

        If everyone was seen on one short schedule, each of its intervals gets a separate hazard.
        """
        bounds, cases_at_bound = self._case_bounds()
        schedule = np.unique(bounds)
        n_times = len(schedule)
        n_cases = cases_at_bound.sum()
        longest_short_schedule = max(_FEW_VISITS, min(n_cases / _CASES_PER_VISIT, _MOST_VISITS))
        if n_times <= longest_short_schedule and not self.exact.any():
            return self.spline(degree=1, knots=schedule, end=end)
        degree = 2 if min(n_times, n_cases) >= _ENOUGH_FOR_SLOPES else 1
        most_knots = min(n_knots, n_cases // _CASES_PER_KNOT, n_times // _TIMES_PER_KNOT)
        return self.spline(degree, int(most_knots), end)


def _place_knots(n_knots: int, bounds: Floats, cases_at_bound: Floats) -> Floats:
    """Return knots at quantiles of the cases' sorted bounds. Some may coincide.

    A curve is known best where few have failed or few are still to, so the knots crowd towards
    both ends: they are evenly spaced in the arcsine of the root of the share of the cases.
    """
    shares = np.sin(np.pi / 2 * np.arange(1, n_knots + 1) / (n_knots + 1)) ** 2
    cases_before_knot = shares * cases_at_bound.sum() * _ROUND_DOWN
    return bounds[np.cumsum(cases_at_bound).searchsorted(cases_before_knot)]
