"""Compare the weighted sample with the roster, on what is known for everyone."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from cc_survival._arrays import Bools, Floats, Ints, ratio
from cc_survival.designs.study import Study
from cc_survival.inputs.columns import distinct, to_floats
from cc_survival.inputs.frames import column
from cc_survival.inputs.outcomes import RightCensoredColumns

FEWEST_COMPARED = 20
_MOST_LEVELS = 12
# With more gaps than this on either side, those who have a value may themselves be unusual.
_MOST_MISSING = 0.1
# Values are clipped this many SDs out for the test, so that one extreme person cannot decide it.
_CLIP = 3.0
# In rough standard errors. It is far below any critical value, and only saves time.
_WORTH_A_TEST = 2.5


class Balance:
    """The people sampled by chance, set against the unsampled whom they stand for.

    It looks at about the `most` on each side, and only `among` some of the roster's people.
    """

    def __init__(self, study: Study, most: int | None = None, among: Bools | None = None) -> None:
        roster, sample = study.roster, study.sample
        if roster is None:
            raise ValueError(
                "A comparison with the roster needs the roster, but the data hold only sampled "
                "rows. Pass every member of the cohort."
            )
        self._roster, others = roster, np.flatnonzero(~roster.sampled)
        own = np.flatnonzero(sample.sampled_at_random)
        if among is not None:
            own, others = own[among[roster.sampled][own]], others[among[others]]
        if most is not None:
            own, others = _thinned(own, most), _thinned(others, most)
        weights = 1 / sample.fraction[own] - 1, np.ones(len(others))
        if (known := sample.chances_of_unsampled()) is not None:
            # Both sides are weighted by their chances, so that those who had none do not count.
            others, weights = known[0], (1 - sample.fraction[own], known[1])
        self._people = np.append(np.flatnonzero(roster.sampled)[own], others)
        self._rows, self._n_drawn = roster.people.first_row[self._people], len(own)
        stratum = np.zeros(len(others), dtype=np.intp)
        if roster.design.strata:
            stratum = roster.stratum_of(others, sample.stratum_labels)
        n_strata, count = sample.n_strata + 1, roster.count[self._people]
        self._side = np.append(sample.sampling_stratum[own], n_strata + stratum)
        self._weights = count * np.append(*weights)
        self._totals = np.bincount(self._side, self._weights, 2 * n_strata)
        # Each person's part in the gap: the sampled's mean less the unsampled's, over the strata.
        drawn, unsampled = self._totals.reshape(2, -1)
        share = ratio(unsampled * (drawn > 0), unsampled.sum())
        self._part = self._weights * ratio(np.append(share, -share), self._totals)[self._side]
        self._stratum, self._count = self._side % n_strata, count
        self._sizes = np.bincount(self._stratum, count)
        self._spread = np.bincount(self._stratum, self._part**2 / count)
        self._unequal = sample.known_probabilities or bool(sample.stages)

    def quantities(
        self, names: Sequence[Any], everyone: bool = False, with_outcome: bool = True
    ) -> Iterator[tuple[Any, str, Floats]]:
        """Yield the outcome and the named columns: a column, a label, and numbers or NaN."""
        roster, people = self._roster, self._roster.people
        frame, outcome = roster.frame, roster.columns.outcome
        chosen = np.arange(len(roster.sampled)) if everyone else self._people
        rows = people.first_row if everyone else self._rows
        of_outcome: dict[Any, Any] = {outcome.entry: np.minimum}
        if isinstance(outcome, RightCensoredColumns):
            of_outcome |= {outcome.duration: np.maximum, outcome.event: np.maximum}
        else:
            of_outcome[outcome.lower] = np.maximum
        for name in dict.fromkeys([*list(of_outcome)[::-1] * with_outcome, *names]):
            if name is None:
                continue
            series = column(frame, name, "columns")
            with suppress(ValueError, TypeError):
                if name in of_outcome and people.id_col is not None:
                    by_row = to_floats(series)
                    values = by_row[people.first_row]
                    of_outcome[name].at(values, people.of_row, by_row)
                    yield name, str(name), values[chosen]
                elif isinstance(raw := series.values, np.ndarray) and raw.dtype.kind in "fiub":
                    yield name, str(name), raw.take(rows).astype(float, copy=False)
                else:
                    yield from _as_numbers(name, series.take(rows))

    def comparable(
        self, names: Sequence[Any], with_outcome: bool = True
    ) -> Iterator[tuple[Any, str, Floats, Floats]]:
        """Yield the quantities that nearly everyone has: with their gaps, and without.

        A gap takes its stratum's mean, so that it speaks for neither side.
        """
        for name, label, values in self.quantities(names, with_outcome=with_outcome):
            if np.isfinite(values.sum()):
                yield name, label, values, values
                continue
            known = np.isfinite(values)
            sides = np.split(~known, [self._n_drawn])
            if all(own.sum() <= _MOST_MISSING * len(own) for own in sides):
                totals = np.bincount(self._stratum, self._count * np.where(known, values, 0))
                means = ratio(totals, np.bincount(self._stratum, self._count * known))
                yield name, label, values, np.where(known, values, means[self._stratum])

    def z(self, values: Floats) -> float:
        """Return the weighted sample's excess over the roster, in standard errors."""
        if min(self._n_drawn, len(values) - self._n_drawn) < FEWEST_COMPARED:
            return np.nan
        values = values - values.mean()
        reach = _CLIP * np.sqrt(values @ values / len(values))
        values = np.minimum(np.maximum(values, -reach), reach)
        values -= ratio(np.bincount(self._stratum, self._count * values), self._sizes)[
            self._stratum
        ]
        squares = self._count * values**2
        variance = self._spread @ ratio(np.bincount(self._stratum, squares), self._sizes - 1)
        if self._unequal:  # those of most weight may also vary most
            variance = max(variance, (self._part / self._count) ** 2 @ squares)
        if not variance > 1e-20 * reach**2:
            return np.nan
        z = self._part @ values / np.sqrt(variance)
        # A rare value makes a small sample's mean skewed. Its cube root is close to normal.
        cubes = ratio(np.bincount(self._stratum, squares * values), self._sizes)
        skew = (self._part**3 / self._count**2) @ cubes[self._stratum] / variance**1.5
        if skew * z < 1e-6:  # the short tail is safe as it is
            return float(z)
        return float(6 / skew * (np.cbrt(1 + skew * z / 2) - 1))

    def least_z(self, values: Floats) -> float:
        """Return the z nearest to 0 that any gaps allow, as if they were all low or all high."""
        known = np.isfinite(values)
        if known.all():
            return self.z(values)
        ends = values[known].min(), values[known].max()
        return float(np.median([0, *(self.z(np.where(known, values, end)) for end in ends)]))

    def stands_out(self, values: Floats) -> bool:
        """Tell cheaply whether a gap is wide enough, beside the spread, to be worth a test."""
        variance = values @ values / len(values) - (values.sum() / len(values)) ** 2
        return (self._part @ values) ** 2 > _WORTH_A_TEST**2 * variance * self._spread.sum()

    def is_placeholder(self, values: Floats) -> bool:
        """Tell whether the unsampled all have one value, as for a column that was not measured."""
        theirs = values[self._n_drawn :]
        return not np.ptp(theirs[np.isfinite(theirs)])


