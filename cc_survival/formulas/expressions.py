"""Rewrite a formula's Python expressions, so that each means the same for any set of rows.

Every use of a column becomes a placeholder for a `View` of it. Every summary of a column, such as
its mean, becomes a constant that is worked out once.
"""

import ast
import builtins
import inspect
import re
from collections.abc import Collection
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from cc_survival._arrays import Floats
from cc_survival._limits import MOST_DEGREE, MOST_LEVELS, check_limit
from cc_survival.formulas.cohort_terms import COHORT_TERMS
from cc_survival.formulas.comparisons import (
    warn_of_near_misses,
)
from cc_survival.formulas.misuse import BY_ORDER, ORDERINGS, warn_of_misuse
from cc_survival.formulas.operators import FROM_R, QUOTED, refuse_slips, warn_if_pooled
from cc_survival.formulas.uses import constants_in, name_called, picks_rows, use_of
from cc_survival.formulas.views import Use, View
from cc_survival.inputs.frames import column

_LIBRARIES = ("cc_survival", "joblib", "lifelines", "sklearn")
_EQUATING = {"isin", "in1d", "eq", "ne", "equal", "not_equal"}
_MATCHING = {*_EQUATING, "map", "replace"}
# The arguments that follow the variable.
_BASES = {
    "poly": ["degree"],
    "bs": ["df", "knots", "degree"],
    "cr": ["df"],
    "cc": ["df"],
    "cs": ["df"],
}
_RETURN_BINS = ast.keyword("retbins", ast.Constant(True))


@dataclass(frozen=True)
class Imported:
    """A module that a formula names. Modules themselves cannot be pickled."""

    name: str


def namespace(constants: dict[str, Any]) -> dict[str, Any]:
    """Return what a formula's names stand for, beside its columns and formulaic's own."""
    return {
        name: import_module(value.name) if isinstance(value, Imported) else value
        for name, value in constants.items()
    }


def _callers_names() -> dict[str, Any]:
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame = frame.f_back
    return {"pd": pd} | ({**frame.f_globals, **frame.f_locals} if frame else {})


def rank_among(values: Floats, ranks: Floats, new: pd.Series) -> pd.Series:
    """Return the rank that each new value would have had in the fit."""
    return pd.Series(np.interp(new, values, ranks), new.index)


def bin_among(edges: Floats, labels: Any, right: bool, new: pd.Series) -> pd.Series:
    """Return the fit's bin for each new value. The outer bins are open."""
    return pd.cut(new, np.r_[-np.inf, edges[1:-1], np.inf], right=right, labels=labels)


def _sizes_of_basis(node: ast.Call) -> dict[Any, ast.AST]:
    given = dict(zip(_BASES.get(name_called(node), ()), node.args[1:], strict=False))
    given |= {str(own.arg): own.value for own in node.keywords}
    return {name: given[name] for name in ("degree", "df") if name in given}


