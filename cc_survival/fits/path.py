"""A Cox fit whose penalty was chosen along a path."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Bools, Floats
from cc_survival.fits.cox import CoxFit

RULES = {
    "best": "the one with the best score",
    "1se": "the largest whose score was within one standard error of the best",
}


@dataclass(frozen=True)
class Path:
    """The solutions at a series of penalties, and how well each predicts.

    Attributes
    ----------
    penalizers : ndarray of shape (n_penalizers,)
        From the largest.
    names : Index
        Every candidate covariate.
    coef : ndarray of shape (n_penalizers, n_covariates)
    scale : ndarray of shape (n_covariates,)
        The covariates' standard deviations.
    is_penalized : ndarray of shape (n_covariates,)
    converged : ndarray of shape (n_penalizers,)
        Whether the fit to all the rows did, and that of every fold.
    fold_scores : ndarray of shape (n_folds, n_penalizers)
        The held-out log-likelihoods. There are no rows without cross-validation.
    fold_sizes : ndarray of shape (n_folds,)
        How many of the cohort each fold stands for.
    """

    penalizers: Floats
    names: pd.Index
    coef: Floats
    scale: Floats
    is_penalized: Bools
    converged: Bools
    fold_scores: Floats
    fold_sizes: Floats

    @property
    def n_folds(self) -> int:
        """How many folds were scored."""
        return len(self.fold_sizes)

    @property
    def n_kept(self) -> Floats:
        """How many coefficients are not zero at each penalty."""
        return np.count_nonzero(self.coef, axis=1)

    @property
    def scores_per_person(self) -> Floats:
        """Each fold's scores, over its size."""
        return self.fold_scores / self.fold_sizes[:, None]

    @property
    def mean_score(self) -> Floats:
        """The held-out log-likelihood for each person of the cohort."""
        return self.fold_scores.sum(axis=0) / self.fold_sizes.sum()

    @property
    def standard_error(self) -> Floats:
        """That of the `mean_score`, from the spread between the folds."""
        squares = (self.scores_per_person - self.mean_score) ** 2
        return np.sqrt(np.average(squares, axis=0, weights=self.fold_sizes) / (self.n_folds - 1))

    def choose(self, rule: str) -> int:
        """Return the position of the penalty that a rule chooses or, with no folds, the last."""
        if not self.n_folds:
            return len(self.penalizers) - 1
        best = int(self.mean_score.argmax())
        if rule == "best":
            return best
        good_enough = self.mean_score >= self.mean_score[best] - self.standard_error[best]
        return int(good_enough.argmax())


@dataclass(frozen=True)
class SelectedCoxFit(CoxFit):
    """The penalised fit of the terms that were kept at the `chosen` position of a `path`."""

    path: Path
    chosen: int
    rule: str

    def facts(self) -> dict[str, Any]:
        """Describe the method, for a summary's heading."""
        kept = f"{self.path.n_kept[self.chosen]} of {len(self.path.names)}"
        return super().facts() | {"coefficients kept": kept}

    def describe_estimation(self) -> list[str]:
        """Return the sentences of a methods paragraph on how the model was solved."""
        path = self.path
        sentences = super().describe_estimation()
        if path.n_folds:
            sentences.append(
                f"Of {len(path.penalizers)} penalties we chose {RULES[self.rule]}, by the "
                f"{path.n_folds}-fold cross-validated partial likelihood (Verweij and van "
                "Houwelingen 1993)."
            )
        sentences.append(f"It kept {path.n_kept[self.chosen]} of {len(path.names)} coefficients.")
        return sentences
