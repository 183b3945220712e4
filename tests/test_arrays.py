"""Linear maps and sums by group, against dense arithmetic."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cc_survival._arrays import LinearMap, group_sums

ENTRIES = {
    "a reordering": ([2, 0, 1], [0, 1, 2], [1, 1, 1]),
    "a row and a column left empty": ([2, 0], [0, 2], [1, 1]),
    "two entries in a row": ([1, 1, 2], [0, 1, 2], [1, 1, 1]),
    "two entries in a column": ([0, 1, 2], [1, 1, 0], [1, 1, 1]),
    "one cell twice": ([0, 0], [1, 1], [1, 1]),
    "values other than one": ([2, 0, 1], [0, 1, 2], [1, -1, 0.5]),
    "no entries": ([], [], []),
}


@pytest.mark.parametrize("width", [(), (2,), (1000,)])
@pytest.mark.parametrize("kind", ENTRIES)
def test_a_linear_map_is_its_dense_matrix_by_every_route(kind, width):
    rows, columns, values = map(np.array, ENTRIES[kind], (int, int, float))
    dense = np.zeros((4, 3))
    rng = np.random.default_rng(0)
    np.add.at(dense, (rows, columns), values)
    right = rng.normal(size=(3, *width))
    left = rng.normal(size=(4, *width))
    linear = LinearMap([(rows, columns, values)], dense.shape)
    pickled_before_use = pickle.dumps(linear)
    assert_allclose(linear.apply(right), dense @ right, atol=1e-14)
    assert_allclose(linear.apply_transposed(left), dense.T @ left, atol=1e-14)
    assert pickle.dumps(linear) == pickled_before_use


@pytest.mark.parametrize("group", [[2, 0, 1], [0, 1, 2], [2, 2, 0]])
def test_as_many_groups_as_rows_give_new_sums_as_floats(group):
    values = np.arange(6).reshape(3, 2)
    expected = np.zeros((3, 2))
    np.add.at(expected, group, values)
    sums = group_sums(values, np.array(group), 3)
    assert_array_equal(sums, expected, strict=True)
    assert not np.shares_memory(sums, values)
