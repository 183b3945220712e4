"""The design's own weights for any stratified sample, fixed or recomputed at each event.

`time_varying` states the second kind.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cc_survival.models.risk_sets.layout import CoxRows, Layout
from cc_survival.weights.estimators import Estimator
from cc_survival.weights.follow_up import FollowUp
from cc_survival.weights.ratios import Slots
from cc_survival.weights.time_varying import TimeVaryingWeighting, times_of_change
from cc_survival.weights.weighting import Weighting


@dataclass(frozen=True)
class StratifiedEstimator(Estimator):
    """Inverse-probability weighting of people who were drawn within sampling strata.

    Attributes
    ----------
    roster : FollowUp, optional
        The follow-up of the whole cohort. It is present only if the weights vary with time.
    """

    roster: FollowUp | None = None

    @property
    def varies_with_time(self) -> bool:
        """Whether the weights are recomputed at each event."""
        return self.roster is not None

    def varying_with_time(self, read_roster: Callable[[], FollowUp]) -> Estimator:
        """Return the estimator with weights recomputed at each event, if that is defined."""
        sample = self.sample
        if not sample.has_counted_weights:
            return super().varying_with_time(read_roster)
        roster = read_roster()
        if not np.array_equal(roster.sampling_stratum[: len(sample)], sample.sampling_stratum):
            return super().varying_with_time(read_roster)  # no column gives the roster's strata
        if self.name != "ipw":
            raise ValueError(
                f"For this design, time_varying_weights=True is defined for method='ipw', not for "
                f"{self.name!r}. Use method='ipw'."
            )
        has_cases = np.bincount(roster.sampling_stratum[roster.person], roster.rows.event) > 0
        unrepresented = has_cases & (sample.total(sample.case) == 0)
        if unrepresented.any():
            label = sample.stratum_labels[unrepresented.argmax()]
            raise ValueError(
                f"No case of stratum {label!r} was sampled, so under time-varying weights nobody "
                "stands for its cases. Merge it with another."
            )
        return replace(self, roster=roster)

    def layout(self, follow_up: FollowUp, ties: str, rng: np.random.Generator) -> Layout:
        """Return the slots of `weighting` that each row reads."""
        layout = super().layout(follow_up, ties, rng)
        if self.roster is None:
            return layout
        sample = self.sample
        layer = np.where(sample.case, sample.n_strata, sample.sampling_stratum)
        return replace(layout, layer=layer[follow_up.person], changes=times_of_change(self.roster))

    def weighting(self, rows: CoxRows | None = None) -> Weighting:
        """Return the weights. Only those that vary with time need the `rows` of the layout."""
        if self.roster is None or rows is None:
            return super().weighting()
        controls = ~self.sample.case
        slots = [Slots(np.arange(len(controls)))]
        return TimeVaryingWeighting(
            self.sample,
            slots,
            self.roster,
            controls,
            controls,
            rows.denominators,
            samples_cases=True,
        )
