"""What deleting each person does to a Cox fit, by one Newton step, in memory linear in the rows.

A row with the share p of a risk set, and d from its mean, moves that event's term of the score by
p d to first order. Deleting it moves the term by exactly p d / (1 - p), and takes about
p d d' / (1 - p) out of the information.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from cc_survival._arrays import Floats, Ints, group_sums, ratio
from cc_survival.models.cox.partial_likelihood import PartialLikelihood
from cc_survival.models.protocols import Deletion

# Below this share, p + p**2 is within a quarter of a percent of p / (1 - p), and sums of powers
# are cumulative sums. Above it each pair is visited, and a risk set has at most twenty.
_LARGE_SHARE = 0.05
_ELEMENTS_AT_ONCE = 2**20
_MOST_LEVERAGE = 0.9


def _cubic_and_beyond(p: Floats) -> Floats:
    """Return p / (1 - p) - p - p**2. Someone who is the whole risk set has no mean to move."""
    return np.where((p > _LARGE_SHARE) & (p < 1 - 1e-7), p**3 / np.maximum(1 - p, 1e-7), 0.0)


def _largest_within(values: Floats, start: Ints, stop: Ints) -> Floats:
    """Return the largest of ``values[start:stop]`` for each range, by doubling windows."""
    largest, width = np.zeros(len(start)), 1
    while len(values):
        fits = np.flatnonzero((stop - start >= width) & (stop - start < 2 * width))
        largest[fits] = np.maximum(values[start[fits]], values[stop[fits] - width])
        values, width = np.maximum(values[:-width], values[width:]), 2 * width
    return largest


@dataclass
class _Shares:
    """For each row, sums over the events at which it is at risk, each with the event's weight."""

    p: Floats
    p_squared: Floats
    linear: Floats  # of p d
    beyond: Floats  # of (p / (1 - p) - p) d


class _Risks:
    """The risk sets of a fit, as the person that each row would lose sees them."""

    def __init__(self, likelihood: PartialLikelihood, coef: Floats, share: Floats) -> None:
        self.X, self.sums = likelihood.rows.X, likelihood.rows.denominators
        self.share, self.weight = share, likelihood.event_weight
        self.risk, self.total = likelihood.balanced_risks(coef)
        self.size, self.mean = self.risk * share, likelihood.terms(coef).mean_covariate

    def _power(self, power: int) -> tuple[Floats, Floats]:
        """Return each row's sums of p**power, and of that times d."""
        sets, by_event = self.sums.risk_sets, self.weight / self.total**power
        stacked = np.column_stack([by_event, by_event[:, None] * self.mean])
        sums = sets.intervals.accumulate(sets.over_events(stacked)) * (self.size**power)[:, None]
        return sums[:, 0], sums[:, :1] * self.X - sums[:, 1:]

    def _large_pairs(self) -> Iterator[tuple[Ints, Ints]]:
        """Yield the rows and events of the pairs in which a row has a large share."""
        sets = self.sums.risk_sets
        first = sets.event_time.searchsorted(np.arange(len(sets.times) + 1))
        start, stop = first[sets.intervals.start], first[sets.intervals.stop]
        rows = np.flatnonzero(
            self.size * _largest_within(1 / self.total, start, stop) > _LARGE_SHARE
        )
        lengths = (stop - start)[rows]
        batch = np.cumsum(lengths) * self.X.shape[1] // _ELEMENTS_AT_ONCE
        for own in np.split(rows, np.flatnonzero(np.diff(batch)) + 1):
            length = (stop - start)[own]
            row = np.repeat(own, length)
            event = np.arange(len(row)) + np.repeat(stop[own] - np.cumsum(length), length)
            large = self.size[row] > _LARGE_SHARE * self.total[event]
            yield row[large], event[large]

    def _over_pairs(self, row: Ints, event: Ints, factor: Floats) -> Floats:
        by_pair = (self.X[row] - self.mean[event]) * (self.weight[event] * factor)[:, None]
        return group_sums(by_pair, row, len(self.X))

    def shares(self) -> _Shares:
        """Sum over each row's events, but for its own and any that it was swapped out of."""
        (p, linear), (p_squared, beyond) = self._power(1), self._power(2)
        for row, event in self._large_pairs():
            beyond += self._over_pairs(
                row, event, _cubic_and_beyond(self.size[row] / self.total[event])
            )
        row = self.sums.risk_sets.event_rows
        # A matched set goes whole, with its case's part of the information.
        event, part = np.arange(len(row)), self.share[row] * (not self.sums.risk_sets.are_matched)
        if (swaps := self.sums.swaps) is not None:
            leaves = swaps[2] == -1
            row, event = np.append(row, swaps[1][leaves]), np.append(event, swaps[0][leaves])
            part = np.append(part, np.ones(leaves.sum()))
        own = self.size[row] / self.total[event]
        return _Shares(
            p - np.bincount(row, self.weight[event] * part * own, len(p)),
            p_squared - np.bincount(row, self.weight[event] * part * own**2, len(p)),
            linear - self._over_pairs(row, event, part * own),
            beyond - self._over_pairs(row, event, part * (own**2 + _cubic_and_beyond(own))),
        )

    def own_share(self) -> Floats:
        """Return the part of each event's denominator that goes with the event."""
        own = self.size[self.sums.risk_sets.event_rows]
        if (swaps := self.sums.swaps) is not None:
            own = own + np.bincount(
                swaps[0], self.risk[swaps[1]] * swaps[2] * (swaps[2] != -1), len(own)
            )
        return own / self.total


