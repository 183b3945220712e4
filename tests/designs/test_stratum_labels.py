"""A stratum is known by the values of its columns, never by how its label is spelt."""

import numpy as np
import pytest

from cc_survival import CaseCohortCoxFitter, TwoPhase
from tests.studies import assert_same_fit

BY_COLUMNS = TwoPhase("drawn", stratum_col=["event", "band"])
BY_CELL = TwoPhase("drawn", stratum_col="cell")


@pytest.fixture
def roster(wilms):
    old = wilms["age"] > 4
    chance = np.where(wilms["event"], np.where(old, 0.9, 0.3), np.where(old, 0.01, 0.05))
    drawn = np.random.default_rng(0).random(len(wilms)) < chance
    return wilms.assign(drawn=drawn, band=np.where(old, "old", "young"))


def debiased(design, *data):
    return CaseCohortCoxFitter(design, method="ipw-debiased").fit(
        *data, formula="unfavourable + age"
    )


def with_cells(roster, pattern):
    return roster.assign(cell=list(map(pattern.format, roster["event"], roster["band"])))


@pytest.mark.parametrize("pattern", ["{}, {}", "({}, '{}')"])
def test_the_spelling_of_one_columns_labels_changes_nothing(roster, pattern):
    expected = debiased(BY_CELL, with_cells(roster, "{}_{}"), "time", "event")
    respelt = with_cells(roster, pattern)
    assert_same_fit(debiased(BY_CELL, respelt, "time", "event"), expected)
    assert_same_fit(debiased(BY_CELL, *BY_CELL.to_xy(respelt, "time", "event")), expected)


def test_several_columns_stay_apart_whatever_their_labels_hold(roster):
    expected = debiased(BY_COLUMNS, roster, "time", "event")
    as_one_column = debiased(BY_CELL, with_cells(roster, "{}_{}"), "time", "event")
    assert abs(expected.params_ - as_one_column.params_).max() > 1e-3
    respelt = roster.assign(band=roster["band"].map({"old": "(4, 20]", "young": "0, 1, 2"}))
    assert_same_fit(debiased(BY_COLUMNS, respelt, "time", "event"), expected)
    assert_same_fit(debiased(BY_COLUMNS, *BY_COLUMNS.to_xy(respelt, "time", "event")), expected)


def test_a_target_stored_by_an_earlier_release_keeps_its_columns_apart(roster):
    X, y = BY_COLUMNS.to_xy(roster, "time", "event")
    stored = y.drop(columns=["stratum_part_0", "stratum_part_1", "column_names"])
    assert_same_fit(debiased(BY_COLUMNS, X, stored), debiased(BY_COLUMNS, X, y))
