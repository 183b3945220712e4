"""The sieve's basis, against its closed form."""

import numpy as np
from numpy.testing import assert_allclose
from scipy.stats import binom

from cc_survival.models.sieve.basis import RisingBasis


def test_the_basis_is_the_binomial_upper_tail():

    times = np.linspace(2, 6, 9)
    assert_allclose(
        RisingBasis(5, 2, 6).values(times),
        binom.sf(np.arange(6) - 1, 5, (times[:, None] - 2) / 4),
        atol=1e-14,
    )
