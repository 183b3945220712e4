"""Read a formula's text, once, and freeze the names that it takes from the user."""

import ast
import builtins
import re
import unicodedata
from collections.abc import Mapping
from functools import cached_property
from types import ModuleType
from typing import Any

import formulaic
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS

from cc_survival._types import ColumnName, Context
from cc_survival.formulas.callers import callers_names, is_library_module
from cc_survival.formulas.cohort_terms import COHORT_TERMS
from cc_survival.formulas.frozen import freeze
from cc_survival.formulas.notation import FROM_R, QUOTED, check_notation, replace_all
from cc_survival.formulas.terms import Factor, Formula, Term, column_placeholder
from cc_survival.formulas.uses import constants_in, name_called, replace_children
from cc_survival.inputs.frames import refuse_absent_column

# Parts of an expression that are never worked out whole, though their own parts may be.
_STRUCTURE = (ast.List, ast.Tuple, ast.Starred, ast.Slice, ast.FormattedValue, ast.Lambda)
# The intercept, as `_parse` gives it.
_INTERCEPT = [("1", "literal")]


def read_formula(
    formula: str | Formula, columns: pd.Index, context: Context | None = None
) -> Formula:
    """Return a formula's terms.

    A name is one of the `columns` if it can be. Any other comes from the `context` or, if there
    is none, from the user's code that is calling.
    """
    if isinstance(formula, Formula):
        return formula
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string such as 'age + C(stage)'; got {formula!r}.")
    if formula.strip().removeprefix("~").strip() == "1":
        return Formula.of_columns([], formula)
    summands = dict.fromkeys(part.strip() for part in formula.split("+"))
    if all(name.isidentifier() and name in columns for name in summands):
        return Formula.of_columns(summands, formula)  # parsing takes longer than a small fit
    names = _Names(formula, context)
    factors: dict[tuple[str, str], Factor] = {}  # terms that have the same factor share it
    terms = []
    parsed = _parse(formula)
    for written in parsed:
        for text, method in written:
            if (text, method) not in factors:
                factors[text, method] = _read_factor(text, method, columns, names)
        terms.append(Term(tuple(factors[key] for key in written)))
    kept = [term for term, written in zip(terms, parsed, strict=True) if written != _INTERCEPT]
    if not any(term.columns for term in kept):
        raise ValueError(f"The formula {formula!r} names no column of the data.")
    return Formula(tuple(kept), formula, has_intercept=_INTERCEPT in parsed)


def read_term(term: ColumnName, columns: pd.Index, context: Context | None = None) -> Term:
    """Return one term, which is the name of a column or is written as in a formula."""
    if term in columns:
        return Term.of_column(term)
    terms = read_formula(str(term), columns, context).terms
    if len(terms) != 1:
        raise ValueError(f"The exposure must be one term with a hazard ratio; got {term!r}.")
    return terms[0]


def _parse(formula: str) -> list[list[tuple[str, str]]]:
    """Return each term as the text of its factors, with formulaic's way of evaluating each."""
    check_notation(formula)
    # Python would respell these names, as it does the µ and ² of units.
    unusual = [
        name for name in QUOTED.findall(formula) if not unicodedata.is_normalized("NFKC", name)
    ]
    aliases = {f"unusual name {position}.": name for position, name in enumerate(unusual)}
    text = replace_all(formula, {f"`{name}`": f"`{alias}`" for alias, name in aliases.items()})
    text = re.sub(r"\bas\.(factor|numeric)\(", r"as_\1(", text)  # to find them in FROM_R
    try:
        parsed = formulaic.Formula(text.strip().removeprefix("~"))
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(
            f"Cannot read the formula {formula!r}. Put `backticks` around a column name that "
            "has spaces or symbols, and I() around a Python expression. R's !x is "
            f"I(~x) here. {str(error).splitlines()[0]}"
        ) from error
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ValueError(f"The formula {formula!r} must list covariates only, with no '~'.")
    return [
        [(replace_all(factor.expr, aliases), factor.eval_method.value) for factor in term.factors]
        for term in parsed
    ]


def read_factors_apart(formula: str) -> list[list[tuple[str, str]]]:
    """Return each term of a formula but its intercept, as the text and kind of its factors."""
    return [term for term in _parse(formula) if term != _INTERCEPT]


