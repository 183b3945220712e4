"""Weights recomputed at each event time from those still at risk (Borgan et al. 2000, section 2).

In Estimators I and III, a member of the subcohort from sampling stratum l has at time t the weight

    n_l(t) / m_l(t),

the number at risk in the cohort over the number at risk in the subcohort. In Estimator II both
numbers leave out the cases, whose weight stays 1.

The same weights serve any stratified sample. Its cases, if only m1 of a stratum's n1 were drawn,
have the fixed weight n1 / m1. The controls need then only be a random sample of those at risk at
each time, in their covariates: so they may have been drawn from those who finished follow-up.

The paper gives no variance for these weights. Here the multiplier bootstrap draws a multiplier for
everyone in the roster, and recomputes both numbers at every time.

A *slot* is a position in the vector of weights (see `models.protocols`).
"""

import numpy as np

from cc_survival._arrays import Bools, Floats, Ints, group_sums, open_start, ratio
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
# Numbers at risk are sums that carry rounding error, so they are compared with this and not with 0.
_HALF_A_PERSON = 0.5


def times_of_change(cohort: FollowUp) -> tuple[Ints, Floats]:
    """Return sampling strata, and the times just after which their numbers at risk change."""
    rows = cohort.rows
    sampling_stratum = cohort.sampling_stratum[cohort.person]
    if rows.entry is None:
        return sampling_stratum, rows.duration
    return np.tile(sampling_stratum, 2), np.append(rows.duration, rows.entry)


