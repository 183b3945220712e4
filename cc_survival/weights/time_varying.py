"""Weights recomputed at each event time from those still at risk (Borgan et al. 2000)."""

import numpy as np

from cc_survival._arrays import Bools, Floats, Ints, open_start
from cc_survival.models.risk_sets.denominators import Denominators
from cc_survival.models.risk_sets.intervals import Intervals
from cc_survival.weights.follow_up import FollowUp
from cc_survival.weights.noise import WeightNoise
from cc_survival.weights.ratios import Slots
from cc_survival.weights.sample import Sample
from cc_survival.weights.weighting import Weighting, mean_multipliers

_NO_THEORY = (
    "Linearization, Jackknife, Asymptotic, Robust and the fixed-count bootstraps have no theory "
    "for time-varying weights. Use MultiplierBootstrap(), which is the default there, or set "
    "time_varying_weights=False."
)


def times_of_change(cohort: FollowUp) -> tuple[Ints, Floats]:
    """Return strata, and the times just after which their numbers at risk change."""
    rows, stratum = cohort.rows, cohort.sampling_stratum[cohort.person]
    if rows.entry is None:
        return stratum, rows.duration
    return np.tile(stratum, 2), np.append(rows.duration, rows.entry)


class TimeVaryingWeighting(Weighting):
    """Unit weights for the people, then a factor n(t) / m(t) for each segment of time.

    Parameters
    ----------
    sample : Sample
    runs : list of Slots
    cohort : FollowUp
    counted, drawn : ndarray
        For each sampled person, whether they count in n(t), and in m(t).
    sums : Denominators
        Its layers are the strata, and perhaps one more of people who are never weighted up.
    """

    can_be_linearized = False

    def __init__(
        self,
        sample: Sample,
        runs: list[Slots],
        cohort: FollowUp,
        counted: Bools,
        drawn: Bools,
        sums: Denominators,
    ) -> None:
        self.sample, self._count, segments = sample, cohort.count, sums.segments
        assert segments is not None
        self.person = np.concatenate([run.people for run in runs])
        present = np.concatenate([drawn[run.people] | ~np.asarray(run.if_drawn) for run in runs])
        self._fixed_part = sample.base_weights[self.person] * present

        grid, time = np.unique(sums.risk_sets.times, return_inverse=True)
        keys, self._key = np.unique(
            segments.layer * len(grid) + time[segments.first], return_inverse=True
        )
        self._weighted = segments.layer < sample.n_strata
        rows, offset = cohort.rows, cohort.sampling_stratum[cohort.person] * len(grid)
        entered = 0 if rows.entry is None else grid.searchsorted(open_start(rows.entry), "right")
        stop = keys.searchsorted(offset + grid.searchsorted(rows.duration, "right"))
        start = keys.searchsorted(offset + entered)
        n_unsampled = len(cohort.count) - len(sample)
        self._tallies = []
        for chosen, others in ((counted, True), (drawn, False)):
            kept = np.append(chosen, np.full(n_unsampled, others))[cohort.person]
            intervals = Intervals(start[kept], stop[kept], len(keys))
            self._tallies.append((intervals, cohort.person[kept]))
        in_cohort, in_sample = self._at_risk(cohort.count[:, None])
        self._nobody_drawn = in_sample < 0.5
        self.weights = self._given_multipliers(np.ones((len(cohort.count), 1)))[:, 0]
        missed = (self._nobody_drawn & (in_cohort > 0.5))[self._key, 0]
        is_missed = segments.over_times.total(missed * 1.0) > 0.5
        self.n_times_unrepresented = len(np.unique(time[is_missed]))

    @property
    def n_people(self) -> int:
        """How many people a bootstrap replicate draws a multiplier for: the whole roster."""
        return len(self._count)

    def _at_risk(self, people: Floats) -> list[Floats]:
        return [intervals.total(people[person]) for intervals, person in self._tallies]

    def _given_multipliers(self, multipliers: Floats) -> Floats:
        in_cohort, in_sample = self._at_risk(multipliers * self._count[:, None])
        # With no member at risk, a case that is swapped in stands for its stratum alone.
        by_stratum = np.maximum(in_cohort, 0) / np.where(self._nobody_drawn, 1.0, in_sample)
        factors = np.where(self._weighted[:, None], by_stratum[self._key], 1.0)
        people = multipliers[self.person] * self._fixed_part[:, None]
        return np.vstack([people, factors])

    def multiplier_weights(self, rng: np.random.Generator, size: int) -> Floats:
        """Return the weights under an exponential multiplier for everyone in the roster."""
        return self._given_multipliers(mean_multipliers(rng, self._count, size))

    def noise(self) -> WeightNoise:
        """Refuse: these weights have no linearisation."""
        raise ValueError(_NO_THEORY)

    def phase_two_noise(self, ddof: int = 1) -> WeightNoise:
        """Refuse: these weights have no linearisation."""
        raise ValueError(_NO_THEORY)

    def fixed_noise(self) -> WeightNoise:
        """Refuse: these weights have no linearisation."""
        raise ValueError(_NO_THEORY)

    def resampled_weights(self, times_drawn: Floats, times_in_subcohort: Floats) -> Floats:
        """Refuse: a resample of the sample has no roster."""
        raise ValueError(_NO_THEORY)
