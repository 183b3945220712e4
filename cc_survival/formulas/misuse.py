"""Warn of values that would not mean, at their place in a formula, what they seem to."""

import ast
from typing import Any

import pandas as pd

from cc_survival._messages import warn
from cc_survival.formulas.comparisons import (
    warn_of_alphabetical_order,
    warn_of_near_misses,
    warn_of_pattern_in_another_case,
    warn_of_quoted_values,
)
from cc_survival.formulas.uses import constants_in, name_called
from cc_survival.formulas.views import View
from cc_survival.inputs.columns import as_text, distinct, locate, to_floats, warn_of_untidy_labels
from cc_survival.inputs.missing_codes import warn_of_missing_code

ORDERINGS, BY_ORDER = (ast.Lt, ast.LtE, ast.Gt, ast.GtE), {"lt", "le", "gt", "ge", "between"}
_ONE_CASE = {"lower", "upper", "casefold", "title", "capitalize", "len"}
_SEARCHING = {"contains", "startswith", "endswith", "match", "fullmatch"}


def warn_of_misuse(
    series: pd.Series, view: View, parents: list[Any], texts: list[str], sought: list[Any]
) -> None:
    """Warn of a column's values, given its `parents` in the expression, the nearest last.

    It is compared with some `texts` there, and tested for equality with the values `sought`.
    """
    parent, levels = parents[-1], (view.variable and view.variable.levels) or []
    declared = getattr(view.dtype, "categories", ())
    warn_of_near_misses(view.name, levels, texts, [] if set(sought) & set(declared) else sought)
    ordering = any(isinstance(own, ORDERINGS) for own in getattr(parent, "ops", ()))
    if levels and view.dtype is object and (ordering or name_called(parent) in BY_ORDER):
        warn_of_alphabetical_order(view.name, levels, texts)
    if view.variable and not levels:
        warn_of_quoted_values(view.name, [own for own in sought if isinstance(own, str)])
    as_bool = name_called(parent) == "astype" and "bool" in ast.unparse(parents[-2])
    if as_bool and any(isinstance(own, str) for own in distinct(series)[1]):
        warn(
            f"Column {view.name!r} is text, and as a bool any text is true, even 'no'. Compare "
            "it with the label that means yes."
        )
    filled = name_called(parent) == "fillna"
    if filled and series.dtype.kind in "fiu":
        warn_of_missing_code(view.name, to_floats(series))
    elif filled:
        warn_of_untidy_labels(series, distinct(series)[1])
    elif name_called(parent) == "str":
        _check_text_method(series, parents[-2], parents[-3])
    elif view.dtype is int and _joins_as_truth(parent):
        warn(
            f"Column {view.name!r} has values other than 0 and 1, so & | and ~ work on its "
            f"binary digits. Write a comparison, as in ({view.name} > 0)."
        )


def _check_text_method(series: pd.Series, method: ast.AST, call: ast.AST) -> None:
    codes, labels = distinct(series)
    blank = (codes < 0) & series.notna().to_numpy()
    if blank.any() and name_called(method) not in ("len", "strip"):
        warn(
            f"Column {series.name!r} is blank in {locate(series, blank)}, and the formula takes "
            "that as text. If it means missing, make it NaN; if none, write "
            f"{series.name}.fillna('none').str."
        )
    if name_called(method) in _ONE_CASE:
        labels = list({as_text(own).casefold(): own for own in labels}.values())
    warn_of_untidy_labels(series, labels)
    if name_called(method) in _SEARCHING and isinstance(call, ast.Call) and not call.keywords:
        for pattern in constants_in(call, str) if len(call.args) == 1 else ():
            warn_of_pattern_in_another_case(series.name, labels, pattern)


def _joins_as_truth(node: ast.AST) -> bool:
    """Tell logic from a mask of bits, which is written with a number, as in flags & 4."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
        return not any(isinstance(own, ast.Constant) for own in (node.left, node.right))
    return isinstance(getattr(node, "op", None), ast.Invert)
