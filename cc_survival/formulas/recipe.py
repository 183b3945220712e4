"""Learn a formula's model matrix from the fitted rows, and replay it on any others."""

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import compress
from math import prod
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser import types as formulaic_types
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from cc_survival._arrays import Floats, Ints
from cc_survival._limits import MOST_LEVELS, check_limit
from cc_survival._messages import quote
from cc_survival._types import ColumnName
from cc_survival.formulas.cohort_terms import CohortTerm
from cc_survival.formulas.expressions import Comparison, Rewriter
from cc_survival.formulas.frozen import thaw
from cc_survival.formulas.notation import replace_all
from cc_survival.formulas.terms import Factor, Formula, Term
from cc_survival.formulas.views import Use, View
from cc_survival.inputs.columns import distinct, parse_numbers
from cc_survival.inputs.frames import column
from cc_survival.inputs.variables import Variable

# To see whether a term reads other rows, it is tried on part of them, and on a few alone.
_ROWS_TRIED_TOGETHER = 500
_ROWS_TRIED_ALONE = 6
# A value that then moves by less than this share of its column's largest has only been rounded.
_ROUNDING = 1e-9
TOO_MANY_LEVELS = "Merge them, or use strata=. If it is a quantity, convert it with astype(float)."
_INTERCEPT = formulaic_types.Term([formulaic_types.Factor("1", eval_method="literal")])


@dataclass(frozen=True)
class FormulaRecipe:
    """What a fit learnt of a formula, which is all that it takes to encode other rows.

    Attributes
    ----------
    spec : formulaic.ModelSpec
        The rewritten terms, with their levels and knots. Before they are learnt, just the formula.
    views : dict
        From each placeholder in those terms to its view of a column.
    constants : dict
        The other values that they name.
    columns : list of str
        formulaic's names for the columns of the matrix, without the intercept.
    """

    spec: Any
    views: dict[str, View]
    constants: dict[str, Any]
    columns: list[str]

    def evaluate(self, frame: pd.DataFrame, remedy: str) -> pd.DataFrame:
        """Return formulaic's model matrix."""
        data = pd.DataFrame({key: view.read(frame, remedy) for key, view in self.views.items()})
        context = thaw(self.constants)
        try:
            with np.errstate(all="ignore"):
                self._refuse_unseen_categories({**TRANSFORMS, **context, **dict(data.items())})
                return self.spec.get_model_matrix(data, context=context, na_action="raise")
        except (FormulaicError, ValueError, TypeError) as error:
            raise _cannot_apply(self.views, error, is_fitted=bool(self.columns)) from error

    def _refuse_unseen_categories(self, names: Mapping[str, Any]) -> None:
        """Raise where formulaic would only warn, and code the row as the reference level."""
        for expression, (_, state) in getattr(self.spec, "encoder_state", {}).items():
            if "categories" not in state or expression in self.views:
                continue
            try:
                values = stateful_eval(
                    expression, names, None, dict(self.spec.transform_state), self.spec
                )
            except Exception:  # formulaic will meet the same error, and name the term
                continue
            seen = pd.Series(getattr(values, "__wrapped__", values)).dropna().unique()
            unseen = [value for value in seen if value not in state["categories"]]
            if unseen:
                raise ValueError(f"{expression} has the unseen category {quote(unseen)}")

    def cohort_terms(self, labels: list[str]) -> dict[str, CohortTerm]:
        """Return what each term of `per_sd`, `quantiles` or `rcs` learnt, given all the labels."""
        terms = [term for term in self.spec.formula if str(term) != "1"]
        learnt = {}
        for label, term in zip(labels, terms, strict=False):
            if len(term.factors) != 1:
                continue
            # Such a term was rewritten as a call of the constant that holds what it learnt.
            for key, value in self.constants.items():
                if isinstance(value, CohortTerm) and str(term).startswith(key):
                    learnt[label] = value
        return learnt

    def keeping(self, is_kept: list[bool], columns: Ints) -> "FormulaRecipe":
        """Return the recipe of the terms that are marked, which make these `columns`."""
        terms = [term for term in self.spec.formula if term != _INTERCEPT]
        intercept = [term for term in self.spec.formula if term == _INTERCEPT]
        kept_terms = list(compress(terms, is_kept))
        expressions = [factor.expr for term in kept_terms for factor in term.factors]
        spec = self.spec.subset(formulaic.SimpleFormula([*intercept, *kept_terms]))
        coding = {code: state for code, state in spec.encoder_state.items() if code in expressions}
        return FormulaRecipe(
            spec.update(encoder_state=coding),
            _constants_in_use(expressions, self.views),
            _constants_in_use(expressions, self.constants),
            [self.columns[column] for column in columns],
        )

    def matrix(self, frame: pd.DataFrame, remedy: str) -> Floats:
        """Return the model matrix as numbers."""
        return self.evaluate(frame, remedy)[self.columns].to_numpy(dtype=float)


