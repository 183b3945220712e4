"""Measures of how far a fit's intervals are from what large-sample theory promises.

The coverage of a nominal 95% interval is estimated as

    1 - T((z + b / s) / r) - T((z - b / s) / r),

where z = -1.96, b is the likely bias of the coefficient, s is its reported standard error, r is the
*shortfall*, or likely ratio of the true error to s, and T is Student's distribution function.

Let d_i be what person i contributes to the coefficient, and h_i their leverage. Deleting them would
move it by about d_i / (1 - h_i), so r^2 = sum (d_i / (1 - h_i))^2 / sum d_i^2. Where tiny baseline
strata make people dependent, r is multiplied by the ratio of the error with those strata as units
to the error with people as units. T has 1.5 (sum d_i^2)^2 / sum d_i^4 degrees of freedom, with the
last sum over the people who are not cases.

A *slot* is a position in the vector of weights (see `models.protocols`).
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from scipy.special import ndtri, stdtr

from cc_survival._arrays import Floats, Ints, group_sums, ratio
from cc_survival.fits.fit import Fit
from cc_survival.models.protocols import Model
from cc_survival.variance.uncertainty import effective_freedom

# Beyond this, one step from the fit says little of what deleting a person would do.
_MOST_LEVERAGE = 0.7
# Half of Satterthwaite's, since a sample lacks the most extreme of the people it stands for.
_FREEDOM_OF_CONTROLS = 1.5
# This keeps the degrees of freedom finite where nobody adds noise to the standard error.
_LEAST_FOURTH_POWERS = 1e-9
# The probability in each tail of a 95% interval.
_TAIL = 0.025


@dataclass(frozen=True)
class SmallSampleEffects:
    """What a model says of its distance from large samples.

    Attributes
    ----------
    bias : ndarray
        The bias of each coefficient from sparse risk sets, or NaN if the model has no estimate.
    leverage : ndarray
        The leverage of each slot, that is, of each position in the vector of weights.
    skew : ndarray or float
        The part of each estimate's correction for bias that is due to very uneven risks. Where
        that is large, the sample lacks controls like its most extreme cases.
    """

    bias: Floats
    leverage: Floats
    skew: Floats | float = 0.0


@dataclass(frozen=True)
class Reliability:
    """Measures of whether an interval can be trusted. Each has an entry for each coefficient.

    Attributes
    ----------
    error : ndarray
        The reported standard error.
    bias, skew : ndarray
        As in `SmallSampleEffects`.
    shortfall, from_tiny_strata : ndarray
        The likely ratio of the true error to the reported one, and the part due to tiny strata.
    coverage : ndarray
        The approximate coverage of a 95% interval.
    """

    error: Floats
    bias: Floats
    skew: Floats
    shortfall: Floats
    from_tiny_strata: Floats
    coverage: Floats

    @classmethod
    def of(cls, fit: Fit[Model], effects: SmallSampleEffects) -> Self:
        """Measure one fit. It takes a few passes over the influence."""
        variance = np.diag(fit.uncertainty.covariance)
        error = np.sqrt(np.where(variance > 0, variance, np.nan))
        if fit.uncertainty.degrees_of_freedom is None:
            shortfall, from_tiny_strata, freedom = _shortfall(fit, effects.leverage)
        else:  # a strategy for small samples allows for all but the bias
            shortfall = from_tiny_strata = np.ones(len(error))
            freedom = np.full(len(error), np.inf)
        with np.errstate(all="ignore"):
            relative_bias = np.where(np.isnan(effects.bias), 0.0, effects.bias) / error
            one_tail = stdtr(freedom, (ndtri(_TAIL) + relative_bias) / shortfall)
            other_tail = stdtr(freedom, (ndtri(_TAIL) - relative_bias) / shortfall)
            coverage = 1 - (one_tail + other_tail)
        skew = np.full(len(error), effects.skew, dtype=float)
        return cls(error, effects.bias, skew, shortfall, from_tiny_strata, coverage)

    @classmethod
    def average(cls, by_imputation: Sequence["Reliability"]) -> Self:
        """Return the mean of each measure over the imputations."""
        names = [field.name for field in fields(cls)]
        means = [
            np.mean([getattr(measures, name) for measures in by_imputation], axis=0)
            for name in names
        ]
        return cls(*means)


def _people_per_entry(fit: Fit[Model]) -> Floats:
    """Return how many independent people each entry of the sample holds."""
    sample = fit.sample
    return sample.count if sample.cluster is None else np.ones(len(sample))


def _contributions(fit: Fit[Model], group: Ints | None, factor: Floats | float = 1.0) -> Floats:
    """Return what each group contributes to each coefficient, or without groups each person.

    `group` and `factor` have an entry for each slot. The squares add up to a variance.
    """
    person = fit.weighting.person
    n_slots = len(person)
    scale = fit.weighting.weights[:n_slots] / np.sqrt(_people_per_entry(fit)[person]) * factor
    if group is None:
        group = person
    by_slot = fit.model.influence()[:n_slots] * scale[:, None]
    return group_sums(by_slot, group, int(group.max()) + 1)


def _shortfall(fit: Fit[Model], leverage: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the shortfall, its part from tiny strata, and the errors' degrees of freedom."""
    sample = fit.sample
    person = fit.weighting.person
    model_based = fit.uncertainty.model_based
    leverage = np.minimum(leverage[: len(person)], _MOST_LEVERAGE)
    if model_based:  # only the sampling variance then comes from residuals
        leverage *= sample.sampled_at_random[person]
    # The tiny baseline stratum of each slot, or -1. Those strata have a factor of their own, below.
    tiny_stratum = fit.model.dependent_groups(person)
    if tiny_stratum is not None:
        leverage *= tiny_stratum < 0
    variance, deletion_variance, fourth_powers = _sums_of_powers(fit, leverage)

    from_tiny_strata = np.ones(len(variance))
    if tiny_stratum is not None and sample.cluster is None and not model_based:
        unit = np.where(tiny_stratum < 0, person + tiny_stratum.max() + 1, tiny_stratum)
        variance_by_stratum = (_contributions(fit, unit) ** 2).sum(axis=0)
        from_tiny_strata = np.sqrt(ratio(variance_by_stratum, variance))
    shortfall = from_tiny_strata * np.sqrt(ratio(deletion_variance, variance))
    fourth_powers = fourth_powers + _LEAST_FOURTH_POWERS * variance**2
    freedom = _FREEDOM_OF_CONTROLS * ratio(variance**2, fourth_powers)
    return shortfall, from_tiny_strata, freedom


