"""Chances of being sampled or measured that come from a model, or came with the data."""

import numpy as np
import pandas as pd
from lifelines.exceptions import ConvergenceError

from cc_survival._arrays import Bools, Floats, Ints, ratio
from cc_survival.designs.records import FittedChances
from cc_survival.formulas.covariates import Covariates
from cc_survival.formulas.reading import read_formula
from cc_survival.formulas.terms import Formula
from cc_survival.inputs.columns import locate, read_numbers
from cc_survival.inputs.identifiability import center_and_scale
from cc_survival.weights.logistic import fit_logistic
from cc_survival.weights.stages import Stage

_NO_CHANCE = 1e-7


def fit_stage(
    name: str,
    formula: str | Formula,
    people: pd.DataFrame,
    taken: Bools,
    case: Bools,
    count: Floats,
    cause: Ints | None = None,
) -> tuple[Stage, FittedChances]:
    """Regress who was `taken` on a formula. The stage's `name` is "modelled" or "measured"."""
    argument, verb = (
        ("measured_model", "measured") if name == "measured" else ("sampling_model", "sampled")
    )
    remedy = f"{argument} needs it for those who were not {verb} too: fill it in, or leave it out."
    if not isinstance(formula, str | Formula):
        raise TypeError(f"{argument} must be a formula such as 'event + age'; got {formula!r}.")
    X = Covariates.learn(people, read_formula(formula, people.columns), remedy=remedy)[1]
    center, scale = center_and_scale(X, count)
    Z = np.column_stack([np.ones(len(X)), ratio(X - center, scale)])
    everyone, nothing = count[:, None], np.zeros((Z.shape[1], Z.shape[1]))
    chance = fit_logistic(
        Z, everyone * taken[:, None], everyone, np.zeros(len(Z)), nothing, nothing[:, :1]
    )[:, 0]
    if np.isnan(chance).any():
        raise ConvergenceError(f"{argument}={formula!r} did not converge. Give it fewer terms.")
    if (hopeless := chance < _NO_CHANCE).any():
        raise ValueError(
            f"{argument}={formula!r} gives {locate(people.iloc[:, 0], hopeless)} no chance of "
            f"being {verb}: nobody like them was, so nobody stands for them. Merge their category "
            "with another, or remove the term."
        )
    chance[chance > 1 - _NO_CHANCE] = 1.0
    stage = Stage.regressed_on(name, chance[taken], Z[taken], count[taken])
    return stage, FittedChances(argument, taken, chance, case, cause, count)


def read_supplied_weights(series: pd.Series) -> Floats:
    """Return the weights that came with the sampled people."""
    weights = read_numbers(series, "Every sampled person needs a weight.")
    if (too_small := weights < 1 - 1e-6).any():
        raise ValueError(
            f"Column {series.name!r} (sampling_weight_col) is below 1 in "
            f"{locate(series, too_small)}, but each person stands for at least themselves. If it "
            "holds probabilities, give it as sampling_fraction. If it was normalised, scale it to "
            "add up to the size of the cohort."
        )
    return np.maximum(weights, 1.0)
