"""Helpers for the wording and delivery of errors and warnings."""

import inspect
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np
from lifelines.exceptions import StatisticalWarning

from cc_survival._limits import check_limit

_PACKAGE = str(Path(__file__).parent / "_")[:-1]
_HELD: ContextVar[list[tuple[str, type[Warning]]] | None] = ContextVar("held", default=None)


class ReliabilityWarning(StatisticalWarning):
    """A fit's own check finds that some interval should not be trusted. See its `reliability_`."""


def warn(message: str, category: type[Warning] = StatisticalWarning) -> None:
    """Warn, pointing at the user's line. The categories are lifelines', so its filters apply."""
    if (held := _HELD.get()) is not None:
        return held.append((message, category))
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def silenced() -> Iterator[list[tuple[str, type[Warning]]]]:
    """Gather the package's warnings in place of raising them. Other threads are not affected."""
    held: list[tuple[str, type[Warning]]] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def warn_once_each(
    held: Sequence[list[tuple[str, type[Warning]]]], what: str, *but: type[Warning]
) -> None:
    """Raise each kind of warning once, from those that `silenced` gathered in each of many fits."""
    each = [{(message[:30], category): message for message, category in own} for own in held]
    for kind, count in Counter(kind for own in each for kind in own).items():
        if kind[1] not in but:
            some = f" (In {count} of {len(held)} {what}.)" * (count < len(held))
            warn(next(own[kind] for own in each if kind in own) + some, kind[1])


def quote(values: Iterable[Any], limit: int = 6) -> str:
    """List the first few values as the user would type them."""
    items = list(values)
    shown = [repr(item.item() if isinstance(item, np.generic) else item) for item in items[:limit]]
    return ", ".join(shown) + (f" and {len(items) - limit} more" if len(items) > limit else "")


def check_choice(name: str, value: Any, choices: Iterable[str]) -> None:
    """Refuse an argument that is not one of the named options."""
    options = list(choices)
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {quote(options, len(options))}; got {value!r}.")


def check_whole_number(name: str, value: Any, minimum: int, most: int | None = None) -> None:
    """Refuse an argument that is not an integer of at least `minimum`, and at most `most`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}; got {value!r}.")
    if most is not None:
        check_limit(name, int(value), most)


def check_flag(name: str, value: Any) -> None:
    """Refuse an option that is not true or false: the text 'False' would count as true."""
    if not isinstance(value, int | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")


def check_among(name: str, values: Iterable[Any], known: Iterable[Any]) -> None:
    """Refuse a list of labels unless each is known."""
    options = list(known)
    if unknown := [value for value in values if value not in options]:
        raise ValueError(f"{name} must be among {quote(options, 20)}; got {quote(unknown)}.")


def check_alpha(alpha: Any) -> float:
    """Return a valid significance level."""
    if not isinstance(alpha, float | np.floating) or not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1 (0.05 gives 95% limits); got {alpha!r}.")
    return float(alpha)
