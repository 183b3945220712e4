"""Turn a frame into a model matrix, with or without a formula."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats
from cc_survival._limits import MOST_LEVELS, check_limit
from cc_survival._memory import check_fits_in_memory
from cc_survival._messages import quote
from cc_survival.formulas.recipe import FormulaRecipe, learn_formula
from cc_survival.inputs.columns import distinct
from cc_survival.inputs.frames import column
from cc_survival.inputs.missing_codes import missing_codes, warn_of_missing_code
from cc_survival.inputs.variables import Variable, warn_if_identifier

_UNMEASURED = (
    "Every sampled person needs every covariate; no row is dropped for you. If assays failed, mark "
    "who was measured in a column, and give the design measured_col= (for a whole cohort, "
    "TwoPhase(that_column, stratum_col=the_event_column)). For scattered gaps, wrap the fitter in "
    "MultiplyImputed."
)
_ENOUGH_FOR_A_RANGE = 30
_TO_PREDICT = "To predict for a person or score them, give every covariate: fill in the values."


def _plain_sum(formula: str, frame: pd.DataFrame) -> list[str]:
    """Return the columns of a formula that only adds columns, and otherwise none."""
    names = list(dict.fromkeys(part.strip() for part in formula.split("+")))
    return names if all(name.isidentifier() and name in frame.columns for name in names) else []


def is_marked_categorical(name: Any, formula: str) -> bool:
    """Tell whether a formula wraps a column in C()."""
    return bool(re.search(rf"\bC\(\s*`?{re.escape(str(name))}`?\s*[,)]", formula))


class Covariates:
    """The recipe for a model matrix. It is learnt in fitting and replayed in prediction.

    Attributes
    ----------
    variables : list of Variable
        The columns that are read.
    names : list of str
        The columns of the matrix.
    terms : dict
        The positions in `names` of each term, such as a categorical or a spline.
    text : str, optional
        The formula as it was written.
    """

    text: str | None = None
    _formula: FormulaRecipe | None = None

    def __init__(self, variables: list[Variable]) -> None:
        self.variables = variables
        self._training: list[Floats] = []
        self.names: list[str] = []
        self.terms: dict[str, list[int]] = {}
        for variable in variables:
            start = len(self.names)
            self.names += variable.column_names
            self.terms[str(variable.name)] = list(range(start, len(self.names)))

    @classmethod
    def from_columns(
        cls, frame: pd.DataFrame, names: Sequence[Any], remedy: str = _UNMEASURED
    ) -> "Covariates":
        """Use the named columns, with a dummy for each level of a categorical but the first."""
        variables = [Variable.infer(column(frame, name, "a covariate"), remedy) for name in names]
        for own in variables:
            what = f"The number of levels of {own.name!r}"
            check_limit(what, len(own.levels or ()), MOST_LEVELS, "Merge them, or use strata=.")
        return cls(variables)

    @classmethod
    def fit(
        cls,
        frame: pd.DataFrame,
        formula: "str | Covariates | None",
        reserved: Sequence[Any],
        treatment: Any = None,
        may_be_empty: bool = False,
        remedy: str = _UNMEASURED,
        weights: Floats | None = None,
    ) -> tuple["Covariates", Floats]:
        """Learn the recipe from a formula, or from every column not `reserved`, and apply it.

        A binary `treatment` comes first, whether or not the formula names it.
        """
        if isinstance(formula, Covariates):  # learnt already, as from the first of many imputations
            return formula, formula.transform(frame, remedy)
        if formula is not None and not isinstance(formula, str):
            raise TypeError(f"formula must be a string such as 'age + C(stage)'; got {formula!r}.")
        leading = (
            [] if treatment is None else [Variable.binary(column(frame, treatment, "treatment"))]
        )
        nothing = formula is not None and formula.strip().removeprefix("~").strip() == "1"
        if formula is None:
            plain = [name for name in frame.columns if name not in reserved]
        else:
            plain = _plain_sum(formula, frame)
        if formula is None or plain or nothing:  # parsing takes longer than a small fit
            others = cls.from_columns(frame, [name for name in plain if name != treatment], remedy)
            covariates = cls(leading + others.variables)
            matrix = covariates.learn(frame, remedy)
        else:
            covariates = cls(leading)
            matrix = covariates.learn_formula(
                frame, formula, remedy, np.ones(len(frame)) if weights is None else weights
            )
        covariates.text = formula
        for variable, values in zip(covariates.variables, covariates._training, strict=True):
            if variable.levels is None:
                warn_of_missing_code(variable.name, values)
            elif len(variable.levels) < 2:
                raise ValueError(
                    f"Covariate {variable.name!r} is constant ({variable.levels[0]!r}) in the "
                    "sample, so it has no effect to estimate. Remove it."
                )
        if not covariates.names and not may_be_empty:
            raise ValueError(
                f"There are no covariates: found 0 feature(s) (shape=({len(frame)}, 0)) while a "
                "minimum of 1 is required. Add one, or use CaseCohortKaplanMeierFitter."
            )
        if formula is None:
            for name, numbers in zip(covariates.names, matrix.T, strict=True):
                warn_if_identifier(name, numbers)
        return covariates, matrix

    def learn(self, frame: pd.DataFrame, remedy: str) -> Floats:
        """Return the fitted rows' matrix, and remember their values."""
        self._training = [own.copy() for own in self._read(frame, remedy)]
        return self._encode(self._training, len(frame))

    def learn_formula(
        self, frame: pd.DataFrame, formula: str, remedy: str, weights: Floats
    ) -> Floats:
        """Do as `learn` with a formula. A variable that is already here is the treatment."""
        treatment = self.variables[0] if self.variables else None
        recipe, matrix, self.names, self.terms = learn_formula(
            frame, formula, treatment, remedy, weights
        )
        # A column's typical value must suit all its views, and only a label suits those of labels.
        chosen: dict[Any, tuple[Variable, Floats]] = {}
        for view in recipe.views.values():
            if view.name in chosen and chosen[view.name][0].levels is not None:
                continue
            if view.variable is not None:
                chosen[view.name] = view.variable, view.variable.read(frame, remedy).copy()
            else:
                codes, levels = distinct(frame[view.name])
                chosen[view.name] = (
                    Variable(view.name, [*levels, np.nan]),
                    codes % (len(levels) + 1),
                )
        self.variables, self._training = map(list, zip(*chosen.values(), strict=True))
        self._formula = recipe
        return self._finite(matrix)

    def _read(self, frame: pd.DataFrame, remedy: str) -> list[Floats]:
        return [variable.read(frame, remedy) for variable in self.variables]

    def _finite(self, matrix: Floats) -> Floats:
        if (bad := ~np.isfinite(matrix).all(axis=0)).any():
            raise ValueError(
                f"The formula gives NaN or infinite values in {quote(np.array(self.names)[bad])}. "
                "Look for a log of zero or of a negative number, and shift or recode the column."
            )
        return matrix

    def _check_room(self, n_rows: int) -> None:
        remedy = "Use fewer covariates or categories."
        check_fits_in_memory(n_rows, len(self.names), "The model matrix", remedy)

    def _encode(self, values: list[Floats], n_rows: int) -> Floats:
        self._check_room(n_rows)
        matrix = np.empty((n_rows, len(self.names)), order="F")
        for variable, own in zip(self.variables, values, strict=True):
            positions = self.terms[str(variable.name)]
            if variable.levels is None:
                matrix[:, positions[0]] = own
            else:
                matrix[:, positions] = own[:, None] == 1 + np.arange(len(positions))
        return matrix

    def transform(self, frame: pd.DataFrame, remedy: str = _TO_PREDICT) -> Floats:
        """Return the model matrix of a frame. Columns are found by name."""
        if self._formula is None:
            matrix = self._encode(self._read(frame, remedy), len(frame))
        else:
            self._check_room(len(frame))
            matrix = self._finite(self._formula.matrix(frame, remedy))
        if len(frame) >= _ENOUGH_FOR_A_RANGE:
            self._warn_of_new_codes(frame, remedy)
        return matrix

    def _warn_of_new_codes(self, frame: pd.DataFrame, remedy: str) -> None:
        """Look in other rows, such as a roster's, for codes that the fit has not warned of."""
        seen = self._training or [np.empty(0)] * len(self.variables)
        for variable, fitted in zip(self.variables, seen, strict=True):
            if variable.levels is None and not variable.indicator:
                values = variable.read(frame, remedy)
                if (code := missing_codes(values[:, None])[0]) and code not in fitted:
                    warn_of_missing_code(variable.name, values)

    @property
    def cohort_terms(self) -> dict[str, Any]:
        """What each term of `per_sd`, `quantiles` or `rcs` learnt from the cohort."""
        return {} if self._formula is None else self._formula.cohort_terms(self.terms)

    def fitted_values(self) -> dict[Any, Floats]:
        """Return each variable's values in fitting: numbers, or else labels."""
        return {
            own.name: values if own.levels is None else pd.Series(own.levels).to_numpy()[values]
            for own, values in zip(self.variables, self._training, strict=True)
        }

    def typical(self, weights: Floats) -> dict[Any, Any]:
        """Return each variable's weighted median in fitting, or its commonest level."""
        profile = {}
        for variable, own in zip(self.variables, self._training, strict=True):
            if variable.levels is None:
                order = np.argsort(own)
                middle = np.cumsum(weights[order]).searchsorted(weights.sum() / 2)
                profile[variable.name] = own[order[middle]]
            else:
                profile[variable.name] = variable.levels[np.bincount(own, weights).argmax()]
        return profile


