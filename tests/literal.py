"""The estimators as their papers write them: one event at a time, slowly."""

import numpy as np
from scipy import stats
from scipy.optimize import root


def solve_cox(data, event_weight, risk_weights, covariates=("x", "z")):
    """Solve the score with Breslow's ties. `risk_weights(i)` weighs the risk set of case i."""
    X = data[list(covariates)].to_numpy()
    time = data["time"].to_numpy()
    entry = data["entry"].to_numpy()
    risk_sets = {
        i: risk_weights(i) * ((entry < time[i]) & (time >= time[i]))
        for i in np.flatnonzero(data["event"])
    }

    def score(coef):
        risk = np.exp(X @ coef)
        return sum(
            event_weight[i] * (X[i] - (w * risk) @ X / (w @ risk)) for i, w in risk_sets.items()
        )

    solution = root(score, np.zeros(len(covariates)), tol=1e-12)
    assert np.abs(score(solution.x)).max() < 1e-8
    return solution.x


def huang_weights(data, method, multipliers):
    """Return Huang's risk weights, with every count taken from the multipliers of the roster."""
    case = data["event"].to_numpy() == 1
    member = data["subcohort"].to_numpy()
    n = multipliers.sum()
    m = multipliers[member].sum()
    n1 = multipliers[case].sum()
    m1 = multipliers[member & case].sum()
    weights_by_method = {
        "self-prentice": member * n / m,
        "chen-lo-1": np.where(case, n * m1 / (m * n1), member * n / m),
        "chen-lo-2": np.where(case, 1.0, member * (n - n1) / (m - m1)),
    }
    return multipliers * weights_by_method[method]


def breslow(data, coef, event_weight, risk_weight, at):
    time = data["time"].to_numpy()
    entry = data["entry"].to_numpy()
    risk = risk_weight * np.exp(data[["x", "z"]].to_numpy() @ coef)
    cases = np.flatnonzero(data["event"])
    jumps = [event_weight[i] / risk[(entry < time[i]) & (time >= time[i])].sum() for i in cases]
    return np.greater_equal.outer(at, time[cases]) @ jumps


def product_limit(data, weights, at):
    time = data["time"].to_numpy()
    event = data["event"].to_numpy()
    entry = data["entry"].to_numpy()
    survival = 1.0
    for t in np.unique(time[event == 1]):
        failing = weights[(event == 1) & (time == t)].sum()
        at_risk = weights[(entry < t) & (time >= t)].sum()
        hazard = failing / at_risk
        survival = survival * (1 - hazard * (t <= at))
    return survival


def derivatives(function, weights, step=1e-6):
    """Return the derivative of a function of the weights: people by values."""
    shifts = step * np.eye(len(weights))
    return np.array([function(weights + shift) - function(weights - shift) for shift in shifts]) / (
        2 * step
    )


def two_phase_covariance(influence, weights, cells):
    """Return the whole-cohort covariance, plus that of a fixed-size sample of each cell."""
    covariance = influence.T @ (influence * weights[:, None])
    for cell in np.unique(cells):
        cell_influence = influence[cells == cell]
        weight = weights[cells == cell][0]
        spread = np.cov(cell_influence, rowvar=False)
        covariance = covariance + len(cell_influence) * weight * (weight - 1) * spread
    return covariance


def critical_value(covariance, freedom):
    """Return the 95% point of the largest standardised error, with Student's correction."""
    errors = np.sqrt(np.diag(covariance))
    draws = np.random.default_rng(0).multivariate_normal(
        np.zeros(len(errors)), covariance / np.outer(errors, errors), 200_000, method="eigh"
    )
    normal_value = np.quantile(np.abs(draws).max(axis=1), 0.95)
    return stats.t.isf(stats.norm.sf(normal_value), freedom)
