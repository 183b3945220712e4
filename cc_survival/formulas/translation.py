"""Translate the columns of a fitted model matrix into the vocabulary of `portable`."""

import ast
from collections.abc import Iterator
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np

from cc_survival._types import Label
from cc_survival.formulas.cohort_terms import PerSD, Quantiles, RestrictedSpline
from cc_survival.formulas.covariates import Covariates
from cc_survival.formulas.frozen import Imported
from cc_survival.formulas.portable import Expression, is_number
from cc_survival.formulas.recipe import FormulaRecipe

_NUMPY = Imported("numpy")
# & and | join conditions, which are 0 or 1.
_OPERATORS = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "^",
    ast.BitAnd: "min",
    ast.BitOr: "max",
}
# From NumPy's names. formulaic has some of the same functions, without the `np.`.
_FUNCTIONS = {name: name for name in ("abs", "sqrt", "exp", "log", "log2", "log10")} | {
    "power": "^",
    "minimum": "min",
    "maximum": "max",
    "where": "ifelse",
}


class _NotInVocabulary(Exception):
    """Some part of a factor has no translation."""


def translate(covariates: Covariates) -> list[Expression | None]:
    """Return an expression for each column of the matrix, or None where there is none.

    Functions are known by their names, so the caller must check the values against the matrix.
    """
    expressions: list[Expression | None] = []
    recipe = covariates.recipe
    if recipe is None:
        variables = {str(variable.name): variable for variable in covariates.variables}
        for term in covariates.formula.terms:
            variable = variables[str(term.columns[0])]
            if variable.levels is None:
                expressions.append(["column", variable.name])
            else:
                expressions += [["in", variable.name, [level]] for level in variable.levels[1:]]
    else:
        expressions += _Translator(recipe).columns()
    n_for_subgroups = len(covariates.names) - len(expressions)
    return expressions + [None] * n_for_subgroups


def _product(name: str, factors: list[dict[str, Expression]]) -> Expression | None:
    """Return the product that formulaic calls `name`, given the named columns of each factor."""
    for position, columns in enumerate(factors):
        if name in columns:
            return columns[name]
        others = factors[:position] + factors[position + 1 :]
        for first in columns:
            if name.startswith(f"{first}:"):
                rest = _product(name.removeprefix(f"{first}:"), others)
                if rest is not None:
                    return ["*", columns[first], rest]
    return None