class StackedCovariates(Covariates):
    """Several recipes side by side, each under a label."""

    def __init__(self, parts: dict[Any, Covariates]) -> None:
        self._parts = list(parts.values())
        self.variables = list({v.name: v for own in self._parts for v in own.variables}.values())
        self.names, self.terms = [], {}
        for label, own in parts.items():
            start = len(self.names)
            self.terms |= {
                f"{label}: {term}": [start + j for j in at] for term, at in own.terms.items()
            }
            self.names += [f"{label}: {name}" for name in own.names]
        self.by_label = parts

    def transform(self, frame: pd.DataFrame, remedy: str = _TO_PREDICT) -> Floats:
        """Return the parts' matrices, side by side."""
        made = {id(own): own for own in self._parts}
        matrices = {key: own.transform(frame, remedy) for key, own in made.items()}
        return np.hstack([matrices[id(own)] for own in self._parts])

    def typical(self, weights: Floats) -> dict[Any, Any]:
        """Return the typical value of every part's variables."""
        return {name: value for own in self._parts for name, value in own.typical(weights).items()}

    def fitted_values(self) -> dict[Any, Floats]:
        """Return the values of every part's variables."""
        return {name: values for own in self._parts for name, values in own.fitted_values().items()}

    @property
    def cohort_terms(self) -> dict[str, Any]:
        """What every part learnt from the cohort."""
        return {name: term for own in self._parts for name, term in own.cohort_terms.items()}
