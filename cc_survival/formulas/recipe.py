"""Learn a formula's model matrix from the fitted rows, and replay it on any others."""

import re
import unicodedata
import warnings
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term

from cc_survival._arrays import Floats
from cc_survival._limits import MOST_LEVELS, check_limit
from cc_survival._messages import quote
from cc_survival.formulas.cohort_terms import PerSD, Quantiles, RestrictedSpline
from cc_survival.formulas.expressions import Rewriter, namespace
from cc_survival.formulas.operators import QUOTED, check_operators
from cc_survival.formulas.views import Use, View
from cc_survival.inputs.columns import distinct, parse_numbers
from cc_survival.inputs.frames import column
from cc_survival.inputs.variables import Variable

_ROWS_TRIED_ALONE = 6


@dataclass(frozen=True)
class FormulaRecipe:
    """formulaic's `spec`, with the `views` and `constants` that it names and its `columns`."""

    spec: Any
    views: dict[str, View]
    constants: dict[str, Any]
    columns: list[str]

    def evaluate(self, frame: pd.DataFrame, remedy: str) -> Any:
        """Return formulaic's model matrix."""
        data = pd.DataFrame({key: view.read(frame, remedy) for key, view in self.views.items()})
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)  # an unseen category
                context = namespace(self.constants)
                return self.spec.get_model_matrix(data, context=context, na_action="raise")
        except (FormulaicError, DataMismatchWarning, ValueError, TypeError) as error:
            raise _cannot_apply(self.views, error, fitted=bool(self.columns)) from error

    def cohort_terms(self, names: dict[str, list[int]]) -> dict[str, Any]:
        """Return what each term of `per_sd`, `quantiles` or `rcs` learnt, given all the terms."""
        own = [term for term in self.spec.formula if str(term) != "1"]
        return {
            name: value
            for name, term in zip(names, own, strict=False)
            for key, value in self.constants.items()
            if isinstance(value, PerSD | Quantiles | RestrictedSpline)
            and str(term).startswith(key)
            and len(term.factors) == 1
        }

    def matrix(self, frame: pd.DataFrame, remedy: str) -> Floats:
        """Return the model matrix as numbers."""
        return self.evaluate(frame, remedy)[self.columns].to_numpy(dtype=float)


def _cannot_apply(views: dict[str, View], error: Exception, fitted: bool = False) -> ValueError:
    names = {key: str(view.name) for key, view in views.items()}
    if found := re.search(r"`([^`]*)` contains null values", str(error)):
        return ValueError(
            f"The formula gives NaN or infinite values in {_restored(found[1], names)!r}. Look for "
            "a log of a negative number, or a value outside its bins, and shift or recode it."
        )
    cause = re.sub(r"_fixed\d+_", "...", _restored(str(error), names))
    check = "each value lies within what the fit has seen" if fitted else "the term is valid Python"
    if not fitted and "C(" in cause and "keyword" in cause:
        check = "a reference level is written as C(x, contr.treatment('level'))"
    elif "truth value of" in cause:
        cause = "Python's not, and, or, in, if and a < x < b take one value, not a column"
        check = "it uses ~a, a & b, a | b, x.isin([...]), np.where() or x.between(a, b)"
    return ValueError(
        f"Cannot apply the formula to the columns {quote(dict.fromkeys(names.values()))}: "
        f"{cause.rstrip('.')}. Check that {check}, or make the column first and name it in the "
        "formula."
    )


def _restored(text: str, originals: dict[str, str]) -> str:
    pattern = "|".join(map(re.escape, sorted(originals, key=len, reverse=True)))
    return re.sub(pattern, lambda match: originals[match[0]], text) if originals else text


def _parse(formula: str) -> list[Term]:
    check_operators(formula)
    # Python would respell these names, as it does the µ and ² of units.
    odd = [own for own in QUOTED.findall(formula) if not unicodedata.is_normalized("NFKC", own)]
    aliases, text = {f"odd name {k}.": own for k, own in enumerate(odd)}, formula
    for alias, name in aliases.items():
        text = text.replace(f"`{name}`", f"`{alias}`")
    try:
        parsed = Formula(
            re.sub(r"\bas\.(factor|numeric)\(", r"as_\1(", text).strip().removeprefix("~")
        )
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(
            f"Cannot read the formula {formula!r}. Put `backticks` around a column name that "
            "has spaces or symbols, and I() around a Python expression. R's !x is "
            f"I(~x) here. {str(error).splitlines()[0]}"
        ) from error
    if not isinstance(parsed, SimpleFormula):
        raise ValueError(f"The formula {formula!r} must list covariates only, with no '~'.")
    return [
        Term(
            [
                Factor(_restored(own.expr, aliases), eval_method=own.eval_method)
                for own in term.factors
            ]
        )
        if aliases
        else term
        for term in parsed
    ]


def _needing_every_level(terms: list[Term], frame: pd.DataFrame) -> set[str]:
    """Return the columns of labels that cross something which has no term of its own.

    As 0 and 1, a yes-or-no column would there leave out the effect among those with no.
    """
    present, names = {frozenset(own.expr for own in term.factors) for term in terms}, set()
    for term in present:
        for name in term & set(frame.columns):
            alone = len(term) > 1 and term - {name} not in present
            if alone and (series := column(frame, name, "a covariate")).dtype.kind == "O":
                in_words = np.isnan(parse_numbers(distinct(series)[1])).any()
                names |= {name} if in_words or series.dtype == "category" else set()
    return names


