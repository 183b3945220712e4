"""A one-step jackknife, with Student's limits.

The model approximates what its parameters would lose if a unit were deleted, allowing for the
unit's leverage. That takes the place of the influence in the linearised variance, so the design
enters as it does there (see `weights.noise`). With d_u for the resulting change due to unit u,

    covariance = sum over u of d_u d_u',

plus a term for the unsampled. An estimate's limits and tests have 3 (sum d^2)^2 / sum d^4 degrees
of freedom, which is about n for n normal changes; see `effective_freedom`.

A *slot* is a position in the vector of weights (see `models.protocols`).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cc_survival._arrays import Bools, Floats, Ints
from cc_survival._limits import MOST_RESAMPLES
from cc_survival._messages import check_whole_number
from cc_survival.models.curves import ModelCurve
from cc_survival.models.functions import MOST_INFLUENCES
from cc_survival.models.protocols import Curve, Deletion, Model
from cc_survival.models.scores import Scores
from cc_survival.models.subjects import SubjectHazards
from cc_survival.variance.strategy import VarianceStrategy
from cc_survival.variance.subjects import power_sums
from cc_survival.variance.uncertainty import (
    CurveErrors,
    JointErrors,
    LinearizedCurves,
    Scale,
    SumOfSquares,
    Uncertainty,
    effective_freedom,
    freedom_from_sums,
    influence_on,
    sampling_variance_of,
)
from cc_survival.weights.noise import WeightNoise
from cc_survival.weights.weighting import Weighting

# A curve's degrees of freedom are worked out at this many times, and interpolated in between.
_TIMES_FOR_FREEDOM = 6
# Where they cannot be interpolated, all are worked out, if that takes at most this many numbers.
_MOST_ELEMENTS_FOR_FREEDOM = 4 * MOST_INFLUENCES
# The controls' changes are more skewed than normal terms, so they get two thirds of the freedom.
_SKEWNESS_FACTOR = 1.5


class Jackknife(VarianceStrategy):
    """The variance from deleting each person in turn, with effective degrees of freedom.

    Linearisation is too small where a few people matter much: in small samples, with many
    covariates, or with a strong or skewed exposure. This allows for each person's leverage, and
    its limits and tests use Student's distribution. The design enters as in `Linearization`.
    Clusters, and baseline strata of up to ten people, are deleted whole.

    Parameters
    ----------
    n_draws : int, default 1000
        Gaussian draws of a curve, from which a band takes its critical value.

    References
    ----------
    Lin and Wei (1989). Journal of the American Statistical Association 84, 1074-1078. This is the
    sandwich variance that the jackknife corrects for leverage.

    Lin (2000). Biometrika 87, 37-47. This is the two-phase variance, which brings in the design.

    Examples
    --------
    >>> from cc_survival import CaseCohort, CaseCohortCoxFitter, Jackknife
    >>> from cc_survival.datasets import load_wilms
    >>> design = CaseCohort("subcohort", stratum_col="stratum")
    >>> cox = CaseCohortCoxFitter(design, Jackknife())
    >>> cox = cox.fit(load_wilms(), "time", "event", formula="unfavourable + age")
    >>> round(float(cox.standard_errors_["unfavourable"]), 3)
    0.133
    """

    def __init__(self, *, n_draws: int = 1000) -> None:
        self.n_draws = n_draws

    def _estimate(
        self, model: Model, weighting: Weighting, seed: int, show_progress: bool
    ) -> Uncertainty:
        check_whole_number("n_draws", self.n_draws, 2, MOST_RESAMPLES)
        deletion, noise = _what_to_delete(model, weighting)
        linearized = LinearizedCurves(weighting, seed, self.n_draws)
        curves = JackknifeCurves(linearized, deletion, model)
        squares = curves.squares_under(noise)
        vars(curves)["squares"] = squares  # fills the cache, so the noise is not worked out twice
        return Uncertainty(
            covariance=squares.covariance,
            curves=curves,
            sampling_variance=curves.sampling_variance,
            degrees_of_freedom=effective_freedom(squares.by_unit, squares.outside, squares.people),
            squares=curves,
        )

    def _joint_errors(
        self, curve: Curve, weighting: Weighting, uncertainty: Uncertainty
    ) -> JointErrors:
        curves = uncertainty.curves
        assert isinstance(curves, JackknifeCurves)
        return curves.joint_errors(curve)


def _what_to_delete(model: Model, weighting: Weighting) -> tuple[Deletion, WeightNoise]:
    """Return the units that are deleted in turn, and the noise with one shock for each of them.

    A unit is a cluster, if there are clusters. Otherwise it is a person, or a baseline stratum so
    small that the model asks for it to be deleted whole.
    """
    sample = weighting.sample
    person = weighting.person
    noise = weighting.for_comparisons().noise()
    has_clusters = sample.cluster is not None
    group = model.dependent_groups(person)
    if group is None:
        deleted_whole = np.zeros(len(person), dtype=bool)
    else:
        if not has_clusters:
            noise = noise.merged(_units_with_groups_joined(group, person, noise.n_units))
        deleted_whole = _group_is_within_one_unit(group, noise.unit)
    # Of an entry that holds several independent people, only one is deleted at a time.
    share = np.where(deleted_whole | has_clusters, 1.0, 1 / sample.count[person])
    return Deletion(weighting.weights, person, noise.unit, share, deleted_whole), noise


def _units_with_groups_joined(group: Ints, person: Ints, n_people: int) -> Ints:
    """Return a unit for each person, which the people of a group share.

    `group` and `person` are for each slot. A slot that is in no group has -1.
    """
    in_group = group >= 0
    code = np.arange(n_people) + group.max() + 1
    code[person[in_group]] = group[in_group]
    return np.unique(code, return_inverse=True)[1]


def _group_is_within_one_unit(group: Ints, unit: Ints) -> Bools:
    """Tell, for each slot, whether it is in a group that is deleted along with its unit.

    A baseline stratum that straddles clusters is not deleted with any one of them.
    """
    some_unit_of_group = np.zeros(group.max() + 2, dtype=np.intp)  # the last place takes the -1
    some_unit_of_group[group] = unit
    straddling_groups = group[some_unit_of_group[group] != unit]
    return (group >= 0) & ~np.isin(group, straddling_groups)


def _deletions_per_unit(unit: Ints, deletion: Deletion) -> Floats:
    """Return how many separate deletions each unit stands for, given each slot's `unit`."""
    n_deletions = np.ones(int(unit.max()) + 1)
    n_deletions[unit] = 1 / deletion.share
    return n_deletions


