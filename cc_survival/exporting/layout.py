"""The fields of an exported file, and whether some JSON has them.

docs/export.md describes them for users. Every release must read every earlier format, of which
tests/stored has examples. Any new field or operation needs a new format number.
"""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

from cc_survival.formulas.portable import is_expression, is_label, is_number

FORMAT = 1
MODELS = ("cox", "cause-specific", "fine-gray")

# The contents of a file, as `json` reads them.
Contents: TypeAlias = dict[str, Any]


def _is_list_of(value: object, is_item: Callable[[Any], bool], length: int | None = None) -> bool:
    return isinstance(value, list) and length in (None, len(value)) and all(map(is_item, value))


def _has_fields(value: object, *fields: str) -> bool:
    return isinstance(value, dict) and value.keys() == set(fields)


def _is_term(term: Any) -> bool:
    return (
        _has_fields(term, "name", "value", "center", "coef")
        and isinstance(term["name"], str)
        and is_expression(term["value"])
        and is_number(term["center"])
        and is_number(term["coef"])
    )


def _is_cause(cause: Any) -> bool:
    return (
        _has_fields(cause, "label", "terms")
        and is_label(cause["label"])
        and _is_list_of(cause["terms"], _is_term)
    )


def _is_category(category: Any) -> bool:
    return (
        _has_fields(category, "column", "levels")
        and is_label(category["column"])
        and _is_list_of(category["levels"], is_label)
    )


def _is_baseline(baseline: Any, n_strata_columns: int, n_causes: int) -> bool:
    if not _has_fields(baseline, "stratum", "times", "cumulative_hazards"):
        return False
    times = baseline["times"]
    if not _is_list_of(times, is_number) or len(times) < 2:
        return False

    def is_cumulative_hazard(values: Any) -> bool:
        are_numbers = _is_list_of(values, is_number, len(times))
        return are_numbers and values[0] >= 0 and values == sorted(values)

    return (
        times[0] >= 0
        and times == sorted(set(times))
        and _is_list_of(baseline["stratum"], is_label, n_strata_columns)
        and _is_list_of(baseline["cumulative_hazards"], is_cumulative_hazard, n_causes)
    )


def _verdicts(contents: Contents) -> Iterator[tuple[str, bool]]:
    """Yield each field, and whether it is sound. Each test relies on those before it."""
    yield "model", contents.get("model") in MODELS
    precision: Any = contents.get("precision")
    yield "precision", is_number(precision) and precision >= 0
    yield "categories", _is_list_of(contents.get("categories"), _is_category)
    yield "strata", _is_list_of(contents.get("strata"), is_label)

    yield "causes", _is_list_of(contents.get("causes"), _is_cause)
    labels = [cause["label"] for cause in contents["causes"]]
    yield "causes", len(labels) == 1 if contents["model"] == "cox" else len(labels) > 0
    yield "causes", len(set(labels)) == len(labels)
    yield "event_of_interest", contents.get("event_of_interest") in labels

    n_terms = sum(len(cause["terms"]) for cause in contents["causes"])

    def is_row(row: Any) -> bool:
        return _is_list_of(row, is_number, n_terms)

    yield "covariance", _is_list_of(contents.get("covariance"), is_row, n_terms)

    def is_baseline(baseline: Any) -> bool:
        return _is_baseline(baseline, len(contents["strata"]), len(labels))

    yield "baselines", _is_list_of(contents.get("baselines"), is_baseline)
    strata = {tuple(baseline["stratum"]) for baseline in contents["baselines"]}
    yield "baselines", 0 < len(strata) == len(contents["baselines"])


def faulty_field(contents: Contents) -> str | None:
    """Return the first field that is missing, malformed or unknown, if any is."""
    known = {"format"}
    for field, is_sound in _verdicts(contents):
        if not is_sound:
            return field
        known.add(field)
    return min(contents.keys() - known, default=None)
