"""The table that compares the weighted sample with the roster."""

import numpy as np
from numpy.testing import assert_allclose

from tests.inputs.shorthands import fit_wilms, with_gaps
from tests.studies import SIMPLE, STRATIFIED, assert_same_fit, ipw


def test_the_table_against_the_textbook_variance(wilms):
    wilms["uniform"] = np.random.default_rng(0).random(len(wilms))
    table = STRATIFIED.compare_with_roster(wilms, "time", "event", columns=["uniform"])
    controls = wilms.query("event == 0").groupby("stratum")
    n_controls = controls.size()
    n_drawn = controls["subcohort"].sum()
    variance = (
        n_controls**2 * (1 - n_drawn / n_controls) * controls["uniform"].var() / n_drawn
    ).sum()
    roster_mean = wilms["uniform"].mean()
    weighted_mean = np.average(wilms["uniform"], weights=ipw(wilms))
    z = (weighted_mean - roster_mean) * len(wilms) / np.sqrt(variance)
    assert_allclose(table.loc["uniform"].iloc[:3], [roster_mean, weighted_mean, z], rtol=1e-3)
    assert list(table.index) == ["event", "time", "uniform"]
    assert np.isnan(table["z"]["event"])


def test_a_few_rare_people_too_many_are_no_alarm(wilms):
    wilms["subcohort"] = wilms.index.isin(wilms.query("event == 0").index[::80])
    wilms["rare"] = wilms.index.isin(wilms.query("subcohort").index[:2]) | (wilms.index % 600 == 1)
    table = SIMPLE.compare_with_roster(wilms, "time", "event", columns="rare")
    assert 2 < table["z"]["rare"] < 3.6  # its plain z is over 5


def test_blanks_are_left_out_of_the_comparison(wilms):
    rows = with_gaps(wilms.assign(far=wilms["age"] + 1000), "far", 15)
    table = SIMPLE.compare_with_roster(rows, "time", "event", columns=["age", "far"])
    assert_allclose(table["roster"]["far"], rows["far"].mean())
    assert_allclose(table["z"]["far"], table["z"]["age"], atol=0.3)
    placeholders = wilms.assign(age=wilms["age"].where(ipw(wilms, None) > 0, 0))
    assert_same_fit(fit_wilms(with_gaps(placeholders, "age", 15)), fit_wilms(wilms))
