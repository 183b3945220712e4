"""Name the covariates whose coefficients the data cannot tell apart.

With I an information matrix and s the covariates' standard deviations, the coefficients are
identified if the matrix I[j, k] / (s[j] s[k]) has no eigenvalue near zero. The eigenvector of such
an eigenvalue is a combination of the covariates that does not vary, so its entries that are not
zero name the covariates at fault.
"""

from collections.abc import Callable, Mapping

import numpy as np

from cc_survival._arrays import Floats
from cc_survival._messages import quote

# An eigenvalue below this share of the largest (or of 1) is zero but for rounding.
_SINGULAR = 1e-11
# A covariate takes part in a combination if its entry in the unit eigenvector exceeds this.
_LEAST_LOADING = 1e-4
# A standard deviation below this share of the mean is the rounding error of a constant.
_ROUNDING_OF_CONSTANT = 1e-13
# A wider matrix is read in blocks, so that its deviations need no copy of it.
_COLUMNS_AT_ONCE = 64


def center_and_scale(X: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return each column's weighted mean and standard deviation, which is 0 if it is constant."""
    if X.shape[1] > _COLUMNS_AT_ONCE:
        starts = range(0, X.shape[1], _COLUMNS_AT_ONCE)
        blocks = [center_and_scale(X[:, k : k + _COLUMNS_AT_ONCE], weights) for k in starts]
        mean, scale = np.hstack(blocks)
        return mean, scale
    total = weights.sum()
    mean = weights @ X / total
    deviations = X - mean
    squares = np.square(deviations, out=deviations)
    degrees_of_freedom = total - 1 if total > 1 else total
    variance = weights @ squares / degrees_of_freedom
    varies = variance > (_ROUNDING_OF_CONSTANT * mean) ** 2
    return mean, np.where(varies, np.sqrt(variance), 0.0)


def center_and_any_spread(X: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return `center_and_scale`, with a scale of 0 only for a column that is the same in every row.

    The cases of matched sets have no weight, and nor have start-stop rows before a person's last.
    A column that varies only through those takes its unweighted standard deviation.
    """
    mean, scale = center_and_scale(X, weights)
    if scale.all() or weights.all():
        return mean, scale
    _, unweighted_scale = center_and_scale(X, np.ones(len(X)))
    return mean, np.where(scale > 0, scale, unweighted_scale)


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

    `scale` holds the covariates' standard deviations. `remedies` returns the advice that
    particular covariates need, by name, and is called only if the matrix is singular.
    """
    if not names:
        return
    eigenvalues, eigenvectors = np.linalg.eigh(information / np.outer(scale, scale))
    is_null = eigenvalues < _SINGULAR * max(eigenvalues[-1], 1.0)
    if not is_null.any():
        return
    loadings = np.abs(eigenvectors[:, is_null]).max(axis=1)
    involved = np.array(names)[loadings > _LEAST_LOADING]
    if len(involved) <= is_null.sum():  # then each has no information even by itself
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
