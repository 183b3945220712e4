"""The parts of a coefficient's variance, from an assumed distribution of the covariates."""

from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import weighted_gram
from cc_survival._messages import check_whole_number, quote
from cc_survival.checks.runner import warn_of
from cc_survival.checks.values import check_numbers
from cc_survival.inputs.columns import read_labels, read_numbers
from cc_survival.inputs.frames import as_list, column
from cc_survival.inputs.identifiability import center_and_scale, refuse_collinear, refuse_constant
from cc_survival.planning.allocation import whole_people
from cc_survival.planning.approximations import (
    FollowUp,
    check_between,
    variance_parts,
)
from cc_survival.planning.pilot import Components


def components_from_covariates(
    frame: pd.DataFrame,
    ratios: dict[Any, float],
    coefficient: Any,
    event_probability: float,
    censoring: float,
    stratum_col: Any,
    weights_col: Any,
    cohort_size: int | None,
) -> Components:
    """Apply Borgan et al.'s formulas. The arguments are those of `StudyPlan.from_covariates`."""
    names = list(ratios)
    if not names or (coefficient is not None and coefficient not in names):
        raise ValueError(f"coefficient must be a key of hazard_ratios: {quote(names)}.")
    for value in ratios.values():
        check_between("A hazard ratio", value, 0, np.inf)
    size = len(frame) if cohort_size is None else cohort_size
    check_whole_number("cohort_size", size, 2)
    mass = np.ones(len(frame))
    if weights_col is not None:
        mass = read_numbers(column(frame, weights_col, "weights_col"))
    if (mass <= 0).any():
        raise ValueError(f"Column {weights_col!r} must be positive. Remove the other rows.")
    mass = mass / mass.sum()
    Z = np.column_stack([read_numbers(column(frame, name, "in hazard_ratios")) for name in names])
    for name, values in zip(names, Z.T, strict=True):
        warn_of(check_numbers(name, values, "missing, remove those rows"))
    center, scale = center_and_scale(Z, mass * size)
    Z = Z - center
    refuse_constant(scale, names)
    refuse_collinear(weighted_gram(Z, mass), scale, names)

    stratum, labels = read_labels(frame, as_list(stratum_col), "stratum_col")
    coef, target = (
        np.log(list(ratios.values())),
        names.index(coefficient) if coefficient is not None else 0,
    )
    risk = np.exp(Z @ coef)
    follow_up = FollowUp.solve(risk, mass, event_probability, censoring)
    whole, within, pooled = variance_parts(Z, mass, stratum, coef, follow_up, target)
    share = np.bincount(stratum, mass)
    sizes = whole_people(share * size)
    index = pd.Index(
        labels if as_list(stratum_col) else ["all"], name="stratum", tupleize_cols=False
    )
    cases = size * event_probability * np.bincount(stratum, mass * risk) / (mass @ risk)
    return Components(
        pd.Series(sizes, index),
        cases,
        float(coef[target]),
        whole / size,
        share * within / size,
        pooled / size,
    )
