"""Chances of being sampled or measured that come from a model, or came with the data."""

from typing import Any

import numpy as np
import pandas as pd
from lifelines.exceptions import ConvergenceError

from cc_survival._arrays import Bools, Floats, Ints, ratio
from cc_survival._messages import warn
from cc_survival.designs.sizes import Strata
from cc_survival.formulas.covariates import Covariates
from cc_survival.inputs.columns import locate, read_numbers
from cc_survival.inputs.identifiability import center_and_scale
from cc_survival.weights.logistic import fit_logistic
from cc_survival.weights.stages import Stage

_NO_CHANCE = 1e-7
# A weight is extreme at this many times the mean of those like it, and this share of their total.
_EXTREME_RATIO, _EXTREME_SHARE = 10.0, 0.1
_CASES_DIFFER = 4.0


def fit_stage(
    name: str,
    formula: Any,
    people: pd.DataFrame,
    taken: Bools,
    case: Bools,
    count: Floats,
    cause: Ints | None = None,
) -> Stage:
    """Regress who was `taken` on a formula. The stage's `name` is "modelled" or "measured"."""
    argument, verb = (
        ("measured_model", "measured") if name == "measured" else ("sampling_model", "sampled")
    )
    remedy = f"{argument} needs it for those who were not {verb} too: fill it in, or leave it out."
    if not isinstance(formula, str):
        raise TypeError(f"{argument} must be a formula such as 'event + age'; got {formula!r}.")
    X = Covariates.fit(people, formula, [], may_be_empty=True, remedy=remedy)[1]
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
    for cases in [case] if cause is None else [case & (cause == k) for k in np.unique(cause)]:
        _warn_if_cases_differ(argument, taken, chance, cases, count)
    warn_of_extreme_weights(argument, people, chance, taken, count, "Use fewer or coarser terms.")
    return Stage.regressed_on(name, chance[taken], Z[taken], count[taken])


def _warn_if_cases_differ(
    argument: str, taken: Bools, chance: Floats, case: Bools, count: Floats
) -> None:
    spread = count * chance * (1 - chance)
    of_cases, surplus = spread @ case, (count * case) @ (taken - chance)
    variance = of_cases * (1 - of_cases / max(spread.sum(), 1e-300))
    if abs(surplus) > _CASES_DIFFER * np.sqrt(max(variance, 0.0)) + 1:
        warn(
            f"{argument} expects {(count * case) @ chance:.0f} of the cases to be taken, but "
            f"{count @ (case & taken):.0f} were, so the fit is biased. Add the event column to its "
            "formula: as C(event) if it holds causes, or for interval data a column of the cases."
        )


def warn_of_extreme_weights(
    argument: str, people: pd.DataFrame, chance: Floats, taken: Bools, count: Floats, remedy: str
) -> None:
    """Warn if someone's chance is so small that they do, or would, outweigh many others."""
    weights = 1 / chance
    others = (count * taken) @ (weights - 1)
    typical = np.median(weights[chance < 1]) if (chance < 1).any() else 1.0
    extreme = (weights > _EXTREME_RATIO * typical) & (weights - 1 > _EXTREME_SHARE * others)
    # Those who were not taken matter only if they are many.
    if (extreme & taken).any() or count @ extreme > 0.02 * count.sum():
        warn(
            f"{argument} gives {locate(people.iloc[:, 0], extreme)} a chance near zero, down to "
            f"{chance.min():.2g}. Such extreme weights make the estimates unstable and their "
            f"errors too small. {remedy}"
        )


def read_supplied_chances(
    series: pd.Series, sampled: Bools, strata: Strata, sizes: Floats | None, independent: bool
) -> Floats:
    """Return the inverse of the sampled people's weights, checked against the strata's `sizes`."""
    own, name = series[sampled], f"Column {series.name!r} (sampling_weight_col)"
    weights = read_numbers(own, "Every sampled person needs a weight.")
    drawn = Strata(strata.codes[sampled], strata.labels, strata.count[sampled])
    if (small := weights < 1 - 1e-6).any():
        raise ValueError(
            f"{name} is below 1 in {locate(own, small)}, but each person stands for at least "
            "themselves. If it holds probabilities, give it as sampling_fraction. If it was "
            "normalised, scale it to add up to the size of the cohort."
        )
    weights, totals = np.maximum(weights, 1.0), drawn.total(weights)
    if sizes is not None:
        centre = 0.0 if independent else ratio(totals, drawn.total(1.0))[drawn.codes]
        variance = drawn.total((1 - 1 / weights) * (weights - centre) ** 2)
        off = (
            np.abs(totals - sizes)
            > 5 * np.sqrt(variance) + 0.05 * sizes + weights.max() * independent
        )
        overall = abs(totals.sum() - sizes.sum()) > 5 * np.sqrt(variance.sum()) + 0.02 * sizes.sum()
        if overall or (off.any() and not independent):
            off &= np.cumsum(off) == 1
            where, chosen = ("the cohort", slice(None)) if overall else (strata.name(off), off)
            warn(
                f"{name} adds up to {totals[chosen].sum():,.0f} in {where}, which has "
                f"{sizes[chosen].sum():,.0f} people. Risks are biased if some weights are more "
                "wrong than others. Check whom the weights describe, or leave them out and let "
                "stratum_col work them out."
            )
    everyone = np.ones(len(own), dtype=bool)
    warn_of_extreme_weights(name, own.to_frame(), 1 / weights, everyone, drawn.count, "Check them.")
    return 1 / weights
