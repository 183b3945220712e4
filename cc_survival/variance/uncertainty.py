"""What a strategy hands back: a covariance, and the errors of any curve."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Protocol

import numpy as np

from cc_survival._arrays import Bools, Floats, Ints, ratio
from cc_survival.models.curves import ModelCurve
from cc_survival.models.protocols import Curve
from cc_survival.variance.shortcuts import FamilyErrors, coarse_draws
from cc_survival.variance.streams import Block, Stream, split_into_blocks
from cc_survival.weights.noise import WeightNoise
from cc_survival.weights.weighting import Weighting

KEEP_DRAWS_UP_TO = 4_000_000
# From this many people and steps on, a band's draws are made at a few times only.
_MANY_PEOPLE, _MANY_STEPS = 20_000, 500


class Scale(Protocol):
    """The transform of a curve on which errors are measured."""

    def __call__(self, values: Floats) -> Floats:
        """Transform the values."""

    def slope(self, values: Floats) -> Floats:
        """Return the derivative, or zero where it is not finite."""


@dataclass(frozen=True)
class CurveErrors:
    """A curve's standard error at each time, and a source of blocks of draws of its error.

    Gaussian draws take the standard error as known, so they come with its degrees of freedom.
    A strategy for small samples also has `pointwise_freedom`, for the limits at each time.
    If the draws are of the error's peaks near some positions only, those are `drawn_at`.
    """

    standard_error: Floats
    draws: Callable[[], Iterable[Floats]]
    degrees_of_freedom: float = np.inf
    pointwise_freedom: Floats | None = None
    drawn_at: Callable[[], Ints] | None = None


class CurveSource(Protocol):
    """Gives the errors of any curve of one fit, the same ones on every call."""

    def errors(self, curve: Curve, scale: Scale) -> CurveErrors:
        """Return the errors of ``scale(curve.values)``."""


class FreedomSource(Protocol):
    """Gives the degrees of freedom of any contrast of one fit's coefficients."""

    def freedom(self, matrix: Floats) -> Floats:
        """Return those of each row of ``matrix @ coef``."""

    def joint_freedom(self, matrix: Floats, precision: Floats) -> float:
        """Return those of a test of all the rows."""


@dataclass(frozen=True)
class SumOfSquares:
    """A covariance, as the arguments of `effective_freedom`."""

    by_unit: Floats
    outside: Floats
    people: Floats

    def freedom(self, matrix: Floats) -> Floats:
        """Return the degrees of freedom of each row of ``matrix @ coef``."""
        return effective_freedom(self.by_unit @ matrix.T, self.outside @ matrix.T, self.people)

    def joint_freedom(self, matrix: Floats, precision: Floats) -> float:
        """Return those of a test of all the rows, however the hypothesis is written.

        For n normal terms in k dimensions, the squared leverages add up to k (k + 2) / n.
        """
        terms, k = self.by_unit @ matrix.T, len(matrix)
        fourth = (1 / self.people) @ np.square((terms @ precision * terms).sum(axis=1))
        return float(np.clip(k * (k + 2) / (fourth + 1e-12), 1.0, max(self.people.sum() - 1, 1.0)))


@dataclass(frozen=True)
class Uncertainty:
    """The result of a variance strategy.

    Attributes
    ----------
    covariance : ndarray
    curves : CurveSource
    sampling_variance : callable, optional
        Gives the part of each coefficient's variance that is due to sampling.
    replicates : ndarray, optional
        Bootstrap coefficients, with NaN for a replicate that failed.
    percentile : bool
        Whether confidence limits are quantiles of the replicates.
    degrees_of_freedom : ndarray, optional
        For each coefficient, if its limits and tests are Student's and not normal.
    model_based : bool
        Whether the whole cohort's part of the covariance comes from the model, not from residuals.
    squares : FreedomSource, optional
        What the covariance is made of, from which any contrast has its degrees of freedom.
    """

    covariance: Floats
    curves: CurveSource
    sampling_variance: Callable[[], Floats] | None = None
    replicates: Floats | None = None
    percentile: bool = False
    degrees_of_freedom: Floats | None = None
    model_based: bool = False
    squares: FreedomSource | None = None


