"""The linearised variances of many subjects' hazards, and what their degrees of freedom need.

Let d_ui be the change in subject i's hazard that is due to unit u. Its variance is the sum over
the units of d_ui^2, and the jackknife also needs the sum of d_ui^4.

If the subjects share a few errors (see `models.subjects`), then d_ui = b_u' c_i, and

    sum of d_ui^2 = c_i' (sum of b_u b_u') c_i.

The sum of d_ui^4 has the same form, in the products of pairs of entries of b_u and of c_i. So the
units are passed over once, however many the subjects. If the periods are too varied for that, the
d_ui are formed for a few subjects at a time.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cc_survival._arrays import Floats, weighted_gram
from cc_survival.models.functions import MOST_INFLUENCES
from cc_survival.models.subjects import SubjectHazards
from cc_survival.weights.noise import WeightNoise

# With more shared errors than this, products with their covariance cost more than they save.
_MOST_SHARED_ERRORS = 160
# The size of a matrix of units by subjects: small enough to stay in the cache.
_ELEMENTS_AT_ONCE = 2**18
# However many the units, a block has this many subjects, who share the cost of setting it up.
_FEWEST_SUBJECTS_AT_ONCE = 8


class PowerSums(NamedTuple):
    """For each subject, the sum of the squared changes, and a weighted sum of fourth powers."""

    variance: Floats
    fourth_powers: Floats


def power_sums(
    hazards: SubjectHazards, noise: WeightNoise, unit_weights: Floats | None = None
) -> PowerSums:
    """Return the sums, working them out the first time that they are asked of these `hazards`.

    The fourth powers are summed with the `unit_weights`. Without those, they are left at zero.
    """
    if "power sums" not in hazards.shared:
        n_shared = hazards.n_shared_errors
        are_few = n_shared <= min(len(hazards.values), _MOST_SHARED_ERRORS)
        fit_in_memory = n_shared * len(noise.unit) <= 4 * MOST_INFLUENCES
        route = _from_shared_errors if are_few and fit_in_memory else _subject_by_subject
        hazards.shared["power sums"] = route(hazards, noise, unit_weights)
    return hazards.shared["power sums"]


def _blocks(length: int, width: int) -> Iterator[slice]:
    """Yield slices of a `length`, so that a matrix of one slice by `width` is small."""
    size = max(_ELEMENTS_AT_ONCE // max(width, 1), _FEWEST_SUBJECTS_AT_ONCE)
    return (slice(start, start + size) for start in range(0, length, size))


def _subject_by_subject(
    hazards: SubjectHazards, noise: WeightNoise, unit_weights: Floats | None
) -> PowerSums:
    n_subjects = len(hazards.values)
    n_slots = len(noise.unit)
    variance = np.empty(n_subjects)
    fourth_powers = np.zeros(n_subjects)
    for block in _blocks(n_subjects, n_slots):
        by_unit, by_unsampled = noise.by_unit(hazards.influence_on(block, n_slots))
        squares = np.square(by_unit, out=by_unit)
        variance[block] = squares.sum(axis=0) + np.square(by_unsampled).sum(axis=0)
        if unit_weights is not None:
            fourth_powers[block] = unit_weights @ np.square(squares, out=squares)
    return PowerSums(variance, fourth_powers)


def _from_shared_errors(
    hazards: SubjectHazards, noise: WeightNoise, unit_weights: Floats | None
) -> PowerSums:
    by_unit, by_unsampled = noise.by_unit(hazards.shared_influence(len(noise.unit)))
    loadings = hazards.loadings()
    covariance = by_unit.T @ by_unit + by_unsampled.T @ by_unsampled
    variance = np.maximum(_quadratic_forms(loadings, covariance), 0.0)
    if unit_weights is None:
        return PowerSums(variance, np.zeros(len(variance)))
    counts = unit_weights > 0
    return PowerSums(variance, _fourth_powers(by_unit[counts], unit_weights[counts], loadings))


def _fourth_powers(by_unit: Floats, unit_weights: Floats, loadings: Floats) -> Floats:
    """Return the weighted sum over the units of (b_u' c_i)^4, for each row c_i of `loadings`."""
    n_subjects, n_shared = loadings.shape
    first, second = np.triu_indices(n_shared)
    n_pairs = len(first)
    fourth_powers = np.empty(n_subjects)
    if n_pairs**2 > n_subjects * n_shared:  # the multiplications for each unit, by either way
        for block in _blocks(n_subjects, len(by_unit)):
            squares = np.square(by_unit @ loadings[block].T)
            fourth_powers[block] = unit_weights @ np.square(squares, out=squares)
        return fourth_powers

    moments = np.zeros((n_pairs, n_pairs))
    for block in _blocks(len(by_unit), n_pairs):
        pairs = by_unit[block, first] * by_unit[block, second]
        moments += weighted_gram(pairs, unit_weights[block])
    times_in_square = np.where(first == second, 1.0, 2.0)
    for block in _blocks(n_subjects, n_pairs):
        pairs = loadings[block, first] * loadings[block, second] * times_in_square
        fourth_powers[block] = _quadratic_forms(pairs, moments)
    return np.maximum(fourth_powers, 0.0)


def _quadratic_forms(rows: Floats, matrix: Floats) -> Floats:
    return np.einsum("ij,ij->i", rows @ matrix, rows)
