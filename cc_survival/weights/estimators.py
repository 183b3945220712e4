"""The table of Cox estimators, and the one that suits every design."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from cc_survival._arrays import Floats, Ints, open_start, running_total
from cc_survival.models.risk_sets.layout import CoxRows, Layout
from cc_survival.weights.follow_up import FollowUp
from cc_survival.weights.sample import Sample
from cc_survival.weights.weighting import Weighting


@dataclass(frozen=True)
class Method:
    """An estimator.

    Attributes
    ----------
    description : str
        For a methods paragraph.
    risk_sets : {"sample", "chen-lo", "subcohort", "sets"}
        Who is at risk: everyone sampled, by the design's or Chen and Lo's weights; the
        subcohort alone; or the case's matched set.
    case_at_event : {None, "member", "itself", "swap", "control"}
        How a case enters its own risk set: in no special way, as one more member of the
        subcohort, with a weight of one, in the place of a member, or with the weight that it
        would have had without its event.
    stratified_form : str, optional
        For an estimator of simple random subcohorts, the one to use with strata.
    needs_size : bool
    """

    description: str
    risk_sets: str
    case_at_event: str | None = None
    stratified_form: str | None = None
    needs_size: bool = True


_WEIGHTED = "inverse-probability weights (Binder 1992)"
METHODS = {
    "ipw": Method(_WEIGHTED, "sample"),
    "ipw-debiased": Method(
        f"{_WEIGHTED}, in which each case counts in its own risk set as it would have without its "
        "event, to remove their bias in sparse risk sets (a correction of this software's own)",
        "sample",
        "control",
    ),
    "prentice": Method(
        "the subcohort and the case as each risk set (Prentice 1986)",
        "subcohort",
        "member",
        "borgan-3",
        needs_size=False,
    ),
    "self-prentice": Method(
        "the subcohort as each risk set (Self and Prentice 1988)",
        "subcohort",
        None,
        "borgan-1",
        needs_size=False,
    ),
    "barlow": Method("Barlow's weights (Barlow 1994)", "subcohort", "itself"),
    "chen-lo-1": Method(
        "Chen and Lo's first estimator (Chen and Lo 1999)",
        "chen-lo",
        None,
        "borgan-2",
        needs_size=False,
    ),
    "chen-lo-2": Method(
        "Chen and Lo's second estimator (Chen and Lo 1999)", "sample", None, "borgan-2"
    ),
    "lin-ying": Method("Lin and Ying's weights (Lin and Ying 1993)", "sample", None, "borgan-2"),
    "borgan-1": Method("Estimator I (Borgan et al. 2000)", "subcohort", needs_size=False),
    "borgan-2": Method("Estimator II (Borgan et al. 2000)", "sample"),
    "borgan-3": Method("Estimator III (Borgan et al. 2000)", "subcohort", "swap", needs_size=False),
    "thomas": Method(
        "the partial likelihood of the matched sets (Thomas 1977; Langholz and Borgan 1995)",
        "sets",
        needs_size=False,
    ),
}
TIME_VARYING = ("ipw", "borgan-1", "borgan-2", "borgan-3")


class WeightedSample(Sample, ABC):
    """A sample that makes its own weights and estimators."""

    @abstractmethod
    def weighting(self) -> Weighting:
        """Return the design's own weights, one slot for each person, and how they vary."""

    @abstractmethod
    def estimator(self, name: str) -> "Estimator":
        """Return the way in which a Cox `method` weights this sample."""


