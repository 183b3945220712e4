"""Checks of whether a fit's intervals can be trusted.

They read only the fit, so they can wait until an interval is read.
"""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np

from cc_survival._arrays import Bools, Floats
from cc_survival._config import Config, configured
from cc_survival._messages import ReliabilityWarning, quote
from cc_survival.checks.registry import Faults, check
from cc_survival.fits.coefficients import CoefficientFit
from cc_survival.fits.findings import Finding
from cc_survival.fits.fit import Fit
from cc_survival.fits.groups import CurvesFit
from cc_survival.fits.reliability import Reliability
from cc_survival.fits.sieve import SieveFit

# Chosen by simulation, as the validation page describes. The estimate of coverage errs low.
_LEAST_COVERAGE = 0.90
_MOST_SKEW = 0.5
# Conventions, below which normal theory is not relied on.
_FEWEST_CONTROLS = 5
_FEWEST_CASES = 5


def check_intervals(fit: Fit) -> list[Finding]:
    """Check a fit's intervals, unless those checks were switched off when it was made."""
    findings = [*baseline_misfit(fit), *unreliable_intervals(fit)]
    return [finding for finding in findings if finding.code not in (fit.skipped_checks or ())]


def all_findings(fit: Fit) -> list[Finding]:
    """Return what was found in fitting, and what the checks of the intervals find."""
    with configured(Config()):
        return [*fit.findings, *check_intervals(fit)]


def doubtful_coefficients(reliability: Reliability) -> Bools:
    """Tell which coefficients' intervals should not be trusted."""
    return (reliability.coverage < _LEAST_COVERAGE) | _is_skewed(reliability)


def _is_skewed(reliability: Reliability) -> Bools:
    return np.abs(reliability.skew) > _MOST_SKEW * reliability.error


def doubtful_groups(fit: CurvesFit) -> Bools:
    """Tell which groups' sizes rest on too few sampled people for normal theory."""
    fraction = fit.sample.fraction[fit.sample.sampled_at_random]
    thinly_sampled = len(fraction) > 0 and np.median(fraction) < 0.5
    return (fit.controls < _FEWEST_CONTROLS) & thinly_sampled


@check("unreliable-interval", ReliabilityWarning)
def unreliable_intervals(fit: Fit, marker: Any = None) -> Faults:
    """A 95% interval likely covers under 90%, or under five sampled controls stand for a group.

    For a scan, only the last coefficient is judged, which is that of its best `marker`.
    """
    if isinstance(fit, CurvesFit):
        if (doubtful := doubtful_groups(fit)).any():
            message = (
                f"The limits of {quote(fit.groups[doubtful], 3)} should not be trusted (see "
                f"reliability_), because fewer than {_FEWEST_CONTROLS} sampled controls stand for "
                "the group: merge it with another."
            )
            yield fit.group_cols, message
        return
    # A failure to converge has its own finding, and under a penalty the notes doubt them all.
    if not isinstance(fit, CoefficientFit) or not fit.converged or fit.is_penalized:
        return
    reliability = fit.reliability
    doubtful = doubtful_coefficients(reliability)
    if marker is not None:
        if doubtful[-1]:
            message = (
                f"The interval of {quote([marker])} should not be trusted, nor those of markers "
                f"like it, though their p-values hold. For the intervals, {fit.remedy()}."
            )
            yield [marker], message
    elif doubtful.any():
        worst_first = np.lexsort((reliability.coverage, ~doubtful))[: doubtful.sum()]
        message = (
            f"The interval of {quote(fit.names[worst_first], 20)} should not be trusted (see "
            f"reliability_), because {_cause(reliability, worst_first[0])}: {fit.remedy()}."
        )
        yield fit.names[doubtful], message


def _cause(reliability: Reliability, j: int) -> str:
    """Say why the interval of one coefficient fails."""
    bias = abs(reliability.bias[j]) / reliability.error[j]
    shortfall = reliability.shortfall[j]
    if _is_skewed(reliability)[j]:
        return "a few people hold most of the risk, and too few like them were sampled"
    if abs(np.log(reliability.from_tiny_strata[j])) > np.log(1.1):
        return "the people of a tiny baseline stratum are not independent"
    if bias**2 / 2 > shortfall - 1:
        return f"sparse or heavily tied risk sets likely bias it by {bias:.1f} standard errors"
    too_small = 1 - 1 / shortfall
    fault = f"likely {too_small:.0%} too small" if too_small > 0.03 else "itself uncertain"
    return f"a few people carry much of it, so its error is {fault}"


@check("baseline-misfit", ReliabilityWarning)
def baseline_misfit(fit: Fit) -> Faults:
    """An interval-censored fit's stated degree or knots fit much worse than the default's."""
    if any(isinstance(each, SieveFit) and each.baseline_fits_badly for each in fit.completed):
        message = (
            "The baseline of this degree and these knots does not fit these data, so its curves, "
            "and perhaps its coefficients, are biased (see plot_baseline_fit): leave both at their "
            "defaults."
        )
        yield [], message


@check("few-cases", ReliabilityWarning)
def few_cases(name: Any, levels: Sequence[Any], n_cases: Floats) -> Faults:
    """A subgroup has under five sampled cases."""
    if few := list(compress(levels, n_cases < _FEWEST_CASES)):
        message = (
            f"In {name!r}, the subgroup {quote(few)} has under {_FEWEST_CASES} sampled cases, so "
            "its hazard ratio and the test of interaction should not be trusted. Merge it with "
            "another."
        )
        yield [name], message
