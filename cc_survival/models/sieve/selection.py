"""Choose among sieves, and test whether a stated one fits."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy.special import chdtrc

from cc_survival.models.sieve.basis import Basis
from cc_survival.models.sieve.model import SieveModel
from cc_survival.models.sieve.visits import Visits

Fit = Callable[[list[Basis]], SieveModel]

_KNOT_COUNTS = (0, 1, 2, 3, 4, 6, 8, 11, 15, 20, 26)
# The search ends after this many counts in a row that do not lower the AIC.
_PATIENCE = 3
_RICHER_BY = 2
_MISFIT_LEVEL = 0.002


def best_by_aic(models: Iterable[SieveModel]) -> SieveModel:
    """Return the converged model of least AIC, or failing that any of least AIC."""
    return min(models, key=lambda model: (model.unsettled.any(), model.aic))


def search_knots(
    fit: Fit, visits: Visits, end: float | None
) -> tuple[SieveModel, list[SieveModel]]:
    """Return the spline to use, and all that were tried.

    AIC trades bias for variance, but a band needs the bias to be small beside its width. So the
    spline is somewhat richer than the one that AIC prefers.
    """
    tried: list[SieveModel] = []
    strata, best = visits.by_stratum, 0
    for n_knots in _KNOT_COUNTS:
        bases: list[Basis] = [own.adaptive_spline(n_knots, end) for own in strata]
        if tried and sum(basis.size for basis in bases) <= len(tried[-1].increments):
            continue
        tried.append(fit(bases))
        best = tried.index(best_by_aic(tried))
        if len(tried) - 1 - best >= _PATIENCE:
            break
    richer = [model for model in tried[best : best + _RICHER_BY + 1] if not model.unsettled.any()]
    return (richer[-1] if richer else tried[best]), tried


def fits_badly(model: SieveModel, fit: Fit) -> bool:
    """Tell whether a spline with knots at the cases has a far higher likelihood.

    The cases give the baseline its shape, so their mean weight scales the likelihood ratio.
    """
    visits = model.visits
    spline = fit([own.adaptive_spline(6) for own in visits.by_stratum])
    weights = model.weights[visits.case]
    scale = weights @ (weights / visits.count[visits.case]) / weights.sum()
    statistic = 2 * (spline.log_likelihood - model.log_likelihood) / scale
    # The two are not nested, so all of the spline's free increments but the level count.
    freedom = max(np.count_nonzero(spline.increments) - len(model.bases), 1)
    return bool(statistic > 0 and chdtrc(freedom, statistic) < _MISFIT_LEVEL)
