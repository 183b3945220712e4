"""Weights that are ratios of counts within each stratum: every uncalibrated estimator."""

from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from cc_survival._arrays import Bools, Floats, Ints, group_sums, one_hot, ratio
from cc_survival.weights.noise import FEW_STRATA, Adjustment, WeightNoise
from cc_survival.weights.sample import Sample, Subcohort
from cc_survival.weights.weighting import Weighting, shock_sizes

# The people of a stratum are of four kinds: drawn controls, drawn cases, cases outside the
# subcohort, and the unsampled. In a two-phase design every sampled person is of the first kind.
_N_KINDS, _UNSAMPLED = 4, 3
_Count = tuple[int, int, int, int]
_Ratio = tuple[_Count, _Count]

CONTROLS_PER_DRAWN: _Ratio = ((1, 0, 0, 1), (1, 0, 0, 0))
COHORT_PER_SUBCOHORT: _Ratio = ((1, 1, 1, 1), (1, 1, 0, 0))
SHARE_OF_CASES_INSIDE: _Ratio = ((0, 1, 0, 0), (0, 1, 1, 0))


@dataclass(frozen=True)
class Slots:
    """A run of slots, one for each of `people`.

    Attributes
    ----------
    people : ndarray
    inflated : ndarray or bool
        Who is weighted up by the inverse of the sampling fraction.
    if_drawn : ndarray or bool
        Whose slot has weight only because sampling drew them.
    shrunk : ndarray or bool
        Who is weighted down by the share of the cases that are in the subcohort.
    """

    people: Ints
    inflated: Bools | bool = False
    if_drawn: Bools | bool = False
    shrunk: Bools | bool = False


def _size_error(
    sample: Sample, drawn: Bools, fraction: Floats, subcohort: Subcohort | None
) -> Floats | None:
    """Return the standard error of each stratum's size, if that is estimated.

    How many of a draw fall into a subgroup is hypergeometric, and to first order independent of
    who they are. So it is one more shock, to the number who were not sampled.
    """
    if (absent := sample.share_absent) is None:
        return None
    if subcohort is not None and (absent == 1).all():  # the size is the subcohort over its fraction
        drawn, fraction = subcohort
    return np.sqrt(absent * sample.total(ratio(drawn * (1 - fraction), fraction**2)))


