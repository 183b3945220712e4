"""The sampling designs."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from cc_survival._arrays import Bools, Floats, Ints, ratio
from cc_survival._messages import check_flag, warn
from cc_survival.designs.sample import Sample
from cc_survival.designs.sizes import (
    Strata,
    fits_roster,
    read_cohort_sizes,
    read_probabilities,
    surplus_of_cases,
)
from cc_survival.designs.study import StudyColumns, outcome_columns, read_study
from cc_survival.designs.target import make_target
from cc_survival.inputs.columns import locate, read_indicator, read_labels
from cc_survival.inputs.frames import as_frame, as_list, column


class Design(BaseEstimator, ABC):
    """How the people with complete covariates were chosen from the cohort."""

    def to_xy(
        self,
        df: Any,
        duration_col: Any = None,
        event_col: Any = None,
        entry_col: Any = None,
        *,
        lower_bound_col: Any = None,
        upper_bound_col: Any = None,
        id_col: Any = None,
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Split a study into scikit-learn's `X` and `y`.

        Parameters
        ----------
        df : DataFrame
            The roster or the sampled rows.
        duration_col, event_col, entry_col : str, optional
            A right-censored outcome.
        lower_bound_col, upper_bound_col : str, optional
            An interval-censored outcome.
        id_col : str, optional
            The person, where people have several start-stop rows.

        Returns
        -------
        X : DataFrame
            The sampled rows, without the outcome's and the design's columns.
        y : DataFrame
            The outcome (``duration``, ``event`` and ``entry``, or ``lower_bound`` and
            ``upper_bound``) and each row's sampling facts, among them its ``weight``. Any subset
            of the rows is a valid study, so cross-validation needs no cohort size.
        """
        outcome = outcome_columns(
            duration_col, event_col, entry_col, lower_bound_col, upper_bound_col
        )
        study = read_study(self, as_frame(df, "df"), StudyColumns(outcome, id=id_col))
        return study.frame.drop(columns=study.reserved), make_target(study)

    def _columns(self) -> list[Any]:
        """Return the columns that say who was sampled."""
        return []

    def _auxiliary_columns(self) -> list[Any]:
        return as_list(getattr(self, "calibrate_to", None))

    def _takes_all_cases(self) -> bool:
        """Tell whether the outcome of every person decides who is sampled."""
        return False

    def _stratum_codes(self, people: pd.DataFrame) -> Ints:
        return read_labels(people, as_list(getattr(self, "stratum_col", None)), "stratum_col")[0]

    @abstractmethod
    def _select(self, people: pd.DataFrame, case: Bools, count: Floats) -> tuple[Bools, Sample]:
        """Return who is sampled, and their sampling facts, from a row for each person."""


class FullCohort(Design):
    """Everyone was measured, so the fitters give the ordinary whole-cohort estimates."""

    def _select(self, people: pd.DataFrame, case: Bools, count: Floats) -> tuple[Bools, Sample]:
        n = len(people)
        stratum = np.zeros(n, dtype=np.intp)
        sample = Sample(case, stratum, ["all"], np.ones(n), count, known_probabilities=True)
        return np.ones(n, dtype=bool), sample


@dataclass(frozen=True)
class _Draw:
    """Each person's chance of being drawn, and the strata's sizes unless the chances are known."""

    chance: Floats
    sizes: Floats | None


