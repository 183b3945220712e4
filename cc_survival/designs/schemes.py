"""The weighting of each published estimator."""

import numpy as np

from cc_survival.designs.calibration import CalibratedWeighting
from cc_survival.designs.ratio_weights import RatioWeighting, Slots
from cc_survival.designs.sample import Sample
from cc_survival.designs.weighting import Weighting


def own_slots(sample: Sample) -> list[Slots]:
    """Lay out inverse-probability weights: one slot for each person, in order."""
    drawn = True if sample.member is None else ~sample.case
    return [Slots(np.arange(len(sample)), inflated=drawn, if_drawn=drawn)]


def subcohort_slots(sample: Sample, own_time: bool) -> list[Slots]:
    """Lay out the subcohort estimators' weights.

    First comes each person's weight in the risk sets, zero outside the subcohort. Then each
    case's weight as an event and, if `own_time`, its weight in its own risk set.
    """
    cases = np.flatnonzero(sample.case)
    runs = [Slots(np.arange(len(sample)), inflated=True, if_drawn=True), Slots(cases)]
    return [*runs, Slots(cases, inflated=True)] if own_time else runs


def chen_lo_slots(sample: Sample) -> list[Slots]:
    """Lay out Chen and Lo's first estimator: all cases share the subcohort cases' weight."""
    everyone = Slots(np.arange(len(sample)), True, if_drawn=~sample.case, shrunk=sample.case)
    return [everyone, Slots(np.flatnonzero(sample.case))]


def design_weighting(sample: Sample) -> Weighting:
    """Return the design's own weights, one slot for each person."""
    sample.require_size("Inverse-probability weighting")
    if sample.auxiliary is not None and sample.calibration is not None:
        return CalibratedWeighting(sample, sample.auxiliary, sample.calibration)
    return RatioWeighting(sample, own_slots(sample), by_subcohort=False)