def _sums_of_powers(fit: Fit[Model], leverage: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the sums of d^2, of (d / (1 - h))^2, and of d^4 over those who add noise."""
    sample = fit.sample
    person = fit.weighting.person
    uses_residuals = sample.sampled_at_random.any() or not fit.uncertainty.model_based
    adds_noise = ~sample.case & uses_residuals
    if sample.cluster is None and len(person) == len(sample):  # one slot each: no sums by person
        squares = np.square(fit.model.influence()[: len(person)])
        scale = fit.weighting.weights[: len(person)] ** 2 / sample.count
        variance, deletion_variance = np.array([scale, scale / (1 - leverage) ** 2]) @ squares
        fourth_powers = (scale**2 * adds_noise / sample.count) @ np.square(squares, out=squares)
        return variance, deletion_variance, fourth_powers
    unit = None if sample.cluster is None else sample.cluster[person]
    squares = _contributions(fit, unit) ** 2
    deletion_variance = (_contributions(fit, unit, 1 / (1 - leverage)) ** 2).sum(axis=0)
    if sample.cluster is None:
        fourth_powers = (adds_noise / sample.count) @ squares**2
    else:
        fourth_powers = (np.bincount(sample.cluster, adds_noise) > 0) @ squares**2
    return squares.sum(axis=0), deletion_variance, fourth_powers


def influence_of_people(fit: Fit[Model]) -> Floats:
    """Return what one person of each entry of the sample adds to each coefficient."""
    return _contributions(fit, None) / np.sqrt(_people_per_entry(fit))[:, None]


def freedom_of_errors(fit: Fit[Model]) -> Floats:
    """Return the effective degrees of freedom of each coefficient's standard error."""
    if fit.uncertainty.degrees_of_freedom is not None:
        return fit.uncertainty.degrees_of_freedom
    sample = fit.sample
    unit = None if sample.cluster is None else sample.cluster[fit.weighting.person]
    by_unit = _contributions(fit, unit)
    people = sample.count if sample.cluster is None else np.ones(len(by_unit))
    return effective_freedom(by_unit, np.zeros((0, by_unit.shape[1])), people)
