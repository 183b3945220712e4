"""The closed vocabulary in which an exported model states its terms.

An *expression* is a number, or a list whose first item names an operation::

    ["column", name]        the column's numbers
    ["in", name, labels]    1 where the column has one of the labels, and else 0
    ["rcs", x, knots, j]    the j-th curved column of the restricted cubic spline of x
    [operation, x, ...]     one of `_OPERATIONS`, whose arguments are expressions

Names and labels are only looked up, so an expression cannot run code. Files hold these words, so
none may ever be removed or change its meaning.
"""

import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats
from cc_survival._types import ColumnName
from cc_survival.formulas.cohort_terms import RestrictedSpline
from cc_survival.inputs.columns import read_labels
from cc_survival.inputs.variables import Variable

Expression: TypeAlias = float | list[Any]

_FILL_IN = "To predict for a person, give every covariate: fill in the values."
# From each operation's name to its number of arguments and its function.
_OPERATIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    "+": (2, np.add),
    "-": (2, np.subtract),
    "*": (2, np.multiply),
    "/": (2, np.divide),
    "^": (2, np.power),
    "<": (2, np.less),
    "<=": (2, np.less_equal),
    "==": (2, np.equal),
    "min": (2, np.minimum),
    "max": (2, np.maximum),
    "abs": (1, np.abs),
    "sqrt": (1, np.sqrt),
    "exp": (1, np.exp),
    "log": (1, np.log),
    "log2": (1, np.log2),
    "log10": (1, np.log10),
    "ifelse": (3, np.where),
}


def evaluate(expression: Expression, frame: pd.DataFrame) -> Floats:
    """Return the value of an expression for each row. It may be NaN or infinite."""
    match expression:
        case ["column", name]:
            return Variable(name).read(frame, _FILL_IN)
        case ["in", name, sought]:
            codes, labels = read_labels(frame, [name], "a covariate")
            return np.array([label in sought for label in labels], dtype=float)[codes]
        case ["rcs", argument, knots, j]:
            columns = RestrictedSpline(np.array(knots, dtype=float))(evaluate(argument, frame))
            return columns[j + 1]  # the first is the variable itself
        case [operation, *arguments]:
            _, function = _OPERATIONS[operation]
            values = [evaluate(argument, frame) for argument in arguments]
            with np.errstate(all="ignore"):
                return function(*values).astype(float)
    return np.full(len(frame), expression, dtype=float)


def is_number(value: object) -> bool:
    """Tell whether a value is a finite number of JSON's."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return False
    return abs(value) <= sys.float_info.max


def is_label(value: object) -> bool:
    """Tell whether a value is a name or a label that JSON can hold."""
    return isinstance(value, str | bool) or is_number(value)


def is_expression(value: object) -> bool:
    """Tell whether a value keeps to the vocabulary."""
    match value:
        case ["column", name]:
            return is_label(name)
        case ["in", name, list(labels)]:
            return all(map(is_label, [name, *labels]))
        case ["rcs", argument, list(knots), int(j)]:
            knots_rise = all(map(is_number, knots)) and knots == sorted(set(knots))
            return knots_rise and 1 <= j <= len(knots) - 2 and is_expression(argument)
        case [str(operation), *arguments] if operation in _OPERATIONS:
            n_arguments, _ = _OPERATIONS[operation]
            return len(arguments) == n_arguments and all(map(is_expression, arguments))
    return is_number(value)


def columns_in(expression: Expression) -> Iterator[ColumnName]:
    """Yield the columns that an expression reads."""
    match expression:
        case ["column" | "in", name, *_]:
            yield name
        case ["rcs", argument, *_]:
            yield from columns_in(argument)
        case [_, *arguments]:
            for argument in arguments:
                yield from columns_in(argument)


def substitute(expression: Expression, numbers: dict[ColumnName, Expression]) -> Expression:
    """Return an expression that reads other `numbers` in the place of each column's."""
    match expression:
        case ["column", name]:
            return numbers[name]
        case ["in", *_]:
            return expression
        case ["rcs", argument, knots, j]:
            return ["rcs", substitute(argument, numbers), knots, j]
        case [operation, *arguments]:
            return [operation, *(substitute(argument, numbers) for argument in arguments)]
    return expression
