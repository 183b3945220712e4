"""How often a large-sample score test would reject a true hypothesis, by the jackknife's account.

Let the test of k scores have the covariance V, and the jackknife V_J on v degrees of freedom. The
statistic is too large by about r = trace(V^-1 V_J) / k, and over r it follows Hotelling's
distribution. So a test at the 5% level has about the size::

    P{F(k, v - k + 1) > c (v - k + 1) / (r v k)},

where c is the 95th percentile of chi-squared on k degrees of freedom.
"""

from collections.abc import Iterable

import numpy as np
from scipy.special import chdtri, fdtrc

from cc_survival._arrays import Floats
from cc_survival.fits.fit import Fit
from cc_survival.models.protocols import Model
from cc_survival.models.scores import Scores
from cc_survival.models.solvers.newton import invert
from cc_survival.variance import Jackknife
from cc_survival.variance.strategy import estimate_joint_errors, estimate_uncertainty

NOMINAL_SIZE = 0.05


def likely_sizes(fit: Fit[Model], scores: Scores, tests: Iterable[list[int]]) -> Floats:
    """Return the size of each of some `tests`, which are lists of positions among the `scores`."""
    jackknife = Jackknife()
    uncertainty = estimate_uncertainty(
        jackknife, fit.model, fit.weighting, fit.analysis.seed, False
    )
    squares = estimate_joint_errors(jackknife, scores, fit.weighting, uncertainty).squares
    assert squares is not None
    reported = fit.jointly(scores)
    sizes = []
    for positions in tests:
        k = len(positions)
        of_test = squares.take(positions)
        excess = np.trace(invert(reported.take(positions).covariance) @ of_test.covariance) / k
        freedom = of_test.joint_freedom(np.eye(k), invert(of_test.covariance))
        denominator_df = max(freedom - k + 1, 1.0)
        critical = chdtri(k, NOMINAL_SIZE) / excess
        sizes.append(fdtrc(k, denominator_df, critical * denominator_df / (freedom * k)))
    return np.array(sizes)