@dataclass(frozen=True)
class Estimator:
    """How a method weights a sample. Here everyone is at risk, with the design's own weights."""

    name: str
    sample: WeightedSample

    @property
    def method(self) -> Method:
        """The estimator's line of the table."""
        return METHODS[self.name]

    def check(self, offered: tuple[str, ...]) -> None:
        """Refuse an estimator that the design does not justify, naming one of those `offered`."""
        self._refuse_methods_of_sets()
        if self.name not in ("ipw", "ipw-debiased") and self.sample.sampled_at_random.any():
            raise ValueError(
                f"method={self.name!r} needs a subcohort, so it is not justified for this design. "
                "Use method='ipw'."
            )

    def justified(self, names: tuple[str, ...], offered: tuple[str, ...]) -> list[str]:
        """Return those of some methods that the fitter offers and this sample justifies."""
        justified = []
        for name in names:
            if name in offered:
                with suppress(ValueError):
                    replace(self, name=name).check(offered)
                    justified.append(name)
        return justified

    def _refuse_methods_of_sets(self) -> None:
        if self.method.risk_sets == "sets":
            with_size = "" if self.sample.size_known else ", with the cohort's size"
            raise ValueError(
                f"method={self.name!r} needs matched sets: NestedCaseControl(set_col=...). For "
                f"this design use method='ipw'{with_size}."
            )

    def varying_with_time(self, read_roster: Callable[[], FollowUp]) -> "Estimator":
        """Return the estimator with weights recomputed at each event, if that is defined."""
        raise ValueError(
            "time_varying_weights=True counts those at risk in each stratum, so it needs a "
            "CaseCohort design with a roster and every event sampled, and without known "
            "probabilities, measured_col or calibrate_to."
        )

    @property
    def reads_whole_follow_up(self) -> bool:
        """Whether the estimate depends on a case's follow-up before its event."""
        return self.method.risk_sets != "subcohort"

    def skips_rows(self, follow_up: FollowUp) -> bool:
        """Tell whether there are start-stop rows, and the estimator skips a case's earlier ones."""
        return follow_up.by_id and self.method.risk_sets == "subcohort"

    def histories_are_cut(self, follow_up: FollowUp) -> bool:
        """Tell whether some cases seem to have only their last start-stop row."""
        return False

    def rows_in_use(self, follow_up: FollowUp) -> Ints | None:
        """Return the rows that the estimator reads, if it may skip some."""
        return None

    def layout(self, follow_up: FollowUp, ties: str, rng: np.random.Generator) -> Layout:
        """Return the slots of `weighting` that each row reads."""
        person = follow_up.person
        layout = Layout(person, person, ties == "efron")
        if self.method.case_at_event != "control" or not self.sample.sampled_at_random.any():
            return layout
        return replace(
            layout,
            extra_case_weight=self.extra_case_weight(self._chance_of_failing_later(follow_up))[
                person
            ],
        )

    def extra_case_weight(self, fails_later: float) -> Floats:
        """Return, by person, how many more times a case must count in its own risk set.

        The score is unbiased if the case has there the weight that it would have had, as one of
        the sample, had it not failed then: a control's, or its own if it `fails_later`.
        """
        sample = self.sample
        extra = (1 - fails_later) * (sample.weight_as_control() * sample.fraction - 1)
        # The floor keeps a denominator positive when Efron's rule has taken its part too.
        return np.maximum(extra, -0.5) / sample.count

    def _chance_of_failing_later(self, follow_up: FollowUp) -> float:
        """Return the share of later cases among the cohort at risk, averaged over the events."""
        sample, rows, person = self.sample, follow_up.rows, follow_up.person
        order = np.argsort(times := rows.duration[rows.event])
        times, failed = times[order], running_total(sample.count[person[rows.event]][order])
        survived = failed[times.searchsorted(rows.duration, "right")] - rows.event
        if rows.entry is not None:
            survived -= failed[times.searchsorted(open_start(rows.entry), "right")]
        exposure = (sample.count / sample.fraction)[person] * survived
        return float(exposure @ sample.design_case[person] / max(exposure.sum(), 1.0))

    def weighting(self, rows: CoxRows | None = None) -> Weighting:
        """Return the weights. Only those that vary with time need the `rows` of the layout."""
        weighting = self._fixed_weighting()
        weighting.textbook_ddof = 0 if self.method.stratified_form else 1
        return weighting

    def _fixed_weighting(self) -> Weighting:
        return self.sample.weighting()