@dataclass(frozen=True)
class LinearizedCurves:
    """Exact first-order standard errors, and Gaussian draws with the same covariance."""

    weighting: Weighting
    seed: int
    n_draws: int = 1000

    @cached_property
    def _noise(self) -> WeightNoise:
        return self.weighting.noise()

    @cached_property
    def _phase_two_noise(self) -> WeightNoise:
        return self.weighting.phase_two_noise()

    def __getstate__(self) -> dict[str, object]:
        # The noises hold SciPy's matrices, whose layout may change between versions.
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def errors(self, curve: Curve, scale: Scale, groups: Ints | None = None) -> CurveErrors:
        """Return the errors of ``scale(curve.values)``. The units of `groups` share a shock."""
        phase_one, slope = curve.phase_one, scale.slope(curve.values)
        noise = self._noise if phase_one is None else self._phase_two_noise
        noise, n_people = noise if groups is None else noise.merged(groups), self.weighting.n_people
        # One group of thousands needs only its own people's shocks.
        if (
            isinstance(curve, ModelCurve)
            and curve.gradient is None
            and curve.steps is not None
            and (own := curve.steps.within_stratum())
        ):
            noise, curve, n_people = (
                noise.restricted(own[0]),
                replace(curve, steps=own[1]),
                len(own[0]),
            )
        noisiness = 1 / self._freedom + 1 / curve.degrees_of_freedom
        freedom = 1 / noisiness if noisiness else np.inf
        steps, member = getattr(curve, "steps", None), getattr(curve, "member_of", None)
        is_large = n_people >= _MANY_PEOPLE and len(slope) >= _MANY_STEPS
        if member and not is_large and len(slope) * self.n_draws <= 4 * KEEP_DRAWS_UP_TO:
            family, x = member
            if "linearized" not in family.shared:
                family.shared["linearized"] = FamilyErrors(family, noise, self._blocks(n_people))
            shared = family.shared["linearized"]
            error = np.abs(slope) * np.sqrt(shared.variance(x))
            return CurveErrors(error, partial(shared.draws, x, slope), freedom)
        variance = noise.variance(curve) + (0.0 if phase_one is None else phase_one.variance())
        error = np.abs(slope) * np.sqrt(variance)
        if is_large and steps is not None and phase_one is None:
            roughness = steps.counting_variance()
            coarse = cache(partial(coarse_draws, curve, roughness, noise, self.seed, self.n_draws))
            return CurveErrors(
                error,
                lambda: [coarse()[1] * slope[coarse()[0], None]],
                freedom,
                drawn_at=lambda: coarse()[0],
            )

        def draws() -> Iterable[Floats]:
            for block in self._blocks(n_people):
                rng = block.rng(Stream.GAUSSIAN)
                errors = curve.tangent(noise.draw(rng, block.size))
                if phase_one is not None:
                    errors += phase_one.draw(rng, block.size)
                errors *= slope[:, None]
                yield errors

        return CurveErrors(error, draws, freedom)

    def _blocks(self, n_people: int) -> list[Block]:
        return split_into_blocks(self.seed, self.n_draws, n_people)

    @cached_property
    def _freedom(self) -> float:
        return self.weighting.sample.degrees_of_freedom


def empirical_errors(draws: Callable[[], Iterable[Floats]]) -> CurveErrors:
    """Take the standard error from the draws, keeping them for a second pass if they are few."""
    kept: list[Floats] | None = []
    count, total, squares = 0, 0.0, 0.0
    for block in draws():
        count += block.shape[1]
        total, squares = total + block.sum(axis=1), squares + np.einsum("tb,tb->t", block, block)
        if kept is not None:
            kept = [*kept, block] if count * len(block) <= KEEP_DRAWS_UP_TO else None
    if count < 2:
        raise ValueError(
            "Fewer than two bootstrap replicates succeeded, so the curve has no standard error. "
            "Simplify the model, or use Linearization()."
        )
    variance = np.maximum(squares - np.square(total) / count, 0.0) / (count - 1)
    return CurveErrors(np.sqrt(variance), draws if kept is None else kept.__iter__)


def sampling_variance_of(weighting: Weighting, influence: Floats) -> Floats:
    """Return the phase-two variance of estimates with this influence."""
    return np.diag(weighting.for_comparisons().phase_two_noise().covariance(influence))


def effective_freedom(
    by_unit: Floats, outside: Floats, people: Floats, among: Bools | bool = True
) -> Floats:
    """Return the degrees of freedom of each column's sum of squares: n, for n normal terms.

    A unit's square is shared among the `people` that it holds. Only units `among` add noise.
    """
    squares = np.square(by_unit)
    variance = squares.sum(axis=0) + np.square(outside).sum(axis=0)
    fourth = (among / people) @ np.square(squares)
    return np.clip(
        3 * ratio(variance**2, fourth + 1e-12 * variance**2), 1.0, max(people.sum() - 1, 1.0)
    )
