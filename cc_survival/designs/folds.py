"""Deal a study's rows into folds that are each a small copy of it."""

import numpy as np
import pandas as pd

from cc_survival._arrays import Bools, Ints
from cc_survival.designs.study import Study


def deal_folds(study: Study, n_folds: int, rng: np.random.Generator | None, argument: str) -> Ints:
    """Return each row's fold. With no `rng`, people of one kind are dealt in their own order.

    `argument` is the name under which the user gave the number of folds.
    """
    sample = study.sample
    n_cases = int(sample.case.sum())
    if n_cases < n_folds:
        raise ValueError(
            f"There are {n_cases} cases for {argument}={n_folds}, so some fold would have none. "
            "Use fewer folds."
        )
    # People are sorted by kind and dealt out in turn, so each fold gets its share of each kind.
    tie_breaker = np.arange(len(sample))
    if rng is not None:
        tie_breaker = rng.permutation(tie_breaker)
    sort_keys = [tie_breaker, *sample.kinds]
    cause = getattr(study.outcome, "cause", None)
    if cause is not None:  # it is -1 on a censored row, so this gives each person's cause or 0
        sort_keys.append(np.bincount(study.person, cause + 1))
    rank = np.argsort(np.lexsort(sort_keys))
    dealt_fold = rank % n_folds
    # The members of a cluster or a matched set all go where its leader was dealt.
    return dealt_fold[sample.fold_leader][study.person]


def check_fold(study: Study, is_training: Bools, is_held_out: Bools, number: int) -> None:
    """Refuse a split with no events on one side, or one that divides a person or a matched set."""
    for rows, name in [(is_held_out, "held-out"), (is_training, "training")]:
        if not study.outcome.event[rows].any():
            raise ValueError(
                f"The {name} rows of fold {number} have no events. Give cv a number of folds that "
                "is no more than the number of cases, which are then dealt evenly."
            )
    unit = study.sample.fold_leader[study.person]
    if pd.Index(unit[is_held_out]).isin(unit[is_training]).any():
        raise ValueError(
            f"Fold {number} holds out rows of a person, a cluster or a matched set that it also "
            "trains on. Give cv a number of folds, which keeps those together."
        )