def _rewritten(factor: Factor, rewriter: Rewriter, by_level: set[str], columns: pd.Index) -> Factor:
    if factor.eval_method.value == "lookup":
        if factor.expr not in columns and factor.expr.partition(".")[0] in columns:
            raise ValueError(
                f"The data have no column {factor.expr!r}. For Python, write I({factor.expr})."
            )
        use: Use = "levels" if factor.expr in by_level else "term"
        return Factor(rewriter.placeholder(factor.expr, use), eval_method="lookup")
    if factor.eval_method.value != "python":
        return factor
    try:
        return Factor(rewriter.rewrite(factor.expr), eval_method="python")
    except (TypeError, AttributeError, LookupError) as error:
        raise _cannot_apply(rewriter.views, error) from error


def _check_width(old: Term, new: Term, rewriter: Rewriter) -> None:
    try:
        width = prod(rewriter.n_levels(factor.expr) for factor in new.factors)
    except TypeError as error:
        raise _cannot_apply(rewriter.views, error) from error
    what = f"The number of levels of {str(old)!r}"
    check_limit(what, width, MOST_LEVELS, "Merge them, or use strata=.")


def learn_formula(
    frame: pd.DataFrame, formula: str, treatment: Variable | None, remedy: str, weights: Floats
) -> tuple[FormulaRecipe, Floats, list[str], dict[str, list[int]]]:
    """Return a recipe, its matrix, the names of its columns, and the columns of each term.

    A `treatment` comes first, whether or not the formula names it. The `weights` make the rows
    into the cohort.
    """
    terms, rewriter = _parse(formula), Rewriter(frame, remedy, weights)
    if treatment is not None:
        name = treatment.name
        own = {"1", str(name), f"`{name}`", f"C({name})", f"C(`{name}`)"}
        terms = [*Formula(f"`{name}`"), *(term for term in terms if str(term) not in own)]
        rewriter.placeholder(name, "term", View(name, treatment))
    by_level = _needing_every_level(terms, frame)
    new = [
        Term([_rewritten(factor, rewriter, by_level, frame.columns) for factor in term.factors])
        for term in terms
    ]
    views = rewriter.views
    if not views:
        raise ValueError(f"The formula {formula!r} names no column of the data.")
    if treatment is not None:
        _refuse_other_uses(treatment.name, new[2:], views)
    originals: dict[str, str] = {}
    for before, after in zip(terms, new, strict=True):
        _check_width(before, after, rewriter)
        pairs = zip(after.factors, before.factors, strict=False)
        originals |= {now.expr: was.expr for now, was in pairs if re.search("_cc|_fixed", now.expr)}
    table = FormulaRecipe(SimpleFormula(new), views, rewriter.constants, []).evaluate(frame, remedy)
    spec = table.model_spec
    columns = [name for name in spec.column_names if name != "Intercept"]
    recipe, dropped = (
        FormulaRecipe(spec, views, rewriter.constants, columns),
        table.shape[1] - len(columns),
    )
    label = {after: str(before) for before, after in zip(terms, new, strict=True)}
    positions = {
        label[term]: [position - dropped for position in own]
        for term, own in spec.term_indices.items()
        if str(term) != "1"
    }
    matrix, names = table[columns].to_numpy(dtype=float), [_restored(c, originals) for c in columns]
    if rewriter.needs_check and np.isfinite(matrix).all():
        _refuse_dependence_on_other_rows(recipe, frame, matrix, names, remedy)
    return recipe, matrix, names, positions


def _refuse_other_uses(name: Any, terms: list[Term], views: dict[str, View]) -> None:
    keys = [key for key, view in views.items() if view.name == name]
    if any(key in str(term) for key in keys for term in terms):
        raise ValueError(
            f"The formula uses the treatment {name!r} inside another term, but it can only rescale "
            "time. Remove that term."
        )


def _refuse_dependence_on_other_rows(
    recipe: FormulaRecipe, frame: pd.DataFrame, matrix: Floats, names: list[str], remedy: str
) -> None:
    """Replay the recipe on half of the rows, and on some extreme ones alone."""
    extremes = np.column_stack([matrix.argmax(axis=0), matrix.argmin(axis=0)]).ravel()
    alone = pd.unique(np.append(len(frame) - 1, extremes))[:_ROWS_TRIED_ALONE]
    tolerance = 1e-9 * np.abs(matrix).max(axis=0)
    for rows in (np.arange(len(frame))[::-2][:500], *alone[:, None]):
        try:
            differs = ~(np.abs(recipe.matrix(frame.take(rows), remedy) - matrix[rows]) <= tolerance)
        except ValueError:
            differs = np.ones((1, len(names)), dtype=bool)
        if differs.any():
            raise ValueError(
                f"In the formula, a person's value of {quote(np.array(names)[differs.any(axis=0)])}"
                " depends on the other rows, so their prediction would too. Make the column "
                "first, and name it in the formula."
            )
