"""What the refitting bootstraps share: blocks, parallel jobs, progress and failures."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, TypeAlias

import numpy as np
from joblib import effective_n_jobs
from tqdm import tqdm

from cc_survival._arrays import Floats
from cc_survival._limits import MOST_RESAMPLES
from cc_survival._messages import check_choice, check_whole_number
from cc_survival._parallel import map_in_order
from cc_survival.models.curves import Family
from cc_survival.models.protocols import Curve, Model
from cc_survival.variance.strategy import VarianceStrategy
from cc_survival.variance.streams import Block, Stream, split_into_blocks
from cc_survival.variance.uncertainty import (
    KEEP_DRAWS_UP_TO,
    CurveErrors,
    Scale,
    Uncertainty,
    empirical_errors,
)
from cc_survival.weights.weighting import Weighting

DrawWeights: TypeAlias = Callable[[np.random.Generator, int], Floats]

_BLOCKS_PER_TASK = 16


class RefittingBootstrap(VarianceStrategy):
    """A bootstrap that solves the model again under random weights."""

    def __init__(
        self, n_resamples: int = 1000, *, interval: str = "wald", n_jobs: int | None = None
    ) -> None:
        self.n_resamples = n_resamples
        self.interval = interval
        self.n_jobs = n_jobs

    def _weight_source(self, weighting: Weighting) -> DrawWeights:
        raise NotImplementedError

    def _estimate(
        self, model: Model, weighting: Weighting, seed: int, show_progress: bool
    ) -> Uncertainty:
        check_whole_number("n_resamples", self.n_resamples, 2, MOST_RESAMPLES)
        check_choice("interval", self.interval, ("wald", "percentile"))
        draw = self._weight_source(weighting)
        blocks = split_into_blocks(seed, self.n_resamples, weighting.n_people)
        n_coef = len(model.coef)
        if not model.n_parameters:
            curves = RefittedCurves(draw, blocks, np.empty((self.n_resamples, 0)), self.n_jobs)
            return Uncertainty(np.empty((0, 0)), curves)
        parameters = self._refit_all(
            model, self._weight_source(weighting.for_comparisons()), blocks, show_progress
        )
        replicates = parameters[:, :n_coef]
        succeeded = replicates[~np.isnan(parameters[:, 0])]
        covariance = np.full((n_coef, n_coef), np.nan)
        if n_coef and len(succeeded) > 1:
            covariance = np.atleast_2d(np.cov(succeeded, rowvar=False))
        curves = RefittedCurves(draw, blocks, parameters, self.n_jobs)
        return Uncertainty(covariance, curves, None, replicates, self.interval == "percentile")

    def _refit_all(
        self, model: Model, draw: DrawWeights, blocks: list[Block], show_progress: bool
    ) -> Floats:
        solved = _map_blocks(partial(_refit, model, draw), blocks, self.n_jobs)
        if not show_progress:
            return np.vstack(list(solved))
        results = []
        with tqdm(total=self.n_resamples, desc="Bootstrap", unit="fit") as bar:
            for result in solved:
                results.append(result)
                bar.update(len(result))
        return np.vstack(results)


def _map_blocks(
    work: Callable[[Block], Floats], blocks: list[Block], n_jobs: int | None
) -> Iterator[Floats]:
    """Yield the result for each block, in order, through joblib if there are several jobs."""
    n_workers = effective_n_jobs(n_jobs)
    if n_workers == 1:
        return map(work, blocks)
    # Each task ships the data to its worker, and its results wait in memory.
    per_task = min(-(-len(blocks) // n_workers), _BLOCKS_PER_TASK)
    starts = range(0, len(blocks), per_task)
    tasks = (blocks[start : start + per_task] for start in starts)
    return chain.from_iterable(map_in_order(partial(_each, work), tasks, n_jobs))


def _each(work: Callable[[Block], Floats], blocks: list[Block]) -> list[Floats]:
    return [work(block) for block in blocks]


def _refit(model: Model, draw: DrawWeights, block: Block) -> Floats:
    weights = draw(block.rng(Stream.RESAMPLES), block.size)
    usable = ~np.isnan(weights[0])  # calibration may fail in a replicate
    if usable.all():
        return model.refit(weights)
    return np.where(usable[:, None], model.refit(np.where(usable, weights, 1.0)), np.nan)


class _WithCoefficients:
    """A family's base with the coefficients below it, as far as replicates need."""

    def __init__(self, family: Family) -> None:
        self._family, self.values = family, np.append(family.base.values, family.coef)

    def replicate(self, weights: Floats, parameters: Floats) -> Floats:
        base, coef = self._family.base, self._family.coef
        return np.vstack([base.replicate(weights, parameters), parameters[:, : len(coef)].T])


@dataclass(frozen=True)
class RefittedCurves:
    """Curves of the bootstrap replicates. The weights are drawn again, not stored."""

    draw: DrawWeights
    blocks: list[Block]
    parameters: Floats
    n_jobs: int | None

    def _replicate(self, curve: Curve, block: Block) -> Floats:
        weights = self.draw(block.rng(Stream.RESAMPLES), block.size)
        parameters = self.parameters[block.start : block.start + block.size]
        usable = ~np.isnan(parameters).any(axis=1) & ~np.isnan(weights[0])
        if not usable.any():
            return np.empty((len(curve.values), 0))
        if not usable.all():
            weights, parameters = weights[:, usable], parameters[usable]
        return curve.replicate(weights, parameters)

    def replicates(self, curve: Any) -> Iterator[Floats]:
        """Yield the curves of the replicates that succeeded, a block at a time."""
        member = getattr(curve, "member_of", None)
        if member is None or len(curve.values) * len(self.parameters) > KEEP_DRAWS_UP_TO:
            return _map_blocks(partial(self._replicate, curve), self.blocks, self.n_jobs)
        family, x = member
        if "replicates" not in family.shared:
            family.shared["replicates"] = np.hstack(
                list(self.replicates(_WithCoefficients(family)))
            )
        of_base, coef = np.split(family.shared["replicates"], [len(curve.values)])
        return iter([of_base * np.exp(x @ coef)])

    def errors(self, curve: Curve, scale: Scale) -> CurveErrors:
        """Return the errors of ``scale(curve.values)``."""
        values = curve.values[:, None]

        def draws() -> Iterable[Floats]:
            for replicates in self.replicates(curve):
                with np.errstate(all="ignore"):
                    errors = scale(replicates) - scale(values)
                    if not np.isfinite(errors).all():  # as for the log of a hazard of zero
                        linear = np.nan_to_num(
                            scale.slope(values) * (replicates - values), posinf=0, neginf=0
                        )
                        errors = np.where(np.isfinite(errors), errors, linear)
                yield errors

        return replace(empirical_errors(draws), degrees_of_freedom=curve.degrees_of_freedom)
