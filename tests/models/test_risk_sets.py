"""Sums over intervals, and the time under observation, against brute force."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from cc_survival.models.risk_sets.intervals import Intervals, TreeIntervals
from cc_survival.models.risk_sets.observed import ObservedTime


@pytest.mark.parametrize("kind", [Intervals, TreeIntervals])
@given(st.integers(1, 40))
def test_interval_sums_equal_the_full_matrix(kind, size):
    rng = np.random.default_rng(size)
    start, stop = rng.integers(size + 1, size=(2, 60))
    covers = (start[:, None] <= np.arange(size)) & (np.arange(size) < stop[:, None])
    values = rng.normal(size=(60, 2))
    increments = rng.normal(size=size)
    assert_allclose(kind(start, stop, size).total(values), covers.T @ values, atol=1e-12)
    assert_allclose(kind(start, stop, size).accumulate(increments), covers @ increments, atol=1e-12)


@given(st.integers(0, 100))
def test_the_unobserved_share_against_a_fine_grid(seed):
    rng = np.random.default_rng(seed)
    entry = rng.uniform(1, 9, 12)
    stratum = np.arange(12) % 3
    exit = entry + rng.uniform(0, 2, 12)
    start, end = np.sort(rng.uniform(0, 12, (2, 3)), axis=0)
    grid = np.linspace(start, end, 4000)
    at_risk = (entry < grid[:, stratum]) & (grid[:, stratum] <= exit)
    covered = at_risk.reshape(-1, 4, 3).any(axis=1)
    share = ObservedTime(exit, entry, stratum).share_missing(np.arange(3), start, end)
    assert_allclose(share, 1 - covered.mean(axis=0), atol=2e-3)
