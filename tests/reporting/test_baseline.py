"""Table 1."""

import numpy as np
from numpy.testing import assert_allclose

import cc_survival as cc
from cc_survival import reporting
from tests.studies import SIMPLE, STRATIFIED, ipw


def test_table_one_describes_the_cohort(thirds):
    roster, census = thirds
    roster["site"] = np.where(roster["z"], "north", np.where(roster.index % 50, "south", None))
    table = reporting.table_one(SIMPLE, roster, "event", ["x", "z", "site"])
    groups = {
        "cohort": census,
        "subcohort": roster[roster["subcohort"]],
        "cases": census[census["event"] == 1],
    }
    for name, rows in groups.items():
        expected = [
            len(rows),
            rows["x"].mean(),
            rows["x"].std(),
            *rows["x"].quantile([0.5, 0.25, 0.75]),
            0,
            100 * rows["z"].mean(),
        ]
        assert_allclose(table[name].drop(("people", "sampled"))[:8], expected)
    assert table.loc[("site", "missing"), "cohort"] == roster["site"].isna().sum() > 0
    text = reporting.table_one(SIMPLE, roster, "event", ["x", "z"], categorical="z", formatted=True)
    assert (
        text.loc[("x", "mean (SD)"), "cohort"]
        == f"{census['x'].mean():.1f} ({census['x'].std():.1f})"
    )
    assert list(text.loc["z"].index) == ["0, %", "1, %"]


def test_table_one_takes_from_the_roster_what_it_has(cohort):
    sampled = ipw(cohort) > 0
    data = cohort.assign(assay=cohort["x"].where(sampled), filled=cohort["x"] * sampled)
    table = reporting.table_one(STRATIFIED, data, "event", ["x", "assay", "filled"])
    means = table["cohort"][:, "mean"]
    assert_allclose(
        means, [cohort["x"].mean(), *[np.average(cohort["x"], weights=ipw(cohort))] * 2]
    )


def test_table_one_weights_the_non_cases_of_a_two_phase_study(cohort):
    cohort["measured"] = (cohort["event"] + cohort["z"] > 0) | (cohort.index % 3 == 0)
    data = cohort.assign(x=cohort["x"].where(cohort["measured"]))
    design = cc.TwoPhase("measured", stratum_col=["event", "z"])
    column = reporting.table_one(design, data, "event", ["x", "z"])["non-cases"]
    non_cases = data[data["event"] == 0]
    mean = non_cases.groupby("z")["x"].transform("mean").mean()
    assert_allclose(
        column[[("people", "n"), ("z", "%"), ("x", "mean")]],
        [len(non_cases), 100 * non_cases["z"].mean(), mean],
    )
