"""Weights recomputed at each event time from those still at risk (Borgan et al. 2000)."""

from dataclasses import dataclass

import numpy as np

from cc_survival._arrays import Bools, Floats, Ints
from cc_survival.designs.noise import WeightNoise
from cc_survival.designs.ratio_weights import Slots
from cc_survival.designs.sample import Sample
from cc_survival.designs.study import Study
from cc_survival.designs.weighting import Weighting, mean_multipliers
from cc_survival.inputs.outcomes import RightCensored
from cc_survival.models.intervals import Intervals

_NO_THEORY = (
    "Linearization, Asymptotic, Robust and the fixed-count bootstraps have no theory for "
    "time-varying weights. Use MultiplierBootstrap(), which is the default there, or set "
    "time_varying_weights=False."
)


@dataclass(frozen=True)
class CohortFollowUp:
    """The follow-up of a whole roster. People are numbered with the sampled first, in order."""

    rows: RightCensored
    person: Ints
    stratum: Ints
    count: Floats

    @classmethod
    def read(cls, study: Study) -> "CohortFollowUp":
        """Read the follow-up of everyone in a study's roster."""
        roster, sample = study.roster, study.sample
        if roster is None and sample.size_known and not sample.by_chance.any():
            return cls(study.follow_up, study.person, sample.stratum, sample.count)
        if roster is None:
            raise ValueError(
                "time_varying_weights=True needs the roster: the follow-up times of the whole "
                "cohort, sampled or not. Call fit(roster, duration_col, event_col) with a design "
                "that has no cohort_size, or set time_varying_weights=False."
            )
        rows = roster.columns.outcome.read(roster.frame)
        assert isinstance(rows, RightCensored)
        roster.people.check_follow_up(roster.frame, rows)
        order = np.argsort(~roster.sampled, kind="stable")
        stratum = roster.design._stratum_codes(roster.people.one_row_each(roster.frame, []))
        person = np.argsort(order)[roster.people.of_row]
        return cls(rows, person, stratum[order], roster.count[order])


class TimeVaryingWeighting(Weighting):
    """Unit weights for the people, then a factor n(t) / m(t) for each stratum and time.

    Parameters
    ----------
    sample : Sample
    runs : list of Slots
    cohort : CohortFollowUp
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
        cohort: CohortFollowUp,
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
        start = offset + (0 if rows.entry is None else grid.searchsorted(rows.entry, "right"))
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
        self.n_unrepresented_times = int(missed.any(axis=0).sum())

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
