"""Measures of how far a fit's intervals are from what large-sample theory promises.

An interval's coverage is estimated from three things: the likely bias of its coefficient, the
likely ratio of the true error to the reported one, and the noise in the reported error.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from scipy.special import ndtri, stdtr

from cc_survival._arrays import Floats, Ints, group_sums, ratio
from cc_survival.fits.fit import Fit
from cc_survival.variance.uncertainty import effective_freedom

# Beyond this, one step from the fit says little of what deleting a person would do.
_MOST_LEVERAGE = 0.7
# Half of Satterthwaite's, since a sample lacks the most extreme of the people it stands for.
_FREEDOM_OF_CONTROLS = 1.5


@dataclass(frozen=True)
class SmallSampleEffects:
    """What a model says of its distance from large samples.

    Attributes
    ----------
    bias : ndarray
        Of each coefficient, from sparse risk sets. NaN if the model has no estimate of it.
    leverage : ndarray
        For each slot.
    skew : ndarray or float
        The part of each estimate's correction for bias that is due to very uneven risks. Where
        that is large, the sample lacks controls like its most extreme cases.
    """

    bias: Floats
    leverage: Floats
    skew: Floats | float = 0.0


@dataclass(frozen=True)
class Reliability:
    """For each coefficient, what says whether its interval can be trusted.

    Attributes
    ----------
    error : ndarray
        The reported standard error.
    bias, skew : ndarray
        As in `SmallSampleEffects`.
    shortfall, from_tiny_strata : ndarray
        The likely ratio of the true error to the reported one, and the part due to tiny strata.
    coverage : ndarray
        Roughly, of a 95% interval.
    """

    error: Floats
    bias: Floats
    skew: Floats
    shortfall: Floats
    from_tiny_strata: Floats
    coverage: Floats

    @classmethod
    def of(cls, fit: Fit, effects: SmallSampleEffects) -> Self:
        """Measure one fit. It takes a few passes over the influence."""
        variance = np.diag(fit.uncertainty.covariance)
        error = np.sqrt(np.where(variance > 0, variance, np.nan))
        shortfall = from_tiny_strata = np.ones(len(error))
        freedom = np.full(len(error), np.inf)
        if fit.uncertainty.degrees_of_freedom is None:  # or else all but bias is allowed for
            shortfall, from_tiny_strata, freedom = _shortfall(fit, effects.leverage)
        with np.errstate(all="ignore"):
            shifts = (
                np.where(np.isnan(effects.bias), 0.0, effects.bias)
                / error
                * np.array([[1.0], [-1.0]])
            )
            coverage = 1 - stdtr(freedom, (ndtri(0.025) + shifts) / shortfall).sum(axis=0)
        skew = effects.skew + np.zeros(len(error))
        return cls(error, effects.bias, skew, shortfall, from_tiny_strata, coverage)

    @classmethod
    def average(cls, each: Sequence["Reliability"]) -> Self:
        """Return the mean of each measure over the imputations."""
        names = [field.name for field in fields(cls)]
        return cls(*(np.mean([getattr(one, name) for one in each], axis=0) for name in names))


def _people_per_entry(fit: Fit) -> Floats:
    """Return how many independent people each entry of the sample holds."""
    sample = fit.sample
    return sample.count if sample.cluster is None else np.ones(len(sample))


def _contributions(fit: Fit, group: Ints | None, factor: Floats | float = 1.0) -> Floats:
    """Return each group's part in the coefficients. Without groups, return each person's."""
    person = fit.weighting.person
    scale = fit.weighting.weights[: len(person)] / np.sqrt(_people_per_entry(fit)[person]) * factor
    group = person if group is None else group
    change = fit.model.influence()[: len(person)] * scale[:, None]
    return group_sums(change, group, int(group.max()) + 1)


def _shortfall(fit: Fit, leverage: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the shortfall, its part from tiny strata, and the errors' degrees of freedom."""
    sample, person = fit.sample, fit.weighting.person
    model_based = fit.uncertainty.model_based
    leverage = np.minimum(leverage[: len(person)], _MOST_LEVERAGE)
    if model_based:
        leverage *= sample.sampled_at_random[person]
    if (group := fit.model.dependent_groups(person)) is not None:
        leverage *= group < 0
    adds_noise = ~sample.case & (sample.sampled_at_random.any() or not model_based)
    if sample.cluster is None and len(person) == len(sample):  # the usual case, made quick
        squares = np.square(fit.model.influence()[: len(person)])
        scale = fit.weighting.weights[: len(person)] ** 2 / sample.count
        variance, inflated = np.array([scale, scale / (1 - leverage) ** 2]) @ squares
        fourth_powers = (scale**2 * adds_noise / sample.count) @ np.square(squares, out=squares)
    else:
        unit = None if sample.cluster is None else sample.cluster[person]
        squares = _contributions(fit, unit) ** 2
        variance = squares.sum(axis=0)
        inflated = (_contributions(fit, unit, 1 / (1 - leverage)) ** 2).sum(axis=0)
        if sample.cluster is None:
            fourth_powers = (adds_noise / sample.count) @ squares**2
        else:
            fourth_powers = (np.bincount(sample.cluster, adds_noise) > 0) @ squares**2
    from_tiny_strata = np.ones(len(variance))
    if group is not None and sample.cluster is None and not model_based:
        by_stratum = _contributions(fit, np.where(group < 0, person + group.max() + 1, group))
        from_tiny_strata = np.sqrt(ratio((by_stratum**2).sum(axis=0), variance))
    shortfall = from_tiny_strata * np.sqrt(ratio(inflated, variance))
    freedom = _FREEDOM_OF_CONTROLS * ratio(variance**2, fourth_powers + 1e-9 * variance**2)
    return shortfall, from_tiny_strata, freedom


def influence_of_people(fit: Fit) -> Floats:
    """Return what one person of each entry of the sample adds to each coefficient."""
    return _contributions(fit, None) / np.sqrt(_people_per_entry(fit))[:, None]


def freedom_of_errors(fit: Fit) -> Floats:
    """Return the effective degrees of freedom of each coefficient's standard error."""
    if fit.uncertainty.degrees_of_freedom is not None:
        return fit.uncertainty.degrees_of_freedom
    sample = fit.sample
    unit = None if sample.cluster is None else sample.cluster[fit.weighting.person]
    by_unit = _contributions(fit, unit)
    people = sample.count if sample.cluster is None else np.ones(len(by_unit))
    return effective_freedom(by_unit, np.zeros((0, by_unit.shape[1])), people)