class Learnt(NamedTuple):
    """A recipe, its matrix for the fitted rows, the columns' names, and each term's positions."""

    recipe: FormulaRecipe
    matrix: Floats
    names: list[str]
    positions: dict[str, list[int]]
    comparisons: list[Comparison]


def learn_recipe(
    frame: pd.DataFrame, formula: Formula, treatment: Variable | None, remedy: str, weights: Floats
) -> Learnt:
    """Apply a formula to the fitted rows, whose `weights` make them into the cohort."""
    rewriter = Rewriter(frame, remedy, weights)
    terms = list(formula.terms)
    if treatment is not None:
        terms.insert(0, Term.of_column(treatment.name))
        rewriter.placeholder(treatment.name, "term", View(treatment.name, treatment))
    by_level = _needing_every_level(terms, frame)
    labels = {}  # from each of formulaic's terms to its label
    written_as = {}  # from each rewritten factor to the user's text
    for term in terms:
        factors = [_rewritten(factor, rewriter, by_level) for factor in term.factors]
        _check_width(term, factors, rewriter)
        labels[formulaic_types.Term(factors)] = term.label
        for rewritten, original in zip(factors, term.factors, strict=True):
            if original.kind != "literal":
                written_as[rewritten.expr] = original.text
    intercept = [_INTERCEPT] if formula.has_intercept or treatment is not None else []
    constants = _constants_in_use(list(written_as), rewriter.constants)
    unfitted = formulaic.SimpleFormula([*intercept, *labels])
    table = FormulaRecipe(unfitted, rewriter.views, constants, []).evaluate(frame, remedy)
    spec = table.model_spec
    columns = [name for name in spec.column_names if name != "Intercept"]
    positions = {
        labels[term]: [position - len(intercept) for position in indices]
        for term, indices in spec.term_indices.items()
        if term != _INTERCEPT
    }
    recipe = FormulaRecipe(spec, rewriter.views, constants, columns)
    matrix = table[columns].to_numpy(dtype=float)
    names = [replace_all(name, written_as) for name in columns]
    if rewriter.may_read_other_rows and np.isfinite(matrix).all():
        _refuse_dependence_on_other_rows(recipe, frame, matrix, names, remedy)
    return Learnt(recipe, matrix, names, positions, rewriter.comparisons)


def _constants_in_use(expressions: list[str], constants: dict[str, Any]) -> dict[str, Any]:
    """Leave out what only led to a constant, such as the rows that a mean was taken of."""
    nodes = (node for code in expressions for node in ast.walk(ast.parse(code, mode="eval")))
    named = {node.id for node in nodes if isinstance(node, ast.Name)}
    return {name: value for name, value in constants.items() if name in named}


