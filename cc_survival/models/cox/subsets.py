"""The distribution of which members of a matched set are its cases, given how many there are.

A set has m members, with relative risks r_k = exp(eta_k), and d cases. Given d, the chance that the
cases are the subset C is (Cox 1972)

    product over k in C of r_k  /  B(m, d),

where B(k, j) is the sum of such products over all subsets of j of the first k members. It follows
the recursion of Gail, Lubin and Rubinstein (1981),

    B(k, j) = B(k - 1, j) + r_k B(k - 1, j - 1).

Given that j of the first k members are cases, the k-th is one with the chance

    q(k, j) = r_k B(k - 1, j - 1) / B(k, j).

So the cases can be drawn one member at a time, from the last to the first. The means and variances
here are those of that chain. They are weighted averages, and cannot overflow. The work is of order
m d for each set.
"""

import numpy as np
from scipy.special import expit

from cc_survival._arrays import Floats, Ints

# This stands for log 0. It is finite, so that the difference of two is not NaN.
LOG_ZERO = -1e30


class CaseSubsets:
    """The distribution of the cases of several sets at once.

    Parameters
    ----------
    log_risk : ndarray of shape (n_members, n_sets) or (n_members, n_sets, n_problems)
        eta. A smaller set is filled up at its end with `LOG_ZERO`.
    n_cases : ndarray of shape (n_sets,)
        d.

    Attributes
    ----------
    log_total : ndarray
        log B(m, d), for each set.
    case_chance : ndarray
        Each member's chance of being a case, in the shape of `log_risk`.
    """

    def __init__(self, log_risk: Floats, n_cases: Ints) -> None:
        n_members = len(log_risk)
        sets = np.arange(len(n_cases))
        # The first axis of `log_b` is j, from 0.
        log_b = np.full((n_cases.max() + 1, *log_risk.shape[1:]), LOG_ZERO)
        log_b[0] = 0.0
        self._q = np.empty((n_members, *log_b[1:].shape))  # for j from 1
        for member in range(n_members):
            as_case = log_risk[member] + log_b[:-1]
            as_control = log_b[1:]
            self._q[member] = expit(as_case - as_control)
            log_b[1:] = np.logaddexp(as_case, as_control)
        self.log_total = log_b[n_cases, sets]

        # The chance that j cases are left to draw, on coming to each member.
        cases_left = np.zeros_like(log_b)
        cases_left[n_cases, sets] = 1.0
        self._drawn = np.empty_like(self._q)  # the chance of that, and of drawing the member
        for member in reversed(range(n_members)):
            self._drawn[member] = cases_left[1:] * self._q[member]
            cases_left[1:] -= self._drawn[member]
            cases_left[:-1] += self._drawn[member]
        self.case_chance = self._drawn.sum(axis=1)

    def covariance(self, X: Floats) -> Floats:
        """Return each set's covariance of its cases' total of `X`: members by sets by covariates.

        Let M(k, j) be the mean total if j of the first k members are cases. Whether member k is
        drawn moves the expected total by ``D = X_k + M(k - 1, j - 1) - M(k - 1, j)``, and so adds
        q (1 - q) D D' to the covariance.
        """
        _, n_sets, n_covariates = X.shape
        covariance = np.zeros((n_sets, n_covariates, n_covariates))
        mean_total = np.zeros((self._q.shape[1] + 1, n_sets, n_covariates))
        for covariates, q, drawn in zip(X, self._q, self._drawn, strict=True):
            difference = covariates + mean_total[:-1] - mean_total[1:]
            weighted = difference * (drawn * (1 - q))[..., None]
            covariance += weighted.transpose(1, 2, 0) @ difference.transpose(1, 0, 2)
            mean_total[1:] += q[..., None] * difference
        return covariance
