"""Turn subjects into what a regression model takes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats, Ints
from cc_survival._types import ColumnName, Label
from cc_survival.formulas.covariates import Covariates
from cc_survival.inputs.columns import match_labels


@dataclass(frozen=True)
class Encoding:
    """How a frame becomes centred covariates and the code of a baseline stratum.

    Attributes
    ----------
    covariates : Covariates
        The recipe for the model matrix.
    center : ndarray
        What is subtracted from each of its columns.
    strata : list
        The columns that define the baseline strata.
    stratum_labels : list
        The label of each baseline stratum, in the order of their codes.
    input_columns : list
        The columns that an array of subjects, which has no names, is taken to hold.
    """

    covariates: Covariates
    center: Floats
    strata: list[ColumnName]
    stratum_labels: list[Label]
    input_columns: list[ColumnName]

    def __call__(self, frame: pd.DataFrame) -> tuple[Floats, Ints]:
        """Return each row's centred covariates and baseline stratum."""
        stratum = self.stratum_of(frame)
        return self.covariates.transform(frame) - self.center, stratum

    def stratum_of(self, frame: pd.DataFrame) -> Ints:
        """Return each row's baseline stratum."""
        if not self.strata:
            return np.zeros(len(frame), dtype=np.intp)
        return match_labels(frame, self.strata, self.stratum_labels, "strata")
