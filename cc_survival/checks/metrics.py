"""Checks of what a metric assumes about entry and censoring, and about its prediction.

Most are given a function that finds how far the metric moves under another assumption, or gives
None if there is no reason to look. That is slow, so a check that is switched off does not call it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cc_survival._arrays import Floats, ratio
from cc_survival._messages import DataWarning
from cc_survival.checks.biases import MATERIAL_BIAS
from cc_survival.checks.registry import FALSE_ALARMS, Faults, check

# The chance that entry or censoring seems to depend on a prediction when neither does.
DEPENDENCE_LEVEL = 0.01
# A metric is of the order of 1, so an error below this is only rounding.
_ROUNDING = 1e-9


class Shift(NamedTuple):
    """The `change` in each of a metric's values, and that value's standard error."""

    change: Floats
    standard_error: Floats


def _if_material(shift: Shift | None) -> str | None:
    """Return the largest change in words, if it matters beside its standard error."""
    if shift is None:
        return None
    sizes = ratio(np.abs(shift.change), np.maximum(shift.standard_error, _ROUNDING))
    largest = sizes.argmax()
    if not sizes[largest] > MATERIAL_BIAS:
        return None
    return f"{shift.change[largest]:+.2g}, or {sizes[largest]:.1f} standard errors"


@check("dependent-observation", DataWarning)
def dependent_observation(
    name: str, find_shift: Callable[[], Shift | None], entries_differ: bool
) -> Faults:
    """Entry or censoring depends on a prediction, and moves its metric by over 0.4 standard errors.

    The dependence must also be significant at the 1% level.
    """
    if amount := _if_material(find_shift()):
        subject = "Entry or censoring" if entries_differ else "Censoring"
        message = (
            f"{subject} depends on the prediction. Allowing for that moves the {name} by "
            f"{amount}. Give censoring_depends_on='prediction'."
        )
        yield [], message


@check("curve-ends-early", DataWarning)
def curve_ends_early(name: str, time: float) -> Faults:
    """Everyone at risk at one time has the event, so a metric ignores all who enter later."""
    message = (
        f"Everyone at risk at time {time:g} had the event, so the {name} gives no weight to those "
        "who entered later. Give censoring_depends_on='prediction', which passes over such thin "
        "risk sets, or from_entry=True."
    )
    yield [], message


@check("few-survive-to-enter", DataWarning)
def few_survive_to_enter(name: str, find_shift: Callable[[], Shift | None]) -> Faults:
    """People with under a 5% chance of surviving to enter move a metric by over 0.4 errors."""
    if amount := _if_material(find_shift()):
        message = (
            "Some people had under a 5% chance of staying free of the event until they entered, "
            "so the sample says little of those like them who did not. Weighting them more fully "
            f"moves the {name} by {amount}. Give from_entry=True, which describes only those who "
            "entered."
        )
        yield [], message


@check("reversed-prediction", DataWarning)
def reversed_prediction(
    risks: Floats, find_p_value: Callable[[], float], is_incidence: bool
) -> Faults:
    """A metric is given risks in the place of survival, or survival in that of an incidence.

    Either everyone's `risks`, which are times by subjects, only fall with time. Or one less the
    prediction fits better, and a test finds that it gives the cases less risk than others.
    """
    changes = np.diff(risks, axis=0)
    if (changes < -_ROUNDING).any() and not (changes > _ROUNDING).any():
        evidence = "The predicted risks fall with time, and nobody's ever rises."
    elif find_p_value() < FALSE_ALARMS:
        evidence = "The cases are predicted less risk than others, and the reverse fits better."
    else:
        return
    if is_incidence:
        remedy = (
            "With event_of_interest, a metric takes that cause's cumulative incidence, and not "
            "survival. Pass the frame of predict_cumulative_incidence."
        )
    else:
        remedy = "This metric takes survival probabilities. If these are risks, pass 1 - risk."
    yield [], f"{evidence} {remedy}"
