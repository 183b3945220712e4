"""Choose among sieves, and test whether a stated one fits.

Sieves are compared by Akaike's criterion, as are degrees in Zhou, Zhou and Cai (2017, Section 3)::

    AIC = 2 * (coefficients + increments) - 2 * (weighted log-likelihood).

The search over a spline's knots, and the test of fit, are additions to the paper.
"""

from collections.abc import Callable, Iterable

import numpy as np
from scipy.special import chdtrc

from cc_survival.models.sieve.basis import Basis
from cc_survival.models.sieve.model import SieveModel
from cc_survival.models.sieve.visits import Visits

# Fits the study, given a basis for each baseline stratum.
FitWithBases = Callable[[list[Basis]], SieveModel]

# The numbers of knots to try. They grow by about a third at a time, so that few fits are needed.
_KNOT_COUNTS = (0, 1, 2, 3, 4, 6, 8, 11, 15, 20, 26)
# The search ends after this many counts in a row that do not lower the AIC.
_PATIENCE = 3
# How many counts past the least AIC the chosen spline is, to keep its bias small.
_RICHER_BY = 2
# The knots of the flexible spline against which a stated sieve is tested.
_REFERENCE_KNOTS = 6
# The level of that test. It is small, since it runs unasked and a rejection gives a warning.
_MISFIT_LEVEL = 0.002


def best_by_aic(models: Iterable[SieveModel]) -> SieveModel:
    """Return the converged model of least AIC, or failing that any of least AIC."""
    return min(models, key=lambda model: (model.unsettled.any(), model.aic))


def search_knots(
    fit: FitWithBases, visits: Visits, end: float | None
) -> tuple[SieveModel, list[SieveModel]]:
    """Return the spline model to use, and all that were tried.

    AIC trades bias for variance, but a band needs the bias to be small beside its width. So the
    spline is somewhat richer than the one that AIC prefers. `end` is the end of the support, or
    None for the last time at which anybody was seen.
    """
    visits_by_stratum = visits.by_stratum
    tried: list[SieveModel] = []
    best_index = 0
    for n_knots in _KNOT_COUNTS:
        bases: list[Basis] = [part.adaptive_spline(n_knots, end) for part in visits_by_stratum]
        n_increments = sum(basis.size for basis in bases)
        if tried and n_increments <= len(tried[-1].increments):  # the data allow no more knots
            continue
        tried.append(fit(bases))
        best_index = tried.index(best_by_aic(tried))
        n_since_best = len(tried) - 1 - best_index
        if n_since_best >= _PATIENCE:
            break
    candidates = tried[best_index : best_index + _RICHER_BY + 1]
    converged = [model for model in candidates if not model.unsettled.any()]
    chosen = converged[-1] if converged else tried[best_index]
    return chosen, tried


def fits_badly(model: SieveModel, fit: FitWithBases) -> bool:
    """Tell whether a spline with knots at the cases has a far higher likelihood than the `model`.

    Weights inflate a likelihood ratio. The cases give the baseline its shape, so the statistic is
    divided by their mean weight, ``sum(w^2) / sum(w)`` over people, and referred to chi-squared.
    """
    visits = model.visits
    spline = fit([part.adaptive_spline(_REFERENCE_KNOTS) for part in visits.by_stratum])
    case_weights = model.weights[visits.case]
    weight_per_person = case_weights / visits.count[visits.case]
    mean_weight = case_weights @ weight_per_person / case_weights.sum()
    statistic = 2 * (spline.log_likelihood - model.log_likelihood) / mean_weight
    # The two are not nested, so all the spline's free increments count, but for each level.
    degrees_of_freedom = max(np.count_nonzero(spline.increments) - len(model.bases), 1)
    return bool(statistic > 0 and chdtrc(degrees_of_freedom, statistic) < _MISFIT_LEVEL)
