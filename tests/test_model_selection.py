"""The folds of cross-validation respect the design."""

import numpy as np
import pandas as pd
import pytest

from cc_survival import CaseCohortCoxFitter
from cc_survival.model_selection import CaseCohortKFold
from tests.studies import STRATIFIED, assert_same_fit, split_rows


@pytest.mark.parametrize("shuffle", [{}, {"shuffle": True, "random_state": 0}])
def test_folds_are_balanced(wilms, shuffle):
    X, y = STRATIFIED.to_xy(wilms, "time", "event")
    tests = [test for _, test in CaseCohortKFold(5, **shuffle).split(X, y)]
    assert sorted(np.concatenate(tests)) == list(range(len(X)))
    counts = pd.concat(
        [y.iloc[test].value_counts(["event", "subcohort", "stratum"]) for test in tests], axis=1
    )
    assert (counts.max(axis=1) - counts.min(axis=1)).max() == 1


def test_folds_keep_a_persons_rows_together(cohort):
    rows = split_rows(cohort)
    X, y = STRATIFIED.to_xy(rows, "time", "event", "entry", id_col="id")
    for train, test in CaseCohortKFold(3).split(X, y):
        assert not set(y["id"].iloc[train]) & set(y["id"].iloc[test])
    assert_same_fit(
        CaseCohortCoxFitter(STRATIFIED).fit(X, y),
        CaseCohortCoxFitter(STRATIFIED).fit(cohort, "time", "event", entry_col="entry"),
    )
