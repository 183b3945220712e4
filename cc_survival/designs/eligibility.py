"""Who may be drawn as a control for each case: those at risk then, who match it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Bools, Floats, Ints, open_start, running_total
from cc_survival.inputs.columns import read_labels, read_numbers
from cc_survival.inputs.frames import as_list, column
from cc_survival.inputs.outcomes import RightCensored
from cc_survival.models.risk_sets.sets import RiskSets

_ROUNDS_OF_REJECTION = 60


@dataclass(frozen=True)
class Matching:
    """Each person's `group` of exact matches, and `values` that must lie within `widths`."""

    exact: list[Any]
    group: Ints
    values: list[Floats]
    widths: dict[Any, float]

    @staticmethod
    def names(match_on: Any, caliper: Any) -> tuple[list[Any], dict[Any, float]]:
        """Return the columns that are matched exactly, and the width for each of the others."""
        named = as_list(match_on)
        widths = dict.fromkeys(named, caliper) if isinstance(caliper, Real) else caliper or {}
        valid = isinstance(widths, Mapping) and (caliper is None or len(widths))
        if not valid or not all(
            isinstance(own, Real) and float(own) >= 0 for own in widths.values()
        ):
            raise ValueError(
                "caliper must map columns to the largest difference allowed, as {'age': 2} does; "
                f"got {caliper!r}."
            )
        return [name for name in named if name not in widths], dict(widths)

    @classmethod
    def read(cls, frame: pd.DataFrame, match_on: Any, caliper: Any) -> "Matching":
        """Read the matching variables, which everyone must have."""
        exact, widths = cls.names(match_on, caliper)
        values = [read_numbers(column(frame, name, "caliper")) for name in widths]
        return cls(exact, read_labels(frame, exact, "match_on")[0], values, widths)

    def close(self, people: Ints, cases: Any) -> Bools:
        """Tell whether each person is within the calipers of a case."""
        close = np.ones(len(people), dtype=bool)
        for values, width in zip(self.values, self.widths.values(), strict=True):
            close &= (values[people] >= values[cases] - width) & (
                values[people] <= values[cases] + width
            )
        return close