def _thinned(people: Ints, most: int) -> Ints:
    if len(people) <= most:
        return people
    # Steps of the golden ratio, since a whole stride could follow a pattern in the rows.
    return people.take(
        (np.arange(most, dtype=np.int64) * 2654435769 & 2**32 - 1) * len(people) >> 32
    )


def _as_numbers(name: Any, series: pd.Series) -> Iterator[tuple[Any, str, Floats]]:
    if series.dtype.kind in "fiubm":
        yield name, str(name), to_floats(series)
        return
    codes, levels = distinct(series)
    if len(levels) <= _MOST_LEVELS:
        for code in range(len(levels) == 2, len(levels)):
            yield name, f"{name}={levels[code]}", np.where(codes < 0, np.nan, codes == code)


def compare_with_roster(study: Study, names: Sequence[Any]) -> pd.DataFrame:
    """Return each quantity's mean in the roster and in the weighted sample, with a test."""
    balance, roster, sample = Balance(study), study.roster, study.sample
    assert roster is not None
    z = {label: balance.z(values) for _, label, _, values in balance.comparable(names)}
    weights = sample.count / sample.fraction
    means = {
        label: (
            _mean_of_known(values, roster.count),
            _mean_of_known(values[roster.sampled], weights),
        )
        for _, label, values in balance.quantities(names, everyone=True)
        if label in z
    }
    table = pd.DataFrame(means, ["roster", "weighted sample"]).T.rename_axis("column")
    return table.assign(z=pd.Series(z, dtype=float), p=lambda own: 2 * ndtr(-own["z"].abs()))


def _mean_of_known(values: Floats, weights: Floats) -> float:
    known = np.isfinite(values)
    return float(np.average(values[known], weights=weights[known]))
