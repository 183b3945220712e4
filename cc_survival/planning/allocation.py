"""Share a subcohort among strata, in whole people."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats, Ints
from cc_survival._messages import check_whole_number, quote


def fewest(sizes: Floats) -> Ints:
    """Return the least to draw from each stratum: two, which a variance needs."""
    return np.minimum(sizes, 2).astype(np.int64)


def whole_people(expected: Floats) -> Ints:
    """Round the strata's expected sizes so that they keep their total."""
    return np.diff(np.round(np.append(0, np.cumsum(expected)))).astype(np.int64)


def check_size(size: Any, sizes: Floats) -> None:
    """Refuse a subcohort size that the strata cannot give."""
    check_whole_number("size", size, 1)
    if not fewest(sizes).sum() <= size <= sizes.sum():
        raise ValueError(
            f"size must lie between {fewest(sizes).sum()} (two from each stratum) and the cohort's "
            f"{sizes.sum():.0f}; got {size}."
        )


def apportion(shares: Floats, sizes: Floats, size: int) -> Ints:
    """Return the whole numbers m, summing to `size`, that minimise ``sum(shares**2 / m)``.

    Without bounds or rounding they would be proportional to `shares`. One more person is worth
    ``share**2 / (m * (m + 1))``, so the answer takes everyone who is worth more than some price.
    """
    check_size(size, sizes)
    shares = np.maximum(shares / (shares.max() or 1.0), 1e-12)

    def taken(log_price: float) -> Ints:
        worth_taking = np.ceil(np.sqrt(0.25 + shares**2 / np.exp(log_price)) - 0.5)
        return np.clip(worth_taking, fewest(sizes), sizes).astype(np.int64)

    cheap, dear = -150.0, 1.0
    for _ in range(60):
        middle = (cheap + dear) / 2
        cheap, dear = (middle, dear) if taken(middle).sum() > size else (cheap, middle)
    counts = taken(dear)
    for _ in range(size - counts.sum()):
        counts[np.where(counts < sizes, shares**2 / (counts * (counts + 1.0)), -1).argmax()] += 1
    return counts


def read_counts(allocation: Mapping[Any, Any] | pd.Series, sizes: pd.Series, size: int) -> Ints:
    """Return the user's own number for each stratum, matched by label."""
    given = dict(allocation.items())
    if set(given) != set(sizes.index):
        raise ValueError(
            f"The keys of allocation ({quote(given, 12)}) differ from the strata "
            f"({quote(sizes.index, 12)}). Give a number for each stratum, by its label."
        )
    counts = np.array([given[label] for label in sizes.index], dtype=float)
    limits = sizes.to_numpy()
    if (
        (counts % 1).any()
        or counts.sum() != size
        or ((counts < fewest(limits)) | (counts > limits)).any()
    ):
        raise ValueError(
            f"allocation must give each stratum a whole number of people, from two up to its size "
            f"({quote(limits, 12)}), that sum to size={size}; got {quote(counts, 12)}."
        )
    return counts.astype(np.int64)
