"""Work out the size of each sampling stratum of the cohort, from a roster or from the design.

Every stratum in this module is a sampling stratum. People are sampled if they were `drawn` at
random, or were `certain` to be taken, as the cases of a case-cohort study are.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from cc_survival._arrays import Bools, Floats, Ints, ratio
from cc_survival._messages import quote
from cc_survival.inputs.columns import (
    describe_rows,
    distinct,
    missing_marks,
    read_numbers,
    to_floats,
)
from cc_survival.inputs.frames import column

# One number, or a number for each label of the sampling strata.
ByStratum: TypeAlias = float | Mapping[Any, float] | pd.Series

# A size that is worked out from a fraction is taken as whole, or as equal, within this share.
ROUNDING_OF_SIZE = 1e-9
# Whole sizes are evidence only if they would arise by coincidence at most once in this many times.
_COINCIDENCE = 20
# With up to this many strata, a pass over flags for each is quicker than one weighted sum.
_FEW_STRATA = 8
# A roster contradicts its stated chances only beyond this many standard errors.
_BEYOND_DOUBT = 5
# This is added to the standard error of a count, so that one of zero gives a finite ratio.
_STANDARD_ERROR_FLOOR = 0.2


@dataclass(frozen=True)
class Strata:
    """The sampling strata of the people in a frame.

    Attributes
    ----------
    codes : ndarray
        Each person's stratum, as a position in the `labels`.
    labels : list
    count : ndarray
        How many identical people each entry holds.
    """

    codes: Ints
    labels: list[Any]
    count: Floats

    @cached_property
    def _members(self) -> list[Bools]:
        """Who is in each stratum, if counting flags is quicker than summing them."""
        if len(self.labels) > _FEW_STRATA or (self.count != 1).any():
            return []
        return [self.codes == code for code in range(len(self.labels))]

    def total(self, values: Floats | Bools | float) -> Floats:
        """Sum over the people of each stratum."""
        if self._members and np.asarray(values).dtype == bool:
            counts = [np.count_nonzero(in_stratum & values) for in_stratum in self._members]
            return np.array(counts, dtype=float)
        return np.bincount(self.codes, self.count * values, len(self.labels))

    def name(self, chosen: Bools) -> str:
        """Name some strata for a message."""
        if len(self.labels) == 1:
            return "the cohort"
        return f"stratum {quote(self.labels[code] for code in np.flatnonzero(chosen))}"


def _plain_label(key: Hashable) -> Hashable:
    """Unwrap a tuple of one, which `value_counts` gives as a key for a list of one column."""
    return key[0] if isinstance(key, tuple) and len(key) == 1 else key


def _by_label(given: ByStratum, strata: Strata, name: str) -> Floats:
    """Return a number for each stratum, from the design's argument of this `name`."""
    if isinstance(given, Mapping | pd.Series):
        mapping = {_plain_label(key): value for key, value in given.items()}
        missing = [label for label in strata.labels if label not in mapping]
        # A stratum of the cohort that is absent from the data would go unrepresented.
        labels = set(strata.labels)
        extra = [key for key in mapping if key not in labels and mapping[key] != 0]
        if missing or (extra and name == "cohort_size"):
            raise ValueError(
                f"The keys of {name} ({quote(mapping, 12)}) differ from the stratum labels in the "
                f"data ({quote(strata.labels, 12)}). Use the labels of stratum_col as they are, "
                "of the same type, with a tuple for several columns."
            )
        values = [mapping[label] for label in strata.labels]
    else:
        values = [given] * len(strata.labels)
    if not all(isinstance(value, Real) and np.isfinite(float(value)) for value in values):
        raise ValueError(
            f"{name} must be a number, or a mapping from stratum label to number; got {given!r}."
        )
    return np.array(values, dtype=float)


def read_cohort_sizes(given: ByStratum, strata: Strata) -> Floats:
    """Return the cohort's size in each stratum."""
    if isinstance(given, Real) and len(strata.labels) > 1:
        raise ValueError(
            f"cohort_size is one number, but the sample has the strata {quote(strata.labels)}. "
            "Give a mapping from each label to its size in the cohort."
        )
    return _by_label(given, strata, "cohort_size")


