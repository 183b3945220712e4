"""Give the attributes of a stored fit the names that they have today."""

from typing import Any

from cc_survival.fits.sharing import objects_within

# For each class, by its name: from an attribute's name in storage formats 1 and 2 to today's.
_OF_SAMPLES = {"stratum": "sampling_stratum", "marked": "sampled_as_case"}
_OF_MODELS = {"_by_chance": "_sampled_at_random"}
_OF_LAYOUTS = {
    "own_extra": "extra_case_weight",
    "own_slot": "slot_at_event",
    "stand_in": "lone_case_weight",
}
RENAMED: dict[str, dict[str, str]] = {
    "AcceleratedHazardsModel": _OF_MODELS,
    "CaseCohortSample": _OF_SAMPLES,
    "CoxModel": _OF_MODELS,
    "CoxRows": _OF_LAYOUTS,
    "DrawnSample": _OF_SAMPLES,
    "Layout": _OF_LAYOUTS,
    "MatchedSample": _OF_SAMPLES,
    "NestedSample": _OF_SAMPLES,
    "ProductLimit": _OF_MODELS,
    "Visits": {"by_chance": "sampled_at_random"},
}


def rename_attributes(fit: Any) -> None:
    """Rename them in place, and drop each baseline hazard, which is made again when needed."""
    for part in objects_within(fit):
        attributes = vars(part)
        if type(attributes.get("baseline")).__name__ == "Breslow":
            del attributes["baseline"]
        for kind in type(part).__mro__:
            for old, new in RENAMED.get(kind.__name__, {}).items():
                if old in attributes:
                    attributes[new] = attributes.pop(old)
