"""Interval-censored follow-up as arrays, and the splines that it can support."""

from dataclasses import dataclass, fields

import numpy as np

from cc_survival._arrays import Bools, Floats, Ints
from cc_survival.models.sieve.basis import SplineBasis

_CASES_PER_KNOT = 8
_FEW_VISITS = 12


@dataclass(frozen=True)
class Visits:
    """Events in ``(lower, upper]``, for people known to be event-free at `entry`.

    Each row holds `count` people, who may stand for others if they were sampled `sampled_at_random`.
    """

    lower: Floats
    upper: Floats
    entry: Floats
    stratum: Ints
    count: Floats
    sampled_at_random: Bools

    def of_stratum(self, code: int) -> "Visits":
        """Return one stratum's rows."""
        return Visits(*(getattr(self, own.name)[self.stratum == code] for own in fields(self)))

    @property
    def by_stratum(self) -> list["Visits"]:
        """Each stratum's rows."""
        return [self.of_stratum(code) for code in range(self.stratum.max() + 1)]

    @property
    def case(self) -> Bools:
        """Who is known to have had the event."""
        return np.isfinite(self.upper)

    @property
    def exact(self) -> Bools:
        """Whose time is known, up to rounding."""
        return self.upper <= self.lower * (1 + 1e-9)

    @property
    def times(self) -> Floats:
        """The distinct times, after zero, at which anybody was seen."""
        seen = np.concatenate([self.entry, self.lower, self.upper[self.case]])
        return np.unique(seen[seen > 0])

    def _case_bounds(self) -> tuple[Floats, Floats]:
        """Return the cases' bounds in order, each with half its case's count or all of it."""
        both = self.case & (self.lower > self.entry.min())
        bounds = np.append(self.lower[both], self.upper[self.case])
        shares = np.append(self.count[both] / 2, (self.count / (1 + both))[self.case])
        order = np.argsort(bounds)
        return bounds[order], shares[order]

    def spline(self, degree: int, knots: int | Floats, end: float | None = None) -> SplineBasis:
        """Return a basis with these knots, or with at most so many where the cases are.

        A curve is known best where few have failed or few are still to, so the knots crowd
        towards both ends: they are evenly spaced in the arcsine of the share of the cases.
        """
        start, end = float(self.entry.min()), float(self.times[-1] if end is None else end)
        if not self.case.any():
            return SplineBasis(degree, start, end, np.array([end]))
        bounds, shares = self._case_bounds()
        if isinstance(knots, int):
            wanted = np.sin(np.pi / 2 * np.arange(1, knots + 1) / (knots + 1)) ** 2
            knots = bounds[np.cumsum(shares).searchsorted(wanted * shares.sum() * (1 - 1e-12))]
        inner = knots[(knots > bounds[0]) & (knots < bounds[-1])]
        breaks = np.union1d(inner, bounds[[0, -1]])
        return SplineBasis(degree, start, end, breaks[np.diff(breaks, prepend=0) > 1e-9 * breaks])

    def adaptive_spline(self, n_knots: int, end: float | None = None) -> SplineBasis:
        """Return a smooth basis with up to `n_knots`, as far as the cases and visits allow.

        If everyone was seen on one short schedule, each of its intervals gets a hazard of its own.
        """
        bounds, shares = self._case_bounds()
        schedule, n_cases = np.unique(bounds), shares.sum()
        if len(schedule) <= max(_FEW_VISITS, min(n_cases / 20, 30)) and not self.exact.any():
            return self.spline(1, schedule, end)
        degree = 2 if min(len(schedule), n_cases) >= _CASES_PER_KNOT else 1
        return self.spline(
            degree, int(min(n_knots, n_cases // _CASES_PER_KNOT, len(schedule) // 2)), end
        )