class _SampledDesign(Design):
    stratum_col: Any
    cohort_size: Any
    sampling_fraction: Any
    bernoulli: bool
    calibrate_to: Any

    def _other_columns(self) -> list[Any]:
        fraction = [self.sampling_fraction] if isinstance(self.sampling_fraction, str) else []
        return as_list(self.stratum_col) + fraction

    @property
    def _size_is_stated(self) -> bool:
        return self.cohort_size is not None or self.sampling_fraction is not None

    def _strata(self, people: pd.DataFrame, count: Floats) -> Strata:
        names = as_list(self.stratum_col)
        codes, labels = read_labels(people, names, "stratum_col")
        return Strata(codes, labels if names else ["all"], count)

    def _draw(
        self, people: pd.DataFrame, strata: Strata, flag: pd.Series, drawn: Bools, certain: Bools
    ) -> _Draw:
        """Settle the sampling fractions, checking the frame against what the design states.

        People are sampled if they were `drawn`, or are `certain` to be as cases.
        """
        check_flag("bernoulli", self.bernoulli)
        sampled = drawn | certain
        if self.cohort_size is not None and self.sampling_fraction is not None:
            raise ValueError("Give the design cohort_size or sampling_fraction, not both.")
        sizes, n_drawn, is_roster = strata.total(1.0), strata.total(drawn), not sampled.all()
        agrees, stated = True, "cohort_size"
        known = None
        if self.cohort_size is not None:
            in_frame, sizes = sizes, read_cohort_sizes(self.cohort_size, strata)
            agrees = np.array_equal(in_frame, sizes)
        elif self.sampling_fraction is not None:
            chance = read_probabilities(self.sampling_fraction, people, strata, sampled)
            stated = "sampling_fraction"
            agrees = fits_roster(drawn, np.where(certain, np.nan, chance), strata)
            typical = ratio(strata.total(np.where(sampled, chance, 0.0)), strata.total(sampled))
            varies = not np.allclose(chance[sampled], typical[strata.codes][sampled])
            if self.bernoulli or varies:
                known = chance
            elif not is_roster:
                sizes = n_drawn / typical
        if is_roster and not agrees:
            raise ValueError(
                f"{locate(flag, ~sampled)} {self._unsampled_rows} by column {flag.name!r}, so the "
                f"data are not just the sampled rows; but as a roster they disagree with {stated}. "
                f"Correct or remove those rows or, for a whole roster, leave out {stated}."
            )
        if known is not None:
            return _Draw(known, None)
        empty = (n_drawn == 0) & (sizes != strata.total(sampled))
        if empty.any():
            raise ValueError(
                f"Nobody is marked by column {flag.name!r} in {strata.name(empty)}, so no "
                "sampled controls stand for it. Check the column, or merge strata."
            )
        too_small = sizes < strata.total(sampled) * (1 - 1e-9)
        if too_small.any():
            raise ValueError(
                f"By {stated}, {strata.name(too_small)} has {sizes[too_small][0]:g} people, which "
                f"is smaller than its sample of {strata.total(sampled)[too_small][0]:g}. {stated} "
                "must describe the whole cohort, cases included."
            )
        return _Draw((n_drawn / sizes)[strata.codes], sizes)

    _unsampled_rows = "are not sampled"


class CaseCohort(_SampledDesign):
    """A random subcohort, plus every case.

    Pass a fitter either the whole roster, or the sampled rows with `cohort_size` or
    `sampling_fraction`. With the sampled rows alone, only the methods that need no cohort size
    work, and they give no curves.

    Parameters
    ----------
    subcohort_col : str
        Marks the members of the subcohort, cases among them.
    stratum_col : str or list of str, optional
        The strata within which the subcohort was drawn.
    cohort_size : number or mapping, optional
        The size of the cohort, by stratum label if there are strata.
    sampling_fraction : number, mapping or str, optional
        The subcohort's share of the cohort, or a column of each person's probability.
        Probabilities that vary within a stratum imply independent draws.
    bernoulli : bool, default False
        Whether people were drawn independently, not as a fixed number. With
        `sampling_fraction`, the weights are then its known inverse.
    calibrate_to : list of str, optional
        Columns known for the whole roster. The weights are raked so that the sample gives the
        roster's total of each, and the size of each sampling cell.
    """

    _unsampled_rows = "are censored and outside the subcohort"

    def __init__(
        self,
        subcohort_col: Any,
        *,
        stratum_col: Any = None,
        cohort_size: Any = None,
        sampling_fraction: Any = None,
        bernoulli: bool = False,
        calibrate_to: Any = None,
    ) -> None:
        self.subcohort_col = subcohort_col
        self.stratum_col = stratum_col
        self.cohort_size = cohort_size
        self.sampling_fraction = sampling_fraction
        self.bernoulli = bernoulli
        self.calibrate_to = calibrate_to

    def _columns(self) -> list[Any]:
        return [self.subcohort_col, *self._other_columns()]

    def _takes_all_cases(self) -> bool:
        return True

    def _select(self, people: pd.DataFrame, case: Bools, count: Floats) -> tuple[Bools, Sample]:
        flag = column(people, self.subcohort_col, "subcohort_col")
        member = read_indicator(flag)
        sampled, strata = member | case, self._strata(people, count)
        draw = self._draw(people, strata, flag, member, case)
        size_known = self._size_is_stated or not sampled.all() or bool(member.all())
        if not size_known:
            inside = np.maximum(strata.total(member & case), 1)
            sizes = np.maximum(strata.total(member) * strata.total(case) / inside, strata.total(1))
            draw = _Draw((strata.total(member) / sizes)[strata.codes], sizes)
        elif not self._size_is_stated:
            _check_roster(flag, member, case, strata)
        control_chance = draw.chance
        if draw.sizes is not None:
            controls, drawn = draw.sizes - strata.total(case), strata.total(member & ~case)
            unrepresented = (drawn == 0) & (controls > 0.5) & size_known
            if unrepresented.any():
                raise ValueError(
                    f"Column {flag.name!r} marks no sampled controls in "
                    f"{strata.name(unrepresented)}, so nobody stands for its controls. Check "
                    "the event column, or merge the stratum with a similar one."
                )
            control_chance = np.minimum(ratio(drawn, controls), 1.0)[strata.codes]
        sample = Sample(
            case[sampled],
            strata.codes[sampled],
            strata.labels,
            np.where(case, 1.0, control_chance)[sampled],
            count[sampled],
            member[sampled],
            draw.chance[sampled],
            known_probabilities=draw.sizes is None,
            roster_sizes=None if sampled.all() else strata.total(1.0),
            size_known=size_known,
        )
        if self.sampling_fraction is not None and draw.sizes is not None and sampled.all():
            sample.warn_if_cases_are_miscoded("The cohort's size, taken from sampling_fraction,")
        return sampled, sample


