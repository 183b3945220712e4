"""Steps that the regression fitters share."""

from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cc_survival._arrays import Floats, Ints
from cc_survival._messages import check_choice, quote
from cc_survival._threads import blas_threads_for
from cc_survival.checks.formulas import check_covariates, matching_ignored
from cc_survival.checks.values import check_labels
from cc_survival.designs.base import declaration_of
from cc_survival.designs.study import Study
from cc_survival.fits.analysis import Analysis
from cc_survival.fits.coefficients import FittedRows
from cc_survival.fits.findings import Log
from cc_survival.formulas.covariates import UNMEASURED, Covariates
from cc_survival.formulas.encoding import Encoding
from cc_survival.formulas.terms import Formula
from cc_survival.inputs.causes import find_cause
from cc_survival.inputs.columns import read_labels
from cc_survival.inputs.identifiability import center_and_scale, refuse_collinear, refuse_constant
from cc_survival.variance import WacholderBootstrap
from cc_survival.weights.estimators import Estimator


@dataclass(frozen=True)
class Problem:
    """A study as the arrays that a model takes. `X` is centred, and `scale` is its spread."""

    study: Study
    X: Floats
    scale: Floats
    baseline_stratum: Ints
    encoding: Encoding
    rows: FittedRows

    @classmethod
    def encode(
        cls,
        analysis: Analysis,
        study: Study,
        log: Log,
        formula: Formula | None = None,
        learnt: Covariates | None = None,
    ) -> "Problem":
        """Apply the analysis's terms, or one of its formulas, and check what they read.

        A treatment is the first covariate, and is not centred.
        """
        formula = formula or analysis.formulas[0]
        learnt = learnt or analysis.learnt
        strata = list(analysis.strata)
        stratum, stratum_labels = read_groups(study, strata, "strata", log)
        rows = FittedRows(study.frame.index, study.person, study.last_row_weights())
        if learnt is None:
            covariates, X = Covariates.learn(study.frame, formula, rows.weights)
        else:
            covariates, X = learnt, learnt.transform(study.frame, UNMEASURED)
        log.add(check_covariates(study, analysis.source, covariates))
        declared = declaration_of(analysis.source.design)
        log.add(matching_ignored(study, declared, [*formula.columns, *strata]))
        with blas_threads_for(*X.shape):
            center, scale = center_and_scale(X, rows.weights)
            if len(X) > len(study.sample):  # a covariate may vary only before the last row
                scale = np.where(scale > 0, scale, center_and_scale(X, np.ones(len(X)))[1])
        if formula.treatment is not None:
            center[0] = 0.0
        used = dict.fromkeys([variable.name for variable in covariates.variables] + strata)
        inputs = list(study.frame.columns if analysis.source.columns is None else used)
        encoding = Encoding(covariates, center, strata, stratum_labels, inputs)
        return cls(study, np.subtract(X, center, order="C"), scale, stratum, encoding, rows)

    def require_covariates(self, instead: str) -> None:
        """Refuse a model with no covariates, naming the fitter to use `instead`."""
        if not self.names:
            raise ValueError(
                f"There are no covariates: found 0 feature(s) (shape=({len(self.X)}, 0)) while a "
                f"minimum of 1 is required. Add one, or use {instead}."
            )

    def refuse_collinear(self, information: Floats, columns: Ints | slice = slice(None)) -> None:
        """Raise if the data cannot tell apart some `columns`, given their `information`."""
        names = list(np.array(self.names, dtype=object)[columns])
        refuse_constant(self.scale[columns], names)
        remedies = self.encoding.covariates.collinearity_remedies
        refuse_collinear(information, self.scale[columns], names, remedies)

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


def read_groups(study: Study, names: list[Any], role: str, log: Log) -> tuple[Ints, list[Any]]:
    """Return each row's group by some columns, and the groups' labels, having checked them."""
    group, labels = read_labels(study.frame, names, role)
    for position, name in enumerate(names):
        of_column = labels if len(names) == 1 else [label[position] for label in labels]
        log.add(check_labels(study.frame[name], list(dict.fromkeys(of_column))))
    return group, labels


def choose_estimator(
    analysis: Analysis,
    study: Study,
    method: str,
    offered: tuple[str, ...],
    time_varying: bool = False,
) -> Estimator:
    """Return a pseudo-likelihood estimator, if the design and the strategy justify it."""
    estimator = study.sample.estimator(method)
    if estimator.name not in offered:  # the design has an estimator of its own, as matched sets do
        study.sample.require_size(analysis.fitter_name)
    if time_varying:
        estimator = estimator.varying_with_time(study.roster_follow_up)
    estimator.check(offered)
    skips_rows = estimator.skips_rows(study.sample_follow_up)
    swaps = estimator.method.case_at_event == "swap"
    if isinstance(analysis.strategy, WacholderBootstrap) and (skips_rows or swaps):
        rows = " with start-stop rows" if skips_rows else ""
        raise ValueError(
            "WacholderBootstrap moves cases into the subcohort, so it is not justified for "
            f"method={method!r}{rows}. Use MultiplierBootstrap()."
        )
    return estimator


def check_method(method: str, ties: str, offered: tuple[str, ...]) -> None:
    """Refuse an unknown estimator, or rule for ties."""
    check_choice("method", method, offered)
    check_choice("ties", ties, ("efron", "breslow"))


def choose_cause(study: Study, event_of_interest: Any) -> tuple[list[Any], int]:
    """Return a study's causes, and the position of the one of interest."""
    causes = list(study.follow_up.causes) or [1]
    if event_of_interest is None and len(causes) > 1 and 1 not in causes:
        raise ValueError(f"Give event_of_interest, from among the causes {quote(causes, 12)}.")
    default = 1 if 1 in causes else causes[0]
    label = default if event_of_interest is None else event_of_interest
    return causes, find_cause(label, causes, "event_of_interest")
