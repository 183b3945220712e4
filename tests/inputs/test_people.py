"""Start-stop rows that cannot be one person's history are refused."""

import pytest

from tests.studies import cox, split_rows

BY_PERSON = {"entry_col": "entry", "id_col": "id"}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"entry": lambda frame: frame["entry"] * 0.9},
            "intervals of one person overlap, for 'id'",
        ),
        (
            {"event": lambda frame: frame.groupby("id")["event"].transform("max")},
            "goes on after the event",
        ),
        (
            {"subcohort": lambda frame: frame["subcohort"] ^ (frame.index == 0)},
            "'subcohort' changes between the rows",
        ),
    ],
)
def test_bad_start_stop_rows(cohort, change, message):
    with pytest.raises(ValueError, match=message):
        cox(split_rows(cohort).assign(**change), fit=BY_PERSON)
