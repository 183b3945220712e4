"""Rewrite a formula's Python expressions, so that each means the same for any set of rows.

Every use of a column becomes a placeholder for a `View` of it. Every summary of a column, such as
its mean, becomes a constant that is worked out once.
"""

import ast
from collections.abc import Collection
from datetime import timedelta
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from numpy.typing import ArrayLike

from cc_survival._arrays import Floats
from cc_survival._limits import MOST_DEGREE, MOST_LEVELS, check_limit
from cc_survival._types import ColumnName
from cc_survival.formulas.cohort_terms import COHORT_TERMS
from cc_survival.formulas.frozen import Imported, thaw
from cc_survival.formulas.notation import refuse_lost_values
from cc_survival.formulas.terms import Factor, column_placeholder
from cc_survival.formulas.uses import (
    name_called,
    picks_rows,
    replace_children,
    ufunc_called,
    use_of,
    view_placeholder,
    views_in,
)
from cc_survival.formulas.views import Use, View
from cc_survival.inputs.frames import column

# Functions and methods that test for equality, and those that compare or look up in any way.
_EQUATING = {"isin", "in1d", "eq", "ne", "equal", "not_equal"}
_COMPARING = {*_EQUATING, "map", "replace", "lt", "le", "gt", "ge", "between"}
_ORDERINGS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)
# formulaic's bases, each with the arguments that follow the variable.
_BASES = {
    "poly": ["degree"],
    "bs": ["df", "knots", "degree"],
    "cr": ["df"],
    "cc": ["df"],
    "cs": ["df"],
}
# The argument that makes pandas' cut and qcut return their edges too.
_RETURN_BINS = ast.keyword("retbins", ast.Constant(True))


class Comparison(NamedTuple):
    """A view of a column, and the values that a formula tests it for equality with."""

    view: View
    sought: list[Any]


def rank_among(values: Floats, ranks: Floats, new: pd.Series) -> pd.Series:
    """Return the rank that each new value would have had in the fit."""
    return pd.Series(np.interp(new, values, ranks), new.index)


def bin_among(
    edges: Floats, labels: pd.Index | Literal[False], right: bool, new: pd.Series
) -> pd.Series:
    """Return the fit's bin for each new value. The outer bins are open."""
    return pd.cut(new, np.r_[-np.inf, edges[1:-1], np.inf], right=right, labels=labels)


def _sizes_of_basis(node: ast.Call) -> dict[str, ast.AST]:
    """Return the ``degree`` and ``df`` that a call gives, by position or by keyword."""
    parameters = _BASES.get(name_called(node), ())
    given: dict[str, ast.AST] = dict(zip(parameters, node.args[1:], strict=False))
    given |= {str(keyword.arg): keyword.value for keyword in node.keywords}
    return {name: given[name] for name in ("degree", "df") if name in given}


