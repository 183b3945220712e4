"""The people over whom a risk is standardised."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats
from cc_survival._messages import quote
from cc_survival.checks.answers import extrapolation
from cc_survival.checks.values import check_column
from cc_survival.designs.base import declaration_of
from cc_survival.designs.reading import read_study
from cc_survival.fits.findings import Log
from cc_survival.fits.regression import RegressionFit
from cc_survival.inputs.columns import to_floats
from cc_survival.inputs.frames import as_frame

# Stands for the exposure that each person really had.
AS_OBSERVED = object()


@dataclass(frozen=True)
class Population:
    """People with their `weights`: the whole roster, or else the fit's sample in its own order."""

    frame: pd.DataFrame
    weights: Floats
    is_roster: bool

    @classmethod
    def read(
        cls, fit: RegressionFit, df: Any, exposure: Any, values: list[Any], log: Log
    ) -> "Population":
        """Take the roster if it has every covariate that is needed, and otherwise the sample."""
        frame, source, encoding = as_frame(df, "df"), fit.analysis.source, fit.encoding
        used = [own.name for own in encoding.covariates.variables] + encoding.strata
        if exposure not in used:
            raise ValueError(
                f"The exposure {exposure!r} is not among the model's columns, {quote(used, 20)}."
            )
        if len(fit.rows.person) > len(fit.sample):
            raise ValueError("A standardised risk needs fixed covariates: one row for each person.")
        sampled, roster = fit.subject_frame(df), None
        if source.columns is not None:
            study = read_study(declaration_of(source.design), frame, source.columns)
            sampled, roster = study.frame, study.roster
        _check_is_the_fitted(fit, sampled)
        if sampled[exposure].dtype.kind in "fiu":
            if any(isinstance(own, str) for own in values):
                raise ValueError(
                    f"The exposure {exposure!r} holds numbers, so its values must be numbers. For "
                    "a group of quantiles(), give any number that lies in it, such as its median."
                )
            asked = pd.Series(
                [own for own in values if own is not AS_OBSERVED], name="values", dtype=object
            )
            log.add(extrapolation(exposure, to_floats(sampled[exposure]), to_floats(asked)))
        as_observed = any(own is AS_OBSERVED for own in values)
        needed = [name for name in used if name != exposure or as_observed]
        independent = fit.sample.analysis_weight is None and fit.sample.cluster is None
        if roster and independent and all(roster.knows(name) for name in needed):
            for name in needed:  # the fit saw only the sampled people's values
                if frame[name].dtype.kind in "fiu" and not check_column(sampled[name]):
                    log.add(check_column(frame[name]))
            return cls(frame[used], roster.count, True)
        if fit.weights_vary:
            raise ValueError(
                "With time_varying_weights=True, a standardised risk needs the other covariates "
                "for the whole roster. Fit with fixed weights."
            )
        return cls(sampled[used].take(np.argsort(fit.rows.person)), fit.person_weights, False)


def _check_is_the_fitted(fit: RegressionFit, sampled: pd.DataFrame) -> None:
    same = len(sampled) == len(fit.rows.person)
    if same:
        X = fit.encoding(sampled)[0]
        # The covariates were centred with these weights, which no other rows or order would undo.
        same = bool(
            (np.abs(fit.rows.weights @ X) <= 1e-6 * (fit.rows.weights @ np.abs(X)) + 1e-9).all()
        )
    if not same:
        raise ValueError(
            "df is not the frame that was fitted: its sampled rows differ. Pass that frame "
            "unchanged. For a subgroup, fit the subgroup."
        )