def _cannot_apply(views: dict[str, View], error: Exception, is_fitted: bool = False) -> ValueError:
    """Return an error in the user's names, with a remedy for the usual mistakes."""
    names = {key: str(view.name) for key, view in views.items()}
    cause = re.sub(r"_(fixed|value)\d+_+", "...", replace_all(str(error), names))
    if with_nulls := re.search(r"`([^`]*)` contains null values", cause):
        return ValueError(
            f"The formula gives NaN or infinite values in {with_nulls[1]!r}. Look for a log of a "
            "negative number, or a value outside its bins, and shift or recode it."
        )
    check = "the term is valid Python"
    if "truth value of" in cause:
        cause = "Python's not, and, or, in, if and a < x < b take one value, not a column"
        check = "it uses ~a, a & b, a | b, x.isin([...]), np.where() or x.between(a, b)"
    elif is_fitted:
        check = "each value lies within what the fit has seen"
    elif "C(" in cause and "keyword" in cause:
        check = "a reference level is written as C(x, contr.treatment('level'))"
    return ValueError(
        f"Cannot apply the formula to the columns {quote(dict.fromkeys(names.values()))}: "
        f"{cause.rstrip('.')}. Check that {check}, or make the column first and name it in the "
        "formula."
    )


def _needing_every_level(terms: list[Term], frame: pd.DataFrame) -> set[ColumnName]:
    """Return the columns of labels that cross something which has no term of its own.

    As 0 and 1, a yes-or-no column would there leave out the effect among those with no.
    """
    names = set()
    for term in terms:
        if not term.is_interaction:
            continue
        for factor in term.factors:
            rest = Term(tuple(other for other in term.factors if other is not factor))
            if factor.kind != "column" or any(rest.is_same(other) for other in terms):
                continue
            series = column(frame, factor.columns[0], "a covariate")
            if series.dtype.kind == "O":
                _, levels = distinct(series)
                has_text = np.isnan(parse_numbers(levels)).any()
                if has_text or series.dtype == "category":
                    names.add(series.name)
    return names


def _rewritten(
    factor: Factor, rewriter: Rewriter, by_level: set[ColumnName]
) -> formulaic_types.Factor:
    """Return a factor as formulaic takes it. The columns `by_level` keep yes and no as labels."""
    if factor.kind == "literal":
        return formulaic_types.Factor(factor.text, eval_method="literal")
    if factor.kind == "column":
        name = factor.columns[0]
        use: Use = "levels" if name in by_level else "term"
        return formulaic_types.Factor(rewriter.placeholder(name, use), eval_method="lookup")
    try:
        return formulaic_types.Factor(rewriter.rewrite(factor), eval_method="python")
    except (TypeError, AttributeError, LookupError) as error:
        raise _cannot_apply(rewriter.views, error) from error


def _check_width(term: Term, factors: list[formulaic_types.Factor], rewriter: Rewriter) -> None:
    """Refuse a term that would make too many columns, before formulaic makes them."""
    try:
        width = prod(rewriter.n_levels(factor.expr) for factor in factors)
    except TypeError as error:
        raise _cannot_apply(rewriter.views, error) from error
    what = f"The number of levels of {term.label!r}"
    check_limit(what, width, MOST_LEVELS, TOO_MANY_LEVELS)


def _refuse_dependence_on_other_rows(
    recipe: FormulaRecipe, frame: pd.DataFrame, matrix: Floats, names: list[str], remedy: str
) -> None:
    """Replay the recipe on half of the rows, and on some extreme ones alone."""
    half = np.arange(len(frame))[::-2][:_ROWS_TRIED_TOGETHER]
    extremes = np.column_stack([matrix.argmax(axis=0), matrix.argmin(axis=0)]).ravel()
    single_rows = pd.unique(np.append(len(frame) - 1, extremes))[:_ROWS_TRIED_ALONE]
    tolerance = _ROUNDING * np.abs(matrix).max(axis=0)
    for rows in (half, *single_rows[:, None]):
        try:
            replayed = recipe.matrix(frame.take(rows), remedy)
            differs = ~(np.abs(replayed - matrix[rows]) <= tolerance)  # a NaN differs too
        except ValueError:
            differs = np.ones((1, len(names)), dtype=bool)
        if differs.any():
            raise ValueError(
                f"In the formula, a person's value of {quote(np.array(names)[differs.any(axis=0)])}"
                " depends on the other rows, so their prediction would too. Make the column "
                "first, and name it in the formula."
            )
