"""Thomas's (1977) partial likelihood of matched sets, with Langholz and Borgan's (1995) weights."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cc_survival._arrays import Floats
from cc_survival.models.risk_sets.layout import Layout
from cc_survival.weights.estimators import Estimator
from cc_survival.weights.follow_up import FollowUp
from cc_survival.weights.noise import WeightNoise
from cc_survival.weights.sample import Sample
from cc_survival.weights.weighting import Weighting


class SetWeighting(Weighting):
    """Each member's weight in its set, which is fixed; then each case's as an event, which varies.

    The sets' scores are uncorrelated even where they share people, so the set is the unit.
    """

    separates_phases = False

    def __init__(self, sample: Sample, set_weight: Floats) -> None:
        cases = np.flatnonzero(sample.case)
        self.sample, self.person = sample, np.append(np.arange(len(sample)), cases)
        self.weights = np.append(set_weight, np.ones(len(cases)))
        self._is_event = np.arange(len(self.weights)) >= len(sample)

    def noise(self) -> WeightNoise:
        """Return the variation of the sets."""
        unit, n_units = self._units()
        return WeightNoise(unit[self.person], n_units, self._is_event * 1.0)

    fixed_noise = noise

    def phase_two_noise(self, ddof: int = 1) -> WeightNoise:
        """Return none: the information of the sets includes their sampling."""
        return replace(self.noise(), scale=np.zeros(len(self.weights)))

    def multiplier_weights(self, rng: np.random.Generator, size: int) -> Floats:
        """Return the weights under an exponential multiplier for each set."""
        moved = np.where(self._is_event[:, None], self._multipliers(rng, size)[self.person], 1.0)
        return moved * self.weights[:, None]

    def resampled_weights(self, times_drawn: Floats, times_in_subcohort: Floats) -> Floats:
        """Refuse: there are no cells to resample."""
        raise ValueError("Matched sets have no cells to resample. Use MultiplierBootstrap().")


@dataclass(frozen=True)
class ThomasEstimator(Estimator):
    """The one estimator of matched sets. `asked` is the method that the user named."""

    asked: str
    set_weight: Floats
    has_baseline: bool

    def check(self, offered: tuple[str, ...]) -> None:
        """Refuse any method but this one, which is also what the design's own weights mean."""
        if self.asked not in ("thomas", "ipw"):
            raise ValueError(
                f"method={self.asked!r} is not justified for matched sets. Use method='thomas'."
            )

    def layout(self, follow_up: FollowUp, ties: str, rng: np.random.Generator) -> Layout:
        """Return the slots of `weighting` that each row reads."""
        sample: Any = self.sample
        person, as_event = follow_up.person, len(sample) + np.cumsum(sample.case) - 1
        return Layout(
            person,
            as_event[person],
            ties == "efron",
            matched_set=sample.cluster[person],
            center_in_sets=not self.has_baseline,
        )

    def _fixed_weighting(self) -> Weighting:
        return SetWeighting(self.sample, self.set_weight)
