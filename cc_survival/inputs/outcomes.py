"""Read right-censored and interval-censored outcomes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Bools, Floats, Ints
from cc_survival.inputs.causes import USE_COMPETING_FITTERS, read_causes
from cc_survival.inputs.columns import (
    locate,
    read_indicator,
    read_times,
    refuse_negative_times,
    to_floats,
)
from cc_survival.inputs.frames import column

# As in R's survival package, but relative to each time, so that the unit cannot matter.
_ROUNDING = float(np.sqrt(np.finfo(float).eps))


def _tied(*columns: Floats, upwards: bool = False) -> list[Floats]:
    """Return times with each run that differs only by rounding set to its first, or its last."""
    times = np.sort(np.concatenate(columns))
    times = times[: times.searchsorted(np.inf)]
    gaps = np.diff(times)
    apart = gaps > _ROUNDING * times[1:]
    if not gaps[~apart].any():
        return list(columns)
    # Few times move, so only the runs are looked at, and their members are found by hashing.
    in_run = np.flatnonzero(np.r_[False, ~apart] | np.r_[~apart, False])
    times, apart = times[in_run], apart[in_run[:-1]]
    tied = times[np.r_[apart, True] if upwards else np.r_[True, apart]][np.r_[0, np.cumsum(apart)]]
    old, new = times[tied != times], tied[tied != times]
    moved = [own.copy() for own in columns]
    for own in moved:
        at = np.flatnonzero(pd.Index(own).isin(old))
        own[at] = new[old.searchsorted(own[at])]
    return moved


@dataclass(frozen=True)
class RightCensored:
    """Rows at risk over ``(entry, duration]``, or from 0 itself, each with an event or not.

    With competing events, `cause` is each row's position in the labels `causes`, or -1.
    """

    duration: Floats
    event: Bools
    entry: Floats | None = None
    cause: Ints | None = None
    causes: Sequence[Any] = ()

    def events_by_cause(self) -> list[Bools]:
        """Return which rows end in each kind of event."""
        if self.cause is None or not self.causes:
            return [self.event]
        return [self.cause == code for code in range(len(self.causes))]

    def of_cause(self, label: Any) -> "RightCensored":
        """Return the follow-up with every other cause as censoring."""
        causes = list(self.causes) or [1]
        event = (
            self.events_by_cause()[causes.index(label)] if label in causes else self.event & False
        )
        return RightCensored(self.duration, event, self.entry)

    def take(self, rows: Ints) -> "RightCensored":
        """Return some of the rows."""
        entry, cause = (None if own is None else own[rows] for own in (self.entry, self.cause))
        return RightCensored(self.duration[rows], self.event[rows], entry, cause, self.causes)

    def columns(self) -> dict[str, Floats]:
        """Return the outcome under the names that a target `y` uses."""
        columns = {"duration": self.duration, "event": self.event}
        if self.cause is not None:
            columns["cause"] = pd.Series([*self.causes, 0]).to_numpy()[self.cause]
        return columns | ({} if self.entry is None else {"entry": self.entry})


@dataclass(frozen=True)
class IntervalCensored:
    """Event times known to lie in ``(lower, upper]``, or exactly where the two are equal."""

    lower: Floats
    upper: Floats
    entry: Floats | None = None

    @property
    def event(self) -> Bools:
        """Whether the event is known to have happened."""
        return np.isfinite(self.upper)

    def columns(self) -> dict[str, Floats]:
        """Return the outcome under the names that a target `y` uses."""
        entry = {} if self.entry is None else {"entry": self.entry}
        return {"lower_bound": self.lower, "upper_bound": self.upper, **entry}


@dataclass(frozen=True)
class RightCensoredColumns:
    """The names of the columns that hold a right-censored outcome."""

    duration: Any
    event: Any = None
    entry: Any = None

    @property
    def names(self) -> list[Any]:
        """The columns in use."""
        return [name for name in (self.duration, self.event, self.entry) if name is not None]

    def read_cases(self, frame: pd.DataFrame) -> Bools:
        """Return which rows end in an event: all, if there is no event column."""
        if self.event is None:
            return np.ones(len(frame), dtype=bool)
        return read_indicator(column(frame, self.event, "event_col"), hint=USE_COMPETING_FITTERS)

    def read(
        self, frame: pd.DataFrame, upwards: bool = False, event: Bools | None = None
    ) -> RightCensored:
        """Return the validated outcome, or its times with another `event`.

        A roster's near ties are rounded `upwards`, so as to reach the sample's own event times.
        """
        duration = read_times(column(frame, self.duration, "duration_col"))
        event = self.read_cases(frame) if event is None else event
        if self.entry is None:
            return RightCensored(_tied(duration, upwards=upwards)[0], event)
        series = column(frame, self.entry, "entry_col")
        entry = read_times(series, duration)
        just_before = event & (entry < duration)
        duration, entry = _tied(duration, entry, upwards=upwards)
        entry = np.where(just_before & (entry == duration), duration * (1 - 2 * _ROUNDING), entry)
        never_at_risk = (entry > duration) | (event & (entry == duration) & (entry > 0))
        if never_at_risk.any():
            raise ValueError(
                f"Column {self.entry!r} is not before {self.duration!r} in "
                f"{locate(series, never_at_risk)}. A person is at risk after entry and up to the "
                "duration, so both must be on one time scale, such as age, and entry must be "
                "first. For events on the day of entry, add half a day to every duration, and "
                "to the entry of each later start-stop row."
            )
        return RightCensored(duration, event, entry)


@dataclass(frozen=True)
class CompetingColumns(RightCensoredColumns):
    """The same, where the event column holds 0 for censoring and otherwise a cause."""

    def read_cases(self, frame: pd.DataFrame) -> Bools:
        """Return which rows end in any event."""
        return self._causes(frame)[0] >= 0

    def _causes(self, frame: pd.DataFrame) -> tuple[Ints, list[Any]]:
        if self.event is None:
            raise ValueError("Competing events need event_col: 0 for censoring, or else the cause.")
        return read_causes(column(frame, self.event, "event_col"))

    def read(
        self, frame: pd.DataFrame, upwards: bool = False, event: Bools | None = None
    ) -> RightCensored:
        """Return the validated outcome, or its times with another `event`."""
        if event is not None:
            return super().read(frame, upwards, event)
        cause, causes = self._causes(frame)
        return replace(super().read(frame, upwards), cause=cause, causes=causes)


@dataclass(frozen=True)
class IntervalCensoredColumns:
    """The names of the columns that hold an interval-censored outcome."""

    lower: Any
    upper: Any
    entry: Any = None

    @property
    def names(self) -> list[Any]:
        """The columns in use."""
        return [self.lower, self.upper] + [self.entry] * (self.entry is not None)

    def read_cases(self, frame: pd.DataFrame) -> Bools:
        """Return which rows have a finite upper bound."""
        return np.isfinite(to_floats(column(frame, self.upper, "upper_bound_col")))

    def read(self, frame: pd.DataFrame) -> IntervalCensored:
        """Return the validated outcome. NaN, as R users write it, is an open end."""
        lows = column(frame, self.lower, "lower_bound_col")
        highs = column(frame, self.upper, "upper_bound_col")
        lower, upper = to_floats(lows), to_floats(highs)
        unknown = np.isnan(lower) & np.isnan(upper)
        lower = np.where(np.isnan(lower) | np.isneginf(lower), 0.0, lower)
        upper = np.where(np.isnan(upper), np.inf, upper)
        refuse_negative_times(lows, lower)
        refuse_negative_times(highs, upper)
        lower, upper = _tied(lower, upper)
        for bad, cause, remedy in (
            (unknown, "are both missing", "Give the last event-free visit as the lower bound."),
            (lower > upper, "are reversed", "The lower bound must not exceed the upper one."),
            (np.isinf(lower), "are both infinite", "Give the last visit as the lower bound."),
            (upper == 0, "are both zero", "Remove people who had the event before follow-up."),
        ):
            if bad.any():
                raise ValueError(
                    f"The bounds {self.lower!r} and {self.upper!r} {cause} in "
                    f"{locate(lows, bad)}. {remedy}"
                )
        if self.entry is None:
            return IntervalCensored(lower, upper)
        series = column(frame, self.entry, "entry_col")
        entry = read_times(series)
        if (too_late := (entry >= upper) | ((entry > lower * (1 + _ROUNDING)) & (lower > 0))).any():
            raise ValueError(
                f"Column {self.entry!r} is after the bounds {self.lower!r} and {self.upper!r} in "
                f"{locate(series, too_late)}. People are event-free at entry, so put all three on "
                "one time scale, such as age, and remove those who had the event before entry."
            )
        return IntervalCensored(np.maximum(lower, entry), upper, entry)


Outcome = RightCensored | IntervalCensored
OutcomeColumns = RightCensoredColumns | IntervalCensoredColumns
