"""The estimators as their papers write them: one event at a time, slowly."""

import numpy as np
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
    cases = np.flatnonzero((data["event"] == 1) & (time <= at))
    return sum(event_weight[i] / risk[(entry < time[i]) & (time >= time[i])].sum() for i in cases)


def product_limit(data, weights, at):
    time, event = data["time"].to_numpy(), data["event"].to_numpy() == 1
    survival = 1.0
    for t in np.unique(time[event & (time <= at)]):
        at_risk = weights[(data["entry"].to_numpy() < t) & (time >= t)].sum()
        survival *= 1 - weights[event & (time == t)].sum() / at_risk
    return survival
