"""The rules that pool imputations, against R's mice and by hand."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from cc_survival.fits.pooling import pool, pooled_likelihood_ratio
from tests.studies import REFERENCE


def test_pooling_matches_mice():
    mice = json.loads((REFERENCE / "pooling.json").read_text())
    coef, total, freedom, missing = pool(
        np.array(mice["each"]), np.array(mice["covariances"]), mice["events"][0] - 2
    )
    assert_allclose(
        [coef, np.diag(total), freedom, missing],
        [mice[name] for name in ("estimate", "t", "df", "fmi")],
    )


def test_the_likelihood_ratio_test_by_hand():
    # The relative increase is (3 + 1) / (2 * 2) * (10 - 9) = 1, and t = 4.
    statistic, p = pooled_likelihood_ratio([8, 10, 12], [7, 9, 11], df=2)
    assert statistic == pytest.approx(4.5)
    assert p == pytest.approx(stats.f.sf(4.5 / 2, 2, 4 * 1.5 * 4 / 2))
