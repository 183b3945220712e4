"""The sample of a nested case-control study that is analysed by its matched sets."""

import json
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from cc_survival._arrays import Bools, Floats, Ints, open_start, ratio
from cc_survival._messages import quote
from cc_survival.designs.drawn import DrawnSample, fact
from cc_survival.designs.eligibility import Matching
from cc_survival.inputs.columns import locate, read_numbers
from cc_survival.inputs.outcomes import RightCensored
from cc_survival.weights.estimators import Estimator
from cc_survival.weights.matched import ThomasEstimator
from cc_survival.weights.stages import Stage

_BY_ROSTER = "Pass the roster to NestedCaseControl(sampled_col, n_controls=...)."
# What stands among the matching variables when no choice of strata would give a baseline.
NO_SIZES, CALIPER = "<no at_risk_col>", "<caliper>"


@dataclass(frozen=True, kw_only=True)
class MatchedSample(DrawnSample):
    """A row for each member of each set, which is its `cluster`.

    Attributes
    ----------
    draw : ndarray
        The rows that were drawn together: a set or, under counter-matching, one of its levels.
    at_risk : ndarray
        The number that they were drawn from.
    group, n_cases : ndarray
        The group of exact matches, and how many cases it had in the whole study.
    matched_on : tuple of str
    """

    draw: Ints
    at_risk: Floats
    group: Ints
    n_cases: Floats
    matched_on: tuple[str, ...]

    mark: ClassVar[str] = "set"
    entry_name: ClassVar[str] = "members of sets"
    population_name: ClassVar[str] = "the controls"

    @classmethod
    def check_takes_columns(cls, arguments: list[str]) -> None:
        """Refuse them all."""
        if arguments:
            raise ValueError(
                "In matched sets each row stands alone, with its covariates at the set's time, so "
                "id_col, cluster_col and weights_col do not apply. Leave them out."
            )

    @property
    def comparison_group(self) -> Ints:
        """Each member's set."""
        assert self.cluster is not None
        return self.cluster

    @property
    def fold_leader(self) -> Ints:
        """The case of each member's set, or any member if the set has lost its case."""
        sets = self.comparison_group
        leader = np.empty(sets.max() + 1, dtype=np.intp)
        leader[sets] = np.arange(len(self))
        leader[sets[self.case]] = np.flatnonzero(self.case)
        return leader[sets]

    @property
    def has_user_clusters(self) -> bool:
        """False: the clusters are the design's own sets."""
        return False

    def facts(self, independent_draws: bool) -> dict[str, str]:
        """Say how these people were sampled, for a summary's heading."""
        return {"sampling": "matched sets"}

    def describe_losses(self, measured_model: str | None) -> list[str]:
        """Return the sentences of a methods paragraph on failed assays, if there were any."""
        if self.before_loss is None:
            return []
        return ["Members whose assay failed were left out of their sets."]

    def describe_weights(self, weights: Floats) -> pd.DataFrame:
        """Return the spread of the weights. Their totals mean nothing, as sets share people."""
        return super().describe_weights(weights).drop(columns=["total", "effective number"])

    @property
    def set_weight(self) -> Floats:
        """How many of those at risk a member stands for, scaled down if some sets are absent."""
        present = np.bincount(self.group, self.case)[self.group] / self.n_cases
        return (
            self.at_risk / np.bincount(self.draw)[self.draw] * np.where(present > 0, present, 1.0)
        )

    @property
    def weights(self) -> Floats:
        """Weights that describe those at risk: the controls' or, if counter-matched, everyone's."""
        assert self.cluster is not None
        counter_matched = len(np.unique(self.draw)) > len(np.unique(self.cluster))
        own = self.set_weight * (counter_matched or self.case.all() or ~self.case)
        return ratio(own, np.bincount(self.cluster, own)[self.cluster])

    @property
    def size_known(self) -> bool:
        """False: the sets do not describe the cohort's people."""
        return False

    @property
    def has_fixed_weights(self) -> bool:
        """False: they depend on the size of the set."""
        return False

    def require_size(self, purpose: str, alternative: str = "") -> None:
        """Refuse what needs weights for people."""
        raise ValueError(
            f"{purpose} needs weights for people, which matched sets lack. {_BY_ROSTER}"
        )

    def require_baseline(self, purpose: str, strata: list[Any]) -> None:
        """Raise unless the sets were drawn from the whole of each baseline stratum."""
        absent = [name for name in self.matched_on if name not in map(str, strata)]
        if NO_SIZES in absent:
            raise ValueError(
                f"{purpose} needs the number at risk that each set was drawn from. Give the "
                "design at_risk_col."
            )
        if CALIPER in absent:
            raise ValueError(
                f"{purpose} cannot be had from sets matched by a caliper. {_BY_ROSTER}"
            )
        if absent:
            raise ValueError(
                f"{purpose} needs a baseline for each group that the sets were matched within. Fit "
                f"with strata=[{quote(self.matched_on, 20)}]."
            )

    def estimator(self, name: str) -> Estimator:
        """Return Thomas's estimator, which is the only one."""
        has_baseline = not {NO_SIZES, CALIPER} & set(self.matched_on)
        return ThomasEstimator("thomas", self, name, self.set_weight, has_baseline)

    def among_measured(self, measured: Bools, stage: Stage | None = None) -> Self:
        """Return the members who were measured. A set stays valid when it loses some at random."""
        assert self.cluster is not None
        if not (self.case & measured).any() or not (~self.case & measured).any():
            raise ValueError(
                "No case, or no control, was measured (measured_col). Check the column."
            )
        kept = self.take(measured)
        sets = np.unique(self.cluster[measured], return_inverse=True)[1]
        return replace(
            kept, cluster=sets, before_loss=None if measured.all() else self.before_loss or self
        )

    def table(self) -> pd.DataFrame:
        """Return the numbers of sets, cases and controls."""
        everyone: Any = self.before_loss or self
        counts = {
            "sets": np.max(everyone.cluster) + 1,
            "cases": everyone.case.sum(),
            "controls": (~everyone.case).sum(),
        }
        if self.before_loss is not None:
            counts["cases not measured"] = everyone.case.sum() - self.case.sum()
            counts["controls not measured"] = (~everyone.case).sum() - (~self.case).sum()
        return pd.DataFrame(counts, pd.Index(["all"], name="stratum")).astype("Int64")

    def _extra_columns(self) -> dict[str, Any]:
        own = {
            "set": self.cluster,
            "draw": self.draw,
            "at_risk": self.at_risk,
            "group": self.group,
            "n_cases": self.n_cases,
        }
        return own | {
            "matched_on": np.full(len(self), json.dumps(self.matched_on), dtype=object),
            "weight": np.ones(len(self)),
        }

    @classmethod
    def _extra_fields(cls, persons: pd.DataFrame) -> dict[str, Any]:
        sets, draw, group = (
            np.unique(fact(persons, name), return_inverse=True)[1]
            for name in ("set", "draw", "group")
        )
        sizes = {name: read_numbers(fact(persons, name)) for name in ("at_risk", "n_cases")}
        matched_on = tuple(json.loads(fact(persons, "matched_on").iloc[0]))
        return {"cluster": sets, "draw": draw, "group": group, "matched_on": matched_on, **sizes}


