"""Samuelsen's (1997) chances of ever being drawn as a control, and the sample that they weight."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from cc_survival._arrays import Bools, Floats, Ints, ratio
from cc_survival._messages import quote
from cc_survival.designs.drawn import DrawnSample, fact
from cc_survival.designs.eligibility import Eligibility, Matching
from cc_survival.designs.records import ControlsDrawn
from cc_survival.designs.study import Selection
from cc_survival.inputs.columns import locate, read_indicator, read_numbers
from cc_survival.inputs.outcomes import RightCensored
from cc_survival.models.risk_sets.sets import RiskSets
from cc_survival.weights.stages import Stage

# The fixed number of draws is allowed for in this many batches of similar cases, at most.
_MOST_BATCHES, _DRAWS_PER_BATCH = 24, 15
_CERTAIN = 40.0
_PEOPLE_CHECKED, _PEOPLE_KEPT = 40_000, 2_000


@dataclass(frozen=True, kw_only=True)
class NestedSample(DrawnSample):
    """The cases, and everyone who was ever drawn as a control.

    Attributes
    ----------
    sampled_as_case : ndarray
        The cases for whom controls were drawn.
    control_weight : ndarray
        For those, the mean weight that the cohort at risk at their event would have as controls.
    passed_over : tuple of ndarray, optional
        A random few of the roster's unsampled people, and their chances.
    """

    sampled_as_case: Bools
    control_weight: Floats
    passed_over: tuple[Ints, Floats] | None = None

    mark: ClassVar[str] = "control_weight"
    drawn_people: ClassVar[str] = "controls"

    @property
    def design_case(self) -> Bools:
        """Whom the design knows as cases, whichever event is analysed."""
        return self.sampled_as_case

    @property
    def covers_roster(self) -> bool:
        """False: whoever left before the first case, or matched none, had no chance."""
        return False

    def chances_of_unsampled(self) -> tuple[Ints, Floats] | None:
        """Return those `passed_over`, unless failed assays have added to them."""
        return self.passed_over if len(self.stages) == 1 else None

    def weight_as_control(self) -> Floats:
        """Return each case's inverse chance of being sampled, had it had no event."""
        return np.where(self.sampled_as_case, self.control_weight, 1.0) / self.fraction

    def _tally(self, cohort: Floats) -> tuple[dict[str, Floats], Floats]:
        counts = {
            "cases": self.total(self.sampled_as_case),
            "controls": self.total(~self.sampled_as_case),
        }
        return counts, ratio(counts["controls"], cohort - counts["cases"])

    def _extra_columns(self) -> dict[str, Any]:
        return {"control_weight": self.control_weight, "sampled_as_case": self.sampled_as_case}

    @classmethod
    def _extra_fields(cls, persons: pd.DataFrame) -> dict[str, Any]:
        return {
            "control_weight": read_numbers(fact(persons, "control_weight")),
            "sampled_as_case": read_indicator(fact(persons, "sampled_as_case")),
        }


def _rates(eligible: Eligibility, wanted: Any) -> Floats:
    """Return minus the log of a candidate's chance of being passed over for each case."""
    with np.errstate(divide="ignore"):
        return np.minimum(-np.log1p(-np.minimum(ratio(wanted, eligible.counts), 1.0)), _CERTAIN)


