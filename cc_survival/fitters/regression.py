"""The steps that the three regression fitters share, from a study to a fitted state."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from lifelines.exceptions import ConvergenceWarning

from cc_survival._arrays import Bools, Floats, Ints
from cc_survival._messages import check_choice, quote, warn
from cc_survival._threads import blas_threads_for
from cc_survival.designs.designs import Design
from cc_survival.designs.study import Study, StudyColumns, with_extras
from cc_survival.designs.weighting import Weighting
from cc_survival.fitters.base import Fit, Fitter, names_a_column
from cc_survival.inputs.columns import match_labels, read_labels, read_numbers
from cc_survival.inputs.covariates import Covariates
from cc_survival.inputs.frames import as_frame, as_list, has_column_names
from cc_survival.inputs.identifiability import center_and_scale
from cc_survival.models.concordance import concordance
from cc_survival.models.protocols import RegressionModel
from cc_survival.variance.streams import Stream, fix_seed, generator


@dataclass(frozen=True)
class Encoding:
    """How a frame becomes centred covariates and a baseline stratum."""

    covariates: Covariates
    center: Floats
    strata: list[Any]
    stratum_labels: list[Any]

    def __call__(self, frame: pd.DataFrame) -> tuple[Floats, Ints]:
        """Encode a frame."""
        stratum = np.zeros(len(frame), dtype=np.intp)
        if self.strata:
            stratum = match_labels(frame, self.strata, self.stratum_labels, "strata")
        return self.covariates.transform(frame) - self.center, stratum


@dataclass(frozen=True)
class Problem:
    """A study as the arrays that a model takes. `X` is centred, and `scale` is its spread."""

    study: Study
    X: Floats
    scale: Floats
    stratum: Ints
    names: list[str]
    rng: np.random.Generator


@dataclass(frozen=True)
class RegressionFit(Fit):
    """The fitted state of a regression.

    Attributes
    ----------
    times : ndarray
        Where curves are given by default, in any order and with repeats.
    row_index, row_person, row_weights : ndarray
        For each sampled row: its label, its person, and its part of that person's weight.
    input_columns : list
        The columns that an array given for prediction is taken to hold.
    extras : dict
        The cluster and weights columns, which the scikit-learn style needs again in `score`.
    """

    model: Any
    encoding: Encoding
    times: Floats
    row_index: pd.Index
    row_person: Ints
    row_weights: Floats
    input_columns: list[Any]
    extras: dict[str, Any]

    @cached_property
    def timeline(self) -> Floats:
        """The distinct `times`, sorted."""
        return np.unique(self.times)


def warn_of_divergence(unsettled: Bools, names: list[str]) -> None:
    """Warn, naming the coefficients, if a fit did not converge."""
    if unsettled.any():
        warn(
            f"The fit did not converge: the coefficient of {quote(np.array(names)[unsettled])} is "
            "heading for infinity, so its estimate and standard error mean nothing. The usual "
            "cause is separation, as in a category with no events or only events. Merge "
            "categories, remove the covariate or, in a Cox model, set penalizer=.",
            ConvergenceWarning,
        )


class RegressionCore(Fitter):
    """Fitting and scoring. A subclass supplies `_solve`, `_timeline` and `_log_likelihood`."""

    def _solve(self, problem: Problem) -> tuple[RegressionModel, Weighting]:
        raise NotImplementedError

    def _timeline(self, study: Study, model: Any) -> Floats:
        return study.follow_up.duration.copy()

    def _log_likelihood(self, study: Study) -> float:
        """Return the design-weighted log-likelihood of a study at the fitted parameters."""
        raise NotImplementedError

    def _risk_score(self, X: Floats, stratum: Ints) -> Floats:
        # A matrix product may round equal rows differently, which would break their ties.
        return (X * self._fitted.model.coef).sum(axis=1)

    def _rows_in_use(self, study: Study) -> Study:
        return study

    def _covariates(
        self, study: Study, formula: str | None, strata: list[Any]
    ) -> tuple[Covariates, Floats]:
        return Covariates.fit(study.frame, formula, study.reserved + strata)

    def _center(self, mean: Floats) -> Floats:
        return mean

    def _fit_regression(
        self,
        design: Design,
        data: Any,
        y: Any,
        named: dict[str, Any],
        extras: dict[str, Any],
        formula: str | None,
        strata: Any,
        show_progress: bool,
    ) -> None:
        study, columns = self._read_for_fit(design, data, y, named, extras)
        study, strata = self._rows_in_use(study), as_list(strata)
        stratum, stratum_labels = read_labels(study.frame, strata, "strata")
        covariates, X = self._covariates(study, formula, strata)
        with blas_threads_for(*X.shape):
            row_weights = study.last_row_weights()
            mean, scale = center_and_scale(X, row_weights)
            if len(row_weights) > len(study.sample):
                # A covariate may vary only before the last row.
                scale = np.where(scale > 0, scale, center_and_scale(X, np.ones(len(X)))[1])
            encoding = Encoding(covariates, self._center(mean), strata, stratum_labels)
            seed = fix_seed(self.random_state)
            X = np.subtract(X, encoding.center, order="C")
            model, weighting = self._solve(
                Problem(study, X, scale, stratum, covariates.names, generator(seed, Stream.MODEL))
            )
            strategy = self._strategy()
            uncertainty = strategy._estimate(model, weighting, seed, show_progress)
        used = list(dict.fromkeys([variable.name for variable in covariates.variables] + strata))
        input_columns = list(study.frame.columns) if columns is None else used
        self._fit_ = RegressionFit(
            self.design,
            columns,
            weighting,
            strategy,
            uncertainty,
            model,
            encoding,
            self._timeline(study, model),
            study.frame.index,
            study.person,
            row_weights,
            input_columns,
            extras,
        )
        self.n_features_in_ = len(input_columns)
        if has_column_names(data) and all(isinstance(name, str) for name in input_columns):
            self.feature_names_in_ = np.array(input_columns, dtype=object)

    def _subjects(self, X: Any) -> pd.DataFrame:
        """Return the subjects of a prediction. An array must have the columns of the fit."""
        expected, frame = self._fitted.input_columns, as_frame(X)
        if has_column_names(X):
            return frame
        if frame.shape[1] != len(expected):
            raise ValueError(
                f"X has {frame.shape[1]} features, but {type(self).__name__} is expecting "
                f"{len(expected)} features as input: {quote(expected)}."
            )
        return frame.set_axis(expected, axis=1)

    def predict(self, X: Any) -> Floats:
        """Return a risk score for each subject, higher for earlier failure.

        Parameters
        ----------
        X : DataFrame or array

        Returns
        -------
        ndarray of shape (n_subjects,)
            For the proportional-hazards fitters, the log partial hazard.
        """
        return self._risk_score(*self._fitted.encoding(self._subjects(X)))

    def score(
        self,
        X: Any,
        y: Any = None,
        scoring_method: str = "log_likelihood",
        sample_weight: Any = None,
    ) -> float:
        """Score the fit on data, with the design's weights. Higher is better.

        Parameters
        ----------
        X : DataFrame or array
            With no `y`, a frame like the one that was fitted, outcome and design included.
        y : DataFrame, optional
            A target from `to_xy`.
        scoring_method : {"log_likelihood", "concordance_index"}, default "log_likelihood"
            The log-likelihood for each person of the cohort, or Harrell's concordance.
        sample_weight : array, optional
            Multiplies the design's weights.

        Returns
        -------
        float
        """
        if names_a_column(y):  # lifelines' second argument
            y, scoring_method = None, y
        check_choice("scoring_method", scoring_method, ("log_likelihood", "concordance_index"))
        study = self._rows_in_use(self._read_for_score(X, y, sample_weight))
        sample = study.sample
        if self._fitted.weighting.sample.size_known:
            sample.require_size("The score")
        if scoring_method == "log_likelihood":
            return float(self._log_likelihood(study) / sample.weights.sum())
        sample.require_size("The concordance")
        outcome, risk = study.follow_up, self.predict(study.frame)
        weights = sample.weights[study.person]
        return concordance(outcome.duration, outcome.event, outcome.entry, risk, weights)

    def _read_for_score(self, X: Any, y: Any, sample_weight: Any) -> Study:
        fit: RegressionFit = self._fitted
        columns: StudyColumns | None = fit.columns if y is None else None
        if y is None and columns is None:
            raise ValueError("This fitter was fitted on X and y, so score needs y too.")
        frame = as_frame(X) if y is None else self._subjects(X)
        study = self._read(fit.design, frame, y, columns)
        if columns is None:
            study = with_extras(study, None, fit.extras.get("weights"))
        elif getattr(fit.design, "cohort_size", None) is not None and len(study.sample) != len(
            fit.weighting.sample
        ):
            warn(
                "The design's cohort_size describes the sample that was fitted, so it gives wrong "
                "weights to these other rows, and to any fold of a cross-validation. Use "
                "sampling_fraction=, a roster, or design.to_xy."
            )
        if sample_weight is None:
            return study
        extra = read_numbers(pd.Series(np.ravel(sample_weight), name="sample_weight"))
        if len(extra) != len(frame) or (extra < 0).any():
            raise ValueError("sample_weight must hold one non-negative number for each row of X.")
        if study.roster is not None:
            extra = extra[study.roster.sampled[study.roster.people.of_row]]
        extra, own = extra[study.people.first_row], study.sample.analysis_weight
        sample = replace(study.sample, analysis_weight=extra if own is None else extra * own)
        return replace(study, sample=sample)
