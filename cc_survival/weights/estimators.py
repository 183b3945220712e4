"""The table of Cox estimators, and the one that suits every design.

The estimators maximise a pseudo-likelihood like equation (2) of Borgan et al. (2000), a product
over the event times t of

    exp(beta' Z_case) w_case(t) / sum over k in R(t) of Y_k(t) exp(beta' Z_k) w_k(t),

where Y_k(t) says whether person k is at risk. They differ in the set R(t) and in the weights w,
which each line of `METHODS` describes.

`Estimator` is inverse-probability weighting (Binder 1992). There R(t) is the whole sample, and w is
the design's weight. If cases were sampled too, each term is raised to the power of its case's
weight. `subcohort_estimators` and `matched` have the others.

A *slot* is a position in the vector of weights (see `models.protocols`).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from cc_survival._arrays import Bools, Floats, Ints
from cc_survival.models.risk_sets.layout import CaseSampling, CoxRows, Layout
from cc_survival.weights.follow_up import FollowUp
from cc_survival.weights.sample import Sample
from cc_survival.weights.weighting import Weighting

# A floor on a case's extra weight, which keeps its denominator positive under Efron's rule too.
_LEAST_EXTRA_CASE_WEIGHT = -0.5


@dataclass(frozen=True)
class Method:
    """A line of the table of estimators: what one value of the ``method`` argument means.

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
        For an estimator of simple random subcohorts, the one to use with sampling strata.
    needs_size : bool
        Whether the coefficients need the cohort's size even when there is one sampling stratum.
    """

    description: str
    risk_sets: str
    case_at_event: str | None = None
    stratified_form: str | None = None
    needs_size: bool = True


_WEIGHTED = "inverse-probability weights (Binder 1992)"
METHODS = {
    "ipw": Method(_WEIGHTED, risk_sets="sample"),
    "ipw-debiased": Method(
        f"{_WEIGHTED}, in which each case counts in its own risk set as it would have without its "
        "event, to remove their bias in sparse risk sets (a correction of this software's own)",
        risk_sets="sample",
        case_at_event="control",
    ),
    "prentice": Method(
        "the subcohort and the case as each risk set (Prentice 1986)",
        risk_sets="subcohort",
        case_at_event="member",
        stratified_form="borgan-3",
        needs_size=False,
    ),
    "self-prentice": Method(
        "the subcohort as each risk set (Self and Prentice 1988)",
        risk_sets="subcohort",
        stratified_form="borgan-1",
        needs_size=False,
    ),
    "barlow": Method(
        "Barlow's weights (Barlow 1994)", risk_sets="subcohort", case_at_event="itself"
    ),
    "chen-lo-1": Method(
        "Chen and Lo's first estimator (Chen and Lo 1999)",
        risk_sets="chen-lo",
        stratified_form="borgan-2",
        needs_size=False,
    ),
    "chen-lo-2": Method(
        "Chen and Lo's second estimator (Chen and Lo 1999)",
        risk_sets="sample",
        stratified_form="borgan-2",
    ),
    "lin-ying": Method(
        "Lin and Ying's weights (Lin and Ying 1993)", risk_sets="sample", stratified_form="borgan-2"
    ),
    "borgan-1": Method("Estimator I (Borgan et al. 2000)", risk_sets="subcohort", needs_size=False),
    "borgan-2": Method("Estimator II (Borgan et al. 2000)", risk_sets="sample"),
    "borgan-3": Method(
        "Estimator III (Borgan et al. 2000)",
        risk_sets="subcohort",
        case_at_event="swap",
        needs_size=False,
    ),
    "thomas": Method(
        "the partial likelihood of the matched sets (Thomas 1977; Langholz and Borgan 1995)",
        risk_sets="sets",
        needs_size=False,
    ),
}
# The methods that Borgan et al. define with time-varying weights. Under their design, "ipw" is II.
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
    """How a method weights a sample. Here everyone is at risk, with the design's own weights.

    Attributes
    ----------
    name : str
        A key of `METHODS`.
    sample : WeightedSample
    """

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
        """Refuse a method that needs matched sets, which this sample does not have."""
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
            "roster, and a TwoPhase design or a CaseCohort with every event sampled. The design "
            "cannot have known or modelled probabilities, measured_col or calibrate_to."
        )

    @property
    def varies_with_time(self) -> bool:
        """Whether the weights are recomputed at each event."""
        return False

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
        """Return the rows that the estimator reads, or None if it reads them all."""
        return None

    def layout(self, follow_up: FollowUp, ties: str, rng: np.random.Generator) -> Layout:
        """Return the slots of `weighting` that each row reads."""
        person = follow_up.person
        layout = Layout(risk_slot=person, event_slot=person, efron=ties == "efron")
        if self.method.case_at_event != "control" or not self.sample.sampled_at_random.any():
            return layout
        return replace(layout, case_sampling=self.case_sampling(person, follow_up.rows.event))

    def case_sampling(self, person: Ints, event: Bools) -> CaseSampling:
        """Return what debiasing must know of some rows, given each one's person and event."""
        sample = self.sample
        has_event = np.bincount(person, event, len(sample)) > 0
        by_person = CaseSampling(
            extra_as_control=self.extra_as_control(),
            fails=sample.design_case & has_event,
            sampled_for_other_event=sample.design_case & ~has_event,
            n_people=sample.count,
        )
        return by_person.take(person)

    def extra_as_control(self) -> Floats:
        """Return, by person, how many more times a case would count with a control's weight.

        That is its weight as a control over its weight as a case, less one.
        """
        sample = self.sample
        extra = sample.weight_as_control() * sample.fraction - 1
        return np.maximum(extra, _LEAST_EXTRA_CASE_WEIGHT) / sample.count

    def weighting(self, rows: CoxRows | None = None) -> Weighting:
        """Return the weights. Only those that vary with time need the `rows` of the layout."""
        weighting = self._fixed_weighting()
        # As in R's cch, the estimators of simple random subcohorts divide by m, the rest by m - 1.
        weighting.textbook_ddof = 0 if self.method.stratified_form else 1
        return weighting

    def _fixed_weighting(self) -> Weighting:
        """Return the weights, if they do not vary with time."""
        return self.sample.weighting()