class RatioWeighting(Weighting):
    """Weights made from the strata's counts, or from known probabilities.

    Parameters
    ----------
    sample : Sample
    runs : list of Slots
    subcohort : Subcohort, optional
        If there is one, the cases are sampled for certain.
    by_subcohort : bool
        Whether the sampling fraction is the subcohort's, or that of the sampled controls.
    """

    _size_error: Floats | None = None

    def __init__(
        self,
        sample: Sample,
        runs: list[Slots],
        subcohort: Subcohort | None = None,
        by_subcohort: bool = False,
    ) -> None:
        self.sample = sample
        self.person = person = np.concatenate([run.people for run in runs])
        inflated, self._if_drawn, shrunk = (
            np.concatenate([np.full(len(run.people), getattr(run, flag)) for run in runs])
            for flag in ("inflated", "if_drawn", "shrunk")
        )
        kind = np.zeros(len(sample), dtype=np.intp)
        self._fraction, self._drawn = sample.fraction, np.ones(len(sample), dtype=bool)
        if subcohort is not None:
            kind = sample.design_case * (2 - subcohort.member)
            self._drawn, self._fraction = (
                subcohort if by_subcohort else (~sample.design_case, sample.fraction)
            )
        n_strata = sample.n_strata
        self._kind = kind * n_strata + sample.sampling_stratum
        self._counts = np.bincount(self._kind, sample.count, _N_KINDS * n_strata)

        inflation = COHORT_PER_SUBCOHORT if by_subcohort else CONTROLS_PER_DRAWN
        unit_weight = sample.base_weights[person]
        ratios = [inflation]
        if sample.known_probabilities:
            unit_weight, ratios = unit_weight / np.where(inflated, self._fraction[person], 1), []
        else:
            people = np.bincount(
                sample.sampling_stratum, sample.count * self._drawn / self._fraction
            )
            sampled = np.array(inflation[0]) @ self._counts.reshape(_N_KINDS, n_strata)
            self._counts[_UNSAMPLED * n_strata :] = people - sampled
        self._size_error = _size_error(sample, self._drawn, self._fraction, subcohort)
        self._formulas = [[], ratios] + ([[*ratios, SHARE_OF_CASES_INSIDE]] if shrunk.any() else [])
        self._group = (inflated * 1 + shrunk) * n_strata + sample.sampling_stratum[person]
        self._weight_if_present = unit_weight * self._factors(self._counts)[self._group]
        present = ~self._if_drawn | self._drawn[person]
        self._fixed_part = unit_weight * present
        self.weights = self._weight_if_present * present

    def _factors(self, counts: Floats) -> Floats:
        """Evaluate each formula in each stratum, for one set of counts or a column of many."""
        by_kind = counts.reshape(_N_KINDS, -1)
        factors = np.ones((len(self._formulas), by_kind.shape[1]))
        for factor, formula in zip(factors, self._formulas, strict=True):
            for above, below in formula:
                factor *= ratio(np.array(above) @ by_kind, np.array(below) @ by_kind)
        return factors.reshape(-1, *counts.shape[1:])

    def _elasticities(self) -> Floats:
        """Return the derivative of each log factor in each kind's count, by stratum."""
        n_strata = self.sample.n_strata
        by_kind = self._counts.reshape(_N_KINDS, n_strata)
        slopes = np.zeros((len(self._formulas), _N_KINDS, n_strata))
        for slope, formula in zip(slopes, self._formulas, strict=True):
            for above, below in map(np.array, formula):
                slope += ratio(above[:, None], above @ by_kind)
                slope -= ratio(below[:, None], below @ by_kind)
        return slopes

    def _by_stratum(self, slopes: Floats) -> Any:
        """Lay out formulas by kinds by strata as a matrix, in which no stratum meets another."""
        formula, kind, stratum = np.indices(slopes.shape).reshape(3, -1)
        n_formulas, n_kinds, n_strata = slopes.shape
        where = formula * n_strata + stratum, kind * n_strata + stratum
        shape = n_formulas * n_strata, n_kinds * n_strata
        if n_strata > FEW_STRATA:
            return sparse.csr_array((slopes.ravel(), where), shape=shape)
        matrix = np.zeros(shape)
        matrix[where] = slopes.ravel()
        return matrix

    @property
    def _unsampled(self) -> Floats:
        return np.maximum(self._counts[_UNSAMPLED * self.sample.n_strata :], 0.0)

    def _adjustment(self, shock: Floats, response: Floats, unsampled: Floats) -> Adjustment | None:
        if not any(self._formulas):
            return None
        totals = one_hot(self._kind, _UNSAMPLED * self.sample.n_strata, self.sample.count * shock)
        batch = np.arange(len(self._formulas)).repeat(self.sample.n_strata)
        loadings = one_hot(self._group, len(batch), self.weights)
        inside, outside = self._by_stratum(response), self._by_stratum(unsampled)
        return Adjustment(totals, inside, outside, loadings, batch)

    def for_comparisons(self) -> Weighting:
        """Take a lone estimated size as known: it scales the controls alike, and barely counts."""
        if self._size_error is None or np.count_nonzero(self._size_error) > 1:
            return self
        known = copy(self)
        vars(known).update(sample=replace(self.sample, share_absent=None), _size_error=None)
        return known

    def _shocks(self, ddof: int = 1) -> tuple[Floats, Floats]:
        return shock_sizes(
            self.sample, self.sample.sampling_stratum, self._drawn, self._fraction, ddof
        )

    def noise(self) -> WeightNoise:
        """Return the variation from both phases."""
        shock, slopes = self._shocks()[0], self._elasticities()
        error = 0.0 if self._size_error is None else self._size_error
        outside = slopes[:, _UNSAMPLED:] * np.sqrt(self._unsampled + error**2)
        adjustment = self._adjustment(shock, slopes[:, :_UNSAMPLED], outside)
        unit, n_units = self._units()
        return WeightNoise(
            unit[self.person], n_units, self.weights * shock[self.person], adjustment
        )

    def phase_two_noise(self, ddof: int = 1) -> WeightNoise:
        """Return the variation from sampling alone."""
        shock, slopes = self._shocks(ddof)[1], self._elasticities()
        # Had they not been drawn, a control would be unsampled and a case would be outside.
        response = slopes[:, :_UNSAMPLED] - slopes[:, [_UNSAMPLED, 2, 2]]
        error = self._size_error
        outside = slopes[:, :0] if error is None else slopes[:, _UNSAMPLED:] * error
        adjustment = self._adjustment(shock, response, outside)
        scale = self.weights * self._if_drawn * shock[self.person]
        return WeightNoise(self.person, len(self.sample), scale, adjustment)

    def multiplier_weights(self, rng: np.random.Generator, size: int) -> Floats:
        """Return the weights under exponential multipliers, with every count recomputed."""
        return self.under_multipliers(self._multipliers(rng, size), rng)

    def under_multipliers(self, multipliers: Floats, rng: np.random.Generator) -> Floats:
        """Return the weights for the sampled people's multipliers, drawing the others'."""
        size = multipliers.shape[1]
        # The unsampled enter only through the sum of their multipliers.
        unsampled = rng.standard_gamma(self._unsampled[:, None], (self.sample.n_strata, size))
        return self.with_size_error(self.given_multipliers(multipliers, unsampled), rng)

    def given_multipliers(self, multipliers: Floats, unsampled: Floats) -> Floats:
        """Return the weights for the sampled people's multipliers, and the others' by stratum."""
        weights = multipliers.take(self.person, axis=0)
        weights *= self._fixed_part[:, None]
        if any(self._formulas):
            people = multipliers * self.sample.count[:, None]
            counts = group_sums(people, self._kind, len(self._counts))
            start = _UNSAMPLED * self.sample.n_strata
            counts[start:] = unsampled + (self._counts[start:] - self._unsampled)[:, None]
            weights *= self._factors(counts).take(self._group, axis=0)
        return weights

    def resampled_weights(self, times_drawn: Floats, times_in_subcohort: Floats) -> Floats:
        """Return the weights of resamples that keep every count."""
        person = self.person
        times = np.where(self._if_drawn[:, None], times_in_subcohort[person], times_drawn[person])
        return times * (self._weight_if_present / self.sample.count[person])[:, None]
