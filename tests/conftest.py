"""Settings and fixtures for every test."""

import os

# The tests are many and small, so threads only get in one another's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")

import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=10, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


@pytest.fixture
def wilms():
    from cc_survival.datasets import load_wilms

    return load_wilms()


@pytest.fixture
def cohort():
    from tests.studies import small_cohort

    return small_cohort()


@pytest.fixture
def thirds():
    """Return a roster whose controls each weigh 3, and the cohort of which it is a census."""
    import pandas as pd

    from tests.studies import small_cohort

    cohort = small_cohort(n=300)
    controls = cohort[cohort["event"] == 0]
    cases = cohort[cohort["event"] == 1]
    census = pd.concat([cases, controls, controls, controls], ignore_index=True)
    roster = census.assign(
        subcohort=(census.index < len(cohort)) & ((census["event"] == 0) | (census.index % 3 == 0))
    )
    return roster.assign(x=roster["x"].where(roster.index < len(cohort))), census
