"""How every fit judges its own intervals."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtr

from cc_survival._arrays import Bools, Floats, Ints, group_sums, ratio
from cc_survival._messages import ReliabilityWarning, quote, warn
from cc_survival.fits.fit import Fit
from cc_survival.variance.uncertainty import effective_freedom

# Chosen by simulation, as the validation page describes. The estimate of coverage errs low.
_LEAST_COVERAGE = 0.90
_MOST_SKEW = 0.5
_MOST_LEVERAGE = 0.7
# Half of Satterthwaite's, since a sample lacks the most extreme of the people it stands for.
_FREEDOM_OF_CONTROLS = 1.5


@dataclass(frozen=True)
class Strain:
    """What a model says of its distance from large samples.

    Attributes
    ----------
    bias : ndarray
        Of each coefficient, from sparse risk sets. NaN if the model has no estimate of it.
    leverage : ndarray
        For each slot.
    skew : ndarray or float
        The part of each estimate's correction for bias that is due to very uneven risks. Where
        that is large, the sample lacks controls like its most extreme cases.
    """

    bias: Floats
    leverage: Floats
    skew: Floats | float = 0.0


class Reliability:
    """For each coefficient, what says whether its interval can be trusted.

    Every fit pays for the attributes, which take a few passes over the influence. The rest of
    the user's table is worked out when it is asked for.

    Attributes
    ----------
    error : ndarray
        The reported standard error.
    shortfall, from_tiny_strata : ndarray
        The likely ratio of the true error to that, and the part of it due to tiny strata.
    coverage : ndarray
        Roughly, of a 95% interval.
    """

    def __init__(self, fit: Fit, strain: Strain) -> None:
        self._fit, self._strain = fit, strain
        variance = np.diag(fit.uncertainty.covariance)
        self.error = np.sqrt(np.where(variance > 0, variance, np.nan))
        self.shortfall = self.from_tiny_strata = np.ones(len(variance))
        steadiness = np.full(len(variance), np.inf)
        if fit.uncertainty.degrees_of_freedom is None:  # or else all but bias is allowed for
            steadiness = self._measure_shortfall()
        with np.errstate(all="ignore"):
            off = np.nan_to_num(strain.bias) / self.error * np.array([[1.0], [-1.0]])
            self.coverage = 1 - stdtr(steadiness, (ndtri(0.025) + off) / self.shortfall).sum(axis=0)

    @property
    def _apart(self) -> Floats:
        """How many independent people each entry of the sample holds."""
        sample = self._fit.sample
        return sample.count if sample.cluster is None else np.ones(len(sample))

    def _changes(self, group: Ints | None, factor: Floats | float = 1.0) -> Floats:
        """Return each group's part in the coefficients. Without groups, return each person's."""
        weighting, person = self._fit.weighting, self._fit.weighting.person
        scale = weighting.weights[: len(person)] / np.sqrt(self._apart[person]) * factor
        group = person if group is None else group
        change = self._fit.model.influence()[: len(person)] * scale[:, None]
        return group_sums(change, group, int(group.max()) + 1)

    def _measure_shortfall(self) -> Floats:
        """Set the shortfall, and return degrees of freedom for the noise in the errors."""
        fit, sample, person = self._fit, self._fit.sample, self._fit.weighting.person
        leverage = np.minimum(self._strain.leverage[: len(person)], _MOST_LEVERAGE)
        if model_based := fit.uncertainty.model_based:
            leverage *= sample.by_chance[person]
        if (group := fit.model.dependent_groups(person)) is not None:
            leverage *= group < 0
        noisy: Floats = ~sample.case & (sample.by_chance.any() or not model_based)
        if sample.cluster is None and len(person) == len(sample):  # the usual case, made quick
            squares = np.square(fit.model.influence()[: len(person)])
            scale = fit.weighting.weights[: len(person)] ** 2 / sample.count
            variance, inflated = np.array([scale, scale / (1 - leverage) ** 2]) @ squares
            fourth = (scale**2 * noisy / sample.count) @ np.square(squares, out=squares)
        else:
            unit = None if sample.cluster is None else sample.cluster[person]
            squares = self._changes(unit) ** 2
            variance = squares.sum(axis=0)
            inflated = (self._changes(unit, 1 / (1 - leverage)) ** 2).sum(axis=0)
            noisy = (
                noisy / sample.count
                if sample.cluster is None
                else np.bincount(sample.cluster, noisy) > 0
            )
            fourth = noisy @ squares**2
        if group is not None and sample.cluster is None and not model_based:
            merged = self._changes(np.where(group < 0, person + group.max() + 1, group))
            self.from_tiny_strata = np.sqrt(ratio((merged**2).sum(axis=0), variance))
        self.shortfall = self.from_tiny_strata * np.sqrt(ratio(inflated, variance))
        return _FREEDOM_OF_CONTROLS * ratio(variance**2, fourth + 1e-9 * variance**2)

    @property
    def doubtful(self) -> Bools:
        """Which intervals should not be trusted."""
        return (self.coverage < _LEAST_COVERAGE) | self._skewed

    @property
    def _skewed(self) -> Bools:
        return np.abs(self._strain.skew) > _MOST_SKEW * self.error

    def table(self, names: pd.Index, labels: pd.Index, controls: float) -> pd.DataFrame:
        """Return the user's table, given the names of the coefficients and of the people."""
        sample, freedom, change = (
            self._fit.sample,
            self._fit.uncertainty.degrees_of_freedom,
            self._changes(None),
        )
        if freedom is None:
            by_unit = (
                change
                if sample.cluster is None
                else self._changes(sample.cluster[self._fit.weighting.person])
            )
            people = sample.count if sample.cluster is None else np.ones(len(by_unit))
            freedom = effective_freedom(by_unit, np.zeros((0, len(names))), people)
        change /= np.sqrt(self._apart)[:, None]
        most = np.abs(change).argmax(axis=0)
        columns = {
            "likely bias": self._strain.bias,
            "bias / se": self._strain.bias / self.error,
            "true se / se": self.shortfall,
            "degrees of freedom": freedom,
            "most influential": list(labels[most]),
            "influence / se": change[most, np.arange(len(most))] / self.error,
            "controls at risk": controls,
            "trusted": ~self.doubtful,
        }
        return pd.DataFrame(columns, names)

    def verdict(self, names: pd.Index, remedy: str) -> str | None:
        """Say in a sentence which intervals fail, why, and what to do; or None if all hold."""
        if not self.doubtful.any():
            return None
        order = np.lexsort((self.coverage, ~self.doubtful))[: self.doubtful.sum()]
        worst = order[0]
        bias, shortfall = abs(self._strain.bias[worst]) / self.error[worst], self.shortfall[worst]
        if self._skewed[worst]:
            cause = "a few people hold most of the risk, and too few like them were sampled"
        elif abs(np.log(self.from_tiny_strata[worst])) > np.log(1.1):
            cause = "the people of a tiny baseline stratum are not independent"
        elif bias**2 / 2 > shortfall - 1:
            cause = f"sparse or heavily tied risk sets likely bias it by {bias:.1f} standard errors"
        else:
            small = 1 - 1 / shortfall
            fault = f"likely {small:.0%} too small" if small > 0.03 else "itself uncertain"
            cause = f"a few people carry much of it, so its error is {fault}"
        return (
            f"The interval of {quote(names[order], 20)} should not be trusted (see reliability_), "
            f"because {cause}: {remedy}."
        )


def warn_if_unreliable(verdict: str | None) -> None:
    """Pass on a fit's verdict on itself."""
    if verdict is not None:
        warn(verdict, ReliabilityWarning)
