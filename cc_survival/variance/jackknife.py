"""A one-step jackknife, with Student's limits."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cc_survival._arrays import Floats, Ints
from cc_survival._limits import MOST_RESAMPLES
from cc_survival._messages import check_whole_number
from cc_survival.models.curves import ModelCurve
from cc_survival.models.functions import MOST_INFLUENCES
from cc_survival.models.protocols import Curve, Deletion, Model
from cc_survival.variance.strategy import VarianceStrategy
from cc_survival.variance.uncertainty import (
    CurveErrors,
    LinearizedCurves,
    Scale,
    SumOfSquares,
    Uncertainty,
    effective_freedom,
    sampling_variance_of,
)
from cc_survival.weights.noise import WeightNoise
from cc_survival.weights.weighting import Weighting

_TIMES_FOR_FREEDOM = 6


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
    """

    def __init__(self, *, n_draws: int = 1000) -> None:
        self.n_draws = n_draws

    def _estimate(
        self, model: Model, weighting: Weighting, seed: int, show_progress: bool
    ) -> Uncertainty:
        check_whole_number("n_draws", self.n_draws, 2, MOST_RESAMPLES)
        deletion, noise = _what_to_delete(model, weighting)
        curves = JackknifeCurves(LinearizedCurves(weighting, seed, self.n_draws), deletion, model)
        squares = vars(curves)["squares"] = curves.squares_under(noise)  # fills its cache
        return Uncertainty(
            squares.by_unit.T @ squares.by_unit + squares.outside.T @ squares.outside,
            curves,
            curves.sampling_variance,
            degrees_of_freedom=effective_freedom(squares.by_unit, squares.outside, squares.people),
            squares=curves,
        )


def _what_to_delete(model: Model, weighting: Weighting) -> tuple[Deletion, WeightNoise]:
    sample, person, noise = weighting.sample, weighting.person, weighting.for_comparisons().noise()
    whole = np.zeros(len(person), dtype=bool)
    if (group := model.dependent_groups(person)) is not None:
        if sample.cluster is None:
            of_unit = np.arange(noise.n_units) + group.max() + 1
            of_unit[person[group >= 0]] = group[group >= 0]
            noise = noise.merged(np.unique(of_unit, return_inverse=True)[1])
        # A stratum that straddles clusters is not deleted with any one of them.
        some_unit = np.zeros(group.max() + 2, dtype=np.intp)
        some_unit[group] = noise.unit
        whole = (group >= 0) & ~np.isin(group, group[some_unit[group] != noise.unit])
    share = np.where(whole | (sample.cluster is not None), 1.0, 1 / sample.count[person])
    return Deletion(weighting.weights, person, noise.unit, share, whole), noise


def _people_in(unit: Ints, deletion: Deletion) -> Floats:
    """Return how many separate deletions each unit stands for."""
    people = np.ones(int(unit.max()) + 1)
    people[unit] = 1 / deletion.share
    return people


@dataclass(frozen=True)
class JackknifeCurves:
    """Linearised errors of curves that respond as they would to deletion, and their freedom."""

    linearized: LinearizedCurves
    deletion: Deletion
    model: Model

    @cached_property
    def influence(self) -> Floats:
        """What deleting each slot takes from the parameters."""
        return self.model.deletion_influence(self.deletion)

    @property
    def _influence_on_coef(self) -> Floats:
        return self.influence[:, : len(self.model.coef)]

    @cached_property
    def squares(self) -> SumOfSquares:
        """The terms of the coefficients' covariance."""
        return self.squares_under(_what_to_delete(self.model, self.linearized.weighting)[1])

    def squares_under(self, noise: WeightNoise) -> SumOfSquares:
        """Return `squares`, given the variation of the units that are deleted."""
        by_unit, outside = noise.by_unit(self._influence_on_coef)
        return SumOfSquares(by_unit, outside, _people_in(self.deletion.unit, self.deletion))

    def freedom(self, matrix: Floats) -> Floats:
        """Return the degrees of freedom of each row of ``matrix @ coef``."""
        return self.squares.freedom(matrix)

    def joint_freedom(self, matrix: Floats, precision: Floats) -> float:
        """Return those of a test of all the rows."""
        return self.squares.joint_freedom(matrix, precision)

    def sampling_variance(self) -> Floats:
        """Return the phase-two variance of each coefficient."""
        return sampling_variance_of(self.linearized.weighting, self._influence_on_coef)

    def errors(self, curve: Curve, scale: Scale) -> CurveErrors:
        """Return the errors of ``scale(curve.values)``."""
        curve, deletion = curve.under_deletion(self.deletion, self.influence), self.deletion
        weighting, has_steps = self.linearized.weighting, bool(np.any(curve.event_size))
        noise, groups = weighting.noise(), None
        # A stratum's own baseline does not survive its deletion, so there its people go singly.
        if not has_steps and weighting.sample.cluster is None and deletion.whole_stratum.any():
            groups = np.zeros(noise.n_units, dtype=np.intp)
            groups[noise.unit] = deletion.unit
            noise = noise.merged(groups)
        errors = self.linearized.errors(curve, scale, groups)

        n = len(curve.values)
        moving = np.flatnonzero(errors.standard_error > 0)
        if not len(moving):
            return replace(errors, pointwise_freedom=np.full(n, np.inf))
        picked = np.unique(moving[np.linspace(0, len(moving) - 1, _TIMES_FOR_FREEDOM).astype(int)])
        # Only along time does the freedom change smoothly enough to be interpolated.
        if not isinstance(curve, ModelCurve) and n * max(n, len(noise.unit)) <= 4 * MOST_INFLUENCES:
            picked = moving
        influence = curve.adjoint((np.arange(n)[:, None] == picked) * 1.0, len(noise.unit))
        people = _people_in(noise.unit, deletion)
        if has_steps:
            # The scale of the limits deals with the count of events, so the controls' noise is
            # what remains. They are more skewed than normal terms: hence the two thirds.
            control = np.bincount(noise.unit, ~weighting.sample.case[weighting.person]) > 0
            noisiness = 1.5 / effective_freedom(*noise.by_unit(influence), people, control)
        else:
            noisiness = 1 / effective_freedom(*noise.by_unit(influence), people)
        return replace(
            errors,
            degrees_of_freedom=1 / (noisiness.mean() + 1 / curve.degrees_of_freedom),
            pointwise_freedom=1 / np.interp(np.arange(n), picked, noisiness),
        )
