"""The design in which everyone was measured."""

import numpy as np
import pandas as pd

from cc_survival._arrays import Bools, Floats
from cc_survival.designs.base import Design
from cc_survival.designs.drawn import DrawnSample
from cc_survival.designs.study import Declaration, Selection


class FullCohort(Design):
    """Everyone was measured, so the fitters give the ordinary whole-cohort estimates.

    Every person has a weight of 1. The design has no parameters.

    References
    ----------
    Cox (1972). Journal of the Royal Statistical Society B 34, 187-220.

    Kaplan and Meier (1958). Journal of the American Statistical Association 53, 457-481.

    Examples
    --------
    >>> from cc_survival import FullCohort
    >>> from cc_survival.datasets import load_wilms
    >>> X, y = FullCohort().to_xy(load_wilms(), "time", "event")
    >>> len(X), y["weight"].unique().tolist()
    (4028, [1.0])
    """

    def _declare(self) -> Declaration:
        return Declaration(self._select, description="The whole cohort was analysed.")

    def _select(self, people: pd.DataFrame, case: Bools, count: Floats) -> Selection:
        return Selection(np.ones(len(people), dtype=bool), DrawnSample.everyone(case, count))
