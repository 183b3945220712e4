"""The design that draws controls for each case from those still at risk."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Bools, Floats, Ints
from cc_survival._messages import check_whole_number
from cc_survival.designs.base import Design
from cc_survival.designs.eligibility import Matching
from cc_survival.designs.matched_sets import CALIPER, NO_SIZES, MatchedSample, check_sets
from cc_survival.designs.records import SetsRead
from cc_survival.designs.samuelsen import NestedSample, nested_sample
from cc_survival.designs.study import Declaration, Selection
from cc_survival.inputs.columns import locate, read_any, read_indicator, read_labels, read_numbers
from cc_survival.inputs.frames import as_list, column, in_words
from cc_survival.inputs.outcomes import RightCensored, RightCensoredColumns

ReadFollowUp = Callable[[], RightCensored]


class NestedCaseControl(Design):
    """Every case, with controls drawn from those at risk at its event.

    With `sampled_col` and `n_controls`, pass the roster. The weights are then Samuelsen's (1997),
    each control serves in every risk set, and every right-censored fitter works. With `set_col`,
    pass a row for each member of each set, with the event marking the set's case. The Cox fitter
    then uses Thomas's partial likelihood, and by default its model-based variance, as
    ``clogit`` does.

    Parameters
    ----------
    sampled_col : str, optional
        Marks everyone who was ever drawn as a control.
    set_col : str, optional
        The matched set. A person may be in several, and a control may later be a case.
    n_controls : int or str, optional
        How many were drawn for each case or, with a roster, a column of that.
    match_on : str or list of str, optional
        Columns on which controls equal their case.
    caliper : mapping, optional
        From other columns to the largest difference allowed, as ``{"age": 2}``.
    counter_match_on : str, optional
        The column from each level of which the sets were drawn. It needs `at_risk_col`.
    at_risk_col : str, optional
        The number at risk, the case included, that a row was drawn from. Curves from sets need it.
    case_col : str or list of str, optional
        Marks the cases for whom controls were drawn, when that is not the event analysed.
    duration_col, entry_col : str, optional
        The follow-up on which controls were drawn, when that is not the one analysed. Without
        `entry_col`, everyone was at risk of being drawn from time 0.
    measured_col : str, optional
        Marks the sampled people whose assay succeeded.
    """

    def __init__(
        self,
        sampled_col: Any = None,
        *,
        set_col: Any = None,
        n_controls: Any = None,
        match_on: Any = None,
        caliper: Any = None,
        counter_match_on: Any = None,
        at_risk_col: Any = None,
        case_col: Any = None,
        duration_col: Any = None,
        entry_col: Any = None,
        measured_col: Any = None,
    ) -> None:
        self.sampled_col = sampled_col
        self.set_col = set_col
        self.n_controls = n_controls
        self.match_on = match_on
        self.caliper = caliper
        self.counter_match_on = counter_match_on
        self.at_risk_col = at_risk_col
        self.case_col = case_col
        self.duration_col = duration_col
        self.entry_col = entry_col
        self.measured_col = measured_col

    def _declare(self) -> Declaration:
        if (self.sampled_col is None) == (self.set_col is None):
            raise ValueError(
                "Give NestedCaseControl either sampled_col and n_controls, for a roster, or "
                "set_col, for a row for each member of each set."
            )
        by_sets = self.set_col is not None
        of_other = (
            ("case_col", "duration_col", "entry_col")
            if by_sets
            else ("counter_match_on", "at_risk_col")
        )
        if given := [name for name in of_other if getattr(self, name) is not None]:
            form = "sampled_col" if by_sets else "set_col"
            raise ValueError(f"{given[0]} works only with {form}. Leave it out, or use that form.")
        if self.entry_col is not None and self.duration_col is None:
            raise ValueError(
                "The design's entry_col needs its duration_col too. Give both or none."
            )
        by_column = isinstance(self.n_controls, str) and not by_sets
        if not by_column and (self.n_controls is not None or not by_sets):
            check_whole_number("n_controls", self.n_controls, 1)
        named = [
            self.sampled_col,
            self.set_col,
            self.at_risk_col,
            *as_list(self.case_col),
            self.measured_col,
        ]
        named += [self.duration_col, self.entry_col, *[self.n_controls] * by_column]
        exact, widths = Matching.names(self.match_on, self.caliper)
        return Declaration(
            self._select_sets if by_sets else self._select_people,
            [name for name in named if name is not None],
            sample_type=MatchedSample if by_sets else NestedSample,
            takes_all_cases=self.case_col is None,
            case_cols=as_list(self.case_col),
            measured_col=self.measured_col,
            reads_follow_up=True,
            adjust_for=[] if by_sets else [*exact, *widths],
            label_cols=[*exact, *as_list(self.set_col), *as_list(self.counter_match_on)],
            prefers_model_variance=by_sets,
            description=self._describe(
                [*exact, *(f"{name} (within {own:g})" for name, own in widths.items())]
            ),
        )

    def _describe(self, matched: list[Any]) -> str:
        each = f"{self.n_controls} " * isinstance(self.n_controls, int)
        text = (
            "In this nested case-control study, each case had "
            f"{each}control{'s' * (self.n_controls != 1)} drawn from those at risk"
        )
        text += f", matched on {in_words(matched)}" * bool(matched)
        text += f", counter-matched on {self.counter_match_on}" * (
            self.counter_match_on is not None
        )
        weighted = " Each was weighted by its inverse chance of ever being drawn (Samuelsen 1997)."
        return f"{text}." + weighted * (self.set_col is None)

    def _select_people(
        self, people: pd.DataFrame, case: Bools, count: Floats, read_follow_up: ReadFollowUp
    ) -> Selection:
        _refuse_counts(count)
        flag = column(people, self.sampled_col, "sampled_col")
        drawn = read_indicator(flag)
        case = case if self.case_col is None else read_any(people, self.case_col, "case_col")
        if (drawn | case).all() or not case.any():
            raise ValueError(
                "Samuelsen's weights need the whole roster, with its cases, to count who was at "
                f"risk. By column {flag.name!r} these rows are not one. Pass it. For a Cox model "
                "of matched sets, give set_col."
            )
        if self.duration_col is None:
            follow_up = read_follow_up()
        else:
            follow_up = RightCensoredColumns(self.duration_col, None, self.entry_col).read(
                people, event=case
            )
        wanted = np.full(case.sum(), self.n_controls)
        if isinstance(self.n_controls, str):
            wanted = read_numbers(column(people, self.n_controls, "n_controls")[case])
        matching = Matching.read(people, self.match_on, self.caliper)
        return nested_sample(flag, drawn, case, follow_up, matching, wanted * 1.0)

    def _select_sets(
        self, rows: pd.DataFrame, case: Bools, count: Floats, read_follow_up: ReadFollowUp
    ) -> Selection:
        _refuse_counts(count)
        sets, labels = read_labels(rows, [self.set_col], "set_col")
        matching = Matching.read(rows, self.match_on, self.caliper)
        follow_up = read_follow_up()
        check_sets(rows[self.set_col], sets, follow_up, matching, self.n_controls)
        levels = read_labels(rows, as_list(self.counter_match_on), "counter_match_on")[0]
        draw = np.unique(sets * (levels.max() + 1) + levels, return_inverse=True)[1]
        at_risk = self._at_risk(rows, draw)
        matched_on = [
            *map(str, matching.exact),
            *[CALIPER] * bool(matching.widths),
            *[NO_SIZES] * (self.at_risk_col is None),
        ]
        sample = MatchedSample(
            case,
            0 * sets,
            ["all"],
            np.ones(len(rows)),
            count,
            known_probabilities=True,
            cluster=sets,
            draw=draw,
            at_risk=at_risk,
            group=matching.group,
            n_cases=np.bincount(matching.group, case)[matching.group],
            matched_on=tuple(matched_on),
        )
        record = SetsRead(
            self.set_col, self.at_risk_col, labels, sets, draw, case, follow_up.duration, at_risk
        )
        return Selection(np.ones(len(rows), dtype=bool), sample, (record,))

    def _at_risk(self, rows: pd.DataFrame, draw: Ints) -> Floats:
        sizes = np.bincount(draw)[draw] * 1.0
        if self.at_risk_col is None:
            if self.counter_match_on is not None:
                raise ValueError(
                    "counter_match_on needs at_risk_col: the number at risk in each row's level."
                )
            return sizes
        series = column(rows, self.at_risk_col, "at_risk_col")
        at_risk = read_numbers(series).copy()
        for bad, cause in (
            (
                np.abs(np.bincount(draw, at_risk)[draw] - sizes * at_risk) > 1e-6 * at_risk,
                "differs within a set",
            ),
            (at_risk < sizes, "is less than the number drawn"),
        ):
            if bad.any():
                raise ValueError(
                    f"Column {series.name!r} (at_risk_col) {cause} in {locate(series, bad)}. It is "
                    "the number at risk, with the case. If sets were counter-matched, give "
                    "counter_match_on."
                )
        return at_risk


def _refuse_counts(count: Floats) -> None:
    if (count != 1).any():
        raise ValueError("A nested design draws single people, so weights_col cannot count them.")