class Eligibility:
    """The candidates for each of the `cases`. A `pool` limits who may be one.

    Without calipers, sums over candidates are cumulative. With them, each case visits only the
    people within the first caliper, so there is never a table of people by cases.
    """

    def __init__(
        self, follow_up: RightCensored, cases: Ints, matching: Matching, pool: Bools | None = None
    ) -> None:
        self.cases, self.matching, self._follow_up = cases, matching, follow_up
        self._exit, self._times = follow_up.duration, follow_up.duration[cases]
        self._entry = open_start(0 * self._exit if follow_up.entry is None else follow_up.entry)
        self._pool = np.ones(len(self._exit), dtype=bool) if pool is None else pool

    @cached_property
    def _sets(self) -> tuple[RiskSets, Ints]:
        """The risk sets of the exact matches, and each case's."""
        is_case, own = np.zeros(len(self._exit), dtype=bool), self._follow_up
        is_case[self.cases] = True
        sets = RiskSets(own.duration, is_case, own.entry, self.matching.group)
        return sets, sets.intervals.stop[self.cases] - 1

    def _windows(self, people: Ints) -> tuple[Ints, Ints, Ints]:
        """Sort some people so that each case's candidates lie in one run, and return the runs."""
        matching = self.matching
        key, low, high = self._exit, self._times, np.full(len(self.cases), np.inf)
        if matching.values:
            key, width = matching.values[0], next(iter(matching.widths.values()))
            low, high = key[self.cases] - width, key[self.cases] + width
        people = people[np.argsort(key[people], kind="stable")]
        sorted_key, offset = key[people], matching.group[self.cases] * len(people)
        rank = np.argsort(matching.group[people], kind="stable")
        place = matching.group[people][rank] * len(people) + rank
        ends = sorted_key.searchsorted(low), sorted_key.searchsorted(high, "right")
        return (
            people[rank],
            place.searchsorted(offset + ends[0]),
            place.searchsorted(offset + ends[1]),
        )

    def _visit(
        self, people: Ints, start: Ints, stop: Ints, which: Any = slice(None)
    ) -> Iterator[tuple[slice, Bools]]:
        """Yield each case's run of the sorted people, and which of them are candidates."""
        grid = np.unique(self._times)
        # Small integers are compared several times faster than times.
        kind = np.min_scalar_type(len(grid))
        first, last = (
            grid.searchsorted(own[people], "right").astype(kind)
            for own in (self._entry, self._exit)
        )
        others = [
            (own[people], own, width)
            for own, width in zip(self.matching.values, self.matching.widths.values(), strict=True)
        ][1:]
        for case, time, run in zip(
            self.cases[which],
            grid.searchsorted(self._times[which]).tolist(),
            map(slice, start[which], stop[which]),
            strict=True,
        ):
            chosen = (first[run] <= time) & (last[run] > time)
            for values, everyone, width in others:
                chosen &= (values[run] >= everyone[case] - width) & (
                    values[run] <= everyone[case] + width
                )
            yield run, chosen

    @cached_property
    def _whole(self) -> tuple[Ints, Ints, Ints]:
        return self._windows(np.flatnonzero(self._pool))

    @cached_property
    def counts(self) -> Ints:
        """How many candidates each case has, apart from itself."""
        if self.matching.values:
            counts = np.array(
                [np.count_nonzero(own) for _, own in self._visit(*self._whole)], dtype=int
            )
        else:
            counts = self._sets[0].at_risk(self._pool * 1.0)[self._sets[1]].round().astype(int)
        return counts - self._pool[self.cases]

    def sums(self, values: Floats, batch: Ints, people: Ints) -> Floats:
        """Add up, for some people and by `batch`, the values of the cases that could draw them."""
        if not self.matching.values:
            sets, time = self._sets
            by_time = np.zeros((len(sets.times), batch.max() + 1))
            np.add.at(by_time, (time, batch), values)
            totals, rows = running_total(by_time), sets.intervals
            return totals[rows.stop[people]] - totals[rows.start[people]]
        order, *runs = self._windows(people)
        sums = np.zeros((batch.max() + 1, len(people)))
        for value, code, (run, chosen) in zip(
            values, batch, self._visit(order, *runs), strict=True
        ):
            sums[code, run] += value * chosen
        return sums.T[np.argsort(order)]

    def _allows(self, people: Ints, which: Any) -> Bools:
        cases, times = self.cases[which], self._times[which]
        at_risk = (self._entry[people] < times) & (self._exit[people] >= times)
        return at_risk & (people != cases) & self.matching.close(people, cases)

    def draw(self, wanted: Ints, rng: np.random.Generator) -> Ints:
        """Return cases by controls, drawn without replacement, with -1 where there are too few."""
        (people, start, stop), wanted = self._whole, np.minimum(wanted, self.counts)
        drawn = np.full((len(self.cases), wanted.max(initial=0)), -1)
        for place in range(drawn.shape[1]):
            pending = np.flatnonzero((wanted > place) & (drawn[:, place] < 0))
            for _ in range(_ROUNDS_OF_REJECTION):
                tried = people[rng.integers(start[pending], stop[pending])]
                good = self._allows(tried, pending) & (
                    drawn[pending, :place] != tried[:, None]
                ).all(axis=1)
                drawn[pending[good], place], pending = tried[good], pending[~good]
                if not len(pending):
                    break
            # These cases' candidates are few, so list them.
            visits = self._visit(people, start, stop, pending) if len(pending) else ()
            for case, (run, chosen) in zip(pending, visits, strict=True):
                left = np.setdiff1d(people[run][chosen], [*drawn[case], self.cases[case]])
                drawn[case, place : wanted[case]] = rng.choice(
                    left, wanted[case] - place, replace=False
                )
        return drawn