class Rewriter:
    """Rewrites the expressions of one formula, and gathers what they need.

    Attributes
    ----------
    views : dict
        From each placeholder to its view of a column.
    constants : dict
        The summaries of columns, and the user's frozen values.
    comparisons : list of Comparison
        The tests of a column for equality that the expressions make.
    may_read_other_rows : bool
        Whether some function is unknown, so that a person's value may depend on other people's.
    """

    def __init__(self, frame: pd.DataFrame, remedy: str, weights: Floats) -> None:
        self._frame = frame
        self._remedy = remedy
        self._weights = weights
        self.views: dict[str, View] = {}
        self.constants: dict[str, Any] = {}
        self.comparisons: list[Comparison] = []
        self.may_read_other_rows = False
        self._placeholders: dict[tuple[ColumnName, Use], str] = {}
        self._rewritten: dict[Factor, str] = {}

    def placeholder(self, name: ColumnName, use: Use, view: View | None = None) -> str:
        """Return the name that stands for one use of a column."""
        if (name, use) not in self._placeholders:
            series = column(self._frame, name, "named in the formula")
            key = view_placeholder(len(self.views))
            self._placeholders[name, use] = key
            self.views[key] = view or View.of(series, use, self._remedy)
        return self._placeholders[name, use]

    def rewrite(self, factor: Factor) -> str:
        """Return a factor's expression in terms of the `views` and the `constants`."""
        if factor not in self._rewritten:
            tree = ast.parse(factor.code, mode="eval")
            self._adopt_values(factor, tree)
            columns = {column_placeholder(j): name for j, name in enumerate(factor.columns)}
            self._rewritten[factor] = ast.unparse(self._visit(tree.body, [tree], columns))
        return self._rewritten[factor]

    def _adopt_values(self, factor: Factor, tree: ast.AST) -> None:
        """Add a factor's frozen values to the constants, renamed where another's have the name."""
        keys = {}
        for name, value in factor.values.items():
            key = name
            while key in self.constants and not _is_same_library_object(self.constants[key], value):
                key += "_"
            keys[name] = key
            self.constants[key] = value
            self.may_read_other_rows = True
        for node in ast.walk(tree):
            if isinstance(node, ast.Name):
                node.id = keys.get(node.id, node.id)

    def _visit(
        self, node: ast.AST, parents: list[ast.AST], columns: dict[str, ColumnName]
    ) -> ast.AST:
        """Rewrite a node from its leaves up. `columns` gives the column of each placeholder."""
        if isinstance(node, ast.Name) and node.id in columns:
            return self._view_of(columns[node.id], node, parents)
        replace_children(node, lambda child: self._visit(child, [*parents, node], columns))
        # Inside a lambda or a comprehension, a part has no value of its own to work out.
        in_inner_scope = any(
            isinstance(outer, ast.Lambda) or hasattr(outer, "generators")
            for outer in (*parents, node)
        )
        return node if in_inner_scope else self._check_and_freeze(node)

    def _view_of(self, name: ColumnName, node: ast.AST, parents: list[ast.AST]) -> ast.Name:
        """Return the placeholder of the view that suits the column at `node`."""
        kind = column(self._frame, name, "named in the formula").dtype.kind
        use = use_of(node, parents, self._meets_text(parents), kind == "b")
        if kind == "m" and self._meets_timedelta(parents[-1]):
            use = "unchanged"  # elsewhere it is a number of days
        key = self.placeholder(name, use)
        view = self.views[key]
        labels_as_logic = use == "logic" and getattr(view.variable, "levels", None)
        if labels_as_logic or (picks_rows(node, parents[-1]) and view.dtype is not bool):
            raise ValueError(
                f"The formula picks rows by column {name!r}, which is not yes or no. Write a "
                f"comparison, as in x[{name} == 1]."
            )
        sought = self._values_sought(parents)
        if sought:
            self.comparisons.append(Comparison(view, sought))
        return ast.Name(key)

    def _meets_text(self, parents: list[ast.AST]) -> bool:
        """Tell whether a column is compared with text, be it written out or in a variable."""
        context = parents[-2] if isinstance(parents[-1], ast.Attribute) else parents[-1]
        if not isinstance(context, ast.Compare) and name_called(context) not in _COMPARING:
            return False
        values = (value for node in ast.walk(context) for value in self._values_at(node))
        return any(isinstance(value, str) for value in values)

    def _meets_timedelta(self, parent: ast.AST) -> bool:
        """Tell whether the expression around a column has a length of time with its unit."""
        values = (value for node in ast.walk(parent) for value in self._values_at(node))
        is_given = any(isinstance(value, timedelta | np.timedelta64) for value in values)
        return is_given or "timedelta" in ast.unparse(parent).lower()

    def _values_sought(self, parents: list[ast.AST]) -> list[Any]:
        """Return the values that a column is itself tested for equality with."""
        parent = parents[-1]
        call = parents[-2] if isinstance(parent, ast.Attribute) else parent
        sides: list[ast.expr] = []
        if isinstance(parent, ast.Compare) and not isinstance(parent.ops[0], _ORDERINGS):
            sides = [parent.left, *parent.comparators]
        elif isinstance(call, ast.Call) and name_called(call) in _EQUATING:
            sides = call.args
        nodes = [item for side in sides for item in getattr(side, "elts", [side])]
        return [value for node in nodes for value in self._values_at(node)]

    def _values_at(self, node: ast.AST) -> list[Any]:
        """Return what a literal or a frozen value holds, or the keys of a look-up table."""
        if isinstance(node, ast.Constant):
            return [node.value]
        if not isinstance(node, ast.Name) or node.id not in self.constants:
            return []
        value = self.constants[node.id]
        if isinstance(value, pd.Series) and value.dtype.kind != "O":
            value = value.index
        is_list = isinstance(value, Collection) and not isinstance(value, str)
        return list(value) if is_list and getattr(value, "ndim", 1) == 1 else [value]

    def value_of(self, node: ast.AST) -> Any:
        """Evaluate a rewritten expression on the rows of the fit."""
        columns = {key: self.views[key].read(self._frame, self._remedy) for key in views_in(node)}
        with np.errstate(all="ignore"):
            return eval(ast.unparse(node), {**TRANSFORMS, **thaw(self.constants), **columns})

    def n_levels(self, expression: str) -> int:
        """Return about how many columns a rewritten factor makes."""
        node = ast.parse(expression, mode="eval").body
        is_categorical = "(str)" in expression
        if isinstance(node, ast.Call) and name_called(node) in _BASES:
            sizes = [self.value_of(size) or 1 for size in _sizes_of_basis(node).values()]
            return max([1, *sizes])
        if isinstance(node, ast.Call) and name_called(node) == "C" and node.args:
            node = node.args[0]
            is_categorical = True
        view = self.views.get(node.id) if isinstance(node, ast.Name) else None
        if view and view.variable:
            return len(view.variable.levels) if view.variable.levels else 1
        return int(pd.Series(self.value_of(node)).nunique()) if is_categorical else 1

    def _constant(self, value: object) -> ast.Name:
        """Keep a value among the `constants`, and return the name that stands for it."""
        key = f"_fixed{len(self.constants)}_"
        self.constants[key] = value
        return ast.Name(key)

    def _check_and_freeze(self, node: ast.AST) -> ast.AST:
        """Check a node whose children are rewritten, and freeze what it learns from the rows."""
        refuse_lost_values(node)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            if np.asarray(self.value_of(node.left)).dtype != bool:
                raise ValueError("In a formula a power is written **, as in I(age**2), and not ^.")
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            if not isinstance(node.left, ast.Name):
                node.left = self._as_number(node.left)  # or NumPy would take + as "or"
        elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            node.operand = self._as_number(node.operand)  # or pandas would take - as "not"
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in COHORT_TERMS:
            return self._learn_from_cohort(node)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in TRANSFORMS:
            self._check_transform(node)
        elif isinstance(node, ast.Call | ast.Attribute | ast.Subscript) and views_in(node):
            return node if ufunc_called(node) else self._freeze_summary(node)
        return node

    def _as_number(self, node: ast.expr) -> ast.expr:
        """Return an expression that gives 1 and 0 where it gave booleans."""
        if isinstance(node, ast.Constant):
            return node
        is_boolean = pd.api.types.is_bool_dtype(getattr(self.value_of(node), "dtype", float))
        return ast.BinOp(ast.Constant(1), ast.Mult(), node) if is_boolean else node

    def _freeze_summary(self, node: ast.expr) -> ast.AST:
        """Return a constant for an expression that does not have a value for each row."""
        if isinstance(node, ast.Call) and name_called(node) in ("cut", "qcut") and node.args[1:]:
            bins = self.value_of(node.args[1])
            check_limit("The number of bins", len(bins) if np.ndim(bins) else bins, MOST_LEVELS)
        self.may_read_other_rows = True
        value = self.value_of(node)
        if np.isscalar(value) or isinstance(value, pd.Timestamp | pd.Timedelta):
            return self._constant(value)
        if not isinstance(value, pd.Series | np.ndarray | pd.Index | list | tuple):
            return node
        if not getattr(value, "ndim", 1) or len(value) != len(self._frame):
            return self._constant(value)
        if isinstance(value, np.ndarray) and value.dtype.kind == "U":
            return ast.Call(self._constant(pd.Series), [node], [])  # formulaic needs that of text
        return self._freeze_by_row(node, value) if isinstance(node, ast.Call) else node

    def _learn_from_cohort(self, node: ast.Call) -> ast.Call:
        """Replace a call of `per_sd`, `quantiles` or `rcs` by a call of the term that it learns."""
        called = name_called(node)
        values, *arguments = map(self.value_of, node.args)
        if np.asarray(values).dtype.kind not in "fiub" or not np.isfinite(values).all():
            raise ValueError(
                f"In a formula {called}() needs finite numbers. Look for labels, or a log of zero."
            )
        options = {str(keyword.arg): self.value_of(keyword.value) for keyword in node.keywords}
        numbers = np.asarray(values, dtype=float)
        term = COHORT_TERMS[called](numbers, self._weights, *arguments, **options)
        return ast.Call(self._constant(term), node.args[:1], [])

    def _check_transform(self, node: ast.Call) -> None:
        """Check a call of one of formulaic's functions, and let a B-spline extrapolate."""
        called = name_called(node)
        for name, size in _sizes_of_basis(node).items():
            most = MOST_DEGREE if name == "degree" else MOST_LEVELS
            check_limit(f"The {name} of {called}()", self.value_of(size) or 0, most)
        if called == "bs" and all(keyword.arg != "extrapolation" for keyword in node.keywords):
            node.keywords.append(ast.keyword("extrapolation", ast.Constant("extend")))
        if called == "log" and len(node.args) > 1:
            raise ValueError("In a formula log takes no base. Use log2(x), log10(x) or log(x).")
        self.may_read_other_rows |= called == "lag"

    def _freeze_by_row(self, node: ast.Call, value: pd.Series | ArrayLike) -> ast.AST:
        """Replace a rank, or bins that come from the data, by a look-up."""
        called = name_called(node)
        if called == "rank" and isinstance(node.func, ast.Attribute):
            source = node.func.value
        elif called in ("rankdata", "cut", "qcut") and node.args:
            source = node.args[0]
        else:
            return node
        given = self.value_of(source)
        if not isinstance(given, pd.Series) or given.dtype.kind != "f":
            return node
        if called in ("rank", "rankdata"):
            lookup = _rank_lookup(given, value)
        else:
            lookup = self._bin_lookup(node, given, value)
        return node if lookup is None else ast.Call(self._constant(lookup), [source], [])

    def _bin_lookup(self, node: ast.Call, given: pd.Series, bins: pd.Series) -> partial | None:
        """Return a function that puts the `given` values in these `bins`, if one is needed."""
        is_cut = name_called(node) == "cut"
        if is_cut and node.args[1:] and np.ndim(self.value_of(node.args[1])):
            return None  # the user stated the edges
        _, edges = self.value_of(ast.Call(node.func, node.args, [*node.keywords, _RETURN_BINS]))
        labels = bins.cat.categories if bins.dtype == "category" else False
        for right in (True, False):
            if bin_among(edges, labels, right, given).equals(bins):
                return partial(bin_among, edges, labels, right)
        return None


def _rank_lookup(given: pd.Series, ranks: ArrayLike) -> partial | None:
    """Return a function from values to their `ranks`, unless equal values differ in rank."""
    values, first, position = np.unique(given, return_index=True, return_inverse=True)
    rank_of_value = np.asarray(ranks)[first]
    ties_share_a_rank = (rank_of_value[position] == ranks).all()
    return partial(rank_among, values, rank_of_value) if ties_share_a_rank else None


def _is_same_library_object(first: object, second: object) -> bool:
    return first is second or (isinstance(first, Imported) and first == second)
