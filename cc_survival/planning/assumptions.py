"""The parts of a coefficient's variance, from an assumed distribution of the covariates.

This module reads and checks the assumptions. The formulas are in `approximations`.
"""

from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats, weighted_gram
from cc_survival._messages import check_whole_number, quote
from cc_survival._types import ColumnName, ColumnNames
from cc_survival.checks.runner import warn_of
from cc_survival.checks.values import check_numbers
from cc_survival.inputs.columns import read_labels, read_numbers
from cc_survival.inputs.frames import as_list, column
from cc_survival.inputs.identifiability import center_and_scale, refuse_collinear, refuse_constant
from cc_survival.planning.allocation import whole_people
from cc_survival.planning.approximations import AssumedFollowUp, check_between, variance_parts
from cc_survival.planning.pilot import Components


def components_from_covariates(
    frame: pd.DataFrame,
    hazard_ratios: dict[ColumnName, float],
    *,
    event_probability: float,
    censoring: float,
    coefficient: ColumnName | None,
    stratum_col: ColumnNames | None,
    weights_col: ColumnName | None,
    cohort_size: int | None,
) -> Components:
    """Apply Borgan et al.'s formulas. The arguments are those of `StudyPlan.from_covariates`."""
    names = list(hazard_ratios)
    if not names or (coefficient is not None and coefficient not in names):
        raise ValueError(f"coefficient must be a key of hazard_ratios: {quote(names)}.")
    target = 0 if coefficient is None else names.index(coefficient)
    for hazard_ratio in hazard_ratios.values():
        check_between("A hazard ratio", hazard_ratio, 0, np.inf)
    coef = np.log(list(hazard_ratios.values()))
    n_people = len(frame) if cohort_size is None else cohort_size
    check_whole_number("cohort_size", n_people, 2)

    mass = _read_mass(frame, weights_col)
    Z = _read_centered_covariates(frame, names, mass, n_people)
    stratum_columns = as_list(stratum_col)
    sampling_stratum, labels = read_labels(frame, stratum_columns, "stratum_col")

    relative_risk = np.exp(Z @ coef)
    follow_up = AssumedFollowUp.solve(relative_risk, mass, event_probability, censoring)
    cohort_variance, within_strata, unstratified = variance_parts(
        Z, mass, sampling_stratum, coef, follow_up, target
    )

    stratum_share = np.bincount(sampling_stratum, mass)
    index = pd.Index(labels if stratum_columns else ["all"], name="stratum", tupleize_cols=False)
    # The cases of a rare event fall among the strata in proportion to their total risk.
    stratum_risk = np.bincount(sampling_stratum, mass * relative_risk)
    return Components(
        sizes=pd.Series(whole_people(stratum_share * n_people), index=index),
        cases=n_people * event_probability * stratum_risk / (mass @ relative_risk),
        coef=float(coef[target]),
        whole=cohort_variance / n_people,
        within=stratum_share * within_strata / n_people,
        pooled=unstratified / n_people,
    )


def _read_mass(frame: pd.DataFrame, weights_col: ColumnName | None) -> Floats:
    """Return the share of the cohort that each row stands for."""
    weights = np.ones(len(frame))
    if weights_col is not None:
        weights = read_numbers(column(frame, weights_col, "weights_col"))
    if (weights <= 0).any():
        raise ValueError(f"Column {weights_col!r} must be positive. Remove the other rows.")
    return weights / weights.sum()


def _read_centered_covariates(
    frame: pd.DataFrame, names: list[Any], mass: Floats, n_people: int
) -> Floats:
    """Return rows by covariates, less their means. Refuse any whose effect cannot be estimated."""
    Z = np.column_stack([read_numbers(column(frame, name, "in hazard_ratios")) for name in names])
    for name, values in zip(names, Z.T, strict=True):
        warn_of(check_numbers(name, values, "missing, remove those rows"))
    center, scale = center_and_scale(Z, mass * n_people)
    centered = Z - center
    refuse_constant(scale, names)
    refuse_collinear(weighted_gram(centered, mass), scale, names)
    return centered
