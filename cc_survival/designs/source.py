"""Read either style of call under a design, for a fit and again for its score."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cc_survival._messages import warn
from cc_survival.designs.base import Design, declaration_of
from cc_survival.designs.contradictions import warn_of_sampling_weights
from cc_survival.designs.reading import read_study, with_extras
from cc_survival.designs.repeats import warn_of_repeated_people
from cc_survival.designs.study import Declaration, Study, StudyColumns
from cc_survival.designs.target import has_sampling_facts, read_target
from cc_survival.inputs.columns import read_any, read_numbers
from cc_survival.inputs.frames import as_frame, as_list, warn_if_misaligned


def names_a_column(y: Any) -> bool:
    """Tell the lifelines style, where the second argument is a column name, from a target."""
    return isinstance(y, str | int)


@dataclass(frozen=True)
class Source:
    """How a call describes its data.

    Attributes
    ----------
    design : Design
    columns : StudyColumns, optional
        What the lifelines style names. Without them, the outcome is a target `y`.
    cluster_col, weights_col : optional
        These apply to `X` too, in the scikit-learn style.
    rows_are_units : bool
        Whether the variance takes a row as one unit, whatever its weight.
    takes_causes : bool
        Whether the events may be of several causes.
    """

    design: Design
    columns: StudyColumns | None
    cluster_col: Any = None
    weights_col: Any = None
    rows_are_units: bool = False
    takes_causes: bool = False

    def read_for_fit(self, data: Any, y: Any) -> Study:
        """Read a study, and check that a model can be fitted to it."""
        if data is None:
            raise TypeError("fit() needs the data: pass a DataFrame as the first argument.")
        frame = as_frame(data.to_frame() if isinstance(data, pd.Series) else data)
        if self.columns is None:
            study = self._read_xy(frame, y)
            warn_if_misaligned(getattr(data, "index", None), getattr(y, "index", None), "X")
            study.require_events()
            study = with_extras(study, self.cluster_col, self.weights_col)
            study.sample.check_is_a_fold()
            if argument := _contradicted(declaration_of(self.design), study):
                warn(
                    f"y was made by a design with another {argument} than the fitter's, and its "
                    "weights are the ones used. Call to_xy on the design that the fitter has."
                )
        else:
            declared = declaration_of(self.design)
            study = read_study(declared, frame, self.columns)
            study.require_events()
            warn_of_repeated_people(study, self.cluster_col, by_event=declared.takes_all_cases)
        warn_of_sampling_weights(study, self.weights_col, self.rows_are_units)
        study.sample.warn_of_lonely_strata()
        return study

    def read_for_score(
        self, frame: pd.DataFrame, y: Any, sample_weight: Any, n_fitted: int
    ) -> Study:
        """Read other data as the fitted sample, of `n_fitted` people, was read."""
        if y is not None:
            study = with_extras(self._read_xy(frame, y), None, self.weights_col)
            warn_if_misaligned(frame.index, getattr(y, "index", None), "X", may_be_positions=True)
        elif self.columns is None:
            raise ValueError("This fitter was fitted on X and y, so score needs y too.")
        else:
            declared = declaration_of(self.design)
            study = read_study(declared, frame, self.columns)
            if declared.states_cohort_size and len(study.sample) != n_fitted:
                warn(
                    "The design's cohort_size describes the sample that was fitted, so it gives "
                    "wrong weights to these other rows, and to any fold of a cross-validation. "
                    "Use sampling_fraction=, a roster, or design.to_xy."
                )
        return study if sample_weight is None else _reweighted(study, sample_weight, len(frame))

    def _read_xy(self, X: pd.DataFrame, y: Any) -> Study:
        design, declared = self.design, declaration_of(self.design)
        if declared.columns and not has_sampling_facts(y):
            raise ValueError(
                f"y lacks the sampling facts that a {type(design).__name__} design needs: a subset "
                "of the rows cannot be weighted from the cohort's size. Make X and y with "
                "design.to_xy(df, duration_col, event_col)."
            )
        study = read_target(y, X)
        if not self.takes_causes:
            study.require_one_cause()
        if not declared.could_have_made(study.sample):
            raise ValueError(
                f"y was made by another design than the fitter's {design!r}. Call to_xy on the "
                "design that the fitter has."
            )
        return replace(study, reserved=[name for name in declared.columns if name in X.columns])


def _contradicted(declared: Declaration, study: Study) -> str | None:
    """Name an argument of the fitter's design that a target cannot have been made with."""
    if declared.strata and set(declared.strata) <= set(study.frame.columns):
        with suppress(ValueError):
            own = declared.stratum_codes(study.frame)
            pairs = np.unique(own * study.sample.n_strata + study.sample.stratum[study.person])
            if len(pairs) > min(own.max() + 1, study.sample.n_strata):
                return "stratum_col"
    cases = study.sample.design_case[study.person]
    for argument, names, is_wrong in (
        ("measured_col", as_list(declared.measured_col), lambda marked: ~marked),
        ("case_col", list(declared.case_cols), lambda marked: marked != cases),
        ("column of who was sampled", declared.columns[:1], lambda marked: ~marked & ~cases),
    ):
        in_x = names and all(name in study.frame.columns for name in names)
        with suppress(ValueError):  # it may have been scaled
            if in_x and is_wrong(read_any(study.frame, names, argument)).any():
                return argument
    return None if declared.contradicts is None else declared.contradicts(study.sample)


def _reweighted(study: Study, sample_weight: Any, n_rows: int) -> Study:
    extra = read_numbers(pd.Series(np.ravel(sample_weight), name="sample_weight"))
    if len(extra) != n_rows or (extra < 0).any():
        raise ValueError("sample_weight must hold one non-negative number for each row of X.")
    if study.in_use is not None:
        extra = extra[study.in_use]
    extra, own = extra[study.people.first_row], study.sample.analysis_weight
    if np.ptp(extra) and np.allclose(
        extra / extra.sum(), study.sample.weights / study.sample.weights.sum()
    ):
        warn(
            "sample_weight holds the design's own weights, which the score uses already, so people "
            "are weighted twice. Leave it out."
        )
    sample = replace(study.sample, analysis_weight=extra if own is None else extra * own)
    return replace(study, sample=sample)
