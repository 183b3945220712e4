"""The bands of standardised risks have the errors and the scale that their coverage rests on."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import cc_survival as cc
from cc_survival.statistics import standardized_contrast, standardized_risk


@pytest.fixture(scope="module")
def study():
    """A cohort in which x decides so much that the roster's values of it are half the error."""
    rng = np.random.default_rng(0)
    roster = pd.DataFrame({"x": rng.normal(size=600), "z": rng.integers(2, size=600)})
    roster["time"] = rng.exponential(np.exp(-2.5 * roster["x"] - 0.5 * roster["z"]))
    roster["event"] = 1
    roster["subcohort"] = roster.index % 10 > 0
    roster.loc[roster["time"] > 3, ["time", "event"]] = [3, 0]
    fitter = cc.CaseCohortCoxFitter(
        cc.CaseCohort("subcohort"), cc.Linearization(n_draws=20_000), random_state=0
    )
    return fitter.fit(roster, "time", "event", formula="x + z"), roster


def hazard(risk):
    return -np.log1p(-risk)


def test_a_band_over_the_exposure_has_the_rosters_noise(study):
    band = standardized_risk(*study, "z", [0, 1], 1, band="exposure")
    pointwise = standardized_risk(*study, "z", [0, 1], 1)
    first, second = pointwise["se"]
    of_difference = standardized_contrast(*study, "z", 1, 0, 1)["se"].item()
    correlation = (first**2 + second**2 - of_difference**2) / (2 * first * second)
    normal = stats.multivariate_normal(cov=[[1, correlation], [correlation, 1]], seed=0)
    critical = optimize.brentq(lambda c: normal.cdf([c, c], lower_limit=[-c, -c]) - 0.95, 1.9, 2.3)

    def half_width(table):
        return np.log(hazard(table["upper"]) / hazard(table["risk"])).iloc[0]

    assert half_width(band) / half_width(pointwise) == pytest.approx(critical / 1.96, rel=0.02)


def test_a_band_over_time_is_symmetric_in_the_cube_root_of_the_hazard(study):
    band = np.cbrt(hazard(standardized_risk(*study, "z", [0], [0.01, 1], band="time")))
    assert np.allclose(band["upper"] - band["risk"], band["risk"] - band["lower"])


def test_the_limits_of_a_ratio_are_symmetric_in_its_logarithm(study):
    table = standardized_contrast(*study, "z", 1, 0, 0.01, scale="ratio")
    assert (table["lower"] * table["upper"]).item() == pytest.approx(table["ratio"].item() ** 2)