def deletion_influence(
    likelihood: PartialLikelihood,
    coef: Floats,
    score_influence: Floats,
    bread: Floats,
    deletion: Deletion,
) -> Floats:
    """Return `Model.deletion_influence`, from the score's influence and inverse information."""
    rows, n_slots = likelihood.rows, len(deletion.weights)
    if (
        rows.denominators.has_efron_ties
    ):  # the terms beyond the first are taken under Breslow's rule
        plain = replace(rows, denominators=rows.denominators.without_efron())
        likelihood = PartialLikelihood(plain, deletion.weights)
    risks = _Risks(likelihood, coef, deletion.share[rows.risk_slot])
    shares, alone = risks.shares(), ~deletion.whole_stratum
    beyond = shares.beyond * alone[rows.risk_slot, None]

    scores = score_influence - ratio(
        group_sums(beyond, rows.risk_slot, n_slots), (deletion.weights * deletion.share)[:, None]
    )
    scores[rows.event_slot] += (
        likelihood.schoenfeld(coef) * (risks.own_share() * alone[rows.event_slot])[:, None]
    )

    n_people, person = int(deletion.person.max()) + 1, deletion.person[rows.risk_slot]
    pull = group_sums(shares.linear + beyond, person, n_people)
    p, p_squared = (
        np.bincount(person, own, n_people)
        for own in (shares.p, shares.p_squared * alone[rows.risk_slot])
    )
    significant = p > 1e-9
    removed = (
        pull * np.sqrt(ratio(np.clip(1 - ratio(p_squared, p), 0, 1), p * significant))[:, None]
    )
    # A typical event's information goes with a case, and returns as others take a person's place.
    own_event = np.bincount(
        deletion.person[rows.event_slot],
        likelihood.event_weight * deletion.share[rows.event_slot],
        n_people,
    )
    unit = np.zeros(n_people, dtype=np.intp)
    unit[deletion.person] = deletion.unit
    whole = np.bincount(deletion.person, deletion.whole_stratum) > 0
    kept = 1 + np.bincount(unit, (p - own_event) * ~whole) / likelihood.event_weight.sum()
    return _without_own_information(scores, bread, removed, np.maximum(kept, 0.5), unit, deletion)


def _without_own_information(
    scores: Floats, bread: Floats, removed: Floats, kept: Floats, unit: Ints, deletion: Deletion
) -> Floats:
    """Solve for each slot's step, under `kept` times the information less its unit's part.

    A person's part is the outer product of their row of `removed`.
    """
    mapped = removed @ bread / kept[unit, None]
    leverage = np.einsum("ij,ij->i", mapped, removed)
    mapped *= np.minimum(1, _MOST_LEVERAGE / np.maximum(leverage, 1e-300))[:, None]
    steps = scores @ bread / kept[deletion.unit, None]
    if len(kept) == len(unit):  # everyone is a unit, so Sherman and Morrison's formula serves
        along = np.einsum("ij,ij->i", steps, removed[deletion.person])
        along /= 1 - np.minimum(leverage, _MOST_LEVERAGE)[deletion.person]
        return steps + mapped[deletion.person] * along[:, None]
    n, at_once = len(bread), max(_ELEMENTS_AT_ONCE // bread.size, 1)
    people, slots = np.argsort(unit, kind="stable"), np.argsort(deletion.unit, kind="stable")
    for first in range(0, len(kept), at_once):
        ends = [first, min(first + at_once, len(kept))]
        own = people[slice(*unit[people].searchsorted(ends))]
        parts = np.stack(
            [
                group_sums(mapped[own] * column[:, None], unit[own] - first, ends[1] - first)
                for column in removed[own].T
            ],
            axis=2,
        )
        largest = np.abs(
            np.linalg.eigvals(parts[heavy := np.einsum("uii->u", parts) > _MOST_LEVERAGE])
        ).max(axis=1)
        parts[heavy] *= np.minimum(1, _MOST_LEVERAGE / largest)[:, None, None]
        inverse, own = (
            np.linalg.inv(np.eye(n) - parts),
            slots[slice(*deletion.unit[slots].searchsorted(ends))],
        )
        position = deletion.unit[own] - first
        steps[own] = np.column_stack(
            [np.einsum("sj,sj->s", inverse[position, i], steps[own]) for i in range(n)]
        )
    return steps