def read_probabilities(
    given: ByStratum | str, frame: pd.DataFrame, strata: Strata, drawn: Bools, certain: Bools
) -> Floats:
    """Return each person's chance of being `drawn`, from the design's `sampling_fraction`."""
    if isinstance(given, str):
        return _read_probability_column(frame, given, drawn, certain)
    chance = _by_label(given, strata, "sampling_fraction")
    if ((chance <= 0) | (chance > 1)).any():
        raise ValueError(
            f"sampling_fraction must lie in (0, 1]; got {given!r}. Give a probability, not a "
            "weight or a percentage."
        )
    return chance[strata.codes]


def _read_probability_column(
    frame: pd.DataFrame, name: str, drawn: Bools, certain: Bools
) -> Floats:
    """Return a column of chances. The unsampled may have a blank or 0, which becomes NaN."""
    series = column(frame, name, "sampling_fraction")
    if series.dtype.kind not in "fiub":  # a mark such as '.' is a blank
        _, values = distinct(series)
        series = series.mask(series.isin(missing_marks(values)))
    stated = to_floats(series)
    unstated = certain & ~drawn & (np.isnan(stated) | (stated == 0))
    if unstated.any():
        raise ValueError(
            f"Column {name!r} (sampling_fraction) is missing (NaN) or 0 for cases outside the "
            f"subcohort, in {describe_rows(series, unstated)}. Fill in the chance that each had of "
            "being drawn into it, which is that of others like them, not 1."
        )
    sampled = drawn | certain
    must_be_number = sampled | ~np.isnan(stated)
    chance = np.full(len(frame), np.nan)
    chance[must_be_number] = read_numbers(series[must_be_number])
    chance[~sampled & (chance == 0)] = np.nan
    out_of_range = (chance <= 0) | (chance > 1)
    if out_of_range.any():
        raise ValueError(
            f"Column {name!r} (sampling_fraction) lies outside (0, 1] in "
            f"{describe_rows(series, out_of_range)}. Give probabilities, not weights or "
            "percentages."
        )
    return chance


def gives_exact_sizes(n_drawn: Floats, fraction: Floats) -> bool:
    """Tell whether fractions were worked out from these very rows, as 668 / 4028 is.

    If not, the rows may be a subgroup, whose size the fractions only estimate. A whole number is
    no evidence where a round fraction would often give one: 3% does for one count in three.
    """
    sizes = n_drawn / fraction
    if (fraction == 1).all():
        return True
    if not np.allclose(sizes, sizes.round(), rtol=ROUNDING_OF_SIZE, atol=0):
        return False
    # A fraction a / b in its lowest terms gives a whole size for one count in a.
    drawn = np.maximum(n_drawn, 1).astype(np.int64)
    numerators = drawn // np.gcd(drawn, sizes.round().astype(np.int64))
    return bool(np.log(numerators).sum() >= np.log(_COINCIDENCE))


def fits_roster(drawn: Bools, chance: Floats, certain: Bools, strata: Strata) -> bool:
    """Tell whether the frame, taken as the whole cohort, agrees with the stated chances.

    Among those who were not `certain` to be sampled, the number drawn is set against the sum of
    the chances. If some chances are blank, the weights of the drawn must instead add up to the
    roster. Either comparison allows one person more than chance does, for rounding.
    """
    left_to_chance = ~certain
    if np.isnan(chance).any():
        weight = np.where(drawn & left_to_chance, 1 / chance, 0.0)
        surplus = strata.count @ (weight - left_to_chance)
        variance = strata.count @ (weight**2 - weight)
        one_person = weight.max()
    else:
        chance = np.where(left_to_chance, chance, 0.0)
        surplus = strata.count @ (drawn * left_to_chance - chance)
        variance = strata.count @ (chance * (1 - chance))
        one_person = 1
    return bool(abs(surplus) <= _BEYOND_DOUBT * np.sqrt(variance) + one_person)


def surplus_of_cases(drawn: Bools, case: Bools, strata: Strata) -> float:
    """Return by how many standard errors more cases were drawn than a random draw would take.

    The variance is that of a large hypergeometric count, summed over the strata.
    """
    n_controls = strata.total(~case)
    n_cases = strata.total(case)
    sizes = n_controls + n_cases
    fraction = ratio(strata.total(drawn), sizes)
    variance = ratio(n_cases * n_controls * fraction * (1 - fraction), sizes).sum()
    surplus = (strata.total(drawn & case) - n_cases * fraction).sum()
    return float(surplus / (np.sqrt(variance) + _STANDARD_ERROR_FLOOR))