def read_factor(text: str, method: str, columns: pd.Index, context: Context) -> Factor:
    """Return one of the factors that `read_factors_apart` gives."""
    return _read_factor(text, method, columns, _Names(text, context))


def _read_factor(text: str, method: str, columns: pd.Index, names: "_Names") -> Factor:
    if method == "literal":
        return Factor(text, "literal")
    if method == "python":
        return _Expression(text, columns, names).as_factor()
    if text not in columns:
        if text.partition(".")[0] in columns:
            raise ValueError(f"The data have no column {text!r}. For Python, write I({text}).")
        refuse_absent_column(columns, text, "named in the formula")
    return Factor.of_column(text)


class _Names:
    """The user's names. The stack is searched only if a formula needs one."""

    def __init__(self, formula: str, context: Context | None) -> None:
        if context is not None and not isinstance(context, Mapping):
            raise TypeError(
                f"context must map names to values, as {{'limit': 6}} does; got {context!r}."
            )
        self._formula = formula
        self._context = context

    @cached_property
    def _known(self) -> dict[str, Any]:
        given = callers_names(self._formula) if self._context is None else self._context
        return {"pd": pd, **given}

    def __contains__(self, name: str) -> bool:
        if name in TRANSFORMS or name in COHORT_TERMS:
            # A stray variable called `scale` must not hide formulaic's, but a stated one may.
            stated = self._context or {}
            return name in stated and stated[name] is not TRANSFORMS.get(name)
        return name in self._known

    def __getitem__(self, name: str) -> Any:
        return self._known[name]


