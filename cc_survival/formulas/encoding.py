"""Turn subjects into what a regression model takes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats, Ints
from cc_survival.formulas.covariates import Covariates
from cc_survival.inputs.columns import match_labels


@dataclass(frozen=True)
class Encoding:
    """How a frame becomes centred covariates and a baseline stratum.

    An array of subjects is taken to hold the `input_columns`.
    """

    covariates: Covariates
    center: Floats
    strata: list[Any]
    stratum_labels: list[Any]
    input_columns: list[Any]

    def __call__(self, frame: pd.DataFrame) -> tuple[Floats, Ints]:
        """Encode a frame."""
        stratum = self.stratum_of(frame)
        return self.covariates.transform(frame) - self.center, stratum

    def stratum_of(self, frame: pd.DataFrame) -> Ints:
        """Return each row's baseline stratum."""
        if not self.strata:
            return np.zeros(len(frame), dtype=np.intp)
        return match_labels(frame, self.strata, self.stratum_labels, "strata")
