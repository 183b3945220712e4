"""The saddlepoint approximation, against a known tail."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

from cc_survival.models.saddlepoint import ResidualSum


def test_the_saddlepoint_has_the_tail_of_a_gamma():
    residuals = stats.expon.ppf((np.arange(20000) + 0.5) / 20000)
    loadings = (np.arange(20000) < 12)[:, None] * np.ones(3)
    observed = np.array([13.0, 18.0, 22.0])
    log_p = ResidualSum(residuals, np.zeros(20000, int)).log_p(observed, loadings, np.zeros(3))
    assert_allclose(np.exp(log_p), stats.gamma.sf(12 + observed, 12), rtol=0.12)
