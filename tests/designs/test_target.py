"""The target `y` carries the sampling facts, and is refused without the right ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cc_survival import CaseCohortCoxFitter, FullCohort
from tests.studies import SIMPLE, STRATIFIED, assert_same_fit, cox, ipw


def test_a_target_from_another_design_or_chosen_by_outcome(xy):
    X, y = xy
    with pytest.raises(ValueError, match="another design"):
        CaseCohortCoxFitter(STRATIFIED).fit(X, y)
    for name, message in (("event", "only cases"), ("subcohort", "lacks the cases outside")):
        with pytest.raises(ValueError, match=message):
            CaseCohortCoxFitter(SIMPLE).fit(X[y[name]], y[y[name]])


def test_to_xy_carries_the_weights_into_any_fold(cohort):
    X, y = STRATIFIED.to_xy(cohort, "time", "event", "entry")
    assert list(X.columns) == ["x", "z"]
    assert_allclose(y["weight"], ipw(cohort)[X.index])
    fold = np.flatnonzero((y["event"] | (np.arange(len(y)) % 3 == 0)).to_numpy())
    rows = cohort.loc[X.index[fold]].assign(w=y["weight"])
    expected = cox(rows, FullCohort(), fit={"weights_col": "w", "entry_col": "entry"})
    assert_allclose(
        CaseCohortCoxFitter(STRATIFIED).fit(X.iloc[fold], y.iloc[fold]).params_, expected.params_
    )


def test_a_bare_y_serves_only_the_whole_cohort(cohort):
    y = np.array(
        list(zip(cohort["event"] == 1, cohort["time"], strict=True)),
        dtype=[("dead", "?"), ("days", "f8")],
    )
    X = cohort[["x", "z"]]
    assert_same_fit(CaseCohortCoxFitter(FullCohort()).fit(X, y), cox(cohort, FullCohort()))
    with pytest.raises(ValueError, match="lacks the sampling facts"):
        CaseCohortCoxFitter(SIMPLE).fit(X, y)
    with pytest.raises(ValueError, match="another design"):
        CaseCohortCoxFitter(FullCohort()).fit(*SIMPLE.to_xy(cohort, "time", "event"))
