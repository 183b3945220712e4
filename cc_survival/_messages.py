"""The classes of warnings, and helpers for the wording of errors."""

from collections.abc import Iterable

import numpy as np
from lifelines.exceptions import StatisticalWarning

from cc_survival._limits import check_limit


class ReliabilityWarning(StatisticalWarning):
    """A fit's own check finds that some interval should not be trusted. See its `reliability_`."""


class DesignWarning(StatisticalWarning):
    """The data contradict the sampling design, or are too thin for it."""


class DataWarning(StatisticalWarning):
    """Some values or rows would be misread, or the data say nothing of what was asked."""


class FormulaWarning(StatisticalWarning):
    """The model's terms do not suit the data."""


class UnsupportedError(TypeError, ValueError):
    """A tool was given a kind of model that it cannot serve."""


def quote(values: Iterable[object], limit: int = 6) -> str:
    """List the first `limit` values as the user would type them, and count the rest."""
    items = list(values)
    plain = [item.item() if isinstance(item, np.generic) else item for item in items[:limit]]
    text = ", ".join(map(repr, plain))
    if len(items) > limit:
        text += f" and {len(items) - limit} more"
    return text


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse an argument that is not one of the named options."""
    options = list(choices)
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {quote(options, len(options))}; got {value!r}.")


def check_whole_number(name: str, value: object, minimum: int, most: int | None = None) -> None:
    """Refuse an argument that is not an integer of at least `minimum`, and at most `most`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}; got {value!r}.")
    if most is not None:
        check_limit(name, int(value), most)


def check_flag(name: str, value: object) -> None:
    """Refuse an option that is not true or false: the text 'False' would count as true."""
    if not isinstance(value, int | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")


def check_among(
    name: str, values: Iterable[object], known: Iterable[object], n_listed: int = 20
) -> None:
    """Refuse a list of labels unless each is `known`. The message lists `n_listed` of those."""
    options = list(known)
    unknown = [value for value in values if value not in options]
    if unknown:
        raise ValueError(f"{name} must be among {quote(options, n_listed)}; got {quote(unknown)}.")


def check_alpha(alpha: object) -> float:
    """Return a significance level as a float, or refuse one that is not between 0 and 1."""
    if not isinstance(alpha, float | np.floating) or not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1 (0.05 gives 95% limits); got {alpha!r}.")
    return float(alpha)