class Rewriter:
    """Rewrites the expressions of one formula, and gathers what they need.

    Attributes
    ----------
    views : dict
        From each placeholder to its view of a column.
    constants : dict
        The frozen summaries, and the caller's names that are used.
    needs_check : bool
        Whether some function is unknown, and so may look at other rows.
    """

    def __init__(self, frame: pd.DataFrame, remedy: str, weights: Floats) -> None:
        self._frame, self._remedy, self._weights = frame, remedy, weights
        self.views: dict[str, View] = {}
        self.constants: dict[str, Any] = {}
        self.needs_check = False
        self._placeholders: dict[tuple[Any, Use], str] = {}
        self._quoted: dict[str, str] = {}

    def placeholder(self, name: Any, use: Use, view: View | None = None) -> str:
        """Return the name that stands for one use of a column."""
        if (name, use) not in self._placeholders:
            series = column(self._frame, name, "named in the formula")
            self._placeholders[name, use] = key = f"_cc{len(self.views)}_"
            self.views[key] = view or View.of(series, use, self._remedy)
        return self._placeholders[name, use]

    def rewrite(self, expression: str) -> str:
        """Return an expression with placeholders and constants."""

        def unquote(match: re.Match[str]) -> str:
            if match[1] is None:
                return match[0]
            self._quoted[key := f"_quoted{len(self._quoted)}_"] = match[1]
            return key

        tree = ast.parse(QUOTED.sub(unquote, expression), mode="eval")
        return ast.unparse(self._visit(tree.body, [tree], set()))

    def _column_of(self, node: ast.AST, parent: ast.AST) -> str | None:
        if (
            isinstance(node, ast.Call)
            and name_called(node) == "Q"
            and len(constants_in(node, str)) == 1
        ):
            return constants_in(node, str)[0]
        if getattr(parent, "func", None) is node or not isinstance(node, ast.Name | ast.Attribute):
            return None
        name = ast.unparse(node)
        return self._quoted.get(name, name if name in self._frame.columns else None)

    def _visit(self, node: Any, parents: list[Any], bound: set[str]) -> Any:
        if isinstance(node, ast.Name) and node.id in bound:
            return node
        if (name := self._column_of(node, parents[-1])) is not None:
            series, texts = (
                column(self._frame, name, "named in the formula"),
                self._texts_met(parents),
            )
            use = use_of(node, parents, bool(texts), series.dtype.kind == "b")
            if series.dtype.kind == "m" and "timedelta" in ast.unparse(parents[-1]).lower():
                use = "unchanged"  # elsewhere it is a number of days
            key = self.placeholder(name, use)
            labelled = use == "logic" and getattr(self.views[key].variable, "levels", None)
            if labelled or (picks_rows(node, parents[-1]) and self.views[key].dtype is not bool):
                raise ValueError(
                    f"The formula picks rows by column {name!r}, which is not yes or no. Write a "
                    f"comparison, as in x[{name} == 1]."
                )
            warn_of_misuse(series, self.views[key], parents, texts, self._values_sought(parents))
            return ast.Name(key)
        if isinstance(node, ast.Name):
            self._resolve(node.id)
        if isinstance(node, ast.Lambda):
            bound = bound | {own.arg for own in node.args.args}
        for loop in getattr(node, "generators", []):
            bound = bound | {own.id for own in ast.walk(loop.target) if isinstance(own, ast.Name)}
        for field, old in ast.iter_fields(node):
            if isinstance(old, ast.AST):
                setattr(node, field, self._visit(old, [*parents, node], bound))
            elif isinstance(old, list):
                old[:] = [own and self._visit(own, [*parents, node], bound) for own in old]
        return node if bound else self._settle(node)

    def _texts_met(self, parents: list[Any]) -> list[str]:
        """Return the text that a column is compared with, whether written out or in a variable."""
        parent = parents[-1]
        context = parents[-2] if isinstance(parent, ast.Attribute) else parent
        if (
            not isinstance(context, ast.Compare)
            and name_called(context) not in _MATCHING | BY_ORDER
        ):
            return []
        return [own for node in ast.walk(context) for own in self._text_of(node)]

    def _values_sought(self, parents: list[Any]) -> list[Any]:
        """Return the text and numbers that a column is itself tested for equality with."""
        parent, sides = parents[-1], []
        call = parents[-2] if isinstance(parent, ast.Attribute) else parent
        if isinstance(parent, ast.Compare) and not isinstance(parent.ops[0], ORDERINGS):
            sides = [parent.left, *parent.comparators]
        elif isinstance(call, ast.Call) and name_called(call) in _EQUATING:
            sides = call.args
        nodes = [own for side in sides for own in getattr(side, "elts", [side])]
        numbers = [
            own.value
            for own in nodes
            if isinstance(own, ast.Constant) and not isinstance(own.value, str)
        ]
        return numbers + [own for node in nodes for own in self._text_of(node)]

    def _text_of(self, node: ast.AST) -> list[str]:
        value: Any = getattr(node, "value", None) if isinstance(node, ast.Constant) else None
        if isinstance(node, ast.Name) and node.id not in self._frame.columns:
            value = _callers_names().get(node.id)
        value = value.index if isinstance(value, pd.Series) and value.dtype.kind != "O" else value
        listed = isinstance(value, Collection) and not isinstance(value, str | pd.DataFrame)
        return [
            own
            for own in (value if listed and np.ndim(value) < 2 else [value])
            if isinstance(own, str)
        ]

    def _resolve(self, name: str) -> None:
        if name in TRANSFORMS or name in COHORT_TERMS or name in self.constants:
            return
        known = _callers_names()
        if name in known:
            value = known[name]
            with suppress(TypeError):  # what cannot be copied is kept as it is
                value = (
                    Imported(value.__name__) if isinstance(value, ModuleType) else deepcopy(value)
                )
            self.constants[name], self.needs_check = value, True
        elif name in FROM_R:
            written = name.replace("_", ".")
            raise ValueError(f"The formula uses R's {written}. Here that is {FROM_R[name]}.")
        elif not hasattr(builtins, name):
            role = "named in the formula; a function or variable must be defined where fit is "
            column(self._frame, name, role + "called, or else make the column first")

    def value_of(self, node: Any) -> Any:
        """Evaluate a rewritten expression on the rows of the fit."""
        used = {own.id for own in ast.walk(node) if isinstance(own, ast.Name)} & self.views.keys()
        columns = {key: self.views[key].read(self._frame, self._remedy) for key in used}
        with np.errstate(all="ignore"):
            return eval(ast.unparse(node), {**TRANSFORMS, **namespace(self.constants), **columns})

    def n_levels(self, expression: str) -> int:
        """Return about how many columns a rewritten factor makes."""
        node = ast.parse(expression, mode="eval").body
        marked = isinstance(node, ast.Call) and name_called(node) == "C" and node.args
        if isinstance(node, ast.Call) and name_called(node) in _BASES:
            return max([1, *(self.value_of(own) or 1 for own in _sizes_of_basis(node).values())])
        node = node.args[0] if marked else node  # type: ignore[attr-defined]
        if isinstance(node, ast.Name) and (view := self.views.get(node.id)) and view.variable:
            return len(view.variable.levels or [None])
        return (
            int(pd.Series(self.value_of(node)).nunique()) if marked or "(str)" in expression else 1
        )

    def _constant(self, value: Any) -> ast.Name:
        self.constants[key := f"_fixed{len(self.constants)}_"] = value
        return ast.Name(key)

    def _settle(self, node: Any) -> Any:
        """Return a node whose children are rewritten, with what it learns from the rows frozen."""
        called = name_called(node)
        refuse_slips(node)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            if np.asarray(self.value_of(node.left)).dtype != bool:
                raise ValueError("In a formula a power is written **, as in I(age**2), and not ^.")
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            if not isinstance(node.left, ast.Name | ast.Constant) and self._is_truth(node.left):
                node.left = ast.BinOp(ast.Constant(1), ast.Mult(), node.left)  # or + would be "or"
        elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            if not isinstance(node.operand, ast.Constant) and self._is_truth(node.operand):
                node.operand = ast.BinOp(ast.Constant(1), ast.Mult(), node.operand)  # - is "not"
        elif isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.Eq | ast.NotEq):
            self._check_computed_labels(node.left, node.comparators[0])
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in COHORT_TERMS:
            return self._by_cohort(node, called)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in TRANSFORMS:
            self._check_transform(node, called)
        elif isinstance(node, ast.Call | ast.Attribute | ast.Subscript) and "_cc" in ast.unparse(
            node
        ):
            if ast.unparse(getattr(node, "func", node)) == f"np.{called}" and isinstance(
                getattr(np, called, None), np.ufunc
            ):
                return node
            if called in ("cut", "qcut") and isinstance(node, ast.Call) and len(node.args) > 1:
                bins = self.value_of(node.args[1])
                check_limit("The number of bins", len(bins) if np.ndim(bins) else bins, MOST_LEVELS)
            self.needs_check, value = True, self.value_of(node)
            if isinstance(value, pd.Series | np.ndarray | pd.Index | list | tuple):
                if not getattr(value, "ndim", 1) or len(value) != len(self._frame):
                    return self._constant(value)
                if isinstance(value, np.ndarray) and value.dtype.kind == "U":
                    return ast.Call(self._constant(pd.Series), [node], [])  # formulaic needs that
                return self._freeze_by_row(node, called, value)
            if np.isscalar(value) or isinstance(value, pd.Timestamp | pd.Timedelta):
                warn_if_pooled(node)
                return self._constant(value)
        return node

    def _check_computed_labels(self, left: ast.AST, right: ast.AST) -> None:
        texts = self._text_of(right)
        if texts and isinstance(left, ast.Call | ast.Subscript) and "_cc" in ast.unparse(left):
            name = next(own.name for key, own in self.views.items() if key in ast.unparse(left))
            levels = pd.Series(self.value_of(left)).dropna().unique().tolist()
            warn_of_near_misses(f"a function of {name}", levels, [], texts)

    def _is_truth(self, node: ast.AST) -> bool:
        return pd.api.types.is_bool_dtype(getattr(self.value_of(node), "dtype", float))

    def _by_cohort(self, node: ast.Call, called: str) -> ast.Call:
        values, *others = map(self.value_of, node.args)
        if np.asarray(values).dtype.kind not in "fiub" or not np.isfinite(values).all():
            raise ValueError(
                f"In a formula {called}() needs finite numbers. Look for labels, or a log of zero."
            )
        named = {str(own.arg): self.value_of(own.value) for own in node.keywords}
        term = COHORT_TERMS[called](
            np.asarray(values, dtype=float), self._weights, *others, **named
        )
        return ast.Call(self._constant(term), node.args[:1], [])

    def _check_transform(self, node: ast.Call, called: str) -> None:
        options = {own.arg for own in node.keywords}
        for name, size in _sizes_of_basis(node).items():
            most = MOST_DEGREE if name == "degree" else MOST_LEVELS
            check_limit(f"The {name} of {called}()", self.value_of(size) or 0, most)
        if called == "bs" and "extrapolation" not in options:
            node.keywords.append(ast.keyword("extrapolation", ast.Constant("extend")))
        if called == "log" and len(node.args) > 1:
            raise ValueError("In a formula log takes no base. Use log2(x), log10(x) or log(x).")
        self.needs_check |= called == "lag"

    def _freeze_by_row(self, node: Any, called: str, value: Any) -> Any:
        """Replace a rank, or bins that come from the data, by a look-up."""
        if called not in ("rank", "rankdata", "cut", "qcut") or not isinstance(node, ast.Call):
            return node
        source = node.func.value if called == "rank" else node.args[0]  # type: ignore[attr-defined]
        given, lookup = self.value_of(source), None
        if not isinstance(given, pd.Series) or given.dtype.kind != "f":
            return node
        if called in ("rank", "rankdata"):
            values, first, back = np.unique(given, return_index=True, return_inverse=True)
            ranks = np.asarray(value)[first]
            if (ranks[back] == value).all():
                lookup = partial(rank_among, values, ranks)
        else:
            with_edges = ast.Call(node.func, node.args, [*node.keywords, _RETURN_BINS])
            edges = self.value_of(with_edges)[1]
            stated = called == "cut" and len(node.args) > 1 and np.ndim(self.value_of(node.args[1]))
            labels = value.cat.categories if value.dtype == "category" else False
            for right in () if stated else (True, False):
                if bin_among(edges, labels, right, given).equals(value):
                    lookup = lookup or partial(bin_among, edges, labels, right)
        return node if lookup is None else ast.Call(self._constant(lookup), [source], [])
