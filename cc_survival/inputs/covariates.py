"""Turn a frame into a model matrix, with or without a formula."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError

from cc_survival._arrays import Floats
from cc_survival._memory import check_fits_in_memory
from cc_survival._messages import quote
from cc_survival.inputs.frames import column
from cc_survival.inputs.variables import Variable, warn_if_identifier

_NAME_IN_FORMULA = re.compile(
    r"`([^`]+)`|Q\(\s*['\"](.+?)['\"]\s*\)|'[^']*'|\"[^\"]*\"|([^\W\d][\w.]*)"
)
_UNMEASURED = (
    "Every sampled person needs every covariate; no row is dropped for you. Impute the values, or "
    "describe who was really measured with a TwoPhase design."
)


def _plain_sum(formula: str, frame: pd.DataFrame) -> list[str]:
    """Return the columns of a formula that only adds columns, and otherwise none."""
    names = list(dict.fromkeys(part.strip() for part in formula.split("+")))
    return names if all(name.isidentifier() and name in frame.columns for name in names) else []


def is_marked_categorical(name: Any, formula: str) -> bool:
    """Tell whether a formula wraps a column in C()."""
    return bool(re.search(rf"\bC\(\s*`?{re.escape(str(name))}`?\s*[,)]", formula))


def _with_treatment_first(formula: SimpleFormula, name: Any) -> SimpleFormula:
    own = {str(name), f"`{name}`", f"C({name})", f"C(`{name}`)"}
    others = [term for term in formula if str(term) not in own]
    if any(name in SimpleFormula([term]).required_variables for term in others):
        raise ValueError(
            f"The formula uses the treatment {name!r} inside another term, but it can only rescale "
            "time. Remove that term."
        )
    return SimpleFormula([*Formula(f"`{name}`"), *(term for term in others if str(term) != "1")])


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
    """

    def __init__(self, variables: list[Variable], remedy: str = _UNMEASURED) -> None:
        self.variables, self._remedy = variables, remedy
        self._spec: Any = None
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
        return cls(variables, remedy)

    @classmethod
    def fit(
        cls,
        frame: pd.DataFrame,
        formula: str | None,
        reserved: Sequence[Any],
        treatment: Any = None,
        may_be_empty: bool = False,
    ) -> tuple["Covariates", Floats]:
        """Learn the recipe from a formula, or from every column not `reserved`, and apply it.

        A binary `treatment` comes first, whether or not the formula names it.
        """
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
            others = cls.from_columns(frame, [name for name in plain if name != treatment])
            covariates = cls(leading + others.variables)
        else:
            covariates = cls._from_formula(frame, formula, leading)
        for variable in covariates.variables:
            if variable.levels is not None and len(variable.levels) < 2:
                raise ValueError(
                    f"Covariate {variable.name!r} is constant ({variable.levels[0]!r}) in the "
                    "sample, so it has no effect to estimate. Remove it."
                )
        if not covariates.names and not may_be_empty:
            raise ValueError(
                f"There are no covariates: found 0 feature(s) (shape=({len(frame)}, 0)) while a "
                "minimum of 1 is required. Add one, or use CaseCohortKaplanMeierFitter."
            )
        values = covariates._read(frame)
        covariates._training = [own.copy() for own in values]
        matrix = covariates._encode(values, len(frame))
        if formula is None:
            for name, numbers in zip(covariates.names, matrix.T, strict=True):
                warn_if_identifier(name, numbers)
        return covariates, matrix

    @classmethod
    def _from_formula(
        cls, frame: pd.DataFrame, formula: str, leading: list[Variable]
    ) -> "Covariates":
        try:
            parsed = Formula(formula.strip().removeprefix("~"))
        except (FormulaicError, SyntaxError) as error:
            raise ValueError(
                f"Cannot read the formula {formula!r}. Put `backticks` around a column name that "
                f"has spaces or symbols. {error}"
            ) from error
        if not isinstance(parsed, SimpleFormula):
            raise ValueError(f"The formula {formula!r} must list covariates only, with no '~'.")
        for factor in (factor for term in parsed for factor in term.factors):
            if factor.eval_method.value == "lookup":
                column(frame, factor.expr, "named in the formula")
        if leading:
            parsed = _with_treatment_first(parsed, leading[0].name)
        mentioned = ["".join(groups) for groups in _NAME_IN_FORMULA.findall(formula)]
        mentioned += [name.split(".")[0] for name in mentioned if name not in frame.columns]
        variables = leading + [
            Variable.infer(frame[name], _UNMEASURED, is_marked_categorical(name, formula))
            for name in dict.fromkeys(mentioned)
            if name in frame.columns and name not in [variable.name for variable in leading]
        ]
        if not variables:
            raise ValueError(f"The formula {formula!r} names no column of the data.")
        covariates = cls(variables)
        covariates._spec = spec = covariates._evaluate(parsed, covariates._read(frame)).model_spec
        covariates.names = [name for name in spec.column_names if name != "Intercept"]
        dropped = len(spec.column_names) - len(covariates.names)
        covariates.terms = {
            str(term): [position - dropped for position in positions]
            for term, positions in spec.term_indices.items()
            if str(term) != "1"
        }
        return covariates

    def _read(self, frame: pd.DataFrame) -> list[Floats]:
        return [variable.read(frame, self._remedy) for variable in self.variables]

    def _evaluate(self, recipe: Any, values: list[Floats]) -> Any:
        clean = {
            variable.name: own
            if variable.levels is None
            else pd.Categorical.from_codes(own, variable.levels)
            for variable, own in zip(self.variables, values, strict=True)
        }
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)  # an unseen category
                return recipe.get_model_matrix(pd.DataFrame(clean), na_action="ignore")
        except (FormulaicError, DataMismatchWarning, ValueError) as error:
            raise ValueError(
                f"Cannot apply the formula to the columns {quote(clean)}: {error} Check the "
                "names, and that each value lies within what the fit has seen."
            ) from error

    def _encode(self, values: list[Floats], n_rows: int) -> Floats:
        check_fits_in_memory(
            n_rows, len(self.names), "The model matrix", "Use fewer covariates or categories."
        )
        if self._spec is not None:
            matrix = self._evaluate(self._spec, values)[self.names].to_numpy(dtype=float)
            bad = ~np.isfinite(matrix).all(axis=0)
            if bad.any():
                raise ValueError(
                    f"The formula gives NaN or infinite values in "
                    f"{quote(np.array(self.names)[bad])}. Look for a log of zero or of a negative "
                    "number, and shift or recode the column."
                )
            return matrix
        matrix = np.empty((n_rows, len(self.names)), order="F")
        for variable, own in zip(self.variables, values, strict=True):
            positions = self.terms[str(variable.name)]
            if variable.levels is None:
                matrix[:, positions[0]] = own
            else:
                matrix[:, positions] = own[:, None] == 1 + np.arange(len(positions))
        return matrix

    def transform(self, frame: pd.DataFrame) -> Floats:
        """Return the model matrix of a frame. Columns are found by name."""
        return self._encode(self._read(frame), len(frame))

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
