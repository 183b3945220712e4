"""Confidence bands and absolute risks of a regression."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cc_survival import MultiplierBootstrap, WacholderBootstrap
from cc_survival.fits.estimates import half_widths
from cc_survival.variance.uncertainty import CurveErrors
from tests.studies import cox

PATIENTS = pd.DataFrame({"x": [0.0, 1.0], "z": [0, 1]}, index=["low", "high"])


def test_critical_values_of_a_known_process():
    # The largest of k independent normals has Sidak's quantile.
    errors = np.array([1.0, 2.0, 3.0, 4.0, 5.0])
    draws = errors[:, None] * np.random.default_rng(0).standard_normal((5, 100_000))
    known = CurveErrors(errors, lambda: np.split(draws, 10, axis=1))
    assert_allclose(half_widths(known, "equal-precision", errors, 0.05), 2.569 * errors, rtol=0.01)
    assert_allclose(half_widths(known, "pointwise", errors, 0.05), 1.96 * errors, rtol=1e-4)
    for kind in ("equal-width", np.sqrt):
        inside = np.abs(draws) <= half_widths(known, kind, errors, 0.05)[:, None]
        assert_allclose(inside.all(axis=0).mean(), 0.95, atol=1e-4)


@pytest.mark.parametrize("variance", [None, MultiplierBootstrap(300), WacholderBootstrap(300)])
@pytest.mark.parametrize("kind", ["equal-precision", "equal-width", "pointwise", np.exp, math.exp])
@pytest.mark.parametrize("span", [None, (0, 5)])
def test_shape_and_order_of_every_kind(cohort, variance, kind, span):
    fitter = cox(cohort, variance=variance, random_state=None)
    band = fitter.confidence_band(PATIENTS, kind=kind, span=span)
    assert list(band.columns) == [
        (patient, part) for patient in PATIENTS.index for part in ("survival", "lower", "upper")
    ]
    assert_allclose(
        band.xs("survival", axis=1, level=1), fitter.predict_survival_function(PATIENTS, band.index)
    )
    assert ((band >= 0) & (band <= 1)).all().all()
    assert (band.diff().iloc[1:] <= 0).all().all()
    high = band["high"]
    assert (high["lower"] <= high["survival"]).all()
    assert (high["survival"] <= high["upper"]).all()
    assert (high["upper"] - high["lower"]).iloc[-1] > 0.1
    pd.testing.assert_frame_equal(fitter.confidence_band(PATIENTS, kind=kind, span=span), band)


def test_a_band_is_wider_for_more_times_and_more_confidence(cohort):
    def width(**options):
        band = cox(cohort).confidence_band(PATIENTS, [3.0], **options)["high"]
        return (band["upper"] - band["lower"]).item()

    assert (
        width(kind="pointwise")
        < width(span=(2.5, 3.5))
        < width(span=(1, 5))
        < width(span=(1, 5), alpha=0.01)
    )


def test_a_band_does_not_depend_on_the_times_shown_or_the_other_subjects(cohort):
    fitter = cox(cohort)
    everything = fitter.confidence_band(PATIENTS, span=(0, 4))["high"]
    some = fitter.confidence_band(PATIENTS[1:], [4, 0, 2.2])["high"]
    assert_allclose(some, everything.reindex(some.index, method="ffill"))
    assert some.loc[0, "upper"] == 1 > some.loc[0, "lower"]


def test_absolute_risk_is_the_conditional_curve(cohort):
    fitter = cox(cohort)
    risk = fitter.predict_absolute_risk(PATIENTS, 1, 4)
    curves = fitter.predict_survival_function(PATIENTS, [1, 4])
    assert_allclose(risk["risk"], 1 - curves.loc[4] / curves.loc[1])
    pointwise = fitter.confidence_band(PATIENTS, [4], kind="pointwise")["high"].iloc[0]
    from_start = fitter.predict_absolute_risk(PATIENTS, 0, 4).loc["high"]
    assert_allclose(1 - from_start[["risk", "upper", "lower"]], pointwise)
    assert_allclose(risk["se"], (risk["upper"] - risk["lower"]) / 3.92, rtol=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"span": (0, 6)}, "past the last follow-up"),
        ({"span": (3, 1)}, "span must be"),
        ({"span": (1, 2), "times": [3]}, "outside span"),
        ({"kind": "hall-wellner"}, "kind must be one of"),
        ({"kind": lambda t: t - 2}, "must be positive"),
        ({"alpha": 95}, "alpha must lie"),
    ],
)
def test_bad_requests(cohort, options, message):
    with pytest.raises(ValueError, match=message):
        cox(cohort).confidence_band(PATIENTS, **options)
