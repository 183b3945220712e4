"""The real data sets and the papers' simulators."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cc_survival import datasets


def test_real_data():
    wilms = datasets.load_wilms()
    burn = datasets.load_burn()
    assert (len(wilms), wilms["event"].sum(), wilms["subcohort"].sum()) == (4028, 571, 668)
    assert (len(burn), burn["Z1"].sum(), burn["D1"].sum()) == (154, 84, 99)


@pytest.mark.parametrize(
    ("simulate", "options", "share"),
    [
        (datasets.simulate_huang, {}, 0.095),
        (datasets.simulate_huang, {"baseline_hazard": 1.0}, 0.5),
        (datasets.simulate_borgan, {"mean": 4.0, "sd": 2.0}, 0.1),
        (datasets.simulate_saegusa_nandori, {"shape": 3.0}, 0.2),
        (datasets.simulate_zhou, {"event_share": 0.05}, 0.05),
        (datasets.simulate_ding, {"baseline": "log-logistic"}, 0.1),
        (datasets.simulate_ding, {"coef": (0.7, 0.5, 0.5), "censoring": 0.8}, 0.2),
    ],
)
def test_simulators_are_seeded_and_have_the_papers_event_rates(simulate, options, share):
    cohort = simulate(60000, **options, random_state=0)
    cases = cohort["event"] if "event" in cohort else np.isfinite(cohort["upper"])
    assert_allclose(cases.mean(), share, rtol=0.05)
    pd.testing.assert_frame_equal(simulate(60000, **options, random_state=0), cohort)
    assert not simulate(60000, **options, random_state=1).equals(cohort)
