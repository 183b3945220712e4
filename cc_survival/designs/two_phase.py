"""The design of any stratified sample."""

from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Bools, Floats
from cc_survival._messages import warn
from cc_survival.designs.drawn import DrawnSample
from cc_survival.designs.sizes import surplus_of_cases
from cc_survival.designs.stratified import StratifiedDesign
from cc_survival.designs.study import Declaration
from cc_survival.inputs.columns import read_indicator
from cc_survival.inputs.frames import column


class TwoPhase(StratifiedDesign):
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

    def _declare(self) -> Declaration:
        return self._declaration(self._select, self.sampled_col)

    def _select(
        self, people: pd.DataFrame, case: Bools, count: Floats
    ) -> tuple[Bools, DrawnSample]:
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
        sample = DrawnSample(
            case[sampled],
            strata.codes[sampled],
            strata.labels,
            draw.chance[sampled],
            count[sampled],
            known_probabilities=draw.sizes is None,
            roster_sizes=None if sampled.all() else strata.total(1.0),
            share_absent=draw.share_absent,
        )
        return sampled, sample