def check_sets(
    names: pd.Series, sets: Ints, follow_up: RightCensored, matching: Matching, n_controls: Any
) -> None:
    """Refuse sets that are not a case with controls who were at risk then, and who match it."""
    case, exit = follow_up.event, follow_up.duration

    def refuse(bad: Bools, cause: str, remedy: str) -> None:
        if bad.any():
            where = f"set {quote(names[bad].unique(), 3)} of column {names.name!r}"
            raise ValueError(f"In {where}, {cause}: see {locate(names, bad)}. {remedy}")

    n_cases = np.bincount(sets, case)
    refuse(
        n_cases[sets] == 0,
        "there is no case",
        "The event must mark each set's case. If the case is lost, remove its controls.",
    )
    of_set = np.zeros(len(n_cases), dtype=np.intp)
    of_set[sets[case]] = np.flatnonzero(case)
    own_case = of_set[sets]
    refuse(
        case & (exit != exit[own_case]),
        "there are events at different times",
        "The event must mark only the set's case: a control who later became a case has 0 here.",
    )
    late = (
        np.zeros(len(case), dtype=bool)
        if follow_up.entry is None
        else open_start(follow_up.entry) >= exit[own_case]
    )
    refuse(
        late | (exit < exit[own_case]),
        "a control was not at risk at the case's event",
        "Check that the times are on the scale on which the controls were drawn.",
    )
    unlike = (matching.group != matching.group[own_case]) | ~matching.close(
        np.arange(len(case)), own_case
    )
    refuse(unlike, "a control does not match the case", "Check match_on and caliper.")
    controls = np.bincount(sets) - n_cases
    if n_controls is not None and (
        (each := controls / n_cases).max() > n_controls or np.median(each) < n_controls
    ):
        raise ValueError(
            f"n_controls is {n_controls}, but the sets have {np.median(each):g} controls a case as "
            f"a rule, and up to {each.max():g}. Correct it, or leave it out: sets do not need it."
        )
