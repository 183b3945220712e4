"""Work out the size of each stratum of the cohort, from a roster or from the design."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Bools, Floats, Ints, ratio
from cc_survival._messages import quote
from cc_survival.inputs.columns import distinct, locate, missing_marks, read_numbers, to_floats
from cc_survival.inputs.frames import column

_COINCIDENCE = 20
_FEW_TO_COUNT = 8


@dataclass(frozen=True)
class Strata:
    """The sampling stratum of each person in a frame, and how many people each entry holds."""

    codes: Ints
    labels: list[Any]
    count: Floats

    @cached_property
    def _members(self) -> list[Bools]:
        """Who is in each stratum, if counting flags is quicker than summing them."""
        if len(self.labels) > _FEW_TO_COUNT or (self.count != 1).any():
            return []
        return [self.codes == code for code in range(len(self.labels))]

    def total(self, values: Floats | Bools | float) -> Floats:
        """Sum over the people of each stratum."""
        if self._members and np.asarray(values).dtype == bool:
            return np.array([np.count_nonzero(own & values) for own in self._members], dtype=float)
        return np.bincount(self.codes, self.count * values, len(self.labels))

    def name(self, chosen: Bools) -> str:
        """Name some strata for a message."""
        if len(self.labels) == 1:
            return "the cohort"
        return f"stratum {quote(self.labels[code] for code in np.flatnonzero(chosen))}"


def _by_label(given: Any, strata: Strata, name: str) -> Floats:
    """Return a number, or a mapping's values matched by label, for each stratum."""
    if isinstance(given, Mapping | pd.Series):
        # value_counts on a list of one column gives keys of one element.
        mapping = {k[0] if isinstance(k, tuple) and len(k) == 1 else k: v for k, v in given.items()}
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


def read_cohort_sizes(given: Any, strata: Strata) -> Floats:
    """Return the cohort's size in each stratum."""
    if isinstance(given, Real) and len(strata.labels) > 1:
        raise ValueError(
            f"cohort_size is one number, but the sample has the strata {quote(strata.labels)}. "
            "Give a mapping from each label to its size in the cohort."
        )
    return _by_label(given, strata, "cohort_size")


def read_probabilities(
    given: Any, frame: pd.DataFrame, strata: Strata, drawn: Bools, certain: Bools
) -> Floats:
    """Return each person's chance of being `drawn`. It may be blank or 0 for the unsampled."""
    if isinstance(given, str):
        series, needed = column(frame, given, "sampling_fraction"), drawn | certain
        if series.dtype.kind not in "fiub":  # a mark such as '.' is a blank
            series = series.mask(series.isin(missing_marks(distinct(series)[1])))
        stated = to_floats(series)
        if (unstated := certain & ~drawn & (np.isnan(stated) | (stated == 0))).any():
            raise ValueError(
                f"Column {given!r} (sampling_fraction) is missing (NaN) or 0 for cases outside the "
                f"subcohort, in {locate(series, unstated)}. Fill in the chance that each had of "
                "being drawn into it, which is that of others like them, not 1."
            )
        usable = needed | ~np.isnan(stated)
        chance = np.full(len(frame), np.nan)
        chance[usable] = read_numbers(series[usable])
        chance[~needed & (chance == 0)] = np.nan
        bad = (chance <= 0) | (chance > 1)
        if bad.any():
            raise ValueError(
                f"Column {given!r} (sampling_fraction) lies outside (0, 1] in "
                f"{locate(series, bad)}. Give probabilities, not weights or percentages."
            )
        return chance
    chance = _by_label(given, strata, "sampling_fraction")
    if ((chance <= 0) | (chance > 1)).any():
        raise ValueError(
            f"sampling_fraction must lie in (0, 1]; got {given!r}. Give a probability, not a "
            "weight or a percentage."
        )
    return chance[strata.codes]


def gives_exact_sizes(n_drawn: Floats, fraction: Floats) -> bool:
    """Tell whether fractions were worked out from these very rows, as 668 / 4028 is.

    If not, the rows may be a subgroup, whose size the fractions only estimate. A whole number is
    no evidence where a round fraction would often give one: 3% does for one count in three.
    """
    sizes = n_drawn / fraction
    if (fraction == 1).all() or not np.allclose(sizes, sizes.round(), rtol=1e-9, atol=0):
        return bool((fraction == 1).all())
    drawn = np.maximum(n_drawn, 1).astype(np.int64)
    one_in = drawn // np.gcd(drawn, sizes.round().astype(np.int64))
    return bool(np.log(one_in).sum() >= np.log(_COINCIDENCE))


def fits_roster(drawn: Bools, chance: Floats, certain: Bools, strata: Strata) -> bool:
    """Tell whether the frame, taken as the whole cohort, agrees with the stated chances."""
    stated = ~certain
    if np.isnan(chance).any():  # then the weights of the drawn must add up to the roster
        weight = np.where(drawn & stated, 1 / chance, 0.0)
        surplus, variance = strata.count @ (weight - stated), strata.count @ (weight**2 - weight)
        return bool(abs(surplus) <= 5 * np.sqrt(variance) + weight.max())
    chance = np.where(stated, chance, 0.0)
    surplus = strata.count @ (drawn * stated - chance)
    return bool(abs(surplus) <= 5 * np.sqrt(strata.count @ (chance * (1 - chance))) + 1)


def surplus_of_cases(drawn: Bools, case: Bools, strata: Strata) -> float:
    """Return by how many standard errors more cases were drawn than a random draw would take."""
    controls, cases = strata.total(~case), strata.total(case)
    rate = ratio(strata.total(drawn), controls + cases)
    variance = ratio(cases * controls * rate * (1 - rate), controls + cases).sum()
    return float((strata.total(drawn & case) - cases * rate).sum() / (np.sqrt(variance) + 0.2))