def _batches(eligible: Eligibility, times: Floats, n_draws: float) -> Ints:
    """Group cases that have much the same candidates."""
    matching, cases = eligible.matching, eligible.cases
    n_batches = int(np.clip(n_draws // _DRAWS_PER_BATCH, 1, min(_MOST_BATCHES, len(cases))))
    keys = [times]
    if matching.values:
        n_parts = max(round(np.sqrt(n_batches / (matching.group.max() + 1))), 1)
        keys.append(np.argsort(np.argsort(matching.values[0][cases])) * n_parts // len(cases))
    return np.argsort(np.lexsort([*keys, matching.group[cases]])) * n_batches // len(cases)


def nested_sample(
    flag: pd.Series,
    drawn: Bools,
    case: Bools,
    follow_up: RightCensored,
    matching: Matching,
    wanted: Floats,
) -> Selection:
    """Return who is sampled, and their sample. Each case `wanted` so many controls."""
    sampled, cases = drawn | case, np.flatnonzero(case)
    eligible, people = Eligibility(follow_up, cases, matching), np.flatnonzero(sampled)
    draws, sampled_as_case = np.minimum(wanted, eligible.counts), case[sampled]
    batch = _batches(eligible, follow_up.duration[cases], draws.sum())
    rates = eligible.sums(_rates(eligible, wanted), batch, people)
    chance = np.where(sampled_as_case, 1.0, -np.expm1(-rates.sum(axis=1)))
    if (never := chance < 1e-12).any():
        matched = f", and matched on {quote([*matching.exact, *matching.widths])}" * bool(
            matching.exact or matching.widths
        )
        raise ValueError(
            f"Column {flag.name!r} marks {locate(flag[sampled], never)} as controls, but they were "
            f"never at risk when a case occurred{matched}. Check the entry times and the matching, "
            "and that case_col has every case for whom controls were drawn."
        )
    record, passed_over = _record_draw(flag, eligible, follow_up, case, drawn, wanted)
    terms = ratio(
        rates * (chance < 1)[:, None], np.outer(chance, np.sqrt(np.bincount(batch, draws)))
    )
    own, ones = follow_up.take(people), np.ones(len(people))
    sets, weights = (
        RiskSets(own.duration, sampled_as_case, own.entry, matching.group[people]),
        ~sampled_as_case / chance,
    )
    mean_weight = ones.copy()
    mean_weight[sets.event_rows] = ratio(sets.at_risk(weights**2), sets.at_risk(weights).round(9))[
        sets.event_time
    ]
    sample = NestedSample(
        sampled_as_case,
        np.zeros(len(people), dtype=np.intp),
        ["all"],
        chance,
        ones,
        known_probabilities=True,
        roster_sizes=np.array([float(len(case))]),
        stages=(Stage("nested", chance, terms),),
        sampled_as_case=sampled_as_case,
        control_weight=np.maximum(mean_weight, 1.0),
        passed_over=passed_over,
    )
    return Selection(sampled, sample, (record,))


def _record_draw(
    flag: pd.Series,
    eligible: Eligibility,
    follow_up: RightCensored,
    case: Bools,
    drawn: Bools,
    wanted: Floats,
) -> tuple[ControlsDrawn, tuple[Ints, Floats] | None]:
    """Set the controls beside what the design implies, and refuse more than it allows.

    It also returns some of the unsampled with their chances, for the comparison with the roster.
    """
    non_cases = np.flatnonzero(~case)
    people = np.sort(np.random.default_rng(0).permutation(non_cases)[:_PEOPLE_CHECKED])
    matching = eligible.matching

    def chances_under(rule: Eligibility) -> Floats:
        one_batch = np.zeros(len(wanted), dtype=np.intp)
        return -np.expm1(-rule.sums(_rates(rule, wanted), one_batch, people)[:, 0])

    def chance_without_matching() -> Floats:
        no_matching = Matching([], np.zeros_like(matching.group), [], {})
        return chances_under(Eligibility(follow_up, eligible.cases, no_matching))

    chance = chances_under(eligible)
    record = ControlsDrawn(
        flag.name,
        n_controls=int(drawn[non_cases].sum()),
        expected=chance.mean() * len(non_cases),
        most=np.minimum(wanted, eligible.counts).sum(),
        drawn=drawn[people],
        chance=chance,
        matched_on=[*matching.exact, *matching.widths],
        chance_without_matching=chance_without_matching,
    )
    if record.n_controls > record.most:
        raise ValueError(str(record))
    unsampled = np.random.default_rng(0).permutation(np.flatnonzero(~record.drawn))[:_PEOPLE_KEPT]
    if not chance[unsampled].any():
        return record, None
    return record, (people[unsampled], chance[unsampled])
