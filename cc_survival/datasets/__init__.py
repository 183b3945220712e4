"""Two real data sets, and seeded simulators of the source papers' scenarios."""

from cc_survival.datasets.real import load_burn, load_wilms
from cc_survival.datasets.simulated import (
    simulate_borgan,
    simulate_ding,
    simulate_huang,
    simulate_saegusa_nandori,
    simulate_zhou,
)

__all__ = [
    "load_burn",
    "load_wilms",
    "simulate_borgan",
    "simulate_ding",
    "simulate_huang",
    "simulate_saegusa_nandori",
    "simulate_zhou",
]
