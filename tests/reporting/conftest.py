"""A roster whose cohort is known exactly."""

import pandas as pd
import pytest

from tests.studies import (
    small_cohort,
)


@pytest.fixture
def thirds():
    """Return a roster whose controls each weigh 3, and the cohort of which it is a census."""
    cohort = small_cohort(n=300)
    controls = cohort[cohort["event"] == 0]
    cases = cohort[cohort["event"] == 1]
    census = pd.concat([cases, controls, controls, controls], ignore_index=True)
    roster = census.assign(
        subcohort=(census.index < len(cohort)) & ((census["event"] == 0) | (census.index % 3 == 0))
    )
    return roster.assign(x=roster["x"].where(roster.index < len(cohort))), census