@dataclass(frozen=True)
class JackknifeCurves:
    """The jackknife's errors and degrees of freedom, for any curve or contrast of one fit.

    Attributes
    ----------
    linearized : LinearizedCurves
        Gives the errors of a curve, once its response to deletion has replaced its influence.
    deletion : Deletion
    model : Model
    """

    linearized: LinearizedCurves
    deletion: Deletion
    model: Model

    @cached_property
    def influence(self) -> Floats:
        """What deleting each slot takes from the parameters: slots by parameters."""
        return self.model.deletion_influence(self.deletion)

    @property
    def _influence_on_coef(self) -> Floats:
        return self.influence[:, : len(self.model.coef)]

    @cached_property
    def squares(self) -> SumOfSquares:
        """The terms of the coefficients' covariance."""
        _, noise = _what_to_delete(self.model, self.linearized.weighting)
        return self.squares_under(noise)

    def squares_under(self, noise: WeightNoise) -> SumOfSquares:
        """Return `squares`, given the variation of the units that are deleted."""
        by_unit, by_unsampled = noise.by_unit(self._influence_on_coef)
        n_deletions = _deletions_per_unit(self.deletion.unit, self.deletion)
        return SumOfSquares(by_unit, by_unsampled, n_deletions)

    def freedom(self, matrix: Floats) -> Floats:
        """Return the degrees of freedom of each row of ``matrix @ coef``."""
        return self.squares.freedom(matrix)

    def joint_freedom(self, matrix: Floats, precision: Floats) -> float:
        """Return the degrees of freedom of a test of all the rows, given their `precision`."""
        return self.squares.joint_freedom(matrix, precision)

    def sampling_variance(self) -> Floats:
        """Return the phase-two variance of each coefficient."""
        return sampling_variance_of(self.linearized.weighting, self._influence_on_coef)

    def joint_errors(self, curve: Curve) -> JointErrors:
        """Return the covariance of a few comparisons or scores, and its terms.

        A score is the sum of the cases' terms, so their squares grow with it, which already guards
        a test against their noise. Only the controls then need leverage and degrees of freedom.
        """
        weighting = self.linearized.weighting
        unit = self.deletion.unit
        _, noise = _what_to_delete(self.model, weighting)
        changes = influence_on(curve.under_deletion(self.deletion, self.influence), weighting)
        by_unit, by_unsampled = noise.by_unit(changes)
        squares = SumOfSquares(by_unit, by_unsampled, _deletions_per_unit(unit, self.deletion))
        if isinstance(curve, Scores):
            has_control = np.bincount(unit, ~weighting.sample.case[weighting.person]) > 0
            linear, _ = noise.by_unit(influence_on(curve, weighting))
            by_unit = np.where(has_control[:, None], by_unit, linear)
            squares = replace(squares, by_unit=by_unit, noisy=has_control)
        return JointErrors(squares.covariance, squares)

    def errors(self, curve: Curve, scale: Scale) -> CurveErrors:
        """Return the errors of ``scale(curve.values)``."""
        deletion = self.deletion
        weighting = self.linearized.weighting
        curve = curve.under_deletion(deletion, self.influence)
        has_steps = bool(np.any(curve.event_size))
        noise = weighting.noise()
        groups = None
        # A baseline stratum's step curve does not survive its deletion, so its people go singly.
        if not has_steps and weighting.sample.cluster is None and deletion.whole_stratum.any():
            groups = np.zeros(noise.n_units, dtype=np.intp)
            groups[noise.unit] = deletion.unit
            noise = noise.merged(groups)
        if isinstance(curve, SubjectHazards):
            # The freedom comes first, since its pass over the units gives the variances too.
            freedom = self._freedom_of_subjects(curve, noise, has_steps)
            return replace(self.linearized.errors(curve, scale, groups), pointwise_freedom=freedom)
        errors = self.linearized.errors(curve, scale, groups)

        n_times = len(curve.values)
        uncertain = np.flatnonzero(errors.standard_error > 0)
        if not len(uncertain):
            return replace(errors, pointwise_freedom=np.full(n_times, np.inf))
        positions = _positions_for_freedom(curve, uncertain, len(noise.unit))
        inverse_freedom = self._inverse_freedom(curve, positions, noise, has_steps)
        return replace(
            errors,
            degrees_of_freedom=1 / (inverse_freedom.mean() + 1 / curve.degrees_of_freedom),
            pointwise_freedom=1 / np.interp(np.arange(n_times), positions, inverse_freedom),
        )

    def _inverse_freedom(
        self, curve: Curve, positions: Ints, noise: WeightNoise, has_steps: bool
    ) -> Floats:
        """Return one over the degrees of freedom of the curve at some positions."""
        indicators = (np.arange(len(curve.values))[:, None] == positions).astype(float)
        by_unit, by_unsampled = noise.by_unit(curve.adjoint(indicators, len(noise.unit)))
        n_deletions = _deletions_per_unit(noise.unit, self.deletion)
        noisy, factor = self._noisy_units(noise, has_steps)
        return factor / effective_freedom(by_unit, by_unsampled, n_deletions, noisy)

    def _freedom_of_subjects(
        self, hazards: SubjectHazards, noise: WeightNoise, has_steps: bool
    ) -> Floats:
        """Return the degrees of freedom of each subject's hazard."""
        n_deletions = _deletions_per_unit(noise.unit, self.deletion)
        noisy, factor = self._noisy_units(noise, has_steps)
        variance, fourth_powers = power_sums(hazards, noise, noisy / n_deletions)
        return freedom_from_sums(variance, fourth_powers, n_deletions) / factor

    def _noisy_units(self, noise: WeightNoise, has_steps: bool) -> tuple[Bools | bool, float]:
        """Return the units that cost a curve degrees of freedom, and what to divide those by."""
        if not has_steps:
            return True, 1.0
        # The scale of the limits deals with the count of events, so the controls' noise remains.
        weighting = self.linearized.weighting
        has_control = np.bincount(noise.unit, ~weighting.sample.case[weighting.person]) > 0
        return has_control, _SKEWNESS_FACTOR


def _positions_for_freedom(curve: Curve, uncertain: Ints, n_slots: int) -> Ints:
    """Choose, of the positions that have an error, those at which to work out the freedom."""
    n_values = len(curve.values)
    n_elements = n_values * max(n_values, n_slots)
    # Only along time does the freedom change smoothly enough to be interpolated.
    if not isinstance(curve, ModelCurve) and n_elements <= _MOST_ELEMENTS_FOR_FREEDOM:
        return uncertain
    evenly_spaced = np.linspace(0, len(uncertain) - 1, _TIMES_FOR_FREEDOM).astype(int)
    return np.unique(uncertain[evenly_spaced])
