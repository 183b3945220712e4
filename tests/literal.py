"""The estimators as their papers write them: one event at a time, slowly."""

import numpy as np
from scipy import stats
from scipy.optimize import root


def solve_cox(data, event_weight, risk_weights, covariates=("x", "z")):
    """Solve the score with Breslow's ties. `risk_weights(i)` weighs the risk set of case i."""
    X, time, entry = (
        data[list(covariates)].to_numpy(),
        data["time"].to_numpy(),
        data["entry"].to_numpy(),
    )
    sets = {
        i: risk_weights(i) * ((entry < time[i]) & (time >= time[i]))
        for i in np.flatnonzero(data["event"])
    }

    def score(coef):
        risk = np.exp(X @ coef)
        return sum(event_weight[i] * (X[i] - (w * risk) @ X / (w @ risk)) for i, w in sets.items())

    solution = root(score, np.zeros(len(covariates)), tol=1e-12)
    assert np.abs(score(solution.x)).max() < 1e-8
    return solution.x


def huang_weights(data, method, multipliers):
    """Return Huang's risk weights, with every count taken from the multipliers of the roster."""
    case, member = data["event"].to_numpy() == 1, data["subcohort"].to_numpy()
    n, m = multipliers.sum(), multipliers[member].sum()
    n1, m1 = multipliers[case].sum(), multipliers[member & case].sum()
    return (
        multipliers
        * {
            "self-prentice": member * n / m,
            "chen-lo-1": np.where(case, n * m1 / (m * n1), member * n / m),
            "chen-lo-2": np.where(case, 1.0, member * (n - n1) / (m - m1)),
        }[method]
    )


def breslow(data, coef, event_weight, risk_weight, at):
    time, entry = data["time"].to_numpy(), data["entry"].to_numpy()
    risk = risk_weight * np.exp(data[["x", "z"]].to_numpy() @ coef)
    cases = np.flatnonzero(data["event"])
    jumps = [event_weight[i] / risk[(entry < time[i]) & (time >= time[i])].sum() for i in cases]
    return np.greater_equal.outer(at, time[cases]) @ jumps


def product_limit(data, weights, at):
    time, event, entry = (data[name].to_numpy() for name in ("time", "event", "entry"))
    survival = 1.0
    for t in np.unique(time[event == 1]):
        hazard = (
            weights[(event == 1) & (time == t)].sum() / weights[(entry < t) & (time >= t)].sum()
        )
        survival = survival * (1 - hazard * (t <= at))
    return survival


def derivatives(function, weights, step=1e-6):
    """Return the derivative of a function of the weights: people by values."""
    shifts = step * np.eye(len(weights))
    return np.array([function(weights + e) - function(weights - e) for e in shifts]) / (2 * step)


def two_phase_covariance(influence, weights, cells):
    """Return the whole-cohort covariance, plus that of a fixed-size sample of each cell."""
    covariance = influence.T @ (influence * weights[:, None])
    for cell in np.unique(cells):
        own, weight = influence[cells == cell], weights[cells == cell][0]
        covariance = covariance + len(own) * weight * (weight - 1) * np.cov(own, rowvar=False)
    return covariance


def critical_value(covariance, freedom):
    """Return the 95% point of the largest standardised error, with Student's correction."""
    errors = np.sqrt(np.diag(covariance))
    draws = np.random.default_rng(0).multivariate_normal(
        np.zeros(len(errors)), covariance / np.outer(errors, errors), 200_000, method="eigh"
    )
    return stats.t.isf(stats.norm.sf(np.quantile(np.abs(draws).max(axis=1), 0.95)), freedom)
