"""Weights recomputed at each event time from those still at risk (Borgan et al. 2000)."""

import numpy as np

from cc_survival._arrays import Bools, Floats, open_start
from cc_survival._messages import warn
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


class TimeVaryingWeighting(Weighting):
    """Unit weights for the people, then a factor n(t) / m(t) for each stratum and time.

    Parameters
    ----------
    sample : Sample
    runs : list of Slots
    cohort : FollowUp
    counted, drawn : ndarray
        For each sampled person, whether they count in n(t), and in m(t).
    times : ndarray
        The event times of the risk sets.
    n_layers : int
        The strata, plus one with factors of 1 if some people are never weighted up.
    """

    def __init__(
        self,
        sample: Sample,
        runs: list[Slots],
        cohort: FollowUp,
        counted: Bools,
        drawn: Bools,
        times: Floats,
        n_layers: int,
    ) -> None:
        self.sample, self._count, self._n_layers = sample, cohort.count, n_layers
        self.person = np.concatenate([run.people for run in runs])
        present = np.concatenate([drawn[run.people] | ~np.asarray(run.if_drawn) for run in runs])
        self._fixed_part = sample.base_weights[self.person] * present

        grid, self._time = np.unique(times, return_inverse=True)
        rows, offset = cohort.rows, cohort.stratum[cohort.person] * len(grid)
        stop = offset + grid.searchsorted(rows.duration, "right")
        start = offset + (
            0 if rows.entry is None else grid.searchsorted(open_start(rows.entry), "right")
        )
        n_unsampled = len(cohort.count) - len(sample)
        self._tallies = []
        for chosen, others in ((counted, True), (drawn, False)):
            kept = np.append(chosen, np.full(n_unsampled, others))[cohort.person]
            intervals = Intervals(start[kept], stop[kept], sample.n_strata * len(grid))
            self._tallies.append((intervals, cohort.person[kept]))
        in_cohort, in_sample = self._at_risk(cohort.count[:, None])
        self._nobody_drawn = in_sample < 0.5
        self.weights = self._given_multipliers(np.ones((len(cohort.count), 1)))[:, 0]
        missed = (self._nobody_drawn & (in_cohort > 0.5)).reshape(sample.n_strata, -1)
        if n_times := missed.any(axis=0).sum():
            warn(
                f"At {n_times} event times a stratum has people at risk but none of them sampled, "
                "so it is missing from those risk sets. If they are many, end follow-up earlier "
                "or merge strata."
            )

    @property
    def n_people(self) -> int:
        """How many people a bootstrap replicate draws a multiplier for: the whole roster."""
        return len(self._count)

    def _at_risk(self, people: Floats) -> list[Floats]:
        return [intervals.total(people[person]) for intervals, person in self._tallies]

    def _given_multipliers(self, multipliers: Floats) -> Floats:
        size, n_strata = multipliers.shape[1], self.sample.n_strata
        in_cohort, in_sample = self._at_risk(multipliers * self._count[:, None])
        # With no member at risk, a case that is swapped in stands for its stratum alone.
        by_stratum = np.maximum(in_cohort, 0) / np.where(self._nobody_drawn, 1.0, in_sample)
        factors = np.ones((max(self._n_layers, n_strata), len(self._time), size))
        factors[:n_strata] = by_stratum.reshape(n_strata, -1, size)[:, self._time]
        people = multipliers[self.person] * self._fixed_part[:, None]
        return np.vstack([people, factors[: self._n_layers].reshape(-1, size)])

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
