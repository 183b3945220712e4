"""The weights of the partial likelihood of matched sets (Thomas 1977).

A set with one case contributes

    w_case exp(Z_case' beta) / sum over the set's members k of w_k exp(Z_k' beta).

The weight w_k is the number at risk that the member stands for (Langholz and Borgan 1995). Under
simple random sampling of controls it is the same throughout a set, and cancels. Under
counter-matching it differs between the sampling strata. For sets with several cases, see
`models.cox.conditional`.

A *slot* is a position in the vector of weights (see `models.protocols`).
"""

from dataclasses import dataclass, replace

import numpy as np

from cc_survival._arrays import Floats
from cc_survival.models.risk_sets.layout import Layout
from cc_survival.weights.estimators import Estimator
from cc_survival.weights.follow_up import FollowUp
from cc_survival.weights.noise import WeightNoise
from cc_survival.weights.sample import Sample
from cc_survival.weights.weighting import Weighting


class SetWeighting(Weighting):
    """A slot for each member's weight in its set, and then one for each case as an event.

    Only the events' slots vary, since each multiplies the whole term of its set. The sets' scores
    are uncorrelated even where they share people, so the set is the independent unit. It is held
    as the sample's `cluster`.
    """

    separates_phases = False

    def __init__(self, sample: Sample, set_weight: Floats) -> None:
        cases = np.flatnonzero(sample.case)
        self.sample = sample
        self.person = np.append(np.arange(len(sample)), cases)
        self.weights = np.append(set_weight, np.ones(len(cases)))
        self._is_event = np.arange(len(self.weights)) >= len(sample)

    def noise(self) -> WeightNoise:
        """Return the variation of the sets."""
        unit, n_units = self._independent_units()
        return WeightNoise(unit[self.person], n_units, self._is_event.astype(float))

    def fixed_noise(self) -> WeightNoise:
        """Return the variation of the sets, whose weights are constants already."""
        return self.noise()

    def phase_two_noise(self, ddof: int = 1) -> WeightNoise:
        """Return a noise of zero: the information of the sets includes their sampling."""
        return replace(self.noise(), scale=np.zeros(len(self.weights)))

    def multiplier_weights(self, rng: np.random.Generator, size: int) -> Floats:
        """Return the weights under an exponential multiplier for each set."""
        multipliers = np.where(
            self._is_event[:, None], self._draw_multipliers(rng, size)[self.person], 1.0
        )
        return multipliers * self.weights[:, None]

    def resampled_weights(self, times_drawn: Floats, times_in_subcohort: Floats) -> Floats:
        """Refuse: there are no cells to resample."""
        raise ValueError("Matched sets have no cells to resample. Use MultiplierBootstrap().")


@dataclass(frozen=True)
class ThomasEstimator(Estimator):
    """The one estimator of matched sets.

    Attributes
    ----------
    asked : str
        The method that the user named.
    set_weight : ndarray
        For each entry, its weight in its set.
    has_baseline : bool
        Whether a baseline hazard can be estimated. If not, covariates are centred in each set.
    """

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
        sample = self.sample
        assert sample.cluster is not None  # the matched sets
        person = follow_up.person
        event_slot = len(sample) + np.cumsum(sample.case) - 1
        return Layout(
            risk_slot=person,
            event_slot=event_slot[person],
            efron=ties == "efron",
            matched_set=sample.cluster[person],
            center_in_sets=not self.has_baseline,
            exact_sets=ties == "efron",
        )

    def _fixed_weighting(self) -> Weighting:
        return SetWeighting(self.sample, self.set_weight)
