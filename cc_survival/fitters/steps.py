"""Steps that the regression fitters share."""

from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from lifelines.exceptions import ConvergenceWarning

from cc_survival._arrays import Bools, Floats, Ints
from cc_survival._messages import check_choice, quote, warn
from cc_survival._threads import blas_threads_for
from cc_survival.designs.balance import warn_if_unlike_roster
from cc_survival.designs.base import declaration_of
from cc_survival.designs.contradictions import warn_of_shifted_entries
from cc_survival.designs.study import Study
from cc_survival.fits.fit import Request
from cc_survival.fits.regression import FittedRows, RegressionFit
from cc_survival.formulas.covariates import Covariates
from cc_survival.formulas.encoding import Encoding
from cc_survival.inputs.causes import find_cause, warn_if_nobody_is_censored
from cc_survival.inputs.columns import read_labels
from cc_survival.inputs.frames import as_list, has_column_names
from cc_survival.inputs.identifiability import center_and_scale
from cc_survival.inputs.missing_codes import warn_of_missing_cause
from cc_survival.models.cox.partial_likelihood import PartialLikelihood
from cc_survival.variance import WacholderBootstrap
from cc_survival.weights.estimators import Estimator


@dataclass(frozen=True)
class Problem:
    """A study as the arrays that a model takes. `X` is centred, and `scale` is its spread."""

    study: Study
    X: Floats
    scale: Floats
    stratum: Ints
    encoding: Encoding
    rows: FittedRows

    @classmethod
    def encode(
        cls,
        study: Study,
        request: Request,
        formula: str | None,
        strata: Any = None,
        treatment: Any = None,
        may_be_empty: bool = False,
    ) -> "Problem":
        """Apply a formula. A `treatment` is the first covariate, and is not centred."""
        strata = as_list(strata)
        stratum, stratum_labels = read_labels(study.frame, strata, "strata")
        rows = FittedRows(study.frame.index, study.person, study.last_row_weights())
        covariates, X = Covariates.fit(
            study.frame,
            formula,
            study.reserved + strata,
            treatment,
            may_be_empty,
            weights=rows.weights,
        )
        with blas_threads_for(*X.shape):
            center, scale = center_and_scale(X, rows.weights)
            if len(X) > len(study.sample):  # a covariate may vary only before the last row
                scale = np.where(scale > 0, scale, center_and_scale(X, np.ones(len(X)))[1])
        if treatment is not None:
            center[0] = 0.0
        used = dict.fromkeys([variable.name for variable in covariates.variables] + strata)
        warn_if_unlike_roster(study, list(used))
        _warn_if_matching_is_ignored(study, request, list(used))
        inputs = list(study.frame.columns if request.source.columns is None else used)
        encoding = Encoding(covariates, center, strata, stratum_labels, inputs)
        return cls(study, np.subtract(X, center, order="C"), scale, stratum, encoding, rows)

    def with_covariate(self, name: str, values: Floats) -> "Problem":
        """Return the problem with one more column of unit spread, but no way to encode it."""
        covariates = copy(self.encoding.covariates)
        covariates.names = [*self.names, name]
        X, scale = np.column_stack([self.X, values]), np.append(self.scale, 1.0)
        return replace(
            self, X=X, scale=scale, encoding=replace(self.encoding, covariates=covariates)
        )

    @property
    def names(self) -> list[str]:
        """The names of the columns of `X`."""
        return self.encoding.covariates.names


def _warn_if_matching_is_ignored(study: Study, request: Request, used: list[Any]) -> None:
    wanted = declaration_of(request.source.design).adjust_for
    if absent := [
        name for name in wanted if name in study.frame and name not in used + study.reserved
    ]:
        warn(
            f"Controls were matched on {quote(absent)}, but the weights undo the matching, so this "
            "fit is not adjusted for it. Add it to the formula or to strata."
        )


def record_features(fitter: Any, fit: RegressionFit, data: Any) -> None:
    """Set the attributes by which scikit-learn knows a fit's columns."""
    columns = fit.encoding.input_columns
    fitter.n_features_in_ = len(columns)
    if has_column_names(data) and all(isinstance(name, str) for name in columns):
        fitter.feature_names_in_ = np.array(columns, dtype=object)


def choose_estimator(
    study: Study,
    request: Request,
    method: str,
    ties: str,
    offered: tuple[str, ...],
    time_varying: bool = False,
) -> Estimator:
    """Return a pseudo-likelihood estimator, if the design and the strategy justify it."""
    check_choice("method", method, offered)
    check_choice("ties", ties, ("efron", "breslow"))
    estimator, follow_up = study.sample.estimator(method), study.sample_follow_up
    if time_varying:
        estimator = estimator.varying_with_time(study.roster_follow_up)
    estimator.check(offered)
    if estimator.method.risk_sets != "subcohort":
        warn_of_shifted_entries(study)
    cut = estimator.skips_rows(follow_up)
    if isinstance(request.strategy, WacholderBootstrap) and (
        cut or estimator.method.own_time == "swap"
    ):
        raise ValueError(
            "WacholderBootstrap moves cases into the subcohort, so it is not justified for "
            f"method={method!r}{' with start-stop rows' * cut}. Use MultiplierBootstrap()."
        )
    return estimator


def warn_of_empty_risk_sets(likelihood: PartialLikelihood, method: str) -> None:
    """Warn if an estimator leaves some events out."""
    if likelihood.empty is not None and likelihood.empty.any():
        warn(
            f"{likelihood.empty.sum()} events have no subcohort member at risk, so "
            f"method={method!r} leaves them out. method='ipw' uses every event."
        )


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


def choose_cause(study: Study, event_of_interest: Any) -> tuple[list[Any], int]:
    """Return a study's causes, and the position of the one of interest."""
    causes = list(study.follow_up.causes) or [1]
    warn_if_nobody_is_censored(study.follow_up.event, causes)
    warn_of_missing_cause(causes)
    if event_of_interest is None and len(causes) > 1 and 1 not in causes:
        raise ValueError(f"Give event_of_interest, from among the causes {quote(causes, 12)}.")
    default = 1 if 1 in causes else causes[0]
    label = default if event_of_interest is None else event_of_interest
    return causes, find_cause(label, causes, "event_of_interest")
