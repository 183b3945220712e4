"""Cross-validation folds that are each a small copy of the study."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike
from sklearn.model_selection import BaseCrossValidator

from cc_survival._arrays import Bools
from cc_survival._messages import check_whole_number
from cc_survival._types import Rows, Seed, Target
from cc_survival.designs.target import read_target
from cc_survival.variance.streams import fix_seed

__all__ = ["CaseCohortKFold"]


class CaseCohortKFold(BaseCrossValidator):
    """K folds, balanced on case status, subcohort membership and sampling stratum.

    The start-stop rows of one person stay together, and so do the members of a matched set.

    Parameters
    ----------
    n_splits : int, default 5
        The number of folds. There must be at least as many cases.
    shuffle : bool, default False
        Whether to shuffle each kind of person before dealing them into the folds.
    random_state : int or numpy.random.Generator, optional
        Seeds the shuffle.

    Examples
    --------
    >>> from cc_survival import CaseCohort
    >>> from cc_survival.datasets import load_wilms
    >>> from cc_survival.model_selection import CaseCohortKFold
    >>> X, y = CaseCohort("subcohort").to_xy(load_wilms(), "time", "event")
    >>> [len(test) for _, test in CaseCohortKFold(3).split(X, y)]
    [385, 385, 384]
    """

    def __init__(
        self, n_splits: int = 5, *, shuffle: bool = False, random_state: Seed | None = None
    ) -> None:
        check_whole_number("n_splits", n_splits, 2)
        if random_state is not None and not shuffle:
            raise ValueError("random_state has no effect without shuffling. Set shuffle=True.")
        self.n_splits = n_splits
        self.shuffle = shuffle
        self.random_state = random_state

    def get_n_splits(
        self, X: Rows | None = None, y: Target | None = None, groups: ArrayLike | None = None
    ) -> int:
        """Return the number of folds.

        Parameters
        ----------
        X, y, groups
            Ignored.

        Returns
        -------
        int
        """
        return self.n_splits

    def _iter_test_masks(
        self, X: Rows | None = None, y: Target | None = None, groups: ArrayLike | None = None
    ) -> Iterator[Bools]:
        """Return a mask of the rows in each fold. scikit-learn's `split` calls this."""
        if groups is not None:
            raise ValueError("CaseCohortKFold does not keep groups together. Use GroupKFold.")
        study = read_target(y)
        sample = study.sample
        n_cases = int(sample.case.sum())
        if n_cases < self.n_splits:
            raise ValueError(
                f"There are {n_cases} cases for n_splits={self.n_splits}, so some fold would have "
                "none. Use fewer folds."
            )
        # People are sorted by kind and dealt out in turn, so each fold gets its share of each kind.
        tie_breaker = np.arange(len(sample))
        if self.shuffle:
            rng = np.random.default_rng(fix_seed(self.random_state))
            tie_breaker = rng.permutation(tie_breaker)
        sort_keys = [tie_breaker, *sample.kinds]
        cause = getattr(study.outcome, "cause", None)
        if cause is not None:  # it is -1 on a censored row, so this gives each person's cause or 0
            sort_keys.append(np.bincount(study.person, cause + 1))
        rank = np.argsort(np.lexsort(sort_keys))
        dealt_fold = rank % self.n_splits
        # The members of a matched set all go where its leader was dealt.
        fold_of_row = dealt_fold[sample.fold_leader][study.person]
        return (fold_of_row == k for k in range(self.n_splits))
