"""Notice numbers, such as -999, that stand for a missing value."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from cc_survival._arrays import Floats
from cc_survival._messages import quote, warn

_NINES = [sign * (10**digits - 1) for sign in (-1, 1) for digits in range(1, 9)]
# Codebooks give each reason its own code, as in 97, 98 and 99, or -77, -88 and -99.
_CODES = frozenset(
    code
    for nines in _NINES
    for step in range(3)
    for code in (nines - step * nines // abs(nines), nines - step * nines // 9)
)
_SMALL_COUNTS = {7, 8}
_MOST_NUMBERED_CAUSE = 10


def missing_codes(values: Floats) -> Floats:
    """Return, for each column, a code that lies far outside the range of the rest; or else 0."""
    found = np.zeros(values.shape[1])
    for ends in (np.fmin.reduce(values), np.fmax.reduce(values)):
        for j, end in enumerate(ends.tolist()):
            if end in _CODES and end not in _SMALL_COUNTS and _stands_apart(values[:, j], end):
                found[j] = end
    return found


def _stands_apart(values: Floats, code: float) -> bool:
    others = values[np.isfinite(values) & ~np.isin(values, list(_CODES))]
    return bool(len(others) and 0 < 3 * np.ptp(others) < np.abs(others - code).min())


def warn_of_missing_code(name: Any, values: Floats, remedy: str = "missing, make it NaN") -> None:
    """Warn if a column holds such a code."""
    if code := missing_codes(values[:, None])[0]:
        warn(
            f"Column {name!r} has the value {code:g}, far from all its others, and it is being "
            f"taken as a number. If it is a code for {remedy}."
        )


def warn_of_missing_label(name: Any, labels: list[Any]) -> None:
    """Warn if the only negative one of some sorted identifiers is such a code."""
    code, numbered = labels[0], all(isinstance(own, Real) for own in labels[:2])
    if numbered and code in _CODES and code < 0 <= labels[1]:
        warn(
            f"Column {name!r} has the label {code:g}, and all who have it are being taken as one "
            "cluster. If it means missing, give each of them a label of their own."
        )


def warn_of_missing_cause(causes: Sequence[Any]) -> None:
    """Warn of a cause such as -9 or 99 among small numbers. A cause of 9 is common enough."""
    codes = [own for own in causes if own in _NINES and own != 9]
    if codes and all(own in codes or own in range(_MOST_NUMBERED_CAUSE) for own in causes):
        warn(
            f"The event {quote(codes)} is being taken as a competing cause. If it means that the "
            "cause is unknown, the other causes' risks are too low: look those up. If it is a "
            "cause, give it another number."
        )