class _Translator:
    """Translates the rewritten factors of one recipe."""

    def __init__(self, recipe: FormulaRecipe) -> None:
        self._recipe = recipe

    def columns(self) -> Iterator[Expression | None]:
        """Return the expression of each column of the recipe's matrix."""
        by_name: dict[str, Expression | None] = {}
        for term, _, names in self._recipe.spec.structure:
            with suppress(_NotInVocabulary):
                factors = [self._columns_of_factor(factor.expr) for factor in term.factors]
                by_name |= {name: _product(name, factors) for name in names}
        return map(by_name.get, self._recipe.columns)

    def _columns_of_factor(self, code: str) -> dict[str, Expression]:
        """Return every column that a factor could make, under formulaic's name for it."""
        node = ast.parse(code, mode="eval").body
        _, coding = self._recipe.spec.encoder_state.get(code, (None, {}))
        if "categories" in coding:
            # A level's column has a T in its name if another level is the reference.
            return {
                f"{code}[{mark}{level}]": self._indicator(node, level)
                for level in coding["categories"]
                for mark in ("", "T.")
            }
        spline = self._learnt_by(node)
        if isinstance(node, ast.Call) and isinstance(spline, RestrictedSpline):
            x = self._number(node.args[0])
            knots = spline.knots.tolist()
            columns = [x, *(["rcs", x, knots, j] for j in range(1, len(knots) - 1))]
            return {f"{code}[{k}]": column for k, column in enumerate(columns, start=1)}
        return {code: self._number(node)}

    def _learnt_by(self, node: ast.expr) -> object:
        """Return the frozen value that a node calls, if it calls one."""
        if not isinstance(node, ast.Call):
            return None
        return self._recipe.constants.get(ast.unparse(node.func))

    def _column_of_labels(self, node: ast.expr) -> Any:
        """Return the name of the categorical column that a node stands for, or else None."""
        view = self._recipe.views.get(ast.unparse(node))
        if view is None or view.variable is None or view.variable.levels is None:
            return None
        return view.name

    def _indicator(self, node: ast.expr, level: Label) -> Expression:
        """Return 1 where a categorical factor has a level, and else 0."""
        match node:
            case ast.Call(func=ast.Name("C"), args=[inner, *_]):
                return self._indicator(inner, level)
            case ast.Call(args=[inner]) if isinstance(groups := self._learnt_by(node), Quantiles):
                x = self._number(inner)
                n_cuts_below = int(str(level).removeprefix("Q")) - 1
                cuts = groups.cuts.tolist()
                above_lower = [["<", cut, x] for cut in cuts[:n_cuts_below][-1:]]
                up_to_upper = [["<=", x, cut] for cut in cuts[n_cuts_below:][:1]]
                return reduce(lambda a, b: ["*", a, b], above_lower + up_to_upper)
        if self._column_of_labels(node) is None:
            raise _NotInVocabulary
        return self._is_among(node, [level])

    def _is_among(self, node: ast.expr, sought: list[Any]) -> Expression:
        """Return 1 where a node has one of some values, and else 0."""
        sought = [value.item() if isinstance(value, np.generic) else value for value in sought]
        name = self._column_of_labels(node)
        if name is not None:
            return ["in", name, sought]
        matches = [["==", self._number(node), _as_number(value)] for value in sought]
        return reduce(lambda a, b: ["max", a, b], matches)

    def _constant(self, node: ast.expr) -> Any:
        """Return a value that was written out or frozen."""
        if isinstance(node, ast.List | ast.Tuple):
            return [self._constant(item) for item in node.elts]
        if isinstance(node, ast.Name) and node.id in self._recipe.constants:
            return self._recipe.constants[node.id]
        try:
            return ast.literal_eval(node)
        except ValueError:
            raise _NotInVocabulary from None

    def _number(self, node: ast.expr) -> Expression:
        """Translate a node that has one number for each person."""
        match node:
            case ast.Name(key) if key in self._recipe.views:
                view = self._recipe.views[key]
                if view.variable is None:  # dates, text, or a column that may have gaps
                    raise _NotInVocabulary
                return ["column", view.name]
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                return [_OPERATORS[type(operator)], self._number(left), self._number(right)]
            case ast.UnaryOp(ast.USub(), operand):
                return ["-", 0, self._number(operand)]
            case ast.UnaryOp(ast.Invert(), operand):
                return ["-", 1, self._number(operand)]
            case ast.Compare(left, [comparison], [right]):
                return self._comparison(left, comparison, right)
            case ast.Call():
                return self._call(node)
        return _as_number(self._constant(node))

    def _comparison(self, left: ast.expr, comparison: ast.cmpop, right: ast.expr) -> Expression:
        match comparison:
            case ast.Eq() if self._column_of_labels(left) is not None:
                return self._is_among(left, [self._constant(right)])
            case ast.Eq():
                return ["==", self._number(left), self._number(right)]
            case ast.NotEq():
                return ["-", 1, self._comparison(left, ast.Eq(), right)]
            case ast.Lt() | ast.Gt() | ast.LtE() | ast.GtE():
                is_reversed = isinstance(comparison, ast.Gt | ast.GtE)
                smaller, larger = (right, left) if is_reversed else (left, right)
                operation = "<" if isinstance(comparison, ast.Lt | ast.Gt) else "<="
                return [operation, self._number(smaller), self._number(larger)]
        raise _NotInVocabulary

    def _call(self, node: ast.Call) -> Expression:
        learnt = self._learnt_by(node)
        if isinstance(learnt, PerSD):
            return ["/", ["-", self._number(node.args[0]), learnt.mean], learnt.sd]
        match node:
            case ast.Call(ast.Name("I"), [inner], []):
                return self._number(inner)
            case ast.Call(ast.Name("center" | "scale"), [inner], []):
                state = self._recipe.spec.transform_state[ast.unparse(node)]
                centered = ["-", self._number(inner), float(state["center"])]
                spread = state["scale"]
                return centered if spread is None else ["/", centered, float(spread)]
            case ast.Call(ast.Attribute(owner, "isin"), [values], []):
                sought = self._constant(values)
                if isinstance(sought, list | tuple) and sought:
                    return self._is_among(owner, list(sought))
            case ast.Call(ast.Attribute(owner, "astype"), [ast.Name("int" | "float")], []):
                if isinstance(owner, ast.Compare):
                    return self._number(owner)
            case ast.Call(function, arguments, []):
                name = self._numpy_name(function)
                numbers = [self._number(argument) for argument in arguments]
                if name == "log1p":
                    return ["log", ["+", 1, *numbers]]
                if name in _FUNCTIONS:
                    return [_FUNCTIONS[name], *numbers]
        raise _NotInVocabulary

    def _numpy_name(self, function: ast.expr) -> str:
        """Return NumPy's name for a function. A user's own has none, whatever it is called."""
        constants = self._recipe.constants
        match function:
            case ast.Name(name) if name not in constants:
                return name
            case ast.Name(name) if isinstance(constants[name], np.ufunc):
                return constants[name].__name__
            case ast.Attribute(ast.Name(module), name):
                owner = constants.get(module, _NUMPY if module == "np" else None)
                if isinstance(owner, Imported) and owner == _NUMPY:
                    return name
        raise _NotInVocabulary


def _as_number(value: object) -> float:
    """Return a constant as JSON holds it."""
    if isinstance(value, np.generic):
        value = value.item()
    if not isinstance(value, int | float) or not is_number(float(value)):
        raise _NotInVocabulary
    return float(value)
