"""Cross-validation folds that are each a small copy of the study."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.model_selection import BaseCrossValidator

from cc_survival._arrays import Bools
from cc_survival._messages import check_whole_number
from cc_survival.designs.target import read_target
from cc_survival.variance.streams import fix_seed

__all__ = ["CaseCohortKFold"]


class CaseCohortKFold(BaseCrossValidator):
    """K folds, balanced on case status, subcohort membership and sampling stratum.

    The start-stop rows of one person stay together, and so do the members of a matched set.

    Parameters
    ----------
    n_splits : int, default 5
    shuffle : bool, default False
        Whether to shuffle each kind of person before dealing them into the folds.
    random_state : int or numpy.random.Generator, optional
        Seeds the shuffle.
    """

    def __init__(
        self, n_splits: int = 5, *, shuffle: bool = False, random_state: Any = None
    ) -> None:
        check_whole_number("n_splits", n_splits, 2)
        if random_state is not None and not shuffle:
            raise ValueError("random_state has no effect without shuffling. Set shuffle=True.")
        self.n_splits = n_splits
        self.shuffle = shuffle
        self.random_state = random_state

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Return the number of folds. The arguments are ignored."""
        return self.n_splits

    def _iter_test_masks(self, X: Any = None, y: Any = None, groups: Any = None) -> Iterator[Bools]:
        if groups is not None:
            raise ValueError("CaseCohortKFold does not keep groups together. Use GroupKFold.")
        study = read_target(y)
        sample = study.sample
        if (n_cases := int(sample.case.sum())) < self.n_splits:
            raise ValueError(
                f"There are {n_cases} cases for n_splits={self.n_splits}, so some fold would have "
                "none. Use fewer folds."
            )
        place = np.arange(len(sample))
        if self.shuffle:
            place = np.random.default_rng(fix_seed(self.random_state)).permutation(place)
        cause = getattr(study.outcome, "cause", None)
        causes = [] if cause is None else [np.bincount(study.person, cause + 1)]
        order = np.lexsort((place, *sample.kinds, *causes))
        dealt = np.argsort(order) % self.n_splits
        fold = dealt[sample.fold_leader][study.person]
        return (fold == k for k in range(self.n_splits))