def _check_roster(flag: pd.Series, member: Bools, case: Bools, strata: Strata) -> None:
    """Catch sampled rows that pass for a roster because of a few stray censored rows.

    In a true roster, cases and controls are in the subcohort at about the same rate.
    """
    if member.all():
        warn(
            f"Column {flag.name!r} marks every row as in the subcohort, so the data are "
            "taken to be a whole cohort. If it marks who was sampled, "
            "give cohort_size= or sampling_fraction=."
        )
    nearly_all = strata.count @ (member & ~case) > 0.8 * (strata.count @ ~case)
    if nearly_all and surplus_of_cases(member, case, strata) < -5:
        raise ValueError(
            f"Only {locate(flag, ~member & ~case)} are censored and outside the subcohort by "
            f"column {flag.name!r}, though far more cases are outside it. So these look like "
            "sampled rows, not a roster. Correct or remove those rows and give cohort_size=. If "
            "this is the whole cohort, confirm it by giving its own size as cohort_size=."
        )


class TwoPhase(_SampledDesign):
    """Any stratified sample of the cohort.

    Name the event column among the strata for outcome-dependent sampling, in which cases too
    may be subsampled.

    Parameters
    ----------
    sampled_col : str
        Marks the people who were measured.
    stratum_col : str or list of str, optional
        The strata within which they were drawn.
    cohort_size : number or mapping, optional
        The size of the cohort, by stratum label. Several stratum columns make tuples.
    sampling_fraction : number, mapping or str, optional
        The sampled share of each stratum, or a column of each person's probability.
    bernoulli : bool, default False
        As for `CaseCohort`.
    calibrate_to : list of str, optional
        As for `CaseCohort`.
    """

    def __init__(
        self,
        sampled_col: Any,
        *,
        stratum_col: Any = None,
        cohort_size: Any = None,
        sampling_fraction: Any = None,
        bernoulli: bool = False,
        calibrate_to: Any = None,
    ) -> None:
        self.sampled_col = sampled_col
        self.stratum_col = stratum_col
        self.cohort_size = cohort_size
        self.sampling_fraction = sampling_fraction
        self.bernoulli = bernoulli
        self.calibrate_to = calibrate_to

    def _columns(self) -> list[Any]:
        return [self.sampled_col, *self._other_columns()]

    def _select(self, people: pd.DataFrame, case: Bools, count: Floats) -> tuple[Bools, Sample]:
        flag = column(people, self.sampled_col, "sampled_col")
        sampled, strata = read_indicator(flag), self._strata(people, count)
        if sampled.all() and not self._size_is_stated:
            raise ValueError(
                f"Column {flag.name!r} marks every row as sampled, so the sampling fractions are "
                "unknown. Give the design cohort_size= or sampling_fraction=, or pass the whole "
                "roster. If everyone was measured, use FullCohort()."
            )
        draw = self._draw(people, strata, flag, sampled, np.zeros_like(sampled))
        if draw.sizes is not None and abs(surplus_of_cases(sampled, case, strata)) > 5:
            warn(
                f"Column {flag.name!r} samples cases and controls at very different rates, which "
                "biases the fit unless the design allows for it. Add the event column (for "
                "interval data, a column that marks the cases) to stratum_col."
            )
        sample = Sample(
            case[sampled],
            strata.codes[sampled],
            strata.labels,
            draw.chance[sampled],
            count[sampled],
            known_probabilities=draw.sizes is None,
            roster_sizes=None if sampled.all() else strata.total(1.0),
        )
        return sampled, sample
