"""What the refitting bootstraps share: blocks, parallel jobs, progress and failures."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from lifelines.exceptions import ConvergenceWarning
from tqdm import tqdm

from cc_survival._arrays import Floats
from cc_survival._messages import check_choice, check_whole_number, warn
from cc_survival.designs.weighting import Weighting
from cc_survival.models.protocols import Curve, Model
from cc_survival.variance.strategy import VarianceStrategy
from cc_survival.variance.streams import Block, Stream, split_into_blocks
from cc_survival.variance.uncertainty import CurveErrors, Scale, Uncertainty, empirical_errors

DrawWeights: TypeAlias = Callable[[np.random.Generator, int], Floats]

_TASKS_PER_JOB = 4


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
        check_whole_number("n_resamples", self.n_resamples, 2)
        check_choice("interval", self.interval, ("wald", "percentile"))
        draw = self._weight_source(weighting)
        blocks = split_into_blocks(seed, self.n_resamples, weighting.n_people)
        n_coef = len(model.coef)
        if not n_coef:
            curves = RefittedCurves(draw, blocks, np.empty((self.n_resamples, 0)))
            return Uncertainty(np.empty((0, 0)), curves)
        parameters = self._refit_all(model, draw, blocks, show_progress)
        replicates = parameters[:, :n_coef]
        succeeded = replicates[~np.isnan(replicates[:, 0])]
        if n_failed := len(replicates) - len(succeeded):
            warn(
                f"{n_failed} of {len(replicates)} bootstrap replicates failed to converge and were "
                "left out, so the standard errors may be too small. If they are many, simplify "
                "the model or merge rare categories.",
                ConvergenceWarning,
            )
        covariance = np.full((n_coef, n_coef), np.nan)
        if len(succeeded) > 1:
            covariance = np.atleast_2d(np.cov(succeeded, rowvar=False))
        curves = RefittedCurves(draw, blocks, parameters)
        return Uncertainty(covariance, curves, None, replicates, self.interval == "percentile")

    def _refit_all(
        self, model: Model, draw: DrawWeights, blocks: list[Block], show_progress: bool
    ) -> Floats:
        # Each task ships the data to its worker, so there are only a few for each job.
        n_jobs = effective_n_jobs(self.n_jobs)
        per_task = 1 if n_jobs == 1 else -(-len(blocks) // (n_jobs * _TASKS_PER_JOB))
        tasks = (
            delayed(_refit)(model, draw, blocks[start : start + per_task])
            for start in range(0, len(blocks), per_task)
        )
        try:
            parallel = Parallel(self.n_jobs, return_as="generator")
        except ValueError:  # a backend that cannot yield results as they come
            parallel = Parallel(self.n_jobs)
        if not show_progress:
            return np.vstack(list(parallel(tasks)))
        results = []
        with tqdm(total=self.n_resamples, desc="Bootstrap", unit="fit") as bar:
            for result in parallel(tasks):
                results.append(result)
                bar.update(len(result))
        return np.vstack(results)


def _refit(model: Model, draw: DrawWeights, blocks: list[Block]) -> Floats:
    results = []
    for block in blocks:
        weights = draw(block.rng(Stream.RESAMPLES), block.size)
        usable = ~np.isnan(weights[0])  # calibration may fail in a replicate
        solved = model.refit(weights if usable.all() else np.where(usable, weights, 1.0))
        solved[~usable] = np.nan
        results.append(solved)
    return np.vstack(results)


@dataclass(frozen=True)
class RefittedCurves:
    """Curves of the bootstrap replicates. The weights are drawn again, not stored."""

    draw: DrawWeights
    blocks: list[Block]
    parameters: Floats

    def replicates(self, curve: Curve) -> Iterable[Floats]:
        """Yield the curves of the replicates that succeeded, a block at a time."""
        for block in self.blocks:
            weights = self.draw(block.rng(Stream.RESAMPLES), block.size)
            parameters = self.parameters[block.start : block.start + block.size]
            usable = ~np.isnan(parameters).any(axis=1) & ~np.isnan(weights[0])
            if not usable.all():
                weights, parameters = weights[:, usable], parameters[usable]
            if usable.any():
                yield curve.replicate(weights, parameters)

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

        return empirical_errors(draws)
