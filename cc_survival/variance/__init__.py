"""Variance strategies, and the base class for writing your own."""

from cc_survival.variance.asymptotic import Asymptotic
from cc_survival.variance.hybrid import HybridBootstrap
from cc_survival.variance.jackknife import Jackknife
from cc_survival.variance.linearization import Linearization
from cc_survival.variance.multiplier import MultiplierBootstrap
from cc_survival.variance.robust import Robust
from cc_survival.variance.strategy import VarianceStrategy
from cc_survival.variance.wacholder import WacholderBootstrap

__all__ = [
    "Asymptotic",
    "HybridBootstrap",
    "Jackknife",
    "Linearization",
    "MultiplierBootstrap",
    "Robust",
    "VarianceStrategy",
    "WacholderBootstrap",
]
