"""The design in which everyone was measured."""

import numpy as np
import pandas as pd

from cc_survival._arrays import Bools, Floats
from cc_survival.designs.base import Design
from cc_survival.designs.drawn import DrawnSample
from cc_survival.designs.study import Declaration, Selection


class FullCohort(Design):
    """Everyone was measured, so the fitters give the ordinary whole-cohort estimates."""

    def _declare(self) -> Declaration:
        return Declaration(self._select, description="The whole cohort was analysed.")

    def _select(self, people: pd.DataFrame, case: Bools, count: Floats) -> Selection:
        return Selection(np.ones(len(people), dtype=bool), DrawnSample.everyone(case, count))
