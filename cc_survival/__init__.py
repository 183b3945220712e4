"""Survival analysis of case-cohort and two-phase studies."""

from cc_survival.designs.designs import CaseCohort, FullCohort, TwoPhase
from cc_survival.fitters.accelerated_hazards import CaseCohortAcceleratedHazardsFitter
from cc_survival.fitters.cox import CaseCohortCoxFitter
from cc_survival.fitters.interval_cox import CaseCohortIntervalCoxFitter
from cc_survival.fitters.kaplan_meier import CaseCohortKaplanMeierFitter
from cc_survival.variance import (
    Asymptotic,
    HybridBootstrap,
    Linearization,
    MultiplierBootstrap,
    Robust,
    VarianceStrategy,
    WacholderBootstrap,
)

__version__ = "0.1.0"

__all__ = [
    "Asymptotic",
    "CaseCohort",
    "CaseCohortAcceleratedHazardsFitter",
    "CaseCohortCoxFitter",
    "CaseCohortIntervalCoxFitter",
    "CaseCohortKaplanMeierFitter",
    "FullCohort",
    "HybridBootstrap",
    "Linearization",
    "MultiplierBootstrap",
    "Robust",
    "TwoPhase",
    "VarianceStrategy",
    "WacholderBootstrap",
]
