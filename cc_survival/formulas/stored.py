"""Give terms to the covariates of storage formats 1 and 2, which kept only what they had learnt."""

import re

import pandas as pd
from formulaic.parser import types as formulaic_types

from cc_survival.formulas.covariates import Covariates, StackedCovariates
from cc_survival.formulas.reading import read_factor, read_factors_apart
from cc_survival.formulas.recipe import FormulaRecipe
from cc_survival.formulas.terms import Factor, Formula, Term, column_placeholder
from cc_survival.formulas.views import View


def upgrade_covariates(covariates: Covariates, has_treatment: bool) -> None:
    """Bring stored covariates up to date, in place. The first may be a treatment."""
    state = vars(covariates)
    if isinstance(covariates, StackedCovariates):
        state.pop("_parts", None)
        for part in covariates.parts:
            upgrade_covariates(part, has_treatment)
        return
    if "formula" in state:  # another stored fit shares them
        return
    text = state.pop("text", None)
    recipe = state.pop("_formula", None)
    spec = state.pop("_spec", None)  # the oldest fits kept only formulaic's specification
    if spec is not None:
        views = {variable.name: View(variable.name, variable) for variable in covariates.variables}
        recipe = FormulaRecipe(spec, views, {}, covariates.names)
    if recipe is None:
        formula = Formula.of_columns([variable.name for variable in covariates.variables], text)
    else:
        formula = _formula_of(recipe, list(covariates.terms), text)
    if has_treatment:
        formula = formula.with_treatment(covariates.variables[0].name)
    state.update(formula=formula, _recipe=recipe)


def _formula_of(recipe: FormulaRecipe, labels: list[str], text: str | None) -> Formula:
    """Return the terms of a recipe, each with the values that it had in the fit."""
    learnt = [term for term in recipe.spec.formula if str(term) != "1"]
    written = _factor_texts_by_label(text) if text else {}
    by_text: dict[str, Factor] = {}  # terms must share a factor, to be coded as they were
    terms = []
    for label, term in zip(labels, learnt, strict=True):
        texts = written.get(label, [factor.expr for factor in term.factors])
        for factor_text, factor in zip(texts, term.factors, strict=True):
            by_text.setdefault(factor_text, _factor_of(recipe, factor_text, factor))
        terms.append(Term(tuple(by_text[factor_text] for factor_text in texts)))
    return Formula(tuple(terms), text, has_intercept=len(learnt) < len(recipe.spec.formula))


def _factor_texts_by_label(formula: str) -> dict[str, list[str]]:
    """Return the text of each term's factors, by the term's label."""
    by_label = {}
    for factors in read_factors_apart(formula):
        texts = [text for text, _ in factors]
        term = Term(tuple(Factor(text, "python") for text in texts))
        by_label[term.label] = texts
    return by_label


def _factor_of(recipe: FormulaRecipe, text: str, learnt: formulaic_types.Factor) -> Factor:
    """Return the factor that the user wrote as `text`, and formulaic kept as `learnt`."""
    method = learnt.eval_method.value
    if method == "lookup":
        return Factor.of_column(recipe.views[learnt.expr].name)
    columns = pd.Index(list(dict.fromkeys(view.name for view in recipe.views.values())))
    try:
        return read_factor(text, method, columns, recipe.constants)
    except ValueError:  # it names the user's variables, whose values are in the learnt code
        return _factor_of_code(recipe, text, learnt.expr)


def _factor_of_code(recipe: FormulaRecipe, text: str, code: str) -> Factor:
    """Return a factor from its rewritten `code`, with the views turned back into columns."""
    words = re.findall(r"\w+", code)
    views = [recipe.views[word] for word in words if word in recipe.views]
    columns = list(dict.fromkeys(view.name for view in views))

    def renamed(word: re.Match[str]) -> str:
        if word[0] in recipe.views:
            return column_placeholder(columns.index(recipe.views[word[0]].name))
        return f"_stored{word[0]}" if word[0] in recipe.constants else word[0]

    values = {f"_stored{name}": value for name, value in recipe.constants.items() if name in words}
    return Factor(text, "python", tuple(columns), re.sub(r"\w+", renamed, code), values)
