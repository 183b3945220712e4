"""Name the covariates whose coefficients the data cannot tell apart."""

from collections.abc import Callable, Mapping

import numpy as np

from cc_survival._arrays import Floats
from cc_survival._messages import quote

_SINGULAR = 1e-11


def center_and_scale(X: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return each column's weighted mean and standard deviation; zero for a constant column."""
    total = weights.sum()
    mean = weights @ X / total
    squares = X - mean
    variance = weights @ np.square(squares, out=squares) / (total - 1 if total > 1 else total)
    return mean, np.where(variance > (1e-13 * mean) ** 2, np.sqrt(variance), 0.0)


def refuse_constant(scale: Floats, names: list[str]) -> None:
    """Raise if a covariate has no spread."""
    if not scale.all():
        raise ValueError(
            f"Covariate {quote(np.array(names)[scale == 0])} is constant in the sample, so it has "
            "no effect to estimate. Remove it, or list the other covariates with formula=."
        )


def refuse_collinear(
    information: Floats,
    scale: Floats,
    names: list[str],
    remedies: Callable[[], Mapping[str, str]] = dict,
) -> None:
    """Raise if an information or cross-product matrix of the covariates is singular.

    `remedies` gives the advice that particular covariates need.
    """
    if not names:
        return
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    flat = values < _SINGULAR * max(values[-1], 1.0)
    if not flat.any():
        return
    involved = np.array(names)[np.abs(vectors[:, flat]).max(axis=1) > 1e-4]
    if len(involved) <= flat.sum():
        raise ValueError(
            f"Covariate {quote(involved)} is constant among those at risk at every event, as when "
            "it is also in strata=. It has no effect to estimate: remove it."
        )
    particular = [remedy for name, remedy in remedies().items() if name in involved]
    remedy = (
        particular[0] if particular else "Remove one (dummies need a reference level left out)."
    )
    raise ValueError(
        f"Covariates {quote(involved)} are collinear: one is a combination of the others, so their "
        f"effects cannot be told apart. {remedy}"
    )