class TimeVaryingWeighting(Weighting):
    """The people's slots without any inflation, then a slot with n(t) / m(t) for each segment.

    A *segment* is a run of event times over which the numbers at risk in one *layer* stay the same.
    The layers are the sampling strata, and perhaps one more of people who are never weighted up.
    The numbers are counted at *keys*: the distinct pairs of a layer and a segment's first time.

    Parameters
    ----------
    sample : Sample
    runs : list of Slots
        The people's slots.
    cohort : FollowUp
        The whole roster, with the sampled people first.
    counted, drawn : ndarray
        For each sampled person, whether they count in n(t), and whether they count in m(t).
    sums : Denominators
        The sums over the risk sets, which define the segments.
    samples_cases : bool, default False
        Whether some cases may be unsampled. The people who are not `counted` are then the cases.

    Attributes
    ----------
    _count : ndarray
        For each entry of the roster, how many people it holds.
    _fixed_part : ndarray
        The weight in each of the people's slots.
    _key, _weighted : ndarray
        For each segment, the position of its key, and whether its layer is weighted up.
    _tallies : list
        For n(t) and then m(t): the keys at which each row counted is at risk, and its person.
    _nobody_drawn : ndarray
        A column that says, for each key, whether m(t) is zero.
    _case_cell : ndarray or None
        If cases were sampled, each case's sampling stratum. The rest of the roster has one more
        code.
    """

    can_be_linearized = False
    _case_cell: Ints | None = None

    def __init__(
        self,
        sample: Sample,
        runs: list[Slots],
        cohort: FollowUp,
        counted: Bools,
        drawn: Bools,
        sums: Denominators,
        samples_cases: bool = False,
    ) -> None:
        segments = sums.segments
        assert segments is not None
        if sample.cluster is not None:
            raise ValueError(
                "cluster_col is not justified with time-varying weights. Set "
                "time_varying_weights=False."
            )
        self.sample = sample
        self.person = np.concatenate([run.people for run in runs])
        self._count = cohort.count
        present = np.concatenate([drawn[run.people] | ~np.asarray(run.if_drawn) for run in runs])
        self._fixed_part = sample.base_weights[self.person] * present

        # Baseline strata may share an event time, so the distinct times are numbered afresh.
        distinct_times, time_code = np.unique(sums.risk_sets.times, return_inverse=True)
        key_of_segment = segments.layer * len(distinct_times) + time_code[segments.first]
        keys, self._key = np.unique(key_of_segment, return_inverse=True)
        self._weighted = segments.layer < sample.n_strata

        start, stop = _keys_at_risk(cohort, distinct_times, keys)
        n_unsampled = len(cohort.count) - len(sample)
        in_cohort = np.append(counted, np.ones(n_unsampled, dtype=bool))
        in_draw = np.append(drawn, np.zeros(n_unsampled, dtype=bool))
        if samples_cases:
            is_case = np.bincount(cohort.person, cohort.rows.event) > 0
            in_cohort &= ~is_case
            self._case_cell = np.where(is_case, cohort.sampling_stratum, sample.n_strata)
        self._tallies = []
        for person_is_included in (in_cohort, in_draw):
            included = person_is_included[cohort.person]
            intervals = Intervals(start[included], stop[included], len(keys))
            self._tallies.append((intervals, cohort.person[included]))

        n_in_cohort, n_drawn = self._numbers_at_risk(cohort.count[:, None])
        self._nobody_drawn = n_drawn < _HALF_A_PERSON
        self.weights = self._given_multipliers(np.ones((len(cohort.count), 1)))[:, 0]

        key_is_unrepresented = self._nobody_drawn & (n_in_cohort > _HALF_A_PERSON)
        segment_is_unrepresented = key_is_unrepresented[self._key, 0]
        n_unrepresented = segments.over_times.total(segment_is_unrepresented.astype(float))
        self.n_times_unrepresented = len(np.unique(time_code[n_unrepresented > _HALF_A_PERSON]))

    @property
    def n_people(self) -> int:
        """How many people a bootstrap replicate draws a multiplier for: the whole roster."""
        return len(self._count)

    def _numbers_at_risk(self, people: Floats) -> list[Floats]:
        """Return n(t) and m(t) at each key, for each column of the roster's numbers of `people`."""
        return [intervals.total(people[person]) for intervals, person in self._tallies]

    def _given_multipliers(self, multipliers: Floats) -> Floats:
        """Return the weights for each column of multipliers, which has a row for all the roster."""
        in_cohort, in_subcohort = self._numbers_at_risk(multipliers * self._count[:, None])
        # With no member at risk, a case that is swapped in stands for its sampling stratum alone.
        by_key = np.maximum(in_cohort, 0) / np.where(self._nobody_drawn, 1.0, in_subcohort)
        of_segments = np.where(self._weighted[:, None], by_key[self._key], 1.0)
        of_people = multipliers[self.person] * self._fixed_part[:, None]
        if self._case_cell is not None:
            of_people *= self._inflation_of_cases(self._case_cell, multipliers)
        return np.vstack([of_people, of_segments])

    def _inflation_of_cases(self, cell: Ints, multipliers: Floats) -> Floats:
        """Return n1 / m1 for the slot of each case, and 1 for the others: slots by replicates."""
        n_cells = self.sample.n_strata + 1
        sampled = slice(len(self.sample))
        people = multipliers * self._count[:, None]
        inflation = ratio(
            group_sums(people, cell, n_cells), group_sums(people[sampled], cell[sampled], n_cells)
        )
        inflation[-1] = 1.0
        return inflation[cell[self.person]]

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


def _keys_at_risk(cohort: FollowUp, times: Floats, keys: Ints) -> tuple[Ints, Ints]:
    """Return, for each row of the roster, the start and stop of the keys at which it is at risk.

    The keys are sorted, and each is ``layer * len(times)`` plus a position among the `times`.
    """
    rows = cohort.rows
    layer_offset = cohort.sampling_stratum[cohort.person] * len(times)
    first_time = 0 if rows.entry is None else times.searchsorted(open_start(rows.entry), "right")
    start = keys.searchsorted(layer_offset + first_time)
    stop = keys.searchsorted(layer_offset + times.searchsorted(rows.duration, "right"))
    return start, stop
