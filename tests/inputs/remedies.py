"""A clean study, for tests that spoil it and then follow the advice of the message."""

import numpy as np
import pytest

from tests.studies import SIMPLE, cox, small_cohort, split_rows

ROSTER = small_cohort(n=600).assign(
    site=lambda rows: np.array(["east", "north", "south"])[rows.index % 3],
    measured=lambda rows: rows["subcohort"] | (rows["event"] == 1),
)
START_STOP_ROWS = split_rows(ROSTER)
BY_PERSON = {"entry_col": "entry", "id_col": "id"}


def fit_roster(data=ROSTER, design=SIMPLE, method="ipw", **fit_options):
    return cox(data, design, method=method, fit=fit_options)


def provoke(message, attempt, *arguments, **keywords):
    """Assert that a call gives this error or warning. Warnings are errors in these tests."""
    with pytest.raises((ValueError, Warning), match=message):
        attempt(*arguments, **keywords)