class _Expression:
    """One Python factor, as it is being split into its columns and its frozen values.

    Any part that reads no column is worked out now, and only its result is kept. So
    ``roster.age.mean()`` leaves one number, and not the roster.
    """

    def __init__(self, text: str, columns: pd.Index, names: _Names) -> None:
        self._text = text
        self._available = columns
        self._names = names
        self._quoted: dict[str, str] = {}
        self._columns: list[str] = []
        self._values: dict[str, Any] = {}

    def as_factor(self) -> Factor:
        """Return the result."""
        tree = ast.parse(QUOTED.sub(self._unquote, self._text), mode="eval")
        function = name_called(tree.body) if isinstance(tree.body, ast.Call) else ""
        self._replace_columns(tree, set())
        nodes = list(ast.walk(tree))
        placeholders = {column_placeholder(j): name for j, name in enumerate(self._columns)}
        wrapped_in_c = [
            ast.unparse(node.args[0])
            for node in nodes
            if isinstance(node, ast.Call) and ast.unparse(node.func) == "C" and node.args
        ]
        attributes = [node.attr for node in nodes if isinstance(node, ast.Attribute)]
        words = (*attributes, *constants_in(tree, str))
        code = ast.unparse(self._freeze(tree.body, set(placeholders)))
        return Factor(
            self._text,
            "python",
            tuple(self._columns),
            code,
            self._values,
            function,
            categorical_columns=tuple(
                placeholders[key] for key in wrapped_in_c if key in placeholders
            ),
            words=words,
            has_power=any(isinstance(node, ast.Pow) for node in nodes),
        )

    def _unquote(self, match: re.Match[str]) -> str:
        """Replace a name in backticks by one that Python can parse. Leave a string as it is."""
        if match[1] is None:
            return match[0]
        alias = f"_quoted{len(self._quoted)}_"
        self._quoted[alias] = match[1]
        return alias

    def _replace_columns(self, parent: ast.AST, bound: set[str]) -> None:
        """Put a placeholder for every column below a node. `bound` names are local variables."""
        bound = bound | _names_bound_by(parent)

        def with_placeholders(node: ast.AST) -> ast.AST:
            is_called = getattr(parent, "func", None) is node
            name = None if is_called else self._column_at(node, bound)
            if name is None:
                self._replace_columns(node, bound)
                return node
            if name not in self._available:
                refuse_absent_column(self._available, name, "named in the formula")
            if name not in self._columns:
                self._columns.append(name)
            return ast.Name(column_placeholder(self._columns.index(name)))

        replace_children(parent, with_placeholders)

    def _column_at(self, node: ast.AST, bound: set[str]) -> str | None:
        """Return the name of the column that a node stands for, if it stands for one."""
        if isinstance(node, ast.Call) and name_called(node) == "Q":
            texts = constants_in(node, str)
            return texts[0] if len(texts) == 1 else None
        if not isinstance(node, ast.Name | ast.Attribute):
            return None
        name = ast.unparse(node)  # a column may be called `bmi.baseline`
        if name in bound:
            return None
        if name in self._quoted:
            return self._quoted[name]
        return name if name in self._available else None

    def _freeze(self, node: ast.AST, varying: set[str]) -> Any:
        """Return a node with the user's names frozen. The `varying` names differ by row."""
        names = _free_names(node) - varying
        if not any(name in self._names for name in names):
            for name in names:
                self._require_defined(name)
            return node
        if self._is_fixed(node, varying) and not isinstance(node, _STRUCTURE):
            return self._keep(f"_value{len(self._values)}_", self._evaluate(node))
        varying = varying | _names_bound_by(node)

        def frozen(child: ast.AST) -> ast.AST:
            is_called = getattr(node, "func", None) is child
            if is_called:
                return self._freeze_function(child, varying)
            return self._freeze(child, varying)

        replace_children(node, frozen)
        return node

    def _freeze_function(self, function: ast.AST, varying: set[str]) -> ast.expr:
        """Freeze what is called. Its name stays, since ``cut`` or ``isna`` tells what it does."""
        if not self._is_fixed(function, varying):
            return self._freeze(function, varying)
        if isinstance(function, ast.Name) and function.id in self._names:
            shadows = function.id in TRANSFORMS or function.id in COHORT_TERMS
            name = f"_users_{function.id}" if shadows else function.id
            return self._keep(name, self._names[function.id])
        if not isinstance(function, ast.Attribute):
            return self._freeze(function, varying)
        owner = self._evaluate(function.value)
        if is_library_module(owner):
            return ast.Attribute(self._freeze_function(function.value, varying), function.attr)
        if isinstance(owner, ModuleType):
            name = f"_value{len(self._values)}_"
            return self._keep(name, self._evaluate(function))
        return ast.Attribute(self._freeze(function.value, varying), function.attr)

    def _is_fixed(self, node: ast.AST, varying: set[str]) -> bool:
        """Tell whether a node is an expression with the same value for every row."""
        return isinstance(node, ast.expr) and not _free_names(node) & varying

    def _keep(self, name: str, value: object) -> ast.Name:
        """Freeze a value under a name, and return the node that refers to it."""
        self._values[name] = freeze(value)
        return ast.Name(name)

    def _evaluate(self, node: ast.AST) -> object:
        """Work out a part that reads no column."""
        for name in _free_names(node):
            self._require_defined(name)
        given = {name: self._names[name] for name in _free_names(node) if name in self._names}
        try:
            return eval(ast.unparse(node), {**TRANSFORMS, **given})
        except Exception as error:  # the user's code may raise anything
            raise ValueError(
                f"Cannot work out {ast.unparse(node)} in the formula's {self._text}: {error}. "
                "Check it, or make the column first and name it in the formula."
            ) from error

    def _require_defined(self, name: str) -> None:
        if name in TRANSFORMS or name in COHORT_TERMS or name in self._names:
            return
        if name in FROM_R:
            written = name.replace("_", ".")
            raise ValueError(f"The formula uses R's {written}. Here that is {FROM_R[name]}.")
        if not hasattr(builtins, name):
            role = (
                "named in the formula; a function or variable must be defined where fit is called, "
                "or be given in context=, as it must in a worker"
            )
            refuse_absent_column(self._available, name, role)


def _names_bound_by(node: ast.AST) -> set[str]:
    """Return the arguments of a lambda, or the variables of a comprehension."""
    if isinstance(node, ast.Lambda):
        return {argument.arg for argument in ast.walk(node.args) if isinstance(argument, ast.arg)}
    targets = (part for loop in getattr(node, "generators", []) for part in ast.walk(loop.target))
    return {target.id for target in targets if isinstance(target, ast.Name)}


def _free_names(node: ast.AST) -> set[str]:
    """Return the names that an expression takes from outside itself."""
    if isinstance(node, ast.Name):
        return {node.id}
    below = {name for child in ast.iter_child_nodes(node) for name in _free_names(child)}
    return below - _names_bound_by(node)
