"""Tell from a column's surroundings in an expression what is wanted of it."""

import ast
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from cc_survival.formulas.cohort_terms import COHORT_TERMS
from cc_survival.formulas.views import Use

_VIEW_PLACEHOLDER = re.compile(r"_cc\d+_")
# These functions and methods are meant for a column that has missing values.
_MAY_BE_MISSING = {"isna", "isnull", "notna", "notnull", "fillna", "isnan"}
# These attributes need a column in the type that the user gave it.
_NEED_ORIGINAL_TYPE = {"str", "dt", "astype"}
_LOGIC = (ast.BitAnd, ast.BitOr, ast.BitXor, ast.Invert)
# The first argument of these is a condition.
_CONDITION_FIRST = {"where", "mask", "select", "extract", "compress"}
# These functions, and those of these modules, take numbers.
_OF_NUMBERS = {*TRANSFORMS, *COHORT_TERMS, "pd", "abs", "round", "float"}


def name_called(node: ast.AST) -> str:
    """Return the last name of a function, method or attribute; or else nothing."""
    function = getattr(node, "func", node)
    return getattr(function, "attr", getattr(function, "id", ""))


def constants_in(node: ast.AST, kind: type) -> list[Any]:
    """Return the values of one kind that are written out anywhere in an expression."""
    values = (part.value for part in ast.walk(node) if isinstance(part, ast.Constant))
    return [value for value in values if isinstance(value, kind)]


def view_placeholder(position: int) -> str:
    """Return the name by which a rewritten expression refers to one view of a column."""
    return f"_cc{position}_"


def views_in(node: ast.AST) -> list[str]:
    """Return the placeholders of the views that a rewritten expression reads."""
    names = (part.id for part in ast.walk(node) if isinstance(part, ast.Name))
    return [name for name in names if _VIEW_PLACEHOLDER.fullmatch(name)]


def ufunc_called(node: ast.AST) -> np.ufunc | None:
    """Return the element-wise function of NumPy that a node calls, if it calls one."""
    if ast.unparse(getattr(node, "func", node)) != f"np.{name_called(node)}":
        return None
    function = getattr(np, name_called(node), None)
    return function if isinstance(function, np.ufunc) else None


def replace_children(parent: ast.AST, replacement: Callable[[ast.AST], ast.AST]) -> None:
    """Put the `replacement` of each child of a node in its place, in the order written."""
    for field, child in ast.iter_fields(parent):
        if isinstance(child, ast.AST):
            setattr(parent, field, replacement(child))
        elif isinstance(child, list):
            child[:] = [replacement(item) if isinstance(item, ast.AST) else item for item in child]


def picks_rows(node: ast.AST, parent: ast.AST) -> bool:
    """Tell whether a column indexes another, which is rewritten already, as in age[control]."""
    if not isinstance(parent, ast.Subscript) or parent.slice is not node:
        return False
    return bool(views_in(parent.value))


def _is_first_argument(node: ast.AST, parent: ast.AST) -> bool:
    return isinstance(parent, ast.Call) and parent.args[:1] == [node]


def _is_condition(node: ast.AST, parents: list[ast.AST]) -> bool:
    """Tell whether a column chooses rows, as in ``np.where(x, a, b)`` or ``age[x]``."""
    parent = parents[-1]
    if isinstance(parent, ast.List | ast.Tuple):
        return _is_condition(parent, parents[:-1])
    if isinstance(parent, ast.keyword):
        return parent.arg in ("where", "cond", "condlist")
    if picks_rows(node, parent):
        return True
    return _is_first_argument(node, parent) and name_called(parent) in _CONDITION_FIRST


def use_of(node: ast.AST, parents: list[ast.AST], meets_text: bool, is_boolean: bool) -> Use:
    """Return the use of the column at `node`. The nearest of its `parents` is the last.

    `meets_text` says whether the column is compared with text, and `is_boolean` gives its type.
    """
    parent = parents[-1]
    called = name_called(parent)
    if called in _MAY_BE_MISSING:
        return "incomplete"
    if isinstance(parent, ast.Attribute):
        return _use_before_attribute(called, parents[-2], meets_text, is_boolean)
    if called == "C" and _is_first_argument(node, parent):
        return "categories"
    if isinstance(getattr(parent, "op", None), _LOGIC) or _is_condition(node, parents):
        return "logic"
    is_keyword_argument = isinstance(parent, ast.keyword)
    call = parents[-2] if is_keyword_argument else parent
    takes_numbers = True
    if isinstance(call, ast.Call):
        function_or_module = ast.unparse(call.func).partition(".")[0]
        takes_numbers = function_or_module in _OF_NUMBERS
        if is_boolean and not takes_numbers and isinstance(call.func, ast.Name):
            return "truth"  # the user's own function
    return "value" if (takes_numbers or is_keyword_argument) and not meets_text else "labels"


def _use_before_attribute(
    attribute: str, surroundings: ast.AST, meets_text: bool, is_boolean: bool
) -> Use:
    """Return the use of a column x in ``x.attribute``, within the call or other `surroundings`."""
    if attribute in _NEED_ORIGINAL_TYPE:
        return "unchanged"
    if is_boolean and constants_in(surroundings, bool):
        return "truth"
    if meets_text or constants_in(surroundings, str) or attribute in ("cat", "map", "apply"):
        return "labels"
    return "truth"
