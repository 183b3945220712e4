"""What all four fitters share: both call styles, the variance strategy, and storage."""

from dataclasses import dataclass
from typing import Any, Self

import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from cc_survival._messages import check_alpha
from cc_survival.designs.designs import CaseCohort, Design, FullCohort
from cc_survival.designs.study import Study, StudyColumns, read_study, with_extras
from cc_survival.designs.target import has_sampling_facts, read_target
from cc_survival.designs.weighting import Weighting
from cc_survival.inputs.frames import as_frame, warn_if_misaligned
from cc_survival.variance import Linearization, VarianceStrategy
from cc_survival.variance.uncertainty import Uncertainty

# Raise this when the pickled state changes, and migrate older states in `__setstate__`.
STORAGE_FORMAT = 1


@dataclass(frozen=True)
class Fit:
    """The part of a fitted state that every fitter has."""

    design: Design
    columns: StudyColumns | None
    weighting: Weighting
    strategy: VarianceStrategy
    uncertainty: Uncertainty


def one_of(name: str, positional: Any, keyword: Any) -> Any:
    """Return whichever of an argument's two spellings was given."""
    if positional is not None and keyword is not None:
        raise TypeError(f"fit() got {name} twice: by position (or as X or y) and by keyword.")
    return keyword if positional is None else positional


def names_a_column(y: Any) -> bool:
    """Tell the lifelines style, where the second argument is a column name, from a target."""
    return isinstance(y, str | int)


def read_xy(design: Design, X: pd.DataFrame, y: Any) -> Study:
    """Read the scikit-learn style, checking that `y` was made for a design of this kind."""
    if not isinstance(design, FullCohort) and not has_sampling_facts(y):
        raise ValueError(
            f"y lacks the sampling facts that a {type(design).__name__} design needs: a subset of "
            "the rows cannot be weighted from the cohort's size. Make X and y with "
            "design.to_xy(df, duration_col, event_col)."
        )
    study = read_target(y, X)
    warn_if_misaligned(X.index, getattr(y, "index", None), "X")
    sample = study.sample
    if isinstance(design, FullCohort):
        agrees = not sample.by_chance.any()
    else:
        agrees = isinstance(design, CaseCohort) == (sample.member is not None)
        agrees &= bool(design._auxiliary_columns()) == (sample.auxiliary is not None)
        agrees &= (design.get_params()["stratum_col"] is None) == (sample.stratum_labels == ["all"])
    if not agrees:
        raise ValueError(
            f"y was made by another design than the fitter's {design!r}. Call to_xy on the design "
            "that the fitter has."
        )
    study.reserved.extend(name for name in design._columns() if name in X.columns)
    return study


class Fitter(BaseEstimator):
    """Base class of the fitters."""

    design: Design
    variance: VarianceStrategy | None
    alpha: float
    random_state: Any

    def __sklearn_is_fitted__(self) -> bool:
        return "_fit_" in vars(self)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_storage_format": STORAGE_FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        stored = state.pop("_storage_format")
        if stored > STORAGE_FORMAT:
            raise ValueError(
                f"This fitter was saved in storage format {stored}, but this cc_survival reads up "
                f"to {STORAGE_FORMAT}. Upgrade cc_survival."
            )
        super().__setstate__(state)

    def set_params(self, **params: Any) -> Self:
        """Set parameters, such as ``variance__n_resamples``. That makes a default explicit."""
        nested = any(name.startswith("variance__") for name in params)
        if nested and params.get("variance", self.variance) is None:
            own = {name: value for name, value in params.items() if "__" not in name}
            params["variance"] = super().set_params(**own)._default_strategy()
        return super().set_params(**params)

    @property
    def _fitted(self) -> Any:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return vars(self)["_fit_"]

    @property
    def design_summary_(self) -> pd.DataFrame:
        """The cohort, the sample, the cases and the sampling fraction of each stratum."""
        return self._fitted.weighting.sample.table()

    def _start_fit(self) -> None:
        """Check the shared parameters, and forget any earlier fit in case this one fails."""
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        check_alpha(self.alpha)
        if not isinstance(self.design, Design):
            raise TypeError(
                "design must be CaseCohort(...), TwoPhase(...) or FullCohort(); "
                f"got {self.design!r}."
            )
        if self.variance is not None and not isinstance(self.variance, VarianceStrategy):
            raise TypeError(
                "variance must be None, a strategy such as Linearization() or "
                f"MultiplierBootstrap(), or your own VarianceStrategy; got {self.variance!r}."
            )

    def _read(self, design: Design, data: Any, y: Any, columns: StudyColumns | None) -> Study:
        """Read the lifelines style if `columns` are named, and otherwise `X` and `y`."""
        if data is None:
            raise TypeError("fit() needs the data: pass a DataFrame as the first argument.")
        frame = as_frame(data.to_frame() if isinstance(data, pd.Series) else data)
        return read_xy(design, frame, y) if columns is None else read_study(design, frame, columns)

    def _read_for_fit(
        self, design: Design, data: Any, y: Any, named: dict[str, Any], extras: dict[str, Any]
    ) -> tuple[Study, StudyColumns | None]:
        """Read either call style. `named` holds the outcome's columns after the first."""
        columns = None
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None. Name "
                "the outcome's columns, or pass the y that design.to_xy makes."
            )
        if names_a_column(y):
            columns = StudyColumns(self._outcome_columns(y, **named), **extras)
        elif any(value is not None for value in (*named.values(), extras.get("id"))):
            raise ValueError(
                "fit takes a DataFrame with the names of its columns, or X with the y that "
                "design.to_xy makes. With a target y, name the outcome and id_col in to_xy."
            )
        study = self._read(design, data, y, columns)
        study.require_events()
        if columns is None:
            study = with_extras(study, extras.get("cluster"), extras.get("weights"))
            study.sample.check_is_a_fold()
        study.sample.warn_of_lonely_strata()
        return study, columns

    def _outcome_columns(self, first: Any, **named: Any) -> Any:
        raise NotImplementedError

    def _strategy(self) -> VarianceStrategy:
        return self._default_strategy() if self.variance is None else self.variance

    def _default_strategy(self) -> VarianceStrategy:
        return Linearization()

    def _level(self, alpha: float | None) -> float:
        return check_alpha(self.alpha if alpha is None else alpha)
